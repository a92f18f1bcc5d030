//! Noticing that a request may have come by a name which no longer leads to its file.
//!
//! Suppose that `log` is renamed to `log.1` outside the pool, and `log.1` is then looked up. For the rest of the TTL,
//! an open of `log` arrives as an open of that same node, whose path is now good. So each of a file's recent names is
//! checked.

use std::ffi::OsStr;

use super::number::{Link, NodeId};
use crate::base::{KERNEL_SLACK, TTL};
use crate::runtime::Instant;

/// Of a file's other names, only this many of the most recently used are checked, and this many stale ones remembered.
pub const MAX_NAMES: usize = 8;

/// What is known of the names that a file had before its latest one.
#[derive(Default)]
pub struct EarlierNames {
    /// When another name last became the latest.
    superseded_at: Option<Instant>,
    /// The names that have stopped leading to the file, each with when that was found out.
    stale: Vec<(Link, Instant)>,
    /// How many names have ever been added to `stale`.
    stale_count: u32,
}

fn is_within_ttl(moment: Instant) -> bool {
    moment.elapsed() < TTL + KERNEL_SLACK
}

impl EarlierNames {
    /// `name` in `parent` has been found to lead to the file, and is now its latest name.
    pub(super) fn note_latest(&mut self, parent: NodeId, name: &OsStr) {
        self.superseded_at = Some(Instant::now());
        self.stale.retain(|(link, _)| link.0 != parent || *link.1 != *name);
    }

    pub(super) fn note_stale(&mut self, link: Link) {
        self.stale.truncate(MAX_NAMES - 1);
        self.stale.insert(0, (link, Instant::now()));
        self.stale_count = self.stale_count.wrapping_add(1).max(1);
    }

    /// Whether the kernel may still be using a name other than the latest.
    pub(super) fn may_be_in_use(&self) -> bool {
        self.superseded_at.is_some_and(is_within_ttl)
    }

    /// A number that changes with each name that is found stale. 0 if the kernel can be using no such name.
    pub(super) fn stale_count(&self) -> u32 {
        if self.stale().next().is_some() { self.stale_count } else { 0 }
    }

    /// The stale names that the kernel may still be using.
    pub fn stale(&self) -> impl Iterator<Item = &Link> {
        self.stale.iter().filter(|(_, found_at)| is_within_ttl(*found_at)).map(|(link, _)| link)
    }
}
