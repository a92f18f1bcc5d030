//! A tier together with the state that the daemon keeps about its directory tree.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::lookups::Lookups;
use super::table::NameTable;
use crate::backend::Attr;
use crate::base::Result;
use crate::runtime::Class;
use crate::runtime::sync::RwLock;
use crate::tier::{DirSyncs, NameChanges, SpaceCache, Tier, TierFd, TierFile};

/// The trees of a pool's tiers, in search order.
pub type Trees = Arc<[Arc<Tree>]>;

/// The pool's tiers, which a reload replaces.
pub struct TreeList(RwLock<Trees>);

impl TreeList {
    pub fn new(trees: Trees) -> Arc<Self> {
        Arc::new(Self(RwLock::new(trees)))
    }

    pub fn replace(&self, trees: Trees) {
        *self.0.write() = trees;
    }

    /// In search order.
    pub fn get(&self) -> Trees {
        self.0.read().clone()
    }

    /// In search order, except that optional tiers which are away come last. A pinned copy never hides a live file.
    pub fn live_first(&self) -> Trees {
        let trees = self.get();
        if !trees.iter().any(|tree| tree.tier.is_left_out()) {
            return trees;
        }
        let (away, live): (Vec<_>, Vec<_>) = trees.iter().cloned().partition(|tree| tree.tier.is_left_out());
        live.into_iter().chain(away).collect()
    }
}

/// One tier's directory tree. The layers above reach a tier through this.
pub struct Tree {
    pub tier: Arc<Tier>,
    pub table: Arc<NameTable>,
    pub lookups: Arc<Lookups>,
    pub changes: NameChanges,
    pub dir_syncs: Arc<DirSyncs>,
    pub space: SpaceCache,
    /// Sets the inode numbers of this tier's files apart from those of the pool's other tiers.
    pub inode_prefix: u64,
}

/// What one tier has at a path.
#[derive(Clone)]
pub struct TierCopy {
    pub tree: Arc<Tree>,
    pub attr: Attr,
}

impl Tree {
    pub fn new(tier: Arc<Tier>, inode_prefix: u64) -> Arc<Self> {
        let table = Arc::new(NameTable::new(tier.clone()));
        let dir_syncs = Arc::new(DirSyncs::new(tier.clone()));
        Arc::new(Self {
            lookups: Lookups::new(tier.clone(), table.clone()),
            changes: NameChanges::new(tier.clone(), dir_syncs.clone()),
            space: SpaceCache::new(tier.clone()),
            tier,
            table,
            dir_syncs,
            inode_prefix,
        })
    }

    /// `Tier::call`, for work that needs the tree.
    pub fn call<T, F>(self: &Arc<Self>, class: Class, mut work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnMut(&Arc<Tree>) -> Result<T> + Send + 'static,
    {
        let tree = self.clone();
        self.tier.call(class, move |_| work(&tree))
    }

    /// Readies a new tier for its first request.
    pub async fn prime(&self) {
        self.lookups.prime().await;
        if self.tier.config().index {
            self.space.get(Duration::ZERO).await;
        }
    }

    /// For a program that is making a tree, and has just made a name in `dir`: asks in the background what its next name
    /// will need. The kernel checks the directory's new attributes, placement checks the free space, and the next
    /// subdirectory is looked up beside `dir`.
    pub async fn prepare_next_name(&self, dir: &Path) {
        self.lookups.refresh(dir, Duration::ZERO).await;
        self.space.renew().await;
        if let Some(parent) = dir.parent() {
            self.lookups.renew_listing(parent);
        }
    }

    /// Wraps a file that has just been opened, and has `attr`. A writable file's attributes may change at any time, so
    /// they are not cached until the file is closed.
    pub fn open_file(&self, fd: TierFd, attr: &Attr, is_writable: bool) -> TierFile {
        TierFile::new(fd, is_writable.then(|| Box::new(self.tier.begin_change(attr.inode)) as _))
    }
}
