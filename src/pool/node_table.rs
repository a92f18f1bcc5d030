//! The nodes behind their lock, and the path locks on them.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use futures_channel::oneshot;

use super::nodes::Nodes;
use super::number::{NodeId, Numbering};
use super::path_lock::NodeIds;
use crate::base::Result;
use crate::runtime::Signal;
use crate::runtime::sync::{Mutex, MutexGuard};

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
    /// Never held across I/O. No other lock is taken under it.
    nodes: Mutex<Nodes>,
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
        Arc::new(Self { nodes: Mutex::new(Nodes::new(numbering)) })
    }

    pub fn lock(&self) -> MutexGuard<'_, Nodes> {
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

    pub fn count(&self) -> usize {
        self.lock().len()
    }

    /// For a log line: a node's path if it still has one, and its tier's name if the node is a file.
    pub fn describe(&self, node: NodeId) -> (Option<PathBuf>, Option<String>) {
        let mut nodes = self.lock();
        let path = nodes.path_of(node).ok();
        (path, nodes.file(node).map(|file| file.tree.tier.name()))
    }
}
