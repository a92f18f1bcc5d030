//! A *group* is a tier and an access pattern: the pages whose misses cost about the same. After Park and Park (2012).
//!
//! Each group has a few LRU queues, and the eviction policy says which of them a segment goes in.

use std::ops::Range;

/// The most queues that a policy may use in one group.
pub const QUEUES_PER_GROUP: usize = 18;

/// How a read or a write relates to the ones before it in the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Part of a stream.
    Sequential,
    /// Anything else.
    Random,
}

impl Pattern {
    /// Both patterns, in the order of arrays that are indexed by `pattern as usize`.
    pub const BOTH: [Self; 2] = [Self::Sequential, Self::Random];
}

/// A group's statistics, all in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    /// Pages in the cache now.
    pub held: u64,
    /// Pages that reads found in the cache.
    pub hits: u64,
    /// Pages that reads did not find.
    pub misses: u64,
    /// Prefetched pages that were then read.
    pub prefetch_used: u64,
    /// Prefetched pages that were dropped unread.
    pub prefetch_wasted: u64,
}

/// One group's cost and statistics.
pub struct Group {
    /// The rate at which the tier serves the group's misses, in bytes a second.
    pub throughput: f64,
    /// What `Cache::counters` reports.
    pub counters: Counters,
}

/// The number of a group's first queue. All the cache's queues are numbered in one series: by tier, then by pattern,
/// then by position in the group.
pub fn first_queue(tier: usize, pattern: Pattern) -> usize {
    (Pattern::BOTH.len() * tier + pattern as usize) * QUEUES_PER_GROUP
}

/// The numbers of the queues of both of a tier's groups.
pub fn queues_of_tier(tier: usize) -> Range<usize> {
    first_queue(tier, Pattern::Sequential)..first_queue(tier + 1, Pattern::Sequential)
}

/// A queue's position among the queues of its group.
pub fn position_in_group(queue: usize) -> usize {
    queue % QUEUES_PER_GROUP
}
