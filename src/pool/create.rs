//! New names: files, directories, symlinks, devices and hard links.

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::find::{Found, Held, is_hidden};
use super::pins::Want;
use super::reach::{FileTarget, Prefer, Target, Way};
use super::{NodeId, Opened, Pool, Stat};
use crate::base::Result;
use crate::config::Mode;
use crate::data::Effect;
use crate::tier::{Class, NewObject, Tier, TierFd, object};

impl Pool {
    /// Makes anything that is not opened at the same time.
    pub async fn make(&self, parent: NodeId, name: &OsStr, what: NewObject, mode: u16, umask: u16) -> Result<Stat> {
        let (_pinned, [path]) = self.pin([Want::Name(parent, name)]).await?;
        let (held, _) = self.make_somewhere(&path, &what, mode, umask).await?;
        Ok(self.refer(parent, &path, &Found { held, settled: true }))
    }

    /// Makes and opens a regular file. With no name, it is `O_TMPFILE`'s.
    pub async fn create(
        &self,
        parent: NodeId,
        name: Option<&OsStr>,
        flags: OFlags,
        mode: u16,
        umask: u16,
    ) -> Result<(Stat, Opened)> {
        let (_pinned, [path]) = self.pin([name.map_or(Want::Node(parent), |name| Want::Name(parent, name))]).await?;
        let access = super::file::access(flags);
        let what = if name.is_some() { NewObject::File(access) } else { NewObject::Unnamed(access) };
        let (held, fd) = match self.make_somewhere(&path, &what, mode, umask).await {
            // Another program has just made it. This has the kernel look again, and check its permissions.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => return Err(Errno::STALE),
            outcome => outcome?,
        };
        let attr = held.attr;
        let node = match name {
            Some(_) => self.refer(parent, &path, &Found { held, settled: true }).node,
            None => self.nodes.lock().refer_to_file(None, &held.tier, &attr),
        };
        let opened = self.adopt_new(node, fd, &attr, flags);
        if let Some(back) = self.data.back_for(opened.handle.file.tier()).filter(|_| name.is_some()) {
            back.note_made(opened.handle.writer(), &path, &attr).await;
        }
        Ok((Stat { node, attr, settled: true }, opened))
    }

    async fn make_somewhere(&self, path: &Path, what: &NewObject, mode: u16, umask: u16) -> Result<(Held, TierFd)> {
        let unnamed = matches!(what, NewObject::Unnamed(_));
        let dir = path.parent().filter(|_| !unnamed).unwrap_or(path);
        check_name(path)?;
        self.clear_strays(path).await?;
        let (mut tried, mut failure) = (Vec::new(), None);
        while let Some(tier) = self.place(dir, &tried).await {
            let make = || {
                let (path, what) = (path.to_owned(), what.clone());
                tier.call(Class::Change, move |tier| {
                    tier.make(&path, &what, mode, umask).map(|(fd, attr)| (TierFd::new(tier, fd), attr))
                })
            };
            match self.with_dir(&tier, dir, make).await {
                Ok((fd, attr)) => return Ok((Held { tier, attr }, fd)),
                // This tier is full, or cannot have such a thing there. Another may.
                Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::NOTDIR | Errno::OPNOTSUPP)) => {
                    failure.get_or_insert(error);
                    tried.push(tier.id);
                }
                Err(error) => return Err(error),
            }
        }
        let any_is_away = self.tiers().iter().any(|tier| tier.config().mode == Mode::ReadWrite);
        Err(failure.unwrap_or(if any_is_away { Errno::IO } else { Errno::ROFS }))
    }

    pub async fn link(&self, node: NodeId, parent: NodeId, name: &OsStr) -> Result<Stat> {
        let (pinned, Target::File(mut file)) = self.target(node, Prefer::OpenFile).await? else {
            return Err(Errno::PERM);
        };
        drop(pinned);
        file.tier.check_writable()?;
        let source = if matches!(file.way, Way::Path(_)) { node } else { parent };
        let (_pinned, [from, path]) = self.pin([Want::Node(source), Want::Name(parent, name)]).await?;
        if source == node {
            file.way = Way::Path(from);
        }
        check_name(&path)?;
        let _gate = self.gate(&file.tier, file.identity).await?;
        let link = || {
            let (file, data, path): (FileTarget, _, _) = (file.clone(), self.data.clone(), path.clone());
            let tier = file.tier.clone();
            tier.call(Class::Change, move |tier| file.change(&data, Effect::None, |fd| tier.link(fd, &path)))
        };
        let attr = self.with_dir(&file.tier, path.parent().unwrap_or(&path), link).await?;
        Ok(self.refer(parent, &path, &Found { held: Held { tier: file.tier, attr }, settled: true }))
    }

    /// Runs `attempt`, which needs `dir` on `tier`: a second time if the directory first has to be made there.
    pub(super) async fn with_dir<T, F>(&self, tier: &Arc<Tier>, dir: &Path, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        match attempt().await {
            Err(Errno::NOENT) => self.copy_dirs(tier, dir).await?,
            outcome => return outcome,
        }
        attempt().await
    }

    /// Gives `tier` each directory on the way to `dir` that it lacks, as the pool shows it.
    async fn copy_dirs(&self, tier: &Arc<Tier>, dir: &Path) -> Result<()> {
        let owned = dir.to_owned();
        let lacking = tier.call(Class::Query, move |tier| {
            let lacks = |dir: &&Path| matches!(tier.resolve(dir), Err(Errno::NOENT));
            Ok(owned.ancestors().take_while(lacks).inspect(|dir| tier.doubt(dir)).count())
        });
        let lacking: Vec<&Path> = dir.ancestors().take(lacking.await?).collect();
        for dir in lacking.into_iter().rev() {
            let model = self.find_dir(dir).await?.ok_or(Errno::NOENT)?.held;
            let path = dir.to_owned();
            let xattrs = model.tier.call(Class::Query, move |tier| all_xattrs(tier, &path)).await?;
            let path = dir.to_owned();
            tier.call(Class::Change, move |tier| tier.copy_dir(&path, &model.attr, &xattrs)).await?;
        }
        Ok(())
    }
}

/// The pool could make a name that it hides, but never show it.
pub(super) fn check_name(path: &Path) -> Result<()> {
    if path.file_name().is_some_and(is_hidden) { Err(Errno::INVAL) } else { Ok(()) }
}

fn all_xattrs(tier: &Tier, path: &Path) -> Result<Vec<(OsString, Vec<u8>)>> {
    let fd = tier.resolve(path)?;
    let names = match object::list_xattrs(fd.as_fd()) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => Vec::new(),
        outcome => outcome?,
    };
    let read = |name: &OsStr| match object::get_xattr(fd.as_fd(), name) {
        Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::ACCESS) => None,
        value => Some(value.map(|value| (name.to_owned(), value))),
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(OsStr::from_bytes).filter_map(read).collect()
}
