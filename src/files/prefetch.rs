//! Reading the start of a file from its tier into the caches before any program has opened it.
//!
//! One call to the tier opens the file, reads it and closes it, so no descriptor outlives the call.

use std::sync::Arc;

use super::candidate::{Candidate, device_for};
use super::content::Content;
use super::fetch::into_pages;
use super::inspect::read_would_move_atime;
use super::service::Files;
use super::table::{File, Readers, throughput};
use crate::backend::{Advice, Attr, Descriptor, Fd, OFlags};
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Result, errno};
use crate::cache::Pattern;
use crate::cache::walk::Device;
use crate::runtime::Class;
use crate::tier::{TierFd, TierFile};

/// The stretch of a disk that one call reads, and so the most that a demand read has to wait for.
const MAX_RUN_BYTES: u64 = 2 << 20;
const MAX_FILES_PER_CALL: usize = 64;

fn is_worth_fetching(files: &Files, candidate: &Candidate, len: u64) -> bool {
    device_for(files, candidate, len, true) == Some(Device::Tier)
}

/// Reading the first `len` bytes of a file.
#[derive(Clone)]
pub struct Read {
    pub candidate: Arc<Candidate>,
    pub len: u64,
    /// Where the file starts on its disk, in bytes.
    pub first_block: Option<u64>,
}

impl Read {
    /// Sorts reads into the order that causes the fewest seeks.
    pub fn place(&self) -> (Option<u64>, u64) {
        (self.first_block, self.candidate.attr.inode.number)
    }
}

/// The `first_block` of each of `reads`, which are of one tier.
pub async fn locate(reads: &[Read]) -> Vec<Option<u64>> {
    let first_block = |read: &Read| open_quietly(&read.candidate).ok()?.0.first_block();
    let mut blocks = Vec::with_capacity(reads.len());
    for chunk in reads.chunks(MAX_FILES_PER_CALL) {
        let (tier, owned) = (&chunk[0].candidate.file.tree.tier, chunk.to_vec());
        let found = tier.call(Class::Walk, move |_| Ok(owned.iter().map(first_block).collect()));
        blocks.extend(found.await.unwrap_or_else(|_| vec![None; chunk.len()]));
    }
    blocks
}

/// Carries out the first of `reads`, which are of one tier and sorted, and those that lie close behind it on its disk.
/// Returns whether each of those has brought anything in.
pub async fn fetch_run(files: &Arc<Files>, reads: &[Read]) -> Vec<bool> {
    let Some(first) = reads.first() else { return Vec::new() };
    let is_close = |read: &&Read| {
        let blocks = first.first_block.zip(read.first_block);
        blocks.is_some_and(|(start, block)| block.saturating_sub(start).saturating_add(read.len) <= MAX_RUN_BYTES)
    };
    let run_len = 1 + reads[1..].iter().take(MAX_FILES_PER_CALL - 1).take_while(is_close).count();
    let (files, run) = (files.clone(), reads[..run_len].to_vec());
    let work = move |_: &_| {
        if let [only] = &run[..] {
            // The tier must hear of a failure, to try again as the caller, or to find that it is offline.
            return Ok(vec![fetch(&files, &only.candidate, only.len)?]);
        }
        // With all the reads in its queue at once, the disk takes them in one pass.
        for Read { candidate, len, .. } in
            run.iter().filter(|read| is_worth_fetching(&files, &read.candidate, read.len))
        {
            let _ = open_quietly(candidate).and_then(|(fd, ..)| fd.advise(0, *len, Advice::WillNeed));
        }
        Ok(run.iter().map(|read| fetch(&files, &read.candidate, read.len).unwrap_or(false)).collect())
    };
    first.candidate.file.tree.tier.call(Class::Walk, work).await.unwrap_or_else(|_| vec![false; run_len])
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
fn open_quietly(candidate: &Candidate) -> Result<(Fd, Fd, Attr)> {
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
fn fetch(files: &Files, candidate: &Candidate, len: u64) -> Result<bool> {
    let (tree, inode) = (&candidate.file.tree, candidate.attr.inode);
    let path = candidate.file.path().filter(|_| is_worth_fetching(files, candidate, len));
    let Some((path, claim)) = path.and_then(|path| Some((path, files.prefetches.claim(path)?))) else {
        return Ok(false);
    };
    let content = Content::of(&files.cache, &tree.tier, inode);
    content.prepare_open(&tree.tier, inode);
    let open = || {
        let (fd, found, attr) = open_quietly(candidate)?;
        candidate.file.finish_open(found, tree.open_file(TierFd::new(&tree.tier, fd), &attr, false), attr)
    };
    let (file, attr) = content.check(open)?;
    content.with_file(|known| known.readers = Readers::current());
    if claim.unless_cancelled(|| content.opened_by_path(&tree.tier, inode, path)).is_none() {
        return Ok(false);
    }
    let version = |known: &mut File| known.steady_version(&attr);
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
        if let Some((ssd, origin)) = content.cache().ssd.as_ref().zip(known.origin()) {
            ssd.offer(&origin, range.start, &pages, Pattern::Random, throughput(file.tier()));
        }
        table.cache.fill_for_walk(known.source, &range, false, |number| pages[(number - range.start) as usize].clone());
        table.update_costs(file.tier());
        true
    }))
}
