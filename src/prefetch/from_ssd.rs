//! Fetching a walk's files from the SSD cache into RAM. The tier is asked nothing.

use crate::files::{Candidate, Files, locate_on_ssd};
use crate::runtime::Class;

/// Reads so many bytes from the start of each file, in one call. Returns whether each has brought anything in.
pub async fn fetch(files: &Files, wanted: &[(&Candidate, u64)]) -> Vec<bool> {
    let mut outcomes = vec![false; wanted.len()];
    let Some(ssd) = &files.cache.ssd else { return outcomes };
    let (mut located, mut locations) = (Vec::new(), Vec::new());
    for (outcome, &(candidate, len)) in outcomes.iter_mut().zip(wanted) {
        if let Some((file, location)) = locate_on_ssd(files, ssd, candidate, len) {
            located.push((file, outcome));
            locations.push(location);
        }
    }
    if !locations.is_empty() {
        for ((file, outcome), pages) in located.into_iter().zip(ssd.read_each(locations, Class::Walk).await) {
            *outcome = pages.is_some_and(|pages| file.fill(&pages));
        }
    }
    outcomes
}
