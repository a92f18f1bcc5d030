//! A tier's threads and their queues. Demand goes ahead of prefetch.

use std::cell::Cell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::future::{Either, FutureExt, ready};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;
use slab::Slab;

use super::lending::{self, Busy};
use super::{Caller, Tier};
use crate::base::Result;
use crate::config::Medium;

const MOST_QUEUED: usize = 8192;
const IDLE_EXIT: Duration = Duration::from_secs(30);
/// A stream soon waits for its prefetch, so steady demand must not starve it.
const PREFETCH_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    Query,
    Change,
    /// A change that a healthy tier may take minutes over, such as an fsync. It gets a worker even on an SSD.
    Long,
    Prefetch,
    /// Closing a descriptor, which must happen however the tier is.
    Close,
}

/// A call that either its worker or the watchdog can answer, whichever is first.
pub(super) trait Job: Send + Sync {
    fn run(&self);
    fn answer(&self, failure: Option<Errno>);
}

struct Pending<T, F> {
    work: Mutex<Option<F>>,
    outcome: Mutex<Option<Result<T>>>,
    reply: Mutex<Option<oneshot::Sender<Result<T>>>>,
}

impl<T: Send, F: FnOnce() -> Result<T> + Send> Job for Pending<T, F> {
    fn run(&self) {
        let work = self.work.lock().take();
        let outcome = work.map(|work| work());
        *self.outcome.lock() = outcome;
    }

    fn answer(&self, failure: Option<Errno>) {
        let Some(reply) = self.reply.lock().take() else { return };
        let outcome = self.outcome.lock().take();
        let _ = reply.send(outcome.unwrap_or(Err(failure.unwrap_or(Errno::IO))));
    }
}

/// The answer to a change that a borrowed thread is making.
struct Borrowed<T, A>(Mutex<Option<A>>, PhantomData<fn(T)>);

impl<T, A: FnOnce(Result<T>) + Send> Job for Borrowed<T, A> {
    fn run(&self) {}

    fn answer(&self, failure: Option<Errno>) {
        let answer = self.0.lock().take();
        answer.into_iter().for_each(|answer| answer(Err(failure.unwrap_or(Errno::IO))));
    }
}

pub(super) struct Ticket {
    pub job: Arc<dyn Job>,
    pub class: Class,
    /// When it was queued or, once running, started.
    pub since: Instant,
    /// Its caller has had an error, and its thread is still in the system call.
    pub overdue: bool,
    era: u32,
}

#[derive(Default)]
pub(super) struct Queues {
    pub demand: VecDeque<Ticket>,
    pub long: VecDeque<Ticket>,
    pub prefetch: VecDeque<Ticket>,
    closes: VecDeque<Ticket>,
    pub running: Slab<Ticket>,
    pub last_progress: Option<Instant>,
    pub watchdog_on: bool,
    threads: usize,
    idle: usize,
}

pub(super) struct Workers {
    pub queues: Mutex<Queues>,
    work_to_do: Condvar,
    limit: usize,
    prefetch_limit: usize,
    calls: AtomicU64,
}

thread_local! {
    /// The id of the tier whose job this thread is in.
    static IN_JOB: Cell<Option<usize>> = const { Cell::new(None) };
}

impl Workers {
    pub fn new(medium: Medium) -> Self {
        // A disk has one head: a second prefetch would only put a demand read further back.
        let (limit, prefetch_limit) = match medium {
            Medium::Ssd => (8, 2),
            Medium::Hdd => (8, 1),
            Medium::Network => (16, 4),
        };
        Self { queues: Mutex::default(), work_to_do: Condvar::new(), limit, prefetch_limit, calls: AtomicU64::new(0) }
    }

    fn next(&self, queues: &mut Queues) -> Option<Ticket> {
        let running = |class: Class| queues.running.iter().filter(|(_, t)| t.class == class && !t.overdue).count();
        let prefetch = queues.prefetch.front().filter(|_| running(Class::Prefetch) < self.prefetch_limit);
        if !queues.closes.is_empty() && running(Class::Close) < self.limit / 4 {
            queues.closes.pop_front()
        } else if !queues.long.is_empty() && running(Class::Long) < self.limit / 2 {
            queues.long.pop_front()
        } else if prefetch.is_some_and(|first| queues.demand.is_empty() || first.since.elapsed() > PREFETCH_PATIENCE) {
            queues.prefetch.pop_front()
        } else {
            queues.demand.pop_front()
        }
    }
}

impl Queues {
    pub fn waiting(&self) -> usize {
        self.demand.len() + self.long.len() + self.prefetch.len() + self.closes.len()
    }

    pub fn overdue(&self) -> impl Iterator<Item = &Ticket> {
        self.running.iter().map(|(_, ticket)| ticket).filter(|ticket| ticket.overdue)
    }
}

impl Tier {
    /// Starts `work`, which may block on this tier, and returns a future for its outcome. The future resolves by the
    /// tier's timeout even if `work` is stuck; `work` may then still finish, so it must leave things right by itself.
    ///
    /// `work` runs a second time, as the caller, if a server refuses it to root.
    pub fn call<T, F>(self: &Arc<Self>, class: Class, mut work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnMut(&Arc<Tier>) -> Result<T> + Send + 'static,
    {
        if self.runs_inline() && matches!(class, Class::Query | Class::Change) {
            return Either::Left(ready(self.call_here(work)));
        }
        let (tier, caller) = (self.clone(), Caller::current());
        let (reply, outcome) = oneshot::channel();
        let work = Mutex::new(Some(move || caller.enter(|| tier.call_here(&mut work))));
        self.submit(class, Arc::new(Pending { work, outcome: Mutex::new(None), reply: Mutex::new(Some(reply)) }));
        Either::Right(outcome.map(|outcome| outcome.unwrap_or(Err(Errno::IO))))
    }

    /// Whether a call would run in this thread now. Even an SSD can stall, and must not take every thread with it.
    pub fn runs_inline(&self) -> bool {
        self.is_inline() && Busy::leaves_one_free()
    }

    /// Runs `work` in this thread. Outside a worker, that is only for a tier that `runs_inline`.
    pub fn call_here<T>(self: &Arc<Self>, mut work: impl FnMut(&Arc<Tier>) -> Result<T>) -> Result<T> {
        if self.is_offline() {
            return Err(Errno::IO);
        }
        self.workers.calls.fetch_add(1, Ordering::Relaxed);
        let (caller, _busy) = (Caller::current(), IN_JOB.get().is_none().then(Busy::new));
        let outcome = match work(self) {
            Err(Errno::ACCESS | Errno::PERM) if self.is_remote() && caller.is_someone_else() => {
                caller.act(true, || work(self))
            }
            outcome => outcome,
        };
        outcome.map_err(|error| self.note_failure(error))
    }

    /// Runs a change in this thread, which spares `work` a copy of what it borrows. The deadline can still `answer`.
    /// Gives `answer` back if the change must go to a worker instead.
    pub fn change_here<T, A>(self: &Arc<Self>, answer: A, work: impl FnMut(&Arc<Tier>) -> Result<T>) -> Option<A>
    where
        A: FnOnce(Result<T>) + Send + 'static,
        T: 'static,
    {
        if self.runs_inline() {
            answer(self.call_here(work));
            return None;
        }
        let mut queues = self.workers.queues.lock();
        let Some(_busy) = self.may_borrow(&queues).then(Busy::within_half).flatten() else { return Some(answer) };
        let job = Arc::new(Borrowed(Mutex::new(Some(answer)), PhantomData));
        let slot = queues.running.insert(self.ticket(Class::Change, job.clone()));
        self.keep_watch(queues);
        IN_JOB.set(Some(self.id));
        let outcome = self.call_here(work);
        IN_JOB.set(None);
        let ticket = self.workers.queues.lock().running.remove(slot);
        let answer = job.0.lock().take();
        answer.into_iter().zip([outcome]).for_each(|(answer, outcome)| answer(outcome));
        drop(ticket);
        None
    }

    fn may_borrow(&self, queues: &Queues) -> bool {
        let is_well = !self.is_unresponsive() && queues.demand.is_empty() && queues.overdue().next().is_none();
        is_well && !self.is_inline() && !self.is_remote()
    }

    fn ticket(&self, class: Class, job: Arc<dyn Job>) -> Ticket {
        Ticket { job, class, since: Instant::now(), overdue: false, era: self.era() }
    }

    /// Drops something whose drop may block on the tier.
    pub(super) fn dispose(self: &Arc<Self>, thing: impl Send + 'static) {
        if self.is_inline() || IN_JOB.get() == Some(self.id) {
            let _busy = IN_JOB.get().is_none().then(Busy::new);
            return drop(thing);
        }
        let work = Mutex::new(Some(move || {
            drop(thing);
            Ok(())
        }));
        self.submit(Class::Close, Arc::new(Pending { work, outcome: Mutex::new(None), reply: Mutex::new(None) }));
    }

    /// Whether a descriptor is still to be closed.
    pub(super) fn is_closing(&self) -> bool {
        let queues = self.workers.queues.lock();
        let running = queues.running.iter().map(|(_, ticket)| ticket);
        queues
            .closes
            .iter()
            .chain(&queues.prefetch)
            .chain(running)
            .any(|ticket| matches!(ticket.class, Class::Close | Class::Prefetch))
    }

    pub fn calls(&self) -> u64 {
        self.workers.calls.load(Ordering::Relaxed)
    }

    /// Whether a call of a `class` is stuck on the filesystem that is mounted now.
    pub(super) fn has_overdue(&self, queues: &Queues, class: impl Fn(Class) -> bool) -> bool {
        queues.overdue().any(|ticket| class(ticket.class) && ticket.era == self.home.read().era)
    }

    fn submit(self: &Arc<Self>, class: Class, job: Arc<dyn Job>) {
        let mut queues = self.workers.queues.lock();
        // A change that is overdue may yet land, and must not land on top of a later one that we acknowledged.
        let changes = |class: Class| matches!(class, Class::Change | Class::Long);
        let unsafe_now = changes(class) && self.has_overdue(&queues, changes);
        let is_full = queues.waiting() - queues.closes.len() >= MOST_QUEUED;
        if class != Class::Close && (self.is_offline() || unsafe_now || is_full) {
            drop(queues);
            return job.answer(Some(Errno::IO));
        }
        let ticket = self.ticket(class, job);
        let is_brief = matches!(class, Class::Query | Class::Change | Class::Close);
        // An SSD's sync takes little longer than waking a worker does. One at a time leaves threads for all else.
        let is_lone_sync =
            class == Class::Long && self.is_inline() && queues.running.is_empty() && queues.waiting() == 0;
        if (is_lone_sync || (is_brief && self.may_borrow(&queues)))
            && lending::borrow(self, queues.running.vacant_key())
        {
            queues.running.insert(ticket);
            return self.keep_watch(queues);
        }
        match class {
            Class::Long => &mut queues.long,
            Class::Prefetch => &mut queues.prefetch,
            Class::Close => &mut queues.closes,
            Class::Query | Class::Change => &mut queues.demand,
        }
        .push_back(ticket);
        // Stuck threads are replaced, up to as many again.
        let limit = self.workers.limit + queues.overdue().count().min(self.workers.limit);
        if queues.waiting() > queues.idle && queues.threads < limit {
            let tier = self.clone();
            match std::thread::Builder::new().name(format!("tier-{}", self.id)).spawn(move || tier.serve()) {
                Ok(_) => queues.threads += 1,
                Err(error) => log::error!("tier {}: cannot start a worker: {error}", self.name()),
            }
        }
        self.keep_watch(queues);
        self.workers.work_to_do.notify_one();
    }

    fn keep_watch(self: &Arc<Self>, queues: MutexGuard<'_, Queues>) {
        let watchdog_on = queues.watchdog_on;
        drop(queues);
        if !watchdog_on {
            self.start_watchdog();
        }
    }

    fn serve(&self) {
        let mut queues = self.workers.queues.lock();
        loop {
            let Some(ticket) = self.workers.next(&mut queues) else {
                queues.idle += 1;
                let unwanted = self.workers.work_to_do.wait_for(&mut queues, IDLE_EXIT).timed_out();
                queues.idle -= 1;
                if unwanted && queues.waiting() == 0 {
                    queues.threads -= 1;
                    return;
                }
                continue;
            };
            let slot = queues.running.insert(Ticket { since: Instant::now(), ..ticket });
            self.run_ticket(&mut queues, slot);
        }
    }

    /// Runs and answers the job in a `slot` of `running`.
    pub(super) fn run_ticket(&self, queues: &mut MutexGuard<'_, Queues>, slot: usize) {
        let job = queues.running[slot].job.clone();
        MutexGuard::unlocked(queues, || {
            IN_JOB.set(Some(self.id));
            job.run();
            IN_JOB.set(None);
        });
        let ticket = queues.running.remove(slot);
        queues.last_progress = Some(Instant::now());
        // A job that was held back by its class's limit should not wait while this thread carries on with the request.
        let hand_over = queues.waiting() > 0;
        MutexGuard::unlocked(queues, || {
            if hand_over {
                self.workers.work_to_do.notify_one();
            }
            job.answer(None);
            drop((job, ticket));
        });
    }
}
