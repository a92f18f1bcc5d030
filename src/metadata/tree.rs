//! A tier together with the state that the daemon keeps about its directory tree.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::cache::MetadataCache;
use super::lookups::Lookups;
use super::names::NameChanges;
use super::space::SpaceCache;
use super::synced_dirs::DirSyncs;
use crate::backend::Attr;
use crate::base::Result;
use crate::runtime::Class;
use crate::tier::{Tier, TierFd, TierFile};

/// The trees of a pool's tiers, in search order.
pub type Trees = Arc<[Arc<Tree>]>;

/// One tier's directory tree. The layers above reach a tier through this.
pub struct Tree {
    pub tier: Arc<Tier>,
    pub cache: Arc<MetadataCache>,
    pub lookups: Arc<Lookups>,
    pub names: NameChanges,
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
        let cache = Arc::new(MetadataCache::new(tier.clone()));
        let dir_syncs = Arc::new(DirSyncs::new(tier.clone()));
        Arc::new(Self {
            lookups: Lookups::new(tier.clone(), cache.clone()),
            names: NameChanges::new(tier.clone(), cache.clone(), dir_syncs.clone()),
            space: SpaceCache::new(tier.clone(), cache.clone()),
            tier,
            cache,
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
        dir.parent().inspect(|parent| self.lookups.renew_listing(parent));
    }

    /// Wraps a file that has just been opened, and has `attr`. A writable file's attributes may change at any time, so
    /// they are not cached until the file is closed.
    pub fn open_file(&self, fd: TierFd, attr: &Attr, is_writable: bool) -> TierFile {
        TierFile::new(fd, is_writable.then(|| Box::new(self.cache.begin_change(attr.inode)) as _))
    }
}
