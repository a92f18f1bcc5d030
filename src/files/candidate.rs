//! Deciding which of the files ahead of a walk to fetch, and whether from their tier or from the SSD cache.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::file_ref::FileRef;
use super::service::Files;
use super::signature::Signature;
use crate::backend::{Attr, Kind};
use crate::base::paths::child;
use crate::cache::walk::{Device, Fetchable};
use crate::metadata::Tree;
use crate::runtime::Class;

/// A regular file of a slow tier, reached by its path, and the attributes that it was last seen with.
#[derive(Clone)]
pub struct Candidate {
    pub file: FileRef,
    pub attr: Attr,
}

/// Where to fetch the first `len` bytes of the file from. `None` if the RAM cache has them, or would not keep them. Unless
/// the walk `may_use_tier`, any part that the SSD cache has is worth a try.
pub(super) fn device_for(
    files: &Files,
    Candidate { file, attr }: &Candidate,
    len: u64,
    may_use_tier: bool,
) -> Option<Device> {
    let (tier, len) = (&file.tree.tier, len.min(attr.size));
    let is_changing = file.tree.cache.has_writer(attr.inode)
        || files.write_back.is_pending((tier.id, attr.inode))
        || Signature::of(attr, tier.fs.trust_of(attr.inode)).is_racy;
    let path = file.path().filter(|_| !is_changing && len > 0)?;
    let is_in_ram = files.cache.bytes_in_ram(tier, attr) >= len && !files.knows_other_version(&file.tree, attr);
    let is_unreconciled =
        path.parent().zip(path.file_name()).is_some_and(|(dir, name)| files.is_unreconciled(dir, name));
    if is_in_ram || is_unreconciled {
        return None;
    }
    // A file that was fetched ahead has no miss, and would never reach a cache that takes only whole files.
    let may_use_tier = may_use_tier && !files.cache.ssd_for(tier).is_some_and(|ssd| ssd.takes_whole_files());
    match files.cache.bytes_on_ssd(tier, attr, path) {
        on_ssd if on_ssd < len && may_use_tier => Some(Device::Tier),
        0 => None,
        _ => Some(Device::SsdCache),
    }
}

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
