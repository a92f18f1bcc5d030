//! Where files were last seen that the kernel no longer knows. This spares a file handle most searches. No I/O.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::number::NodeId;
use crate::runtime::Instant;

/// Each table starts afresh beyond this many entries.
const MAX_ENTRIES: usize = 200_000;
const MAX_GONE: usize = 8192;
/// Another program may bring a file back to a tier, so "gone" is believed for only this long.
const GONE_TTL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Whereabouts {
    /// The directory that held each file. Empty until the first search.
    dirs: FxHashMap<NodeId, Arc<Path>>,
    gone: FxHashMap<NodeId, Instant>,
}

impl Whereabouts {
    /// Whether anyone has used a file handle that needed a search.
    pub fn is_in_use(&self) -> bool {
        !self.dirs.is_empty()
    }

    pub fn note_seen(&mut self, node: NodeId, dir: Arc<Path>) {
        if self.dirs.len() >= MAX_ENTRIES {
            self.dirs.clear();
        }
        self.dirs.insert(node, dir);
        self.note_present(node);
    }

    pub fn note_present(&mut self, node: NodeId) {
        self.gone.remove(&node);
    }

    pub fn note_gone(&mut self, node: NodeId) {
        if self.gone.len() >= MAX_GONE {
            self.gone.clear();
        }
        self.gone.insert(node, Instant::now());
    }

    pub fn is_gone(&self, node: NodeId) -> bool {
        self.gone.get(&node).is_some_and(|since| since.elapsed() < GONE_TTL)
    }

    pub fn last_dir(&self, node: NodeId) -> Option<Arc<Path>> {
        self.dirs.get(&node).cloned()
    }
}
