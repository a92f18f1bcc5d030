//! The merged namespace: nodes, lookup, listing, placement and rename. Nothing here needs a mount.

mod attrs;
mod create;
mod file;
mod find;
mod list;
mod nodes;
mod number;
mod pinning;
mod pins;
mod place;
mod reach;
mod remove;
mod rename;
mod setup;
mod write_back;
mod xattr;

use std::ffi::OsStr;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Mutex, RwLock};

pub use attrs::Changes;
pub use file::{Handle, Opened, WriteMode};
pub use list::Listing;
pub use nodes::NodeId;
pub use setup::{SetupError, resolve_mountpoint, survey_all};

use crate::config::Config;
use crate::data::Data;
use crate::tier::{Attr, Tier};

pub struct Pool {
    pub data: Arc<Data>,
    config: RwLock<Arc<Config>>,
    /// In search order.
    tiers: RwLock<Arc<[Arc<Tier>]>>,
    /// Never held across I/O. The cache's lock may be taken under it.
    nodes: Mutex<nodes::Nodes>,
    /// The device number of the mount. Held across a reload.
    device: Mutex<u64>,
    notices: (Sender<Notice>, Receiver<Notice>),
    pinned: Mutex<pinning::Pinned>,
    /// Held by whoever changes the pinned files and saves them. No request takes it.
    pinning: Mutex<()>,
    upkeep_wanted: (Sender<()>, Receiver<()>),
}

/// A node's attributes. An answer that gives the kernel a name for it also counts as a reference, until `forget`.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub node: NodeId,
    pub attr: Attr,
    /// False if a slow tier's part in a directory is still being asked for, so that this should not be cached.
    pub settled: bool,
}

/// What the kernel should drop from its caches.
#[derive(Clone)]
pub enum Notice {
    Pages(NodeId),
    Name(NodeId, Arc<OsStr>),
}

impl Pool {
    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub fn tiers(&self) -> Arc<[Arc<Tier>]> {
        self.tiers.read().clone()
    }

    pub fn notices(&self) -> Receiver<Notice> {
        self.notices.1.clone()
    }

    pub fn node_count(&self) -> usize {
        self.nodes.lock().len()
    }

    pub fn forget(&self, node: NodeId, count: u64) {
        let removed = self.nodes.lock().forget(node, count);
        if let Some(nodes::Body::File(file)) = removed.as_ref().map(|node| &node.body)
            && let Some(back) = self.data.back_for(&file.tier).filter(|_| file.orphan.is_some())
        {
            back.abandon((file.tier.id, file.identity.inode));
        }
    }

    /// Never waits. Returns false if the kernel is too far behind to be told.
    fn notify(&self, notice: Notice) -> bool {
        self.notices.0.try_send(notice).is_ok()
    }
}
