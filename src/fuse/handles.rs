//! The kernel's open handles, and whether the kernel does a file's I/O itself (passthrough).

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuser::{BackingId, FileHandle, FopenFlags};
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};
use slab::Slab;

use super::descriptors::Claim;
use crate::backend::{Caller, OFlags};
use crate::base::text::cause;
use crate::base::{Errno, Result};
use crate::pool::NodeId;
use crate::pool::kept::KernelCopy;
use crate::pool::open::{Handle, Opened};
use crate::tier::TierId;

/// Gives each value the number by which the kernel names it.
pub struct Table<T>(RwLock<Slab<Arc<T>>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(RwLock::new(Slab::new()))
    }
}

impl<T> Table<T> {
    pub fn insert(&self, value: T) -> FileHandle {
        FileHandle(self.0.write().insert(Arc::new(value)) as u64)
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.0.read().get(handle.0 as usize).cloned().ok_or(Errno::BADF.into())
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<T>> {
        self.0.write().try_remove(handle.0 as usize)
    }
}

/// An open regular file.
pub struct OpenFile {
    pub handle: Handle,
    /// The kernel sends this handle's reads and writes to the daemon as they come, past its page cache.
    pub is_direct: bool,
    /// The kernel may change the file by itself, through another handle or a mapping.
    pub has_backing: bool,
    /// Reads that reach the daemon go straight to the tier.
    pub skips_caches: bool,
    _descriptors: Claim,
}

/// What all handles of one file share. The kernel fails an open unless either none of a file's handles is passed
/// through, or all are passed through to the same backing file.
struct Sharing {
    backing: Option<Arc<BackingId>>,
    /// The user as whom the kernel writes to the backing file.
    writer: u32,
    tier: TierId,
    handles: usize,
}

pub struct OpenFiles {
    table: Table<OpenFile>,
    by_node: Mutex<FxHashMap<NodeId, Sharing>>,
    /// Whether the kernel offers passthrough, and the daemon may use it.
    passthrough: AtomicBool,
    /// Whether the kernel keeps direct handles in step with its page cache, and lets them be mapped.
    direct_io: AtomicBool,
    /// Holds a message if a file has been opened.
    opened: (Sender<()>, Receiver<()>),
}

impl Default for OpenFiles {
    fn default() -> Self {
        Self {
            table: Table::default(),
            by_node: Mutex::default(),
            passthrough: false.into(),
            direct_io: false.into(),
            opened: bounded(1),
        }
    }
}

fn is_appender(handle: &Handle) -> bool {
    handle.flags.contains(OFlags::APPEND) && handle.file.file().is_writable()
}

/// Whether the reads and writes of `handle` would go wrong on a backing file that is written as the user `writer`.
fn needs_daemon(handle: &Handle, writer: u32) -> bool {
    // The backing file keeps these two flags even if the program clears them.
    let has_lasting_flag = is_appender(handle)
        || (handle.flags.contains(OFlags::DIRECT) && !handle.file.tier().config().passthrough_direct);
    has_lasting_flag || (handle.file.file().is_writable() && (handle.opener.uid != writer || handle.file.is_privileged))
}

impl OpenFiles {
    pub fn allow_passthrough(&self, allowed: bool) {
        self.passthrough.store(allowed, Ordering::Relaxed);
    }

    pub fn allow_direct_io(&self, allowed: bool) {
        self.direct_io.store(allowed, Ordering::Relaxed);
    }

    pub fn allows_passthrough(&self) -> bool {
        self.passthrough.load(Ordering::Relaxed)
    }

    /// Returns the handle's number, its flags and its backing file, for the reply. `register` gives the kernel a
    /// backing file. `pages` comes from `small_files.rs`.
    pub fn insert(
        &self,
        Opened { handle, keeps_pages, is_for_writes, .. }: Opened,
        pages: KernelCopy,
        claim: Claim,
        register: impl FnOnce(BorrowedFd<'_>) -> io::Result<BackingId>,
    ) -> (FileHandle, FopenFlags, Option<Arc<BackingId>>) {
        let (tier, is_in_kernel_cache) = (handle.file.tier(), pages != KernelCopy::Drop);
        let (file, writer) =
            (handle.file.file(), if handle.file.file().is_writable() { handle.opener } else { Caller::DAEMON });
        let register = |fd: BorrowedFd<'_>| {
            writer.as_lasting_writer(|| register(fd)).unwrap_or_else(|error| Err(error.errno.into()))
        };
        let pass_through = || match register(file.os_fd()?) {
            Ok(backing) => Some(Arc::new(backing)),
            Err(error) => {
                if !tier.passthrough_refused.swap(true, Ordering::Relaxed) {
                    log::info!("tier {}: no passthrough ({}), so its reads use the cache", tier.name(), cause(error));
                }
                None
            }
        };
        let mut by_node = self.by_node.lock();
        let sharing = by_node.entry(handle.node).or_insert_with(|| {
            // The kernel opens a backing file once more, which makes a second writer. It would also let a mapping change
            // a file that is append-only.
            let is_possible = file.trust().writes_anywhere && !file.is_append_only;
            let is_hdd_write = is_for_writes
                && !handle.flags.intersects(OFlags::APPEND | OFlags::DIRECT)
                && handle.file.may_be_written_unseen();
            let is_faster = (tier.wants_passthrough() && !is_in_kernel_cache) || is_hdd_write;
            let wanted = self.allows_passthrough() && (is_faster || handle.view.may_be_mapped()) && is_possible;
            Sharing { backing: wanted.then(pass_through).flatten(), writer: writer.uid, tier: tier.id, handles: 0 }
        });
        sharing.handles += 1;
        let backing = sharing.backing.clone();
        let is_direct = match backing {
            Some(_) => needs_daemon(&handle, sharing.writer),
            // The page cache would split an append, and keep it at an end that another program may have moved. A reader
            // learns of a direct write by the mtime, so that needs a fine clock.
            None => {
                is_appender(&handle)
                    && self.direct_io.load(Ordering::Relaxed)
                    && file.trust().tick.is_zero()
                    && !file.trust().is_remote
            }
        };
        match backing {
            Some(_) => handle.view.note_passthrough(handle.flags, file.is_writable() && !is_direct),
            None => handle.view.note_no_passthrough(),
        }
        drop(by_node);
        let _ = self.opened.0.try_send(());
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES, is_direct);
        flags.set(FopenFlags::FOPEN_NOFLUSH, !handle.file.needs_flush());
        // Pages that were stored at an open are unknown to the RAM cache, which vouches for `keeps_pages`.
        let may_have_stored_pages = self.allows_passthrough() && tier.wants_passthrough();
        let keeps_pages = if may_have_stored_pages { pages == KernelCopy::Keep } else { keeps_pages };
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages && backing.is_none());
        let (has_backing, skips_caches) = (backing.is_some(), backing.is_some() || is_in_kernel_cache);
        let open = OpenFile { handle, is_direct, has_backing, skips_caches, _descriptors: claim };
        (self.table.insert(open), flags, backing)
    }

    /// Runs `work`, which must be brief, if `node` has no handle. None is added meanwhile.
    pub fn while_closed<T>(&self, node: NodeId, work: impl FnOnce() -> T) -> Option<T> {
        let by_node = self.by_node.lock();
        (!by_node.contains_key(&node)).then(work)
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<OpenFile>> {
        self.table.get(handle)
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<OpenFile>> {
        let open = self.table.remove(handle)?;
        let handle = &open.handle;
        let mut by_node = self.by_node.lock();
        let sharing = by_node.get_mut(&handle.node)?;
        sharing.handles -= 1;
        let last = (sharing.handles == 0).then(|| by_node.remove(&handle.node));
        drop(by_node);
        drop(last);
        Some(open)
    }

    /// Blocks until a file has been opened since the last call.
    pub fn wait_for_open(&self) -> bool {
        self.opened.1.recv().is_ok()
    }

    /// The open files, each with its tier.
    pub fn nodes(&self) -> FxHashSet<(TierId, NodeId)> {
        self.by_node.lock().iter().map(|(node, sharing)| (sharing.tier, *node)).collect()
    }

    /// Refuses to let a read-only open truncate a running program. The kernel checks that only after the open.
    pub fn check_truncation(&self, node: NodeId, flags: OFlags) -> Result<()> {
        let is_running =
            || self.table.0.read().iter().any(|(_, open)| open.handle.node == node && open.handle.is_executed());
        let is_unchecked = flags & (OFlags::ACCMODE | OFlags::TRUNC) == OFlags::RDONLY | OFlags::TRUNC;
        if is_unchecked && is_running() { Err(Errno::TXTBSY.into()) } else { Ok(()) }
    }

    /// The files of which `splice` may keep pages in the kernel that a passed-through write leaves as they are.
    pub fn nodes_with_unwatched_pages(&self) -> FxHashSet<NodeId> {
        let can_splice = |open: &&Arc<OpenFile>| {
            open.is_direct && open.has_backing && open.handle.flags & OFlags::ACCMODE != OFlags::WRONLY
        };
        self.table.0.read().iter().map(|(_, open)| open).filter(can_splice).map(|open| open.handle.node).collect()
    }

    /// The files that may have dirty pages in the kernel.
    pub fn writable_nodes(&self) -> Vec<NodeId> {
        let handles = self.table.0.read();
        handles
            .iter()
            .map(|(_, open)| &open.handle)
            .filter(|handle| handle.file.file().is_writable())
            .map(|handle| handle.node)
            .collect()
    }
}
