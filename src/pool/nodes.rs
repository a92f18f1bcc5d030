//! The files and directories that the kernel knows, and their names.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::arrivals::{Arrivals, Line};
use super::earlier_names::EarlierNames;
use super::first_paths::FirstPaths;
use super::number::{Link, NodeId, Numbering};
use super::path_lock::{NodeIds, PathLocks};
use super::whereabouts::Whereabouts;
use crate::backend::{Attr, Identity, Inode, Version};
use crate::base::hash::stable_hash;
use crate::base::maps::shrink_if_sparse;
use crate::base::{Errno, Error, Result};
use crate::files::{FileRef, Handle, Remains, Route};
use crate::names::Tree;
use crate::runtime::Instant;
use crate::tier::{TierFd, TierFile, TierId};

/// Longer than the kernel can go on checking callers against an owner that it was shown.
const OWNER_SETTLE_TIME: Duration = Duration::from_secs(3);

pub struct Node {
    /// How many references the kernel holds.
    lookups: u64,
    line: Line,
    /// The node's known names, the most recently used first. A directory has at most one.
    pub links: SmallVec<[Link; 1]>,
    pub body: Body,
}

pub enum Body {
    Dir {
        children: HashMap<Arc<OsStr>, NodeId>,
        /// The directory's last attributes, once it has been removed.
        remains: Option<Box<Attr>>,
        /// The owner that the kernel was last shown.
        owner: Option<u32>,
        /// When the kernel was last shown another owner, by no request of its own.
        owner_changed_at: Option<Instant>,
    },
    /// Anything but a directory.
    File(FileNode),
}

pub struct FileNode {
    pub tree: Arc<Tree>,
    pub identity: Identity,
    /// As the file was last seen.
    pub version: Version,
    /// The file's open handles.
    pub open: Vec<Arc<Handle>>,
    /// Leads to a file that has lost its last known name while the kernel may still use it.
    pub orphan: Option<Arc<TierFd>>,
    /// Set once the file has had a second name, or has lost one to another program.
    earlier_names: Option<Box<EarlierNames>>,
    /// Leads to the file for as long as someone keeps the result of `lookup::hold`.
    pub held: Weak<TierFd>,
}

pub struct Nodes {
    nodes: FxHashMap<NodeId, Box<Node>>,
    by_inode: FxHashMap<(TierId, Inode), NodeId>,
    arrivals: Arrivals,
    numbering: Numbering,
    pub first_paths: FirstPaths,
    pub whereabouts: Whereabouts,
    pub path_locks: PathLocks,
}

impl FileNode {
    /// Tells the file from an earlier one with the same number, in a file handle.
    pub fn generation(&self) -> u32 {
        self.identity.born.map_or(0, |born| stable_hash(&[&born.as_nanos().to_le_bytes()]) as u32)
    }

    pub fn reached_by(&self, route: Route) -> FileRef {
        FileRef { tree: self.tree.clone(), identity: self.identity, route }
    }

    pub fn is_open_for_writing(&self) -> bool {
        self.open.iter().any(|open| open.file().is_writable())
    }

    /// The newest of the open files that has a descriptor.
    pub fn open_on_tier(&self) -> Option<&Arc<TierFile>> {
        self.open.iter().map(|open| open.file()).rfind(|open| !open.is_deferred())
    }
}

impl Nodes {
    pub fn new(numbering: Numbering) -> Self {
        let root = Node { lookups: 1, line: Line::Dirs, links: SmallVec::new(), body: Self::new_dir() };
        Self {
            nodes: [(NodeId::ROOT, Box::new(root))].into_iter().collect(),
            by_inode: FxHashMap::default(),
            arrivals: Arrivals::default(),
            first_paths: FirstPaths::default(),
            whereabouts: Whereabouts::default(),
            numbering,
            path_locks: PathLocks::default(),
        }
    }

    fn new_dir() -> Body {
        Body::Dir { children: HashMap::new(), remains: None, owner: None, owner_changed_at: None }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn get(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(&id).map(Box::as_ref).ok_or_else(|| Error::because(Errno::STALE, "the node has been forgotten"))
    }

    pub fn body(&mut self, id: NodeId) -> Option<&mut Body> {
        self.nodes.get_mut(&id).map(|node| &mut node.body)
    }

    pub fn file(&mut self, id: NodeId) -> Option<&mut FileNode> {
        if let Body::File(file) = self.body(id)? { Some(file) } else { None }
    }

    pub fn child(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        if let Body::Dir { children, .. } = &self.nodes.get(&parent)?.body { children.get(name).copied() } else { None }
    }

    /// The known entries of the directory `id`, in the order of their numbers.
    pub fn children(&self, id: NodeId) -> Vec<NodeId> {
        let Ok(Node { body: Body::Dir { children, .. }, .. }) = self.get(id) else { return Vec::new() };
        let mut children: Vec<NodeId> = children.values().copied().collect();
        children.sort_unstable();
        children
    }

    /// The known names of `id`, the most recently used first.
    pub fn links(&self, id: NodeId) -> &[Link] {
        self.get(id).map_or(&[], |node| &node.links)
    }

    /// The node at `path`, if each name on the way is known.
    pub fn at(&self, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(NodeId::ROOT, |dir, name| self.child(dir, name))
    }

    pub fn of_inode(&self, tier: TierId, inode: Inode) -> Option<NodeId> {
        self.by_inode.get(&(tier, inode)).copied()
    }

    pub fn path_of(&self, id: NodeId) -> Result<PathBuf> {
        self.path(id, &mut NodeIds::new())
    }

    /// The path of `id`. Each node on the path, apart from the root, is added to `chain`.
    pub fn path(&self, mut id: NodeId, chain: &mut impl Extend<NodeId>) -> Result<PathBuf> {
        let mut names: SmallVec<[&OsStr; 16]> = SmallVec::new();
        while id != NodeId::ROOT {
            let node = self.get(id)?;
            let (parent, name) = node.links.first().ok_or_else(|| match node.body {
                Body::Dir { remains: Some(_), .. } => Errno::NOENT.into(),
                _ => Error::because(Errno::STALE, "the name has gone to another file"),
            })?;
            chain.extend([id]);
            names.push(name);
            id = *parent;
        }
        let mut path = PathBuf::with_capacity(names.iter().map(|name| name.len() + 1).sum::<usize>() + 64);
        path.extend(names.iter().rev());
        Ok(path)
    }

    pub fn earlier_names(&mut self, id: NodeId) -> Option<&EarlierNames> {
        self.file(id)?.earlier_names.as_deref()
    }

    /// Up to `count` of the most recently used names of the file `id`, apart from the path `known`.
    pub fn other_names(&self, id: NodeId, known: &Path, count: usize) -> Vec<(Link, FileRef)> {
        let Ok(Node { links, body: Body::File(file), .. }) = self.get(id) else { return Vec::new() };
        let with_file = |link: &Link| {
            let path = self.path_of(link.0).ok()?.join(&*link.1);
            (path != known).then(|| (link.clone(), file.reached_by(Route::Path(path))))
        };
        links.iter().filter_map(with_file).take(count).collect()
    }

    /// The number that a listing gives for a file.
    pub fn number_of_file(&self, tree: &Tree, inode: Inode) -> NodeId {
        self.by_inode.get(&(tree.tier.id, inode)).copied().unwrap_or_else(|| self.numbering.file(tree, inode))
    }

    /// The number that a listing gives for the entry `name` of `parent`, which is at `parent_path`, if the entry is a
    /// directory or its tier has listed no number for it.
    pub fn number_of_name(&self, parent: NodeId, parent_path: &Path, name: &OsStr) -> NodeId {
        self.child(parent, name).unwrap_or_else(|| self.number_of_dir_at(&parent_path.join(name)))
    }

    /// The number that the directory at `path` has if the kernel does not know the directory.
    pub fn number_of_dir_at(&self, path: &Path) -> NodeId {
        self.numbering.dir(&self.first_paths.of(path))
    }

    /// Adds a reference to the directory at `path`, which is in `parent`, and whose shown copy is on `tree`.
    pub fn reference_dir(&mut self, parent: NodeId, path: &Path, tree: &Tree) -> NodeId {
        let name = path.file_name().unwrap_or_default();
        let known = self.child(parent, name).filter(|&id| self.file(id).is_none());
        let id = known.unwrap_or_else(|| {
            let first_path =
                self.first_paths.assign(path, |first_path| self.nodes.contains_key(&self.numbering.dir(first_path)));
            self.insert(self.numbering.dir(&first_path), Self::new_dir(), tree)
        });
        self.reference(id, Some((parent, name)))
    }

    /// Adds a reference to a file, under a name if it has one.
    pub fn reference_file(&mut self, link: Option<(NodeId, &OsStr)>, tree: &Arc<Tree>, attr: &Attr) -> NodeId {
        let known = self.by_inode.get(&(tree.tier.id, attr.inode)).copied();
        let known = known.filter(|&id| self.file(id).is_some_and(|file| file.identity.matches(attr)));
        let id = known.unwrap_or_else(|| {
            let (identity, version) = (attr.identity(), Version::of(attr));
            let file = FileNode {
                tree: tree.clone(),
                identity,
                version,
                open: Vec::new(),
                orphan: None,
                earlier_names: None,
                held: Weak::new(),
            };
            let id = self.insert(self.numbering.file(tree, attr.inode), Body::File(file), tree);
            self.by_inode.insert((tree.tier.id, attr.inode), id);
            id
        });
        if let Some(file) = self.file(id) {
            file.version = Version::of(attr);
        }
        self.reference(id, link)
    }

    /// Has the node `id` stand for the file with `attr`, if that looks like the node's own file under a new inode number.
    pub fn renumber(&mut self, id: NodeId, attr: &Attr) {
        let has_one_name = self.get(id).is_ok_and(|node| node.links.len() == 1);
        let Some(Body::File(file)) = self.nodes.get_mut(&id).map(|node| &mut node.body) else { return };
        let (tier, old) = (file.tree.tier.id, file.identity.inode);
        let is_alike = file.identity.kind == attr.kind
            && Inode { number: attr.inode.number, ..old } == attr.inode
            && file.version.has_same_bytes(Version::of(attr));
        let is_idle = file.open.is_empty() && file.orphan.is_none();
        if has_one_name && is_alike && is_idle && !self.by_inode.contains_key(&(tier, attr.inode)) {
            file.identity = attr.identity();
            if self.by_inode.get(&(tier, old)) == Some(&id) {
                self.by_inode.remove(&(tier, old));
            }
            self.by_inode.insert((tier, attr.inode), id);
        }
    }

    /// Adds a node under the number `id` or, if that is taken, under the next free one.
    fn insert(&mut self, mut id: NodeId, body: Body, tree: &Tree) -> NodeId {
        let mut attempt = 0;
        while self.nodes.contains_key(&id) {
            attempt += 1;
            id = self.numbering.next(id, attempt);
        }
        let line = Line::of(&tree.tier, matches!(body, Body::Dir { .. }));
        self.arrivals.add(line, id);
        self.whereabouts.note_present(id);
        self.nodes.insert(id, Box::new(Node { lookups: 0, line, links: SmallVec::new(), body }));
        id
    }

    /// Adds a reference to a node that is known, and returns its generation.
    pub fn reference_again(&mut self, id: NodeId) -> Result<u32> {
        self.get(id)?;
        self.reference(id, None);
        Ok(self.file(id).map_or(0, |file| file.generation()))
    }

    /// Notes that the kernel is getting `uid` as the owner of the directory `id`. `is_its_own_change` says that the
    /// kernel has asked for that owner.
    pub fn show_dir_owner(&mut self, id: NodeId, uid: u32, is_its_own_change: bool) {
        if let Some(Body::Dir { owner, owner_changed_at, .. }) = self.body(id)
            && owner.replace(uid).is_some_and(|old| old != uid && !is_its_own_change)
        {
            *owner_changed_at = Some(Instant::now());
        }
    }

    /// The owner of the directory `id` against whom the kernel checks callers, unless that is in doubt.
    pub fn checked_dir_owner(&mut self, id: NodeId) -> Option<u32> {
        let Body::Dir { owner, owner_changed_at, .. } = self.body(id)? else { return None };
        owner.filter(|_| owner_changed_at.is_none_or(|at| at.elapsed() >= OWNER_SETTLE_TIME))
    }

    fn reference(&mut self, id: NodeId, link: Option<(NodeId, &OsStr)>) -> NodeId {
        self.nodes.entry(id).and_modify(|node| node.lookups += 1);
        if let Some((parent, name)) = link {
            if self.child(parent, name).is_some_and(|old| old != id) {
                self.unlink_stale(parent, name);
            }
            self.link(id, parent, name);
        }
        id
    }

    /// Makes `name` in `parent` lead to `id`, and makes that the name by which the node is reached.
    pub fn link(&mut self, id: NodeId, parent: NodeId, name: &OsStr) {
        if self.get(id).map_or(true, |node| node.links.first().is_some_and(|l| l.0 == parent && *l.1 == *name)) {
            return;
        }
        self.unlink(parent, name);
        let Some(Body::Dir { children, .. }) = self.body(parent) else { return };
        let name: Arc<OsStr> = name.into();
        children.insert(name.clone(), id);
        let Some(node) = self.nodes.get_mut(&id) else { return };
        if let Body::File(file) = &mut node.body
            && (!node.links.is_empty() || file.earlier_names.is_some())
        {
            file.earlier_names.get_or_insert_default().note_latest(parent, &name);
        }
        node.links.insert(0, (parent, name));
    }

    /// Removes a name, and returns the node that the name led to.
    pub fn unlink(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let Body::Dir { children, .. } = self.body(parent)? else { return None };
        let id = children.remove(name)?;
        shrink_if_sparse(children);
        self.nodes.get_mut(&id)?.links.retain(|link| link.0 != parent || *link.1 != *name);
        Some(id)
    }

    /// Removes a name that another program has taken from its node.
    pub fn unlink_stale(&mut self, parent: NodeId, name: &OsStr) {
        if let Some(id) = self.unlink(parent, name)
            && let Some(file) = self.file(id)
        {
            file.earlier_names.get_or_insert_default().note_stale((parent, name.into()));
        }
    }

    /// Removes a name whose file or directory has been removed. The node takes from `remains` what it needs to stay
    /// usable. The caller drops the rest once the table is unlocked, since closing a descriptor can block.
    pub fn orphan(&mut self, parent: NodeId, name: &OsStr, remains: &mut Option<Remains>) {
        if let Some((id, remains)) = self.child(parent, name).zip(remains.as_ref())
            && self.links(id).len() > 1
            && self.file(id).is_some_and(|file| !file.identity.matches(&remains.attr))
        {
            return self.unlink_stale(parent, name);
        }
        let Some((id, remains)) = self.unlink(parent, name).zip(remains.as_mut()) else { return };
        let is_nameless = self.get(id).is_ok_and(|node| node.links.is_empty());
        if is_nameless && (remains.attr.is_dir() || remains.attr.links <= 1) {
            self.whereabouts.note_gone(id);
        }
        match self.body(id) {
            Some(Body::Dir { remains: kept, .. }) => *kept = Some(Box::new(remains.attr)),
            Some(Body::File(file)) if is_nameless && file.identity.matches(&remains.attr) => {
                std::mem::swap(&mut file.orphan, &mut remains.fd);
            }
            _ => {}
        }
    }

    /// Drops `count` references. If none is left, returns the node for the caller to drop once the table is unlocked.
    pub fn forget(&mut self, id: NodeId, count: u64) -> Option<Box<Node>> {
        let node = self.nodes.get_mut(&id)?;
        node.lookups = node.lookups.saturating_sub(count);
        if self.is_unused(id) { self.remove(id) } else { None }
    }

    /// A directory is in use while any of its entries is known, since the kernel may have reached the entry by a file
    /// handle alone.
    fn is_unused(&self, id: NodeId) -> bool {
        self.nodes.get(&id).filter(|node| id != NodeId::ROOT && node.lookups == 0).is_some_and(|node| {
            match &node.body {
                Body::Dir { children, .. } => children.is_empty() || node.links.is_empty(),
                Body::File(_) => true,
            }
        })
    }

    /// Removes a node, and the directories above it that were known only for its sake.
    fn remove(&mut self, id: NodeId) -> Option<Box<Node>> {
        let links = std::mem::take(&mut self.nodes.get_mut(&id)?.links);
        if self.whereabouts.is_in_use()
            && let Some(Ok(dir)) = links.first().map(|link| self.path_of(link.0))
        {
            self.whereabouts.note_seen(id, dir.into());
        }
        links.iter().for_each(|(parent, name)| _ = self.unlink(*parent, name));
        let node = self.remove_nameless(id);
        let mut parents: NodeIds = links.iter().map(|link| link.0).collect();
        while let Some(dir) = parents.pop() {
            if self.is_unused(dir) {
                if let Some((parent, name)) = self.get(dir).ok().and_then(|node| node.links.first().cloned()) {
                    self.unlink(parent, &name);
                    parents.push(parent);
                }
                self.remove_nameless(dir);
            }
        }
        node
    }

    fn remove_nameless(&mut self, id: NodeId) -> Option<Box<Node>> {
        let node = self.nodes.remove(&id)?;
        self.arrivals.remove(node.line);
        shrink_if_sparse(&mut self.nodes);
        shrink_if_sparse(&mut self.by_inode);
        match &node.body {
            // A child outlives a directory that has lost its name, if the child has other names.
            Body::Dir { children, .. } => children.values().for_each(|child| {
                self.nodes.entry(*child).and_modify(|child| child.links.retain(|link| link.0 != id));
            }),
            Body::File(file) => {
                let key = (file.tree.tier.id, file.identity.inode);
                if self.by_inode.get(&key) == Some(&id) {
                    self.by_inode.remove(&key);
                }
            }
        }
        Some(node)
    }

    /// If there are too many files or directories, some old ones that are not in use, for the kernel to forget. A file
    /// comes with its names.
    pub fn take_surplus(&mut self) -> Vec<(NodeId, Vec<Link>)> {
        let mut surplus = Vec::new();
        for id in self.arrivals.take_surplus(|id, line| self.nodes.get(&id).is_some_and(|node| node.line == line)) {
            let Some(node) = self.nodes.get(&id) else { continue };
            match &node.body {
                Body::File(file) if file.open.is_empty() => surplus.push((id, node.links.to_vec())),
                Body::Dir { children, .. } if children.is_empty() && node.lookups == 0 => drop(self.remove(id)),
                Body::Dir { children, .. } if children.is_empty() => surplus.push((id, Vec::new())),
                _ => {}
            }
        }
        surplus
    }
}
