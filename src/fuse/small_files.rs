//! Putting a small file of an SSD tier into the kernel's page cache at its open, instead of passing the file through.
//!
//! Each passed-through read expires the file's attributes, and so does a read that the daemon answers. A read of pages
//! that the daemon has stored beforehand does not, and needs no request.

use fuser::INodeNo;

use super::server::Server;
use crate::backend::OFlags;
use crate::files::inspect::read_would_move_atime;
use crate::pool::kept::{self, KernelCopy};
use crate::pool::open::Opened;

/// An open reads the whole file, whether or not the program does.
const MAX_SIZE: u64 = 64 << 10;

/// Whether the kernel's pages are to serve the `opened` file. If so, they hold all of it, and may be kept.
pub async fn fill_kernel_cache(server: &Server, opened: &Opened) -> bool {
    let (handle, tier) = (&opened.handle, opened.handle.file.tier());
    if !server.files.allows_passthrough() || !tier.wants_passthrough() {
        return false;
    }
    let is_plain_read = (handle.flags & (OFlags::ACCMODE | OFlags::DIRECT | OFlags::TRUNC)) == OFlags::RDONLY;
    let attr = opened.attr.filter(|attr| is_plain_read && !opened.has_new_attrs && (1..=MAX_SIZE).contains(&attr.size));
    let Some(attr) = attr.filter(|attr| !read_would_move_atime(tier, attr)) else {
        kept::note_pages(&server.pool, handle.node, None);
        return false;
    };
    match kept::open_pages(&server.pool, handle.node, &attr) {
        KernelCopy::Drop => false,
        KernelCopy::Keep => true,
        KernelCopy::Replace => {
            let (Some(notifier), Ok(bytes)) = (server.notifier.get(), handle.file.read_start(attr.size).await) else {
                return false;
            };
            // With no handle, the file has no page that is dirty, or locked by a request.
            let store = || notifier.store(INodeNo(handle.node.0), 0, &bytes).is_ok();
            let is_stored = server.files.while_closed(handle.node, store) == Some(true);
            let is_current = is_stored && handle.file.is_still(&attr).await;
            kept::note_pages(&server.pool, handle.node, is_current.then_some(&attr));
            is_current
        }
    }
}
