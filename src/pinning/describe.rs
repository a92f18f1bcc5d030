//! Asking the tiers for what a record needs.

use std::path::Path;

use futures_util::future::BoxFuture;

use super::record::{Change, Record};
use super::set::PinSet;
use crate::backend::Attr;
use crate::base::{Errno, Result};
use crate::files::{Files, inspect};
use crate::names::{TierCopy, Tree, Trees};
use crate::runtime::sync::Mutex;
use crate::ssd_cache::Key;

/// What pinning needs of the merged namespace.
pub trait Namespace: Send + Sync {
    fn trees(&self) -> Trees;

    /// The copy that the pool shows at `path`.
    fn shown_copy<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<Option<TierCopy>>>;
}

/// The changes that record the regular file `copy` and the directories above it. There are none for a file on an SSD,
/// which needs no pin.
pub async fn describe_file(files: &Files, set: &Mutex<PinSet>, path: &Path, copy: &TierCopy) -> Result<Vec<Change>> {
    let TierCopy { tree, attr } = copy;
    if tree.tier.health.is_offline() {
        return Err(tree.tier.health.offline_error());
    }
    let Some(key) = files.cache.ssd_key(&tree.tier, attr.inode, Some(path)) else { return Ok(Vec::new()) };
    let mut changes = describe_dirs(set, tree, path.parent().unwrap_or(path)).await?;
    let record = record(set, tree, path, attr, Some(key)).await?;
    // An empty file has no cached page whose loss would show that its record is out of date.
    let is_filling = attr.size == 0 && !stays_empty(files, path, copy).await?;
    changes.push(Change::File(path.to_owned(), (!is_filling).then_some(record)));
    Ok(changes)
}

/// Whether the file `copy`, which was empty a moment ago, is still so and has no writes on their way.
async fn stays_empty(files: &Files, path: &Path, TierCopy { tree, attr }: &TierCopy) -> Result<bool> {
    // Writes from before the tier was last mounted are known only by their path.
    let is_pending = files.write_back.pending_now()(&tree.tier.fs.volume_name(), path, attr.inode);
    if is_pending || tree.tier.writers.has(attr.inode) {
        return Ok(false);
    }
    // A destage may have ended since `attr` was read.
    Ok(tree.lookups.stat(path).await?.is_some_and(|now| now.size == 0))
}

/// The changes that bring the records of the tier's directory `path`, and of those above it, up to date.
pub async fn describe_dirs(set: &Mutex<PinSet>, tree: &Tree, path: &Path) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for dir in path.ancestors() {
        let attr = tree.lookups.stat(dir).await?.filter(Attr::is_dir).ok_or(Errno::NOENT)?;
        let record = record(set, tree, dir, &attr, None).await?;
        if set.lock().record(dir, &record.volume) != Some(&record) {
            changes.push(Change::Dir(dir.to_owned(), record.volume.clone(), Some(record)));
        }
    }
    Ok(changes)
}

async fn record(set: &Mutex<PinSet>, tree: &Tree, path: &Path, attr: &Attr, key: Option<Key>) -> Result<Record> {
    let (fs, volume) = (&tree.tier.fs, tree.tier.fs.volume_name());
    // Setting an ACL moves the ctime.
    let known = set.lock().record(path, &volume).filter(|known| known.ctime == attr.ctime).map(|known| known.has_acl);
    let has_acl = match known {
        Some(has_acl) => has_acl,
        None => inspect::has_acl(tree, path).await?,
    };
    if tree.tier.health.is_offline() || attr.inode.generation != fs.generation() {
        return Err(tree.tier.error(Errno::IO, "the tier has gone, or been mounted anew"));
    }
    Ok(Record::new(volume, key, attr, has_acl))
}
