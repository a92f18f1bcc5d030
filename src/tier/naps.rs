//! Keeps spare request threads out of the kernel's queue.
//!
//! The kernel hands requests to its waiting threads in turn, and more of them than there are cores only get in each
//! other's way. So the rest nap for as long as requests are being finished without them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::lending::{Busy, CORES, REQUEST_THREADS};

/// If the threads that are awake all stall, the others are back within twice this.
const NAP: Duration = Duration::from_millis(5);

static NAPPING: AtomicUsize = AtomicUsize::new(0);
static FINISHED: AtomicUsize = AtomicUsize::new(0);
static ONE_IS_ENOUGH: AtomicBool = AtomicBool::new(false);
static BED: Mutex<()> = Mutex::new(());
static ALARM: Condvar = Condvar::new();

fn free() -> usize {
    REQUEST_THREADS.saturating_sub(Busy::count() + NAPPING.load(Relaxed))
}

fn wanted() -> usize {
    if ONE_IS_ENOUGH.load(Relaxed) { 1 } else { (*CORES).max(2) }
}

/// Says whether requests come one at a time.
pub fn set_serial(serial: bool) {
    if ONE_IS_ENOUGH.load(Relaxed) != serial {
        ONE_IS_ENOUGH.store(serial, Relaxed);
        if !serial {
            ALARM.notify_all();
        }
    }
}

/// A request thread is going into a tier, where it may be held up.
pub(super) fn stand_in() {
    if free() == 0 && !ONE_IS_ENOUGH.load(Relaxed) {
        ALARM.notify_one();
    }
}

/// For a request thread that is done with a request, and holds nothing. Returns whether it has napped.
pub fn nap_if_spare() -> bool {
    let mut seen = FINISHED.fetch_add(1, Relaxed).wrapping_add(1);
    let is_spare = || free() > wanted();
    let Some(mut bed) = is_spare().then(|| BED.lock()).filter(|_| is_spare()) else { return false };
    NAPPING.fetch_add(1, Relaxed);
    loop {
        let timed_out = ALARM.wait_for(&mut bed, NAP).timed_out();
        let before = std::mem::replace(&mut seen, FINISHED.load(Relaxed));
        // A serial caller's one thread is often in a tier, and needs no stand-in for that.
        if (timed_out && seen == before) || (free() < wanted() && !ONE_IS_ENOUGH.load(Relaxed)) {
            NAPPING.fetch_sub(1, Relaxed);
            return true;
        }
    }
}
