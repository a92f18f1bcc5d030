//! `cost`: evicts the tail with the least cost × the rate at which segments of its queue and age are used again.
//!
//! Segments are sorted into queues by how often they have been used. Each queue has a reuse histogram, which learns
//! that rate from hits, and from the ghosts of the queue's evicted segments.
//!
//! Ages are measured in *ticks*, each a fixed share of a *turnover*: the time that misses take to fill the cache.

use super::interface::{Candidate, Event, EvictionPolicy, Use};
use crate::cache::clock::Clock;
use crate::cache::ghosts::{Ghost, Ghosts};
use crate::cache::group::{QUEUES_PER_GROUP, TWINS, position_in_group};
use crate::cache::reuse::{AGE_BUCKETS, ReuseHistogram, age_bucket};
use crate::cache::segment::Usage;

/// The use count at which a segment reaches each *level*. A level has a queue for each of the three kinds below.
const LEVEL_USES: [u8; 6] = [1, 2, 3, 4, 6, 10];
const QUEUES_PER_LEVEL: usize = 3;
const CLEAN: usize = 0;
/// Clean segments whose only use was part of a large request, as a scan's are. Only the first level uses this queue.
const LARGE_READ: usize = 1;
const DIRTY: usize = 2;
const _: () = assert!(LEVEL_USES.len() * QUEUES_PER_LEVEL <= QUEUES_PER_GROUP);

/// A request of more pages than this is large.
const LARGE_READ_PAGES: u64 = 8;
const TICKS_PER_TURNOVER: u64 = 256;
/// Each tick visits every histogram, so a tiny cache must not tick at every page.
const MIN_TICK_PAGES: u64 = 8;
/// A histogram recomputes its hit densities once in this many ticks.
const TICKS_PER_UPDATE: u64 = 16;
/// The size of the ghost table, for each page of the cache's capacity.
const GHOSTS_PER_PAGE: u64 = 8;
/// Uses that are closer together than a turnover over this are one *burst*. A burst counts as a single use, because
/// it says nothing about whether the segment will be used again later.
const BURSTS_PER_TURNOVER: u64 = 16;
/// Until it has evidence, a histogram takes the rate of reuse to be its *prior* over the age. This is the prior for
/// segments that were used once.
const FIRST_LEVEL_PRIOR: f32 = 0.1;
/// The factor by which the prior grows with each doubling of the use count.
const PRIOR_GROWTH: f32 = 3.0;
/// The prior weighs as much as one reuse of each of this share of the cache's segments.
const PRIOR_WEIGHT: f32 = 0.005;
/// Evidence decays to about a third in this many turnovers.
const DECAY_TURNOVERS: f32 = 4.0;
/// The shortest decay time, so that in a tiny cache evidence still outlasts a few updates.
const MIN_DECAY_TICKS: f32 = 4.0 * TICKS_PER_UPDATE as f32;

/// Cost-aware eviction by learnt reuse.
///
/// A queue's histogram counts exactly the segments in that queue and the ghosts that were evicted from it.
pub struct Cost {
    /// The current tick.
    tick: u64,
    pages_since_tick: u64,
    /// Indexed by queue number. A queue has a histogram from the time that it is opened.
    histograms: Vec<Option<Box<ReuseHistogram>>>,
    /// The numbers of the queues that have a histogram.
    open_queues: Vec<usize>,
    ghosts: Ghosts,
}

impl Cost {
    /// The policy for an empty cache of `capacity` pages.
    pub fn new(capacity: u64) -> Self {
        Self {
            tick: 0,
            pages_since_tick: 0,
            histograms: Vec::new(),
            open_queues: Vec::new(),
            ghosts: Ghosts::new(capacity * GHOSTS_PER_PAGE),
        }
    }

    fn histogram_mut(&mut self, queue: usize) -> &mut ReuseHistogram {
        self.histograms[queue].as_mut().expect("a queue is opened before it has a member")
    }

    fn age_bucket(&self, usage: &Usage) -> usize {
        age_bucket(usage.tick, self.tick)
    }

    // This and the other rare events stay out of line, to keep `observe` cheap for the two events of every hit.
    #[inline(never)]
    fn open_queue(&mut self, queue: usize) {
        if self.histograms.len() <= queue {
            self.histograms.resize_with(queue + 1, || None);
        }
        let doublings = f32::from(min_uses(queue)).log2();
        let prior = FIRST_LEVEL_PRIOR * PRIOR_GROWTH.powf(doublings);
        self.histograms[queue] = Some(Box::new(ReuseHistogram::new(prior)));
        self.open_queues.push(queue);
    }

    /// Runs the ticks that fall due as `pages` are brought into a cache of `segments` segments.
    #[inline(never)]
    fn advance(&mut self, pages: u64, segments: usize, clock: &Clock) {
        let tick_pages = (clock.turnover / TICKS_PER_TURNOVER).max(MIN_TICK_PAGES);
        self.pages_since_tick += pages;
        while self.pages_since_tick >= tick_pages {
            self.pages_since_tick -= tick_pages;
            self.tick += 1;
            let turnover_ticks = clock.turnover as f32 / tick_pages as f32;
            let decay_ticks = (DECAY_TURNOVERS * turnover_ticks).max(MIN_DECAY_TICKS);
            let prior_weight = (PRIOR_WEIGHT * segments as f32).max(1.0);
            for &queue in &self.open_queues {
                let Some(histogram) = &mut self.histograms[queue] else { continue };
                histogram.tick(self.tick);
                // The levels update at different ticks, so that no one miss bears the work of all of them.
                let offset = (queue / TWINS / QUEUES_PER_LEVEL) as u64;
                if (self.tick + offset).is_multiple_of(TICKS_PER_UPDATE) {
                    histogram.update(TICKS_PER_UPDATE as f32, decay_ticks, prior_weight);
                }
            }
        }
    }

    /// Leaves a ghost of an evicted segment, which goes on ageing in the histogram of the segment's queue.
    #[inline(never)]
    fn add_ghost(&mut self, usage: &Usage) {
        // A ghost has 16 bits for its queue. Segments of later queues, which takes over 900 tiers, leave no ghost.
        let Ok(queue) = u16::try_from(usage.queue) else { return };
        let bucket = self.age_bucket(usage);
        self.histogram_mut(usage.queue()).add(bucket);
        if let Some(displaced) = self.ghosts.put(usage.ghost_key, Ghost { queue, tick: usage.tick as u32 }) {
            self.remove_ghost(displaced, false);
        }
    }

    /// Takes a ghost that has left the ghost table out of its histogram. `reused` says whether its segment came back.
    fn remove_ghost(&mut self, ghost: Ghost, reused: bool) {
        // A ghost keeps only the low bits of its tick, so the subtraction wraps.
        let age = u64::from((self.tick as u32).wrapping_sub(ghost.tick));
        let bucket = age_bucket(self.tick - age, self.tick);
        self.histogram_mut(usize::from(ghost.queue)).remove(bucket, reused);
    }

    /// Starts an empty ghost table for a new capacity. The old ghosts cannot move over, since their keys are not kept.
    #[inline(never)]
    fn replace_ghosts(&mut self, capacity: u64) {
        let old = std::mem::replace(&mut self.ghosts, Ghosts::new(capacity * GHOSTS_PER_PAGE));
        for ghost in old.all() {
            self.remove_ghost(ghost, false);
        }
    }

    /// Counts a segment's first use, on top of the uses that its ghost records if it was in the cache before.
    fn count_first_use(&mut self, usage: &mut Usage, request_pages: u64) {
        usage.uses = 1;
        usage.is_large_read = request_pages > LARGE_READ_PAGES;
        if let Some(ghost) = self.ghosts.take(usage.ghost_key) {
            self.remove_ghost(ghost, true);
            usage.uses += min_uses(usize::from(ghost.queue));
        }
    }
}

/// The use count at which a segment reaches the level of `queue`.
fn min_uses(queue: usize) -> u8 {
    LEVEL_USES[position_in_group(queue) / QUEUES_PER_LEVEL]
}

impl EvictionPolicy for Cost {
    fn value(&self, tail: &Candidate<'_>, _clock: &Clock) -> f64 {
        let histogram = self.histograms[tail.usage.queue()].as_ref().expect("a queue is opened before it has a member");
        let hit_density = histogram.hit_density(self.age_bucket(tail.usage));
        let write_penalty = if tail.is_dirty { tail.write_penalty } else { 0.0 };
        tail.miss_cost() * (1.0 + write_penalty) * f64::from(hit_density)
    }

    fn queue_for(&self, usage: &Usage, is_dirty: bool) -> usize {
        let level = LEVEL_USES.iter().rposition(|&uses| uses <= usage.uses).unwrap_or(0);
        let kind = if is_dirty {
            DIRTY
        } else if usage.is_large_read && level == 0 {
            LARGE_READ
        } else {
            CLEAN
        };
        level * QUEUES_PER_LEVEL + kind
    }

    fn count_use(&mut self, usage: &mut Usage, kind: Use, clock: &Clock) {
        match kind {
            Use::First { request_pages } => self.count_first_use(usage, request_pages),
            Use::Repeat => {
                let is_same_burst = clock.now - usage.stamp < clock.turnover / BURSTS_PER_TURNOVER;
                if !is_same_burst {
                    usage.uses = usage.uses.saturating_add(1);
                }
            }
        }
    }

    /// Hits do not move the clock, so that an age measures only the pressure that misses put on the cache.
    fn restamp(&self, usage: &mut Usage, clock: &mut Clock) {
        usage.stamp = clock.now;
    }

    /// Hit densities change only at a tick, so until the next tick one queue's segments of one age are valued alike.
    fn value_class(&self, usage: &Usage) -> Option<u64> {
        Some(self.tick * AGE_BUCKETS as u64 + self.age_bucket(usage) as u64)
    }

    fn observe(&mut self, event: Event<'_>, clock: &Clock) {
        match event {
            Event::QueueOpened(queue) => self.open_queue(queue),
            Event::Queued(usage) => {
                usage.tick = self.tick;
                self.histogram_mut(usage.queue()).add(0);
            }
            Event::Dequeued { usage, reused } => {
                let bucket = self.age_bucket(usage);
                self.histogram_mut(usage.queue()).remove(bucket, reused);
            }
            Event::Evicted(usage) => self.add_ghost(usage),
            Event::Advanced { pages, segments } => self.advance(pages, segments, clock),
            Event::Resized => self.replace_ghosts(clock.turnover),
        }
    }

    #[cfg(test)]
    fn check_invariants(&self, members: &[&Usage]) {
        let mut expected = vec![[0; AGE_BUCKETS]; self.histograms.len()];
        for usage in members {
            expected[usage.queue()][self.age_bucket(usage)] += 1;
        }
        for ghost in self.ghosts.all() {
            expected[usize::from(ghost.queue)][age_bucket(u64::from(ghost.tick), self.tick)] += 1;
        }
        for (histogram, expected) in self.histograms.iter().zip(expected) {
            let population = histogram.as_ref().map_or([0; AGE_BUCKETS], |histogram| histogram.population());
            assert_eq!(population, expected);
        }
    }
}
