//! *Culling* frees prefetched pages that have gone unread for too long. After Baek (2011), whose names are used here:
//!
//! | Name | Meaning |
//! |---|---|
//! | L1 | A tier's LRU list of the segments that may keep their prefetched pages |
//! | N1 | The limit on L1's length. A segment that falls off L1's tail is culled |
//! | B1 | The bottom of L1, where hits on prefetched pages argue for a higher N1 |
//! | B2 | The bottoms of the tier's eviction queues, where hits on pages that were read before argue for a lower N1 |

use super::eviction::EvictionOrder;
use super::queue::{Links, Queue};
use super::segment::Segment;
use super::tier::Tier;

/// B1 and B2 are each the cache's capacity over this, counted in segments.
const BOTTOMS_PER_CAPACITY: usize = 20;
/// N1 is updated after this many reads that hit in B1 or B2. The paper counts only the hits in B1, which would never
/// shrink an L1 that gets no hits.
const READS_PER_UPDATE: u32 = 3;

/// How N1 is set. A mount always adapts it; the other ways are for comparisons.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cull {
    /// N1 follows whether prefetched or cached pages earn more hits.
    Adaptive,
    /// L1 has no limit, so prefetched pages stay until their segment is evicted.
    Never,
    /// L1 may take this share of the cache.
    Fixed(f64),
}

/// The pages that one read found in one segment.
#[derive(Clone, Copy, Default)]
pub struct Hits {
    /// Prefetched pages, now read for the first time.
    pub prefetched: u32,
    /// Pages that had been asked for before.
    pub cached: u32,
}

/// One tier's L1, and the feedback that sets its limit.
pub struct L1 {
    /// Each member's weight is its pages.
    pub queue: Queue,
    /// The limit on the queue's length. It is fractional, so that small adjustments add up.
    pub n1: f64,
    /// The paper's ΔP: hits on prefetched pages in B1 since N1's last update.
    b1_hits: u32,
    /// The paper's ΔC: hits on cached pages in B2 since N1's last update, each weighted by its segment's nearness to
    /// eviction. While eviction takes a cheaper tier's pages, culling this tier would only make room for more of those.
    b2_hits: f64,
    /// The reads that added to either count.
    bottom_reads: u32,
}

impl L1 {
    /// Applies `N1 += ΔP − α × ΔC`, where α is B1's pages over B2's cached pages, and starts a new count.
    fn update_n1(&mut self, b2_cached_pages: u64, min_n1: usize, max_n1: usize) {
        let alpha = self.queue.bottom_weight() as f64 / b2_cached_pages.max(1) as f64;
        let change = f64::from(self.b1_hits) - alpha * self.b2_hits;
        // A limit far above L1's length has no effect, and would take long to come down, so lower it from that length.
        let from = if change < 0.0 { self.n1.min(self.queue.len() as f64) } else { self.n1 };
        self.n1 = (from + change).min(max_n1 as f64).max(min_n1 as f64);
        self.b1_hits = 0;
        self.b2_hits = 0.0;
        self.bottom_reads = 0;
    }
}

/// Keeps every tier's L1, and says which segments are to be culled.
pub struct Culler {
    /// Must be set before the first tier is added.
    pub mode: Cull,
    /// Indexed by tier.
    pub(super) lists: Vec<L1>,
    /// Shared by all the lists.
    links: Links,
}

impl Culler {
    /// An adaptive culler with no tiers.
    pub fn new() -> Self {
        Self { mode: Cull::Adaptive, lists: Vec::new(), links: Links::default() }
    }

    /// Adds the L1 of the next tier, of which `max_segments` whole segments fit in the cache.
    pub fn add_tier(&mut self, max_segments: usize) {
        let n1 = match self.mode {
            Cull::Adaptive => max_segments as f64,
            Cull::Never => f64::MAX,
            Cull::Fixed(share) => (max_segments as f64 * share).max(1.0),
        };
        self.lists.push(L1 { queue: Queue::default(), n1, b1_hits: 0, b2_hits: 0.0, bottom_reads: 0 });
    }

    /// Multiplies every tier's N1 by the factor by which the cache's capacity has changed.
    pub fn scale_limits(&mut self, factor: f64) {
        for l1 in &mut self.lists {
            l1.n1 = (l1.n1 * factor).max(1.0);
        }
    }

    /// Puts a segment at the head of its tier's L1, if `Segment::in_l1` says that it belongs there.
    pub fn link<P>(&mut self, index: u32, segment: &Segment<P>) {
        if segment.in_l1 {
            self.lists[segment.tier()].queue.push(&mut self.links, index, segment.len());
        }
    }

    /// Undoes `link`.
    pub fn unlink<P>(&mut self, index: u32, segment: &Segment<P>) {
        if segment.in_l1 {
            self.lists[segment.tier()].queue.remove(&mut self.links, index);
        }
    }

    /// If the tier's L1 is longer than N1, removes and returns its tail. The caller must clear that segment's `in_l1`
    /// and drop its prefetched pages.
    pub fn pop_overflow(&mut self, tier: usize) -> Option<u32> {
        let l1 = &mut self.lists[tier];
        let tail = l1.queue.tail()?;
        if l1.queue.len() <= l1.n1 as usize {
            return None;
        }
        l1.queue.remove(&mut self.links, tail);
        Some(tail)
    }

    /// Whether hits on `tier` are to be passed to `record_hits`.
    pub fn is_adapting(&self, tier: usize) -> bool {
        self.lists[tier].queue.len() > 0 && self.mode == Cull::Adaptive
    }

    /// Adapts N1 to a read of a segment. Call this before the read moves the segment out of the bottoms of its queues.
    /// The cache's `capacity` is in pages.
    pub fn record_hits<P>(
        &mut self,
        order: &mut EvictionOrder,
        index: u32,
        segment: &Segment<P>,
        hits: Hits,
        tiers: &[Tier],
        capacity: u64,
    ) {
        let l1 = &mut self.lists[segment.tier()];
        let max_segments = tiers[segment.tier()].max_segments(capacity);
        let bottom_len = max_segments.div_ceil(BOTTOMS_PER_CAPACITY);
        l1.queue.mark_bottom(&mut self.links, bottom_len);
        let in_b1 = segment.in_l1 && self.links.in_bottom(index);
        let in_b2 = order.is_in_bottom(index, segment, bottom_len);

        let b1_hits = if in_b1 { hits.prefetched } else { 0 };
        let b2_hits = if in_b2 { hits.cached } else { 0 };
        l1.b1_hits += b1_hits;
        if b2_hits > 0 {
            l1.b2_hits += f64::from(b2_hits) * order.nearness_to_eviction(segment, tiers);
        }
        l1.bottom_reads += u32::from(b1_hits + b2_hits > 0);
        if l1.bottom_reads >= READS_PER_UPDATE {
            let b2_cached_pages = order.cached_pages_in_bottom(segment.tier(), bottom_len);
            l1.update_n1(b2_cached_pages, bottom_len, max_segments);
        }
    }
}
