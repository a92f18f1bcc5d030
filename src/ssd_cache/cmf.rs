//! The cache miss frequency monitor: traffic that the cache does not help stops filling the cache for a while.

use crate::base::PAGE;
use crate::config::SsdConfig;
use crate::runtime::Instant;

/// Counts the hits of one kind of traffic, a window at a time.
#[derive(Default)]
pub struct Monitor {
    pages: u64,
    hits: u64,
    paused_until: Option<Instant>,
}

impl Monitor {
    /// Counts an access of `pages`. At the end of a window with too few hits, a pause begins.
    pub fn note(&mut self, config: &SsdConfig, pages: u64, hit: bool, now: Instant) {
        if self.is_paused(now) {
            return;
        }
        self.pages += pages;
        self.hits += if hit { pages } else { 0 };
        if self.pages * PAGE >= config.cmf_window {
            let is_poor = 100.0 * (self.hits as f64) < config.cmf_threshold * self.pages as f64;
            *self = Self { paused_until: is_poor.then(|| now + config.cmf_pause), ..Self::default() };
        }
    }

    pub fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }
}
