//! Inode numbers: unique in the pool, and the same at every mount.
//!
//! They stay under 2^53, so that they survive JavaScript and JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::backend::Inode;
use crate::base::hash::stable_hash;
use crate::names::Tree;
use crate::names::order::{HASHED, hashed_number};

/// A file's own inode number is kept in this many low bits, if it fits.
const OWN_NUMBER_BITS: u32 = 40;

/// Names a file or directory to the kernel. It is also the inode number that programs see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u64);

/// A directory, and a name in it.
pub type Link = (NodeId, Arc<OsStr>);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

#[derive(Clone, Copy)]
pub struct Numbering {
    pub only_32_bits: bool,
}

impl Numbering {
    /// The tier's prefix above the file's own number if that fits, and otherwise a hash.
    pub fn file(self, tree: &Tree, inode: Inode) -> NodeId {
        if self.only_32_bits || inode.volume != 0 || inode.number >> OWN_NUMBER_BITS != 0 {
            let path = tree.tier.fs.path.as_os_str().as_bytes();
            return self.hashed(&[path, &inode.volume.to_le_bytes(), &inode.number.to_le_bytes()]);
        }
        NodeId(tree.inode_prefix << OWN_NUMBER_BITS | inode.number)
    }

    /// A directory may be on any of the tiers, and may come to be on more, so no tier's number for it is steady. See
    /// `first_paths.rs`.
    pub fn dir(self, first_path: &Path) -> NodeId {
        self.hashed(&[first_path.as_os_str().as_bytes()])
    }

    /// The number to try when the number `taken` belongs to another node.
    pub fn next(self, taken: NodeId, attempt: u64) -> NodeId {
        self.hashed(&[&taken.0.to_le_bytes(), &attempt.to_le_bytes()])
    }

    fn hashed(self, parts: &[&[u8]]) -> NodeId {
        NodeId(if self.only_32_bits { (stable_hash(parts) >> 32).max(2) } else { hashed_number(parts) })
    }
}

/// Twelve bits for the tier at `path`, taken from a hash of the path. They are not zero, and none of `taken`.
pub fn inode_prefix(path: &Path, taken: &[u64]) -> u64 {
    const PREFIXES: u64 = (HASHED >> OWN_NUMBER_BITS) - 1;
    let first = stable_hash(&[path.as_os_str().as_bytes()]) % PREFIXES;
    (first..first + PREFIXES).map(|n| n % PREFIXES + 1).find(|prefix| !taken.contains(prefix)).unwrap_or(1)
}
