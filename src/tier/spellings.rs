//! The names that a folding filesystem's directories really have. A lookup there succeeds for other spellings too, so
//! only a listing can tell. No I/O.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::TTL;
use crate::runtime::Instant;

const MAX_NAMES: usize = 1 << 17;
/// A listing is used for this many times as long as it took, and for at least the TTL. So work in a huge directory
/// spends at most a tenth of its time on listings.
const USE_FACTOR: u32 = 10;

struct Dir {
    names: FxHashSet<OsString>,
    expires: Instant,
}

/// By the directory's number.
#[derive(Default)]
pub struct Spellings {
    dirs: FxHashMap<u64, Dir>,
    /// No less than the count of directories and names in `dirs`.
    size: usize,
    /// Counts the pool's changes, so that a listing which overlapped one is not stored.
    pub change_count: u64,
}

impl Spellings {
    /// False means only that a new listing is needed.
    pub fn has(&self, dir: u64, name: &OsStr) -> bool {
        self.dirs.get(&dir).is_some_and(|dir| Instant::now() < dir.expires && dir.names.contains(name))
    }

    /// Stores a listing that `took` some time, and began at the given `change_count`.
    pub fn store(&mut self, dir: u64, names: FxHashSet<OsString>, took: Duration, change_count: u64) {
        if change_count != self.change_count {
            return;
        }
        self.size -= self.dirs.remove(&dir).map_or(0, |old| old.names.len() + 1);
        if self.size + names.len() > MAX_NAMES {
            self.clear();
        }
        self.size += names.len() + 1;
        self.dirs.insert(dir, Dir { names, expires: Instant::now() + TTL.max(took * USE_FACTOR) });
    }

    /// Call this before the pool takes a name away.
    pub fn remove(&mut self, dir: u64, name: &OsStr) {
        self.change_count += 1;
        if let Some(dir) = self.dirs.get_mut(&dir) {
            dir.names.remove(name);
        }
    }

    /// Call this after the pool has made a name.
    pub fn add(&mut self, dir: u64, name: &OsStr) {
        if let Some(dir) = self.dirs.get_mut(&dir).filter(|_| self.size < 2 * MAX_NAMES) {
            self.size += usize::from(dir.names.insert(name.to_owned()));
        }
    }

    pub fn clear(&mut self) {
        *self = Self { change_count: self.change_count + 1, ..Self::default() };
    }
}

/// `name` with the case of its ASCII letters swapped. `None` if it has no such letter.
pub fn in_other_case(name: &OsStr) -> Option<OsString> {
    let swap = |byte: &u8| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { *byte };
    Some(OsString::from_vec(name.as_bytes().iter().map(swap).collect())).filter(|other| other != name)
}

pub fn differ_only_in_case(one: &OsStr, other: &OsStr) -> bool {
    let upper = |name: &OsStr| name.to_str().map(str::to_uppercase);
    one.eq_ignore_ascii_case(other) || upper(one).is_some_and(|one| Some(one) == upper(other))
}
