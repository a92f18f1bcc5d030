//! One directory tree on one device: system calls beneath its root, workers, health, and measured cost.
//!
//! Paths here are relative to the tier's root, which is the empty path.

mod anchors;
mod attr;
mod caller;
mod change;
mod detect;
mod file;
mod health;
mod lending;
mod memo;
mod meter;
mod names;
pub mod naps;
pub mod object;
mod root;
mod space;
mod spares;
mod synced;
mod watch;
mod workers;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

pub use attr::{Attr, Identity, Inode, Kind, Time};
pub use caller::Caller;
pub use change::{NewObject, STAGING_PREFIX};
pub use file::{TierFd, TierFile};
pub use health::watch_mounts;
pub use lending::{CORES, REQUEST_THREADS, lending_thread};
pub use memo::{Age, Entry, Recall};
pub use meter::{Meter, Profile, Totals};
pub use root::{Survey, survey};
pub use space::Space;
pub use spares::Spare;
pub use workers::Class;

use crate::base::Result;
use crate::config::{Medium, Mode, TierConfig};
use root::Root;

pub struct Tier {
    /// Never reused within a process.
    pub id: usize,
    /// Sets its files' inode numbers apart from those of the pool's other tiers.
    pub salt: u64,
    /// Absolute, and free of symlinks if the tier was there at the start.
    pub path: PathBuf,
    pub medium: Medium,
    pub meter: meter::Meter,
    /// Set once the kernel has refused to pass a file of this tier through.
    pub passthrough_refused: AtomicBool,
    config: RwLock<Arc<TierConfig>>,
    /// `None` while the tier's filesystem is not mounted.
    root: RwLock<Option<Arc<Root>>>,
    home: RwLock<attr::Home>,
    /// The SSD cache's directory, if it lies inside the tier. The pool can neither see nor move it.
    hidden: OnceLock<PathBuf>,
    spares: RwLock<spares::Spares>,
    /// Whether the pool has ever made, renamed or removed anything here.
    names_changed: AtomicBool,
    /// Held alone while a directory's mtime is kept across a change in it.
    dir_times: RwLock<()>,
    synced_dirs: Mutex<synced::SyncedDirs>,
    anchors: Mutex<anchors::Anchors>,
    /// The device number of the pool's own mount, which no path may enter. 0 until it is mounted.
    pool_device: AtomicU64,
    workers: workers::Workers,
    health: health::Health,
    /// SSDs have none: asking one is as fast as remembering.
    memo: Option<Mutex<memo::Memo>>,
    space: Mutex<space::Latest>,
}

impl Tier {
    pub fn new(config: TierConfig, survey: Survey, salt: u64) -> Arc<Self> {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        let medium = survey.medium;
        let tier = Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            salt,
            path: survey.path,
            medium,
            meter: meter::Meter::new(medium),
            passthrough_refused: AtomicBool::new(false),
            config: RwLock::new(Arc::new(config)),
            root: RwLock::new(None),
            home: RwLock::default(),
            hidden: OnceLock::new(),
            spares: RwLock::default(),
            names_changed: AtomicBool::new(false),
            dir_times: RwLock::new(()),
            synced_dirs: Mutex::default(),
            anchors: Mutex::default(),
            pool_device: AtomicU64::new(0),
            workers: workers::Workers::new(medium),
            health: health::Health::default(),
            memo: (medium != Medium::Ssd).then(Mutex::default),
            space: Mutex::default(),
        });
        match survey.root {
            Ok(root) => tier.attach(root),
            Err(reason) => tier.go_offline(reason),
        }
        tier
    }

    pub fn config(&self) -> Arc<TierConfig> {
        self.config.read().clone()
    }

    pub fn reconfigure(&self, config: TierConfig) {
        *self.config.write() = Arc::new(config);
    }

    pub fn name(&self) -> String {
        self.config().name.clone()
    }

    pub fn set_pool_device(&self, device: u64) {
        self.pool_device.store(device, Ordering::Relaxed);
    }

    /// Whether calls run in the thread that makes them, as long as that leaves one free.
    pub fn is_inline(&self) -> bool {
        self.medium == Medium::Ssd
    }

    /// Whether a server or a daemon stands behind the tier, so that even a cached `stat` may be a round trip.
    pub fn is_remote(&self) -> bool {
        self.home.read().remote
    }

    /// Whether the tier is a FUSE filesystem with no block device, such as sshfs.
    pub fn is_userspace(&self) -> bool {
        self.home.read().userspace
    }

    /// Whether a file has the same inode number after the tier's filesystem is mounted anew.
    pub fn keeps_inode_numbers(&self) -> bool {
        self.home.read().keeps_numbers
    }

    pub fn era(&self) -> u32 {
        self.home.read().era
    }

    /// Whether any file is open for writing, or being changed.
    pub fn has_writers(&self) -> bool {
        self.with_memo(|memo| memo.has_busy_files()) != Some(false)
    }

    /// Hides `path`, which is absolute, if it lies inside the tier.
    pub fn hide(&self, path: &Path) {
        let _ = path.strip_prefix(&self.path).map(|inside| self.hidden.set(inside.to_owned()));
    }

    fn is_hidden(&self, path: &Path) -> bool {
        self.hidden.get().is_some_and(|hidden| path.starts_with(hidden))
    }

    /// An optional tier that is offline counts as empty.
    pub fn is_left_out(&self) -> bool {
        self.is_offline() && self.config().optional
    }

    pub fn wants_passthrough(&self) -> bool {
        self.is_inline() && self.config().passthrough && !self.passthrough_refused.load(Ordering::Relaxed)
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_left_out() || self.config.read().mode == Mode::ReadOnly { Err(Errno::ROFS) } else { Ok(()) }
    }

    fn root(&self) -> Result<Arc<Root>> {
        self.root.read().clone().ok_or(Errno::IO)
    }

    fn with_memo<T>(&self, use_it: impl FnOnce(&mut memo::Memo) -> T) -> Option<T> {
        let mut memo = self.memo.as_ref()?.lock();
        memo.catch_up();
        Some(use_it(&mut memo))
    }
}
