//! The watches on single files that an index rests on, beside those on its directories.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::backend::Interest;
use crate::runtime::Instant;
use crate::watch::{Watch, Watcher};

/// The RAM that a file's watch takes, here and in the watcher.
const FILE_WATCH_BYTES: usize = 160;

pub struct Watches {
    pub watcher: Arc<Watcher>,
    /// When the records that rest on these watches last began to be verified.
    pub since: Instant,
    sees_every_file: bool,
    /// By inode number.
    pub files: FxHashMap<u64, Watch>,
}

impl Watches {
    pub fn new(watcher: Arc<Watcher>) -> Self {
        Self { sees_every_file: watcher.sees_every_file(), watcher, since: Instant::now(), files: FxHashMap::default() }
    }

    pub(super) fn weight(&self) -> usize {
        self.files.len() * FILE_WATCH_BYTES
    }

    /// Whether every change to the file with this inode `number` raises an event, by whatever name it is made.
    pub fn sees_file(&self, number: u64) -> bool {
        self.sees_every_file || self.files.contains_key(&number)
    }

    pub fn has_room_for_file(&self) -> bool {
        self.watcher.room(Interest::FirstChange) > 0
    }
}
