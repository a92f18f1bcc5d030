//! The indexer's side of the table: what is to be read next, taking in what has been read, and following the tier.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::answers::Usable;
use super::basis::{Basis, Scope, Settings};
use super::changes::Change;
use super::record::Record;
use super::table::Records;
use crate::backend::{Descriptor, Inode, Interest};
use crate::names::attr_store::Stamp;
use crate::runtime::Instant;
use crate::watch::Subscriber;

/// Reading one directory.
pub struct Job {
    pub path: PathBuf,
    /// The reading has every change up to this one.
    stamp: Stamp,
    started: Instant,
    /// The names to read again, or `None` to read the whole directory.
    pub names: Option<Vec<Arc<OsStr>>>,
    /// The names that may lead to files that are being written under other names.
    pub unclosed: FxHashSet<Arc<OsStr>>,
}

/// What a job has found.
pub struct Reading {
    pub record: Record,
    /// Of the names that were read, each subdirectory on the tier's own volume, with its inode number.
    pub subdirs: Vec<(Arc<OsStr>, u64)>,
    /// The inode numbers of the objects that were read and have no other name.
    pub sole_names: Vec<u64>,
}

/// Reading the tier.
impl Records {
    /// Adds the directory `path` to an index that covers only the directories that programs list.
    pub fn want(&mut self, path: &Path) {
        if self.settings.scope == Scope::Listed && self.dirs.get(path).is_none() && !self.is_full {
            self.add_dir(path);
            let needs_scan = |path: &&Path| self.dirs.get(path).is_some_and(|dir| dir.basis.needs_scan());
            let top = path.ancestors().take_while(needs_scan).last().unwrap_or(path);
            self.queue_scan(top, 0);
        }
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty() || !self.changed_files.is_empty()
    }

    pub fn has_scans(&self) -> bool {
        !self.scans.is_empty()
    }

    /// The directories that have changed entries, parents first.
    pub fn changed_dirs(&mut self) -> Vec<PathBuf> {
        let mut paths = self.changes.paths_beneath(Path::new(""));
        for path in paths.extract_if(.., |path| self.dirs.get(path).is_none_or(|dir| dir.basis == Basis::Skipped)) {
            self.changes.remove(&path);
        }
        paths
    }

    /// The next directory that is to be read whole. `head` is the inode number of the last one: the disk is crossed in one
    /// direction, again and again.
    pub fn next_scan(&mut self, head: &mut u64) -> Option<Job> {
        loop {
            let next = self.scans.range((*head, PathBuf::new())..).next().or(self.scans.first())?.clone();
            self.scans.remove(&next);
            let needs_scan = |path: &Path| self.dirs.get(path).map(|dir| dir.basis.needs_scan());
            // A directory whose parent awaits its own scan is queued again by that scan.
            if needs_scan(&next.1) == Some(true) && next.1.parent().and_then(needs_scan) != Some(true) {
                *head = next.0;
                return Some(self.job(next.1, true));
            }
        }
    }

    /// For one of `changed_dirs`. `None` if the directory has no changes left, or awaits a scan anyway.
    pub fn job_for_changes(&mut self, path: PathBuf) -> Option<Job> {
        let (dir, changes) = self.dirs.get(&path).zip(self.changes.get(&path))?;
        // New entries cannot join a record whose other inode numbers are of no use.
        let is_whole =
            changes.all.is_some() || (dir.is_from_earlier_mount && !self.settings.trust.keeps_inode_numbers());
        (!dir.basis.needs_scan() && dir.basis != Basis::Skipped).then(|| self.job(path, is_whole))
    }

    fn job(&self, path: PathBuf, is_whole: bool) -> Job {
        let changed = || self.changes.get(&path).into_iter().flat_map(|changes| &changes.names);
        let names = changed().map(|(name, _)| Arc::from(&**name)).filter(|name: &Arc<OsStr>| !name.is_empty());
        let unclosed =
            changed().filter(|(_, changed)| changed.is_unclosed).map(|(name, _)| Arc::from(&**name)).collect();
        Job { names: (!is_whole).then(|| names.collect()), unclosed, stamp: self.clock, started: Instant::now(), path }
    }

    /// Watches the directory of `job`, which is `inode` and which `fd` leads to. Call this before reading the directory.
    pub fn watch(&mut self, job: &Job, inode: Inode, fd: &dyn Descriptor) {
        let is_wanted = job.names.is_none() && self.is_current(job) && self.is_parent_watched(&job.path);
        if is_wanted
            && let Some(watches) = &self.watches
            && let Some(dir) = self.dirs.get_mut(&job.path).filter(|dir| dir.watch.is_none())
        {
            dir.watch = watches.watcher.watch_dir(Subscriber::Names, Interest::Entries, &job.path, inode, fd);
        }
    }

    fn is_parent_watched(&self, path: &Path) -> bool {
        path.parent().is_none_or(|parent| self.dirs.get(parent).is_some_and(|dir| dir.watch.is_some()))
    }

    /// Whether the directory of `job` is still the one that the job has read.
    fn is_current(&self, job: &Job) -> bool {
        self.dirs.get(&job.path).is_some_and(|dir| dir.invalidated_at <= job.stamp)
    }

    pub fn commit(&mut self, job: &Job, Reading { record, subdirs, sole_names }: Reading) {
        if !self.is_current(job) {
            return;
        }
        let (path, room) = (&job.path, self.room());
        let Some(dir) = self.dirs.get_mut(path) else { return };
        let old_weight = if dir.is_unsaved { dir.record.as_ref().map_or(0, |old| old.weight()) } else { 0 };
        if room == 0 || (!self.can_save && record.weight() > room + old_weight) {
            self.is_full = true;
            return self.skip(job);
        }
        if job.names.is_none() {
            dir.basis = if dir.watch.is_some() { Basis::Watched } else { Basis::Read(job.started) };
            dir.is_from_earlier_mount = false;
        }
        let is_unsaved = !dir.place.is_some_and(|place| place.holds(&record));
        self.set_record(path, Some(Arc::new(record)), is_unsaved);
        self.evict(path);
        if self.changes.get_mut(path).is_some_and(|changes| !changes.clear_up_to(job.stamp)) {
            self.changes.remove(path);
        }
        for key in sole_names {
            if self.changed_files.get(&key).is_some_and(|stamp| *stamp <= job.stamp) {
                self.changed_files.remove(&key);
            }
        }
        self.update_subdirs(job, &subdirs);
    }

    fn update_subdirs(&mut self, job: &Job, subdirs: &[(Arc<OsStr>, u64)]) {
        let known: Vec<PathBuf> = match &job.names {
            Some(names) => names.iter().map(|name| job.path.join(&**name)).collect(),
            None => {
                let inner = self.dirs.inside(&job.path).map(|(path, _)| path);
                inner.filter(|path| path.parent() == Some(&job.path)).map(Path::to_owned).collect()
            }
        };
        let found: FxHashSet<&OsStr> = subdirs.iter().map(|(name, _)| &**name).collect();
        for path in known.iter().filter(|path| !path.file_name().is_some_and(|name| found.contains(name))) {
            self.remove_tree(path);
        }
        for (name, number) in subdirs {
            let path = job.path.join(&**name);
            if self.settings.scope == Scope::All {
                self.add_dir(&path);
            }
            self.queue_scan(&path, *number);
        }
    }

    /// The directory of `job` cannot be read. The tier is asked about it, and about all beneath it, until its name changes.
    pub fn skip(&mut self, job: &Job) {
        if self.is_current(job) {
            self.dirs.paths_beneath(&job.path).iter().for_each(|path| self.set_basis(path, Basis::Skipped));
        }
    }

    /// The directory of `job` is not there.
    pub fn note_vanished(&mut self, job: &Job) {
        if self.is_current(job)
            && let Some((dir, name)) = job.path.parent().zip(job.path.file_name())
        {
            self.entry_changed(dir, name, Change::Name);
        }
    }

    /// The job has been cut short, and is to be done later.
    pub fn postpone(&mut self, job: &Job) {
        self.queue_scan(&job.path, 0);
    }
}

/// Finding the names of the files that have changed under no known name.
impl Records {
    /// The files that have changed up to `stamp`, or `None` if there are none.
    pub fn changed_files_up_to(&self, stamp: Stamp) -> Option<FxHashMap<u64, Stamp>> {
        self.changed_files.values().any(|changed| *changed <= stamp).then(|| self.changed_files.clone())
    }

    /// Notes a change to each entry in `record`, which is of the directory `path`, that is one of `files`.
    pub fn name_changed_files(&mut self, path: &Path, record: Arc<Record>, files: &FxHashMap<u64, Stamp>) {
        let Some(dir) = self.dirs.get(path) else { return };
        let has_old_numbers = dir.is_from_earlier_mount && !record.base.has_lasting_numbers;
        let usable = Usable { record, basis: dir.basis, has_old_numbers };
        for (entry, _) in usable.record.entries().filter(|(entry, _)| entry.name.is_empty() || !entry.kind.is_dir()) {
            if files.contains_key(&usable.number_of(path, &entry)) {
                self.entry_changed(path, entry.name, Change::Attrs);
            }
        }
    }

    /// Call this once `name_changed_files` has seen every record.
    pub fn forget_changed_files(&mut self, files: &FxHashMap<u64, Stamp>) {
        self.changed_files.retain(|key, stamp| files.get(key) != Some(stamp));
        self.changed_files.shrink_to_fit();
    }
}

/// Following the tier.
impl Records {
    /// Takes the place of this table with one that has just been `loaded`, and returns the old one.
    pub fn replace(&mut self, mut loaded: Self) -> Self {
        // The pool may have changed the volume while its log was being read.
        if self.has_changed {
            loaded.invalidate_tree(Path::new(""));
        }
        loaded.adapt(loaded.settings);
        loaded.has_changed = self.has_changed;
        std::mem::replace(self, loaded)
    }

    /// A filesystem is mounted on `path`.
    pub fn note_mountpoint(&mut self, path: &Path) {
        if self.dirs.get(path).is_some() {
            self.name_changed(path);
        }
    }

    /// Takes on new `settings` for the same volume. Every watch ends.
    pub fn adapt(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        let (has_changed, is_remounted) =
            (std::mem::take(&mut self.has_changed), old.generation != settings.generation);
        let volume_id = if settings.generation == 0 { self.volume_id } else { settings.volume_id };
        let is_same_volume =
            std::mem::replace(&mut self.volume_id, volume_id) == volume_id && (volume_id.is_some() || !is_remounted);
        let keeps_promise =
            is_same_volume && old.never_rechecks() && settings.never_rechecks() && old.scope == settings.scope;
        // A disk that was pulled out may have lost changes.
        let is_in_step = !(has_changed && is_remounted) && self.changed_files.is_empty();
        (self.watches, self.is_full, self.scans, self.changed_files) = Default::default();
        for path in self.dirs.paths_beneath(Path::new("")) {
            let Some(dir) = self.dirs.get_mut(&path) else { continue };
            dir.is_from_earlier_mount |= is_remounted;
            let basis = match dir.basis {
                basis if !basis.is_in_step() || !is_in_step => Basis::Unverified,
                Basis::Promised | Basis::Read(_) | Basis::Watched if keeps_promise => Basis::Promised,
                _ => Basis::Earlier,
            };
            self.set_basis(&path, basis);
        }
        if settings.scope == Scope::All {
            self.add_dir(Path::new(""));
        }
        let needs_scan = |path: &Path| self.dirs.get(path).is_some_and(|dir| dir.basis.needs_scan());
        let tops = self
            .dirs
            .iter()
            .map(|(path, _)| path)
            .filter(|path| needs_scan(path) && !path.parent().is_some_and(needs_scan));
        self.scans = tops.map(|path| (0, path.to_owned())).collect();
    }
}
