//! The entries of remote tiers that the first reply of a listing had room for, and left out. See `stat_ahead.rs`.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::sync::Arc;

use super::number::NodeId;
use crate::backend::Kind;
use crate::metadata::MAX_PREFETCHED_ATTRS;
use crate::tier::TierId;

const MAX_DIRS: usize = 16;

pub struct OmittedEntry {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub tier: TierId,
}

#[derive(Default)]
pub struct Omitted {
    /// The most recently listed directory first.
    dirs: VecDeque<(NodeId, Vec<OmittedEntry>)>,
    /// Whether one of the entries has been looked up since the last open.
    has_looked_up: bool,
}

impl Omitted {
    pub fn store(&mut self, dir: NodeId, entries: Vec<OmittedEntry>) {
        self.dirs.retain(|(known, entries)| *known != dir && !entries.is_empty());
        self.dirs.truncate(MAX_DIRS - 1);
        self.dirs.push_front((dir, entries));
    }

    /// A program that opens what it looks up is left to prefetch across files.
    pub fn note_open(&mut self) {
        self.has_looked_up = false;
    }

    /// The entries whose attributes to fetch, and their tier, now that `name` in `dir` is being looked up. Each entry is
    /// given out only once, so no order of lookups costs more than a full first reply would have.
    pub fn take_due(&mut self, dir: NodeId, name: &OsStr) -> Option<(TierId, Vec<OmittedEntry>)> {
        let (_, entries) = self.dirs.iter_mut().find(|(known, _)| *known == dir)?;
        let tier = entries.remove(entries.iter().position(|entry| *entry.name == *name)?).tier;
        std::mem::replace(&mut self.has_looked_up, true)
            .then(|| (tier, entries.extract_if(.., |entry| entry.tier == tier).take(MAX_PREFETCHED_ATTRS).collect()))
    }
}
