//! Taking names away.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::find::Held;
use super::nodes::{Body, Nodes};
use super::pins::Want;
use super::reach::{FileTarget, Way, change_file};
use super::{NodeId, Pool};
use crate::base::Result;
use crate::config::Duplicates;
use crate::data::{Data, Effect};
use crate::tier::{Attr, Class, Kind, Tier, TierFd};

/// What is left of something that has lost a name.
pub(super) struct Remains {
    attr: Attr,
    fd: Option<Arc<TierFd>>,
}

impl Pool {
    pub async fn unlink(&self, parent: NodeId, name: &OsStr) -> Result<()> {
        let (_pinned, [path]) = self.pin([Want::Take(parent, name)]).await?;
        let mut copies = match self.config().duplicates {
            Duplicates::Keep => self.find(&path).await?.map(|found| found.held).into_iter().collect(),
            Duplicates::Remove => self.holders(&path).await?,
        };
        if copies.first().ok_or(Errno::NOENT)?.attr.is_dir() {
            return Err(Errno::ISDIR);
        }
        copies.retain(|held| !held.attr.is_dir());
        self.remove_all(parent, &path, &copies).await
    }

    pub async fn rmdir(&self, parent: NodeId, name: &OsStr) -> Result<()> {
        let (_pinned, [path]) = self.pin([Want::Take(parent, name)]).await?;
        let mut copies = self.holders(&path).await?;
        if !copies.first().ok_or(Errno::NOENT)?.attr.is_dir() {
            return Err(Errno::NOTDIR);
        }
        copies.retain(|held| held.attr.is_dir());
        if copies.len() > 1 || copies[0].tier.is_remote() {
            self.check_empty(&path, &copies).await?;
        }
        self.remove_all(parent, &path, &copies).await
    }

    /// The copy that is shown goes last, so that a failure never uncovers another.
    async fn remove_all(&self, parent: NodeId, path: &Path, copies: &[Held]) -> Result<()> {
        copies.iter().try_for_each(|held| held.tier.check_writable())?;
        let mut remains = None;
        let back = self.data.back_for(&copies[0].tier);
        if let (Some(back), [held @ Held { tier, attr: attr @ Attr { kind: Kind::RegularFile, .. } }]) = (back, copies)
        {
            remains = Some(Box::pin(back.unlink(&self.data, tier, path, attr, self.remove_copy(held, path))).await?);
        } else {
            self.clear_names(path, copies).await?;
            for held in copies.iter().rev() {
                remains = Some(self.remove_copy(held, path).await?);
            }
        }
        self.nodes.lock().bury(parent, path.file_name().unwrap_or_default(), &mut remains);
        Ok(())
    }

    pub(super) async fn remove_copy(&self, held: &Held, path: &Path) -> Result<Remains> {
        let (data, path, attr) = (self.data.clone(), path.to_owned(), held.attr);
        let remove = move |tier: &Arc<Tier>| take_name(&data, tier, &path, &attr, || tier.remove(&path, attr.is_dir()));
        held.tier.call(Class::Change, remove).await
    }
}

/// Blocks. Runs `work`, which takes the name `path` from the thing that `attr` describes.
pub(super) fn take_name(
    data: &Arc<Data>,
    tier: &Arc<Tier>,
    path: &Path,
    attr: &Attr,
    work: impl FnOnce() -> Result<()>,
) -> Result<Remains> {
    if attr.is_dir() {
        return work().map(|()| Remains { attr: Attr { links: 0, ..*attr }, fd: None });
    }
    let work = || data.moving(tier, attr, path, None, work);
    let identity = attr.identity();
    let (fd, attr) = FileTarget { tier: tier.clone(), identity, way: Way::Path(path.to_owned()) }.resolve()?;
    // A network filesystem keeps a file that is in use under another name, and so its directory is not empty.
    let fd = if tier.is_remote() {
        drop(fd);
        let _changing = tier.changing(identity.inode);
        work().map(|()| None)
    } else {
        change_file(data, tier, identity, fd.as_fd(), Effect::None, work)
            .map(|()| Some(Arc::new(TierFd::new(tier, fd))))
    }?;
    if let Some(content) = data.known(tier, identity.inode).filter(|_| attr.links <= 1) {
        content.mark_deleted();
    }
    Ok(Remains { attr, fd })
}

impl Nodes {
    /// Takes a name out of the table. Its node keeps what it needs of `remains`, and the rest is the caller's to drop.
    pub(super) fn bury(&mut self, parent: NodeId, name: &OsStr, remains: &mut Option<Remains>) {
        let Some((id, remains)) = self.unlink(parent, name).zip(remains.as_mut()) else { return };
        let nameless = self.get(id).is_ok_and(|node| node.links.is_empty());
        match self.body(id) {
            Some(Body::Dir { remains: kept, .. }) => *kept = Some(Box::new(remains.attr)),
            Some(Body::File(file)) if nameless && file.identity.matches(&remains.attr) => {
                std::mem::swap(&mut file.orphan, &mut remains.fd);
            }
            _ => {}
        }
    }
}
