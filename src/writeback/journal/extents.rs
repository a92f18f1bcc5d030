//! Which parts of a file are in the journal, and where.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::format::Position;
use crate::backend::Descriptor;
use crate::base::Result;

/// A run of written bytes in the journal. The bytes stay readable while this lives, even if their file is deleted.
#[derive(Clone)]
pub struct Extent {
    /// Where the bytes belong in the user's file.
    pub bytes: Range<u64>,
    /// Where the first byte is in the journal.
    pub position: Position,
    /// The journal file that holds the bytes.
    pub file: Arc<dyn Descriptor>,
}

impl Extent {
    pub fn len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Blocks. Fills in this extent's part of `buffer`, which stands for the user's file from `offset` on.
    pub fn read_into(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let part = &mut buffer[(self.bytes.start - offset) as usize..(self.bytes.end - offset) as usize];
        self.file.read_exact_at(self.position & u64::from(u32::MAX), part)
    }

    fn part(&self, within: &Range<u64>) -> Option<Self> {
        let bytes = self.bytes.start.max(within.start)..self.bytes.end.min(within.end);
        (!bytes.is_empty()).then(|| Self {
            position: self.position + (bytes.start - self.bytes.start),
            bytes,
            file: self.file.clone(),
        })
    }
}

/// A file's pending extents. No two overlap: a later write replaces the parts of earlier ones that it covers.
#[derive(Default)]
pub struct Extents {
    by_start: BTreeMap<u64, Extent>,
    /// The total length of the extents.
    pub bytes: u64,
}

impl Extents {
    pub fn insert(&mut self, new: Extent) {
        for old in self.overlapping(&new.bytes).cloned().collect::<Vec<_>>() {
            self.by_start.remove(&old.bytes.start);
            self.bytes -= old.len();
            for side in [0..new.bytes.start, new.bytes.end..u64::MAX] {
                if let Some(rest) = old.part(&side) {
                    self.add(rest);
                }
            }
        }
        self.add(new);
    }

    fn add(&mut self, extent: Extent) {
        self.bytes += extent.len();
        self.by_start.insert(extent.bytes.start, extent);
    }

    fn overlapping(&self, bytes: &Range<u64>) -> impl Iterator<Item = &Extent> {
        let first =
            self.by_start.range(..=bytes.start).next_back().filter(|(_, extent)| extent.bytes.end > bytes.start);
        self.by_start.range(first.map_or(bytes.start, |(start, _)| *start)..bytes.end).map(|(_, extent)| extent)
    }

    /// The parts of the extents that lie within `bytes`, in the order of their offsets.
    pub fn within(&self, bytes: &Range<u64>) -> Vec<Extent> {
        self.overlapping(bytes).filter_map(|extent| extent.part(bytes)).collect()
    }

    /// Where in the user's file the last extent ends.
    pub fn end(&self) -> u64 {
        self.by_start.last_key_value().map_or(0, |(_, last)| last.bytes.end)
    }

    pub fn oldest(&self) -> Option<Position> {
        self.by_start.values().map(|extent| extent.position).min()
    }

    /// Drops the extents that lie before `position` in the journal.
    pub fn drop_before(&mut self, position: Position) {
        self.by_start.retain(|_, extent| extent.position >= position);
        self.bytes = self.by_start.values().map(Extent::len).sum();
    }
}
