//! Reading pages from a tier, past the caches.

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;

use super::bytes::Bytes;
use super::reader::Reader;
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{PAGE, Page, Result};
use crate::runtime::Class;
use crate::tier::TierFile;

/// Starts to read the pages in `range`, stopping once it has `wanted` bytes. The future gives the pages that the file
/// has there, and how many bytes they hold. `after_read` runs in the same call to the tier.
pub fn fetch_pages<F: Fn(&TierFile) + Send + 'static>(
    file: &Arc<TierFile>,
    class: Class,
    range: &Range<u64>,
    wanted: usize,
    is_random: bool,
    after_read: F,
) -> impl Future<Output = Result<(Arc<[Page]>, usize)>> + use<F> {
    let (owned, offset, len) = (file.clone(), range.start * PAGE, ((range.end - range.start) * PAGE) as usize);
    let read = file.tier().call(class, move |_| {
        let mut buffer = Buffer::new(len);
        let count = owned.read(offset, &mut buffer, wanted, is_random)?;
        after_read(&owned);
        Ok((buffer, count))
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
    let (pages, count) =
        fetch_pages(file, Class::Query, &pages_of(offset, len), skip + len as usize, true, |_| {}).await?;
    Ok(match count.saturating_sub(skip).min(len as usize) {
        0 => Bytes::default(),
        len => Bytes::new(&pages, offset, len),
    })
}

/// For `fetch_pages`. If another program has changed a local file, the fetch must not join the pages of the old version. A
/// server is not asked, since that would double the time of a miss.
pub fn check_after_read(reader: &Reader) -> impl Fn(&TierFile) + Send + use<> {
    let content = reader.content.clone();
    move |file| {
        if !file.trust().is_remote && file.stat_by_handle().is_ok_and(|attr| content.differs_from(&attr)) {
            let _ = content.check_in_use(file);
        }
    }
}
