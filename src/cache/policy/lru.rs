//! `lru`: evicts the segment that was used least recently, whatever a miss on it would cost.

use super::interface::{Candidate, EvictionPolicy};
use crate::cache::clock::Clock;

/// Least recently used.
pub struct Lru;

impl EvictionPolicy for Lru {
    fn value(&self, tail: &Candidate<'_>, _clock: &Clock) -> f64 {
        tail.usage.stamp as f64
    }
}
