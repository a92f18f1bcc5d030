//! The order of a merged listing: tier by tier, and within a tier by inode number.
//!
//! A program that reads files in the order of their inodes causes the fewest seeks.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::number::Numbering;
use crate::backend::Kind;
use crate::base::hash::stable_hash;
use crate::cache::walk::Item;
use crate::metadata::{Tree, is_reserved_name};
use crate::tier::{Entry, Tier};

/// One tier's entries of a directory. `None` if the tier has no copy of the directory.
pub type Part = Option<Vec<Entry>>;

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
        part.iter_mut().for_each(|entries| entries.sort_by_cached_key(ranker(tree)));
    }
}

/// What a walk could fetch among the sorted `parts` of `dir`: the regular files and the directories of slow tiers. `None` if no
/// slow tier has the directory.
pub fn slow_items(dir: &Path, trees: &[Arc<Tree>], parts: &[Part]) -> Option<Vec<Item>> {
    let present = || trees.iter().zip(parts).filter_map(|(tree, part)| Some((&tree.tier, part.as_ref()?)));
    let slow_parts = || present().filter(|(tier, _)| !tier.is_ssd());
    slow_parts().next()?;
    let numbering = Numbering { only_32_bits: false };
    let slow_dirs = slow_parts().flat_map(|(_, part)| part).filter(|entry| entry.kind == Kind::Directory);
    let slow_dirs: FxHashSet<&OsStr> = slow_dirs.map(|entry| &*entry.name).collect();
    let (may_repeat, mut seen, mut items) = (present().count() > 1, FxHashSet::default(), Vec::new());
    for (tier, part) in present() {
        for entry in
            part.iter().filter(|entry| !is_reserved_name(&entry.name) && (!may_repeat || seen.insert(&*entry.name)))
        {
            let number_by_path = || numbering.dir(&dir.join(&*entry.name)).0;
            let (tier, number) = match entry.kind {
                Kind::Directory if slow_dirs.contains(&*entry.name) => (None, number_by_path()),
                Kind::RegularFile if !tier.is_ssd() && lacks_number(tier, entry) => (Some(tier.id.0), number_by_path()),
                Kind::RegularFile if !tier.is_ssd() => (Some(tier.id.0), entry.inode.number),
                _ => continue,
            };
            items.push(Item { name: entry.name.clone(), tier, number });
        }
    }
    Some(items)
}
