//! A simulated file's bytes: those that a read sees, and those that would outlast a power cut.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use crate::base::ranges::{overlap, pages_of};
use crate::base::{PAGE, Page};

static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE as usize]));

/// A missing page is a hole.
#[derive(Default)]
pub struct Content {
    pages: BTreeMap<u64, Page>,
    durable: BTreeMap<u64, Page>,
}

/// For each page that `bytes` touches: its number, the part of the page, and the same part counted from `bytes.start`.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    pages_of(bytes.start, bytes.end - bytes.start).map(move |number| {
        let part = overlap(&(number * PAGE..(number + 1) * PAGE), &bytes);
        let from = |base: u64| (part.start - base) as usize..(part.end - base) as usize;
        (number, from(number * PAGE), from(bytes.start))
    })
}

impl Content {
    pub fn page_count(&self) -> u64 {
        self.pages.len() as u64
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (number, in_page, in_buffer) in pieces(offset..offset + buffer.len() as u64) {
            buffer[in_buffer].copy_from_slice(&self.pages.get(&number).unwrap_or(&ZEROS)[in_page]);
        }
    }

    /// Writes as much as fits in `free_pages` more pages, and returns how many bytes that is.
    pub fn write(&mut self, offset: u64, data: &[u8], mut free_pages: u64) -> usize {
        for (number, in_page, in_data) in pieces(offset..offset + data.len() as u64) {
            if !self.pages.contains_key(&number) {
                let Some(left) = free_pages.checked_sub(1) else { return in_data.start };
                free_pages = left;
            }
            let page = self.pages.entry(number).or_insert_with(|| ZEROS.clone());
            if page[in_page.clone()] != data[in_data.clone()] {
                Arc::make_mut(page)[in_page].copy_from_slice(&data[in_data]);
            }
        }
        data.len()
    }

    pub fn punch_hole(&mut self, bytes: Range<u64>) {
        self.pages.retain(|number, page| {
            let part = overlap(&(number * PAGE..(number + 1) * PAGE), &bytes);
            let is_whole = part.end.saturating_sub(part.start) == PAGE;
            if !is_whole && !part.is_empty() {
                Arc::make_mut(page)[(part.start % PAGE) as usize..=((part.end - 1) % PAGE) as usize].fill(0);
            }
            !is_whole
        });
    }

    pub fn sync(&mut self) {
        self.durable = self.pages.clone();
    }

    /// Each page that has changed since the last sync is kept or lost by itself, as `is_kept` says.
    pub fn cut_power(&mut self, size: u64, mut is_kept: impl FnMut() -> bool) {
        let numbers: std::collections::BTreeSet<u64> = self.pages.keys().chain(self.durable.keys()).copied().collect();
        for number in numbers {
            if self.pages.get(&number) != self.durable.get(&number) && !is_kept() {
                self.pages.remove(&number);
                self.pages.extend(self.durable.get(&number).map(|page| (number, page.clone())));
            }
        }
        self.punch_hole(size..u64::MAX);
        self.sync();
    }
}
