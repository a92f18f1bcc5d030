//! An open file as the kernel has it, and whether the kernel does the file's I/O itself (passthrough).

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::pages::DropId;
use super::port::Backing;
use super::table::Handles;
use crate::backend::{Caller, OFlags};
use crate::base::Result;
use crate::base::text::cause;
use crate::files::Bytes;
use crate::pool::open::Handle;
use crate::tier::TierFile;

/// The kernel's own flag for the open in an `execve`.
const FMODE_EXEC: OFlags = OFlags::from_bits_retain(0x20);

/// Gives the kernel a tier's file to read and write by itself, as the given user.
pub trait Register: FnOnce(&Arc<TierFile>, Caller) -> io::Result<Backing> {}

impl<F: FnOnce(&Arc<TierFile>, Caller) -> io::Result<Backing>> Register for F {}

/// An open regular file.
pub struct OpenFile {
    pub handle: Handle,
    /// As the file was opened. The program may have changed some since.
    pub(super) flags: OFlags,
    /// Who has opened the file. The ids are known only if the file is open for writing.
    pub(super) opener: Caller,
    /// The kernel sends this handle's reads and writes to the daemon as they come, past its page cache.
    pub is_direct: bool,
    /// The kernel may change the file by itself, through another handle or a mapping.
    pub(super) has_backing: bool,
    /// Reads that reach the daemon go straight to the tier.
    pub(super) skips_caches: bool,
    /// Set if the open had the kernel drop its pages. Any read through the handle shows that it has done so.
    pub(super) drop: Option<DropId>,
}

impl OpenFile {
    pub(super) fn new(handle: Handle, flags: OFlags) -> Self {
        let opener = if handle.file.file().is_writable() { Caller::current() } else { Caller::carried() };
        Self { handle, flags, opener, is_direct: false, has_backing: false, skips_caches: false, drop: None }
    }

    pub fn is_writable(&self) -> bool {
        self.handle.file.file().is_writable()
    }

    pub(super) async fn read(&self, wanted: &Range<u64>) -> Result<Bytes> {
        let (file, len) = (&self.handle.file, wanted.end - wanted.start);
        if self.skips_caches {
            Box::pin(file.read_past_caches(wanted.start, len)).await
        } else {
            file.read(wanted.start, len).await
        }
    }

    pub(super) fn access(&self) -> OFlags {
        self.flags & OFlags::ACCMODE
    }

    pub(super) fn is_appender(&self) -> bool {
        self.flags.contains(OFlags::APPEND) && self.is_writable()
    }

    /// Whether the program only reads, and does so through the kernel's page cache.
    pub(super) fn is_plain_read(&self) -> bool {
        self.flags & (OFlags::ACCMODE | OFlags::DIRECT | OFlags::TRUNC) == OFlags::RDONLY
    }

    /// Adds `change` to each count in `handles` that this handle belongs to.
    pub(super) fn count_in(&self, handles: &mut Handles, change: i32) {
        let counts = [
            (&mut handles.all, true),
            (&mut handles.writers, self.is_writable()),
            (&mut handles.mappable_writers, self.access() == OFlags::RDWR),
            (&mut handles.executing, self.flags.contains(FMODE_EXEC)),
            (&mut handles.splicing, self.is_direct && self.has_backing && self.access() != OFlags::WRONLY),
        ];
        for (count, belongs) in counts {
            if belongs {
                *count = count.saturating_add_signed(change);
            }
        }
    }

    /// Whether this handle's reads and writes would go wrong on a backing file that is written as the user `writer`.
    pub(super) fn needs_daemon(&self, writer: u32) -> bool {
        let file = &self.handle.file;
        // The backing file keeps these two flags even if the program clears them.
        let has_lasting_flag =
            self.is_appender() || (self.flags.contains(OFlags::DIRECT) && !file.tier().config().passthrough_direct);
        has_lasting_flag || (self.is_writable() && (self.opener.uid != writer || file.is_privileged))
    }

    /// Whether to pass a file of a local HDD through, since the program is likely to gain nothing from the caches.
    pub(super) fn is_plain_disk_write(&self, expects_writes: bool) -> bool {
        let is_for_writes = self.access() == OFlags::WRONLY || (self.access() == OFlags::RDWR && expects_writes);
        is_for_writes
            && !self.flags.intersects(OFlags::APPEND | OFlags::DIRECT)
            && self.handle.file.may_be_written_unseen()
    }

    /// A backing file, with the user as whom the kernel writes to it. `None` if the file cannot be passed through.
    pub(super) fn pass_through(&self, register: impl Register) -> Option<(Backing, u32)> {
        let (file, tier) = (self.handle.file.file(), self.handle.file.tier());
        // The kernel opens a backing file once more, which makes a second writer. It would also let a mapping change a
        // file that is append-only.
        if file.is_deferred() || !file.trust().writes_anywhere || file.is_append_only {
            return None;
        }
        let writer = if self.is_writable() { self.opener } else { Caller::DAEMON };
        match register(file, writer) {
            Ok(backing) => Some((backing, writer.uid)),
            Err(error) => {
                if !tier.passthrough_refused.swap(true, Ordering::Relaxed) {
                    log::info!("tier {}: no passthrough ({}), so its reads use the cache", tier.name(), cause(error));
                }
                None
            }
        }
    }
}
