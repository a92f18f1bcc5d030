//! Size-aware replacement of whole files, after Park: make room by evicting as few files as possible.

use std::collections::BTreeMap;

use super::key::Key;

/// How many files on each side of the wanted size are compared.
const SAMPLE: usize = 64;

/// A file that may be evicted.
pub struct Candidate<'a> {
    pub key: &'a Key,
    pub pages: u64,
    /// How often the file is read, for how long ago it was last read. Always positive.
    pub worth: f64,
}

/// The files to evict when `lacking` more pages are needed. `None` if all the `candidates` would not be enough.
///
/// A file of just that size is best. Otherwise the search widens by a tenth of the size at a time, trying larger files
/// before smaller ones. Among the files that one step finds, the file of least worth goes.
pub fn victims<'a>(candidates: impl Iterator<Item = Candidate<'a>>, mut lacking: u64) -> Option<Vec<Key>> {
    // Positive floats are ordered as their bits are.
    let mut by_size: BTreeMap<(u64, u64, usize), &Key> =
        candidates.enumerate().map(|(place, file)| ((file.pages, file.worth.to_bits(), place), file.key)).collect();
    let mut victims = Vec::new();
    while lacking > 0 {
        let larger = by_size.range((lacking, 0, 0)..).take(SAMPLE);
        let smaller = by_size.range(..(lacking, 0, 0)).rev().take(SAMPLE);
        let rank = |&(pages, worth, _): &(u64, u64, usize)| {
            ((pages.abs_diff(lacking) * 10).div_ceil(lacking), pages < lacking, worth)
        };
        let best = larger.chain(smaller).map(|(order, _)| *order).min_by_key(rank)?;
        victims.push(by_size.remove(&best)?.clone());
        lacking = lacking.saturating_sub(best.0);
    }
    Some(victims)
}
