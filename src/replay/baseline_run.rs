//! Runs the policies that are only for comparison. They work page by page, and never prefetch.

use std::io;
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::arc::Arc;
use super::device::{Devices, Layout, MEDIA};
use super::oracle::Oracle;
use super::trace::Request;
use super::{Contender, Setup};

/// A file, and a page of it.
pub type Page = (u32, u64);

pub trait Rival {
    /// Returns whether `page` was held, and which page was evicted for it. That may be itself.
    fn refer(&mut self, page: Page, device: usize) -> (bool, Option<Page>);
}

pub fn run(layout: Layout<'_>, setup: Setup, devices: &mut Devices, progress: impl Fn(u64)) -> io::Result<()> {
    let is_write = |request: &Request| request.write && setup.flat_costs.is_none();
    let is_cached = |request: &Request| setup.write_back || !is_write(request);
    let mut rival: Box<dyn Rival> = match setup.contender {
        Contender::Oracle => {
            let costs = (0..MEDIA.len()).map(|device| devices.page_cost(device)).collect();
            Box::new(Oracle::new(layout.trace, is_cached, costs, setup.cache_pages)?)
        }
        _ => Box::new(Arc::new(setup.cache_pages as usize)),
    };
    let (mut held, mut dirty) = (FxHashSet::<Page>::default(), FxHashSet::<Page>::default());
    let mut serve = |request: &Request| {
        let mut owed = Vec::new();
        for (device, pages) in layout.runs(request.file, request.pages.clone()) {
            devices.references += pages.end - pages.start;
            let mut missed = Vec::new();
            for page in pages.clone().map(|page| (request.file, page)) {
                if !is_cached(request) {
                    devices.misses += u64::from(!held.contains(&page));
                    continue;
                }
                let (hit, evicted) = rival.refer(page, device);
                devices.misses += u64::from(!hit);
                missed.extend((!hit && !is_write(request)).then_some(page));
                held.extend((!setup.write_back).then_some(page));
                dirty.extend(is_write(request).then_some(page));
                owed.extend(evicted.inspect(|page| _ = held.remove(page)).filter(|page| dirty.remove(page)));
            }
            if !is_cached(request) {
                devices.write(device, request.file, &pages);
            }
            runs(&missed).for_each(|(file, pages)| devices.read(device, file, &pages, true));
        }
        write_out(layout, devices, &owed);
    };
    layout.trace.stream(|requests| {
        requests.iter().for_each(&mut serve);
        progress(requests.len() as u64);
    })?;
    let mut left: Vec<Page> = dirty.into_iter().collect();
    left.sort_unstable();
    write_out(layout, devices, &left);
    Ok(())
}

fn write_out(layout: Layout<'_>, devices: &mut Devices, pages: &[Page]) {
    for (file, pages) in runs(pages) {
        layout.runs(file, pages).for_each(|(device, pages)| devices.write_later(device, file, pages));
    }
}

fn runs(pages: &[Page]) -> impl Iterator<Item = (u32, Range<u64>)> {
    pages.chunk_by(|a, b| (a.0, a.1 + 1) == *b).map(|run| (run[0].0, run[0].1..run[0].1 + run.len() as u64))
}
