//! `slru`: LRU that protects the segments that were used twice, so that a scan cannot evict them.

use super::interface::{Candidate, EvictionPolicy};
use super::protection::{self, PROTECTED};
use crate::cache::clock::Clock;
use crate::cache::segment::Usage;

/// Segmented LRU.
pub struct Slru;

impl EvictionPolicy for Slru {
    fn value(&self, tail: &Candidate<'_>, clock: &Clock) -> f64 {
        protection::value(tail, clock)
    }

    fn queue_for(&self, usage: &Usage, _is_dirty: bool) -> usize {
        protection::queue_for(protection::is_reused(usage))
    }

    fn protected_queue(&self) -> Option<usize> {
        Some(PROTECTED)
    }
}
