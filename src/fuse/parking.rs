//! Parks the request threads that are not needed, which keeps them out of the kernel's queue.
//!
//! The kernel hands requests to its waiting threads in turn, and more threads than cores only get in each other's way.
//! So the surplus threads stay parked for as long as requests are being finished without them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::runtime::{CORES, SYSTEM};

/// How often a parked thread looks for progress. If all running threads stall, it is back within twice this time.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);

static PARKED: AtomicUsize = AtomicUsize::new(0);
static FINISHED_REQUESTS: AtomicUsize = AtomicUsize::new(0);
/// Whether one program is sending requests one at a time, so that one thread is enough.
static IS_SERIAL: AtomicBool = AtomicBool::new(false);
static PARKING: Mutex<()> = Mutex::new(());
static UNPARK: Condvar = Condvar::new();

/// Has a parked thread woken whenever the last free thread goes into a tier. Returns how many request threads to start.
pub fn enable() -> usize {
    let _ = SYSTEM.request_threads.on_busy.set(|| {
        if free_threads() == 0 && !IS_SERIAL.load(Relaxed) {
            UNPARK.notify_one();
        }
    });
    SYSTEM.request_threads.total
}

/// The request threads that are neither parked nor inside a tier.
fn free_threads() -> usize {
    SYSTEM.request_threads.total.saturating_sub(SYSTEM.request_threads.busy() + PARKED.load(Relaxed))
}

fn wanted_threads() -> usize {
    if IS_SERIAL.load(Relaxed) { 1 } else { (*CORES).max(2) }
}

/// Says whether requests are coming one at a time.
pub fn set_serial(is_serial: bool) {
    if IS_SERIAL.load(Relaxed) != is_serial {
        IS_SERIAL.store(is_serial, Relaxed);
        if !is_serial {
            UNPARK.notify_all();
        }
    }
}

/// For a request thread that has finished a request, and holds no lock. Returns whether the thread was parked.
pub fn park_if_surplus() -> bool {
    let mut finished = FINISHED_REQUESTS.fetch_add(1, Relaxed).wrapping_add(1);
    let is_surplus = || free_threads() > wanted_threads();
    let Some(mut parking) = is_surplus().then(|| PARKING.lock()).filter(|_| is_surplus()) else { return false };
    PARKED.fetch_add(1, Relaxed);
    loop {
        let timed_out = UNPARK.wait_for(&mut parking, CHECK_INTERVAL).timed_out();
        let finished_before = std::mem::replace(&mut finished, FINISHED_REQUESTS.load(Relaxed));
        let has_stalled = timed_out && finished == finished_before;
        // The one thread that serves a serial program is often inside a tier, and needs no replacement for that.
        if has_stalled || (free_threads() < wanted_threads() && !IS_SERIAL.load(Relaxed)) {
            PARKED.fetch_sub(1, Relaxed);
            return true;
        }
    }
}
