//! ARC, after Megiddo and Modha (2003). ARC balances recency against frequency, and knows nothing of cost.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::baseline::{Baseline, Outcome, Page};

/// The list of held pages that were used once.
const T1: usize = 0;
/// The list of held pages that were used more than once.
const T2: usize = 1;
/// The list of ghosts of pages evicted from T1.
const B1: usize = 2;
/// The list of ghosts of pages evicted from T2.
const B2: usize = 3;

/// An adaptive replacement cache.
pub struct Arc {
    capacity: usize,
    /// The length that T1 should have.
    t1_target: f64,
    /// The four lists, each keyed by the time at which a page joined the list.
    lists: [BTreeMap<u64, Page>; 4],
    /// Each page's list, and its key in that list.
    places: FxHashMap<Page, (usize, u64)>,
    /// Counts insertions, so that each has a key of its own.
    clock: u64,
}

impl Arc {
    /// An empty cache of `capacity` pages.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, t1_target: 0.0, lists: Default::default(), places: FxHashMap::default(), clock: 0 }
    }

    /// Makes `page` the newest of `list`, and takes the page out of any list that it was in.
    fn push(&mut self, list: usize, page: Page) {
        self.clock += 1;
        self.lists[list].insert(self.clock, page);
        if let Some((old, arrival)) = self.places.insert(page, (list, self.clock)) {
            self.lists[old].remove(&arrival);
        }
    }

    /// Forgets the oldest page of `list`, and returns that page.
    fn pop(&mut self, list: usize) -> Option<Page> {
        let (_, page) = self.lists[list].pop_first()?;
        self.places.remove(&page);
        Some(page)
    }

    /// The paper's REPLACE: turns the oldest page of T1 or of T2 into a ghost, and returns that page.
    fn evict(&mut self, hit_in_b2: bool) -> Option<Page> {
        let t1 = self.lists[T1].len() as f64;
        let from_t1 =
            t1 > 0.0 && (t1 > self.t1_target || (hit_in_b2 && t1 == self.t1_target) || self.lists[T2].is_empty());
        let page = self.pop(if from_t1 { T1 } else { T2 })?;
        self.push(if from_t1 { B1 } else { B2 }, page);
        Some(page)
    }
}

impl Baseline for Arc {
    fn access(&mut self, page: Page, _device: usize) -> Outcome {
        let [t1, t2, b1, b2] = self.lists.each_ref().map(BTreeMap::len);
        let list = self.places.get(&page).map(|(list, _)| *list);
        let evicted = match list {
            Some(T1 | T2) => None,
            Some(ghost_list) => {
                // A ghost hit shows that the list which the ghost came from deserved more room.
                let step =
                    if ghost_list == B1 { (b2 as f64 / b1 as f64).max(1.0) } else { -(b1 as f64 / b2 as f64).max(1.0) };
                self.t1_target = (self.t1_target + step).clamp(0.0, self.capacity as f64);
                self.evict(ghost_list == B2)
            }
            // T1 fills the cache, so B1 has no room for a ghost of the evicted page.
            None if t1 == self.capacity => self.pop(T1),
            None if t1 + t2 + b1 + b2 < self.capacity => None,
            None => {
                // T1 with B1 may hold as many pages as the cache, and all four lists twice as many.
                if t1 + b1 == self.capacity {
                    self.pop(B1);
                } else if t1 + t2 + b1 + b2 == 2 * self.capacity {
                    self.pop(B2);
                }
                self.evict(false)
            }
        };
        self.push(if list.is_some() { T2 } else { T1 }, page);
        Outcome { hit: matches!(list, Some(T1 | T2)), evicted }
    }
}
