//! Whether the kernel's pages of one file are right. No I/O.
//!
//! A *fill* is a read whose answer the kernel keeps. Its pages are in the kernel's cache, and locked, from before the request
//! until after the answer. So a drop that begins after a fill has been noted waits for that fill, and removes its pages.
//!
//! A write is not so orderly. The kernel copies the new bytes into its pages, unlocks those, and only then sends the write.
//! If the pages are dropped in between, a reader fills them with the old bytes again, which then outlast the write.

use std::ops::Range;

use smallvec::SmallVec;

use crate::base::ranges::overlap;
use crate::files::Epoch;

/// Further fills are merged into the last one.
const MAX_RECENT_FILLS: usize = 16;
/// Stands for any thread. It is also the id of each thread that the daemon cannot see.
const ANY_THREAD: u32 = 0;

/// Names a drop of all pages that has begun.
#[derive(Clone, Copy, PartialEq)]
pub struct DropId(u64);

/// Counts the changes that a fill must look out for while it is under way.
#[derive(Clone, Copy, Default)]
pub struct Crossings {
    /// The writes that were answered before their pages had been dropped.
    pub overtaken: u64,
    pub truncations_begun: u64,
    pub truncations_ended: u64,
}

#[derive(Default)]
pub struct Pages {
    /// No page is from an earlier epoch. `None` if there is no page.
    oldest: Option<Epoch>,
    /// A drop that is not yet known to have ended, with the earliest epoch of the fills since it began.
    dropping: Option<(DropId, Option<Epoch>)>,
    drop_count: u64,
    /// The fills since the last write, each with the thread that caused it.
    recent_fills: SmallVec<[(Range<u64>, u32); 1]>,
    /// The fills that have yet to be answered.
    unanswered_fills: SmallVec<[Range<u64>; 1]>,
    /// The thread whose fill has last reached the file's end, until the file next grows.
    pub end_filler: Option<u32>,
    pub crossings: Crossings,
}

fn is_current(oldest: Option<Epoch>, now: Epoch) -> bool {
    now != Epoch::NEVER && oldest.is_none_or(|oldest| oldest >= now)
}

impl Pages {
    pub fn may_exist(&self) -> bool {
        self.oldest.is_some()
    }

    /// Whether each page is right for a file that is in the epoch `now`.
    pub fn are_current(&self, now: Epoch) -> bool {
        is_current(self.oldest, now)
    }

    /// Whether some page may be wrong, and no drop that has begun will remove it.
    pub fn need_drop(&self, now: Epoch) -> bool {
        let left = self.dropping.map_or(self.oldest, |(_, oldest_since)| oldest_since);
        left.is_some_and(|oldest| oldest < now)
    }

    /// The kernel is getting pages that were right in `epoch`.
    pub fn add(&mut self, epoch: Epoch) {
        let include = |oldest: &mut Option<Epoch>| *oldest = Some(oldest.map_or(epoch, |oldest| oldest.min(epoch)));
        include(&mut self.oldest);
        if let Some((_, oldest_since)) = &mut self.dropping {
            include(oldest_since);
        }
    }

    /// Any page may be wrong, whatever its epoch.
    pub fn distrust(&mut self) {
        if self.may_exist() {
            self.add(Epoch::NEVER);
        }
    }

    /// Every page has been overwritten with the bytes of `epoch`.
    pub fn replace_all(&mut self, epoch: Epoch) {
        (self.oldest, self.dropping) = (Some(epoch), None);
    }

    /// Call this before the kernel is told to drop all pages of a file that is in the epoch `now`. Drops that overlap share
    /// an id where they can, so that a stream of opens cannot keep each other from ending.
    pub fn begin_drop(&mut self, now: Epoch) -> DropId {
        match self.dropping {
            Some((id, oldest_since)) if is_current(oldest_since, now) => id,
            _ => {
                self.drop_count += 1;
                self.dropping.insert((DropId(self.drop_count), None)).0
            }
        }
    }

    pub fn end_drop(&mut self, id: DropId) {
        if let Some((_, oldest_since)) = self.dropping.take_if(|(pending, _)| *pending == id) {
            self.oldest = oldest_since;
        }
    }

    pub fn note_unanswered(&mut self, bytes: Range<u64>) {
        self.unanswered_fills.push(bytes);
    }

    pub fn note_answered(&mut self, bytes: &Range<u64>) {
        if let Some(position) = self.unanswered_fills.iter().position(|unanswered| unanswered == bytes) {
            self.unanswered_fills.swap_remove(position);
        }
    }

    pub fn is_being_filled(&self, offset: u64) -> bool {
        self.unanswered_fills.iter().any(|bytes| bytes.contains(&offset))
    }

    /// Call this before reading `bytes` for a fill that `thread` has caused.
    pub fn note_fill(&mut self, bytes: Range<u64>, thread: u32, epoch: Epoch) {
        self.add(epoch);
        let is_full = self.recent_fills.len() == MAX_RECENT_FILLS;
        match self.recent_fills.last_mut() {
            Some((last, filler)) if is_full || (*filler == thread && last.end == bytes.start) => {
                *last = last.start.min(bytes.start)..last.end.max(bytes.end);
                if *filler != thread {
                    *filler = ANY_THREAD;
                }
            }
            _ => self.recent_fills.push((bytes, thread)),
        }
    }

    /// Call this when the write of `bytes` by `thread` has been made. Returns the threads whose fills may have put the
    /// old bytes back. The kernel sends a file's writes one at a time, so only a fill since the last write can have
    /// done that.
    pub fn take_crossing_fills(&mut self, bytes: &Range<u64>, thread: u32) -> Vec<u32> {
        let crosses = |(filled, filler): &(Range<u64>, u32)| {
            (*filler != thread || thread == ANY_THREAD) && !overlap(filled, bytes).is_empty()
        };
        std::mem::take(&mut self.recent_fills).into_iter().filter(crosses).map(|(_, filler)| filler).collect()
    }

    /// Call this when the file's last handle has been closed.
    pub fn forget_fills(&mut self) {
        self.recent_fills = SmallVec::new();
        self.unanswered_fills.shrink_to_fit();
    }
}
