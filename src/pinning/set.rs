//! The rules and the records, and which names must be looked at again. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use super::record::{Change, Record, Rule};
use crate::backend::Inode;
use crate::base::maps::{beneath, paths_beneath};
use crate::ssd_cache::{Key, renamed_key};
use crate::tier::{Entry, VolumeName};
use crate::watch::{self, Event};

type PathMap<T> = BTreeMap<Arc<Path>, T>;

/// One volume's copy of a directory.
pub struct Dir {
    pub record: Record,
    /// All of its entries, for a tier that is not optional. `None` if one may have changed since they were listed.
    pub listing: Option<Arc<[Entry]>>,
}

#[derive(Default)]
pub struct PinSet {
    pub rules: PathMap<Rule>,
    pub files: PathMap<Box<Record>>,
    pub dirs: PathMap<Vec<Dir>>,
    /// Each file and directory, by a hash of the inode that it shows.
    by_inode: BTreeSet<(u64, Arc<Path>)>,
    /// Each empty file, by the inode number that it had on its tier.
    empty_files: BTreeSet<(u64, Arc<Path>)>,
    /// The bytes of the SSD cache that all files take.
    pub room: u64,
    /// The names that may no longer be as their records say.
    pub dirty: BTreeSet<Arc<Path>>,
    /// The names whose files were changing when they were last seen, and so could not be recorded.
    pub postponed: BTreeSet<Arc<Path>>,
    /// Counts the pool's changes to names that concern the pins. What was learnt of a tier before one may be out of
    /// date.
    pub change_count: u64,
    /// Changes that the stored list lacks.
    pub unsaved: Vec<Change>,
    /// The keys that have gained or lost a pin, of which the SSD cache has not been told.
    pub key_changes: Vec<(Key, bool)>,
}

fn inode_hash(record: &Record, path: &Path) -> u64 {
    FxBuildHasher.hash_one(record.shown_inode(path))
}

/// The keys of `map` that are directly in `dir`. This skips what lies deeper, so it takes no longer for a large tree.
fn children<'a, T>(map: &'a PathMap<T>, dir: &Path) -> Vec<&'a Path> {
    let (mut found, mut after) = (Vec::new(), dir.to_owned());
    while let Some((path, _)) = map.range::<Path, _>((Bound::Excluded(&*after), Bound::Unbounded)).next()
        && let Some(name) = path.strip_prefix(dir).ok().and_then(|inside| inside.iter().next())
    {
        if path.parent() == Some(dir) {
            found.push(&**path);
        }
        // No name has a NUL, so this sorts after all that is beneath `name`, and before the next name.
        after = dir.join(name);
        after.as_mut_os_string().push("\0");
    }
    found
}

/// What `path` becomes when `from` is renamed to `to`.
fn moved(path: &Path, from: &Path, to: &Path) -> PathBuf {
    to.iter().chain(path.strip_prefix(from).unwrap_or(path)).collect()
}

/// Reading.
impl PinSet {
    /// Whether a file at `path` is to be pinned.
    pub fn covers(&self, path: &Path) -> bool {
        let nearest = |above: &Path| self.rules.get(above).filter(|rule| above == path || **rule != Rule::File);
        path.ancestors().find_map(nearest).is_some_and(|rule| *rule != Rule::Excluded)
    }

    /// The pinned folder that takes in a new name at `path`.
    fn folder_above<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        let nearest =
            path.ancestors().skip(1).find(|above| self.rules.get(*above).is_some_and(|rule| *rule != Rule::File));
        nearest.filter(|above| self.rules.get(*above) == Some(&Rule::Folder))
    }

    /// Whether a change of the name `path` could make a difference to the pins.
    pub fn concerns(&self, path: &Path) -> bool {
        let has_listing = |dirs: &Vec<Dir>| dirs.iter().any(|dir| dir.listing.is_some());
        let is_listed = path.parent().and_then(|parent| self.dirs.get(parent)).is_some_and(has_listing);
        is_listed || self.covers(path) || beneath(&self.rules, path).next().is_some()
    }

    pub fn dir(&self, path: &Path, volume: &VolumeName) -> Option<&Dir> {
        self.dirs.get(path)?.iter().find(|dir| dir.record.volume == *volume)
    }

    /// The record of the file or directory that `volume` has at `path`.
    pub fn record(&self, path: &Path, volume: &VolumeName) -> Option<&Record> {
        let file = self.files.get(path).map(Box::as_ref).filter(|file| file.volume == *volume);
        file.or_else(|| Some(&self.dir(path, volume)?.record))
    }

    /// The records of `volume` that are directly in `dir`.
    pub fn records_in(&self, dir: &Path, volume: &VolumeName) -> Vec<(&Path, &Record)> {
        let paths = children(&self.files, dir).into_iter().chain(children(&self.dirs, dir));
        let mut records: Vec<_> = paths.filter_map(|path| Some((path, self.record(path, volume)?))).collect();
        records.sort_by_key(|(path, _)| *path);
        records.dedup_by_key(|(path, _)| *path);
        records
    }

    /// A file has a record for each of its pinned names.
    pub fn records_of(&self, inode: Inode, volume: &VolumeName) -> impl Iterator<Item = (&Path, &Record)> {
        let hash = FxBuildHasher.hash_one(inode);
        let candidates =
            self.by_inode.range((hash, Path::new("").into())..).take_while(move |(other, _)| *other == hash);
        let records = candidates.filter_map(|(_, path)| Some((&**path, self.record(path, volume)?)));
        records.filter(move |(path, record)| record.shown_inode(path) == inode)
    }

    /// The empty files of `volume` that had the inode `number` at any mount.
    pub fn empty_files_numbered(&self, number: u64, volume: &VolumeName) -> impl Iterator<Item = &Path> {
        let candidates =
            self.empty_files.range((number, Path::new("").into())..).take_while(move |(other, _)| *other == number);
        candidates.map(|(_, path)| &**path).filter(|path| self.record(path, volume).is_some())
    }

    /// Changes that add up to all rules and records.
    pub fn all_changes(&self) -> impl Iterator<Item = Change> {
        let rules = self.rules.iter().map(|(path, rule)| Change::Rule(path.to_path_buf(), Some(*rule)));
        let dirs = self.dirs.iter().flat_map(|(path, dirs)| dirs.iter().map(move |dir| (path, &dir.record)));
        let dirs = dirs.map(|(path, dir)| Change::Dir(path.to_path_buf(), dir.volume.clone(), Some(dir.clone())));
        rules
            .chain(dirs)
            .chain(self.files.iter().map(|(path, file)| Change::File(path.to_path_buf(), Some((**file).clone()))))
    }
}

/// Single changes.
impl PinSet {
    /// Makes `change`, and has it stored if it makes a difference there.
    pub fn change(&mut self, change: Change) {
        if self.apply(change.clone()) {
            self.unsaved.push(change);
        }
    }

    /// Returns whether the stored list must change too.
    pub fn apply(&mut self, change: Change) -> bool {
        let (path, old, new) = match change {
            Change::Rule(path, Some(rule)) => return self.rules.insert(self.shared(&path), rule) != Some(rule),
            Change::Rule(path, None) => return self.rules.remove(&*path).is_some(),
            Change::File(path, new) => {
                let (path, new) = (self.shared(&path), new.map(|file| self.with_shared_volume(file)));
                let old = self.files.remove(&path).map(|file| *file);
                self.files.extend(new.clone().map(|file| (path.clone(), Box::new(file))));
                self.room = self.room + new.as_ref().map_or(0, Record::room) - old.as_ref().map_or(0, Record::room);
                let keys = [&new, &old].map(|file| file.as_ref().and_then(|file| file.key.clone()));
                if keys[0] != keys[1] {
                    self.key_changes.extend(
                        keys.into_iter().zip([true, false]).filter_map(|(key, is_pinned)| Some((key?, is_pinned))),
                    );
                }
                (path, old, new)
            }
            Change::Dir(path, volume, new) => {
                let path = self.shared(&path);
                let mut dirs = self.dirs.remove(&path).unwrap_or_default();
                let old = dirs.iter().position(|dir| dir.record.volume == volume).map(|position| dirs.remove(position));
                let listing = old.as_ref().and_then(|old| old.listing.clone());
                dirs.extend(new.clone().map(|record| Dir { record, listing }));
                self.dirs.extend((!dirs.is_empty()).then(|| (path.clone(), dirs)));
                (path, old.map(|dir| dir.record), new)
            }
        };
        if let Some(old) = &old {
            self.by_inode.remove(&(inode_hash(old, &path), path.clone()));
            self.empty_files.remove(&(old.inode.number, path.clone()));
        }
        if let Some(new) = &new {
            self.by_inode.insert((inode_hash(new, &path), path.clone()));
            if new.kind().is_file() && new.size == 0 {
                self.empty_files.insert((new.inode.number, path.clone()));
            }
        }
        old.is_some() != new.is_some() || old.zip(new).is_some_and(|(old, new)| !old.is_stored_as(&new))
    }

    /// With many pins, a copy of each path or volume name would take much of the memory.
    fn shared(&self, path: &Path) -> Arc<Path> {
        let known = self.files.get_key_value(path).map(|(known, _)| known);
        known.or(self.rules.get_key_value(path).map(|(known, _)| known)).cloned().unwrap_or_else(|| path.into())
    }

    fn with_shared_volume(&self, file: Record) -> Record {
        let volumes = self.files.last_key_value().map(|(_, last)| &last.volume).into_iter();
        let mut volumes =
            volumes.chain(self.dirs.get(Path::new("")).into_iter().flatten().map(|dir| &dir.record.volume));
        Record { volume: volumes.find(|known| **known == file.volume).unwrap_or(&file.volume).clone(), ..file }
    }

    pub fn set_listing(&mut self, path: &Path, volume: &VolumeName, listing: Option<Arc<[Entry]>>) {
        if let Some(dir) = self.dirs.get_mut(path).into_iter().flatten().find(|dir| dir.record.volume == *volume) {
            dir.listing = listing;
        }
    }
}

/// Changes to a name and all beneath it.
impl PinSet {
    /// Has `path` looked at again, with its directory and all that is known beneath it.
    pub fn mark_dirty(&mut self, path: &Path) {
        let known =
            [paths_beneath(&self.files, path), paths_beneath(&self.dirs, path), paths_beneath(&self.rules, path)];
        self.dirty.extend(known.into_iter().flatten().chain(self.covers(path).then(|| path.into())));
        self.dirty.extend(path.parent().filter(|parent| self.dirs.contains_key(*parent)).map(Arc::from));
    }

    /// Takes in an event of the tier that has `volume`.
    pub fn note_event(&mut self, volume: &VolumeName, event: &Event) {
        match &event.change {
            watch::Change::Name(path, _) if !event.is_own || self.concerns(path) => {
                self.change_count += u64::from(event.is_own);
                self.mark_dirty(path);
                self.set_listing(path.parent().unwrap_or(path), volume, None);
            }
            watch::Change::Entry(path) | watch::Change::Closed(path) | watch::Change::Dir(path)
                if self.record(path, volume).is_some() =>
            {
                self.dirty.insert(path.as_path().into());
            }
            watch::Change::File(inode) => {
                let names: Vec<Arc<Path>> = self.records_of(*inode, volume).map(|(path, _)| path.into()).collect();
                self.dirty.extend(names);
            }
            watch::Change::Lost => {
                self.change_count += 1;
                self.mark_dirty(Path::new(""));
                for dir in paths_beneath(&self.dirs, Path::new("")) {
                    self.set_listing(&dir, volume, None);
                }
            }
            _ => {}
        }
    }

    /// Removes the records of `volume` at and beneath `top`, where that volume has nothing. Returns whether there were any.
    pub fn note_absent(&mut self, volume: &VolumeName, top: &Path) -> bool {
        if self.record(top, volume).is_none() {
            return false;
        }
        self.change_count += 1;
        self.mark_dirty(top);
        for path in paths_beneath(&self.files, top) {
            if self.files.get(&path).is_some_and(|file| file.volume == *volume) {
                self.change(Change::File(path.to_path_buf(), None));
            }
        }
        for path in paths_beneath(&self.dirs, top) {
            self.change(Change::Dir(path.to_path_buf(), volume.clone(), None));
        }
        true
    }

    /// Removes the records at and beneath `top`, and returns how many files that was.
    pub fn remove_records(&mut self, top: &Path) -> usize {
        self.postponed.retain(|path| !path.starts_with(top));
        let files = paths_beneath(&self.files, top);
        files.iter().for_each(|path| self.change(Change::File(path.to_path_buf(), None)));
        paths_beneath(&self.dirs, top).iter().for_each(|dir| self.remove_dir(dir));
        files.len()
    }

    fn remove_dir(&mut self, path: &Path) {
        let volumes: Vec<VolumeName> =
            self.dirs.get(path).into_iter().flatten().map(|dir| dir.record.volume.clone()).collect();
        volumes.into_iter().for_each(|volume| self.change(Change::Dir(path.to_owned(), volume, None)));
    }

    /// Removes the records of the directories above `path` that no longer lead to anything pinned.
    pub fn prune_above(&mut self, path: &Path) {
        for dir in path.ancestors().skip(1) {
            if !self.covers(dir) && beneath(&self.rules, dir).all(|(_, rule)| *rule == Rule::Excluded) {
                self.remove_dir(dir);
            }
        }
    }

    fn remove_rules(&mut self, top: &Path) {
        paths_beneath(&self.rules, top).iter().for_each(|path| self.change(Change::Rule(path.to_path_buf(), None)));
    }

    pub fn pin(&mut self, path: &Path, rule: Rule) {
        if rule == Rule::Folder {
            self.remove_rules(path);
        } else if self.rules.get(path) == Some(&Rule::Excluded) {
            self.change(Change::Rule(path.to_owned(), None));
        }
        if !self.covers(path) {
            self.change(Change::Rule(path.to_owned(), Some(rule)));
        }
    }

    /// Returns how many files were pinned at or beneath `top`.
    pub fn unpin(&mut self, top: &Path) -> usize {
        let count = self.remove(top);
        if self.covers(top) {
            self.change(Change::Rule(top.to_owned(), Some(Rule::Excluded)));
        }
        count
    }

    /// The name `top` has been deleted, which ends its pin. Returns how many files were pinned there.
    pub fn remove(&mut self, top: &Path) -> usize {
        self.remove_rules(top);
        let count = self.remove_records(top);
        self.prune_above(top);
        count
    }

    /// Pins at and beneath `to` all that is pinned at and beneath `from`.
    pub fn copy_rules(&mut self, from: &Path, to: &Path, is_dir: bool) {
        let rules: Vec<_> = beneath(&self.rules, from).map(|(path, rule)| (moved(path, from, to), *rule)).collect();
        if self.covers(from) && !self.covers(to) {
            self.change(Change::Rule(to.to_owned(), Some(if is_dir { Rule::Folder } else { Rule::File })));
        }
        for (path, rule) in rules.into_iter().filter(|(path, _)| path != to) {
            self.change(Change::Rule(path, Some(rule)));
        }
    }

    /// Follows a rename. The new name of something pinned is pinned too. A pinned file's old name keeps its rule, since
    /// an editor is likely to write a new file there; the rule ends if none comes. A name that was unpinned inside a
    /// pinned folder stays so through renames within that folder, and no further.
    pub fn rename(&mut self, from: &Path, to: &Path, is_dir: bool) {
        let moved = |path: &Path| moved(path, from, to);
        let (own_rule, was_covered) = (self.rules.get(from).copied(), self.covers(from));
        let stays_in_folder = self.folder_above(from).is_some_and(|folder| self.folder_above(to) == Some(folder));
        let rules: Vec<_> =
            beneath(&self.rules, from).skip(own_rule.iter().count()).map(|(path, rule)| (moved(path), *rule)).collect();
        let rekeyed =
            |file: &Record| Record { key: file.key.as_ref().map(|key| renamed_key(key, from, to)), ..file.clone() };
        let files: Vec<_> = beneath(&self.files, from).map(|(path, file)| (moved(path), rekeyed(file))).collect();
        let dirs =
            beneath(&self.dirs, from).flat_map(|(path, dirs)| dirs.iter().map(|dir| (moved(path), dir.record.clone())));
        let dirs: Vec<_> = dirs.collect();
        self.remove_records(to);
        self.remove_records(from);
        if is_dir || own_rule != Some(Rule::File) {
            self.remove_rules(from);
        }
        let pin = Some(if is_dir { Rule::Folder } else { Rule::File }).filter(|_| was_covered && !self.covers(to));
        let own_rule = own_rule.filter(|rule| *rule != Rule::Excluded || stays_in_folder);
        if let Some(rule) = own_rule.or(pin).filter(|_| self.rules.get(to).is_none_or(|rule| *rule == Rule::Excluded)) {
            self.change(Change::Rule(to.to_owned(), Some(rule)));
        }
        rules.into_iter().for_each(|(path, rule)| self.change(Change::Rule(path, Some(rule))));
        for (path, file) in files {
            if self.covers(&path) {
                self.change(Change::File(path, Some(file)));
            }
        }
        dirs.into_iter().for_each(|(path, dir)| self.change(Change::Dir(path, dir.volume.clone(), Some(dir))));
        self.prune_above(from);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exclusion_holds_within_its_folder_only() {
        let mut set = PinSet::default();
        ["one", "two"].into_iter().for_each(|folder| set.pin(folder.as_ref(), Rule::Folder));
        set.unpin("one/big".as_ref());
        let mut is_pinned_after = |from: &str, to: &str| {
            set.rename(from.as_ref(), to.as_ref(), false);
            set.covers(to.as_ref())
        };
        assert!(!is_pinned_after("one/big", "one/sub/moved"));
        assert!(is_pinned_after("one/sub/moved", "two/moved"));
        assert!(is_pinned_after("two/moved", "one/big"));
    }
}
