//! Keeps the segments in LRU queues, and picks the next one to evict by comparing the queues' tails.
//!
//! This is the mechanism that all policies share. An `EvictionPolicy` says which queue a segment goes in, and what a
//! tail is worth.

use super::clock::Clock;
use super::group::{position_in_group, queue_number, queues_of_tier};
use super::policy::{Candidate, Event, EvictionPolicy, Use};
use super::queue::{Links, Queue};
use super::segment::{Segment, Usage};
use super::store::SegmentStore;
use super::tier::Tier;

/// In a full cache, what walks through files have used only once may take the capacity over this.
const WALKED_SHARE: u64 = 16;

/// The order in which segments are evicted.
///
/// A *linked* segment is in exactly one queue: `readahead`, or one of `queues`. The counts here rest on a segment's
/// fields, so a caller unlinks a segment, changes it, and links it again.
pub struct EvictionOrder {
    pub(super) policy: Box<dyn EvictionPolicy>,
    pub(super) clock: Clock,
    /// The queues of all groups, by number. Each member's weight is its cached pages.
    pub(super) queues: Vec<Queue>,
    /// The numbers of the queues that a segment has ever been assigned to, in ascending order. Most queues never are,
    /// and the search for a victim skips them.
    open_queues: Vec<usize>,
    /// For each tier, the segments in its groups' queues.
    segments_per_tier: Vec<usize>,
    /// Segments that were read ahead of streams. They are about to be read, so the policy has no say over them.
    pub(super) readahead: Queue,
    pub(super) readahead_pages: u64,
    /// Shared by `queues` and `readahead`.
    pub(super) links: Links,
    /// The segments in `queues` that a walk has fetched, and that have been used only once.
    walked: Queue,
    walked_pages: u64,
    walked_links: Links,
    /// The policy's `protected_queue`, kept here to spare each hit a call.
    protected_position: Option<usize>,
    /// The pages of the segments that are assigned to protected queues.
    protected_pages: u64,
    /// Lets a run of evictions from one queue skip the comparison of all tails.
    last_victim: Option<LastVictim>,
    /// What the policy valued its last victim at, which is what a free page is worth to the cache.
    victim_value: Option<f64>,
    /// The rate at which the SSD cache serves misses, in bytes a second, indexed by `Pattern`.
    pub(super) ssd_throughput: [f64; 2],
}

/// Where the last victim came from.
#[derive(Clone, Copy)]
struct LastVictim {
    queue: usize,
    /// The victim's `EvictionPolicy::value_class`.
    value_class: u64,
}

impl EvictionOrder {
    /// An empty order for a cache of `capacity` pages.
    pub fn new(policy: Box<dyn EvictionPolicy>, capacity: u64) -> Self {
        Self {
            protected_position: policy.protected_queue(),
            policy,
            clock: Clock { now: 0, turnover: capacity },
            queues: Vec::new(),
            open_queues: Vec::new(),
            segments_per_tier: Vec::new(),
            readahead: Queue::default(),
            readahead_pages: 0,
            links: Links::default(),
            walked: Queue::default(),
            walked_pages: 0,
            walked_links: Links::default(),
            protected_pages: 0,
            last_victim: None,
            victim_value: None,
            ssd_throughput: [0.0; 2],
        }
    }

    /// Adds the queues of the next tier.
    pub fn add_tier(&mut self) {
        let tier = self.segments_per_tier.len();
        self.segments_per_tier.push(0);
        self.queues.resize_with(queues_of_tier(tier).end, Queue::default);
    }

    /// Follows a change of the cache's capacity, in pages.
    pub fn resize(&mut self, capacity: u64) {
        self.clock.turnover = capacity;
        self.policy.observe(Event::Resized, &self.clock);
    }

    /// Moves time on by the `pages` that were just brought into a cache that now has `segments` segments.
    pub fn advance(&mut self, pages: u64, segments: usize) {
        self.clock.now += pages;
        self.policy.observe(Event::Advanced { pages, segments }, &self.clock);
    }

    /// Counts a use of an unlinked segment.
    pub fn count_use(&mut self, usage: &mut Usage, kind: Use) {
        self.policy.count_use(usage, kind, &self.clock);
    }

    /// Stamps an unlinked segment that has just gained pages. Every policy stamps such a segment alike.
    pub fn stamp_new_pages(&self, usage: &mut Usage) {
        usage.stamp = self.clock.now;
    }

    /// Lets the policy renew the stamp of an unlinked segment that was read, written or cleaned.
    pub fn restamp(&mut self, usage: &mut Usage) {
        self.policy.restamp(usage, &mut self.clock);
    }

    /// Assigns a segment to the queue that the policy chooses, and puts it at the head of that queue, or of the
    /// readahead queue if no reader has reached the segment yet.
    pub fn link<P>(&mut self, index: u32, segment: &mut Segment<P>) {
        let position = self.policy.queue_for(&segment.usage, segment.is_dirty());
        let queue = queue_number(segment.tier(), segment.pattern, position, segment.is_on_ssd);
        segment.usage.queue = queue as u32;
        if self.queues[queue].len() == 0 {
            self.open_queue(queue);
        }
        let pages = u64::from(segment.len());
        if self.protected_position == Some(position) {
            self.protected_pages += pages;
        }
        if segment.is_readahead {
            self.readahead.push(&mut self.links, index, 0);
            self.readahead_pages += pages;
        } else {
            self.queues[queue].push(&mut self.links, index, segment.cached_len());
            self.segments_per_tier[segment.tier()] += 1;
            self.policy.observe(Event::Queued(&mut segment.usage), &self.clock);
            if segment.is_walked {
                self.walked.push(&mut self.walked_links, index, 0);
                self.walked_pages += pages;
            }
        }
    }

    /// Takes a segment out of its queue. `reused` says whether the reason is that the segment is being read or written.
    pub fn unlink<P>(&mut self, index: u32, segment: &Segment<P>, reused: bool) {
        self.subtract_pages(segment, u64::from(segment.len()));
        if segment.is_readahead {
            self.readahead.remove(&mut self.links, index);
        } else {
            self.queues[segment.usage.queue()].remove(&mut self.links, index);
            self.segments_per_tier[segment.tier()] -= 1;
            self.policy.observe(Event::Dequeued { usage: &segment.usage, reused }, &self.clock);
            if segment.is_walked {
                self.walked.remove(&mut self.walked_links, index);
            }
        }
    }

    /// Stops counting `pages` of a linked segment's pages, which keeps its place in its queue.
    pub fn subtract_pages<P>(&mut self, segment: &Segment<P>, pages: u64) {
        if self.is_protected(segment.usage.queue()) {
            self.protected_pages -= pages;
        }
        if segment.is_readahead {
            self.readahead_pages -= pages;
        } else if segment.is_walked {
            self.walked_pages -= pages;
        }
    }

    /// Chooses the segment to evict, and tells the policy of the eviction. The segment is still linked; the caller must
    /// unlink and drop it. Returns `None` if the cache is empty.
    pub fn choose_victim<P>(&mut self, store: &SegmentStore<P>, tiers: &[Tier]) -> Option<u32> {
        let index = self
            .excess_readahead(store)
            .or_else(|| self.walked.tail().filter(|_| self.walked_pages > self.capacity() / WALKED_SHARE))
            .or_else(|| self.least_valuable_tail(store, tiers))
            .or(self.readahead.tail())?;
        let victim = &store[index];
        if !victim.is_readahead {
            self.policy.observe(Event::Evicted(&victim.usage), &self.clock);
        }
        Some(index)
    }

    /// The oldest protected segment, if the protected queues hold more than two thirds of the cache. The caller must
    /// unlink the segment, `demote` it, and link it again.
    pub fn protected_overflow<P>(&self, store: &SegmentStore<P>) -> Option<u32> {
        if self.protected_pages <= self.capacity() * 2 / 3 {
            return None;
        }
        let protected_queues = self.open_queues.iter().filter(|&&queue| self.is_protected(queue));
        let tails = protected_queues.filter_map(|&queue| self.queues[queue].tail());
        tails.min_by_key(|&tail| store[tail].usage.stamp)
    }

    /// Makes an unlinked segment the newest unprotected one. No policy protects a segment that has no uses.
    pub fn demote(&mut self, usage: &mut Usage) {
        usage.uses = 0;
        usage.stamp = self.clock.next_stamp();
    }

    /// Whether a linked segment is among the `bottom_len` segments of its tier that are nearest their queues' tails.
    pub fn is_in_bottom<P>(&mut self, index: u32, segment: &Segment<P>, bottom_len: usize) -> bool {
        self.mark_bottom(segment.tier(), segment.usage.queue(), bottom_len);
        self.links.in_bottom(index)
    }

    /// How near a linked segment is to eviction: the last victim's value over the segment's, and at most 1. It is 1
    /// until the policy has chosen a victim.
    pub fn nearness_to_eviction<P>(&self, segment: &Segment<P>, tiers: &[Tier]) -> f64 {
        let value = self.value(segment, tiers);
        self.victim_value.filter(|&victim| victim < value).map_or(1.0, |victim| victim / value)
    }

    /// The cached pages in the `bottom_len` segments of `tier` that are nearest their queues' tails.
    pub fn cached_pages_in_bottom(&mut self, tier: usize, bottom_len: usize) -> u64 {
        let mut pages = 0;
        for queue in queues_of_tier(tier) {
            if self.queues[queue].len() > 0 {
                self.mark_bottom(tier, queue, bottom_len);
                pages += self.queues[queue].bottom_weight();
            }
        }
        pages
    }

    /// Marks one queue's share of its tier's `bottom_len` segments. Shares are in proportion to the queues' lengths.
    fn mark_bottom(&mut self, tier: usize, queue: usize, bottom_len: usize) {
        let queue = &mut self.queues[queue];
        let share = (bottom_len * queue.len()).div_ceil(self.segments_per_tier[tier].max(1));
        queue.mark_bottom(&mut self.links, share);
    }

    /// In pages.
    fn capacity(&self) -> u64 {
        self.clock.turnover
    }

    fn is_protected(&self, queue: usize) -> bool {
        self.protected_position.is_some_and(|position| position == position_in_group(queue))
    }

    /// Prepares an empty queue for a member.
    fn open_queue(&mut self, queue: usize) {
        // The new tail was not among those that the last victim was compared with.
        self.last_victim = None;
        if let Err(place) = self.open_queues.binary_search(&queue) {
            self.open_queues.insert(place, queue);
            self.policy.observe(Event::QueueOpened(queue), &self.clock);
        }
    }

    /// The oldest readahead segment, if readahead has taken over half the cache, or if the segment has waited a whole
    /// turnover for a stream that has presumably stopped.
    fn excess_readahead<P>(&self, store: &SegmentStore<P>) -> Option<u32> {
        let tail = self.readahead.tail()?;
        let is_over_limit = self.readahead_pages > self.capacity() / 2;
        let is_abandoned = self.clock.now - store[tail].usage.stamp > self.clock.turnover;
        (is_over_limit || is_abandoned).then_some(tail)
    }

    /// The tail that the policy values least. Of equal tails, that of the lowest-numbered queue is chosen.
    fn least_valuable_tail<P>(&mut self, store: &SegmentStore<P>, tiers: &[Tier]) -> Option<u32> {
        if let Some(last) = self.last_victim
            && let Some(tail) = self.queues[last.queue].tail()
            && self.policy.value_class(&store[tail].usage) == Some(last.value_class)
        {
            return Some(tail);
        }
        let tails = self.open_queues.iter().filter_map(|&queue| self.queues[queue].tail());
        let values = tails.map(|tail| (tail, self.value(&store[tail], tiers)));
        let (tail, value) = values.min_by(|(_, a), (_, b)| a.total_cmp(b))?;
        self.victim_value = Some(value);
        let usage = &store[tail].usage;
        let value_class = self.policy.value_class(usage);
        self.last_victim = value_class.map(|value_class| LastVictim { queue: usage.queue(), value_class });
        Some(tail)
    }

    fn value<P>(&self, segment: &Segment<P>, tiers: &[Tier]) -> f64 {
        let tier = &tiers[segment.tier()];
        let from_ssd = if segment.is_on_ssd { self.ssd_throughput[segment.pattern as usize] } else { 0.0 };
        let candidate = Candidate {
            usage: &segment.usage,
            is_dirty: segment.is_dirty(),
            throughput: tier.refetch_throughput(segment.pattern).max(from_ssd),
            write_penalty: tier.write_penalty,
        };
        self.policy.value(&candidate, &self.clock)
    }
}
