//! Path locks, which keep a path true while a request uses it.
//!
//! A request shares the lock of every node on its paths. A rename or removal holds the lock of the node that it takes
//! away exclusively. A request takes all its locks at once or waits holding none, so path locks cannot deadlock.

use futures_channel::oneshot;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::number::NodeId;

pub type NodeIds = SmallVec<[NodeId; 8]>;

#[derive(Default)]
struct Lock {
    holders: u32,
    /// The lock is held exclusively, or someone is waiting to hold it so. New holders must wait.
    is_closed: bool,
    /// Dropping a sender wakes its waiter.
    waiters: Vec<oneshot::Sender<()>>,
}

/// Only nodes that are locked have an entry.
#[derive(Default)]
pub struct PathLocks(FxHashMap<NodeId, Lock>);

impl PathLocks {
    /// Takes all the locks and returns their nodes, or takes none and returns a future for when to try again.
    pub fn try_lock(&mut self, mut shared: NodeIds, exclusive: NodeIds) -> Result<NodeIds, oneshot::Receiver<()>> {
        let closed = shared.iter().find(|id| self.0.get(id).is_some_and(|lock| lock.is_closed));
        if let Some(&id) = closed.or_else(|| exclusive.iter().find(|id| self.0.contains_key(id))) {
            let (lock, (waiter, released)) = (self.0.entry(id).or_default(), oneshot::channel());
            lock.is_closed = true;
            lock.waiters.push(waiter);
            return Err(released);
        }
        exclusive.iter().for_each(|id| self.0.entry(*id).or_default().is_closed = true);
        shared.extend(exclusive);
        shared.iter().for_each(|id| self.0.entry(*id).or_default().holders += 1);
        Ok(shared)
    }

    pub fn is_locked(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    /// Returns the waiters to wake. Drop them once the node table is unlocked, since each goes on in this thread.
    pub fn unlock(&mut self, held: &[NodeId]) -> Vec<oneshot::Sender<()>> {
        let mut woken = Vec::new();
        for id in held {
            let Some(lock) = self.0.get_mut(id) else { continue };
            lock.holders -= 1;
            if lock.holders == 0 {
                woken.append(&mut lock.waiters);
                self.0.remove(id);
            }
        }
        woken
    }
}
