//! Listing the directories that lie ahead of a walk.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use rustc_hash::FxHashSet;

use crate::backend::Kind;
use crate::cache::walk::Item;
use crate::names::order::{self, Part, lacks_number};
use crate::names::{MAX_PREFETCHED_ATTRS, Tree};
use crate::runtime::Class;
use crate::tier::{Entry, is_reserved_name};

/// Lists `dir`, and caches the attributes of its first entries. `None` if that fails, or no slow tier has `dir`.
pub async fn list(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    if trees.iter().any(|tree| tree.tier.health.is_unresponsive() && !tree.tier.is_left_out()) {
        return None;
    }
    load_records(trees, dir).await;
    let parts = join_all(trees.iter().map(|tree| tree.lookups.list_as(Class::Walk, dir))).await;
    let mut parts: Vec<Part> = parts.into_iter().map(Result::ok).collect::<Option<_>>()?;
    order::sort(trees, &mut parts);
    let present = trees.iter().zip(&parts).filter_map(|(tree, part)| Some((tree, part.as_ref()?)));
    let first = |entries: &[Entry]| {
        entries.iter().take(MAX_PREFETCHED_ATTRS).map(|entry| (entry.name.clone(), entry.kind)).collect()
    };
    join_all(present.map(|(tree, entries)| tree.lookups.prefetch_attrs(dir, first(entries)))).await;
    slow_items(dir, trees, &parts)
}

/// Like `last_listing`, with what the indexes have on the SSD. This asks no tier.
pub async fn list_cached(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    load_records(trees, dir).await;
    last_listing(trees, dir)
}

/// What the slow tiers were last seen to have in `dir`, by what is in RAM.
pub fn last_listing(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    let mut parts: Vec<Part> = trees.iter().map(|tree| tree.lookups.last_listing(dir)).collect();
    order::sort(trees, &mut parts);
    slow_items(dir, trees, &parts)
}

async fn load_records(trees: &[Arc<Tree>], dir: &Path) {
    join_all(trees.iter().map(|tree| tree.lookups.load_indexed(Class::Walk, dir))).await;
}

/// What a walk could fetch among the sorted `parts` of `dir`: the regular files and the directories of slow tiers. `None` if no
/// slow tier has the directory.
pub fn slow_items(dir: &Path, trees: &[Arc<Tree>], parts: &[Part]) -> Option<Vec<Item>> {
    let present = || trees.iter().zip(parts).filter_map(|(tree, part)| Some((&tree.tier, part.as_ref()?)));
    let slow_parts = || present().filter(|(tier, _)| !tier.is_ssd());
    slow_parts().next()?;
    let slow_dirs = slow_parts().flat_map(|(_, part)| part).filter(|entry| entry.kind == Kind::Directory);
    let slow_dirs: FxHashSet<&OsStr> = slow_dirs.map(|entry| &*entry.name).collect();
    let (may_repeat, mut seen, mut items) = (present().count() > 1, FxHashSet::default(), Vec::new());
    for (tier, part) in present() {
        for entry in
            part.iter().filter(|entry| !is_reserved_name(&entry.name) && (!may_repeat || seen.insert(&*entry.name)))
        {
            let number_by_path = || order::hashed_number(&[dir.join(&*entry.name).as_os_str().as_encoded_bytes()]);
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
