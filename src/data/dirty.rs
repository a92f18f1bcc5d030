//! A pending file's pages in the RAM cache. The journal has their bytes too, so they can be evicted at any time.

use std::sync::Arc;

use super::{Content, Epoch, pages_of};
use crate::base::Result;
use crate::cache::Pattern;
use crate::config::PAGE;
use crate::tier::TierFile;

impl Content {
    /// Notes a write. Returns the length of the run of writes that it ends.
    pub(super) fn note_stream(&self, offset: u64, len: u64) -> u64 {
        let run = &mut self.data.state.lock().files[self.slot].written;
        *run = if run.end == offset { run.start } else { offset }..offset.saturating_add(len);
        run.end - run.start
    }

    /// Caches the whole pages of a write that the journal has taken. Returns whether any was cached already, and
    /// whether a dirty page had to be evicted.
    pub(super) fn hold_dirty(&self, offset: u64, data: &[u8]) -> (bool, bool) {
        self.data.with(|state| {
            let file = &state.files[self.slot];
            let end = (offset + data.len() as u64).min(file.signature.map_or(0, |signature| signature.size));
            let (source, pages) = (file.source, offset.div_ceil(PAGE)..end / PAGE);
            if pages.is_empty() {
                return (false, false);
            }
            let page = |number: u64| Arc::new(data[(number * PAGE - offset) as usize..].as_chunks().0[0]);
            let pattern =
                if file.written.end - file.written.start > 32 * PAGE { Pattern::Sequential } else { Pattern::Random };
            state.cache.update(source, &pages, |number, held| *held = page(number));
            let hits = state.cache.write(source, pattern, &pages, page);
            (hits > 0, state.cache.take_write_backs().count() > 0)
        })
    }

    /// Blocks.
    pub(super) fn write_destaged(&self, file: &TierFile, offset: u64, data: &[u8]) -> Result<usize> {
        let count = self.write_to_tier(file, false, offset, data, false)?;
        self.data.with(|state| state.cache.clean(state.files[self.slot].source, &pages_of(offset, count as u64)));
        Ok(count)
    }

    /// Acknowledged writes will not reach the tier.
    pub(super) fn lose_writes(&self) {
        self.distrust();
        let file = &mut self.data.state.lock().files[self.slot];
        (file.lost_writes, file.unannounced, file.kernel_epoch) = (true, true, Epoch(0));
    }

    /// Whether writes were lost since this was last asked.
    pub fn take_lost_writes(&self) -> bool {
        std::mem::take(&mut self.data.state.lock().files[self.slot].lost_writes)
    }
}
