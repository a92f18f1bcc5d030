//! Noticing a program that lists a tree depth first, as `du` and `find` do, and choosing what to list ahead of it.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::listings::{Listings, Order, Sorting};
use super::traversal::{Course, Step, Traversal, common_ancestor};
use crate::backend::Caller;
use crate::base::TTL;
use crate::runtime::Instant;

const MAX_WALKS: usize = 4;
const MAX_WINDOW: usize = 32;
/// A listing of a network tier lasts for the TTL, so none is fetched earlier than this before it is needed. A person who
/// opens one folder after another is slower than this, and so starts no walk.
const MAX_LEAD: Duration = Duration::from_millis(500);

struct DirWalk {
    caller: Caller,
    sorting: Sorting,
    /// The common ancestor of all that the program has listed. The walk never goes above it.
    top: PathBuf,
    last: PathBuf,
    listed_at: Instant,
    /// A moving average of the time between two listings.
    interval: Duration,
    /// Rises with each listing that was the next in order, and halves at each that skips some.
    streak: usize,
    /// The last listing needed no tier. Listing ahead would then gain nothing, and might wake a disk.
    is_indexed: bool,
}

fn dirs_after<'a>(
    listings: &'a Listings,
    sorting: Sorting,
    top: &'a Path,
    last: &Path,
) -> impl Iterator<Item = PathBuf> + use<'a> {
    let course = Course { order: Order { sorting, has_files_first: true }, top, enters_dirs: true, tier: None };
    Traversal::inside(listings, course, last).map(|(Step::File(path) | Step::Dir(path) | Step::Unlisted(path))| path)
}

impl DirWalk {
    /// How many directories to have listed ahead.
    fn window(&self) -> usize {
        let by_pace = MAX_LEAD.as_micros() / self.interval.as_micros().max(1);
        (2 * self.streak.saturating_sub(1)).min(by_pace as usize).min(MAX_WINDOW)
    }

    /// The sorting in which `dir` comes soonest, and how many directories the program has then skipped.
    fn distance_to(&self, listings: &Listings, dir: &Path) -> Option<(Sorting, usize)> {
        let top = common_ancestor(&self.top, dir);
        let distance = |sorting: Sorting, max: usize| {
            Some((sorting, dirs_after(listings, sorting, top, &self.last).take(max).position(|next| next == dir)?))
        };
        let exact = [self.sorting].into_iter().chain(Sorting::ALL).find_map(|sorting| distance(sorting, 1));
        exact.or_else(|| distance(self.sorting, 2 * self.window()))
    }
}

/// The most recent first.
#[derive(Default)]
pub struct DirWalks(VecDeque<DirWalk>);

impl DirWalks {
    /// Call this when a program has listed `dir`. `is_indexed` says that the slow tiers' indexes could answer for it.
    pub fn note_listing(&mut self, listings: &Listings, dir: &Path, is_indexed: bool, caller: Caller, now: Instant) {
        self.0.retain(|walk| now.since(walk.listed_at) < MAX_LEAD);
        if self.0.iter().any(|walk| walk.last == dir) {
            return;
        }
        for walk in &mut self.0 {
            let Some((sorting, skipped)) = walk.distance_to(listings, dir) else { continue };
            walk.streak = if skipped == 0 { (walk.streak + 1).min(MAX_WINDOW) } else { walk.streak / 2 };
            walk.interval = (3 * walk.interval + now.since(walk.listed_at)) / 4;
            walk.top = common_ancestor(&walk.top, dir).to_owned();
            (walk.caller, walk.sorting, walk.last, walk.listed_at) = (caller, sorting, dir.to_owned(), now);
            walk.is_indexed = is_indexed;
            return;
        }
        self.0.truncate(MAX_WALKS - 1);
        self.0.push_front(DirWalk {
            caller,
            sorting: Sorting::AsListed,
            top: dir.to_owned(),
            last: dir.to_owned(),
            listed_at: now,
            interval: Duration::ZERO,
            streak: 0,
            is_indexed,
        });
    }

    /// The top of the tree that `caller` is listing depth first, if that has just brought it to `dir`.
    pub fn tree_around(&self, dir: &Path, caller: Caller, now: Instant) -> Option<&Path> {
        let is_there = |walk: &&DirWalk| caller.pid != 0 && walk.caller.pid == caller.pid && walk.last == dir;
        let walk = self.0.iter().find(is_there)?;
        (walk.window() > 0 && now.since(walk.listed_at) < MAX_LEAD).then_some(&walk.top)
    }

    /// The directories that are about to be listed, and have no recent listing, each with who will list it.
    pub fn due(&self, listings: &Listings, now: Instant) -> Vec<(Caller, PathBuf)> {
        let is_due = |dir: &PathBuf| listings.get(dir).is_none_or(|listing| now.since(listing.stored_at) >= TTL);
        let mut due = Vec::new();
        for walk in self.0.iter().filter(|walk| !walk.is_indexed && now.since(walk.listed_at) < MAX_LEAD) {
            let next = dirs_after(listings, walk.sorting, &walk.top, &walk.last).take(walk.window());
            due.extend(next.filter(is_due).map(|dir| (walk.caller, dir)));
        }
        due
    }
}
