//! Barriers: having a file destaged before any other change to the file or to its name.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::destager::Destager;
use super::open_file::{CachedFile, FileCache, FileKey, OpenFile};
use super::pending::Pending;
use super::pending::Place;
use super::store::Store;
use crate::backend::{Attr, Inode};
use crate::base::Result;
use crate::names::Tree;
use crate::runtime::{AsyncLockGuard, sleep};

/// A file that cannot be destaged keeps its reservation, so the attempts to free the tier of reservations must end.
const PROTECTION_ROUNDS: u64 = 3;

/// Proof that a file has no pending writes. The file gets none for as long as this lives.
#[must_use]
pub struct Barrier {
    _lock: Option<BarrierLock>,
}

impl Barrier {
    /// For a file that can never be pending.
    pub(super) const NOT_NEEDED: Self = Self { _lock: None };
}

/// Keeps a file from becoming pending, except at the hands of the holder. The file may be pending already.
pub(super) struct BarrierLock {
    _guard: AsyncLockGuard,
    /// The lock is the file's only for as long as the cache knows the file.
    _file: Arc<dyn CachedFile>,
}

impl BarrierLock {
    pub async fn take(file: Arc<dyn CachedFile>) -> Self {
        Self { _guard: file.barrier_lock().lock().await, _file: file }
    }
}

pub struct Barriers {
    store: Arc<Store>,
    destager: Arc<Destager>,
    cache: Arc<dyn FileCache>,
}

impl Barriers {
    pub(super) fn new(store: Arc<Store>, destager: Arc<Destager>, cache: Arc<dyn FileCache>) -> Self {
        Self { store, destager, cache }
    }

    /// Destages a regular file, and keeps it from becoming pending.
    pub(super) async fn pass(&self, tree: &Arc<Tree>, inode: Inode) -> Result<Barrier> {
        let lock = BarrierLock::take(self.cache.file(&tree.tier, inode, None)).await;
        self.pass_locked(tree, (tree.tier.id, inode), lock).await
    }

    pub(super) async fn pass_locked(&self, tree: &Arc<Tree>, key: FileKey, lock: BarrierLock) -> Result<Barrier> {
        self.destage_file(tree, key, &lock).await?;
        Ok(Barrier { _lock: Some(lock) })
    }

    /// `None` if passing the barrier would mean waiting.
    pub(super) fn try_pass(&self, file: &OpenFile) -> Option<Barrier> {
        let lock = BarrierLock { _guard: file.cached.barrier_lock().try_lock()?, _file: file.cached.clone() };
        self.store.find(file.key()).is_none().then_some(Barrier { _lock: Some(lock) })
    }

    pub(super) async fn destage_file(&self, tree: &Arc<Tree>, key: FileKey, _lock: &BarrierLock) -> Result<()> {
        match self.store.find(key) {
            Some(pending) => self.destager.destage(tree, &pending, true).await,
            None => Ok(()),
        }
    }

    /// If the file is being destaged, waits for that, and frees the journal's room. Returns whether that was so.
    pub(super) async fn outwait_destage(&self, key: FileKey) -> bool {
        let Some(pending) = self.store.find(key).filter(|pending| pending.destaging.try_lock().is_none()) else {
            return false;
        };
        drop(pending.destaging.lock().await);
        self.destager.release_journal(false).await.is_ok()
    }

    /// Destages every file that is or was at or beneath `path`. The caller holds the path's lock exclusively, so no
    /// file there can become pending afterwards.
    pub(super) async fn destage_tree(&self, tree: &Arc<Tree>, path: &Path) -> Result<()> {
        let beneath = self.store.registry.lock().beneath(&Place::new(&tree.tier, path));
        for pending in beneath {
            self.destager.destage(tree, &pending, true).await?;
        }
        Ok(())
    }

    /// Destages the files that may be other hard links of the file with `attr`, on a filesystem that shows links as
    /// separate files. Returns whether there were any. Nothing but the size and the mtime gives a link away there.
    pub async fn destage_lookalikes(&self, tree: &Arc<Tree>, attr: &Attr) -> Result<bool> {
        if !tree.tier.fs.trust_of(attr.inode).hides_hard_links || attr.size == 0 {
            return Ok(false);
        }
        let is_lookalike = |pending: &Arc<Pending>| {
            let locked = pending.lock();
            let (record, is_other) =
                (locked.state.record(), locked.open.as_ref().is_some_and(|open| open.inode != attr.inode));
            let is_as_based = (record.base.size, record.base.mtime) == (attr.size, attr.mtime.as_nanos());
            let may_be_half_written =
                record.touching.is_some() && (record.base.size..=locked.state.size()).contains(&attr.size);
            is_other && (is_as_based || may_be_half_written)
        };
        let lookalikes: Vec<_> =
            self.store.all().into_iter().filter(|pending| pending.is_on(&tree.tier) && is_lookalike(pending)).collect();
        for pending in &lookalikes {
            self.destager.destage(tree, pending, true).await?;
        }
        Ok(!lookalikes.is_empty())
    }

    /// Call this with a `WriteInFlight`, before the tier is given its bytes. If they might take the room that pending
    /// writes need, those are destaged first.
    pub async fn protect_reservations(&self, tree: &Arc<Tree>) {
        for round in 0..PROTECTION_ROUNDS {
            if !tree.space.has_reservations() || tree.space.fits().await {
                return;
            }
            // A write that has its reservation may not have reached the journal yet.
            sleep(Duration::from_millis(round)).await;
            self.destager.destage_tier(tree).await;
        }
    }

    pub fn has_unreconciled_names(&self) -> bool {
        self.store.registry.lock().has_unreconciled()
    }

    /// Whether, on any tier, what is at `path` may not be what the journal has there.
    pub fn is_unreconciled(&self, path: &Path) -> bool {
        !self.store.registry.lock().unreconciled_at(path).is_empty()
    }

    /// Has the tier show at `path` what the journal has there, or fails.
    pub async fn reconcile_name(&self, tree: &Arc<Tree>, path: &Path) -> Result<()> {
        let mut files = self.store.registry.lock().unreconciled_at(path);
        files.retain(|pending| pending.is_on(&tree.tier));
        // An unlinked file must give up the name before a newer file can be made under the name.
        files.sort_by_cached_key(|pending| !pending.lock().state.record().removed);
        for pending in files {
            let outcome = self.destager.destage(tree, &pending, true).await;
            // Once the name is right, the file's writes may go on waiting, for instance for room on the tier.
            if self.store.registry.lock().is_unreconciled(&pending) {
                outcome?;
            }
        }
        Ok(())
    }
}
