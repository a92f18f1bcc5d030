//! Putting a small file into the kernel's page cache at its open: an SSD tier's, instead of passing the file through, and
//! one that a walk has fetched.
//!
//! Each passed-through read expires the file's attributes, and so does a read that the daemon answers. A read of pages
//! that the daemon has stored beforehand does not, and needs no request.

use super::passthrough::OpenFile;
use super::state::Kernel;
use crate::backend::{Attr, Version};
use crate::files::Epoch;
use crate::files::handover::{self, Whole};
use crate::files::inspect::read_would_move_atime;

/// The largest file that an open puts into the kernel's page cache. That copies all of it, whatever the program reads.
const MAX_STORED_SIZE: u64 = 64 << 10;

/// What an open does about a small file.
#[derive(Default)]
pub struct SmallFile {
    /// The file of an SSD tier is to be read from the kernel's pages, and not passed through.
    pub avoids_passthrough: bool,
    /// The program's read must reach the tier, to move the access time there.
    pub needs_read: bool,
    /// For the kernel, which lacks them.
    pub bytes: Option<Whole>,
}

impl Kernel {
    /// For a file that has just been opened with `attr`. With `is_read_whole`, a walk expects the program to read all of it.
    pub(super) async fn prepare_small_file(&self, open: &OpenFile, attr: &Attr, is_read_whole: bool) -> SmallFile {
        let (node, file, version) = (open.handle.node, &open.handle.file, Version::of(attr));
        let replaces_passthrough = self.features().has_passthrough && file.tier().wants_passthrough();
        let is_small = (1..=MAX_STORED_SIZE).contains(&attr.size);
        if !is_small || !open.is_plain_read() || !(replaces_passthrough || is_read_whole) {
            return SmallFile::default();
        }

        let (has_pages, is_closed) = {
            let mut table = self.table.lock();
            // Only a file with a grant is watched for the close that ends a change through a mapping.
            if replaces_passthrough && !table.grants.covers(node, version) {
                return SmallFile::default();
            }
            let Some(known) = table.get(node) else { return SmallFile::default() };
            let opened = known.file.as_deref();
            if !known.shown.has_same_attrs(version) || opened.is_some_and(|opened| opened.may_be_mapped) {
                return SmallFile::default();
            }
            let pages = opened.map(|opened| &opened.pages);
            (pages.is_some_and(|pages| pages.may_exist() && pages.are_current(file.epoch_of_reads())), !known.is_open())
        };

        let needs_read = replaces_passthrough
            && !file.tier().config().keeps_atimes
            && read_would_move_atime(file.tier().fs.atime(), attr);
        let bytes = if has_pages || needs_read || !is_closed {
            None
        } else if replaces_passthrough {
            Box::pin(handover::from_tier(file, attr)).await
        } else {
            handover::from_cache(file, attr)
        };
        SmallFile { avoids_passthrough: replaces_passthrough, needs_read, bytes }
    }

    /// Gives the kernel all of a file that has no handle, and so no page that is dirty or locked. Hold `lock_opens`.
    pub(super) fn store(&self, open: &OpenFile, whole: &Whole) {
        let (node, file) = (open.handle.node, &open.handle.file);
        let epoch = file.epoch_of_reads();
        let Some(port) = self.port() else { return };
        if !whole.is_current(file) {
            return;
        }
        let is_stored = whole.bytes.with_slice(|bytes| port.store(node, bytes));
        // A truncation needs no handle, and the store may have undone one in the kernel.
        let is_right = is_stored && whole.is_current(file);

        if let Some(known) = self.table.lock().get(node) {
            known.sizes.offer(whole.bytes.len as u64);
            if let Some(opened) = &mut known.file {
                opened.pages.replace_all(if is_right { epoch } else { Epoch::NEVER });
            }
        }
        if !is_right {
            self.expire_attrs(node);
        }
    }
}
