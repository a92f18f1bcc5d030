//! A group is a tier and a pattern: the pages whose misses cost about the same. After Park and Park (2012).
//!
//! Each group has a few LRU queues, its *lanes*. The policy says which lane a segment is in.

use super::queue::Queue;
use super::reuse::LifeTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Sequential,
    Random,
}

impl Pattern {
    pub const BOTH: [Self; 2] = [Self::Sequential, Self::Random];
}

/// All in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub held: u64,
    pub hits: u64,
    pub misses: u64,
    pub prefetch_used: u64,
    pub prefetch_wasted: u64,
}

pub struct Group {
    /// Bytes a second that misses are served at.
    pub throughput: f64,
    pub counters: Counters,
}

#[derive(Default)]
pub struct Lane {
    pub queue: Queue,
    /// Only `cost` keeps one, from the lane's first use on.
    pub table: Option<Box<LifeTable>>,
}
