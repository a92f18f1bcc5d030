//! Bringing the start of one file into the caches before any program has opened it. `prefetch/` says which file, and when.
//!
//! From the tier, one call opens the file, reads it and closes it, so no descriptor outlives the call. From the SSD cache,
//! the pages count as unchecked, so an open validates them like any that were cached long ago.

use super::content::{Content, Occasion};
use super::fetch::into_pages;
use super::file_ref::FileRef;
use super::inspect::read_would_move_atime;
use super::service::Files;
use super::signature::Signature;
use super::table::{File, Readers, Steady, throughput};
use crate::backend::{Attr, Descriptor, Fd, OFlags};
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Page, Result, errno};
use crate::cache::{Device, Pattern};
use crate::ssd_cache::{Location, SsdCache};
use crate::tier::{TierFd, TierFile};
use std::sync::Arc;

/// A regular file of a slow tier, reached by its path, and the attributes that it was last seen with.
#[derive(Clone)]
pub struct Candidate {
    pub file: FileRef,
    pub attr: Attr,
}

/// Where to fetch the first `len` bytes of the file from. `None` if the RAM cache has them, or would not keep them. Unless
/// the walk `may_use_tier`, any part that the SSD cache has is worth a try.
pub fn device_for(files: &Files, Candidate { file, attr }: &Candidate, len: u64, may_use_tier: bool) -> Option<Device> {
    let (tier, len) = (&file.tree.tier, len.min(attr.size));
    let is_changing = file.tree.tier.writers.has(attr.inode)
        || files.has_pending_writes(&file.tree, attr.inode)
        || Signature::of(attr, tier.fs.trust_of(attr.inode)).is_racy;
    if is_changing || len == 0 {
        return None;
    }
    let path = file.path()?;
    let is_in_ram = files.cache.bytes_in_ram(tier, attr) >= len && !files.knows_other_version(&file.tree, attr);
    let is_unreconciled =
        path.parent().zip(path.file_name()).is_some_and(|(dir, name)| files.is_unreconciled(dir, name));
    if is_in_ram || is_unreconciled {
        return None;
    }
    // A file that was fetched ahead has no miss, and would never reach a cache that takes only whole files.
    let may_use_tier = may_use_tier && !files.cache.ssd_for(tier).is_some_and(|ssd| ssd.takes_whole_files());
    let on_ssd = if tier.trusts_versions(attr.inode) { files.cache.bytes_on_ssd(tier, attr, path) } else { 0 };
    match on_ssd {
        on_ssd if on_ssd < len && may_use_tier => Some(Device::Tier),
        0 => None,
        _ => Some(Device::SsdCache),
    }
}

pub fn is_worth_fetching(files: &Files, candidate: &Candidate, len: u64) -> bool {
    device_for(files, candidate, len, true) == Some(Device::Tier)
}

/// Frees the pages of a file that were fetched ahead and never read.
pub fn cull(files: &Files, Candidate { file, attr }: &Candidate) {
    files.cache.with_table(|table| {
        if let Some(&slot) = table.slots.get(&(file.tree.tier.id, attr.inode)) {
            table.cache.cull_walked(table.files[slot].source);
        }
    });
}

/// Blocks. Opens the file in a way that no other program can notice. Also returns a descriptor that only names the file.
pub fn open_quietly(candidate: &Candidate) -> Result<(Fd, Fd, Attr)> {
    let (found, attr) = candidate.file.resolve()?;
    Ok((reopen_quietly(candidate, &*found, &attr)?, found, attr))
}

fn reopen_quietly(candidate: &Candidate, found: &dyn Descriptor, attr: &Attr) -> Result<Fd> {
    let (tier, flags) = (&candidate.file.tree.tier, OFlags::RDONLY | OFlags::LARGEFILE);
    if found.has_write_lease() {
        return Err(Errno::AGAIN.into());
    }
    // A server sets access times by its own rules, whatever the flag says.
    let may_do_without_flag =
        || tier.fs.trust_of(attr.inode).is_server || !read_would_move_atime(tier.fs.atime(), attr);
    match found.reopen(flags | OFlags::NOATIME) {
        Err(errno!(PERM)) if may_do_without_flag() => found.reopen(flags),
        outcome => outcome,
    }
}

/// Blocks. Returns false if there was nothing to read, or if the file has changed meanwhile.
pub fn fetch_ahead(files: &Files, candidate: &Candidate, len: u64) -> Result<bool> {
    let (tree, inode) = (&candidate.file.tree, candidate.attr.inode);
    let Some(path) = candidate.file.path() else { return Ok(false) };
    if !is_worth_fetching(files, candidate, len) {
        return Ok(false);
    }
    let Some(claim) = files.prefetches.claim(path) else { return Ok(false) };
    let content = Content::of(&files.cache, &tree.tier, inode);
    content.prepare_open(&tree.tier, inode);
    let open = || {
        let (fd, found, attr) = open_quietly(candidate)?;
        candidate.file.finish_open(found, tree.open_file(TierFd::new(&tree.tier, fd), &attr, false), attr)
    };
    let (file, attr) = content.check(Occasion::FetchAhead, open)?;
    content.with_file(|known| known.readers = Readers::current());
    if claim.unless_cancelled(|| content.opened_by_path(&tree.tier, inode, path)).is_none() {
        return Ok(false);
    }
    let version = |known: &mut File| known.steady_as(&attr);
    let Some(before) = content.with_file(version) else { return Ok(false) };
    let end = len.min(attr.size);
    for offset in (0..end).step_by(tree.tier.meter.profile.largest_read as usize) {
        let piece_end = attr.size.min(end.next_multiple_of(PAGE)).min(offset + tree.tier.meter.profile.largest_read);
        if !fetch_piece(&content, &file, offset, piece_end - offset, |known| version(known) == Some(before))? {
            return Ok(offset > 0);
        }
    }
    Ok(end > 0)
}

/// Blocks. Reads `len` bytes from `offset`, and caches them if the file `is_unchanged` by then.
fn fetch_piece(
    content: &Content,
    file: &TierFile,
    offset: u64,
    len: u64,
    is_unchanged: impl Fn(&mut File) -> bool,
) -> Result<bool> {
    let (range, mut buffer) = (pages_of(offset, len), Buffer::new(len.next_multiple_of(PAGE) as usize));
    let count = file.read(offset, &mut buffer, len as usize, true)?;
    let pages = into_pages(buffer, count);
    Ok(content.with_table(|table, slot| {
        let known = &mut table.files[slot];
        if count as u64 != len || !is_unchanged(known) {
            return false;
        }
        if let Some((ssd, origin)) = content.cache().ssd.as_ref().zip(known.trusted_origin(file.tier())) {
            ssd.offer(&origin, range.start, &pages, Pattern::Random, throughput(file.tier()));
        }
        table.cache.fill_for_walk(known.source, &range, false, |number| pages[(number - range.start) as usize].clone());
        table.note_fetch(file.tier());
        true
    }))
}

/// A file whose pages have been found in the SSD cache, and are being read.
pub struct Located<'a> {
    candidate: &'a Candidate,
    content: Arc<Content>,
    signature: Signature,
    /// From when the pages were located.
    steady: Steady,
}

/// `None` unless the SSD cache has all of the first `len` bytes, in the only version that the RAM cache knows of.
pub fn locate_on_ssd<'a>(
    files: &Files,
    ssd: &SsdCache,
    candidate: &'a Candidate,
    len: u64,
) -> Option<(Located<'a>, Location)> {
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
            return file.steady_as(attr);
        }
        file.ssd_key = Some(origin.key.clone());
        Some(file.now())
    };
    // The version is taken first, so that any change which could outdate the location shows in it.
    let locate = || Some((content.with_file(version)?, ssd.locate_unchecked(&origin, &pages, Pattern::Random)?));
    let (steady, location) = claim.unless_cancelled(locate)??;
    Some((Located { candidate, content, signature, steady }, location))
}

impl Located<'_> {
    /// Caches `pages`, which are the file's first ones. Returns false if the file has changed meanwhile.
    pub fn fill(&self, pages: &[Page]) -> bool {
        self.content.with_table(|table, slot| {
            let file = &mut table.files[slot];
            if file.is_new() {
                file.signature = Some(self.signature);
            }
            if file.steady_as(&self.candidate.attr) != Some(self.steady) {
                return false;
            }
            let page = |number: u64| pages[number as usize].clone();
            table.cache.fill_for_walk(file.source, &(0..pages.len() as u64), true, page);
            table.update_costs(&self.candidate.file.tree.tier);
            true
        })
    }
}
