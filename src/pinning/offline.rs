//! The view of a tier that is away: its pinned files, and the directories above them, as they were last seen.

use std::path::Path;
use std::sync::Arc;

use super::record::Record;
use super::set::PinSet;
use crate::backend::Identity;
use crate::base::maps::beneath;
use crate::metadata::{OfflineEntry, OfflineView};
use crate::runtime::sync::Mutex;
use crate::tier::{Entry, VolumeName};

pub struct PinnedView(pub Arc<Mutex<PinSet>>);

impl OfflineView for PinnedView {
    fn entry_at(&self, volume: &VolumeName, path: &Path) -> Option<OfflineEntry> {
        // An optional tier that is away must not give the pool's root its owner and mode.
        self.0.lock().record(path, volume).filter(|_| path.parent().is_some()).map(|record| record.entry(path))
    }

    fn entry_of(&self, volume: &VolumeName, file: Identity) -> Option<OfflineEntry> {
        let entry = self.0.lock().records_of(file.inode, volume).next().map(|(path, record)| record.entry(path));
        entry.filter(|entry| file.matches(&entry.attr))
    }

    fn pinned_entries(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>> {
        let set = self.0.lock();
        let child = |path: &Path, record: &Record| {
            let name = path.file_name().filter(|_| path.parent() == Some(dir) && record.volume == *volume)?;
            Some(Entry { name: name.into(), kind: record.kind(), inode: record.shown_inode(path) })
        };
        let files = beneath(&set.files, dir).filter_map(|(path, file)| child(path, file));
        let dirs = beneath(&set.dirs, dir)
            .flat_map(|(path, dirs)| dirs.iter().filter_map(move |dir| child(path, &dir.record)));
        let entries: Vec<Entry> = files.chain(dirs).collect();
        (!entries.is_empty() || set.dir(dir, volume).is_some()).then_some(entries)
    }

    fn whole_listing(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>> {
        Some(self.0.lock().dir(dir, volume)?.listing.as_deref()?.to_vec())
    }
}
