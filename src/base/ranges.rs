//! Arithmetic on ranges of bytes and pages.

use std::ops::Range;

use super::constants::PAGE;

/// Every byte, or every page, that a file can have.
pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// The pages that hold any of `len` bytes from `offset`.
pub fn pages_of(offset: u64, len: u64) -> Range<u64> {
    offset / PAGE..offset.saturating_add(len).div_ceil(PAGE)
}

/// The part that two ranges share, which may be empty.
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
