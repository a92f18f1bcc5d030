//! What the programs of one run share: the files, their histories, and the tier that has them.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use futures_util::lock::Mutex;

use super::action::NAMES;
use super::history::History;
use crate::config::{Recheck, TierConfig};
use crate::sim::model::{FileId, Tag, bytes_of, mode_of};
use crate::sim::personality::{Numbers, Personality};
use crate::sim::volume::{ObjectId, ROOT, Volume};
use crate::sim::world::World;

pub const DIR: &str = "crowd";
pub const SYMLINK: &str = "symlink";
/// docs/semantics.md promises that an outside change on a server shows to a new open within this time.
const SERVER_DELAY: Duration = Duration::from_millis(2100);
/// An outside change shows to every way of looking within this time.
const LONGEST_DELAY: Duration = Duration::from_millis(3500);

/// What each of `NAMES` leads to.
pub type Names = [Option<FileId>; NAMES.len()];

pub struct SharedFile {
    pub object: ObjectId,
    pub history: RefCell<History<Vec<u8>>>,
    /// Held by the one program that is changing the file.
    pub turn: Mutex<()>,
    /// Another program has done something to the file that may fail a reader who has opened it without its tier.
    pub may_fail_lazy_reader: Cell<bool>,
    /// Another program has put a new file in this one's place.
    pub is_replaced_outside: Cell<bool>,
}

pub struct Stage<'a> {
    pub world: &'a World,
    pub tier: usize,
    pub personality: Personality,
    pub files: RefCell<Vec<Rc<SharedFile>>>,
    pub names: RefCell<History<Names>>,
    /// The symlink's target. `None` while there is no symlink.
    pub target: RefCell<History<Option<Tag>>>,
    /// Held by the one program that is changing names. Take it before a file's turn.
    pub names_turn: Mutex<()>,
    /// Held across a `chown`, and across an outside write. Linux takes the size in the answer to a `chown` however old that is
    /// by then, and no notice can be ordered after it. docs/semantics.md lists this. Take it last.
    pub size_turn: Mutex<()>,
    pub trace: RefCell<Vec<String>>,
    last_tag: Cell<Tag>,
}

pub fn path_of(name: &str) -> PathBuf {
    Path::new(DIR).join(name)
}

/// Makes the file `id` from outside the pool.
fn make_file(world: &World, tier: usize, name: &str, id: FileId, bytes: &[u8]) -> Rc<SharedFile> {
    world.put(tier, path_of(name), mode_of(id), bytes);
    let object = world.machine.outside(world.disks[tier], |volume| volume.walk(ROOT, &path_of(name))).unwrap();
    let history = RefCell::new(History::new(bytes.to_vec()));
    Rc::new(SharedFile {
        object,
        history,
        turn: Mutex::default(),
        may_fail_lazy_reader: false.into(),
        is_replaced_outside: false.into(),
    })
}

/// Puts the files of the first two names on `tier`.
pub fn first_files(world: &World, tier: usize) -> Vec<Rc<SharedFile>> {
    (0..)
        .zip([14_000, 3000])
        .map(|(id, len)| make_file(world, tier, NAMES[id], id, bytes_of(id as Tag + 1, 0..len)))
        .collect()
}

impl<'a> Stage<'a> {
    pub fn new(world: &'a World, tier: usize, first_files: Vec<Rc<SharedFile>>) -> Self {
        Self {
            world,
            tier,
            personality: world.machine.outside(world.disks[tier], |volume| volume.personality),
            last_tag: Cell::new(first_files.len() as Tag),
            files: RefCell::new(first_files),
            names: RefCell::new(History::new([Some(0), Some(1), None])),
            target: RefCell::new(History::new(None)),
            names_turn: Mutex::default(),
            size_turn: Mutex::default(),
            trace: RefCell::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.world.host.now()
    }

    pub fn note(&self, line: String) {
        self.trace.borrow_mut().push(format!("{:11.6}  {line}", self.now().as_secs_f64()));
    }

    pub fn config(&self) -> &TierConfig {
        &self.world.config.tiers[self.tier]
    }

    pub fn file(&self, id: FileId) -> Rc<SharedFile> {
        self.files.borrow()[id].clone()
    }

    /// False where inode numbers follow names, so that a file and its replacement are taken for one. The daemon numbers files
    /// so itself, if the owner has promised that no other program changes a tier whose own numbers do not last.
    pub fn has_own_numbers(&self) -> bool {
        match self.personality.numbers {
            Numbers::FollowName => false,
            Numbers::PerMount => !self.config().index || self.config().recheck != Recheck::Never,
            Numbers::Lasting | Numbers::Reused => true,
        }
    }

    /// Whether every tier can have a symlink, and can tell it from an earlier one of the same name.
    pub fn has_symlinks(&self) -> bool {
        let is_fit = |volume: &mut Volume| volume.personality.has_hard_links;
        self.world.disks.iter().all(|disk| self.world.machine.outside(*disk, is_fit))
    }

    pub fn new_tag(&self) -> Tag {
        self.last_tag.replace(self.last_tag.get() + 1) + 1
    }

    /// Bytes that no other write has.
    pub fn new_bytes(&self, len: u64) -> &'static [u8] {
        bytes_of(self.new_tag(), 0..len)
    }

    /// Works in the run's directory as another program would.
    pub fn on_tier<T>(&self, work: impl FnOnce(&mut Volume, ObjectId) -> T) -> T {
        self.world.machine.outside(self.world.disks[self.tier], |volume| {
            let dir = volume.child(ROOT, DIR.as_ref()).unwrap();
            work(volume, dir)
        })
    }

    /// Makes a file from outside the pool.
    pub fn add_file(&self, name: &str, len: u64) -> FileId {
        let id = self.files.borrow().len();
        self.files.borrow_mut().push(make_file(self.world, self.tier, name, id, self.new_bytes(len)));
        id
    }

    /// An outside change that has ended before the result must show to a call by name that begins now.
    pub fn due_by_name(&self) -> Duration {
        let is_prompt = !self.personality.is_server || self.config().recheck == Recheck::Never;
        if is_prompt { self.now() } else { self.now().saturating_sub(SERVER_DELAY) }
    }

    /// The same, for any way of looking.
    pub fn due_anyhow(&self) -> Duration {
        self.now().saturating_sub(LONGEST_DELAY)
    }
}

/// `bytes`, after `data` has been written at `offset`.
pub fn with_write(bytes: &[u8], offset: u64, data: &[u8]) -> Vec<u8> {
    let (mut bytes, end) = (bytes.to_vec(), offset as usize + data.len());
    bytes.resize(bytes.len().max(end), 0);
    bytes[offset as usize..end].copy_from_slice(data);
    bytes
}
