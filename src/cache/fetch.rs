//! What to read on a miss, and taking in what was read.

use std::ops::Range;

use super::segment::{Segment, bits};
use super::stream::Window;
use super::{Cache, Pattern, Source, Streams};
use crate::config::Prefetch;

impl<P> Cache<P> {
    /// Notes a read in its file's `streams`. Returns its pattern, and the pages to read ahead now.
    pub fn classify(&self, tier: usize, streams: &mut Streams, pages: &Range<u64>) -> (Pattern, Range<u64>) {
        let tier = &self.tiers[tier];
        // Two steps of each of two streams fit in the share of the cache that `awaited` may take.
        let max_step = tier.shape.window.min(self.capacity / 16);
        let (pattern, ahead) = streams.observe(pages, Window { min_run: tier.shape.segment.max(16), max_step });
        if self.prefetch == Prefetch::Off || ahead.is_empty() {
            return (pattern, 0..0);
        }
        // A demand miss reads to the end of its segment, so whole segments from there on leave no gap.
        let align = |page: u64| page.next_multiple_of(tier.grid.pages());
        (pattern, align(ahead.start)..align(ahead.end))
    }

    /// Counts a miss of `count` pages that lie within `pages`, and returns the pages to read for it.
    pub fn miss(&mut self, source: Source, pattern: Pattern, pages: &Range<u64>, count: u64) -> Range<u64> {
        self.group(source.tier, pattern).counters.misses += count;
        let grid = self.tiers[source.tier].grid;
        let numbers = grid.numbers(pages);
        let whole = grid.page(numbers.start, 0)..grid.page(numbers.end, 0);
        if whole == *pages {
            return whole;
        }
        if pattern == Pattern::Sequential {
            return self.trim(source, pages.start..whole.end);
        }
        let in_l1 = |number: u64| self.find(source.file, number).is_some_and(|i| self.segments[i as usize].in_l1);
        let missed_again = in_l1(numbers.start) || in_l1(numbers.end - 1);
        let payoff = &mut self.tiers[source.tier].payoff;
        if missed_again {
            payoff.miss_spared();
        } else {
            payoff.segment_missed();
        }
        // A second miss in one segment is evidence enough for that segment, whatever the rest of the tier does.
        if missed_again || payoff.pays() { self.trim(source, whole) } else { pages.clone() }
    }

    /// `pages` without the held pages at either end.
    pub fn trim(&self, source: Source, mut pages: Range<u64>) -> Range<u64> {
        let grid = self.tiers[source.tier].grid;
        let absent = |number: u64| {
            let present = self.find(source.file, number).map_or(0, |index| self.segments[index as usize].present);
            Some((number, grid.mask(number, &pages) & !present)).filter(|(_, absent)| *absent != 0)
        };
        match (grid.numbers(&pages).find_map(absent), grid.numbers(&pages).rev().find_map(absent)) {
            (Some(first), Some(last)) => {
                pages = grid.page(first.0, first.1.trailing_zeros())..grid.page(last.0, last.1.ilog2()) + 1;
            }
            _ => pages.end = pages.start,
        }
        pages
    }

    /// Takes in `fetched`, of which a reader `asked` for some or, ahead of a stream, none. Held pages stay as they are.
    pub fn fill(
        &mut self,
        source: Source,
        pattern: Pattern,
        fetched: &Range<u64>,
        asked: &Range<u64>,
        mut page: impl FnMut(u64) -> P,
    ) {
        let grid = self.tiers[source.tier].grid;
        for number in grid.numbers(fetched) {
            let known = self.find(source.file, number);
            let new = grid.mask(number, fetched) & !known.map_or(0, |index| self.segments[index as usize].present);
            if new == 0 {
                continue;
            }
            let index = known.unwrap_or_else(|| self.insert(Segment::new(source, number, pattern)));
            let wanted = grid.mask(number, asked) != 0;
            let unused = known.is_none() || self.segments[index as usize].awaited;
            if known.is_some() {
                self.unlink(index, wanted);
            }
            if unused && !asked.is_empty() {
                self.recognise(index, asked.end - asked.start);
            }
            self.held += u64::from(new.count_ones());
            self.advance(u64::from(new.count_ones()));
            let segment = &mut self.segments[index as usize];
            bits(new).for_each(|bit| segment.insert(bit, page(grid.page(number, bit))));
            segment.prefetched |= new & !grid.mask(number, asked);
            segment.awaited = asked.is_empty() && segment.cached_len() == 0;
            segment.pattern = pattern;
            (segment.stamp, segment.tick) = (self.now, self.ticks);
            segment.in_l1 = pattern == Pattern::Random && u64::from(segment.cached_len()) < grid.pages();
            self.link(index);
            self.cull(source.tier);
            self.demote();
            self.make_room();
        }
    }
}
