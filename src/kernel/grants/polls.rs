//! Letting the kernel keep the attributes of local directories in a pool that has a network tier.
//!
//! A network tier reports no changes, and a copy that it gained would change a directory's times and link count. But a tier
//! that lacks a top-level directory lacks all that is beneath it. So while such a tree is in use, one question at intervals
//! stands in for a watch on the whole tree.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::names::{Age, Cached, Tree};
use crate::runtime::{Instant, Signal, sleep};

/// With `POLL_TIMEOUT`, this is under the two seconds in which a network tier's changes are promised to show.
const POLL_INTERVAL: Duration = Duration::from_millis(700);
const POLL_TIMEOUT: Duration = Duration::from_millis(800);
/// Once no directory has been used for this long, the polls end, so that the server's disks can sleep.
const IDLE_TIME: Duration = Duration::from_secs(20);
const MAX_ABSENCES: usize = 8;

/// The top-level directories that network tiers lack, and that grants rely on their lacking.
#[derive(Clone, Default)]
pub struct Polls {
    /// Raised when the first absence is added.
    pub wanted: Arc<Signal>,
    absences: Vec<(Arc<Tree>, PathBuf)>,
    used_at: Option<Instant>,
}

impl Polls {
    /// Returns false if there are too many.
    pub fn add(&mut self, tree: &Arc<Tree>, dir: &Path) -> bool {
        if !self.absences.iter().any(|(known, path)| known.tier.id == tree.tier.id && path == dir) {
            if self.absences.len() == MAX_ABSENCES {
                return false;
            }
            if self.absences.is_empty() {
                self.wanted.raise();
            }
            self.absences.push((tree.clone(), dir.to_owned()));
        }
        self.note_use();
        true
    }

    pub fn note_use(&mut self) {
        self.used_at = Some(Instant::now());
    }

    pub fn clear(&mut self) {
        self.absences.clear();
    }

    /// Ends when one of the `current` absences may have ended, or they have fallen out of use.
    pub async fn until_invalidated(current: impl Fn() -> Self) {
        loop {
            sleep(POLL_INTERVAL).await;
            let polls = current();
            let is_in_use = !polls.absences.is_empty() && polls.used_at.is_some_and(|at| at.elapsed() < IDLE_TIME);
            if !is_in_use || join_all(polls.absences.iter().map(is_still_absent)).await.contains(&false) {
                return;
            }
        }
    }
}

async fn is_still_absent((tree, dir): &(Arc<Tree>, PathBuf)) -> bool {
    tree.lookups.refresh(dir, POLL_TIMEOUT).await;
    matches!(tree.lookups.peek(dir), Cached::Absent { age: Age::Fresh, .. })
}
