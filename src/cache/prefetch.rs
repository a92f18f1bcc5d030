//! Decides what to read beyond the pages that were asked for: a window ahead of a stream, or the whole segment around
//! a random miss. Segment prefetch follows Baek (2011).

use std::ops::Range;

use super::group::Pattern;
use super::segment::Grid;
use super::source::FileId;
use super::store::SegmentStore;
use super::stream::{Streams, Window};
use crate::config::Prefetch;

/// However small the tier's segments are, a run of reads must be longer than this many pages to count as a stream.
const MIN_STREAM_PAGES: u64 = 16;
/// One step of readahead is at most the cache's capacity over this, so that several streams, each two steps ahead,
/// fit in the half of the cache that eviction leaves to readahead.
const STEPS_PER_CAPACITY: u64 = 16;

/// One tier's prefetch decisions.
pub struct Prefetcher {
    mode: Prefetch,
    grid: Grid,
    /// The limits that the medium sets. A small cache lowers the step further.
    window: Window,
    /// Whether reading whole segments has lately been worth its time.
    pub payoff: Payoff,
}

impl Prefetcher {
    /// `segment_pages`, `max_step` and `break_even` are the `segment`, `window` and `break_even` of the tier's `Shape`.
    pub fn new(mode: Prefetch, grid: Grid, segment_pages: u64, max_step: u64, break_even: f64) -> Self {
        let window = Window { min_run: segment_pages.max(MIN_STREAM_PAGES), max_step };
        Self { mode, grid, window, payoff: Payoff::new(break_even) }
    }

    /// Whether a random miss would read its whole segment now.
    pub fn prefetches_segments(&self) -> bool {
        self.mode == Prefetch::Segment && self.payoff.pays()
    }

    /// Records a read of `pages` in its file's `streams`. Returns the read's pattern, and the pages to read ahead now
    /// into a cache of `capacity` pages.
    pub fn classify(&self, streams: &mut Streams, pages: &Range<u64>, capacity: u64) -> (Pattern, Range<u64>) {
        let max_step = self.window.max_step.min(capacity / STEPS_PER_CAPACITY);
        let (pattern, ahead) = streams.observe(pages, Window { max_step, ..self.window });
        if self.mode == Prefetch::Off || ahead.is_empty() {
            return (pattern, 0..0);
        }
        // A demand miss reads to the end of its segment, so whole segments from there on leave no gap.
        let align = |page: u64| page.next_multiple_of(self.grid.pages());
        (pattern, align(ahead.start)..align(ahead.end))
    }

    /// Records a miss of the pages `missed` of `file`, and returns the pages to read for that miss.
    pub fn widen_miss<P>(
        &mut self,
        store: &SegmentStore<P>,
        file: FileId,
        pattern: Pattern,
        missed: &Range<u64>,
    ) -> Range<u64> {
        let numbers = self.grid.numbers(missed);
        let whole_segments = self.grid.page(numbers.start, 0)..self.grid.page(numbers.end, 0);
        if whole_segments == *missed {
            return whole_segments;
        }
        if pattern == Pattern::Sequential {
            return store.trim(file, self.grid, missed.start..whole_segments.end);
        }
        // A segment is in L1 if it had a random miss lately, so reading all of it then would have avoided this miss.
        let in_l1 = |number: u64| store.find(file, number).is_some_and(|index| store[index].in_l1);
        let missed_again = in_l1(numbers.start) || in_l1(numbers.end - 1);
        if missed_again {
            self.payoff.record_avoided_miss();
        } else {
            self.payoff.record_first_miss();
        }
        // A second miss in one segment is evidence enough for that segment, whatever the rest of the tier does.
        if missed_again || self.payoff.pays() { store.trim(file, self.grid, whole_segments) } else { missed.clone() }
    }
}

/// A moving average of the later misses that reading a whole segment avoids.
///
/// While segment prefetch is suspended, the average counts the misses that prefetch would have avoided, so prefetch
/// resumes by itself.
pub struct Payoff {
    avoided_per_segment: f64,
    /// The average at which reading whole segments starts to save time.
    break_even: f64,
}

impl Payoff {
    /// The weight of the newest segment in the average.
    const SMOOTHING: f64 = 1.0 / 32.0;
    /// The average is capped at this multiple of the break-even point, so that a long period of useful prefetch is
    /// forgotten as quickly as a short one.
    const MAX_SURPLUS: f64 = 8.0;

    /// Starts above `break_even`, so that prefetch is on until there is evidence against it.
    pub fn new(break_even: f64) -> Self {
        Self { avoided_per_segment: 2.0 * break_even, break_even }
    }

    /// Records a hit on a prefetched page, or a miss that segment prefetch would have made a hit.
    pub fn record_avoided_miss(&mut self) {
        let raised = self.avoided_per_segment + Self::SMOOTHING;
        self.avoided_per_segment = raised.min(Self::MAX_SURPLUS * self.break_even);
    }

    /// Records a random miss in a segment that had no recent one.
    fn record_first_miss(&mut self) {
        self.avoided_per_segment *= 1.0 - Self::SMOOTHING;
    }

    fn pays(&self) -> bool {
        self.avoided_per_segment >= self.break_even
    }
}
