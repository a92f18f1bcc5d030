//! One run of a trace. A read takes the same steps through the cache as in `data`, with fetches that end at once.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::baseline_run;
use super::device::Devices;
use super::layout::{Layout, MEDIA};
use super::row::Row;
use super::setup::{Contender, Setup};
use super::trace::{Request, Trace};
use crate::cache::{Cache, FileId, Pattern, Shape, Source, Streams};
use crate::config::{PAGE, Policy};
use crate::files;

/// The kernel sends a mount no larger request, so a run splits larger ones.
const MAX_REQUEST_PAGES: u64 = (1 << 20) / PAGE;

/// A cache of this many times the trace's footprint holds all that prefetch brings in. A larger cache would only take
/// memory, so the capacity is limited to this.
const MAX_FOOTPRINTS: u64 = 64;
/// For that limit, a smaller footprint counts as this large, since readahead can far exceed a tiny one.
const MIN_FOOTPRINT_PAGES: u64 = 1 << 14;

/// Runs `trace` with `setup`, and returns the results. `progress` is told how many more requests are done.
pub fn run(trace: &Trace, setup: Setup, progress: impl Fn(u64)) -> io::Result<Row> {
    let started = Instant::now();
    let mut devices = Devices::new(setup);
    let layout = Layout { trace, ssd_share: setup.ssd_share };
    let Contender::Ours(policy) = setup.contender else {
        baseline_run::run(layout, setup, &mut devices, progress)?;
        return Ok(devices.row(started.elapsed()));
    };
    let mut run = Run::new(layout, setup, policy, devices);
    trace.stream(|requests| {
        for request in requests {
            run.serve(request);
        }
        progress(requests.len() as u64);
    })?;
    run.cache.queue_all_write_backs();
    run.collect_evictions();
    Ok(run.devices.row(started.elapsed()))
}

/// A run of one of the mount's own policies, in progress.
struct Run<'a> {
    layout: Layout<'a>,
    setup: Setup,
    cache: Cache<()>,
    devices: Devices,
    /// For each file, the streams of its reads and the streams of its writes.
    streams: Vec<[Streams; 2]>,
}

/// The cache sees the part of a file that is on each device as a file of its own.
fn source(file: u32, device: usize) -> Source {
    let id = u64::from(file) * MEDIA.len() as u64 + device as u64;
    Source { tier: device, file: FileId(id), name: id.wrapping_mul(0xD6E8_FEB8_6659_FD93) }
}

/// The file and the device that `source` made `id` from.
fn file_and_device(FileId(id): FileId) -> (u32, usize) {
    let devices = MEDIA.len() as u64;
    ((id / devices) as u32, (id % devices) as usize)
}

impl<'a> Run<'a> {
    fn new(layout: Layout<'a>, setup: Setup, policy: Policy, devices: Devices) -> Self {
        let max_capacity = MAX_FOOTPRINTS * layout.trace.footprint.max(MIN_FOOTPRINT_PAGES);
        let mut cache = Cache::new(setup.cache_pages.min(max_capacity), policy, setup.prefetch);
        cache.set_culling(setup.cull);
        for device in 0..MEDIA.len() {
            let shape = files::shape(devices.meters[device].profile, None, devices.throughput(device));
            cache.add_tier(Shape { write_penalty: devices.write_penalty(device), ..shape });
        }
        Self { layout, setup, cache, devices, streams: layout.trace.files.iter().map(|_| Default::default()).collect() }
    }

    fn serve(&mut self, request: &Request) {
        let Request { file, pages, .. } = request;
        let write = self.setup.is_write(request);
        self.devices.references += pages.end - pages.start;
        for start in pages.clone().step_by(MAX_REQUEST_PAGES as usize) {
            let pages = start..pages.end.min(start + MAX_REQUEST_PAGES);
            let streams = &mut self.streams[*file as usize][usize::from(write)];
            let (pattern, ahead) = self.cache.classify(self.layout.device(*file, start), streams, &pages);
            for (device, pages) in self.layout.runs(*file, pages) {
                if write {
                    self.write(*file, device, pattern, &pages)
                } else {
                    self.read(*file, device, pattern, &pages)
                }
            }
            if !write {
                self.read_ahead(*file, pattern, ahead);
            }
            self.collect_evictions();
        }
    }

    fn read(&mut self, file: u32, device: usize, pattern: Pattern, pages: &Range<u64>) {
        let mut held = [false; MAX_REQUEST_PAGES as usize];
        self.cache.read(source(file, device), pattern, pages, |page, ()| held[(page - pages.start) as usize] = true);
        let missing = || pages.clone().filter(|page| !held[(page - pages.start) as usize]);
        let (Some(first), Some(last)) = (missing().next(), missing().next_back()) else { return };
        let count = missing().count() as u64;
        self.devices.misses += count;
        let widened = self.cache.miss(source(file, device), pattern, &(first..last + 1), count);
        let end = widened.end.min(self.layout.trace.files[file as usize].end);
        let held_between = last + 1 - first - count;
        self.fetch(file, device, pattern, &(widened.start..end), pages, held_between);
    }

    fn read_ahead(&mut self, file: u32, pattern: Pattern, pages: Range<u64>) {
        let end = pages.end.min(self.layout.trace.files[file as usize].end);
        for (device, pages) in self.layout.runs(file, pages.start..end) {
            let pages = self.cache.trim(source(file, device), pages);
            self.fetch(file, device, pattern, &pages, &(0..0), 0);
        }
    }

    /// Reads `pages` from `device` in one request, and adds them to the cache. `asked` is the range that the reader
    /// asked for. `held` counts the pages that lie between missed ones and are in the cache already.
    fn fetch(&mut self, file: u32, device: usize, pattern: Pattern, pages: &Range<u64>, asked: &Range<u64>, held: u64) {
        if pages.is_empty() {
            return;
        }
        self.cache.fill(source(file, device), pattern, pages, asked, false, |_| ());
        // A modelled device spends time on the held pages too, but a flat cost is charged only for a missed page.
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

    /// Passes the dirty pages that the cache has queued for write-back on to their devices.
    fn collect_evictions(&mut self) {
        for (id, pages) in self.cache.take_write_backs() {
            let (file, device) = file_and_device(id);
            self.devices.queue_write_back(device, file, pages);
        }
        // A run has no use for the list of emptied files, but must not let the list grow.
        while self.cache.pop_emptied().is_some() {}
    }
}
