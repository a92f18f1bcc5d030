//! The caller-runs policy: a thread that takes requests may run a tier's job itself.
//!
//! Most calls to a local disk are answered from the kernel's memory, in less time than it takes to wake a worker. So a
//! request's own thread runs the job, but only after the request has yielded: the deadline can then still answer the
//! request. At most half of the request threads do this at once, so a disk that stalls holds up nothing else.

use super::current::with_host;
use super::thread_state::THREAD;

/// While this lives, its thread counts as being inside a tier without being one of the tier's workers.
pub struct Busy {
    /// How many other threads were busy when this one became so.
    others: usize,
}

impl Busy {
    fn new() -> Self {
        Self { others: with_host(|host| host.request_threads().enter()) }
    }

    /// `None` inside a job, whose thread is a worker or has been counted already.
    pub fn unless_in_job() -> Option<Self> {
        THREAD.with(|thread| thread.in_job_of.get()).is_none().then(Self::new)
    }

    /// `None` if half of the request threads are busy already.
    pub(super) fn within_half() -> Option<Self> {
        Some(Self::new()).filter(|busy| busy.others < with_host(|host| host.request_threads().total) / 2)
    }

    /// Whether a request thread would still be free if this one became busy.
    pub fn would_leave_one_free() -> bool {
        with_host(|host| host.request_threads().busy() + 1 < host.request_threads().total)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        with_host(|host| host.request_threads().leave());
    }
}

/// Whether this thread takes requests from the kernel.
pub fn is_request_thread() -> bool {
    THREAD.with(|thread| thread.may_run_job.get())
}

/// Runs `start`, which starts a request, and then each job that was left for this thread to run.
pub fn with_caller_runs(start: impl FnOnce()) {
    THREAD.with(|thread| thread.may_run_job.set(true));
    start();
    while let Some(job) = THREAD.with(|thread| thread.deferred_job.take()) {
        job();
    }
    THREAD.with(|thread| thread.may_run_job.set(false));
}

/// Has this thread run `job` once its request has yielded. Returns false if a worker must run the job instead.
pub(super) fn defer(job: impl FnOnce() + 'static) -> bool {
    let is_free = THREAD.with(|thread| thread.may_run_job.get() && thread.deferred_job.borrow().is_none());
    let Some(busy) = is_free.then(Busy::within_half).flatten() else { return false };
    let counted = move || {
        job();
        drop(busy);
    };
    THREAD.with(|thread| thread.deferred_job.replace(Some(Box::new(counted))));
    true
}
