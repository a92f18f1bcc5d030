//! `SEEK_DATA` and `SEEK_HOLE`. The kernel asks without first writing the pages that a mapping has changed, so a hole
//! in the tier's file may not be a hole.

use super::passthrough::OpenFile;
use super::state::Kernel;
use crate::backend::SeekFrom;
use crate::base::{Errno, Result, TTL, errno};
use crate::pool::attrs;
use crate::runtime::task;

/// After this many holes have turned out to be data, the rest of the file is taken for data too.
const MAX_ROUNDS: usize = 8;
/// No file reaches beyond this offset.
const END: u64 = i64::MAX as u64;

impl Kernel {
    pub async fn seek(&self, open: &OpenFile, position: SeekFrom) -> Result<u64> {
        let (node, file) = (open.handle.node, &open.handle.file);
        let mut written_out = 0..0;
        for _ in 0..MAX_ROUNDS {
            let found = file.seek(position).await;
            if !self.table.lock().file(node).is_some_and(|opened| opened.may_have_dirty_pages()) {
                return found;
            }
            let hole = match (position, &found) {
                (SeekFrom::Data(offset), Ok(data)) => offset..*data,
                (SeekFrom::Data(offset), Err(errno!(NXIO))) => offset..END,
                (_, Ok(start)) => *start..file.seek(SeekFrom::Data(*start)).await.unwrap_or(END),
                (_, Err(_)) => return found,
            };
            if hole.is_empty() || (written_out.start <= hole.start && hole.end <= written_out.end) {
                return found;
            }
            if task::timeout(TTL, self.lanes.drop_pages(file.tier().id, node, hole.clone())).await.is_none() {
                break;
            }
            written_out = hole;
        }

        // It is never wrong to say that there are no holes.
        let size = attrs::get(&self.pool, node).await?.attr.size;
        match position {
            SeekFrom::Data(offset) if offset < size => Ok(offset),
            SeekFrom::Hole(offset) if offset < size => Ok(size),
            _ => Err(Errno::NXIO.into()),
        }
    }
}
