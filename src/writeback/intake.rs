//! A program's use of a pending file: writing to the journal, truncating there, and syncing the journal.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use rustc_hash::FxHashMap;

use super::barrier::{Barrier, BarrierLock, Barriers};
use super::journal::{Base, FileRecord};
use super::open_file::{FileKey, OpenFile};
use super::overlay::Overlay;
use super::pending::Pending;
use super::state::{Event, FileState, Phase};
use super::store::Store;
use crate::backend::{Attr, Caller, Time};
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Result, TTL, errno};
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant, random, task, wall_clock};
use crate::ssd_cache::Monitor;
use crate::tier::{Tier, TierId};

/// A sequential run of writes goes straight to the tier beyond this length. The tier takes it as fast as the journal.
const MAX_JOURNALED_RUN: u64 = 8 << 20;
/// Up to this length, the disk is set to work on such a run as it comes. The kernel would wait for much more.
const MAX_EAGER_RUN: u64 = 64 << 20;
/// A write beyond this offset may be too large for the tier, and the writer must hear of that.
const MAX_JOURNALED_OFFSET: u64 = 1 << 44;

/// A file can get these flags while it is open. Its tier must then judge each write.
const IMMUTABLE_OR_APPEND_ONLY: u32 = 0x30;

pub struct Write<'a> {
    pub offset: u64,
    pub data: &'a Arc<[u8]>,
    pub append: bool,
}

/// What has become of a write.
pub enum Route {
    Journaled,
    /// The caller must write to the tier, holding the barrier.
    Through(Barrier),
}

pub struct Intake {
    store: Arc<Store>,
    barriers: Arc<Barriers>,
    /// Each tier's monitor, which sends the tier's writes past the journal while few of them hit.
    monitors: Arc<Mutex<FxHashMap<TierId, Monitor>>>,
}

impl Intake {
    pub(super) fn new(store: Arc<Store>, barriers: Arc<Barriers>) -> Self {
        Self { store, barriers, monitors: Arc::default() }
    }

    /// Whether the monitor has the tier's writes go past the journal now.
    pub fn is_paused(&self, tier: &Tier) -> bool {
        self.monitors.lock().get(&tier.id).is_some_and(|monitor| monitor.is_paused(Instant::now()))
    }

    /// Whether the journal is in use for `tier`, and has room for `len` bytes.
    pub(super) fn has_room(&self, tier: &Tier, len: u64) -> bool {
        let journal = &self.store.journal;
        let fits = journal.has_room(len);
        if journal.is_half_full() || !fits {
            self.store.destage_wanted.raise();
        }
        let is_reachable =
            !tier.health.is_offline() && !tier.health.is_retired() && !self.store.ssd.device.health.is_offline();
        tier.config().write_back && fits && is_reachable && !self.is_paused(tier)
    }

    /// Whether the journal should take a write of `len` bytes that ends a sequential `run` of that many bytes.
    pub fn wants(&self, open: &OpenFile, offset: u64, len: u64, run: u64) -> bool {
        let tier = &open.tree.tier;
        let passes_a_multiple = run / MAX_JOURNALED_RUN > (run - len) / MAX_JOURNALED_RUN;
        if tier.config().write_back && passes_a_multiple && (MAX_JOURNALED_RUN + 1..=MAX_EAGER_RUN).contains(&run) {
            let (file, start) = (open.file.clone(), offset.saturating_add(len) - run);
            task::spawn(tier.call(Class::Prefetch, move |_| file.start_writing_out(start..offset)).map(drop));
        }
        self.could_take(open, offset, len, run) && self.has_room(tier, len)
    }

    /// For a write that the journal does not want. If the journal is merely full, and the file's destage is under way,
    /// waits for the room which that frees, and returns whether the journal wants the write then. The tier can so go
    /// from one destage to the next, with no write of the program's in between.
    pub async fn wait_for_room(&self, open: &OpenFile, offset: u64, len: u64, run: u64) -> bool {
        let is_full = !self.store.journal.has_room(len) && self.could_take(open, offset, len, run);
        is_full && self.barriers.outwait_destage(open.key()).await && self.has_room(&open.tree.tier, len)
    }

    /// Whether the write is of a kind that the journal takes when it has room.
    fn could_take(&self, open: &OpenFile, offset: u64, len: u64, run: u64) -> bool {
        let max_end = if open.file.trust().has_32_bit_sizes { u32::MAX.into() } else { MAX_JOURNALED_OFFSET };
        let fits = run <= MAX_JOURNALED_RUN && len > 0 && offset.saturating_add(len) <= max_end;
        fits && open.tree.tier.config().write_back && self.is_allowed(open)
    }

    /// Whether the file's filesystem can have write-back. The first time that one of a tier's cannot, that is logged.
    fn is_allowed(&self, open: &OpenFile) -> bool {
        // If a mount inside the tier were missing at recovery, its files would seem to have been deleted.
        let tier = &open.tree.tier;
        let is_allowed = open.file.trust().allows_write_back() && tier.fs.volume_tag(open.inode).is_none();
        if !is_allowed && !tier.write_back_refused.swap(true, Ordering::Relaxed) {
            log::warn!(
                "tier {}: a filesystem there cannot have write-back, so its files are written through",
                tier.name()
            );
        }
        is_allowed
    }

    /// Journals a write that the journal `wants`, if it can. `lock_path` gives the file's path and a guard that keeps
    /// the path true, or `None` if the file has no path.
    pub async fn write<G>(
        &self,
        open: &OpenFile,
        write: Write<'_>,
        lock_path: impl Future<Output = Option<(G, PathBuf)>>,
    ) -> Result<Route> {
        // Only the tier can refuse a write for lack of room, so one that may not fit goes there.
        let (space, len) = (&open.tree.space, write.data.len() as u64);
        let growth = if open.file.trust().keeps_inode_numbers() {
            0
        } else {
            write.offset.saturating_sub(self.known_size(open))
        };
        let claim = space.reserve(len + growth + 2 * PAGE);
        if !space.fits().await {
            drop(claim);
            return self.barriers.pass(&open.tree, open.inode).await.map(Route::Through);
        }
        if self.append(open.key(), &write).await? {
            return Ok(Route::Journaled);
        }
        let path = lock_path.await;
        let lock = BarrierLock::take(open.cached.clone()).await;
        // A write that went to the tier during the wait for the lock may have taken the room.
        if let Some((_guard, path)) = &path
            && space.fits().await
        {
            // Another write may have made the file pending meanwhile.
            if self.append(open.key(), &write).await? {
                return Ok(Route::Journaled);
            }
            self.barriers.destage_file(&open.tree, open.key(), &lock).await?;
            if self.begin(open, path, &write, &lock).await? {
                return Ok(Route::Journaled);
            }
        }
        drop(claim);
        self.barriers.pass_locked(&open.tree, open.key(), lock).await.map(Route::Through)
    }

    /// The file's size if it is pending, and otherwise 0.
    fn known_size(&self, open: &OpenFile) -> u64 {
        self.store.find(open.key()).map_or(0, |pending| pending.lock().state.size())
    }

    /// Returns false, having done nothing, unless the file is pending already and the journal takes the write.
    async fn append(&self, key: FileKey, write: &Write<'_>) -> Result<bool> {
        let Some(pending) = self.store.find(key) else { return Ok(false) };
        // The kernel has yet to hear of another program's append, so only the tier knows where this one belongs.
        if write.append && write.offset != pending.lock().state.size() {
            return Ok(false);
        }
        let (monitors, offset, data) = (self.monitors.clone(), write.offset, write.data.clone());
        let append = self.store.on_ssd(Class::Change, move |store| {
            let Some(is_hit) = append_to_journal(store, &pending, offset, &data)? else { return Ok(false) };
            let pages = (data.len() as u64).div_ceil(PAGE);
            monitors.lock().entry(key.0).or_default().note(store.ssd.config(), pages, is_hit, Instant::now());
            Ok(true)
        });
        unless_refused(append.await)
    }

    /// Makes a file pending, with its first write. Returns false if the write must go to the tier.
    async fn begin(&self, open: &OpenFile, path: &Path, write: &Write<'_>, lock: &BarrierLock) -> Result<bool> {
        // Being a change, this call fails while an earlier change that has timed out may yet land.
        let stat = || {
            let file = open.file.clone();
            open.tree.tier.call(Class::Change, move |_| {
                let flags = if file.trust().is_remote { 0 } else { file.fd()?.flags().unwrap_or(0) };
                // Recovery finds a file by its path, so one that has left its path cannot be pending.
                Ok(file.stat_by_path()?.filter(|_| flags & IMMUTABLE_OR_APPEND_ONLY == 0))
            })
        };
        let (Some(mut attr), trust) = (stat().await?, open.file.trust()) else { return Ok(false) };
        if self.barriers.destage_lookalikes(&open.tree, &attr).await? {
            let Some(destaged) = stat().await? else { return Ok(false) };
            attr = destaged;
        }
        // An SMB server may yet move the mtime for an earlier write, which would look like another program's change.
        let age = i128::from(wall_clock()) - attr.mtime.as_nanos();
        let may_move_mtime =
            trust.is_server && trust.tick > TTL && attr.size > 0 && age < trust.tick.as_nanos() as i128;
        // A write must clear setuid at once, and an append must find the true end.
        let is_at_end = write.offset == attr.size && open.file.is_known_to_end_at(attr.size);
        let needs_tier = attr.is_privileged() || (write.append && !is_at_end);
        if needs_tier || attr.links == 0 || may_move_mtime {
            return Ok(false);
        }
        match self.register(open, path, &attr, None, lock) {
            Some(_) => self.append(open.key(), write).await,
            None => Ok(false),
        }
    }

    /// Makes a file with `attr` pending. `made` is its mode, if the journal is to answer for its creation. `None` if
    /// the registry cannot take the file.
    pub(super) fn register(
        &self,
        open: &OpenFile,
        path: &Path,
        attr: &Attr,
        made: Option<u16>,
        _lock: &BarrierLock,
    ) -> Option<Arc<Pending>> {
        let (Caller { uid, gid, .. }, volume) = (Caller::current(), open.tree.tier.fs.volume_name());
        // The name is read first: it is the right one if the tier has not been mounted anew even afterwards.
        if attr.inode.generation != open.tree.tier.fs.generation() {
            return None;
        }
        let record = FileRecord::new((*volume).into(), path.into(), (uid, gid), Base::of(attr));
        let record = FileRecord { made, is_unsynced: made.is_none(), ..record };
        let promise = self.store.journal.promise(&record);
        let pending = Pending::new(random(), FileState::new(record, Instant::now()), Some(open.clone()), promise);
        let is_added = self.store.registry.lock().add(&pending, open.key());
        is_added.then_some(pending)
    }

    /// Makes a pending file's writes durable in the journal. Returns false if the caller must instead pass the file's
    /// barrier, and sync the file on its tier.
    pub async fn sync(&self, key: FileKey) -> Result<bool> {
        let Some(pending) = self.store.find(key) else { return Ok(false) };
        let (open, is_base_journaled) = {
            let locked = pending.lock();
            let is_accepting = locked.state.phase() == Phase::Accepting;
            let Some(open) = locked.open.clone().filter(|_| is_accepting) else { return Ok(false) };
            let is_base_journaled = locked.state.is_base_journaled();
            self.store.tell_locked(&pending, locked, Event::SyncRequested);
            (open, is_base_journaled)
        };
        // Recovery finds the file by its name and knows the file by its times, so both must be durable on the tier.
        if !is_base_journaled {
            let (file, dir) = (open.file.clone(), pending.place().dir().to_owned());
            let sync_base = open.tree.call(Class::Long, move |tree| {
                match file.fd()?.sync(false) {
                    // A refusal would be tried again as the caller, but a tier reports a failed write only once.
                    Err(error @ errno!(ACCESS | PERM)) => return Err(error.reported_as(Errno::IO)),
                    outcome => outcome?,
                }
                match tree.dir_syncs.sync(&dir, Instant::now()) {
                    Err(errno!(ACCESS | NOENT)) => Ok(()),
                    outcome => outcome,
                }
            });
            sync_base.await?;
            let owned = pending.clone();
            self.store.on_ssd(Class::Change, move |store| store.send(&owned, Event::BaseSynced)).await?;
            self.store.tell(&pending, Event::BaseJournaled);
        }
        self.store.sync_journal().await.map(|()| true)
    }

    /// `None` if the file is not pending. Take the overlay before reading the tier: the tier then has any write that the
    /// overlay lacks.
    pub fn overlay(&self, key: FileKey, born: Option<Time>, offset: u64, len: u64) -> Option<Overlay> {
        Overlay::new(&self.store, key, born, offset, len)
    }

    /// Journals a truncation of a file that is pending. Returns false if the caller must pass the file's barrier, and
    /// truncate the file on its tier.
    pub async fn truncate(&self, tier: &Tier, key: FileKey, size: u64) -> Result<bool> {
        let Some(pending) = self.store.find(key) else { return Ok(false) };
        let is_stuck = pending.lock().state.problem().is_some();
        // Only the tier can say whether it takes a larger file.
        if size > pending.lock().state.size() || tier.health.is_offline() || !(is_stuck || self.has_room(tier, 0)) {
            return Ok(false);
        }
        // A file that is stuck may have been closed by a barrier that then failed. No destage may be finishing it now.
        let _destaging = if is_stuck { Some(pending.destaging.lock().await) } else { None };
        let owned = pending.clone();
        let append = self.store.on_ssd(Class::Change, move |store| {
            let may_append =
                |state: &FileState| state.accepts_writes() || (is_stuck && state.phase() != Phase::Retired);
            let appended = append_with(&owned, may_append, |record, mtime, recorded_in, _| {
                let position =
                    store.journal.append_truncation(owned.id, record, recorded_in, (size, mtime), is_stuck)?;
                store.tell(&owned, Event::Truncated { position, size, mtime });
                Ok(())
            });
            Ok(appended?.is_some())
        });
        let outcome = unless_refused(append.await);
        if is_stuck {
            self.store.destage_wanted.raise();
        }
        outcome
    }
}

/// An append that has timed out may yet land in the journal, so its change must not be made another way.
fn unless_refused(outcome: Result<bool>) -> Result<bool> {
    match outcome {
        Err(error @ errno!(TIMEDOUT)) => Err(error),
        outcome => Ok(outcome.unwrap_or(false)),
    }
}

/// Blocks. If the file's state `may_append`, runs `append` on the file's record, the change's mtime, the last journal
/// file that has the record, and the open file.
fn append_with<T>(
    pending: &Pending,
    may_append: impl FnOnce(&FileState) -> bool,
    append: impl FnOnce(&FileRecord, i64, &mut Option<u64>, &OpenFile) -> Result<T>,
) -> Result<Option<T>> {
    let mut recorded_in = pending.appending.lock();
    let mut locked = pending.lock();
    let Some(open) = locked.open.clone().filter(|_| may_append(&locked.state)) else { return Ok(None) };
    if std::mem::take(&mut locked.needs_record) {
        *recorded_in = None;
    }
    let (record, mtime) = (locked.state.record().clone(), locked.state.in_tier_units(wall_clock()));
    drop(locked);
    append(&record, mtime, &mut recorded_in, &open).map(Some)
}

/// Blocks. Returns whether the write hit a page that was cached or pending, or `None` if the file takes no more writes.
fn append_to_journal(store: &Store, pending: &Arc<Pending>, offset: u64, data: &[u8]) -> Result<Option<bool>> {
    append_with(pending, FileState::accepts_writes, |record, mtime, recorded_in, open| {
        let extent = store.journal.append_write(pending.id, record, recorded_in, offset, mtime, data)?;
        let (dirty, pages) = (open.cached.hold_dirty(offset, data), pages_of(offset, data.len() as u64));
        let locked = pending.lock();
        let is_hit =
            dirty.were_cached || !locked.state.extents().within(&(pages.start * PAGE..pages.end * PAGE)).is_empty();
        store.tell_locked(pending, locked, Event::Written { extent, mtime, evicted_dirty_pages: dirty.evicted_others });
        Ok(is_hit)
    })
}
