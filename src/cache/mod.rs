//! What to keep and what to prefetch. No I/O and no clock: time is a count of pages.
//!
//! Memory is held by the page, and queues are kept by the segment. The payload `P` is whatever stands for a page.

mod dirty;
mod evict;
mod fetch;
mod ghosts;
mod group;
mod policy;
mod prefetch;
mod queue;
mod reuse;
mod segment;
mod stream;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rustc_hash::FxHashMap;
use slab::Slab;

pub use group::{Counters, Pattern};
pub use prefetch::Cull;
pub use stream::Streams;

use crate::config::{Policy, Prefetch};
pub use ghosts::{Ghost, Ghosts};
use group::{Group, Lane};
use prefetch::{Culling, Payoff};
use queue::{Links, Queue};
use segment::{Grid, Mask, Segment, bits};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(pub u64);

/// What the cache needs to know of a tier's medium.
#[derive(Clone, Copy)]
pub struct Shape {
    /// In pages: a power of two, at most 64.
    pub segment: u64,
    /// The most pages to read ahead of a stream in one step.
    pub window: u64,
    /// How many misses a segment must spare, on average, to pay for the time that reading all of it takes.
    pub break_even: f64,
    /// Bytes a second, by `Pattern`.
    pub throughput: [f64; 2],
    /// What writing a page costs, over reading it.
    pub write_penalty: f64,
}

/// A file, and the tier it is on, as `add_tier` numbered it.
#[derive(Clone, Copy)]
pub struct Source {
    pub tier: usize,
    pub file: FileId,
    /// A hash that stays the file's own when its `FileId` has gone to another.
    pub name: u64,
}

struct Tier {
    shape: Shape,
    grid: Grid,
    groups: [Group; 2],
    payoff: Payoff,
    culling: Culling,
    /// Segments in its lanes.
    queued: usize,
}

pub struct Cache<P> {
    policy: Policy,
    prefetch: Prefetch,
    /// In pages, as is `held`.
    capacity: u64,
    held: u64,
    now: u64,
    /// The coarser clock that `cost` reads, and the time when it last moved.
    ticks: u64,
    last_tick: u64,
    tiers: Vec<Tier>,
    /// `policy::LANES` for each group.
    lanes: Vec<Lane>,
    used_lanes: Vec<usize>,
    /// The lane that was last evicted from, and the span of that segment's age.
    last_victim: Option<(usize, usize)>,
    protected_pages: u64,
    ghosts: Ghosts,
    cull: Cull,
    /// Whether its owner keeps it within bounds. `capacity` then only sets the pace of its clock.
    on_request: bool,
    /// Dirty pages that were evicted: their file, and a run of them.
    owed: Vec<(FileId, Range<u64>)>,
    segments: Slab<Segment<P>>,
    files: FxHashMap<FileId, FxHashMap<u64, u32>>,
    /// Segments read ahead of streams. They are about to be read, so cost has no say over them.
    awaited: Queue,
    awaited_pages: u64,
    /// Links of the groups' queues and of `awaited`.
    links: Links,
    l1_links: Links,
    freed: Vec<P>,
    emptied: Vec<FileId>,
}

impl<P> Cache<P> {
    pub fn new(capacity: u64, policy: Policy, prefetch: Prefetch) -> Self {
        let mut cache = Self {
            ticks: 0,
            last_tick: 0,
            lanes: Vec::new(),
            used_lanes: Vec::new(),
            last_victim: None,
            protected_pages: 0,
            ghosts: Ghosts::new(0),
            cull: Cull::Adaptive,
            on_request: false,
            owed: Vec::new(),
            policy,
            prefetch,
            capacity: capacity.max(1),
            held: 0,
            now: 0,
            tiers: Vec::new(),
            segments: Slab::new(),
            files: FxHashMap::default(),
            awaited: Queue::default(),
            awaited_pages: 0,
            links: Links::default(),
            l1_links: Links::default(),
            freed: Vec::new(),
            emptied: Vec::new(),
        };
        cache.replace_ghosts();
        cache
    }

    /// For comparisons. Call it before adding tiers.
    pub fn set_culling(&mut self, cull: Cull) {
        self.cull = cull;
    }

    pub fn add_tier(&mut self, shape: Shape) -> usize {
        let grid = Grid::new(if self.prefetch == Prefetch::Segment { shape.segment } else { 1 });
        self.tiers.push(Tier {
            shape,
            grid,
            groups: shape.throughput.map(|throughput| Group { throughput, counters: Counters::default() }),
            queued: 0,
            payoff: Payoff::new(shape.break_even),
            culling: Culling::new(self.cull, (self.capacity / grid.pages()).max(1) as usize),
        });
        self.lanes.resize_with(Self::first_lane(self.tiers.len(), Pattern::Sequential), Lane::default);
        self.tiers.len() - 1
    }

    pub fn set_throughput(&mut self, tier: usize, pattern: Pattern, bytes_per_second: f64) {
        self.group(tier, pattern).throughput = bytes_per_second;
    }

    /// The throughput of the fastest group among `tiers`, over this group's.
    pub fn cost(&self, tier: usize, pattern: Pattern, tiers: &[usize]) -> f64 {
        let fastest = tiers.iter().flat_map(|&tier| &self.tiers[tier].groups).map(|group| group.throughput);
        fastest.fold(0.0, f64::max) / self.tiers[tier].groups[pattern as usize].throughput
    }

    pub fn counters(&self, tier: usize, pattern: Pattern) -> Counters {
        self.tiers[tier].groups[pattern as usize].counters
    }

    /// Whether a random miss on the tier would read its whole segment now.
    pub fn prefetches_segments(&self, tier: usize) -> bool {
        self.prefetch == Prefetch::Segment && self.tiers[tier].payoff.pays()
    }

    pub fn holds(&self, file: FileId) -> bool {
        self.files.contains_key(&file)
    }

    pub fn pages_held(&self, file: FileId) -> u64 {
        let indices = self.files.get(&file).into_iter().flat_map(|segments| segments.values());
        indices.map(|&index| u64::from(self.segments[index as usize].len())).sum()
    }

    /// Shows `found` each of `pages` that is held, and counts the hits. Returns how many had been read before.
    pub fn read(
        &mut self,
        source: Source,
        pattern: Pattern,
        pages: &Range<u64>,
        mut found: impl FnMut(u64, &P),
    ) -> u64 {
        let grid = self.tiers[source.tier].grid;
        let mut reread = 0;
        for number in grid.numbers(pages) {
            let Some(index) = self.find(source.file, number) else { continue };
            let segment = &mut self.segments[index as usize];
            let hits = segment.present & grid.mask(number, pages);
            if hits != 0 {
                bits(hits).for_each(|bit| found(grid.page(number, bit), segment.page(bit)));
                reread += u64::from((hits & !segment.prefetched).count_ones());
                self.hit(index, hits, pattern, pages.end - pages.start);
            }
        }
        reread
    }

    /// Lets a write change those of `pages` that are held. It is not a use of them.
    pub fn update(&mut self, source: Source, pages: &Range<u64>, mut change: impl FnMut(u64, &mut P)) {
        let grid = self.tiers[source.tier].grid;
        for index in self.overlapping(source, pages) {
            let segment = &mut self.segments[index as usize];
            for bit in bits(segment.present & grid.mask(segment.number, pages)) {
                change(grid.page(segment.number, bit), segment.page(bit));
            }
        }
    }

    pub fn invalidate(&mut self, source: Source, pages: &Range<u64>) {
        let grid = self.tiers[source.tier].grid;
        for index in self.overlapping(source, pages) {
            self.drop_pages(index, grid.mask(self.segments[index as usize].number, pages));
        }
    }

    /// The pages dropped since the last call, for the caller to free once it has released its lock.
    pub fn take_freed(&mut self) -> Vec<P> {
        std::mem::take(&mut self.freed)
    }

    /// A file that has lost its last page, if there is one that the caller has not been told of.
    pub fn pop_emptied(&mut self) -> Option<FileId> {
        self.emptied.pop()
    }

    fn hit(&mut self, index: u32, hits: Mask, pattern: Pattern, request_pages: u64) {
        let segment = &self.segments[index as usize];
        let (tier, home) = (segment.tier as usize, segment.pattern);
        let first_uses = (hits & segment.prefetched).count_ones();
        let rereads = hits.count_ones() - first_uses;
        if segment.in_l1 && first_uses > 0 {
            self.tiers[tier].payoff.miss_spared();
        }
        self.feed_culling(index, first_uses, rereads);
        self.group(tier, pattern).counters.hits += u64::from(hits.count_ones());
        self.group(tier, home).counters.prefetch_used += u64::from(first_uses);

        let was_awaited = self.segments[index as usize].awaited;
        self.unlink(index, true);
        if was_awaited {
            self.recognise(index, request_pages);
        } else if rereads > 0 {
            self.count_use(index);
        }
        let segment = &mut self.segments[index as usize];
        segment.prefetched &= !hits;
        segment.awaited = false;
        // The next miss here is likely to be of the kind that this read was.
        segment.pattern = pattern;
        self.restamp(index);
        self.link(index);
        self.cull(tier);
        self.demote();
    }

    /// The paper stamps a block only when it misses. Plain LRU needs a stamp for each use, to order hits too.
    fn restamp(&mut self, index: u32) {
        match self.policy {
            Policy::Timestamp => return,
            Policy::Cost => {}
            _ => self.now += 1,
        }
        let segment = &mut self.segments[index as usize];
        (segment.stamp, segment.tick) = (self.now, self.ticks);
    }

    /// The segment is in no queue yet.
    fn insert(&mut self, segment: Segment<P>) -> u32 {
        let index = self.segments.vacant_key() as u32;
        self.files.entry(segment.file).or_default().insert(segment.number, index);
        self.segments.insert(segment);
        index
    }

    fn find(&self, file: FileId, number: u64) -> Option<u32> {
        self.files.get(&file)?.get(&number).copied()
    }

    fn overlapping(&self, source: Source, pages: &Range<u64>) -> Vec<u32> {
        let Some(segments) = self.files.get(&source.file) else { return Vec::new() };
        let numbers = self.tiers[source.tier].grid.numbers(pages);
        if numbers.end - numbers.start < segments.len() as u64 {
            numbers.filter_map(|number| segments.get(&number).copied()).collect()
        } else {
            segments.iter().filter(|(number, _)| numbers.contains(number)).map(|(_, &index)| index).collect()
        }
    }

    fn group(&mut self, tier: usize, pattern: Pattern) -> &mut Group {
        &mut self.tiers[tier].groups[pattern as usize]
    }

    /// Puts a segment at the head of the queues that its fields name.
    fn link(&mut self, index: u32) {
        let lane = self.lane_for(&self.segments[index as usize]);
        self.segments[index as usize].lane = lane as u32;
        self.open_lane(lane);
        let segment = &self.segments[index as usize];
        let pages = u64::from(segment.len());
        self.protected_pages += if self.is_protected(lane) { pages } else { 0 };
        let (tier, lane) = (&mut self.tiers[segment.tier as usize], &mut self.lanes[lane]);
        tier.groups[segment.pattern as usize].counters.held += pages;
        if segment.awaited {
            self.awaited.push(&mut self.links, index, 0);
            self.awaited_pages += pages;
        } else {
            lane.queue.push(&mut self.links, index, segment.cached_len());
            lane.table.iter_mut().for_each(|table| table.enter(0));
            tier.queued += 1;
        }
        if segment.in_l1 {
            tier.culling.l1.push(&mut self.l1_links, index, segment.len());
        }
    }

    /// `wanted` says whether it is because someone has come back for the segment.
    fn unlink(&mut self, index: u32, wanted: bool) {
        let segment = &self.segments[index as usize];
        let pages = u64::from(segment.len());
        self.protected_pages -= if self.is_protected(segment.lane as usize) { pages } else { 0 };
        let (tier, lane) = (&mut self.tiers[segment.tier as usize], &mut self.lanes[segment.lane as usize]);
        tier.groups[segment.pattern as usize].counters.held -= pages;
        if segment.awaited {
            self.awaited.remove(&mut self.links, index);
            self.awaited_pages -= pages;
        } else {
            lane.queue.remove(&mut self.links, index);
            lane.table.iter_mut().for_each(|table| table.leave(reuse::span(segment.tick, self.ticks), wanted));
            tier.queued -= 1;
        }
        if segment.in_l1 {
            tier.culling.l1.remove(&mut self.l1_links, index);
        }
    }
}
