//! The cache miss frequency monitor: traffic that the cache does not help stops filling it for a while.

use std::time::Instant;

use crate::config::{PAGE, SsdConfig};

/// Watches one group's reads.
#[derive(Default)]
pub struct Monitor {
    pages: u64,
    hits: u64,
    paused_until: Option<Instant>,
}

impl Monitor {
    pub fn note(&mut self, config: &SsdConfig, pages: u64, hit: bool, now: Instant) {
        if self.is_paused(now) {
            return;
        }
        self.pages += pages;
        self.hits += if hit { pages } else { 0 };
        if self.pages * PAGE >= config.cmf_window {
            let poor = 100.0 * (self.hits as f64) < config.cmf_threshold * self.pages as f64;
            *self = Self { paused_until: now.checked_add(config.cmf_pause).filter(|_| poor), ..Self::default() };
        }
    }

    pub fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }
}
