//! ARC, after Megiddo and Modha (2003). It knows nothing of cost.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::rivals::{Page, Rival};

/// Held pages that were used once, and more often; then the ghosts of each.
const T1: usize = 0;
const T2: usize = 1;
const B1: usize = 2;
const B2: usize = 3;

pub struct Arc {
    capacity: usize,
    /// The length that T1 should have.
    target: f64,
    /// Each by time of arrival.
    lists: [BTreeMap<u64, Page>; 4],
    places: FxHashMap<Page, (usize, u64)>,
    clock: u64,
}

impl Arc {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, target: 0.0, lists: Default::default(), places: FxHashMap::default(), clock: 0 }
    }

    fn push(&mut self, list: usize, page: Page) {
        self.clock += 1;
        self.lists[list].insert(self.clock, page);
        if let Some((old, arrival)) = self.places.insert(page, (list, self.clock)) {
            self.lists[old].remove(&arrival);
        }
    }

    fn pop(&mut self, list: usize) -> Option<Page> {
        self.lists[list].pop_first().map(|(_, page)| page).inspect(|page| _ = self.places.remove(page))
    }

    fn evict(&mut self, for_b2: bool) -> Option<Page> {
        let once = self.lists[T1].len() as f64;
        let from_t1 =
            once > 0.0 && (once > self.target || (for_b2 && once == self.target) || self.lists[T2].is_empty());
        let page = self.pop(if from_t1 { T1 } else { T2 })?;
        self.push(if from_t1 { B1 } else { B2 }, page);
        Some(page)
    }
}

impl Rival for Arc {
    fn refer(&mut self, page: Page, _: usize) -> (bool, Option<Page>) {
        let [t1, t2, b1, b2] = self.lists.each_ref().map(BTreeMap::len);
        let list = self.places.get(&page).map(|(list, _)| *list);
        let evicted = match list {
            Some(T1 | T2) => None,
            Some(ghosts) => {
                let step =
                    if ghosts == B1 { (b2 as f64 / b1 as f64).max(1.0) } else { -(b1 as f64 / b2 as f64).max(1.0) };
                self.target = (self.target + step).clamp(0.0, self.capacity as f64);
                self.evict(ghosts == B2)
            }
            None if t1 == self.capacity => self.pop(T1),
            None if t1 + t2 + b1 + b2 < self.capacity => None,
            None => {
                if t1 + b1 == self.capacity {
                    self.pop(B1);
                } else if t1 + t2 + b1 + b2 == 2 * self.capacity {
                    self.pop(B2);
                }
                self.evict(false)
            }
        };
        self.push(if list.is_some() { T2 } else { T1 }, page);
        (matches!(list, Some(T1 | T2)), evicted)
    }
}
