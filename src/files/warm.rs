//! Copying a file to the SSD cache before anyone reads it.

use std::ops::Range;

use super::fetch::{check_after_read, fetch_pages};
use super::reader::Reader;
use super::table::File;
use crate::backend::Caller;
use crate::base::ranges::{WHOLE_FILE, pages_of};
use crate::base::{Errno, Error, PAGE, Result};
use crate::runtime::{Class, task};

/// Copies `bytes` of the file. Returns where the copy ends, which is no further than the file's end. EAGAIN if the file
/// changes meanwhile.
pub async fn warm_range(reader: &Reader, mut bytes: Range<u64>) -> Result<u64> {
    while !bytes.is_empty() {
        match warm_piece(reader, bytes.start).await? {
            end if end <= bytes.start => break,
            end => bytes.start = end,
        }
    }
    Ok(bytes.start)
}

/// Copies the whole file. The caller has set the file's `is_warming`.
pub fn warm_in_background(reader: Reader) {
    task::spawn(Caller::carried().scope(async move {
        let _ = warm_range(&reader, WHOLE_FILE).await;
        reader.content.with_file(|file| file.is_warming = false);
    }));
}

/// Copies as much from `offset` on as the tier reads at once, and returns where that ends.
async fn warm_piece(reader: &Reader, offset: u64) -> Result<u64> {
    let tier = reader.file.tier();
    let ssd = reader.content.cache().ssd_for(tier).ok_or(Errno::INVAL)?;
    let snapshot = |file: &mut File| {
        let origin = file.origin().filter(|_| !file.may_be_replaced(reader.opened))?;
        Some(((origin.key.clone(), file.now()), origin))
    };
    let (before, origin) = reader.content.with_file(snapshot).ok_or(Errno::AGAIN)?;
    let size = origin.version.size;
    let offset = offset.min(size) / PAGE * PAGE;
    let end = size.min(offset + tier.meter.profile.largest_read);
    let (pages, expected_len) = (pages_of(offset, end - offset), (end - offset) as usize);
    if pages.is_empty() || ssd.has(&origin, &pages) {
        return Ok(end);
    }
    let (fetched, count) =
        fetch_pages(&reader.file, Class::Prefetch, &pages, expected_len, false, check_after_read(reader)).await?;
    // The pages are queued under the cache's lock, so any later change finds them queued and cancels them.
    let inserted = reader.content.with_file(|file| {
        let is_unchanged = snapshot(file).is_some_and(|(after, _)| after == before) && count == expected_len;
        is_unchanged.then(|| ssd.insert(&origin, pages.start, &fetched))
    });
    let written = task::timeout(tier.config().timeout, inserted.ok_or(Errno::AGAIN)?).await;
    written.ok_or_else(|| Error::because(Errno::TIMEDOUT, "the SSD cache did not write the pages in time"))??;
    Ok(end)
}
