//! The pages that the cache holds of one aligned segment of a file.

use std::ops::Range;

use smallvec::SmallVec;

use super::group::Pattern;
use super::source::{FileId, Source};

/// A set of a segment's pages. Bit 0 stands for the segment's first page.
pub type Mask = u64;

/// A segment's history, which is all that an eviction policy sees of the segment.
#[derive(Default)]
pub struct Usage {
    /// Identifies the segment even after its file has left the cache.
    pub ghost_key: u64,
    /// The clock's time at the segment's last use, as the policy defines a use.
    pub stamp: u64,
    /// The tick of the segment's last use. Only `cost` keeps ticks.
    pub tick: u64,
    /// The number of the queue that the segment is assigned to.
    pub queue: u32,
    /// How many uses the policy has counted. Zero for a segment that was only read ahead, or has been demoted.
    pub uses: u8,
    /// Whether the segment's first use was part of a large request. Only `cost` keeps this.
    pub is_large_read: bool,
}

impl Usage {
    /// The number of the queue that the segment is assigned to, as an index.
    pub fn queue(&self) -> usize {
        self.queue as usize
    }
}

/// The unit of queueing and eviction. Any subset of a segment's pages may be present.
pub struct Segment<P> {
    /// The file that the segment is part of.
    pub file: FileId,
    /// The segment's position in its file, counted in segments.
    pub number: u64,
    /// What the eviction policy knows of the segment.
    pub usage: Usage,
    tier: u32,
    /// The pattern of the segment's last use. With the tier, it names the segment's group.
    pub pattern: Pattern,
    /// Whether the segment is in L1, the list of segments that may keep the pages prefetched for a random miss.
    pub in_l1: bool,
    /// Whether the segment was read ahead of a stream that has not reached it. Such a segment is in no group's queue.
    pub is_readahead: bool,
    /// Whether the segment was fetched for a walk through files, and has been used no more than once.
    pub is_walked: bool,
    /// Whether the SSD cache was last seen to hold the same pages, so that a miss would not reach the tier.
    pub is_on_ssd: bool,
    /// The pages that are held.
    pub present: Mask,
    /// The present pages that nobody has asked for. The other present pages are called *cached*.
    pub prefetched: Mask,
    /// The present pages that have yet to be written to the tier.
    pub dirty: Mask,
    /// One for each bit of `present`, in order.
    pages: SmallVec<[P; 1]>,
}

impl<P> Segment<P> {
    /// Segment `number` of a file, with no pages and no history.
    pub fn new(source: Source, number: u64, pattern: Pattern) -> Self {
        let ghost_key = (source.name ^ number).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        Self {
            file: source.file,
            number,
            usage: Usage { ghost_key, ..Usage::default() },
            tier: source.tier as u32,
            pattern,
            in_l1: false,
            is_readahead: false,
            is_walked: false,
            is_on_ssd: false,
            present: 0,
            prefetched: 0,
            dirty: 0,
            pages: SmallVec::new(),
        }
    }

    /// The number of the tier that the segment's file is on.
    pub fn tier(&self) -> usize {
        self.tier as usize
    }

    /// Whether any page has yet to be written to the tier.
    pub fn is_dirty(&self) -> bool {
        self.dirty != 0
    }

    /// How many pages are present.
    pub fn len(&self) -> u32 {
        self.present.count_ones()
    }

    /// How many of the present pages have been asked for.
    pub fn cached_len(&self) -> u32 {
        (self.present & !self.prefetched).count_ones()
    }

    /// Where in `pages` the page of `bit` is, or would go.
    fn position(&self, bit: u32) -> usize {
        (self.present & ((1 << bit) - 1)).count_ones() as usize
    }

    /// The page of `bit`, which must be present.
    pub fn page(&mut self, bit: u32) -> &mut P {
        let position = self.position(bit);
        &mut self.pages[position]
    }

    /// Adds the page of `bit`, which must be absent.
    pub fn insert(&mut self, bit: u32, page: P) {
        self.pages.insert(self.position(bit), page);
        self.present |= 1 << bit;
    }

    /// Moves the present pages in `mask` to `freed`.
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

/// The positions of the set bits of `mask`, in ascending order.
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
    /// The base-2 logarithm of the pages in a segment.
    shift: u32,
}

impl Grid {
    /// A grid of segments of `pages` pages, which must be a power of two and at most the width of a `Mask`.
    pub fn new(pages: u64) -> Self {
        Self { shift: pages.ilog2() }
    }

    /// The pages in a whole segment.
    pub fn pages(self) -> u64 {
        1 << self.shift
    }

    /// The number in its file of page `bit` of segment `number`.
    pub fn page(self, number: u64, bit: u32) -> u64 {
        (number << self.shift) + u64::from(bit)
    }

    /// The numbers of the segments that overlap `pages`.
    pub fn numbers(self, pages: &Range<u64>) -> Range<u64> {
        if pages.is_empty() { 0..0 } else { pages.start >> self.shift..((pages.end - 1) >> self.shift) + 1 }
    }

    /// The part of `pages` that lies in segment `number`.
    pub fn mask(self, number: u64, pages: &Range<u64>) -> Mask {
        // The pages of the segment that come before `page`.
        let below = |page: u64| match page.saturating_sub(number << self.shift).min(self.pages()) {
            0 => 0,
            count => Mask::MAX >> (64 - count),
        };
        below(pages.end) & !below(pages.start)
    }
}
