//! Listing the directories that lie ahead of a walk.

use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;

use super::merge::{self, Part};
use crate::cache::walk::Item;
use crate::metadata::{MAX_PREFETCHED_ATTRS, Tree};
use crate::runtime::Class;
use crate::tier::Entry;

/// Lists `dir`, and caches the attributes of its first entries. `None` if that fails, or no slow tier has `dir`.
pub async fn list(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    if trees.iter().any(|tree| tree.tier.health.is_unresponsive() && !tree.tier.is_left_out()) {
        return None;
    }
    load_records(trees, dir).await;
    let parts = join_all(trees.iter().map(|tree| tree.lookups.list_as(Class::Walk, dir))).await;
    let mut parts: Vec<Part> = parts.into_iter().map(Result::ok).collect::<Option<_>>()?;
    merge::sort(trees, &mut parts);
    let present = trees.iter().zip(&parts).filter_map(|(tree, part)| Some((tree, part.as_ref()?)));
    let first = |entries: &[Entry]| {
        entries.iter().take(MAX_PREFETCHED_ATTRS).map(|entry| (entry.name.clone(), entry.kind)).collect()
    };
    join_all(present.map(|(tree, entries)| tree.lookups.prefetch_attrs(dir, first(entries)))).await;
    merge::slow_items(dir, trees, &parts)
}

/// Like `last_listing`, with what the indexes have on the SSD. This asks no tier.
pub async fn list_cached(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    load_records(trees, dir).await;
    last_listing(trees, dir)
}

/// What the slow tiers were last seen to have in `dir`, by what is in RAM.
pub fn last_listing(trees: &[Arc<Tree>], dir: &Path) -> Option<Vec<Item>> {
    let mut parts: Vec<Part> = trees.iter().map(|tree| tree.lookups.last_listing(dir)).collect();
    merge::sort(trees, &mut parts);
    merge::slow_items(dir, trees, &parts)
}

async fn load_records(trees: &[Arc<Tree>], dir: &Path) {
    join_all(trees.iter().map(|tree| tree.lookups.load_indexed(Class::Walk, dir))).await;
}
