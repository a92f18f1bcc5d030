//! One pending file: its state machine, its open file, and its locks.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::journal::Promise;
use super::open_file::OpenFile;
use super::state::FileState;
use crate::backend::Caller;
use crate::base::text::shown;
use crate::runtime::AsyncLock;
use crate::runtime::sync::{Mutex, MutexGuard, RwLock};
use crate::tier::{Reservation, Tier, VolumeName};

/// Where a pending file is, as far as the daemon knows. Another program may have renamed the file.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub volume: VolumeName,
    pub path: PathBuf,
}

impl Place {
    pub fn new(tier: &Tier, path: &Path) -> Self {
        Self { volume: tier.fs.volume_name(), path: path.to_owned() }
    }

    pub fn dir(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }
}

pub struct Pending {
    /// Names the file in the journal.
    pub id: u64,
    /// Only the registry changes this.
    pub place: RwLock<Arc<Place>>,
    /// Held across a destage, a journaled unlink or rename, or the recovery of the file.
    pub destaging: AsyncLock,
    /// Held across an append and the event that tells of it, so that the journal has the file's changes in their true
    /// order. It holds the last journal file that has the file's record. Each journal file needs the record, since
    /// older ones are deleted.
    pub appending: Mutex<Option<u64>>,
    locked: Mutex<Locked>,
    _room_for_records: Promise,
}

pub struct Locked {
    pub state: FileState,
    /// `None` after a restart, until the file has been found on its tier, and once the file is no longer pending.
    pub open: Option<OpenFile>,
    /// The record has changed, and the next write must bring it to the journal.
    pub needs_record: bool,
    reservation: Option<Reservation>,
}

impl Locked {
    /// Makes the space that is reserved on the tier match the pending writes.
    pub fn update_reservation(&mut self) {
        let Some(open) = self.open.as_ref().filter(|_| !self.state.is_abandoned()) else {
            return self.reservation = None;
        };
        // Only filesystems that were made for Linux are sure to have holes.
        let room = self.state.room_needed(open.file.trust().keeps_inode_numbers());
        self.reservation.get_or_insert_with(|| open.tree.space.reserve(0)).set(self.state.extents().bytes, room);
    }
}

impl Pending {
    pub fn new(id: u64, state: FileState, open: Option<OpenFile>, room_for_records: Promise) -> Arc<Self> {
        let place = Place { volume: state.record().tier.clone().into(), path: state.record().path.clone().into() };
        Arc::new(Self {
            id,
            place: RwLock::new(Arc::new(place)),
            destaging: AsyncLock::default(),
            appending: Mutex::new(None),
            locked: Mutex::new(Locked { state, open, needs_record: false, reservation: None }),
            _room_for_records: room_for_records,
        })
    }

    /// Never held across I/O.
    pub fn lock(&self) -> MutexGuard<'_, Locked> {
        self.locked.lock()
    }

    pub fn place(&self) -> Arc<Place> {
        self.place.read().clone()
    }

    /// Whether the file's volume is the one that `tier` has, or had last.
    pub fn is_on(&self, tier: &Tier) -> bool {
        self.place().volume == tier.fs.volume_name()
    }

    /// The open file, if it was opened on the current mount of `tier`.
    pub fn open_on(&self, tier: &Tier) -> Option<OpenFile> {
        let open = self.lock().open.clone();
        open.filter(|open| open.tree.tier.id == tier.id && open.inode.generation == tier.fs.generation())
    }

    /// The user who wrote the file, as whom it is destaged.
    pub fn writer(&self) -> Caller {
        let (locked, current) = (self.lock(), Caller::current());
        let record = locked.state.record();
        Caller { uid: record.uid, gid: record.gid, pid: if current.uid == record.uid { current.pid } else { 0 } }
    }

    /// The file's full path, for a message.
    pub fn shown(&self) -> String {
        let place = self.place();
        shown(Path::new(&place.volume).join(&place.path))
    }
}
