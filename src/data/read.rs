//! A read: hits, then fetches that are under way, then one fetch of its own, with more started ahead of a stream.

use std::ops::Range;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::{Either, FutureExt, Shared};
use smallvec::{SmallVec, smallvec};

use super::{Content, Epoch, Page, State, overlap, pages_of};
use crate::base::buffer::Buffer;
use crate::base::{Result, TTL, task};
use crate::cache::Pattern;
use crate::config::PAGE;
use crate::ssd_cache::{Location, SsdCache};
use crate::tier::{Caller, Class, TierFile};

/// A fetch's pages, or `None` if they are not to be trusted.
type Fetched = Option<Arc<[Page]>>;

/// A fetch under way. A change takes it off its file's list, and what it brings is then thrown away.
#[derive(Clone)]
pub(super) struct Fetch {
    pub pages: Range<u64>,
    /// It wakes its waiters under a lock of its own, so only a future may send to it or drop the sender.
    done: Shared<oneshot::Receiver<Fetched>>,
}

/// The duty to carry out a fetch.
struct Errand {
    fetch: Fetch,
    /// Empty ahead of a stream.
    asked: Range<u64>,
    pattern: Pattern,
    /// How many bytes the file has there, going by its signature.
    expected: usize,
    /// Where the SSD cache has the pages.
    stored: Option<Location>,
    finish: oneshot::Sender<Fetched>,
}

/// The answer to a read.
#[derive(Default)]
pub struct Bytes {
    /// All are present by the time that the read returns.
    pages: SmallVec<[Option<Page>; 4]>,
    skip: usize,
    len: usize,
}

struct Read<'a> {
    open: &'a TierFile,
    ssd: Option<&'a SsdCache>,
    epoch: Epoch,
    offset: u64,
    len: u64,
}

#[derive(Default)]
struct Plan {
    bytes: Bytes,
    joined: Vec<Fetch>,
    own: Option<Errand>,
    ahead: Vec<Errand>,
    sequential: bool,
}

impl Bytes {
    /// `len` bytes from `offset`, which lies in the first of `pages`.
    pub(super) fn new(pages: &[Page], offset: u64, len: usize) -> Self {
        Self { pages: pages.iter().cloned().map(Some).collect(), skip: (offset % PAGE) as usize, len }
    }

    pub(super) fn copy_of(bytes: &[u8]) -> Self {
        let page = |chunk: &[u8]| {
            let mut page = [0; PAGE as usize];
            page[..chunk.len()].copy_from_slice(chunk);
            Some(Arc::new(page))
        };
        Self { pages: bytes.chunks(PAGE as usize).map(page).collect(), skip: 0, len: bytes.len() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub fn with_slice<T>(&self, use_it: impl FnOnce(&[u8]) -> T) -> T {
        if let [Some(page)] = &self.pages[..] {
            return use_it(&page[self.skip..self.skip + self.len]);
        }
        let mut buffer = Buffer::new(self.pages.len() * PAGE as usize);
        for (chunk, page) in buffer.chunks_mut(PAGE as usize).zip(self.pages.iter().flatten()) {
            chunk.copy_from_slice(&page[..]);
        }
        use_it(&buffer[self.skip..self.skip + self.len])
    }

    fn is_whole(&self) -> bool {
        self.pages.iter().all(Option::is_some)
    }
}

impl Content {
    /// Fewer than `len` bytes only at the end of the file. `epoch` is the one that `file` was opened in.
    pub async fn read(self: &Arc<Self>, file: &Arc<TierFile>, epoch: Epoch, offset: u64, len: u64) -> Result<Bytes> {
        let read = Read { open: file, ssd: self.data.ssd.as_deref(), epoch, offset, len };
        let plan = |patient: bool| self.data.with(|state| state.plan(self.slot, &read, patient));
        let plan = match plan(false) {
            Some(plan) => Some(plan),
            None => {
                let (content, owned) = (self.clone(), file.clone());
                let check = move |_: &Arc<_>| content.check(|| Ok(((), owned.attr_from_server()?)));
                file.tier().call(Class::Query, check).await?;
                plan(true)
            }
        };
        let Some(Plan { mut bytes, joined, own, ahead, sequential }) = plan else {
            return read_around(file, offset, len).await;
        };
        let own = own.map(|errand| self.run(file, epoch, errand));
        ahead.into_iter().for_each(|errand| task::spawn(self.run(file, epoch, errand).map(drop)));
        let wanted = pages_of(offset, bytes.len as u64);
        let mut take = |fetch: &Range<u64>, pages: Fetched| {
            let Some(pages) = pages else { return };
            for number in overlap(fetch, &wanted) {
                let page = || pages[(number - fetch.start) as usize].clone();
                bytes.pages[(number - wanted.start) as usize].get_or_insert_with(page);
            }
        };
        if let Some(own) = own {
            let (range, pages) = own.await;
            take(&range, pages);
        }
        for fetch in joined {
            take(&fetch.pages, fetch.done.await.ok().flatten());
            // This is the use that the prefetch was for.
            let pattern = if sequential { Pattern::Sequential } else { Pattern::Random };
            let state = &mut *self.data.state.lock();
            state.cache.read(state.files[self.slot].source, pattern, &overlap(&fetch.pages, &wanted), |_, _| {});
        }
        // A wider fetch can fail where the bytes asked for are sound.
        if bytes.is_whole() { Ok(bytes) } else { read_around(file, offset, len).await }
    }

    /// Starts a fetch. The future takes its pages into the cache, and must be run.
    fn run(
        self: &Arc<Self>,
        file: &Arc<TierFile>,
        epoch: Epoch,
        errand: Errand,
    ) -> impl Future<Output = (Range<u64>, Fetched)> + use<> {
        let Errand { fetch, asked, pattern, expected, stored, finish } = errand;
        let class = if asked.is_empty() { Class::Prefetch } else { Class::Query };
        let (content, tier) = (self.clone(), file.tier().clone());
        let (file, random) = (file.clone(), pattern == Pattern::Random);
        let read = match self.data.ssd.as_ref().zip(stored) {
            Some((ssd, location)) => Either::Left(ssd.read(location, class)),
            None => Either::Right(read_pages(&file, class, &fetch.pages, expected, random)),
        };
        Caller::current().scope(async move {
            let (outcome, is_new) = match read {
                Either::Left(stored) => match stored.await {
                    Ok(pages) => (Ok((pages, expected)), false),
                    Err(_) => (read_pages(&file, class, &fetch.pages, expected, random).await, true),
                },
                Either::Right(read) => (read.await, true),
            };
            let mut warm_whole = false;
            let fetched = content.data.with(|state| {
                let file = &mut state.files[content.slot];
                let position = file.fetches.iter().position(|other| other.done.ptr_eq(&fetch.done))?;
                file.fetches.swap_remove(position);
                let (pages, count) = outcome.ok()?;
                if count != expected {
                    file.checked = None;
                    return None;
                }
                if let Some((ssd, origin)) =
                    content.data.ssd.as_ref().filter(|_| is_new).and_then(|ssd| Some((ssd, file.origin()?)))
                {
                    ssd.offer(&origin, fetch.pages.start, &pages, pattern, super::throughput(&tier));
                    warm_whole = ssd.wants_whole(&origin, pattern) && !std::mem::replace(&mut file.is_warming, true);
                }
                let page = |number: u64| pages[(number - fetch.pages.start) as usize].clone();
                state.cache.fill(file.source, pattern, &fetch.pages, &asked, page);
                state.reprice(&tier);
                Some(pages)
            });
            let _ = finish.send(fetched.clone());
            if warm_whole {
                content.warm_behind(&file, epoch);
            }
            (fetch.pages, fetched)
        })
    }
}

impl State {
    /// `None` if the cache cannot speak for the file. Unless `patient`, that includes its being due for a check.
    fn plan(&mut self, slot: usize, read: &Read<'_>, patient: bool) -> Option<Plan> {
        let Read { open, ssd, epoch, offset, len } = *read;
        let file = &mut self.files[slot];
        if file.may_be_replaced(open.tier(), epoch) {
            // Nor may the kernel keep what this handle reads.
            file.kernel_epoch = Epoch(0);
            return None;
        }
        file.kernel_epoch = file.kernel_epoch.max(epoch);
        let size = file.signature?.size;
        let due = file.checked.is_none_or(|checked| checked.elapsed() >= TTL);
        // A short answer tells the kernel that the file ends there, which a change under way may have made untrue.
        let end_in_doubt = offset.saturating_add(len) > size && (file.changes % 2 == 1 || file.checked.is_none());
        if (due && !patient) || end_in_doubt {
            return None;
        }
        let len = len.min(size.saturating_sub(offset));
        if len == 0 {
            return Some(Plan::default());
        }
        self.tap.iter_mut().for_each(|tap| tap.note(file, open.tier(), false, offset, len));
        let (source, wanted, in_file) = (file.source, pages_of(offset, len), pages_of(0, size));
        let (pattern, ahead) = self.cache.classify(source.tier, &mut file.streams, &wanted);
        let mut pages: SmallVec<[Option<Page>; 4]> = smallvec![None; (wanted.end - wanted.start) as usize];
        let found = |number: u64, page: &Page| pages[(number - wanted.start) as usize] = Some(page.clone());
        let rereads = self.cache.read(source, pattern, &wanted, found);
        let bytes = Bytes { pages, skip: (offset % PAGE) as usize, len: len as usize };
        let mut plan = Plan { bytes, sequential: pattern == Pattern::Sequential, ..Plan::default() };

        let (mut hull, mut count) = (0..0, 0);
        for number in wanted.clone().filter(|number| plan.bytes.pages[(number - wanted.start) as usize].is_none()) {
            let has_it = |fetch: &&Fetch| fetch.pages.contains(&number);
            if plan.joined.iter().any(|fetch| has_it(&fetch)) {
                continue;
            }
            match file.fetches.iter().find(has_it) {
                Some(fetch) => plan.joined.push(fetch.clone()),
                None => (hull, count) = (if count == 0 { number } else { hull.start }..number + 1, count + 1),
            }
        }
        let ssd = ssd.filter(|_| count > 0 || !ahead.is_empty()).and_then(|ssd| Some((ssd, file.origin()?)));
        let errand = |fetches: &mut Vec<Fetch>, pages: Range<u64>, asked: Range<u64>| {
            let stored = ssd.as_ref().and_then(|(ssd, origin)| ssd.locate(origin, &pages, pattern));
            let (finish, done) = oneshot::channel();
            let expected = (size.min(pages.end * PAGE) - pages.start * PAGE) as usize;
            let fetch = Fetch { pages, done: done.shared() };
            fetches.push(fetch.clone());
            Errand { fetch, asked, pattern, expected, stored, finish }
        };
        if count > 0 {
            let widened = overlap(&self.cache.miss(source, pattern, &hull, count), &in_file);
            // On the SSD, a random read's neighbours are no nearer than any other page.
            let narrow = ssd.as_ref().is_some_and(|(ssd, origin)| {
                ssd.has(origin, &hull) && (!plan.sequential || !ssd.has(origin, &widened))
            });
            plan.own = Some(errand(&mut file.fetches, if narrow { hull } else { widened }, wanted));
        }
        let mut ahead = overlap(&ahead, &in_file);
        while !ahead.is_empty() {
            let end = ahead.end.min(ahead.start + open.tier().meter.profile.largest_read / PAGE);
            let end = ssd.as_ref().map_or(end, |(ssd, origin)| ssd.run_end(origin, &(ahead.start..end)));
            let mut piece = self.cache.trim(source, ahead.start..end);
            while let Some(fetch) = file.fetches.iter().find(|fetch| fetch.pages.contains(&piece.start)) {
                piece.start = fetch.pages.end;
            }
            if !piece.is_empty() {
                plan.ahead.push(errand(&mut file.fetches, piece, 0..0));
            }
            ahead.start = end;
        }

        // A stream's prefetched pages took the device as long as misses would have.
        let spared = if plan.sequential { rereads } else { u64::from(plan.bytes.is_whole()) };
        let prices = self.prices(open.tier());
        prices.saved_seconds[pattern as usize] += spared as f64 * prices.miss_seconds[pattern as usize];
        Some(plan)
    }
}

/// Reads exactly what was asked for, past the cache.
async fn read_around(file: &Arc<TierFile>, offset: u64, len: u64) -> Result<Bytes> {
    let skip = (offset % PAGE) as usize;
    let (pages, count) = read_pages(file, Class::Query, &pages_of(offset, len), skip + len as usize, true).await?;
    Ok(match count.saturating_sub(skip).min(len as usize) {
        0 => Bytes::default(),
        len => Bytes::new(&pages, offset, len),
    })
}

/// Returns the pages that the file has of `range`, and how many bytes they hold.
pub(super) fn read_pages(
    file: &Arc<TierFile>,
    class: Class,
    range: &Range<u64>,
    wanted: usize,
    random: bool,
) -> impl Future<Output = Result<(Arc<[Page]>, usize)>> + use<> {
    let (owned, offset, len) = (file.clone(), range.start * PAGE, ((range.end - range.start) * PAGE) as usize);
    let read = file.tier().call(class, move |_| {
        let mut buffer = Buffer::new(len);
        owned.read(offset, &mut buffer, wanted, random).map(|count| (buffer, count))
    });
    // The copy comes after the call, so that the device can be at the next one meanwhile.
    read.map(|outcome| {
        let (mut buffer, count) = outcome?;
        let padded = count.next_multiple_of(PAGE as usize);
        buffer[count..padded].fill(0);
        Ok((buffer[..padded].as_chunks().0.iter().map(|page| Arc::new(*page)).collect(), count))
    })
}
