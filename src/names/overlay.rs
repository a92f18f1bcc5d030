//! Single answers of a slow tier about its names and attributes. The overlay is bounded, and never blocks.
//!
//! An answer is fresh for the TTL, or as the tier's `recheck` says. In a directory that is watched, along with every
//! directory above it, a name is fresh for an hour or until an event comes. A file's attributes are not, since the file can
//! gain a hard link in another directory and be changed through that.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::attr_store::{Age, AttrStore, Stamp};
use crate::backend::{Attr, Inode, Kind, ROOT_VOLUME};
use crate::base::TTL;
use crate::base::maps::{PathMap, shrink_if_sparse};
use crate::runtime::Instant;
use crate::tier::Entry;
use crate::watch::{Change, Watch};

/// The RAM that a name takes with its attributes, apart from its own bytes, and that a directory takes with its watch.
const NAME_OVERHEAD: usize = 440;
const DIR_OVERHEAD: usize = 2048;
/// How many cached absences in one unwatched directory are put to the tier anyway, in each TTL.
const MAX_RECHECKS: u32 = 4;
/// This many new names in a row, each within `MAX_MAKING_GAP` of the last, are a program that copies or unpacks a tree.
const MIN_MAKING_RUN: u32 = 2;
const MAX_MAKING_GAP: Duration = Duration::from_millis(250);
/// A server lists this many names in a few round trips.
const MAX_RENEWED_NAMES: usize = 256;

/// What the cache knows of a path.
#[derive(Clone, Copy, Debug)]
pub enum Cached {
    Absent {
        age: Age,
        /// Whether a directory on the way is absent, rather than only the last name.
        in_ancestor: bool,
    },
    Present {
        kind: Kind,
        /// `None` if the name is known only from a listing.
        attr: Option<Attr>,
        age: Age,
    },
    Unknown,
}

#[derive(Clone, Copy)]
enum Presence {
    Absent,
    Present(Kind, Inode),
    /// The name has changed since the tier was asked.
    Unknown,
}

/// One name in a directory.
#[derive(Clone, Copy)]
struct Slot {
    presence: Presence,
    stored_at: Instant,
    last_change: Stamp,
}

struct Dir {
    names: FxHashMap<Arc<OsStr>, Slot>,
    /// When `names` was last complete. If this is set, a name with no slot is absent.
    listed_at: Option<Instant>,
    watch: Option<Watch>,
    /// Answers with an earlier stamp are not stored, since the slots that would have refused them are gone.
    min_stamp: Stamp,
    /// The last change to the directory's own attributes.
    last_change: Stamp,
    last_use: u64,
    /// When the current count of rechecks began, and the count.
    rechecks: (Instant, u32),
    /// How many absent names were asked about one by one since the last listing, and how long that took in all.
    misses: (u32, Duration),
    listing_time: Duration,
}

#[derive(Default)]
pub struct Overlay {
    /// With each directory, this holds every directory above it.
    dirs: PathMap<Dir>,
    /// The `weight` of the names in all of `dirs`.
    name_bytes: usize,
    /// How much RAM the overlay may take.
    pub max_bytes: usize,
    /// See `Watcher::sees_every_file`.
    pub sees_every_file: bool,
    /// The directories that were listed, and have been evicted since this was last emptied.
    pub evicted_listings: Vec<PathBuf>,
    root: Option<Inode>,
    pub(super) attrs: AttrStore,
    /// The stamp of the latest change.
    clock: Stamp,
    use_count: u64,
    /// When the pool last made a name, and how many it had made in a row by then.
    making_run: Option<(Instant, u32)>,
}

fn weight(name: &OsStr) -> usize {
    NAME_OVERHEAD + name.len()
}

impl Dir {
    fn name_bytes(&self) -> usize {
        self.names.keys().map(|name| weight(name)).sum()
    }
}

/// Reading.
impl Overlay {
    pub fn look_up(&mut self, path: &Path) -> Cached {
        self.use_count += 1;
        let mut found = self.root.map(|inode| (Kind::Directory, inode));
        let (mut reached, mut is_watched, mut name_age) = (PathBuf::new(), true, Age::Fresh);
        let mut names = path.iter().peekable();
        while let Some(name) = names.next() {
            let Some(dir) = self.dirs.get_mut(&reached) else { return Cached::Unknown };
            dir.last_use = self.use_count;
            is_watched &= dir.watch.is_some();
            let is_ancestor = names.peek().is_some();
            let by_listing = dir.listed_at.map(|at| (Presence::Absent, at));
            found = match dir.names.get(name).map(|slot| (slot.presence, slot.stored_at)).or(by_listing) {
                Some((Presence::Present(kind, inode), at)) if !is_ancestor || kind == Kind::Directory => {
                    name_age = Age::of(is_watched, at, self.attrs.lifetime);
                    Some((kind, inode))
                }
                Some((Presence::Unknown, _)) if !is_ancestor => return Cached::Unknown,
                Some((Presence::Unknown, _)) | None => None,
                Some((_, at)) => {
                    return Cached::Absent {
                        age: Age::of(is_watched, at, self.attrs.lifetime),
                        in_ancestor: is_ancestor,
                    };
                }
            };
            reached.push(name);
        }
        let Some((kind, inode)) = found else { return Cached::Unknown };
        let (attr, attr_age) = self.attrs.get(inode, kind).unzip();
        // Fresh attributes do not prove the name: the file may have lost this name and be in use under another.
        Cached::Present { kind, attr, age: attr_age.unwrap_or(Age::Old).max(name_age) }
    }

    /// The entries of the directory at `path`, if all of them are known.
    pub fn listing(&self, path: &Path) -> Option<(Vec<Entry>, Age)> {
        let dir = self.dirs.get(path)?;
        let age = Age::of(self.is_watched(path), dir.listed_at?, self.attrs.lifetime);
        let mut entries = Vec::with_capacity(dir.names.len());
        for (name, slot) in &dir.names {
            match slot.presence {
                Presence::Present(kind, inode) => entries.push(Entry { name: name.clone(), kind, inode }),
                Presence::Absent => {}
                Presence::Unknown => return None,
            }
        }
        Some((entries, age))
    }

    pub fn was_listed(&self, path: &Path) -> bool {
        self.dirs.get(path).is_some_and(|dir| dir.listed_at.is_some())
    }

    /// Whether the directory `path` is small, and has a listing that is past half of the TTL.
    pub fn is_due_for_renewal(&self, path: &Path) -> bool {
        let small = self.dirs.get(path).filter(|dir| dir.names.len() <= MAX_RENEWED_NAMES);
        small.and_then(|dir| dir.listed_at).is_some_and(|at| at.elapsed() >= TTL / 2)
    }

    /// Whether to ask the tier about a name in the directory `path` that is cached as absent. That is worth doing a
    /// few times a second: someone who has just put a file on the server expects to find the file. A program that is
    /// making one name after another expects none of them to be there.
    pub fn take_recheck(&mut self, path: &Path) -> bool {
        if self.attrs.lifetime > TTL || self.is_watched(path) || self.is_making_tree() {
            return false;
        }
        let Some(dir) = self.dirs.get_mut(path) else { return false };
        if dir.rechecks.0.elapsed() >= TTL {
            dir.rechecks = (Instant::now(), 0);
        }
        dir.rechecks.1 = dir.rechecks.1.saturating_add(1);
        dir.rechecks.1 <= MAX_RECHECKS
    }

    /// Notes that the tier `took` some time to say that a name in the directory `path` is absent. Returns true once
    /// listing the directory has become cheaper than asking name by name.
    pub fn note_miss(&mut self, path: &Path, took: Duration) -> bool {
        let is_watched = self.is_watched(path);
        let Some(dir) = self.dirs.get_mut(path) else { return false };
        dir.misses = (dir.misses.0.saturating_add(1), dir.misses.1 + took);
        dir.misses.0 >= MAX_RECHECKS
            && dir.misses.1 >= dir.listing_time
            && dir.listed_at.is_none_or(|at| Age::of(is_watched, at, self.attrs.lifetime) == Age::Old)
    }

    /// Call this when the pool has made a name.
    pub fn note_made(&mut self) {
        self.making_run = Some((Instant::now(), self.names_being_made().saturating_add(1)));
    }

    pub fn is_making_tree(&self) -> bool {
        self.names_being_made() >= MIN_MAKING_RUN
    }

    fn names_being_made(&self) -> u32 {
        self.making_run.filter(|(at, _)| at.elapsed() < MAX_MAKING_GAP).map_or(0, |(_, count)| count)
    }

    pub fn holds_dir(&self, path: &Path) -> bool {
        self.dirs.get(path).is_some()
    }

    /// Take this before asking the tier, and store the answer with it.
    pub fn stamp(&self) -> Stamp {
        self.clock
    }

    fn is_watched(&self, path: &Path) -> bool {
        path.ancestors().all(|path| self.dirs.get(path).is_some_and(|dir| dir.watch.is_some()))
    }

    /// Whether a directory at or above `path` is cached without a watch.
    pub fn lacks_watch(&self, path: &Path) -> bool {
        path.ancestors().any(|path| self.dirs.get(path).is_some_and(|dir| dir.watch.is_none()))
    }

    fn presence_at(&self, path: &Path) -> Option<Presence> {
        Some(self.dirs.get(path.parent()?)?.names.get(path.file_name()?)?.presence)
    }

    fn inode_at(&self, path: &Path) -> Option<Inode> {
        match self.presence_at(path) {
            Some(Presence::Present(_, inode)) => Some(inode),
            _ if path.as_os_str().is_empty() => self.root,
            _ => None,
        }
    }
}

/// Storing answers.
impl Overlay {
    /// Whether an answer about `path` that was asked for at `stamp` still holds.
    fn admits(&self, path: &Path, stamp: Stamp) -> bool {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { return true };
        let Some(dir) = self.dirs.get(parent) else { return false };
        dir.min_stamp <= stamp && dir.names.get(name).is_none_or(|slot| slot.last_change <= stamp)
    }

    /// Starts to cache the directory at `path`, which was opened after `stamp`, and has `watch` watch it.
    /// Returns whether the directory is watched, or `None` if nothing was done.
    pub fn add_dir(&mut self, path: &Path, stamp: Stamp, watch: impl FnOnce() -> Option<Watch>) -> Option<bool> {
        if self.holds_dir(path) || !self.admits(path, stamp) {
            return None;
        }
        let watch = watch();
        let is_watched = watch.is_some();
        let stamp = self.next_stamp();
        let dir = Dir {
            names: FxHashMap::default(),
            listed_at: None,
            watch,
            min_stamp: stamp,
            last_change: stamp,
            last_use: self.use_count,
            rechecks: (Instant::now(), 0),
            misses: (0, Duration::ZERO),
            listing_time: Duration::ZERO,
        };
        self.dirs.insert(path.to_owned(), dir);
        Some(is_watched)
    }

    /// Stores what was `found` at `path`, or that nothing was. The attributes of what `has_writer` are left out.
    pub fn store(&mut self, path: &Path, stamp: Stamp, found: Option<&Attr>, has_writer: bool) {
        if !self.admits(path, stamp) {
            return;
        }
        if !found.is_some_and(Attr::is_dir) {
            self.drop_tree(path);
        }
        self.set_slot(path, found.map_or(Presence::Absent, |attr| Presence::Present(attr.kind, attr.inode)), None);
        if let Some(attr) = found
            && !has_writer
        {
            let dir = if attr.is_dir() { path } else { path.parent().unwrap_or(path) };
            // The watch on a directory misses a change to a file that comes through a new hard link elsewhere.
            let is_seen = attr.is_dir() || (self.sees_every_file && attr.inode.volume == ROOT_VOLUME);
            let is_changed = attr.is_dir() && self.dirs.get(path).is_some_and(|dir| dir.last_change > stamp);
            self.attrs.store(attr, stamp, is_seen && self.is_watched(dir), is_changed);
        }
        self.keep_in_bounds();
    }

    /// The slot keeps the stamp of its last change, unless `change` gives a new one.
    fn set_slot(&mut self, path: &Path, presence: Presence, change: Option<Stamp>) {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else {
            if let Presence::Present(_, inode) = presence {
                self.root = Some(inode);
            }
            return;
        };
        let Some(dir) = self.dirs.get_mut(parent) else { return };
        let stored_at = Instant::now();
        let Some(slot) = dir.names.get_mut(name) else {
            dir.names.insert(name.into(), Slot { presence, stored_at, last_change: change.unwrap_or(0) });
            self.name_bytes += weight(name);
            return;
        };
        let old =
            std::mem::replace(slot, Slot { presence, stored_at, last_change: change.unwrap_or(slot.last_change) });
        if let Presence::Present(_, inode) = old.presence
            && !matches!(presence, Presence::Present(_, same) if same == inode)
        {
            self.attrs.remove(inode);
        }
    }

    /// Stores the complete `entries` of the directory at `path`, which the tier `took` some time to list.
    pub fn store_listing(&mut self, path: &Path, stamp: Stamp, entries: &[Entry], took: Duration) {
        let Some(dir) = self.dirs.get_mut(path).filter(|dir| dir.min_stamp <= stamp) else { return };
        dir.misses = (0, Duration::ZERO);
        dir.listing_time = took;
        if entries.iter().map(|entry| weight(&entry.name)).sum::<usize>() > self.max_bytes / 8 * 7 {
            dir.listed_at = None;
            self.evicted_listings.push(path.to_owned());
            return;
        }
        let stored_at = Instant::now();
        let slot = |entry: &Entry| {
            // A listing gives a btrfs subvolume a number that another directory may have.
            let number = if entry.kind == Kind::Directory { u64::MAX } else { entry.inode.number };
            Slot { presence: Presence::Present(entry.kind, Inode { number, ..entry.inode }), stored_at, last_change: 0 }
        };
        let mut names: FxHashMap<_, _> = entries.iter().map(|entry| (entry.name.clone(), slot(entry))).collect();
        let mut gone = Vec::new();
        self.name_bytes -= dir.name_bytes();
        for (name, old) in std::mem::take(&mut dir.names) {
            match (old.presence, names.get_mut(&name)) {
                _ if old.last_change > stamp => drop(names.insert(name, old)),
                (Presence::Present(kind, inode), Some(new @ &mut Slot { presence: Presence::Present(new_kind, new_inode), .. }))
                    // A listing gives no true number for a mountpoint, and on some FUSE filesystems none at all.
                    if kind == new_kind && (inode == new_inode || kind == Kind::Directory || dir.watch.is_none()) =>
                {
                    // Another number may also be another file's, so such a listing does not confirm the old one.
                    let is_confirmed = inode == new_inode || kind == Kind::Directory;
                    *new = Slot { stored_at: if is_confirmed { stored_at } else { old.stored_at }, last_change: 0, ..old };
                }
                (Presence::Present(_, inode), _) => gone.push((name, inode)),
                _ => {}
            }
        }
        dir.names = names;
        self.name_bytes += dir.name_bytes();
        dir.listed_at = Some(stored_at);
        dir.min_stamp = stamp;
        for (name, inode) in gone {
            self.attrs.remove(inode);
            self.drop_tree(&path.join(&*name));
        }
        self.keep_in_bounds();
    }

    /// Makes a listing old, so that it serves only while the tier is away.
    pub fn expire_listing(&mut self, path: &Path) {
        if let Some(listed_at) = self.dirs.get_mut(path).and_then(|dir| dir.listed_at.as_mut()) {
            *listed_at = listed_at.earlier_by(TTL);
        }
    }
}

/// Invalidating and evicting.
impl Overlay {
    pub fn clear(&mut self) {
        self.drop_tree(Path::new(""));
        self.attrs.clear();
        self.root = None;
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Name(path, _) => self.name_changed(path),
            Change::Entry(path) | Change::Closed(path) => self.attr_changed(path),
            Change::Dir(path) => self.dir_changed(path),
            Change::File(inode) => self.inode_changed(*inode),
            Change::DirUnwatched(path) if self.dirs.get(path).is_some_and(|dir| dir.watch.is_some()) => {
                self.drop_tree(path)
            }
            Change::Lost => self.name_changed(Path::new("")),
            Change::Named(..) | Change::DirUnwatched(_) | Change::FileUnwatched(_) => {}
        }
        self.keep_in_bounds();
    }

    /// The name `path` may have come, gone, or been given to another file.
    fn name_changed(&mut self, path: &Path) {
        self.drop_tree(path);
        let stamp = self.next_stamp();
        self.set_slot(path, Presence::Unknown, Some(stamp));
        if let Some(parent) = path.parent() {
            self.dir_changed(parent);
        }
    }

    /// Frees the memory that the regular file at `path` takes. Its directory stays watched, but is no longer listed.
    pub fn evict_file(&mut self, path: &Path) {
        let Some(Presence::Present(Kind::RegularFile, inode)) = self.presence_at(path) else { return };
        let Some((dir, name)) = path.parent().and_then(|dir| self.dirs.get_mut(dir)).zip(path.file_name()) else {
            return;
        };
        dir.min_stamp = dir.min_stamp.max(dir.names.remove(name).map_or(0, |slot| slot.last_change));
        dir.listed_at = None;
        shrink_if_sparse(&mut dir.names);
        self.name_bytes -= weight(name);
        self.attrs.remove(inode);
    }

    pub fn inode_changed(&mut self, inode: Inode) {
        let stamp = self.next_stamp();
        self.attrs.mark_changed(inode, stamp);
    }

    fn dir_changed(&mut self, path: &Path) {
        let stamp = self.next_stamp();
        if let Some(dir) = self.dirs.get_mut(path) {
            dir.last_change = stamp;
        }
        if let Some(inode) = self.inode_at(path) {
            self.inode_changed(inode);
        }
    }

    fn attr_changed(&mut self, path: &Path) {
        // A file that has lost its name, or never had one, is still reported under that name.
        if self.presence_at(path).is_none() && path.parent().is_some_and(|dir| self.was_listed(dir)) {
            return;
        }
        let (stamp, presence) = (self.next_stamp(), self.presence_at(path).unwrap_or(Presence::Unknown));
        self.set_slot(path, presence, Some(stamp));
        if let Presence::Present(_, inode) = presence {
            self.inode_changed(inode);
        }
    }

    fn next_stamp(&mut self) -> Stamp {
        self.clock += 1;
        self.clock
    }

    /// Forgets what is in and below the directory at `path`.
    fn drop_tree(&mut self, path: &Path) {
        if !self.holds_dir(path) {
            return;
        }
        if let Some(inode) = self.inode_at(path) {
            self.attrs.mark_unwatched(inode);
        }
        for key in self.dirs.paths_beneath(path) {
            let Some(dir) = self.dirs.remove(&key) else { continue };
            self.name_bytes -= dir.name_bytes();
            for slot in dir.names.values() {
                if let Presence::Present(_, inode) = slot.presence {
                    self.attrs.remove(inode);
                }
            }
        }
    }

    /// Above `max_bytes`, drops the least recently used directories until an eighth of the room is free. A lookup touches
    /// every directory on its way, so the deepest directories go first.
    fn keep_in_bounds(&mut self) {
        let is_within = |store: &Self, eighths: usize| {
            store.name_bytes + store.dirs.len() * DIR_OVERHEAD <= store.max_bytes / 8 * eighths
        };
        if is_within(self, 8) {
            return;
        }
        let mut by_use: Vec<(u64, PathBuf)> =
            self.dirs.iter().map(|(path, dir)| (dir.last_use, path.to_owned())).collect();
        by_use.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| b.1.cmp(&a.1)));
        for (_, path) in by_use {
            if is_within(self, 7) {
                break;
            }
            self.evicted_listings.extend(self.was_listed(&path).then(|| path.clone()));
            self.drop_tree(&path);
        }
    }
}
