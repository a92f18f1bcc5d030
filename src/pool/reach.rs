//! Getting from a node to a descriptor on its tier.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::io::Errno;

use super::nodes::Body;
use super::pins::{Pinned, Want};
use super::{NodeId, Pool};
use crate::base::Result;
use crate::data::{Data, Effect};
use crate::tier::{Attr, Identity, Tier, TierFile};

pub(super) enum Target {
    Dir(PathBuf),
    RemovedDir(Attr),
    File(FileTarget),
}

#[derive(Clone)]
pub(super) struct FileTarget {
    pub tier: Arc<Tier>,
    pub identity: Identity,
    pub way: Way,
}

#[derive(Clone)]
pub(super) enum Way {
    Path(PathBuf),
    Open(Arc<TierFile>),
    Orphan(Arc<crate::tier::TierFd>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Prefer {
    /// An open file is the same file whatever has happened to its names.
    OpenFile,
    /// A path shows whether another program has replaced the file.
    Path,
}

impl Pool {
    pub(super) async fn target(&self, node: NodeId, prefer: Prefer) -> Result<(Option<Pinned<'_>>, Target)> {
        // A name can go, or come, while we wait for the pin.
        let mut pinned: Option<Result<(Pinned<'_>, [PathBuf; 1])>> = None;
        loop {
            {
                let nodes = self.nodes.lock();
                let file = match &nodes.get(node)?.body {
                    Body::Dir { remains: Some(attr), .. } => return Ok((None, Target::RemovedDir(**attr))),
                    Body::Dir { .. } => None,
                    Body::File(file) => Some((file.tier.clone(), file.identity, file.open.last(), &file.orphan)),
                };
                let target = |way: Way| match &file {
                    Some((tier, identity, ..)) => {
                        Target::File(FileTarget { tier: tier.clone(), identity: *identity, way })
                    }
                    None => Target::Dir(if let Way::Path(path) = way { path } else { PathBuf::new() }),
                };
                let open = file.as_ref().and_then(|file| file.2).map(|open| Way::Open(open.clone()));
                match pinned {
                    None if prefer == Prefer::OpenFile && open.is_some() => {
                        return open.map(|way| (None, target(way))).ok_or(Errno::STALE);
                    }
                    None => {}
                    Some(Ok((pinned, [path]))) => return Ok((Some(pinned), target(Way::Path(path)))),
                    Some(Err(error)) => {
                        let orphan = || file.as_ref().and_then(|file| file.3.clone()).map(Way::Orphan);
                        return open.or_else(orphan).map(|way| (None, target(way))).ok_or(error);
                    }
                }
            }
            pinned = Some(self.pin([Want::Node(node)]).await);
        }
    }
}

/// These block. Call them from inside `Tier::call`.
impl FileTarget {
    /// Runs `work` on a descriptor for the file, which may be an `O_PATH` one.
    pub fn with_fd<T>(&self, work: impl FnOnce(BorrowedFd<'_>) -> Result<T>) -> Result<T> {
        match &self.way {
            Way::Path(_) => work(self.resolve()?.0.as_fd()),
            Way::Open(file) => work(file.as_fd()),
            Way::Orphan(fd) => work(fd.as_fd()),
        }
    }

    /// ESTALE if the name now leads elsewhere, which makes the kernel look it up again.
    pub fn resolve(&self) -> Result<(OwnedFd, Attr)> {
        let Way::Path(path) = &self.way else {
            return self.with_fd(|fd| Ok((rustix::io::fcntl_dupfd_cloexec(fd, 0)?, self.tier.attr(fd)?)));
        };
        if self.tier.is_retired() {
            return Err(Errno::STALE);
        }
        match self.tier.resolve_afresh(path).and_then(|fd| self.tier.attr(&fd).map(|attr| (fd, attr))) {
            Ok((fd, attr)) if self.identity.matches(&attr) => Ok((fd, attr)),
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => {
                self.tier.doubt(path);
                Err(Errno::STALE)
            }
            Err(error) => Err(error),
        }
    }

    /// Runs `work`, which changes the file, so that the caches stay right.
    pub fn change<T>(
        &self,
        data: &Arc<Data>,
        effect: Effect<'_>,
        work: impl FnOnce(BorrowedFd<'_>) -> Result<T>,
    ) -> Result<T> {
        self.tier.check_writable()?;
        let _known =
            if let Way::Path(path) = &self.way { data.known_at(&self.tier, self.identity.inode, path) } else { None };
        self.with_fd(|fd| change_file(data, &self.tier, self.identity, fd, effect, || work(fd)))
    }
}

/// Blocks. Even a new name changes a file's ctime, which must not be taken for a sign of new bytes.
pub(super) fn change_file<T>(
    data: &Arc<Data>,
    tier: &Arc<Tier>,
    identity: Identity,
    fd: BorrowedFd<'_>,
    effect: Effect<'_>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let _changing = tier.changing(identity.inode);
    let content = match effect {
        Effect::None => data.known(tier, identity.inode),
        // Someone may open and read the file while this runs.
        _ => Some(data.content(tier, identity.inode)),
    };
    match content {
        Some(content) => content.change(effect, || tier.attr_from_server(fd), work),
        None => work(),
    }
}
