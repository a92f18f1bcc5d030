//! The watches that an index rests on.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::backend::{Descriptor, WatchId, Watcher};

pub struct Watches {
    pub watcher: Arc<dyn Watcher>,
    /// The watcher is from `Backend::watch_filesystem`, so no file needs a watch of its own.
    pub sees_every_file: bool,
    max_count: usize,
    dirs: FxHashMap<WatchId, PathBuf>,
    /// The inode number of each file that has a watch of its own.
    files: FxHashMap<WatchId, u64>,
    watched_numbers: FxHashSet<u64>,
    /// The highest id that an event has had which was of no known watch. A file's watch ends with its first event, and that
    /// may come before the watch is noted.
    last_stray_id: WatchId,
}

impl Watches {
    pub fn new(watcher: Arc<dyn Watcher>, sees_every_file: bool, max_count: usize) -> Self {
        let (dirs, files, watched_numbers) = Default::default();
        Self { watcher, sees_every_file, max_count, dirs, files, watched_numbers, last_stray_id: 0 }
    }

    /// How much RAM the files' watches take.
    pub(super) fn weight(&self) -> usize {
        self.files.len() * 48
    }

    pub(super) fn add_dir(&mut self, path: &Path, dir: &dyn Descriptor) -> Option<WatchId> {
        let has_room = self.dirs.len() + self.files.len() < self.max_count;
        // The kernel has one watch for a directory, however many paths lead to the directory. Only one path gets it.
        let id = has_room.then(|| self.watcher.add(dir)).flatten().filter(|id| !self.dirs.contains_key(id))?;
        self.dirs.insert(id, path.to_owned());
        Some(id)
    }

    pub(super) fn remove_dir(&mut self, id: WatchId) {
        self.dirs.remove(&id);
        self.watcher.remove(id);
    }

    pub(super) fn dir(&self, id: WatchId) -> Option<PathBuf> {
        self.dirs.get(&id).cloned()
    }

    /// Whether every change to the file with this inode `number` raises an event, by whatever name it is made.
    pub fn sees_file(&self, number: u64) -> bool {
        self.sees_every_file || self.watched_numbers.contains(&number)
    }

    /// Files get at most half of the watches, since a directory without one is of no use at all.
    pub fn has_room_for_file(&self) -> bool {
        self.files.len() < self.max_count / 2 && self.dirs.len() + self.files.len() < self.max_count
    }

    /// Notes what `Watcher::add_file` has returned. Returns false if the watch may have ended already.
    pub fn note_file(&mut self, id: WatchId, number: u64) -> bool {
        let is_alive = id > self.last_stray_id;
        if is_alive {
            self.files.insert(id, number);
            self.watched_numbers.insert(number);
        }
        is_alive
    }

    /// For an event that is of no directory: the inode number of the file whose watch the event has ended.
    pub(super) fn take_file(&mut self, id: WatchId) -> Option<u64> {
        let number = self.files.remove(&id).inspect(|number| _ = self.watched_numbers.remove(number));
        if number.is_none() {
            self.last_stray_id = self.last_stray_id.max(id);
        }
        number
    }
}
