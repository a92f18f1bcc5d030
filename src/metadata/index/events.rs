//! Noting what has changed on a tier: by the pool's own word, by a watch's, or because the tier contradicts the index.

use std::ffi::OsStr;
use std::path::Path;

use super::basis::Basis;
use super::changes::{Change, Changes};
use super::record::Entry;
use super::table::Table;
use crate::backend::{Attr, Kind, NameChange, WatchEvent};
use crate::metadata::attr_store::Stamp;
use crate::metadata::store::note_changed_path;
use crate::tier;

/// Beyond this many files that have changed under no known name, the whole tier is verified instead.
const MAX_CHANGED_FILES: usize = 1 << 18;

impl Table {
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
                self.doubt_tree(path);
                self.queue_scan(path, 0);
            }
        }
    }

    pub(super) fn entry_changed(&mut self, dir: &Path, name: &OsStr, change: Change) {
        let stamp = self.next_stamp();
        if let Some(changes) = self.changes_of(dir) {
            changes.note(name, change, stamp);
            // The reading of `dir` has these scanned again.
            if !matches!(change, Change::Attrs | Change::Closed) {
                self.doubt_tree(&dir.join(name));
            }
        }
    }

    /// Call this after `name_changed`, if `path` is known to lead to an object of `kind`.
    pub fn note_named(&mut self, path: &Path, kind: Kind) {
        let changed =
            path.parent().zip(path.file_name()).and_then(|(dir, name)| self.changes.get_mut(dir)?.names.get_mut(name));
        changed.into_iter().for_each(|changed| (changed.kind, changed.is_removed) = (Some(kind), false));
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
            self.changed_files.insert(self.file_key(number), stamp);
        }
    }

    pub(super) fn doubt_tree(&mut self, top: &Path) {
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

    /// Applies the changes that the watcher has seen. Returns whether there were any.
    pub fn catch_up(&mut self) -> bool {
        let events = self
            .watches
            .as_ref()
            .filter(|_| !self.ignores_events)
            .map(|watches| watches.watcher.drain())
            .unwrap_or_default();
        let has_events = !events.is_empty();
        events.into_iter().for_each(|event| self.apply(event));
        has_events
    }

    fn apply(&mut self, event: WatchEvent) {
        let (WatchEvent::Name(id, ..) | WatchEvent::Closed(id, _) | WatchEvent::Attr(id, _) | WatchEvent::Ended(id)) =
            event
        else {
            return self.name_changed(Path::new(""));
        };
        let Some(watches) = &mut self.watches else { return };
        let (dir, sees_every_file) = (watches.dir(id), watches.sees_every_file);
        let file = match event {
            WatchEvent::Attr(_, None) if sees_every_file => Some(u64::from(id as u32)),
            WatchEvent::Attr(_, None) if dir.is_none() => watches.take_file(id),
            WatchEvent::Ended(_) if dir.is_none() => watches.take_file(id).and(None),
            _ => None,
        };
        file.into_iter().for_each(|number| self.file_changed(number));
        let Some(dir) = dir else { return };
        note_changed_path(&mut self.changed_paths, &dir, &event);
        match event {
            WatchEvent::Name(_, name, NameChange::Made | NameChange::MovedHere) => {
                self.entry_changed(&dir, &name, Change::Arrived)
            }
            WatchEvent::Name(_, name, _) => self.entry_changed(&dir, &name, Change::Removed),
            WatchEvent::Closed(_, name) => self.file_closed(&dir, &name),
            WatchEvent::Attr(_, name) => self.entry_changed(&dir, &name.unwrap_or_default(), Change::Attrs),
            WatchEvent::Ended(_) | WatchEvent::Overflow => self.watch_ended(&dir),
        }
    }

    /// A file that has lost its name, or never had one, is still reported under that name. It may be any entry by now.
    fn file_closed(&mut self, dir: &Path, name: &OsStr) {
        let is_named = match self.changes.get(dir).and_then(|changes| changes.names.get(name)) {
            Some(changed) if changed.is_of_name => !changed.is_removed,
            _ => {
                self.dirs.get(dir).and_then(|dir| dir.record.as_ref()).is_some_and(|record| record.get(name).is_some())
            }
        };
        self.entry_changed(dir, name, Change::Closed);
        let stamp = self.clock;
        self.changes_of(dir).filter(|_| !is_named).into_iter().for_each(|changes| changes.all = Some(stamp));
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

    /// The tier has said that it has `found` at `path`. Returns whether that is news to the index.
    pub fn compare(&mut self, path: &Path, found: Option<&Attr>) -> bool {
        let (dir, name) = path.parent().zip(path.file_name()).unwrap_or((path, OsStr::new("")));
        let version = |attr: &Attr| (attr.size, attr.mtime, attr.ctime, attr.permissions);
        let differs = |entry: &Entry<'_>| {
            entry.details.as_ref().zip(found).is_some_and(|(known, found)| version(&known.attr) != version(found))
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

    /// The tier has listed `dir` with these `entries`. Returns whether that is news to the index.
    pub fn compare_listing(&mut self, dir: &Path, entries: &[tier::Entry]) -> bool {
        let is_current = self.changes.get(dir).is_none_or(|changes| !changes.covers_listing());
        let known =
            self.dirs.get(dir).filter(|dir| is_current && dir.basis.is_in_step()).and_then(|dir| dir.record.as_ref());
        let is_news = known.is_some_and(|record| {
            let is_known = |entry: &tier::Entry| record.get(&entry.name).is_some_and(|known| known.kind == entry.kind);
            record.entry_count() as usize != entries.len() || !entries.iter().all(is_known)
        });
        if is_news {
            let stamp = self.next_stamp();
            self.changes_of(dir).into_iter().for_each(|changes| changes.all = Some(stamp));
        }
        is_news
    }
}
