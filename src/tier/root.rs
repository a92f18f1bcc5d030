//! A tier's root directory, and the one way that paths are resolved beneath it.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Errno;

use super::{Attr, Tier, detect};
use crate::base::mounts::{self, Mount, MountTable};
use crate::base::text::{cause, shown};
use crate::base::{Result, fstab, task};
use crate::config::{Medium, TierConfig};

const HANDLE_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub struct Root {
    pub(super) fd: OwnedFd,
    pub(super) device: u64,
    pub(super) number: u64,
    pub(super) remote: bool,
    pub mount: Mount,
    pub path: PathBuf,
}

impl Root {
    /// Blocks for as long as the filesystem does. The error completes "tier X: …".
    pub(super) fn open(path: &Path) -> std::result::Result<Self, String> {
        let fail = |error: std::io::Error| format!("{}: {}", shown(path), cause(error));
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = rustix::fs::open(path, flags | OFlags::PATH, Mode::empty()).map_err(|error| fail(error.into()))?;
        let stat = rustix::fs::statx(&fd, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::MNT_ID);
        let stat = stat.map_err(|error| fail(error.into()))?;
        // A squashed root may be unable to list a tier that its users can work in.
        if !rustix::process::geteuid().is_root() {
            rustix::fs::openat(&fd, ".", flags, Mode::empty()).map_err(|error| fail(error.into()))?;
        }
        let path = path.canonicalize().map_err(fail)?;
        let table = MountTable::read().map_err(|error| format!("{}: {}", mounts::MOUNTINFO, cause(error)))?;
        let opened = |mount: &&Mount| stat.stx_mask & StatxFlags::MNT_ID.bits() == 0 || mount.id == stat.stx_mnt_id;
        let mount = table.holding(&path).filter(opened);
        let mount = mount.ok_or_else(|| format!("{} is not in the mount table", shown(&path)))?.clone();
        let lines = fstab::read(fstab::FSTAB);
        if let Some(line) = fstab::holding(&lines, &path).filter(|line| !mount.point.starts_with(&line.point)) {
            return Err(format!("{} is in /etc/fstab but not mounted; mount it first", shown(&line.point)));
        }
        // Opening it has not set the automounter going, as it never does for the automounter's own helpers.
        if mount.fs_type == "autofs" {
            return Err(format!("{} has not been automounted; mount it first", shown(&mount.point)));
        }
        let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
        let remote = detect::is_network(&mount) || mount.fs_type.starts_with("fuse");
        Ok(Self { fd, device, number: stat.stx_ino, remote, mount, path })
    }
}

/// What is at a tier's path now.
pub struct Survey {
    pub path: PathBuf,
    pub medium: Medium,
    /// Why the medium is what it is.
    pub evidence: String,
    pub root: std::result::Result<Root, String>,
}

/// Takes no longer than the tier's timeout.
pub fn survey(config: &TierConfig) -> Survey {
    let path = config.path.clone();
    let late = || format!("{} gave no answer within {:?}", shown(&config.path), config.timeout);
    let root = match task::within(config.timeout, move || Root::open(&path)) {
        Ok(root) => root.unwrap_or_else(|| Err(late())),
        Err(error) => Err(format!("cannot start a thread: {}", cause(error))),
    };
    let (medium, evidence) = match (config.medium, &root) {
        (Some(medium), _) => (medium, "as configured".into()),
        (None, Ok(root)) => detect::medium(&root.mount, Path::new("/sys")),
        (None, Err(_)) => (Medium::Hdd, "assumed, since the tier is away; set `media`".into()),
    };
    Survey { path: root.as_ref().map_or(&config.path, |root| &root.path).clone(), medium, evidence, root }
}

/// These block. Call them only from inside `Tier::call`.
impl Tier {
    /// An `O_PATH` descriptor for `path`. No symlink is followed, so it lies beneath the root.
    pub fn resolve(&self, path: &Path) -> Result<OwnedFd> {
        let root = self.root()?;
        if self.is_hidden(path) {
            return Err(Errno::NOENT);
        }
        self.resolve_in(root.fd.as_fd(), if path.as_os_str().is_empty() { Path::new(".") } else { path })
    }

    pub(super) fn resolve_in(&self, dir: BorrowedFd<'_>, path: &Path) -> Result<OwnedFd> {
        let rules = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        match rustix::fs::openat2(dir, path, HANDLE_ONLY, Mode::empty(), rules) {
            // A mount on the way, a path over PATH_MAX, or a kernel or sandbox without openat2.
            Err(Errno::XDEV | Errno::NAMETOOLONG | Errno::AGAIN | Errno::NOSYS | Errno::PERM) => self.walk(dir, path),
            // A symlink stands where the pool has a directory, so this tier has nothing at that path.
            Err(Errno::LOOP) => Err(Errno::NOTDIR),
            outcome => outcome,
        }
    }

    fn walk(&self, dir: BorrowedFd<'_>, path: &Path) -> Result<OwnedFd> {
        let mut reached: Option<OwnedFd> = None;
        for name in path {
            if name == ".." || name == "/" {
                return Err(Errno::INVAL);
            }
            let next = rustix::fs::openat(reached.as_ref().map_or(dir, AsFd::as_fd), name, HANDLE_ONLY, Mode::empty())?;
            // Asking for no field gets the device without a request to the filesystem, which might be our own.
            let stat =
                rustix::fs::statx(&next, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
            if rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor) == self.pool_device.load(Ordering::Relaxed) {
                return Err(Errno::LOOP);
            }
            reached = Some(next);
        }
        reached.ok_or(Errno::NOENT)
    }

    /// Like `resolve`, but has an NFS or SMB client ask its server whether the directory has changed.
    pub fn resolve_afresh(&self, path: &Path) -> Result<OwnedFd> {
        if let Some(parent) = path.parent().filter(|_| self.is_remote() && !self.is_userspace()) {
            self.attr_from_server(self.resolve(parent)?.as_fd())?;
        }
        self.resolve(path)
    }

    /// The directory that holds `path`, and the name in it.
    pub(super) fn resolve_parent<'a>(&self, path: &'a Path) -> Result<(OwnedFd, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        if self.hidden.get().is_some_and(|hidden| hidden.starts_with(path)) {
            return Err(Errno::BUSY);
        }
        Ok((self.resolve(parent)?, name))
    }

    pub fn sync_all(&self) -> Result<()> {
        match super::object::reopen(self.root()?.fd.as_fd(), OFlags::RDONLY) {
            // A server that keeps root out makes what it has acknowledged durable by itself.
            Err(Errno::ACCESS) if self.is_remote() => Ok(()),
            root => rustix::fs::syncfs(root?),
        }
    }

    pub fn attr(&self, fd: impl AsFd) -> Result<Attr> {
        self.attr_in(fd.as_fd(), OsStr::new(""), AtFlags::empty())
    }

    /// Bypasses whatever a network filesystem remembers.
    pub fn attr_from_server(&self, fd: BorrowedFd<'_>) -> Result<Attr> {
        self.attr_in(fd, OsStr::new(""), AtFlags::STATX_FORCE_SYNC)
    }

    pub(super) fn attr_in(&self, dir: BorrowedFd<'_>, name: &OsStr, flags: AtFlags) -> Result<Attr> {
        Attr::read(dir, name, flags, *self.home.read())
    }
}
