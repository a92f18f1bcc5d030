//! The system calls on one file, directory or symlink.
//!
//! Most system calls refuse an `O_PATH` descriptor. They are given the descriptor's name in /proc instead, which leads
//! to the same object and follows no further symlink.

use std::ffi::{OsStr, OsString};
use std::io::IoSlice;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::OnceLock;

use rustix::buffer::spare_capacity;
use rustix::fs::{
    Advice, AtFlags, CWD, FallocateFlags, FlockOperation, Gid, IFlags, Mode, OFlags, RawDir, RenameFlags, ResolveFlags,
    SeekFrom, Statx, StatxAttributes, StatxFlags, StatxTimestamp, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::{ReadWriteFlags, retry_on_intr};
use rustix::path::DecInt;

use super::leases;
use crate::backend::attr::{Attr, Inode, Kind, NewTime, Time, stat_sequence};
use crate::backend::interface::{Descriptor, Fd, Freshness, MountId, NewObject, RawEntry, Space};
use crate::base::{Errno, Result, sys};

const HANDLE_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const MAX_XATTR_BYTES: usize = 64 << 10;

pub(super) struct LinuxFd(OwnedFd);

pub(super) fn proc_path(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

fn os_fd(descriptor: &dyn Descriptor) -> Result<BorrowedFd<'_>> {
    Ok(descriptor.os_fd().ok_or(Errno::XDEV)?)
}

fn mode(permissions: u16) -> Mode {
    Mode::from_raw_mode(permissions.into())
}

/// Reads an xattr or a list of them. The kernel allocates and clears as much as it is offered, so a small buffer is
/// tried first.
fn read_sized(fill: impl Fn(&mut Vec<u8>) -> Result<usize, Errno>) -> Result<Vec<u8>> {
    let attempt = |capacity: usize| {
        let mut buffer = Vec::with_capacity(capacity);
        fill(&mut buffer).map(|_| buffer)
    };
    match attempt(512) {
        Err(Errno::RANGE) => Ok(attempt(MAX_XATTR_BYTES)?),
        outcome => Ok(outcome?),
    }
}

impl LinuxFd {
    pub fn boxed(fd: OwnedFd) -> Fd {
        Box::new(Self(fd))
    }

    fn proc_path(&self) -> String {
        proc_path(self.0.as_fd())
    }

    /// Gives `call` a directory and a name in it that lead to this object. That is a shorter walk than `proc_path`.
    fn through_proc<T>(&self, call: impl FnOnce(BorrowedFd<'_>, &OsStr) -> Result<T, Errno>) -> Result<T, Errno> {
        static OWN_FDS: OnceLock<Option<OwnedFd>> = OnceLock::new();
        match OWN_FDS.get_or_init(|| rustix::fs::open("/proc/self/fd", handle_flags(true), Mode::empty()).ok()) {
            Some(dir) => call(dir.as_fd(), OsStr::from_bytes(DecInt::from_fd(&self.0).as_bytes())),
            None => call(CWD, self.proc_path().as_ref()),
        }
    }

    fn reopen_raw(&self, flags: OFlags) -> Result<OwnedFd, Errno> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        self.through_proc(|dir, name| rustix::fs::openat(dir, name, flags, Mode::empty()))
    }

    /// Asks for what the kernel knows by itself, so no request goes to the filesystem.
    fn stat_without_asking(&self, wanted: StatxFlags) -> Result<Statx, Errno> {
        rustix::fs::statx(&self.0, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)
    }
}

fn handle_flags(is_dir: bool) -> OFlags {
    if is_dir { HANDLE_ONLY | OFlags::DIRECTORY } else { HANDLE_ONLY }
}

impl Descriptor for LinuxFd {
    fn stat_at(&self, name: &OsStr, freshness: Freshness) -> Result<Attr> {
        let sync = match freshness {
            Freshness::Cached => AtFlags::STATX_DONT_SYNC,
            Freshness::Normal => AtFlags::empty(),
            Freshness::FromServer => AtFlags::STATX_FORCE_SYNC,
        };
        let flags = sync | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let sequence = stat_sequence();
        let stat = rustix::fs::statx(&self.0, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
        Ok(Attr {
            inode: Inode { volume: device, number: stat.stx_ino, generation: 0 },
            kind: Kind::from_raw_mode(stat.stx_mode.into()),
            permissions: stat.stx_mode & 0o7777,
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            rdev: rustix::fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            atime: time(stat.stx_atime),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            born: (stat.stx_mask & StatxFlags::BTIME.bits() != 0).then(|| time(stat.stx_btime)),
            sequence,
        })
    }

    fn reopen(&self, flags: OFlags) -> Result<Fd> {
        Ok(Self::boxed(self.reopen_raw(flags)?))
    }

    fn duplicate(&self) -> Result<Fd> {
        Ok(Self::boxed(rustix::io::fcntl_dupfd_cloexec(&self.0, 0)?))
    }

    fn chmod(&self, permissions: u16) -> Result<()> {
        Ok(self.through_proc(|dir, name| rustix::fs::chmodat(dir, name, mode(permissions), AtFlags::empty()))?)
    }

    fn chown(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        // To the system call, -1 means "leave it as it is".
        let uid = uid.filter(|&id| id != u32::MAX).map(Uid::from_raw);
        let gid = gid.filter(|&id| id != u32::MAX).map(Gid::from_raw);
        Ok(rustix::fs::chownat(&self.0, "", uid, gid, AtFlags::EMPTY_PATH)?)
    }

    fn set_times(&self, atime: Option<NewTime>, mtime: Option<NewTime>) -> Result<()> {
        let spec = |time: Option<NewTime>| match time {
            None => Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT },
            Some(NewTime::Now) => Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW },
            Some(NewTime::At(time)) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
        };
        let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
        Ok(self.through_proc(|dir, name| rustix::fs::utimensat(dir, name, &times, AtFlags::empty()))?)
    }

    fn read_link(&self) -> Result<OsString> {
        Ok(OsString::from_vec(rustix::fs::readlinkat(&self.0, "", Vec::new())?.into_bytes()))
    }

    fn get_xattr(&self, name: &OsStr) -> Result<Vec<u8>> {
        read_sized(|buffer| rustix::fs::getxattr(self.proc_path(), name, spare_capacity(buffer)))
    }

    fn list_xattrs(&self) -> Result<Vec<u8>> {
        read_sized(|buffer| rustix::fs::listxattr(self.proc_path(), spare_capacity(buffer)))
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        Ok(rustix::fs::setxattr(self.proc_path(), name, value, flags)?)
    }

    fn remove_xattr(&self, name: &OsStr) -> Result<()> {
        Ok(rustix::fs::removexattr(self.proc_path(), name)?)
    }

    fn space(&self) -> Result<Space> {
        let stat = rustix::fs::fstatvfs(&self.0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stat.f_frsize);
        Ok(Space {
            total: bytes(stat.f_blocks),
            free: bytes(stat.f_bfree),
            available: bytes(stat.f_bavail),
            files: stat.f_files,
            files_free: stat.f_ffree,
            longest_name: stat.f_namemax,
        })
    }

    fn os_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.as_fd())
    }

    fn mount(&self) -> Result<MountId> {
        const UNIQUE_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);
        let id = |stat: &Statx, kind: StatxFlags| (stat.stx_mask & kind.bits() != 0).then_some(stat.stx_mnt_id);
        let stat = self.stat_without_asking(StatxFlags::empty())?;
        Ok(MountId {
            device: rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            id: id(&stat, StatxFlags::MNT_ID),
            unique_id: self.stat_without_asking(UNIQUE_ID).ok().and_then(|stat| id(&stat, UNIQUE_ID)),
        })
    }

    fn is_automount_point(&self) -> bool {
        let stat = self.stat_without_asking(StatxFlags::empty());
        stat.is_ok_and(|stat| stat.stx_attributes.contains(StatxAttributes::AUTOMOUNT))
    }

    fn filesystem_id(&self) -> Result<u64> {
        Ok(rustix::fs::fstatvfs(&self.0)?.f_fsid)
    }

    fn resolve(&self, path: &Path, is_dir: bool) -> Result<Fd> {
        let rules = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        match rustix::fs::openat2(&self.0, path, handle_flags(is_dir), Mode::empty(), rules) {
            // A path over PATH_MAX, or a kernel or sandbox without openat2.
            Err(Errno::NAMETOOLONG | Errno::AGAIN | Errno::NOSYS | Errno::PERM) => Err(Errno::XDEV.into()),
            // A symlink stands where the path needs a directory.
            Err(Errno::LOOP) => Err(Errno::NOTDIR.into()),
            outcome => Ok(Self::boxed(outcome?)),
        }
    }

    fn is_in_memory(&self, path: &Path) -> bool {
        let rules = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::CACHED;
        rustix::fs::openat2(&self.0, path, HANDLE_ONLY, Mode::empty(), rules).err() != Some(Errno::AGAIN)
    }

    fn stat_in_memory(&self, path: &Path) -> Option<Attr> {
        let rules = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV | ResolveFlags::CACHED;
        let found = Self(rustix::fs::openat2(&self.0, path, HANDLE_ONLY, Mode::empty(), rules).ok()?);
        found.stat_at("".as_ref(), Freshness::Cached).ok()
    }

    fn may_have_writer(&self) -> bool {
        !sys::can_lease_for_reading(self.0.as_fd())
    }

    fn step(&self, name: &OsStr, is_dir: bool) -> Result<Fd> {
        if name == ".." || name.as_bytes().contains(&b'/') {
            return Err(Errno::INVAL.into());
        }
        Ok(Self::boxed(rustix::fs::openat(&self.0, name, handle_flags(is_dir), Mode::empty())?))
    }

    fn open_at(&self, name: &OsStr, flags: OFlags, permissions: u16) -> Result<Fd> {
        Ok(Self::boxed(rustix::fs::openat(&self.0, name, flags | OFlags::CLOEXEC, mode(permissions))?))
    }

    fn make_at(&self, name: &OsStr, what: &NewObject, permissions: u16) -> Result<Option<Fd>> {
        let open = |flags: OFlags| self.open_at(name, flags, permissions).map(Some);
        match what {
            NewObject::File(flags) => return open(*flags | OFlags::CREATE | OFlags::EXCL),
            NewObject::Unnamed(flags) => return open(*flags | OFlags::TMPFILE),
            NewObject::Dir => rustix::fs::mkdirat(&self.0, name, mode(permissions))?,
            NewObject::Symlink(target) => rustix::fs::symlinkat(target, &self.0, name)?,
            NewObject::Special(kind, device) => rustix::fs::mknodat(&self.0, name, *kind, mode(permissions), *device)?,
        }
        Ok(None)
    }

    fn link_at(&self, name: &OsStr, existing: &dyn Descriptor) -> Result<()> {
        Ok(rustix::fs::linkat(CWD, proc_path(os_fd(existing)?), &self.0, name, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn unlink_at(&self, name: &OsStr, is_dir: bool) -> Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() })?)
    }

    fn rename_at(&self, name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr, flags: RenameFlags) -> Result<()> {
        if flags.is_empty() {
            // Some sandboxes lack renameat2.
            return Ok(rustix::fs::renameat(&self.0, name, os_fd(new_dir)?, new_name)?);
        }
        Ok(rustix::fs::renameat_with(&self.0, name, os_fd(new_dir)?, new_name, flags)?)
    }

    fn read_dir(&self) -> Result<Vec<RawEntry>> {
        // Updating the access time would be a write, and would wake the disk. Only an owner may ask to skip it.
        let fd = rustix::fs::openat(&self.0, ".", OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty())
            .or_else(|_| self.reopen_raw(OFlags::RDONLY | OFlags::DIRECTORY))?;
        let mut buffer = Vec::with_capacity(32 << 10);
        let mut reader = RawDir::new(&fd, buffer.spare_capacity_mut());
        let mut entries = Vec::new();
        while let Some(entry) = reader.next() {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                entries.push(RawEntry { name: name.into(), kind: entry.file_type(), inode_number: entry.ino() });
            }
        }
        Ok(entries)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        Ok(retry_on_intr(|| rustix::io::pread(&self.0, &mut *buffer, offset))?)
    }

    fn write_at(&self, offset: u64, data: &[u8], append: bool) -> Result<usize> {
        Ok(retry_on_intr(|| match append {
            true => rustix::io::pwritev2(&self.0, &[IoSlice::new(data)], offset, ReadWriteFlags::APPEND),
            false => rustix::io::pwrite(&self.0, data, offset),
        })?)
    }

    fn truncate(&self, size: u64) -> Result<()> {
        Ok(retry_on_intr(|| rustix::fs::ftruncate(&self.0, size))?)
    }

    fn allocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> Result<()> {
        Ok(rustix::fs::fallocate(&self.0, flags, offset, len)?)
    }

    fn copy_from(&self, source: &dyn Descriptor, mut from: u64, mut to: u64, len: usize) -> Result<usize> {
        Ok(rustix::fs::copy_file_range(os_fd(source)?, Some(&mut from), &self.0, Some(&mut to), len)?)
    }

    fn seek(&self, position: SeekFrom) -> Result<u64> {
        Ok(rustix::fs::seek(&self.0, position)?)
    }

    fn sync(&self, data_only: bool) -> Result<()> {
        Ok(retry_on_intr(|| if data_only { rustix::fs::fdatasync(&self.0) } else { rustix::fs::fsync(&self.0) })?)
    }

    fn sync_filesystem(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(&self.0)?)
    }

    fn flush(&self) -> Result<()> {
        Ok(sys::close(rustix::io::fcntl_dupfd_cloexec(&self.0, 0)?)?)
    }

    fn try_lock(&self) -> Result<()> {
        Ok(rustix::fs::flock(&self.0, FlockOperation::NonBlockingLockExclusive)?)
    }

    fn advise(&self, offset: u64, len: u64, advice: Advice) -> Result<()> {
        Ok(rustix::fs::fadvise(&self.0, offset, NonZeroU64::new(len), advice)?)
    }

    fn set_direct(&self, direct: bool) -> Result<()> {
        let mut flags = rustix::fs::fcntl_getfl(&self.0).unwrap_or(OFlags::empty());
        flags.set(OFlags::DIRECT, direct);
        Ok(rustix::fs::fcntl_setfl(&self.0, flags)?)
    }

    fn cached_pages(&self, offset: u64, len: u64) -> Option<u64> {
        sys::cached_pages(self.0.as_fd(), offset, len)
    }

    fn first_block(&self) -> Option<u64> {
        sys::first_block(self.0.as_fd())
    }

    fn has_write_lease(&self) -> bool {
        self.stat_without_asking(StatxFlags::INO).is_ok_and(|stat| leases::has_write_lease(stat.stx_ino))
    }

    fn flags(&self) -> Result<u32> {
        Ok(rustix::fs::ioctl_getflags(&self.0)?.bits())
    }

    fn set_flags(&self, flags: u32) -> Result<()> {
        Ok(rustix::fs::ioctl_setflags(&self.0, IFlags::from_bits_retain(flags))?)
    }
}
