//! Finding out, in the background, which of the RAM cache's pages the SSD cache holds too. Those are cheap to evict.

use std::ops::Range;

use super::page_cache::PageCache;
use super::table::{Repricing, Table, throughput};
use crate::cache::FileId;

/// So many segments are looked at under one hold of the cache's lock.
const SEGMENTS_PER_STEP: u32 = 4096;

impl PageCache {
    /// Takes one step of a pass. A new pass begins only once the content of either cache has changed.
    pub fn reprice(&self) {
        let Some(ssd) = &self.ssd else { return };
        let Table { cache, files, repricing, .. } = &mut *self.table.lock();
        let Some(Repricing { next_place, ssd_version }) = repricing else { return };
        cache.set_ssd_throughput(throughput(&ssd.device));
        let version = ssd.content_version();
        if *next_place == 0 && ssd_version.replace(version) == Some(version) {
            return;
        }
        let is_on_ssd = |FileId(slot), pages: Range<u64>| {
            files[slot as usize].origin().is_some_and(|origin| ssd.holds(&origin, &pages))
        };
        let places = *next_place..*next_place + SEGMENTS_PER_STEP;
        *next_place = if cache.reprice(places.clone(), is_on_ssd) { places.end } else { 0 };
    }
}
