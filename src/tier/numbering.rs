//! Inode numbers for a filesystem whose own numbers may follow the name. No I/O.
//!
//! A file's number is a hash of its *place*: its directory's number and its name. The table holds the exceptions, which
//! make a number stay with a file that the pool renames, and keep it from the next file in the same place.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustc_hash::FxHashMap;

use crate::backend::{Attr, Trust};
use crate::base::hash::stable_hash;

/// Beyond this many exceptions, all files get new numbers. Programs that have one open keep using it under the old one.
const MAX_EXCEPTIONS: usize = 1 << 18;

pub const ROOT_NUMBER: u64 = 1;

/// The number of the object at `path` on a volume that `is_numbered_by_path`, until the pool changes a name on that path.
pub fn number_by_path(path: &Path) -> u64 {
    path.iter().fold(ROOT_NUMBER, |dir, name| mix([0, Place::new(dir, name).0, 0, 0]))
}

fn mix(words: [u64; 4]) -> u64 {
    stable_hash(&[words.map(u64::to_le_bytes).as_flattened()])
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place(pub u64);

impl Place {
    pub fn new(dir: u64, name: &OsStr) -> Self {
        Self(stable_hash(&[&dir.to_le_bytes(), name.as_bytes()]))
    }
}

#[derive(Clone, Copy)]
enum Exception {
    /// The pool has renamed or linked the file with this number to the place.
    Holds(u64),
    /// A file has left the place. The next file's number is mixed with this.
    Vacated(u64),
}

#[derive(Default)]
pub struct Numbering {
    exceptions: FxHashMap<Place, Exception>,
    /// The number of each open file that is still in its first place, and its count of descriptors.
    open: FxHashMap<Place, (u64, u32)>,
    /// How many times the exceptions have been dropped.
    epoch: u64,
    vacated_count: u64,
    /// A file that has one name gets a number that does not depend on the filesystem's own.
    is_by_path: bool,
    /// Two names with one number of the filesystem's may be of two files, so hard links count as two files too.
    repeats_numbers: bool,
}

impl Numbering {
    pub fn new(trust: Trust) -> Self {
        Self { is_by_path: trust.is_numbered_by_path, repeats_numbers: trust.repeats_numbers, ..Self::default() }
    }

    /// The number of the object at `place`, of which its filesystem says `attr`.
    pub fn number(&self, place: Place, attr: &Attr) -> u64 {
        self.number_of(place, attr.is_dir(), attr.links, attr.inode.number)
    }

    /// Where the filesystem's `own` number does identify files, mixing it in shows an outside replacement.
    pub fn number_of(&self, place: Place, is_dir: bool, links: u32, own: u64) -> u64 {
        let (place, salt) = match self.exceptions.get(&place) {
            Some(Exception::Holds(number)) => return *number,
            // Only the filesystem can say which names are of one file.
            _ if !is_dir && links > 1 && !self.repeats_numbers => (0, 0),
            Some(Exception::Vacated(salt)) => (place.0, *salt),
            None => (place.0, 0),
        };
        mix([self.epoch, place, salt, if is_dir || (self.is_by_path && links <= 1) { 0 } else { own }])
    }

    pub fn hold(&mut self, place: Place, number: u64) {
        self.except(place, Exception::Holds(number));
    }

    pub fn open(&mut self, place: Place, number: u64) {
        if !matches!(self.exceptions.get(&place), Some(Exception::Holds(_))) {
            let count = self.open.get(&place).filter(|(other, _)| *other == number).map_or(0, |(_, count)| *count);
            self.open.insert(place, (number, count + 1));
        }
    }

    pub fn close(&mut self, place: Place, number: u64) {
        match self.open.get_mut(&place).filter(|(other, _)| *other == number) {
            Some((_, 1)) => drop(self.open.remove(&place)),
            Some((_, count)) => *count -= 1,
            None => {}
        }
    }

    /// Call this before a directory is renamed, which may change the filesystem's own number for each file beneath.
    pub fn hold_open_files(&mut self) {
        std::mem::take(&mut self.open).into_iter().for_each(|(place, (number, _))| self.hold(place, number));
    }

    pub fn vacate(&mut self, place: Place) {
        self.vacated_count += 1;
        self.except(place, Exception::Vacated(self.vacated_count));
    }

    fn except(&mut self, place: Place, exception: Exception) {
        if self.exceptions.len() >= MAX_EXCEPTIONS {
            self.exceptions = FxHashMap::default();
            self.epoch += 1;
        }
        self.open.remove(&place);
        self.exceptions.insert(place, exception);
    }
}
