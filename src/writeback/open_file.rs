//! What write-back needs of an open file, and of the caches above it.

use std::path::Path;
use std::sync::Arc;

use crate::backend::{Inode, Time};
use crate::base::Result;
use crate::names::Tree;
use crate::runtime::AsyncLock;
use crate::tier::{Tier, TierFile, TierId};

/// Names a file among all tiers.
pub type FileKey = (TierId, Inode);

/// A regular file that is open on its tier.
#[derive(Clone)]
pub struct OpenFile {
    pub tree: Arc<Tree>,
    pub inode: Inode,
    pub file: Arc<TierFile>,
    pub cached: Arc<dyn CachedFile>,
}

impl OpenFile {
    pub fn key(&self) -> FileKey {
        (self.tree.tier.id, self.inode)
    }
}

/// What happened in the RAM cache when it took a journaled write.
#[derive(Default)]
pub struct DirtyPages {
    /// Some of the pages were cached already.
    pub were_cached: bool,
    /// Making room evicted another dirty page.
    pub evicted_others: bool,
}

/// One file's pages in the RAM and SSD caches. Destaging changes the tier only through this, so the caches stay true.
pub trait CachedFile: Send + Sync {
    /// The lock behind the file's `Barrier`. It is the same lock for every value that stands for the same file.
    fn barrier_lock(&self) -> &AsyncLock;

    /// Caches the whole pages of a write that the journal has taken.
    fn hold_dirty(&self, offset: u64, data: &[u8]) -> DirtyPages;

    /// Blocks. Writes journaled bytes to the tier, and returns how many the tier took.
    fn write_destaged(&self, file: &TierFile, offset: u64, data: &[u8]) -> Result<usize>;

    /// Blocks.
    fn truncate(&self, file: &TierFile, size: u64) -> Result<()>;

    /// Blocks.
    fn set_mtime(&self, file: &TierFile, mtime: Time) -> Result<()>;

    /// Acknowledged writes will never reach the tier. This drops the file's pages, and makes its next `fsync` fail.
    fn lose_writes(&self);
}

pub trait FileCache: Send + Sync {
    /// Give the `path` if the file has just been opened by that path.
    fn file(&self, tier: &Tier, inode: Inode, path: Option<&Path>) -> Arc<dyn CachedFile>;
}
