//! Holds the segments and their pages, and finds them by file. It has no say in which segments stay.

use std::ops::{Index, IndexMut, Range};

use rustc_hash::FxHashMap;
use slab::Slab;

use super::group::Pattern;
use super::segment::{Grid, Mask, Segment, bits};
use super::source::{FileId, Source};

/// The bookkeeping for a file takes about an eighth of a page, which matters when files are tiny.
const FILES_PER_PAGE: u64 = 8;

/// All the segments in the cache. Each has an *index*, which stays the same until the segment is removed.
pub struct SegmentStore<P> {
    segments: Slab<Segment<P>>,
    /// For each file that has a segment, the indices of its segments by their numbers. The hasher has no random seed,
    /// so the order of iteration, which decides the order of invalidation, is the same in every run.
    files: FxHashMap<FileId, FxHashMap<u64, u32>>,
    /// The pages in all segments.
    pages_held: u64,
    /// Pages that were dropped, and that the caller has yet to collect.
    freed: Vec<P>,
    /// Files that lost their last segment, and that the caller has yet to be told of.
    emptied: Vec<FileId>,
}

impl<P> SegmentStore<P> {
    /// An empty store.
    pub fn new() -> Self {
        Self {
            segments: Slab::new(),
            files: FxHashMap::default(),
            pages_held: 0,
            freed: Vec::new(),
            emptied: Vec::new(),
        }
    }

    /// The number of segments, in all files.
    pub fn segment_count(&self) -> usize {
        self.segments.len()
    }

    /// The memory that counts against the cache's capacity, in pages: the pages held, and the files' bookkeeping.
    pub fn used_pages(&self) -> u64 {
        self.pages_held + self.files.len() as u64 / FILES_PER_PAGE
    }

    /// The number of pages, in all files.
    #[cfg(test)]
    pub fn pages_held(&self) -> u64 {
        self.pages_held
    }

    /// Whether `file` has any segment.
    pub fn holds(&self, file: FileId) -> bool {
        self.files.contains_key(&file)
    }

    /// How many pages of `file` are held.
    pub fn pages_of_file(&self, file: FileId) -> u64 {
        let Some(indices) = self.files.get(&file) else { return 0 };
        indices.values().map(|&index| u64::from(self[index].len())).sum()
    }

    /// Every segment, with its index.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Segment<P>)> {
        self.segments.iter().map(|(index, segment)| (index as u32, segment))
    }

    /// Every segment's index is below this.
    pub fn index_bound(&self) -> u32 {
        self.segments.capacity() as u32
    }

    /// The segment that has `index`, if one has.
    pub fn get(&self, index: u32) -> Option<&Segment<P>> {
        self.segments.get(index as usize)
    }

    /// The index of segment `number` of `file`.
    pub fn find(&self, file: FileId, number: u64) -> Option<u32> {
        self.files.get(&file)?.get(&number).copied()
    }

    /// The indices of the segments of `file` whose numbers are among `numbers`.
    pub fn find_all(&self, file: FileId, numbers: Range<u64>) -> Vec<u32> {
        let Some(indices) = self.files.get(&file) else { return Vec::new() };
        // The range may cover every possible page, so walk whichever of the range and the file's map is shorter.
        if numbers.end - numbers.start < indices.len() as u64 {
            numbers.filter_map(|number| indices.get(&number).copied()).collect()
        } else {
            indices.iter().filter(|(number, _)| numbers.contains(number)).map(|(_, &index)| index).collect()
        }
    }

    /// `pages` of `file`, without the held pages at either end.
    pub fn trim(&self, file: FileId, grid: Grid, pages: Range<u64>) -> Range<u64> {
        let absent_pages = |number: u64| {
            let present = self.find(file, number).map_or(0, |index| self[index].present);
            let absent = grid.mask(number, &pages) & !present;
            (absent != 0).then_some((number, absent))
        };
        let first = grid.numbers(&pages).find_map(absent_pages);
        let last = grid.numbers(&pages).rev().find_map(absent_pages);
        let (Some((first_number, first_absent)), Some((last_number, last_absent))) = (first, last) else {
            return pages.start..pages.start;
        };
        grid.page(first_number, first_absent.trailing_zeros())..grid.page(last_number, last_absent.ilog2()) + 1
    }

    /// Adds an empty segment, which must not exist yet, and returns its index.
    pub fn insert(&mut self, source: Source, number: u64, pattern: Pattern) -> u32 {
        let index = self.segments.insert(Segment::new(source, number, pattern)) as u32;
        self.files.entry(source.file).or_default().insert(number, index);
        index
    }

    /// Adds the pages in `mask`, which must be absent, to a segment. `make_page` gets each page's number in the file.
    pub fn add_pages(&mut self, index: u32, grid: Grid, mask: Mask, mut make_page: impl FnMut(u64) -> P) {
        self.pages_held += u64::from(mask.count_ones());
        let segment = &mut self[index];
        for bit in bits(mask) {
            segment.insert(bit, make_page(grid.page(segment.number, bit)));
        }
    }

    /// Drops the pages in `mask`, which must be present, from a segment.
    pub fn remove_pages(&mut self, index: u32, mask: Mask) {
        self.pages_held -= u64::from(mask.count_ones());
        self.segments[index as usize].remove(mask, &mut self.freed);
    }

    /// Drops a segment with all its pages. The segment must be in no queue, since its index will be used again.
    pub fn remove(&mut self, index: u32) {
        let mut segment = self.segments.remove(index as usize);
        self.pages_held -= u64::from(segment.len());
        segment.remove(segment.present, &mut self.freed);
        let Some(indices) = self.files.get_mut(&segment.file) else { return };
        indices.remove(&segment.number);
        if indices.is_empty() {
            self.files.remove(&segment.file);
            self.emptied.push(segment.file);
        } else if indices.len() < indices.capacity() / 8 {
            // A file that once filled the cache must not keep a map of that size for its last few segments.
            indices.shrink_to(indices.len() * 2);
        }
    }

    /// The pages dropped since the last call.
    pub fn take_freed(&mut self) -> Vec<P> {
        std::mem::take(&mut self.freed)
    }

    /// A file that has lost its last segment. Each such loss is reported once.
    pub fn pop_emptied(&mut self) -> Option<FileId> {
        self.emptied.pop()
    }
}

impl<P> Index<u32> for SegmentStore<P> {
    type Output = Segment<P>;

    fn index(&self, index: u32) -> &Segment<P> {
        &self.segments[index as usize]
    }
}

impl<P> IndexMut<u32> for SegmentStore<P> {
    fn index_mut(&mut self, index: u32) -> &mut Segment<P> {
        &mut self.segments[index as usize]
    }
}
