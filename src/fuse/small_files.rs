//! Putting a small file into the kernel's page cache at its open: an SSD tier's, instead of passing the file through, and
//! one that a walk has fetched.
//!
//! Each passed-through read expires the file's attributes, and so does a read that the daemon answers. A read of pages
//! that the daemon has stored beforehand does not, and needs no request.

use fuser::INodeNo;

use super::refresh::expire_attrs;
use super::server::Server;
use crate::backend::Attr;
use crate::files::handover::{Handover, hand_over};
use crate::files::inspect::read_would_move_atime;
use crate::pool::kept::{self, KernelCopy};
use crate::pool::open::{Handle, MAX_STORED_SIZE, Opened};

/// Gives the kernel the `opened` file from the RAM cache. Returns whether the kernel is to keep its pages.
pub fn store_walked_file(server: &Server, opened: &Opened) -> bool {
    let (handle, Some(attr), Some(notifier)) = (&opened.handle, &opened.attr, server.notifier.get()) else {
        return false;
    };
    let store = |bytes: &[u8]| notifier.store(INodeNo(handle.node.0), 0, bytes).is_ok();
    let outcome = server.files.while_closed(handle.node, || hand_over(&handle.file, attr, store));
    if outcome == Some(Handover::Spoilt) {
        expire_attrs(server, handle.node);
    }
    outcome == Some(Handover::Done)
}

/// What the kernel is to do with its pages of the `opened` file of an SSD tier. With `Drop`, they are not to serve the file.
pub async fn fill_kernel_cache(server: &Server, opened: &Opened) -> KernelCopy {
    let (handle, tier) = (&opened.handle, opened.handle.file.tier());
    if !server.files.allows_passthrough() || !tier.wants_passthrough() {
        return KernelCopy::Drop;
    }
    let is_possible = handle.is_plain_read() && !opened.has_new_attrs && !handle.view.may_be_mapped();
    let Some(attr) = opened.attr.filter(|attr| is_possible && (1..=MAX_STORED_SIZE).contains(&attr.size)) else {
        kept::note_pages(&server.pool, handle.node, None);
        return KernelCopy::Drop;
    };
    // Only the program's own read may move the access time.
    let moves_atime = !tier.config().keeps_atimes && read_would_move_atime(tier.fs.atime(), &attr);
    let is_stored = match kept::open_pages(&server.pool, handle.node, &attr) {
        KernelCopy::Drop => return KernelCopy::Drop,
        KernelCopy::Keep if !moves_atime => return KernelCopy::Keep,
        _ => !moves_atime && store(server, handle, &attr).await,
    };
    kept::note_pages(&server.pool, handle.node, is_stored.then_some(&attr));
    if is_stored { KernelCopy::Keep } else { KernelCopy::Replace }
}

/// Returns whether the kernel's pages now hold the file, in the version of `attr`.
async fn store(server: &Server, handle: &Handle, attr: &Attr) -> bool {
    let (Some(notifier), Ok(bytes)) = (server.notifier.get(), handle.file.read_start(attr.size).await) else {
        return false;
    };
    // With no handle, the file has no page that is dirty, or locked by a request.
    let store = || notifier.store(INodeNo(handle.node.0), 0, &bytes).is_ok();
    server.files.while_closed(handle.node, store) == Some(true) && handle.file.is_still(attr).await
}
