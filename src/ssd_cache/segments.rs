//! How a file's pages map to the SSD cache's segments.

use std::ops::Range;

/// A segment is an aligned run of this many pages of a file. Each segment that is held has one slot on the SSD.
pub const SEGMENT_PAGES: u64 = 32;

/// The numbers of the segments that hold any of `pages`.
pub fn numbers(pages: &Range<u64>) -> Range<u64> {
    if pages.is_empty() { 0..0 } else { pages.start / SEGMENT_PAGES..pages.end.div_ceil(SEGMENT_PAGES) }
}

/// The part of `pages` that lies in the segment `number`.
pub fn within(number: u64, pages: &Range<u64>) -> Range<u64> {
    pages.start.max(number * SEGMENT_PAGES)..pages.end.min((number + 1) * SEGMENT_PAGES)
}

/// One bit for each of `pages` that lies in the segment `number`.
pub fn mask(number: u64, pages: &Range<u64>) -> u32 {
    let pages = within(number, pages);
    (((1u64 << (pages.end - pages.start)) - 1) << (pages.start % SEGMENT_PAGES)) as u32
}
