//! The real machine: its clocks and its threads.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Once};
use std::time::{Duration, Instant, SystemTime};

use futures_channel::oneshot;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::process::{getegid, geteuid};

use super::host::{BlockingWork, Host, JobSource, RequestThreads, Service};
use super::same_core::{stop_avoiding, stop_following};
use super::turn::block_on;
use crate::base::sys;

/// A worker that has had no job for this long exits.
const WORKER_IDLE_TIMEOUT: Duration = Duration::from_secs(30);

const MIN_SWEPT_ALARMS: usize = 64;

pub static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from));

pub static SYSTEM: LazyLock<System> = LazyLock::new(|| System {
    request_threads: RequestThreads::new((2 * *CORES).clamp(6, 16)),
    started: Instant::now(),
    alarms: Mutex::default(),
    earlier_alarm: Condvar::new(),
    sweep_above: MIN_SWEPT_ALARMS.into(),
});

pub struct System {
    pub request_threads: RequestThreads,
    started: Instant,
    /// By the uptime at which they are due.
    alarms: Mutex<BTreeMap<Duration, Vec<oneshot::Sender<()>>>>,
    /// Wakes the timer thread when an alarm is set that is due before all others.
    earlier_alarm: Condvar,
    /// With more alarms than this, those that nobody waits for are dropped.
    sweep_above: AtomicUsize,
}

impl System {
    /// The timer thread. It sleeps while no alarm is set, and carries on with each future that it wakes.
    fn ring_alarms(&self) {
        let mut alarms = self.alarms.lock();
        loop {
            let Some(first) = alarms.first_entry() else {
                self.earlier_alarm.wait(&mut alarms);
                continue;
            };
            let wait = first.key().saturating_sub(self.uptime());
            if wait.is_zero() {
                let due = first.remove();
                MutexGuard::unlocked(&mut alarms, || due.into_iter().for_each(|alarm| _ = alarm.send(())));
            } else {
                self.earlier_alarm.wait_for(&mut alarms, wait);
            }
        }
    }
}

/// Starts a thread that inherits nothing of what this one is doing just now.
pub fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    // A new thread would inherit the cores and the policy of a follower, or of a worker that avoids one.
    stop_following();
    stop_avoiding();
    let start = || {
        // The thread that starts this one may be acting as a user just now, and a new thread inherits that.
        sys::set_file_ids(geteuid().as_raw(), getegid().as_raw());
        work();
    };
    std::thread::Builder::new().name(name.into()).spawn(start).map(drop)
}

impl Host for System {
    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn wall_clock(&self) -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64)
    }

    fn boot_id(&self) -> u64 {
        static ID: LazyLock<u64> = LazyLock::new(|| {
            let id = std::fs::read("/proc/sys/kernel/random/boot_id");
            id.map_or_else(|_| fastrand::u64(..), |id| twox_hash::XxHash3_64::oneshot(&id)) | 1
        });
        *ID
    }

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }

    fn set_alarm(&self, when: Duration, alarm: oneshot::Sender<()>) {
        static START: Once = Once::new();
        START.call_once(|| spawn_thread("timer", || SYSTEM.ring_alarms()).expect("the timer thread starts"));
        let mut alarms = self.alarms.lock();
        if alarms.first_key_value().is_none_or(|(first, _)| when < *first) {
            self.earlier_alarm.notify_one();
        }
        alarms.entry(when).or_default().push(alarm);
        // Most alarms are timeouts that were never needed. They would take memory, and wake the timer thread in vain.
        if alarms.len() > self.sweep_above.load(Ordering::Relaxed) {
            alarms.retain(|_, due| due.iter().any(|alarm| !alarm.is_canceled()));
            self.sweep_above.store(MIN_SWEPT_ALARMS.max(2 * alarms.len()), Ordering::Relaxed);
        }
    }

    fn spawn_blocking(&self, name: &str, _: &Path, work: BlockingWork) -> io::Result<()> {
        spawn_thread(name, work)
    }

    fn wait_for_thread(&self, timeout: Duration, work: BlockingWork) {
        let (running, ended) = crossbeam_channel::bounded::<()>(0);
        let run = move || {
            work();
            drop(running);
        };
        let _ = self.spawn_blocking("bounded", Path::new(""), Box::new(run)).map(|()| ended.recv_timeout(timeout));
    }

    fn spawn_service(&self, name: &str, service: Service) -> io::Result<()> {
        spawn_thread(name, || block_on(service))
    }

    fn spawn_worker(&self, name: &str, _: &Path, source: Arc<dyn JobSource>) -> io::Result<()> {
        spawn_thread(name, move || {
            while let Some(slot) = source.next_job(WORKER_IDLE_TIMEOUT) {
                source.run_job(slot);
            }
        })
    }

    fn request_threads(&self) -> &RequestThreads {
        &self.request_threads
    }
}
