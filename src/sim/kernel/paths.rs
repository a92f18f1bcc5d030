//! The system calls that take a path. `stat` and `list` always ask the daemon, whereas `cached_stat` and `cached_list` keep
//! answers for as long as the daemon allows.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::caches::Name;
use super::io::{File, register};
use super::requests::{Daemon, Kernel};
use crate::backend::{Attr, NewObject, OFlags, RenameFlags, Space};
use crate::base::{Errno, Result, errno};
use crate::files::AttrChanges;
use crate::kernel::{KeptListing, OpenDir, Reach, Shown};
use crate::pool::create::Permissions;
use crate::pool::{NodeId, lookup, place, sync};
use crate::runtime::sync::Mutex;

/// About as many entries, with their attributes, as fit in one reply.
const MAX_REPLY_ENTRIES: usize = 800;

/// Walking.
impl Kernel {
    fn remember(&self, name: &Name, shown: &Shown) -> NodeId {
        self.caches.state().names.insert(name.clone(), (Some(shown.stat.node), self.host.now() + shown.lifetimes.name));
        shown.stat.node
    }

    /// The caller holds the lock of the directory.
    async fn look_up(&self, name: &Name) -> Result<NodeId> {
        if let Some(node) = self.cached_child(name) {
            return node;
        }
        self.caches.state().names.remove(name);
        let (parent, owned) = name.clone();
        let outcome = self.request_attrs(true, async move |daemon| daemon.lookup(parent, &owned).await).await;
        if matches!(outcome, Err(errno!(NOENT)))
            && let Some(lifetime) = self.daemon.grant_absence(parent, &name.1)
        {
            self.caches.state().names.insert(name.clone(), (None, self.host.now() + lifetime));
        }
        Ok(self.remember(name, &outcome?))
    }

    fn cached_child(&self, name: &Name) -> Option<Result<NodeId>> {
        let (node, expiry) = *self.caches.state().names.get(name)?;
        (self.host.now() < expiry && !self.is_retry).then(|| Ok(node.ok_or(Errno::NOENT)?))
    }

    async fn look_up_if_any(&self, name: &Name) -> Result<Option<NodeId>> {
        match self.look_up(name).await {
            Err(errno!(NOENT)) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn walk(&self, path: &Path) -> Result<NodeId> {
        let mut node = NodeId::ROOT;
        for name in path {
            let name = (node, name.into());
            node = match self.cached_child(&name) {
                Some(child) => child?,
                None => self.caches.shared(node, self.look_up(&name)).await?,
            };
        }
        Ok(node)
    }

    async fn walk_to_parent(&self, path: &Path) -> Result<Name> {
        Ok((self.walk(path.parent().unwrap()).await?, path.file_name().unwrap().into()))
    }

    /// Runs `change` with the locks of `dirs`, whose cached attributes and listings end with it.
    async fn changing<T>(&self, dirs: &[NodeId], change: impl Future<Output = Result<T>>) -> Result<T> {
        let change = async {
            let outcome = change.await;
            for dir in dirs {
                self.caches.state().touch(*dir).listing = None;
            }
            outcome
        };
        self.caches.locked(dirs, change).await
    }

    /// Gives the free name `path` to what `make` makes, which gets the directory and the name. For a hard link,
    /// `linked` is the file.
    async fn add_name<T: Send + 'static, F>(
        &self,
        path: &Path,
        linked: Option<NodeId>,
        make: impl FnOnce(Daemon, Name) -> F + Send + 'static,
    ) -> Result<T>
    where
        F: Future<Output = Result<(Shown, T)>> + Send + 'static,
    {
        let name = self.walk_to_parent(path).await?;
        let add = async {
            if linked.is_some_and(|node| self.caches.state().inode(node).attr.is_some_and(|attr| attr.links == 0)) {
                return Err(Errno::NOENT.into());
            }
            let owned = name.clone();
            self.caches.state().names.remove(&name);
            let (shown, output) = self.request(move |daemon| make(daemon, owned)).await?;
            self.take_in(&shown, true, u64::MAX).await;
            self.remember(&name, &shown);
            Ok(output)
        };
        let add_if_free = async {
            match self.look_up_if_any(&name).await? {
                Some(_) => Err(Errno::EXIST.into()),
                None => self.caches.locked(linked.as_slice(), add).await,
            }
        };
        self.changing(&[name.0], add_if_free).await
    }

    /// As a file handle does, by the number alone.
    pub async fn find_by_number(&self, node: NodeId) -> Result<NodeId> {
        Ok(self.request_attrs(true, async move |daemon| daemon.lookup(node, ".".as_ref()).await).await?.stat.node)
    }
}

/// Attributes and listings.
impl Kernel {
    pub async fn stat(&self, path: &Path) -> Result<Attr> {
        self.system_call(async |kernel| kernel.get_attr(kernel.walk(path).await?).await).await
    }

    pub async fn cached_stat(&self, path: &Path) -> Result<Attr> {
        self.system_call(async |kernel| kernel.cached_attr(kernel.walk(path).await?).await).await
    }

    pub async fn set_attrs(&self, path: &Path, changes: AttrChanges) -> Result<()> {
        self.system_call(async |kernel| kernel.set_attrs_of(kernel.walk(path).await?, None, changes).await).await
    }

    pub async fn read_link(&self, path: &Path) -> Result<OsString> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(path).await?;
            if let Some(target) = kernel.caches.state().inode(node).link_target.clone() {
                return Ok(target);
            }
            let target = kernel.request(async move |daemon| daemon.read_link(node).await).await?;
            if kernel.daemon.features().opens_dirs {
                kernel.caches.state().inode(node).link_target = Some(target.clone());
            }
            Ok(target)
        };
        self.system_call(attempt).await
    }

    /// The names in a directory, sorted, without `.` and `..`. As the kernel does, this also looks up the names
    /// of the first reply.
    pub async fn list(&self, path: &Path) -> Result<Vec<OsString>> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(path).await?;
            kernel.caches.shared(node, kernel.read_dir(node)).await
        };
        self.system_call(attempt).await
    }

    async fn read_dir(&self, node: NodeId) -> Result<Vec<OsString>> {
        let read = async move |daemon: Daemon| {
            let dir = Mutex::new(OpenDir::default());
            let (listing, _) = daemon.read_dir(node, Some(&dir), 0).await?;
            daemon.read_dir(node, Some(&dir), u64::MAX).await?;
            daemon.close_dir(node, &dir);
            Ok(listing)
        };
        let listing = self.request(read).await?;

        let (entries, version) = (listing.clone(), self.caches.state().attr_version);
        let first_reply = async move |daemon: Daemon| {
            let all_shown = daemon.look_up_listed(node, &entries, 0, entries.len().min(MAX_REPLY_ENTRIES)).await;
            for (entry, _) in entries.iter().zip(&all_shown).filter(|(entry, shown)| shown.is_none() && !entry.is_dot())
            {
                daemon.forget(entry.number, 1);
            }
            Ok(all_shown)
        };
        for (entry, shown) in listing.iter().zip(self.request(first_reply).await?) {
            if let Some(shown) = shown {
                self.take_in(&shown, true, version).await;
                self.remember(&(node, (*entry.name).into()), &shown);
            }
        }
        let mut names: Vec<OsString> = listing[2..].iter().map(|entry| OsStr::to_owned(&entry.name)).collect();
        names.sort();
        Ok(names)
    }

    /// Like `list`, with an open and a close of the directory around it.
    pub async fn cached_list(&self, path: &Path) -> Result<Vec<OsString>> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(path).await?;
            let (dir, kept) = if kernel.daemon.features().opens_dirs {
                (Mutex::default(), KeptListing::Keep)
            } else {
                kernel.request(async move |daemon| Ok(daemon.open_dir(node))).await?
            };
            let read = async {
                let old = kernel.caches.state().inode(node).listing.take();
                let names = match old {
                    Some(names) if kept == KeptListing::Keep => names,
                    _ => kernel.read_dir(node).await?,
                };
                kernel.caches.state().inode(node).listing = (kept != KeptListing::Drop).then(|| names.clone());
                Ok(names)
            };
            let names = kernel.caches.shared(node, read).await;
            kernel.daemon.close_dir(node, &dir);
            names
        };
        self.system_call(attempt).await
    }
}

/// Opening, and changing names.
impl Kernel {
    /// Makes a file that does not exist yet, and opens it for reading and writing.
    pub async fn create(&self, path: &Path, mode: u16) -> Result<File> {
        let (mode, flags) = (Permissions { mode, umask: 0 }, OFlags::RDWR | OFlags::EXCL);
        let create = async move |daemon: Daemon, (parent, name): Name| {
            daemon.create((parent, Some(&name)), flags, mode, register).await
        };
        let opened = self.system_call(async |kernel| kernel.add_name(path, None, create).await).await?;
        Ok(self.finish_open(opened, flags).await)
    }

    pub async fn open(&self, path: &Path, flags: OFlags) -> Result<File> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(path).await?;
            // The check of permissions needs attributes. The tests of a lone program count the daemon's calls without it.
            if kernel.is_preemptible {
                kernel.reaching(Reach::Opening, kernel.cached_attr(node)).await?;
            }
            kernel.open_node(node, flags).await
        };
        self.system_call(attempt).await
    }

    /// Opens a file for reading. Also returns its bytes, if the daemon has handed them over at the open.
    pub async fn open_with_handover(&self, path: &Path) -> Result<(File, Option<Vec<u8>>)> {
        self.caches.state().last_stored = None;
        let file = self.open(path, OFlags::RDONLY).await?;
        Ok((file, self.caches.state().last_stored.take()))
    }

    /// Opens a file, reads all of it past the kernel's pages, and closes it.
    pub async fn read_file(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.open(path, OFlags::RDONLY | OFlags::DIRECT).await?;
        let bytes = self.read(&file, 0, 1 << 40).await;
        self.close(file).await.and(bytes)
    }

    pub async fn mkdir(&self, path: &Path) -> Result<()> {
        self.make(path, NewObject::Dir).await
    }

    pub async fn make(&self, path: &Path, what: NewObject) -> Result<()> {
        let attempt = async |kernel: &Self| {
            let (what, mode) = (what.clone(), Permissions { mode: 0o755, umask: 0 });
            kernel
                .add_name(path, None, async move |daemon, (parent, name)| {
                    Ok((daemon.make(parent, &name, what, mode).await?, ()))
                })
                .await
        };
        self.system_call(attempt).await
    }

    pub async fn link(&self, from: &Path, to: &Path) -> Result<()> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(from).await?;
            kernel
                .add_name(to, Some(node), async move |daemon, (parent, name)| {
                    Ok((daemon.link(node, parent, &name).await?, ()))
                })
                .await
        };
        self.system_call(attempt).await
    }

    /// `unlink` or `rmdir`.
    pub async fn remove(&self, path: &Path, is_dir: bool) -> Result<()> {
        let attempt = async |kernel: &Self| {
            let name = kernel.walk_to_parent(path).await?;
            let remove = async {
                let (node, (parent, owned)) = (kernel.look_up(&name).await?, name.clone());
                let remove = async move |daemon: Daemon| {
                    if is_dir { daemon.rmdir(parent, &owned).await } else { daemon.unlink(parent, &owned).await }
                };
                let send = async {
                    let outcome = kernel.request(remove).await;
                    let mut state = kernel.caches.state();
                    state.names.remove(&name);
                    if outcome.is_ok() {
                        state.drop_link(node);
                    }
                    outcome
                };
                kernel.caches.locked(&[node], send).await
            };
            kernel.changing(&[name.0], remove).await
        };
        self.system_call(attempt).await
    }

    pub async fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let attempt = async |kernel: &Self| {
            let (from, to) = (kernel.walk_to_parent(from).await?, kernel.walk_to_parent(to).await?);
            let rename = async {
                let node = kernel.look_up(&from).await?;
                // Between two names of one file, a rename does nothing.
                let replaced = kernel.look_up_if_any(&to).await?;
                if replaced == Some(node) {
                    return Ok(());
                }
                let (old, new) = (from.clone(), to.clone());
                let rename = async move |daemon: Daemon| {
                    daemon.rename((old.0, &old.1), (new.0, &new.1), RenameFlags::empty()).await
                };
                let outcome = kernel.request(rename).await;
                let mut state = kernel.caches.state();
                state.touch(node);
                state.names.remove(&to);
                if let (Some(replaced), Ok(())) = (replaced, &outcome) {
                    state.drop_link(replaced);
                }
                if let Some(moved) = state.names.remove(&from)
                    && outcome.is_ok()
                {
                    state.names.insert(to.clone(), moved);
                }
                outcome
            };
            kernel.changing(&[from.0, to.0], rename).await
        };
        self.system_call(attempt).await
    }

    pub async fn sync_dir(&self, path: &Path) -> Result<()> {
        let node = self.walk(path).await?;
        self.request(async move |daemon| sync::sync_dir(&daemon.pool, node).await).await
    }

    pub async fn sync_all(&self) -> Result<()> {
        self.request(async |daemon| sync::sync_all(&daemon.pool).await).await
    }
}

/// What the tools ask for.
impl Kernel {
    pub async fn space(&self) -> Space {
        self.request(async |daemon| Ok(place::space(&daemon.pool).await)).await.unwrap()
    }

    /// What `tierfs where` says of the file's first copy.
    pub async fn bytes_in_ssd_cache(&self, path: &Path) -> u64 {
        let node = self.walk(path).await.unwrap();
        let locate = async move |daemon: Daemon| {
            let (path, copies) = lookup::locate(&daemon.pool, node, 0).await?;
            Ok(daemon.pool.files.cache.bytes_on_ssd(&copies[0].tree.tier, &copies[0].attr, &path))
        };
        self.request(locate).await.unwrap()
    }

    /// Copies a file of up to 16 MiB to the SSD cache.
    pub async fn warm(&self, path: &Path) -> Result<()> {
        let attempt = async |kernel: &Self| {
            let node = kernel.walk(path).await?;
            kernel.request(async move |daemon| daemon.warm(node, 0).await.map(drop)).await
        };
        self.system_call(attempt).await
    }
}
