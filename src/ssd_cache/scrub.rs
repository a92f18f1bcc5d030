//! Verifying a file's segments in the background, so that damage is found before the file is needed.

use super::cache::SsdCache;
use super::key::Key;
use super::segments::SEGMENT_PAGES;
use crate::base::PAGE;
use crate::runtime::Class;

#[derive(Default)]
pub struct Scrubbed {
    pub pages: u64,
    /// The damaged segments have been dropped.
    pub has_found_damage: bool,
    /// `None` once the file's last segment has been read.
    pub next_segment: Option<u64>,
}

impl SsdCache {
    /// Reads about `max_pages` of the file with `key`, from the segment `first` on. This does not count as a use.
    pub async fn scrub(&self, key: &Key, first: u64, max_pages: u64) -> Scrubbed {
        let (slots, next_segment) = {
            let index = &self.store.state.lock().index;
            let end = index.entry(key).map_or(0, |entry| entry.record.version.size.div_ceil(SEGMENT_PAGES * PAGE));
            let last = end.min(first + max_pages.div_ceil(SEGMENT_PAGES));
            (index.slots_of(key, first..last), Some(last).filter(|last| *last < end))
        };
        let store = self.store.clone();
        let read = self.device.call(Class::Prefetch, move |_| {
            let mut scrubbed = Scrubbed { next_segment, ..Scrubbed::default() };
            for (place, slot) in &slots {
                let numbers = (0..SEGMENT_PAGES)
                    .filter(|bit| slot.pages >> bit & 1 == 1)
                    .map(|bit| slot.number * SEGMENT_PAGES + bit);
                let numbers: Vec<u64> = numbers.collect();
                let mut runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u64);
                scrubbed.pages += numbers.len() as u64;
                scrubbed.has_found_damage |=
                    runs.any(|run| store.read(*place, slot.nonce, &run, &mut Vec::new()).is_err());
            }
            Ok(scrubbed)
        });
        read.await.unwrap_or_default()
    }
}
