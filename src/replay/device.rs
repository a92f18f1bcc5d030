//! The modelled devices, and what a run's reads and writes cost on them.

use std::ops::Range;
use std::time::Duration;

use super::layout::MEDIA;
use super::row::Row;
use super::setup::Setup;
use crate::cache::Cull;
use crate::config::{Medium, PAGE};
use crate::tier::Meter;

/// For each device: the seconds to start a request, and the bytes a second that follow. The HDD takes no time to start
/// a request that begins where its last request ended.
const TIMINGS: [(f64, f64); 3] = [(0.0001, 500e6), (0.008, 150e6), (0.005, 60e6)];
/// Dirty pages are written sorted and merged, this many at a time, as a mount destages them.
const WRITE_BATCH: usize = 1024;

/// Adds up the work that a run gives the devices.
pub struct Devices {
    setup: Setup,
    /// For each device, a meter that measures the throughput of misses, as in a mount.
    pub meters: [Meter; 3],
    /// For each device, the file and page at which its last request ended.
    heads: [(u32, u64); 3],
    /// Evicted dirty pages that wait to be written, each as its device, file and page number.
    write_backs: Vec<(usize, u32, u64)>,
    /// The sum of the flat costs, or of the devices' time in seconds.
    cost: f64,
    pages_read: u64,
    pages_written: u64,
    /// The pages that the trace has read or written. The run counts them.
    pub references: u64,
    /// The references to pages that were not in the cache. The run counts them.
    pub misses: u64,
}

impl Devices {
    /// Devices that have done no work.
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            meters: MEDIA.map(Meter::new),
            heads: [(u32::MAX, 0); 3],
            write_backs: Vec::new(),
            cost: 0.0,
            pages_read: 0,
            pages_written: 0,
            references: 0,
            misses: 0,
        }
    }

    /// The rate at which `device` serves misses, indexed by `Pattern`:
    /// bytes a second, or pages for each unit of flat cost.
    pub fn throughput(&self, device: usize) -> [f64; 2] {
        match self.setup.flat_costs {
            Some(costs) => [1.0 / costs[device.min(1)]; 2],
            None => [false, true].map(|random| self.meters[device].throughput(random)),
        }
    }

    /// What reading a single page from `device` costs.
    pub fn page_cost(&self, device: usize) -> f64 {
        let (latency, bandwidth) = TIMINGS[device];
        self.setup.flat_costs.map_or(latency + PAGE as f64 / bandwidth, |costs| costs[device.min(1)])
    }

    /// Charges one request that reads `pages`. `random` says which pattern the meter records the request under.
    pub fn read(&mut self, device: usize, file: u32, pages: &Range<u64>, random: bool) {
        let count = pages.end - pages.start;
        self.pages_read += count;
        if self.setup.flat_costs.is_some() {
            self.cost += self.page_cost(device) * count as f64;
            return;
        }
        let seconds = self.transfer(device, file, pages);
        self.meters[device].record(random, (count * PAGE) as usize, Duration::from_secs_f64(seconds));
        self.cost += seconds;
    }

    /// Charges one request that writes `pages`.
    pub fn write(&mut self, device: usize, file: u32, pages: &Range<u64>) {
        self.pages_written += pages.end - pages.start;
        self.cost += self.transfer(device, file, pages) * self.write_penalty(device);
    }

    /// Queues dirty `pages`, and writes the whole queue once it has a batch.
    pub fn queue_write_back(&mut self, device: usize, file: u32, pages: Range<u64>) {
        self.write_backs.extend(pages.map(|page| (device, file, page)));
        if self.write_backs.len() >= WRITE_BATCH {
            self.flush_write_backs();
        }
    }

    /// Writes the queued pages, with one request for each run of consecutive pages.
    fn flush_write_backs(&mut self) {
        let mut write_backs = std::mem::take(&mut self.write_backs);
        write_backs.sort_unstable();
        write_backs.dedup();
        for run in write_backs.chunk_by(|&(device, file, page), &next| next == (device, file, page + 1)) {
            let (device, file, first) = run[0];
            self.write(device, file, &(first..first + run.len() as u64));
        }
    }

    /// A write's time on `device`, as a multiple of a read's.
    pub fn write_penalty(&self, device: usize) -> f64 {
        if MEDIA[device] == Medium::Ssd { 1.0 } else { self.setup.write_penalty }
    }

    /// Moves the device's head over `pages`, and returns the seconds that the request takes.
    fn transfer(&mut self, device: usize, file: u32, pages: &Range<u64>) -> f64 {
        let (latency, bandwidth) = TIMINGS[device];
        let is_contiguous = self.heads[device] == (file, pages.start);
        self.heads[device] = (file, pages.end);
        let latency = if is_contiguous && MEDIA[device] == Medium::Hdd { 0.0 } else { latency };
        latency + ((pages.end - pages.start) * PAGE) as f64 / bandwidth
    }

    /// Writes the pages that are still queued, and returns the results of a run that took `elapsed`.
    pub fn row(mut self, elapsed: Duration) -> Row {
        self.flush_write_backs();
        let setup = &self.setup;
        let unit = if setup.flat_costs.is_some() { 1 } else { PAGE };
        Row {
            policy: setup.contender.to_string(),
            prefetch: setup.prefetch.to_string(),
            culling: match setup.cull {
                Cull::Adaptive => "adaptive".into(),
                Cull::Never => "none".into(),
                Cull::Fixed(share) => format!("{:.0}%", 100.0 * share),
            },
            cache_bytes: setup.cache_pages * PAGE,
            ssd_share: setup.ssd_share,
            references: self.references,
            misses: self.misses,
            pages_read: self.pages_read,
            pages_written: self.pages_written,
            hit_ratio: 1.0 - self.misses as f64 / self.references as f64,
            miss_cost: self.cost,
            throughput: (self.cost > 0.0).then(|| (self.references * unit) as f64 / self.cost),
            replay_seconds: elapsed.as_secs_f64(),
        }
    }
}
