//! Deciding which of the files ahead of a walk to fetch, and whether from their tier or from the SSD cache.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{Attr, Kind};
use crate::base::paths::child;
use crate::cache::walk::Fetchable;
use crate::files::{Candidate, FileRef, Files, device_for};
use crate::names::Tree;
use crate::runtime::Class;

/// Says, of each of the files `names` in `dir`, whether and from where to fetch it.
pub async fn stat(
    files: &Files,
    tree: &Arc<Tree>,
    dir: &Path,
    names: &[Arc<OsStr>],
) -> Vec<Option<Fetchable<Arc<Candidate>>>> {
    let attrs = tree.lookups.stat_files(Class::Walk, dir, names.to_vec()).await;
    names.iter().zip(attrs).map(|(name, attr)| fetchable(files, tree, &child(dir, name), attr?, true)).collect()
}

/// Like `stat`, for the files that the SSD cache has. This asks no tier, and the result is empty if the SSD fails.
pub async fn stat_cached(
    files: &Arc<Files>,
    tree: &Arc<Tree>,
    dir: &Path,
    names: &[Arc<OsStr>],
) -> Vec<Option<Fetchable<Arc<Candidate>>>> {
    let Some(ssd) = &files.cache.ssd else { return Vec::new() };
    tree.lookups.load_indexed(Class::Walk, dir).await;
    let (files, tree) = (files.clone(), tree.clone());
    let paths: Vec<PathBuf> = names.iter().map(|name| child(dir, name)).collect();
    let describe = move |path: &PathBuf| fetchable(&files, &tree, path, tree.lookups.cached_attr(path)?, false);
    // This needs no I/O. But the thread that serves the program is what limits such a walk, so a worker does the planning.
    ssd.device.call(Class::Walk, move |_| Ok(paths.iter().map(&describe).collect())).await.unwrap_or_default()
}

fn fetchable(
    files: &Files,
    tree: &Arc<Tree>,
    path: &Path,
    attr: Attr,
    may_use_tier: bool,
) -> Option<Fetchable<Arc<Candidate>>> {
    let file = (attr.kind == Kind::RegularFile).then(|| Candidate { file: FileRef::at(tree, &attr, path), attr })?;
    let device = device_for(files, &file, u64::MAX, may_use_tier)?;
    Some(Fetchable { file: Arc::new(file), size: attr.size, device })
}
