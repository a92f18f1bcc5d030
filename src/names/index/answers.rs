//! What the index can say of a path, from the records that are in RAM.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::basis::{Basis, Purpose};
use super::changes::Change;
use super::record::{Details, Entry, Record};
use super::table::Records;
use crate::backend::{Attr, Identity, Inode, ROOT_VOLUME};
use crate::tier::{self, number_by_path};

pub enum Answer {
    Absent {
        /// Whether a directory on the way is absent, rather than only the last name.
        in_ancestor: bool,
    },
    Present(Indexed),
}

impl Answer {
    pub fn attr(&self) -> Option<Attr> {
        if let Self::Present(found) = self { Some(found.attr) } else { None }
    }

    /// `None` unless the answer is of `file`. The pool knows a directory by its path, so any directory will do.
    pub fn of(self, file: Identity) -> Option<Indexed> {
        let Self::Present(found) = self else { return None };
        (file.matches(&found.attr) || (file.kind.is_dir() && found.attr.is_dir())).then_some(found)
    }
}

/// Why the index has no answer.
#[derive(Default)]
pub struct Miss {
    /// The directory whose record is only on the SSD.
    pub unloaded: Option<PathBuf>,
    /// Whether that record could answer. If not, it is still worth loading, to be compared with the tier's answer.
    pub would_serve: bool,
}

/// What lets a file's cached pages be read without a look at the file on its tier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    /// A watch reports every change but a store through a mapping, so the file must also be unused.
    Watch,
    /// Only the pool changes the tier.
    Promise,
    /// The tier has given the file's attributes within the time of its `recheck`.
    Recent,
    /// The tier is away, so the version that the index last saw is the only one to be had.
    Absence,
    /// The same, for the version that is pinned.
    Pin,
}

pub struct Indexed {
    pub attr: Attr,
    pub evidence: Option<Evidence>,
    /// Only the file's directory is watched, which reports no change that comes through a new hard link elsewhere.
    pub may_change_unseen: bool,
    /// Whether the inode number is the filesystem's own, and good at any mount.
    pub has_lasting_number: bool,
    record: Arc<Record>,
    name: OsString,
}

impl Indexed {
    fn with_details<T>(&self, work: impl FnOnce(&Details<'_>) -> T) -> Option<T> {
        self.record.get(&self.name)?.details.as_ref().map(work)
    }

    pub fn link_target(&self) -> Option<OsString> {
        self.with_details(|details| details.target.to_owned()).filter(|target| !target.is_empty())
    }

    /// Each xattr's name and, if the index keeps it, its value.
    pub fn xattrs(&self) -> Vec<(OsString, Option<Vec<u8>>)> {
        let own = |(name, value): (&OsStr, Option<&[u8]>)| (name.to_owned(), value.map(<[u8]>::to_vec));
        self.with_details(|details| details.xattrs().map(own).collect()).unwrap_or_default()
    }
}

/// A directory's record, which is in RAM and serves the purpose at hand.
pub(super) struct Usable {
    pub record: Arc<Record>,
    pub basis: Basis,
    /// The record's inode numbers meant something only at an earlier mount.
    pub has_old_numbers: bool,
}

impl Usable {
    /// The inode number of `entry` of this directory, which is at `dir`.
    pub fn number_of(&self, dir: &Path, entry: &Entry<'_>) -> u64 {
        if self.has_old_numbers { number_by_path(&dir.join(entry.name)) } else { entry.number }
    }
}

impl Records {
    fn usable(&mut self, path: &Path, purpose: Purpose) -> Result<Usable, Miss> {
        let dir = self.dirs.get_mut(path).ok_or_else(Miss::default)?;
        // A watch whose events are ignored shows only how the directory was last seen.
        let has_lapsed = self.ignores_events
            && dir.basis == Basis::Watched
            && matches!(purpose, Purpose::Reading | Purpose::Changing);
        let would_serve = !has_lapsed && dir.basis.serves(purpose, &self.settings);
        let Some(record) = dir.record.clone() else {
            let is_worth_loading =
                dir.place.is_some() && (would_serve || matches!(dir.basis, Basis::Read(_) | Basis::Promised));
            return Err(Miss {
                unloaded: is_worth_loading.then(|| path.to_owned()),
                would_serve: would_serve && is_worth_loading,
            });
        };
        dir.is_used = true;
        let has_old_numbers = dir.is_from_earlier_mount && !record.base.has_lasting_numbers;
        would_serve.then_some(Usable { record, basis: dir.basis, has_old_numbers }).ok_or_else(Miss::default)
    }

    fn inode(&self, number: u64) -> Inode {
        Inode { volume: ROOT_VOLUME, number, generation: self.settings.generation }
    }

    /// `sequence` is for the attributes.
    pub fn look_up(&mut self, path: &Path, purpose: Purpose, sequence: u64) -> Result<Answer, Miss> {
        // A directory that has never been read has only its entry in its parent.
        let has_record =
            |path: &&Path| self.dirs.get(path).is_some_and(|dir| dir.record.is_some() || dir.place.is_some());
        let dir = path.ancestors().find(has_record).ok_or_else(Miss::default)?;
        // This is `strip_prefix` on bytes, which takes a fraction of the time.
        let mut names = path.as_os_str().as_bytes()[dir.as_os_str().len()..]
            .split(|byte| *byte == b'/')
            .filter(|name| !name.is_empty());
        let (name, in_ancestor) = (OsStr::from_bytes(names.next().unwrap_or_default()), names.next().is_some());
        let is_browsing = purpose == Purpose::Browsing;
        // A directory stays in sight when its times have moved, unless its own name has changed.
        let ignores_changed_times = name.is_empty() && matches!(purpose, Purpose::Browsing | Purpose::LastSeen);
        let is_changed = !ignores_changed_times && self.is_changed(dir, name);
        if is_changed || (is_browsing && self.has_left_its_path(dir)) {
            return Err(Miss::default());
        }
        let usable = self.usable(dir, purpose)?;
        let entry = match usable.record.get(name) {
            Some(entry) if !in_ancestor && (!entry.kind.is_dir() || name.is_empty() || is_browsing) => entry,
            Some(entry) if entry.kind.is_dir() => return Err(Miss::default()),
            _ => return Ok(Answer::Absent { in_ancestor }),
        };
        let number = usable.number_of(dir, &entry);
        if !ignores_changed_times && self.changed_files.contains_key(&number) {
            self.entry_changed(dir, name, Change::Attrs);
            return Err(Miss::default());
        }
        let attr = Attr { inode: self.inode(number), sequence, ..entry.details.ok_or_else(Miss::default)?.attr };
        let is_seen = usable.basis == Basis::Watched && self.watches.as_ref().is_some_and(|all| all.sees_file(number));
        let is_promised =
            self.settings.never_rechecks() && purpose == Purpose::Reading && self.settings.has_steady_numbers();
        let has_lasting_number = usable.record.base.has_lasting_numbers;
        // The file can change through another link, in a directory that is not watched.
        let has_links = attr.links > 1 && !attr.is_dir();
        if has_links && !(is_browsing || is_seen || (is_promised && !usable.has_old_numbers)) {
            return Err(Miss::default());
        }
        let evidence = match purpose {
            Purpose::Browsing => usable.basis.is_in_step().then_some(Evidence::Absence),
            _ if is_promised => Some(Evidence::Promise),
            _ => (is_seen && !has_links && has_lasting_number).then_some(Evidence::Watch),
        };
        let may_change_unseen = usable.basis == Basis::Watched
            && !is_seen
            && !attr.is_dir()
            && !self.settings.never_rechecks()
            && matches!(purpose, Purpose::Reading | Purpose::Changing);
        Ok(Answer::Present(Indexed {
            attr,
            evidence,
            may_change_unseen,
            has_lasting_number,
            name: name.to_owned(),
            record: usable.record,
        }))
    }

    /// Whether `path` is among the entries that `list` gives for browsing.
    pub fn has_name(&mut self, path: &Path) -> Result<bool, Miss> {
        let Some((dir, name)) = path.parent().zip(path.file_name()).filter(|(dir, _)| !self.has_left_its_path(dir))
        else {
            return Ok(false);
        };
        let record = self.usable(dir, Purpose::Browsing)?.record;
        let changed =
            self.changes.get(dir).and_then(|changes| changes.names.get(name)).filter(|changed| changed.is_of_name);
        Ok(changed.map_or_else(|| record.get(name).is_some(), |changed| changed.present_kind().is_some()))
    }

    /// The entries that the pool has given `dir` since it was read.
    fn new_entries(&self, dir: &Path) -> impl Iterator<Item = tier::Entry> {
        self.changes.get(dir).into_iter().flat_map(|changes| &changes.names).filter_map(|(name, changed)| {
            let inode = self.inode(number_by_path(&dir.join(&**name)));
            Some(tier::Entry { name: Arc::from(&**name), kind: changed.present_kind()?, inode })
        })
    }

    fn is_changed(&self, dir: &Path, name: &OsStr) -> bool {
        self.changes.get(dir).is_some_and(|changes| changes.covers(name))
    }

    /// Whether the name of the directory `path`, or of one above it, has changed since its parent was read.
    fn has_left_its_path(&self, path: &Path) -> bool {
        path.ancestors().filter_map(|path| path.parent().zip(path.file_name())).any(|(dir, name)| {
            self.changes.get(dir).and_then(|changes| changes.names.get(name)).is_some_and(|changed| changed.is_of_name)
        })
    }

    /// The entries of `path`, or `None` if the tier has no such directory.
    pub fn list(&mut self, path: &Path, purpose: Purpose) -> Result<Option<Vec<tier::Entry>>, Miss> {
        let is_browsing = purpose == Purpose::Browsing;
        if self.dirs.get(path).is_none() {
            return match self.look_up(path, purpose, 0)? {
                Answer::Present(found) if found.attr.is_dir() => Err(Miss::default()),
                _ => Ok(None),
            };
        }
        let is_outdated = match is_browsing {
            true => self.has_left_its_path(path),
            false => self.changes.get(path).is_some_and(|changes| changes.covers_listing()),
        };
        if is_outdated {
            return Err(Miss::default());
        }
        let usable = self.usable(path, purpose)?;
        let listed = |(entry, _): (Entry<'_>, &[u8])| {
            let number = usable.number_of(path, &entry);
            let is_hidden = is_browsing && self.has_left_its_path(&path.join(entry.name));
            (!is_hidden).then(|| tier::Entry { name: entry.name.into(), kind: entry.kind, inode: self.inode(number) })
        };
        Ok(Some(usable.record.entries().skip(1).filter_map(listed).chain(self.new_entries(path)).collect()))
    }
}
