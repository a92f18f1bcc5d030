//! The work that walks ask for. `F` is whatever the caller needs to reach a file.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::runtime::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalkId(pub(super) u64);

pub enum Job<F> {
    /// List a directory, and answer with `Walks::note_listed_ahead`.
    List(PathBuf),
    /// Get the attributes of files in one directory of a tier, and answer with `Walks::note_sizes`.
    Stat { walk: WalkId, tier: usize, dir: PathBuf, names: Vec<Arc<OsStr>> },
    /// Read files of one tier, one after another in any order. Answer for each with `Walks::note_fetched`.
    Fetch(Vec<Fetch<F>>),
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
    /// When the fetch began, and how many bytes its tier's link had delivered by then.
    pub(super) began: (Instant, u64),
}
