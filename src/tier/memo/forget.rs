//! Taking things out of the memo: because they changed, or to keep it small.

use std::ops::Bound;
use std::path::{Path, PathBuf};

use super::{Memo, State};
use crate::tier::Inode;
use crate::tier::watch::{Event, WatchId, Watcher};

impl Memo {
    pub(super) const MOST_SLOTS: usize = 1 << 17;
    const MOST_DIRS: usize = 1 << 14;

    /// Forgets everything. `watch` says whether the filesystem reports all of its changes.
    pub fn reset(&mut self, watch: bool) {
        self.drop_tree(Path::new(""));
        self.attrs.clear();
        self.root = None;
        self.watcher = watch.then(Watcher::new).flatten();
    }

    /// Applies the changes that the watcher has seen.
    pub fn catch_up(&mut self) {
        for event in self.watcher.as_ref().map(|watcher| watcher.drain()).unwrap_or_default() {
            let dir = |id: WatchId| self.watches.get(&id).cloned();
            match event {
                Event::Name(id, name) => dir(id).into_iter().for_each(|dir| self.name_changed(&dir.join(&name))),
                Event::Attr(id, name) => match (dir(id), name) {
                    (Some(dir), Some(name)) => self.attr_changed(&dir.join(name)),
                    (Some(dir), None) => self.dir_changed(&dir),
                    (None, _) => {}
                },
                Event::Ended(id) => dir(id).into_iter().for_each(|dir| self.drop_tree(&dir)),
                Event::Overflow => self.drop_tree(Path::new("")),
            }
        }
        self.keep_in_bounds();
    }

    /// `path` may have come, gone, or been replaced.
    pub fn name_changed(&mut self, path: &Path) {
        self.drop_tree(path);
        self.clock += 1;
        self.set_slot(path, State::Unsure, Some(self.clock));
        if let Some(parent) = path.parent() {
            self.dir_changed(parent);
        }
    }

    fn dir_changed(&mut self, path: &Path) {
        self.clock += 1;
        if let Some(dir) = self.dirs.get_mut(path) {
            dir.changed = self.clock;
        }
        if let Some(inode) = self.inode_at(path) {
            self.inode_changed(inode);
        }
    }

    fn attr_changed(&mut self, path: &Path) {
        self.clock += 1;
        let state = self.state_at(path).unwrap_or(State::Unsure);
        self.set_slot(path, state, Some(self.clock));
        if let State::Present(_, inode) = state {
            self.inode_changed(inode);
        }
    }

    pub fn inode_changed(&mut self, inode: Inode) {
        self.clock += 1;
        self.inode_changed.insert(inode.number as u8, self.clock);
        if let Some(known) = self.attrs.get_mut(&inode) {
            known.changed = true;
        }
    }

    /// Forgets what is remembered of a file that turns out to have other attributes.
    pub fn correct(&mut self, attr: &crate::tier::Attr) {
        let differs = |known: &super::Known| (known.attr.ctime, known.attr.size) != (attr.ctime, attr.size);
        if self.attrs.get(&attr.inode).is_some_and(differs) {
            self.inode_changed(attr.inode);
        }
    }

    pub fn begin_change(&mut self, inode: Inode) {
        *self.busy.entry(inode).or_default() += 1;
        self.inode_changed(inode);
    }

    pub fn end_change(&mut self, inode: Inode) {
        if let Some(count @ 2..) = self.busy.remove(&inode) {
            self.busy.insert(inode, count - 1);
        }
        self.inode_changed(inode);
    }

    fn state_at(&self, path: &Path) -> Option<State> {
        Some(self.dirs.get(path.parent()?)?.names.get(path.file_name()?)?.state)
    }

    fn inode_at(&self, path: &Path) -> Option<Inode> {
        match self.state_at(path) {
            Some(State::Present(_, inode)) => Some(inode),
            _ => self.root.filter(|_| path.as_os_str().is_empty()),
        }
    }

    /// Forgets what is in and below the directory at `path`.
    pub(super) fn drop_tree(&mut self, path: &Path) {
        if !self.holds_dir(path) {
            return;
        }
        // With its watch goes the guarantee for its own attributes.
        if let Some(known) = self.inode_at(path).and_then(|inode| self.attrs.get_mut(&inode)) {
            (known.watched, known.changed) = (false, true);
        }
        let from = self.dirs.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
        let below: Vec<PathBuf> = from.map(|(key, _)| key).take_while(|key| key.starts_with(path)).cloned().collect();
        for key in below {
            let Some(dir) = self.dirs.remove(&key) else { continue };
            self.slots -= dir.names.len();
            for slot in dir.names.values() {
                if let State::Present(_, inode) = slot.state {
                    self.attrs.remove(&inode);
                }
            }
            self.unwatch(dir.watch);
        }
    }

    pub(super) fn unwatch(&mut self, watch: Option<WatchId>) {
        if let Some((id, watcher)) = watch.zip(self.watcher.as_ref()) {
            self.watches.remove(&id);
            watcher.remove(id);
        }
    }

    /// Drops the least recently used directories. A use touches every directory on the way, so leaves go first.
    pub(super) fn keep_in_bounds(&mut self) {
        let within = |memo: &Self, eighths: usize| {
            memo.slots <= Self::MOST_SLOTS * eighths / 8 && memo.dirs.len() <= Self::MOST_DIRS * eighths / 8
        };
        if within(self, 8) {
            return;
        }
        let mut by_use: Vec<(u64, PathBuf)> = self.dirs.iter().map(|(path, dir)| (dir.used, path.clone())).collect();
        by_use.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| b.1.cmp(&a.1)));
        for (_, path) in by_use {
            if within(self, 7) {
                break;
            }
            self.drop_tree(&path);
        }
    }
}
