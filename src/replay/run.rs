//! One run of a trace. A read takes the same steps through the cache as in `data`, with fetches that end at once.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::device::{Devices, Layout, MEDIA};
use super::trace::{Request, Trace};
use super::{Contender, Row, Setup, rivals};
use crate::cache::{Cache, FileId, Pattern, Shape, Source, Streams};
use crate::config::{PAGE, Policy};
use crate::data;

/// The kernel sends a mount nothing larger.
const LARGEST_REQUEST: u64 = (1 << 20) / PAGE;

/// A cache that is this many times the footprint holds all that prefetch brings. A larger one would only take memory.
const MOST_ROOM: u64 = 64;

/// `progress` is told how many more requests are done.
pub fn run(trace: &Trace, setup: Setup, progress: impl Fn(u64)) -> io::Result<Row> {
    let (started, mut devices) = (Instant::now(), Devices::new(setup));
    let layout = Layout { trace, ssd_share: setup.ssd_share };
    let Contender::Ours(policy) = setup.contender else {
        rivals::run(layout, setup, &mut devices, progress)?;
        return Ok(devices.row(started.elapsed()));
    };
    let mut run = Run::new(layout, setup, policy, devices);
    trace.stream(|requests| {
        requests.iter().for_each(|request| run.serve(request));
        progress(requests.len() as u64);
    })?;
    run.cache.queue_all_write_backs();
    run.settle();
    Ok(run.devices.row(started.elapsed()))
}

struct Run<'a> {
    layout: Layout<'a>,
    setup: Setup,
    cache: Cache<()>,
    devices: Devices,
    /// Each file's reads, and its writes.
    streams: Vec<[Streams; 2]>,
}

/// The cache sees the part of a file that is on each device as a file of its own.
fn source(file: u32, device: usize) -> Source {
    let id = u64::from(file) * MEDIA.len() as u64 + device as u64;
    Source { tier: device, file: FileId(id), name: id.wrapping_mul(0xD6E8_FEB8_6659_FD93) }
}

impl<'a> Run<'a> {
    fn new(layout: Layout<'a>, setup: Setup, policy: Policy, devices: Devices) -> Self {
        let mut cache =
            Cache::new(setup.cache_pages.min(MOST_ROOM * layout.trace.footprint.max(1 << 14)), policy, setup.prefetch);
        cache.set_culling(setup.cull);
        for device in 0..MEDIA.len() {
            let shape = data::shape(devices.meters[device].profile, None, devices.throughput(device));
            cache.add_tier(Shape { write_penalty: devices.write_penalty(device), ..shape });
        }
        Self { layout, setup, cache, devices, streams: layout.trace.files.iter().map(|_| Default::default()).collect() }
    }

    fn serve(&mut self, Request { file, write, pages }: &Request) {
        let write = *write && self.setup.flat_costs.is_none();
        self.devices.references += pages.end - pages.start;
        for start in pages.clone().step_by(LARGEST_REQUEST as usize) {
            let pages = start..pages.end.min(start + LARGEST_REQUEST);
            let streams = &mut self.streams[*file as usize][usize::from(write)];
            let (pattern, ahead) = self.cache.classify(self.layout.device(*file, start), streams, &pages);
            for (device, pages) in self.layout.runs(*file, pages) {
                if write {
                    self.write(*file, device, pattern, &pages)
                } else {
                    self.read(*file, device, pattern, &pages)
                }
            }
            let ahead = ahead.start..ahead.end.min(self.layout.trace.files[*file as usize].end);
            for (device, pages) in self.layout.runs(*file, ahead).filter(|_| !write) {
                let pages = self.cache.trim(source(*file, device), pages);
                self.fetch(*file, device, pattern, &pages, &(0..0), 0);
            }
            self.settle();
        }
    }

    fn read(&mut self, file: u32, device: usize, pattern: Pattern, pages: &Range<u64>) {
        let mut held = [false; LARGEST_REQUEST as usize];
        self.cache.read(source(file, device), pattern, pages, |page, ()| held[(page - pages.start) as usize] = true);
        let missing = || pages.clone().filter(|page| !held[(page - pages.start) as usize]);
        let Some((first, last)) = missing().next().zip(missing().next_back()) else { return };
        let count = missing().count() as u64;
        self.devices.misses += count;
        let widened = self.cache.miss(source(file, device), pattern, &(first..last + 1), count);
        let end = widened.end.min(self.layout.trace.files[file as usize].end);
        self.fetch(file, device, pattern, &(widened.start..end), pages, last + 1 - first - count);
    }

    fn fetch(&mut self, file: u32, device: usize, pattern: Pattern, pages: &Range<u64>, asked: &Range<u64>, held: u64) {
        if pages.is_empty() {
            return;
        }
        // One read spans the `held` pages in its way. That takes a device's time, but a flat cost is for a missed page.
        self.cache.fill(source(file, device), pattern, pages, asked, |_| ());
        let charged = if self.setup.flat_costs.is_some() { pages.start..pages.end - held } else { pages.clone() };
        self.devices.read(device, file, &charged, pattern == Pattern::Random);
        self.cache.set_throughput(device, pattern, self.devices.throughput(device)[pattern as usize]);
    }

    fn write(&mut self, file: u32, device: usize, pattern: Pattern, pages: &Range<u64>) {
        let mut hits = 0;
        if self.setup.write_back {
            hits = self.cache.write(source(file, device), pattern, pages, |_| ());
        } else {
            self.cache.update(source(file, device), pages, |_, ()| hits += 1);
            self.devices.write(device, file, pages);
        }
        self.devices.misses += pages.end - pages.start - hits;
    }

    /// Writes the dirty pages that have been evicted.
    fn settle(&mut self) {
        for (FileId(id), pages) in self.cache.take_write_backs() {
            self.devices.write_later((id % MEDIA.len() as u64) as usize, (id / MEDIA.len() as u64) as u32, pages);
        }
        while self.cache.pop_emptied().is_some() {}
    }
}
