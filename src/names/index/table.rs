//! The state of one tier's index in RAM: its directories, the records that are loaded, and what is still to be read.
//!
//! With each directory, the table holds every directory above it. When a directory's name changes, all beneath it
//! lose their basis at once. So a directory's own basis says whether its path can be believed too.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::basis::{Basis, Purpose, Scope, Settings};
use super::changes::Changes;
use super::log::Place;
use super::record::Record;
use super::watches::Watches;
use crate::backend::Fd;
use crate::base::maps::PathMap;
use crate::names::attr_store::Stamp;
use crate::tier::VolumeName;
use crate::watch::Watch;

/// The RAM that a directory takes, apart from its record and two copies of its path.
const DIR_OVERHEAD: usize = 280;

pub(super) struct Dir {
    pub basis: Basis,
    pub watch: Option<Watch>,
    /// A reading that began before this stamp may be of another directory.
    pub invalidated_at: Stamp,
    /// Where the log has the last record that was saved.
    pub place: Option<Place>,
    pub record: Option<Arc<Record>>,
    /// `record` is newer than the one at `place`, so it must stay in RAM.
    pub is_unsaved: bool,
    /// The record has been used since eviction last passed it.
    pub is_used: bool,
    /// The record was made at an earlier mount of the volume.
    pub is_from_earlier_mount: bool,
}

pub struct Records {
    /// What the indexer has last adapted the table to.
    pub settings: Settings,
    /// The volume that the records are of. While the tier has been away from the start, this is from the seal.
    pub(super) volume_id: Option<u64>,
    pub(super) dirs: PathMap<Dir>,
    pub watches: Option<Watches>,
    /// Set for the unmount. What happens beside the pool from then on is a change that was made while the pool was down.
    pub ignores_events: bool,
    /// Set once the unmount has sealed the log of this volume.
    pub sealed_volume: Option<VolumeName>,
    /// The log, for reading.
    pub file: Option<Arc<Fd>>,
    /// Whether new records can be written to the log.
    pub can_save: bool,
    /// The stamp of the latest change.
    pub clock: Stamp,
    /// Whether anything has changed since `settings` were taken on.
    pub has_changed: bool,
    pub(super) changes: PathMap<Changes>,
    /// The files that have changed under no known name, by inode number.
    pub(super) changed_files: FxHashMap<u64, Stamp>,
    /// The directories that are to be read whole, each with its inode number, which stands for its place on the disk.
    pub(super) scans: BTreeSet<(u64, PathBuf)>,
    /// The directories whose records, or whose removals, are not in the log yet.
    pub(super) unsaved: Vec<PathBuf>,
    pub(super) removed: Vec<PathBuf>,
    /// The directories whose records are both in RAM and in the log, in the order of eviction.
    evictable: VecDeque<PathBuf>,
    dir_bytes: usize,
    saved_bytes: usize,
    pub unsaved_bytes: usize,
    /// Whether a directory has been skipped for lack of RAM.
    pub(super) is_full: bool,
}

/// A tier's `index` in `tierfs status --json`.
#[derive(Serialize, Deserialize)]
pub struct IndexStatus {
    /// "scanning" or "complete".
    pub state: String,
    /// How many names have been read or verified.
    pub entries: u64,
    pub directories: u64,
    /// The directories that are known to exist, and have yet to be read or verified.
    pub directories_left: u64,
    pub memory_bytes: u64,
    /// Why some of the tier's directories are still asked of the tier.
    pub problem: Option<String>,
}

fn dir_weight(path: &Path) -> usize {
    DIR_OVERHEAD + 2 * path.as_os_str().len()
}

impl Records {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            volume_id: None,
            dirs: PathMap::default(),
            watches: None,
            ignores_events: false,
            sealed_volume: None,
            file: None,
            can_save: false,
            clock: 0,
            has_changed: false,
            changes: PathMap::default(),
            changed_files: FxHashMap::default(),
            scans: BTreeSet::new(),
            unsaved: Vec::new(),
            removed: Vec::new(),
            evictable: VecDeque::new(),
            dir_bytes: 0,
            saved_bytes: 0,
            unsaved_bytes: 0,
            is_full: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.dirs.is_empty()
    }

    /// How much RAM the index takes.
    pub fn weight(&self) -> usize {
        self.dir_bytes + self.saved_bytes + self.unsaved_bytes + self.watches.as_ref().map_or(0, Watches::weight)
    }

    /// How many more bytes of RAM the index may take, if it evicts what it can. The last eighth is for the overlay.
    pub fn room(&self) -> usize {
        let evictable_bytes = self.saved_bytes + if self.can_save { self.unsaved_bytes } else { 0 };
        (self.settings.memory / 8 * 7).saturating_sub(self.weight() - evictable_bytes)
    }

    /// Adds the directory `path` and those above it, as far as the table lacks them.
    pub(super) fn add_dir(&mut self, path: &Path) {
        for path in path.ancestors() {
            if self.dirs.get(path).is_some() {
                return;
            }
            let dir = Dir {
                basis: Basis::Unverified,
                watch: None,
                invalidated_at: self.clock,
                place: None,
                record: None,
                is_unsaved: false,
                is_used: false,
                is_from_earlier_mount: false,
            };
            self.dir_bytes += dir_weight(path);
            self.dirs.insert(path.to_owned(), dir);
        }
    }

    pub(super) fn remove_tree(&mut self, top: &Path) {
        let paths = self.dirs.paths_beneath(top);
        if self.file.is_some() {
            self.removed.extend(paths.first().cloned());
        }
        for path in paths {
            self.set_basis(&path, Basis::Unverified);
            self.set_record(&path, None, false);
            self.dirs.remove(&path);
            self.changes.remove(&path);
            self.dir_bytes -= dir_weight(&path);
        }
    }

    /// For any basis but `Watched`. The directory loses its watch.
    pub(super) fn set_basis(&mut self, path: &Path, basis: Basis) {
        let Some(dir) = self.dirs.get_mut(path) else { return };
        self.clock += 1;
        (dir.basis, dir.invalidated_at) = (basis, self.clock);
        dir.watch = None;
    }

    /// Puts a directory's record into RAM, or takes it out.
    pub(super) fn set_record(&mut self, path: &Path, record: Option<Arc<Record>>, is_unsaved: bool) {
        let Some(dir) = self.dirs.get_mut(path) else { return };
        let weight = |record: &Option<Arc<Record>>| record.as_ref().map_or(0, |record| record.weight());
        *(if dir.is_unsaved { &mut self.unsaved_bytes } else { &mut self.saved_bytes }) -= weight(&dir.record);
        *(if is_unsaved { &mut self.unsaved_bytes } else { &mut self.saved_bytes }) += weight(&record);
        if is_unsaved {
            self.unsaved.extend((!dir.is_unsaved && self.can_save).then(|| path.to_owned()));
        } else if record.is_some() && (dir.is_unsaved || dir.record.is_none()) {
            self.evictable.push_back(path.to_owned());
        }
        (dir.record, dir.is_unsaved) = (record, is_unsaved);
    }

    /// Takes saved records out of RAM, those first that have not been used lately. The record of `spared` stays, however large.
    pub(super) fn evict(&mut self, spared: &Path) {
        let max_bytes = self.room().min(self.settings.memory / 8);
        for _ in 0..2 * self.evictable.len() {
            let Some(path) = (self.saved_bytes > max_bytes).then(|| self.evictable.pop_front()).flatten() else {
                return;
            };
            match self.dirs.get_mut(&path).filter(|dir| !dir.is_unsaved && dir.record.is_some()) {
                Some(dir) if dir.is_used || path == spared => {
                    dir.is_used = false;
                    self.evictable.push_back(path);
                }
                Some(_) => self.set_record(&path, None, false),
                None => {}
            }
        }
    }

    pub fn status(&self) -> IndexStatus {
        let (mut entries, mut directories, mut left, mut skipped, mut unwatched) = (0, 0, 0, 0, 0);
        for (path, dir) in self.dirs.iter() {
            let count = dir.record.as_ref().map(|record| record.entry_count());
            if dir.basis == Basis::Skipped {
                skipped += 1;
            } else if dir.basis.needs_scan() {
                left += 1;
            } else {
                entries += u64::from(count.or(dir.place.map(|place| place.entry_count)).unwrap_or(0));
                directories += 1;
                left += u64::from(self.changes.get(path).is_some_and(Changes::covers_listing));
                unwatched +=
                    u64::from(!self.settings.trust.is_remote && !dir.basis.serves(Purpose::Reading, &self.settings));
            }
        }
        let problem = if skipped > 0 && self.is_full {
            Some("it does not fit in `metadata_memory`; raise that, or give the pool a working [ssd_cache]".into())
        } else if unwatched > 0 {
            Some(format!("{unwatched} of its directories have no watch; raise fs.inotify.max_user_watches"))
        } else {
            (skipped > 0)
                .then(|| format!("{skipped} of its directories could not be read; `tierfs rescan` tries again"))
        };
        let is_complete =
            self.settings.scope == Scope::All && directories > 0 && left == 0 && !(skipped > 0 && self.is_full);
        IndexStatus {
            state: if is_complete { "complete" } else { "scanning" }.into(),
            entries,
            directories,
            directories_left: left,
            memory_bytes: self.weight() as u64,
            problem,
        }
    }
}
