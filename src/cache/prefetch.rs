//! The two feedback loops of segment prefetch, after Baek (2011). Each tier has its own.

use super::queue::Queue;

/// Decides whether a random miss reads its whole segment.
///
/// It averages the misses that a segment spares, or would have spared, while it is in L1. The second can be counted
/// with prefetch off, so prefetch resumes by itself.
pub struct Payoff {
    spared_per_segment: f64,
    break_even: f64,
}

impl Payoff {
    const SMOOTHING: f64 = 1.0 / 32.0;

    pub fn new(break_even: f64) -> Self {
        Self { spared_per_segment: 2.0 * break_even, break_even }
    }

    pub fn pays(&self) -> bool {
        self.spared_per_segment >= self.break_even
    }

    pub fn segment_missed(&mut self) {
        self.spared_per_segment *= 1.0 - Self::SMOOTHING;
    }

    /// The cap lets a long good spell be forgotten as soon as a short one.
    pub fn miss_spared(&mut self) {
        self.spared_per_segment = (self.spared_per_segment + Self::SMOOTHING).min(8.0 * self.break_even);
    }
}

/// How N1 is set. A mount always adapts it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cull {
    Adaptive,
    Never,
    /// L1 may take this share of the cache.
    Fixed(f64),
}

/// L1, the segments that may keep prefetched pages, and its adaptive limit N1. All other segments are L2.
pub struct Culling {
    pub l1: Queue,
    pub n1: f64,
    /// ΔP: hits on prefetched pages in B1, the bottom of L1.
    prefetch_hits: u32,
    /// ΔC: hits on cached pages in B2, the bottoms of the tier's queues.
    cache_hits: u32,
    events: u32,
}

impl Culling {
    const EVENTS_PER_UPDATE: u32 = 3;

    /// `most` whole segments fit in the cache.
    pub fn new(cull: Cull, most: usize) -> Self {
        let n1 = match cull {
            Cull::Adaptive => most as f64,
            Cull::Never => f64::MAX,
            Cull::Fixed(share) => (most as f64 * share).max(1.0),
        };
        Self { l1: Queue::default(), n1, prefetch_hits: 0, cache_hits: 0, events: 0 }
    }

    /// Counts hits in the bottoms. Returns whether it is time to `adapt`. The paper counts only B1's hits towards
    /// that, which would never shrink an L1 that gets none.
    pub fn count(&mut self, prefetch_hits: u32, cache_hits: u32) -> bool {
        self.prefetch_hits += prefetch_hits;
        self.cache_hits += cache_hits;
        self.events += u32::from(prefetch_hits + cache_hits > 0);
        self.events >= Self::EVENTS_PER_UPDATE
    }

    /// `N1 += ΔP − α × ΔC`, where α is B1's pages over B2's cached pages.
    pub fn adapt(&mut self, b2_cached_pages: u64, least: usize, most: usize) {
        let alpha = self.l1.bottom_weight() as f64 / b2_cached_pages.max(1) as f64;
        let change = f64::from(self.prefetch_hits) - alpha * f64::from(self.cache_hits);
        // A limit far above L1's length binds nothing, and would take long to come down.
        let from = if change < 0.0 { self.n1.min(self.l1.len() as f64) } else { self.n1 };
        self.n1 = (from + change).min(most as f64).max(least as f64);
        (self.prefetch_hits, self.cache_hits, self.events) = (0, 0, 0);
    }
}
