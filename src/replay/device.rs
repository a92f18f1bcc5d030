//! The modelled devices, and which of them holds each page.

use std::ops::Range;
use std::time::Duration;

use super::trace::Trace;
use super::{Row, Setup};
use crate::cache::Cull;
use crate::config::{Medium, PAGE};
use crate::tier::Meter;

/// A device's number is its place here.
pub const MEDIA: [Medium; 3] = [Medium::Ssd, Medium::Hdd, Medium::Network];
/// Seconds to start a request, and bytes a second. An HDD takes none to carry on where it stopped.
const TIMINGS: [(f64, f64); 3] = [(0.0001, 500e6), (0.008, 150e6), (0.005, 60e6)];
/// Dirty pages are written sorted and merged, this many at a time, as a mount destages them.
const WRITE_BATCH: usize = 1024;
const EXTENT: u64 = (1 << 20) / PAGE;

#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub trace: &'a Trace,
    pub ssd_share: Option<u64>,
}

impl Layout<'_> {
    pub fn device(&self, file: u32, page: u64) -> usize {
        let Some(share) = self.ssd_share else {
            return self.trace.files[file as usize].medium.unwrap_or(Medium::Hdd) as usize;
        };
        let extent = (page / EXTENT).wrapping_add(u64::from(file) << 40);
        usize::from((extent.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) % 100 >= share)
    }

    /// Splits `pages` where they pass from one device to another.
    pub fn runs(self, file: u32, mut pages: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
        std::iter::from_fn(move || {
            let (start, device) = (pages.start, self.device(file, pages.start));
            while !pages.is_empty() && self.device(file, pages.start) == device {
                pages.start = (pages.start + 1).next_multiple_of(EXTENT).min(pages.end);
            }
            (pages.start > start).then_some((device, start..pages.start))
        })
    }
}

/// Adds up the work that a run gives the devices.
pub struct Devices {
    setup: Setup,
    /// They measure misses as a mount's do.
    pub meters: [Meter; 3],
    heads: [(u32, u64); 3],
    /// Evicted dirty pages that wait to be written: their device, file and number.
    owed: Vec<(usize, u32, u64)>,
    cost: f64,
    pages_read: u64,
    pages_written: u64,
    pub references: u64,
    pub misses: u64,
}

impl Devices {
    pub fn new(setup: Setup) -> Self {
        let (meters, heads) = (MEDIA.map(Meter::new), [(u32::MAX, 0); 3]);
        Self {
            setup,
            meters,
            heads,
            owed: Vec::new(),
            cost: 0.0,
            pages_read: 0,
            pages_written: 0,
            references: 0,
            misses: 0,
        }
    }

    /// Bytes a second, by `Pattern`.
    pub fn throughput(&self, device: usize) -> [f64; 2] {
        match self.setup.flat_costs {
            Some(costs) => [1.0 / costs[device.min(1)]; 2],
            None => [false, true].map(|random| self.meters[device].throughput(random)),
        }
    }

    /// What a lone page costs to read.
    pub fn page_cost(&self, device: usize) -> f64 {
        let (latency, bandwidth) = TIMINGS[device];
        self.setup.flat_costs.map_or(latency + PAGE as f64 / bandwidth, |costs| costs[device.min(1)])
    }

    pub fn read(&mut self, device: usize, file: u32, pages: &Range<u64>, random: bool) {
        let count = pages.end - pages.start;
        self.pages_read += count;
        if self.setup.flat_costs.is_some() {
            self.cost += self.page_cost(device) * count as f64;
            return;
        }
        let seconds = self.seconds(device, file, pages);
        self.meters[device].record(random, (count * PAGE) as usize, Duration::from_secs_f64(seconds));
        self.cost += seconds;
    }

    pub fn write(&mut self, device: usize, file: u32, pages: &Range<u64>) {
        self.pages_written += pages.end - pages.start;
        self.cost += self.seconds(device, file, pages) * self.write_penalty(device);
    }

    pub fn write_later(&mut self, device: usize, file: u32, pages: Range<u64>) {
        self.owed.extend(pages.map(|page| (device, file, page)));
        if self.owed.len() >= WRITE_BATCH {
            self.write_owed();
        }
    }

    fn write_owed(&mut self) {
        let mut owed = std::mem::take(&mut self.owed);
        owed.sort_unstable();
        owed.dedup();
        for run in owed.chunk_by(|a, b| (a.0, a.1, a.2 + 1) == *b) {
            self.write(run[0].0, run[0].1, &(run[0].2..run[0].2 + run.len() as u64));
        }
    }

    pub fn write_penalty(&self, device: usize) -> f64 {
        if MEDIA[device] == Medium::Ssd { 1.0 } else { self.setup.write_penalty }
    }

    fn seconds(&mut self, device: usize, file: u32, pages: &Range<u64>) -> f64 {
        let (latency, bandwidth) = TIMINGS[device];
        let carries_on = std::mem::replace(&mut self.heads[device], (file, pages.end)) == (file, pages.start);
        let latency = if carries_on && MEDIA[device] == Medium::Hdd { 0.0 } else { latency };
        latency + ((pages.end - pages.start) * PAGE) as f64 / bandwidth
    }

    pub fn row(mut self, took: Duration) -> Row {
        self.write_owed();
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
            replay_seconds: took.as_secs_f64(),
        }
    }
}
