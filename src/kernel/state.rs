//! The owner of all that is known of the kernel's caches, and the one place that hands out names and attributes.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use super::grants::{GrantTable, Lifetimes, grant};
use super::lanes::Lanes;
use super::port::{Features, Port};
use super::retries::Retries;
use super::snapshots::Snapshots;
use super::table::Table;
use crate::base::{KERNEL_SLACK, TTL};
use crate::pool::{NodeId, Pool, Stat};
use crate::runtime::Instant;
use crate::runtime::sync::{Mutex, MutexGuard};

const OPEN_GATES: usize = 64;

pub struct Kernel {
    pub pool: Arc<Pool>,
    features: OnceLock<Features>,
    pub(super) lanes: Arc<Lanes>,
    /// Never held across I/O. The pool's nodes, the RAM cache, a watcher and the lanes may be locked under it.
    pub(super) table: Mutex<Table>,
    /// See `lock_opens`.
    open_gates: [Mutex<()>; OPEN_GATES],
    pub(super) retries: Retries,
    pub(super) snapshots: Mutex<Snapshots>,
}

/// Attributes for a reply, and how long the kernel may keep them and their name.
pub struct Shown {
    pub stat: Stat,
    pub lifetimes: Lifetimes,
}

/// What a reply gives the kernel along with a node's attributes.
#[derive(Clone, Copy)]
pub(super) enum Giving<'a> {
    AttrsAlone,
    /// A reference that comes with no name.
    Reference,
    /// A reference, and a name in a directory.
    Name(NodeId, &'a OsStr),
}

impl Kernel {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        let lanes = Lanes::new(pool.clone());
        Arc::new(Self {
            pool,
            features: OnceLock::new(),
            table: Mutex::new(Table::new(GrantTable::new(lanes.clone()))),
            lanes,
            open_gates: std::array::from_fn(|_| Mutex::default()),
            retries: Retries::default(),
            snapshots: Mutex::default(),
        })
    }

    /// Call this at the mount, before the first request.
    pub fn connect(&self, port: Arc<dyn Port>, features: Features) {
        self.lanes.port.get_or_init(|| port);
        self.features.get_or_init(|| features);
        self.table.lock().grants.is_enabled = features.can_expire_names;
        self.watch_tiers();
    }

    pub fn features(&self) -> Features {
        self.features.get().copied().unwrap_or_default()
    }

    pub(super) fn port(&self) -> Option<&dyn Port> {
        self.lanes.port.get().map(|port| &**port)
    }

    /// This never blocks, so it may come before a reply, and under any lock.
    pub(super) fn expire_attrs(&self, node: NodeId) {
        if let Some(port) = self.port() {
            port.expire_attrs(node);
        }
    }

    /// While the result is held, `node` gets no other new handle. Take it before the table.
    pub(super) fn lock_opens(&self, node: NodeId) -> MutexGuard<'_, ()> {
        self.open_gates[FxBuildHasher.hash_one(node) as usize % OPEN_GATES].lock()
    }

    /// Notes that the kernel is getting `stat`, and gives that the longest lifetimes that it may have.
    pub(super) fn show(&self, mut stat: Stat, giving: Giving<'_>) -> Shown {
        let (node, table) = (stat.node, &mut *self.table.lock());
        let known = table.add(node, &stat.attr, u64::from(!matches!(giving, Giving::AttrsAlone)));
        // During a removal, the kernel must keep the count of links from before. A program sees only the attributes
        // that it has asked for, so those of a lookup can have that count.
        let (removals, is_asked_for) = (u32::from(known.removals), matches!(giving, Giving::AttrsAlone));
        if (removals > 0 && is_asked_for) || known.growth_under_pages(stat.attr.size).is_some() {
            // The kernel then ignores these attributes. After growth, `get_attr` sets the size.
            self.expire_attrs(node);
        }
        known.show(&stat.attr);
        if removals > 0 && !is_asked_for {
            (stat.attr.links, stat.is_complete) = (stat.attr.links.saturating_add(removals), false);
        }
        let file = known.file.as_deref();
        let may_change_unseen = file.is_some_and(|file| file.may_change_unseen());
        let may_be_written = file.is_some_and(|file| file.handles.writers > 0 || file.may_be_mapped_for_writing);

        if let Giving::Name(parent, name) = giving {
            note_name(table, node, parent, name);
        }
        let has_name = matches!(giving, Giving::Name(..));
        let is_steady = stat.is_complete && !may_change_unseen;
        let lifetimes = if stat.depends_on_caller || !is_steady {
            // If the attributes depend on who has asked, the kernel must ask again each time that it uses the name.
            let [name, attrs] =
                [!stat.depends_on_caller, is_steady].map(|may_keep| if may_keep { TTL } else { Duration::ZERO });
            Lifetimes { name, attrs }
        } else if may_be_written {
            Lifetimes::SHORT
        } else {
            grant(&mut table.grants, &self.pool, &stat, has_name)
        };

        if has_name && let Some(known) = table.get(node) {
            known.names_expire_at = known.names_expire_at.max(Instant::now() + lifetimes.name + KERNEL_SLACK);
            for (old, links) in self.pool.nodes.lock().take_surplus() {
                self.lanes.prune(old, links);
            }
        }
        Shown { stat, lifetimes }
    }
}

/// Notes that the kernel takes `name` in `parent` to lead to `node`.
pub(super) fn note_name(table: &mut Table, node: NodeId, parent: NodeId, name: &OsStr) {
    table.grants.note_presence(parent, name);
    let Some(known) = table.get(node) else { return };
    let hash = FxBuildHasher.hash_one((parent, name)) as u32;
    if known.last_name.replace(hash).is_some_and(|last| last != hash) {
        table.grants.note_new_name(node);
    }
}
