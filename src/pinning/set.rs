//! Which paths are pinned. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::record::PinRecord;
use crate::base::PAGE;

/// The record of a pinned file, followed by the records of the directories above the file.
pub type Pin = Vec<PinRecord>;

#[derive(Default)]
pub struct PinSet {
    pub pins: BTreeMap<PathBuf, Pin>,
    /// Pins whose files were gone at the last look. They get one more look, since a save may have been under way.
    missing: BTreeSet<PathBuf>,
    /// What the stored list has.
    pub saved: Vec<PinRecord>,
}

/// The room that a file takes in the SSD cache. Even the smallest takes a slot, which is worth four pages.
fn room_for(size: u64) -> u64 {
    size.next_multiple_of(PAGE).max(4 * PAGE)
}

impl PinSet {
    pub fn from_saved(saved: Vec<PinRecord>) -> Self {
        let dirs: BTreeMap<_, _> =
            saved.iter().filter(|record| record.is_dir()).map(|dir| ((&dir.tier, Path::new(&dir.path)), dir)).collect();
        let pin = |file: &PinRecord| {
            let above = Path::new(&file.path).ancestors().filter_map(|dir| dirs.get(&(&file.tier, dir)).copied());
            (PathBuf::from(&file.path), std::iter::once(file).chain(above).cloned().collect())
        };
        Self {
            pins: saved.iter().filter(|record| !record.is_dir()).map(pin).collect(),
            missing: BTreeSet::new(),
            saved,
        }
    }

    /// Each record once, in the order of the stored list.
    pub fn records(&self) -> Vec<PinRecord> {
        let unique: BTreeMap<_, _> =
            self.pins.values().flatten().map(|record| ((&record.tier, &record.path), record)).collect();
        unique.into_values().cloned().collect()
    }

    /// The bytes of the SSD cache that all pins would take, with `new` ones added.
    pub fn room_needed_with(&self, new: &BTreeMap<PathBuf, Pin>) -> u64 {
        let kept = self.pins.iter().filter(|(path, _)| !new.contains_key(*path));
        kept.chain(new).map(|(_, pin)| room_for(pin[0].size)).sum()
    }

    /// Removes the pins at or beneath any of `paths`, and returns how many there were.
    pub fn remove_beneath(&mut self, paths: &[PathBuf]) -> usize {
        let before = self.pins.len();
        self.pins.retain(|file, _| !paths.iter().any(|path| file.starts_with(path)));
        before - self.pins.len()
    }

    /// Follows a rename, and returns whether any pin moved. A moved pin lacks its directories until it is next updated.
    pub fn rename(&mut self, from: &Path, to: &Path) -> bool {
        let after = self.pins.range(from.to_owned()..).map(|(path, _)| path);
        let moved: Vec<PathBuf> = after.take_while(|path| path.starts_with(from)).cloned().collect();
        for old in &moved {
            let (Ok(rest), Some(mut pin)) = (old.strip_prefix(from), self.pins.remove(old)) else { continue };
            let new: PathBuf = to.iter().chain(rest).collect();
            pin.truncate(1);
            pin[0].path = new.clone().into();
            self.pins.insert(new, pin);
        }
        !moved.is_empty()
    }

    /// Gives a pin new records. Returns false if the path is no longer pinned.
    pub fn update(&mut self, path: &Path, pin: Pin) -> bool {
        self.missing.remove(path);
        self.pins.get_mut(path).map(|old| *old = pin).is_some()
    }

    /// Notes that a pinned file's tier is online and lacks the file. The second time in a row, the pin ends.
    pub fn note_missing(&mut self, path: &Path) {
        if self.missing.remove(path) {
            self.pins.remove(path);
        } else if self.pins.contains_key(path) {
            self.missing.insert(path.to_owned());
        }
    }

    /// Notes that it could not be told whether a pinned file is still there.
    pub fn note_unknown(&mut self, path: &Path) {
        self.missing.remove(path);
    }
}
