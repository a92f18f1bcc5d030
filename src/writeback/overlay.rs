//! Laying a file's pending changes over the bytes that its tier has.

use std::sync::Arc;

use super::journal::Extent;
use super::open_file::FileKey;
use super::store::Store;
use crate::backend::Time;
use crate::base::Result;
use crate::runtime::Class;

/// The pending changes in a range of a file. They stay readable even if they are destaged meanwhile.
pub struct Overlay {
    store: Arc<Store>,
    offset: u64,
    extents: Vec<Extent>,
    /// How many bytes of the range lie within the file, with its pending changes.
    len: usize,
    /// If the file has been truncated: how many of the tier's bytes in the range still count.
    kept: Option<usize>,
}

impl Overlay {
    /// `None` unless the file that was `born` then is pending.
    pub(super) fn new(store: &Arc<Store>, key: FileKey, born: Option<Time>, offset: u64, len: u64) -> Option<Self> {
        let pending = store.find(key)?;
        let state = &pending.lock().state;
        let extents = state.extents().within(&(offset..offset.saturating_add(len)));
        let within = |end: u64| len.min(end.saturating_sub(offset)) as usize;
        let kept = state.extents().cut().map(|cut| within(cut.kept));
        state.was_born(born).then(|| Self { store: store.clone(), offset, extents, len: within(state.size()), kept })
    }

    /// Whether the journal alone says what the range holds, so that the tier need not be read.
    pub fn is_complete(&self) -> bool {
        self.kept == Some(0) || (self.len > 0 && self.extents.iter().map(Extent::len).sum::<u64>() == self.len as u64)
    }

    /// Whether the overlay would change a read for which the tier has `len` bytes.
    pub fn changes(&self, len: usize) -> bool {
        !self.extents.is_empty() || len < self.len || self.kept.is_some_and(|kept| kept < len)
    }

    /// Lays the pending changes over the tier's bytes, which `under` gives.
    pub async fn read_over(self, under: impl Fn() -> Vec<u8> + Send + 'static) -> Result<Vec<u8>> {
        let Self { store, offset, extents, len, kept } = self;
        let has_extents = !extents.is_empty();
        let read = move || {
            let mut bytes = under();
            bytes.truncate(kept.unwrap_or(usize::MAX));
            bytes.resize(bytes.len().max(len), 0);
            extents.iter().try_for_each(|extent| extent.read_into(&mut bytes, offset)).map(|()| bytes)
        };
        if has_extents { store.on_ssd(Class::Query, move |_| Ok(read()?)).await } else { read() }
    }
}
