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

/// What a file's pending truncations and extents do to its size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cut {
    /// Only this many of the bytes on the tier still count.
    pub kept: u64,
    pub size: u64,
}

/// All that is pending for a file at one moment.
pub struct Changes {
    /// It comes before the extents.
    pub cut: Option<Cut>,
    /// In the order of their offsets.
    pub extents: Vec<Extent>,
    /// Where in the journal the newest of these changes ends. 0 if there is none.
    pub end: Position,
}

/// A file's pending extents and truncations. No two extents overlap: a later write replaces the parts of earlier ones
/// that it covers.
#[derive(Default)]
pub struct Extents {
    by_start: BTreeMap<u64, Extent>,
    /// The position and the size of each truncation that no later one makes moot. So both grow along the list.
    truncations: Vec<(Position, u64)>,
    /// The total length of the extents.
    pub bytes: u64,
}

impl Extents {
    pub fn insert(&mut self, new: Extent) {
        self.remove(&new.bytes);
        self.add(new);
    }

    pub fn truncate(&mut self, position: Position, size: u64) {
        self.remove(&(size..u64::MAX));
        self.truncations.retain(|(_, earlier)| *earlier < size);
        self.truncations.push((position, size));
    }

    fn remove(&mut self, bytes: &Range<u64>) {
        for old in self.overlapping(bytes).cloned().collect::<Vec<_>>() {
            self.by_start.remove(&old.bytes.start);
            self.bytes -= old.len();
            for side in [0..bytes.start, bytes.end..u64::MAX] {
                if let Some(rest) = old.part(&side) {
                    self.add(rest);
                }
            }
        }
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
        self.by_start.values().map(|extent| extent.position).chain(self.truncations.first().map(|(at, _)| *at)).min()
    }

    pub fn count(&self) -> u64 {
        self.by_start.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.by_start.is_empty() && self.truncations.is_empty()
    }

    /// `None` if no truncation is pending.
    pub fn cut(&self) -> Option<Cut> {
        let ((_, kept), (_, last)) = self.truncations.first().zip(self.truncations.last())?;
        Some(Cut { kept: *kept, size: self.end().max(*last) })
    }

    pub fn changes(&self) -> Changes {
        let extents: Vec<Extent> = self.by_start.values().cloned().collect();
        let ends = extents.iter().map(|extent| extent.position + extent.len());
        Changes {
            cut: self.cut(),
            end: ends.chain(self.truncations.last().map(|(at, _)| at + 1)).max().unwrap_or(0),
            extents,
        }
    }

    /// Drops the extents and the truncations that lie before `position` in the journal.
    pub fn drop_before(&mut self, position: Position) {
        self.truncations.retain(|(at, _)| *at >= position);
        self.by_start.retain(|_, extent| extent.position >= position);
        self.bytes = self.by_start.values().map(Extent::len).sum();
    }
}
