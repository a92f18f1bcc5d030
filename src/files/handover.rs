//! Getting all of a small file at its open, to put it into the kernel's page cache before it is read.

use std::sync::Arc;

use super::bytes::Bytes;
use super::fetch::into_pages;
use super::handle::Handle;
use super::table::Steady;
use crate::backend::Attr;
use crate::base::PAGE;
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::cache::Pattern;
use crate::runtime::Class;

/// All of a file's bytes.
pub struct Whole {
    pub bytes: Bytes,
    steady: Steady,
}

impl Whole {
    /// Whether the daemon knows of no change to the file of `handle` since the bytes were read.
    pub fn is_current(&self, handle: &Handle) -> bool {
        handle.content().with_file(|file| file.now() == self.steady)
    }
}

/// `None` unless the file of `handle` is steady in the version of `attr`, with no write laid over its bytes.
fn steady_as(handle: &Handle, attr: &Attr) -> Option<Steady> {
    if handle.files.write_back.is_pending(handle.open.key()) || handle.tier().config().write_back {
        return None;
    }
    handle.content().with_file(|file| {
        if file.checked_at.is_some() && file.epoch == handle.reader.opened { file.steady_as(attr) } else { None }
    })
}

/// The file, if the RAM cache has all of it in the version of `attr`. That counts as a read.
pub fn from_cache(handle: &Handle, attr: &Attr) -> Option<Whole> {
    let (steady, range, mut pages) = (steady_as(handle, attr)?, pages_of(0, attr.size), Vec::new());
    handle.content().with_table(|table, slot| {
        let source = table.files[slot].source;
        if table.cache.pages_held(source.file) == range.end {
            table.cache.read(source, Pattern::Random, &range, |_, page| pages.push(page.clone()));
            table.record(slot, handle.tier(), false, 0, attr.size);
            let costs = table.costs(handle.tier());
            costs.saved_seconds[Pattern::Random as usize] += costs.miss_seconds[Pattern::Random as usize];
        }
    });
    if pages.len() as u64 != range.end {
        return None;
    }
    handle.note_read(0, attr.size);
    Some(Whole { bytes: Bytes::new(&pages, 0, attr.size as usize), steady })
}

/// The file in the version of `attr`, by a plain read of its tier.
pub async fn from_tier(handle: &Arc<Handle>, attr: &Attr) -> Option<Whole> {
    let (steady, len) = (steady_as(handle, attr)?, attr.size as usize);
    let read = move |handle: &Handle| {
        let mut buffer = Buffer::new(len.next_multiple_of(PAGE as usize));
        handle.file().fd()?.read_exact_at(0, &mut buffer[..len])?;
        Ok(into_pages(buffer, len))
    };
    Some(Whole { bytes: Bytes::new(&handle.call(Class::Query, read).await.ok()?, 0, len), steady })
}
