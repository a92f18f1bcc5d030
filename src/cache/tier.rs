//! What the cache knows of one tier.

use super::group::{Counters, Group, Pattern};
use super::prefetch::Prefetcher;
use super::segment::Grid;
use crate::config::Prefetch;

/// The properties of a tier's medium that the cache's decisions depend on.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The size of a segment in pages: a power of two, at most 64.
    pub segment: u64,
    /// The most pages to read ahead of a stream in one step.
    pub window: u64,
    /// How many later misses a prefetched segment must avoid, on average, to repay the time of reading all of it.
    pub break_even: f64,
    /// The rate at which misses are served, in bytes a second, indexed by `Pattern`.
    pub throughput: [f64; 2],
    /// The cost of writing a page, as a multiple of the cost of reading it.
    pub write_penalty: f64,
}

/// One tier's costs, counters and prefetch decisions.
pub struct Tier {
    /// How the tier's files divide into segments.
    pub grid: Grid,
    /// Indexed by `Pattern`.
    pub groups: [Group; 2],
    /// As in `Shape`.
    pub write_penalty: f64,
    /// Decides what to read from the tier beyond the pages that were asked for.
    pub prefetcher: Prefetcher,
    /// Of the recent uses of the sequential group, the share that were random reads. `None` unless that is to affect its price.
    pub random_use_share: Option<f64>,
}

impl Tier {
    /// Without segment prefetch, each page is a segment of its own, and so is evicted on its own.
    pub fn new(shape: Shape, prefetch: Prefetch) -> Self {
        let grid = Grid::new(if prefetch == Prefetch::Segment { shape.segment } else { 1 });
        Self {
            grid,
            groups: shape.throughput.map(|throughput| Group { throughput, counters: Counters::default() }),
            write_penalty: shape.write_penalty,
            prefetcher: Prefetcher::new(prefetch, grid, shape.segment, shape.window, shape.break_even),
            random_use_share: None,
        }
    }

    /// The rate at which the tier serves misses of `pattern`, in bytes a second.
    pub fn throughput(&self, pattern: Pattern) -> f64 {
        self.groups[pattern as usize].throughput
    }

    /// Like `throughput`, for pricing. What came in as a stream, and is being read again at random, would take seeks to fetch again.
    pub fn refetch_throughput(&self, pattern: Pattern) -> f64 {
        match self.random_use_share.filter(|_| pattern == Pattern::Sequential) {
            Some(share) => 1.0 / ((1.0 - share) / self.throughput(pattern) + share / self.throughput(Pattern::Random)),
            None => self.throughput(pattern),
        }
    }

    /// A read of `pattern` has used a segment of the sequential group.
    pub fn note_use_of_stream(&mut self, pattern: Pattern) {
        const SMOOTHING: f64 = 1.0 / 16.0;
        if let Some(share) = &mut self.random_use_share {
            *share += SMOOTHING * (f64::from(pattern == Pattern::Random) - *share);
        }
    }

    /// The counters of the tier's group for `pattern`.
    pub fn counters_mut(&mut self, pattern: Pattern) -> &mut Counters {
        &mut self.groups[pattern as usize].counters
    }

    /// How many whole segments of this tier fit in `capacity` pages; at least one.
    pub fn max_segments(&self, capacity: u64) -> usize {
        (capacity / self.grid.pages()).max(1) as usize
    }
}
