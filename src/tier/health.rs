//! Whether a tier answers: enforcing deadlines, going offline, and coming back.
//!
//! An idle tier is never touched, so its disk can sleep. A tier is probed only while it is offline, when the mount
//! table changes, or when a call fails or takes long.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::catalog::Catalog;
use super::fs::TierFs;
use super::root::Root;
use crate::backend::Freshness;
use crate::base::mounts::MountTable;
use crate::base::text::shown;
use crate::base::{Errno, Error};
use crate::config::{Recheck, TierConfig};
use crate::runtime::sync::{Mutex, RwLock};
use crate::runtime::{
    Admission, Busy, CallerRuns, Class, Instant, Job, Signal, WorkQueue, is_request_thread, sleep, task,
};

const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// More than one, since a probe that is stuck on an old mount must not keep the next from finding a new mount.
const MAX_PROBES: usize = 4;
/// How many timeouts a long call, such as an fsync, may take while the tier seems well otherwise.
const LONG_CALL_TIMEOUTS: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Brief calls and closes run in the caller's thread, with no deadline.
    SsdTier,
    SlowTier,
    /// The SSD cache's disk. Every tier depends on it, so each call to it has a deadline.
    CacheDisk,
}

pub struct Health {
    fs: Arc<TierFs>,
    queue: Arc<WorkQueue>,
    config: Arc<RwLock<Arc<TierConfig>>>,
    role: Role,
    catalog: Option<Arc<Catalog>>,
    /// A copy of `state.offline_reason.is_some()` that can be read without the lock.
    is_offline: AtomicBool,
    is_slow: AtomicBool,
    is_retired: AtomicBool,
    state: Mutex<State>,
    observer: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Raised whenever the observer is called, and when the tier is retired.
    pub changed: Arc<Signal>,
}

#[derive(Default)]
struct State {
    offline_reason: Option<String>,
    /// Where the tier's filesystem was mounted. Without that mount, the tier's path is a bare directory on another
    /// disk.
    mountpoint: Option<PathBuf>,
    running_probes: usize,
    /// Counts the probes. Only the latest one's verdict is used.
    probe_number: u64,
    probe_started: Option<Instant>,
    /// Whether the latest probe has yet to return.
    is_probing: bool,
}

/// A job that drops a value, where the drop may block on the tier.
struct Disposal<T>(Mutex<Option<T>>);

impl<T: Send> Job for Disposal<T> {
    fn run(&self) {
        let value = self.0.lock().take();
        drop(value);
    }

    fn answer(&self, _: Option<Error>) {}
}

impl Health {
    /// Starts the tier on `root`, or offline for the reason that the error gives.
    pub(super) fn new(
        fs: Arc<TierFs>,
        queue: Arc<WorkQueue>,
        config: Arc<RwLock<Arc<TierConfig>>>,
        role: Role,
        catalog: Option<Arc<Catalog>>,
        root: Result<Root, String>,
    ) -> Arc<Self> {
        let last_seen = catalog.as_ref().and_then(|catalog| catalog.last_at(&config.read().path));
        let health = Arc::new(Self {
            fs,
            queue,
            config,
            role,
            catalog,
            is_offline: AtomicBool::new(false),
            is_slow: AtomicBool::new(false),
            is_retired: AtomicBool::new(false),
            state: Mutex::new(State { mountpoint: last_seen.map(|(_, point)| point), ..State::default() }),
            observer: OnceLock::new(),
            changed: Arc::default(),
        });
        match root {
            Ok(root) => health.attach(root),
            Err(reason) => health.go_offline(reason),
        }
        health
    }

    /// Has `observer` called whenever the tier has gone offline, come back, or got a new root. It must not block.
    pub fn set_observer(&self, observer: impl Fn() + Send + Sync + 'static) {
        let _ = self.observer.set(Box::new(observer));
    }

    fn tell_observer(&self) {
        if let Some(observer) = self.observer.get() {
            observer();
        }
        self.changed.raise();
    }

    pub fn is_offline(&self) -> bool {
        self.is_offline.load(Ordering::Acquire)
    }

    /// Whether the tier is offline or slow, so that a brief wait for it would be in vain.
    pub fn is_unresponsive(&self) -> bool {
        self.is_offline() || self.is_slow.load(Ordering::Relaxed)
    }

    /// Whether a reload has taken the tier out of the pool.
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Ordering::Relaxed)
    }

    /// "online", "slow" or "offline", and for an offline tier, the reason.
    pub fn describe(&self) -> (&'static str, Option<String>) {
        match self.state.lock().offline_reason.clone() {
            Some(reason) => ("offline", Some(reason)),
            None if self.is_unresponsive() => ("slow", None),
            None => ("online", None),
        }
    }

    /// For an offline tier: how its owner can get it back.
    pub fn advice(&self) -> Option<String> {
        let (reason, point) = {
            let state = self.state.lock();
            (state.offline_reason.clone()?, shown(state.mountpoint.as_ref().unwrap_or(&self.fs.path)))
        };
        if self.fs.root().is_ok() {
            return Some(format!("{point} is mounted, but does not work: {reason}"));
        }
        let volume = self.catalog.as_ref().and_then(|catalog| catalog.location(&self.fs.volume_name()));
        let volume = volume.map(|(filesystem, _)| format!(" ({filesystem})")).unwrap_or_default();
        Some(format!("connect the disk or share of tier {}{volume}, and mount it on {point}", self.name()))
    }

    /// The error for a call that is refused because the tier is offline.
    pub fn offline_error(&self) -> Error {
        let reason = self.state.lock().offline_reason.clone().unwrap_or_else(|| "it has since come back".into());
        Error::because(Errno::IO, format!("the tier is offline: {reason}")).on_tier(&self.name())
    }

    /// Lets go of the tier for good. Files that are open on the tier keep working until they are closed.
    pub fn retire(self: &Arc<Self>) {
        self.is_retired.store(true, Ordering::Relaxed);
        self.changed.raise();
        self.fs.watcher.close();
        self.dispose(self.fs.replace_root(None));
    }

    /// Probes the tier at once if `table` shows another mount at its path than the one in use.
    pub fn check_mount(self: &Arc<Self>, table: &MountTable) {
        if table.holding(&self.fs.path).map(|mount| mount.id) != self.fs.root().ok().map(|root| root.mount.id) {
            self.probe(true);
        }
    }

    /// Probes the tier if a call's error may mean that the whole tier is gone.
    pub(super) fn note_failure(self: &Arc<Self>, errno: Errno) {
        const SIGNS: [Errno; 7] = [
            Errno::IO,
            Errno::STALE,
            Errno::NOTCONN,
            Errno::CONNABORTED,
            Errno::HOSTDOWN,
            Errno::NODEV,
            Errno::TIMEDOUT,
        ];
        if SIGNS.contains(&errno) {
            self.probe(false);
        }
    }

    /// Drops `value`, whose drop may block on the tier, in a thread that may wait for the tier.
    pub(super) fn dispose(self: &Arc<Self>, value: impl Send + 'static) {
        let is_brief = self.role == Role::SsdTier && !self.fs.has_remote_inside();
        if (is_brief && is_request_thread()) || self.queue.is_in_job() {
            let _busy = Busy::unless_in_job();
            return drop(value);
        }
        let admission = self.admission(Class::Close);
        if let Ok(true) = self.queue.submit(Arc::new(Disposal(Mutex::new(Some(value)))), admission) {
            self.start_watchdog();
        }
    }

    /// The terms for a call of `class` now. A request thread may make a brief call to a healthy local disk itself.
    pub(super) fn admission(&self, class: Class) -> Admission {
        let caller_runs = match class {
            // An SSD's sync takes little longer than waking a worker. Allowing one at a time leaves threads for all
            // else.
            Class::Long if self.role != Role::SlowTier => CallerRuns::IfIdle,
            Class::Long | Class::Prefetch | Class::Walk => CallerRuns::Never,
            _ if self.role == Role::SsdTier || self.is_unresponsive() || self.fs.has_remote_part() => CallerRuns::Never,
            _ => CallerRuns::IfNoBacklog,
        };
        Admission { class, generation: self.fs.generation(), caller_runs }
    }

    fn name(&self) -> String {
        self.config.read().name.clone()
    }

    /// Blocks.
    fn attach(self: &Arc<Self>, mut root: Root) {
        let config = self.config.read().clone();
        let is_index_trusted = self.role == Role::SlowTier && config.index && config.recheck == Recheck::Never;
        root.trust.is_numbered_by_path = is_index_trusted && !root.trust.keeps_inode_numbers();
        let path = &config.path;
        let name =
            self.catalog.as_ref().map_or_else(|| path.as_os_str().into(), |catalog| catalog.claim(path, &mut root));
        self.state.lock().mountpoint = Some(root.mount.point.clone());
        let wants_every_event =
            self.role == Role::SlowTier && root.trust.reports_changes && root.trust.keeps_inode_numbers();
        let events = if wants_every_event { self.fs.backend.watch_filesystem(&*root.fd) } else { None };
        self.dispose(self.fs.replace_root(Some((root, name, events))));
        if let Ok(table) = self.fs.backend.mount_table() {
            self.fs.note_mounts(&table);
        }
        self.tell_observer();
    }

    fn go_offline(self: &Arc<Self>, reason: String) {
        let mut state = self.state.lock();
        if !self.is_offline.swap(true, Ordering::AcqRel) {
            log::warn!("tier {} is offline: {reason}", self.name());
            self.tell_observer();
        }
        state.offline_reason = Some(reason);
        let (waiting, must_watch) = self.queue.suspend();
        drop(state);
        waiting.iter().for_each(|job| job.answer(Some(self.offline_error())));
        if must_watch {
            self.start_watchdog();
        }
    }

    /// Call this when the queue asks for someone to review its deadlines.
    pub(super) fn start_watchdog(self: &Arc<Self>) {
        let health = self.clone();
        task::spawn(async move {
            sleep(WATCHDOG_INTERVAL).await;
            while health.enforce_deadlines() {
                sleep(WATCHDOG_INTERVAL).await;
            }
        });
    }

    /// Returns whether the watchdog is still needed.
    fn enforce_deadlines(self: &Arc<Self>) -> bool {
        let timeout = self.config.read().timeout;
        let probe_is_late = {
            let state = self.state.lock();
            state.is_probing && state.probe_started.is_some_and(|started| started.elapsed() > timeout)
        };
        let long_timeout = if probe_is_late || self.is_offline() { timeout } else { timeout * LONG_CALL_TIMEOUTS };
        let review = self.queue.review(timeout, long_timeout, !self.is_retired());
        if !review.overdue.is_empty() || review.is_stalled {
            let reason = format!("no answer within {}", humantime::format_duration(timeout));
            let error = Error::because(Errno::TIMEDOUT, &reason).on_tier(&self.name());
            self.go_offline(reason);
            review.overdue.iter().for_each(|job| job.answer(Some(error.clone())));
        }
        if self.is_slow.swap(review.is_slow, Ordering::Relaxed) != review.is_slow && !self.is_offline() {
            log::info!("tier {} {}", self.name(), if review.is_slow { "is slow" } else { "is no longer slow" });
        }
        if self.is_offline() || (review.has_long_job && self.fs.root_trust().is_remote) {
            self.probe(false);
        }
        review.keep_watching
    }

    /// Examines the tier in a thread of its own. Unless `is_urgent`, nothing is done if another probe is running or has
    /// just run.
    fn probe(self: &Arc<Self>, is_urgent: bool) {
        let mut state = self.state.lock();
        let is_due = !state.is_probing && state.probe_started.is_none_or(|last| last.elapsed() >= PROBE_INTERVAL);
        if !(is_due || is_urgent) || self.is_retired() || state.running_probes >= MAX_PROBES {
            return;
        }
        let (health, number) = (self.clone(), state.probe_number + 1);
        if task::spawn_blocking("probe", &self.fs.path, move || health.end_probe(number, health.examine())).is_ok() {
            state.running_probes += 1;
            state.probe_number = number;
            state.probe_started = Some(Instant::now());
            state.is_probing = true;
        }
    }

    fn end_probe(self: &Arc<Self>, number: u64, verdict: Result<bool, String>) {
        let mut state = self.state.lock();
        state.running_probes -= 1;
        if state.probe_number != number {
            return;
        }
        state.is_probing = false;
        match verdict {
            Ok(true) if state.offline_reason.take().is_some() => {
                self.queue.resume();
                self.is_offline.store(false, Ordering::Release);
                log::warn!("tier {} is back online", self.name());
                self.tell_observer();
            }
            Ok(_) => {}
            Err(reason) => {
                drop(state);
                self.go_offline(reason);
            }
        }
    }

    /// Blocks. Returns whether the tier is fit to serve, or why it is gone.
    fn examine(self: &Arc<Self>) -> Result<bool, String> {
        let table = self.fs.backend.mount_table().map_err(|error| error.to_string())?;
        let is_remounted = !self.fs.is_covered(&table) && !self.is_retired() && self.follow_remount(&table)?;
        let path = shown(&self.fs.path);
        let root = self.fs.root().map_err(|_| format!("{path} is hidden beneath the pool"))?;
        let attr = root.fd.space().and_then(|_| root.fd.stat_at("".as_ref(), Freshness::FromServer));
        if attr.map_err(|error| format!("{path}: {error}"))?.links == 0 {
            return Err(format!("{path} was deleted"));
        }
        // A local filesystem answers those calls from memory. Only the end of its stuck calls shows that its disk is
        // back.
        Ok(is_remounted || root.trust.is_remote || !self.queue.has_overdue(self.fs.generation()))
    }

    /// Blocks. Opens the tier's path again. Returns true if that leads to a new root, which the tier then uses.
    fn follow_remount(self: &Arc<Self>, table: &MountTable) -> Result<bool, String> {
        let mountpoint = self.state.lock().mountpoint.clone();
        let found = Root::open(&*self.fs.backend, &self.fs.path).and_then(|root| match mountpoint {
            Some(point) if !root.mount.point.starts_with(&point) => Err(format!("{} is not mounted", shown(point))),
            _ => Ok(root),
        });
        let old = self.fs.root().ok().map(|old| (old.mount.clone(), old.inode_number));
        match found {
            Ok(new) if old.as_ref().is_some_and(|old| (old.0.id, old.1) == (new.mount.id, new.inode_number)) => {
                Ok(false)
            }
            Ok(new) => {
                self.attach(new);
                Ok(true)
            }
            Err(reason) => {
                self.go_offline(reason.clone());
                // Holding the old root would keep an unmounted disk busy. A disk that is still mounted keeps its root,
                // and so its mount generation.
                if old.is_some_and(|(mount, _)| table.at(&mount.point).is_none_or(|now| now.id != mount.id)) {
                    self.dispose(self.fs.replace_root(None));
                }
                Err(reason)
            }
        }
    }
}
