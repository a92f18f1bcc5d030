//! A descriptor that makes any filesystem beneath a tier behave as the layers above expect.
//!
//! - A path leads across the mounts inside the tier, and sets off automounts on its way.
//! - A name leads only to an entry that is spelt exactly so. A name that the filesystem cannot hold is absent.
//! - Making a name fails with EILSEQ if the filesystem cannot hold the name, and with ENOTUNIQ if it has the name in
//!   another spelling.
//! - An `Inode` names one file, and a birth time never changes.
//! - A filesystem with no xattrs says so with EOPNOTSUPP.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::numbering::{Place, ROOT_NUMBER};
use super::spellings::{differ_only_in_case, in_other_case};
use super::volumes::{Volume, Volumes};
use crate::backend::{
    Advice, Attr, Descriptor, FallocateFlags, Fd, Freshness, Inode, Kind, MountId, NewObject, NewTime, Numbers, OFlags,
    RawEntry, RenameFlags, SeekFrom, Space, Spelling, Trust, XattrFlags, forward,
};
use crate::base::{Errno, Error, Result, errno};
use crate::runtime::{Instant, random};

/// The top directory of each btrfs subvolume has this inode number, and a link count of 1.
const SUBVOLUME_TOP: u64 = 256;

pub struct Adapted {
    inner: Fd,
    volume: Arc<Volume>,
    volumes: Arc<Volumes>,
    /// These two are kept up only on a volume that `needs_each_name`.
    place: Place,
    number: u64,
    /// What `Inode::volume` is for the object. It is not the volume's id in a subvolume that a server hides.
    part: u64,
    /// Whether the volume's numbering counts this as an open file.
    is_counted: bool,
}

impl Drop for Adapted {
    fn drop(&mut self) {
        if self.is_counted {
            self.volume.numbering.lock().close(self.place, self.number);
        }
    }
}

/// The trust of the filesystem that a descriptor of a tier is on.
pub fn trust_at(fd: &dyn Descriptor) -> Trust {
    adapted(fd).map_or(Trust::LEAST, |fd| fd.volume.trust)
}

fn adapted(fd: &dyn Descriptor) -> Result<&Adapted> {
    Ok((fd as &dyn Any).downcast_ref().ok_or(Errno::XDEV)?)
}

/// sshfs reports a name that is too long as a bad message.
fn is_refusal(error: &Error) -> bool {
    matches!(error, errno!(INVAL | ILSEQ | NAMETOOLONG | BADMSG))
}

fn refused() -> Error {
    Error::because(Errno::ILSEQ, "the tier's filesystem cannot hold this name")
}

fn clash() -> Error {
    Error::because(Errno::NOTUNIQ, "the tier's filesystem has this name in another spelling")
}

impl Adapted {
    /// `fd` is the top of `volume`, as far as the tier reaches.
    pub fn root(fd: Fd, volume: Arc<Volume>, volumes: Arc<Volumes>) -> Self {
        Self { inner: fd, part: volume.id, volume, volumes, place: Place(0), number: ROOT_NUMBER, is_counted: false }
    }

    fn with(&self, inner: Fd, place: Place, number: u64) -> Self {
        let (volume, volumes) = (self.volume.clone(), self.volumes.clone());
        Self { inner, volume, volumes, place, number, part: self.part, is_counted: false }
    }

    fn opened(mut self) -> Fd {
        self.is_counted = self.is_renumbered();
        if self.is_counted {
            self.volume.numbering.lock().open(self.place, self.number);
        }
        Box::new(self)
    }

    fn is_renumbered(&self) -> bool {
        self.volume.trust.numbers == Numbers::Unreliable || self.volume.trust.is_numbered_by_path
    }

    fn may_fold(&self) -> bool {
        *self.volume.spelling.read() != Spelling::Exact
    }

    fn needs_each_name(&self) -> bool {
        self.is_renumbered() || self.may_fold() || self.volume.trust.hides_subvolumes
    }

    fn is_hidden_subvolume(&self, attr: &Attr) -> bool {
        self.volume.trust.hides_subvolumes && attr.is_dir() && (attr.inode.number, attr.links) == (SUBVOLUME_TOP, 1)
    }

    /// Wraps `fd`, which is this directory's entry `name`.
    fn child(&self, name: &OsStr, fd: Fd) -> Result<Self> {
        let place = Place::new(self.number, name);
        if !self.is_renumbered() && !self.volume.trust.hides_subvolumes {
            return Ok(self.with(fd, place, place.0));
        }

        let attr = fd.stat_at("".as_ref(), Freshness::Cached)?;
        let number = if self.is_renumbered() { self.volume.numbering.lock().number(place, &attr) } else { place.0 };
        let mut child = self.with(fd, place, number);
        if self.is_hidden_subvolume(&attr) {
            let parent = self.inner.stat_at("".as_ref(), Freshness::Cached)?.inode.number;
            child.part = self.volumes.add_part(&self.volume, self.part, Place::new(parent, name).0);
        }
        Ok(child)
    }

    /// EBADMSG from a local filesystem is damage, and no refusal.
    fn absent_if_refused<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error @ errno!(BADMSG)) if !self.volume.trust.is_userspace => Err(error),
            Err(error) if is_refusal(&error) => Err(Errno::NOENT.into()),
            outcome => outcome,
        }
    }

    /// Looks one name up.
    fn descend(&self, name: &OsStr, is_dir: bool) -> Result<Self> {
        let fd = self.absent_if_refused(self.inner.step(name, is_dir))?;
        self.check_spelling(name)?;
        let volume = self.volumes.enter(&self.volume, &*fd)?;
        if Arc::ptr_eq(&volume, &self.volume) {
            return self.child(name, fd);
        }
        Ok(Self::root(fd, volume, self.volumes.clone()))
    }

    fn walk(&self, path: &Path, is_dir: bool) -> Result<Self> {
        let mut names = path.iter().filter(|name| *name != ".").peekable();
        let mut reached: Option<Self> = None;
        while let Some(name) = names.next() {
            reached = Some(reached.as_ref().unwrap_or(self).descend(name, is_dir || names.peek().is_some())?);
        }
        reached.map_or_else(|| Ok(self.with(self.inner.step(".".as_ref(), true)?, self.place, self.number)), Ok)
    }

    /// For a `name` that has led to something: ENOENT unless the entry is spelt so.
    fn check_spelling(&self, name: &OsStr) -> Result<()> {
        if self.is_spelt_so(name)? { Ok(()) } else { Err(Errno::NOENT.into()) }
    }

    fn is_spelt_so(&self, name: &OsStr) -> Result<bool> {
        let spelling = *self.volume.spelling.read();
        let is_plain = spelling == Spelling::Exact || (spelling == Spelling::Unknown && self.has_one_spelling(name));
        if is_plain || self.volume.spellings.lock().has(self.number, name) {
            return Ok(true);
        }
        match self.list() {
            // Whoever may not list a directory has no way to learn a name's spelling there either.
            Err(errno!(ACCESS)) => Ok(true),
            entries => Ok(entries?.iter().any(|entry| entry.name == name)),
        }
    }

    /// On a volume whose way of comparing names is unknown: whether no other spelling can have led to the entry `name`.
    /// The first name with a letter decides that for the whole volume.
    fn has_one_spelling(&self, name: &OsStr) -> bool {
        let Some(other) = in_other_case(name) else { return name.is_ascii() };
        let stat = |name: &OsStr| self.inner.stat_at(name, Freshness::Normal);
        let is_listed = |entries: &[RawEntry], name: &OsStr| entries.iter().any(|entry| entry.name == name);
        let is_exact = match stat(&other) {
            // The other spelling would be absent too if the entry had gone meanwhile.
            Err(errno!(NOENT)) if stat(name).is_ok() => true,
            Ok(_) => self.list().is_ok_and(|entries| is_listed(&entries, name) && is_listed(&entries, &other)),
            Err(_) => return false,
        };
        *self.volume.spelling.write() = if is_exact { Spelling::Exact } else { Spelling::Folded };
        is_exact
    }

    fn list(&self) -> Result<Vec<RawEntry>> {
        let (started, change_count) = (Instant::now(), self.volume.spellings.lock().change_count);
        let entries = self.inner.read_dir()?;
        if self.may_fold() {
            let names = entries.iter().map(|entry| entry.name.clone()).collect();
            self.volume.spellings.lock().store(self.number, names, started.elapsed(), change_count);
        }
        Ok(entries)
    }

    /// The attributes of the entry that `name` leads to in any spelling, as the filesystem gives them.
    fn entry_at(&self, name: &OsStr) -> Result<Option<Attr>> {
        match self.absent_if_refused(self.inner.stat_at(name, Freshness::Normal)) {
            Err(errno!(NOENT)) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Runs `make`, which makes the entry `name`.
    fn adding<T>(&self, name: &OsStr, make: impl FnOnce() -> Result<T>) -> Result<T> {
        let trust = self.volume.trust;
        if trust.drops_trailing_dots && name.as_bytes().ends_with(b".") {
            return Err(refused());
        }
        match make() {
            Ok(output) => {
                self.volume.spellings.lock().add(self.number, name);
                Ok(output)
            }
            Err(errno!(EXIST)) if !self.is_spelt_so(name)? => Err(clash()),
            Err(errno!(NAMETOOLONG)) => Err(Errno::NAMETOOLONG.into()),
            Err(errno!(BADMSG)) if trust.is_userspace => Err(Errno::NAMETOOLONG.into()),
            Err(errno!(INVAL)) if trust.spelling != Spelling::Exact => Err(refused()),
            // exfat-fuse and SMB say this of a name with a forbidden character.
            Err(errno!(NOENT)) if trust.takes_long_names && has_windows_fault(name) => Err(refused()),
            Err(error) => Err(error),
        }
    }

    /// Call this before the entry `name` goes. It fails unless the entry is spelt so, and returns the entry's number.
    fn leaving(&self, name: &OsStr) -> Result<u64> {
        let attr = self.entry_at(name)?.ok_or(Errno::NOENT)?;
        self.check_spelling(name)?;
        let mut spellings = self.volume.spellings.lock();
        // Unless the volume is renumbered, a directory's number follows its path, and passes to the next one there.
        if attr.is_dir() {
            spellings.clear()
        } else {
            spellings.remove(self.number, name)
        }
        drop(spellings);
        let mut numbering = self.volume.numbering.lock();
        if attr.is_dir() {
            numbering.hold_open_files();
        }
        Ok(numbering.number(Place::new(self.number, name), &attr))
    }

    /// Notes that the entry `name` now leads to the file with this `number`, or to nothing.
    fn note_entry(&self, name: &OsStr, number: Option<u64>) {
        let place = Place::new(self.number, name);
        match number {
            _ if !self.is_renumbered() => {}
            Some(number) => self.volume.numbering.lock().hold(place, number),
            None => self.volume.numbering.lock().vacate(place),
        }
    }

    /// To the kernel's FAT and SMB clients both names are one entry, and a rename between them does nothing. The entry
    /// then goes by way of a third name, which stays in sight if a crash comes in between.
    fn change_case(&self, name: &OsStr, new_name: &OsStr) -> Result<()> {
        let rename = |from: &OsStr, to: &OsStr| self.inner.rename_at(from, &*self.inner, to, RenameFlags::empty());
        match rename(name, new_name) {
            Ok(()) if self.list()?.iter().any(|entry| entry.name == new_name) => return Ok(()),
            Ok(()) | Err(errno!(EXIST | NOTEMPTY)) => {}
            Err(error) => return Err(error),
        }
        let between = OsString::from(format!("tierfs-renaming-{:016x}", random()));
        rename(name, &between)?;
        rename(&between, new_name).inspect_err(|_| drop(rename(&between, name)))
    }

    /// Some FUSE filesystems answer EIO to every request that they do not know.
    fn on_xattrs<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let trust = self.volume.trust;
        match (trust.has_xattrs || !trust.is_userspace).then(call) {
            Some(Err(errno!(IO))) if trust.is_userspace && self.stat_at("".as_ref(), Freshness::FromServer).is_ok() => {
            }
            Some(Err(errno!(NOSYS))) | None => {}
            Some(outcome) => return outcome,
        }
        Err(Errno::OPNOTSUPP.into())
    }
}

/// Whether Windows would refuse `name`.
fn has_windows_fault(name: &OsStr) -> bool {
    name.to_str().is_none_or(|name| name.contains(|letter: char| letter < ' ' || "\"*:<>?\\|".contains(letter)))
}

impl Descriptor for Adapted {
    fn stat_at(&self, name: &OsStr, freshness: Freshness) -> Result<Attr> {
        let (volume, mut attr) = (&self.volume, self.absent_if_refused(self.inner.stat_at(name, freshness))?);
        let id = match attr.inode.volume {
            device if device == volume.mount.device && (name.is_empty() || !self.is_hidden_subvolume(&attr)) => {
                self.part
            }
            device if name.is_empty() => self.volumes.id_of_part(volume, device, &*self.inner)?,
            _ => return self.descend(name, false)?.stat_at("".as_ref(), freshness),
        };
        if !name.is_empty() {
            self.check_spelling(name)?;
        }
        let number = match self.is_renumbered() {
            false => attr.inode.number,
            true if name.is_empty() => self.number,
            true => volume.numbering.lock().number(Place::new(self.number, name), &attr),
        };
        attr.inode = Inode { volume: id, number, generation: volume.generation };
        if !volume.trust.has_steady_birth_times {
            attr.born = None;
        }
        Ok(attr)
    }

    fn resolve(&self, path: &Path, is_dir: bool) -> Result<Fd> {
        let found = match (!self.needs_each_name()).then(|| self.absent_if_refused(self.inner.resolve(path, is_dir))) {
            None | Some(Err(errno!(XDEV))) => self.walk(path, is_dir)?,
            Some(found) => self.with(found?, self.place, self.number),
        };
        // Until a server's child export is mounted, the client shows a stand-in with made-up attributes.
        if !is_dir && found.volume.trust.is_kernel_client() && found.inner.is_automount_point() {
            return Ok(Box::new(self.walk(path, true)?));
        }
        Ok(Box::new(found))
    }

    fn stat_in_memory(&self, path: &Path) -> Option<Attr> {
        if self.is_renumbered() {
            return None;
        }
        let volume = &self.volume;
        let attr = self.inner.stat_in_memory(path).filter(|attr| attr.inode.volume == volume.mount.device)?;
        let inode = Inode { volume: self.part, number: attr.inode.number, generation: volume.generation };
        let born = if volume.trust.has_steady_birth_times { attr.born } else { None };
        Some(Attr { inode, born, ..attr })
    }

    fn step(&self, name: &OsStr, is_dir: bool) -> Result<Fd> {
        self.resolve(name.as_ref(), is_dir)
    }

    fn reopen(&self, flags: OFlags) -> Result<Fd> {
        let reopened = self.with(self.inner.reopen(flags)?, self.place, self.number);
        // A file that is open already may have left its place since.
        Ok(if self.is_counted { Box::new(reopened) } else { reopened.opened() })
    }

    fn duplicate(&self) -> Result<Fd> {
        Ok(Box::new(self.with(self.inner.duplicate()?, self.place, self.number)))
    }

    fn open_at(&self, name: &OsStr, flags: OFlags, _: u16) -> Result<Fd> {
        self.descend(name, false)?.reopen(flags)
    }

    fn make_at(&self, name: &OsStr, what: &NewObject, permissions: u16) -> Result<Option<Fd>> {
        let make = || self.inner.make_at(name, what, permissions);
        let file = match what {
            NewObject::Unnamed(_) => return Ok(make()?.map(|fd| Box::new(self.with(fd, Place(0), random())) as Fd)),
            NewObject::Symlink(_) | NewObject::Special(..) if !self.volume.trust.has_links => {
                return Err(Errno::PERM.into());
            }
            _ => self.adding(name, make)?,
        };
        // Another program may have taken a file away from this place, and the pool may still have that file open.
        self.note_entry(name, None);
        file.map(|fd| Ok(self.child(name, fd)?.opened())).transpose()
    }

    fn link_at(&self, name: &OsStr, existing: &dyn Descriptor) -> Result<()> {
        let existing = adapted(existing)?;
        if !self.volume.trust.has_links {
            return Err(Errno::PERM.into());
        }
        self.adding(name, || self.inner.link_at(name, &*existing.inner))?;
        if self.is_renumbered() {
            self.volume.numbering.lock().hold(existing.place, existing.number);
        }
        self.note_entry(name, Some(existing.number));
        Ok(())
    }

    fn unlink_at(&self, name: &OsStr, is_dir: bool) -> Result<()> {
        if self.needs_each_name() {
            self.leaving(name)?;
        }
        self.inner.unlink_at(name, is_dir).inspect(|()| self.note_entry(name, None))
    }

    fn rename_at(&self, name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr, flags: RenameFlags) -> Result<()> {
        let new_dir = adapted(new_dir)?;
        // With a flag, EINVAL says that the filesystem lacks the flag.
        let rename = || {
            let mut lacks_flag = None;
            let outcome =
                new_dir.adding(new_name, || match self.inner.rename_at(name, &*new_dir.inner, new_name, flags) {
                    Err(error @ errno!(INVAL)) if !flags.is_empty() => Err(lacks_flag.insert(error).clone()),
                    outcome => outcome,
                });
            lacks_flag.map_or(outcome, Err)
        };
        if !self.needs_each_name() || !Arc::ptr_eq(&self.volume, &new_dir.volume) {
            return rename();
        }
        let (moved, mut swapped) = (self.leaving(name)?, None);
        let mut attempt = || {
            if new_dir.entry_at(new_name)?.is_none() {
                rename()
            } else if new_dir.is_spelt_so(new_name)? {
                swapped = Some(new_dir.leaving(new_name)?).filter(|_| flags == RenameFlags::EXCHANGE);
                rename()
            } else if self.number == new_dir.number && differ_only_in_case(name, new_name) {
                self.change_case(name, new_name)
            } else {
                Err(clash())
            }
        };
        let outcome = attempt();
        // Checking the new name may have stored a listing that still has the old one. A failed rename may have worked.
        self.volume.spellings.lock().remove(self.number, name);
        outcome?;
        self.note_entry(name, swapped);
        new_dir.note_entry(new_name, Some(moved));
        Ok(())
    }

    fn read_dir(&self) -> Result<Vec<RawEntry>> {
        let mut entries = self.list()?;
        if self.is_renumbered() {
            let numbering = self.volume.numbering.lock();
            for RawEntry { name, kind, inode_number } in &mut entries {
                let place = Place::new(self.number, name);
                *inode_number = numbering.number_of(place, *kind == Kind::Directory, 1, *inode_number);
            }
        }
        Ok(entries)
    }

    fn get_xattr(&self, name: &OsStr) -> Result<Vec<u8>> {
        self.on_xattrs(|| self.inner.get_xattr(name))
    }

    fn list_xattrs(&self) -> Result<Vec<u8>> {
        self.on_xattrs(|| self.inner.list_xattrs())
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        self.on_xattrs(|| self.inner.set_xattr(name, value, flags))
    }

    fn remove_xattr(&self, name: &OsStr) -> Result<()> {
        self.on_xattrs(|| self.inner.remove_xattr(name))
    }

    #[cfg(test)]
    fn underlying(&self) -> Option<&dyn Descriptor> {
        Some(&*self.inner)
    }

    forward! {
        fn mount() -> Result<MountId>;
        fn is_automount_point() -> bool;
        fn is_in_memory(path: &Path) -> bool;
        fn filesystem_id() -> Result<u64>;
        fn chmod(permissions: u16) -> Result<()>;
        fn chown(uid: Option<u32>, gid: Option<u32>) -> Result<()>;
        fn set_times(atime: Option<NewTime>, mtime: Option<NewTime>) -> Result<()>;
        fn read_link() -> Result<OsString>;
        fn space() -> Result<Space>;
        fn os_fd() -> Option<BorrowedFd<'_>>;
        fn read_at(offset: u64, buffer: &mut [u8]) -> Result<usize>;
        fn write_at(offset: u64, data: &[u8], append: bool) -> Result<usize>;
        fn truncate(size: u64) -> Result<()>;
        fn allocate(flags: FallocateFlags, offset: u64, len: u64) -> Result<()>;
        fn copy_from(source: &dyn Descriptor, from: u64, to: u64, len: usize) -> Result<usize>;
        fn seek(position: SeekFrom) -> Result<u64>;
        fn sync(data_only: bool) -> Result<()>;
        fn sync_filesystem() -> Result<()>;
        fn flush() -> Result<()>;
        fn try_lock() -> Result<()>;
        fn advise(offset: u64, len: u64, advice: Advice) -> Result<()>;
        fn set_direct(direct: bool) -> Result<()>;
        fn cached_pages(offset: u64, len: u64) -> Option<u64>;
        fn first_block() -> Option<u64>;
        fn has_write_lease() -> bool;
        fn may_have_writer() -> bool;
        fn flags() -> Result<u32>;
        fn set_flags(flags: u32) -> Result<()>;
    }
}
