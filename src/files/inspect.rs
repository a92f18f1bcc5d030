//! Reading attributes, xattrs and symlinks from one tier.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::content::Content;
use super::file_ref::{FileRef, Route};
use super::service::Files;
use crate::backend::{ACCESS_ACL, Attr, Descriptor, Freshness, Kind, OFlags, Time};
use crate::base::{Errno, Result};
use crate::config::Atime;
use crate::names::{Indexed, OfflineEntry, Tree, is_common_xattr};
use crate::runtime::{Class, wall_clock};
use crate::tier::{Tier, TierFile};

/// A file's attributes now. For an open file, this also compares the caches with the tier.
pub async fn file_attr(files: &Files, file: &FileRef, class: Class) -> Result<Attr> {
    let tree = &file.tree;
    let attr = match file.route.clone() {
        Route::Path(_) if tree.tier.health.is_retired() => return Err(file.stale()),
        Route::Path(path) => {
            tree.lookups.stat(&path).await?.filter(|attr| file.identity.matches(attr)).ok_or_else(|| file.stale())?
        }
        Route::Orphan(fd) => tree.tier.call(class, move |tier| tier.fs.stat(fd.get()?)).await?,
        Route::Open(open) => open_file_attr(files, file, open, class).await?,
    };
    Ok(files.current_attr(tree, attr))
}

async fn open_file_attr(files: &Files, file: &FileRef, open: Arc<TierFile>, class: Class) -> Result<Attr> {
    let content = Content::of(&files.cache, &file.tree.tier, file.identity.inode);
    let checker = content.clone();
    let check = move |_: &Arc<Tier>| match checker.check_in_use(&open) {
        // The kernel asks before a read, so failing here would make the open file unreadable.
        Err(error) if open.has_lost_name(&error) => open.fd()?.stat_at("".as_ref(), Freshness::Cached),
        outcome => outcome,
    };
    file.tree.tier.call(class, check).await.or_else(|error| {
        // With an outdated size, the kernel would show a part of its own pages as the whole file.
        let entry = files.pinned_copy(&file.tree, file.identity).and_then(Result::ok);
        let is_current = |entry: &OfflineEntry| !content.differs_from(&entry.attr) && files.holds_version_of(entry);
        Ok(entry.filter(is_current).ok_or(error)?.attr)
    })
}

/// What the tier's index has of an object that is reached by its path.
async fn indexed(object: &FileRef) -> Option<Indexed> {
    object.tree.lookups.indexed(object.path()?, object.identity).await
}

/// Like `read_xattrs`, by the index alone.
fn indexed_xattrs(object: &Indexed, name: Option<&OsStr>) -> Option<Result<Vec<u8>>> {
    let all = object.xattrs();
    let Some(name) = name else {
        return Some(Ok(all.iter().flat_map(|(name, _)| [name.as_encoded_bytes(), b"\0"].concat()).collect()));
    };
    // Some filesystems answer to names that they do not list.
    let is_always_listed =
        is_common_xattr(name) || (object.has_lasting_number && name.as_encoded_bytes().starts_with(b"user."));
    match all.into_iter().find(|(listed, _)| listed == name) {
        Some((_, value)) => value.map(Ok),
        None => is_always_listed.then(|| Err(Errno::NODATA.into())),
    }
}

pub async fn read_link(file: FileRef) -> Result<OsString> {
    if let Some(target) = indexed(&file).await.and_then(|link| link.link_target()) {
        return Ok(target);
    }
    file.tree.tier.clone().call(Class::Query, move |_| file.with_fd(|fd| fd.read_link())).await
}

/// The value of the xattr `name` or, with no name, the list of all xattr names, each ended by a NUL.
pub async fn read_xattrs(object: FileRef, name: Option<&OsStr>) -> Result<Vec<u8>> {
    let (tree, inode) = (object.tree.clone(), object.identity.inode);
    if name.is_some_and(|name| tree.lookups.lacks_xattr(object.identity, name)) {
        return Err(Errno::NODATA.into());
    }
    if let Some(outcome) = indexed(&object).await.and_then(|found| indexed_xattrs(&found, name)) {
        return outcome;
    }
    let name = name.map(OsStr::to_owned);
    let read = move |tree: &Arc<Tree>| {
        let read = |fd: &dyn Descriptor| match &name {
            Some(name) => tree.table.get_xattr(fd, inode, name),
            None => fd.list_xattrs(),
        };
        match object.path().filter(|_| object.identity.kind == Kind::Directory) {
            // The pool knows a directory by its path, so whichever directory is there now will do.
            Some(path) => read(&*tree.tier.fs.resolve(path)?),
            None => object.with_fd(read),
        }
    };
    tree.call(Class::Query, read).await
}

/// The flags that `lsattr` shows, of a regular file or a directory.
pub async fn read_flags(object: FileRef) -> Result<u32> {
    if !matches!(object.identity.kind, Kind::RegularFile | Kind::Directory) {
        return Err(Errno::NOTTY.into());
    }
    let tier = object.tree.tier.clone();
    tier.call(Class::Query, move |_| object.with_fd(|fd| fd.reopen(OFlags::RDONLY)?.flags())).await
}

/// Whether the object at `path` has an access ACL.
pub async fn has_acl(tree: &Tree, path: &Path) -> Result<bool> {
    let path = path.to_owned();
    let check = move |tier: &Arc<Tier>| Ok(tier.fs.resolve(&path)?.get_xattr(ACCESS_ACL.as_ref()).is_ok());
    tree.tier.call(Class::Query, check).await
}

/// Whether reading the file with `attr` would give it a new access time, under the rule `atime`.
pub fn read_would_move_atime(atime: Atime, attr: &Attr) -> bool {
    const DAY_SECONDS: i64 = 86_400;
    match atime {
        Atime::Never => false,
        Atime::Strict => true,
        Atime::Relative => {
            let day_ago = Time::from_nanos(wall_clock().into()).seconds - DAY_SECONDS;
            attr.atime <= attr.mtime.max(attr.ctime) || attr.atime.seconds <= day_ago
        }
    }
}
