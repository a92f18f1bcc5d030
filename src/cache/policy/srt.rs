//! `srt`: LRU that protects the segments that were used twice, and also the dirty ones.

use super::interface::{Candidate, EvictionPolicy};
use super::protection::{self, PROTECTED};
use crate::cache::clock::Clock;
use crate::cache::segment::Usage;

/// Segmented LRU that protects by reuse and by writes.
pub struct Srt;

impl EvictionPolicy for Srt {
    fn value(&self, tail: &Candidate<'_>, clock: &Clock) -> f64 {
        protection::value(tail, clock)
    }

    fn queue_for(&self, usage: &Usage, is_dirty: bool) -> usize {
        protection::queue_for(protection::is_reused(usage) || protection::is_recently_dirty(usage, is_dirty))
    }

    fn protected_queue(&self) -> Option<usize> {
        Some(PROTECTED)
    }
}
