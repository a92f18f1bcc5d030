//! Reading and changing attributes.

use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::reach::{FileTarget, Prefer, Target, Way};
use super::{Handle, NodeId, Notice, Pool, Stat};
use crate::base::Result;
use crate::data::Effect;
use crate::tier::object::{self, NewTime};
use crate::tier::{Attr, Caller, Class, Tier};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Changes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
    /// The caller is unprivileged, so a change of size clears setuid and setgid.
    pub drops_privileges: bool,
}

impl Pool {
    pub async fn getattr(&self, node: NodeId) -> Result<Stat> {
        let (_pinned, target) = self.target(node, Prefer::OpenFile).await?;
        match target {
            Target::Dir(path) => self.dir_stat(node, &path).await,
            Target::RemovedDir(attr) => Ok(Stat { node, attr, settled: true }),
            Target::File(file) => {
                let tier = file.tier.clone();
                Ok(self.show(node, self.overlay(&tier, self.file_attr(node, file).await?)))
            }
        }
    }

    async fn file_attr(&self, node: NodeId, file: FileTarget) -> Result<Attr> {
        match file.way.clone() {
            Way::Path(_) if file.tier.is_retired() => Err(Errno::STALE),
            Way::Path(path) => {
                file.tier.stat(&path).await?.filter(|attr| file.identity.matches(attr)).ok_or(Errno::STALE)
            }
            Way::Orphan(fd) => file.tier.call(Class::Query, move |tier| tier.attr(fd.as_fd())).await,
            Way::Open(open) => {
                let content = self.data.content(&file.tier, file.identity.inode);
                let checked = content.clone();
                let check = move |_: &Arc<Tier>| checked.check(|| Ok(((), open.attr_from_server()?)));
                let attr = match file.tier.call(Class::Query, check).await {
                    Ok(((), attr)) => attr,
                    Err(error) => return file.tier.spare(file.identity.inode).map(|spare| spare.attr).ok_or(error),
                };
                // The kernel drops its pages by itself only if the size or the mtime is new.
                if content.take_outside_change() && !file.tier.wants_passthrough() {
                    self.notify(Notice::Pages(node));
                }
                Ok(attr)
            }
        }
    }

    async fn dir_stat(&self, node: NodeId, path: &Path) -> Result<Stat> {
        let found = self.find_dir(path).await?.ok_or(Errno::STALE)?;
        Ok(Stat { node, attr: found.held.attr, settled: found.settled })
    }

    fn show(&self, node: NodeId, attr: Attr) -> Stat {
        if let Some(file) = self.nodes.lock().file(node) {
            file.show(&attr);
        }
        Stat { node, attr, settled: true }
    }

    /// `handle` is the one that the change came through, if any.
    pub async fn setattr(&self, node: NodeId, handle: Option<&Handle>, changes: Changes) -> Result<Stat> {
        let (_pinned, target) = self.target(node, Prefer::OpenFile).await?;
        let mut file = match target {
            Target::File(file) => file,
            Target::RemovedDir(attr) => return Ok(Stat { node, attr, settled: true }),
            Target::Dir(path) => {
                let owners_only = changes.permissions.is_some() || changes.uid.is_some() || changes.gid.is_some();
                self.change_dir(&path, owners_only, move |tier, fd| changes.apply(tier, fd, false)).await?;
                return self.dir_stat(node, &path).await;
            }
        };
        if let Some(attr) = self.touch_pending(&file, changes).await {
            return Ok(self.show(node, attr));
        }
        let _gate = self.gate(&file.tier, file.identity).await?;
        let writer = handle.filter(|handle| handle.file.is_writable()).map(|handle| handle.file.clone());
        let is_writer = writer.is_some();
        file.way = writer.map_or(file.way, Way::Open);
        let being_written = self.nodes.lock().file(node).is_some_and(|file| file.open.iter().any(|f| f.is_writable()));
        let (data, tier) = (self.data.clone(), file.tier.clone());
        let effect = changes.size.map_or(Effect::None, |size| Effect::Unknown(size..u64::MAX));
        let attr = tier.call(Class::Change, move |tier| {
            file.change(&data, effect.clone(), |fd| {
                if changes == Changes::default() {
                    clear_privileges(fd, &tier.attr(fd)?, being_written)?;
                }
                changes.apply(tier, fd, is_writer)?;
                tier.attr(fd)
            })
        });
        Ok(self.show(node, attr.await?))
    }

    /// Runs `change` on each copy of a directory. The one that the pool shows goes last, so a failure shows nothing.
    pub(super) async fn change_dir<F>(&self, path: &Path, owners_only: bool, change: F) -> Result<()>
    where
        F: Fn(&Tier, BorrowedFd<'_>) -> Result<()> + Clone + Send + 'static,
    {
        let holders = self.dir_holders(path).await?;
        holders[0].tier.check_writable()?;
        for (position, held) in holders.iter().enumerate().rev().filter(|(_, held)| held.tier.check_writable().is_ok())
        {
            let (path, change, identity) = (path.to_owned(), change.clone(), held.attr.identity());
            let outcome = held.tier.call(Class::Change, move |tier| {
                let _changing = (tier.changing(identity.inode), tier.dating_dirs());
                let (fd, attr) = FileTarget { tier: tier.clone(), identity, way: Way::Path(path.clone()) }.resolve()?;
                // The kernel has checked only the copy that it was shown, and that up to a second ago.
                if owners_only && ![0, attr.uid].contains(&Caller::current().uid) {
                    return Err(Errno::PERM);
                }
                let outcome = change(tier, fd.as_fd());
                tier.unsettle(&path);
                outcome
            });
            match outcome.await {
                // Another copy may be on a filesystem with no owners or xattrs, or differ in the xattrs that it has.
                Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::NODATA | Errno::EXIST | Errno::ROFS)
                    if position > 0 => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    pub async fn read_link(&self, node: NodeId) -> Result<OsString> {
        let (_pinned, Target::File(file)) = self.target(node, Prefer::Path).await? else { return Err(Errno::INVAL) };
        file.tier.clone().call(Class::Query, move |_| file.with_fd(object::read_link)).await
    }
}

impl Changes {
    fn apply(&self, tier: &Tier, fd: BorrowedFd<'_>, fd_is_writable: bool) -> Result<()> {
        // A chown clears setuid, so the mode comes after it. A truncation sets the mtime, so the times come last.
        if self.uid.is_some() || self.gid.is_some() {
            object::chown(fd, self.uid, self.gid)?;
        }
        if let Some(permissions) = self.permissions {
            object::chmod(fd, permissions)?;
        }
        if let Some(size) = self.size {
            if self.drops_privileges {
                drop_privileges(fd, &tier.attr(fd)?)?;
            }
            let reopened = (!fd_is_writable).then(|| object::reopen(fd, OFlags::WRONLY)).transpose()?;
            rustix::fs::ftruncate(reopened.as_ref().map_or(fd, AsFd::as_fd), size)?;
        }
        // Only an owner may set the mtime alone, and the truncation has just done it.
        let mtime = self.mtime.filter(|mtime| self.size.is_none() || *mtime != NewTime::Now);
        if self.atime.is_some() || mtime.is_some() {
            object::set_times(fd, self.atime, mtime)?;
        }
        Ok(())
    }
}

pub(super) fn drop_privileges(fd: BorrowedFd<'_>, attr: &Attr) -> Result<bool> {
    let caller = Caller::current();
    object::drop_privileges(fd, attr, || caller.uid == 0 || caller.is_in_group(attr.gid))
}

/// A request that changes nothing is the kernel's way to have setuid and setgid cleared: before a write, or for
/// `chown(-1, -1)`. It has checked no permission for the second.
fn clear_privileges(fd: BorrowedFd<'_>, attr: &Attr, being_written: bool) -> Result<()> {
    let uid = Caller::current().uid;
    if attr.permissions & 0o6000 == 0 {
        object::chown(fd, None, None).or(Ok(()))
    } else if being_written || uid == 0 || uid == attr.uid {
        drop_privileges(fd, attr).map(drop)
    } else {
        Err(Errno::PERM)
    }
}
