//! Reading the start of a file from the SSD cache into RAM before any program has opened it. The tier is asked nothing.
//!
//! Nothing here vouches for the file. Its pages count as unchecked, so its open compares their version with the index or
//! the tier, as for any file that was cached long ago.

use std::sync::Arc;

use super::candidate::Candidate;
use super::content::Content;
use super::service::Files;
use super::signature::Signature;
use super::table::{Epoch, File};
use crate::base::Page;
use crate::base::ranges::pages_of;
use crate::cache::Pattern;
use crate::runtime::Class;
use crate::ssd_cache::{Location, SsdCache};

/// A file whose pages have been found in the SSD cache, and are being read.
struct Located<'a> {
    candidate: &'a Candidate,
    content: Arc<Content>,
    signature: Signature,
    /// The file's change count and epoch when its pages were located.
    version: (u64, Epoch),
}

/// Reads so many bytes from the start of each file, in one call. Returns whether each has brought anything in.
pub async fn fetch(files: &Files, wanted: &[(&Candidate, u64)]) -> Vec<bool> {
    let mut outcomes = vec![false; wanted.len()];
    let Some(ssd) = &files.cache.ssd else { return outcomes };
    let (mut located, mut locations) = (Vec::new(), Vec::new());
    for (outcome, &(candidate, len)) in outcomes.iter_mut().zip(wanted) {
        if let Some((file, location)) = locate(files, ssd, candidate, len) {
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

/// `None` unless the SSD cache has all of the first `len` bytes, in the only version that the RAM cache knows of.
fn locate<'a>(files: &Files, ssd: &SsdCache, candidate: &'a Candidate, len: u64) -> Option<(Located<'a>, Location)> {
    let (attr, tree, path) = (&candidate.attr, &candidate.file.tree, candidate.file.path()?);
    let (claim, trust) = (files.prefetches.claim(path)?, tree.tier.fs.trust_of(attr.inode));
    // Where the SSD cache knows files by path, a rename may have put another file with the same size and times there.
    if !trust.keeps_inode_numbers() && tree.lookups.cached_attr(path)?.inode != attr.inode {
        return None;
    }
    let signature = Signature::of(attr, trust);
    let origin = signature.origin(files.cache.ssd_key(&tree.tier, attr.inode, Some(path))?)?;
    let (content, pages) = (Content::of(&files.cache, &tree.tier, attr.inode), pages_of(0, len.min(attr.size)));
    let version = |file: &mut File| {
        if !file.is_new() {
            return file.steady_version(attr);
        }
        file.ssd_key = Some(origin.key.clone());
        Some((file.change_count, file.epoch))
    };
    // The version is taken first, so that any change which could outdate the location shows in it.
    let locate = || Some((content.with_file(version)?, ssd.locate_unchecked(&origin, &pages, Pattern::Random)?));
    let (version, location) = claim.unless_cancelled(locate)??;
    Some((Located { candidate, content, signature, version }, location))
}

impl Located<'_> {
    /// Caches `pages`, which are the file's first ones. Returns false if the file has changed meanwhile.
    fn fill(&self, pages: &[Page]) -> bool {
        self.content.with_table(|table, slot| {
            let file = &mut table.files[slot];
            if file.is_new() {
                file.signature = Some(self.signature);
            }
            if file.steady_version(&self.candidate.attr) != Some(self.version) {
                return false;
            }
            let page = |number: u64| pages[number as usize].clone();
            table.cache.fill_for_walk(file.source, &(0..pages.len() as u64), true, page);
            table.update_costs(&self.candidate.file.tree.tier);
            true
        })
    }
}
