//! Inode numbers: unique in the pool, and the same at every mount.
//!
//! They stay under 2^53, so that they survive JavaScript and JSON.

use std::hash::Hasher;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::NodeId;
use crate::tier::{Inode, Tier};

const RAW_BITS: u32 = 40;
/// Set in a number that is a hash.
const HASHED: u64 = 1 << 52;

#[derive(Clone, Copy)]
pub struct Numbering {
    pub only_32_bits: bool,
}

impl Numbering {
    /// Twelve bits of the hash of the tier's path, above the file's own number if that fits.
    pub fn file(self, tier: &Tier, inode: Inode) -> NodeId {
        let path = tier.path.as_os_str().as_bytes();
        if self.only_32_bits || inode.volume != 0 || inode.number >> RAW_BITS != 0 {
            return self.hashed(&[path, &inode.volume.to_le_bytes(), &inode.number.to_le_bytes()]);
        }
        NodeId(tier.salt << RAW_BITS | inode.number)
    }

    /// A directory may be on any of the tiers, and come to be on more, so its path is all that is steady.
    pub fn dir(self, path: &Path) -> NodeId {
        self.hashed(&[path.as_os_str().as_bytes()])
    }

    /// What to try when `taken` is another node's.
    pub fn next(self, taken: NodeId, attempt: u64) -> NodeId {
        self.hashed(&[&taken.0.to_le_bytes(), &attempt.to_le_bytes()])
    }

    fn hashed(self, parts: &[&[u8]]) -> NodeId {
        let hash = hash(parts);
        NodeId(if self.only_32_bits { (hash >> 32).max(2) } else { hash >> 12 | HASHED })
    }
}

/// A tier's twelve bits, which are none of `taken` and not zero.
pub fn salt(path: &Path, taken: &[u64]) -> u64 {
    const SALTS: u64 = (HASHED >> RAW_BITS) - 1;
    let first = hash(&[path.as_os_str().as_bytes()]) % SALTS;
    (first..first + SALTS).map(|n| n % SALTS + 1).find(|salt| !taken.contains(salt)).unwrap_or(1)
}

/// FNV is fixed for all time, unlike std's hasher. The multiplication spreads its last bytes into the high bits.
pub fn hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    parts.iter().for_each(|part| hasher.write(part));
    let hash = hasher.finish();
    (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}
