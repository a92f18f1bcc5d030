//! What a miss on a tier costs: its medium's defaults at first, then what real misses take.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::base::Result;
use crate::config::Medium;
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;

const MB: f64 = 1e6;
/// The weight of a new measurement in the moving averages.
const SMOOTHING: f64 = 1.0 / 16.0;

/// What is assumed of a medium. Sizes are in bytes.
pub struct Profile {
    /// How much a random miss reads when segment prefetch pays.
    pub segment: u64,
    /// The most that is read ahead of a stream in one step.
    pub window: u64,
    /// The largest single read ahead of a stream.
    pub largest_read: u64,
    /// The time to read the rest of a segment, divided by the time to seek to the segment.
    pub break_even: f64,
    /// Bytes a second for sequential and then random reads: the lowest credible value, the default, and the highest.
    throughput: [[f64; 3]; 2],
}

const SSD: Profile = Profile {
    segment: 32 << 10,
    window: 1 << 20,
    largest_read: 1 << 20,
    break_even: 0.4,
    throughput: [[400.0 * MB, 1500.0 * MB, 8000.0 * MB], [20.0 * MB, 200.0 * MB, 2000.0 * MB]],
};
const HDD: Profile = Profile {
    segment: 128 << 10,
    // Streams that take turns pay a seek for each step.
    window: 16 << 20,
    largest_read: 4 << 20,
    break_even: 0.12,
    throughput: [[20.0 * MB, 150.0 * MB, 300.0 * MB], [0.2 * MB, 12.0 * MB, 100.0 * MB]],
};
const NETWORK: Profile = Profile {
    segment: 128 << 10,
    window: 4 << 20,
    largest_read: 1 << 20,
    break_even: 0.3,
    throughput: [[0.5 * MB, 60.0 * MB, 1200.0 * MB], [0.05 * MB, 10.0 * MB, 400.0 * MB]],
};

/// The moving average of a miss's size and duration.
#[derive(Clone, Copy)]
struct Miss {
    bytes: f64,
    seconds: f64,
}

/// What has passed between the daemon and a tier.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Totals {
    pub reads: u64,
    pub read_bytes: u64,
    pub read_seconds: f64,
    pub written_bytes: u64,
}

pub struct Meter {
    pub profile: &'static Profile,
    /// Sequential, then random.
    misses: Mutex<[Miss; 2]>,
    /// How many reads are under way.
    reading: AtomicU32,
    totals: Mutex<Totals>,
}

impl Meter {
    pub fn new(medium: Medium) -> Self {
        let profile = match medium {
            Medium::Ssd => &SSD,
            Medium::Hdd => &HDD,
            Medium::Network => &NETWORK,
        };
        let miss =
            |bytes: u64, [_, default, _]: [f64; 3]| Miss { bytes: bytes as f64, seconds: bytes as f64 / default };
        let misses = [miss(profile.largest_read, profile.throughput[0]), miss(profile.segment, profile.throughput[1])];
        Self { profile, misses: Mutex::new(misses), reading: AtomicU32::new(0), totals: Mutex::default() }
    }

    /// Times `read`, which returns a count of bytes. Reads that overlap share the time, as they share the device.
    pub fn time(&self, random: bool, read: impl FnOnce() -> Result<usize>) -> Result<usize> {
        let started = Instant::now();
        let at_start = self.reading.fetch_add(1, Ordering::Relaxed) + 1;
        let outcome = read();
        let at_end = self.reading.fetch_sub(1, Ordering::Relaxed);
        if let Ok(bytes @ 1..) = outcome {
            self.record(random, bytes, started.elapsed() * 2 / (at_start + at_end));
            let totals = &mut self.totals.lock();
            totals.reads += 1;
            totals.read_bytes += bytes as u64;
            totals.read_seconds += started.elapsed().as_secs_f64();
        }
        outcome
    }

    /// Takes in a miss of `bytes` that took `time`.
    pub fn record(&self, random: bool, bytes: usize, time: Duration) {
        // One read that waited for a disk to spin up must not set the price for long.
        let [lowest, ..] = self.profile.throughput[usize::from(random)];
        let seconds = time.as_secs_f64().min(bytes as f64 / lowest);
        let miss = &mut self.misses.lock()[usize::from(random)];
        miss.bytes += (bytes as f64 - miss.bytes) * SMOOTHING;
        miss.seconds += (seconds - miss.seconds) * SMOOTHING;
    }

    pub fn note_written(&self, bytes: usize) {
        self.totals.lock().written_bytes += bytes as u64;
    }

    pub fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    /// In bytes a second.
    pub fn throughput(&self, random: bool) -> f64 {
        let [lowest, _, highest] = self.profile.throughput[usize::from(random)];
        let miss = self.misses.lock()[usize::from(random)];
        (miss.bytes / miss.seconds).clamp(lowest, highest)
    }

    pub fn seconds_per_random_miss(&self) -> f64 {
        self.misses.lock()[1].seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cost_follows_misses_within_bounds() {
        let meter = Meter::new(Medium::Hdd);
        let after = |time: Duration| {
            (0..300).for_each(|_| meter.record(false, 1_000_000, time));
            (meter.throughput(false) / MB).round()
        };
        assert_eq!((meter.throughput(false) / MB).round(), 150.0);
        assert_eq!(after(Duration::from_millis(20)), 50.0);
        assert_eq!(after(Duration::from_secs(9)), 20.0);
        assert_eq!(after(Duration::ZERO), 300.0);
        assert_eq!((meter.throughput(true) / MB).round(), 12.0);
    }
}
