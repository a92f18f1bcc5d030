//! `timestamp`: evicts the tail with the least cost × timestamp, the literal rule of Park and Park (2012).
//!
//! The rule decays with uptime. As stamps grow, the ratio of any two nears one, and cost alone comes to decide.

use super::interface::{Candidate, EvictionPolicy};
use crate::cache::clock::Clock;
use crate::cache::segment::Usage;

/// Cost-weighted timestamps.
pub struct Timestamp;

impl EvictionPolicy for Timestamp {
    fn value(&self, tail: &Candidate<'_>, _clock: &Clock) -> f64 {
        tail.usage.stamp as f64 * tail.miss_cost()
    }

    /// The paper stamps a block only when it misses. A hit moves the segment to its queue's head with its old stamp.
    fn restamp(&self, _usage: &mut Usage, _clock: &mut Clock) {}
}
