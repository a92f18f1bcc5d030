//! The kernel's end of a mount: whether it lasts, and how a thread waits for its next request.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::tier::{CORES, naps};

/// Waking a core that has gone idle takes longer than most requests do. So while one program sends small requests back
/// to back, one thread serves them all, and waits this long for each without sleeping.
const PATIENCE: Duration = Duration::from_micros(50);
const LEAST_RUN: u32 = 16;
/// Larger reads and writes come several at once, and are worth several threads.
pub const SMALL: usize = 32 << 10;

/// A wait that takes this long has lost its core to another program, and waiting awake is given up for a while.
const PREEMPTED: Duration = Duration::from_micros(500);
const RESPITE: Duration = Duration::from_millis(200);

pub struct Connection {
    device: OwnedFd,
    /// Held by the thread that waits awake.
    run: Mutex<Run>,
}

/// The latest requests, all from one thread.
#[derive(Default)]
struct Run {
    pid: u32,
    length: u32,
    given_up: Option<Instant>,
}

impl Connection {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, run: Mutex::default() }
    }

    /// Once it is not, the mount's device number may be another's.
    pub fn is_open(&self) -> bool {
        !self.events().contains(PollFlags::ERR)
    }

    pub fn has_backlog(&self) -> bool {
        !self.events().is_empty()
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        let outcome = rustix::io::retry_on_intr(|| poll(&mut device, Some(&Timespec::default())));
        outcome.map_or(PollFlags::empty(), |_| device[0].revents())
    }

    /// Called by a thread that is done with a request, before it takes another. A close has no `pid`. Only requests that
    /// are `lone` make a run: those that their program waits for, and small ones at that.
    pub fn pause(&self, pid: Option<u32>, lone: bool) {
        let Some(mut run) = self.run.try_lock() else {
            naps::nap_if_spare();
            return;
        };
        run.given_up.take_if(|since| since.elapsed() > RESPITE);
        // All programs outside our namespace have pid 0.
        let pid = pid.unwrap_or(run.pid);
        let goes_on = pid == run.pid && pid != 0 && lone && *CORES > 1 && run.given_up.is_none();
        (run.pid, run.length) = (pid, if goes_on { run.length.saturating_add(1) } else { 0 });
        let is_serial = run.length >= LEAST_RUN;
        naps::set_serial(is_serial);
        drop(run);
        if !naps::nap_if_spare() && is_serial {
            self.linger();
        }
    }

    fn linger(&self) {
        let (Some(mut run), started) = (self.run.try_lock(), Instant::now()) else { return };
        while !self.has_backlog() && started.elapsed() < PATIENCE {
            std::thread::yield_now();
        }
        let waited = started.elapsed();
        run.given_up = (waited > PREEMPTED).then(Instant::now);
        if waited >= PATIENCE {
            run.length = 0;
            naps::set_serial(false);
        }
    }
}
