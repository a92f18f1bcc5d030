//! Telling one state of a file from another by its attributes. Every cache compares files through this type.

use smallvec::SmallVec;
use twox_hash::XxHash3_64;

use super::attr::{Attr, Time};
use crate::base::hash::stable_hash;

/// A file's state, as far as `stat` shows it. There is no `==`, since the right comparison depends on what is cached.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    pub size: u64,
    /// A hash of the mtime, the ctime and the birth time. The SSD cache stores it, so it must never be computed otherwise.
    pub times: u64,
    /// In nanoseconds, which may wrap.
    mtime: i64,
    /// A hash of the owner, the mode and the link count.
    access: u64,
}

impl Version {
    pub fn of(attr: &Attr) -> Self {
        let owner = u64::from(attr.uid) << 32 | u64::from(attr.gid);
        let mode = u64::from(attr.links) << 32 | u64::from(attr.permissions);
        let access = stable_hash(&[[owner, mode].map(u64::to_le_bytes).as_flattened()]);
        Self { access, ..Self::of_bytes(attr.size, attr.mtime, attr.ctime, attr.born) }
    }

    /// A version that is of no use to `has_same_attrs`.
    pub fn of_bytes(size: u64, mtime: Time, ctime: Time, born: Option<Time>) -> Self {
        let encode = |time: Time| time.seconds.to_le_bytes().into_iter().chain(time.nanos.to_le_bytes());
        let times: SmallVec<[u8; 36]> = [mtime, ctime, born.unwrap_or_default()].into_iter().flat_map(encode).collect();
        Self { mtime: mtime.as_nanos() as i64, ..Self::stored(size, XxHash3_64::oneshot_with_seed(0, &times)) }
    }

    /// A version that is of use only to `has_same_bytes`.
    pub fn stored(size: u64, times: u64) -> Self {
        Self { size, times, mtime: 0, access: 0 }
    }

    /// Whether a copy of the bytes, or of a directory's entries, is good for both versions.
    pub fn has_same_bytes(self, other: Self) -> bool {
        (self.size, self.times) == (other.size, other.times)
    }

    /// Whether `stat` shows the same for both versions, apart from the access time and the count of blocks.
    pub fn has_same_attrs(self, other: Self) -> bool {
        self.has_same_bytes(other) && self.access == other.access
    }

    /// The comparison that ignores the ctime. By it, the kernel decides whether new attributes end its pages of a file.
    pub fn has_same_size_and_mtime(self, other: Self) -> bool {
        (self.size, self.mtime) == (other.size, other.mtime)
    }
}
