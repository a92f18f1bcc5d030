//! Reading pages from a tier, past the caches.

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;

use super::bytes::Bytes;
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{PAGE, Page, Result};
use crate::runtime::Class;
use crate::tier::TierFile;

/// Starts to read the pages in `range`, stopping once it has `wanted` bytes. The future gives the pages that the file
/// has there, and how many bytes they hold.
pub fn fetch_pages(
    file: &Arc<TierFile>,
    class: Class,
    range: &Range<u64>,
    wanted: usize,
    is_random: bool,
) -> impl Future<Output = Result<(Arc<[Page]>, usize)>> + use<> {
    let (owned, offset, len) = (file.clone(), range.start * PAGE, ((range.end - range.start) * PAGE) as usize);
    let read = file.tier().call(class, move |_| {
        let mut buffer = Buffer::new(len);
        owned.read(offset, &mut buffer, wanted, is_random).map(|count| (buffer, count))
    });
    // The copy into pages comes after the call has ended, so that the device can be at the next call meanwhile.
    read.map(|outcome| outcome.map(|(buffer, count)| (into_pages(buffer, count), count)))
}

/// The first `count` bytes of `buffer`. The last page is padded with zeros.
pub fn into_pages(mut buffer: Buffer, count: usize) -> Arc<[Page]> {
    let padded = count.next_multiple_of(PAGE as usize);
    buffer[count..padded].fill(0);
    buffer[..padded].as_chunks().0.iter().map(|page| Arc::new(*page)).collect()
}

/// Reads just the pages that hold `len` bytes from `offset`.
pub async fn read_uncached(file: &Arc<TierFile>, offset: u64, len: u64) -> Result<Bytes> {
    let skip = (offset % PAGE) as usize;
    let (pages, count) = fetch_pages(file, Class::Query, &pages_of(offset, len), skip + len as usize, true).await?;
    Ok(match count.saturating_sub(skip).min(len as usize) {
        0 => Bytes::default(),
        len => Bytes::new(&pages, offset, len),
    })
}
