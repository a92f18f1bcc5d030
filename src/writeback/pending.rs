//! One pending file: its state machine, its open file, and its locks.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::open_file::OpenFile;
use super::state::FileState;
use crate::backend::Caller;
use crate::base::text::shown;
use crate::runtime::AsyncLock;
use crate::runtime::sync::{Mutex, MutexGuard};
use crate::tier::Tier;

/// Where a pending file is. A file is destaged before it is renamed, so its place never changes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The tier's `path`, as its config has it.
    pub tier: OsString,
    pub path: PathBuf,
}

impl Place {
    pub fn new(tier: &Tier, path: &Path) -> Self {
        Self { tier: tier.config().path.clone().into(), path: path.to_owned() }
    }
}

pub struct Pending {
    /// Names the file in the journal.
    pub id: u64,
    pub place: Place,
    /// Held across a destage, a journaled unlink, or the recovery of the file.
    pub destaging: AsyncLock,
    locked: Mutex<Locked>,
}

pub struct Locked {
    pub state: FileState,
    /// `None` after a restart, until the file has been found on its tier, and once the file is no longer pending.
    pub open: Option<OpenFile>,
    /// The last journal file that has the file's record. Each journal file needs it, since older ones are deleted.
    pub recorded_in: Option<u64>,
}

impl Pending {
    pub fn new(id: u64, state: FileState, open: Option<OpenFile>) -> Arc<Self> {
        let place = Place { tier: state.record().tier.clone(), path: state.record().path.clone().into() };
        let locked = Mutex::new(Locked { state, open, recorded_in: None });
        Arc::new(Self { id, place, destaging: AsyncLock::default(), locked })
    }

    /// This is held across appends to the journal, so that the journal has the file's changes in their true order.
    pub fn lock(&self) -> MutexGuard<'_, Locked> {
        self.locked.lock()
    }

    pub fn is_on(&self, tier: &Tier) -> bool {
        self.place.tier == tier.config().path
    }

    /// The open file, if it was opened on the current mount of `tier`.
    pub fn open_on(&self, tier: &Tier) -> Option<OpenFile> {
        let open = self.lock().open.clone();
        open.filter(|open| open.tree.tier.id == tier.id && open.inode.generation == tier.fs.generation())
    }

    pub fn dir(&self) -> &Path {
        self.place.path.parent().unwrap_or(Path::new(""))
    }

    /// The user who wrote the file, as whom it is destaged.
    pub fn writer(&self) -> Caller {
        let (locked, current) = (self.lock(), Caller::current());
        let record = locked.state.record();
        Caller { uid: record.uid, gid: record.gid, pid: if current.uid == record.uid { current.pid } else { 0 } }
    }

    /// The file's full path, for a message.
    pub fn shown(&self) -> String {
        shown(Path::new(&self.place.tier).join(&self.place.path))
    }
}
