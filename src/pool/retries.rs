//! Knowing which file a system call has reached by a fresh lookup, when the kernel retries the call after ESTALE.

use std::time::Duration;

use super::number::NodeId;
use crate::backend::Caller;
use crate::base::TTL;
use crate::runtime::Instant;
use crate::runtime::sync::{Mutex, MutexGuard};

/// A retry whose path has no end in sight is forgotten after this long. Slow tiers can make a walk take seconds.
const MAX_WALK: Duration = Duration::from_secs(60);

const MAX_FAILED: usize = 256;

/// A file's node, and how many of the file's names had been found stale by then.
pub(super) type Reached = (NodeId, u32);

struct Retry {
    thread: u32,
    since: Instant,
    /// The thread has not yet come to the end of its path. Its later lookups belong to other system calls.
    is_walking: bool,
    reached: Option<Reached>,
}

/// The threads that have just been answered ESTALE. The kernel retries a system call only once, so `check_names` must
/// let the retry through, and nothing else.
#[derive(Default)]
pub struct Retries {
    retries: Mutex<Vec<Retry>>,
    /// The requests that have found their files stale within the TTL, each with its time.
    failed: Mutex<Vec<(Request, Instant)>>,
}

/// A caller's thread, a node, and the name of an operation.
type Request = (u32, NodeId, &'static str);

impl Retries {
    /// The caller is being answered ESTALE.
    pub fn begin(&self) {
        if !self.is_walking() {
            self.begin_at(None);
        }
    }

    /// The caller's `operation` has found `node` stale. Returns whether the same has just happened, with no lookup
    /// by the caller in between.
    pub(super) fn note_stale(&self, node: NodeId, operation: &'static str) -> bool {
        let (request, mut failed) = ((Caller::carried().pid, node, operation), self.failed.lock());
        failed.retain(|(_, at)| at.elapsed() < TTL);
        let is_repeated = failed.iter().any(|(other, _)| *other == request);
        // The threads that the daemon cannot see cannot be told apart.
        if !is_repeated && request.0 != 0 && failed.len() < MAX_FAILED {
            failed.push((request, Instant::now()));
        }
        is_repeated
    }

    /// Like `begin`, if the kernel is sure to retry the caller's system call once more. Returns whether it is.
    pub(super) fn begin_if_unused(&self) -> bool {
        // The threads that the daemon cannot see cannot be told apart.
        let is_unused = Caller::carried().pid != 0 && self.with_own(|_| ()).is_none();
        is_unused.then(|| self.begin_at(None)).is_some()
    }

    /// Like `begin`. A retry that looks nothing up, as through `/proc/self/fd`, comes back to `reached`.
    pub(super) fn begin_at(&self, reached: Option<Reached>) {
        self.end();
        self.retries.lock().push(Retry {
            thread: Caller::carried().pid,
            since: Instant::now(),
            is_walking: true,
            reached,
        });
    }

    /// Whether a lookup by the caller is part of a retry.
    pub(super) fn is_walking(&self) -> bool {
        self.with_own(|retry| retry.is_walking) == Some(true)
    }

    /// A lookup of the caller's retry has found a file or, with `None`, nothing or a directory.
    pub(super) fn step(&self, reached: Option<Reached>, may_go_on: bool) {
        self.failed.lock().retain(|((thread, ..), _)| *thread != Caller::carried().pid);
        self.with_own(|retry| {
            (retry.reached, retry.is_walking) = (reached, may_go_on);
            if !may_go_on {
                retry.since = Instant::now();
            }
        });
    }

    /// Ends the caller's retry, if any, and returns the file that the retry has reached.
    pub(super) fn end(&self) -> Option<Reached> {
        let (thread, mut retries) = (Caller::carried().pid, self.unexpired());
        let position = retries.iter().position(|retry| retry.thread == thread)?;
        retries.swap_remove(position).reached
    }

    fn with_own<T>(&self, use_retry: impl FnOnce(&mut Retry) -> T) -> Option<T> {
        let thread = Caller::carried().pid;
        self.unexpired().iter_mut().find(|retry| retry.thread == thread).map(use_retry)
    }

    fn unexpired(&self) -> MutexGuard<'_, Vec<Retry>> {
        let mut retries = self.retries.lock();
        retries.retain(|retry| retry.since.elapsed() < if retry.is_walking { MAX_WALK } else { TTL });
        retries
    }
}
