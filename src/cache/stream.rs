//! Tells sequential reads from random ones, and grows a window ahead of each stream.

use std::ops::Range;

use smallvec::SmallVec;

use super::Pattern;

const MOST_STREAMS: usize = 8;
/// The kernel's readahead arrives out of order, so a read may miss a stream's end by this many times its own length.
const SLACK: u64 = 3;

/// Limits in pages.
#[derive(Clone, Copy)]
pub struct Window {
    /// A run is a stream once it is longer than this.
    pub least_run: u64,
    /// The most to read ahead in one step. Up to two steps are ahead of a reader.
    pub largest_step: u64,
}

#[derive(Clone)]
struct Run {
    pages: Range<u64>,
    /// Where reading ahead has got to.
    frontier: u64,
}

/// The recent runs of reads in one file, newest first.
#[derive(Default)]
pub struct Streams {
    runs: SmallVec<[Run; 1]>,
    /// How long the last run was that came to nothing. Large random reads reach us in pieces, and look like short
    /// streams; reading ahead only of runs longer than they were wastes nothing on them.
    last_dead_run: u64,
}

impl Streams {
    /// Notes a read. Returns its pattern, and the pages to read ahead now, which are usually none.
    pub fn observe(&mut self, read: &Range<u64>, window: Window) -> (Pattern, Range<u64>) {
        let slack = SLACK * (read.end - read.start);
        let continues = |run: &Run| read.start.abs_diff(run.pages.end) <= slack && read.end >= run.pages.start;
        let Some(position) = self.runs.iter().position(continues) else {
            if self.runs.len() == MOST_STREAMS {
                self.last_dead_run = self.runs.pop().map_or(0, |run| run.pages.end - run.pages.start);
            }
            self.runs.insert(0, Run { pages: read.clone(), frontier: 0 });
            return (Pattern::Random, 0..0);
        };
        self.runs[..=position].rotate_right(1);
        let run = &mut self.runs[0];
        run.pages.end = run.pages.end.max(read.end);
        let length = run.pages.end - run.pages.start;
        if length <= window.least_run {
            return (Pattern::Random, 0..0);
        }
        let step = length.min(window.largest_step);
        let from = run.frontier.max(run.pages.end);
        if length <= self.last_dead_run.min(window.largest_step) || from - run.pages.end >= step {
            return (Pattern::Sequential, 0..0);
        }
        run.frontier = from + step;
        (Pattern::Sequential, from..run.frontier)
    }

    /// Called when the file is closed: only the newest run is worth its memory then.
    pub fn shrink(&mut self) {
        self.runs.truncate(1);
        self.runs.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Window = Window { least_run: 32, largest_step: 256 };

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
