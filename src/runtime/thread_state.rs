//! All that the runtime keeps for each thread. It is in one place so that simulated threads can each have their own.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use async_task::Runnable;

#[derive(Default)]
pub(super) struct ThreadState {
    /// Whether the thread is polling a future. Futures that are woken meanwhile wait in `woken`.
    pub in_turn: Cell<bool>,
    pub woken: RefCell<VecDeque<Runnable>>,
    /// The address of the queue whose job the thread is running.
    pub in_job_of: Cell<Option<usize>>,
    /// Whether the thread is a request thread that may run a job itself, once its request has yielded.
    pub may_run_job: Cell<bool>,
    pub deferred_job: RefCell<Option<Box<dyn FnOnce()>>>,
}

thread_local! {
    pub(super) static THREAD: ThreadState = ThreadState::default();
}

/// Runs `switch`, during which other simulated threads use this real one, and then restores the thread's state.
#[cfg(test)]
pub fn with_thread_state_set_aside(switch: impl FnOnce()) {
    let swap = |other: &ThreadState| {
        THREAD.with(|thread| {
            thread.in_turn.swap(&other.in_turn);
            thread.woken.swap(&other.woken);
            thread.in_job_of.swap(&other.in_job_of);
            thread.may_run_job.swap(&other.may_run_job);
            thread.deferred_job.swap(&other.deferred_job);
        });
    };
    let saved = ThreadState::default();
    swap(&saved);
    switch();
    swap(&saved);
}
