//! The traits that a backend implements. Every method may block for as long as its filesystem does.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Advice, FallocateFlags, OFlags, RenameFlags, SeekFrom, XattrFlags};

use super::attr::{Attr, Kind, NewTime};
use crate::base::mounts::{Mount, MountTable};
use crate::base::{Errno, Error, Result, errno, fstab};
use crate::config::Medium;
use crate::runtime::Signal;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// An open descriptor. Dropping it closes it, which may block.
pub type Fd = Box<dyn Descriptor>;

/// A machine's storage: its mounts, and the directories that a config can name.
pub trait Backend: Send + Sync {
    /// Opens the directory at an absolute `path`, following symlinks. The descriptor need not allow reading.
    fn open_dir(&self, path: &Path) -> Result<OpenedDir>;

    /// Makes a directory that only the daemon's user can enter.
    fn make_private_dir(&self, path: &Path) -> Result<()>;

    /// `path` with no symlinks. The last component is not itself opened, so a dead or hung mount there does no harm.
    fn real_path(&self, path: &Path) -> Result<PathBuf>;

    fn mount_table(&self) -> Result<MountTable>;

    fn fstab(&self) -> Vec<fstab::Line>;

    /// The medium beneath a mount, and the evidence for it.
    fn detect_medium(&self, mount: &Mount) -> (Medium, String);

    /// `None` at the system's limit of watchers.
    fn new_watcher(&self) -> Option<Box<dyn EventSource>>;

    /// How many watches the daemon may have in all, and still leave enough for its user's other programs.
    fn watch_limit(&self) -> usize;

    /// A source that reports on every object of the filesystem of `dir` from the start, however a change reaches the
    /// object. An object's id is its inode number. `None` if the daemon or the filesystem cannot do that.
    fn watch_filesystem(&self, dir: &dyn Descriptor) -> Option<Box<dyn EventSource>>;

    /// A count that grows when a call of this thread reads from a disk, or leaves data to be written to one.
    fn disk_io_count(&self) -> u64;

    /// The daemon's effective user.
    fn user_id(&self) -> u32;

    /// Whether the kernel can give a new time to every change that follows a `stat`.
    fn has_fine_clock(&self) -> bool;

    /// How much memory there is to spare. `None` if the machine does not say.
    fn memory(&self) -> Option<MemoryReport>;

    /// Names the volume of `mount` wherever it is mounted: by its UUID, or its server and share. `dir` is any directory
    /// of the mount. `None` if the volume has no such name.
    fn identify(&self, mount: &Mount, dir: &dyn Descriptor) -> Option<String>;
}

pub struct OpenedDir {
    pub fd: Fd,
    /// Free of symlinks.
    pub path: PathBuf,
    pub inode_number: u64,
}

/// Which mount an object is on. An id is `None` if the kernel is too old to give it.
#[derive(Clone, Copy, Debug)]
pub struct MountId {
    pub device: u64,
    /// As in the mount table. It may go to another mount once this one is gone.
    pub id: Option<u64>,
    /// Never used twice in one boot.
    pub unique_id: Option<u64>,
}

/// How up to date a network filesystem must make the result of a `stat`.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Whatever the kernel has, with no request to the server.
    Cached,
    /// As `stat(2)` would.
    Normal,
    FromServer,
}

/// Something to make in a directory.
#[derive(Clone)]
pub enum NewObject {
    /// A regular file, to be opened with these flags.
    File(OFlags),
    /// A regular file with no name, as `O_TMPFILE` makes. Its path is the path of its directory.
    Unnamed(OFlags),
    Dir,
    Symlink(OsString),
    /// A device, pipe or socket, and its device number.
    Special(Kind, u64),
}

/// A directory entry as the filesystem lists it. Some filesystems give every entry `Kind::Unknown`.
pub struct RawEntry {
    pub name: OsString,
    pub kind: Kind,
    pub inode_number: u64,
}

/// The memory of the machine, or of one of the daemon's cgroups, in bytes.
#[derive(Clone, Copy)]
pub struct MemoryLimit {
    pub total: u64,
    /// What programs could take without swapping.
    pub available: u64,
}

#[derive(Clone)]
pub struct MemoryReport {
    pub limits: Vec<MemoryLimit>,
    /// For how long some program has waited for memory, since the boot.
    pub stalled: std::time::Duration,
    /// How many pages have come back from swap, since the boot.
    pub swapped_in: u64,
}

/// How full a filesystem is. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// What is free for users other than root.
    pub available: u64,
    pub files: u64,
    pub files_free: u64,
    pub longest_name: u64,
}

/// A descriptor for a file, a directory or a symlink. Most methods are the system call of the same name.
///
/// `resolve` gives a descriptor that only names its object, as `O_PATH` does. The methods on a file's content, from
/// `read_at` on, need a descriptor from `reopen` or `open_at`.
pub trait Descriptor: Any + Send + Sync {
    /// The attributes of `name` in this directory or, if the name is empty, of this object. No symlink is followed.
    fn stat_at(&self, name: &OsStr, freshness: Freshness) -> Result<Attr>;
    /// Opens the same object anew. EAGAIN, with no wait, if another program has a lease on the file.
    fn reopen(&self, flags: OFlags) -> Result<Fd>;
    fn duplicate(&self) -> Result<Fd>;
    fn chmod(&self, permissions: u16) -> Result<()>;
    fn chown(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()>;
    fn set_times(&self, atime: Option<NewTime>, mtime: Option<NewTime>) -> Result<()>;
    fn read_link(&self) -> Result<OsString>;
    fn get_xattr(&self, name: &OsStr) -> Result<Vec<u8>>;
    /// The names, each ended by a NUL.
    fn list_xattrs(&self) -> Result<Vec<u8>>;
    fn set_xattr(&self, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()>;
    fn remove_xattr(&self, name: &OsStr) -> Result<()>;
    fn space(&self) -> Result<Space>;
    /// The kernel's descriptor, if there is one.
    fn os_fd(&self) -> Option<BorrowedFd<'_>>;

    /// This asks the filesystem nothing, so it is safe on the pool's own mount.
    fn mount(&self) -> Result<MountId>;
    /// Whether entering this directory would mount a filesystem on it.
    fn is_automount_point(&self) -> bool;
    /// The `f_fsid` of `statfs`.
    fn filesystem_id(&self) -> Result<u64>;
    /// The descriptor that this one is a wrapper around, if any.
    #[cfg(test)]
    fn underlying(&self) -> Option<&dyn Descriptor> {
        None
    }

    /// Walks `path` beneath this directory, following no symlink. A backend may fail with EXDEV where it cannot do that
    /// in one call, and does so at any mount. The caller then goes `step` by step.
    ///
    /// With `is_dir`, the last name must be of a directory, and sets off any automount there.
    fn resolve(&self, path: &Path, is_dir: bool) -> Result<Fd>;
    /// Whether `resolve` of `path` would be answered from the kernel's memory, and so leave a sleeping disk asleep.
    fn is_in_memory(&self, _path: &Path) -> bool {
        true
    }
    /// The attributes of `path` beneath this directory, if the kernel has them in memory and the path enters no other
    /// mount. On a local filesystem, this neither blocks nor wakes a disk.
    fn stat_in_memory(&self, path: &Path) -> Option<Attr>;

    /// Like `resolve`, for one name, which may lead into another mount.
    fn step(&self, name: &OsStr, is_dir: bool) -> Result<Fd>;
    fn open_at(&self, name: &OsStr, flags: OFlags, permissions: u16) -> Result<Fd>;
    /// Makes a new object in this directory. Returns the open file, if the object is a regular file.
    fn make_at(&self, name: &OsStr, what: &NewObject, permissions: u16) -> Result<Option<Fd>>;
    fn link_at(&self, name: &OsStr, existing: &dyn Descriptor) -> Result<()>;
    fn unlink_at(&self, name: &OsStr, is_dir: bool) -> Result<()>;
    fn rename_at(&self, name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr, flags: RenameFlags) -> Result<()>;
    /// Every entry but `.` and `..`.
    fn read_dir(&self) -> Result<Vec<RawEntry>>;

    /// May read fewer bytes than fit. 0 means the end of the file.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize>;
    /// May write fewer bytes than given. To `append` is to write at the file's end, whatever the offset.
    fn write_at(&self, offset: u64, data: &[u8], append: bool) -> Result<usize>;
    fn truncate(&self, size: u64) -> Result<()>;
    fn allocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> Result<()>;
    fn copy_from(&self, source: &dyn Descriptor, from: u64, to: u64, len: usize) -> Result<usize>;
    fn seek(&self, position: SeekFrom) -> Result<u64>;
    fn sync(&self, data_only: bool) -> Result<()>;
    fn sync_filesystem(&self) -> Result<()>;
    /// Reports what a close would report. Network filesystems send their writes then.
    fn flush(&self) -> Result<()>;
    /// Takes an exclusive `flock`, or fails with EWOULDBLOCK.
    fn try_lock(&self) -> Result<()>;
    /// A `len` of 0 reaches to the end of the file.
    fn advise(&self, offset: u64, len: u64, advice: Advice) -> Result<()>;
    /// Switches `O_DIRECT` on or off.
    fn set_direct(&self, direct: bool) -> Result<()>;
    /// How many pages of a range are in the kernel's cache. `None` if the kernel cannot say.
    fn cached_pages(&self, offset: u64, len: u64) -> Option<u64>;
    /// Where on its disk the file starts, in bytes. `None` if the filesystem does not say.
    fn first_block(&self) -> Option<u64> {
        None
    }
    /// Whether opening the file for reading would break a lease that a program had a moment ago. Any descriptor will do.
    fn has_write_lease(&self) -> bool {
        false
    }
    /// False only if no program has this local file open or mapped for writing. The descriptor must be open for reading
    /// alone.
    fn may_have_writer(&self) -> bool;

    /// The flags that `lsattr` shows. ENOTTY on a filesystem that has none.
    fn flags(&self) -> Result<u32> {
        Err(Errno::NOTTY.into())
    }
    fn set_flags(&self, _flags: u32) -> Result<()> {
        Err(Errno::NOTTY.into())
    }
}

/// Implements trait methods by calling the same method of `self.inner`.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {
        $(fn $name(&self, $($argument: $type),*) -> $output { self.inner.$name($($argument),*) })+
    };
}
pub(crate) use forward;

impl dyn Descriptor {
    pub fn size(&self) -> Result<u64> {
        Ok(self.stat_at(OsStr::new(""), Freshness::Normal)?.size)
    }

    pub fn read_exact_at(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let count = self.read_at(offset, buffer)?;
            if count == 0 {
                return Err(Error::because(Errno::IO, "a file ends too soon"));
            }
            offset += count as u64;
            buffer = &mut buffer[count..];
        }
        Ok(())
    }

    /// The file's first `max_len` bytes, or all of them if the file is shorter.
    pub fn read_start(&self, max_len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.min(max_len) as usize];
        self.read_exact_at(0, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write_all_at(&self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let count = self.write_at(offset, data, false)?;
            if count == 0 {
                return Err(Error::because(Errno::IO, "a write took no bytes"));
            }
            offset += count as u64;
            data = &data[count..];
        }
        Ok(())
    }

    /// Syncs a file or a directory through any descriptor for it.
    pub fn reopen_and_sync(&self) -> Result<()> {
        match self.reopen(OFlags::RDONLY)?.sync(false) {
            // Some filesystems have nothing to sync for a directory.
            Err(errno!(INVAL)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Renames without replacing, also on a filesystem that has no flag for that.
    pub fn rename_no_replace(&self, name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr) -> Result<()> {
        match self.rename_at(name, new_dir, new_name, RenameFlags::NOREPLACE) {
            Err(errno!(INVAL | NOSYS)) => match new_dir.stat_at(new_name, Freshness::Normal) {
                Ok(_) => Err(Errno::EXIST.into()),
                Err(errno!(NOENT)) => self.rename_at(name, new_dir, new_name, RenameFlags::empty()),
                Err(error) => Err(error),
            },
            outcome => outcome,
        }
    }

    /// Clears the setuid and setgid bits of a file that has `attr`, as an unprivileged write does. A setgid bit that
    /// marks no program, since the group cannot execute the file, stays if `keeps_setgid` says so.
    pub fn drop_privileges(&self, attr: &Attr, keeps_setgid: impl FnOnce() -> bool) -> Result<()> {
        let clears_setgid = attr.permissions & 0o2000 != 0 && (attr.permissions & 0o010 != 0 || !keeps_setgid());
        let permissions = attr.permissions & !if clears_setgid { 0o6000 } else { 0o4000 };
        if permissions == attr.permissions {
            return Ok(());
        }
        match self.chmod(permissions) {
            // The daemon is unprivileged too, so the filesystem clears the bits at the daemon's write.
            Err(errno!(PERM)) => Ok(()),
            outcome => outcome,
        }
    }
}

pub type WatchId = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NameChange {
    /// A new file, a new link, or the target of a rename.
    Arrived,
    Removed,
    /// The name may have come, gone, or been given to another file.
    Unknown,
}

/// What a watch reports. Of the first two, the later reports all that the earlier does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// The names that come and go in a directory.
    Names,
    /// Also each change to the directory itself, and to a file under its name there. That slows writes to those files.
    Entries,
    /// The first change to a file, by whatever name it is made. The watch then ends.
    FirstChange,
}

pub enum RawEvent {
    /// A name in the watched directory came, went, or now leads to another file.
    Name(WatchId, OsString, NameChange),
    /// A file that was opened for writing under this name has been closed. It may have another name by now, or none.
    Closed(WatchId, OsString),
    /// The content or the attributes changed of the named entry or, with no name, of the watched object itself.
    Attr(WatchId, Option<OsString>),
    /// The watch is gone.
    Ended(WatchId),
    /// Events were lost.
    Overflow,
}

/// Reports changes on local filesystems. No method blocks.
pub trait EventSource: Send + Sync {
    /// `None` at the system's limit of watches. Watching an object again gives the same id, and replaces the interest.
    fn add(&self, object: &dyn Descriptor, interest: Interest) -> Option<WatchId>;

    /// Raises `signal` once, as soon as there is an event to drain.
    fn raise_at_next_event(&self, signal: &Arc<Signal>);

    fn remove(&self, id: WatchId);

    /// The events since the last call. They include every change whose system call has returned.
    fn drain(&self) -> Vec<RawEvent>;
}
