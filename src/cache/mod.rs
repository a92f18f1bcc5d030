//! What to keep and what to prefetch. No I/O and no clock: time is a count of pages.
//!
//! Memory is held by the page, and queues are kept by the segment. The payload `P` is whatever stands for a page.

mod evict;
mod fetch;
mod group;
mod prefetch;
mod queue;
mod segment;
mod stream;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rustc_hash::FxHashMap;
use slab::Slab;

pub use group::{Counters, Pattern};
pub use stream::Streams;

use crate::config::{Policy, Prefetch};
use group::Group;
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
}

/// A file, and the tier it is on, as `add_tier` numbered it.
#[derive(Clone, Copy)]
pub struct Source {
    pub tier: usize,
    pub file: FileId,
}

struct Tier {
    shape: Shape,
    grid: Grid,
    groups: [Group; 2],
    payoff: Payoff,
    culling: Culling,
}

pub struct Cache<P> {
    policy: Policy,
    prefetch: Prefetch,
    /// In pages, as is `held`.
    capacity: u64,
    held: u64,
    now: u64,
    tiers: Vec<Tier>,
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
        Self {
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
        }
    }

    pub fn add_tier(&mut self, shape: Shape) -> usize {
        let grid = Grid::new(if self.prefetch == Prefetch::Segment { shape.segment } else { 1 });
        self.tiers.push(Tier {
            shape,
            grid,
            groups: shape.throughput.map(Group::new),
            payoff: Payoff::new(shape.break_even),
            culling: Culling::new((self.capacity / grid.pages()).max(1) as usize),
        });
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
                self.hit(index, hits, pattern);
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

    fn hit(&mut self, index: u32, hits: Mask, pattern: Pattern) {
        let segment = &self.segments[index as usize];
        let (tier, home) = (segment.tier as usize, segment.pattern);
        let first_uses = (hits & segment.prefetched).count_ones();
        let rereads = hits.count_ones() - first_uses;
        if segment.in_l1 && first_uses > 0 {
            self.tiers[tier].payoff.miss_spared();
        }
        self.feed_culling(index, first_uses, rereads);
        self.group(tier, pattern).counters.hits += u64::from(hits.count_ones());
        // Unaligned reads share pages with their neighbours, which says nothing of reuse.
        let reused = rereads > 0 && self.now - self.segments[index as usize].stamp >= self.capacity / 50;
        let group = self.group(tier, home);
        group.counters.prefetch_used += u64::from(first_uses);
        if reused {
            group.fruitless = 0;
        }

        self.unlink(index);
        if self.policy == Policy::Lru {
            self.now += 1;
        }
        let segment = &mut self.segments[index as usize];
        segment.prefetched &= !hits;
        segment.awaited = false;
        // The next miss here is likely to be of the kind that this read was.
        segment.pattern = pattern;
        if self.policy != Policy::Timestamp {
            segment.stamp = self.now;
        }
        self.link(index);
        self.cull(tier);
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
        let segment = &self.segments[index as usize];
        let tier = &mut self.tiers[segment.tier as usize];
        let group = &mut tier.groups[segment.pattern as usize];
        group.counters.held += u64::from(segment.len());
        if segment.awaited {
            self.awaited.push(&mut self.links, index, 0);
            self.awaited_pages += u64::from(segment.len());
        } else {
            group.queue.push(&mut self.links, index, segment.cached_len());
        }
        if segment.in_l1 {
            tier.culling.l1.push(&mut self.l1_links, index, segment.len());
        }
    }

    fn unlink(&mut self, index: u32) {
        let segment = &self.segments[index as usize];
        let tier = &mut self.tiers[segment.tier as usize];
        let group = &mut tier.groups[segment.pattern as usize];
        group.counters.held -= u64::from(segment.len());
        if segment.awaited {
            self.awaited.remove(&mut self.links, index);
            self.awaited_pages -= u64::from(segment.len());
        } else {
            group.queue.remove(&mut self.links, index);
        }
        if segment.in_l1 {
            tier.culling.l1.remove(&mut self.l1_links, index);
        }
    }
}
