//! One tier's copy of a directory: making entries in it, copying it to another tier, changing it, and syncing it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::edit::{Edit, acts_as_owner};
use super::file_ref::FileRef;
use super::service::Files;
use crate::backend::{Attr, NewObject};
use crate::base::{Errno, Result, errno};
use crate::names::{TierCopy, Tree};
use crate::runtime::{Class, Instant};
use crate::tier::{Tier, TierFd};

/// Makes a new object at `path`. For a regular file, the descriptor is the open file.
pub async fn make(tree: &Arc<Tree>, path: &Path, what: &NewObject, mode: u16, umask: u16) -> Result<(TierFd, Attr)> {
    let (path, what) = (path.to_owned(), what.clone());
    let make = move |tree: &Arc<Tree>| {
        let (fd, attr) = tree.changes.make(&path, &what, mode, umask)?;
        if tree.tier.fs.trust_of(attr.inode).is_remote && !matches!(what, NewObject::Unnamed(_)) {
            tree.table.note_made(&path, attr.is_dir());
        }
        Ok((TierFd::new(&tree.tier, fd), attr))
    };
    tree.call(Class::Change, make).await
}

/// How many of the last components of `dir` the tier lacks.
pub async fn count_missing(tree: &Arc<Tree>, dir: &Path) -> Result<usize> {
    let dir = dir.to_owned();
    let count = move |tree: &Arc<Tree>| {
        for (count, dir) in dir.ancestors().enumerate() {
            match tree.tier.fs.resolve(dir) {
                Err(errno!(NOENT)) => tree.table.invalidate(dir),
                outcome => return outcome.map(|_| count),
            }
        }
        Ok(dir.ancestors().count())
    };
    tree.call(Class::Query, count).await
}

/// Makes the directory `path` on `tree`, empty, with the attributes and xattrs of `original`.
pub async fn copy(original: TierCopy, tree: &Arc<Tree>, path: &Path) -> Result<()> {
    let (source, target) = (path.to_owned(), path.to_owned());
    // The index spares a second disk from being woken, if it has every value.
    let indexed = original.tree.table.index.look_up(path).await.and_then(|found| found.of(original.attr.identity()));
    let known = indexed.and_then(|dir| dir.xattrs().into_iter().map(|(name, value)| Some((name, value?))).collect());
    let xattrs = match known {
        Some(xattrs) => xattrs,
        None => original.tree.tier.call(Class::Query, move |tier| all_xattrs(tier, &source)).await?,
    };
    tree.call(Class::Change, move |tree| tree.changes.copy_dir(&target, &original.attr, &xattrs)).await
}

/// Blocks. Leaves out the xattrs that the daemon may not read.
fn all_xattrs(tier: &Tier, path: &Path) -> Result<Vec<(OsString, Vec<u8>)>> {
    let fd = tier.fs.resolve(path)?;
    let names = match fd.list_xattrs() {
        Err(errno!(OPNOTSUPP | NOSYS)) => Vec::new(),
        outcome => outcome?,
    };
    let read = |name: &OsStr| match fd.get_xattr(name) {
        Err(errno!(NODATA | OPNOTSUPP | ACCESS)) => None,
        value => Some(value.map(|value| (name.to_owned(), value))),
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(OsStr::from_bytes).filter_map(read).collect()
}

/// `checked_owner` is the owner against whom the kernel has checked the caller, if that is certain.
pub async fn edit(dir: &TierCopy, path: &Path, edit: Edit, checked_owner: Option<u32>) -> Result<()> {
    let (target, path) = (FileRef::at(&dir.tree, &dir.attr, path), path.to_owned());
    let apply = move |tree: &Arc<Tree>| {
        let _changing = tree.tier.begin_change(target.identity.inode);
        let _mtimes = tree.changes.lock_dir_mtimes();
        let (fd, attr) = target.resolve()?;
        // The kernel has checked only the copy that it was shown, as that copy was up to a second ago.
        let is_checked = Some(attr.uid) == checked_owner || tree.tier.fs.trust_of(attr.inode).ignores_owners;
        if edit.needs_owner() && !is_checked && !acts_as_owner(&attr) {
            return Err(Errno::PERM.into());
        }
        let outcome = edit.apply(&tree.tier, &*fd, false);
        tree.dir_syncs.mark_unsynced(&path);
        outcome
    };
    dir.tree.call(Class::Change, apply).await
}

/// Makes the changes so far to the tier's copy of the directory `path` durable, if the tier has a copy.
pub async fn sync(files: &Files, tree: &Arc<Tree>, path: &Path) -> Result<()> {
    let Some(attr) = tree.lookups.stat(path).await?.filter(Attr::is_dir) else { return Ok(()) };
    if tree.tier.fs.trust_of(attr.inode).is_server {
        return Ok(());
    }
    let (owned, asked_at) = (path.to_owned(), Instant::now());
    // Another program may have changed the directory a moment ago, so cached attributes do only if the tier is away.
    let stat = tree.call(Class::Query, move |tree| tree.tier.fs.stat(&*tree.tier.fs.resolve(&owned)?));
    if tree.dir_syncs.is_durable(path, &stat.await.unwrap_or(attr)) {
        let Some(parts) = files.write_back.parts_for(&tree.tier) else { return Ok(()) };
        if parts.names.sync().await.is_ok() {
            return Ok(());
        }
    }
    let path = path.to_owned();
    match tree.call(Class::Long, move |tree| tree.dir_syncs.sync(&path, asked_at)).await {
        // An unprivileged daemon cannot open a directory that it may not read.
        Err(errno!(ACCESS)) => tree.call(Class::Long, |tree| tree.tier.fs.sync_all()).await,
        outcome => outcome,
    }
}

/// Makes everything durable that has been written to the tier through the pool.
pub async fn sync_tier(files: &Files, tree: &Arc<Tree>) -> Result<()> {
    files.write_back.flush_tier(tree).await?;
    tree.call(Class::Long, |tree| tree.tier.fs.sync_all()).await
}

/// Syncs the file or directory at `path` on the tier itself, as a step of a rename.
pub async fn sync_on_tier(tree: &Tree, path: &Path) -> Result<()> {
    let path = path.to_owned();
    match tree.tier.call(Class::Long, move |tier| tier.fs.resolve(&path)?.reopen_and_sync()).await {
        // An unprivileged daemon may rename what it cannot read.
        Err(errno!(ACCESS)) => Ok(()),
        outcome => outcome,
    }
}
