//! What all files share: the caches, and write-back.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::content::Content;
use super::page_cache::PageCache;
use super::prefetch_paths::PrefetchPaths;
use crate::backend::{Attr, Identity, Inode, Version};
use crate::base::{Errno, Result};
use crate::config::CacheConfig;
use crate::names::{Indexed, OfflineEntry, Tree, Trees};
use crate::ssd_cache::SsdCache;
use crate::tier::Tier;
use crate::writeback::WriteBack;

pub struct Files {
    pub cache: Arc<PageCache>,
    pub write_back: WriteBack,
    pub(super) prefetches: PrefetchPaths,
}

impl Files {
    pub fn new(config: &CacheConfig, ssd: Option<Arc<SsdCache>>) -> Arc<Self> {
        Arc::new(Self {
            cache: Arc::new(PageCache::new(config, ssd)),
            write_back: WriteBack::default(),
            prefetches: PrefetchPaths::default(),
        })
    }

    /// Call this before any use of a name. A tier that has just come back first gets the names that it missed.
    pub async fn catch_up(&self, trees: impl Fn() -> Trees) {
        if let Some(parts) = self.write_back.parts()
            && trees().iter().any(|tree| parts.recovery.is_needed(&tree.tier))
        {
            Box::pin(parts.recovery.run(&trees())).await;
        }
    }

    /// Call this before looking `path` up or making it. Fails while an online tier shows something there that is out of
    /// date, and cannot be put right.
    pub async fn reconcile_name(&self, trees: impl FnOnce() -> Trees, path: &Path) -> Result<()> {
        if let Some(parts) = self.write_back.parts().filter(|parts| parts.barriers.has_unreconciled_names()) {
            for tree in trees().iter().filter(|tree| !tree.tier.health.is_offline()) {
                Box::pin(parts.barriers.reconcile_name(tree, path)).await?;
            }
        }
        Ok(())
    }

    /// Whether the entry `name` of `dir` must go through `reconcile_name` before it is shown.
    pub fn is_unreconciled(&self, dir: &Path, name: &OsStr) -> bool {
        let barriers = self.write_back.parts().map(|parts| &parts.barriers);
        barriers.is_some_and(|barriers| barriers.has_unreconciled_names() && barriers.is_unreconciled(&dir.join(name)))
    }

    pub fn has_pending_writes(&self, tree: &Tree, inode: Inode) -> bool {
        self.write_back.is_pending((tree.tier.id, inode))
    }

    /// A file's attributes from its tier, with the effect of any writes that the tier does not have yet.
    pub fn current_attr(&self, tree: &Tree, attr: Attr) -> Attr {
        self.write_back.overlay(&tree.tier, attr)
    }

    /// What the SSD cache has of a pinned file whose tier is away. An error if the journal has newer bytes that could
    /// not be laid over it.
    pub(super) fn pinned_copy(&self, tree: &Tree, file: Identity) -> Option<Result<OfflineEntry>> {
        let entry = tree.lookups.offline_entry(file)?;
        Some(match self.write_back.has_unseen_writes(&tree.tier, &entry.attr, entry.number_on_tier, &entry.path) {
            true => Err(tree
                .tier
                .error(Errno::IO, "the tier is offline, and newer writes to this pinned file wait in the journal")),
            false => Ok(entry),
        })
    }

    /// Whether the journal has bytes that could not be laid over the file that an away tier's index has at `path`.
    pub(super) fn has_unseen_writes(&self, tier: &Tier, file: &Indexed, path: &Path) -> bool {
        self.write_back.has_unseen_writes(tier, &file.attr, file.attr.inode.number, path)
    }

    /// Whether the SSD cache has the version of a file that `entry` describes. A write through the pool ends that.
    pub(super) fn holds_version_of(&self, entry: &OfflineEntry) -> bool {
        let held = self.cache.ssd.as_ref().map_or(0, |ssd| ssd.bytes_held(&entry.ssd_key, Version::of(&entry.attr)));
        held > 0 || entry.attr.size == 0
    }

    /// Whether the RAM cache last saw the file in another version than that of `attr`.
    pub fn knows_other_version(&self, tree: &Tree, attr: &Attr) -> bool {
        Content::if_known(&self.cache, &tree.tier, attr.inode, None).is_some_and(|content| content.differs_from(attr))
    }

    /// The file `new` has taken the name `path` from the file `old`. If the SSD cache knows files by path, it could
    /// mistake one for the other.
    pub fn forget_replaced(&self, tree: &Tree, old: Inode, new: Inode, path: &Path) {
        let key = self.cache.ssd_key(&tree.tier, new, Some(path));
        if let Some((ssd, key)) = self.cache.ssd.as_ref().zip(key)
            && !tree.tier.fs.trust_of(new).keeps_inode_numbers()
        {
            if let Some(content) = Content::if_known(&self.cache, &tree.tier, old, None) {
                content.with_file(|file| file.has_lost_path |= file.ssd_key.as_ref() == Some(&key));
            }
            ssd.coherence.forget(&key);
        }
    }

    /// The kernel has forgotten a file that has no name left.
    pub fn forget_unlinked(&self, tree: &Tree, inode: Inode) {
        if let Some(parts) = self.write_back.parts_for(&tree.tier) {
            parts.names.forget((tree.tier.id, inode));
        }
    }
}
