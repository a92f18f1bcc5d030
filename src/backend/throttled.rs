//! A backend that makes chosen directories read as slowly as a disk or a network would. Only `tierfs demo` uses it.

use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, OFlags, RenameFlags, SeekFrom, XattrFlags};

use super::attr::{Attr, NewTime};
use super::interface::{
    Backend, Descriptor, EventSource, Fd, Freshness, MountId, NewObject, OpenedDir, RawEntry, Space, forward,
};
use crate::base::mounts::{Mount, MountTable};
use crate::base::{Result, fstab};
use crate::config::Medium;

/// How long a device takes over a read.
#[derive(Clone, Copy)]
pub struct Speed {
    /// Paid by every read, and by several at once.
    pub latency: Duration,
    /// Paid by a read that does not start where the last one ended.
    pub seek: Duration,
    pub bytes_per_second: f64,
}

struct Device {
    speed: Speed,
    /// Where the last read ended. Held during a read, since the device serves one at a time.
    head: Mutex<u64>,
}

pub struct Throttled {
    inner: Arc<dyn Backend>,
    devices: Vec<(PathBuf, Arc<Device>)>,
}

impl Throttled {
    /// Reads beneath each of the directories in `speeds` are slowed down.
    pub fn new(inner: Arc<dyn Backend>, speeds: impl IntoIterator<Item = (PathBuf, Speed)>) -> Self {
        let device = |speed: Speed| Arc::new(Device { speed, head: Mutex::new(0) });
        Self { inner, devices: speeds.into_iter().map(|(path, speed)| (path, device(speed))).collect() }
    }
}

impl Backend for Throttled {
    fn open_dir(&self, path: &Path) -> Result<OpenedDir> {
        let opened = self.inner.open_dir(path)?;
        let Some((_, device)) = self.devices.iter().find(|(slow, _)| slow == path) else { return Ok(opened) };
        Ok(OpenedDir { fd: Box::new(ThrottledFd { inner: opened.fd, device: device.clone() }), ..opened })
    }

    forward! {
        fn make_private_dir(path: &Path) -> Result<()>;
        fn real_path(path: &Path) -> Result<PathBuf>;
        fn mount_table() -> Result<MountTable>;
        fn fstab() -> Vec<fstab::Line>;
        fn detect_medium(mount: &Mount) -> (Medium, String);
        fn new_watcher() -> Option<Box<dyn EventSource>>;
        fn watch_limit() -> usize;
        fn watch_filesystem(dir: &dyn Descriptor) -> Option<Box<dyn EventSource>>;
        fn disk_io_count() -> u64;
        fn user_id() -> u32;
        fn has_fine_clock() -> bool;
        fn memory() -> Option<super::interface::MemoryReport>;
        fn identify(mount: &Mount, dir: &dyn Descriptor) -> Option<String>;
    }
}

struct ThrottledFd {
    inner: Fd,
    device: Arc<Device>,
}

impl ThrottledFd {
    fn wrap(&self, inner: Fd) -> Fd {
        Box::new(Self { inner, device: self.device.clone() })
    }
}

impl Descriptor for ThrottledFd {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let Speed { latency, seek, bytes_per_second } = self.device.speed;
        std::thread::sleep(latency);
        let mut head = self.device.head.lock();
        let count = self.inner.read_at(offset, buffer)?;
        let seek = if *head == offset { Duration::ZERO } else { seek };
        std::thread::sleep(seek + Duration::from_secs_f64(count as f64 / bytes_per_second));
        *head = offset + count as u64;
        Ok(count)
    }

    fn reopen(&self, flags: OFlags) -> Result<Fd> {
        Ok(self.wrap(self.inner.reopen(flags)?))
    }

    fn duplicate(&self) -> Result<Fd> {
        Ok(self.wrap(self.inner.duplicate()?))
    }

    fn resolve(&self, path: &Path, is_dir: bool) -> Result<Fd> {
        Ok(self.wrap(self.inner.resolve(path, is_dir)?))
    }

    fn step(&self, name: &OsStr, is_dir: bool) -> Result<Fd> {
        Ok(self.wrap(self.inner.step(name, is_dir)?))
    }

    fn open_at(&self, name: &OsStr, flags: OFlags, permissions: u16) -> Result<Fd> {
        Ok(self.wrap(self.inner.open_at(name, flags, permissions)?))
    }

    fn make_at(&self, name: &OsStr, what: &NewObject, permissions: u16) -> Result<Option<Fd>> {
        Ok(self.inner.make_at(name, what, permissions)?.map(|fd| self.wrap(fd)))
    }

    forward! {
        fn stat_at(name: &OsStr, freshness: Freshness) -> Result<Attr>;
        fn mount() -> Result<MountId>;
        fn is_automount_point() -> bool;
        fn filesystem_id() -> Result<u64>;
        fn chmod(permissions: u16) -> Result<()>;
        fn chown(uid: Option<u32>, gid: Option<u32>) -> Result<()>;
        fn set_times(atime: Option<NewTime>, mtime: Option<NewTime>) -> Result<()>;
        fn read_link() -> Result<OsString>;
        fn get_xattr(name: &OsStr) -> Result<Vec<u8>>;
        fn list_xattrs() -> Result<Vec<u8>>;
        fn set_xattr(name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()>;
        fn remove_xattr(name: &OsStr) -> Result<()>;
        fn space() -> Result<Space>;
        fn os_fd() -> Option<BorrowedFd<'_>>;
        fn link_at(name: &OsStr, existing: &dyn Descriptor) -> Result<()>;
        fn unlink_at(name: &OsStr, is_dir: bool) -> Result<()>;
        fn rename_at(name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr, flags: RenameFlags) -> Result<()>;
        fn read_dir() -> Result<Vec<RawEntry>>;
        fn write_at(offset: u64, data: &[u8], append: bool) -> Result<usize>;
        fn truncate(size: u64) -> Result<()>;
        fn allocate(flags: FallocateFlags, offset: u64, len: u64) -> Result<()>;
        fn copy_from(source: &dyn Descriptor, from: u64, to: u64, len: usize) -> Result<usize>;
        fn seek(position: SeekFrom) -> Result<u64>;
        fn sync(data_only: bool) -> Result<()>;
        fn sync_filesystem() -> Result<()>;
        fn flush() -> Result<()>;
        fn try_lock() -> Result<()>;
        fn advise(offset: u64, len: u64, advice: Advice) -> Result<()>;
        fn set_direct(direct: bool) -> Result<()>;
        fn stat_in_memory(path: &Path) -> Option<Attr>;
        fn may_have_writer() -> bool;
        fn cached_pages(offset: u64, len: u64) -> Option<u64>;
    }
}
