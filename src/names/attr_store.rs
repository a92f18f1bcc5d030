//! The cached attributes of one tier's files, by inode. No I/O.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::backend::{Attr, Inode, Kind, Version};
use crate::base::LONG_TTL;
use crate::base::maps::shrink_if_sparse;
use crate::runtime::Instant;

/// Counts events. See `tables.rs`.
pub type Stamp = u64;

/// How far a cached answer can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Age {
    /// Within its lifetime, or under a watch that has reported nothing.
    Fresh,
    /// Past its lifetime, with no change that the daemon knows of.
    Old,
    /// Known to have changed.
    Changed,
}

impl Age {
    pub(super) fn of(is_watched: bool, stored_at: Instant, lifetime: Duration) -> Self {
        // Some changes raise no event, such as a rollback of ZFS, so nothing rests on a watch for ever.
        if stored_at.elapsed() < if is_watched { LONG_TTL } else { lifetime } { Self::Fresh } else { Self::Old }
    }
}

struct CachedAttr {
    attr: Attr,
    stored_at: Instant,
    is_watched: bool,
    is_changed: bool,
    /// One bit for each commonly requested xattr that the file is known to lack.
    absent_xattrs: u8,
}

impl CachedAttr {
    fn age(&self, lifetime: Duration) -> Age {
        if self.is_changed {
            Age::Changed
        } else if self.attr.links > 1 && !self.attr.is_dir() {
            // The file can change through another link, in a directory that is not watched.
            Age::Old
        } else {
            Age::of(self.is_watched, self.stored_at, lifetime)
        }
    }
}

#[derive(Default)]
pub(super) struct AttrStore {
    /// How long an answer that nothing watches is fresh.
    pub lifetime: Duration,
    attrs: FxHashMap<Inode, CachedAttr>,
    /// The stamp of the last change to any inode, by the low byte of the inode's number. Sharing a stamp bounds the
    /// map, at the price of now and then refusing an answer that was good.
    last_change: FxHashMap<u8, Stamp>,
}

impl AttrStore {
    pub fn get(&self, inode: Inode, kind: Kind) -> Option<(Attr, Age)> {
        let cached = self.attrs.get(&inode).filter(|cached| cached.attr.kind == kind)?;
        Some((cached.attr, cached.age(self.lifetime)))
    }

    /// Whether an answer about `inode` that was asked for at `stamp` still holds.
    fn admits(&self, inode: Inode, stamp: Stamp) -> bool {
        self.last_change.get(&(inode.number as u8)).is_none_or(|&at| at <= stamp)
    }

    /// Stores attributes that were asked for at `stamp`, unless the file has changed since.
    pub fn store(&mut self, attr: &Attr, stamp: Stamp, is_watched: bool, is_changed: bool) {
        if !self.admits(attr.inode, stamp) {
            return;
        }
        // Setting an xattr moves the ctime, so with the same ctime the same xattrs are still absent.
        let same = self
            .attrs
            .get(&attr.inode)
            .filter(|old| !old.is_changed && Version::of(&old.attr).has_same_attrs(Version::of(attr)));
        let absent_xattrs = same.map_or(0, |old| old.absent_xattrs);
        let cached = CachedAttr { attr: *attr, stored_at: Instant::now(), is_watched, is_changed, absent_xattrs };
        self.attrs.insert(attr.inode, cached);
    }

    pub fn store_absent_xattr(&mut self, inode: Inode, stamp: Stamp, bit: u8) {
        if self.admits(inode, stamp)
            && let Some(cached) = self.attrs.get_mut(&inode)
        {
            cached.absent_xattrs |= bit;
        }
    }

    /// Whether the file is known to lack an xattr, by an answer no older than `max_age`.
    pub fn lacks_xattr(&self, inode: Inode, bit: u8, max_age: Age) -> bool {
        self.attrs
            .get(&inode)
            .is_some_and(|cached| cached.absent_xattrs & bit != 0 && cached.age(self.lifetime) <= max_age)
    }

    /// Whether the cached attributes are of another version of the file than `attr` is.
    pub fn contradicts(&self, attr: &Attr) -> bool {
        self.attrs.get(&attr.inode).is_some_and(|old| !Version::of(&old.attr).has_same_attrs(Version::of(attr)))
    }

    pub fn mark_changed(&mut self, inode: Inode, stamp: Stamp) {
        self.last_change.insert(inode.number as u8, stamp);
        if let Some(cached) = self.attrs.get_mut(&inode) {
            cached.is_changed = true;
        }
    }

    /// A directory has lost its watch, and with it the guarantee for its own attributes.
    pub fn mark_unwatched(&mut self, inode: Inode) {
        if let Some(cached) = self.attrs.get_mut(&inode) {
            cached.is_watched = false;
            cached.is_changed = true;
        }
    }

    pub fn remove(&mut self, inode: Inode) {
        self.attrs.remove(&inode);
        shrink_if_sparse(&mut self.attrs);
    }

    pub fn clear(&mut self) {
        self.attrs.clear();
    }
}
