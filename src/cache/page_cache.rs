//! The cache's interface. Each operation here updates the store, the eviction order, the culler and the counters
//! together, so that they always agree on what is held.

use std::ops::Range;

use super::culling::{Cull, Culler, Hits};
use super::eviction::EvictionOrder;
use super::group::{Counters, Pattern};
use super::policy::{self, Use};
use super::segment::{Mask, bits};
use super::source::{FileId, Source};
use super::store::SegmentStore;
use super::stream::Streams;
use super::tier::{Shape, Tier};
use super::write_back::WriteBackQueue;
use crate::config::{Policy, Prefetch};

/// A cache of files' pages. `P` is whatever the caller keeps for a page: its bytes, its place on a disk, or nothing.
///
/// A read takes up to four steps: `classify`, `read`, `miss` for the pages that were not found, and `fill` once the
/// caller has fetched them. Ranges of pages are page numbers within a file.
pub struct Cache<P> {
    /// In pages; at least one.
    pub(super) capacity: u64,
    /// If set, only `evict_one` evicts.
    evicts_on_request: bool,
    prefetch: Prefetch,
    pub(super) tiers: Vec<Tier>,
    pub(super) store: SegmentStore<P>,
    pub(super) order: EvictionOrder,
    pub(super) culler: Culler,
    write_backs: WriteBackQueue,
}

impl<P> Cache<P> {
    /// An empty cache of `capacity` pages, with no tiers.
    pub fn new(capacity: u64, policy: Policy, prefetch: Prefetch) -> Self {
        let capacity = capacity.max(1);
        Self {
            capacity,
            evicts_on_request: false,
            prefetch,
            tiers: Vec::new(),
            store: SegmentStore::new(),
            order: EvictionOrder::new(policy::build(policy, capacity), capacity),
            culler: Culler::new(),
            write_backs: WriteBackQueue::default(),
        }
    }

    /// Leaves it to the caller to keep the cache within bounds, by calling `evict_one`. The capacity then only scales
    /// the policy's decisions, such as how fast segments age.
    pub fn evicting_on_request(self) -> Self {
        Self { evicts_on_request: true, ..self }
    }

    /// Replaces adaptive culling, for comparisons. Call this before adding tiers.
    pub fn set_culling(&mut self, cull: Cull) {
        self.culler.mode = cull;
    }

    /// Adds a tier, and returns its number. Tiers are numbered from zero.
    pub fn add_tier(&mut self, shape: Shape) -> usize {
        let tier = Tier::new(shape, self.prefetch);
        self.culler.add_tier(tier.max_segments(self.capacity));
        self.order.add_tier();
        self.tiers.push(tier);
        self.tiers.len() - 1
    }

    /// Sets the rate at which `tier` serves misses of `pattern`, from which the cost of those misses follows.
    pub fn set_throughput(&mut self, tier: usize, pattern: Pattern, bytes_per_second: f64) {
        self.tiers[tier].groups[pattern as usize].throughput = bytes_per_second;
    }

    /// Has the price of the sequential group of `tier` follow how that group is read again.
    pub fn price_streams_by_use(&mut self, tier: usize) {
        self.tiers[tier].random_use_share = Some(0.0);
    }

    /// Changes the capacity, in pages, and evicts what no longer fits.
    pub fn resize(&mut self, capacity: u64) {
        if capacity == self.capacity {
            return;
        }
        self.culler.scale_limits(capacity as f64 / self.capacity as f64);
        self.capacity = capacity.max(1);
        self.order.resize(self.capacity);
        for tier in 0..self.tiers.len() {
            self.cull(tier);
        }
        self.make_room();
    }

    /// In pages.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// How much of the capacity is in use, in pages.
    pub fn used_pages(&self) -> u64 {
        self.store.used_pages()
    }

    /// The relative cost of a miss in a group: the throughput of the fastest group of `tiers`, over this group's.
    pub fn cost(&self, tier: usize, pattern: Pattern, tiers: &[usize]) -> f64 {
        let groups = tiers.iter().flat_map(|&tier| &self.tiers[tier].groups);
        let fastest = groups.map(|group| group.throughput).fold(0.0, f64::max);
        fastest / self.tiers[tier].refetch_throughput(pattern)
    }

    /// The statistics of the group of `tier` and `pattern`.
    pub fn counters(&self, tier: usize, pattern: Pattern) -> Counters {
        self.tiers[tier].groups[pattern as usize].counters
    }

    /// Whether a random miss on `tier` would read its whole segment now.
    pub fn prefetches_segments(&self, tier: usize) -> bool {
        self.tiers[tier].prefetcher.prefetches_segments()
    }

    /// Whether any page of `file` is held.
    pub fn holds(&self, file: FileId) -> bool {
        self.store.holds(file)
    }

    /// How many pages of `file` are held.
    pub fn pages_held(&self, file: FileId) -> u64 {
        self.store.pages_of_file(file)
    }

    /// Records a read of `pages` in its file's `streams`. Returns the read's pattern, and the pages to read ahead now.
    pub fn classify(&self, tier: usize, streams: &mut Streams, pages: &Range<u64>) -> (Pattern, Range<u64>) {
        self.tiers[tier].prefetcher.classify(streams, pages, self.capacity)
    }

    /// Calls `found` with each of `pages` that is held, and counts the hits. Returns how many of the pages found had
    /// been asked for before, rather than only prefetched.
    pub fn read(
        &mut self,
        source: Source,
        pattern: Pattern,
        pages: &Range<u64>,
        mut found: impl FnMut(u64, &P),
    ) -> u64 {
        let grid = self.tiers[source.tier].grid;
        let mut cached_hits = 0;
        for number in grid.numbers(pages) {
            let Some(index) = self.store.find(source.file, number) else { continue };
            let segment = &mut self.store[index];
            let hit_pages = segment.present & grid.mask(number, pages);
            if hit_pages == 0 {
                continue;
            }
            for bit in bits(hit_pages) {
                found(grid.page(number, bit), segment.page(bit));
            }
            let hits = self.count_hits(index, hit_pages, pattern);
            cached_hits += u64::from(hits.cached);
            self.promote(index, hit_pages, pattern, pages.end - pages.start);
        }
        cached_hits
    }

    /// Counts a miss of `count` pages that lie within `pages`, and returns the pages to fetch for the miss.
    pub fn miss(&mut self, source: Source, pattern: Pattern, pages: &Range<u64>, count: u64) -> Range<u64> {
        let tier = &mut self.tiers[source.tier];
        tier.counters_mut(pattern).misses += count;
        tier.prefetcher.widen_miss(&self.store, source.file, pattern, pages)
    }

    /// `pages` without the held pages at either end.
    pub fn trim(&self, source: Source, pages: Range<u64>) -> Range<u64> {
        self.store.trim(source.file, self.tiers[source.tier].grid, pages)
    }

    /// Adds the `fetched` pages that are not held, making each with `make_page`. `asked` is the range that a reader
    /// asked for, and is empty for readahead. Pages outside `asked` count as prefetched. Pages that the SSD cache has too
    /// are cheap to evict, which `is_on_ssd` says.
    pub fn fill(
        &mut self,
        source: Source,
        pattern: Pattern,
        fetched: &Range<u64>,
        asked: &Range<u64>,
        is_on_ssd: bool,
        make_page: impl FnMut(u64) -> P,
    ) {
        self.add_fetched(source, pattern, fetched, Some(asked), is_on_ssd, make_page);
    }

    /// Sets the rate at which the SSD cache serves misses, by `Pattern`.
    pub fn set_ssd_throughput(&mut self, bytes_per_second: [f64; 2]) {
        self.order.ssd_throughput = bytes_per_second;
    }

    /// Asks anew, of the segments at `places`, whether their pages are on the SSD. Returns false if no segment is further on.
    pub fn reprice(&mut self, places: Range<u32>, mut is_on_ssd: impl FnMut(FileId, Range<u64>) -> bool) -> bool {
        let bound = self.store.index_bound();
        for index in places.start..places.end.min(bound) {
            let Some(segment) = self.store.get(index).filter(|segment| !segment.is_dirty()) else { continue };
            let page = |bit: u32| self.tiers[segment.tier()].grid.page(segment.number, bit);
            let pages = page(segment.present.trailing_zeros())..page(segment.present.ilog2()) + 1;
            if is_on_ssd(segment.file, pages) == segment.is_on_ssd {
                continue;
            }
            // A segment that was read ahead is in no group's queue yet.
            if segment.is_readahead {
                self.store[index].is_on_ssd ^= true;
            } else {
                self.unlink(index, false);
                self.store[index].is_on_ssd ^= true;
                self.order.restamp(&mut self.store[index].usage);
                self.link(index);
            }
        }
        places.end < bound
    }

    /// Like `fill`, for the start of a file that a walk is expected to open. The walk culls such pages itself.
    pub fn fill_for_walk(
        &mut self,
        source: Source,
        fetched: &Range<u64>,
        is_on_ssd: bool,
        make_page: impl FnMut(u64) -> P,
    ) {
        self.add_fetched(source, Pattern::Random, fetched, None, is_on_ssd, make_page);
    }

    /// Drops the pages of a file that were fetched for a walk, and have not been read.
    pub fn cull_walked(&mut self, source: Source) {
        for index in self.store.find_all(source.file, 0..u64::MAX) {
            if self.store[index].is_walked {
                self.drop_pages(index, self.store[index].prefetched);
            }
        }
    }

    /// `asked` is `None` for a walk.
    fn add_fetched(
        &mut self,
        source: Source,
        pattern: Pattern,
        fetched: &Range<u64>,
        asked: Option<&Range<u64>>,
        is_on_ssd: bool,
        mut make_page: impl FnMut(u64) -> P,
    ) {
        let (is_for_walk, asked) = (asked.is_none(), asked.unwrap_or(&(0..0)));
        let grid = self.tiers[source.tier].grid;
        for number in grid.numbers(fetched) {
            let existing = self.store.find(source.file, number);
            let present = existing.map_or(0, |index| self.store[index].present);
            let new_pages = grid.mask(number, fetched) & !present;
            if new_pages == 0 {
                continue;
            }
            let asked_pages = grid.mask(number, asked);
            let index = existing.unwrap_or_else(|| self.store.insert(source, number, pattern));
            if existing.is_some() {
                self.unlink(index, asked_pages != 0);
            }
            let segment = &mut self.store[index];
            let is_unused = existing.is_none() || segment.is_readahead;
            if is_unused && !asked.is_empty() {
                self.order.count_use(&mut segment.usage, Use::First { request_pages: asked.end - asked.start });
            }
            self.store.add_pages(index, grid, new_pages, &mut make_page);
            self.order.advance(u64::from(new_pages.count_ones()), self.store.segment_count());

            let segment = &mut self.store[index];
            segment.prefetched |= new_pages & !asked_pages;
            segment.is_on_ssd = is_on_ssd && (existing.is_none() || segment.is_on_ssd);
            segment.is_readahead = asked.is_empty() && segment.cached_len() == 0;
            segment.pattern = pattern;
            segment.is_walked |= is_for_walk && segment.is_readahead;
            segment.in_l1 =
                !is_for_walk && pattern == Pattern::Random && u64::from(segment.cached_len()) < grid.pages();
            self.order.stamp_new_pages(&mut segment.usage);
            self.link(index);
            self.cull(source.tier);
            self.demote_overflow();
            self.make_room();
        }
    }

    /// Calls `change` with each of `pages` that is held, so that a write can keep the page current. This does not count
    /// as a use of the pages.
    pub fn update(&mut self, source: Source, pages: &Range<u64>, mut change: impl FnMut(u64, &mut P)) {
        let grid = self.tiers[source.tier].grid;
        for index in self.store.find_all(source.file, grid.numbers(pages)) {
            let segment = &mut self.store[index];
            for bit in bits(segment.present & grid.mask(segment.number, pages)) {
                change(grid.page(segment.number, bit), segment.page(bit));
            }
        }
    }

    /// Marks `pages` dirty, and adds those that are not held, making each with `make_page`. Returns how many of the
    /// pages were held already.
    pub fn write(
        &mut self,
        source: Source,
        pattern: Pattern,
        pages: &Range<u64>,
        mut make_page: impl FnMut(u64) -> P,
    ) -> u64 {
        let grid = self.tiers[source.tier].grid;
        let mut hits = 0;
        for number in grid.numbers(pages) {
            let existing = self.store.find(source.file, number);
            let index = existing.unwrap_or_else(|| self.store.insert(source, number, pattern));
            if existing.is_some() {
                self.unlink(index, true);
            }
            let segment = &mut self.store[index];
            let written = grid.mask(number, pages);
            let overwritten = written & segment.present;
            let new_pages = written & !segment.present;
            if existing.is_none() || segment.is_readahead {
                self.order.count_use(&mut segment.usage, Use::First { request_pages: pages.end - pages.start });
            } else if overwritten != 0 {
                self.order.count_use(&mut segment.usage, Use::Repeat);
            }
            hits += u64::from(overwritten.count_ones());
            self.store.add_pages(index, grid, new_pages, &mut make_page);
            self.order.advance(u64::from(new_pages.count_ones()), self.store.segment_count());

            let segment = &mut self.store[index];
            segment.dirty |= written;
            segment.prefetched &= !written;
            segment.is_walked = false;
            segment.is_on_ssd = false;
            segment.is_readahead = false;
            segment.pattern = pattern;
            // Demotion leaves a segment with no uses, and a write must make the segment eligible for protection again.
            segment.usage.uses = segment.usage.uses.max(1);
            if new_pages != 0 {
                self.order.stamp_new_pages(&mut segment.usage);
            }
            self.order.restamp(&mut segment.usage);
            self.link(index);
            self.demote_overflow();
            self.make_room();
        }
        hits
    }

    /// Marks `pages` clean, because the caller has written them to their tier.
    pub fn clean(&mut self, source: Source, pages: &Range<u64>) {
        let grid = self.tiers[source.tier].grid;
        for index in self.store.find_all(source.file, grid.numbers(pages)) {
            let segment = &mut self.store[index];
            let was_dirty = segment.is_dirty();
            segment.dirty &= !grid.mask(segment.number, pages);
            if was_dirty && !segment.is_dirty() {
                // The policy may keep clean segments in another queue than dirty ones.
                self.unlink(index, false);
                self.order.restamp(&mut self.store[index].usage);
                self.link(index);
            }
        }
    }

    /// Drops those of `pages` that are held. Dirty pages among them are not queued for write-back.
    pub fn invalidate(&mut self, source: Source, pages: &Range<u64>) {
        let grid = self.tiers[source.tier].grid;
        for index in self.store.find_all(source.file, grid.numbers(pages)) {
            self.drop_pages(index, grid.mask(self.store[index].number, pages));
        }
    }

    /// Evicts one segment, and queues its dirty pages for write-back. Returns `None` if the cache is empty.
    pub fn evict_one(&mut self) -> Option<()> {
        let index = self.order.choose_victim(&self.store, &self.tiers)?;
        self.write_backs.push_cluster(&mut self.store, &self.tiers, index);
        self.drop_pages(index, Mask::MAX);
        Some(())
    }

    /// Queues every dirty page for write-back, as an unmount would.
    pub fn queue_all_write_backs(&mut self) {
        self.write_backs.push_all(&mut self.store, &self.tiers);
    }

    /// The runs of dirty pages that have been queued for write-back since the last call. The caller must write them.
    pub fn take_write_backs(&mut self) -> impl Iterator<Item = (FileId, Range<u64>)> {
        self.write_backs.drain()
    }

    /// The pages dropped since the last call, for the caller to free once it has released its lock.
    pub fn take_freed(&mut self) -> Vec<P> {
        self.store.take_freed()
    }

    /// A file that has lost its last page. Each such loss is reported once.
    pub fn pop_emptied(&mut self) -> Option<FileId> {
        self.store.pop_emptied()
    }

    /// Reports a read of `hit_pages` of a segment to the counters and to the feedback of prefetch and culling.
    fn count_hits(&mut self, index: u32, hit_pages: Mask, pattern: Pattern) -> Hits {
        let segment = &self.store[index];
        let tier = &mut self.tiers[segment.tier()];
        let total = hit_pages.count_ones();
        let prefetched = (hit_pages & segment.prefetched).count_ones();
        let hits = Hits { prefetched, cached: total - prefetched };

        tier.counters_mut(pattern).hits += u64::from(total);
        if segment.pattern == Pattern::Sequential {
            tier.note_use_of_stream(pattern);
        }
        // The credit for a prefetch goes to the group that holds the segment, whatever this read's pattern is.
        tier.counters_mut(segment.pattern).prefetch_used += u64::from(prefetched);
        if segment.in_l1 && prefetched > 0 {
            tier.prefetcher.payoff.record_avoided_miss();
        }
        // Until the cache is nearly full, prefetched and cached pages do not compete, so hits say nothing of the split.
        let is_nearly_full = self.store.used_pages() >= self.capacity - self.capacity / 10;
        if is_nearly_full && self.culler.is_adapting(segment.tier()) {
            self.culler.record_hits(&mut self.order, index, segment, hits, &self.tiers, self.capacity);
        }
        hits
    }

    /// Moves a segment to the head of its queues, after a read of `request_pages` pages that found `hit_pages` in it.
    fn promote(&mut self, index: u32, hit_pages: Mask, pattern: Pattern, request_pages: u64) {
        self.unlink(index, true);
        let segment = &mut self.store[index];
        if segment.is_readahead {
            self.order.count_use(&mut segment.usage, Use::First { request_pages });
        } else if hit_pages & !segment.prefetched != 0 {
            self.order.count_use(&mut segment.usage, Use::Repeat);
        }
        segment.is_walked &= segment.usage.uses <= 1 && hit_pages & !segment.prefetched == 0;
        segment.prefetched &= !hit_pages;
        segment.is_readahead = false;
        // The next miss in this segment is likely to have the same pattern as this read.
        segment.pattern = pattern;
        self.order.restamp(&mut segment.usage);
        let tier = segment.tier();
        self.link(index);
        self.cull(tier);
        self.demote_overflow();
    }

    /// Puts a segment at the head of the queues that its fields call for, and counts its pages in its group.
    fn link(&mut self, index: u32) {
        let segment = &mut self.store[index];
        self.tiers[segment.tier()].counters_mut(segment.pattern).held += u64::from(segment.len());
        self.order.link(index, segment);
        self.culler.link(index, segment);
    }

    /// Undoes `link`. `reused` says whether the reason is that the segment is being read or written.
    fn unlink(&mut self, index: u32, reused: bool) {
        let segment = &self.store[index];
        self.tiers[segment.tier()].counters_mut(segment.pattern).held -= u64::from(segment.len());
        self.order.unlink(index, segment, reused);
        self.culler.unlink(index, segment);
    }

    /// Drops the prefetched pages of the segments that no longer fit in the tier's L1.
    fn cull(&mut self, tier: usize) {
        while let Some(index) = self.culler.pop_overflow(tier) {
            self.store[index].in_l1 = false;
            self.drop_pages(index, self.store[index].prefetched);
        }
    }

    /// Ends the protection of the segments that no longer fit in the protected queues.
    fn demote_overflow(&mut self) {
        while let Some(index) = self.order.protected_overflow(&self.store) {
            self.unlink(index, false);
            self.order.demote(&mut self.store[index].usage);
            self.link(index);
        }
    }

    /// Evicts until the cache is within its capacity.
    fn make_room(&mut self) {
        while !self.evicts_on_request && self.store.used_pages() > self.capacity {
            if self.evict_one().is_none() {
                break;
            }
        }
    }

    /// Drops the held pages in `mask` from a linked segment. The segment goes with its last page, and otherwise keeps
    /// its place in its queues.
    fn drop_pages(&mut self, index: u32, mask: Mask) {
        let segment = &self.store[index];
        let dropped = mask & segment.present;
        let counters = self.tiers[segment.tier()].counters_mut(segment.pattern);
        counters.prefetch_wasted += u64::from((dropped & segment.prefetched).count_ones());
        if dropped == segment.present {
            self.unlink(index, false);
            self.store.remove(index);
        } else {
            let count = u64::from(dropped.count_ones());
            counters.held -= count;
            self.order.subtract_pages(segment, count);
            self.store.remove_pages(index, dropped);
        }
    }
}
