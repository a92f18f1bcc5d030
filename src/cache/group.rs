//! A group is a tier and a pattern: the pages whose misses cost about the same. After Park and Park (2012).

use super::queue::Queue;
use crate::config::Policy;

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
    pub queue: Queue,
    /// Bytes a second that misses are served at.
    pub throughput: f64,
    pub counters: Counters,
    /// Pages evicted since any of the group's pages was read a second time.
    pub fruitless: u64,
}

impl Group {
    /// The most that a scan's pages are marked down by. It is reached once the scan has turned the cache over.
    const SCAN_DISCOUNT: f64 = 16.0;

    pub fn new(throughput: f64) -> Self {
        Self { queue: Queue::default(), throughput, counters: Counters::default(), fruitless: 0 }
    }

    /// What keeping the queue's tail is worth; the least is evicted. Only ratios matter, so the cost here is plain
    /// time per byte, not yet divided by the fastest group's.
    pub fn worth(&self, policy: Policy, stamp: u64, now: u64, capacity: u64) -> f64 {
        let cost = 1.0 / self.throughput;
        match policy {
            Policy::Lru => stamp as f64,
            Policy::Timestamp => stamp as f64 * cost,
            Policy::Cost => {
                let scanned = (self.fruitless as f64 / capacity as f64).min(1.0);
                cost / (now - stamp + 1) as f64 / (1.0 + (Self::SCAN_DISCOUNT - 1.0) * scanned)
            }
        }
    }
}
