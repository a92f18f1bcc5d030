//! Noting what has changed on a tier: by the pool's own word, by a watch's, or because the tier contradicts the index.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Duration;

use super::basis::Basis;
use super::changes::{Change, Changes};
use super::record::Entry;
use super::table::Records;
use crate::backend::{Attr, Inode, Kind, NameChange, ROOT_VOLUME, Version};
use crate::names::attr_store::Stamp;
use crate::runtime::Instant;
use crate::tier;
use crate::watch::{self, Event};

/// Beyond this many files that have changed under no known name, the whole tier is verified instead.
const MAX_CHANGED_FILES: usize = 1 << 18;

/// Some changes raise no event, such as a rollback of ZFS. So the first use after this long has the tier verified again.
const MAX_WATCH_AGE: Duration = Duration::from_secs(24 * 3600);

impl Records {
    fn next_stamp(&mut self) -> Stamp {
        self.has_changed = true;
        self.clock += 1;
        self.clock
    }

    /// The name `path` may have come, gone, or been given to another file.
    pub fn name_changed(&mut self, path: &Path) {
        match path.parent().zip(path.file_name()) {
            Some((dir, name)) => self.entry_changed(dir, name, Change::Name),
            None => {
                self.next_stamp();
                self.is_full = false;
                self.invalidate_tree(path);
                self.queue_scan(path, 0);
            }
        }
    }

    pub fn entry_changed(&mut self, dir: &Path, name: &OsStr, change: Change) {
        let stamp = self.next_stamp();
        if let Some(changes) = self.changes_of(dir) {
            changes.note(name, change, stamp);
            // If the name is of a directory, the next reading of `dir` queues a scan of that directory.
            if !matches!(change, Change::Attrs | Change::Closed) {
                self.invalidate_tree(&dir.join(name));
            }
        }
    }

    /// Call this after `name_changed`, if `path` is known to lead to an object of `kind`.
    fn note_named(&mut self, path: &Path, kind: Kind) {
        let (dir, name) = split(path);
        if let Some(changed) = self.changes.get_mut(dir).and_then(|changes| changes.names.get_mut(name)) {
            (changed.kind, changed.is_removed) = (Some(kind), false);
        }
    }

    fn changes_of(&mut self, dir: &Path) -> Option<&mut Changes> {
        self.dirs.get(dir)?;
        if self.changes.get(dir).is_none() {
            self.changes.insert(dir.to_owned(), Changes::default());
        }
        self.changes.get_mut(dir)
    }

    /// The file with this inode number has changed, whatever its names are.
    pub fn file_changed(&mut self, number: u64) {
        let stamp = self.next_stamp();
        if self.changed_files.len() >= MAX_CHANGED_FILES {
            self.changed_files = Default::default();
            self.name_changed(Path::new(""));
        } else if !self.is_empty() {
            self.changed_files.insert(number, stamp);
        }
    }

    pub(super) fn invalidate_tree(&mut self, top: &Path) {
        self.dirs.paths_beneath(top).iter().for_each(|path| self.set_basis(path, Basis::Unverified));
    }

    pub(super) fn queue_scan(&mut self, path: &Path, number: u64) {
        if self.dirs.get(path).is_some_and(|dir| dir.basis.needs_scan()) {
            self.scans.insert((number, path.to_owned()));
        }
    }

    /// The directory `path` has no usable record any more.
    pub fn note_damage(&mut self, path: &Path) {
        let Some(dir) = self.dirs.get_mut(path) else { return };
        dir.place = None;
        if dir.record.is_none() {
            // The watch stays, since the directories beneath rest on it.
            dir.basis = Basis::Unverified;
            self.queue_scan(path, 0);
        }
    }

    pub fn apply(&mut self, event: &Event) {
        if self.ignores_events && !event.is_own {
            return;
        }
        let mut entry_changed = |path: &Path, change: Change| {
            let (dir, name) = split(path);
            self.entry_changed(dir, name, change);
        };
        match &event.change {
            watch::Change::Name(path, NameChange::Arrived) => entry_changed(path, Change::Arrived),
            watch::Change::Name(path, NameChange::Removed) => entry_changed(path, Change::Removed),
            watch::Change::Entry(path) => entry_changed(path, Change::Attrs),
            watch::Change::Name(path, NameChange::Unknown) => self.name_changed(path),
            watch::Change::Named(path, kind) => self.note_named(path, *kind),
            watch::Change::Closed(path) => self.file_closed(path),
            watch::Change::Dir(path) => self.entry_changed(path, "".as_ref(), Change::Attrs),
            watch::Change::File(inode) if inode.volume == ROOT_VOLUME => {
                if !event.is_own {
                    self.unwatch_file(*inode);
                }
                self.file_changed(inode.number);
            }
            watch::Change::FileUnwatched(inode) if inode.volume == ROOT_VOLUME => self.unwatch_file(*inode),
            watch::Change::DirUnwatched(path) if self.dirs.get(path).is_some_and(|dir| dir.watch.is_some()) => {
                self.watch_ended(path)
            }
            watch::Change::File(_) | watch::Change::FileUnwatched(_) | watch::Change::DirUnwatched(_) => {}
            watch::Change::Lost => {
                if let Some(watches) = &mut self.watches {
                    watches.files.clear();
                }
                self.name_changed(Path::new(""));
            }
        }
    }

    fn unwatch_file(&mut self, inode: Inode) {
        if let Some(watches) = &mut self.watches {
            watches.files.remove(&inode.number);
        }
    }

    /// Has the tier verified again, if the records have rested on their watches for too long.
    pub fn renew_old_watches(&mut self) {
        if let Some(watches) = &mut self.watches
            && !self.settings.never_rechecks()
            && watches.since.elapsed() >= MAX_WATCH_AGE
        {
            watches.since = Instant::now();
            self.watch_ended(Path::new(""));
        }
    }

    /// A file that has lost its name, or never had one, is still reported under that name. It may be any entry by now.
    fn file_closed(&mut self, path: &Path) {
        let (dir, name) = split(path);
        let is_named = match self.changes.get(dir).and_then(|changes| changes.names.get(name)) {
            Some(changed) if changed.is_of_name => !changed.is_removed,
            _ => {
                self.dirs.get(dir).and_then(|dir| dir.record.as_ref()).is_some_and(|record| record.get(name).is_some())
            }
        };
        self.entry_changed(dir, name, Change::Closed);
        let stamp = self.clock;
        if !is_named && let Some(changes) = self.changes_of(dir) {
            changes.all = Some(stamp);
        }
    }

    /// The filesystem has been unmounted, or the directory deleted. The watch on its parent reports a deletion too.
    fn watch_ended(&mut self, top: &Path) {
        for path in self.dirs.paths_beneath(top) {
            if self.dirs.get(&path).is_some_and(|dir| dir.basis.is_in_step()) {
                self.set_basis(&path, Basis::Earlier);
            } else {
                self.set_basis(&path, Basis::Unverified);
            }
        }
        self.queue_scan(top, 0);
    }

    /// The tier has said that it has `found` at `path`. Returns whether that contradicts the index.
    pub fn compare(&mut self, path: &Path, found: Option<&Attr>) -> bool {
        let (dir, name) = split(path);
        let differs = |entry: &Entry<'_>| {
            let both = entry.details.as_ref().zip(found);
            both.is_some_and(|(known, found)| !Version::of(&known.attr).has_same_attrs(Version::of(found)))
        };
        let (dir, name, change) = match self.current_entry(dir, name) {
            Some(entry) if entry.as_ref().map(|entry| entry.kind) != found.map(|attr| attr.kind) => {
                (dir, name, Change::Name)
            }
            Some(Some(entry)) if !entry.kind.is_dir() && differs(&entry) => (dir, name, Change::Attrs),
            _ if self.current_entry(path, "".as_ref()).flatten().is_some_and(|own| differs(&own)) => {
                (path, OsStr::new(""), Change::Attrs)
            }
            _ => return false,
        };
        self.entry_changed(dir, name, if name.is_empty() { Change::Attrs } else { change });
        true
    }

    /// What the record of `dir` has under `name`. `None` if the record is not in RAM, or is known to be outdated.
    fn current_entry(&self, dir: &Path, name: &OsStr) -> Option<Option<Entry<'_>>> {
        let is_current = self.changes.get(dir).is_none_or(|changes| !changes.covers(name));
        Some(self.dirs.get(dir).filter(|dir| is_current && dir.basis.is_in_step())?.record.as_ref()?.get(name))
    }

    /// The tier has listed `dir` with these `entries`. Returns whether that contradicts the index.
    pub fn compare_listing(&mut self, dir: &Path, entries: &[tier::Entry]) -> bool {
        let is_current = self.changes.get(dir).is_none_or(|changes| !changes.covers_listing());
        let known =
            self.dirs.get(dir).filter(|dir| is_current && dir.basis.is_in_step()).and_then(|dir| dir.record.as_ref());
        let is_contradicted = known.is_some_and(|record| {
            let is_known = |entry: &tier::Entry| record.get(&entry.name).is_some_and(|known| known.kind == entry.kind);
            record.entry_count() as usize != entries.len() || !entries.iter().all(is_known)
        });
        if is_contradicted {
            let stamp = self.next_stamp();
            if let Some(changes) = self.changes_of(dir) {
                changes.all = Some(stamp);
            }
        }
        is_contradicted
    }
}

/// The directory that has `path` as an entry, and the entry's name. The root is its own entry, with an empty name.
fn split(path: &Path) -> (&Path, &OsStr) {
    path.parent().zip(path.file_name()).unwrap_or((path, OsStr::new("")))
}
