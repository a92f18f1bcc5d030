//! The order of a merged listing: tier by tier, and within a tier by inode number.
//!
//! A program that reads files in the order of their inodes causes the fewest seeks.

use std::sync::Arc;

use super::tree::Tree;
use crate::base::hash::stable_hash;
use crate::tier::{Entry, Tier};

/// One tier's entries of a directory. `None` if the tier has no copy of the directory.
pub type Part = Option<Vec<Entry>>;

/// This bit is set in each of the pool's inode numbers that is a hash.
pub const HASHED: u64 = 1 << 52;

/// The inode number in the pool of an object that has no usable one on its tier, and that `parts` identify.
pub fn hashed_number(parts: &[&[u8]]) -> u64 {
    stable_hash(parts) >> 12 | HASHED
}

/// Whether the listing of `tier` has given no inode number for `entry`. A FUSE daemon that goes by paths lists all the
/// files that the kernel has not looked up with one number.
pub fn lacks_number(tier: &Tier, entry: &Entry) -> bool {
    const FUSE_UNKNOWN_INO: u64 = 0xffff_ffff;
    entry.inode.number == FUSE_UNKNOWN_INO && tier.fs.trust_of(entry.inode).is_userspace
}

/// Gives each entry of `tree` its place among the tier's others, in 56 bits: its inode number, and then a hash of its name.
pub fn ranker(tree: &Tree) -> impl Fn(&Entry) -> u64 + use<> {
    // The client of such a server makes a number up when it first looks a name up, which would move the entry.
    let has_steady_numbers = !tree.tier.fs.root_trust().goes_by_path();
    move |entry| {
        let number = Some(entry.inode.number).filter(|number| has_steady_numbers && number >> 40 == 0);
        let hash = stable_hash(&[entry.name.as_encoded_bytes()]);
        number.map_or(hash >> 8, |number| number << 16 | hash >> 48)
    }
}

/// `parts` has one part for each of `trees`.
pub fn sort(trees: &[Arc<Tree>], parts: &mut [Part]) {
    for (tree, part) in trees.iter().zip(parts) {
        if let Some(entries) = part {
            entries.sort_by_cached_key(ranker(tree));
        }
    }
}
