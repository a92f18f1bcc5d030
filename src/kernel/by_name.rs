//! Making a call by name reach what has that name now.
//!
//! The kernel trusts a name for its lifetime, and asks for a file by its node alone. So `chmod("log")` and `fchmod` of an
//! open `log` arrive as the same request, also after another program has replaced `log`. The first must be answered ESTALE,
//! upon which the kernel looks the path up afresh and tries again. The second must reach the open file.
//!
//! A file can also have gained a name. Suppose that `log` is renamed to `log.1` outside the pool, and `log.1` is then looked
//! up. For the rest of the TTL, an open of `log` arrives as an open of that same node, whose path is now good. So each of a
//! file's names is checked, and any stale one leads to one ESTALE.

use std::ffi::OsStr;
use std::time::Duration;

use super::port::{Call, Reach};
use super::retries::Retry;
use super::state::{Giving, Kernel, Shown};
use super::table::{KERNEL_SLACK, Known};
use crate::backend::{Caller, Kind};
use crate::base::{Errno, Error, Result, TTL, errno};
use crate::pool::{FileNode, NodeId, Prefer, export, lookup};
use crate::runtime::{Instant, sleep, task};

/// Of a file's other names, only this many of the most recently used are checked.
const MAX_CHECKED_NAMES: usize = 8;
/// How often a retry looks a name up whose file is replaced before it can be held.
const MAX_LOOKUPS: usize = 16;
/// A caller that is still running after this many pauses is taken to have come by a path.
const MAX_PAUSES: u32 = 200;
const PAUSE: Duration = Duration::from_micros(500);

impl Kernel {
    /// Runs `attempt`, which serves a `call` on `node`, so that it reaches the file that the program means.
    pub(super) async fn by_name<T, F>(&self, node: NodeId, call: Call, attempt: impl Fn(Prefer) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let retry = self.retries.end_at(call);
        let is_retry = retry.is_some_and(|retry| retry.has_led_to(call, node));

        let is_open_on_server = |file: &mut FileNode| !file.open.is_empty() && file.tree.tier.fs.has_remote_part();
        let may_use_descriptor = !matches!(call, Call::Open | Call::Link | Call::ReadLink);
        // A path is cheaper to check than a caller, except on a server.
        let asks_caller_first = may_use_descriptor && self.pool.nodes.lock().file(node).is_some_and(is_open_on_server);
        let mut prefer = Prefer::Path;
        if asks_caller_first && Box::pin(self.reach(call)).await == Reach::Descriptor {
            prefer = Prefer::OpenFile;
        } else if !is_retry
            && !matches!(call, Call::ReadLink | Call::GetXattr | Call::ListXattrs)
            && self.may_have_come_by_stale_name(node, call, retry).await
        {
            self.retries.begin(Some((call, node)));
            return Err(Error::because(Errno::STALE, "another program has taken one of the file's names"));
        }

        let mut is_last_attempt = prefer == Prefer::OpenFile;
        loop {
            let error = match attempt(prefer).await {
                Err(error @ errno!(STALE | ACCESS)) if !is_last_attempt => error,
                outcome => return outcome,
            };
            is_last_attempt = true;
            prefer = match Box::pin(self.other_way(node, call, &error, retry)).await? {
                Some(other) => other,
                None => {
                    if error.errno == Errno::STALE && !is_retry {
                        self.retries.begin(Some((call, node)));
                    }
                    return Err(error);
                }
            };
        }
    }

    /// For a `call` whose path has failed with `error`: how else to reach the file, if that is the right one all the same.
    async fn other_way(&self, node: NodeId, call: Call, error: &Error, retry: Option<Retry>) -> Result<Option<Prefer>> {
        let descriptors = |file: &mut FileNode| (file.open_on_tier().is_some(), file.held.strong_count() > 0);
        let Some((is_open, is_held)) = self.pool.nodes.lock().file(node).map(descriptors) else { return Ok(None) };
        let is_stale = error.errno == Errno::STALE;
        let has_no_names = self.table.lock().get(node).is_some_and(|known| known.names_expire_at <= Instant::now());
        let has_no_path = has_no_names || retry.is_some_and(|retry| retry.is_bare_repeat(call, node));
        let has_just_had_name = retry.is_some_and(|retry| retry.has_led_to(call, node));
        if is_stale && ((is_open && has_no_path) || ((is_open || is_held) && has_just_had_name)) {
            return Ok(Some(Prefer::OpenFile));
        }
        match self.reach(call).await {
            Reach::Descriptor | Reach::FileHandle if is_open => Ok(Some(Prefer::OpenFile)),
            Reach::FileHandle if is_stale => export::find_again(&self.pool, node).await.map(|()| Some(Prefer::Path)),
            _ => Ok(None),
        }
    }

    pub(super) async fn reach(&self, call: Call) -> Reach {
        let pid = Caller::carried().pid;
        for _ in 0..MAX_PAUSES {
            if let Some(reach) = self.port().and_then(|port| port.reach(pid, call)) {
                return reach;
            }
            sleep(PAUSE).await;
        }
        Reach::Unknown
    }

    /// Call this before a request is answered with `error`.
    pub fn note_failure(&self, error: &Error) {
        if error.errno == Errno::STALE && !self.retries.is_walking() {
            self.retries.begin(None);
        }
    }

    async fn may_have_come_by_stale_name(&self, node: NodeId, call: Call, retry: Option<Retry>) -> bool {
        let stale_count = self.count_stale_names(node).await;
        let is_cleared =
            retry.is_some_and(|retry| retry.reached == Some((node, stale_count)) || retry.is_bare_repeat(call, node));
        stale_count > 0 && !is_cleared && Box::pin(self.reach(call)).await == Reach::Unknown
    }

    /// A lookup that is part of a retry. The kernel will not try a third time, so a file that it finds is kept within reach.
    pub(super) async fn look_up_for_retry(&self, parent: NodeId, name: &OsStr) -> Result<Shown> {
        let mut found = lookup::look_up_name(&self.pool, parent, name).await;
        for _ in 0..MAX_LOOKUPS {
            let Some(node) = found.as_ref().ok().filter(|stat| !stat.attr.is_dir()).map(|stat| stat.node) else {
                break;
            };
            match lookup::hold(&self.pool, node).await {
                Err(errno!(STALE)) => lookup::forget(&self.pool, node, 1),
                held => {
                    task::spawn(async move {
                        sleep(TTL).await;
                        drop(held);
                    });
                    break;
                }
            }
            found = lookup::look_up_name(&self.pool, parent, name).await;
        }

        let shown = found.map(|stat| self.show(stat, Giving::Name(parent, name)));
        let stat = shown.as_ref().ok().map(|shown| &shown.stat);
        let reached = match stat {
            Some(file) if !file.attr.is_dir() => Some((file.node, self.count_stale_names(file.node).await)),
            _ => None,
        };
        self.retries.step(
            (parent, name),
            reached,
            stat.is_some_and(|stat| matches!(stat.attr.kind, Kind::Directory | Kind::Symlink)),
        );
        shown
    }

    /// A count of the names that have stopped leading to the file `node`. 0 if the kernel can be trusting none of them.
    async fn count_stale_names(&self, node: NodeId) -> u32 {
        let has_other_names = |known: &mut Known| known.other_names_expire_at.is_some_and(|at| Instant::now() < at);
        if self.table.lock().get(node).is_some_and(has_other_names) {
            Box::pin(self.drop_stale_names(node)).await;
        }
        match self.pool.nodes.lock().file(node).and_then(|file| file.stale_names) {
            Some((count, found_at)) if found_at.elapsed() < TTL + KERNEL_SLACK => count,
            _ => 0,
        }
    }

    async fn drop_stale_names(&self, node: NodeId) {
        let others = self.pool.nodes.lock().other_names(node, MAX_CHECKED_NAMES);
        for ((parent, name), file) in others {
            if !file.has_left_its_path().await {
                continue;
            }
            let mut nodes = self.pool.nodes.lock();
            // The pool itself may have renamed the file meanwhile.
            if nodes.child(parent, &name) != Some(node) {
                continue;
            }
            nodes.unlink_stale(parent, &name);
            drop(self.lanes.expire_name((parent, name)));
        }
    }
}
