//! A *group* is a tier and an access pattern: the pages whose misses cost about the same. After Park and Park (2012).
//!
//! Each group has a few LRU queues, and the eviction policy says which of them a segment goes in.

use std::ops::Range;

/// The most queues that a policy may use in one group.
pub const QUEUES_PER_GROUP: usize = 18;
/// Each position in a group has two queues. Segments that the SSD cache holds too are cheap to lose, and so queue apart.
pub const TWINS: usize = 2;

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

/// All the cache's queues are numbered in one series: by tier, then by pattern, then by position in the group, then by twin.
pub fn queue_number(tier: usize, pattern: Pattern, position: usize, is_on_ssd: bool) -> usize {
    ((Pattern::BOTH.len() * tier + pattern as usize) * QUEUES_PER_GROUP + position) * TWINS + usize::from(is_on_ssd)
}

/// The numbers of the queues of both of a tier's groups.
pub fn queues_of_tier(tier: usize) -> Range<usize> {
    queue_number(tier, Pattern::Sequential, 0, false)..queue_number(tier + 1, Pattern::Sequential, 0, false)
}

/// A queue's position among the queues of its group.
pub fn position_in_group(queue: usize) -> usize {
    queue / TWINS % QUEUES_PER_GROUP
}
