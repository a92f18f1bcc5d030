//! The service that keeps grants true: it checks each new one, watches what was granted, and revokes what has changed.
//!
//! A file's attributes rest on a watch on the file itself, which also reports a change through a hard link elsewhere.
//! A name rests on watches on every local copy of every directory above it. The keeper takes no path lock, since a
//! rename beside a check only causes another check.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;

use super::grant_polls::poll_absences;
use super::grant_table::Digest;
use super::node_table::Notice;
use super::nodes::{Body, Nodes};
use super::number::NodeId;
use super::state::Pool;
use crate::backend::{Identity, Kind, WatchEvent, Watcher};
use crate::base::{Errno, Result};
use crate::metadata::{Tree, is_watchable, watch_dir, watch_files};
use crate::runtime::{Instant, sleep, task};

/// Events and checks are gathered for this long, so that a busy tier wakes the keeper seldom.
const PAUSE: Duration = Duration::from_millis(20);
/// A grant that has waited this long for its check is revoked unchecked. With `CHECK_TIMEOUT`, this is under the TTL.
const MAX_WAIT: Duration = Duration::from_millis(600);
const CHECK_TIMEOUT: Duration = Duration::from_millis(200);
/// How many nodes are checked, or revoked, between two looks at the events.
const BATCH: usize = 256;
/// When watches have run out, grants of this age give theirs up.
const EVICTION_AGE: Duration = Duration::from_secs(600);

/// A file whose grant is being checked.
struct CheckedFile {
    node: NodeId,
    name: Arc<OsStr>,
    identity: Identity,
    attrs: Option<Digest>,
    needs_watch: bool,
}

struct Keeper {
    pool: Arc<Pool>,
    watcher: Option<Arc<dyn Watcher>>,
}

/// Runs for as long as the daemon does. With no `watcher`, only `recheck` leads to grants.
pub async fn keep_grants(pool: Arc<Pool>, watcher: Option<Arc<dyn Watcher>>) {
    join(poll_absences(pool.clone()), watch_and_check(pool, watcher)).await;
}

async fn watch_and_check(pool: Arc<Pool>, watcher: Option<Arc<dyn Watcher>>) {
    let alarm = {
        let grants = &mut pool.nodes.lock().grants;
        grants.max_watched = watcher.as_ref().map_or(0, |watcher| watcher.capacity());
        grants.alarm.clone()
    };
    let (keeper, mut evicted_at) = (Keeper { pool, watcher }, Instant::now());
    loop {
        if !keeper.pool.nodes.lock().grants.has_unchecked() {
            keeper.watcher.iter().for_each(|watcher| watcher.raise_at_next_event(&alarm.signal));
            alarm.signal.raised().await;
        }
        loop {
            for dir in keeper.take_events() {
                task::timeout(CHECK_TIMEOUT, keeper.watch_attrs(dir, false)).await;
            }
            if alarm.take_tiers_changed() {
                keeper.revoke_all();
            }
            let due = keeper.pool.nodes.lock().grants.take_due(BATCH);
            if due.is_empty() {
                break;
            }
            keeper.check(due).await;
        }
        if evicted_at.elapsed() >= EVICTION_AGE && keeper.pool.nodes.lock().grants.is_full() {
            keeper.evict();
            evicted_at = Instant::now();
        }
        sleep(PAUSE).await;
    }
}

fn revoke(nodes: &mut Nodes, node: NodeId) {
    let links = nodes.get(node).map(|node| node.links.clone()).unwrap_or_default();
    nodes.grants.revoke_attrs(node);
    nodes.grants.revoke_name(node, &links);
}

/// Has each grant at and beneath `top` checked again, with new watches on the directories.
fn check_again(nodes: &mut Nodes, top: NodeId) {
    let mut left = vec![top];
    while let Some(node) = left.pop() {
        nodes.grants.queue_check(node);
        let was_watched = nodes.grants.get(node).is_some_and(|grant| grant.is_dir_watched);
        if let Some(Body::Dir { children, .. }) = nodes.body(node) {
            // Beneath a directory that is not watched, every grant is waiting for its check already.
            left.extend(children.values().filter(|_| was_watched));
            nodes.grants.unwatch(node);
        }
    }
}

/// Events, and revoking in bulk.
impl Keeper {
    /// Returns the directories whose attributes are no longer worth watching, since that slows the writes to their files.
    fn take_events(&self) -> Vec<NodeId> {
        let mut busy_dirs = Vec::new();
        let Some(watcher) = &self.watcher else { return busy_dirs };
        for event in watcher.drain() {
            let (watch, name) = match event {
                WatchEvent::Name(watch, ref name, _) => (watch, Some(name.as_os_str())),
                WatchEvent::Attr(watch, None) | WatchEvent::Ended(watch) => (watch, None),
                // An entry with a grant on its attributes has a watch of its own.
                WatchEvent::Attr(watch, Some(_)) | WatchEvent::Closed(watch, _) => {
                    let grants = &mut self.pool.nodes.lock().grants;
                    if let Some(dir) = grants.watched_node(watch)
                        && grants.get(dir).is_some_and(|grant| std::mem::take(&mut grant.are_attrs_watched))
                    {
                        grants.revoke_attrs(dir);
                        busy_dirs.push(dir);
                    }
                    continue;
                }
                WatchEvent::Overflow => {
                    self.revoke_all();
                    continue;
                }
            };
            let Some(node) = self.pool.nodes.lock().grants.watched_node(watch) else { continue };
            // The metadata cache watches only directories, and so misses a change through a new hard link. A watch that
            // ends, as at an unmount, shows no change: the index must go on serving the file while its tier is away.
            let file = self.pool.nodes.lock().file(node).map(|file| (file.tree.clone(), file.identity.inode));
            let changed = file.filter(|_| !matches!(event, WatchEvent::Ended(_)));
            changed.into_iter().for_each(|(tree, inode)| tree.cache.invalidate_attrs(inode));
            let nodes = &mut *self.pool.nodes.lock();
            nodes.grants.revoke_attrs(node);
            if let Some(name) = name {
                nodes.grants.revoke_absence((node, name.into()));
                nodes.child(node, name).into_iter().for_each(|child| check_again(nodes, child));
            } else if let Some(file) = nodes.file(node) {
                // A change through a mapping can leave the times as they were, and the kernel then keeps its pages.
                if file.tree.tier.is_ssd() && file.is_read_from_kernel_pages() && !file.is_open_for_writing() {
                    self.pool.nodes.notify(Notice::Pages(node));
                }
                nodes.grants.unwatch(node);
            } else if matches!(event, WatchEvent::Ended(_)) {
                check_again(nodes, node);
            }
        }
        let unwanted = self.pool.nodes.lock().grants.take_unwanted_watches();
        unwanted.into_iter().for_each(|watch| watcher.remove(watch));
        busy_dirs
    }

    fn revoke_all(&self) {
        let is_kernel_trusting = self.pool.config().never_rechecks();
        let all = {
            let mut nodes = self.pool.nodes.lock();
            nodes.grants.begin_clearing();
            nodes.ids()
        };
        self.for_each(&all, |nodes, node| {
            revoke(nodes, node);
            match nodes.file(node).map(|file| file.identity.kind) {
                None => nodes.grants.revoke_listing(node),
                // A new link may have the old one's number, and the kernel keeps a link's target in a page.
                Some(Kind::Symlink) if is_kernel_trusting => self.pool.nodes.notify(Notice::Pages(node)),
                Some(_) => {}
            }
            nodes.grants.unwatch(node);
            nodes.grants.remove_if_idle(node);
        });
    }

    fn evict(&self) {
        let old = self.pool.nodes.lock().grants.older_than(EVICTION_AGE);
        self.for_each(&old, |nodes, node| {
            if nodes.file(node).is_some() {
                revoke(nodes, node);
                nodes.grants.remove_if_idle(node);
            }
        });
    }

    /// Lets requests have the node table in between.
    fn for_each(&self, all: &[NodeId], work: impl Fn(&mut Nodes, NodeId)) {
        for batch in all.chunks(BATCH) {
            let nodes = &mut *self.pool.nodes.lock();
            batch.iter().for_each(|node| work(nodes, *node));
        }
    }
}

/// Checks.
impl Keeper {
    async fn check(&self, due: Vec<(Instant, NodeId)>) {
        // The nodes of each directory, and when the first of them joined the line.
        let mut by_dir = BTreeMap::<NodeId, (Instant, Vec<NodeId>)>::new();
        for (joined, node) in due {
            let nodes = &mut *self.pool.nodes.lock();
            match nodes.get(node).map(|node| &node.links[..]) {
                Ok(&[(dir, _)]) => by_dir.entry(dir).or_insert((joined, Vec::new())).1.push(node),
                _ => revoke(nodes, node),
            }
        }
        for (dir, (joined, entries)) in by_dir {
            let is_in_time = joined.elapsed() < MAX_WAIT;
            let outcome =
                if is_in_time { task::timeout(CHECK_TIMEOUT, self.check_in(dir, &entries)).await } else { None };
            if !matches!(outcome, Some(Ok(()))) {
                self.for_each(&entries, |nodes, node| {
                    revoke(nodes, node);
                    if outcome.is_some() {
                        nodes.grants.refuse(node);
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
            let nodes = &mut *self.pool.nodes.lock();
            // A node that has been renamed meanwhile is in line again.
            let link = nodes.get(node).ok().and_then(|node| node.links.first().cloned()).filter(|link| link.0 == dir);
            let Some(((_, name), grant)) = link.zip(nodes.grants.get(node)) else { continue };
            let (attrs, needs_watch) = (grant.attrs, grant.attrs.is_some() && grant.watches.is_empty());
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
            self.check_files(&trees[position], &path, &files).await?;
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
                    revoke(&mut self.pool.nodes.lock(), file.node);
                }
            }
        }
        Ok(())
    }

    async fn check_files(&self, tree: &Arc<Tree>, dir: &Path, files: &[CheckedFile]) -> Result<()> {
        let Some(watcher) = self.watcher.as_ref().filter(|_| is_watchable(&tree.tier)) else { return Ok(()) };
        let names = files.iter().map(|file| (file.name.clone(), file.needs_watch)).collect();
        for (file, (watch, attr)) in files.iter().zip(watch_files(tree, watcher, dir, names).await?) {
            let attr = attr.filter(|attr| file.identity.matches(attr));
            let digest = attr.map(|attr| Digest::of(&self.pool.files.current_attr(tree, attr)));
            let nodes = &mut *self.pool.nodes.lock();
            let is_watched = watch.is_some_and(|watch| nodes.grants.add_watch(file.node, watch));
            if attr.is_none() || (file.needs_watch && !is_watched) {
                revoke(nodes, file.node);
                nodes.grants.unwatch(file.node);
                nodes.grants.refuse(file.node);
            } else if file.attrs.is_some() && file.attrs != digest {
                nodes.grants.revoke_attrs(file.node);
            }
        }
        Ok(())
    }

    async fn check_dir(&self, node: NodeId, path: &Path, attrs: Option<Digest>) -> Result<()> {
        let is_watched = attrs.is_none() || self.watch_attrs(node, true).await.is_ok();
        let found = self.pool.resolver.find(path).await?.filter(|found| found.copy.attr.is_dir());
        let nodes = &mut *self.pool.nodes.lock();
        match found {
            Some(found) if attrs.is_none() || (is_watched && attrs == Some(Digest::of(&found.copy.attr))) => {}
            Some(_) => nodes.grants.revoke_attrs(node),
            None => revoke(nodes, node),
        }
        if !is_watched {
            nodes.grants.refuse(node);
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
            if self.with_dir(node, |nodes| nodes.grants.get_or_add(node).is_dir_watched)? {
                continue;
            }
            self.watch_copies(node, path, false).await?;
            self.with_dir(node, |nodes| nodes.grants.get_or_add(node).is_dir_watched = true)?;
        }
        Ok(path)
    }

    /// Starts or stops watching the attributes of `dir`.
    async fn watch_attrs(&self, dir: NodeId, is_wanted: bool) -> Result<()> {
        let path = self.watch_dirs_down_to(dir).await?;
        self.watch_copies(dir, &path, is_wanted).await?;
        self.with_dir(dir, |nodes| nodes.grants.get_or_add(dir).are_attrs_watched = is_wanted)
    }

    /// Watches each local copy of `dir`, which is at `path`.
    async fn watch_copies(&self, dir: NodeId, path: &Path, with_attrs: bool) -> Result<()> {
        let Some(watcher) = &self.watcher else { return Ok(()) };
        for tree in self.pool.trees().iter().filter(|tree| is_watchable(&tree.tier)) {
            if let Some(watch) = watch_dir(tree, watcher, path, with_attrs).await?
                && !self.pool.nodes.lock().grants.add_watch(dir, watch)
            {
                return Err(Errno::EXIST.into());
            }
        }
        Ok(())
    }

    /// Fails if the kernel has forgotten `dir`.
    fn with_dir<T>(&self, dir: NodeId, work: impl FnOnce(&mut Nodes) -> T) -> Result<T> {
        let nodes = &mut *self.pool.nodes.lock();
        nodes.get(dir)?;
        Ok(work(nodes))
    }
}
