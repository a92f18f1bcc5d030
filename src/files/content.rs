//! One regular file's place in the RAM cache, and noticing that another program has changed the file.

use std::borrow::Borrow;
use std::path::Path;
use std::sync::Arc;

use super::page_cache::PageCache;
use super::signature::{Signature, may_be_unfinished};
use super::table::{Epoch, File, FileLocks, Proof, Table};
use crate::backend::{Attr, Descriptor, Inode};
use crate::base::{Result, TTL};
use crate::runtime::{Instant, sleep, task};
use crate::tier::{Tier, TierFile};
use crate::watch::Watch;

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

/// Why a file is being compared with its tier.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Occasion {
    Open,
    FetchAhead,
    /// The file is open already.
    InUse,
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

    /// Blocks. Runs `stat`, and drops the file's pages if the result shows a change that the pool did not make. `stat` returns
    /// the open file too.
    pub(super) fn check<F: Borrow<TierFile>>(
        &self,
        occasion: Occasion,
        stat: impl FnOnce() -> Result<(F, Attr)>,
    ) -> Result<(F, Attr)> {
        let started = self.begin_check();
        let (output, attr) = stat()?;
        let file: &TierFile = output.borrow();
        let (tier, trust) = (file.tier(), file.trust());
        let mut signature = Signature::of(&attr, trust);

        let is_new = || self.with_file(|known| known.steady_as(&attr).is_none());
        if !trust.is_remote
            && !signature.is_racy
            && may_be_unfinished(&attr)
            && !tier.writers.has(attr.inode)
            && is_new()
        {
            signature.is_racy = file.fd()?.may_have_writer();
        }
        let mut watch = None;
        if trust.reports_changes && !trust.is_remote && occasion != Occasion::InUse && !tier.trusts_versions(attr.inode)
        {
            watch = tier.fs.watcher.watch_file(None, attr.inode, file.fd()?);
        }
        self.end_check(started, occasion, tier, (signature, attr.links), watch);
        Ok((output, attr))
    }

    /// Blocks. `check`, for a file that is open already.
    pub(super) fn check_in_use(&self, file: &TierFile) -> Result<Attr> {
        Ok(self.check(Occasion::InUse, || Ok((file, file.stat_by_handle()?)))?.1)
    }

    /// For a `check` that has to await the file's attributes. Call this before asking for them.
    pub(super) fn begin_check(&self) -> CheckStart {
        self.heed_tick_watch();
        self.with_file(|file| CheckStart { change_count: file.change_count, mismatch_count: file.mismatch_count })
    }

    /// The file has been found with `signature` and so many `links`. `watch` began before any page that is fetched from now on.
    pub(super) fn end_check(
        &self,
        started: CheckStart,
        occasion: Occasion,
        tier: &Tier,
        (signature, links): (Signature, u32),
        watch: Option<Watch>,
    ) {
        self.with_table(|table, slot| {
            let file = &mut table.files[slot];
            // A change through the pool that overlapped the stat makes its own check.
            if file.change_count != started.change_count || file.is_changing() {
                return;
            }
            let differs = file.signature.is_some_and(|old| !old.version.has_same_bytes(signature.version));
            let was_racy = file.signature.is_none_or(|old| old.is_racy);
            // A reader that keeps asking for a racy file's attributes would otherwise lose its pages at each read.
            if was_racy
                && !differs
                && occasion == Occasion::InUse
                && file.signature.is_some()
                && file.checked_at.is_some_and(|at| at.elapsed() < TTL)
            {
                return;
            }
            if differs || was_racy || (occasion != Occasion::InUse && !file.may_outlast_open(tier)) {
                table.discard(slot);
                let is_fetched_ahead = occasion == Occasion::FetchAhead;
                let proof = || Box::new(Proof { since: Instant::now(), is_fetched_ahead, watch });
                table.files[slot].proof = (!table.files[slot].trust.has_true_ctime).then(proof);
            }

            let file = &mut table.files[slot];
            // If another stat has found a change since this one began, either result may be the older one.
            file.checked_at = (file.mismatch_count == started.mismatch_count).then(Instant::now);
            if differs {
                file.mismatch_count += 1;
                file.outside_change_epoch = file.epoch;
            }
            file.signature = Some(signature);
            file.is_deleted = links == 0;
        });
    }

    /// Call this when the pool has given the file `inode` behind `fd` a new ctime, and has kept its pages. Where the
    /// clock ticks, another program could now write to the file, put the mtime back, and leave that same ctime.
    pub(super) fn watch_for_a_tick(self: Arc<Self>, tier: &Tier, inode: Inode, fd: &dyn Descriptor) {
        let trust = tier.fs.trust_of(inode);
        if trust.tick.is_zero() || !trust.has_true_ctime || !trust.reports_changes || trust.is_remote {
            return;
        }
        // A deleted file's number may go to a directory, whose watch would then end along with this one.
        if !tier.fs.stat(fd).is_ok_and(|attr| attr.links > 0) {
            return;
        }
        let Some(watch) = tier.fs.watcher.watch_file(None, inode, fd).map(Arc::new) else { return };
        let _earlier = self.with_file(|file| file.tick_watch.replace(watch.clone()));
        task::spawn(async move {
            sleep(trust.tick).await;
            self.heed_tick_watch();
            self.with_file(|file| file.tick_watch.take_if(|latest| Arc::ptr_eq(latest, &watch)));
        });
    }

    pub(super) fn heed_tick_watch(&self) {
        if self.with_file(|file| file.tick_watch.take_if(|watch| !watch.is_intact())).is_some() {
            self.invalidate();
        }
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

    /// Bytes that were read in an earlier epoch may be wrong.
    pub fn epoch(&self) -> Epoch {
        self.with_file(|file| file.epoch)
    }

    /// Whether both stand for one file, so that their epochs can be compared.
    pub fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.locks, &other.locks)
    }

    /// Notes the `path` by which the file has been opened. While the result lives, the SSD cache counts the file as
    /// open.
    pub(super) fn opened_by_path(&self, tier: &Tier, inode: Inode, path: &Path) -> Option<Arc<()>> {
        let key = self.cache().ssd_key(tier, inode, Some(path))?;
        self.with_file(|file| (file.ssd_key, file.has_lost_path) = (Some(key.clone()), false));
        self.cache().ssd.as_ref()?.lease(&key)
    }

    /// Drops the file's pages from both caches, since they may be wrong although its signature is the same.
    pub(super) fn invalidate(&self) {
        self.with_table(|table, slot| {
            table.discard(slot);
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
            if let Some(signature) = &mut file.signature {
                signature.is_racy = true;
            }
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
