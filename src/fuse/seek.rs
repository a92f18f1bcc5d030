//! `SEEK_DATA` and `SEEK_HOLE`. The kernel asks without first writing the pages that a mapping has changed, so a hole
//! in the tier's file may not be a hole.

use std::sync::Arc;

use super::refresh::drop_pages;
use super::server::Server;
use crate::backend::SeekFrom;
use crate::base::{Errno, Result, TTL, errno};
use crate::pool::attrs;
use crate::pool::open::Handle;

/// After this many holes have turned out to be data, the rest of the file is taken for data too.
const MAX_ROUNDS: usize = 8;
/// No file reaches beyond this offset.
const END: u64 = i64::MAX as u64;

pub async fn seek(server: &Arc<Server>, handle: &Handle, position: SeekFrom) -> Result<u64> {
    let mut written_out = 0..0;
    for _ in 0..MAX_ROUNDS {
        let found = handle.file.seek(position).await;
        let hole = match (position, &found) {
            _ if !handle.view.may_have_dirty_pages() => return found,
            (SeekFrom::Data(offset), Ok(data)) => offset..*data,
            (SeekFrom::Data(offset), Err(errno!(NXIO))) => offset..END,
            (_, Ok(start)) => *start..handle.file.seek(SeekFrom::Data(*start)).await.unwrap_or(END),
            (_, Err(_)) => return found,
        };
        if hole.is_empty() || (written_out.start <= hole.start && hole.end <= written_out.end) {
            return found;
        }
        if !drop_pages(server, handle.node, hole.clone(), TTL).await {
            break;
        }
        written_out = hole;
    }
    // It is never wrong to say that there are no holes.
    let size = attrs::get(&server.pool, handle.node).await?.attr.size;
    match position {
        SeekFrom::Data(offset) if offset < size => Ok(offset),
        SeekFrom::Hole(offset) if offset < size => Ok(size),
        _ => Err(Errno::NXIO.into()),
    }
}
