//! The table's side of the log: which records to save, where they are, and what a seal says of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::basis::{Basis, Scope};
use super::log::Place;
use super::record::Record;
use super::seal::Seal;
use super::table::Records;
use crate::backend::Fd;

/// Where a directory's record can be had.
pub enum Stored {
    InRam(Arc<Record>),
    InLog(Place),
}

impl Records {
    pub fn stored(&self, path: &Path) -> Option<Stored> {
        self.dirs.get(path).and_then(|dir| dir.record.clone().map(Stored::InRam).or(dir.place.map(Stored::InLog)))
    }

    /// The directories after `last` that have records, up to about `max_bytes` of records.
    pub fn stored_after(&self, last: Option<&Path>, max_bytes: usize) -> Vec<(PathBuf, Stored)> {
        let mut bytes = 0;
        let all = self.dirs.after(last).filter_map(|(path, _)| Some((path.to_owned(), self.stored(path)?)));
        all.take_while(|(_, stored)| {
            let has_room = bytes < max_bytes;
            bytes += match stored {
                Stored::InRam(record) => record.bytes().len(),
                Stored::InLog(place) => place.len as usize,
            };
            has_room
        })
        .collect()
    }

    /// How long the log would be with no outdated frames.
    pub fn live_len(&self) -> u64 {
        self.dirs.iter().filter_map(|(path, dir)| Some(dir.place?.frame_len(path))).sum()
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved_bytes > 0 || !self.removed.is_empty()
    }

    /// The frames that the log lacks.
    pub fn take_unsaved(&mut self) -> Vec<(PathBuf, Option<Arc<Record>>)> {
        let (removed, unsaved) = (std::mem::take(&mut self.removed), std::mem::take(&mut self.unsaved));
        let with_record = |path: PathBuf| {
            let record = self.dirs.get(&path).filter(|dir| dir.is_unsaved)?.record.clone();
            Some((path, record))
        };
        removed.into_iter().map(|path| (path, None)).chain(unsaved.into_iter().filter_map(with_record)).collect()
    }

    /// The log has the present record of the directory `path` at `place`.
    pub fn note_saved(&mut self, path: &Path, place: Place) {
        let Some(dir) = self.dirs.get_mut(path) else { return };
        dir.place = Some(place);
        let record = dir.record.clone();
        self.set_record(path, record, false);
        self.evict(path);
    }

    /// `record` has been read from `place`. `None` says that it is damaged.
    pub fn note_loaded(&mut self, path: &Path, place: Place, record: Option<Arc<Record>>) {
        if self.dirs.get(path).is_some_and(|dir| dir.place == Some(place) && dir.record.is_none()) {
            match record {
                Some(record) => {
                    self.set_record(path, Some(record), false);
                    self.evict(path);
                }
                None => self.note_damage(path),
            }
        }
    }

    /// Takes in a frame that `Log::open` has found.
    pub fn replay(&mut self, path: &Path, place: Option<Place>) {
        match place {
            Some(_) if self.room() == 0 => self.is_full = true,
            Some(_) => self.add_dir(path),
            None => self.remove_tree(path),
        }
        if let Some(dir) = self.dirs.get_mut(path) {
            (dir.place, dir.is_from_earlier_mount) = (place, true);
        }
    }

    /// Gives the directories that `replay` has added the basis that their `seal` allows.
    pub fn apply_seal(&mut self, seal: &Seal) {
        let covers_scope = (seal.is_whole || self.settings.scope != Scope::All) && !std::mem::take(&mut self.is_full);
        self.volume_id = seal.promised_volume;
        let is_promised = seal.promised_volume.is_some() && self.settings.never_rechecks() && covers_scope;
        for path in self.dirs.paths_beneath(Path::new("")) {
            if self.dirs.get(&path).is_some_and(|dir| dir.place.is_some()) {
                self.set_basis(&path, if is_promised { Basis::Promised } else { Basis::Earlier });
            }
        }
        for path in &seal.outdated {
            self.add_dir(path);
            self.set_basis(path, Basis::Unverified);
        }
    }

    /// `is_durable` says that the tier has made the pool's changes durable. `None` if it is unknown which records are outdated.
    pub fn seal(&self, chain: u64, is_durable: bool) -> Option<Seal> {
        let is_verified = self.dirs.iter().all(|(_, dir)| dir.basis != Basis::Earlier);
        let is_promised = is_durable && is_verified && self.settings.never_rechecks();
        let promised_volume = if is_promised { self.volume_id } else { None };
        let all = self.dirs.iter().filter(|(path, dir)| !dir.basis.is_in_step() || self.changes.get(path).is_some());
        let outdated = all.map(|(path, _)| path.to_owned()).collect();
        self.changed_files.is_empty().then_some(Seal {
            chain,
            promised_volume,
            is_whole: self.settings.scope == Scope::All,
            outdated,
        })
    }

    /// Takes on a new log, which has every record, at these `places`. Directories that did not fit in RAM get another try.
    /// Returns the old log.
    pub fn switch_log(&mut self, file: Arc<Fd>, places: Vec<(PathBuf, Place)>) -> Option<Arc<Fd>> {
        places.into_iter().for_each(|(path, place)| self.note_saved(&path, place));
        (self.unsaved, self.removed) = Default::default();
        if !std::mem::replace(&mut self.can_save, true) && self.is_full {
            self.name_changed(Path::new(""));
        }
        self.file.replace(file)
    }
}
