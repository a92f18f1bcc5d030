//! Which of a tier's files the pool is changing, or has open for writing. No I/O.

use rustc_hash::FxHashMap;

use crate::backend::Inode;
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;

#[derive(Default)]
struct State {
    /// For each file, how many changes and open handles it has.
    counts: FxHashMap<Inode, u32>,
    /// When the pool last changed a file or a name.
    changed_at: Option<Instant>,
}

#[derive(Default)]
pub struct Writers(Mutex<State>);

impl Writers {
    pub(super) fn add(&self, inode: Inode) {
        *self.0.lock().counts.entry(inode).or_default() += 1;
    }

    pub(super) fn remove(&self, inode: Inode) {
        let counts = &mut self.0.lock().counts;
        if let Some(count @ 2..) = counts.remove(&inode) {
            counts.insert(inode, count - 1);
        }
    }

    pub(super) fn note_change(&self) {
        self.0.lock().changed_at = Some(Instant::now());
    }

    pub fn has(&self, inode: Inode) -> bool {
        self.0.lock().counts.contains_key(&inode)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().counts.is_empty()
    }

    /// Whether the pool has changed nothing on the tier since `time`, and is changing nothing now.
    pub(super) fn is_unchanged_since(&self, time: Instant) -> bool {
        let state = self.0.lock();
        state.counts.is_empty() && state.changed_at.is_none_or(|changed| changed < time)
    }
}
