//! What has changed in one directory since its record was made.

use std::ffi::OsStr;

use rustc_hash::FxHashMap;

use crate::backend::Kind;
use crate::names::attr_store::Stamp;

/// Beyond this many changed names, the whole directory is read again.
const MAX_NAMES: usize = 4096;

/// What has happened to an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Only the file's content or attributes have changed.
    Attrs,
    /// The name may have come, gone, or been given to another file.
    Name,
    /// Like `Name`, for a name that may lead to a file that is being written under another name or none. A watch on the
    /// directory would not report those writes.
    Arrived,
    Removed,
    /// A file that was open for writing under this name has been closed.
    Closed,
}

#[derive(Clone, Copy, Default)]
pub struct ChangedName {
    pub stamp: Stamp,
    /// Whether the directory's listing may have changed.
    pub is_of_name: bool,
    pub is_unclosed: bool,
    pub is_removed: bool,
    /// Set if the pool's last change of the name has given it to an object.
    pub kind: Option<Kind>,
}

impl ChangedName {
    /// The kind of what is known to have the name now.
    pub fn present_kind(&self) -> Option<Kind> {
        if self.is_removed { None } else { self.kind }
    }
}

/// Each stamp is that of the last such change.
#[derive(Default)]
pub struct Changes {
    /// An empty name stands for the directory's own attributes.
    pub names: FxHashMap<Box<OsStr>, ChangedName>,
    /// Set if any entry may have changed.
    pub all: Option<Stamp>,
}

impl Changes {
    pub fn note(&mut self, name: &OsStr, change: Change, stamp: Stamp) {
        if self.names.len() >= MAX_NAMES {
            *self = Self { names: FxHashMap::default(), all: Some(stamp) };
        }
        let is_of_name = !matches!(change, Change::Attrs | Change::Closed);
        if is_of_name {
            self.names.entry(OsStr::new("").into()).or_default().stamp = stamp;
        }
        let changed = self.names.entry(name.into()).or_default();
        (changed.stamp, changed.is_of_name) = (stamp, changed.is_of_name || is_of_name);
        match change {
            Change::Attrs => {}
            Change::Name => changed.kind = None,
            Change::Arrived => (changed.is_unclosed, changed.is_removed) = (true, false),
            Change::Removed => (changed.is_unclosed, changed.is_removed) = (false, true),
            Change::Closed => changed.is_unclosed = false,
        }
    }

    pub fn covers(&self, name: &OsStr) -> bool {
        self.all.is_some() || self.names.contains_key(name)
    }

    pub fn covers_listing(&self) -> bool {
        self.all.is_some() || self.names.values().any(|changed| changed.is_of_name)
    }

    /// Forgets the changes up to `stamp`, which a new record has. Returns whether any are left.
    pub fn clear_up_to(&mut self, stamp: Stamp) -> bool {
        self.names.retain(|_, changed| changed.stamp > stamp);
        self.all.take_if(|all| *all <= stamp);
        !self.names.is_empty() || self.all.is_some()
    }
}
