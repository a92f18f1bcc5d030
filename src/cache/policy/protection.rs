//! What `slru`, `swt` and `srt` share (Kim, Noh and Won, 1997). Each group has a probationary queue and a protected
//! one, and the three policies differ only in which segments they protect.

use super::interface::Candidate;
use crate::cache::clock::Clock;
use crate::cache::group::position_in_group;
use crate::cache::segment::Usage;

/// The position in its group of the queue that is evicted from first.
const PROBATION: usize = 0;
/// The position in its group of the queue that is evicted from only when all probationary queues are empty.
pub const PROTECTED: usize = 1;

/// Whether a segment has been used again since it entered the cache.
pub fn is_reused(usage: &Usage) -> bool {
    usage.uses > 1
}

/// Whether a segment is dirty, and has been used since it was last demoted. Demotion sets `uses` to zero, and without
/// that test a demoted dirty segment would go straight back to the protected queue.
pub fn is_recently_dirty(usage: &Usage, is_dirty: bool) -> bool {
    is_dirty && usage.uses > 0
}

/// The position in its group of the queue for a segment.
pub fn queue_for(is_protected: bool) -> usize {
    if is_protected { PROTECTED } else { PROBATION }
}

/// Orders tails by their stamps, with every protected tail above every probationary one.
pub fn value(tail: &Candidate<'_>, clock: &Clock) -> f64 {
    let is_protected = position_in_group(tail.usage.queue()) == PROTECTED;
    // No stamp is later than `now`, so this bonus outweighs any difference of stamps.
    let bonus = if is_protected { clock.now + 1 } else { 0 };
    (bonus + tail.usage.stamp) as f64
}
