//! Watching a tier's directories and files on behalf of the kernel's caches. No watch is worth waking a disk for.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::tree::Tree;
use crate::backend::{Attr, Fd, Freshness, Spelling, WatchId, Watcher};
use crate::base::{Errno, Result, errno};
use crate::config::Recheck;
use crate::runtime::Class;
use crate::tier::{Tier, trust_at};

/// Whether watches report each change to the tier under the name that the pool shows, and its owner wants them to.
pub fn is_watchable(tier: &Tier) -> bool {
    let is_exact = tier.fs.root_trust().spelling == Spelling::Exact;
    is_exact && !tier.fs.has_remote_part() && !tier.health.is_offline() && tier.recheck() != Recheck::Never
}

/// Blocks.
fn resolve_quietly(tier: &Tier, path: &Path) -> Result<Fd> {
    if tier.is_ssd() || tier.fs.is_in_memory(path) { tier.fs.resolve(path) } else { Err(Errno::AGAIN.into()) }
}

/// Watches the names in the directory at `path`, as `Watcher::add_names` does. `None` if the tier has no such directory.
pub async fn watch_dir(
    tree: &Arc<Tree>,
    watcher: &Arc<dyn Watcher>,
    path: &Path,
    with_attrs: bool,
) -> Result<Option<WatchId>> {
    // The metadata cache answers for most directories that a slow tier lacks, so its disk can sleep.
    let is_there = tree.lookups.stat(path).await?.is_some_and(|attr| attr.is_dir());
    // The cache may then give an answer from before the new watch, and no event would correct it.
    if tree.cache.with_store(|store| store.lacks_watch(path)) == Some(true) {
        return Err(Errno::NOSPC.into());
    }
    if !is_there {
        return Ok(None);
    }
    let (watcher, path) = (watcher.clone(), path.to_owned());
    let watch = move |tier: &Arc<Tier>| match resolve_quietly(tier, &path) {
        Err(errno!(NOENT | NOTDIR)) => Ok(None),
        Ok(dir) if trust_at(&*dir).spelling != Spelling::Exact => Err(Errno::OPNOTSUPP.into()),
        dir => Ok(Some(watcher.add_names(&*dir?, with_attrs).ok_or(Errno::NOSPC)?)),
    };
    tree.tier.call(Class::Query, watch).await
}

/// For each of `names` in `dir`: watches the file if the name comes with `true`, and then gets its attributes. A file
/// that is gone, or that the disk would have to be read for, gets neither.
pub async fn watch_files(
    tree: &Arc<Tree>,
    watcher: &Arc<dyn Watcher>,
    dir: &Path,
    names: Vec<(Arc<OsStr>, bool)>,
) -> Result<Vec<(Option<WatchId>, Option<Attr>)>> {
    let (watcher, dir) = (watcher.clone(), dir.to_owned());
    let watch_all = move |tree: &Arc<Tree>| {
        let (path, dir) = (&dir, resolve_quietly(&tree.tier, &dir)?);
        let watch_one = |(name, needs_watch): &(Arc<OsStr>, bool)| {
            if !tree.tier.is_ssd() && !dir.is_in_memory(Path::new(name)) {
                return (None, None);
            }
            let watch = needs_watch.then(|| watcher.add_file(&*dir, name)).flatten();
            (
                watch,
                dir.stat_at(name, Freshness::Normal)
                    .ok()
                    .inspect(|attr| tree.cache.compare(Some(&path.join(&**name)), attr)),
            )
        };
        Ok(names.iter().map(watch_one).collect())
    };
    tree.call(Class::Query, watch_all).await
}
