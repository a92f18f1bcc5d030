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

#[derive(Default)]
pub struct PathLocks {
    /// Only nodes that are locked have an entry.
    locks: FxHashMap<NodeId, Lock>,
    /// The holders that keep their locks until someone needs one, each with its nodes. Dropping a sender tells its holder.
    idle_holders: Vec<(NodeIds, oneshot::Sender<()>)>,
}

impl PathLocks {
    /// Takes all the locks and returns their nodes, or takes none and returns a future for when to try again.
    pub fn try_lock(&mut self, mut shared: NodeIds, exclusive: NodeIds) -> Result<NodeIds, oneshot::Receiver<()>> {
        let closed = shared.iter().find(|id| self.locks.get(id).is_some_and(|lock| lock.is_closed));
        if let Some(&id) = closed.or_else(|| exclusive.iter().find(|id| self.locks.contains_key(id))) {
            let (lock, (waiter, released)) = (self.locks.entry(id).or_default(), oneshot::channel());
            lock.is_closed = true;
            lock.waiters.push(waiter);
            return Err(released);
        }
        exclusive.iter().for_each(|id| self.locks.entry(*id).or_default().is_closed = true);
        shared.extend(exclusive);
        shared.iter().for_each(|id| self.locks.entry(*id).or_default().holders += 1);
        Ok(shared)
    }

    /// Resolves once someone waits for one of the `held` locks.
    pub fn wanted(&mut self, held: &NodeIds) -> oneshot::Receiver<()> {
        let (holder, wanted) = oneshot::channel();
        if self.idle_holders.len() == self.idle_holders.capacity() {
            self.idle_holders.retain(|(_, holder)| !holder.is_canceled());
        }
        self.idle_holders.extend((!self.is_any_closed(held)).then(|| (held.clone(), holder)));
        wanted
    }

    /// Call this after a failed `try_lock`. Drop the result once the node table is unlocked.
    pub fn take_wanted_holders(&mut self) -> Vec<oneshot::Sender<()>> {
        let all = std::mem::take(&mut self.idle_holders).into_iter();
        let (wanted, others): (Vec<_>, _) = all.partition(|(held, _)| self.is_any_closed(held));
        self.idle_holders = others;
        wanted.into_iter().map(|(_, holder)| holder).collect()
    }

    fn is_any_closed(&self, nodes: &[NodeId]) -> bool {
        nodes.iter().any(|id| self.locks.get(id).is_some_and(|lock| lock.is_closed))
    }

    pub fn is_locked(&self, node: NodeId) -> bool {
        self.locks.contains_key(&node)
    }

    /// Returns the waiters to wake. Drop them once the node table is unlocked, since each goes on in this thread.
    pub fn unlock(&mut self, held: &[NodeId]) -> Vec<oneshot::Sender<()>> {
        let mut woken = Vec::new();
        for id in held {
            let Some(lock) = self.locks.get_mut(id) else { continue };
            lock.holders -= 1;
            if lock.holders == 0 {
                woken.append(&mut lock.waiters);
                self.locks.remove(id);
            }
        }
        woken
    }
}
