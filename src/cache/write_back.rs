//! Collects the dirty pages that the cache's caller must write to their tiers.

use std::ops::Range;

use super::segment::{Grid, Segment, bits};
use super::source::FileId;
use super::store::SegmentStore;
use super::tier::Tier;

/// When a dirty segment is evicted, its dirty neighbours within this many pages on either side are written with it.
const CLUSTER_PAGES: u64 = 256;

/// Runs of pages that wait to be written. A page counts as clean from the moment that it is queued here.
#[derive(Default)]
pub struct WriteBackQueue {
    runs: Vec<(FileId, Range<u64>)>,
}

impl WriteBackQueue {
    /// Queues the dirty pages of the segment `index`, if it has any, and those of the unbroken run of dirty segments
    /// around it, which the device can write with no further seek.
    pub fn push_cluster<P>(&mut self, store: &mut SegmentStore<P>, tiers: &[Tier], index: u32) {
        let segment = &store[index];
        if !segment.is_dirty() {
            return;
        }
        let number = segment.number;
        let reach = CLUSTER_PAGES / tiers[segment.tier()].grid.pages();
        let find_dirty = |number: u64| store.find(segment.file, number).filter(|&index| store[index].is_dirty());
        let mut cluster: Vec<u32> = (number.saturating_sub(reach)..number).rev().map_while(find_dirty).collect();
        cluster.reverse();
        cluster.extend((number..=number + reach).map_while(find_dirty));
        self.push_segments(store, tiers, cluster);
    }

    /// Queues every dirty page, in order of file and position.
    pub fn push_all<P>(&mut self, store: &mut SegmentStore<P>, tiers: &[Tier]) {
        let mut dirty: Vec<u32> =
            store.iter().filter(|(_, segment)| segment.is_dirty()).map(|(index, _)| index).collect();
        dirty.sort_by_key(|&index| (store[index].file.0, store[index].number));
        self.push_segments(store, tiers, dirty);
    }

    /// Removes and returns the queued runs, oldest first.
    pub fn drain(&mut self) -> impl Iterator<Item = (FileId, Range<u64>)> {
        self.runs.drain(..)
    }

    fn push_segments<P>(&mut self, store: &mut SegmentStore<P>, tiers: &[Tier], indices: Vec<u32>) {
        for index in indices {
            let segment = &mut store[index];
            self.push_segment(tiers[segment.tier()].grid, segment);
        }
    }

    /// Queues a segment's dirty pages, joining consecutive pages into runs, and marks the segment clean.
    fn push_segment<P>(&mut self, grid: Grid, segment: &mut Segment<P>) {
        for bit in bits(segment.dirty) {
            let page = grid.page(segment.number, bit);
            match self.runs.last_mut() {
                Some((file, run)) if *file == segment.file && run.end == page => run.end += 1,
                _ => self.runs.push((segment.file, page..page + 1)),
            }
        }
        segment.dirty = 0;
    }
}
