//! The pages that the cache holds of one aligned segment of a file.

use std::ops::Range;

use smallvec::SmallVec;

use super::{FileId, Pattern, Source};

/// A set of a segment's pages, a bit each.
pub type Mask = u64;

pub struct Segment<P> {
    pub file: FileId,
    pub number: u64,
    /// Names it even after its file has left the cache.
    pub key: u64,
    /// The time of its last use, in pages and in ticks.
    pub stamp: u64,
    pub tick: u64,
    /// The lane that it is queued in.
    pub lane: u32,
    pub uses: u8,
    pub read_large: bool,
    pub tier: u32,
    pub pattern: Pattern,
    pub in_l1: bool,
    /// Read ahead of a stream that has not got here yet. Such a segment is in no group's queue.
    pub awaited: bool,
    pub present: Mask,
    /// The present pages that nobody has asked for. The others are *cached*.
    pub prefetched: Mask,
    /// The pages that the tier has yet to be given.
    pub dirty: Mask,
    /// One for each bit of `present`, in order.
    pages: SmallVec<[P; 1]>,
}

impl<P> Segment<P> {
    pub fn new(source: Source, number: u64, pattern: Pattern) -> Self {
        Self {
            file: source.file,
            number,
            key: (source.name ^ number).wrapping_mul(0x9E37_79B9_7F4A_7C15),
            stamp: 0,
            tick: 0,
            lane: 0,
            uses: 0,
            read_large: false,
            dirty: 0,
            tier: source.tier as u32,
            pattern,
            in_l1: false,
            awaited: false,
            present: 0,
            prefetched: 0,
            pages: SmallVec::new(),
        }
    }

    pub fn len(&self) -> u32 {
        self.present.count_ones()
    }

    pub fn cached_len(&self) -> u32 {
        (self.present & !self.prefetched).count_ones()
    }

    fn position(&self, bit: u32) -> usize {
        (self.present & ((1 << bit) - 1)).count_ones() as usize
    }

    /// The page must be present.
    pub fn page(&mut self, bit: u32) -> &mut P {
        let position = self.position(bit);
        &mut self.pages[position]
    }

    /// The page must be absent.
    pub fn insert(&mut self, bit: u32, page: P) {
        self.pages.insert(self.position(bit), page);
        self.present |= 1 << bit;
    }

    pub fn remove(&mut self, mask: Mask, freed: &mut Vec<P>) {
        let mut held = bits(self.present);
        for page in std::mem::take(&mut self.pages) {
            match held.next() {
                Some(bit) if mask & (1 << bit) == 0 => self.pages.push(page),
                _ => freed.push(page),
            }
        }
        self.present &= !mask;
        self.prefetched &= !mask;
        self.dirty &= !mask;
    }
}

pub fn bits(mut mask: Mask) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(bit)
    })
}

/// How a file's pages fall into segments.
#[derive(Clone, Copy)]
pub struct Grid {
    shift: u32,
}

impl Grid {
    /// `pages` is a power of two, at most the width of a `Mask`.
    pub fn new(pages: u64) -> Self {
        Self { shift: pages.ilog2() }
    }

    pub fn pages(self) -> u64 {
        1 << self.shift
    }

    pub fn page(self, number: u64, bit: u32) -> u64 {
        (number << self.shift) + u64::from(bit)
    }

    /// The segments that hold any of `pages`.
    pub fn numbers(self, pages: &Range<u64>) -> Range<u64> {
        if pages.is_empty() { 0..0 } else { pages.start >> self.shift..((pages.end - 1) >> self.shift) + 1 }
    }

    /// Those of `pages` that lie in a segment.
    pub fn mask(self, number: u64, pages: &Range<u64>) -> Mask {
        let below = |page: u64| match page.saturating_sub(number << self.shift).min(self.pages()) {
            0 => 0,
            count => Mask::MAX >> (64 - count),
        };
        below(pages.end) & !below(pages.start)
    }
}
