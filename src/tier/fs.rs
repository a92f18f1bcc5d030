//! The filesystem that is mounted at a tier's path now, and the one way that paths are resolved beneath its root.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use super::adapter::{Adapted, trust_at};
use super::catalog::VolumeName;
use super::root::Root;
use super::volumes::{Volume, Volumes};
use super::wakes::Wakes;
use crate::backend::{
    Attr, Backend, Descriptor, EventSource, Fd, Freshness, Inode, Kind, Numbers, OFlags, ROOT_VOLUME, Space, Trust,
};
use crate::base::mounts::MountTable;
use crate::base::{Errno, Error, Result, errno};
use crate::config::Atime;
use crate::runtime::sync::RwLock;
use crate::watch::{Budget, Watcher};

/// A name in a directory of a tier.
#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub inode: Inode,
}

/// What is known of the latest mount. It outlasts the mount, since open files may do so too.
struct LatestMount {
    volume_name: VolumeName,
    volume_id: Option<u64>,
    generation: u32,
    trust: Trust,
    is_read_only: bool,
    atime: Atime,
    /// A filesystem with a server or a daemon behind it is mounted inside the tier.
    has_remote_inside: bool,
}

/// A root, the name of its volume, and the source of events for its whole filesystem if there is one.
type NewRoot = (Root, VolumeName, Option<Box<dyn EventSource>>);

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
    volumes: Arc<Volumes>,
    pub wakes: Wakes,
    pub watcher: Arc<Watcher>,
}

impl TierFs {
    pub(super) fn new(backend: Arc<dyn Backend>, path: PathBuf, volume_name: VolumeName, watches: Arc<Budget>) -> Self {
        Self {
            watcher: Watcher::new(backend.clone(), watches),
            volumes: Volumes::new(backend.clone()),
            backend,
            path,
            root: RwLock::new(None),
            latest: RwLock::new(LatestMount {
                volume_name,
                volume_id: None,
                generation: 0,
                trust: Trust::LEAST,
                is_read_only: false,
                atime: Atime::Strict,
                has_remote_inside: false,
            }),
            hidden: OnceLock::new(),
            wakes: Wakes::new(),
        }
    }

    /// The mount generation: how many times a filesystem has been found at the tier's path.
    pub fn generation(&self) -> u32 {
        self.latest.read().generation
    }

    /// What the journal, the pins and the SSD cache call the volume at the tier's root or, while the tier is away, the
    /// one that was there last.
    pub fn volume_name(&self) -> VolumeName {
        self.latest.read().volume_name.clone()
    }

    /// Tells the latest volume from any other, with or without a catalog. `None` if only its path is known.
    pub fn volume_id(&self) -> Option<u64> {
        self.latest.read().volume_id
    }

    /// The trust of the filesystem at the tier's root. For a decision about one file, ask `trust_of` or `trust_at`.
    pub fn root_trust(&self) -> Trust {
        self.latest.read().trust
    }

    /// For a tier that has been away from the start: what is stored of its volume shows that the inode numbers last.
    pub fn note_lasting_numbers(&self) {
        let mut latest = self.latest.write();
        if latest.generation == 0 {
            latest.trust.numbers = Numbers::Lasting;
        }
    }

    pub fn trust_of(&self, inode: Inode) -> Trust {
        if inode.volume == ROOT_VOLUME { self.root_trust() } else { self.volumes.known(inode.volume).trust }
    }

    /// Tells the volumes that are mounted inside the tier apart, also across mounts. `None` for the root's volume.
    pub fn volume_tag(&self, inode: Inode) -> Option<u64> {
        let inner = (inode.volume != ROOT_VOLUME).then(|| self.volumes.known(inode.volume).tag);
        inner.filter(|tag| *tag != ROOT_VOLUME)
    }

    /// Whether any path has led into a mount inside the tier.
    pub fn has_inner_volumes(&self) -> bool {
        self.volumes.has_inner.load(Ordering::Relaxed)
    }

    /// Whether a server or a daemon stands behind any part of the tier.
    pub fn has_remote_part(&self) -> bool {
        let latest = self.latest.read();
        latest.trust.is_remote || latest.has_remote_inside
    }

    pub fn has_remote_inside(&self) -> bool {
        self.latest.read().has_remote_inside
    }

    /// Whether the filesystem at the tier's root is mounted read-only.
    pub fn is_read_only(&self) -> bool {
        self.latest.read().is_read_only
    }

    /// When a read moves a file's access time, by the flags of the mount at the tier's root.
    pub fn atime(&self) -> Atime {
        self.latest.read().atime
    }

    /// Call this whenever the mount table, or the tier's root, has changed.
    pub fn note_mounts(&self, table: &MountTable) {
        self.volumes.note_mounts(table);
        let own = self.root().ok().and_then(|root| table.all().find(|mount| mount.id == root.mount.id));
        let pool_device = self.volumes.pool_device.load(Ordering::Relaxed);
        let mut inside = table.beneath(&self.path).filter(|mount| mount.device != pool_device);
        let has_remote_inside = inside.any(|mount| Trust::of(mount, table, false).is_remote);
        let mut latest = self.latest.write();
        latest.is_read_only = own.is_some_and(|mount| mount.is_read_only);
        let has_flag = |flag: &str| own.is_some_and(|mount| mount.flags.split(',').any(|given| given == flag));
        latest.atime = match (has_flag("noatime") || latest.is_read_only, has_flag("relatime")) {
            (true, _) => Atime::Never,
            (false, true) => Atime::Relative,
            (false, false) => Atime::Strict,
        };
        latest.has_remote_inside = has_remote_inside;
    }

    pub fn set_pool_device(&self, device: u64) {
        self.volumes.pool_device.store(device, Ordering::Relaxed);
    }

    /// Hides the directory at the absolute `path`, if it lies inside the tier.
    pub fn hide(&self, path: &Path) {
        if let Ok(inside) = path.strip_prefix(&self.path) {
            let _ = self.hidden.set(inside.to_owned());
        }
    }

    /// Whether the pool is mounted over the tier's path, so that only the open root leads to the tier.
    pub fn is_covered(&self, table: &MountTable) -> bool {
        table.holding(&self.path).is_some_and(|mount| mount.device == self.volumes.pool_device.load(Ordering::Relaxed))
    }

    pub(super) fn root(&self) -> Result<Arc<Root>> {
        self.root.read().clone().ok_or_else(|| Error::because(Errno::IO, "the tier's filesystem is not mounted"))
    }

    /// A new root starts a new mount generation. Returns the old root, which may block when it is dropped.
    pub(super) fn replace_root(&self, root: Option<NewRoot>) -> Option<Arc<Root>> {
        // One lock is held across both changes, so whoever has seen the new generation resolves beneath the new root.
        let mut current = self.root.write();
        let adapt = |(mut root, volume_name, events): NewRoot| {
            let mut latest = self.latest.write();
            latest.generation = latest.generation.wrapping_add(1);
            self.watcher.restart(latest.generation, events);
            latest.trust = root.trust;
            latest.volume_name = volume_name;
            latest.volume_id = root.volume_id();
            let volume = Volume::new(ROOT_VOLUME, latest.generation, root.mount_id, root.trust);
            root.fd = Box::new(Adapted::root(root.fd, volume, self.volumes.clone()));
            Arc::new(root)
        };
        std::mem::replace(&mut *current, root.map(adapt))
    }

    /// A descriptor that names the object at `path`. No symlink is followed, so the object lies beneath the root.
    pub fn resolve(&self, path: &Path) -> Result<Fd> {
        self.resolve_as(path, false)
    }

    /// Like `resolve`, for a directory that is to be worked in. This sets off an automount there.
    pub fn resolve_dir(&self, path: &Path) -> Result<Fd> {
        self.resolve_as(path, true)
    }

    fn resolve_as(&self, path: &Path, is_dir: bool) -> Result<Fd> {
        let root = self.root()?;
        self.wakes.note_path(path);
        if self.hidden.get().is_some_and(|hidden| path.starts_with(hidden)) {
            return Err(Errno::NOENT.into());
        }
        root.fd.resolve(if path.as_os_str().is_empty() { Path::new(".") } else { path }, is_dir)
    }

    /// Like `resolve`, but first has an NFS or SMB client ask its server whether the parent directory has changed.
    pub fn resolve_fresh(&self, path: &Path) -> Result<Fd> {
        let may_be_cached = self.root_trust().is_kernel_client() || self.has_remote_inside();
        if let Some(parent) = path.parent().filter(|_| may_be_cached) {
            let parent = self.resolve_dir(parent)?;
            if trust_at(&*parent).is_kernel_client() {
                self.stat_from_server(&*parent)?;
            }
        }
        self.resolve(path)
    }

    /// Whether `resolve` of `path` would leave a sleeping disk asleep.
    pub fn is_in_memory(&self, path: &Path) -> bool {
        path.as_os_str().is_empty() || self.root().is_ok_and(|root| root.fd.is_in_memory(path))
    }

    /// The directory that holds `path`, and the last name of `path`, for a change to that name.
    pub fn resolve_parent<'a>(&self, path: &'a Path) -> Result<(Fd, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        if self.hidden.get().is_some_and(|hidden| hidden.starts_with(path)) {
            return Err(Errno::BUSY.into());
        }
        self.wakes.note_path(path);
        Ok((self.resolve_dir(parent)?, name))
    }

    pub fn stat(&self, fd: &dyn Descriptor) -> Result<Attr> {
        fd.stat_at(OsStr::new(""), Freshness::Normal)
    }

    /// Like `stat`, but bypasses whatever a network filesystem has cached.
    pub fn stat_from_server(&self, fd: &dyn Descriptor) -> Result<Attr> {
        fd.stat_at(OsStr::new(""), Freshness::FromServer)
    }

    /// The entries of the directory `dir`, which is at `path`.
    pub fn read_dir(&self, dir: &dyn Descriptor, path: &Path) -> Result<Vec<Entry>> {
        let own = dir.stat_at(OsStr::new(""), Freshness::Cached)?.inode;
        let hidden = self.hidden.get().filter(|hidden| hidden.parent() == Some(path)).and_then(|path| path.file_name());
        let mut entries = Vec::new();
        for entry in dir.read_dir()?.into_iter().filter(|entry| Some(&*entry.name) != hidden) {
            let (kind, inode) = match entry.kind {
                Kind::Unknown => match dir.step(&entry.name, false).and_then(|fd| self.stat(&*fd)) {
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
        // A descriptor on a mount inside the tier would keep that mount busy.
        let is_needed = inode.volume == ROOT_VOLUME && self.root_trust().is_userspace;
        if let Some(root) = is_needed.then(|| self.root().ok()).flatten() {
            root.hold_inode(inode, fd);
        }
    }

    /// Makes everything in the tier durable.
    pub fn sync_all(&self) -> Result<()> {
        let root = self.root()?;
        sync_filesystem(&*root.fd)?;
        // A FUSE daemon is not told of a sync of its whole filesystem.
        if let Some(dir) =
            root.lower_dir.as_ref().filter(|dir| root.trust.is_remote && !dir.starts_with(&root.mount.point))
        {
            sync_filesystem(&*self.backend.open_dir(dir)?.fd)?;
        }
        let table = self.has_inner_volumes().then(|| self.backend.mount_table()).transpose()?;
        for mount in table.iter().flat_map(|table| table.beneath(&self.path)).filter(|mount| mount.fs_type != "autofs")
        {
            match self.resolve_dir(mount.point.strip_prefix(&self.path).unwrap_or(&mount.point)) {
                Err(errno!(NOENT | NOTDIR | LOOP | ACCESS)) => {}
                inner => sync_filesystem(&*inner?)?,
            }
        }
        Ok(())
    }

    /// How full the filesystem is, and a number that is the same for all tiers on that filesystem.
    pub fn space(&self) -> Result<(u64, Space)> {
        let root = self.root()?;
        // The mount table gives a whole btrfs volume one device number, whereas `stat` gives each subvolume its own.
        Ok((root.bottom_device, root.fd.space()?))
    }
}

fn sync_filesystem(dir: &dyn Descriptor) -> Result<()> {
    match dir.reopen(OFlags::RDONLY) {
        // A server that keeps root out makes what it has acknowledged durable by itself.
        Err(errno!(ACCESS)) if trust_at(dir).is_remote => Ok(()),
        dir => dir?.sync_filesystem(),
    }
}
