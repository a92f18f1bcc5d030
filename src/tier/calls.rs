//! A tier, and making calls to it: in which thread, under which deadline, and as which user.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, FutureExt, ready};

use super::catalog::Catalog;
use super::fs::TierFs;
use super::health::{Health, Role};
use super::meter::Meter;
use super::survey::Survey;
use super::writers::Writers;
use crate::backend::{Attr, Backend, Caller, Inode};
use crate::base::text::shown;
use crate::base::{Errno, Error, Result, errno};
use crate::config::{Medium, Mode, Recheck, TierConfig};
use crate::runtime::sync::{Mutex, RwLock};
use crate::runtime::{Busy, CallerRuns, Class, Job, Limits, Rejection, WorkQueue, is_request_thread, sleep};
use crate::watch::{Budget, Change};

/// Identifies a tier for as long as the daemon runs. A tier that a reload adds gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TierId(pub usize);

pub struct Tier {
    pub id: TierId,
    pub medium: Medium,
    pub fs: Arc<TierFs>,
    pub health: Arc<Health>,
    pub meter: Meter,
    pub writers: Writers,
    /// Called at each change that is announced, before that change is made. It may block.
    pub before_change: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Set once the kernel has refused to pass a file of this tier through.
    pub passthrough_refused: AtomicBool,
    /// Set once a file of this tier has been written through because its filesystem cannot have write-back.
    pub write_back_refused: AtomicBool,
    config: Arc<RwLock<Arc<TierConfig>>>,
    role: Role,
    queue: Arc<WorkQueue>,
    call_count: AtomicU64,
}

/// While this lives, its file counts among the tier's `writers`.
pub struct ChangeGuard(Arc<Tier>, Inode);

impl Drop for ChangeGuard {
    fn drop(&mut self) {
        self.0.writers.remove(self.1);
        self.0.announce(Change::File(self.1));
    }
}

/// A call that a worker runs.
struct QueuedCall<T, F> {
    work: Mutex<Option<F>>,
    outcome: Mutex<Option<Result<T>>>,
    reply: Mutex<Option<oneshot::Sender<Result<T>>>>,
}

impl<T: Send, F: FnOnce() -> Result<T> + Send> Job for QueuedCall<T, F> {
    fn run(&self) {
        let work = self.work.lock().take();
        let outcome = work.map(|work| work());
        *self.outcome.lock() = outcome;
    }

    fn answer(&self, failure: Option<Error>) {
        let Some(reply) = self.reply.lock().take() else { return };
        let outcome = self.outcome.lock().take();
        let _ = reply.send(outcome.unwrap_or_else(|| Err(failure.unwrap_or(Errno::IO.into()))));
    }
}

/// The callback of a write that its own request thread is running. The queue uses it only at the deadline.
struct WriteInProgress<A>(Mutex<Option<A>>);

impl<A: FnOnce(Result<usize>) + Send> Job for WriteInProgress<A> {
    fn run(&self) {}

    fn answer(&self, failure: Option<Error>) {
        let answer = self.0.lock().take();
        if let Some(answer) = answer {
            answer(Err(failure.unwrap_or(Errno::IO.into())));
        }
    }
}

impl Tier {
    /// Blocks. A pool with no SSD cache stores nothing, and has no `catalog`.
    pub fn new(
        backend: Arc<dyn Backend>,
        id: TierId,
        config: TierConfig,
        survey: Survey,
        catalog: Option<Arc<Catalog>>,
        watches: Arc<Budget>,
    ) -> Arc<Self> {
        let role = if survey.medium == Medium::Ssd { Role::SsdTier } else { Role::SlowTier };
        Self::with_role(backend, id, config, survey, catalog, watches, role)
    }

    pub fn for_cache_disk(backend: Arc<dyn Backend>, id: TierId, config: TierConfig, survey: Survey) -> Arc<Self> {
        Self::with_role(backend, id, config, survey, None, Budget::new(0), Role::CacheDisk)
    }

    fn with_role(
        backend: Arc<dyn Backend>,
        id: TierId,
        config: TierConfig,
        survey: Survey,
        catalog: Option<Arc<Catalog>>,
        watches: Arc<Budget>,
        role: Role,
    ) -> Arc<Self> {
        let limits = match survey.medium {
            Medium::Ssd => Limits { workers: 8, prefetches: 2, walks: 2 },
            // A disk has one head, so a second prefetch would only put a demand read further back. A walk reads
            // data with one call at a time, and only directories with several.
            Medium::Hdd => Limits { workers: 8, prefetches: 1, walks: 4 },
            Medium::Network => Limits { workers: 32, prefetches: 4, walks: 16 },
        };
        let queue = WorkQueue::new(format!("tier-{}", id.0), survey.path.clone(), limits);
        let last_seen = catalog.as_ref().and_then(|catalog| catalog.last_at(&config.path));
        let name = last_seen.map_or_else(|| config.path.as_os_str().into(), |(name, _)| name);
        let fs = Arc::new(TierFs::new(backend, survey.path, name, watches));
        let config = Arc::new(RwLock::new(Arc::new(config)));
        Arc::new(Self {
            id,
            medium: survey.medium,
            health: Health::new(fs.clone(), queue.clone(), config.clone(), role, catalog, survey.root),
            role,
            fs,
            meter: Meter::new(survey.medium),
            writers: Writers::default(),
            before_change: OnceLock::new(),
            passthrough_refused: AtomicBool::new(false),
            write_back_refused: AtomicBool::new(false),
            config,
            queue,
            call_count: AtomicU64::new(0),
        })
    }

    pub fn config(&self) -> Arc<TierConfig> {
        self.config.read().clone()
    }

    pub fn reconfigure(&self, config: TierConfig) {
        *self.config.write() = Arc::new(config);
    }

    pub fn name(&self) -> String {
        self.config().name.clone()
    }

    pub fn recheck(&self) -> Recheck {
        self.config.read().recheck
    }

    pub fn is_ssd(&self) -> bool {
        self.medium == Medium::Ssd
    }

    /// Whether equal versions of the file `inode` are taken to have equal bytes. While the tier is away, nothing better
    /// can be had.
    pub fn trusts_versions(&self, inode: Inode) -> bool {
        self.fs.trust_of(inode).has_true_ctime || self.config.read().trusts_mtime() || self.health.is_offline()
    }

    /// Tells all who keep anything of the tier of a change that the pool makes, or has come to know of.
    pub fn announce(&self, change: Change) {
        self.writers.note_change();
        self.fs.watcher.announce(change);
        if let Some(before_change) = self.before_change.get() {
            before_change();
        }
    }

    /// Hold the result across any change to the file `inode`. Its attributes are not cached meanwhile.
    pub fn begin_change(self: &Arc<Self>, inode: Inode) -> ChangeGuard {
        self.writers.add(inode);
        self.announce(Change::File(inode));
        ChangeGuard(self.clone(), inode)
    }

    /// Whether the tier is optional and offline, and so counts as empty.
    pub fn is_left_out(&self) -> bool {
        self.health.is_offline() && self.config().optional
    }

    /// Whether the tier's files are passed through as a rule.
    pub fn wants_passthrough(&self) -> bool {
        self.is_ssd() && self.allows_passthrough()
    }

    pub fn allows_passthrough(&self) -> bool {
        self.config.read().passthrough && !self.passthrough_refused.load(Ordering::Relaxed)
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_left_out() || self.config.read().mode == Mode::ReadOnly { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    /// Fails while a change that has timed out is still running, which may be the caller's own.
    pub fn check_no_overdue_change(&self) -> Result<()> {
        let is_overdue = self.queue.has_overdue_change(self.fs.generation());
        if is_overdue { Err(self.explain(Rejection::ChangeOverdue)) } else { Ok(()) }
    }

    /// Whether the config or the mount forbids changes.
    pub fn is_read_only(&self) -> bool {
        self.config.read().mode == Mode::ReadOnly || self.fs.is_read_only()
    }

    /// An error that names this tier.
    pub fn error(&self, errno: Errno, cause: &str) -> Error {
        Error::because(errno, cause).on_tier(&self.config().name)
    }

    /// Starts `work`, which may block on this tier, and returns a future for its outcome. The future resolves by the
    /// tier's timeout even if `work` is stuck. `work` may then still finish, so it must itself leave the caches right.
    ///
    /// If a server refuses `work` to root, `work` runs a second time as the caller.
    pub fn call<T, F>(self: &Arc<Self>, class: Class, mut work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnMut(&Arc<Tier>) -> Result<T> + Send + 'static,
    {
        if self.runs_inline() && matches!(class, Class::Query | Class::Change) {
            return Either::Left(ready(self.call_here(work)));
        }
        let (tier, caller) = (self.clone(), Caller::carried());
        let (reply, outcome) = oneshot::channel();
        let job = Arc::new(QueuedCall {
            work: Mutex::new(Some(move || caller.enter(|| tier.call_noting_wake(class, &mut work)))),
            outcome: Mutex::new(None),
            reply: Mutex::new(Some(reply)),
        });
        match self.queue.submit(job.clone(), self.health.admission(class)) {
            Ok(true) => self.health.start_watchdog(),
            Ok(false) => {}
            Err(rejection) => job.answer(Some(self.explain(rejection))),
        }
        Either::Right(outcome.map(|outcome| outcome.unwrap_or(Err(Errno::IO.into()))))
    }

    /// Whether a brief call would run in this thread now, with no deadline. That is so on an SSD. But even an SSD can
    /// stall, and must not take the last request thread with it, nor the timer or another tier's worker. A server that is
    /// mounted inside an SSD needs a deadline.
    pub fn runs_inline(&self) -> bool {
        self.role == Role::SsdTier
            && !self.fs.has_remote_inside()
            && is_request_thread()
            && Busy::would_leave_one_free()
    }

    /// Runs `work` in this thread. Outside a job, use this only if the tier `runs_inline`.
    pub fn call_here<T>(self: &Arc<Self>, mut work: impl FnMut(&Arc<Tier>) -> Result<T>) -> Result<T> {
        if self.health.is_offline() {
            return Err(self.health.offline_error());
        }
        self.call_count.fetch_add(1, Ordering::Relaxed);
        let _busy = Busy::unless_in_job();
        let outcome = match work(self) {
            Err(errno!(ACCESS | PERM)) if self.fs.has_remote_part() && Caller::current().can_be_impersonated() => {
                Caller::current().impersonate(true, || work(self))
            }
            outcome => outcome,
        };
        outcome.map_err(|error| self.translate(error))
    }

    /// `call_here`, for a job of `class`. On a disk, this logs a call that ends a long rest.
    fn call_noting_wake<T>(self: &Arc<Self>, class: Class, work: impl FnMut(&Arc<Tier>) -> Result<T>) -> Result<T> {
        let (fs, is_disk) = (&self.fs, self.medium == Medium::Hdd && !self.health.is_offline());
        let Some(started) = is_disk.then(|| fs.wakes.begin_call()).flatten() else { return self.call_here(work) };
        let (io_count, outcome) = (fs.backend.disk_io_count(), self.call_here(work));
        // Other threads write a change of metadata out, and do all the I/O of a FUSE filesystem.
        let is_uncounted = matches!(class, Class::Change | Class::Long) || fs.has_remote_part();
        if let Some(wake) = fs.wakes.end_call(started, is_uncounted || fs.backend.disk_io_count() != io_count) {
            let (name, minutes, Caller { uid, pid, .. }) = (self.name(), wake.idle_time.as_secs() / 60, wake.caller);
            let (program, path) = (wake.program, wake.path.map(|path| format!(", for /{}", shown(path))));
            let who = if pid == 0 { program } else { format!("{program} (thread {pid}, user {uid})") };
            log::info!("tier {name} was woken after {minutes} min by {who}{}", path.unwrap_or_default());
        }
        outcome
    }

    /// Whether the kernel lacks the name `path` in its memory, so that no program has a file open or mapped by that
    /// name. This never blocks.
    pub fn is_surely_unused(&self, path: &Path) -> bool {
        let Ok(root) = self.fs.root() else { return false };
        let is_in_memory = |path: &Path| path.as_os_str().is_empty() || root.fd.is_in_memory(path);
        let deepest = path.ancestors().find(|path| is_in_memory(path)).unwrap_or(path);
        // A walk from memory also fails at a directory whose ACL is not in memory, and when it meets a rename.
        let next = path.ancestors().find(|path| path.parent() == Some(deepest));
        let is_unused = next.is_some_and(|next| is_in_memory(&deepest.join(".")) && !is_in_memory(next));
        if let Some(last) = Arc::into_inner(root) {
            self.health.dispose(last);
        }
        is_unused
    }

    /// The attributes of `path` on a local tier, if the kernel has them in its memory. This never blocks, and wakes no disk.
    pub fn stat_in_memory(&self, path: &Path) -> Option<Attr> {
        let root = self.fs.root().ok().filter(|root| !root.trust.is_remote)?;
        let attr = root.fd.stat_in_memory(path);
        if let Some(last) = Arc::into_inner(root) {
            self.health.dispose(last);
        }
        attr
    }

    /// Runs a write in this thread, which spares `work` a copy of the data that it borrows. `answer` gets the outcome,
    /// or a timeout from another thread. Returns `answer`, having done nothing, if the write must go to a worker.
    pub fn write_here<A>(self: &Arc<Self>, answer: A, work: impl FnMut(&Arc<Tier>) -> Result<usize>) -> Option<A>
    where
        A: FnOnce(Result<usize>) + Send + 'static,
    {
        if self.runs_inline() {
            answer(self.call_here(work));
            return None;
        }
        let admission = self.health.admission(Class::Change);
        if admission.caller_runs == CallerRuns::Never {
            return Some(answer);
        }
        let job = Arc::new(WriteInProgress(Mutex::new(Some(answer))));
        let write = || self.call_noting_wake(Class::Change, work);
        let outcome = self.queue.run_here(job.clone(), admission, || self.health.start_watchdog(), write);
        let answer = job.0.lock().take()?;
        match outcome {
            Some(outcome) => answer(outcome),
            None => return Some(answer),
        }
        None
    }

    /// Waits up to half a second for files that programs have closed to be closed on the tier too. A network filesystem
    /// renames a file that is unlinked while open, and the file's directory is then not empty.
    pub async fn wait_for_closes(&self) {
        for _ in 0..500 {
            if !self.fs.has_remote_part() || !self.queue.holds_closed_files() || self.health.is_unresponsive() {
                return;
            }
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// A filesystem that only replaces whole files does so when the file is closed. A program that has closed a file
    /// relies on that having happened before its next call.
    pub async fn wait_for_uploads(&self, inode: Inode) {
        if !self.fs.trust_of(inode).writes_anywhere {
            Box::pin(self.wait_for_closes()).await;
        }
    }

    /// How many calls the tier has been given.
    pub fn call_count(&self) -> u64 {
        self.call_count.load(Ordering::Relaxed)
    }

    /// How many calls are queued, and how many are stuck past their deadline.
    pub fn backlog(&self) -> (usize, usize) {
        self.queue.backlog()
    }

    fn explain(&self, rejection: Rejection) -> Error {
        match rejection {
            Rejection::Suspended => self.health.offline_error(),
            Rejection::ChangeOverdue => self.error(Errno::IO, "an earlier change has timed out, and is still running"),
            Rejection::Full => self.error(Errno::IO, "too many calls are waiting for the tier"),
        }
    }

    /// Turns the error of a call into the error that the pool passes on.
    fn translate(&self, error: Error) -> Error {
        /// Codes from here on are internal to the kernel. NFS lets some out.
        const FIRST_INTERNAL_CODE: i32 = 512;
        const INTERNAL_NOT_SUPPORTED: i32 = 524;
        self.health.note_failure(error.errno);
        let error = match error.errno {
            // The kernel would take ENOSYS to mean that the whole pool lacks the operation, for good.
            Errno::NOSYS => Errno::OPNOTSUPP.into(),
            // Programs would take ENOTCONN to mean that the pool's own daemon is dead.
            Errno::NOTCONN => error.reported_as(Errno::IO),
            _ => error,
        };
        let code = error.errno.raw_os_error();
        let reaches_log = error.is_fault() || (code >= FIRST_INTERNAL_CODE && code != INTERNAL_NOT_SUPPORTED);
        if reaches_log { error.on_tier(&self.config().name) } else { error }
    }
}
