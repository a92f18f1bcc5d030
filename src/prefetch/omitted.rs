//! The entries of remote tiers that the first reply of a listing has left out. See `stat_ahead.rs`.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::backend::Kind;
use crate::names::MAX_PREFETCHED_ATTRS;
use crate::tier::TierId;

const MAX_DIRS: usize = 16;
/// In all directories together. They take about 4 MiB.
pub const MAX_ENTRIES: usize = 1 << 15;

pub struct OmittedEntry {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub tier: TierId,
}

struct OmittedDir {
    path: PathBuf,
    /// In the listing's order. `None` once an entry has been looked up or given out.
    entries: Vec<Option<OmittedEntry>>,
    /// Where each name is in `entries`.
    positions: FxHashMap<Arc<OsStr>, usize>,
}

#[derive(Default)]
pub struct Omitted {
    /// The most recently listed first.
    dirs: VecDeque<OmittedDir>,
    /// Whether one of the entries has been looked up since the last open.
    has_looked_up: bool,
}

impl Omitted {
    pub fn store(&mut self, path: PathBuf, entries: Vec<OmittedEntry>) {
        let positions = entries.iter().enumerate().map(|(position, entry)| (entry.name.clone(), position)).collect();
        self.dirs.retain(|dir| dir.path != path);
        self.dirs.push_front(OmittedDir { path, entries: entries.into_iter().map(Some).collect(), positions });
        while self.dirs.len() > MAX_DIRS || self.dirs.iter().map(|dir| dir.entries.len()).sum::<usize>() > MAX_ENTRIES {
            self.dirs.pop_back();
        }
    }

    /// A program that opens what it looks up is left to prefetch across files.
    pub fn note_open(&mut self) {
        self.has_looked_up = false;
    }

    /// The entries whose attributes to fetch, and their tier, now that `name` in the directory `path` is being looked up.
    /// Each entry is given out only once, so lookups in another order than the listing's waste at most one pass.
    pub fn take_due(&mut self, path: &Path, name: &OsStr) -> Option<(TierId, Vec<OmittedEntry>)> {
        let dir = self.dirs.iter_mut().find(|dir| dir.path == path)?;
        let rest = &mut dir.entries[*dir.positions.get(name)?..];
        let first = rest[0].take()?;
        let tier = first.tier;
        let later = rest.iter_mut().take(MAX_PREFETCHED_ATTRS);
        let later = later.filter_map(|entry| entry.take_if(|entry| entry.tier == tier));
        std::mem::replace(&mut self.has_looked_up, true).then(|| (tier, [first].into_iter().chain(later).collect()))
    }
}
