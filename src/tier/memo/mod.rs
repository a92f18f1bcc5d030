//! What a slow tier last said of its names and attributes. Bounded, and never blocking.
//!
//! An answer is fresh for the TTL or, in a directory that is watched with all those above it, until an event comes.
//!
//! Answers race with changes. So an asker takes a `Stamp` before its system call, every change leaves a later stamp on
//! what it touched, and an answer is stored only if nothing that it speaks of has a later stamp than its own.

mod forget;
mod store;

use std::collections::BTreeMap;
use std::collections::hash_map::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::watch::{WatchId, Watcher};
use super::{Attr, Inode, Kind};
use crate::base::TTL;

/// How many absences in one directory are put to an unwatched tier each second, though the memo could answer.
const RECHECKS: u32 = 4;

pub type Stamp = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Age {
    Fresh,
    /// Past its TTL, with no change that we know of.
    Old,
    /// Known to have changed.
    Changed,
}

#[derive(Clone, Copy, Debug)]
pub enum Recall {
    /// `above` means that it is a directory on the way that is absent.
    Absent {
        age: Age,
        above: bool,
    },
    Present {
        kind: Kind,
        attr: Option<Attr>,
        age: Age,
    },
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub inode: Inode,
}

#[derive(Clone, Copy)]
enum State {
    Absent,
    Present(Kind, Inode),
    Unsure,
}

#[derive(Clone, Copy)]
struct Slot {
    state: State,
    at: Instant,
    changed: Stamp,
}

struct Dir {
    names: HashMap<Arc<OsStr>, Slot>,
    /// When `names` was last complete. A name with no slot is then absent.
    listed: Option<Instant>,
    watch: Option<WatchId>,
    /// Answers older than this are not stored: the slots that would have refused them are gone.
    floor: Stamp,
    /// The last change to the directory itself.
    changed: Stamp,
    used: u64,
    rechecks: (Instant, u32),
    /// Absences asked about one by one since the last listing, and the time that they took.
    misses: (u32, Duration),
    listing_took: Duration,
}

struct Known {
    attr: Attr,
    at: Instant,
    watched: bool,
    changed: bool,
    /// Which of the xattrs that the kernel keeps asking for are absent, a bit each.
    lacks: u8,
}

#[derive(Default)]
pub struct Memo {
    /// Holds every directory above each one that it holds.
    dirs: BTreeMap<PathBuf, Dir>,
    slots: usize,
    root: Option<Inode>,
    attrs: FxHashMap<Inode, Known>,
    /// Files that we are changing, or have open for writing. Their attributes are not remembered.
    busy: FxHashMap<Inode, u32>,
    /// The last change to any inode, by the low byte of its number.
    inode_changed: FxHashMap<u8, Stamp>,
    clock: Stamp,
    uses: u64,
    watcher: Option<Watcher>,
    watches: FxHashMap<WatchId, PathBuf>,
    /// Paths that are being asked about in the background.
    pub refreshing: Vec<PathBuf>,
}

fn age(watched: bool, at: Instant) -> Age {
    if watched || at.elapsed() < TTL { Age::Fresh } else { Age::Old }
}

impl Memo {
    pub fn recall(&mut self, path: &Path) -> Recall {
        self.uses += 1;
        let mut found = self.root.map(|inode| (Kind::Directory, inode));
        let (mut reached, mut watched, mut name_age) = (PathBuf::new(), true, Age::Fresh);
        let mut names = path.iter().peekable();
        while let Some(name) = names.next() {
            let Some(dir) = self.dirs.get_mut(&reached) else { return Recall::Unknown };
            dir.used = self.uses;
            watched &= dir.watch.is_some();
            let above = names.peek().is_some();
            let unlisted = dir.listed.map(|at| (State::Absent, at));
            found = match dir.names.get(name).map(|slot| (slot.state, slot.at)).or(unlisted) {
                Some((State::Present(kind, inode), at)) if !above || kind == Kind::Directory => {
                    name_age = age(watched, at);
                    Some((kind, inode))
                }
                Some((State::Unsure, _)) if !above => return Recall::Unknown,
                Some((State::Unsure, _)) | None => None,
                Some((_, at)) => return Recall::Absent { age: age(watched, at), above },
            };
            reached.push(name);
        }
        let Some((kind, inode)) = found else { return Recall::Unknown };
        let known = self.attrs.get(&inode).filter(|known| known.attr.kind == kind);
        // The file may be in use under another name, having lost this one.
        let age = known.map_or(Age::Old, Known::age).max(name_age);
        Recall::Present { kind, attr: known.map(|known| known.attr), age }
    }

    /// The entries of `path`, if all are known.
    pub fn listing(&self, path: &Path) -> Option<(Vec<Entry>, Age)> {
        let dir = self.dirs.get(path)?;
        let age = age(self.is_watched(path), dir.listed?);
        let mut entries = Vec::with_capacity(dir.names.len());
        for (name, slot) in &dir.names {
            match slot.state {
                State::Present(kind, inode) => entries.push(Entry { name: name.clone(), kind, inode }),
                State::Absent => {}
                State::Unsure => return None,
            }
        }
        Some((entries, age))
    }

    pub fn was_listed(&self, path: &Path) -> bool {
        self.dirs.get(path).is_some_and(|dir| dir.listed.is_some())
    }

    /// Whether to ask the tier about a name in `path` that the memo calls absent. A few times a second it is worth
    /// it: someone who has just put a file on the server expects to find it.
    pub fn allows_recheck(&mut self, path: &Path) -> bool {
        let watched = self.is_watched(path);
        let Some(dir) = self.dirs.get_mut(path).filter(|_| !watched) else { return false };
        if dir.rechecks.0.elapsed() >= TTL {
            dir.rechecks = (Instant::now(), 0);
        }
        dir.rechecks.1 = dir.rechecks.1.saturating_add(1);
        dir.rechecks.1 <= RECHECKS
    }

    /// Notes that a name in `path` was asked about and absent. Returns whether one listing is by now the cheaper way.
    pub fn note_miss(&mut self, path: &Path, took: Duration) -> bool {
        let watched = self.is_watched(path);
        let Some(dir) = self.dirs.get_mut(path) else { return false };
        dir.misses = (dir.misses.0.saturating_add(1), dir.misses.1 + took);
        dir.misses.0 >= RECHECKS
            && dir.misses.1 >= dir.listing_took
            && dir.listed.is_none_or(|at| age(watched, at) == Age::Old)
    }

    pub fn lacks_xattr(&self, inode: Inode, bit: u8, even_if_old: bool) -> bool {
        let usable = |known: &Known| known.age() == Age::Fresh || (even_if_old && known.age() == Age::Old);
        self.attrs.get(&inode).is_some_and(|known| known.lacks & bit != 0 && usable(known))
    }

    pub fn has_busy_files(&self) -> bool {
        !self.busy.is_empty()
    }

    pub fn holds_dir(&self, path: &Path) -> bool {
        self.dirs.contains_key(path)
    }

    pub fn stamp(&self) -> Stamp {
        self.clock
    }

    fn is_watched(&self, path: &Path) -> bool {
        path.ancestors().all(|path| self.dirs.get(path).is_some_and(|dir| dir.watch.is_some()))
    }
}

impl Known {
    fn age(&self) -> Age {
        match self {
            Self { changed: true, .. } => Age::Changed,
            // It can change under a name in a directory that we do not see.
            Self { attr, .. } if attr.links > 1 && !attr.is_dir() => Age::Old,
            _ => age(self.watched, self.at),
        }
    }
}
