//! The filesystem that is mounted at a tier's path now, and the one way that paths are resolved beneath its root.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::root::Root;
use crate::backend::{Attr, Backend, Descriptor, Fd, Freshness, Inode, Kind, OFlags, Space, Trust};
use crate::base::mounts::MountTable;
use crate::base::{Errno, Error, Result, errno};
use crate::runtime::sync::RwLock;

/// A name in a directory of a tier.
#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub inode: Inode,
}

/// What is known of the latest mount. It outlasts the mount, since open files may do so too.
#[derive(Clone, Copy, Default)]
struct LatestMount {
    device: u64,
    generation: u32,
    trust: Trust,
}

/// Methods that take a path or a descriptor block. Call those only from inside `Tier::call`.
pub struct TierFs {
    pub backend: Arc<dyn Backend>,
    /// Absolute, and free of symlinks if the tier was there when it joined the pool.
    pub path: PathBuf,
    /// `None` while the tier's filesystem is not mounted.
    root: RwLock<Option<Arc<Root>>>,
    latest: RwLock<LatestMount>,
    /// The SSD cache's directory, if that lies inside the tier. The pool can neither see nor move the directory.
    hidden: OnceLock<PathBuf>,
    /// The device number of the pool's own mount, which no path may enter. 0 until the pool is mounted.
    pool_device: AtomicU64,
}

impl TierFs {
    pub(super) fn new(backend: Arc<dyn Backend>, path: PathBuf) -> Self {
        Self {
            backend,
            path,
            root: RwLock::new(None),
            latest: RwLock::default(),
            hidden: OnceLock::new(),
            pool_device: AtomicU64::new(0),
        }
    }

    /// The mount generation: how many times a filesystem has been found at the tier's path.
    pub fn generation(&self) -> u32 {
        self.latest.read().generation
    }

    pub fn trust(&self) -> Trust {
        self.latest.read().trust
    }

    pub fn set_pool_device(&self, device: u64) {
        self.pool_device.store(device, Ordering::Relaxed);
    }

    /// Hides the directory at the absolute `path`, if it lies inside the tier.
    pub fn hide(&self, path: &Path) {
        if let Ok(inside) = path.strip_prefix(&self.path) {
            let _ = self.hidden.set(inside.to_owned());
        }
    }

    /// Whether the pool is mounted over the tier's path, so that only the open root leads to the tier.
    pub fn is_covered(&self, table: &MountTable) -> bool {
        table.holding(&self.path).is_some_and(|mount| mount.device == self.pool_device.load(Ordering::Relaxed))
    }

    pub(super) fn root(&self) -> Result<Arc<Root>> {
        self.root.read().clone().ok_or_else(|| Error::because(Errno::IO, "the tier's filesystem is not mounted"))
    }

    /// A new root starts a new mount generation. Returns the old root, which may block when it is dropped.
    pub(super) fn replace_root(&self, root: Option<Root>) -> Option<Arc<Root>> {
        // One lock is held across both changes, so whoever has seen the new generation resolves beneath the new root.
        let mut current = self.root.write();
        if let Some(root) = &root {
            let mut latest = self.latest.write();
            let generation = latest.generation.wrapping_add(1);
            *latest = LatestMount { device: root.device, generation, trust: root.trust };
        }
        std::mem::replace(&mut *current, root.map(Arc::new))
    }

    /// A descriptor that names the object at `path`. No symlink is followed, so the object lies beneath the root.
    pub fn resolve(&self, path: &Path) -> Result<Fd> {
        let root = self.root()?;
        if self.hidden.get().is_some_and(|hidden| path.starts_with(hidden)) {
            return Err(Errno::NOENT.into());
        }
        self.resolve_in(&*root.fd, if path.as_os_str().is_empty() { Path::new(".") } else { path })
    }

    pub fn resolve_in(&self, dir: &dyn Descriptor, path: &Path) -> Result<Fd> {
        dir.resolve(path, self.pool_device.load(Ordering::Relaxed))
    }

    /// Like `resolve`, but first has an NFS or SMB client ask its server whether the parent directory has changed.
    pub fn resolve_fresh(&self, path: &Path) -> Result<Fd> {
        let trust = self.trust();
        if let Some(parent) = path.parent().filter(|_| trust.is_remote && !trust.is_userspace) {
            self.stat_from_server(&*self.resolve(parent)?)?;
        }
        self.resolve(path)
    }

    /// The directory that holds `path`, and the last name of `path`, for a change to that name.
    pub fn resolve_parent<'a>(&self, path: &'a Path) -> Result<(Fd, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        if self.hidden.get().is_some_and(|hidden| hidden.starts_with(path)) {
            return Err(Errno::BUSY.into());
        }
        Ok((self.resolve(parent)?, name))
    }

    pub fn stat(&self, fd: &dyn Descriptor) -> Result<Attr> {
        self.stat_at(fd, OsStr::new(""), Freshness::Normal)
    }

    /// Like `stat`, but bypasses whatever a network filesystem has cached.
    pub fn stat_from_server(&self, fd: &dyn Descriptor) -> Result<Attr> {
        self.stat_at(fd, OsStr::new(""), Freshness::FromServer)
    }

    pub fn stat_at(&self, dir: &dyn Descriptor, name: &OsStr, freshness: Freshness) -> Result<Attr> {
        let latest = *self.latest.read();
        let mut attr = dir.stat_at(name, freshness)?;
        attr.inode.generation = latest.generation;
        if attr.inode.volume == latest.device {
            attr.inode.volume = 0;
        }
        Ok(attr)
    }

    /// The entries of the directory `dir`, which is at `path`.
    pub fn read_dir(&self, dir: &dyn Descriptor, path: &Path) -> Result<Vec<Entry>> {
        let own = self.stat_at(dir, OsStr::new(""), Freshness::Cached)?.inode;
        let hidden = self.hidden.get().filter(|hidden| hidden.parent() == Some(path)).and_then(|path| path.file_name());
        let mut entries = Vec::new();
        for entry in dir.read_dir()?.into_iter().filter(|entry| Some(&*entry.name) != hidden) {
            let (kind, inode) = match entry.kind {
                Kind::Unknown => match self.resolve_in(dir, entry.name.as_ref()).and_then(|fd| self.stat(&*fd)) {
                    Ok(attr) => (attr.kind, attr.inode),
                    Err(errno!(NOENT | NOTDIR)) => continue,
                    Err(error) => return Err(error),
                },
                kind => (kind, Inode { number: entry.inode_number, ..own }),
            };
            entries.push(Entry { name: entry.name.into(), kind, inode });
        }
        Ok(entries)
    }

    /// Keeps the inode number of a file that has just been opened steady, where the filesystem needs that.
    /// `fd` must come from `resolve`.
    pub fn hold_inode(&self, inode: Inode, fd: Fd) {
        if let Some(root) = self.trust().is_userspace.then(|| self.root().ok()).flatten() {
            root.hold_inode(inode, fd);
        }
    }

    /// Makes everything on the tier's filesystem durable.
    pub fn sync_all(&self) -> Result<()> {
        match self.root()?.fd.reopen(OFlags::RDONLY) {
            // A server that keeps root out makes what it has acknowledged durable by itself.
            Err(errno!(ACCESS)) if self.trust().is_remote => Ok(()),
            root => root?.sync_filesystem(),
        }
    }

    /// How full the filesystem is, and a number that is the same for all tiers on that filesystem.
    pub fn space(&self) -> Result<(u64, Space)> {
        let root = self.root()?;
        // The mount table gives a whole btrfs volume one device number, whereas `stat` gives each subvolume its own.
        Ok((root.mount.device, root.fd.space()?))
    }
}
