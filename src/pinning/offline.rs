//! The view of a tier that is away: its pinned files, and the directories above them, as they were last seen.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use super::record::PinRecord;
use crate::backend::{Attr, Inode, Kind, Time};
use crate::base::hash::stable_hash;
use crate::metadata::{OfflineEntry, OfflineView};
use crate::tier::Entry;

pub struct PinnedView {
    by_path: BTreeMap<PathBuf, OfflineEntry>,
    by_inode: FxHashMap<Inode, OfflineEntry>,
}

impl PinnedView {
    /// `records` are those of one tier.
    pub fn new<'a>(records: impl Iterator<Item = &'a PinRecord>) -> Self {
        let by_path: BTreeMap<PathBuf, OfflineEntry> =
            records.map(|record| (PathBuf::from(&record.path), entry(record))).collect();
        Self { by_inode: by_path.values().map(|entry| (entry.attr.inode, entry.clone())).collect(), by_path }
    }
}

fn entry(record: &PinRecord) -> OfflineEntry {
    let inode = match record.generation {
        Some(generation) => Inode { volume: record.volume, number: record.inode, generation },
        // A number that an earlier daemon read may be another file's by now, so the entry gets one that no file can
        // have.
        None => Inode { volume: stable_hash(&[record.path.as_encoded_bytes()]), number: 0, generation: u32::MAX },
    };
    let time = |(seconds, nanos)| Time { seconds, nanos };
    let attr = Attr {
        inode,
        kind: if record.is_dir() { Kind::Directory } else { Kind::RegularFile },
        permissions: record.permissions,
        links: 1,
        uid: record.uid,
        gid: record.gid,
        rdev: 0,
        size: record.size,
        blocks: record.size.div_ceil(512),
        atime: time(record.mtime),
        mtime: time(record.mtime),
        ctime: time(record.ctime),
        born: record.born.map(time),
        // These attributes describe the pinned copy, so no later destage may stand in for them.
        sequence: u64::MAX,
    };
    OfflineEntry { attr, has_acl: record.has_acl, ssd_key: record.key[..].into() }
}

impl OfflineView for PinnedView {
    fn entry_at(&self, path: &Path) -> Option<OfflineEntry> {
        self.by_path.get(path).cloned()
    }

    fn entry_of(&self, inode: Inode) -> Option<OfflineEntry> {
        self.by_inode.get(&inode).cloned()
    }

    fn list(&self, dir: &Path) -> Option<Vec<Entry>> {
        let after = self.by_path.range::<Path, _>((Bound::Excluded(dir), Bound::Unbounded));
        let child = |(path, entry): (&PathBuf, &OfflineEntry)| {
            let name = path.file_name().filter(|_| path.parent() == Some(dir))?;
            Some(Entry { name: name.into(), kind: entry.attr.kind, inode: entry.attr.inode })
        };
        let entries: Vec<Entry> = after.take_while(|(path, _)| path.starts_with(dir)).filter_map(child).collect();
        Some(entries).filter(|entries| !entries.is_empty())
    }
}
