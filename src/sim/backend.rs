//! The backend through which one daemon reaches the simulated machine.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::machine::{Call, DiskId, Machine, ProcessId, WatchList};
use super::volume::{Object, ObjectId, ROOT, Volume};
use crate::backend::{
    Advice, Attr, Backend, Descriptor, EventSource, FallocateFlags, Fd, Freshness, Interest, Kind, MountId, NewObject,
    NewTime, OFlags, OpenedDir, RawEntry, RawEvent, RenameFlags, SeekFrom, Space, WatchId, XattrFlags,
};
use crate::base::mounts::{Mount, MountTable};
use crate::base::{Errno, PAGE, Result, errno, fstab};
use crate::config::Medium;
use crate::runtime::Signal;

pub struct SimBackend {
    pub machine: Arc<Machine>,
    pub process: ProcessId,
}

fn device_number(disk: DiskId) -> u64 {
    rustix::fs::makedev(8, disk as u32)
}

impl Backend for SimBackend {
    fn open_dir(&self, path: &Path) -> Result<OpenedDir> {
        let (disk, inside) = self.machine.state().locate(path);
        self.machine.begin_call(self.process, disk, Call::Lookup)?;
        let mut state = self.machine.state();
        let (mount_id, boot) = (state.disks[disk].mount.as_ref().ok_or(Errno::NOENT)?.id, state.boot);
        let volume = &mut state.disks[disk].volume;
        let id = volume.child(volume.walk(ROOT, inside)?, ".".as_ref())?;
        let inode_number = volume.stat(id, 0)?.inode.number;
        volume.open(id);
        let fd = SimFd {
            machine: self.machine.clone(),
            process: self.process,
            boot,
            disk,
            mount_id,
            id,
            flags: OFlags::PATH,
        };
        Ok(OpenedDir { fd: Box::new(fd), path: path.to_owned(), inode_number })
    }

    fn make_private_dir(&self, path: &Path) -> Result<()> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EXIST)?;
        self.open_dir(parent)?.fd.make_at(name, &NewObject::Dir, 0o700).map(drop)
    }

    fn real_path(&self, path: &Path) -> Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn mount_table(&self) -> Result<MountTable> {
        Ok(self.machine.mount_table())
    }

    fn fstab(&self) -> Vec<fstab::Line> {
        let text: String =
            self.machine.state().fstab.iter().map(|point| format!("disk {} auto\n", point.display())).collect();
        fstab::parse(text.as_bytes())
    }

    fn detect_medium(&self, _: &Mount) -> (Medium, String) {
        unreachable!("every simulated tier has `media` set")
    }

    fn new_watcher(&self) -> Option<Box<dyn EventSource>> {
        let mut state = self.machine.state();
        state.last_id += 1;
        let id = state.last_id;
        state.watchers.insert(id, WatchList::default());
        Some(Box::new(SimWatcher { machine: self.machine.clone(), id }))
    }

    fn watch_limit(&self) -> usize {
        self.machine.state().max_watches
    }

    fn watch_filesystem(&self, dir: &dyn Descriptor) -> Option<Box<dyn EventSource>> {
        let mut state = self.machine.state();
        state.last_id += 1;
        let id = Some(state.last_id).filter(|_| state.has_fanotify)?;
        state.watchers.insert(id, WatchList { whole_disk: Some(as_sim(dir).disk), ..WatchList::default() });
        Some(Box::new(SimWatcher { machine: self.machine.clone(), id }))
    }

    fn disk_io_count(&self) -> u64 {
        self.machine.state().disks.iter().map(|disk| disk.request_count).sum()
    }

    fn user_id(&self) -> u32 {
        0
    }

    fn identify(&self, _: &Mount, dir: &dyn Descriptor) -> Option<String> {
        Some(format!("disk {}", as_sim(dir).disk))
    }

    fn memory(&self) -> Option<crate::backend::MemoryReport> {
        self.machine.state().memory.clone()
    }

    fn has_fine_clock(&self) -> bool {
        true
    }
}

struct SimFd {
    machine: Arc<Machine>,
    process: ProcessId,
    boot: u64,
    disk: DiskId,
    mount_id: u64,
    id: ObjectId,
    flags: OFlags,
}

fn as_sim(descriptor: &dyn Descriptor) -> &SimFd {
    if let Some(underlying) = descriptor.underlying() {
        return as_sim(underlying);
    }
    (descriptor as &dyn Any).downcast_ref().expect("a simulation has only simulated descriptors")
}

impl SimFd {
    fn call<T>(&self, call: Call, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        self.call_from(call, false, work)
    }

    /// `is_from_memory` says that a local filesystem would not need its disk.
    fn call_from<T>(&self, call: Call, is_from_memory: bool, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        self.machine.begin_call(self.process, self.disk, call)?;
        let mut state = self.machine.state();
        let disk = &mut state.disks[self.disk];
        disk.request_count += u64::from(!is_from_memory || disk.volume.personality.is_server);
        let disk = &state.disks[self.disk];
        let is_unmounted = disk.mount.as_ref().is_none_or(|mount| mount.id != self.mount_id);
        if state.boot != self.boot {
            return Err(Errno::IO.into());
        }
        if is_unmounted && disk.volume.personality.fs_type.starts_with("fuse") {
            return Err(Errno::NOTCONN.into());
        }
        state.with_volume(self.disk, work)
    }

    /// Opens the object that `find` returns.
    fn open(&self, call: Call, flags: OFlags, find: impl FnOnce(&mut Volume) -> Result<ObjectId>) -> Result<Fd> {
        let id = self.call(call, |volume| find(volume).inspect(|id| volume.open(*id)))?;
        Ok(Box::new(Self { machine: self.machine.clone(), id, flags, ..*self }))
    }

    fn set_attrs(&self, change: impl FnOnce(&mut Object)) -> Result<()> {
        self.call(Call::Change, |volume| volume.set_attrs(self.id, change))
    }

    /// Fails as the kernel would if the descriptor was opened with the access mode `forbidden`, or only names its
    /// object.
    fn check_access(&self, forbidden: Option<OFlags>) -> Result<()> {
        let is_refused = self.flags.contains(OFlags::PATH) || Some(self.flags & OFlags::ACCMODE) == forbidden;
        if is_refused { Err(Errno::BADF.into()) } else { Ok(()) }
    }
}

impl Drop for SimFd {
    fn drop(&mut self) {
        let mut state = self.machine.state();
        if state.boot == self.boot {
            state.disks[self.disk].volume.close(self.id);
        }
    }
}

impl Descriptor for SimFd {
    fn stat_at(&self, name: &OsStr, freshness: Freshness) -> Result<Attr> {
        if self.machine.state().mount_on_the_way(self.disk, self.id, name.as_ref()).is_some() {
            return self.step(name, false)?.stat_at("".as_ref(), Freshness::Normal);
        }
        let is_from_memory = name.is_empty() && matches!(freshness, Freshness::Cached);
        self.call_from(Call::Lookup, is_from_memory, |volume| {
            volume.stat(volume.walk(self.id, name.as_ref())?, device_number(self.disk))
        })
    }

    fn reopen(&self, flags: OFlags) -> Result<Fd> {
        match flags.contains(OFlags::TRUNC) {
            true => {
                self.open(Call::Change, flags - OFlags::TRUNC, |volume| volume.truncate(self.id, 0).map(|()| self.id))
            }
            false => self.open(Call::Lookup, flags, |_| Ok(self.id)),
        }
    }

    fn duplicate(&self) -> Result<Fd> {
        self.reopen(self.flags - OFlags::TRUNC)
    }

    fn chmod(&self, permissions: u16) -> Result<()> {
        self.set_attrs(|object| object.permissions = permissions)
    }

    fn chown(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        self.set_attrs(|object| {
            object.uid = uid.unwrap_or(object.uid);
            object.groups.extend(gid);
        })
    }

    fn set_times(&self, _: Option<NewTime>, mtime: Option<NewTime>) -> Result<()> {
        self.call(Call::Change, |volume| {
            let mtime = mtime.map(|time| if let NewTime::At(time) = time { volume.round(time) } else { volume.now() });
            volume.set_attrs(self.id, |object| object.mtime = mtime.unwrap_or(object.mtime))
        })
    }

    fn read_link(&self) -> Result<OsString> {
        self.call(Call::Lookup, |volume| Ok(volume.object(self.id)?.target.clone()))
    }

    fn get_xattr(&self, name: &OsStr) -> Result<Vec<u8>> {
        self.call(Call::Lookup, |volume| Ok(volume.object(self.id)?.xattrs.get(name).ok_or(Errno::NODATA)?.clone()))
    }

    fn list_xattrs(&self) -> Result<Vec<u8>> {
        let ended = |name: &OsString| [name.as_encoded_bytes(), b"\0"].concat();
        self.call(Call::Lookup, |volume| Ok(volume.object(self.id)?.xattrs.keys().flat_map(ended).collect()))
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8], _: XattrFlags) -> Result<()> {
        self.set_attrs(|object| drop(object.xattrs.insert(name.into(), value.into())))
    }

    fn remove_xattr(&self, name: &OsStr) -> Result<()> {
        self.get_xattr(name)?;
        self.set_attrs(|object| drop(object.xattrs.remove(name)))
    }

    fn space(&self) -> Result<Space> {
        self.call_from(Call::Lookup, true, |volume| {
            let free = volume.capacity_pages.saturating_sub(volume.used_pages()) * PAGE;
            Ok(Space {
                total: (volume.capacity_pages + 1) * PAGE,
                free,
                available: free,
                longest_name: 255,
                ..Space::default()
            })
        })
    }

    fn os_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn mount(&self) -> Result<MountId> {
        Ok(MountId { device: device_number(self.disk), id: Some(self.mount_id), unique_id: Some(self.mount_id) })
    }

    fn is_automount_point(&self) -> bool {
        false
    }

    fn filesystem_id(&self) -> Result<u64> {
        Ok(self.disk as u64)
    }

    fn resolve(&self, path: &Path, is_dir: bool) -> Result<Fd> {
        if self.machine.state().mount_on_the_way(self.disk, self.id, path).is_some() {
            return Err(Errno::XDEV.into());
        }
        let find = |volume: &mut Volume| {
            let id = volume.walk(self.id, path)?;
            if is_dir { volume.child(id, ".".as_ref()) } else { Ok(id) }
        };
        let id =
            self.call_from(Call::Lookup, path == Path::new("."), |volume| find(volume).inspect(|id| volume.open(*id)))?;
        Ok(Box::new(Self { machine: self.machine.clone(), id, flags: OFlags::PATH, ..*self }))
    }

    /// The simulated kernel keeps a name in memory only while a file at or beneath it is open.
    fn is_in_memory(&self, path: &Path) -> bool {
        let state = self.machine.state();
        let volume = &state.disks[self.disk].volume;
        !state.drops_names || volume.walk(self.id, path).is_ok_and(|id| volume.is_in_use(id))
    }

    fn stat_in_memory(&self, path: &Path) -> Option<Attr> {
        if !self.is_in_memory(path) || self.machine.state().mount_on_the_way(self.disk, self.id, path).is_some() {
            return None;
        }
        let volume = &mut self.machine.state().disks[self.disk].volume;
        volume.stat(volume.walk(self.id, path).ok()?, device_number(self.disk)).ok()
    }

    /// A simulated program from outside makes each change at once.
    fn may_have_writer(&self) -> bool {
        false
    }

    fn step(&self, name: &OsStr, is_dir: bool) -> Result<Fd> {
        let mut state = self.machine.state();
        let Some((disk, mount_id)) = state.mount_on_the_way(self.disk, self.id, name.as_ref()) else {
            drop(state);
            return self.resolve(name.as_ref(), is_dir);
        };
        state.disks[disk].volume.open(ROOT);
        Ok(Box::new(Self { machine: self.machine.clone(), disk, mount_id, id: ROOT, flags: OFlags::PATH, ..*self }))
    }

    fn open_at(&self, name: &OsStr, flags: OFlags, permissions: u16) -> Result<Fd> {
        let call = if flags.intersects(OFlags::CREATE | OFlags::TRUNC) { Call::Change } else { Call::Lookup };
        self.open(call, flags, |volume| match volume.child(self.id, name) {
            Err(errno!(NOENT)) if flags.contains(OFlags::CREATE) => {
                volume.make(self.id, name, Kind::RegularFile, permissions)
            }
            Ok(_) if flags.contains(OFlags::EXCL) => Err(Errno::EXIST.into()),
            Ok(id) if flags.contains(OFlags::TRUNC) => volume.truncate(id, 0).map(|()| id),
            found => found,
        })
    }

    fn make_at(&self, name: &OsStr, what: &NewObject, permissions: u16) -> Result<Option<Fd>> {
        match what {
            NewObject::File(flags) => self.open_at(name, *flags | OFlags::CREATE | OFlags::EXCL, permissions).map(Some),
            NewObject::Dir => {
                self.call(Call::Change, |volume| volume.make(self.id, name, Kind::Directory, permissions).map(|_| None))
            }
            NewObject::Symlink(target) => {
                self.call(Call::Change, |volume| volume.make_symlink(self.id, name, target.as_ref()).map(|()| None))
            }
            _ => Err(Errno::OPNOTSUPP.into()),
        }
    }

    fn link_at(&self, name: &OsStr, existing: &dyn Descriptor) -> Result<()> {
        if as_sim(existing).mount_id != self.mount_id {
            return Err(Errno::XDEV.into());
        }
        self.call(Call::Change, |volume| volume.link(self.id, name, as_sim(existing).id))
    }

    fn unlink_at(&self, name: &OsStr, is_dir: bool) -> Result<()> {
        self.call(Call::Change, |volume| volume.unlink(self.id, name, is_dir))
    }

    fn rename_at(&self, name: &OsStr, new_dir: &dyn Descriptor, new_name: &OsStr, flags: RenameFlags) -> Result<()> {
        self.call(Call::Change, |volume| volume.rename((self.id, name), (as_sim(new_dir).id, new_name), flags))
    }

    fn read_dir(&self) -> Result<Vec<RawEntry>> {
        self.call(Call::Lookup, |volume| volume.read_dir(self.id))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.check_access(Some(OFlags::WRONLY))?;
        let count = self.call(Call::Read, |volume| volume.read(self.id, offset, buffer))?;
        let disk = &mut self.machine.state().disks[self.disk];
        let seeks = u32::from(disk.head != (self.id, offset));
        disk.head = (self.id, offset + count as u64);
        disk.bytes_read += count as u64;
        self.machine.host.spend(disk.read_cost.seek * seeks + disk.read_cost.per_mib * count as u32 / (1 << 20));
        Ok(count)
    }

    fn write_at(&self, offset: u64, data: &[u8], append: bool) -> Result<usize> {
        self.check_access(Some(OFlags::RDONLY))?;
        self.call(Call::Change, |volume| {
            volume.write(self.id, if append { volume.object(self.id)?.size } else { offset }, data)
        })
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.check_access(Some(OFlags::RDONLY))?;
        self.call(Call::Change, |volume| volume.truncate(self.id, size))
    }

    fn allocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> Result<()> {
        self.check_access(Some(OFlags::RDONLY))?;
        if flags != FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.call(Call::Change, |volume| volume.punch_hole(self.id, offset..offset + len))
    }

    fn copy_from(&self, _: &dyn Descriptor, _: u64, _: u64, _: usize) -> Result<usize> {
        Err(Errno::OPNOTSUPP.into())
    }

    /// Like a filesystem that does not track holes, this reports a whole file as data.
    fn seek(&self, position: SeekFrom) -> Result<u64> {
        let size = self.call(Call::Lookup, |volume| Ok(volume.object(self.id)?.size))?;
        match position {
            SeekFrom::Data(offset) if offset < size => Ok(offset),
            SeekFrom::Hole(offset) if offset < size => Ok(size),
            SeekFrom::End(0) => Ok(size),
            _ => Err(Errno::NXIO.into()),
        }
    }

    fn sync(&self, _: bool) -> Result<()> {
        self.check_access(None)?;
        self.call(Call::Change, |volume| volume.sync(self.id))
    }

    fn sync_filesystem(&self) -> Result<()> {
        self.check_access(None)?;
        self.call(Call::Change, |volume| {
            volume.sync_all();
            Ok(())
        })
    }

    fn flush(&self) -> Result<()> {
        self.call(Call::Change, |_| Ok(()))
    }

    /// Only one daemon is alive at a time, so the lock is always free.
    fn try_lock(&self) -> Result<()> {
        self.check_access(None)
    }

    fn advise(&self, _: u64, _: u64, _: Advice) -> Result<()> {
        self.check_access(None)
    }

    fn set_direct(&self, _: bool) -> Result<()> {
        self.check_access(None)
    }

    fn cached_pages(&self, _: u64, _: u64) -> Option<u64> {
        Some(0)
    }
}

struct SimWatcher {
    machine: Arc<Machine>,
    id: u64,
}

impl SimWatcher {
    fn with_list<T>(&self, work: impl FnOnce(&mut WatchList) -> T) -> T {
        work(self.machine.state().watchers.get_mut(&self.id).expect("a watcher's list lives as long as the watcher"))
    }
}

impl EventSource for SimWatcher {
    fn add(&self, object: &dyn Descriptor, interest: Interest) -> Option<WatchId> {
        let (disk, id) = (as_sim(object).disk, as_sim(object).id);
        if self.with_list(|list| list.whole_disk.is_some()) {
            return Some(self.machine.state().disks[disk].volume.object(id).ok()?.number);
        }
        self.with_list(|list| {
            list.last_id += 1;
            let watch = list.watches.entry((disk, id)).or_insert((list.last_id, interest));
            watch.1 = interest;
            Some(watch.0)
        })
    }

    fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.with_list(|list| if list.events.is_empty() { list.signal = Some(signal.clone()) } else { signal.raise() });
    }

    fn remove(&self, id: WatchId) {
        self.with_list(|list| list.watches.retain(|_, (other, _)| *other != id));
    }

    fn drain(&self) -> Vec<RawEvent> {
        self.with_list(|list| std::mem::take(&mut list.events))
    }
}

impl Drop for SimWatcher {
    fn drop(&mut self) {
        self.machine.state().watchers.remove(&self.id);
    }
}
