//! Changing a tier's names. Everything here blocks: call it from inside `Tier::call`.
//!
//! Each change tells the memo itself, before and after, so one that outlives its deadline leaves nothing stale.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use super::object::{self, NewTime};
use super::{Attr, Caller, Inode, Kind, Tier};
use crate::base::{Result, timer};

/// A directory has a name like this, hidden from the pool, while it is being given its owner and mode.
pub const STAGING_PREFIX: &str = ".tierfs-mkdir-";

#[derive(Clone)]
pub enum NewObject {
    /// A regular file, to be opened with these flags.
    File(OFlags),
    /// The same with no name. Its path is that of its directory.
    Unnamed(OFlags),
    Dir,
    Symlink(OsString),
    Special(Kind, u64),
}

/// While this lives, the memo keeps no attributes of its file.
pub struct Changing(Arc<Tier>, Inode);

impl Drop for Changing {
    fn drop(&mut self) {
        self.0.with_memo(|memo| memo.end_change(self.1));
    }
}

impl Tier {
    pub fn changing(self: &Arc<Self>, inode: Inode) -> Changing {
        self.with_memo(|memo| memo.begin_change(inode));
        Changing(self.clone(), inode)
    }

    pub fn has_changed_names(&self) -> bool {
        self.names_changed.load(Ordering::Relaxed)
    }

    fn changing_names<T>(&self, paths: &[&Path], change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _dating = self.dating_dirs();
        self.tracking_names(paths, change)
    }

    /// Hold this across whatever may set a directory's mtime.
    pub fn dating_dirs(&self) -> parking_lot::RwLockReadGuard<'_, ()> {
        self.dir_times.read()
    }

    fn tracking_names<T>(&self, paths: &[&Path], change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.names_changed.store(true, Ordering::Relaxed);
        paths.iter().for_each(|path| self.doubt(path));
        let outcome = self.unsettling(paths, change);
        paths.iter().for_each(|path| self.doubt(path));
        outcome
    }

    /// Makes a new object that the caller owns. The descriptor is an open file if one was asked for.
    pub fn make(&self, path: &Path, what: &NewObject, permissions: u16, umask: u16) -> Result<(OwnedFd, Attr)> {
        let unnamed = matches!(what, NewObject::Unnamed(_));
        let (dir, name) = if unnamed { (self.resolve(path)?, OsStr::new(".")) } else { self.resolve_parent(path)? };
        // A default ACL takes the place of the umask.
        let masked = permissions & umask != 0 && object::get_xattr(dir.as_fd(), object::DEFAULT_ACL.as_ref()).is_err();
        let mode = Mode::from_raw_mode((if masked { permissions & !umask } else { permissions }).into());
        let make = || {
            let open = |flags: OFlags| rustix::fs::openat(&dir, name, flags | OFlags::CLOEXEC, mode);
            match what {
                NewObject::File(flags) => return open(*flags | OFlags::CREATE | OFlags::EXCL),
                NewObject::Unnamed(flags) => return open(*flags | OFlags::TMPFILE),
                NewObject::Dir => rustix::fs::mkdirat(&dir, name, mode),
                NewObject::Symlink(target) => rustix::fs::symlinkat(target, &dir, name),
                NewObject::Special(kind, device) => rustix::fs::mknodat(&dir, name, *kind, mode, *device),
            }?;
            self.resolve_in(dir.as_fd(), name.as_ref())
        };
        let caller = Caller::current();
        let fd = self.changing_names(if unnamed { &[] } else { std::slice::from_ref(&path) }, || {
            if !caller.is_someone_else() {
                return make();
            }
            match caller.act(self.is_remote(), make) {
                // A FUSE tier that root mounted without allow_other lets in root alone.
                Err(Errno::ACCESS) if self.is_userspace() => make(),
                outcome => outcome,
            }
        })?;
        let mut attr = self.attr(&fd)?;
        // sshfs gives every new file to the user that it logged in as.
        if self.is_remote() && caller.is_someone_else() && attr.uid != caller.uid && (attr.is_dir() || attr.links <= 1)
        {
            let inherits_group = self.attr(&dir)?.permissions & 0o2000 != 0;
            if object::chown(fd.as_fd(), Some(caller.uid), Some(caller.gid).filter(|_| !inherits_group)).is_err() {
                object::drop_privileges(fd.as_fd(), &attr, || attr.is_dir())?;
            }
            attr = self.attr(&fd)?;
        }
        Ok((fd, attr))
    }

    /// Makes the directory `path` in the likeness of one on another tier. It appears whole or not at all.
    pub fn copy_dir(&self, path: &Path, model: &Attr, xattrs: &[(OsString, Vec<u8>)]) -> Result<()> {
        let (dir, name) = self.resolve_parent(path)?;
        let staged = format!("{STAGING_PREFIX}{:016x}", fastrand::u64(..));
        // The pool showed this directory already, so its parent keeps its mtime, unless that could hide a true change.
        let alone = self.dir_times.try_write_for(Duration::from_secs(1));
        let mtime = alone
            .as_ref()
            .and_then(|_| self.attr_from_server(dir.as_fd()).ok())
            .map(|parent| NewTime::At(parent.mtime));
        self.tracking_names(&[path, &path.with_file_name(&staged)], || {
            rustix::fs::mkdirat(&dir, &staged, Mode::RWXU)?;
            let outcome = self.resolve_in(dir.as_fd(), staged.as_ref()).and_then(|fd| {
                self.dress(fd.as_fd(), model, xattrs)?;
                rename_new(dir.as_fd(), staged.as_ref(), dir.as_fd(), name)
            });
            if outcome.is_ok() && mtime.is_some() {
                let _ = object::set_times(dir.as_fd(), None, mtime);
            }
            outcome.or_else(|error| {
                let _ = rustix::fs::unlinkat(&dir, &staged, AtFlags::REMOVEDIR);
                // Another request may have needed the same directory.
                let made = self.resolve_in(dir.as_fd(), name.as_ref()).and_then(|fd| self.attr(fd));
                made.map_or(Err(error), |attr| if attr.is_dir() { Ok(()) } else { Err(Errno::NOTDIR) })
            })
        })
    }

    fn dress(&self, fd: BorrowedFd<'_>, model: &Attr, xattrs: &[(OsString, Vec<u8>)]) -> Result<()> {
        // Whoever can write to the parent could have put something else under the staging name.
        if !self.read_dir(fd)?.is_empty() {
            return Err(Errno::NOTEMPTY);
        }
        // An unprivileged daemon cannot give directories away, and FAT has no owners.
        let if_possible = |outcome: Result<()>| match outcome {
            Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::NOSYS | Errno::NODATA | Errno::INVAL) => Ok(()),
            outcome => outcome,
        };
        for inherited in [object::ACCESS_ACL, object::DEFAULT_ACL] {
            if_possible(object::remove_xattr(fd, inherited.as_ref()))?;
        }
        if object::chown(fd, Some(model.uid), Some(model.gid)).is_err() {
            // A server that squashes root lets the owner make it.
            let caller = Caller::current();
            if self.is_remote() && caller.is_someone_else() && caller.uid == model.uid && !Caller::is_acting() {
                return Err(Errno::PERM);
            }
            if_possible(object::chown(fd, None, Some(model.gid)))?;
        }
        for (name, value) in xattrs {
            match object::set_xattr(fd, name, value, XattrFlags::empty()) {
                // Without its ACL, the directory could let in someone whom the original keeps out.
                Err(error) if name == object::ACCESS_ACL => return Err(error),
                outcome => if_possible(outcome)?,
            }
        }
        if_possible(object::chmod(fd, model.permissions))?;
        if_possible(object::set_times(fd, Some(NewTime::At(model.atime)), Some(NewTime::At(model.mtime))))
    }

    pub fn link(&self, existing: BorrowedFd<'_>, path: &Path) -> Result<Attr> {
        let (dir, name) = self.resolve_parent(path)?;
        self.changing_names(&[path], || {
            rustix::fs::linkat(CWD, object::proc_path(existing), &dir, name, AtFlags::SYMLINK_FOLLOW)
        })?;
        self.attr_in(dir.as_fd(), name, AtFlags::empty())
    }

    pub fn remove(&self, path: &Path, is_dir: bool) -> Result<()> {
        let (dir, name) = self.resolve_parent(path)?;
        let remove = || rustix::fs::unlinkat(&dir, name, if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() });
        self.changing_names(&[path], || match remove() {
            Err(Errno::NOTEMPTY) => self.clear_staged(path).and_then(|()| remove()),
            outcome => outcome,
        })
    }

    /// Removes the staged directories, always empty, that a crash left in `path`.
    fn clear_staged(&self, path: &Path) -> Result<()> {
        let dir = self.resolve(path)?;
        for entry in self.read_dir(dir.as_fd())? {
            if entry.name.as_bytes().starts_with(STAGING_PREFIX.as_bytes()) {
                let _ = rustix::fs::unlinkat(&dir, &*entry.name, AtFlags::REMOVEDIR);
            }
        }
        Ok(())
    }

    pub fn rename(&self, from: &Path, to: &Path, flags: RenameFlags) -> Result<()> {
        let ((from_dir, from_name), (to_dir, to_name)) = (self.resolve_parent(from)?, self.resolve_parent(to)?);
        self.changing_names(&[from, to], || match flags {
            RenameFlags::NOREPLACE => rename_new(from_dir.as_fd(), from_name, to_dir.as_fd(), to_name),
            flags => rustix::fs::renameat_with(&from_dir, from_name, &to_dir, to_name, flags),
        })
    }

    /// Waits a moment for closed files to be closed on the tier too. A network filesystem renames a file that is
    /// unlinked while open, and its directory is then not empty. This one does not block.
    pub async fn let_closes_finish(&self) {
        for _ in 0..500 {
            if !self.is_remote() || !self.is_closing() || self.is_unresponsive() {
                return;
            }
            timer::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Renames without replacing, also where the filesystem has no flag for that.
fn rename_new(from_dir: BorrowedFd<'_>, from: &OsStr, to_dir: BorrowedFd<'_>, to: &OsStr) -> Result<()> {
    match rustix::fs::renameat_with(from_dir, from, to_dir, to, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS) => match rustix::fs::statat(to_dir, to, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) => Err(Errno::EXIST),
            Err(Errno::NOENT) => rustix::fs::renameat(from_dir, from, to_dir, to),
            Err(error) => Err(error),
        },
        outcome => outcome,
    }
}
