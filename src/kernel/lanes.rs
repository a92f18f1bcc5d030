//! The one way in which notices reach the kernel.
//!
//! The kernel acts on a notice only once it has the locks of the pages, or of the directory, and a request holds those until
//! it is answered. So notices are sent by threads that serve no requests, and each tier's files have a lane of their own.
//! No notice is dropped: those that wait for one node are merged into one that covers them all.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_channel::oneshot;
use rustc_hash::{FxHashMap, FxHashSet};

use super::port::{Notice, Port};
use crate::base::maps::shrink_if_sparse;
use crate::base::ranges::WHOLE_FILE;
use crate::pool::{Link, NodeId, Pool};
use crate::runtime::sync::Mutex;
use crate::runtime::{Signal, sleep, task};
use crate::tier::TierId;

/// A lane that has made no progress for this long gets a further thread, up to `MAX_RUNNERS`.
const STALL_TIME: Duration = Duration::from_millis(10);
const MAX_RUNNERS: usize = 16;
/// A thread with nothing to send ends after this long.
const IDLE_TIME: Duration = Duration::from_secs(10);
const POSTPONEMENT: Duration = Duration::from_millis(100);

/// Resolves when the kernel has acted. The notice is sent whether or not this is kept.
pub type Done = oneshot::Receiver<()>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum LaneId {
    /// The pages and sizes of one tier's files.
    Files(TierId),
    /// The pages that a write waits for. These must not queue behind a notice which waits for that same write.
    WrittenPages(TierId),
    LastWrittenPages(TierId),
    /// Attributes and listings, for which the kernel waits for no request.
    Metadata,
    Names,
    Prunes,
}

/// All that waits to be sent about one node.
#[derive(Default)]
struct Work {
    expires_attrs: bool,
    pages: Option<Range<u64>>,
    grows_to: Option<u64>,
    /// Entries of the node, which is a directory.
    names: FxHashSet<Arc<OsStr>>,
    prune: Option<Vec<Link>>,
    waiters: Vec<oneshot::Sender<()>>,
}

impl Work {
    fn add_pages(&mut self, bytes: Range<u64>) {
        let waiting = self.pages.take().unwrap_or(bytes.clone());
        self.pages = Some(waiting.start.min(bytes.start)..waiting.end.max(bytes.end));
    }

    async fn send(self, port: &dyn Port, node: NodeId) {
        if let Some(bytes) = self.pages {
            port.notify(Notice::Pages(node, bytes)).await;
        }
        if let Some(size) = self.grows_to {
            port.notify(Notice::Grow(node, size)).await;
        }
        // A truncation may have overtaken the new size, so the kernel must ask again.
        if self.expires_attrs || self.grows_to.is_some() {
            port.expire_attrs(node);
        }
        for name in self.names {
            port.notify(Notice::Name((node, name))).await;
        }
        if let Some(links) = self.prune {
            port.notify(Notice::Prune(node, links)).await;
        }
        for waiter in self.waiters {
            let _ = waiter.send(());
        }
    }
}

#[derive(Default)]
struct Lane {
    waiting: FxHashMap<NodeId, Work>,
    /// The nodes of `waiting` that are not `taken`, in order.
    queue: VecDeque<NodeId>,
    /// The nodes whose work is being sent, or is postponed. So a node that is stuck ties up only one thread.
    taken: FxHashSet<NodeId>,
    runner_count: usize,
    /// Wakes each runner that has nothing to send.
    idle: Vec<Arc<Signal>>,
    taken_count: u64,
    is_supervised: bool,
}

pub struct Lanes {
    pool: Arc<Pool>,
    /// Set at the mount. Until then the kernel holds nothing.
    pub port: OnceLock<Arc<dyn Port>>,
    /// No other lock is taken under this one.
    lanes: Mutex<FxHashMap<LaneId, Lane>>,
}

/// Sending. None of these blocks, and any lock may be held.
impl Lanes {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        Arc::new(Self { pool, port: OnceLock::new(), lanes: Mutex::default() })
    }

    pub fn expire_attrs(self: &Arc<Self>, node: NodeId) -> Done {
        self.add(LaneId::Metadata, node, |work| work.expires_attrs = true)
    }

    /// Expires the directory's attributes too.
    pub fn drop_listing(self: &Arc<Self>, dir: NodeId) -> Done {
        self.add(LaneId::Metadata, dir, |work| work.add_pages(WHOLE_FILE))
    }

    /// Expires the file's attributes too.
    pub fn drop_pages(self: &Arc<Self>, tier: TierId, node: NodeId, bytes: Range<u64>) -> Done {
        self.add(LaneId::Files(tier), node, |work| work.add_pages(bytes))
    }

    /// For a write that has yet to be answered. With `is_last_page`, that write may hold the lock of the page.
    pub fn drop_written_pages(
        self: &Arc<Self>,
        tier: TierId,
        node: NodeId,
        bytes: Range<u64>,
        is_last_page: bool,
    ) -> Done {
        let lane = if is_last_page { LaneId::LastWrittenPages(tier) } else { LaneId::WrittenPages(tier) };
        self.add(lane, node, |work| work.add_pages(bytes))
    }

    /// Makes a file `sizes.end` long. The page at its old end goes first, since that page has zeros for the new bytes.
    pub fn grow(self: &Arc<Self>, tier: TierId, node: NodeId, sizes: Range<u64>) -> Done {
        self.add(LaneId::Files(tier), node, |work| {
            work.grows_to = work.grows_to.max(Some(sizes.end));
            work.add_pages(sizes);
        })
    }

    pub fn expire_name(self: &Arc<Self>, (dir, name): Link) -> Done {
        self.add(LaneId::Names, dir, |work| _ = work.names.insert(name))
    }

    pub fn prune(self: &Arc<Self>, node: NodeId, links: Vec<Link>) {
        drop(self.add(LaneId::Prunes, node, |work| work.prune = Some(links)));
    }

    fn add(self: &Arc<Self>, id: LaneId, node: NodeId, edit: impl FnOnce(&mut Work)) -> Done {
        let (waiter, done) = oneshot::channel();
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(id).or_default();
        let is_new = !lane.waiting.contains_key(&node) && !lane.taken.contains(&node);
        let work = lane.waiting.entry(node).or_default();
        edit(work);
        if work.waiters.len() == work.waiters.capacity() {
            work.waiters.retain(|waiter| !waiter.is_canceled());
        }
        work.waiters.push(waiter);
        drop(lanes);

        if is_new {
            self.enqueue(id, node);
        }
        done
    }
}

/// The threads.
impl Lanes {
    fn with_lane<T>(&self, id: LaneId, work: impl FnOnce(&mut Lane) -> T) -> T {
        work(self.lanes.lock().entry(id).or_default())
    }

    fn enqueue(self: &Arc<Self>, id: LaneId, node: NodeId) {
        let (has_runner, needs_supervisor) = self.with_lane(id, |lane| {
            lane.queue.push_back(node);
            if let Some(idle) = lane.idle.pop() {
                idle.raise();
            }
            (lane.runner_count > 0, !std::mem::replace(&mut lane.is_supervised, true))
        });
        if !has_runner {
            self.start_runner(id);
        }
        if needs_supervisor {
            task::spawn(self.clone().supervise(id));
        }
    }

    /// Adds runners to a lane that is stuck, until its queue is empty.
    async fn supervise(self: Arc<Self>, id: LaneId) {
        loop {
            let taken_before = self.with_lane(id, |lane| lane.taken_count);
            sleep(STALL_TIME).await;
            let (is_needed, is_stuck) = self.with_lane(id, |lane| {
                lane.is_supervised = !lane.queue.is_empty();
                (lane.is_supervised, lane.taken_count == taken_before && lane.runner_count < MAX_RUNNERS)
            });
            if !is_needed {
                return;
            }
            if is_stuck {
                self.start_runner(id);
            }
        }
    }

    /// If no thread can be had, the supervisor tries again.
    fn start_runner(self: &Arc<Self>, id: LaneId) {
        self.with_lane(id, |lane| lane.runner_count += 1);
        if task::spawn_service("notices", self.clone().run(id)).is_err() {
            self.with_lane(id, |lane| lane.runner_count -= 1);
        }
    }

    async fn run(self: Arc<Self>, id: LaneId) {
        let signal = Arc::new(Signal::default());
        while let Some(node) = self.next_node(id, &signal).await {
            // A notice that waited for a hung tier would hold up every lookup in its directory. Meanwhile, the entry's
            // attributes have expired, and asking for those shows whether the name is gone.
            if id == LaneId::Names && self.pool.may_be_stuck_in(node) {
                let lanes = self.clone();
                task::spawn(async move {
                    sleep(POSTPONEMENT).await;
                    lanes.give_back(id, node);
                });
            } else {
                let work = self.with_lane(id, |lane| lane.waiting.remove(&node));
                if let Some((work, port)) = work.zip(self.port.get()) {
                    work.send(&**port, node).await;
                }
                self.give_back(id, node);
            }
            // Whoever has waited goes on in this thread, and must do so before the next notice can block it.
            task::yield_now().await;
        }
    }

    /// Takes a node from the queue. `None` if the runner has been idle for so long that it must end.
    async fn next_node(&self, id: LaneId, signal: &Arc<Signal>) -> Option<NodeId> {
        let mut is_tired = false;
        loop {
            {
                let mut lanes = self.lanes.lock();
                let lane = lanes.entry(id).or_default();
                lane.idle.retain(|idle| !Arc::ptr_eq(idle, signal));
                if let Some(node) = lane.queue.pop_front() {
                    lane.taken.insert(node);
                    lane.taken_count += 1;
                    return Some(node);
                }
                if is_tired {
                    lane.runner_count -= 1;
                    lane.queue.shrink_to_fit();
                    shrink_if_sparse(&mut lane.waiting);
                    return None;
                }
                lane.idle.push(signal.clone());
            }
            is_tired = task::timeout(IDLE_TIME, signal.raised()).await.is_none();
        }
    }

    fn give_back(self: &Arc<Self>, id: LaneId, node: NodeId) {
        let has_more = self.with_lane(id, |lane| {
            lane.taken.remove(&node);
            lane.waiting.contains_key(&node)
        });
        if has_more {
            self.enqueue(id, node);
        }
    }
}
