//! A way to reach one file on its tier. Here, a file is anything but a directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{Attr, Descriptor, Fd, Identity, OFlags};
use crate::base::{Errno, Error, Result, errno};
use crate::config::Medium;
use crate::names::Tree;
use crate::runtime::Class;
use crate::tier::{Tier, TierFd, TierFile, reopen_for_reads};
use crate::watch;

#[derive(Clone)]
pub struct FileRef {
    pub tree: Arc<Tree>,
    pub identity: Identity,
    pub route: Route,
}

#[derive(Clone)]
pub enum Route {
    /// The holder keeps the path locked.
    Path(PathBuf),
    Open(Arc<TierFile>),
    /// A descriptor that was kept when the file lost its last known name.
    Orphan(Arc<TierFd>),
}

/// The flags of an open that matter on the tier. The kernel appends and syncs through other requests.
pub fn access_flags(flags: OFlags) -> OFlags {
    (flags & (OFlags::ACCMODE | OFlags::NOATIME)) | OFlags::LARGEFILE
}

pub fn is_for_writing(flags: OFlags) -> bool {
    flags & OFlags::ACCMODE != OFlags::RDONLY
}

impl FileRef {
    /// The file that has `attr` and is at `path`.
    pub fn at(tree: &Arc<Tree>, attr: &Attr, path: &Path) -> Self {
        Self { tree: tree.clone(), identity: attr.identity(), route: Route::Path(path.to_owned()) }
    }

    pub fn path(&self) -> Option<&Path> {
        if let Route::Path(path) = &self.route { Some(path) } else { None }
    }

    /// The error for a path that no longer leads to this file. It makes the kernel look the name up again.
    pub(super) fn stale(&self) -> Error {
        let cause = match self.tree.tier.health.is_retired() {
            true => "a reload has taken the tier out of the pool",
            false => "the name no longer leads to the same file",
        };
        self.tree.tier.error(Errno::STALE, cause)
    }

    /// Whether the tier says that the path no longer leads to this file.
    pub async fn has_left_its_path(self) -> bool {
        // A disk that sleeps is not woken for this.
        if let Some(path) = self.path()
            && self.tree.lookups.indexed(path, self.identity).await.is_some_and(|found| found.evidence.is_some())
        {
            return false;
        }
        let tier = self.tree.tier.clone();
        matches!(tier.call(Class::Query, move |_| self.resolve().map(drop)).await, Err(errno!(STALE)))
    }

    /// A descriptor that names the file at its path.
    pub async fn descriptor(self) -> Result<TierFd> {
        self.tree.tier.clone().call(Class::Query, move |tier| Ok(TierFd::new(tier, self.resolve()?.0))).await
    }

    /// The file's attributes on its tier, past all caches and without its pending writes.
    pub(super) async fn stat(self, class: Class) -> Result<Attr> {
        let tier = self.tree.tier.clone();
        let stat = move |tier: &Arc<Tier>| match &self.route {
            Route::Open(file) if file.trust().has_server_handles() => file.stat_by_handle(),
            _ => self.with_fd(|fd| tier.fs.stat(fd)),
        };
        tier.call(class, stat).await
    }

    /// Blocks. Runs `work` on a descriptor for the file, which need not allow I/O.
    pub(super) fn with_fd<T>(&self, work: impl FnOnce(&dyn Descriptor) -> Result<T>) -> Result<T> {
        match &self.route {
            Route::Path(_) => work(&*self.resolve()?.0),
            Route::Open(file) => work(file.fd()?),
            Route::Orphan(fd) => work(fd.get()?),
        }
    }

    /// Blocks. Call this before changing the file, or opening it for writing. A change is announced by the file's inode
    /// number, which an index from an earlier mount may not know the file by.
    pub(super) fn announce_path(&self) {
        let tier = &self.tree.tier;
        if let Some(path) = self.path()
            && tier.config().index
            && !tier.fs.trust_of(self.identity.inode).keeps_inode_numbers()
        {
            tier.announce(watch::Change::Entry(path.to_owned()));
        }
    }

    /// Blocks. Opens a regular file without truncating it.
    pub(super) fn open(&self, flags: OFlags) -> Result<(TierFile, Attr)> {
        if is_for_writing(flags) {
            self.announce_path();
        }
        let (tier, (found, attr)) = (&self.tree.tier, self.resolve()?);
        let keeps_atime = flags.contains(OFlags::NOATIME) || tier.config().keeps_atimes;
        let (fd, is_append_only) = match reopen_for_reads(&*found, access_flags(flags) - OFlags::NOATIME, keeps_atime) {
            Err(errno!(PERM)) if flags.contains(OFlags::APPEND) => {
                (found.reopen(access_flags(flags) | OFlags::APPEND)?, true)
            }
            fd => (fd?, false),
        };
        let mut file = self.tree.open_file(TierFd::new(tier, fd), &attr, is_for_writing(flags));
        file.is_append_only = is_append_only;
        self.finish_open(found, file, attr)
    }

    /// Blocks. Returns `file`, which has just been opened, with its attributes now. `found` and `attr` are from `resolve`.
    pub(super) fn finish_open(&self, found: Fd, mut file: TierFile, attr: Attr) -> Result<(TierFile, Attr)> {
        if self.tree.tier.medium == Medium::Hdd {
            file.path = self.path().map(Box::from);
        }
        let attr = if file.trust().is_remote { file.stat_from_server()? } else { attr };
        if self.path().is_some() {
            self.tree.tier.fs.hold_inode(attr.inode, found);
        }
        self.tree.table.compare(self.path(), &attr);
        Ok((file, attr))
    }

    /// Blocks. A descriptor for the file, and the file's attributes.
    pub(super) fn resolve(&self) -> Result<(Fd, Attr)> {
        let fs = &self.tree.tier.fs;
        let Route::Path(path) = &self.route else { return self.with_fd(|fd| Ok((fd.duplicate()?, fs.stat(fd)?))) };
        if self.tree.tier.health.is_retired() {
            return Err(self.stale());
        }
        match fs.resolve_fresh(path).and_then(|fd| fs.stat(&*fd).map(|attr| (fd, attr))) {
            Ok((fd, attr)) if self.identity.matches(&attr) => Ok((fd, attr)),
            Ok(_) | Err(errno!(NOENT | NOTDIR)) => {
                self.tree.table.invalidate(path);
                Err(self.stale())
            }
            Err(error) => Err(error),
        }
    }
}
