//! A simulated machine's disks and mounts, and the faults that strike its calls.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::host::SimHost;
use super::personality::{Personality, XFS};
use super::volume::{ObjectId, ROOT, Volume};
use crate::backend::{Interest, Kind, RawEvent, WatchId};
use crate::base::hash::stable_hash;
use crate::base::mounts::MountTable;
use crate::base::{Errno, Result};
use crate::runtime::{Signal, preemption_point};

/// An index into the machine's disks.
pub type DiskId = usize;

/// Counts the daemons that have run on the machine.
pub type ProcessId = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Lookup,
    Read,
    Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fault {
    Kill,
    PowerCut,
    /// The call fails with EIO, and does nothing.
    Error,
    Hang,
    Unmount,
    /// Another program makes or removes a file called `NOISE` in the root of the disk.
    Noise,
}

pub const NOISE: &str = "noise";

/// A fault that strikes just before a later call.
pub struct Trigger {
    pub fault: Fault,
    /// Only calls to this disk count, if one is given.
    pub disk: Option<DiskId>,
    /// How many calls pass first. For a kill or a power cut, only changes count.
    pub calls_left: u32,
}

/// How long a disk takes over a read.
#[derive(Clone, Copy, Default)]
pub struct ReadCost {
    pub seek: Duration,
    pub per_mib: Duration,
}

#[derive(Clone)]
pub struct Mount {
    pub id: u64,
    pub point: PathBuf,
    /// The directory that the mount hides. `None` for the mount on `/`.
    pub covers: Option<(DiskId, ObjectId)>,
}

pub struct Disk {
    pub volume: Volume,
    pub mount: Option<Mount>,
    /// The kinds of call that block until this is cleared.
    pub hung: Vec<Call>,
    pub read_cost: ReadCost,
    pub call_count: u64,
    /// The calls that a kernel which has dropped its caches could not answer from memory.
    pub request_count: u64,
    pub bytes_read: u64,
    /// Where the last read ended.
    pub head: (ObjectId, u64),
}

#[derive(Default)]
pub struct WatchList {
    /// Set for a watcher of every object on this disk.
    pub whole_disk: Option<DiskId>,
    pub watches: BTreeMap<(DiskId, ObjectId), (WatchId, Interest)>,
    /// Raised at the next event.
    pub signal: Option<Arc<Signal>>,
    pub events: Vec<RawEvent>,
    pub last_id: WatchId,
}

pub struct State {
    pub disks: Vec<Disk>,
    /// The mountpoints in fstab.
    pub fstab: Vec<PathBuf>,
    pub trigger: Option<Trigger>,
    /// The faults that triggers have caused, with the disk that was being called.
    pub struck: Vec<(Fault, DiskId)>,
    /// The daemon that is alive, if one is. Every other daemon's calls fail.
    pub live_process: Option<ProcessId>,
    /// Counts the power cuts. A descriptor from before one leads nowhere.
    pub boot: u64,
    pub watchers: BTreeMap<u64, WatchList>,
    /// How many watches a daemon may have in all.
    pub max_watches: usize,
    /// A watcher's events beyond this many are lost.
    pub max_events: usize,
    pub has_fanotify: bool,
    pub memory: Option<crate::backend::MemoryReport>,
    /// Whether the kernel forgets a name on a tier as soon as nothing uses it, rather than never.
    pub drops_names: bool,
    /// A hash of every call so far, by which two runs can be compared.
    pub fingerprint: u64,
    pub last_id: u64,
    rng: fastrand::Rng,
}

pub struct Machine {
    pub host: Arc<SimHost>,
    pub mounts_changed: Signal,
    state: Mutex<State>,
}

impl Machine {
    pub fn new(host: Arc<SimHost>, seed: u64) -> Arc<Self> {
        let state = State {
            disks: Vec::new(),
            fstab: Vec::new(),
            trigger: None,
            struck: Vec::new(),
            live_process: None,
            boot: 0,
            watchers: BTreeMap::new(),
            max_watches: usize::MAX,
            max_events: usize::MAX,
            has_fanotify: true,
            memory: None,
            drops_names: false,
            fingerprint: 0,
            last_id: 0,
            rng: fastrand::Rng::with_seed(seed),
        };
        let machine = Arc::new(Self { host, mounts_changed: Signal::default(), state: Mutex::new(state) });
        let root = machine.add_disk(XFS);
        machine.mount(root, Path::new("/"));
        machine
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn add_disk(&self, personality: Personality) -> DiskId {
        let disk = Disk {
            volume: Volume::new(personality),
            mount: None,
            hung: Vec::new(),
            read_cost: ReadCost::default(),
            call_count: 0,
            request_count: 0,
            bytes_read: 0,
            head: (0, 0),
        };
        let disks = &mut self.state().disks;
        disks.push(disk);
        disks.len() - 1
    }

    /// The directory `point` is made if need be, and added to fstab.
    pub fn mount(&self, disk: DiskId, point: &Path) {
        let mut state = self.state();
        let covers = point.parent().zip(point.file_name()).map(|(parent, name)| {
            let (outer, inside) = state.locate(parent);
            let volume = &mut state.disks[outer].volume;
            let parent = volume.walk(ROOT, inside).unwrap();
            let dir =
                volume.child(parent, name).or_else(|_| volume.make(parent, name, Kind::Directory, 0o755)).unwrap();
            volume.sync(dir).unwrap();
            (outer, dir)
        });
        if covers.is_some() && !state.fstab.iter().any(|listed| listed == point) {
            state.fstab.push(point.to_owned());
        }
        state.last_id += 1;
        state.disks[disk].mount = Some(Mount { id: state.last_id, point: point.to_owned(), covers });
        state.disks[disk].volume.forget_numbers();
        self.mounts_changed.raise();
    }

    /// Unmounts lazily. Descriptors on a kernel filesystem keep working, and those on a FUSE one fail.
    pub fn unmount(&self, disk: DiskId) {
        self.state().disks[disk].mount = None;
        self.mounts_changed.raise();
    }

    pub fn mount_table(&self) -> MountTable {
        let state = self.state();
        let line = |(number, disk): (usize, &Disk)| {
            let (Mount { id, point, covers }, fs_type) = (disk.mount.as_ref()?, disk.volume.personality.fs_type);
            let parent = covers.and_then(|(outer, _)| state.disks[outer].mount.as_ref()).map_or(*id, |outer| outer.id);
            Some(format!("{id} {parent} 8:{number} / {} rw - {fs_type} /dev/disk{number} rw\n", point.display()))
        };
        MountTable::parse(state.disks.iter().enumerate().filter_map(line).collect::<String>().as_bytes())
    }

    /// Works on a volume as another program would: with no faults, and with events for the daemon's watches.
    pub fn outside<T>(&self, disk: DiskId, work: impl FnOnce(&mut Volume) -> T) -> T {
        self.state().with_volume(disk, work)
    }

    /// Starts a new daemon's life.
    pub fn new_process(&self) -> ProcessId {
        let mut state = self.state();
        state.last_id += 1;
        state.live_process = Some(state.last_id);
        state.last_id
    }

    pub fn strike(&self, fault: Fault, disk: DiskId) {
        let state = &mut *self.state();
        match fault {
            Fault::Kill => state.live_process = None,
            Fault::PowerCut => {
                state.live_process = None;
                state.boot += 1;
                state.disks.iter_mut().for_each(|disk| disk.volume.cut_power(&mut state.rng));
                self.host.reboot();
            }
            Fault::Error => {}
            Fault::Hang => state.disks[disk].hung = vec![Call::Lookup, Call::Read, Call::Change],
            Fault::Unmount => {
                state.disks[disk].mount = None;
                self.mounts_changed.raise();
            }
            Fault::Noise => state.with_volume(disk, |volume| {
                let _ = volume
                    .make(ROOT, NOISE.as_ref(), Kind::RegularFile, 0)
                    .map(drop)
                    .or_else(|_| volume.unlink(ROOT, NOISE.as_ref(), false));
            }),
        }
    }

    /// Every call from a daemon passes through here first. The call may be struck by a fault, or block on a hung disk.
    pub fn begin_call(&self, process: ProcessId, disk: DiskId, call: Call) -> Result<()> {
        preemption_point();
        let mut state = self.state();
        if state.live_process != Some(process) {
            return Err(Errno::IO.into());
        }
        state.disks[disk].call_count += 1;
        let now = self.host.now().as_nanos().to_le_bytes();
        state.fingerprint = stable_hash(&[&state.fingerprint.to_le_bytes(), &[disk as u8, call as u8], &now]);
        let fault = state.count_down(disk, call);
        drop(state);
        if let Some(fault) = fault {
            self.strike(fault, disk);
            if matches!(fault, Fault::Kill | Fault::PowerCut | Fault::Error) {
                return Err(Errno::IO.into());
            }
        }
        let is_hung = || self.state().disks[disk].hung.contains(&call);
        let mount = self.state().disks[disk].mount.clone();
        if let Some(mount) = mount.filter(|_| is_hung()) {
            // A kill meanwhile does not stop this call: the kernel finishes a system call that has begun.
            self.host.block_while(&mount.point, is_hung);
        }
        Ok(())
    }
}

impl State {
    /// The disk that holds the absolute `path`, and the path on that disk.
    pub fn locate<'a>(&self, path: &'a Path) -> (DiskId, &'a Path) {
        let inside = |(id, disk): (usize, &Disk)| Some((id, path.strip_prefix(&disk.mount.as_ref()?.point).ok()?));
        self.disks.iter().enumerate().filter_map(inside).min_by_key(|(_, rest)| rest.as_os_str().len()).unwrap()
    }

    /// The first mount that a walk of `path` from `dir` enters: its disk, and its id.
    pub fn mount_on_the_way(&self, disk: DiskId, mut dir: ObjectId, path: &Path) -> Option<(DiskId, u64)> {
        let mut names = path.iter();
        loop {
            dir = self.disks[disk].volume.child(dir, names.next()?).ok()?;
            let mut mounts =
                self.disks.iter().enumerate().filter_map(|(inner, other)| Some((inner, other.mount.as_ref()?)));
            if let Some((inner, mount)) = mounts.find(|(_, mount)| mount.covers == Some((disk, dir))) {
                return Some((inner, mount.id));
            }
        }
    }

    pub fn with_volume<T>(&mut self, disk: DiskId, work: impl FnOnce(&mut Volume) -> T) -> T {
        let output = work(&mut self.disks[disk].volume);
        for change in std::mem::take(&mut self.disks[disk].volume.changes) {
            let number = self.disks[disk].volume.object(change.dir).map(|object| object.number as WatchId).ok();
            for watcher in self.watchers.values_mut() {
                let by_number = number.filter(|_| watcher.whole_disk == Some(disk)).map(|id| (id, Interest::Entries));
                let Some((id, interest)) = by_number.or(watcher.watches.get(&(disk, change.dir)).copied()) else {
                    continue;
                };
                let event = match (change.name.clone(), change.of_name) {
                    (Some(name), Some(change)) => RawEvent::Name(id, name, change),
                    _ if interest == Interest::Names => continue,
                    (name, _) => RawEvent::Attr(id, name),
                };
                match watcher.events.len().cmp(&self.max_events) {
                    Ordering::Less => watcher.events.push(event),
                    Ordering::Equal => watcher.events.push(RawEvent::Overflow),
                    Ordering::Greater => {}
                }
                if interest == Interest::FirstChange {
                    watcher.watches.remove(&(disk, change.dir));
                }
                if let Some(signal) = watcher.signal.take() {
                    signal.raise();
                }
            }
        }
        output
    }

    /// Counts a call against the trigger, and returns the trigger's fault if it strikes now.
    fn count_down(&mut self, disk: DiskId, call: Call) -> Option<Fault> {
        let trigger = self.trigger.as_mut().filter(|trigger| trigger.disk.is_none_or(|only| only == disk))?;
        // A crash before a call that changes nothing is the same as a crash before the next change.
        if matches!(trigger.fault, Fault::Kill | Fault::PowerCut) && call != Call::Change {
            return None;
        }
        if trigger.calls_left > 0 {
            trigger.calls_left -= 1;
            return None;
        }
        let fault = self.trigger.take()?.fault;
        self.struck.push((fault, disk));
        Some(fault)
    }
}
