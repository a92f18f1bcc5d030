//! What the cache asks of an eviction policy.

use crate::cache::clock::Clock;
use crate::cache::segment::Usage;

/// Steers eviction. The cache keeps LRU queues for each group, and evicts the tail that the policy values least.
///
/// Only `value` is required. The defaults give each group one queue, and stamp a segment at every use.
pub trait EvictionPolicy: Send + Sync {
    /// The worth of keeping the segment at a queue's tail. Only the order of the values matters.
    fn value(&self, tail: &Candidate<'_>, clock: &Clock) -> f64;

    /// Which of its group's queues a segment belongs in: a position below `QUEUES_PER_GROUP`.
    fn queue_for(&self, _usage: &Usage, _is_dirty: bool) -> usize {
        0
    }

    /// The position of each group's *protected* queue, if the policy has one. When the protected queues outgrow their
    /// share of the cache, the cache sets the `uses` of their oldest segment to zero, and `queue_for` must then choose
    /// another queue for that segment.
    fn protected_queue(&self) -> Option<usize> {
        None
    }

    /// Counts a read or a write of a segment that is in no queue. The segment's stamp is still that of its last use.
    fn count_use(&mut self, usage: &mut Usage, kind: Use, _clock: &Clock) {
        usage.uses = match kind {
            Use::First { .. } => 1,
            Use::Repeat => usage.uses.saturating_add(1),
        };
    }

    /// Renews the stamp of a segment that was read, written or cleaned. The default moves the clock on, so that stamps
    /// order even the hits that fall between two misses.
    fn restamp(&self, usage: &mut Usage, clock: &mut Clock) {
        usage.stamp = clock.next_stamp();
    }

    /// A number that is the same for segments of one queue that the policy values alike. The cache goes on evicting
    /// from the last victim's queue, without comparing tails, while that queue's tail is in the victim's class. With
    /// `None`, the cache compares all tails for every eviction.
    fn value_class(&self, _usage: &Usage) -> Option<u64> {
        None
    }

    /// Tells a policy that keeps state of its own what has happened.
    fn observe(&mut self, _event: Event<'_>, _clock: &Clock) {}

    /// Panics unless the policy's own state agrees with `members`, the segments in all the groups' queues.
    #[cfg(test)]
    fn check_invariants(&self, _members: &[&Usage]) {}
}

/// A segment at the tail of a queue, which could be evicted next.
pub struct Candidate<'a> {
    /// The segment's history.
    pub usage: &'a Usage,
    /// Whether evicting the segment would mean writing some of its pages.
    pub is_dirty: bool,
    /// The rate at which misses in the segment's group are served, in bytes a second.
    pub throughput: f64,
    /// The cost of writing a page to the segment's tier, as a multiple of the cost of reading it.
    pub write_penalty: f64,
}

impl Candidate<'_> {
    /// The cost of reading the segment again, in seconds a byte.
    pub fn miss_cost(&self) -> f64 {
        1.0 / self.throughput
    }
}

/// How a read or a write relates to a segment's earlier uses.
#[derive(Clone, Copy)]
pub enum Use {
    /// The first use since the segment entered the cache.
    First {
        /// The length of the whole request, which may span several segments.
        request_pages: u64,
    },
    /// A read of a page that was asked for before, or a write to a page that is held.
    Repeat,
}

/// What a policy can observe. A segment that was read ahead is not reported until a reader reaches it.
pub enum Event<'a> {
    /// A segment is being assigned to the queue of this number for the first time. No event names the queue earlier.
    QueueOpened(usize),
    /// A segment has been put at the head of its queue.
    Queued(&'a mut Usage),
    /// A segment has left its queue.
    Dequeued {
        usage: &'a Usage,
        /// Whether the reason is that the segment is being read or written.
        reused: bool,
    },
    /// A segment has been chosen for eviction. `Dequeued` follows.
    Evicted(&'a Usage),
    /// The clock has moved on by the `pages` that were just brought in.
    Advanced {
        pages: u64,
        /// How many segments the cache now holds.
        segments: usize,
    },
    /// The cache's capacity, and so the clock's turnover, has changed.
    Resized,
}
