//! Following the one retry that the kernel makes of a system call after ESTALE.
//!
//! The retry looks each name of its path up afresh. So the file that it reaches has had the name during the call, and is the
//! right one whatever has happened since.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use super::port::Call;
use crate::backend::Caller;
use crate::base::TTL;
use crate::pool::NodeId;
use crate::runtime::Instant;
use crate::runtime::sync::{Mutex, MutexGuard};

/// A retry whose path has no end in sight is forgotten after this long. Slow tiers can make a walk take seconds.
const MAX_WALK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Retry {
    thread: u32,
    since: Instant,
    /// The request that has failed. `None` if it may have been part of any system call.
    failed: Option<(Call, NodeId)>,
    /// A hash of the last name that was looked up.
    last_name: Option<u64>,
    /// False if the failed request may have been a retry itself, which the kernel does not repeat.
    is_sure_to_come: bool,
    /// The kernel asks twice for a name that has stopped leading to the file that it knew.
    may_ask_again: bool,
    /// The thread has not yet come to the end of its path. Its later lookups belong to other system calls.
    is_walking: bool,
    /// The file at the end of the path, and how many of the file's names had been found stale by then.
    reached: Option<(NodeId, u32)>,
}

impl Retry {
    pub fn may_be_of(&self, call: Call) -> bool {
        self.failed.is_none_or(|(failed, _)| failed == call)
    }

    /// Whether a `call` on `node` is the retry itself, which has just looked the file up.
    pub fn has_led_to(&self, call: Call, node: NodeId) -> bool {
        self.failed.is_some_and(|(failed, _)| failed == call)
            && self.reached.is_some_and(|(reached, _)| reached == node)
    }

    /// How many names of `node` had been found stale when the retry looked that file up by another. 0 if it has not.
    pub fn stale_count_of(&self, node: NodeId) -> u32 {
        match self.reached {
            Some((reached, stale_count)) if reached == node => stale_count,
            _ => 0,
        }
    }

    /// Whether a `call` on `node` repeats the failed one with no lookup in between, as one through `/proc/self/fd` does.
    pub fn is_bare_repeat(&self, call: Call, node: NodeId) -> bool {
        self.is_sure_to_come
            && self.failed == Some((call, node))
            && self.last_name.is_none()
            && self.since.elapsed() < TTL
    }
}

/// The threads that have just been answered ESTALE.
#[derive(Default)]
pub struct Retries(Mutex<Vec<Retry>>);

impl Retries {
    /// The caller is being answered ESTALE, for the request that has `failed` if that is known.
    pub fn begin(&self, failed: Option<(Call, NodeId)>) {
        self.begin_after(self.end(), failed);
    }

    /// Like `begin`, for a caller whose `earlier` retry has been ended.
    pub fn begin_after(&self, earlier: Option<Retry>, failed: Option<(Call, NodeId)>) {
        self.end();
        let reached = earlier.and_then(|earlier| earlier.reached).map(|(node, _)| node);
        let is_sure_to_come = reached != failed.map(|(_, node)| node);
        let thread = Caller::carried().pid;
        // The threads that the daemon cannot see cannot be told apart.
        let failed = if thread == 0 { None } else { failed };
        self.0.lock().push(Retry {
            thread,
            since: Instant::now(),
            failed,
            last_name: None,
            is_sure_to_come,
            may_ask_again: false,
            is_walking: true,
            reached: None,
        });
    }

    /// The caller's retry, if it has one.
    pub fn own(&self) -> Option<Retry> {
        let thread = Caller::carried().pid;
        self.unexpired().iter().find(|retry| retry.thread == thread).copied()
    }

    /// Whether the caller's lookup of `name` is part of a retry.
    pub fn includes_lookup(&self, name: (NodeId, &OsStr)) -> bool {
        self.own().is_some_and(|retry| {
            retry.is_walking || (retry.may_ask_again && retry.last_name == Some(FxBuildHasher.hash_one(name)))
        })
    }

    /// Whether the caller is on the way along the path of a retry.
    pub fn is_walking(&self) -> bool {
        self.own().is_some_and(|retry| retry.is_walking)
    }

    /// The retry's lookup of `name` has found a file or, with `None`, nothing or a directory.
    pub fn step(&self, name: (NodeId, &OsStr), reached: Option<(NodeId, u32)>, may_go_on: bool) {
        let thread = Caller::carried().pid;
        if let Some(retry) = self.unexpired().iter_mut().find(|retry| retry.thread == thread) {
            // After a name was not found, a second lookup of it may also belong to the thread's next system call.
            if !retry.is_walking && retry.reached.is_none() && reached.is_some() {
                retry.failed = None;
            }
            retry.may_ask_again = retry.is_walking;
            (retry.reached, retry.is_walking, retry.last_name) =
                (reached, may_go_on, Some(FxBuildHasher.hash_one(name)));
            retry.since = Instant::now();
        }
    }

    /// Returns the caller's retry, which `call` ends. The retry of another call may read a symlink on its way, and go on.
    pub fn end_at(&self, call: Call) -> Option<Retry> {
        let retry = self.own()?;
        let goes_on = call == Call::ReadLink && retry.failed.is_none_or(|(failed, _)| failed != call);
        if goes_on { Some(retry) } else { self.end() }
    }

    fn end(&self) -> Option<Retry> {
        let (thread, mut retries) = (Caller::carried().pid, self.unexpired());
        let position = retries.iter().position(|retry| retry.thread == thread)?;
        Some(retries.swap_remove(position))
    }

    fn unexpired(&self) -> MutexGuard<'_, Vec<Retry>> {
        let mut retries = self.0.lock();
        retries.retain(|retry| retry.since.elapsed() < if retry.is_walking { MAX_WALK } else { TTL });
        retries
    }
}
