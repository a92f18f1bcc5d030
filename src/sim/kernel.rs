//! Stands in for the kernel: turns system calls on paths into the requests that the kernel would send the pool.
//!
//! It has no page cache, so every read shows what the daemon believes. So does `stat`, whereas `cached_stat` and
//! `cached_list` keep answers for as long as the daemon allows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};

use super::host::SimHost;
use crate::backend::{Attr, FallocateFlags, NewObject, OFlags, RenameFlags, Space};
use crate::base::{Errno, Result, errno};
use crate::files::AttrChanges;
use crate::files::change::WriteMode;
use crate::files::handover::hand_over;
use crate::pool::create::Permissions;
use crate::pool::kept::{self, KernelCopy};
use crate::pool::open::Handle;
use crate::pool::{
    Expiry, NodeId, Pool, Stat, attrs, create, export, list, lookup, open, place, remove, rename, stat_ahead, sync,
};
use crate::runtime::task;

/// About as many entries, with their attributes, as fit in one reply.
const MAX_REPLY_ENTRIES: usize = 800;

/// Far beyond every deadline that the daemon has.
const HANG_TIMEOUT: Duration = Duration::from_secs(1800);
const MAX_READ: u64 = 128 << 10;

pub type File = Arc<Handle>;

type Name = (NodeId, OsString);

pub struct Kernel {
    host: Arc<SimHost>,
    pool: Arc<Pool>,
    references: RefCell<BTreeMap<NodeId, u64>>,
    /// The names that were looked up, each with when it expires. A name with no node is absent.
    names: RefCell<BTreeMap<Name, (Option<NodeId>, Duration)>>,
    attrs: RefCell<BTreeMap<NodeId, (Attr, Duration)>>,
    listings: RefCell<BTreeMap<NodeId, Vec<OsString>>>,
    request_count: Cell<u64>,
    open_counts: RefCell<BTreeMap<NodeId, u32>>,
}

impl Kernel {
    pub fn new(host: Arc<SimHost>, pool: Arc<Pool>) -> Self {
        pool.nodes.enable_grants();
        Self {
            host,
            pool,
            references: RefCell::default(),
            names: RefCell::default(),
            attrs: RefCell::default(),
            listings: RefCell::default(),
            request_count: Cell::new(0),
            open_counts: RefCell::default(),
        }
    }

    pub fn request_count(&self) -> u64 {
        self.request_count.get()
    }

    fn take_notices(&self) {
        for (dir, name) in self.pool.nodes.expired_names().try_iter() {
            self.names.borrow_mut().remove(&(dir, (*name).into()));
        }
        for expiry in self.pool.nodes.expiries().try_iter() {
            let (Expiry::Attrs(node) | Expiry::Listing(node)) = expiry;
            self.attrs.borrow_mut().remove(&node);
            if matches!(expiry, Expiry::Listing(_)) {
                self.listings.borrow_mut().remove(&node);
            }
        }
    }

    /// Has a request thread call `start`, and waits for the answer.
    async fn send<T: Send + 'static>(&self, start: impl FnOnce(Arc<Pool>, oneshot::Sender<T>) + Send + 'static) -> T {
        let (pool, (reply, answer)) = (self.pool.clone(), oneshot::channel());
        self.request_count.set(self.request_count.get() + 1);
        self.host.send_request(move || start(pool, reply));
        match select(answer, pin!(self.host.sleep(HANG_TIMEOUT))).await {
            Either::Left((Ok(answer), _)) => answer,
            _ => panic!("a request was never answered"),
        }
    }

    async fn request<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Pool>) -> F + Send + 'static) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        self.send(|pool, reply| task::spawn(async move { drop(reply.send(work(pool).await)) })).await
    }

    /// A notice that was sent before a reply does nothing to what the reply says.
    fn remember_attrs(&self, stat: &Stat) {
        self.take_notices();
        self.attrs.borrow_mut().insert(stat.node, (stat.attr, self.host.now() + stat.lifetimes.attrs));
    }

    fn remember(&self, name: Name, stat: &Stat) -> NodeId {
        self.remember_attrs(stat);
        *self.references.borrow_mut().entry(stat.node).or_default() += 1;
        self.names.borrow_mut().insert(name, (Some(stat.node), self.host.now() + stat.lifetimes.name));
        stat.node
    }

    async fn child(&self, name: &Name) -> Result<NodeId> {
        self.take_notices();
        let cached = self.names.borrow().get(name).copied();
        if let Some((node, _)) = cached.filter(|(_, expiry)| self.host.now() < *expiry) {
            return Ok(node.ok_or(Errno::NOENT)?);
        }
        self.names.borrow_mut().remove(name);
        let (parent, owned) = name.clone();
        let outcome = self.request(async move |pool| lookup::lookup(&pool, parent, &owned).await).await;
        if matches!(outcome, Err(errno!(NOENT)))
            && let Some(lifetime) = lookup::grant_absence(&self.pool, parent, &name.1)
        {
            self.names.borrow_mut().insert(name.clone(), (None, self.host.now() + lifetime));
        }
        Ok(self.remember(name.clone(), &outcome?))
    }

    async fn child_if_any(&self, name: &Name) -> Result<Option<NodeId>> {
        match self.child(name).await {
            Err(errno!(NOENT)) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn walk(&self, path: &Path) -> Result<NodeId> {
        let mut node = NodeId::ROOT;
        for name in path {
            node = self.child(&(node, name.into())).await?;
        }
        Ok(node)
    }

    async fn walk_to_parent(&self, path: &Path) -> Result<Name> {
        Ok((self.walk(path.parent().unwrap()).await?, path.file_name().unwrap().into()))
    }

    async fn walk_to_free_name(&self, path: &Path) -> Result<Name> {
        let name = self.walk_to_parent(path).await?;
        if self.child_if_any(&name).await?.is_some() { Err(Errno::EXIST.into()) } else { Ok(name) }
    }

    /// At ESTALE, the kernel repeats a system call once, trusting none of its cached names.
    async fn system_call<T>(&self, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        match attempt().await {
            Err(errno!(STALE)) => {
                self.expire_names();
                self.request(async |pool| pool.retries.begin()).await;
            }
            outcome => return outcome,
        }
        attempt().await
    }

    pub fn expire_names(&self) {
        self.names.borrow_mut().clear();
    }

    /// Forgets every node, as under memory pressure, unless a file is open.
    pub async fn drop_caches(&self) {
        if self.open_counts.borrow().is_empty() {
            self.expire_names();
            let nodes = self.references.take();
            self.request(async move |pool| {
                nodes.into_iter().for_each(|(node, count)| lookup::forget(&pool, node, count))
            })
            .await;
        }
    }

    pub async fn stat(&self, path: &Path) -> Result<Attr> {
        self.system_call(async || self.get_attr(self.walk(path).await?).await).await
    }

    pub async fn get_attr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.request(async move |pool| attrs::get(&pool, node).await).await?.attr)
    }

    pub async fn cached_stat(&self, path: &Path) -> Result<Attr> {
        let attempt = async || {
            let node = self.walk(path).await?;
            let cached = self.attrs.borrow().get(&node).copied();
            if let Some((attr, _)) = cached.filter(|(_, expiry)| self.host.now() < *expiry) {
                return Ok(attr);
            }
            let stat = self.request(async move |pool| attrs::get(&pool, node).await).await?;
            self.remember_attrs(&stat);
            Ok(stat.attr)
        };
        self.system_call(attempt).await
    }

    /// Like `list`, with an open and a close of the directory around it.
    pub async fn cached_list(&self, path: &Path) -> Result<Vec<OsString>> {
        let node = self.walk(path).await?;
        let copy = self.request(async move |pool| kept::open_listing(&pool, node)).await;
        let old = self.listings.borrow_mut().remove(&node).filter(|_| copy == KernelCopy::Keep);
        let names = if let Some(names) = old { Ok(names) } else { self.list(path).await };
        if copy != KernelCopy::Drop {
            self.listings.borrow_mut().extend(names.clone().ok().map(|names| (node, names)));
            kept::close_listing(&self.pool, node);
        }
        names
    }

    /// As a file handle does, by the number alone.
    pub async fn find_by_number(&self, node: NodeId) -> Result<NodeId> {
        let stat = self.request(async move |pool| export::look_up_number(&pool, node).await).await?;
        *self.references.borrow_mut().entry(node).or_default() += 1;
        Ok(stat.node)
    }

    pub async fn sync_all(&self) -> Result<()> {
        self.request(async |pool| sync::sync_all(&pool).await).await
    }

    pub async fn set_attrs(&self, path: &Path, changes: AttrChanges) -> Result<()> {
        let attempt = async || {
            let node = self.walk(path).await?;
            self.request(async move |pool| attrs::set(&pool, node, None, changes).await.map(drop)).await
        };
        self.system_call(attempt).await
    }

    /// The names in a directory, sorted, without `.` and `..`. As the kernel does, this also looks up the names
    /// of the first reply.
    pub async fn list(&self, path: &Path) -> Result<Vec<OsString>> {
        let attempt = async || {
            let node = self.walk(path).await?;
            let listing = self.request(async move |pool| list::list(&pool, node).await).await?;
            let entries = listing.clone();
            let first_reply = async move |pool: Arc<Pool>| {
                let len = stat_ahead::first_reply_len(&pool, node, &entries, entries.len().min(MAX_REPLY_ENTRIES));
                list::look_up_listed(&pool, node, &entries[..len]).await
            };
            let stats = self.request(first_reply).await;
            for (entry, stat) in listing.iter().zip(stats) {
                stat.inspect(|stat| _ = self.remember((node, (*entry.name).into()), stat));
            }
            let mut names: Vec<OsString> = listing[2..].iter().map(|entry| OsStr::to_owned(&entry.name)).collect();
            names.sort();
            Ok(names)
        };
        self.system_call(attempt).await
    }

    pub async fn mkdir(&self, path: &Path) -> Result<()> {
        let attempt = async || {
            let name = self.walk_to_free_name(path).await?;
            let ((parent, owned), mode) = (name.clone(), Permissions { mode: 0o755, umask: 0 });
            let stat =
                self.request(async move |pool| create::make(&pool, parent, &owned, NewObject::Dir, mode).await).await?;
            self.remember(name, &stat);
            Ok(())
        };
        self.system_call(attempt).await
    }

    /// Makes a file that does not exist yet, and opens it for reading and writing.
    pub async fn create(&self, path: &Path, mode: u16) -> Result<File> {
        let attempt = async || {
            let name = self.walk_to_free_name(path).await?;
            let ((parent, owned), mode, flags) =
                (name.clone(), Permissions { mode, umask: 0 }, OFlags::RDWR | OFlags::EXCL);
            let (stat, opened) =
                self.request(async move |pool| create::create(&pool, parent, Some(&owned), flags, mode).await).await?;
            self.remember(name, &stat);
            Ok(self.count_open(opened.handle))
        };
        self.system_call(attempt).await
    }

    pub async fn open(&self, path: &Path, flags: OFlags) -> Result<File> {
        self.system_call(async || self.open_node(self.walk(path).await?, flags).await).await
    }

    pub async fn open_node(&self, node: NodeId, flags: OFlags) -> Result<File> {
        Ok(self.count_open(self.request(async move |pool| open::open(&pool, node, flags, false).await).await?.handle))
    }

    /// Opens a file for reading. Also returns its bytes, if the daemon has handed them over at the open.
    pub async fn open_with_handover(&self, path: &Path) -> Result<(File, Option<Vec<u8>>)> {
        let open = async || {
            let node = self.walk(path).await?;
            self.request(async move |pool| open::open(&pool, node, OFlags::RDONLY, false).await).await
        };
        let (opened, mut stored) = (self.system_call(open).await?, None);
        if let Some(attr) = opened.attr.filter(|_| opened.wants_handover) {
            hand_over(&opened.handle.file, &attr, |bytes| stored.replace(bytes.to_vec()).is_none());
        }
        Ok((self.count_open(opened.handle), stored))
    }

    fn count_open(&self, handle: Handle) -> File {
        *self.open_counts.borrow_mut().entry(handle.node).or_default() += 1;
        Arc::new(handle)
    }

    pub async fn close(&self, file: File) -> Result<()> {
        let count = self.open_counts.borrow_mut().remove(&file.node);
        self.open_counts.borrow_mut().extend(count.filter(|count| *count > 1).map(|count| (file.node, count - 1)));
        let close = async move |pool: Arc<Pool>| {
            let flushed = file.file.flush().await;
            open::release(&pool, &file);
            flushed
        };
        self.request(close).await
    }

    /// Gives fewer than `len` bytes only at the end of the file.
    pub async fn read(&self, file: &File, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < len {
            let (file, at, wanted) =
                (file.clone(), offset + bytes.len() as u64, (len - bytes.len() as u64).min(MAX_READ));
            let piece = self.request(async move |_| file.file.read(at, wanted).await).await?;
            if (piece.with_slice(|piece| (bytes.extend_from_slice(piece), piece.len()).1) as u64) < wanted {
                break;
            }
        }
        Ok(bytes)
    }

    /// Opens a file, reads all of it, and closes it.
    pub async fn read_file(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.open(path, OFlags::RDONLY).await?;
        let bytes = self.read(&file, 0, 1 << 40).await;
        self.close(file).await.and(bytes)
    }

    pub async fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result<usize> {
        let (file, data) = (file.clone(), data.to_vec());
        self.send(move |pool, reply| {
            open::write(&pool, &file, offset, &data, WriteMode::default(), |count| drop(reply.send(count)))
        })
        .await
    }

    pub async fn truncate(&self, file: &File, size: u64) -> Result<()> {
        let (file, changes) = (file.clone(), AttrChanges { size: Some(size), ..AttrChanges::default() });
        self.request(async move |pool| attrs::set(&pool, file.node, Some(&file), changes).await.map(drop)).await
    }

    pub async fn punch_hole(&self, file: &File, offset: u64, len: u64) -> Result<()> {
        let (file, flags) = (file.clone(), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        self.request(async move |pool| open::allocate(&pool, &file, offset, len, flags).await).await
    }

    pub async fn sync(&self, file: &File) -> Result<()> {
        let file = file.clone();
        self.request(async move |_| file.file.sync(false).await).await
    }

    pub async fn sync_dir(&self, path: &Path) -> Result<()> {
        let node = self.walk(path).await?;
        self.request(async move |pool| sync::sync_dir(&pool, node).await).await
    }

    pub async fn link(&self, from: &Path, to: &Path) -> Result<()> {
        let attempt = async || {
            let (node, name) = (self.walk(from).await?, self.walk_to_free_name(to).await?);
            let (parent, owned) = name.clone();
            self.remember(
                name,
                &self.request(async move |pool| create::link(&pool, node, parent, &owned).await).await?,
            );
            Ok(())
        };
        self.system_call(attempt).await
    }

    /// `unlink` or `rmdir`.
    pub async fn remove(&self, path: &Path, is_dir: bool) -> Result<()> {
        let attempt = async || {
            let name = self.walk_to_parent(path).await?;
            self.child(&name).await?;
            self.names.borrow_mut().remove(&name);
            let (parent, name) = name;
            let remove = async move |pool: Arc<Pool>| match is_dir {
                true => remove::rmdir(&pool, parent, &name).await,
                false => remove::unlink(&pool, parent, &name).await,
            };
            self.request(remove).await
        };
        self.system_call(attempt).await
    }

    pub async fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let attempt = async || {
            let (from, to) = (self.walk_to_parent(from).await?, self.walk_to_parent(to).await?);
            let node = self.child(&from).await?;
            // Between two names of one file, a rename does nothing.
            if self.child_if_any(&to).await? == Some(node) {
                return Ok(());
            }
            let moved = self.names.borrow_mut().remove(&from);
            self.names.borrow_mut().remove(&to);
            let new = to.clone();
            self.request(async move |pool| {
                rename::rename(&pool, (from.0, &from.1), (new.0, &new.1), RenameFlags::empty()).await
            })
            .await?;
            self.names.borrow_mut().extend(moved.map(|moved| (to, moved)));
            Ok(())
        };
        self.system_call(attempt).await
    }

    pub async fn space(&self) -> Space {
        self.request(async |pool| place::space(&pool).await).await
    }

    /// What `tierfs where` says of the file's first copy.
    pub async fn bytes_in_ssd_cache(&self, path: &Path) -> u64 {
        let node = self.walk(path).await.unwrap();
        let locate = async move |pool: Arc<Pool>| {
            let (path, copies) = lookup::locate(&pool, node, 0).await.unwrap();
            pool.files.cache.bytes_on_ssd(&copies[0].tree.tier, &copies[0].attr, &path)
        };
        self.request(locate).await
    }

    /// Copies a file of up to 16 MiB to the SSD cache.
    pub async fn warm(&self, path: &Path) -> Result<()> {
        let attempt = async || {
            let node = self.walk(path).await?;
            self.request(async move |pool| open::warm(&pool, node, 0).await.map(drop)).await
        };
        self.system_call(attempt).await
    }
}
