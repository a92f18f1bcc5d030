//! Fetching a walk's files from their tier, in the order that causes the fewest seeks.

use std::sync::Arc;

use crate::backend::Advice;
use crate::files::{Candidate, Files, fetch_ahead, is_worth_fetching, open_quietly};
use crate::runtime::Class;

/// The stretch of a disk that one call reads, and so the most that a demand read has to wait for.
const MAX_RUN_BYTES: u64 = 2 << 20;
const MAX_FILES_PER_CALL: usize = 64;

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
            return Ok(vec![fetch_ahead(&files, &only.candidate, only.len)?]);
        }
        // With all the reads in its queue at once, the disk takes them in one pass.
        for Read { candidate, len, .. } in
            run.iter().filter(|read| is_worth_fetching(&files, &read.candidate, read.len))
        {
            let _ = open_quietly(candidate).and_then(|(fd, ..)| fd.advise(0, *len, Advice::WillNeed));
        }
        Ok(run.iter().map(|read| fetch_ahead(&files, &read.candidate, read.len).unwrap_or(false)).collect())
    };
    first.candidate.file.tree.tier.call(Class::Walk, work).await.unwrap_or_else(|_| vec![false; run_len])
}
