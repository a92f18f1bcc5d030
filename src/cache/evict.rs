//! The two ways that pages leave: culling frees prefetched ones, and eviction frees whole segments.

use super::group::Lane;
use super::policy::LANES;
use super::queue::Links;
use super::segment::Mask;
use super::{Cache, Cull, Pattern};

/// What we know of a file takes about an eighth of a page, which matters when files are tiny.
const FILES_PER_PAGE: u64 = 8;

impl<P> Cache<P> {
    pub fn resize(&mut self, capacity: u64) {
        if capacity == self.capacity {
            return;
        }
        let scale = capacity as f64 / self.capacity as f64;
        self.capacity = capacity.max(1);
        self.replace_ghosts();
        for tier in 0..self.tiers.len() {
            let culling = &mut self.tiers[tier].culling;
            culling.n1 = (culling.n1 * scale).max(1.0);
            self.cull(tier);
        }
        self.make_room();
    }

    fn used(&self) -> u64 {
        self.held + self.files.len() as u64 / FILES_PER_PAGE
    }

    pub fn evicting_on_request(self) -> Self {
        Self { on_request: true, ..self }
    }

    pub(super) fn make_room(&mut self) {
        while !self.on_request && self.used() > self.capacity && self.evict_one().is_some() {}
    }

    /// `None` if the cache is empty.
    pub fn evict_one(&mut self) -> Option<()> {
        let index = self.victim()?;
        self.haunt(index);
        self.owe(index);
        self.drop_pages(index, Mask::MAX);
        Some(())
    }

    fn victim(&mut self) -> Option<u32> {
        let age = |index: u32| self.now - self.segments[index as usize].stamp;
        let abandoned = |index: &u32| self.awaited_pages > self.capacity / 2 || age(*index) > self.capacity;
        self.awaited.tail().filter(abandoned).or_else(|| self.cheapest()).or(self.awaited.tail())
    }

    /// Moves L1's overflow to L2, which frees its prefetched pages.
    pub(super) fn cull(&mut self, tier: usize) {
        loop {
            let culling = &mut self.tiers[tier].culling;
            let Some(index) = culling.l1.tail().filter(|_| culling.l1.len() > culling.n1 as usize) else { return };
            culling.l1.remove(&mut self.l1_links, index);
            let segment = &mut self.segments[index as usize];
            segment.in_l1 = false;
            let prefetched = segment.prefetched;
            self.drop_pages(index, prefetched);
        }
    }

    /// Tells the N1 rule of a hit, before the hit moves the segment. Until the cache fills, nothing competes.
    pub(super) fn feed_culling(&mut self, index: u32, first_uses: u32, rereads: u32) {
        let segment = &self.segments[index as usize];
        let nearly_full = self.used() >= self.capacity - self.capacity / 10;
        let tier = &mut self.tiers[segment.tier as usize];
        if !nearly_full || tier.culling.l1.len() == 0 || self.cull != Cull::Adaptive {
            return;
        }
        let most = (self.capacity / tier.grid.pages()).max(1) as usize;
        let bottom = most.div_ceil(20);
        tier.culling.l1.mark_bottom(&mut self.l1_links, bottom);
        // B2 is spread over the tier's lanes, in proportion to their lengths.
        let mark = |lane: &mut Lane, links: &mut Links| {
            lane.queue.mark_bottom(links, (bottom * lane.queue.len()).div_ceil(tier.queued.max(1)));
            lane.queue.bottom_weight()
        };
        mark(&mut self.lanes[segment.lane as usize], &mut self.links);
        let in_b1 = segment.in_l1 && self.l1_links.in_bottom(index);
        let in_b2 = self.links.in_bottom(index);
        if tier.culling.count(if in_b1 { first_uses } else { 0 }, if in_b2 { rereads } else { 0 }) {
            let lanes = self.lanes[Self::first_lane(segment.tier as usize, Pattern::Sequential)..].iter_mut();
            let cached =
                lanes.take(2 * LANES).filter(|lane| lane.queue.len() > 0).map(|lane| mark(lane, &mut self.links));
            tier.culling.adapt(cached.sum(), bottom, most);
        }
    }

    /// Frees some of a segment's pages, and the segment with its last. What remains keeps its place in the queues.
    pub(super) fn drop_pages(&mut self, index: u32, mask: Mask) {
        let segment = &self.segments[index as usize];
        let mask = mask & segment.present;
        let (count, whole) = (u64::from(mask.count_ones()), mask == segment.present);
        let (tier, pattern, awaited) = (segment.tier as usize, segment.pattern, segment.awaited);
        let wasted = (mask & segment.prefetched).count_ones();
        self.group(tier, pattern).counters.prefetch_wasted += u64::from(wasted);
        self.held -= count;
        if !whole {
            let protected = self.is_protected(self.segments[index as usize].lane as usize);
            self.protected_pages -= if protected { count } else { 0 };
            self.group(tier, pattern).counters.held -= count;
            self.awaited_pages -= if awaited { count } else { 0 };
            self.segments[index as usize].remove(mask, &mut self.freed);
            return;
        }
        self.unlink(index, false);
        let mut segment = self.segments.remove(index as usize);
        segment.remove(mask, &mut self.freed);
        let Some(siblings) = self.files.get_mut(&segment.file) else { return };
        siblings.remove(&segment.number);
        if siblings.is_empty() {
            self.files.remove(&segment.file);
            self.emptied.push(segment.file);
        } else if siblings.len() < siblings.capacity() / 8 {
            siblings.shrink_to(siblings.len() * 2);
        }
    }
}
