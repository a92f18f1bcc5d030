//! The files and directories that the kernel knows, and their names.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::number::{self, Numbering};
use super::pins::Pin;
use crate::base::Result;
use crate::data::Content;
use crate::tier::{Attr, Identity, Inode, Tier, TierFd, TierFile};

/// Beyond this many nodes, the kernel is asked to forget the files that it learnt of first.
const MOST_NODES: usize = 200_000;

/// Also the inode number that programs see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

pub type Link = (NodeId, Arc<OsStr>);

pub struct Node {
    /// The kernel's references.
    lookups: u64,
    /// The names that we know it by, the last used first. A directory has at most one.
    pub links: SmallVec<[Link; 1]>,
    pub body: Body,
}

pub enum Body {
    Dir {
        children: HashMap<Arc<OsStr>, NodeId>,
        /// What it was like when it was removed.
        remains: Option<Box<Attr>>,
    },
    /// Anything but a directory.
    File(FileNode),
}

pub struct FileNode {
    pub tier: Arc<Tier>,
    pub identity: Identity,
    /// A digest of the attributes that the kernel last got.
    shown: u64,
    /// From the first open on, since the kernel keeps pages as long as it keeps the node.
    pub content: Option<Arc<Content>>,
    pub open: Vec<Arc<TierFile>>,
    /// Leads to a file that has lost its last known name while the kernel may still use it.
    pub orphan: Option<Arc<TierFd>>,
}

pub struct Nodes {
    nodes: FxHashMap<NodeId, Box<Node>>,
    by_inode: FxHashMap<(usize, Inode), NodeId>,
    /// Files, oldest first. Some may be gone.
    arrivals: VecDeque<NodeId>,
    numbering: Numbering,
    pub pins: FxHashMap<NodeId, Pin>,
}

impl FileNode {
    /// Notes that the kernel is getting `attr`.
    pub fn show(&mut self, attr: &Attr) {
        if let Some(content) = &self.content {
            content.compare(attr);
        }
        self.shown = digest(attr);
    }

    pub fn differs_from_shown(&self, attr: &Attr) -> bool {
        self.shown != digest(attr)
    }
}

fn digest(attr: &Attr) -> u64 {
    let time = |time: crate::tier::Time| (time.seconds << 30 ^ i64::from(time.nanos)).to_le_bytes();
    number::hash(&[&attr.size.to_le_bytes(), &time(attr.mtime), &time(attr.ctime)])
}

impl Nodes {
    pub fn new(numbering: Numbering) -> Self {
        let root = Node { lookups: 1, links: SmallVec::new(), body: Self::new_dir() };
        Self {
            nodes: [(NodeId::ROOT, Box::new(root))].into_iter().collect(),
            by_inode: FxHashMap::default(),
            arrivals: VecDeque::new(),
            numbering,
            pins: FxHashMap::default(),
        }
    }

    fn new_dir() -> Body {
        Body::Dir { children: HashMap::new(), remains: None }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn get(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(&id).map(Box::as_ref).ok_or(Errno::STALE)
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

    /// The path of `id`. Adds each node on it but the root to `chain`.
    pub fn path(&self, mut id: NodeId, chain: &mut impl Extend<NodeId>) -> Result<PathBuf> {
        let mut names: SmallVec<[&OsStr; 16]> = SmallVec::new();
        while id != NodeId::ROOT {
            let node = self.get(id)?;
            let removed = matches!(node.body, Body::Dir { remains: Some(_), .. });
            let (parent, name) = node.links.first().ok_or(if removed { Errno::NOENT } else { Errno::STALE })?;
            chain.extend([id]);
            names.push(name);
            id = *parent;
        }
        let mut path = PathBuf::with_capacity(names.iter().map(|name| name.len() + 1).sum::<usize>() + 64);
        path.extend(names.iter().rev());
        Ok(path)
    }

    /// The number that a listing gives for an entry of the directory `parent`, which is at `dir`.
    pub fn number(&self, parent: NodeId, dir: &Path, name: &OsStr, file: Option<(&Tier, Inode)>) -> NodeId {
        match file {
            Some((tier, inode)) => {
                self.by_inode.get(&(tier.id, inode)).copied().unwrap_or_else(|| self.numbering.file(tier, inode))
            }
            None => self.child(parent, name).unwrap_or_else(|| self.numbering.dir(&dir.join(name))),
        }
    }

    /// Adds a reference to the directory at `path`, which is in `parent`.
    pub fn refer_to_dir(&mut self, parent: NodeId, path: &Path) -> NodeId {
        let name = path.file_name().unwrap_or_default();
        let known = self.child(parent, name).filter(|&id| self.file(id).is_none());
        let id = known.unwrap_or_else(|| self.insert(self.numbering.dir(path), Self::new_dir()));
        self.refer(id, Some((parent, name)))
    }

    /// Adds a reference to a file, under a name if it has one.
    pub fn refer_to_file(&mut self, link: Option<(NodeId, &OsStr)>, tier: &Arc<Tier>, attr: &Attr) -> NodeId {
        let known = self.by_inode.get(&(tier.id, attr.inode)).copied();
        let known = known.filter(|&id| self.file(id).is_some_and(|file| file.identity.matches(attr)));
        let id = known.unwrap_or_else(|| {
            let identity = attr.identity();
            let file =
                FileNode { tier: tier.clone(), identity, shown: 0, content: None, open: Vec::new(), orphan: None };
            let id = self.insert(self.numbering.file(tier, attr.inode), Body::File(file));
            self.by_inode.insert((tier.id, attr.inode), id);
            self.arrivals.push_back(id);
            id
        });
        if let Some(file) = self.file(id) {
            file.show(attr);
        }
        self.refer(id, link)
    }

    fn insert(&mut self, mut id: NodeId, body: Body) -> NodeId {
        let mut attempt = 0;
        while self.nodes.contains_key(&id) {
            attempt += 1;
            id = self.numbering.next(id, attempt);
        }
        self.nodes.insert(id, Box::new(Node { lookups: 0, links: SmallVec::new(), body }));
        id
    }

    fn refer(&mut self, id: NodeId, link: Option<(NodeId, &OsStr)>) -> NodeId {
        self.nodes.entry(id).and_modify(|node| node.lookups += 1);
        if let Some((parent, name)) = link {
            self.link(id, parent, name);
        }
        id
    }

    /// Makes `name` in `parent` lead to `id`, and be the name that it is reached by.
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

    /// Returns the node that the name led to.
    pub fn unlink(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let Body::Dir { children, .. } = self.body(parent)? else { return None };
        let id = children.remove(name)?;
        if children.len() < children.capacity() / 8 {
            children.shrink_to(children.len() * 2);
        }
        self.nodes.get_mut(&id)?.links.retain(|link| link.0 != parent || *link.1 != *name);
        Some(id)
    }

    /// Returns the node if that was its last reference, for the caller to drop once it has released its lock.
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
            // They outlive it when they have other names, or when the kernel's messages cross.
            Body::Dir { children, .. } => children.values().for_each(|child| {
                self.nodes.entry(*child).and_modify(|child| child.links.retain(|link| link.0 != id));
            }),
            Body::File(file) => {
                let key = (file.tier.id, file.identity.inode);
                if self.by_inode.get(&key) == Some(&id) {
                    self.by_inode.remove(&key);
                }
            }
        }
        Some(node)
    }

    /// Offers `evict` the names of a few files that are not open, if there are too many nodes.
    pub fn prune(&mut self, mut evict: impl FnMut(&Link) -> bool) {
        if self.arrivals.len() > 2 * self.nodes.len() + 1024 {
            let mut seen = rustc_hash::FxHashSet::default();
            self.arrivals.retain(|id| self.nodes.contains_key(id) && seen.insert(*id));
        }
        for _ in 0..if self.nodes.len() > MOST_NODES { 2 } else { 0 } {
            let Some(id) = self.arrivals.pop_front() else { return };
            if let Some(Node { links, body: Body::File(file), .. }) = self.nodes.get(&id).map(Box::as_ref)
                && !(file.open.is_empty() && links.iter().all(&mut evict))
            {
                self.arrivals.push_back(id);
            }
        }
    }
}
