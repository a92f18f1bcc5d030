//! Reading a file through the RAM and SSD caches, by carrying out a `Plan`.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::{Either, FutureExt};

use super::bytes::Bytes;
use super::content::Content;
use super::fetch::{check_after_read, fetch_pages, read_uncached};
use super::plan::{FetchJob, Plan, Read, plan};
use super::reader::Reader;
use super::table::{Fetched, throughput};
use super::warm::warm_in_background;
use crate::backend::{Caller, Version};
use crate::base::ranges::{overlap, pages_of};
use crate::base::{Errno, Error, Result, errno};
use crate::cache::Pattern;
use crate::names::OfflineEntry;
use crate::runtime::{Class, task};
use crate::ssd_cache::Origin;
use crate::tier::Tier;

/// Gives fewer than `len` bytes only at the end of the file.
pub async fn read(reader: &Reader, offset: u64, len: u64, may_read_ahead: bool) -> Result<Bytes> {
    let Reader { file, content, opened, .. } = reader;
    let try_plan = |was_just_checked: bool| {
        let (tier, ssd, is_deferred) = (file.tier(), content.cache().ssd.as_deref(), file.is_deferred());
        let request = Read { tier, ssd, opened: *opened, is_deferred, offset, len, may_read_ahead };
        content.with_table(|table, slot| plan(table, slot, &request, was_just_checked))
    };
    let planned = match try_plan(false) {
        None if Box::pin(check(reader)).await? => try_plan(true),
        planned => planned,
    };
    let Some(Plan { mut bytes, joined, own, ahead, is_sequential }) = planned else {
        return read_uncached(file, offset, len).await;
    };
    // The reader's own fetch is queued before the prefetches.
    let own = own.map(|job| start_fetch(reader, job));
    for job in ahead {
        task::spawn(start_fetch(reader, job).map(drop));
    }
    let wanted = pages_of(offset, bytes.len as u64);
    let mut fill_in = |fetched: &Range<u64>, pages: Fetched| {
        let Some(pages) = pages else { return };
        for number in overlap(fetched, &wanted) {
            let page = || pages[(number - fetched.start) as usize].clone();
            bytes.pages[(number - wanted.start) as usize].get_or_insert_with(page);
        }
    };
    if let Some(own) = own {
        let (fetched, pages) = own.await;
        fill_in(&fetched, pages);
    }
    for fetch in joined {
        fill_in(&fetch.pages, fetch.done.await.ok().flatten());
        // The cache counts this as the use that the prefetch was for.
        let pattern = if is_sequential { Pattern::Sequential } else { Pattern::Random };
        let used = overlap(&fetch.pages, &wanted);
        content.with_table(|table, slot| table.cache.read(table.files[slot].source, pattern, &used, |_, _| {}));
    }
    // A fetch can be cancelled by a change, or fail on neighbouring pages when the wanted ones are readable.
    if bytes.is_complete() { Ok(bytes) } else { read_uncached(file, offset, len).await }
}

/// Compares the caches with the file as it is now. Returns false if the cached pages cannot be validated any more.
async fn check(reader: &Reader) -> Result<bool> {
    if reader.is_still_lazy().await {
        return Ok(true);
    }
    let Reader { file, content, .. } = reader.clone();
    let check = move |_: &Arc<Tier>| content.check_in_use(&file);
    match reader.file.tier().call(Class::Query, check).await {
        Ok(_) => Ok(true),
        // The file has lost its name before it was opened on its tier. Its cached version is all that is left of it.
        Err(errno!(STALE)) if reader.file.is_deferred() => Ok(true),
        Err(error) if reader.file.has_lost_name(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Queues a fetch. The future puts the fetched pages into the caches, and must be run to its end.
fn start_fetch(reader: &Reader, job: FetchJob) -> impl Future<Output = (Range<u64>, Fetched)> + use<> {
    let FetchJob { fetch, asked, pattern, expected_len, on_ssd, finish } = job;
    let class = if asked.is_empty() { Class::Prefetch } else { Class::Query };
    let (reader, is_random) = (reader.clone(), pattern == Pattern::Random);
    let first_try = match reader.content.cache().ssd.as_ref().zip(on_ssd) {
        Some((ssd, location)) => Either::Left(ssd.read(location, class)),
        None => Either::Right(fetch_pages(
            &reader.file,
            class,
            &fetch.pages,
            expected_len,
            is_random,
            check_after_read(&reader),
        )),
    };
    Caller::carried().scope(async move {
        let (outcome, is_from_tier) = match first_try {
            Either::Left(from_ssd) => match from_ssd.await {
                Ok(pages) => (Ok((pages, expected_len)), false),
                Err(_) => (
                    fetch_pages(&reader.file, class, &fetch.pages, expected_len, is_random, check_after_read(&reader))
                        .await,
                    true,
                ),
            },
            Either::Right(from_tier) => (from_tier.await, true),
        };
        let (tier, ssd) = (reader.file.tier(), reader.content.cache().ssd.as_ref().filter(|_| is_from_tier));
        let mut wants_whole_file = false;
        let fetched = reader.content.with_table(|table, slot| {
            let file = &mut table.files[slot];
            // If the fetch is no longer listed, a change has overlapped it.
            let position = file.fetches.iter().position(|other| other.done.ptr_eq(&fetch.done))?;
            file.fetches.swap_remove(position);
            let (pages, count) = outcome.ok()?;
            if count != expected_len {
                file.checked_at = None;
                return None;
            }
            if let Some((ssd, origin)) = ssd.and_then(|ssd| Some((ssd, file.trusted_origin(tier)?))) {
                ssd.offer(&origin, fetch.pages.start, &pages, pattern, throughput(tier));
                wants_whole_file = ssd.wants_whole(&origin, pattern) && !std::mem::replace(&mut file.is_warming, true);
            }
            let page = |number: u64| pages[(number - fetch.pages.start) as usize].clone();
            table.cache.fill(file.source, pattern, &fetch.pages, &asked, !is_from_tier, page);
            table.note_fetch(tier);
            Some(pages)
        });
        let _ = finish.send(fetched.clone());
        if wants_whole_file {
            warm_in_background(reader);
        }
        (fetch.pages, fetched)
    })
}

/// Reads a pinned file from the SSD cache alone, in the version that its offline `entry` describes.
pub async fn read_offline(content: &Content, entry: &OfflineEntry, offset: u64, len: u64) -> Result<Bytes> {
    let fail = |problem: &str| Error::because(Errno::IO, format!("the tier is offline, and {problem}"));
    if content.differs_from(&entry.attr) {
        return Err(fail("the file has changed since its pinned copy was made"));
    }
    let incomplete = || fail("the pinned copy in the SSD cache is incomplete");
    let ssd = content.cache().ssd.as_ref().ok_or_else(incomplete)?;
    let origin = Origin { key: entry.ssd_key.clone(), version: Version::of(&entry.attr), is_recent: false };
    // `locate` would drop any other version that the cache has, so this is asked first.
    if ssd.bytes_held(&origin.key, origin.version) == 0 && entry.attr.size > 0 {
        return Err(incomplete());
    }
    let len = len.min(entry.attr.size.saturating_sub(offset));
    if len == 0 {
        return Ok(Bytes::default());
    }
    let location = ssd.locate(&origin, &pages_of(offset, len), Pattern::Random).ok_or_else(incomplete)?;
    let pages = ssd.read(location, Class::Query).await;
    let pages = pages.map_err(|error| fail(&format!("the pinned copy cannot be read: {error}")))?;
    Ok(Bytes::new(&pages, offset, len as usize))
}
