//! The pool: the owners of state that its operations work with.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::node_table::{NodeTable, PathGuard, Want};
use super::number::{NodeId, Numbering};
use super::resolver::{Found, Resolver};
use crate::backend::{Attr, Caller};
use crate::base::Result;
use crate::config::{Config, Prefetch, Recheck};
use crate::files::Files;
use crate::names::{StrictGuard, Tree, TreeList, Trees};
use crate::pinning::{Pins, SavedPins, Upkeep};
use crate::prefetch::{StatAhead, Walker};
use crate::runtime::AsyncLock;
use crate::runtime::sync::{Mutex, RwLock};

pub struct Pool {
    pub nodes: Arc<NodeTable>,
    pub resolver: Arc<Resolver>,
    pub files: Arc<Files>,
    pub pins: Pins,
    pub pin_upkeep: Upkeep,
    pub walker: Arc<Walker>,
    pub(super) stat_ahead: StatAhead,
    /// The lines of the placement rules that the log has said cannot be followed.
    pub(super) passed_rules: Mutex<BTreeSet<usize>>,
    /// Held across a search for the file that a file handle names.
    pub(super) searching: AsyncLock,
    config: RwLock<Arc<Config>>,
}

/// A node's attributes. If the reply gives the kernel a name for the node, it counts as a reference until `forget`.
#[derive(Clone)]
pub struct Stat {
    pub node: NodeId,
    pub attr: Attr,
    /// Set along with a reference. See `FileNode::generation`.
    pub generation: u32,
    /// The tier of the copy that is shown. `None` for a directory that has been removed.
    pub tree: Option<Arc<Tree>>,
    /// False if a slow tier's copy of a directory is still being asked for.
    pub is_complete: bool,
    /// Another user would get other attributes.
    pub depends_on_caller: bool,
}

impl Stat {
    pub(super) fn new(node: NodeId, tree: &Arc<Tree>, attr: Attr, is_complete: bool) -> Self {
        let as_owned = as_callers_own(tree, attr);
        let (attr, depends_on_caller) = (as_owned.unwrap_or(attr), as_owned.is_some());
        Self { node, attr, generation: 0, tree: Some(tree.clone()), is_complete, depends_on_caller }
    }

    pub(super) fn of_removed_dir(node: NodeId, attr: Attr) -> Self {
        Self { node, attr, generation: 0, tree: None, is_complete: true, depends_on_caller: false }
    }
}

/// On a default ntfs-3g mount, root owns every file, and yet anyone may set a file's mode and times. The kernel lets
/// only the owner do that through the pool, so each caller is shown as the owner there. `None` for any other file.
pub(super) fn as_callers_own(tree: &Tree, attr: Attr) -> Option<Attr> {
    let is_anyones = attr.uid == 0 && attr.permissions == 0o777 && tree.tier.fs.trust_of(attr.inode).ignores_owners;
    is_anyones.then(|| Attr { uid: Caller::current().uid, ..attr })
}

impl Pool {
    pub fn new(config: Config, trees: Trees, files: Arc<Files>, pins: SavedPins) -> Arc<Self> {
        let trees = TreeList::new(trees);
        let resolver = Resolver::new(trees.clone());
        Arc::new(Self {
            nodes: NodeTable::new(Numbering { only_32_bits: config.inode32 }),
            pins: Pins::new(files.clone(), resolver.clone(), pins),
            pin_upkeep: Upkeep::default(),
            walker: Walker::new(config.cache.prefetch == Prefetch::Segment, files.clone(), trees),
            stat_ahead: StatAhead::default(),
            passed_rules: Mutex::default(),
            searching: AsyncLock::default(),
            resolver,
            files,
            config: RwLock::new(Arc::new(config)),
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// In search order.
    pub fn trees(&self) -> Trees {
        self.resolver.trees()
    }

    pub fn reconfigure(&self, config: Config, trees: Trees) {
        self.resolver.trees.replace(trees);
        self.pins.subscribe();
        *self.config.write() = Arc::new(config);
        self.passed_rules.lock().clear();
    }

    /// Forgets what is known of `path` and all beneath it, which another program has changed on a tier.
    pub async fn rescan(&self, path: &Path) {
        for tree in self.trees().iter().filter(|tree| !tree.tier.health.is_offline()) {
            // The directories on the way may be new too.
            let mut top = path;
            for dir in path.ancestors().skip(1) {
                if tree.lookups.is_known_dir(dir).await {
                    break;
                }
                top = dir;
            }
            tree.table.invalidate(top);
        }
    }

    /// Whether a request in the directory `dir` may be waiting for a tier that does not answer.
    pub fn may_be_stuck_in(&self, dir: NodeId) -> bool {
        let is_slow = |tree: &Arc<Tree>| tree.tier.health.is_unresponsive() && !tree.tier.health.is_offline();
        self.trees().iter().any(is_slow) && (dir == NodeId::ROOT || self.nodes.lock().path_locks.is_locked(dir))
    }

    /// Hold the result across a change of names or of a directory, which must act on what the tiers really have. It is
    /// empty if no tier's `recheck` relaxes anything.
    pub(super) fn be_strict(&self) -> Vec<StrictGuard> {
        let trees = self.trees();
        trees.iter().filter(|tree| tree.tier.recheck() != Recheck::Open).map(|tree| tree.table.be_strict()).collect()
    }

    /// Locks each path that is wanted, and returns the paths. Every operation on a name starts here.
    pub(super) async fn lock_paths<const N: usize>(&self, wants: [Want<'_>; N]) -> Result<(PathGuard, [PathBuf; N])> {
        self.files.catch_up(|| self.trees()).await;
        self.nodes.lock_paths(wants).await
    }

    /// Counts a reference from the kernel to what was `found` at `path`, in the directory `parent`.
    pub(super) fn add_reference(&self, parent: NodeId, path: &Path, found: &Found) -> Stat {
        let (tree, attr) = (&found.copy.tree, self.files.current_attr(&found.copy.tree, found.copy.attr));
        let mut nodes = self.nodes.lock();
        let old_node = path.file_name().and_then(|name| nodes.child(parent, name));
        let before = old_node.and_then(|old| nodes.file(old));
        let before = before.filter(|old| old.tree.tier.id == tree.tier.id).map(|old| old.identity.inode);
        // `cp` skips a file whose number changes between its `stat` and its open.
        if let Some((old_node, _)) = old_node.zip(before).filter(|(_, old)| *old != attr.inode)
            && tree.tier.fs.trust_of(attr.inode).renumbers_idle_files()
        {
            nodes.renumber(old_node, &attr);
        }
        let node = match attr.is_dir() {
            true => nodes.reference_dir(parent, path, tree),
            false => nodes.reference_file(path.file_name().map(|name| (parent, name)), tree, &attr),
        };
        nodes.show_dir_owner(node, attr.uid, false);
        let generation = nodes.file(node).map_or(0, |file| file.generation());
        drop(nodes);
        // Where numbers follow names, a pinned file may merely have a new number, since its directory was renamed.
        let replaced = before.filter(|old| *old != attr.inode && old.generation == attr.inode.generation);
        if let Some(old) = replaced.filter(|_| !self.pins.is_pinned_as(path, attr.inode)) {
            self.files.forget_replaced(tree, old, attr.inode, path);
        }
        Stat { generation, ..Stat::new(node, tree, attr, found.is_complete) }
    }
}
