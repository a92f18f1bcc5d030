//! Keeps a path true while a request uses it.
//!
//! A request shares every node on its paths. A rename or removal has the node that it takes away to itself. Each
//! takes all that it needs at once or waits holding nothing, and none asks twice, so they cannot deadlock.

use std::ffi::OsStr;
use std::path::PathBuf;

use futures_channel::oneshot;
use smallvec::SmallVec;

use super::nodes::Nodes;
use super::{NodeId, Pool};
use crate::base::Result;

type Ids = SmallVec<[NodeId; 8]>;

#[derive(Default)]
pub struct Pin {
    holders: u32,
    /// It is held alone, or someone waits to hold it so.
    closed: bool,
    waiters: Vec<oneshot::Sender<()>>,
}

#[derive(Clone, Copy)]
pub enum Want<'a> {
    Node(NodeId),
    Name(NodeId, &'a OsStr),
    /// A name that is to be taken away.
    Take(NodeId, &'a OsStr),
}

pub struct Pinned<'a> {
    pool: &'a Pool,
    held: Ids,
}

impl Pool {
    pub(super) async fn pin<const N: usize>(&self, wants: [Want<'_>; N]) -> Result<(Pinned<'_>, [PathBuf; N])> {
        if let Some(back) = self.data.back.get().filter(|back| self.tiers().iter().any(|tier| back.must_adopt(tier))) {
            Box::pin(back.adopt(&self.data, &self.tiers())).await;
        }
        loop {
            let attempt = self.nodes.lock().try_pin(&wants)?;
            match attempt {
                Ok((held, paths)) => return Ok((Pinned { pool: self, held }, paths)),
                Err(released) => drop(released.await),
            }
        }
    }
}

type Attempt<const N: usize> = std::result::Result<(Ids, [PathBuf; N]), oneshot::Receiver<()>>;

impl Nodes {
    fn try_pin<const N: usize>(&mut self, wants: &[Want<'_>; N]) -> Result<Attempt<N>> {
        let (mut shared, mut alone) = (Ids::new(), Ids::new());
        let mut paths = wants.map(|_| PathBuf::new());
        for (want, path) in wants.iter().zip(&mut paths) {
            let (Want::Node(node) | Want::Name(node, _) | Want::Take(node, _)) = *want;
            *path = self.path(node, &mut shared)?;
            if let Want::Name(_, name) | Want::Take(_, name) = *want {
                path.push(name);
                (if matches!(want, Want::Take(..)) { &mut alone } else { &mut shared }).extend(self.child(node, name));
            }
        }
        let closed = shared.iter().find(|id| self.pins.get(id).is_some_and(|pin| pin.closed));
        if let Some(&id) = closed.or_else(|| alone.iter().find(|id| self.pins.contains_key(id))) {
            let (pin, (sender, released)) = (self.pins.entry(id).or_default(), oneshot::channel());
            pin.closed = true;
            pin.waiters.push(sender);
            return Ok(Err(released));
        }
        alone.iter().for_each(|id| self.pins.entry(*id).or_default().closed = true);
        shared.extend(alone);
        shared.iter().for_each(|id| self.pins.entry(*id).or_default().holders += 1);
        Ok(Ok((shared, paths)))
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        if self.held.is_empty() {
            return;
        }
        let mut woken = Vec::new();
        let mut nodes = self.pool.nodes.lock();
        for id in &self.held {
            let Some(pin) = nodes.pins.get_mut(id) else { continue };
            pin.holders -= 1;
            if pin.holders == 0 {
                woken.append(&mut pin.waiters);
                nodes.pins.remove(id);
            }
        }
        drop(nodes);
        drop(woken);
    }
}
