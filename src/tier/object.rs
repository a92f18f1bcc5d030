//! Calls on one file, directory or symlink, given any descriptor for it.
//!
//! Most system calls refuse an `O_PATH` descriptor. Its name in /proc leads to the same object, and no further.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use rustix::buffer::spare_capacity;
use rustix::fs::{AtFlags, CWD, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::{Attr, Time};
use crate::base::Result;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";
const LARGEST_XATTR: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NewTime {
    Now,
    At(Time),
}

pub(super) fn proc_path(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

/// EAGAIN, and no wait, if another program has a lease on the file.
pub fn reopen(fd: BorrowedFd<'_>, flags: OFlags) -> Result<OwnedFd> {
    rustix::fs::open(proc_path(fd), flags | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())
}

pub fn chmod(fd: BorrowedFd<'_>, permissions: u16) -> Result<()> {
    rustix::fs::chmod(proc_path(fd), Mode::from_raw_mode(permissions.into()))
}

pub fn chown(fd: BorrowedFd<'_>, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
    let given = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
    rustix::fs::chownat(fd, "", given(uid).map(Uid::from_raw), given(gid).map(Gid::from_raw), AtFlags::EMPTY_PATH)
}

pub fn set_times(fd: BorrowedFd<'_>, atime: Option<NewTime>, mtime: Option<NewTime>) -> Result<()> {
    let spec = |time: Option<NewTime>| match time {
        None => Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT },
        Some(NewTime::Now) => Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW },
        Some(NewTime::At(time)) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
    };
    let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
    rustix::fs::utimensat(CWD, proc_path(fd), &times, AtFlags::empty())
}

/// Clears setuid, and setgid unless `keeps_setgid`, as a write by someone unprivileged does. Says if any was set.
pub fn drop_privileges(fd: BorrowedFd<'_>, attr: &Attr, keeps_setgid: impl FnOnce() -> bool) -> Result<bool> {
    let setgid = attr.permissions & 0o2000 != 0 && (attr.permissions & 0o010 != 0 || !keeps_setgid());
    let permissions = attr.permissions & !if setgid { 0o6000 } else { 0o4000 };
    if permissions == attr.permissions {
        return Ok(false);
    }
    match chmod(fd, permissions) {
        // Then we are unprivileged too, and the tier clears them at our write.
        Ok(()) | Err(Errno::PERM) => Ok(true),
        Err(error) => Err(error),
    }
}

pub fn read_link(fd: BorrowedFd<'_>) -> Result<OsString> {
    Ok(OsString::from_vec(rustix::fs::readlinkat(fd, "", Vec::new())?.into_bytes()))
}

pub fn get_xattr(fd: BorrowedFd<'_>, name: &OsStr) -> Result<Vec<u8>> {
    sized(|buffer| rustix::fs::getxattr(proc_path(fd), name, spare_capacity(buffer)))
}

/// The names, each ended by a NUL.
pub fn list_xattrs(fd: BorrowedFd<'_>) -> Result<Vec<u8>> {
    sized(|buffer| rustix::fs::listxattr(proc_path(fd), spare_capacity(buffer)))
}

/// The kernel allocates and clears as much as we offer, so a small buffer goes first.
fn sized(fill: impl Fn(&mut Vec<u8>) -> Result<usize>) -> Result<Vec<u8>> {
    let attempt = |capacity: usize| {
        let mut buffer = Vec::with_capacity(capacity);
        fill(&mut buffer).map(|_| buffer)
    };
    match attempt(512) {
        Err(Errno::RANGE) => attempt(LARGEST_XATTR),
        outcome => outcome,
    }
}

pub fn set_xattr(fd: BorrowedFd<'_>, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
    rustix::fs::setxattr(proc_path(fd), name, value, flags)
}

pub fn remove_xattr(fd: BorrowedFd<'_>, name: &OsStr) -> Result<()> {
    rustix::fs::removexattr(proc_path(fd), name)
}

/// For a file or a directory.
pub fn sync(fd: BorrowedFd<'_>) -> Result<()> {
    match rustix::fs::fsync(reopen(fd, OFlags::RDONLY)?) {
        // Some filesystems have nothing to sync for a directory.
        Err(Errno::INVAL) => Ok(()),
        outcome => outcome,
    }
}
