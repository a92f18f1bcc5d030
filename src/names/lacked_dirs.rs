//! The pool's directories that an SSD tier has no copy of. No I/O.
//!
//! An SSD tier has no other table of names, and is asked each time. Work in a directory that the tier lacks must still go on
//! while the tier is stuck, so this much is remembered.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::base::maps::paths_beneath;
use crate::watch::Change;

/// The set starts afresh beyond this many directories.
const MAX_DIRS: usize = 1 << 14;

#[derive(Default)]
pub struct LackedDirs {
    dirs: BTreeMap<PathBuf, ()>,
    change_count: u64,
}

impl LackedDirs {
    /// Take this before asking the tier, and note an absence with it.
    pub fn change_count(&self) -> u64 {
        self.change_count
    }

    pub fn note_absent(&mut self, dir: &Path, change_count: u64) {
        if change_count == self.change_count && !self.covers(dir) {
            if self.dirs.len() >= MAX_DIRS {
                self.dirs.clear();
            }
            self.dirs.insert(dir.to_owned(), ());
        }
    }

    pub fn note_present(&mut self, path: &Path) {
        if !self.dirs.is_empty() {
            path.ancestors().for_each(|dir| _ = self.dirs.remove(dir));
        }
    }

    pub fn apply(&mut self, change: &Change) {
        // The name may have come, with anything beneath it.
        let path = match change {
            Change::Name(path, _) => path,
            Change::Lost => Path::new(""),
            _ => return,
        };
        self.change_count += 1;
        self.note_present(path);
        for dir in paths_beneath(&self.dirs, path) {
            self.dirs.remove(&dir);
        }
    }

    /// Whether `path` is, or lies in, a directory that the tier lacked when it was last asked.
    pub fn covers(&self, path: &Path) -> bool {
        !self.dirs.is_empty() && path.ancestors().any(|dir| self.dirs.contains_key(dir))
    }
}
