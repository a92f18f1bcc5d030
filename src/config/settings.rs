//! The types that hold a pool's settings, and each setting's default. docs/configuration.md describes the keys.

use std::path::PathBuf;
use std::time::Duration;

use super::choices::{Duplicates, Evict, Medium, Mode, Placement, Policy, Prefetch};
use super::place::PlaceRule;
use super::recheck::Recheck;
use super::units::{self, Amount};
use crate::base::PAGE;

/// All of a pool's settings: the keys above the config's first table, and a field for each table.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The config file that the settings were read from, if any.
    pub source: Option<PathBuf>,
    /// The `-o` lists that were applied on top of the file or the directory list.
    pub options: Vec<String>,
    /// Warnings for the user about mergerfs options that have no effect here, or a different one.
    pub notices: Vec<String>,
    pub mountpoint: PathBuf,
    /// Which tier gets a new file.
    pub create: Placement,
    /// The rules that come before `create`, in order.
    pub place: Vec<PlaceRule>,
    pub duplicates: Duplicates,
    /// Whether inode numbers must fit in 32 bits, as old programs need.
    pub inode32: bool,
    /// Where the pool keeps the inode numbers of renamed directories. With `None`, they last until the unmount.
    pub state_dir: Option<PathBuf>,
    pub kernel: KernelOptions,
    pub cache: CacheConfig,
    /// `None` if the pool has no SSD cache.
    pub ssd_cache: Option<SsdConfig>,
    /// The tiers, in search order.
    pub tiers: Vec<TierConfig>,
}

/// The `[ssd_cache]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct SsdConfig {
    /// The cache's directory, which also holds the write-back journal.
    pub path: PathBuf,
    /// The most bytes that the cache may take, not counting the journal.
    pub size: u64,
    pub evict: Evict,
    /// How many bytes of traffic the cache miss frequency (CMF) monitor judges at a time.
    pub cmf_window: u64,
    /// A hit rate, in percent. Traffic whose hit rate over a `cmf_window` is lower stops filling the cache.
    pub cmf_threshold: f64,
    /// How long traffic that fell below `cmf_threshold` stays out of the cache.
    pub cmf_pause: Duration,
    /// The most bytes that the write-back journal may take.
    pub journal_size: u64,
}

impl Default for SsdConfig {
    fn default() -> Self {
        Self {
            path: PathBuf::new(),
            size: 0,
            evict: Evict::Cost,
            cmf_window: 200_000 * PAGE,
            cmf_threshold: 20.0,
            cmf_pause: Duration::from_secs(300),
            journal_size: 256 << 20,
        }
    }
}

/// The options that the kernel is given at mount. A reload cannot change them.
#[derive(Clone, Debug, PartialEq)]
pub struct KernelOptions {
    /// Whether users other than the one who mounted the pool may use it.
    pub allow_other: bool,
    /// Whether setuid and setgid bits take effect.
    pub suid: bool,
    /// Whether device files can be opened.
    pub dev: bool,
    /// Whether programs in the pool can be run.
    pub exec: bool,
    /// The name that the mount table and `df` show as the mount's source.
    pub fsname: String,
    pub read_only: bool,
    /// Whether each write, and each change of a name, is durable when it returns.
    pub sync: bool,
    /// The same, for names alone.
    pub dirsync: bool,
    /// Whether a path may lead through a symlink in the pool.
    pub symfollow: bool,
    pub atime: Atime,
    /// Whether the pool can be given an idmapped mount.
    pub idmap: bool,
    /// Whether the kernel may send a program's direct reads and writes in parallel.
    pub async_direct: bool,
    /// SELinux's options, such as `context=LABEL`.
    pub contexts: Vec<String>,
}

impl Default for KernelOptions {
    fn default() -> Self {
        Self {
            allow_other: rustix::process::geteuid().is_root(),
            suid: false,
            dev: false,
            exec: true,
            fsname: "tierfs".into(),
            read_only: false,
            sync: false,
            dirsync: false,
            symfollow: true,
            atime: Atime::Relative,
            idmap: true,
            async_direct: false,
            contexts: Vec::new(),
        }
    }
}

/// When a read moves the access time: `noatime`, `relatime` or `strictatime`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Atime {
    Never,
    Relative,
    Strict,
}

/// The `[cache]` table, which configures the RAM cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheConfig {
    /// The cache's budget, in bytes.
    pub memory: u64,
    /// `None` means the default, which follows `memory`.
    pub min_memory: Option<u64>,
    pub policy: Policy,
    pub prefetch: Prefetch,
}

impl CacheConfig {
    /// The bytes that the cache keeps, however short memory is.
    pub fn min_memory(&self) -> u64 {
        self.min_memory.unwrap_or((self.memory / 32).max(4 << 20)).min(self.memory)
    }
}

/// One `[[tier]]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct TierConfig {
    /// Unique in the pool. A tier that is given no name is named after its directory when the config is validated.
    pub name: String,
    /// The tier's root directory. The path is absolute, but may contain symlinks.
    pub path: PathBuf,
    /// The `media` key. `None` means that the medium is to be detected.
    pub medium: Option<Medium>,
    pub mode: Mode,
    /// With less free space than this, the tier gets a new file only if no other tier has room.
    pub min_free: Amount,
    /// Whether `min_free` was given after the tier's directory, as in `/mnt/a=rw,10G`. The `minfreespace` option does
    /// not override such a value.
    pub has_own_min_free: bool,
    /// Whether the pool goes on without this tier while the tier is away.
    pub optional: bool,
    /// A call to the tier that takes longer fails, and the tier is offline until it answers.
    pub timeout: Duration,
    pub recheck: Recheck,
    /// On a filesystem with no true ctime, whether a file with the same size and mtime is taken to have the same bytes.
    pub trust_mtime: bool,
    /// Whether to learn all of the tier's names and attributes in the background, and keep them.
    pub index: bool,
    /// The most bytes of RAM that the tier's cached names and attributes may take.
    pub metadata_memory: u64,
    /// Whether the kernel may read and write a local tier's files directly, bypassing the daemon.
    pub passthrough: bool,
    /// Whether that goes for a file that is opened with `O_DIRECT` too. The program can then never clear the flag.
    pub passthrough_direct: bool,
    /// Whether the pool is mounted with `noatime`.
    pub keeps_atimes: bool,
    /// Whether the `write` key is `back`.
    pub write_back: bool,
    /// How many times a read's cost a write has. The RAM cache uses this to price dirty pages.
    pub write_penalty: f64,
    /// The unit of prefetch, in bytes. `None` means the medium's default.
    pub segment: Option<u64>,
    /// The speed of sequential reads, in bytes a second. `None` means that the pool measures it.
    pub sequential_throughput: Option<u64>,
    /// The speed of random reads, in bytes a second. `None` means that the pool measures it.
    pub random_throughput: Option<u64>,
}

impl TierConfig {
    /// `recheck = "never"` says that nothing else changes the tier, which is a stronger promise than `trust_mtime`.
    pub fn trusts_mtime(&self) -> bool {
        self.trust_mtime || self.recheck == Recheck::Never
    }

    /// Whether the caches must distrust the files of this tier, on a filesystem with or without a true ctime.
    pub fn needs_trust_mtime(&self, has_true_ctime: bool) -> bool {
        !has_true_ctime && !self.trusts_mtime()
    }

    /// A tier at `path`, with every other key at its default.
    pub fn new(path: PathBuf) -> Self {
        Self {
            name: String::new(),
            path,
            medium: None,
            mode: Mode::ReadWrite,
            min_free: Amount::Percent(1.0),
            has_own_min_free: false,
            optional: false,
            timeout: Duration::from_secs(30),
            recheck: Recheck::Open,
            trust_mtime: false,
            index: false,
            metadata_memory: 64 << 20,
            passthrough: true,
            passthrough_direct: false,
            keeps_atimes: false,
            write_back: false,
            write_penalty: 1.0,
            segment: None,
            sequential_throughput: None,
            random_throughput: None,
        }
    }
}

impl Config {
    /// A pool with no tiers yet, and every other key at its default.
    pub fn new(mountpoint: PathBuf) -> Self {
        Self {
            source: None,
            options: Vec::new(),
            notices: Vec::new(),
            mountpoint,
            create: Placement::First,
            place: Vec::new(),
            duplicates: Duplicates::Keep,
            inode32: false,
            state_dir: rustix::process::geteuid().is_root().then(|| "/var/lib/tierfs".into()),
            kernel: KernelOptions::default(),
            cache: CacheConfig {
                memory: units::total_ram() / 8,
                min_memory: None,
                policy: Policy::Cost,
                prefetch: Prefetch::Segment,
            },
            ssd_cache: None,
            tiers: Vec::new(),
        }
    }

    /// Whether only the pool changes its tiers. A mount then lets the kernel do more by itself, for as long as it lasts.
    pub fn never_rechecks(&self) -> bool {
        self.tiers.iter().all(|tier| tier.recheck == Recheck::Never)
    }
}
