//! Giving the kernel all of a small cached file at its open, which spares the request for its read.

use super::bytes::Bytes;
use super::handle::Handle;
use super::table::{Epoch, File};
use crate::backend::Attr;
use crate::base::Page;
use crate::base::ranges::pages_of;
use crate::cache::Pattern;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Handover {
    /// The kernel has been given nothing.
    Declined,
    /// The kernel's pages hold the file.
    Done,
    /// The kernel may have pages, and a size, that are no longer right.
    Spoilt,
}

/// Passes the file's bytes to `store`, if the RAM cache has all of them in the version of `attr`. That counts as a read.
/// `store` returns whether the kernel has taken the bytes. The kernel must have no handle of the file meanwhile.
pub fn hand_over(handle: &Handle, attr: &Attr, store: impl FnOnce(&[u8]) -> bool) -> Handover {
    // Pending writes are laid over the cached pages only at a read.
    if handle.files.write_back.is_pending(handle.open.key()) || handle.tier().config().write_back {
        return Handover::Declined;
    }
    let version = |file: &File| {
        file.steady_version(attr).filter(|(_, epoch)| file.checked_at.is_some() && *epoch == handle.reader.opened)
    };
    let cached = handle.content().with_table(|table, slot| {
        let (before, source, range) = (version(&table.files[slot])?, table.files[slot].source, pages_of(0, attr.size));
        if table.cache.pages_held(source.file) != range.end {
            return None;
        }
        let mut pages: Vec<Page> = Vec::new();
        table.cache.read(source, Pattern::Random, &range, |_, page| pages.push(page.clone()));
        table.record(slot, handle.tier(), false, 0, attr.size);
        let costs = table.costs(handle.tier());
        costs.saved_seconds[Pattern::Random as usize] += costs.miss_seconds[Pattern::Random as usize];
        (pages.len() as u64 == range.end).then_some((before, pages))
    });
    let Some((before, pages)) = cached else { return Handover::Declined };
    let is_stored = Bytes::new(&pages, 0, attr.size as usize).with_slice(store);
    handle.note_read(0, attr.size);
    handle.content().with_file(|file| {
        let is_right = is_stored && version(file) == Some(before);
        file.kernel_epoch = if is_right { file.epoch } else { Epoch::NEVER };
        if is_right { Handover::Done } else { Handover::Spoilt }
    })
}
