//! `swt`: LRU that protects dirty segments, so that more writes to them merge before they are written back.

use super::interface::{Candidate, EvictionPolicy};
use super::protection::{self, PROTECTED};
use crate::cache::clock::Clock;
use crate::cache::segment::Usage;

/// Segmented LRU that protects by writes alone.
pub struct Swt;

impl EvictionPolicy for Swt {
    fn value(&self, tail: &Candidate<'_>, clock: &Clock) -> f64 {
        protection::value(tail, clock)
    }

    fn queue_for(&self, usage: &Usage, is_dirty: bool) -> usize {
        protection::queue_for(protection::is_recently_dirty(usage, is_dirty))
    }

    fn protected_queue(&self) -> Option<usize> {
        Some(PROTECTED)
    }
}
