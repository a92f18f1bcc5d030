//! How many files to read at once from a network tier: enough to fill the link, and too few to build a queue on it.
//!
//! As in TCP's BBR, the bytes in flight follow the product of the measured bandwidth and the least measured delay.

use std::time::Duration;

use crate::runtime::Instant;

const MAX_IN_FLIGHT: usize = 16;
/// A walk that has this many files ready is in no hurry, and keeps fewer in flight. A FUSE client such as sshfs has ten
/// threads, and the program's own open would wait a round trip for one of them.
const SAFE_LEAD: usize = 6;
const UNHURRIED_IN_FLIGHT: usize = 4;
/// A file is read in pieces of this size, so no more of it than this is in flight.
const MAX_PIECE: u64 = 1 << 20;
/// In bytes a second. It is low, so that the first reads do not swamp a slow link.
const FIRST_BANDWIDTH: f64 = 5e6;
/// Having this many times the product in flight is what finds more bandwidth.
const GAIN: f64 = 1.5;
/// The queue that is allowed on top of that, which a demand read has to wait for.
const QUEUE_SECONDS: f64 = 0.015;
/// The weight of a measurement that is lower than the estimate. A higher one replaces the estimate.
const DECAY: f64 = 1.0 / 16.0;

#[derive(Default)]
pub struct Link {
    /// The least time that opening and reading a file has taken.
    round_trips: Option<Duration>,
    bandwidth: Option<f64>,
    delivered: u64,
    files_in_flight: usize,
    bytes_in_flight: u64,
}

impl Link {
    pub fn is_idle(&self) -> bool {
        self.files_in_flight == 0
    }

    /// Whether another read may begin now, for a walk that has `lead` files ready for its program.
    pub fn has_room(&self, lead: usize) -> bool {
        let max_files = if lead < SAFE_LEAD { MAX_IN_FLIGHT } else { UNHURRIED_IN_FLIGHT };
        let seconds = GAIN * self.round_trips.unwrap_or_default().as_secs_f64() + QUEUE_SECONDS;
        let allowed = self.bandwidth.unwrap_or(FIRST_BANDWIDTH) * seconds;
        self.files_in_flight < max_files && (self.bytes_in_flight as f64) < allowed
    }

    /// Pass the result to `end`.
    pub fn begin(&mut self, len: u64, now: Instant) -> (Instant, u64) {
        self.files_in_flight += 1;
        self.bytes_in_flight += len.min(MAX_PIECE);
        (now, self.delivered)
    }

    /// Ends a read of `len` bytes, which says something of the link only if it `was_read`.
    pub fn end(&mut self, len: u64, was_read: bool, (began_at, delivered_before): (Instant, u64), now: Instant) {
        self.files_in_flight -= 1;
        self.bytes_in_flight -= len.min(MAX_PIECE);
        if !was_read {
            return;
        }
        self.delivered += len;
        let time = now.since(began_at).max(Duration::from_micros(1));
        let rate = (self.delivered - delivered_before) as f64 / time.as_secs_f64();
        self.round_trips = Some(self.round_trips.map_or(time, |least| least.min(time)));
        self.bandwidth = Some(self.bandwidth.map_or(rate, |old| rate.max(old + (rate - old) * DECAY)));
    }
}
