//! Which files are pending, by path and by inode. No I/O, and no file's own lock is taken here.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::open_file::FileKey;
use super::pending::{Pending, Place};
use crate::backend::Attr;

/// Each pending file holds a descriptor, and takes a sync of its own to destage. Further files are written through.
const MAX_FILES: usize = 512;
const MAX_DESTAGED: usize = 1024;

#[derive(Default)]
pub struct Registry {
    named: BTreeMap<Place, Arc<Pending>>,
    /// By id, the recovered files whose recorded name another recovered file has too. One of the two has been renamed.
    namesakes: BTreeMap<u64, Arc<Pending>>,
    /// By id.
    unlinked: BTreeMap<u64, Arc<Pending>>,
    /// The files that are open on their tiers.
    by_inode: FxHashMap<FileKey, Arc<Pending>>,
    /// By id, the files whose names on their tiers may not be as the journal has them. Nobody may use such a name.
    unreconciled: BTreeMap<u64, Arc<Pending>>,
    /// The attributes that recent destages left, newest first. A `stat` that began before a destage and ends after it
    /// has the old size, and finds no pending writes to correct that size.
    destaged: VecDeque<(FileKey, Attr)>,
}

impl Registry {
    /// Adds a file that has just become pending. Returns false if its name or inode is taken, or there is no room.
    pub fn add(&mut self, pending: &Arc<Pending>, key: FileKey) -> bool {
        let is_known = self.named.contains_key(&*pending.place()) || self.by_inode.contains_key(&key);
        if is_known || self.named.len() + self.unlinked.len() >= MAX_FILES {
            return false;
        }
        self.named.insert(Place::clone(&pending.place()), pending.clone());
        self.by_inode.insert(key, pending.clone());
        true
    }

    pub fn add_recovered(&mut self, pending: Arc<Pending>, is_unlinked: bool) {
        match is_unlinked {
            true => self.unlinked.insert(pending.id, pending),
            false if self.named.contains_key(&*pending.place()) => self.namesakes.insert(pending.id, pending),
            false => self.named.insert(Place::clone(&pending.place()), pending),
        };
    }

    /// Frees the name of a file that is not unlinked, or passes the name on to a namesake.
    fn take_name(&mut self, pending: &Pending) {
        let place = pending.place();
        if self.namesakes.remove(&pending.id).is_none() {
            self.named.remove(&*place);
            let heir = self.namesakes.values().find(|other| other.place() == place).map(|other| other.id);
            self.named.extend(heir.and_then(|id| self.namesakes.remove(&id)).map(|heir| (Place::clone(&place), heir)));
        }
    }

    /// Notes that a file has been opened under the key `new`, having been open under `old`.
    pub fn set_key(&mut self, pending: &Arc<Pending>, old: Option<FileKey>, new: FileKey) {
        if let Some(old) = old {
            self.by_inode.remove(&old);
        }
        self.by_inode.insert(new, pending.clone());
    }

    pub fn list_as_unlinked(&mut self, pending: &Arc<Pending>) {
        self.take_name(pending);
        self.unlinked.insert(pending.id, pending.clone());
    }

    /// Gives an unlinked file its name back. Returns false if a newer file has the name.
    pub fn list_as_named(&mut self, pending: &Arc<Pending>) -> bool {
        if self.named.contains_key(&*pending.place()) {
            return false;
        }
        self.unlinked.remove(&pending.id);
        self.named.insert(Place::clone(&pending.place()), pending.clone());
        true
    }

    /// Gives a file that has a name the name `path`. Returns false if another pending file has that name.
    pub fn rename(&mut self, pending: &Arc<Pending>, path: &Path) -> bool {
        let new = Place { volume: pending.place().volume.clone(), path: path.to_owned() };
        if self.named.contains_key(&new) {
            return false;
        }
        self.take_name(pending);
        self.named.insert(new.clone(), pending.clone());
        *pending.place.write() = Arc::new(new);
        true
    }

    pub fn named(&self, place: &Place) -> Option<Arc<Pending>> {
        self.named.get(place).cloned()
    }

    /// Removes a file that was open under `key`. `last` is what its destage left on the tier.
    pub fn remove(&mut self, pending: &Pending, key: Option<FileKey>, last: Option<(FileKey, Attr)>) {
        self.unreconciled.remove(&pending.id);
        if self.unlinked.remove(&pending.id).is_none() {
            self.take_name(pending);
        }
        if let Some(key) = key {
            self.by_inode.remove(&key);
        }
        if let Some((key, attr)) = last {
            self.destaged.truncate(MAX_DESTAGED - 1);
            self.destaged.push_front((key, attr.as_latest()));
        }
    }

    pub fn find(&self, key: FileKey) -> Option<Arc<Pending>> {
        self.by_inode.get(&key).cloned()
    }

    /// Unlinked files come first, since a later file may have the name of one.
    pub fn all(&self) -> Vec<Arc<Pending>> {
        self.unlinked.values().chain(self.namesakes.values()).chain(self.named.values()).cloned().collect()
    }

    /// The files that are, or were, at or beneath `top`. Unlinked files come first.
    pub fn beneath(&self, top: &Place) -> Vec<Arc<Pending>> {
        let is_beneath = |file: &&Arc<Pending>| {
            let place = file.place();
            place.volume == top.volume && place.path.starts_with(&top.path)
        };
        let named = self.named.range(top..).map(|(_, pending)| pending).take_while(is_beneath);
        self.unlinked.values().chain(self.namesakes.values()).filter(is_beneath).chain(named).cloned().collect()
    }

    /// Whether unlinked files take so much of the registry that they should be destaged early.
    pub fn is_crowded(&self) -> bool {
        self.unlinked.len() > MAX_FILES / 4
    }

    /// `attr`, or the attributes that a destage has left since `attr` was asked for.
    pub fn latest(&self, key: FileKey, attr: Attr) -> Attr {
        let mut newer = self.destaged.iter().take_while(|(_, last)| last.sequence > attr.sequence);
        newer.find(|(other, _)| *other == key).map_or(attr, |(_, last)| *last)
    }

    pub fn mark_unreconciled(&mut self, pending: &Arc<Pending>) {
        self.unreconciled.insert(pending.id, pending.clone());
    }

    pub fn mark_reconciled(&mut self, pending: &Pending) {
        self.unreconciled.remove(&pending.id);
    }

    pub fn is_unreconciled(&self, pending: &Pending) -> bool {
        self.unreconciled.contains_key(&pending.id)
    }

    pub fn has_unreconciled(&self) -> bool {
        !self.unreconciled.is_empty()
    }

    /// The unreconciled files with this path, on any tier.
    pub fn unreconciled_at(&self, path: &Path) -> Vec<Arc<Pending>> {
        self.unreconciled.values().filter(|pending| pending.place().path == path).cloned().collect()
    }
}
