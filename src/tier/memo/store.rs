//! Taking answers into the memo.

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{Dir, Entry, Known, Memo, Slot, Stamp, State};
use crate::base::TTL;

use crate::tier::{Attr, Inode, Kind};

impl Memo {
    /// Whether an answer about `path` that was asked for at `stamp` still holds.
    fn admits(&self, path: &Path, stamp: Stamp) -> bool {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { return true };
        let dir = self.dirs.get(parent);
        dir.is_some_and(|dir| dir.floor <= stamp && dir.names.get(name).is_none_or(|slot| slot.changed <= stamp))
    }

    fn inode_is_settled(&self, inode: Inode, stamp: Stamp) -> bool {
        !self.busy.contains_key(&inode) && self.inode_changed.get(&(inode.number as u8)).is_none_or(|&at| at <= stamp)
    }

    /// Starts to remember the directory at `path`, which was opened after `stamp`, and to watch it through `fd`.
    /// Returns whether it is watched, or `None` if nothing was done.
    pub fn add_dir(&mut self, path: &Path, stamp: Stamp, fd: Option<BorrowedFd<'_>>) -> Option<bool> {
        if self.holds_dir(path) || !self.admits(path, stamp) {
            return None;
        }
        // The kernel has one watch for a directory, under however many paths we know it.
        let watch = self.watcher.as_ref().zip(fd).and_then(|(watcher, fd)| watcher.add(fd));
        let watch = watch.filter(|id| !self.watches.contains_key(id));
        self.watches.extend(watch.map(|id| (id, path.to_owned())));
        self.clock += 1;
        let dir = Dir {
            names: HashMap::new(),
            listed: None,
            watch,
            floor: self.clock,
            changed: self.clock,
            used: self.uses,
            rechecks: (Instant::now(), 0),
            misses: (0, Duration::ZERO),
            listing_took: Duration::ZERO,
        };
        self.dirs.insert(path.to_owned(), dir);
        Some(watch.is_some())
    }

    /// Stores what is at `path`, or that nothing is.
    pub fn store(&mut self, path: &Path, stamp: Stamp, found: Option<&Attr>) {
        if !self.admits(path, stamp) {
            return;
        }
        if !found.is_some_and(Attr::is_dir) {
            self.drop_tree(path);
        }
        let state = found.map_or(State::Absent, |attr| State::Present(attr.kind, attr.inode));
        self.set_slot(path, state, None);
        if let Some(attr) = found.filter(|attr| self.inode_is_settled(attr.inode, stamp)) {
            self.store_attr(path, stamp, attr);
        }
        self.keep_in_bounds();
    }

    fn store_attr(&mut self, path: &Path, stamp: Stamp, attr: &Attr) {
        let changed = attr.is_dir() && self.dirs.get(path).is_some_and(|dir| dir.changed > stamp);
        // What happens inside a directory is reported only to a watch on that directory.
        let watched = self.is_watched(path.parent().filter(|_| !attr.is_dir()).unwrap_or(path));
        let same = self.attrs.get(&attr.inode).filter(|known| !known.changed && known.attr.ctime == attr.ctime);
        let lacks = same.map_or(0, |known| known.lacks);
        self.attrs.insert(attr.inode, Known { attr: *attr, at: Instant::now(), watched, changed, lacks });
    }

    /// A slot keeps the stamp of its last change unless `changed` gives another.
    pub(super) fn set_slot(&mut self, path: &Path, state: State, changed: Option<Stamp>) {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else {
            if let State::Present(_, inode) = state {
                self.root = Some(inode);
            }
            return;
        };
        let Some(dir) = self.dirs.get_mut(parent) else { return };
        let at = Instant::now();
        let Some(slot) = dir.names.get_mut(name) else {
            dir.names.insert(name.into(), Slot { state, at, changed: changed.unwrap_or(0) });
            self.slots += 1;
            return;
        };
        let old = std::mem::replace(slot, Slot { state, at, changed: changed.unwrap_or(slot.changed) });
        if let State::Present(_, inode) = old.state
            && !matches!(state, State::Present(_, same) if same == inode)
        {
            self.attrs.remove(&inode);
        }
    }

    pub fn store_listing(&mut self, path: &Path, stamp: Stamp, entries: &[Entry], took: Duration) {
        let Some(dir) = self.dirs.get_mut(path).filter(|dir| dir.floor <= stamp) else { return };
        (dir.misses, dir.listing_took) = ((0, Duration::ZERO), took);
        if entries.len() > Self::MOST_SLOTS * 7 / 8 {
            dir.listed = None;
            return;
        }
        let at = Instant::now();
        let slot = |entry: &Entry| Slot { state: State::Present(entry.kind, entry.inode), at, changed: 0 };
        let mut names: HashMap<_, _> = entries.iter().map(|entry| (entry.name.clone(), slot(entry))).collect();
        let mut gone = Vec::new();
        self.slots -= dir.names.len();
        for (name, old) in std::mem::take(&mut dir.names) {
            match (old.state, names.get_mut(&name).map(|new| &mut new.state)) {
                _ if old.changed > stamp => drop(names.insert(name, old)),
                (State::Present(kind, inode), Some(State::Present(new_kind, new)))
                    // A listing gives no true number for a mountpoint, and on some FUSE filesystems none at all.
                    if kind == *new_kind && (inode == *new || kind == Kind::Directory || self.watcher.is_none()) =>
                {
                    *new = inode;
                }
                (State::Present(_, inode), _) => gone.push((name, inode)),
                _ => {}
            }
        }
        self.slots += names.len();
        (dir.names, dir.listed, dir.floor) = (names, Some(at), stamp);
        for (name, inode) in gone {
            self.attrs.remove(&inode);
            self.drop_tree(&path.join(&*name));
        }
        self.keep_in_bounds();
    }

    /// Keeps a listing for when the tier is away, without its standing in for a first look.
    pub fn backdate_listing(&mut self, path: &Path) {
        if let Some(listed) = self.dirs.get_mut(path).and_then(|dir| dir.listed.as_mut()) {
            *listed = listed.checked_sub(TTL).unwrap_or(*listed);
        }
    }

    pub fn store_lack(&mut self, inode: Inode, stamp: Stamp, bit: u8) {
        if self.inode_is_settled(inode, stamp)
            && let Some(known) = self.attrs.get_mut(&inode)
        {
            known.lacks |= bit;
        }
    }
}
