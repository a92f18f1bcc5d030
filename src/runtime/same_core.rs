//! Serving a program from the core that the program runs on.
//!
//! A program that sends one request at a time never runs while the daemon does. Left alone, the scheduler still puts
//! the two on different cores, and each request then wakes two sleeping cores, which takes longer than the request. So
//! one thread, the *follower*, moves to the program's core. It also takes the idle policy, under which the scheduler
//! counts the core as free, and so wakes the program there again.
//!
//! Any other program on that core starves the follower. So whoever lets a thread follow must call `check_progress`
//! every few milliseconds, from another thread.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, getpid};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, gettid, sched_getaffinity, sched_setaffinity};

use crate::base::sys::{self, SchedulingPolicy};

/// How often the follower looks at which core the program is on.
const LOCATE_INTERVAL: Duration = Duration::from_millis(1);
/// The follower also looks after a request that took this long, if it has slept meanwhile. On its program's core it never
/// has to sleep for a request, so the program may have been moved.
const SLOW_REQUEST: Duration = Duration::from_micros(70);
/// A follower that gets under a quarter of this time is being starved.
const PROBE_TIME: Duration = Duration::from_millis(1);
/// After the follower has been starved, nobody follows for a time, which doubles with each further case.
const MIN_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const NO_CORE: usize = usize::MAX;

/// Only a privileged thread can leave the idle policy again. A policy that the daemon was given is left alone.
static IS_POSSIBLE: LazyLock<bool> = LazyLock::new(|| {
    let is_privileged = capabilities(None).is_ok_and(|rights| rights.effective.contains(CapabilitySet::SYS_NICE));
    // A root user inside a user namespace has the capability, but no right to it over the scheduler.
    is_privileged && sys::has_normal_policy() && may_raise_priority()
});
/// The follower's core, for reading without the lock.
static FOLLOWERS_CORE: AtomicUsize = AtomicUsize::new(NO_CORE);
static STATE: Mutex<State> = Mutex::new(State { follower: None, backoff: Duration::ZERO, resume_at: None });

thread_local! {
    /// The follower's core that this thread keeps off.
    static AVOIDED_CORE: Cell<Option<usize>> = const { Cell::new(None) };
}

struct State {
    follower: Option<Follower>,
    backoff: Duration,
    resume_at: Option<Instant>,
}

struct Follower {
    thread: Pid,
    /// The program's thread.
    pid: u32,
    stat: Arc<File>,
    core: usize,
    located_at: Instant,
    served_at: Instant,
}

fn may_raise_priority() -> bool {
    use rustix::process::{getpriority_process, setpriority_process};
    let thread = Some(gettid());
    getpriority_process(thread)
        .is_ok_and(|nice| setpriority_process(thread, nice - 1).and(setpriority_process(thread, nice)).is_ok())
}

/// The cores that the daemon may use now, which `taskset` can change at any time. They are those of the main thread, which
/// never follows or avoids.
fn daemon_cores() -> Option<CpuSet> {
    sched_getaffinity(Some(getpid())).ok()
}

/// Gives `thread` the normal policy, and all of the daemon's cores.
fn restore(thread: Pid) {
    sys::set_policy(thread, SchedulingPolicy::Normal);
    if let Some(cores) = daemon_cores() {
        let _ = sched_setaffinity(Some(thread), &cores);
    }
}

/// Whether this thread has slept since it last asked.
fn has_slept() -> bool {
    thread_local!(static SLEEP_COUNT: Cell<libc::c_long> = const { Cell::new(0) });
    let count = sys::sleep_count();
    SLEEP_COUNT.replace(count) != count
}

fn open_stat(thread: u32) -> Option<File> {
    File::open(format!("/proc/{thread}/task/{thread}/stat")).ok()
}

/// Whether a thread is running or waiting for a core, and the core that it last ran on.
fn locate(stat: &File) -> Option<(bool, usize)> {
    let mut text = [0; 1024];
    let len = stat.read_at(&mut text, 0).ok()?;
    parse_stat(&text[..len])
}

fn parse_stat(text: &[u8]) -> Option<(bool, usize)> {
    // The fields from the third on follow the program's name, which may have any bytes. The core is field 39.
    let mut fields = str::from_utf8(text.rsplit(|byte| *byte == b')').next()?).ok()?.split_whitespace();
    Some((fields.next()? == "R", fields.nth(35)?.parse().ok()?))
}

impl State {
    fn stop(&mut self) {
        if let Some(follower) = self.follower.take() {
            FOLLOWERS_CORE.store(NO_CORE, Relaxed);
            restore(follower.thread);
        }
    }

    fn back_off(&mut self) {
        self.stop();
        let is_recurring = self.resume_at.is_some_and(|at| at.elapsed() < self.backoff + MIN_BACKOFF);
        self.backoff = if is_recurring { (2 * self.backoff).min(MAX_BACKOFF) } else { MIN_BACKOFF };
        self.resume_at = Some(Instant::now() + self.backoff);
    }
}

/// Makes this thread, which holds no lock, the follower of the thread `pid`. Returns false if it cannot be.
pub fn follow(pid: u32) -> bool {
    thread_local!(static THREAD: Pid = gettid());
    let Some(mut state) = IS_POSSIBLE.then(|| STATE.try_lock()).flatten() else { return false };
    let (thread, now) = (THREAD.with(|thread| *thread), Instant::now());
    if state.resume_at.is_some_and(|at| now < at) {
        return false;
    }
    let stat = match &mut state.follower {
        Some(other) if other.thread != thread => return false,
        Some(own) if own.pid == pid => {
            let was_brisk = now < std::mem::replace(&mut own.served_at, now) + SLOW_REQUEST;
            if now < own.located_at + LOCATE_INTERVAL && (was_brisk || !has_slept()) {
                return true;
            }
            Some(own.stat.clone())
        }
        _ => None,
    };
    // A follower that was starved while holding the lock could not be stopped.
    drop(state);
    let find = || {
        let stat = stat.or_else(|| open_stat(pid).map(Arc::new))?;
        let (_, core) = locate(&stat)?;
        let follower = Follower { thread, pid, stat, core, located_at: now, served_at: now };
        (core < CpuSet::MAX_CPU && daemon_cores()?.is_set(core)).then_some(follower)
    };
    let (new, mut state) = (find(), STATE.lock());
    let old = state.follower.as_ref().map(|old| (old.thread, old.core));
    if old.is_some_and(|(other, _)| other != thread) {
        return false;
    }
    let Some(new) = new else {
        state.stop();
        return false;
    };
    let core = new.core;
    state.follower = Some(new);
    FOLLOWERS_CORE.store(core, Relaxed);
    drop(state);
    if old != Some((thread, core)) {
        move_to(thread, core);
    }
    true
}

fn move_to(thread: Pid, core: usize) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sys::keep_io_priority();
    let _ = sched_setaffinity(None, &cores);
    sys::set_policy(thread, SchedulingPolicy::Idle);
    // Another thread may have stopped the following in between, too early to undo it.
    if STATE.lock().follower.as_ref().is_none_or(|follower| follower.thread != thread) {
        restore(thread);
    }
}

/// Keeps this thread off the follower's core, if there is a follower, until `stop_avoiding`. The scheduler takes that core
/// for a free one, and would let background work hold up the follower's program there.
pub fn avoid_follower() {
    let (core, avoided) = (FOLLOWERS_CORE.load(Relaxed), AVOIDED_CORE.get());
    if core == NO_CORE {
        return stop_avoiding();
    }
    if avoided == Some(core) {
        return;
    }
    let Some(mut other_cores) = daemon_cores() else { return };
    other_cores.unset(core);
    if sched_setaffinity(None, &other_cores).is_ok() && AVOIDED_CORE.replace(Some(core)).is_none() {
        // Otherwise a worker whose read has ended would preempt another, which may hold a lock that the follower needs.
        sys::set_policy(gettid(), SchedulingPolicy::Batch);
    }
}

/// Whether this thread is keeping off a core.
pub fn is_avoiding() -> bool {
    AVOIDED_CORE.get().is_some()
}

/// Gives this thread back the core and the policy that it had before `avoid_follower`.
pub fn stop_avoiding() {
    if AVOIDED_CORE.take().is_some() {
        restore(gettid());
    }
}

/// Gives the follower, if there is one, its policy and its cores back.
pub fn stop_following() {
    if FOLLOWERS_CORE.load(Relaxed) != NO_CORE {
        STATE.lock().stop();
    }
}

/// Call this when requests have been finished slowly, or not at all. It stops a follower that is being starved.
pub fn check_progress() {
    let Some((thread, pid)) = STATE.lock().follower.as_ref().map(|follower| (follower.thread, follower.pid)) else {
        return;
    };
    let is_runnable =
        |pid: u32| open_stat(pid).and_then(|stat| locate(&stat)).is_some_and(|(is_runnable, _)| is_runnable);
    let is_awaited = || is_runnable(thread.as_raw_pid() as u32) && !is_runnable(pid);
    if is_awaited() && !is_running(thread) && is_awaited() {
        STATE.lock().back_off();
    }
}

/// Blocks. A follower that is busy with one long request is runnable too, but is not being starved.
fn is_running(thread: Pid) -> bool {
    let before = sys::cpu_time(thread);
    std::thread::sleep(PROBE_TIME);
    sys::cpu_time(thread).zip(before).is_some_and(|(after, before)| after.saturating_sub(before) >= PROBE_TIME / 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_core_is_found_whatever_its_name() {
        let text = format!("7 (a) R ) S {}5 0 0\n", "0 ".repeat(35));
        assert_eq!(parse_stat(text.as_bytes()), Some((false, 5)));
        assert!(sys::cpu_time(gettid()).unwrap() > Duration::ZERO);
        assert!(locate(&open_stat(gettid().as_raw_pid() as u32).unwrap()).unwrap().0);
    }
}
