//! What the daemon needs of the machine that runs it, apart from storage.

use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_channel::oneshot;

pub type BlockingWork = Box<dyn FnOnce() + Send>;

/// A long-lived future that may block between its awaits.
pub type Service = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The real machine, or the simulator.
pub trait Host: Send + Sync {
    /// A monotonic clock, counted from an arbitrary start.
    fn uptime(&self) -> Duration;

    /// Nanoseconds since 1970.
    fn wall_clock(&self) -> i64;

    /// The same until the machine restarts, and never 0.
    fn boot_id(&self) -> u64;

    fn random(&self) -> u64;

    /// Sends to `alarm` once the uptime has reached `when`.
    fn set_alarm(&self, when: Duration, alarm: oneshot::Sender<()>);

    /// Runs `work` in a thread of its own. The work may block for ever on the filesystem at `device`.
    fn spawn_blocking(&self, name: &str, device: &Path, work: BlockingWork) -> io::Result<()>;

    /// Runs `work` in a thread of its own, and blocks until that has ended or `timeout` has passed.
    fn wait_for_thread(&self, timeout: Duration, work: BlockingWork);

    /// Polls `service` in a thread of its own, and in no other.
    fn spawn_service(&self, name: &str, service: Service) -> io::Result<()>;

    /// Starts one more worker, which runs jobs from `source` until `next_job` returns `None`.
    fn spawn_worker(&self, name: &str, device: &Path, source: Arc<dyn JobSource>) -> io::Result<()>;

    fn request_threads(&self) -> &RequestThreads;

    /// Lets another simulated thread run. `is_blocked` says that this thread cannot go on until one has.
    #[cfg(test)]
    fn preempt(&self, _is_blocked: bool) {}
}

/// A queue, as its workers see it.
pub trait JobSource: Send + Sync {
    /// Starts the next job's deadline, and returns the job's slot. Waits up to `idle_timeout` for a job.
    fn next_job(&self, idle_timeout: Duration) -> Option<usize>;

    /// Runs the job in `slot`, and answers its caller.
    fn run_job(&self, slot: usize);
}

/// The threads that take requests from the kernel, and how many of them a tier may be holding up.
pub struct RequestThreads {
    pub total: usize,
    busy: AtomicUsize,
    /// Called whenever a thread goes into a tier, so that a parked thread can take its place.
    pub on_busy: OnceLock<fn()>,
}

impl RequestThreads {
    pub fn new(total: usize) -> Self {
        Self { total, busy: AtomicUsize::new(0), on_busy: OnceLock::new() }
    }

    /// How many threads are inside a tier without being its workers.
    pub fn busy(&self) -> usize {
        self.busy.load(Ordering::Relaxed)
    }

    /// Counts this thread as busy. Returns how many others are.
    pub fn enter(&self) -> usize {
        let others = self.busy.fetch_add(1, Ordering::Relaxed);
        if let Some(on_busy) = self.on_busy.get() {
            on_busy();
        }
        others
    }

    pub fn leave(&self) {
        self.busy.fetch_sub(1, Ordering::Relaxed);
    }
}
