//! The work that walks ask for. `F` is whatever the caller needs to reach a file.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::runtime::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalkId(pub(super) u64);

/// Where a file that the RAM cache lacks has to be read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    SsdCache,
    Tier,
}

/// A file that a walk can fetch.
pub struct Fetchable<F> {
    pub file: F,
    pub size: u64,
    pub device: Device,
}

/// A job without `may_use_tier` must make do with what is cached, since the tier may be asleep.
pub enum Job<F> {
    /// List a directory, and answer with `Walks::note_listed_ahead` or `Walks::note_not_listed`.
    List { dir: PathBuf, may_use_tier: bool },
    /// Get the attributes of files in one directory of a tier, and answer with `Walks::note_sizes`.
    Stat { walk: WalkId, tier: usize, dir: PathBuf, names: Vec<Arc<OsStr>>, may_use_tier: bool },
    /// Read files of one tier from `Device`, one after another in any order. Answer for each with `Walks::note_fetched`.
    Fetch(Device, Vec<Fetch<F>>),
    /// Free the pages of a file that was fetched and never opened.
    Cull(F),
}

/// Reading the start of one file into the cache.
#[derive(Clone)]
pub struct Fetch<F> {
    pub file: F,
    pub len: u64,
    pub(super) path: Arc<Path>,
    pub(super) tier: usize,
    /// When the fetch began, and how many bytes its tier's link had delivered by then. `None` for a fetch from the SSD
    /// cache, which does not use the link.
    pub(super) began: Option<(Instant, u64)>,
}
