//! Parks the request threads that are not needed, which keeps them out of the kernel's queue.
//!
//! The kernel hands requests to its waiting threads in turn, and more threads than cores only get in each other's way.
//! So the surplus threads stay parked for as long as requests are being finished without them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::runtime::{CORES, SYSTEM, same_core};

/// How often one parked thread looks for progress. If all running threads stall, the parked ones are back within twice
/// this time.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// With fewer requests finished in one interval, a thread that follows a program may be starving.
const MIN_BRISK_REQUESTS: usize = 8;

static PARKED: AtomicUsize = AtomicUsize::new(0);
static FINISHED_REQUESTS: AtomicUsize = AtomicUsize::new(0);
/// Whether one program is sending requests one at a time, so that one thread is enough.
static IS_SERIAL: AtomicBool = AtomicBool::new(false);
static PARKING: Mutex<Parking> = Mutex::new(Parking { has_lookout: false, stall_count: 0 });
static UNPARK: Condvar = Condvar::new();

struct Parking {
    /// Whether a parked thread is looking for progress. The others sleep with no timer, since each wake-up takes a core
    /// from a request.
    has_lookout: bool,
    /// How many times the lookout has found that no request is being finished.
    stall_count: u64,
}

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

/// Whether this thread is the only one that takes requests. A parked one then looks for progress.
pub fn is_alone() -> bool {
    free_threads() == 1 && PARKED.load(Relaxed) > 0
}

/// Says whether requests are coming one at a time.
pub fn set_serial(is_serial: bool) {
    if IS_SERIAL.load(Relaxed) != is_serial {
        IS_SERIAL.store(is_serial, Relaxed);
        if !is_serial {
            same_core::stop_following();
            UNPARK.notify_one();
        }
    }
}

/// For a request thread that has finished a request, and holds no lock. Returns whether the thread was parked.
pub fn park_if_surplus() -> bool {
    FINISHED_REQUESTS.fetch_add(1, Relaxed);
    let is_surplus = || free_threads() > wanted_threads();
    let Some(mut parking) = is_surplus().then(|| PARKING.lock()).filter(|_| is_surplus()) else { return false };
    PARKED.fetch_add(1, Relaxed);
    let (stall_count, mut is_lookout) = (parking.stall_count, false);
    // The one thread that serves a serial program is often inside a tier, and needs no replacement for that.
    let is_needed = || free_threads() < wanted_threads() && !IS_SERIAL.load(Relaxed);
    while parking.stall_count == stall_count && !is_needed() {
        if !is_lookout && std::mem::replace(&mut parking.has_lookout, true) {
            UNPARK.wait(&mut parking);
            continue;
        }
        is_lookout = true;
        let finished_before = FINISHED_REQUESTS.load(Relaxed);
        if !UNPARK.wait_for(&mut parking, CHECK_INTERVAL).timed_out() {
            continue;
        }
        let finished = FINISHED_REQUESTS.load(Relaxed).wrapping_sub(finished_before);
        if finished < MIN_BRISK_REQUESTS {
            MutexGuard::unlocked(&mut parking, same_core::check_progress);
        }
        if finished == 0 {
            set_serial(false);
            parking.stall_count += 1;
            UNPARK.notify_all();
        }
    }
    PARKED.fetch_sub(1, Relaxed);
    parking.has_lookout &= !is_lookout;
    if !parking.has_lookout || is_needed() {
        UNPARK.notify_one();
    }
    true
}
