//! Pages that are written to the cache first, and to their tier when they are evicted.

use std::ops::Range;

use super::segment::{Segment, bits};
use super::{Cache, FileId, Pattern, Source};

/// How far to either side an evicted dirty page takes its neighbours along.
const CLUSTER_PAGES: u64 = 256;

impl<P> Cache<P> {
    /// Takes in `pages` as dirty. `page` makes those that are not held. Returns how many were.
    pub fn write(
        &mut self,
        source: Source,
        pattern: Pattern,
        pages: &Range<u64>,
        mut page: impl FnMut(u64) -> P,
    ) -> u64 {
        let (grid, mut hits) = (self.tiers[source.tier].grid, 0);
        for number in grid.numbers(pages) {
            let (known, written) = (self.find(source.file, number), grid.mask(number, pages));
            let index = known.unwrap_or_else(|| self.insert(Segment::new(source, number, pattern)));
            let segment = &self.segments[index as usize];
            let (new, unused) = (written & !segment.present, known.is_none() || segment.awaited);
            if known.is_some() {
                self.unlink(index, true);
            }
            if unused {
                self.recognise(index, pages.end - pages.start);
            } else if new != written {
                self.count_use(index);
            }
            hits += u64::from((written & !new).count_ones());
            self.held += u64::from(new.count_ones());
            self.advance(u64::from(new.count_ones()));
            let segment = &mut self.segments[index as usize];
            bits(new).for_each(|bit| segment.insert(bit, page(grid.page(number, bit))));
            segment.dirty |= written;
            segment.prefetched &= !written;
            (segment.awaited, segment.pattern, segment.uses) = (false, pattern, segment.uses.max(1));
            if new != 0 {
                segment.stamp = self.now;
            }
            self.restamp(index);
            self.link(index);
            self.demote();
            self.make_room();
        }
        hits
    }

    /// The tier has been given `pages`.
    pub fn clean(&mut self, source: Source, pages: &Range<u64>) {
        let grid = self.tiers[source.tier].grid;
        for index in self.overlapping(source, pages) {
            let segment = &mut self.segments[index as usize];
            let was_dirty = segment.dirty != 0;
            segment.dirty &= !grid.mask(segment.number, pages);
            if was_dirty && segment.dirty == 0 {
                self.unlink(index, false);
                self.restamp(index);
                self.link(index);
            }
        }
    }

    /// The runs of dirty pages that have been evicted since the last call. The caller must write them.
    pub fn take_write_backs(&mut self) -> impl Iterator<Item = (FileId, Range<u64>)> {
        self.owed.drain(..)
    }

    /// Owes the dirty pages of a segment that is about to be evicted, and those of its dirty neighbours, which the
    /// device can write at no further seek.
    pub(super) fn owe(&mut self, index: u32) {
        let segment = &self.segments[index as usize];
        if segment.dirty == 0 {
            return;
        }
        let (file, number) = (segment.file, segment.number);
        let reach = CLUSTER_PAGES / self.tiers[segment.tier as usize].grid.pages();
        let dirty = |number: u64| self.find(file, number).filter(|&index| self.segments[index as usize].dirty != 0);
        let mut cluster: Vec<u32> = (number.saturating_sub(reach)..number).rev().map_while(dirty).collect();
        cluster.reverse();
        cluster.extend((number..=number + reach).map_while(dirty));
        cluster.into_iter().for_each(|index| self.owe_one(index));
    }

    fn owe_one(&mut self, index: u32) {
        let segment = &self.segments[index as usize];
        let grid = self.tiers[segment.tier as usize].grid;
        for page in bits(segment.dirty).map(|bit| grid.page(segment.number, bit)) {
            match self.owed.last_mut() {
                Some((file, run)) if *file == segment.file && run.end == page => run.end += 1,
                _ => self.owed.push((segment.file, page..page + 1)),
            }
        }
        self.segments[index as usize].dirty = 0;
    }

    /// Owes every dirty page, as an unmount would.
    pub fn queue_all_write_backs(&mut self) {
        let mut dirty: Vec<_> = self.segments.iter().filter(|(_, segment)| segment.dirty != 0).collect();
        dirty.sort_by_key(|(_, segment)| (segment.file.0, segment.number));
        for index in dirty.into_iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.owe_one(index as u32);
        }
    }
}
