//! The view of a tier that is away: its pinned files, and the directories above them, as they were last seen.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::record::Record;
use super::set::PinSet;
use crate::backend::Identity;
use crate::names::{OfflineEntry, OfflineView};
use crate::runtime::Signal;
use crate::runtime::sync::Mutex;
use crate::tier::{Entry, VolumeName};
use crate::watch::{Subscriber, Watcher};

pub struct PinnedView {
    pub set: Arc<Mutex<PinSet>>,
    /// The watcher of the view's tier.
    pub watcher: Arc<Watcher>,
    pub upkeep_wanted: Arc<Signal>,
}

impl OfflineView for PinnedView {
    fn note_absent(&self, volume: &VolumeName, path: &Path) {
        if self.set.lock().note_absent(volume, path) {
            self.upkeep_wanted.raise();
        }
    }

    fn note_listing(&self, volume: &VolumeName, dir: &Path, entries: &[Entry]) {
        let recorded: Vec<PathBuf> =
            self.set.lock().records_in(dir, volume).into_iter().map(|(path, _)| path.into()).collect();
        if recorded.is_empty() {
            return;
        }
        let listed: FxHashSet<&OsStr> = entries.iter().map(|entry| &*entry.name).collect();
        for path in recorded.iter().filter(|path| !listed.contains(path.file_name().unwrap_or_default())) {
            self.note_absent(volume, path);
        }
    }

    fn entry_at(&self, volume: &VolumeName, path: &Path) -> Option<OfflineEntry> {
        // An optional tier that is away must not give the pool's root its owner and mode.
        path.parent()?;
        self.set.lock().record(path, volume).map(|record| record.entry(path))
    }

    fn entry_of(&self, volume: &VolumeName, file: Identity) -> Option<OfflineEntry> {
        let entry = self.set.lock().records_of(file.inode, volume).next().map(|(path, record)| record.entry(path));
        entry.filter(|entry| file.matches(&entry.attr))
    }

    fn pinned_entries(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>> {
        let set = self.set.lock();
        let as_entry = |(path, record): (&Path, &Record)| {
            Some(Entry { name: path.file_name()?.into(), kind: record.kind(), inode: record.shown_inode(path) })
        };
        let entries: Vec<Entry> = set.records_in(dir, volume).into_iter().filter_map(as_entry).collect();
        (!entries.is_empty() || set.dir(dir, volume).is_some()).then_some(entries)
    }

    fn whole_listing(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>> {
        let mut set = self.set.lock();
        for event in self.watcher.take(Subscriber::Pins) {
            set.note_event(volume, &event);
        }
        Some(set.dir(dir, volume)?.listing.as_deref()?.to_vec())
    }
}
