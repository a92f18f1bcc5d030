//! Noticing which program has woken a disk.
//!
//! Asking a disk whether it spins can wake it. So a *wake* is any call that reaches the disk after the pool has left the disk
//! alone for `IDLE_TIME`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::backend::Caller;
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;

const IDLE_TIME: Duration = Duration::from_secs(120);
/// Finding out whether a call has reached the disk takes two system calls, so a busy disk is looked at only this often.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Wake {
    pub at: Instant,
    pub idle_time: Duration,
    pub caller: Caller,
    pub program: String,
    /// `None` for a call about the whole tier, such as a sync.
    pub path: Option<PathBuf>,
}

struct State {
    used_at: Instant,
    /// For each thread whose call is running on an idle disk, the longest path that the call has used.
    paths: Vec<(u32, PathBuf)>,
    count: u64,
    last: Option<Wake>,
}

pub struct Wakes {
    is_idle: AtomicBool,
    state: Mutex<State>,
}

impl Wakes {
    pub(super) fn new() -> Self {
        let state = State { used_at: Instant::now(), paths: Vec::new(), count: 0, last: None };
        Self { is_idle: AtomicBool::new(false), state: Mutex::new(state) }
    }

    /// How many wakes there have been, and the last one.
    pub fn report(&self) -> (u64, Option<Wake>) {
        let state = self.state.lock();
        (state.count, state.last.clone())
    }

    /// Whether the pool has used the disk so lately that it will not have spun down.
    pub fn is_awake(&self) -> bool {
        self.state.lock().used_at.elapsed() < IDLE_TIME
    }

    /// Call this before a call to the disk. If it returns the call's start, pass that to `end_call`.
    pub(super) fn begin_call(&self) -> Option<Instant> {
        let (now, state) = (Instant::now(), self.state.lock());
        self.is_idle.store(now.since(state.used_at) >= IDLE_TIME, Relaxed);
        (now.since(state.used_at) >= SAMPLE_INTERVAL).then_some(now)
    }

    /// Notes that the current call is about `path`.
    pub(super) fn note_path(&self, path: &Path) {
        if !self.is_idle.load(Relaxed) {
            return;
        }
        let (thread, paths) = (Caller::carried().pid, &mut self.state.lock().paths);
        match paths.iter_mut().find(|(other, _)| *other == thread) {
            Some((_, known)) if path.starts_with(&known) => *known = path.to_owned(),
            Some(_) => {}
            None => paths.push((thread, path.to_owned())),
        }
    }

    /// Returns the wake, if the call was one.
    pub(super) fn end_call(&self, started: Instant, has_reached_disk: bool) -> Option<Wake> {
        let (thread, mut state) = (Caller::carried().pid, self.state.lock());
        let path = state.paths.extract_if(.., |(other, _)| *other == thread).next().map(|(_, path)| path);
        if !has_reached_disk {
            return None;
        }
        let idle_time = started.since(std::mem::replace(&mut state.used_at, Instant::now()));
        state.paths.clear();
        self.is_idle.store(false, Relaxed);
        drop(state);
        if idle_time < IDLE_TIME {
            return None;
        }
        let caller = Caller::current();
        let wake = Wake { at: started, idle_time, caller, program: caller.program(), path };
        let mut state = self.state.lock();
        (state.count, state.last) = (state.count + 1, Some(wake.clone()));
        Some(wake)
    }
}
