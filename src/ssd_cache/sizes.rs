//! Size-aware replacement of whole files, after Park: make room by evicting as few files as possible.

use std::collections::BTreeMap;

use super::Key;
use super::index::{Entry, Index};

/// How many files of a fitting size are compared.
const SAMPLE: usize = 64;

/// The files to evict when `lacking` pages are needed. `None` if all that may go would not be enough.
///
/// One of just that size is best. Otherwise the search widens by a tenth at a time, above before below. Among the
/// files that a step finds, the one with the fewest uses for its age goes.
pub fn victims(index: &Index, except: &Key, mut lacking: u64) -> Option<Vec<Key>> {
    let is_open = |key: &Key| index.leases.get(key).is_some_and(|lease| lease.strong_count() > 0);
    let may_go = |key: &Key| key != except && !index.pinned.contains(key) && !is_open(key);
    let worth = |entry: &Entry| entry.uses as f64 / (index.clock - entry.used_at + 1) as f64;
    let candidates = index.files.iter().filter(|(_, entry)| may_go(&entry.record.key));
    // Positive floats are ordered as their bits are.
    let mut by_size: BTreeMap<_, _> =
        candidates.map(|(id, entry)| ((entry.pages, worth(entry).to_bits(), id), entry)).collect();
    let mut victims = Vec::new();
    while lacking > 0 {
        let near =
            by_size.range((lacking, 0, 0)..).take(SAMPLE).chain(by_size.range(..(lacking, 0, 0)).rev().take(SAMPLE));
        let rank = |&(pages, worth, _): &(u64, u64, usize)| {
            ((pages.abs_diff(lacking) * 10).div_ceil(lacking), pages < lacking, worth)
        };
        let best = near.map(|(place, _)| *place).min_by_key(rank)?;
        victims.push(by_size.remove(&best)?.record.key.clone());
        lacking = lacking.saturating_sub(best.0);
    }
    Some(victims)
}
