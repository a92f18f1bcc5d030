//! The simulated kernel's caches and locks, by the rules of Linux's `fs/fuse`, and its side of the daemon's port.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::Range;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::{Mutex, MutexGuard};

use crate::backend::Attr;
use crate::base::PAGE;
use crate::base::ranges::WHOLE_FILE;
use crate::kernel::{Call, Notice, Port, Reach};
use crate::pool::NodeId;

pub type Name = (NodeId, OsString);

#[derive(Default)]
pub struct Page {
    /// `None` unless the page is up to date.
    pub bytes: Option<Vec<u8>>,
    pub is_locked: bool,
}

#[derive(Default)]
pub struct Inode {
    pub lookups: u64,
    pub attr: Option<Attr>,
    pub attrs_expire_at: Duration,
    /// The value of `State::attr_version` at the last change. A reply to an earlier request is ignored.
    pub attr_version: u64,
    pub size: u64,
    /// A write or a truncation is changing the size, and all replies are ignored meanwhile.
    pub is_size_unstable: bool,
    pub pages: BTreeMap<u64, Page>,
    pub listing: Option<Vec<OsString>>,
    pub link_target: Option<OsString>,
    /// Lookups share the inode's lock. A write, or a change of a directory's names, has it alone.
    pub sharers: u32,
    pub is_locked: bool,
    pub handles: u32,
    pub passed_through_handles: u32,
}

#[derive(Default)]
pub struct State {
    pub inodes: BTreeMap<NodeId, Inode>,
    /// The names that were looked up, each with when it expires. A name with no node is absent.
    pub names: BTreeMap<Name, (Option<NodeId>, Duration)>,
    pub attr_version: u64,
    /// What /proc would show of the system calls that threads are in.
    pub reaches: BTreeMap<u32, Reach>,
    /// The threads whose reads have been answered, and which have yet to get a core.
    pub woken: BTreeSet<u32>,
    pub last_stored: Option<Vec<u8>>,
    pub request_count: u64,
    pub calls_under_way: u32,
    waiters: Vec<oneshot::Sender<()>>,
}

impl State {
    pub fn inode(&mut self, node: NodeId) -> &mut Inode {
        self.inodes.entry(node).or_default()
    }

    /// Expires the attributes, and makes the replies that are under way count for nothing.
    pub fn touch(&mut self, node: NodeId) -> &mut Inode {
        self.attr_version += 1;
        let version = self.attr_version;
        let inode = self.inode(node);
        (inode.attr_version, inode.attrs_expire_at) = (version, Duration::ZERO);
        inode
    }

    /// A removal of one of the node's names has been answered.
    pub fn drop_link(&mut self, node: NodeId) {
        if let Some(attr) = &mut self.touch(node).attr {
            attr.links = attr.links.saturating_sub(1);
        }
    }

    /// Bytes up to `end` have been written or stored.
    pub fn extend(&mut self, node: NodeId, end: u64) {
        let inode = self.touch(node);
        inode.size = inode.size.max(end);
    }
}

#[derive(Default)]
pub struct Caches(Mutex<State>);

impl Caches {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Runs `attempt` again after each release of a lock, until it gives something.
    pub async fn wait_for<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let released = {
                let mut state = self.state();
                if let Some(output) = attempt(&mut state) {
                    return output;
                }
                let (sender, released) = oneshot::channel();
                state.waiters.push(sender);
                released
            };
            let _ = released.await;
        }
    }

    /// `unlock` releases some lock.
    pub fn release(&self, unlock: impl FnOnce(&mut State)) {
        let mut state = self.state();
        unlock(&mut state);
        let waiters = std::mem::take(&mut state.waiters);
        drop(state);
        drop(waiters);
    }

    /// Runs `work` with the locks of `nodes`.
    pub async fn locked<T>(&self, nodes: &[NodeId], work: impl Future<Output = T>) -> T {
        let set = |state: &mut State, is_locked| nodes.iter().for_each(|node| state.inode(*node).is_locked = is_locked);
        let is_free = |inode: &mut Inode| !inode.is_locked && inode.sharers == 0;
        self.wait_for(|state| nodes.iter().all(|node| is_free(state.inode(*node))).then(|| set(state, true))).await;
        let output = work.await;
        self.release(|state| set(state, false));
        output
    }

    /// Runs `work` with a share of the lock of `dir`.
    pub async fn shared<T>(&self, dir: NodeId, work: impl Future<Output = T>) -> T {
        self.wait_for(|state| (!state.inode(dir).is_locked).then(|| state.inode(dir).sharers += 1)).await;
        let output = work.await;
        self.release(|state| state.inode(dir).sharers -= 1);
        output
    }

    /// Drops the pages of `bytes` in order, and waits for the lock of each.
    pub async fn invalidate(&self, node: NodeId, bytes: Range<u64>) {
        let (mut next, end) = (bytes.start / PAGE, bytes.end.div_ceil(PAGE));
        let drop_unlocked = |state: &mut State| {
            let pages = &mut state.inode(node).pages;
            while let Some((&number, page)) = pages.range(next..end.max(next)).next() {
                next = number;
                if page.is_locked {
                    return None;
                }
                pages.remove(&number);
            }
            Some(())
        };
        self.wait_for(drop_unlocked).await;
    }

    /// Takes in the attributes of a reply, whose request was sent at `version`. A new size or mtime ends the pages.
    pub async fn take_attrs(&self, node: NodeId, attr: &Attr, expire_at: Duration, version: u64) {
        let has_changed = {
            let mut state = self.state();
            let inode = state.inode(node);
            if inode.attr.is_some() && (inode.attr_version > version || inode.is_size_unstable) {
                return;
            }
            let inode = state.touch(node);
            let has_changed = inode.size != attr.size || inode.attr.is_some_and(|old| old.mtime != attr.mtime);
            (inode.attr, inode.size, inode.attrs_expire_at) = (Some(*attr), attr.size, expire_at);
            has_changed
        };
        if has_changed {
            self.invalidate(node, WHOLE_FILE).await;
        }
    }

    fn assert_unlocked(&self, node: NodeId) {
        let is_locked = self.state().inode(node).pages.values().any(|page| page.is_locked);
        assert!(!is_locked, "a request's thread would wait for the lock of a page");
    }
}

impl Port for Caches {
    fn notify(&self, notice: Notice) -> BoxFuture<'_, ()> {
        let act = async move {
            match notice {
                Notice::Pages(node, bytes) => {
                    {
                        let mut state = self.state();
                        let inode = state.touch(node);
                        (inode.listing, inode.link_target) = (None, None);
                    }
                    self.invalidate(node, bytes).await;
                }
                Notice::Grow(node, size) => {
                    self.state().extend(node, size);
                    let last = (size - 1) / PAGE;
                    self.wait_for(|state| {
                        state.inode(node).pages.get(&last).is_none_or(|page| !page.is_locked).then_some(())
                    })
                    .await;
                }
                Notice::Name((dir, name)) => {
                    self.locked(&[dir], async { self.state().names.remove(&(dir, (*name).into())) }).await;
                }
                // The kernel is free to keep a node.
                Notice::Prune(..) => {}
            }
        };
        act.boxed()
    }

    fn is_stuck_at(&self, node: NodeId, offset: u64) -> bool {
        self.state().inode(node).pages.get(&(offset / PAGE)).is_some_and(|page| page.is_locked)
    }

    fn is_running(&self, pid: u32) -> bool {
        self.state().woken.contains(&pid)
    }

    fn expire_attrs(&self, node: NodeId) {
        self.state().touch(node);
    }

    fn grow(&self, node: NodeId, size: u64) {
        self.assert_unlocked(node);
        self.state().extend(node, size);
    }

    fn store(&self, node: NodeId, bytes: &[u8]) -> bool {
        self.assert_unlocked(node);
        let mut state = self.state();
        if state.inode(node).size < bytes.len() as u64 {
            state.extend(node, bytes.len() as u64);
        }
        for (number, part) in (0..).zip(bytes.chunks(PAGE as usize)) {
            let mut page = part.to_vec();
            page.resize(PAGE as usize, 0);
            state.inode(node).pages.entry(number).or_default().bytes = Some(page);
        }
        state.last_stored = Some(bytes.to_vec());
        true
    }

    fn reach(&self, pid: u32, _: Call) -> Option<Reach> {
        Some(self.state().reaches.get(&pid).copied().unwrap_or(Reach::Unknown))
    }
}
