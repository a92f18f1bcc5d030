//! One regular file's place in the RAM cache, and noticing that another program has changed the file.

use std::path::Path;
use std::sync::Arc;

use super::page_cache::PageCache;
use super::signature::Signature;
use super::table::{Epoch, File, FileLocks, Table};
use crate::backend::{Attr, Inode};
use crate::base::{Result, TTL};
use crate::runtime::Instant;
use crate::tier::Tier;

/// Keeps a file in the cache's table. All values for one file share the file's state and its locks.
pub struct Content {
    /// Declared before `slot`, so that it is dropped first and `slot` then finds the file unused.
    pub(super) locks: Arc<FileLocks>,
    slot: Slot,
}

/// A file's counters as they were when a check of it began.
pub(super) struct CheckStart {
    change_count: u64,
    mismatch_count: u64,
}

struct Slot {
    cache: Arc<PageCache>,
    index: usize,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.cache.with_table(|table| table.remove_if_unused(self.index));
    }
}

impl Content {
    pub(super) fn of(cache: &Arc<PageCache>, tier: &Tier, inode: Inode) -> Arc<Self> {
        let table = &mut *cache.table.lock();
        let slot = table.slot(tier, inode, || cache.ssd_key(tier, inode, None));
        Self::in_slot(cache, table, slot)
    }

    /// `None` if neither cache knows anything of the file. With its `path`, a file is also found that the SSD cache
    /// knows only by that path.
    pub(super) fn if_known(
        cache: &Arc<PageCache>,
        tier: &Tier,
        inode: Inode,
        path: Option<&Path>,
    ) -> Option<Arc<Self>> {
        let ssd_key = cache.ssd.as_ref().zip(cache.ssd_key(tier, inode, path));
        if let Some((_, key)) = ssd_key.filter(|(ssd, key)| ssd.coherence.knows(key)) {
            let content = Self::of(cache, tier, inode);
            if path.is_some() {
                content.with_file(|file| file.ssd_key = Some(key));
            }
            return Some(content);
        }
        let table = &mut *cache.table.lock();
        let slot = *table.slots.get(&(tier.id, inode))?;
        Some(Self::in_slot(cache, table, slot))
    }

    fn in_slot(cache: &Arc<PageCache>, table: &mut Table, index: usize) -> Arc<Self> {
        let file = &mut table.files[index];
        let locks = file.locks.upgrade().unwrap_or_default();
        file.locks = Arc::downgrade(&locks);
        Arc::new(Self { locks, slot: Slot { cache: cache.clone(), index } })
    }

    pub(super) fn cache(&self) -> &Arc<PageCache> {
        &self.slot.cache
    }

    /// Runs `work`, which may drop pages, on the table and this file's slot in it.
    pub(super) fn with_table<T>(&self, work: impl FnOnce(&mut Table, usize) -> T) -> T {
        self.slot.cache.with_table(|table| work(table, self.slot.index))
    }

    pub(super) fn with_file<T>(&self, work: impl FnOnce(&mut File) -> T) -> T {
        work(&mut self.slot.cache.table.lock().files[self.slot.index])
    }

    /// Blocks. Runs `stat`, and drops the file's pages if the result shows a change that the pool did not make.
    pub(super) fn check<T>(&self, stat: impl FnOnce() -> Result<(T, Attr)>) -> Result<(T, Attr)> {
        let started = self.begin_check();
        let (output, attr) = stat()?;
        self.end_check(started, &attr);
        Ok((output, attr))
    }

    /// For a `check` that has to await the file's attributes. Call this before asking for them.
    pub(super) fn begin_check(&self) -> CheckStart {
        self.with_file(|file| CheckStart { change_count: file.change_count, mismatch_count: file.mismatch_count })
    }

    pub(super) fn end_check(&self, CheckStart { change_count, mismatch_count }: CheckStart, attr: &Attr) {
        self.with_table(|table, slot| {
            let file = &mut table.files[slot];
            // A change through the pool that overlapped the stat makes its own check.
            if file.change_count != change_count || file.is_changing() {
                return;
            }
            // If another stat has found a change since this one began, either result may be the older one.
            let is_latest = file.mismatch_count == mismatch_count;
            let differs = file.signature.is_some_and(|signature| !signature.describes(attr));
            if differs || file.signature.is_none_or(|signature| signature.is_racy) {
                table.discard_after_outside_change(slot);
            }
            let file = &mut table.files[slot];
            if differs {
                file.mismatch_count += 1;
                file.outside_change_epoch = file.epoch;
            }
            file.signature = Some(Signature::of(attr, file.trust));
            file.checked_at = is_latest.then(Instant::now);
            file.is_deleted = attr.links == 0;
        });
    }

    /// Call this before opening the file by its name. With no signature to compare, nothing would show that the name has
    /// gone to another file since the open handles were made. Where write-back could then mix the two files up, those handles
    /// count as older than an outside change.
    pub(super) fn prepare_open(&self, tier: &Tier, inode: Inode) {
        if !tier.config().write_back || !tier.fs.trust_of(inode).has_server_handles() {
            return;
        }
        self.with_file(|file| {
            if file.signature.is_none() {
                file.outside_change_epoch = file.epoch;
            }
        });
    }

    /// The kernel is about to be told `attr`. If the cached pages are of another version, the next read checks the
    /// tier.
    pub fn compare(&self, attr: &Attr) {
        self.with_file(|file| {
            if !file.signature.is_some_and(|signature| signature.describes(attr)) {
                file.checked_at = None;
                file.mismatch_count += 1;
            }
        });
    }

    /// Whether the file was last seen in another version than that of `attr`.
    pub(super) fn differs_from(&self, attr: &Attr) -> bool {
        self.with_file(|file| file.signature.is_some_and(|signature| !signature.describes(attr)))
    }

    /// For a new handle, just after `check`: the handle's epoch, and whether the kernel may keep its pages of the file.
    ///
    /// If the kernel may not, it drops the pages when it gets the reply to the open. A read through the new handle is
    /// the daemon's proof that this has happened.
    pub(super) fn epoch_at_open(&self) -> (Epoch, bool) {
        self.with_file(|file| (file.epoch, file.signature.is_some() && file.kernel_epoch == file.epoch))
    }

    /// Notes the `path` by which the file has been opened. While the result lives, the SSD cache counts the file as
    /// open.
    pub(super) fn opened_by_path(&self, tier: &Tier, inode: Inode, path: &Path) -> Option<Arc<()>> {
        let key = self.cache().ssd_key(tier, inode, Some(path))?;
        self.with_file(|file| (file.ssd_key, file.has_lost_path) = (Some(key.clone()), false));
        self.cache().ssd.as_ref()?.lease(&key)
    }

    /// Drops the file's pages from both caches, since the tier has reported that earlier writes may have failed.
    pub(super) fn invalidate(&self) {
        self.with_table(|table, slot| {
            table.discard_after_outside_change(slot);
            if let Some((ssd, key)) = self.cache().ssd.as_ref().zip(table.files[slot].ssd_key.as_ref()) {
                ssd.coherence.forget(key);
            }
        });
    }

    /// The file has lost its last name, so its pages go once it is no longer in use.
    pub(super) fn mark_deleted(&self) {
        self.with_file(|file| {
            file.is_deleted = true;
            if let Some((ssd, key)) = self.cache().ssd.as_ref().zip(file.ssd_key.take()) {
                ssd.coherence.forget(&key);
                file.former_ssd_key = Some(key);
            }
        });
    }

    /// Call this once a program has finished changing the file. On a filesystem whose clock ticks, another program's
    /// write could follow within the same tick, and leave no sign.
    pub fn end_writing(&self) {
        self.with_file(|file| {
            // The kernel reports a close some time after the program has made it.
            let is_recent = file.written_at.take().is_some_and(|at| at.elapsed() < file.trust.tick + TTL);
            if !is_recent || file.trust.tick.is_zero() {
                return;
            }
            file.signature.iter_mut().for_each(|signature| signature.is_racy = true);
            file.checked_at = None;
            if let Some((ssd, key)) = self.cache().ssd.as_ref().zip(file.ssd_key.as_ref()) {
                ssd.coherence.forget(key);
            }
        });
    }

    /// Frees what only an open file needs.
    pub fn shrink(&self) {
        self.with_file(|file| {
            file.streams.shrink();
            file.fetches.shrink_to_fit();
        });
    }
}
