//! One device's queue of blocking jobs, with its workers and its deadlines. Demand goes ahead of prefetch.
//!
//! A thread that is stuck in a system call cannot be stopped. So a job that passes its deadline is marked *overdue*:
//! its caller gets an error, and the job itself may still finish at any later time.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use slab::Slab;

use super::caller_runs::{self, Busy};
use super::clock::Instant;
use super::current::with_host;
use super::host::JobSource;
use super::same_core;
use super::thread_state::THREAD;
use crate::base::Error;

const MAX_QUEUED: usize = 8192;
/// A prefetch that has waited this long goes ahead of demand, since its stream will soon be waiting for it.
const PREFETCH_MAX_WAIT: Duration = Duration::from_millis(100);
/// After a walk's job, an idle worker keeps off a followed program's core for this long. It would otherwise be woken there
/// for the walk's next job.
const AVOIDANCE_TIME: Duration = Duration::from_millis(20);
const SLOW_AFTER: Duration = Duration::from_secs(1);

/// What kind of work a job is, which sets its priority and its deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// A read that a program is waiting for.
    Query,
    Change,
    /// A change that a healthy device may take minutes over, such as an fsync.
    Long,
    Prefetch,
    /// Listing or reading ahead of a walk through files. It runs only while no other job waits.
    Walk,
    /// Closing a descriptor, which must happen whatever state the device is in.
    Close,
}

impl Class {
    fn is_change(self) -> bool {
        matches!(self, Self::Change | Self::Long)
    }
}

/// A call that is answered by its worker or at its deadline, whichever comes first.
pub trait Job: Send + Sync {
    fn run(&self);

    /// Gives the caller the outcome of `run` or, if there is none yet, `failure`. Only the first call has any effect.
    fn answer(&self, failure: Option<Error>);
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// As many again may be started to replace stuck workers.
    pub workers: usize,
    /// How many prefetches may run at once.
    pub prefetches: usize,
    /// The same, for the jobs of walks.
    pub walks: usize,
}

/// When the submitting thread may run a job in place of a worker.
#[derive(Clone, Copy, PartialEq)]
pub enum CallerRuns {
    Never,
    /// If no demand is waiting and no job is stuck.
    IfNoBacklog,
    /// If the queue has no other job at all.
    IfIdle,
}

/// The terms on which a job is submitted.
#[derive(Clone, Copy)]
pub struct Admission {
    pub class: Class,
    /// The mount generation of the device. A job that is stuck on an earlier mount cannot touch this one.
    pub generation: u32,
    pub caller_runs: CallerRuns,
}

pub enum Rejection {
    Suspended,
    /// A change that is overdue may yet land, and must not land on top of a later one that we acknowledged.
    ChangeOverdue,
    Full,
}

/// What a look at the deadlines found.
pub struct Review {
    /// Jobs that have just become overdue. The reviewer must answer them.
    pub overdue: Vec<Arc<dyn Job>>,
    /// Jobs have waited past the deadline, and none has finished meanwhile.
    pub is_stalled: bool,
    /// A job that should be brief has run for over a second.
    pub is_slow: bool,
    /// A job that may take long has run for over a second.
    pub has_long_job: bool,
    /// Whether the reviewer must come back. If not, the next job asks for a new reviewer.
    pub keep_watching: bool,
}

struct Ticket {
    job: Arc<dyn Job>,
    class: Class,
    generation: u32,
    /// When the job was queued or, once it is running, started.
    since: Instant,
    is_overdue: bool,
}

#[derive(Default)]
struct State {
    demand: VecDeque<Ticket>,
    long: VecDeque<Ticket>,
    prefetch: VecDeque<Ticket>,
    walks: VecDeque<Ticket>,
    closes: VecDeque<Ticket>,
    running: Slab<Ticket>,
    last_progress: Option<Instant>,
    is_suspended: bool,
    /// Whether someone is calling `review` at intervals.
    is_watched: bool,
    workers: usize,
    /// Each wakes one idle worker. The last to become idle is woken first, since its stack is still in the CPU's cache, and
    /// so that spare workers can time out.
    idle_workers: Vec<Arc<Condvar>>,
}

pub struct WorkQueue {
    /// The name of the workers' threads.
    name: String,
    device: PathBuf,
    limits: Limits,
    /// Never held while a job runs or is answered.
    state: Mutex<State>,
}

impl Ticket {
    fn new(job: Arc<dyn Job>, class: Class, generation: u32) -> Self {
        Self { job, class, generation, since: Instant::now(), is_overdue: false }
    }
}

impl State {
    fn waiting(&self) -> usize {
        self.demand.len() + self.long.len() + self.prefetch.len() + self.walks.len() + self.closes.len()
    }

    fn overdue(&self) -> impl Iterator<Item = &Ticket> {
        self.running.iter().map(|(_, ticket)| ticket).filter(|ticket| ticket.is_overdue)
    }

    fn allows(&self, caller_runs: CallerRuns) -> bool {
        match caller_runs {
            CallerRuns::Never => false,
            CallerRuns::IfNoBacklog => self.demand.is_empty() && self.overdue().next().is_none(),
            CallerRuns::IfIdle => self.running.is_empty() && self.waiting() == 0,
        }
    }

    fn has_overdue_change(&self, generation: u32) -> bool {
        self.overdue().any(|ticket| ticket.class.is_change() && ticket.generation == generation)
    }

    fn check_admission(&self, admission: Admission) -> Result<(), Rejection> {
        match admission.class {
            Class::Close => Ok(()),
            _ if self.is_suspended => Err(Rejection::Suspended),
            class if class.is_change() && self.has_overdue_change(admission.generation) => {
                Err(Rejection::ChangeOverdue)
            }
            _ if self.waiting() - self.closes.len() >= MAX_QUEUED => Err(Rejection::Full),
            _ => Ok(()),
        }
    }

    /// Closes and long jobs go first, but each may take only a share of the workers.
    fn pop(&mut self, limits: Limits) -> Option<Ticket> {
        let running = |class: Class| self.running.iter().filter(|(_, t)| t.class == class && !t.is_overdue).count();
        let prefetch = self.prefetch.front().filter(|_| running(Class::Prefetch) < limits.prefetches);
        if !self.closes.is_empty() && running(Class::Close) < limits.workers / 4 {
            self.closes.pop_front()
        } else if !self.long.is_empty() && running(Class::Long) < limits.workers / 2 {
            self.long.pop_front()
        } else if prefetch.is_some_and(|first| self.demand.is_empty() || first.since.elapsed() > PREFETCH_MAX_WAIT) {
            self.prefetch.pop_front()
        } else if self.demand.is_empty() && !self.walks.is_empty() && running(Class::Walk) < limits.walks {
            self.walks.pop_front()
        } else {
            self.demand.pop_front()
        }
    }

    /// Returns true if nobody was watching the deadlines, so that the caller must.
    fn claim_watch(&mut self) -> bool {
        !std::mem::replace(&mut self.is_watched, true)
    }
}

impl WorkQueue {
    pub fn new(name: String, device: PathBuf, limits: Limits) -> Arc<Self> {
        Arc::new(Self { name, device, limits, state: Mutex::default() })
    }

    /// Queues `job`. Returns true if the caller must now call `review` at intervals, until told to stop.
    pub fn submit(self: &Arc<Self>, job: Arc<dyn Job>, admission: Admission) -> Result<bool, Rejection> {
        let mut state = self.state.lock();
        state.check_admission(admission)?;
        let ticket = Ticket::new(job, admission.class, admission.generation);
        if state.allows(admission.caller_runs) {
            let (queue, slot) = (self.clone(), state.running.vacant_key());
            if caller_runs::defer(move || queue.run_job(slot)) {
                state.running.insert(ticket);
                return Ok(state.claim_watch());
            }
        }
        match admission.class {
            Class::Long => state.long.push_back(ticket),
            Class::Prefetch => state.prefetch.push_back(ticket),
            Class::Walk => state.walks.push_back(ticket),
            Class::Close => state.closes.push_back(ticket),
            Class::Query | Class::Change => state.demand.push_back(ticket),
        }
        let max_workers = self.limits.workers + state.overdue().count().min(self.limits.workers);
        if state.idle_workers.is_empty() && state.workers < max_workers {
            match with_host(|host| host.spawn_worker(&self.name, &self.device, self.clone())) {
                Ok(()) => state.workers += 1,
                Err(error) => log::error!("cannot start a worker for {}: {error}", self.device.display()),
            }
        }
        let (must_watch, idle_worker) = (state.claim_watch(), state.idle_workers.pop());
        drop(state);
        idle_worker.inspect(|job_ready| _ = job_ready.notify_one());
        Ok(must_watch)
    }

    /// Runs `work`, a change, in this thread and at once, so that `work` can borrow from the request. If the deadline
    /// passes meanwhile, the reviewer answers `job`. `watch` is called if the queue needs a reviewer.
    ///
    /// Returns `None`, having done nothing, if the change must go to a worker.
    pub fn run_here<T>(
        &self,
        job: Arc<dyn Job>,
        admission: Admission,
        watch: impl FnOnce(),
        work: impl FnOnce() -> T,
    ) -> Option<T> {
        let mut state = self.state.lock();
        let _busy = state.allows(admission.caller_runs).then(Busy::within_half).flatten()?;
        let slot = state.running.insert(Ticket::new(job, admission.class, admission.generation));
        let must_watch = state.claim_watch();
        drop(state);
        if must_watch {
            watch();
        }
        let output = self.as_job(work);
        let ticket = self.state.lock().running.remove(slot);
        drop(ticket);
        Some(output)
    }

    fn as_job<T>(&self, work: impl FnOnce() -> T) -> T {
        THREAD.with(|thread| thread.in_job_of.set(Some(std::ptr::from_ref(self).addr())));
        let output = work();
        THREAD.with(|thread| thread.in_job_of.set(None));
        output
    }

    /// Whether this thread is running one of the queue's jobs.
    pub fn is_in_job(&self) -> bool {
        THREAD.with(|thread| thread.in_job_of.get()) == Some(std::ptr::from_ref(self).addr())
    }

    /// Rejects all jobs but closes from now on. Returns the jobs that were waiting, for the caller to answer, and
    /// whether the caller must start to call `review`.
    pub fn suspend(&self) -> (Vec<Arc<dyn Job>>, bool) {
        let state = &mut *self.state.lock();
        state.is_suspended = true;
        let queues = [&mut state.demand, &mut state.long, &mut state.prefetch, &mut state.walks];
        let waiting: Vec<_> = queues.into_iter().flat_map(std::mem::take).map(|ticket| ticket.job).collect();
        (waiting, state.claim_watch())
    }

    pub fn resume(&self) {
        self.state.lock().is_suspended = false;
    }

    /// Marks the jobs that have run past `timeout`, or past `long_timeout` for long jobs and closes.
    pub fn review(&self, timeout: Duration, long_timeout: Duration, watch_while_suspended: bool) -> Review {
        let state = &mut *self.state.lock();
        let (mut overdue, mut is_slow, mut has_long_job) = (Vec::new(), false, false);
        for (_, ticket) in state.running.iter_mut().filter(|(_, ticket)| !ticket.is_overdue) {
            let age = ticket.since.elapsed();
            let is_long = matches!(ticket.class, Class::Long | Class::Close);
            has_long_job |= is_long && age > SLOW_AFTER;
            is_slow |= !is_long && age > SLOW_AFTER;
            if age > if is_long { long_timeout } else { timeout } {
                ticket.is_overdue = true;
                overdue.push(ticket.job.clone());
            }
        }
        // However long the queue is, the device is not stalled while jobs keep finishing.
        let is_starved = |queue: &VecDeque<Ticket>| queue.front().is_some_and(|first| first.since.elapsed() > timeout);
        let all_stuck = state.running.iter().all(|(_, ticket)| ticket.is_overdue);
        let has_starved_job = is_starved(&state.demand)
            || (all_stuck && [&state.long, &state.prefetch, &state.walks].into_iter().any(is_starved));
        let is_stalled = has_starved_job && state.last_progress.is_none_or(|progress| progress.elapsed() > timeout);
        let has_jobs = !state.running.is_empty() || state.waiting() > 0;
        state.is_watched = has_jobs || (state.is_suspended && watch_while_suspended);
        Review { overdue, is_stalled, is_slow, has_long_job, keep_watching: state.is_watched }
    }

    /// Whether a job is stuck on the mount with this `generation`.
    pub fn has_overdue(&self, generation: u32) -> bool {
        self.state.lock().overdue().any(|ticket| ticket.generation == generation)
    }

    /// Whether a change to the mount with this `generation` has timed out, and is still running.
    pub fn has_overdue_change(&self, generation: u32) -> bool {
        self.state.lock().has_overdue_change(generation)
    }

    /// Whether a job holds a descriptor that its program may have closed: a close, or a prefetch.
    pub fn holds_closed_files(&self) -> bool {
        let state = self.state.lock();
        let is_running = state.running.iter().any(|(_, ticket)| matches!(ticket.class, Class::Close | Class::Prefetch));
        is_running || !state.closes.is_empty() || !state.prefetch.is_empty()
    }

    /// How many jobs are waiting, and how many are overdue.
    pub fn backlog(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.waiting(), state.overdue().count())
    }
}

/// Has this worker sleep until it is woken for a job. Returns false if `timeout` has passed first.
fn wait_for_job(state: &mut MutexGuard<'_, State>, timeout: Duration) -> bool {
    let job_ready = Arc::new(Condvar::new());
    state.idle_workers.push(job_ready.clone());
    let has_timed_out = job_ready.wait_for(state, timeout).timed_out();
    state.idle_workers.retain(|other| !Arc::ptr_eq(other, &job_ready));
    !has_timed_out
}

impl JobSource for WorkQueue {
    fn next_job(&self, idle_timeout: Duration) -> Option<usize> {
        let mut state = self.state.lock();
        loop {
            if let Some(ticket) = state.pop(self.limits) {
                return Some(state.running.insert(Ticket { since: Instant::now(), ..ticket }));
            }
            if same_core::is_avoiding() {
                if !wait_for_job(&mut state, AVOIDANCE_TIME) {
                    MutexGuard::unlocked(&mut state, same_core::stop_avoiding);
                }
            } else if idle_timeout.is_zero() || (!wait_for_job(&mut state, idle_timeout) && state.waiting() == 0) {
                state.workers -= 1;
                return None;
            }
        }
    }

    fn run_job(&self, slot: usize) {
        let (job, class) = {
            let ticket = &self.state.lock().running[slot];
            (ticket.job.clone(), ticket.class)
        };
        if class == Class::Walk {
            same_core::avoid_follower();
        } else {
            same_core::stop_avoiding();
        }
        self.as_job(|| job.run());
        let mut state = self.state.lock();
        let ticket = state.running.remove(slot);
        state.last_progress = Some(Instant::now());
        let idle_worker = if state.waiting() > 0 { state.idle_workers.pop() } else { None };
        drop(state);
        // Answering carries on with the request in this thread. A job that its class's limit was holding back should
        // not wait for that.
        idle_worker.inspect(|job_ready| _ = job_ready.notify_one());
        job.answer(None);
        drop(ticket);
    }
}
