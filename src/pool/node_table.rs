//! The nodes behind their lock, the path locks on them, and the notices that the kernel is sent about them.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use futures_channel::oneshot;

use super::grant_table::{Expiry, Link};
use super::nodes::Nodes;
use super::number::{NodeId, Numbering};
use super::path_lock::NodeIds;
use crate::base::Result;
use crate::runtime::Signal;
use crate::runtime::sync::{Mutex, MutexGuard};

const MAX_NOTICES: usize = 4096;

/// What the kernel should drop from its caches.
#[derive(Clone)]
pub enum Notice {
    Pages(NodeId),
    /// The pages of these bytes.
    Range(NodeId, Range<u64>),
    /// A name in a directory that no longer leads to what the kernel has there.
    Name(NodeId, Arc<OsStr>),
    /// A node, unless it is in use. A file comes with its names.
    Node(NodeId, Vec<Link>),
}

/// A path to lock.
#[derive(Clone, Copy)]
pub enum Want<'a> {
    /// The path of a node.
    Node(NodeId),
    /// A name in a directory, which need not exist.
    Name(NodeId, &'a OsStr),
    /// A name that is to be removed, renamed or replaced. Its node is locked exclusively.
    Exclusive(NodeId, &'a OsStr),
}

pub struct NodeTable {
    /// Never held across I/O. The RAM cache's lock may be taken under it.
    nodes: Mutex<Nodes>,
    notices: (Sender<Notice>, Receiver<Notice>),
}

/// Holds path locks until it is dropped.
pub struct PathGuard {
    table: Arc<NodeTable>,
    held: NodeIds,
}

impl PathGuard {
    /// Resolves once a rename or a removal waits for this guard.
    pub fn wanted(&self) -> oneshot::Receiver<()> {
        self.table.lock().path_locks.wanted(&self.held)
    }
}

impl Drop for PathGuard {
    fn drop(&mut self) {
        if !self.held.is_empty() {
            let woken = self.table.lock().path_locks.unlock(&self.held);
            drop(woken);
        }
    }
}

impl NodeTable {
    pub(super) fn new(numbering: Numbering) -> Arc<Self> {
        Arc::new(Self { nodes: Mutex::new(Nodes::new(numbering)), notices: crossbeam_channel::bounded(MAX_NOTICES) })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Nodes> {
        self.nodes.lock()
    }

    /// Locks each path that is wanted, and returns the paths.
    pub(super) async fn lock_paths<const N: usize>(
        self: &Arc<Self>,
        wants: [Want<'_>; N],
    ) -> Result<(PathGuard, [PathBuf; N])> {
        loop {
            let (released, idle_holders) = {
                let mut nodes = self.lock();
                let (mut shared, mut exclusive) = (NodeIds::new(), NodeIds::new());
                let mut paths = wants.map(|_| PathBuf::new());
                for (want, path) in wants.iter().zip(&mut paths) {
                    let (Want::Node(node) | Want::Name(node, _) | Want::Exclusive(node, _)) = *want;
                    *path = nodes.path(node, &mut shared)?;
                    if let Want::Name(_, name) | Want::Exclusive(_, name) = *want {
                        path.push(name);
                        let list = if matches!(want, Want::Exclusive(..)) { &mut exclusive } else { &mut shared };
                        list.extend(nodes.child(node, name));
                    }
                }
                match nodes.path_locks.try_lock(shared, exclusive) {
                    Ok(held) => return Ok((PathGuard { table: self.clone(), held }, paths)),
                    Err(released) => (released, nodes.path_locks.take_wanted_holders()),
                }
            };
            drop(idle_holders);
            let _ = released.await;
        }
    }

    /// Queues a notice without waiting. The notice is dropped if the kernel is too far behind.
    pub(super) fn notify(&self, notice: Notice) {
        // Notices that only save memory must leave room for the others.
        if !matches!(notice, Notice::Node(..)) || self.notices.0.len() < MAX_NOTICES / 2 {
            let _ = self.notices.0.try_send(notice);
        }
    }

    /// The kernel will send a forget for `node` that stands for no reference.
    pub fn expect_spare_forget(&self, node: NodeId) {
        self.lock().expect_spare_forget(node);
    }

    /// Raised whenever `encode_first_paths` would give something new.
    pub fn first_paths_changed(&self) -> Arc<Signal> {
        self.lock().first_paths.changed.clone()
    }

    pub fn encode_first_paths(&self) -> Vec<u8> {
        self.lock().first_paths.encode()
    }

    /// Call this before the pool is mounted. Returns false if the bytes are damaged.
    pub fn load_first_paths(&self, bytes: &[u8]) -> bool {
        self.lock().first_paths.load(bytes)
    }

    pub fn notices(&self) -> Receiver<Notice> {
        self.notices.1.clone()
    }

    /// Lets the kernel keep answers for longer than the TTL. It must then be sent `expiries` and `expired_names`.
    pub fn enable_grants(&self) {
        self.lock().grants.is_enabled = true;
    }

    pub fn expiries(&self) -> Receiver<Expiry> {
        self.lock().grants.expiries.1.clone()
    }

    pub fn expired_names(&self) -> Receiver<Link> {
        self.lock().grants.expired_names.1.clone()
    }

    /// Call this when the tiers have changed in a way that no watch reports.
    pub fn revoke_all_grants(&self) {
        self.lock().grants.alarm.note_tiers_changed();
    }

    pub fn count(&self) -> usize {
        self.lock().len()
    }

    /// For a log line: a node's path if it still has one, and its tier's name if the node is a file.
    pub fn describe(&self, node: NodeId) -> (Option<PathBuf>, Option<String>) {
        let mut nodes = self.lock();
        let path = nodes.path(node, &mut NodeIds::new()).ok();
        (path, nodes.file(node).map(|file| file.tree.tier.name()))
    }
}
