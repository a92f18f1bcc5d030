//! The kernel's open handles, and whether the kernel does a file's I/O itself (passthrough).

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fuser::{BackingId, FileHandle, FopenFlags};
use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::backend::OFlags;
use crate::base::text::cause;
use crate::base::{Errno, Result};
use crate::pool::NodeId;
use crate::pool::open::{Handle, Opened};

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

/// What all handles of one file share. The kernel fails an open unless either none of a file's handles is passed
/// through, or all are passed through to the same backing file.
struct Sharing {
    backing: Option<Arc<BackingId>>,
    handles: usize,
}

#[derive(Default)]
pub struct OpenFiles {
    table: Table<Handle>,
    by_node: Mutex<FxHashMap<NodeId, Sharing>>,
    /// Whether the kernel offers passthrough, and the daemon may use it.
    passthrough: AtomicBool,
}

impl OpenFiles {
    pub fn allow_passthrough(&self, allowed: bool) {
        self.passthrough.store(allowed, Ordering::Relaxed);
    }

    pub fn allows_passthrough(&self) -> bool {
        self.passthrough.load(Ordering::Relaxed)
    }

    /// Returns the handle's number, its flags and its backing file, for the reply. `register` gives the kernel a
    /// backing file.
    pub fn insert(
        &self,
        Opened { handle, keeps_pages, .. }: Opened,
        register: impl FnOnce(BorrowedFd<'_>) -> io::Result<BackingId>,
    ) -> (FileHandle, FopenFlags, Option<Arc<BackingId>>) {
        let tier = handle.file.tier();
        let pass_through = || match register(handle.file.file().os_fd()?) {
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
            // The kernel opens a backing file once more, which makes a second writer.
            let takes_two_writers = handle.file.file().trust().writes_anywhere;
            let wanted = self.allows_passthrough() && tier.wants_passthrough() && takes_two_writers;
            Sharing { backing: wanted.then(pass_through).flatten(), handles: 0 }
        });
        sharing.handles += 1;
        let backing = sharing.backing.clone();
        drop(by_node);
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_NOFLUSH, !handle.file.needs_flush());
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages && backing.is_none());
        (self.table.insert(handle), flags, backing)
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<Handle>> {
        self.table.get(handle)
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<Handle>> {
        let handle = self.table.remove(handle)?;
        let mut by_node = self.by_node.lock();
        let sharing = by_node.get_mut(&handle.node)?;
        sharing.handles -= 1;
        let last = (sharing.handles == 0).then(|| by_node.remove(&handle.node));
        drop(by_node);
        drop(last);
        Some(handle)
    }

    /// Refuses to let a read-only open truncate a running program. The kernel checks that only after the open.
    pub fn check_truncation(&self, node: NodeId, flags: OFlags) -> Result<()> {
        let is_running = || self.table.0.read().iter().any(|(_, handle)| handle.node == node && handle.is_executed);
        let is_unchecked = flags & (OFlags::ACCMODE | OFlags::TRUNC) == OFlags::RDONLY | OFlags::TRUNC;
        if is_unchecked && is_running() { Err(Errno::TXTBSY.into()) } else { Ok(()) }
    }

    /// The files that may have dirty pages in the kernel.
    pub fn writable_nodes(&self) -> Vec<NodeId> {
        let handles = self.table.0.read();
        handles.iter().filter(|(_, handle)| handle.file.file().is_writable()).map(|(_, handle)| handle.node).collect()
    }
}
