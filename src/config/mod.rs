//! A config file or mount options, turned into one validated type.

mod file;
mod keys;
mod mergerfs;
mod options;
#[cfg(test)]
mod tests;
mod units;

use std::path::PathBuf;
use std::time::Duration;

pub use mergerfs::mergerfs_file;
pub use units::Amount;

use crate::base::text::shown;

pub use crate::base::PAGE;

/// What is wrong, and where, ready to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// Defines an enum whose values are words in the config.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$variant_doc])* $variant),+ }

        impl std::str::FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("\"{text}\" is not one of: {}", [$($word),+].join(", "))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),+ })
            }
        }
    };
}

words! {
    /// Ordered from fast to slow.
    Medium { Ssd = "ssd", Hdd = "hdd", Network = "network" }
}
words! { Mode { ReadWrite = "rw", NoCreate = "nc", ReadOnly = "ro" } }
words! { Duplicates { Keep = "keep", Remove = "remove" } }
words! { Policy { Cost = "cost", Timestamp = "timestamp", Lru = "lru", Slru = "slru", Swt = "swt", Srt = "srt" } }
words! { Write { Through = "through", Back = "back" } }
words! { Evict { Cost = "cost", Size = "size" } }
words! { Prefetch { Segment = "segment", Readahead = "readahead", Off = "off" } }
words! {
    /// Which tier gets a new file. `Existing…` keeps to the tiers that already hold its directory.
    Placement {
        First = "ff",
        MostFree = "mfs",
        LeastFree = "lfs",
        RandomByFree = "pfrd",
        ExistingFirst = "epff",
        ExistingMostFree = "epmfs",
    }
}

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

    /// Checks what no single key can, and names the tiers that have no name after their directories.
    fn finish(mut self) -> Result<Self, String> {
        if self.mountpoint.as_os_str().is_empty() {
            return Err("`mountpoint` is missing; add a line like mountpoint = \"/mnt/pool\" at the top".into());
        }
        if self.tiers.is_empty() {
            return Err("there is no tier; add a [[tier]] table with a `path`".into());
        }
        if self.ssd_cache.as_ref().is_some_and(|ssd| ssd.path.as_os_str().is_empty() || ssd.size == 0) {
            return Err("[ssd_cache] needs both a `path` and a `size`".into());
        }
        if self.ssd_cache.is_none() && self.tiers.iter().any(|tier| tier.write_back) {
            return Err("`write` = \"back\" needs an [ssd_cache], beside which its journal is kept".into());
        }
        for index in 0..self.tiers.len() {
            let tier = &self.tiers[index];
            if tier.path.as_os_str().is_empty() {
                return Err(format!("tier {} has no `path`", index + 1));
            }
            if tier.name.is_empty() {
                let base = tier.path.file_name().map_or("root".into(), shown);
                let mut names = (1..).map(|n| if n == 1 { base.clone() } else { format!("{base}-{n}") });
                let free = names.find(|name| self.tiers.iter().all(|other| other.name != *name));
                self.tiers[index].name = free.unwrap_or(base);
            } else if self.tiers[..index].iter().any(|other| other.name == tier.name) {
                return Err(format!("two tiers have the `name` \"{}\"; rename one", tier.name));
            }
        }
        Ok(self)
    }
}
