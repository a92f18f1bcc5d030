//! How many of the threads that take requests may be inside a tier at once.
//!
//! Most calls to a local disk are answered from the kernel's memory, in less time than it takes to wake a worker. So a
//! request's own thread may stand in for one, once the request has yielded: the deadline can then still answer it.
//! Half of the threads are never lent, so a disk that stalls holds up nothing else.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use super::Tier;

pub static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from));
pub static REQUEST_THREADS: LazyLock<usize> = LazyLock::new(|| (2 * *CORES).clamp(6, 16));

static BUSY: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static LENDABLE: Cell<bool> = const { Cell::new(false) };
    static LOAN: RefCell<Option<(Arc<Tier>, usize, Busy)>> = const { RefCell::new(None) };
}

/// Counts a thread that is in a tier, and is not one of its workers.
pub(super) struct Busy(usize);

impl Busy {
    pub fn new() -> Self {
        let busy = Self(BUSY.fetch_add(1, Ordering::Relaxed));
        super::naps::stand_in();
        busy
    }

    pub fn count() -> usize {
        BUSY.load(Ordering::Relaxed)
    }

    pub fn within_half() -> Option<Self> {
        Some(Self::new()).filter(|Self(others)| *others < *REQUEST_THREADS / 2)
    }

    pub fn leaves_one_free() -> bool {
        Self::count() + 1 < *REQUEST_THREADS
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Runs `start`, and then any job that this thread was borrowed for.
pub fn lending_thread(start: impl FnOnce()) {
    LENDABLE.set(true);
    start();
    while let Some((tier, slot, _busy)) = LOAN.take() {
        tier.run_ticket(&mut tier.workers.queues.lock(), slot);
    }
    LENDABLE.set(false);
}

/// Returns whether this thread will run the job in a `slot` of the tier's running ones.
pub(super) fn borrow(tier: &Arc<Tier>, slot: usize) -> bool {
    let busy = (LENDABLE.get() && LOAN.with_borrow(Option::is_none)).then(Busy::within_half).flatten();
    busy.map(|busy| LOAN.set(Some((tier.clone(), slot, busy)))).is_some()
}
