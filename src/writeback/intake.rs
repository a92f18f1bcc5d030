//! A program's use of a pending file: writing to the journal, syncing the journal, and reading what the journal has.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use rustc_hash::FxHashMap;

use super::barrier::{Barrier, BarrierLock, Barriers};
use super::journal::{Base, Extent, FileRecord};
use super::open_file::{FileKey, OpenFile};
use super::pending::{Pending, Place};
use super::plan::Failure;
use super::state::{Event, FileState, Phase};
use super::store::Store;
use crate::backend::{Attr, Caller};
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Result, errno};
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

/// The pending writes in a range of a file. They stay readable even if they are destaged meanwhile.
pub struct Overlay {
    store: Arc<Store>,
    offset: u64,
    extents: Vec<Extent>,
    /// How many bytes of the range lie within the file, with its pending writes.
    len: usize,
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
        if journal.is_half_full() {
            self.store.destage_wanted.raise();
        }
        let fits = journal.weight() + len <= journal.size;
        tier.config().write_back && fits && !self.is_paused(tier) && !tier.health.is_offline()
    }

    /// Whether the journal should take a write of `len` bytes that ends a sequential `run` of that many bytes.
    pub fn wants(&self, open: &OpenFile, offset: u64, len: u64, run: u64) -> bool {
        let tier = &open.tree.tier;
        let passes_a_multiple = run / MAX_JOURNALED_RUN > (run - len) / MAX_JOURNALED_RUN;
        if tier.config().write_back && passes_a_multiple && (MAX_JOURNALED_RUN + 1..=MAX_EAGER_RUN).contains(&run) {
            let (file, start) = (open.file.clone(), offset.saturating_add(len) - run);
            task::spawn(tier.call(Class::Prefetch, move |_| file.start_writing_out(start..offset)).map(drop));
        }
        let max_end = if open.file.trust().has_32_bit_sizes { u32::MAX.into() } else { MAX_JOURNALED_OFFSET };
        let fits = run <= MAX_JOURNALED_RUN && len > 0 && offset.saturating_add(len) <= max_end;
        fits && self.has_room(tier, len) && self.is_allowed(open)
    }

    /// Whether the file's filesystem can have write-back. The first time that one of a tier's cannot, that is logged.
    fn is_allowed(&self, open: &OpenFile) -> bool {
        let (tier, is_allowed) = (&open.tree.tier, open.file.trust().allows_write_back());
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
        if self.append(open.key(), &write).await? {
            return Ok(Route::Journaled);
        }
        let path = lock_path.await;
        let lock = BarrierLock::take(open.cached.clone()).await;
        if let Some((_guard, path)) = &path {
            // Another write may have made the file pending meanwhile.
            if self.append(open.key(), &write).await? {
                return Ok(Route::Journaled);
            }
            self.barriers.destage_file(&open.tree, open.key(), &lock).await?;
            if self.begin(open, path, &write, &lock).await? {
                return Ok(Route::Journaled);
            }
        }
        self.barriers.pass_locked(&open.tree, open.key(), lock).await.map(Route::Through)
    }

    /// Returns false, having done nothing, unless the file is pending already and the journal takes the write.
    async fn append(&self, key: FileKey, write: &Write<'_>) -> Result<bool> {
        let Some(pending) = self.store.find(key) else { return Ok(false) };
        let (monitors, offset, data) = (self.monitors.clone(), write.offset, write.data.clone());
        let append = self.store.on_ssd(Class::Change, move |store| {
            let Some(is_hit) = append_to_journal(store, &pending, offset, &data)? else { return Ok(false) };
            let pages = (data.len() as u64).div_ceil(PAGE);
            monitors.lock().entry(key.0).or_default().note(store.ssd.config(), pages, is_hit, Instant::now());
            Ok(true)
        });
        match append.await {
            // The write may yet land in the journal, so it must not be made another way.
            Err(error @ errno!(TIMEDOUT)) => Err(error),
            outcome => Ok(outcome.unwrap_or(false)),
        }
    }

    /// Makes a file pending, with its first write. Returns false if the write must go to the tier.
    async fn begin(&self, open: &OpenFile, path: &Path, write: &Write<'_>, lock: &BarrierLock) -> Result<bool> {
        let file = open.file.clone();
        // Being a change, this call fails while an earlier change that has timed out may yet land.
        let attr = open.tree.tier.call(Class::Change, move |_| file.stat_from_server()).await?;
        // A write must clear setuid at once, and an append must find the true end.
        let needs_tier = attr.is_privileged() || (write.append && write.offset != attr.size);
        if needs_tier || attr.links == 0 || attr.inode.generation != open.tree.tier.fs.generation() {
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
        let (Caller { uid, gid, .. }, Place { tier, path }) = (Caller::current(), Place::new(&open.tree.tier, path));
        let (path, base) = (path.into(), Base::of(attr));
        let record = FileRecord { tier, path, uid, gid, base, done_before: 0, touching: None, made, removed: false };
        let pending = Pending::new(random(), FileState::new(record, Instant::now()), Some(open.clone()));
        let is_added = self.store.registry.lock().add(&pending, open.key());
        is_added.then_some(pending)
    }

    /// Makes a pending file's writes durable in the journal. Returns false if the caller must instead pass the file's
    /// barrier, and sync the file on its tier.
    pub async fn sync(&self, key: FileKey) -> Result<bool> {
        let Some(pending) = self.store.find(key) else { return Ok(false) };
        let (open, is_base_synced) = {
            let locked = pending.lock();
            let is_accepting = locked.state.phase() == Phase::Accepting;
            let Some(open) = locked.open.clone().filter(|_| is_accepting) else { return Ok(false) };
            let is_base_synced = locked.state.is_base_synced();
            self.store.send_locked(&pending, locked, Event::SyncRequested).map_err(Failure::into_error)?;
            (open, is_base_synced)
        };
        // Recovery finds the file by its name and knows the file by its times, so both must be durable on the tier.
        if !is_base_synced {
            let (file, dir) = (open.file.clone(), pending.dir().to_owned());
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
            self.store.tell(&pending, Event::BaseSynced);
        }
        self.store.sync_journal().await.map(|()| true)
    }

    /// `None` if the file is not pending. Take the overlay before reading the tier: the tier then has any write that the
    /// overlay lacks.
    pub fn overlay(&self, key: FileKey, offset: u64, len: u64) -> Option<Overlay> {
        let pending = self.store.find(key)?;
        let state = &pending.lock().state;
        let extents = state.extents().within(&(offset..offset.saturating_add(len)));
        let len = len.min(state.size().saturating_sub(offset)) as usize;
        Some(Overlay { store: self.store.clone(), offset, extents, len })
    }
}

/// Blocks. Returns whether the write hit a page that was cached or pending, or `None` if the file takes no more writes.
fn append_to_journal(store: &Store, pending: &Arc<Pending>, offset: u64, data: &[u8]) -> Result<Option<bool>, Failure> {
    let mut guard = pending.lock();
    let locked = &mut *guard;
    let Some(open) = locked.open.as_ref().filter(|_| locked.state.accepts_writes()) else { return Ok(None) };
    let (record, mtime) = (locked.state.record(), locked.state.in_tier_units(wall_clock()));
    let extent = store.journal.append_write(pending.id, record, &mut locked.recorded_in, offset, mtime, data)?;
    let dirty = open.cached.hold_dirty(offset, data);
    let pages = pages_of(offset, data.len() as u64);
    let is_hit =
        dirty.were_cached || !locked.state.extents().within(&(pages.start * PAGE..pages.end * PAGE)).is_empty();
    store.send_locked(pending, guard, Event::Written { extent, mtime, evicted_dirty_pages: dirty.evicted_others })?;
    Ok(Some(is_hit))
}

impl Overlay {
    /// Whether the journal has every byte of the range, so that the tier need not be read.
    pub fn is_complete(&self) -> bool {
        self.len > 0 && self.extents.iter().map(Extent::len).sum::<u64>() == self.len as u64
    }

    /// Whether the overlay would change a read for which the tier has `len` bytes.
    pub fn changes(&self, len: usize) -> bool {
        !self.extents.is_empty() || len < self.len
    }

    /// Lays the pending writes over the tier's bytes, which `under` gives.
    pub async fn read_over(self, under: impl Fn() -> Vec<u8> + Send + 'static) -> Result<Vec<u8>> {
        let Self { store, offset, extents, len } = self;
        let read = store.on_ssd(Class::Query, move |_| {
            let mut bytes = under();
            bytes.resize(bytes.len().max(len), 0);
            extents.iter().try_for_each(|extent| extent.read_into(&mut bytes, offset))?;
            Ok(bytes)
        });
        read.await
    }
}
