//! Reading and changing attributes and xattrs. A directory's are read from one copy, and written to all.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::node_table::PathGuard;
use super::nodes::FileNode;
use super::number::NodeId;
use super::open::Handle;
use super::resolver::dir_is_gone;
use super::state::{Pool, Stat};
use super::target::{Prefer, Target, find_target};
use crate::backend::{Attr, Caller, Version};
use crate::base::{Errno, Result, errno};
use crate::files::change::{self, Change};
use crate::files::{AttrChanges, Edit, FileRef, Route, dirs, inspect};
use crate::runtime::Class;

pub async fn get(pool: &Pool, node: NodeId) -> Result<Stat> {
    get_from_tiers(pool, node).await.or_else(|error| {
        // A file that was opened lazily has no descriptor to ask, once it has lost its name.
        let last_known = |file: &mut FileNode| {
            let attr = file.open.iter().rev().find_map(|open| open.lazy_attr())?;
            Some(Stat::new(node, &file.tree, attr, false))
        };
        match error {
            errno!(STALE) => pool.nodes.lock().file(node).and_then(last_known).ok_or(error),
            _ => Err(error),
        }
    })
}

async fn get_from_tiers(pool: &Pool, node: NodeId) -> Result<Stat> {
    let (_guard, target) = find_target(pool, node, Prefer::OpenFile).await?;
    match target {
        Target::Dir(path) => stat_dir(pool, node, &path, false).await,
        Target::RemovedDir(attr) => Ok(Stat::of_removed_dir(node, attr)),
        Target::File(file) => {
            Ok(file_stat(pool, node, &file, inspect::file_attr(&pool.files, &file, Class::Query).await?))
        }
    }
}

/// Compares the caches with an open file on its tier, in the background. `None` if the file is not open there.
pub async fn check_open_file(pool: &Pool, node: NodeId) -> Option<Attr> {
    let by_descriptor = |file: &mut FileNode| Some(file.reached_by(Route::Open(file.open_on_tier()?.clone())));
    let file = pool.nodes.lock().file(node).and_then(by_descriptor)?;
    // The call may keep the file open after its program has closed it. An unlink on a server waits for such a call only
    // if it is a prefetch.
    let class = if file.tree.tier.fs.has_remote_part() { Class::Prefetch } else { Class::Query };
    inspect::file_attr(&pool.files, &file, class).await.ok()
}

/// `handle` is the one that the change came through, if any.
pub async fn set(
    pool: &Pool,
    node: NodeId,
    prefer: Prefer,
    handle: Option<&Handle>,
    changes: AttrChanges,
) -> Result<Stat> {
    let (_guard, target) = find_target(pool, node, prefer).await?;
    let mut file = match target {
        Target::File(file) => file,
        Target::RemovedDir(attr) => return Ok(Stat::of_removed_dir(node, attr)),
        Target::Dir(path) => {
            edit_dir(pool, node, &path, Edit::Attrs(changes)).await?;
            return stat_dir(pool, node, &path, changes.uid.is_some()).await;
        }
    };
    let writer = handle.map(|handle| handle.file.file()).filter(|open| open.is_writable());
    if let Some(writer) = writer {
        file.route = Route::Open(writer.clone());
    }
    if let Some(handle) = handle {
        handle.file.prepare_truncation().await?;
    }
    let is_being_written = pool.nodes.lock().file(node).is_some_and(|file| file.is_open_for_writing());
    let change = Change::Edit { edit: Edit::Attrs(changes), is_being_written, is_through_writer: writer.is_some() };
    let attr = change::apply(&pool.files, &file, change).await?.attr.ok_or(Errno::IO)?;
    if changes.size.is_some() {
        pool.pins.note_writer(&file).await;
    }
    Ok(file_stat(pool, node, &file, attr))
}

pub async fn read_link(pool: &Pool, node: NodeId, prefer: Prefer) -> Result<OsString> {
    match find_target(pool, node, prefer).await? {
        (_guard, Target::File(file)) => inspect::read_link(file).await,
        _ => Err(Errno::INVAL.into()),
    }
}

pub async fn get_xattr(pool: &Pool, node: NodeId, prefer: Prefer, name: &OsStr) -> Result<Vec<u8>> {
    read_xattrs(pool, node, prefer, Some(name)).await
}

/// The names, each ended by a NUL.
pub async fn list_xattrs(pool: &Pool, node: NodeId, prefer: Prefer) -> Result<Vec<u8>> {
    let names = match read_xattrs(pool, node, prefer, None).await {
        Err(errno!(OPNOTSUPP | NODATA)) => Vec::new(),
        outcome => outcome?,
    };
    let is_visible = |name: &&[u8]| !name.starts_with(b"trusted.") || Caller::current().is_admin();
    Ok(names.split_inclusive(|&byte| byte == 0).filter(is_visible).flatten().copied().collect())
}

/// The flags that `lsattr` shows.
pub async fn get_flags(pool: &Pool, node: NodeId) -> Result<u32> {
    let (_guard, object) = shown_object(pool, node, Prefer::OpenFile).await?;
    inspect::read_flags(object.ok_or(Errno::NOENT)?).await
}

/// Changes an xattr, or the flags.
pub async fn edit(pool: &Pool, node: NodeId, prefer: Prefer, edit: Edit) -> Result<()> {
    let (_guard, target) = find_target(pool, node, prefer).await?;
    match target {
        Target::RemovedDir(_) => Err(Errno::NOENT.into()),
        Target::Dir(path) => edit_dir(pool, node, &path, edit).await,
        Target::File(file) => {
            let change = Change::Edit { edit, is_being_written: false, is_through_writer: false };
            change::apply(&pool.files, &file, change).await.map(drop)
        }
    }
}

async fn read_xattrs(pool: &Pool, node: NodeId, prefer: Prefer, name: Option<&OsStr>) -> Result<Vec<u8>> {
    let (_guard, object) = shown_object(pool, node, prefer).await?;
    inspect::read_xattrs(object.ok_or(Errno::NODATA)?, name).await
}

/// A file, or the shown copy of a directory. `None` for a directory that has been removed.
async fn shown_object(pool: &Pool, node: NodeId, prefer: Prefer) -> Result<(Option<PathGuard>, Option<FileRef>)> {
    let (guard, target) = find_target(pool, node, prefer).await?;
    let object = match target {
        Target::RemovedDir(_) => None,
        Target::File(file) => Some(file),
        Target::Dir(path) => {
            let copy = pool.resolver.shown_dir(&path).await?.ok_or_else(dir_is_gone)?.copy;
            Some(FileRef::at(&copy.tree, &copy.attr, &path))
        }
    };
    Ok((guard, object))
}

async fn stat_dir(pool: &Pool, node: NodeId, path: &Path, is_after_chown: bool) -> Result<Stat> {
    let found = pool.resolver.find_dir(path).await?.ok_or_else(dir_is_gone)?;
    pool.nodes.lock().show_dir_owner(node, found.copy.attr.uid, is_after_chown);
    Ok(Stat::new(node, &found.copy.tree, found.copy.attr, found.is_complete))
}

fn file_stat(pool: &Pool, node: NodeId, file: &FileRef, attr: Attr) -> Stat {
    if let Some(known) = pool.nodes.lock().file(node) {
        known.version = Version::of(&attr);
    }
    Stat::new(node, &file.tree, attr, true)
}

/// Edits each writable copy of a directory. The copy that the pool shows goes last, so a failure shows no change.
async fn edit_dir(pool: &Pool, node: NodeId, path: &Path, edit: Edit) -> Result<()> {
    let _strict = pool.be_strict();
    let checked_owner = pool.nodes.lock().checked_dir_owner(node);
    let copies = pool.resolver.dir_copies(path).await?;
    let mut outcome = Err(Errno::ROFS.into());
    for (position, copy) in copies.iter().enumerate().rev().filter(|(_, copy)| copy.tree.tier.check_writable().is_ok())
    {
        match dirs::edit(copy, path, edit.clone(), checked_owner).await {
            Ok(()) => outcome = Ok(()),
            Err(errno!(ROFS)) => {}
            // A hidden copy may be on a filesystem with no owners or xattrs, or may have other xattrs than the shown
            // one.
            Err(errno!(PERM | ACCESS | OPNOTSUPP | NODATA | EXIST | NOTTY)) if position > 0 => {}
            Err(error) => return Err(error),
        }
    }
    outcome
}
