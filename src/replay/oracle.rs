//! A policy that knows the future: it evicts the page with the least cost for the time until its next use.
//!
//! With equal costs that is Belady's optimum. With unequal ones it is a strong guess, not a proven bound.

use std::collections::BTreeMap;
use std::io;

use rustc_hash::FxHashMap;

use super::rivals::{Page, Rival};
use super::trace::{Request, Trace};

pub struct Oracle {
    /// For each reference, the number of the next to the same page. Past the last, if there is none.
    next_uses: Vec<u64>,
    now: u64,
    /// For each device, its held pages by next use.
    held: Vec<BTreeMap<u64, Page>>,
    costs: Vec<f64>,
    capacity: u64,
}

impl Oracle {
    /// It must then be shown exactly the pages of the requests that `counts`.
    pub fn new(trace: &Trace, counts: impl Fn(&Request) -> bool, costs: Vec<f64>, capacity: u64) -> io::Result<Self> {
        let (mut next_uses, mut last_uses) = (Vec::new(), FxHashMap::<Page, usize>::default());
        trace.stream(|requests| {
            for request in requests.iter().filter(|request| counts(request)) {
                for page in request.pages.clone() {
                    let now = next_uses.len();
                    next_uses.push(u64::MAX - now as u64);
                    last_uses.insert((request.file, page), now).inspect(|&last| next_uses[last] = now as u64);
                }
            }
        })?;
        Ok(Self { next_uses, now: 0, held: vec![BTreeMap::new(); costs.len()], costs, capacity })
    }
}

impl Rival for Oracle {
    fn refer(&mut self, page: Page, device: usize) -> (bool, Option<Page>) {
        let hit = self.held[device].remove(&self.now).is_some();
        self.held[device].insert(self.next_uses[self.now as usize], page);
        self.now += 1;
        if self.held.iter().map(BTreeMap::len).sum::<usize>() as u64 <= self.capacity {
            return (hit, None);
        }
        let worth = |(held, cost): &(&mut BTreeMap<u64, Page>, &f64)| {
            held.last_key_value().map_or(f64::MAX, |(next, _)| *cost / (next - self.now + 1) as f64)
        };
        let least = self.held.iter_mut().zip(&self.costs).min_by(|a, b| worth(a).total_cmp(&worth(b)));
        (hit, least.and_then(|(held, _)| held.pop_last()).map(|(_, page)| page))
    }
}
