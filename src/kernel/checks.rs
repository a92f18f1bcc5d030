//! Setting up the watches that new grants rest on, and comparing those grants with the tiers. No watch is worth waking a
//! disk for.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::grants::Granted;
use super::listing_version::is_watchable;
use super::state::Kernel;
use crate::backend::{Attr, Descriptor, Fd, Freshness, Identity, Interest, Spelling, Version};
use crate::base::{Errno, Result, errno};
use crate::names::Tree;
use crate::pool::NodeId;
use crate::runtime::{Class, Instant, task};
use crate::tier::{Tier, trust_at};
use crate::watch::{Subscriber, Watch};

/// A grant that has waited this long for its check is revoked unchecked. With `CHECK_TIMEOUT`, this is under the TTL.
const MAX_WAIT: Duration = Duration::from_millis(600);
const CHECK_TIMEOUT: Duration = Duration::from_millis(200);

/// A file whose grant is being checked.
#[derive(Clone)]
struct CheckedFile {
    node: NodeId,
    name: Arc<OsStr>,
    identity: Identity,
    attrs: Option<Granted>,
    needs_watch: bool,
}

impl Kernel {
    /// Each of the `due` nodes comes with when it joined the line.
    pub(super) async fn check_grants(&self, due: Vec<(Instant, NodeId)>) {
        // The nodes of each directory, and when the first of them joined the line.
        let mut by_dir = BTreeMap::<NodeId, (Instant, Vec<NodeId>)>::new();
        for (joined, node) in due {
            let only_dir = match self.pool.nodes.lock().links(node) {
                [(dir, _)] => Some(*dir),
                _ => None,
            };
            match only_dir {
                Some(dir) => by_dir.entry(dir).or_insert((joined, Vec::new())).1.push(node),
                None => self.revoke(&mut self.table.lock(), node),
            }
        }

        for (dir, (joined, entries)) in by_dir {
            let is_in_time = joined.elapsed() < MAX_WAIT;
            let outcome =
                if is_in_time { task::timeout(CHECK_TIMEOUT, self.check_in(dir, &entries)).await } else { None };
            if !matches!(outcome, Some(Ok(()))) {
                self.for_each(&entries, |table, node| {
                    self.revoke(table, node);
                    if outcome.is_some() {
                        table.grants.refuse(node);
                    }
                });
            }
        }
    }

    /// Checks the grants of `entries`, which are in `dir`. After an error, none of them can stand.
    async fn check_in(&self, dir: NodeId, entries: &[NodeId]) -> Result<()> {
        let path = self.watch_dirs_down_to(dir).await?;
        let (mut by_tier, mut subdirs) = (BTreeMap::<_, Vec<CheckedFile>>::new(), Vec::new());
        for &node in entries {
            let (mut table, mut nodes) = (self.table.lock(), self.pool.nodes.lock());
            // A node that has been renamed meanwhile is in line again.
            let link = nodes.links(node).first().filter(|link| link.0 == dir).cloned();
            let Some(((_, name), grant)) = link.zip(table.grants.get(node)) else { continue };
            let (attrs, needs_watch) = (grant.attrs, grant.attrs.is_some() && grant.watches.is_none());
            match nodes.file(node) {
                Some(file) => {
                    let checked = CheckedFile { node, name, identity: file.identity, attrs, needs_watch };
                    by_tier.entry(file.tree.tier.id).or_default().push(checked);
                }
                None => subdirs.push((node, path.join(&*name), attrs)),
            }
        }

        let trees = self.pool.trees();
        for (tier, files) in by_tier {
            let position = trees.iter().position(|tree| tree.tier.id == tier).ok_or(Errno::STALE)?;
            self.check_unshadowed(&trees[..position], &path, &files).await?;
            if is_watchable(&trees[position].tier) {
                self.check_files(&trees[position], &path, &files).await?;
            }
        }
        for (node, path, attrs) in subdirs {
            self.check_dir(node, &path, attrs).await?;
        }
        Ok(())
    }

    /// Revokes each of `files` whose name one of the `earlier` tiers has.
    async fn check_unshadowed(&self, earlier: &[Arc<Tree>], dir: &Path, files: &[CheckedFile]) -> Result<()> {
        for tree in earlier.iter().filter(|tree| is_watchable(&tree.tier)) {
            if tree.lookups.stat(dir).await?.is_none() {
                continue;
            }
            for file in files {
                if tree.lookups.stat(&dir.join(&*file.name)).await?.is_some() {
                    self.revoke(&mut self.table.lock(), file.node);
                }
            }
        }
        Ok(())
    }

    async fn check_files(&self, tree: &Arc<Tree>, dir: &Path, files: &[CheckedFile]) -> Result<()> {
        let (path, wanted) = (dir.to_owned(), files.to_vec());
        let watch_all = move |tree: &Arc<Tree>| {
            let dir = resolve_quietly(&tree.tier, &path)?;
            Ok(wanted.iter().map(|file| watch_and_stat(tree, (&path, &*dir), file)).collect::<Vec<_>>())
        };
        for (file, found) in files.iter().zip(tree.call(Class::Query, watch_all).await?) {
            let found = found.map(|(attr, watch)| (Version::of(&self.pool.files.current_attr(tree, attr)), watch));
            let table = &mut *self.table.lock();
            let Some((version, watch)) = found else {
                self.revoke(table, file.node);
                table.grants.unwatch(file.node);
                table.grants.refuse(file.node);
                continue;
            };
            if let Some((watch, grant)) = watch.zip(table.grants.get(file.node)) {
                grant.watches = Some([watch].into());
                // A change through a mapping may have ended before the watch began.
                if tree.tier.is_ssd()
                    && let Some(opened) = table.file(file.node)
                {
                    opened.pages.distrust();
                }
            }
            if file.attrs.is_some_and(|granted| !granted.is(version)) {
                table.grants.revoke_attrs(file.node);
            }
        }
        Ok(())
    }

    async fn check_dir(&self, node: NodeId, path: &Path, attrs: Option<Granted>) -> Result<()> {
        let is_watched = attrs.is_none() || self.watch_attrs(node).await.is_ok();
        let found = self.pool.resolver.find(path).await?.filter(|found| found.copy.attr.is_dir());
        let table = &mut *self.table.lock();
        match found {
            Some(found) if attrs.is_none_or(|granted| is_watched && granted.is(Version::of(&found.copy.attr))) => {}
            Some(_) => table.grants.revoke_attrs(node),
            None => self.revoke(table, node),
        }
        if !is_watched {
            table.grants.refuse(node);
        }
        Ok(())
    }

    /// Watches `dir` and each directory above it, from the top, and returns the path of `dir`.
    async fn watch_dirs_down_to(&self, dir: NodeId) -> Result<PathBuf> {
        let mut chain = Vec::new();
        let path = self.pool.nodes.lock().path(dir, &mut chain)?;
        chain.push(NodeId::ROOT);
        let steps: Vec<(NodeId, &Path)> = chain.into_iter().zip(path.ancestors()).collect();
        for (node, path) in steps.into_iter().rev() {
            if self.table.lock().grants.get(node).is_none_or(|grant| grant.watches.is_none()) {
                self.watch_copies(node, path, Interest::Names).await?;
            }
        }
        Ok(path)
    }

    async fn watch_attrs(&self, dir: NodeId) -> Result<()> {
        let path = self.watch_dirs_down_to(dir).await?;
        self.watch_copies(dir, &path, Interest::Entries).await
    }

    /// The kernel goes on reporting each write in a directory until the directory is watched anew.
    pub(super) async fn stop_watching_attrs(&self, dir: NodeId) {
        let is_watched = self.table.lock().grants.get(dir).is_some_and(|grant| grant.watches.is_some());
        let path = self.pool.nodes.lock().path_of(dir);
        if is_watched && let Ok(path) = path {
            task::timeout(CHECK_TIMEOUT, self.watch_copies(dir, &path, Interest::Names)).await;
        }
    }

    /// Watches each local copy of `dir`, which is at `path`.
    async fn watch_copies(&self, dir: NodeId, path: &Path, interest: Interest) -> Result<()> {
        let mut watches = Vec::new();
        for tree in self.pool.trees().iter().filter(|tree| is_watchable(&tree.tier)) {
            watches.extend(watch_dir(tree, path, interest).await?);
        }

        let mut table = self.table.lock();
        // The watches report under `path`, which the pool may have renamed meanwhile.
        if self.pool.nodes.lock().path_of(dir)? != path || (dir != NodeId::ROOT && table.get(dir).is_none()) {
            return Err(Errno::STALE.into());
        }
        let grant = table.grants.get_or_add(dir);
        match interest {
            Interest::Names => grant.watches = Some(watches.into()),
            _ => grant.attr_watches = watches.into(),
        }
        Ok(())
    }
}

/// Blocks.
fn resolve_quietly(tier: &Tier, path: &Path) -> Result<Fd> {
    if tier.is_ssd() || tier.fs.is_in_memory(path) { tier.fs.resolve(path) } else { Err(Errno::AGAIN.into()) }
}

/// `None` if the tier has no directory at `path`.
async fn watch_dir(tree: &Arc<Tree>, path: &Path, interest: Interest) -> Result<Option<Watch>> {
    // The table of names answers for most directories that a slow tier lacks, so its disk can sleep.
    let is_there = tree.lookups.stat(path).await?.is_some_and(|attr| attr.is_dir());
    // The table may then give an answer from before the new watch, and no event would correct it.
    if tree.table.lacks_watch(path) {
        return Err(Errno::NOSPC.into());
    }
    if !is_there {
        return Ok(None);
    }

    let path = path.to_owned();
    let watch = move |tier: &Arc<Tier>| {
        let dir = match resolve_quietly(tier, &path) {
            Err(errno!(NOENT | NOTDIR)) => return Ok(None),
            dir => dir?,
        };
        let trust = trust_at(&*dir);
        if trust.spelling != Spelling::Exact || !trust.reports_changes {
            return Err(Errno::OPNOTSUPP.into());
        }
        let inode = dir.stat_at("".as_ref(), Freshness::Cached)?.inode;
        Ok(Some(tier.fs.watcher.watch_dir(Subscriber::Kernel, interest, &path, inode, &*dir).ok_or(Errno::NOSPC)?))
    };
    tree.tier.call(Class::Query, watch).await
}

/// Blocks. Watches `file` in `dir` if it needs that, and then gets its attributes. `None` if the file is gone or cannot be
/// watched, or if the disk would have to be read.
fn watch_and_stat(
    tree: &Tree,
    (path, dir): (&Path, &dyn Descriptor),
    file: &CheckedFile,
) -> Option<(Attr, Option<Watch>)> {
    let name = Path::new(&*file.name);
    if !tree.tier.is_ssd() && !dir.is_in_memory(name) {
        return None;
    }
    let mut watch = None;
    if file.needs_watch {
        let fd = dir.resolve(name, false).ok()?;
        if file.identity.matches(&tree.tier.fs.stat(&*fd).ok()?) && trust_at(&*fd).reports_changes {
            watch = tree.tier.fs.watcher.watch_file(Some(Subscriber::Kernel), file.identity.inode, &*fd);
        }
    }
    let attr = dir.stat_at(&file.name, Freshness::Normal).ok()?;
    tree.table.compare(Some(&path.join(name)), &attr);
    (file.identity.matches(&attr) && watch.is_some() == file.needs_watch).then_some((attr, watch))
}
