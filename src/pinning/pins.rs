//! Pinning and unpinning, and following the pool's own changes of names.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Deserialize, Serialize};

use super::describe::{Namespace, describe_file};
use super::log::{Log, SavedPins};
use super::offline::PinnedView;
use super::record::{Change, Record, Rule};
use super::set::PinSet;
use crate::backend::{Inode, Kind};
use crate::base::maps::beneath;
use crate::base::text::{bytes, shown};
use crate::base::{Errno, Error, Result};
use crate::files::{FileRef, Files};
use crate::names::TierCopy;
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Signal};
use crate::ssd_cache::SsdCache;
use crate::watch::Subscriber;

/// See `Pins::are_many`.
const MANY_FILES: usize = 4096;

/// One line of `tierfs pin --list`. Fields may be added; none may go or change its meaning.
#[derive(Serialize, Deserialize)]
pub struct PinStatus {
    /// Ready to print.
    pub path: String,
    pub is_folder: bool,
    /// The pinned files there that are on slow tiers, and their bytes.
    pub files: u64,
    pub bytes: u64,
    /// How many of the files are whole in the SSD cache, in their last known version.
    pub ready_files: u64,
    /// Whether all of the pin can be read with its tier away.
    pub is_ready: bool,
}

pub struct Pins {
    pub(super) files: Arc<Files>,
    pub(super) namespace: Arc<dyn Namespace>,
    pub(super) set: Arc<Mutex<PinSet>>,
    log: Arc<Mutex<Log>>,
    /// These spare the pool's operations a lock when there is nothing to do.
    has_rules: AtomicBool,
    needs_saving: Arc<AtomicBool>,
    pub(super) upkeep_wanted: Arc<Signal>,
}

impl Pins {
    /// The SSD cache must have been opened with the keys of `saved`.
    pub fn new(files: Arc<Files>, namespace: Arc<dyn Namespace>, saved: SavedPins) -> Self {
        let pins = Self {
            files,
            namespace,
            has_rules: AtomicBool::new(!saved.set.rules.is_empty()),
            needs_saving: Arc::default(),
            set: Arc::new(Mutex::new(saved.set)),
            log: Arc::new(Mutex::new(saved.log)),
            upkeep_wanted: Arc::default(),
        };
        pins.subscribe();
        pins
    }

    /// Starts to follow the tiers, if there is anything to follow. Call this after a reload too.
    pub fn subscribe(&self) {
        if !self.has_rules() {
            return;
        }
        for tree in self.namespace.trees().iter() {
            let (watcher, upkeep_wanted) = (tree.tier.fs.watcher.clone(), self.upkeep_wanted.clone());
            watcher.subscribe(Subscriber::Pins, upkeep_wanted.clone());
            tree.lookups.set_offline_view(Arc::new(PinnedView { set: self.set.clone(), watcher, upkeep_wanted }));
        }
    }

    pub(super) fn ssd(&self) -> Result<&Arc<SsdCache>, String> {
        self.files.cache.ssd.as_ref().ok_or_else(|| "pins need a working [ssd_cache]; see docs/ssd-cache.md".into())
    }

    pub fn has_rules(&self) -> bool {
        self.has_rules.load(Ordering::Relaxed)
    }

    /// Runs `edit` on the set, once that has all events so far. Tells the SSD cache which files have been pinned or unpinned.
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut PinSet) -> T) -> T {
        let mut set = self.set.lock();
        for tree in self.namespace.trees().iter() {
            let volume = tree.tier.fs.volume_name();
            for event in tree.tier.fs.watcher.take(Subscriber::Pins) {
                set.note_event(&volume, &event);
            }
        }
        let output = edit(&mut set);
        if let Ok(ssd) = self.ssd() {
            ssd.change_pins(std::mem::take(&mut set.key_changes));
        }
        self.has_rules.store(!set.rules.is_empty(), Ordering::Relaxed);
        self.needs_saving.fetch_or(!set.unsaved.is_empty(), Ordering::Relaxed);
        output
    }

    /// Stores the changes so far.
    pub async fn save(&self, durably: bool) -> Result<()> {
        let Ok(ssd) = self.ssd() else { return Ok(()) };
        if self.has_rules() {
            self.edit(|_| {});
        }
        if !self.needs_saving.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (dir, set, log, needs_saving) =
            (ssd.dir().clone(), self.set.clone(), self.log.clone(), self.needs_saving.clone());
        let save = move |_: &_| {
            let mut log = log.lock();
            let outcome = log.save(&dir, &set, durably);
            let set = set.lock();
            needs_saving.store(log.has_work() || !set.unsaved.is_empty(), Ordering::Relaxed);
            outcome
        };
        ssd.device.call(Class::Long, save).await
    }

    async fn save_for_user(&self) -> Result<(), String> {
        self.save(true).await.map_err(|error| format!("cannot save the pins: {error}"))
    }

    /// Whether so many files are pinned that a tier's table of names should not hold a second copy of their names and
    /// attributes.
    pub fn are_many(&self) -> bool {
        self.set.lock().files.len() > MANY_FILES
    }

    /// The regular file at `path`, with none of its writes pending. Only bytes that are on a tier can be pinned.
    async fn destaged_copy(&self, path: &Path) -> Result<TierCopy> {
        let find = async || {
            let copy = self.namespace.shown_copy(path).await?.filter(|copy| copy.attr.kind == Kind::RegularFile);
            copy.ok_or(Error::from(Errno::NOENT))
        };
        let (copy, write_back) = (find().await?, &self.files.write_back);
        if !write_back.is_pending((copy.tree.tier.id, copy.attr.inode)) {
            return Ok(copy);
        }
        drop(write_back.barrier(&copy.tree, copy.attr.identity()).await?);
        find().await
    }

    /// Pins all of `folders` and `files`, or none. `files` includes those in the folders. The caller then warms them.
    pub async fn pin(&self, folders: &[PathBuf], files: &[PathBuf]) -> Result<(), String> {
        let (capacity, change_count) = (self.ssd()?.capacity(), self.edit(|set| set.change_count));
        let mut changes: Vec<Change> = Vec::new();
        for path in files {
            let describe = async {
                let copy = self.destaged_copy(path).await?;
                let changes = describe_file(&self.files, &self.set, path, &copy).await;
                if files.len() > MANY_FILES {
                    copy.tree.table.evict_file(path);
                }
                changes
            };
            let new = describe.await.map_err(|error: Error| format!("{}: {error}", shown(path)))?;
            // Neighbours have the same directories above them.
            let last_dir = changes
                .iter()
                .rev()
                .find_map(|change| if let Change::File(last, _) = change { last.parent() } else { None });
            let is_beside_last = last_dir.is_some() && last_dir == path.parent();
            changes.extend(new.into_iter().filter(|change| !is_beside_last || matches!(change, Change::File(..))));
        }
        self.edit(|set| {
            let growth = |change: &Change| match change {
                Change::File(path, Some(new)) => {
                    new.room() as i64 - set.files.get(&**path).map_or(0, |old| old.room() as i64)
                }
                _ => 0,
            };
            let needed = set.room.saturating_add_signed(changes.iter().map(growth).sum());
            if needed > capacity {
                let (needed, room) = (bytes(needed), bytes(capacity));
                return Err(format!(
                    "the pins would not fit: they need {needed}, and the SSD cache has room for {room}"
                ));
            }
            folders.iter().for_each(|folder| set.pin(folder, Rule::Folder));
            files.iter().for_each(|file| set.pin(file, Rule::File));
            changes.into_iter().for_each(|change| set.change(change));
            // The directories' listings are still to be fetched.
            let dirs =
                files.iter().flat_map(|file| file.ancestors().skip(1)).chain(folders.iter().map(PathBuf::as_path));
            let changed = files.iter().map(PathBuf::as_path).filter(|_| set.change_count != change_count);
            set.dirty.extend(dirs.chain(changed).map(Arc::from));
            Ok(())
        })?;
        self.subscribe();
        self.upkeep_wanted.raise();
        self.save_for_user().await
    }

    /// Unpins all at or beneath `paths`, and returns how many files that was.
    pub async fn unpin(&self, paths: &[PathBuf]) -> Result<usize, String> {
        self.ssd()?;
        let count = self.edit(|set| {
            // A check that is under way must not bring a record back.
            set.change_count += 1;
            paths.iter().map(|path| set.unpin(path)).sum()
        });
        self.save_for_user().await.map(|()| count)
    }

    pub fn is_pinned(&self, path: &Path) -> bool {
        self.set.lock().files.contains_key(path)
    }

    pub(super) fn is_whole(&self, file: &Record) -> bool {
        let held = self.ssd().ok().zip(file.key.as_ref()).map(|(ssd, key)| ssd.bytes_held(key, file.version()));
        held.is_some_and(|held| held >= file.size)
    }

    /// `is_missing` says whether a name is known to have no file.
    pub(super) fn list(&self, mountpoint: &Path, is_missing: impl Fn(&Path) -> bool) -> Vec<PinStatus> {
        let is_pending = self.files.write_back.pending_now();
        self.edit(|_| {});
        let set = self.set.lock();
        let status = |(path, rule): (&Arc<Path>, &Rule)| {
            let is_folder = *rule == Rule::Folder;
            let mut status = PinStatus {
                path: shown(mountpoint.iter().chain(&**path).collect::<PathBuf>()),
                is_folder,
                files: 0,
                bytes: 0,
                ready_files: 0,
                is_ready: false,
            };
            for (path, file) in beneath(&set.files, path) {
                status.files += 1;
                status.bytes += file.size;
                status.ready_files += u64::from(self.is_whole(file) && !is_pending(&file.volume, path, file.inode));
            }
            let has_new_name = [&set.dirty, &set.postponed].into_iter().any(|names| {
                let mut within = names.range(path.clone()..).take_while(|name| name.starts_with(path));
                within.any(|name| set.covers(name) && !set.files.contains_key(name) && !set.dirs.contains_key(name))
            });
            PinStatus { is_ready: status.ready_files == status.files && !has_new_name, ..status }
        };
        set.rules.iter().filter(|(path, rule)| **rule != Rule::Excluded && !is_missing(path)).map(status).collect()
    }

    /// Runs `change` if any of `paths` concerns the pins, and has those paths looked at again.
    fn follow(&self, paths: &[&Path], change: impl FnOnce(&mut PinSet)) -> bool {
        let follow = |set: &mut PinSet| {
            let is_concerned = paths.iter().any(|path| set.concerns(path));
            if is_concerned {
                set.change_count += 1;
                change(set);
                paths.iter().for_each(|path| set.mark_dirty(path));
                self.upkeep_wanted.raise();
            }
            is_concerned
        };
        self.has_rules() && self.edit(follow)
    }

    /// Like `follow`, for a change that a later daemon must know of too.
    async fn follow_and_save(&self, paths: &[&Path], change: impl FnOnce(&mut PinSet)) {
        // The operation itself has succeeded. If the pins cannot be saved now, upkeep tries again.
        if self.follow(paths, change) {
            let _ = Box::pin(self.save(false)).await;
        }
    }

    /// `file` can now be written. The SSD cache holds nothing of an empty file, and so could not tell that its records
    /// have become out of date. The file may be pinned under other names than the one that it was reached by.
    pub async fn note_writer(&self, file: &FileRef) {
        if !self.has_rules() {
            return;
        }
        let names: Vec<PathBuf> = {
            let (set, volume) = (self.set.lock(), file.tree.tier.fs.volume_name());
            let pinned = set.records_of(file.identity.inode, &volume).map(|(path, _)| path);
            let pinned = pinned.chain(set.empty_files_numbered(file.identity.inode.number, &volume));
            pinned.chain(file.path().filter(|path| set.covers(path))).map(Path::to_owned).collect()
        };
        let drop_if_empty = |set: &mut PinSet| {
            for path in &names {
                if set.files.get(&**path).is_some_and(|file| file.size == 0) {
                    set.change(Change::File(path.clone(), None));
                }
            }
        };
        self.follow_and_save(&names.iter().map(PathBuf::as_path).collect::<Vec<_>>(), drop_if_empty).await;
    }

    /// Whether the file at `path` is pinned, and was last seen as `inode`.
    pub fn is_pinned_as(&self, path: &Path, inode: Inode) -> bool {
        self.has_rules() && self.set.lock().files.get(path).is_some_and(|file| file.shown_inode(path) == inode)
    }

    pub async fn note_removal(&self, path: &Path) {
        self.follow_and_save(&[path], |set| _ = set.remove(path)).await;
    }

    pub async fn note_rename(&self, from: &Path, to: &Path, is_dir: bool) {
        self.follow_and_save(&[from, to], |set| set.rename(from, to, is_dir)).await;
    }

    /// A rename to the free name `to` has timed out, and may yet land. So both names are pinned, until one of them turns
    /// out to be missing.
    pub async fn note_possible_rename(&self, from: &Path, to: &Path, is_dir: bool) {
        self.follow_and_save(&[from, to], |set| set.copy_rules(from, to, is_dir)).await;
    }

    /// Each name keeps its rules, which now stand for the other name's files.
    pub async fn note_exchange(&self, one: &Path, other: &Path) {
        self.follow_and_save(&[one, other], |set| {
            [one, other].into_iter().for_each(|path| _ = set.remove_records(path))
        })
        .await;
    }
}
