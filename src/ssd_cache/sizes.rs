//! Size-aware replacement of whole files, after Park: make room by evicting as few files as possible.

use super::Key;
use super::index::{Entry, Index};

/// The file to evict when `lacking` pages are needed.
///
/// One of just that size is best. Otherwise the search widens by a tenth at a time, above before below. Among the
/// files that a step finds, the one with the fewest uses for its age goes.
pub fn victim(index: &Index, except: &Key, lacking: u64) -> Option<Key> {
    let is_open = |key: &Key| index.leases.get(key).is_some_and(|lease| lease.strong_count() > 0);
    let may_go = |key: &Key| key != except && !index.pinned.contains(key) && !is_open(key);
    let step = |entry: &Entry| ((entry.pages.abs_diff(lacking) * 10).div_ceil(lacking), entry.pages < lacking);
    let worth = |entry: &Entry| entry.uses as f64 / (index.clock - entry.used_at + 1) as f64;
    let candidates = index.files.iter().map(|(_, entry)| entry).filter(|entry| may_go(&entry.record.key));
    let best = candidates.min_by(|a, b| step(a).cmp(&step(b)).then_with(|| worth(a).total_cmp(&worth(b))));
    best.map(|entry| entry.record.key.clone())
}
