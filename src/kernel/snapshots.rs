//! The listings that open directories are read from. Handles share a listing that has not changed, and all listings
//! together are bounded. A reader whose listing has been dropped goes on in a new one, from the same offset.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;

use crate::pool::NodeId;
use crate::pool::list::Listing;

/// Beyond this many entries in all, the oldest listings are dropped.
const MAX_ENTRIES: usize = 1 << 20;
/// This many listings are kept however large they are, and as many that were closed before their end. The kernel's NFS
/// server opens a directory anew for each piece that it reads.
const MIN_KEPT: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotId(u64);

/// How far the reading of an open directory has got.
#[derive(Default)]
pub struct OpenDir {
    pub snapshot: Option<SnapshotId>,
    pub is_finished: bool,
    /// The kernel keeps what it reads through this handle.
    pub is_kept: bool,
}

struct Snapshot {
    node: NodeId,
    listing: Listing,
    users: usize,
}

#[derive(Default)]
pub struct Snapshots {
    all: BTreeMap<SnapshotId, Snapshot>,
    latest: FxHashMap<NodeId, SnapshotId>,
    /// Each of these counts as a user.
    unfinished: VecDeque<SnapshotId>,
    entry_count: usize,
    last_id: u64,
}

impl Snapshots {
    pub fn get(&self, id: SnapshotId) -> Option<Listing> {
        self.all.get(&id).map(|snapshot| snapshot.listing.clone())
    }

    /// Counts a user of the directory's latest listing, if there is one.
    pub fn use_latest(&mut self, node: NodeId) -> Option<(SnapshotId, Listing)> {
        let id = *self.latest.get(&node)?;
        let snapshot = self.all.get_mut(&id)?;
        snapshot.users += 1;
        Some((id, snapshot.listing.clone()))
    }

    /// Counts a user of `listing`, or of an equal one that is held already.
    pub fn add(&mut self, node: NodeId, listing: Listing) -> (SnapshotId, Listing) {
        let is_same = self.latest.get(&node).and_then(|id| self.get(*id)).is_some_and(|latest| latest == listing);
        if is_same && let Some(shared) = self.use_latest(node) {
            return shared;
        }
        self.last_id += 1;
        let id = SnapshotId(self.last_id);
        self.entry_count += listing.len();
        self.latest.insert(node, id);
        self.all.insert(id, Snapshot { node, listing: listing.clone(), users: 1 });
        while self.entry_count > MAX_ENTRIES && self.all.len() > MIN_KEPT {
            let Some(&oldest) = self.all.keys().next() else { break };
            self.remove(oldest);
        }
        (id, listing)
    }

    /// Takes a user away. `is_finished` says that nobody is likely to read on.
    pub fn release(&mut self, id: SnapshotId, is_finished: bool) {
        if !is_finished {
            self.unfinished.push_back(id);
            if self.unfinished.len() > MIN_KEPT
                && let Some(oldest) = self.unfinished.pop_front()
            {
                self.release(oldest, true);
            }
            return;
        }
        let Some(snapshot) = self.all.get_mut(&id) else { return };
        snapshot.users -= 1;
        if snapshot.users == 0 {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: SnapshotId) {
        let Some(snapshot) = self.all.remove(&id) else { return };
        self.entry_count -= snapshot.listing.len();
        if self.latest.get(&snapshot.node) == Some(&id) {
            self.latest.remove(&snapshot.node);
        }
    }
}
