//! The policies: which lane a segment goes in, and what each lane's tail is worth. The least is evicted.

use super::ghosts::{Ghost, Ghosts};
use super::reuse::{self, LifeTable};
use super::segment::Segment;
use super::{Cache, Pattern};
use crate::config::Policy;

/// The use counts at which `cost` moves a segment up a lane.
const USES: [u8; 6] = [1, 2, 3, 4, 6, 10];
/// Each use count has a lane for clean segments and one for dirty ones. So do large reads, for their first use.
const KINDS: usize = 3;
const LARGE_READ_PAGES: u64 = 8;
/// Lanes in a group.
pub const LANES: usize = USES.len() * KINDS;
const PROBATION: usize = 0;
const PROTECTED: usize = 1;
const DIRTY: usize = KINDS - 1;

/// `cost` tells ages apart to this fraction of a turnover, which is the time that misses take to fill the cache.
const TICKS_PER_TURNOVER: u64 = 256;
const LEAST_TICK: u64 = 8;
const TICKS_PER_LESSON: u64 = 16;
const GHOSTS_PER_PAGE: u64 = 8;
/// Uses that are closer than a turnover over this are one use: they say nothing of a later one.
const BURSTS_PER_TURNOVER: u64 = 16;
/// What a life table assumes at first of a segment that was used once, and the factor for each doubling of its uses.
const PRIOR: f32 = 0.1;
const PRIOR_STEP: f32 = 3.0;
/// The prior weighs as much as returns of this share of the cache's segments.
const TRUST: f32 = 0.005;
/// In turnovers.
const MEMORY: f32 = 4.0;

impl<P> Cache<P> {
    pub(super) fn first_lane(tier: usize, pattern: Pattern) -> usize {
        (2 * tier + pattern as usize) * LANES
    }

    pub(super) fn lane_for(&self, segment: &Segment<P>) -> usize {
        let protected = |protected: bool| if protected { PROTECTED } else { PROBATION };
        let within = match self.policy {
            Policy::Lru | Policy::Timestamp => 0,
            Policy::Slru => protected(segment.uses > 1),
            Policy::Swt => protected(segment.dirty != 0 && segment.uses > 0),
            Policy::Srt => protected(segment.uses > 1 || (segment.dirty != 0 && segment.uses > 0)),
            Policy::Cost => {
                let level = USES.iter().rposition(|&uses| uses <= segment.uses).unwrap_or(0);
                level * KINDS + if segment.dirty != 0 { DIRTY } else { usize::from(segment.read_large && level == 0) }
            }
        };
        Self::first_lane(segment.tier as usize, segment.pattern) + within
    }

    pub(super) fn is_protected(&self, lane: usize) -> bool {
        self.policy != Policy::Cost && lane % LANES == PROTECTED
    }

    /// Counts a use of a segment that is in no queue.
    pub(super) fn count_use(&mut self, index: u32) {
        let segment = &mut self.segments[index as usize];
        if self.policy != Policy::Cost || self.now - segment.stamp >= self.capacity / BURSTS_PER_TURNOVER {
            segment.uses = segment.uses.saturating_add(1);
        }
    }

    fn worth(&self, lane: usize, tail: u32) -> f64 {
        let (segment, tier) = (&self.segments[tail as usize], &self.tiers[lane / LANES / 2]);
        // Only ratios matter, so this is plain time per byte, not divided by the fastest group's.
        let cost = 1.0 / tier.groups[lane / LANES % 2].throughput;
        match (self.policy, &self.lanes[lane].table) {
            (Policy::Timestamp, _) => segment.stamp as f64 * cost,
            (_, Some(table)) => {
                let writing = if segment.dirty != 0 { tier.shape.write_penalty } else { 0.0 };
                cost * (1.0 + writing) * f64::from(table.yield_at(reuse::span(segment.tick, self.ticks)))
            }
            _ if self.is_protected(lane) => (self.now + 1 + segment.stamp) as f64,
            _ => segment.stamp as f64,
        }
    }

    /// Compares only the lanes' tails.
    pub(super) fn cheapest(&mut self) -> Option<u32> {
        let age = |tail: u32| reuse::span(self.segments[tail as usize].tick, self.ticks);
        // Under `cost`, a tail's worth is the same as the last one's until its age or the tick changes.
        let repeat = |&(lane, span): &(usize, usize)| self.lanes[lane].queue.tail().filter(|&tail| age(tail) == span);
        if let Some(tail) = self.last_victim.as_ref().and_then(repeat) {
            return Some(tail);
        }
        let tails = self.used_lanes.iter().filter_map(|&lane| Some((lane, self.lanes[lane].queue.tail()?)));
        let worths = tails.map(|(lane, tail)| (self.worth(lane, tail), lane, tail));
        let (_, lane, tail) = worths.min_by(|a, b| a.0.total_cmp(&b.0))?;
        self.last_victim = (self.policy == Policy::Cost).then(|| (lane, age(tail)));
        Some(tail)
    }

    /// Sends the protected lanes' overflow back to probation. They may take up two thirds of the cache.
    pub(super) fn demote(&mut self) {
        while self.protected_pages > self.capacity * 2 / 3 {
            let protected = self.used_lanes.iter().filter(|&&lane| self.is_protected(lane));
            let tails = protected.filter_map(|&lane| self.lanes[lane].queue.tail());
            let Some(index) = tails.min_by_key(|&tail| self.segments[tail as usize].stamp) else { return };
            self.unlink(index, false);
            self.now += 1;
            let segment = &mut self.segments[index as usize];
            (segment.uses, segment.stamp) = (0, self.now);
            self.link(index);
        }
    }

    /// Notes that a lane has a member. Call it before the member is queued.
    pub(super) fn open_lane(&mut self, lane: usize) {
        if self.lanes[lane].queue.len() == 0 {
            self.last_victim = None;
            if !self.used_lanes.contains(&lane) {
                self.used_lanes.push(lane);
                self.used_lanes.sort_unstable();
                let prior = PRIOR * PRIOR_STEP.powf(f32::from(USES[lane % LANES / KINDS]).log2());
                self.lanes[lane].table = (self.policy == Policy::Cost).then(|| Box::new(LifeTable::new(prior)));
            }
        }
    }

    /// Moves the clock on by the pages that a miss has brought in.
    pub(super) fn advance(&mut self, pages: u64) {
        self.now += pages;
        let tick = self.tick_pages();
        while self.policy == Policy::Cost && self.now - self.last_tick >= tick {
            (self.last_tick, self.ticks, self.last_victim) = (self.last_tick + tick, self.ticks + 1, None);
            let turnover = self.capacity as f32 / tick as f32;
            for &lane in &self.used_lanes {
                let Some(table) = &mut self.lanes[lane].table else { continue };
                table.tick(self.ticks);
                // The lanes take turns, so that no one miss bears it all.
                if (self.ticks + lane as u64 / KINDS as u64).is_multiple_of(TICKS_PER_LESSON) {
                    let segments = self.segments.len() as f32;
                    let memory = (MEMORY * turnover).max(4.0 * TICKS_PER_LESSON as f32);
                    table.learn(TICKS_PER_LESSON as f32, memory, (TRUST * segments).max(1.0));
                }
            }
        }
    }

    fn tick_pages(&self) -> u64 {
        (self.capacity / TICKS_PER_TURNOVER).max(LEAST_TICK)
    }

    /// Keeps an evicted segment in its lane's life table, as a ghost.
    pub(super) fn haunt(&mut self, index: u32) {
        let segment = &self.segments[index as usize];
        let Some(lane) = u16::try_from(segment.lane).ok().filter(|_| !segment.awaited) else { return };
        let Some(table) = &mut self.lanes[usize::from(lane)].table else { return };
        table.enter(reuse::span(segment.tick, self.ticks));
        if let Some(displaced) = self.ghosts.put(segment.key, Ghost { queue: lane, tick: segment.tick as u32 }) {
            self.lay(displaced, false);
        }
    }

    /// Gives a new segment the history of its ghost, if it has one.
    pub(super) fn recognise(&mut self, index: u32, request_pages: u64) {
        let key = self.segments[index as usize].key;
        let ghost = (self.policy == Policy::Cost).then(|| self.ghosts.take(key)).flatten();
        ghost.inspect(|&ghost| self.lay(ghost, true));
        let segment = &mut self.segments[index as usize];
        segment.uses = ghost.map_or(0, |ghost| USES[usize::from(ghost.queue) % LANES / KINDS]) + 1;
        segment.read_large = request_pages > LARGE_READ_PAGES;
    }

    /// Takes a ghost out of its life table.
    fn lay(&mut self, ghost: Ghost, returned: bool) {
        let age = u64::from((self.ticks as u32).wrapping_sub(ghost.tick));
        if let Some(table) = &mut self.lanes[usize::from(ghost.queue)].table {
            table.leave(reuse::span(self.ticks - age, self.ticks), returned);
        }
    }

    pub(super) fn replace_ghosts(&mut self) {
        let room = if self.policy == Policy::Cost { self.capacity * GHOSTS_PER_PAGE } else { 0 };
        for ghost in std::mem::replace(&mut self.ghosts, Ghosts::new(room)).all() {
            self.lay(ghost, false);
        }
    }
}
