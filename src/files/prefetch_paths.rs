//! Keeping the prefetch of a file apart from a change to the file's path.
//!
//! A prefetch holds no path lock, since the kernel may not have looked the file up. But the SSD cache may know the file by
//! its path, and a server may refuse to rename or remove a file that is open.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use crate::runtime::sleep;
use crate::runtime::sync::Mutex;

const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// How many times a change polls for the end of a prefetch, which may be stuck, before it goes ahead.
const MAX_POLLS: u32 = 500;

#[derive(Default)]
struct Paths {
    /// The files that are being prefetched, each with whether its path has been changed since.
    claimed: Slab<(PathBuf, bool)>,
    excluded: Slab<PathBuf>,
}

#[derive(Clone, Default)]
pub struct PrefetchPaths(Arc<Mutex<Paths>>);

/// Held for as long as a prefetch has its file open.
pub struct Claim(PrefetchPaths, usize);

/// While this lives, no prefetch begins at or beneath a path.
pub struct Exclusion(PrefetchPaths, usize);

impl PrefetchPaths {
    /// `None` if the path is being changed.
    pub(super) fn claim(&self, path: &Path) -> Option<Claim> {
        let mut paths = self.0.lock();
        let is_free = paths.excluded.iter().all(|(_, excluded)| !path.starts_with(excluded));
        is_free.then(|| Claim(self.clone(), paths.claimed.insert((path.to_owned(), false))))
    }

    /// Also waits for the prefetches at and beneath `path` that are under way.
    pub(super) async fn exclude(&self, path: &Path) -> Exclusion {
        let exclusion = Exclusion(self.clone(), self.0.lock().excluded.insert(path.to_owned()));
        for _ in 0..MAX_POLLS {
            if self.cancel_beneath(path) == 0 {
                break;
            }
            Box::pin(sleep(POLL_INTERVAL)).await;
        }
        exclusion
    }

    /// Returns how many prefetches there are at and beneath `path`.
    fn cancel_beneath(&self, path: &Path) -> usize {
        let mut count = 0;
        for (_, (claimed, is_cancelled)) in self.0.lock().claimed.iter_mut() {
            if claimed.starts_with(path) {
                (*is_cancelled, count) = (true, count + 1);
            }
        }
        count
    }
}

impl Claim {
    /// Runs `work`, which relies on the file still having its path, unless a change to the path has begun.
    pub fn unless_cancelled<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let paths = self.0.0.lock();
        (!paths.claimed[self.1].1).then(work)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.0.lock().claimed.remove(self.1);
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        self.0.0.lock().excluded.remove(self.1);
    }
}
