//! Whether a tier answers: deadlines, going offline, and coming back.
//!
//! An idle tier is never touched. It is probed only while it is offline, or when a call gives cause for doubt.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags};
use rustix::fs::{AtFlags, StatxFlags};
use rustix::io::Errno;

use super::attr::Home;
use super::root::Root;
use super::workers::Ticket;
use super::{Class, Tier};
use crate::base::mounts::{MOUNTINFO, MountTable};
use crate::base::text::{cause, shown};
use crate::base::{task, timer};

const TICK: Duration = Duration::from_millis(100);
const SLOW_AFTER: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A probe that is stuck on an old mount must not keep us from finding a new one.
const MOST_PROBES: usize = 4;
/// How many timeouts a long call may take while the tier seems well.
const LONG_TIMEOUTS: u32 = 10;

#[derive(Default)]
pub(super) struct Health {
    offline: AtomicBool,
    slow: AtomicBool,
    retired: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    reason: Option<String>,
    /// Where the tier's filesystem was mounted. Without that mount, its path is a bare directory on another disk.
    point: Option<PathBuf>,
    probes: usize,
    last_probe: Option<Instant>,
    /// Whether the last probe is still out.
    awaiting: bool,
}

impl Tier {
    pub fn is_offline(&self) -> bool {
        self.health.offline.load(Ordering::Acquire)
    }

    /// Whether there is no use in waiting briefly for the tier.
    pub fn is_unresponsive(&self) -> bool {
        self.is_offline() || self.health.slow.load(Ordering::Relaxed)
    }

    /// "online", "slow" or "offline", and for the last, why.
    pub fn health(&self) -> (&'static str, Option<String>) {
        match self.health.state.lock().reason.clone() {
            Some(reason) => ("offline", Some(reason)),
            None => (if self.is_unresponsive() { "slow" } else { "online" }, None),
        }
    }

    /// How many calls are queued, and how many threads are stuck past their deadline.
    pub fn backlog(&self) -> (usize, usize) {
        let queues = self.workers.queues.lock();
        (queues.waiting(), queues.overdue().count())
    }

    /// Lets go of the tier for good. Files that are open on it keep working until they are closed.
    pub fn retire(self: &Arc<Self>) {
        self.health.retired.store(true, Ordering::Relaxed);
        self.with_memo(|memo| memo.reset(false));
        self.replace_root(None);
    }

    pub fn is_retired(&self) -> bool {
        self.health.retired.load(Ordering::Relaxed)
    }

    fn replace_root(self: &Arc<Self>, root: Option<Root>) {
        let old = std::mem::replace(&mut *self.root.write(), root.map(Arc::new));
        let anchors = std::mem::take(&mut *self.anchors.lock());
        self.dispose((old, anchors));
    }

    pub(super) fn attach(self: &Arc<Self>, root: Root) {
        self.health.state.lock().point = Some(root.mount.point.clone());
        let local = !root.remote;
        let era = self.home.read().era.wrapping_add(1);
        let fs_type = root.mount.fs_type.as_str();
        let userspace = fs_type.split('.').next() == Some("fuse");
        let keeps_numbers = matches!(
            fs_type,
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "zfs" | "f2fs" | "bcachefs" | "nfs" | "nfs4"
        );
        *self.home.write() = Home { device: root.device, era, remote: root.remote, userspace, keeps_numbers };
        self.replace_root(Some(root));
        self.with_memo(|memo| memo.reset(local));
    }

    pub(super) fn go_offline(self: &Arc<Self>, reason: String) {
        {
            let mut state = self.health.state.lock();
            if !self.health.offline.swap(true, Ordering::AcqRel) {
                log::warn!("tier {} is offline: {reason}", self.name());
            }
            state.reason = Some(reason);
        }
        let mut failed = VecDeque::new();
        {
            let queues = &mut *self.workers.queues.lock();
            for queue in [&mut queues.demand, &mut queues.long, &mut queues.prefetch] {
                failed.append(queue);
            }
        }
        failed.into_iter().for_each(|ticket| ticket.job.answer(Some(Errno::IO)));
        self.start_watchdog();
    }

    /// Looks at an error for signs that the whole tier is gone. Returns the error to pass on.
    pub(super) fn note_failure(self: &Arc<Self>, error: Errno) -> Errno {
        if matches!(
            error,
            Errno::IO
                | Errno::STALE
                | Errno::NOTCONN
                | Errno::CONNABORTED
                | Errno::HOSTDOWN
                | Errno::NODEV
                | Errno::TIMEDOUT
        ) {
            self.probe(false);
        }
        match error {
            // The kernel would take ENOSYS to mean that the whole pool lacks the operation, for good.
            Errno::NOSYS => Errno::OPNOTSUPP,
            // And programs take this to mean that the pool's own daemon is dead.
            Errno::NOTCONN => Errno::IO,
            error => error,
        }
    }

    pub(super) fn start_watchdog(self: &Arc<Self>) {
        if std::mem::replace(&mut self.workers.queues.lock().watchdog_on, true) {
            return;
        }
        let tier = self.clone();
        task::spawn(async move {
            timer::sleep(TICK).await;
            while tier.enforce_deadlines() {
                timer::sleep(TICK).await;
            }
        });
    }

    /// Returns whether there is still anything to watch.
    fn enforce_deadlines(self: &Arc<Self>) -> bool {
        let timeout = self.config().timeout;
        let probe_is_late = {
            let state = self.health.state.lock();
            state.awaiting && state.last_probe.is_some_and(|started| started.elapsed() > timeout)
        };
        let doubted = probe_is_late || self.is_offline();
        let is_long = |ticket: &Ticket| matches!(ticket.class, Class::Long | Class::Close);
        let (mut late, mut slow, mut long_running) = (Vec::new(), false, false);

        let mut queues = self.workers.queues.lock();
        for (_, ticket) in queues.running.iter_mut().filter(|(_, ticket)| !ticket.overdue) {
            let age = ticket.since.elapsed();
            *(if is_long(ticket) { &mut long_running } else { &mut slow }) |= age > SLOW_AFTER;
            if age > timeout * if is_long(ticket) && !doubted { LONG_TIMEOUTS } else { 1 } {
                ticket.overdue = true;
                late.push(ticket.job.clone());
            }
        }
        // However long the queue, it is no outage while it moves.
        let starved = |queue: &VecDeque<Ticket>| queue.front().is_some_and(|ticket| ticket.since.elapsed() > timeout);
        let all_stuck = queues.running.iter().all(|(_, ticket)| ticket.overdue);
        let stalled = (starved(&queues.demand) || (all_stuck && (starved(&queues.long) || starved(&queues.prefetch))))
            && queues.last_progress.is_none_or(|progress| progress.elapsed() > timeout);
        let busy = !queues.running.is_empty() || queues.waiting() > 0;
        let keep_watching = busy || (self.is_offline() && !self.is_retired());
        queues.watchdog_on = keep_watching;
        drop(queues);

        if !late.is_empty() || stalled {
            self.go_offline(format!("no answer within {}", humantime::format_duration(timeout)));
            late.iter().for_each(|job| job.answer(Some(Errno::TIMEDOUT)));
        }
        if self.health.slow.swap(slow, Ordering::Relaxed) != slow && !self.is_offline() {
            log::info!("tier {} {}", self.name(), if slow { "is slow" } else { "is no longer slow" });
        }
        if self.is_offline() || (long_running && self.is_remote()) {
            self.probe(false);
        }
        keep_watching
    }

    /// Examines the tier in a thread of its own, unless that was just done.
    fn probe(self: &Arc<Self>, mounts_changed: bool) {
        let started = Instant::now();
        let mut state = self.health.state.lock();
        let due = !state.awaiting && state.last_probe.is_none_or(|last| last.elapsed() >= PROBE_INTERVAL);
        if !(due || mounts_changed) || self.is_retired() || state.probes >= MOST_PROBES {
            return;
        }
        let tier = self.clone();
        let probe = move || {
            let verdict = tier.examine();
            let mut state = tier.health.state.lock();
            state.probes -= 1;
            if state.last_probe != Some(started) {
                return;
            }
            state.awaiting = false;
            match verdict {
                Ok(true) if state.reason.take().is_some() => {
                    tier.health.offline.store(false, Ordering::Release);
                    log::warn!("tier {} is back online", tier.name());
                }
                Ok(_) => {}
                Err(reason) => {
                    drop(state);
                    tier.go_offline(reason);
                }
            }
        };
        if std::thread::Builder::new().name(format!("probe-{}", self.id)).spawn(probe).is_ok() {
            (state.probes, state.last_probe, state.awaiting) = (state.probes + 1, Some(started), true);
        }
    }

    /// Blocks. Returns whether the tier is fit to serve, or why it is gone.
    fn examine(self: &Arc<Self>) -> Result<bool, String> {
        let mut replaced = false;
        let table = MountTable::read().map_err(cause)?;
        if !self.is_covered(&table) && !self.is_retired() {
            let point = self.health.state.lock().point.clone();
            let found = Root::open(&self.path).and_then(|root| match point {
                Some(point) if !root.mount.point.starts_with(&point) => Err(format!("{} is not mounted", shown(point))),
                _ => Ok(root),
            });
            match found {
                Ok(root) if self.root().is_ok_and(|old| (old.mount.id, old.number) == (root.mount.id, root.number)) => {
                }
                Ok(root) => {
                    self.attach(root);
                    replaced = true;
                }
                Err(reason) => {
                    // Holding the old root would keep an unmounted disk busy. One that is still mounted keeps its era.
                    self.go_offline(reason.clone());
                    if self.root().is_ok_and(|old| table.at(&old.mount.point).is_none_or(|now| now.id != old.mount.id))
                    {
                        self.replace_root(None);
                    }
                    return Err(reason);
                }
            }
        }
        let root = self.root().map_err(|_| format!("{} is hidden beneath the pool", shown(&self.path)))?;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        let stat =
            rustix::fs::fstatvfs(&root.fd).and_then(|_| rustix::fs::statx(&root.fd, "", flags, StatxFlags::NLINK));
        match stat.map_err(|error| format!("{}: {}", shown(&self.path), cause(error)))?.stx_nlink {
            0 => Err(format!("{} was deleted", shown(&self.path))),
            // A local filesystem answers all that from memory. Only its stuck calls can tell that the disk is back.
            _ => Ok(replaced || root.remote || !self.has_overdue(&self.workers.queues.lock(), |_| true)),
        }
    }

    /// Whether the pool is mounted over the tier's path, so that only the descriptor we have leads to the tier.
    fn is_covered(&self, table: &MountTable) -> bool {
        table.holding(&self.path).is_some_and(|mount| mount.device == self.pool_device.load(Ordering::Relaxed))
    }
}

/// Starts a thread that notices when the filesystem of any of `tiers()` is unmounted or mounted anew.
pub fn watch_mounts(tiers: impl Fn() -> Arc<[Arc<Tier>]> + Send + 'static) -> std::io::Result<()> {
    let mountinfo = std::fs::File::open(MOUNTINFO)?;
    let mut before = MountTable::read()?;
    let watch = move || {
        while let Ok(_) | Err(Errno::INTR) = rustix::event::poll(&mut [PollFd::new(&mountinfo, PollFlags::PRI)], None) {
            let Ok(table) = MountTable::read() else { continue };
            for tier in tiers().iter().filter(|tier| !tier.is_covered(&table)) {
                if table.holding(&tier.path).map(|mount| mount.id) != tier.root().ok().map(|root| root.mount.id) {
                    tier.probe(true);
                }
                // No watch reports a filesystem that is mounted inside the tier.
                if table.beneath(&tier.path).ne(before.beneath(&tier.path)) {
                    tier.doubt("".as_ref());
                }
            }
            before = table;
        }
    };
    std::thread::Builder::new().name("mounts".into()).spawn(watch).map(drop)
}
