//! Tells sequential reads from random ones, and grows a readahead window ahead of each sequential stream.

use std::ops::Range;

use smallvec::SmallVec;

use super::group::Pattern;

/// How many runs are tracked in one file, and so how many interleaved streams can be recognised.
const MAX_RUNS: usize = 8;
/// The kernel's readahead arrives out of order, so a read still continues a run if it starts within this many times
/// its own length of the run's end.
const SLACK: u64 = 3;
/// Up to this many pages, a step of readahead is as long as its run. Longer steps waste more, and grow half as fast.
const MAX_EAGER_STEP: u64 = 1024;

/// The limits of readahead, in pages.
#[derive(Clone, Copy)]
pub struct Window {
    /// A run counts as a sequential stream once it is longer than this.
    pub min_run: u64,
    /// The most to read ahead in one step. Up to two steps are ahead of a reader.
    pub max_step: u64,
}

/// Reads that each continued the one before.
#[derive(Clone)]
struct Run {
    pages: Range<u64>,
    /// The page after the last that has been read ahead for this run.
    readahead_end: u64,
}

/// The recent runs of reads in one file, newest first.
#[derive(Default)]
pub struct Streams {
    runs: SmallVec<[Run; 1]>,
    /// The length of the run that was last dropped to make room for a new one. The kernel splits a large random read
    /// into pieces that look like a short stream. Reading ahead only of runs that are longer than the dropped one
    /// wastes nothing on such reads.
    last_dropped_len: u64,
}

impl Streams {
    /// Records a read. Returns the read's pattern, and the pages to read ahead now, which are usually none.
    pub fn observe(&mut self, read: &Range<u64>, window: Window) -> (Pattern, Range<u64>) {
        let slack = SLACK * (read.end - read.start);
        let continues = |run: &Run| read.start.abs_diff(run.pages.end) <= slack && read.end >= run.pages.start;
        let Some(position) = self.runs.iter().position(continues) else {
            if self.runs.len() == MAX_RUNS
                && let Some(oldest) = self.runs.pop()
            {
                self.last_dropped_len = oldest.pages.end - oldest.pages.start;
            }
            self.runs.insert(0, Run { pages: read.clone(), readahead_end: 0 });
            return (Pattern::Random, 0..0);
        };
        self.runs[..=position].rotate_right(1);
        let run = &mut self.runs[0];
        run.pages.end = run.pages.end.max(read.end);
        let length = run.pages.end - run.pages.start;
        if length <= window.min_run {
            return (Pattern::Random, 0..0);
        }
        let step = length.min(MAX_EAGER_STEP).max(length / 2).min(window.max_step);
        let from = run.readahead_end.max(run.pages.end);
        let may_be_one_large_read = length <= self.last_dropped_len.min(window.max_step);
        let is_far_enough_ahead = from - run.pages.end >= step;
        if may_be_one_large_read || is_far_enough_ahead {
            return (Pattern::Sequential, 0..0);
        }
        run.readahead_end = from + step;
        (Pattern::Sequential, from..run.readahead_end)
    }

    /// Forgets all but the newest run, to save memory. Call this when the file is closed.
    pub fn shrink(&mut self) {
        self.runs.truncate(1);
        self.runs.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Window = Window { min_run: 32, max_step: 256 };

    fn feed(streams: &mut Streams, starts: impl IntoIterator<Item = u64>, len: u64) -> Vec<Range<u64>> {
        let ahead = starts.into_iter().map(|start| streams.observe(&(start..start + len), WINDOW).1);
        ahead.filter(|ahead| !ahead.is_empty()).collect()
    }

    #[test]
    fn the_window_grows_to_its_limit_and_leaves_no_gap() {
        let ahead = feed(&mut Streams::default(), (0..20).map(|n| n * 32), 32);
        assert_eq!(ahead, [64..128, 128..224, 224..352, 352..544, 544..800, 800..1056]);
    }

    #[test]
    fn reads_out_of_order_are_still_one_stream() {
        let mut streams = Streams::default();
        feed(&mut streams, [0, 32], 32);
        for start in [96, 64, 160, 128, 256, 192, 224] {
            assert_eq!(streams.observe(&(start..start + 32), WINDOW).0, Pattern::Sequential, "{start}");
        }
    }

    #[test]
    fn interleaved_streams_each_get_a_window() {
        let ahead = feed(&mut Streams::default(), [0, 9000, 32, 9032], 32);
        assert_eq!(ahead, [64..128, 9064..9128]);
    }

    #[test]
    fn reads_within_one_neighbourhood_are_random() {
        assert_eq!(feed(&mut Streams::default(), (0..32).chain([7; 100]), 1), []);
    }

    #[test]
    fn large_random_reads_in_pieces_stop_being_read_ahead_of() {
        let mut streams = Streams::default();
        let pieces = |reads: Range<u64>| reads.flat_map(|read| (0..4).map(move |piece| read * 10_000 + piece * 32));
        assert_ne!(feed(&mut streams, pieces(0..8), 32), []);
        assert_eq!(feed(&mut streams, pieces(8..30), 32), []);
        assert_ne!(feed(&mut streams, (0..6).map(|n| 900_000 + n * 32), 32), []);
    }
}
