//! Reading and changing attributes and xattrs. A directory's are read from one copy, and written to all.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::node_table::{Notice, PathGuard};
use super::nodes::FileNode;
use super::number::NodeId;
use super::open::Handle;
use super::resolver::dir_is_gone;
use super::stale_names::check_names;
use super::state::{Pool, Stat};
use super::target::{Prefer, Target, find_target};
use crate::backend::{ACCESS_ACL, Attr, Caller};
use crate::base::{Errno, Result, errno};
use crate::files::change::{self, Change};
use crate::files::{AttrChanges, Edit, FileRef, Route, dirs, inspect};
use crate::runtime::Class;

pub async fn get(pool: &Pool, node: NodeId) -> Result<Stat> {
    get_from_tiers(pool, node).await.or_else(|error| {
        // A file that was opened on the word of an index has no descriptor to ask, once it has lost its name.
        let last_known = |file: &mut FileNode| {
            let attr = file.open.iter().rev().find_map(|open| open.vouched_attr())?;
            Some(Stat::new(node, &file.tree, attr, false))
        };
        let is_stale = matches!(error, errno!(STALE));
        is_stale.then(|| pool.nodes.lock().file(node).and_then(last_known)).flatten().ok_or(error)
    })
}

async fn get_from_tiers(pool: &Pool, node: NodeId) -> Result<Stat> {
    let (_guard, target) = find_target(pool, node, Prefer::OpenFile).await?;
    match target {
        Target::Dir(path) => stat_dir(pool, node, &path, false).await,
        Target::RemovedDir(attr) => Ok(Stat::of_removed_dir(node, attr)),
        Target::File(file) => {
            let (attr, has_stale_pages) = inspect::file_attr(&pool.files, &file).await?;
            // A new size has the kernel drop its pages by itself. A notice could then cross the reply, and the kernel
            // would ignore the size and cut the next read short.
            let needs_notice = |file: &mut FileNode| file.is_read_from_kernel_pages() && !file.is_new_size(attr.size);
            if has_stale_pages && pool.nodes.lock().file(node).is_some_and(needs_notice) {
                pool.nodes.notify(Notice::Pages(node));
            }
            Ok(show_file(pool, node, &file, attr))
        }
    }
}

/// Whether the kernel's pages of an open file are out of date. If so, the caller must have the kernel drop them.
pub async fn take_stale_pages(pool: &Pool, node: NodeId) -> bool {
    let Ok((_guard, Target::File(file))) = find_target(pool, node, Prefer::OpenFile).await else { return false };
    inspect::file_attr(&pool.files, &file).await.is_ok_and(|(_, has_stale_pages)| has_stale_pages)
}

/// Whether another program has changed a file that is open, in a way that the kernel has yet to hear of. This
/// says so only once for each change.
pub async fn has_changed_while_open(pool: &Pool, node: NodeId) -> bool {
    let file =
        pool.nodes.lock().file(node).and_then(|file| Some(file.reached_by(Route::Open(file.open_on_tier()?.clone()))));
    let Some(file) = file else { return false };
    // The call may keep the file open after its program has closed it. An unlink on a server waits for such a call only
    // if it is a prefetch.
    let class = if file.tree.tier.fs.has_remote_part() { Class::Prefetch } else { Class::Query };
    let Ok(attr) = inspect::peek_attr(&pool.files, file, class).await else { return false };
    pool.nodes.lock().file(node).is_some_and(|file| {
        // The pool's own writers change the times too, and only growth sets another program apart from them.
        let has_grown = file.view.as_ref().is_some_and(|view| attr.size > *view.sizes().end());
        let has_changed = has_grown || (!file.is_open_for_writing() && file.differs_from_shown(&attr));
        if has_changed {
            file.show(&attr);
        }
        has_changed
    })
}

/// `handle` is the one that the change came through, if any.
pub async fn set(pool: &Pool, node: NodeId, handle: Option<&Handle>, changes: AttrChanges) -> Result<Stat> {
    check_names_unless_open(pool, node).await?;
    let (_guard, target) = find_target(pool, node, Prefer::OpenFile).await?;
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
    if let Some(size) = changes.size {
        pool.nodes.lock().file(node).and_then(|file| file.view.as_ref()).inspect(|view| view.set_size(size));
        pool.pins.note_writer(&file).await;
    }
    Ok(show_file(pool, node, &file, attr))
}

pub async fn read_link(pool: &Pool, node: NodeId) -> Result<OsString> {
    match find_target(pool, node, Prefer::Path).await? {
        (_guard, Target::File(file)) => inspect::read_link(file).await,
        _ => Err(Errno::INVAL.into()),
    }
}

pub async fn get_xattr(pool: &Pool, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
    if node == NodeId::ROOT && name == ACCESS_ACL {
        return get_top_acl(pool).await;
    }
    // `ls -l` asks each file for this xattr, and the kernel keeps no answer. Setting an xattr revokes the file's grant.
    let granted = (name == "security.selinux").then(|| pool.nodes.lock().grants.label_of(node)).flatten();
    if let Some((_, true)) = granted {
        return Err(Errno::NODATA.into());
    }
    let outcome = read_xattrs(pool, node, Some(name)).await;
    if let (Err(errno!(NODATA)), Some((version, _))) = (&outcome, granted) {
        pool.nodes.lock().grants.note_no_label(node, version);
    }
    outcome
}

async fn get_top_acl(pool: &Pool) -> Result<Vec<u8>> {
    let check = match &pool.nodes.lock().top_acl {
        known if known.is_known_absent() => return Err(Errno::NODATA.into()),
        unknown => unknown.begin_check(),
    };
    let outcome = read_xattrs(pool, NodeId::ROOT, Some(ACCESS_ACL.as_ref())).await;
    if matches!(outcome, Err(errno!(NODATA))) {
        pool.nodes.lock().top_acl.note_absent(check);
    }
    outcome
}

/// The names, each ended by a NUL.
pub async fn list_xattrs(pool: &Pool, node: NodeId) -> Result<Vec<u8>> {
    let names = match read_xattrs(pool, node, None).await {
        Err(errno!(OPNOTSUPP | NODATA)) => Vec::new(),
        outcome => outcome?,
    };
    let is_visible = |name: &&[u8]| !name.starts_with(b"trusted.") || Caller::current().is_admin();
    Ok(names.split_inclusive(|&byte| byte == 0).filter(is_visible).flatten().copied().collect())
}

/// The flags that `lsattr` shows.
pub async fn get_flags(pool: &Pool, node: NodeId) -> Result<u32> {
    let (_guard, object) = shown_object(pool, node).await?;
    inspect::read_flags(object.ok_or(Errno::NOENT)?).await
}

/// Changes an xattr, or the flags.
pub async fn edit(pool: &Pool, node: NodeId, edit: Edit) -> Result<()> {
    check_names_unless_open(pool, node).await?;
    let (_guard, target) = find_target(pool, node, Prefer::OpenFile).await?;
    let outcome = match target {
        Target::RemovedDir(_) => Err(Errno::NOENT.into()),
        Target::Dir(path) => edit_dir(pool, node, &path, edit).await,
        Target::File(file) => {
            let change = Change::Edit { edit, is_being_written: false, is_through_writer: false };
            change::apply(&pool.files, &file, change).await.map(drop)
        }
    };
    let mut nodes = pool.nodes.lock();
    nodes.grants.revoke_attrs(node);
    if node == NodeId::ROOT {
        nodes.top_acl.forget();
    }
    outcome
}

/// A change to an open file may have come through a descriptor, and the kernel would not repeat such a call at ESTALE.
async fn check_names_unless_open(pool: &Pool, node: NodeId) -> Result<()> {
    let is_closed = pool.nodes.lock().file(node).is_some_and(|file| file.open.is_empty());
    if is_closed { check_names(pool, node).await } else { Ok(()) }
}

async fn read_xattrs(pool: &Pool, node: NodeId, name: Option<&OsStr>) -> Result<Vec<u8>> {
    let (_guard, object) = shown_object(pool, node).await?;
    inspect::read_xattrs(object.ok_or(Errno::NODATA)?, name).await
}

/// A file, or the shown copy of a directory. `None` for a directory that has been removed.
async fn shown_object(pool: &Pool, node: NodeId) -> Result<(Option<PathGuard>, Option<FileRef>)> {
    let (guard, target) = find_target(pool, node, Prefer::OpenFile).await?;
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
    let (stat, mut nodes) = (Stat::new(node, &found.copy.tree, found.copy.attr, found.is_complete), pool.nodes.lock());
    if node == NodeId::ROOT {
        nodes.top_acl.forget();
    }
    nodes.show_dir_owner(node, found.copy.attr.uid, is_after_chown);
    Ok(pool.with_grant(&mut nodes, &found.copy.tree, stat, false))
}

/// Notes that the kernel is getting `attr` for the file `node`.
fn show_file(pool: &Pool, node: NodeId, file: &FileRef, attr: Attr) -> Stat {
    let mut nodes = pool.nodes.lock();
    let is_steady = nodes.file(node).is_none_or(|file| {
        file.show(&attr);
        file.has_steady_attrs()
    });
    pool.with_grant(&mut nodes, &file.tree, Stat::new(node, &file.tree, attr, is_steady), false)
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
    pool.pins.note_content_change(path);
    outcome
}
