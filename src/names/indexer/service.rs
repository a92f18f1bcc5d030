//! The indexer's loop: following the tier, reading what has changed or is still unknown, and saving.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::select;

use super::scan::{IsCached, Scanner};
use super::storage::{BATCH_BYTES, Storage, next_records};
use crate::base::errno;
use crate::base::text::shown;
use crate::names::attr_store::Stamp;
use crate::names::index::{IndexDisk, Job, Records, Scope, Settings, Watches};
use crate::names::tree::Tree;
use crate::runtime::sync::Mutex;
use crate::runtime::{AsyncLock, Class, Instant, sleep, task};
use crate::tier::VolumeName;

/// Changes are gathered for this long. A disk that has just been changed is still awake then.
const SETTLE_TIME: Duration = Duration::from_secs(1);
/// While events come, they are taken in this often.
const EVENT_INTERVAL: Duration = Duration::from_millis(200);
/// A directory that keeps changing is written to the SSD this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
/// A sweep reads every record. The next one waits `SWEEP_REST_FACTOR` times as long as that took, and at least this long.
const MIN_SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const SWEEP_REST_FACTOR: u32 = 100;
/// How long an unmount goes on reading changed directories, and how long it waits in all.
const LAST_READ_TIME: Duration = Duration::from_secs(3);
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(12);

pub struct Indexer {
    pub tree: Arc<Tree>,
    /// Held across each step, whose holder takes the worker out of its slot meanwhile.
    stepping: AsyncLock,
    worker: Mutex<Option<Worker>>,
    must_stop: Arc<AtomicBool>,
}

struct Worker {
    tree: Arc<Tree>,
    scanner: Scanner,
    /// The volume that the table is of.
    volume: Option<VolumeName>,
    storage: Option<Storage>,
    /// The changed directories that this pass has yet to read, the next one last.
    changed_dirs: Vec<PathBuf>,
    next_pass: Instant,
    /// The next sweep is for the files that had changed by this stamp, and were not found under a changed name.
    next_sweep: (Instant, Stamp),
    saved_at: Instant,
    /// Whether a directory has been read whole since the last save.
    has_scanned: bool,
    /// The inode number of the directory that was last read whole.
    head: u64,
}

/// What the loop is to do after a step.
enum Next {
    Step,
    Wait,
    /// Wait for a change, or until a save is due.
    WaitToSave,
    Idle,
}

impl Indexer {
    /// With no `disk`, the index is only in RAM.
    pub fn new(tree: Arc<Tree>, disk: Option<IndexDisk>) -> Arc<Self> {
        if let Some(disk) = disk {
            let _ = tree.table.index.disk.set(disk);
        }
        let (must_stop, now) = (Arc::<AtomicBool>::default(), Instant::now());
        let worker = Worker {
            tree: tree.clone(),
            scanner: Scanner::new(tree.clone(), must_stop.clone()),
            volume: None,
            storage: None,
            changed_dirs: Vec::new(),
            next_pass: now,
            next_sweep: (now, 0),
            saved_at: now,
            has_scanned: false,
            head: 0,
        };
        Arc::new(Self { tree, stepping: AsyncLock::default(), worker: Mutex::new(Some(worker)), must_stop })
    }

    /// `None` if an earlier step was dropped at a timeout.
    async fn with_worker<T>(&self, work: impl AsyncFnOnce(&mut Worker) -> T) -> Option<T> {
        let _stepping = self.stepping.lock().await;
        let mut worker = self.worker.lock().take()?;
        let output = work(&mut worker).await;
        *self.worker.lock() = Some(worker);
        Some(output)
    }

    /// Loads what is stored of the tier's volume. Call this before the pool changes the tier.
    pub async fn load(&self) {
        self.with_worker(async |worker| worker.follow_tier().await).await;
    }

    /// Runs until `finish` is called, or until a reload takes the tier out of the pool.
    pub async fn run(self: Arc<Self>, is_cached: IsCached) {
        self.with_worker(async move |worker| worker.scanner.is_cached = is_cached).await;
        select(Box::pin(self.work()), Box::pin(self.take_events())).await;
        if self.tree.tier.health.is_retired() {
            let mut table = self.tree.table.index.lock();
            *table = Records::new(table.settings);
        }
    }

    async fn work(&self) {
        let health = &self.tree.tier.health;
        while !self.must_stop.load(Ordering::Relaxed) && !health.is_retired() {
            match self.with_worker(async |worker| worker.step().await).await {
                Some(Next::Step) => task::yield_now().await,
                Some(Next::Wait) => sleep(EVENT_INTERVAL).await,
                Some(next) => {
                    match next {
                        Next::WaitToSave => drop(task::timeout(SAVE_INTERVAL, health.changed.raised()).await),
                        _ => health.changed.raised().await,
                    }
                    self.with_worker(async |worker| worker.next_pass = Instant::now() + SETTLE_TIME).await;
                }
                None => return,
            }
        }
    }

    /// Keeps the table's queue of events short, however long a step takes.
    async fn take_events(&self) {
        let tables = &self.tree.table.tables;
        loop {
            tables.has_events.raised().await;
            drop(tables.lock());
            sleep(EVENT_INTERVAL).await;
        }
    }

    /// Call this once the pool is unmounted. `is_flushed` says that the tier has every write that the pool has taken.
    pub async fn finish(&self, is_flushed: bool) {
        self.must_stop.store(true, Ordering::Relaxed);
        task::timeout(UNMOUNT_TIMEOUT, self.with_worker(async move |worker| worker.finish(is_flushed).await)).await;
    }
}

impl Worker {
    async fn step(&mut self) -> Next {
        self.follow_tier().await;
        let (tree, now) = (self.tree.clone(), Instant::now());
        let index = &tree.table.index;
        let is_online = !tree.tier.health.is_offline();
        let is_settled = now >= self.next_pass;
        if is_online && is_settled && self.changed_dirs.is_empty() && index.lock().has_changes() {
            self.sweep_if_due().await;
            self.changed_dirs = index.caught_up().changed_dirs().into_iter().rev().collect();
            self.next_pass = Instant::now() + SETTLE_TIME;
        }
        // Under constant changes, scans and changed directories take turns.
        let is_scan_due =
            is_online && (is_settled || index.lock().has_changes() || Settings::of(&tree.tier).scope == Scope::All);
        let has_read = (is_online && self.read_next_change(false).await) | (is_scan_due && self.scan_next(false).await);
        let (has_scans, is_large) = {
            let table = index.lock();
            (
                table.has_scans(),
                table.unsaved_bytes >= if self.has_scanned { BATCH_BYTES } else { table.settings.memory / 8 },
            )
        };
        let is_save_due =
            is_large || !is_online || (self.has_scanned && !has_scans) || self.saved_at.elapsed() >= SAVE_INTERVAL;
        if is_save_due && let Some(storage) = &mut self.storage {
            storage.save(false).await;
            (self.saved_at, self.has_scanned) = (Instant::now(), false);
        }
        let has_work = is_online && (has_scans || index.lock().has_changes());
        match (has_read, has_work, self.storage.as_ref().is_some_and(Storage::has_work)) {
            (true, ..) => Next::Step,
            (_, true, _) => Next::Wait,
            (.., true) => Next::WaitToSave,
            _ => Next::Idle,
        }
    }

    /// Adapts the table to the tier's present volume, mount and config.
    async fn follow_tier(&mut self) {
        let (tier, index) = (&self.tree.tier, &self.tree.table.index);
        let (settings, volume) = (Settings::of(tier), tier.fs.volume_name());
        let old = index.lock().settings;
        let is_same_volume =
            self.volume.as_ref() == Some(&volume) && (old.generation == 0 || old.volume_id == settings.volume_id);
        // A tier that has not been there yet shows only later what its filesystem allows.
        let is_unknown = settings.generation == 0 && settings.scope == Scope::Nothing;
        if (is_same_volume && settings == old) || is_unknown {
            return;
        }
        if is_same_volume && old.scope != Scope::Nothing && settings.scope != Scope::Nothing {
            index.caught_up().adapt(settings);
        } else {
            if let Some(storage) = &mut self.storage {
                storage.save(true).await;
            }
            self.storage = index.disk.get().map(|disk| Storage::new(self.tree.clone(), disk.clone(), volume.clone()));
            let loaded = match &mut self.storage {
                Some(storage) => storage.load(settings).await,
                None => Records::new(settings),
            };
            let old = index.lock().replace(loaded);
            drop(old);
            self.volume = Some(volume);
            // The SSD cache needs to know that, to find the files of a tier that has been away from the start.
            if settings.generation == 0
                && index.load(Class::Query, Path::new("")).await.is_some_and(|root| root.base.has_lasting_numbers)
            {
                tier.fs.note_lasting_numbers();
                index.lock().adapt(Settings::of(tier));
            }
        }
        // The index may be older than a mount inside the tier.
        if let Ok(mounts) = tier.fs.backend.mount_table() {
            let inner = mounts.beneath(&tier.fs.path).filter_map(|mount| mount.point.strip_prefix(&tier.fs.path).ok());
            inner.filter(|path| path.parent().is_some()).for_each(|path| index.lock().note_mountpoint(path));
        }
        self.changed_dirs = Vec::new();
        if settings.trust.reports_changes && !settings.trust.is_remote {
            index.lock().watches = Some(Watches::new(tier.fs.watcher.clone()));
        }
    }

    /// Returns whether there was a directory to read.
    async fn scan_next(&mut self, is_urgent: bool) -> bool {
        if !self.tree.table.index.lock().has_scans() {
            return false;
        }
        let Some(job) = self.tree.table.index.caught_up().next_scan(&mut self.head) else { return false };
        self.carry_out(job, is_urgent).await;
        self.has_scanned = true;
        true
    }

    /// Returns whether the pass had a directory left.
    async fn read_next_change(&mut self, is_urgent: bool) -> bool {
        let Some(path) = self.changed_dirs.pop() else { return false };
        let job = self.tree.table.index.caught_up().job_for_changes(path);
        if let Some(job) = job {
            self.carry_out(job, is_urgent).await;
        }
        true
    }

    async fn carry_out(&mut self, mut job: Job, is_urgent: bool) {
        let tree = self.tree.clone();
        let (tier, index) = (&tree.tier, &tree.table.index);
        let old = if job.names.is_some() { index.load(Class::Query, &job.path).await } else { None };
        job.names.take_if(|_| old.is_none());
        let job = Arc::new(job);
        let mut outcome = self.scanner.read(&job, old.clone(), is_urgent).await;
        // A failure may be the first sign that the tier has gone away, which takes a moment to find out.
        if outcome.as_ref().is_err_and(|error| error.is_fault()) && !is_urgent {
            sleep(SETTLE_TIME).await;
            outcome = self.scanner.read(&job, old, is_urgent).await;
        }
        let (settings, mut table) = (Settings::of(tier), index.caught_up());
        match outcome {
            _ if settings != table.settings => table.postpone(&job),
            Ok(reading) => table.commit(&job, reading),
            Err(errno!(INTR)) => table.postpone(&job),
            Err(_) if tier.health.is_offline() => table.postpone(&job),
            Err(errno!(NOENT | NOTDIR)) if job.path.parent().is_some() => table.note_vanished(&job),
            Err(error) => {
                table.skip(&job);
                drop(table);
                log::debug!("tier {}: cannot index /{}: {error}", tier.name(), shown(&job.path));
            }
        }
    }

    async fn sweep_if_due(&mut self) {
        let ((due, stamp), started) = (self.next_sweep, Instant::now());
        if started >= due {
            let clock = self.tree.table.index.lock().clock;
            self.sweep(stamp).await;
            self.next_sweep = (Instant::now() + (started.elapsed() * SWEEP_REST_FACTOR).max(MIN_SWEEP_INTERVAL), clock);
        }
    }

    /// If any file that changed under no known name did so by `stamp`, looks through all records for the names of such files.
    async fn sweep(&self, stamp: Stamp) {
        let index = &self.tree.table.index;
        let Some(files) = index.lock().changed_files_up_to(stamp) else { return };
        let mut last = None;
        loop {
            let Ok(batch) = next_records(&self.tree, last.as_ref()).await else { return };
            let Some((end, _)) = batch.last() else { break };
            last = Some(end.clone());
            for (path, record) in batch {
                record.into_iter().for_each(|record| index.lock().name_changed_files(&path, record, &files));
            }
        }
        index.lock().forget_changed_files(&files);
    }

    async fn finish(&mut self, is_flushed: bool) {
        let (tree, started) = (self.tree.clone(), Instant::now());
        let (tier, index) = (&tree.tier, &tree.table.index);
        if self.storage.is_none() || index.caught_up().is_empty() {
            return;
        }
        let (settings, has_changed) = {
            let table = index.lock();
            (table.settings, table.has_changed)
        };
        index.lock().ignores_events = true;
        self.sweep(Stamp::MAX).await;
        let is_usable = || settings == Settings::of(tier) && !tier.health.is_unresponsive();
        // Any other tier's index is verified at the next mount anyway.
        let is_worth_reading = has_changed && (settings.never_rechecks() || tier.config().optional);
        self.changed_dirs = index.lock().changed_dirs().into_iter().rev().collect();
        while is_worth_reading && is_usable() && started.elapsed() < LAST_READ_TIME {
            if !self.read_next_change(true).await && !self.scan_next(true).await {
                break;
            }
        }
        let needs_sync = has_changed && settings.never_rechecks() && is_usable();
        let is_durable =
            !has_changed || (needs_sync && tier.call(Class::Long, |tier| tier.fs.sync_all()).await.is_ok());
        let is_settled = is_flushed && tier.backlog().1 == 0 && settings == Settings::of(tier);
        match &mut self.storage {
            Some(storage) if is_settled => storage.seal(is_durable).await,
            Some(storage) => storage.save(true).await,
            None => {}
        }
    }
}
