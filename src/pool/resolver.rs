//! Which tiers have a path, and what the pool shows for a directory that several tiers have.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use smallvec::SmallVec;

use crate::backend::{Attr, Kind};
use crate::base::{Errno, Error, Result};
use crate::config::Medium;
use crate::names::{Age, Cached, TierCopy, Tree, TreeList, Trees};
use crate::pinning::Namespace;
use crate::runtime::sleep;
use crate::tier::is_reserved_name;

/// How long a directory's attributes wait for a slower tier's copy, if that copy's cached attributes are merely old.
const OLD_COPY_TIMEOUT: Duration = Duration::from_millis(5);
/// The same, if nothing is cached of the copy.
const UNKNOWN_COPY_TIMEOUT: Duration = Duration::from_millis(250);

/// How long a removal waits for files that were unlinked while open to go.
const HIDDEN_FILE_ATTEMPTS: u32 = 50;
const HIDDEN_FILE_INTERVAL: Duration = Duration::from_millis(10);

/// What the pool shows at a path. For a directory, the copy is the one that gives the directory its owner and mode, and
/// its times and link count are merged from all copies.
pub struct Found {
    pub copy: TierCopy,
    /// False if a slow tier's copy of a directory is still being asked for.
    pub is_complete: bool,
}

impl From<TierCopy> for Found {
    fn from(copy: TierCopy) -> Self {
        Self { copy, is_complete: true }
    }
}

/// The error for a directory that the kernel knows and no tier has. It makes the kernel look the name up again.
pub fn dir_is_gone() -> Error {
    Error::because(Errno::STALE, "no tier has the directory any more")
}

pub struct Resolver {
    pub(super) trees: Arc<TreeList>,
}

impl Resolver {
    pub fn new(trees: Arc<TreeList>) -> Arc<Self> {
        Arc::new(Self { trees })
    }

    /// In search order.
    pub fn trees(&self) -> Trees {
        self.trees.get()
    }

    /// In the order in which the tiers' copies of a directory are shown.
    fn trees_for_dirs(&self) -> SmallVec<[Arc<Tree>; 4]> {
        let mut trees: SmallVec<[Arc<Tree>; 4]> = self.trees().iter().cloned().collect();
        trees.sort_by_key(|tree| dir_rank(tree));
        trees
    }

    /// The first tier that has `path` decides what is there. A tier that cannot say gives an error, never an absence.
    pub async fn find(&self, path: &Path) -> Result<Option<Found>> {
        let trees = self.trees.live_first();
        // Slow tiers that lacked the path when last asked. If a later tier has the path, their absences are confirmed
        // only in the background.
        let mut passed: SmallVec<[(&Arc<Tree>, Age); 4]> = SmallVec::new();
        for (position, tree) in trees.iter().enumerate() {
            let attr = match tree.lookups.peek(path) {
                Cached::Absent { age, .. } => {
                    passed.extend((!tree.tier.is_ssd()).then_some((tree, age)));
                    continue;
                }
                Cached::Present { attr: Some(attr), age: Age::Fresh, .. } => Some(attr),
                Cached::Present { kind: Kind::Directory, .. } => match self.find_dir(path).await? {
                    None => tree.lookups.stat(path).await?,
                    found => return Ok(found),
                },
                // A later tier is known to have a directory there, so this tier is not worth a long wait.
                Cached::Unknown if !tree.tier.is_ssd() && has_fresh_dir(&trees[position + 1..], path) => {
                    tree.lookups.refresh(path, UNKNOWN_COPY_TIMEOUT).await;
                    match tree.lookups.peek(path) {
                        Cached::Present { attr, .. } => attr,
                        _ => None,
                    }
                }
                _ => tree.lookups.stat(path).await?,
            };
            if let Some(attr) = attr {
                for (tree, _) in passed.iter().filter(|(_, age)| *age != Age::Fresh) {
                    tree.lookups.refresh_absence(path).await;
                }
                return self.merge_if_dir(path, tree, attr).await;
            }
        }
        for (tree, _) in passed {
            if let Some(attr) = tree.lookups.stat_thoroughly(path).await? {
                return self.merge_if_dir(path, tree, attr).await;
            }
        }
        Ok(None)
    }

    async fn merge_if_dir(&self, path: &Path, tree: &Arc<Tree>, attr: Attr) -> Result<Option<Found>> {
        if attr.is_dir() { self.find_dir(path).await } else { Ok(Some(TierCopy { tree: tree.clone(), attr }.into())) }
    }

    /// The shown copy of the directory at `path`, unmerged. It is complete if every tier before it said that it has
    /// none.
    pub async fn shown_dir(&self, path: &Path) -> Result<Option<Found>> {
        let (trees, mut failure) = (self.trees_for_dirs(), None);
        // Cached absences are trusted at first, and questioned only if no tier has the directory.
        for trusts_absences in [true, false] {
            for tree in &trees {
                let attr = match tree.lookups.peek_dir(path) {
                    Cached::Present { attr: attr @ Some(_), age: Age::Fresh, .. } => Ok(attr),
                    Cached::Absent { .. } if trusts_absences => continue,
                    _ => tree.lookups.stat_thoroughly(path).await,
                };
                match attr {
                    Ok(Some(attr)) if attr.is_dir() => {
                        return Ok(Some(Found {
                            copy: TierCopy { tree: tree.clone(), attr },
                            is_complete: failure.is_none(),
                        }));
                    }
                    Ok(_) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
        // Every tier is optional and away. The pool's root must stay.
        for tree in trees.iter().filter(|tree| path.parent().is_none() && tree.tier.is_left_out()) {
            match Box::pin(tree.lookups.last_root()).await {
                Some(attr) => {
                    return Ok(Some(Found { copy: TierCopy { tree: tree.clone(), attr }, is_complete: false }));
                }
                None => failure = Some(tree.tier.health.offline_error()),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// The merged directory at `path`. This waits for the tier of the shown copy, and only briefly for the
    /// others.
    pub async fn find_dir(&self, path: &Path) -> Result<Option<Found>> {
        let Some(mut found) = self.shown_dir(path).await? else { return Ok(None) };
        let (trees, shown) = (self.trees_for_dirs(), found.copy.tree.tier.id);
        let others = trees.iter().skip_while(|tree| tree.tier.id != shown).skip(1);
        let copies = join_all(others.clone().map(|tree| stat_briefly(tree, path))).await;
        let (shown_ctime, is_shown_read_only) = (found.copy.attr.ctime, found.copy.tree.tier.is_read_only());
        let merged = &mut found.copy.attr;
        for (tree, (copy, is_fresh)) in others.zip(copies) {
            found.is_complete &= is_fresh;
            let Some(copy) = copy.filter(Attr::is_dir) else { continue };
            // A read-only copy could not take an mtime that was set through the pool, so only its later changes count.
            if !tree.tier.is_read_only() || copy.ctime > shown_ctime || is_shown_read_only {
                merged.mtime = merged.mtime.max(copy.mtime);
            }
            merged.ctime = merged.ctime.max(copy.ctime);
            let trust = tree.tier.fs.trust_of(copy.inode);
            if !trust.is_remote && trust.has_owners && path.parent().is_some() && is_private_to_another(&copy, merged) {
                merged.permissions &= !0o777;
            }
            // `find` takes a link count of 2 to mean that there are no subdirectories, and 1 to mean that it must look.
            merged.links = match (merged.links, copy.links) {
                (2, links @ 2..) | (links @ 2.., 2) => links,
                _ => 1,
            };
        }
        if !found.is_complete {
            merged.links = 1;
        }
        Ok(Some(found))
    }

    /// Every copy of `path`, in search order.
    pub async fn copies(&self, path: &Path) -> Result<Vec<TierCopy>> {
        let trees = self.trees.live_first();
        let attrs = join_all(trees.iter().map(|tree| tree.lookups.stat_thoroughly(path))).await;
        collect_copies(&trees, attrs)
    }

    /// Every copy of the directory at `path`, the shown one first. There is at least one.
    pub async fn dir_copies(&self, path: &Path) -> Result<Vec<TierCopy>> {
        let trees = self.trees();
        let ask = async |tree: &Arc<Tree>| {
            let attr = if tree.lookups.stays_absent(path).await? { None } else { tree.lookups.stat(path).await? };
            Ok(attr.filter(Attr::is_dir))
        };
        let mut copies = collect_copies(&trees, join_all(trees.iter().map(ask)).await)?;
        copies.sort_by_key(|copy| dir_rank(&copy.tree));
        if copies.is_empty() { Err(dir_is_gone()) } else { Ok(copies) }
    }
}

impl Namespace for Resolver {
    fn trees(&self) -> Trees {
        self.trees()
    }

    fn shown_copy<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<Option<TierCopy>>> {
        Box::pin(async move { Ok(self.find(path).await?.map(|found| found.copy)) })
    }
}

/// FUSE and NFS keep an unlinked file under such a name until they hear of its last close, which takes a moment.
fn is_unlinked_while_open(name: &OsStr) -> bool {
    [".fuse_hidden", ".nfs"].iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}

/// Fails unless the directory at `path` is empty on each of `trees`.
pub async fn check_empty(trees: Vec<&Arc<Tree>>, path: &Path) -> Result<()> {
    let check = async |tree: &&Arc<Tree>| {
        for _ in 0..HIDDEN_FILE_ATTEMPTS {
            tree.tier.wait_for_closes().await;
            let mut entries = tree.lookups.list_from_tier(path).await?.unwrap_or_default();
            entries.retain(|entry| !is_reserved_name(&entry.name));
            if entries.is_empty() {
                return Ok(());
            }
            if !entries.iter().all(|entry| is_unlinked_while_open(&entry.name)) {
                break;
            }
            sleep(HIDDEN_FILE_INTERVAL).await;
        }
        Err(Errno::NOTEMPTY.into())
    };
    join_all(trees.iter().map(check)).await.into_iter().collect()
}

/// Of a directory's copies, the one with the least rank is shown. It should be one that takes changes, that answers
/// without the network, and that keeps an owner and a mode.
fn dir_rank(tree: &Tree) -> (bool, bool, bool, Medium) {
    let tier = &tree.tier;
    (
        tier.is_read_only() || tier.is_left_out(),
        tier.medium == Medium::Network,
        !tier.fs.root_trust().has_owners,
        tier.medium,
    )
}

/// Pairs each tier with its answer, and keeps the tiers that have something. Any failure fails the whole.
fn collect_copies(trees: &[Arc<Tree>], answers: Vec<Result<Option<Attr>>>) -> Result<Vec<TierCopy>> {
    let mut copies = Vec::new();
    for (tree, answer) in trees.iter().zip(answers) {
        copies.extend(answer?.map(|attr| TierCopy { tree: tree.clone(), attr }));
    }
    Ok(copies)
}

/// Whether `copy` is another user's private directory. Making the `shown` copy on a faster tier must not give its maker
/// a way in.
fn is_private_to_another(copy: &Attr, shown: &Attr) -> bool {
    let search_bits = if copy.gid == shown.gid { 0o011 } else { 0o001 };
    shown.uid != 0 && copy.uid != shown.uid && copy.permissions & search_bits == 0
}

fn has_fresh_dir(trees: &[Arc<Tree>], path: &Path) -> bool {
    let is_fresh_dir =
        |cached: Cached| matches!(cached, Cached::Present { kind: Kind::Directory, age: Age::Fresh, .. });
    trees.iter().any(|tree| is_fresh_dir(tree.lookups.peek(path)))
}

/// What a tier has at `path`, as far as the tier says within a moment, and whether that answer is up to date.
async fn stat_briefly(tree: &Tree, path: &Path) -> (Option<Attr>, bool) {
    match tree.lookups.peek_dir(path) {
        Cached::Present { attr: Some(attr), age: Age::Fresh, .. } => (Some(attr), true),
        Cached::Absent { age, .. } => {
            if age != Age::Fresh {
                tree.lookups.refresh_absence(path).await;
            }
            (None, true)
        }
        Cached::Present { attr: Some(_), age: Age::Old, .. } => tree.lookups.stat_briefly(path, OLD_COPY_TIMEOUT).await,
        _ => tree.lookups.stat_briefly(path, UNKNOWN_COPY_TIMEOUT).await,
    }
}
