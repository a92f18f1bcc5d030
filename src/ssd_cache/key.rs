//! Naming a file, and a version of it, in a way that outlasts a reboot.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::format::hash;
use crate::tier::{Inode, Tier, Time};

/// A tier's tag, then `i` and an inode number, or `p` and a path that ends in a slash.
pub type Key = Arc<[u8]>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version {
    pub size: u64,
    /// A hash of the mtime, the ctime and the birth time.
    pub times: u64,
}

impl Version {
    pub fn new(size: u64, (mtime, ctime, born): (Time, Time, Option<Time>)) -> Self {
        let bytes = |time: Time| time.seconds.to_le_bytes().into_iter().chain(time.nanos.to_le_bytes());
        let times: Vec<u8> = [mtime, ctime, born.unwrap_or_default()].into_iter().flat_map(bytes).collect();
        Self { size, times: hash(0, &times) }
    }
}

pub fn tier_tag(tier: &Tier) -> u64 {
    hash(0, tier.config().path.as_os_str().as_bytes())
}

pub(super) fn tier_of(key: &[u8]) -> u64 {
    key.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

/// `None` if the file can be known only by a path, and none is given.
pub fn key_of(tier: &Tier, inode: Inode, path: Option<&Path>) -> Option<Key> {
    if tier.keeps_inode_numbers() {
        let numbers = [inode.volume.to_le_bytes(), inode.number.to_le_bytes()];
        return Some([&tier_tag(tier).to_le_bytes()[..], b"i", numbers.as_flattened()].concat().into());
    }
    path.map(|path| path_key(tier, path))
}

/// It is also the start of the keys of all that lies beneath `path`.
pub fn path_key(tier: &Tier, path: &Path) -> Key {
    [&tier_tag(tier).to_le_bytes()[..], b"p", path.as_os_str().as_bytes(), b"/"].concat().into()
}

/// What `key` becomes when `from` is renamed `to`, if it is affected.
pub fn moved(key: &[u8], from: &[u8], to: &[u8]) -> Option<Key> {
    key.strip_prefix(from).map(|rest| [to, rest].concat().into())
}
