//! Taking a name from one tier's copy of a file or directory, by removing or renaming it.
//!
//! The journal knows pending files by path. So only a `Movable` can lose a name, and making one passes the barriers of
//! all the files whose paths the name is part of.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::OptionFuture;

use super::coherence::{Effect, change_file, move_name};
use super::content::Content;
use super::file_ref::FileRef;
use super::page_cache::PageCache;
use super::prefetch_paths::Exclusion;
use super::service::Files;
use crate::backend::{Attr, Kind, RenameFlags};
use crate::base::Result;
use crate::names::{TierCopy, Tree};
use crate::runtime::Class;
use crate::tier::TierFd;

/// What is left of something that has lost a name. The kernel may go on using it.
pub struct Remains {
    pub attr: Attr,
    /// Leads to a file on a local tier even if it has no name left.
    pub fd: Option<Arc<TierFd>>,
}

/// A copy that has no pending writes at or beneath its path. Its maker holds that path's lock exclusively.
pub struct Movable {
    pub tree: Arc<Tree>,
    pub attr: Attr,
    cache: Arc<PageCache>,
    _no_prefetch: Option<Exclusion>,
}

/// Removes the name `path` from the only copy that has it. Unlike `Movable::remove`, this lets a pending file be
/// unlinked without being destaged. The caller holds the path's lock exclusively.
pub async fn unlink(files: &Files, copy: TierCopy, path: &Path) -> Result<Remains> {
    let parts = files.write_back.parts_for(&copy.tree.tier).filter(|_| copy.attr.kind == Kind::RegularFile);
    let Some(parts) = parts else { return Movable::new(files, copy, path).await?.remove(path).await };
    let file = Movable::past_barrier(files, copy, path).await;
    Box::pin(parts.names.unlink(&file.tree, path, &file.attr, file.remove(path))).await
}

/// Renames the only copy of a file on its own tier, in place of `replaced`, with neither file being destaged. Returns
/// the remains of `replaced`. `None`, with nothing done, if the journal cannot take the rename. The caller holds both
/// paths' locks exclusively.
pub async fn rename_pending(
    files: &Files,
    (from, copy): (&Path, &TierCopy),
    (to, replaced): (&Path, Option<&TierCopy>),
) -> Option<Result<Option<Remains>>> {
    let (tree, parts) = (&copy.tree, files.write_back.parts_for(&copy.tree.tier)?);
    let file = Movable::past_barrier(files, copy.clone(), from).await;
    let target = OptionFuture::from(replaced.map(|copy| Movable::past_barrier(files, copy.clone(), to))).await;
    let flags = if replaced.is_some() { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
    let rename = file.rename(from, to, flags, target.as_ref());
    Box::pin(parts.names.rename(tree, (from, &copy.attr), (to, replaced.map(|copy| &copy.attr)), rename)).await
}

impl Movable {
    pub async fn new(files: &Files, TierCopy { tree, attr }: TierCopy, path: &Path) -> Result<Self> {
        files.write_back.name_barrier(&tree, path, attr.identity()).await?;
        tree.tier.wait_for_uploads(attr.inode).await;
        Ok(Self::past_barrier(files, TierCopy { tree, attr }, path).await)
    }

    /// For a copy that has passed its barrier, or whose change of name the journal takes.
    async fn past_barrier(files: &Files, TierCopy { tree, attr }: TierCopy, path: &Path) -> Self {
        let no_prefetch = if tree.tier.is_ssd() { None } else { Some(files.prefetches.exclude(path).await) };
        Self { tree, attr, cache: files.cache.clone(), _no_prefetch: no_prefetch }
    }

    /// A `Movable` for each of the `copies` at `path`.
    pub async fn all(files: &Files, copies: Vec<TierCopy>, path: &Path) -> Result<Vec<Self>> {
        let mut movables = Vec::with_capacity(copies.len());
        for copy in copies {
            movables.push(Self::new(files, copy, path).await?);
        }
        Ok(movables)
    }

    pub async fn remove(&self, path: &Path) -> Result<Remains> {
        // sshfs and NFS keep a file that is still open under another name, and its directory cannot be removed then.
        Box::pin(self.tree.tier.wait_for_closes()).await;
        let (cache, path, attr) = (self.cache.clone(), path.to_owned(), self.attr);
        let remove =
            move |tree: &Arc<Tree>| take_name(&cache, tree, &path, &attr, || tree.changes.remove(&path, attr.is_dir()));
        self.tree.call(Class::Change, remove).await
    }

    /// Renames this copy. `replaced` is what the same tier has at `to`; its remains are returned.
    pub async fn rename(
        &self,
        from: &Path,
        to: &Path,
        flags: RenameFlags,
        replaced: Option<&Self>,
    ) -> Result<Option<Remains>> {
        let rename = Rename {
            cache: self.cache.clone(),
            from: from.to_owned(),
            to: to.to_owned(),
            flags,
            moved: self.attr,
            replaced: replaced.map(|copy| copy.attr),
        };
        self.tree.call(Class::Change, move |tree| rename.run(tree)).await
    }

    /// Swaps this copy, at `own_path`, with `other`, which the same tier has at `other_path`.
    pub async fn exchange(&self, own_path: &Path, other: &Self, other_path: &Path) -> Result<()> {
        let _changing = other.tree.tier.begin_change(other.attr.inode);
        self.rename(own_path, other_path, RenameFlags::EXCHANGE, None).await.map(drop)
    }
}

struct Rename {
    cache: Arc<PageCache>,
    from: PathBuf,
    to: PathBuf,
    flags: RenameFlags,
    moved: Attr,
    replaced: Option<Attr>,
}

/// These block.
impl Rename {
    fn run(&self, tree: &Arc<Tree>) -> Result<Option<Remains>> {
        let Self { cache, from, to, moved, .. } = self;
        let _changing = tree.tier.begin_change(moved.inode);
        // Between two hard links of one file, a rename would do nothing.
        if self.replaced.is_some_and(|replaced| replaced.inode == moved.inode) {
            return tree.changes.remove(from, false).map(|()| None);
        }
        move_name(cache, &tree.tier, moved, from, Some(to), || match &self.replaced {
            Some(replaced) => take_name(cache, tree, to, replaced, || self.rename_keeping_pages(tree)).map(Some),
            None => self.rename_keeping_pages(tree).map(|()| None),
        })
    }

    fn rename_keeping_pages(&self, tree: &Tree) -> Result<()> {
        let Self { cache, from, moved, .. } = self;
        match Content::if_known(cache, &tree.tier, moved.inode, Some(from)) {
            Some(_known) => {
                change_file(cache, tree, moved.inode, &*tree.tier.fs.resolve(from)?, Effect::None, || self.rename(tree))
            }
            None => self.rename(tree),
        }
    }

    fn rename(&self, tree: &Tree) -> Result<()> {
        let Self { cache, from, to, .. } = self;
        let rename = || tree.changes.rename(from, to, self.flags);
        if self.flags != RenameFlags::EXCHANGE {
            return rename();
        }
        // The SSD cache drops all that it knows by either path. Treating both as directories covers every case.
        let dir = Attr { kind: Kind::Directory, ..self.moved };
        move_name(cache, &tree.tier, &dir, from, None, || move_name(cache, &tree.tier, &dir, to, None, rename))
    }
}

/// Blocks. Runs `work`, which takes the name `path` from the file or directory with `attr`.
fn take_name(
    cache: &Arc<PageCache>,
    tree: &Arc<Tree>,
    path: &Path,
    attr: &Attr,
    work: impl FnOnce() -> Result<()>,
) -> Result<Remains> {
    if attr.is_dir() {
        return work().map(|()| Remains { attr: Attr { links: 0, ..*attr }, fd: None });
    }
    let (tier, inode) = (&tree.tier, attr.inode);
    let work = || move_name(cache, tier, attr, path, None, work);
    let (fd, attr) = FileRef::at(tree, attr, path).resolve()?;
    let fd = if tier.fs.trust_of(inode).is_remote {
        // A network filesystem keeps a file that is in use under another name, and the directory is then not empty.
        drop(fd);
        let _changing = tree.tier.begin_change(inode);
        work()?;
        None
    } else {
        change_file(cache, tree, inode, &*fd, Effect::None, work)?;
        Some(Arc::new(TierFd::new(tier, fd)))
    };
    if let Some(content) = Content::if_known(cache, tier, inode, None).filter(|_| attr.links <= 1) {
        content.mark_deleted();
    }
    Ok(Remains { attr, fd })
}
