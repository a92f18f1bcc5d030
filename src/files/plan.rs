//! Deciding how to answer a read: from cached pages, from fetches that are under way, and with one new fetch. A stream
//! also gets fetches ahead of it. This runs under the cache's lock, and does no I/O.

use std::ops::Range;

use futures_channel::oneshot;
use futures_util::FutureExt;
use smallvec::{SmallVec, smallvec};

use super::bytes::Bytes;
use super::table::{Epoch, Fetch, Fetched, File, Table};
use crate::base::ranges::{overlap, pages_of};
use crate::base::{PAGE, Page, TTL};
use crate::cache::Pattern;
use crate::ssd_cache::{Location, Origin, SsdCache};
use crate::tier::Tier;

pub struct Read<'a> {
    pub tier: &'a Tier,
    pub ssd: Option<&'a SsdCache>,
    /// The epoch in which the reader's handle was opened.
    pub opened: Epoch,
    /// The handle has no descriptor yet, so nothing keeps its inode number from going to another file.
    pub is_deferred: bool,
    pub offset: u64,
    pub len: u64,
    pub may_read_ahead: bool,
}

/// A fetch that has been announced to other readers, and that the holder must therefore run.
pub struct FetchJob {
    pub fetch: Fetch,
    /// The pages that a program is waiting for. Empty for a fetch ahead of a stream.
    pub asked: Range<u64>,
    pub pattern: Pattern,
    /// How many bytes the file has in the fetch's pages, according to its signature.
    pub expected_len: usize,
    /// Where the SSD cache has the pages, if it has all of them.
    pub on_ssd: Option<Location>,
    pub finish: oneshot::Sender<Fetched>,
}

#[derive(Default)]
pub struct Plan {
    /// The answer, with the pages that were cached filled in.
    pub bytes: Bytes,
    /// Other readers' fetches that will bring some of the missing pages.
    pub joined: Vec<Fetch>,
    /// The fetch for the remaining pages.
    pub own: Option<FetchJob>,
    pub ahead: Vec<FetchJob>,
    pub is_sequential: bool,
}

/// What all the fetches of one read have in common.
struct Fetcher<'a> {
    file_size: u64,
    pattern: Pattern,
    ssd: Option<(&'a SsdCache, Origin)>,
}

impl Fetcher<'_> {
    fn start(&self, file: &mut File, pages: Range<u64>, asked: Range<u64>) -> FetchJob {
        let on_ssd = self.ssd.as_ref().and_then(|(ssd, origin)| ssd.locate(origin, &pages, self.pattern));
        let expected_len = (self.file_size.min(pages.end * PAGE) - pages.start * PAGE) as usize;
        let (finish, done) = oneshot::channel();
        let fetch = Fetch { pages, done: done.shared() };
        file.fetches.push(fetch.clone());
        FetchJob { fetch, asked, pattern: self.pattern, expected_len, on_ssd, finish }
    }

    fn is_on_ssd(&self, pages: &Range<u64>) -> bool {
        self.ssd.as_ref().is_some_and(|(ssd, origin)| ssd.has(origin, pages))
    }
}

/// `None` if the cache cannot answer for the file. Unless the file `was_just_checked` against its tier, that includes a
/// file whose last check is older than the TTL.
pub fn plan(table: &mut Table, slot: usize, read: &Read<'_>, was_just_checked: bool) -> Option<Plan> {
    let file_size = trusted_size(&table.files[slot], read, was_just_checked)?;
    let len = read.len.min(file_size.saturating_sub(read.offset));
    if len == 0 {
        return Some(Plan::default());
    }
    table.record(slot, read.tier, false, read.offset, len);
    let (file, cache) = (&mut table.files[slot], &mut table.cache);
    let (source, wanted, in_file) = (file.source, pages_of(read.offset, len), pages_of(0, file_size));
    let (pattern, ahead) = cache.classify(source.tier, &mut file.streams, &wanted);
    let ahead = if read.may_read_ahead { ahead } else { 0..0 };
    let mut pages: SmallVec<[Option<Page>; 4]> = smallvec![None; (wanted.end - wanted.start) as usize];
    let found = |number: u64, page: &Page| pages[(number - wanted.start) as usize] = Some(page.clone());
    let rereads = cache.read(source, pattern, &wanted, found);
    let bytes = Bytes { pages, skip: (read.offset % PAGE) as usize, len: len as usize };
    let mut plan = Plan { bytes, is_sequential: pattern == Pattern::Sequential, ..Plan::default() };

    let (missing, missing_count) = join_fetches(&mut plan, file, &wanted);
    let needs_fetch = missing_count > 0 || !ahead.is_empty();
    let ssd = if needs_fetch { read.ssd.and_then(|ssd| Some((ssd, file.trusted_origin(read.tier)?))) } else { None };
    let fetcher = Fetcher { file_size, pattern, ssd };
    if missing_count > 0 {
        let widened = overlap(&cache.miss(source, pattern, &missing, missing_count), &in_file);
        // On the SSD, the neighbours of a random read are no cheaper to fetch now than later.
        let is_narrow = fetcher.is_on_ssd(&missing) && (!plan.is_sequential || !fetcher.is_on_ssd(&widened));
        plan.own = Some(fetcher.start(file, if is_narrow { missing } else { widened }, wanted));
    }
    let mut ahead = overlap(&ahead, &in_file);
    while !ahead.is_empty() {
        let end = ahead.end.min(ahead.start + read.tier.meter.profile.largest_read / PAGE);
        // Each fetch comes wholly from the SSD cache or wholly from the tier.
        let end = fetcher.ssd.as_ref().map_or(end, |(ssd, origin)| ssd.run_end(origin, &(ahead.start..end)));
        let mut piece = cache.trim(source, ahead.start..end);
        while let Some(fetch) = file.fetches.iter().find(|fetch| fetch.pages.contains(&piece.start)) {
            piece.start = fetch.pages.end;
        }
        if !piece.is_empty() {
            plan.ahead.push(fetcher.start(file, piece, 0..0));
        }
        ahead.start = end;
    }

    // A stream's prefetched pages took the device as long as misses would have, so only its rereads save time.
    let misses_saved = if plan.is_sequential { rereads } else { u64::from(plan.bytes.is_complete()) };
    let costs = table.costs(read.tier);
    costs.saved_seconds[pattern as usize] += misses_saved as f64 * costs.miss_seconds[pattern as usize];
    Some(plan)
}

/// The file's size, if its cached pages and its signature can be trusted for this read.
fn trusted_size(file: &File, read: &Read<'_>, was_just_checked: bool) -> Option<u64> {
    if file.may_be_replaced(read.opened) || (read.is_deferred && file.epoch != read.opened) {
        return None;
    }
    let size = file.signature?.version.size;
    let needs_check = !was_just_checked && file.checked_at.is_none_or(|checked| checked.elapsed() >= TTL);
    // A short answer tells the kernel that the file ends there, which a change that is under way may have made untrue.
    let is_end_in_doubt =
        read.offset.saturating_add(read.len) > size && (file.is_changing() || file.checked_at.is_none());
    (!needs_check && !is_end_in_doubt).then_some(size)
}

/// Adds to `plan` the fetches that are already bringing pages that it lacks. Returns the range that spans the other
/// missing pages, and how many of those there are.
fn join_fetches(plan: &mut Plan, file: &File, wanted: &Range<u64>) -> (Range<u64>, u64) {
    let (mut span, mut count) = (0..0, 0);
    for (number, _) in wanted.clone().zip(&plan.bytes.pages).filter(|(_, page)| page.is_none()) {
        if plan.joined.iter().any(|fetch| fetch.pages.contains(&number)) {
            continue;
        }
        if let Some(fetch) = file.fetches.iter().find(|fetch| fetch.pages.contains(&number)) {
            plan.joined.push(fetch.clone());
            continue;
        }
        span = if count == 0 { number } else { span.start }..number + 1;
        count += 1;
    }
    (span, count)
}
