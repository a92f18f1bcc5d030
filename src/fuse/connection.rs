//! The kernel's end of a mount: whether it is still connected, and how a thread waits for its next request.
//!
//! Waking a core that has gone idle takes longer than most requests do. So while one program sends small requests back
//! to back, one thread serves them all, from the program's own core. Where it cannot do that, it polls for each next
//! request instead of sleeping.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::parking;
use crate::runtime::{CORES, same_core};

const POLL_TIMEOUT: Duration = Duration::from_micros(50);
/// This many requests in a row from one program are a burst.
const MIN_RUN: u32 = 8;
/// Larger reads and writes come several at once, and are worth several threads.
pub const MAX_SERIAL_BYTES: usize = 32 << 10;
/// A poll that takes this long has lost its core to another program. Polling then stops for `BACKOFF`.
const PREEMPTED_AFTER: Duration = Duration::from_micros(500);
const BACKOFF: Duration = Duration::from_millis(200);
/// A read that takes this long has waited for a disk.
pub const DISK_WAIT: Duration = Duration::from_micros(50);
/// A thread that waits for a disk is woken soonest if it may use any core. So it follows no program for this many requests.
const REQUESTS_AFTER_DISK_WAIT: u32 = 64;

pub struct Connection {
    device: OwnedFd,
    /// Held by the thread that is polling.
    run: Mutex<Run>,
}

/// The latest requests that all came from one thread of one program.
#[derive(Default)]
struct Run {
    pid: u32,
    length: u32,
    backoff_since: Option<Instant>,
    requests_until_following: u32,
}

impl Connection {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, run: Mutex::default() }
    }

    /// Once the connection has closed, the kernel may give the mount's device number to another mount.
    pub fn is_open(&self) -> bool {
        !self.events().contains(PollFlags::ERR)
    }

    /// Whether a request is waiting to be read.
    pub fn has_backlog(&self) -> bool {
        !self.events().is_empty()
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        let outcome = rustix::io::retry_on_intr(|| poll(&mut device, Some(&Timespec::default())));
        outcome.map_or(PollFlags::empty(), |_| device[0].revents())
    }

    /// Call this when a request has waited for a disk.
    pub fn note_disk_wait(&self) {
        if let Some(mut run) = self.run.try_lock() {
            run.requests_until_following = REQUESTS_AFTER_DISK_WAIT;
        }
        same_core::stop_following();
    }

    /// Parks this thread, or polls, between one request and the next. A close has no `pid`. `is_serial` says that the
    /// request was small and that its program waited for it; only such requests make a run.
    pub fn between_requests(&self, pid: Option<u32>, is_serial: bool) {
        let Some(mut run) = self.run.try_lock() else {
            parking::park_if_surplus();
            return;
        };
        run.backoff_since.take_if(|since| since.elapsed() > BACKOFF);
        let pid = pid.unwrap_or(run.pid);
        // Every program outside the daemon's pid namespace has pid 0.
        let extends_run = pid == run.pid && pid != 0 && is_serial && *CORES > 1 && run.backoff_since.is_none();
        run.pid = pid;
        run.length = if extends_run { run.length.saturating_add(1) } else { 0 };
        let is_long_run = run.length >= MIN_RUN;
        parking::set_serial(is_long_run);
        run.requests_until_following = run.requests_until_following.saturating_sub(1);
        let may_follow = run.requests_until_following == 0;
        drop(run);
        if !parking::park_if_surplus() && is_long_run && !(may_follow && parking::is_alone() && same_core::follow(pid))
        {
            self.poll_for_request();
        }
    }

    fn poll_for_request(&self) {
        let (Some(mut run), started) = (self.run.try_lock(), Instant::now()) else { return };
        while !self.has_backlog() && started.elapsed() < POLL_TIMEOUT {
            std::thread::yield_now();
        }
        let waited = started.elapsed();
        run.backoff_since = (waited > PREEMPTED_AFTER).then(Instant::now);
        if waited >= POLL_TIMEOUT {
            run.length = 0;
            parking::set_serial(false);
        }
    }
}
