//! The types that hold a pool's settings, and each setting's default. docs/configuration.md describes the keys.

use std::path::PathBuf;
use std::time::Duration;

use super::choices::{Duplicates, Evict, Medium, Mode, Placement, Policy, Prefetch};
use super::units::{self, Amount};
use crate::base::PAGE;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The file that this was read from, if any.
    pub source: Option<PathBuf>,
    /// The `-o` options that were applied on top of it.
    pub options: Vec<String>,
    /// What to tell someone whose options were written for mergerfs.
    pub notices: Vec<String>,
    pub mountpoint: PathBuf,
    pub create: Placement,
    pub duplicates: Duplicates,
    pub inode32: bool,
    pub kernel: KernelOptions,
    pub cache: CacheConfig,
    pub ssd_cache: Option<SsdConfig>,
    pub tiers: Vec<TierConfig>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SsdConfig {
    pub path: PathBuf,
    pub size: u64,
    pub evict: Evict,
    /// If less than `cmf_threshold` percent of this many bytes hit, filling stops for `cmf_pause`.
    pub cmf_window: u64,
    pub cmf_threshold: f64,
    pub cmf_pause: Duration,
    pub journal_size: u64,
}

impl Default for SsdConfig {
    fn default() -> Self {
        let (cmf_window, cmf_pause) = (200_000 * PAGE, Duration::from_secs(300));
        Self {
            path: PathBuf::new(),
            size: 0,
            evict: Evict::Cost,
            cmf_window,
            cmf_threshold: 20.0,
            cmf_pause,
            journal_size: 256 << 20,
        }
    }
}

/// What the kernel is told once, at mount.
#[derive(Clone, Debug, PartialEq)]
pub struct KernelOptions {
    pub allow_other: bool,
    pub suid: bool,
    pub dev: bool,
    pub exec: bool,
    /// What the mount table gives as the source.
    pub fsname: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheConfig {
    pub memory: u64,
    pub policy: Policy,
    pub prefetch: Prefetch,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TierConfig {
    pub name: String,
    pub path: PathBuf,
    /// `None` asks for detection.
    pub medium: Option<Medium>,
    pub mode: Mode,
    pub min_free: Amount,
    /// It was given beside the path, and `minfreespace` leaves it alone.
    pub has_own_min_free: bool,
    pub optional: bool,
    pub timeout: Duration,
    pub passthrough: bool,
    pub write_back: bool,
    pub write_penalty: f64,
    pub segment: Option<u64>,
    /// Bytes a second. Given, they replace measurement.
    pub sequential_throughput: Option<u64>,
    pub random_throughput: Option<u64>,
    /// Only the demo sets this: reads are delayed as the medium would delay them.
    pub simulated: bool,
}

impl TierConfig {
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
            passthrough: true,
            write_back: false,
            write_penalty: 1.0,
            segment: None,
            sequential_throughput: None,
            random_throughput: None,
            simulated: false,
        }
    }
}

impl Config {
    pub fn new(mountpoint: PathBuf) -> Self {
        Self {
            source: None,
            options: Vec::new(),
            notices: Vec::new(),
            mountpoint,
            create: Placement::First,
            duplicates: Duplicates::Keep,
            inode32: false,
            kernel: KernelOptions {
                allow_other: rustix::process::geteuid().is_root(),
                suid: false,
                dev: false,
                exec: true,
                fsname: "tierfs".into(),
            },
            cache: CacheConfig { memory: units::total_ram() / 8, policy: Policy::Cost, prefetch: Prefetch::Segment },
            ssd_cache: None,
            tiers: Vec::new(),
        }
    }
}
