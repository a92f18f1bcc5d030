//! A simulated filesystem, which keeps what is durable apart from what is not.
//!
//! Changes to names and attributes are logged in order, and a power cut keeps some prefix of the log. A sync commits
//! the log up to the last change of the synced object, as XFS does. A file's pages are kept or lost one by one.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::content::Content;
use super::personality::{Numbers, Personality};
use crate::backend::{Attr, Inode, Kind, NameChange, RawEntry, RenameFlags, Time, stat_sequence};
use crate::base::hash::stable_hash;
use crate::base::{Errno, PAGE, Result};
use crate::runtime::wall_clock;

/// Names an object within a volume for good, whatever its inode number.
pub type ObjectId = u64;

pub const ROOT: ObjectId = 1;

#[derive(Clone)]
pub struct Object {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    /// Every group that the object has had, the current one last.
    pub groups: Vec<u32>,
    /// Of a symlink.
    pub target: OsString,
    pub size: u64,
    pub mtime: Time,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    pub ctime: Time,
    born: Time,
    pub number: u64,
    /// How many names the object has.
    pub links: u32,
    /// The number of the last transaction that changed the object.
    last_transaction: u64,
}

/// A directory, and a name in it as the filesystem compares names.
type EntryKey = (ObjectId, OsString);

/// The earlier value of something that a transaction has changed.
enum Undo {
    Object(ObjectId, Option<Object>),
    Entry(EntryKey, Option<(OsString, ObjectId)>),
}

/// What inotify would report to a watch on `dir`.
pub struct Change {
    pub dir: ObjectId,
    /// `None` for a change to the directory itself.
    pub name: Option<OsString>,
    /// `None` for a change of content or attributes.
    pub of_name: Option<NameChange>,
}

pub struct Volume {
    pub personality: Personality,
    pub capacity_pages: u64,
    /// The changes since the machine last passed them on to its watchers.
    pub changes: Vec<Change>,
    objects: BTreeMap<ObjectId, Object>,
    /// Each entry has its name as it was given.
    entries: BTreeMap<EntryKey, (OsString, ObjectId)>,
    contents: BTreeMap<ObjectId, Content>,
    open_counts: BTreeMap<ObjectId, u32>,
    /// The changes that are not durable, each with the number of its transaction.
    log: Vec<(u64, Undo)>,
    transaction: u64,
    last_id: ObjectId,
    /// The numbers that were last shown, where numbers are not stored on the volume.
    made_up_numbers: BTreeMap<ObjectId, u64>,
}

impl Volume {
    pub fn new(personality: Personality) -> Self {
        let mut volume = Self {
            personality,
            capacity_pages: 1 << 20,
            changes: Vec::new(),
            objects: BTreeMap::new(),
            entries: BTreeMap::new(),
            contents: BTreeMap::new(),
            open_counts: BTreeMap::new(),
            log: Vec::new(),
            transaction: 0,
            last_id: 0,
            made_up_numbers: BTreeMap::new(),
        };
        let root = volume.new_object(Kind::Directory, 0o755);
        volume.update(root, |root| root.links = 1);
        volume.sync_all();
        volume
    }

    pub fn now(&self) -> Time {
        self.round(Time::from_nanos(wall_clock().into()))
    }

    pub fn round(&self, time: Time) -> Time {
        let tick = self.personality.tick.as_nanos() as i128;
        Time::from_nanos(time.as_nanos() / tick * tick)
    }

    pub fn object(&self, id: ObjectId) -> Result<&Object> {
        Ok(self.objects.get(&id).ok_or(Errno::STALE)?)
    }

    fn key(&self, dir: ObjectId, name: &OsStr) -> EntryKey {
        (dir, if self.personality.folds_case { name.to_ascii_lowercase() } else { name.into() })
    }

    fn children(&self, dir: ObjectId) -> impl Iterator<Item = &(OsString, ObjectId)> {
        self.entries.range((dir, OsString::new())..(dir + 1, OsString::new())).map(|(_, entry)| entry)
    }

    pub fn child(&self, dir: ObjectId, name: &OsStr) -> Result<ObjectId> {
        match self.object(dir)?.kind {
            Kind::Directory if name == "." => Ok(dir),
            Kind::Directory => Ok(self.entries.get(&self.key(dir, name)).ok_or(Errno::NOENT)?.1),
            _ => Err(Errno::NOTDIR.into()),
        }
    }

    pub fn walk(&self, dir: ObjectId, path: &Path) -> Result<ObjectId> {
        path.iter().try_fold(dir, |dir, name| self.child(dir, name))
    }

    /// Every object with a name, by path.
    pub fn tree(&self) -> BTreeMap<PathBuf, ObjectId> {
        let (mut all, mut unvisited) = (BTreeMap::new(), vec![(PathBuf::new(), ROOT)]);
        while let Some((path, id)) = unvisited.pop() {
            unvisited.extend(self.children(id).map(|(name, child)| (path.join(name), *child)));
            all.insert(path, id);
        }
        all
    }

    fn number(&mut self, id: ObjectId) -> u64 {
        let next = 2 + self.made_up_numbers.len() as u64;
        match self.personality.numbers {
            Numbers::Lasting | Numbers::Reused => self.objects[&id].number,
            _ if id == ROOT => 1,
            Numbers::PerMount => *self.made_up_numbers.entry(id).or_insert(next),
            Numbers::FollowName => {
                let path = self.tree().into_iter().find(|(_, other)| *other == id).map(|(path, _)| path);
                let number = self.made_up_numbers.entry(id).or_insert(next);
                *number = path.map_or(*number, |path| stable_hash(&[path.as_os_str().as_encoded_bytes()]) >> 30);
                *number
            }
        }
    }

    pub fn stat(&mut self, id: ObjectId, device: u64) -> Result<Attr> {
        let object = self.object(id)?.clone();
        let is_dir = object.kind == Kind::Directory;
        let has_times = self.personality.has_ctime_and_birth;
        Ok(Attr {
            inode: Inode { volume: device, number: self.number(id), generation: 0 },
            kind: object.kind,
            permissions: object.permissions,
            // As on btrfs, a directory's link count says nothing of its subdirectories.
            links: if is_dir { object.links.min(1) } else { object.links },
            uid: object.uid,
            gid: object.groups.last().copied().unwrap_or(0),
            rdev: 0,
            size: object.size,
            blocks: self.contents.get(&id).map_or(0, Content::page_count) * PAGE / 512,
            atime: object.born,
            mtime: object.mtime,
            ctime: if has_times { object.ctime } else { object.mtime },
            born: has_times.then_some(object.born),
            sequence: stat_sequence(),
        })
    }

    pub fn read_dir(&mut self, dir: ObjectId) -> Result<Vec<RawEntry>> {
        self.child(dir, ".".as_ref())?;
        let children: Vec<_> = self.children(dir).cloned().collect();
        let entry = |(name, id)| RawEntry { name, kind: self.objects[&id].kind, inode_number: self.number(id) };
        Ok(children.into_iter().map(entry).collect())
    }

    pub fn used_pages(&self) -> u64 {
        self.contents.iter().filter(|(id, _)| self.is_alive(**id)).map(|(_, content)| content.page_count()).sum()
    }

    fn is_alive(&self, id: ObjectId) -> bool {
        self.objects.get(&id).is_some_and(|object| object.links > 0) || self.open_counts.contains_key(&id)
    }

    /// Whether the object, or one beneath it, is open.
    pub fn is_in_use(&self, id: ObjectId) -> bool {
        self.open_counts.contains_key(&id) || self.children(id).any(|(_, child)| self.is_in_use(*child))
    }

    pub fn open(&mut self, id: ObjectId) {
        *self.open_counts.entry(id).or_default() += 1;
    }

    pub fn close(&mut self, id: ObjectId) {
        if let Some(count @ 2..) = self.open_counts.remove(&id) {
            self.open_counts.insert(id, count - 1);
        }
    }

    fn new_object(&mut self, kind: Kind, permissions: u16) -> ObjectId {
        self.last_id += 1;
        let mut number = self.last_id;
        if self.personality.numbers == Numbers::Reused {
            let alive = self.objects.iter().filter(|(id, _)| self.is_alive(**id));
            let taken: std::collections::BTreeSet<u64> = alive.map(|(_, object)| object.number).collect();
            number = (1..).find(|number| !taken.contains(number)).unwrap();
        }
        let now = self.now();
        let object = Object {
            kind,
            permissions,
            uid: 0,
            groups: Vec::new(),
            target: OsString::new(),
            size: 0,
            mtime: now,
            xattrs: BTreeMap::new(),
            ctime: now,
            born: now,
            number,
            links: 0,
            last_transaction: self.transaction,
        };
        self.objects.insert(self.last_id, object);
        self.log.push((self.transaction, Undo::Object(self.last_id, None)));
        self.last_id
    }

    /// Changes an object within the current transaction, and moves its ctime.
    fn update(&mut self, id: ObjectId, change: impl FnOnce(&mut Object)) {
        let now = self.now();
        let object = self.objects.get_mut(&id).unwrap();
        self.log.push((self.transaction, Undo::Object(id, Some(object.clone()))));
        object.ctime = now;
        object.last_transaction = self.transaction;
        change(object);
    }

    /// Makes `name` in `dir` lead to `target`, or to nothing, within the current transaction.
    fn set_entry(&mut self, dir: ObjectId, name: &OsStr, target: Option<ObjectId>) {
        let (key, now) = (self.key(dir, name), self.now());
        let old = self.entries.remove(&key);
        self.entries.extend(target.map(|id| (key.clone(), (name.to_owned(), id))));
        if let Some((_, id)) = old {
            self.update(id, |object| object.links -= 1);
        }
        if let Some(id) = target {
            self.update(id, |object| object.links += 1);
        }
        let relinked = old.iter().map(|(_, id)| *id).chain(target).filter(|id| !self.objects[id].kind.is_dir());
        self.changes.extend(relinked.map(|id| Change { dir: id, name: None, of_name: None }));
        self.update(dir, |dir| dir.mtime = now);
        self.log.push((self.transaction, Undo::Entry(key, old)));
        let change = if target.is_some() { NameChange::Arrived } else { NameChange::Removed };
        self.changes.push(Change { dir, name: Some(name.into()), of_name: Some(change) });
    }

    /// Changes an object's attributes, in a transaction of its own.
    pub fn set_attrs(&mut self, id: ObjectId, change: impl FnOnce(&mut Object)) -> Result<()> {
        self.object(id)?;
        self.transaction += 1;
        self.update(id, change);
        let names = self.entries.iter().filter(|(_, (_, target))| *target == id);
        self.changes.extend(names.map(|((dir, _), (name, _))| Change {
            dir: *dir,
            name: Some(name.clone()),
            of_name: None,
        }));
        self.changes.push(Change { dir: id, name: None, of_name: None });
        Ok(())
    }

    fn check_free_name(&self, dir: ObjectId, name: &OsStr) -> Result<()> {
        match self.child(dir, name) {
            Ok(_) => Err(Errno::EXIST.into()),
            Err(error) if error.errno == Errno::NOENT && self.object(dir)?.links > 0 => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub fn make(&mut self, dir: ObjectId, name: &OsStr, kind: Kind, permissions: u16) -> Result<ObjectId> {
        self.check_free_name(dir, name)?;
        self.transaction += 1;
        let id = self.new_object(kind, permissions);
        self.set_entry(dir, name, Some(id));
        Ok(id)
    }

    pub fn make_symlink(&mut self, dir: ObjectId, name: &OsStr, target: &OsStr) -> Result<()> {
        let id = self.make(dir, name, Kind::Symlink, 0o777)?;
        self.update(id, |link| link.target = target.into());
        Ok(())
    }

    pub fn link(&mut self, dir: ObjectId, name: &OsStr, id: ObjectId) -> Result<()> {
        self.check_free_name(dir, name)?;
        if !self.personality.has_hard_links {
            return Err(Errno::PERM.into());
        }
        self.transaction += 1;
        self.set_entry(dir, name, Some(id));
        Ok(())
    }

    /// Fails unless the object can lose its name to `unlink`, `rmdir` or a rename of something that `is_dir` or not.
    fn check_removable(&self, id: ObjectId, is_dir: bool) -> Result<()> {
        match (self.object(id)?.kind == Kind::Directory, is_dir) {
            (true, false) => Err(Errno::ISDIR.into()),
            (false, true) => Err(Errno::NOTDIR.into()),
            _ if self.children(id).next().is_some() => Err(Errno::NOTEMPTY.into()),
            _ => Ok(()),
        }
    }

    pub fn unlink(&mut self, dir: ObjectId, name: &OsStr, is_dir: bool) -> Result<()> {
        self.check_removable(self.child(dir, name)?, is_dir)?;
        self.transaction += 1;
        self.set_entry(dir, name, None);
        Ok(())
    }

    pub fn rename(&mut self, from: (ObjectId, &OsStr), to: (ObjectId, &OsStr), flags: RenameFlags) -> Result<()> {
        let moved = self.child(from.0, from.1)?;
        let is_same_entry = self.key(from.0, from.1) == self.key(to.0, to.1);
        let replaced = self.child(to.0, to.1).ok();
        match replaced {
            Some(_) if flags == RenameFlags::NOREPLACE => return Err(Errno::EXIST.into()),
            Some(other) if other == moved && !is_same_entry => return Ok(()),
            Some(_) if is_same_entry || flags == RenameFlags::EXCHANGE => {}
            Some(other) => self.check_removable(other, self.object(moved)?.kind == Kind::Directory)?,
            None if flags == RenameFlags::EXCHANGE => return Err(Errno::NOENT.into()),
            None => self.check_free_name(to.0, to.1)?,
        }
        self.transaction += 1;
        self.set_entry(from.0, from.1, replaced.filter(|_| flags == RenameFlags::EXCHANGE));
        self.set_entry(to.0, to.1, Some(moved));
        Ok(())
    }

    pub fn read(&self, id: ObjectId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.object(id)?.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        self.contents.get(&id).unwrap_or(&Content::default()).read(offset, &mut buffer[..len]);
        Ok(len)
    }

    pub fn read_all(&self, id: ObjectId) -> Vec<u8> {
        let mut bytes = vec![0; self.objects[&id].size as usize];
        self.read(id, 0, &mut bytes).unwrap();
        bytes
    }

    pub fn write(&mut self, id: ObjectId, offset: u64, data: &[u8]) -> Result<usize> {
        let (free_pages, now) = (self.capacity_pages.saturating_sub(self.used_pages()), self.now());
        let count = self.contents.entry(id).or_default().write(offset, data, free_pages);
        if count == 0 {
            return Err(Errno::NOSPC.into());
        }
        self.set_attrs(id, |file| {
            file.size = file.size.max(offset + count as u64);
            file.mtime = now;
        })?;
        Ok(count)
    }

    pub fn truncate(&mut self, id: ObjectId, size: u64) -> Result<()> {
        self.punch_hole(id, size..u64::MAX)?;
        self.update(id, |file| file.size = size);
        Ok(())
    }

    pub fn punch_hole(&mut self, id: ObjectId, bytes: Range<u64>) -> Result<()> {
        let now = self.now();
        self.contents.entry(id).or_default().punch_hole(bytes);
        self.set_attrs(id, |file| file.mtime = now)
    }

    pub fn sync(&mut self, id: ObjectId) -> Result<()> {
        let last = self.object(id)?.last_transaction;
        self.log.retain(|(transaction, _)| *transaction > last);
        self.contents.entry(id).or_default().sync();
        Ok(())
    }

    pub fn sync_all(&mut self) {
        self.log.clear();
        self.contents.values_mut().for_each(Content::sync);
    }

    /// Loses some of what is not durable, and closes every file.
    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        self.open_counts.clear();
        if self.personality.is_server {
            return;
        }
        // Losing everything, or nothing, finds more than a point in between does.
        let first = self.log.first().map_or(self.transaction, |(transaction, _)| *transaction);
        let first_lost = [first, self.transaction + 1, rng.u64(first..=self.transaction + 1)][rng.usize(..3)];
        while let Some((_, undo)) = self.log.pop_if(|(transaction, _)| *transaction >= first_lost) {
            match undo {
                Undo::Object(id, Some(old)) => drop(self.objects.insert(id, old)),
                Undo::Object(id, None) => drop(self.objects.remove(&id)),
                Undo::Entry(key, Some(old)) => drop(self.entries.insert(key, old)),
                Undo::Entry(key, None) => drop(self.entries.remove(&key)),
            }
        }
        self.log.clear();
        self.objects.retain(|_, object| object.links > 0);
        self.contents.retain(|id, _| self.objects.contains_key(id));
        let share_kept = [0.0, 0.5, 1.0][rng.usize(..3)];
        for (id, content) in &mut self.contents {
            content.cut_power(self.objects[id].size, || rng.f64() < share_kept);
        }
    }

    /// The volume is being mounted.
    pub fn forget_numbers(&mut self) {
        self.made_up_numbers.clear();
    }
}
