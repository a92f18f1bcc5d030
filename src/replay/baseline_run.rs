//! Runs a trace through a baseline policy. The baselines work page by page, and never prefetch.

use std::io;
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::arc::Arc;
use super::baseline::{Baseline, Page};
use super::device::Devices;
use super::layout::{Layout, MEDIA};
use super::oracle::Oracle;
use super::setup::{Contender, Setup};
use super::trace::Request;

/// Runs the layout's trace through the baseline that `setup` names, and charges the I/O to `devices`. `progress` is
/// told how many more requests are done.
pub fn run(layout: Layout<'_>, setup: Setup, devices: &mut Devices, progress: impl Fn(u64)) -> io::Result<()> {
    let baseline: Box<dyn Baseline> = match setup.contender {
        Contender::Oracle => {
            let costs = (0..MEDIA.len()).map(|device| devices.page_cost(device)).collect();
            let is_cached = |request: &Request| !is_written_through(&setup, request);
            Box::new(Oracle::new(layout.trace, is_cached, costs, setup.cache_pages)?)
        }
        _ => Box::new(Arc::new(setup.cache_pages as usize)),
    };
    let mut run = Run { layout, setup, baseline, devices, held: FxHashSet::default(), dirty: FxHashSet::default() };
    layout.trace.stream(|requests| {
        for request in requests {
            run.serve(request);
        }
        progress(requests.len() as u64);
    })?;
    let mut still_dirty: Vec<Page> = run.dirty.drain().collect();
    still_dirty.sort_unstable();
    run.queue_write_backs(&still_dirty);
    Ok(())
}

/// Whether `request` is a write that goes straight to its device, unseen by the baseline.
fn is_written_through(setup: &Setup, request: &Request) -> bool {
    setup.is_write(request) && !setup.write_back
}

/// A run in progress. A baseline knows nothing of writes, so the run keeps track of them.
struct Run<'a> {
    layout: Layout<'a>,
    setup: Setup,
    baseline: Box<dyn Baseline>,
    devices: &'a mut Devices,
    /// The pages that the baseline holds. Kept only under write-through, to tell whether a write is a hit.
    held: FxHashSet<Page>,
    /// The held pages that have yet to be written to their device.
    dirty: FxHashSet<Page>,
}

impl Run<'_> {
    fn serve(&mut self, request: &Request) {
        let mut evicted_dirty = Vec::new();
        for (device, pages) in self.layout.runs(request.file, request.pages.clone()) {
            self.devices.references += pages.end - pages.start;
            if is_written_through(&self.setup, request) {
                self.write_through(request.file, device, &pages);
            } else {
                self.access(request, device, pages, &mut evicted_dirty);
            }
        }
        self.queue_write_backs(&evicted_dirty);
    }

    fn write_through(&mut self, file: u32, device: usize, pages: &Range<u64>) {
        let misses = pages.clone().filter(|&page| !self.held.contains(&(file, page))).count();
        self.devices.misses += misses as u64;
        self.devices.write(device, file, pages);
    }

    /// Shows the baseline the `pages` of `request` that are on `device`, and fetches the pages that a read misses.
    fn access(&mut self, request: &Request, device: usize, pages: Range<u64>, evicted_dirty: &mut Vec<Page>) {
        let is_write = self.setup.is_write(request);
        let mut to_fetch = Vec::new();
        for number in pages {
            let page = (request.file, number);
            let outcome = self.baseline.access(page, device);
            self.devices.misses += u64::from(!outcome.hit);
            if is_write {
                self.dirty.insert(page);
            } else if !outcome.hit {
                to_fetch.push(page);
            }
            if !self.setup.write_back {
                self.held.insert(page);
            }
            if let Some(evicted) = outcome.evicted {
                self.held.remove(&evicted);
                if self.dirty.remove(&evicted) {
                    evicted_dirty.push(evicted);
                }
            }
        }
        for (file, pages) in consecutive_runs(&to_fetch) {
            self.devices.read(device, file, &pages, true);
        }
    }

    fn queue_write_backs(&mut self, pages: &[Page]) {
        for (file, pages) in consecutive_runs(pages) {
            for (device, pages) in self.layout.runs(file, pages) {
                self.devices.queue_write_back(device, file, pages);
            }
        }
    }
}

/// Joins neighbours in `pages` that are consecutive pages of one file.
fn consecutive_runs(pages: &[Page]) -> impl Iterator<Item = (u32, Range<u64>)> {
    pages.chunk_by(|&(file, page), &next| next == (file, page + 1)).map(|run| {
        let (file, first) = run[0];
        (file, first..first + run.len() as u64)
    })
}
