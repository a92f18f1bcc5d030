//! This machine's mounts and directories.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::descriptor::LinuxFd;
use super::fanotify::Fanotify;
use super::inotify::Inotify;
use super::{identity, medium};
use crate::backend::interface::{Backend, Descriptor, EventSource, OpenedDir};
use crate::base::mounts::{MOUNTINFO, Mount, MountTable};
use crate::base::text::shown;
use crate::base::{Errno, Result, SetupError, fstab, sys};
use crate::config::Medium;
use crate::runtime::spawn_thread;

/// The kernel's own limit on the symlinks in one path.
const MAX_SYMLINKS: usize = 40;

pub struct Linux;

impl Linux {
    pub fn shared() -> Arc<dyn Backend> {
        Arc::new(Self)
    }
}

impl Backend for Linux {
    fn open_dir(&self, path: &Path) -> Result<OpenedDir> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = rustix::fs::open(path, flags | OFlags::PATH, Mode::empty())?;
        let stat = rustix::fs::statx(&fd, "", AtFlags::EMPTY_PATH, StatxFlags::INO)?;
        // A user must be able to list the directory. Root need not: a server that squashes root may refuse root a
        // directory that its users can work in.
        if self.user_id() != 0 {
            rustix::fs::openat(&fd, ".", flags, Mode::empty())?;
        }
        Ok(OpenedDir { fd: LinuxFd::boxed(fd), path: path.canonicalize()?, inode_number: stat.stx_ino })
    }

    fn make_private_dir(&self, path: &Path) -> Result<()> {
        Ok(std::fs::DirBuilder::new().mode(0o700).create(path)?)
    }

    fn real_path(&self, path: &Path) -> Result<PathBuf> {
        let mut path = std::path::absolute(path)?;
        let table = MountTable::read()?;
        for _ in 0..MAX_SYMLINKS {
            let Some((parent, name)) = path.parent().zip(path.file_name()) else { break };
            let parent = parent.canonicalize()?;
            path = parent.join(name);
            // A mountpoint is no symlink, and asking its filesystem could hang.
            let target = if table.at(&path).is_some() { None } else { path.read_link().ok() };
            match target {
                Some(target) => path = parent.join(target),
                None => return Ok(path),
            }
        }
        Ok(path.canonicalize()?)
    }

    fn mount_table(&self) -> Result<MountTable> {
        Ok(MountTable::read()?)
    }

    fn fstab(&self) -> Vec<fstab::Line> {
        fstab::read(fstab::FSTAB)
    }

    fn detect_medium(&self, mount: &Mount) -> (Medium, String) {
        medium::detect(mount, Path::new("/sys"))
    }

    fn new_watcher(&self) -> Option<Box<dyn EventSource>> {
        Some(Box::new(Inotify::new()?))
    }

    fn watch_limit(&self) -> usize {
        super::inotify::watch_limit()
    }

    fn watch_filesystem(&self, dir: &dyn Descriptor) -> Option<Box<dyn EventSource>> {
        Some(Box::new(Fanotify::new(dir)?))
    }

    fn disk_io_count(&self) -> u64 {
        sys::blocks_read_and_written()
    }

    fn user_id(&self) -> u32 {
        rustix::process::geteuid().as_raw()
    }

    fn identify(&self, mount: &Mount, dir: &dyn Descriptor) -> Option<String> {
        identity::identify(mount, dir)
    }

    fn memory(&self) -> Option<crate::backend::interface::MemoryReport> {
        super::memory::report()
    }

    fn has_fine_clock(&self) -> bool {
        static IS_RECENT_KERNEL: LazyLock<bool> = LazyLock::new(|| sys::kernel_is_at_least([6, 13]));
        *IS_RECENT_KERNEL
    }
}

/// A mountpoint's path with no symlinks. This works for a mount that is dead or hung.
pub fn resolve_mountpoint(path: &Path) -> Result<PathBuf, SetupError> {
    Linux.real_path(path).map_err(|error| SetupError(format!("mountpoint {}: {error}", shown(path))))
}

/// Starts a thread that calls `changed` with the old and the new mount table, whenever the table changes.
pub fn watch_mounts(changed: impl Fn(&MountTable, &MountTable) + Send + 'static) -> std::io::Result<()> {
    let mountinfo = std::fs::File::open(MOUNTINFO)?;
    let mut before = MountTable::read()?;
    let watch = move || {
        while let Ok(_) | Err(Errno::INTR) = rustix::event::poll(&mut [PollFd::new(&mountinfo, PollFlags::PRI)], None) {
            if let Ok(after) = MountTable::read() {
                changed(&before, &after);
                before = after;
            }
        }
    };
    spawn_thread("mounts", watch)
}
