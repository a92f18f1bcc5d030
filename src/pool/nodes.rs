//! The files and directories that the kernel knows, and their names.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::number::{NodeId, Numbering};
use super::path_lock::PathLocks;
use crate::backend::{Attr, Identity, Inode, Time};
use crate::base::hash::stable_hash;
use crate::base::{Errno, Error, Result};
use crate::files::{Content, FileRef, Remains, Route};
use crate::metadata::Tree;
use crate::runtime::Instant;
use crate::tier::{TierFd, TierFile, TierId};

/// Beyond this many nodes, the kernel is asked to forget the files that it learnt of first.
const MAX_NODES: usize = 200_000;

/// A directory, and a name in it.
pub type Link = (NodeId, Arc<OsStr>);

pub struct Node {
    /// How many references the kernel holds.
    lookups: u64,
    /// The node's known names, the most recently used first. A directory has at most one.
    pub links: SmallVec<[Link; 1]>,
    pub body: Body,
}

pub enum Body {
    Dir {
        children: HashMap<Arc<OsStr>, NodeId>,
        /// The directory's last attributes, once it has been removed.
        remains: Option<Box<Attr>>,
    },
    /// Anything but a directory.
    File(FileNode),
}

pub struct FileNode {
    pub tree: Arc<Tree>,
    pub identity: Identity,
    /// A digest of the attributes that the kernel last got.
    shown: u64,
    /// Set from the first open on. The kernel keeps a file's pages for as long as it keeps the node, so the cache must
    /// remember for just as long whether those pages are right.
    pub content: Option<Arc<Content>>,
    /// The file's open handles.
    pub open: Vec<Arc<TierFile>>,
    /// Leads to a file that has lost its last known name while the kernel may still use it.
    pub orphan: Option<Arc<TierFd>>,
    /// Set while the kernel may be reaching the file by several names.
    pub names: Option<Box<SeveralNames>>,
}

/// See `stale_names.rs`.
pub struct SeveralNames {
    /// When the kernel was last given a name other than the one before, or a name was last found to be stale.
    pub changed_at: Instant,
    /// How many names that the kernel may still have no longer lead to the file.
    pub stale_count: u32,
}

pub struct Nodes {
    nodes: FxHashMap<NodeId, Box<Node>>,
    by_inode: FxHashMap<(TierId, Inode), NodeId>,
    /// The file nodes, oldest first. Some may have been forgotten since.
    arrivals: VecDeque<NodeId>,
    numbering: Numbering,
    pub path_locks: PathLocks,
}

impl FileNode {
    /// Notes that the kernel is getting `attr`.
    pub fn show(&mut self, attr: &Attr) {
        if let Some(content) = &self.content {
            content.compare(attr);
        }
        self.shown = digest(attr);
    }

    pub fn reached_by(&self, route: Route) -> FileRef {
        FileRef { tree: self.tree.clone(), identity: self.identity, route }
    }

    pub fn is_open_for_writing(&self) -> bool {
        self.open.iter().any(|open| open.is_writable())
    }

    /// Whether `attr` is of another version of the file than the kernel last got.
    pub fn differs_from_shown(&self, attr: &Attr) -> bool {
        self.shown != digest(attr)
    }
}

fn digest(attr: &Attr) -> u64 {
    let time = |time: Time| (time.seconds << 30 ^ i64::from(time.nanos)).to_le_bytes();
    stable_hash(&[&attr.size.to_le_bytes(), &time(attr.mtime), &time(attr.ctime)])
}

impl Nodes {
    pub fn new(numbering: Numbering) -> Self {
        let root = Node { lookups: 1, links: SmallVec::new(), body: Self::new_dir() };
        Self {
            nodes: [(NodeId::ROOT, Box::new(root))].into_iter().collect(),
            by_inode: FxHashMap::default(),
            arrivals: VecDeque::new(),
            numbering,
            path_locks: PathLocks::default(),
        }
    }

    fn new_dir() -> Body {
        Body::Dir { children: HashMap::new(), remains: None }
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

    /// Up to `count` names of the file `id`, apart from the most recently used one.
    pub fn other_names(&self, id: NodeId, count: usize) -> Vec<(Link, FileRef)> {
        let Ok(Node { links, body: Body::File(file), .. }) = self.get(id) else { return Vec::new() };
        let with_file = |link: &Link| {
            let path = self.path(link.0, &mut Vec::new()).ok()?.join(&*link.1);
            Some((link.clone(), file.reached_by(Route::Path(path))))
        };
        links.iter().skip(1).take(count).filter_map(with_file).collect()
    }

    /// The number that a listing gives for a file.
    pub fn number_of_file(&self, tree: &Tree, inode: Inode) -> NodeId {
        self.by_inode.get(&(tree.tier.id, inode)).copied().unwrap_or_else(|| self.numbering.file(tree, inode))
    }

    /// The number that a listing gives for the subdirectory `name` of `parent`, which is at `parent_path`.
    pub fn number_of_dir(&self, parent: NodeId, parent_path: &Path, name: &OsStr) -> NodeId {
        self.child(parent, name).unwrap_or_else(|| self.numbering.dir(&parent_path.join(name)))
    }

    /// Adds a reference to the directory at `path`, which is in `parent`.
    pub fn reference_dir(&mut self, parent: NodeId, path: &Path) -> NodeId {
        let name = path.file_name().unwrap_or_default();
        let known = self.child(parent, name).filter(|&id| self.file(id).is_none());
        let id = known.unwrap_or_else(|| self.insert(self.numbering.dir(path), Self::new_dir()));
        self.reference(id, Some((parent, name)))
    }

    /// Adds a reference to a file, under a name if it has one.
    pub fn reference_file(&mut self, link: Option<(NodeId, &OsStr)>, tree: &Arc<Tree>, attr: &Attr) -> NodeId {
        let known = self.by_inode.get(&(tree.tier.id, attr.inode)).copied();
        let known = known.filter(|&id| self.file(id).is_some_and(|file| file.identity.matches(attr)));
        let id = known.unwrap_or_else(|| {
            let identity = attr.identity();
            let file = FileNode {
                tree: tree.clone(),
                identity,
                shown: 0,
                content: None,
                open: Vec::new(),
                orphan: None,
                names: None,
            };
            let id = self.insert(self.numbering.file(tree, attr.inode), Body::File(file));
            self.by_inode.insert((tree.tier.id, attr.inode), id);
            self.arrivals.push_back(id);
            id
        });
        let last_name = self.get(id).ok().and_then(|node| node.links.first());
        let is_other_name = last_name.zip(link).is_some_and(|(last, new)| (last.0, &*last.1) != new);
        if let Some(file) = self.file(id) {
            file.show(attr);
            if is_other_name {
                let new = || Box::new(SeveralNames { changed_at: Instant::now(), stale_count: 0 });
                file.names.get_or_insert_with(new).changed_at = Instant::now();
            }
        }
        self.reference(id, link)
    }

    /// Adds a node under the number `id` or, if that is taken, under the next free one.
    fn insert(&mut self, mut id: NodeId, body: Body) -> NodeId {
        let mut attempt = 0;
        while self.nodes.contains_key(&id) {
            attempt += 1;
            id = self.numbering.next(id, attempt);
        }
        self.nodes.insert(id, Box::new(Node { lookups: 0, links: SmallVec::new(), body }));
        id
    }

    fn reference(&mut self, id: NodeId, link: Option<(NodeId, &OsStr)>) -> NodeId {
        self.nodes.entry(id).and_modify(|node| node.lookups += 1);
        if let Some((parent, name)) = link {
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
        self.nodes.entry(id).and_modify(|node| node.links.insert(0, (parent, name)));
    }

    /// Removes a name, and returns the node that the name led to.
    pub fn unlink(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let Body::Dir { children, .. } = self.body(parent)? else { return None };
        let id = children.remove(name)?;
        if children.len() < children.capacity() / 8 {
            children.shrink_to(children.len() * 2);
        }
        self.nodes.get_mut(&id)?.links.retain(|link| link.0 != parent || *link.1 != *name);
        Some(id)
    }

    /// Removes a name whose file or directory has been removed. The node takes from `remains` what it needs to stay
    /// usable. The caller drops the rest once the table is unlocked, since closing a descriptor can block.
    pub fn orphan(&mut self, parent: NodeId, name: &OsStr, remains: &mut Option<Remains>) {
        let Some((id, remains)) = self.unlink(parent, name).zip(remains.as_mut()) else { return };
        let is_nameless = self.get(id).is_ok_and(|node| node.links.is_empty());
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
        let node = self.nodes.get_mut(&id).filter(|_| id != NodeId::ROOT)?;
        node.lookups = node.lookups.saturating_sub(count);
        if node.lookups > 0 {
            return None;
        }
        for (parent, name) in std::mem::take(&mut node.links) {
            self.unlink(parent, &name);
        }
        let node = self.nodes.remove(&id)?;
        match &node.body {
            // A child outlives its directory if the child has other names, or if the kernel's messages cross.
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

    /// If there are too many nodes, has `evict` ask the kernel to forget the names of two old files that are not open.
    /// `evict` returns false if it could not ask.
    pub fn prune(&mut self, mut evict: impl FnMut(&Link) -> bool) {
        if self.arrivals.len() > 2 * self.nodes.len() + 1024 {
            let mut seen = FxHashSet::default();
            self.arrivals.retain(|id| self.nodes.contains_key(id) && seen.insert(*id));
        }
        for _ in 0..if self.nodes.len() > MAX_NODES { 2 } else { 0 } {
            let Some(id) = self.arrivals.pop_front() else { return };
            if let Some(Node { links, body: Body::File(file), .. }) = self.nodes.get(&id).map(Box::as_ref)
                && !(file.open.is_empty() && links.iter().all(&mut evict))
            {
                self.arrivals.push_back(id);
            }
        }
    }
}
