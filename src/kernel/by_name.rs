//! Making a call by name reach what has that name now.
//!
//! The kernel trusts a name for its lifetime, and asks for a file by its node alone. So `chmod("log")` and `fchmod` of an
//! open `log` arrive as the same request, also after another program has replaced `log`. The first must be answered ESTALE,
//! upon which the kernel looks the path up afresh and tries again. The second must reach the open file.

use std::ffi::OsStr;
use std::time::Duration;

use super::port::{Call, Reach};
use super::retries::Retry;
use super::state::{Giving, Kernel, Shown};
use crate::backend::{Caller, Kind};
use crate::base::{Errno, Error, Result, TTL, errno};
use crate::pool::{FileNode, Link, NodeId, Prefer, export, lookup, open};
use crate::runtime::{Instant, sleep, task};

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
        let only_reads = matches!(call, Call::ReadLink | Call::GetXattr | Call::ListXattrs);
        let mut prefer = if asks_caller_first && Box::pin(self.reach(call)).await == Reach::Descriptor {
            Prefer::OpenFile
        } else if is_retry || only_reads || retry.is_some_and(|retry| retry.is_bare_repeat(call, node)) {
            Prefer::Path
        } else {
            Prefer::EveryName { cleared: retry.map_or(0, |retry| retry.stale_count_of(node)) }
        };

        let mut is_last_attempt = prefer == Prefer::OpenFile;
        loop {
            let error = match attempt(prefer).await {
                Err(error @ errno!(STALE | ACCESS)) if !is_last_attempt => error,
                outcome => return outcome,
            };
            // The other names are of no concern to a call that has used none.
            if matches!(prefer, Prefer::EveryName { .. })
                && self.expire_stale_names(node)
                && Box::pin(self.reach(call)).await != Reach::Unknown
            {
                prefer = Prefer::Path;
                continue;
            }

            is_last_attempt = true;
            prefer = match Box::pin(self.other_way(node, call, &error, retry)).await? {
                Some(other) => other,
                None => {
                    if error.errno == Errno::STALE && !is_retry {
                        self.retries.begin_after(retry, Some((call, node)));
                    }
                    return Err(error);
                }
            };
        }
    }

    /// Has the kernel look up again each name that has been found stale. Returns whether there is any.
    fn expire_stale_names(&self, node: NodeId) -> bool {
        let stale: Vec<Link> = match self.pool.nodes.lock().earlier_names(node) {
            Some(earlier) => earlier.stale().cloned().collect(),
            None => return false,
        };
        for link in &stale {
            drop(self.lanes.expire_name(link.clone()));
        }
        !stale.is_empty()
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
            // A file that was opened lazily is looked for under the name that it has now.
            Reach::Descriptor => Ok(open::complete_deferred(&self.pool, node).await.then_some(Prefer::OpenFile)),
            Reach::FileHandle if is_stale => export::find_again(&self.pool, node).await.map(|()| Some(Prefer::Path)),
            _ => Ok(None),
        }
    }

    /// Fails `call` with ESTALE, upon which the kernel looks `node` up afresh and repeats the call. Call this only
    /// outside a retry. It lets the call go on for the NFS server, which would pass the error on, and for a caller that
    /// the daemon cannot see, whose retry it could not tell from a first try.
    pub(super) async fn ask_for_retry(&self, call: Call, node: NodeId) -> Result<()> {
        if Caller::carried().pid == 0 || Box::pin(self.reach(call)).await == Reach::FileHandle {
            return Ok(());
        }
        self.retries.begin(Some((call, node)));
        Err(Errno::STALE.into())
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

    /// A lookup that is part of a retry. The kernel will not try a third time, so a file that it finds is kept within reach.
    pub(super) async fn look_up_for_retry(&self, parent: NodeId, name: &OsStr) -> Result<Shown> {
        let (mut found, mut stale_count) = (lookup::look_up_name(&self.pool, parent, name).await, 0);
        for _ in 0..MAX_LOOKUPS {
            let node = match &found {
                Ok(stat) if !stat.attr.is_dir() => stat.node,
                _ => break,
            };
            let outcome = lookup::hold(&self.pool, node, parent, name).await;
            self.expire_stale_names(node);
            match outcome {
                Err(errno!(STALE)) => lookup::forget(&self.pool, node, 1),
                Err(_) => break,
                Ok(held) => {
                    stale_count = held.stale_count;
                    task::spawn(async move {
                        sleep(TTL).await;
                        drop(held.fd);
                    });
                    break;
                }
            }
            found = lookup::look_up_name(&self.pool, parent, name).await;
        }

        let (reached, may_go_on) = match &found {
            Ok(stat) if stat.attr.is_dir() => (None, true),
            Ok(stat) => (Some((stat.node, stale_count)), stat.attr.kind == Kind::Symlink),
            Err(_) => (None, false),
        };
        self.retries.step((parent, name), reached, may_go_on);
        Ok(self.show(found?, Giving::Name(parent, name)))
    }
}
