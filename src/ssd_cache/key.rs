//! Naming a file, and a version of the file, in a way that outlasts a reboot.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use twox_hash::XxHash3_64;

use crate::backend::{Inode, Version};
use crate::tier::Tier;

/// A tier's tag, and then either `i` and an inode number, or `p` and a path that ends in a slash.
pub type Key = Arc<[u8]>;

/// The version of a file that some pages were read from.
#[derive(Clone)]
pub struct Origin {
    pub key: Key,
    pub version: Version,
    /// The file changed so recently that its tier may not have made the change durable.
    pub is_recent: bool,
}

/// The hash that all of the cache's stored formats use.
pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// The number that starts the key of each file of the tier's present volume.
pub fn tier_tag(tier: &Tier) -> u64 {
    hash(0, tier.fs.volume_name().as_bytes())
}

/// The tag of the tier that a key belongs to.
pub(super) fn tier_of(key: &[u8]) -> u64 {
    key.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

pub fn is_path_key(key: &[u8]) -> bool {
    key.get(size_of::<u64>()) == Some(&b'p')
}

/// `None` if the tier's files can be known only by their paths, and no `path` is given.
pub fn key_of(tier: &Tier, inode: Inode, path: Option<&Path>) -> Option<Key> {
    // A file that is still open on an earlier mount may be on another volume.
    if inode.generation != tier.fs.generation() {
        return None;
    }
    if tier.fs.trust_of(inode).keeps_inode_numbers() {
        let numbers = [inode.volume.to_le_bytes(), inode.number.to_le_bytes()];
        return Some([&tier_tag(tier).to_le_bytes()[..], b"i", numbers.as_flattened()].concat().into());
    }
    // Another volume may be mounted inside the tier next time, with other files at the same paths.
    let volume = tier.fs.volume_tag(inode).map(|tag| [&b"\0"[..], &tag.to_le_bytes()].concat()).unwrap_or_default();
    path.map(|path| [&path_key(tier, path)[..], &volume].concat().into())
}

/// The key of the file at `path`. It is also a prefix of the key of every file beneath `path`.
pub fn path_key(tier: &Tier, path: &Path) -> Key {
    [&tier_tag(tier).to_le_bytes()[..], b"p", path.as_os_str().as_bytes(), b"/"].concat().into()
}

/// What `key` becomes when the path `from` is renamed to `to`. A key with an inode number stays as it is.
pub fn renamed_key(key: &Key, from: &Path, to: &Path) -> Key {
    let tagged = |path: &Path| [&tier_of(key).to_le_bytes()[..], b"p", path.as_os_str().as_bytes(), b"/"].concat();
    moved(key, &tagged(from), &tagged(to)).unwrap_or_else(|| key.clone())
}

/// What `key` becomes when the path with the key `from` is renamed to the one with `to`. `None` if it is not affected.
pub fn moved(key: &[u8], from: &[u8], to: &[u8]) -> Option<Key> {
    key.strip_prefix(from).map(|rest| [to, rest].concat().into())
}
