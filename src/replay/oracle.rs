//! A policy that knows the future: it evicts the page with the least miss cost over the time until its next use.
//!
//! With equal costs that rule is Belady's optimum. With unequal costs it is a strong heuristic, not a proven bound.

use std::collections::BTreeMap;
use std::io;

use rustc_hash::FxHashMap;

use super::baseline::{Baseline, Outcome, Page};
use super::trace::{Request, Trace};

/// A cache that has read the whole trace in advance.
pub struct Oracle {
    /// For each reference, the number of the next reference to the same page. If there is none, the entry is a
    /// unique number beyond the end of the trace.
    next_uses: Vec<u64>,
    /// The number of the reference to come.
    now: u64,
    /// For each device, its held pages by next use.
    held: Vec<BTreeMap<u64, Page>>,
    /// For each device, the cost of missing one page.
    costs: Vec<f64>,
    /// In pages.
    capacity: u64,
}

impl Oracle {
    /// Reads ahead through `trace`. The oracle must then be shown exactly the pages of the requests for which
    /// `is_cached` holds, in order.
    pub fn new(
        trace: &Trace,
        is_cached: impl Fn(&Request) -> bool,
        costs: Vec<f64>,
        capacity: u64,
    ) -> io::Result<Self> {
        let mut next_uses = Vec::new();
        let mut last_uses = FxHashMap::<Page, usize>::default();
        trace.stream(|requests| {
            for request in requests.iter().filter(|request| is_cached(request)) {
                for page in request.pages.clone() {
                    let now = next_uses.len();
                    next_uses.push(u64::MAX - now as u64);
                    if let Some(last) = last_uses.insert((request.file, page), now) {
                        next_uses[last] = now as u64;
                    }
                }
            }
        })?;
        Ok(Self { next_uses, now: 0, held: vec![BTreeMap::new(); costs.len()], costs, capacity })
    }

    fn evict(&mut self) -> Option<Page> {
        let device = (0..self.held.len()).min_by(|&a, &b| self.least_value(a).total_cmp(&self.least_value(b)))?;
        let (_, page) = self.held[device].pop_last()?;
        Some(page)
    }

    /// The value of keeping the page of `device` whose next use is furthest away.
    fn least_value(&self, device: usize) -> f64 {
        match self.held[device].last_key_value() {
            Some((next_use, _)) => self.costs[device] / (next_use - self.now + 1) as f64,
            None => f64::MAX,
        }
    }
}

impl Baseline for Oracle {
    fn access(&mut self, page: Page, device: usize) -> Outcome {
        // A held page is keyed by its next use, so the page is held exactly if the current reference is a key.
        let hit = self.held[device].remove(&self.now).is_some();
        self.held[device].insert(self.next_uses[self.now as usize], page);
        self.now += 1;
        let held_pages: usize = self.held.iter().map(BTreeMap::len).sum();
        let evicted = if held_pages as u64 > self.capacity { self.evict() } else { None };
        Outcome { hit, evicted }
    }
}
