//! Opening the SSD cache, reading from it, and offering it pages.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;

use super::coherence::Coherence;
use super::disk::{Disk, OpenError};
use super::format::{FileRecord, Snapshot};
use super::index::Index;
use super::key::{Key, Origin, hash, tier_of};
use super::segments::{SEGMENT_PAGES, numbers, within};
use super::state::State;
use super::store::Store;
use super::writer;
use crate::backend::{Backend, PrivateDir, Version};
use crate::base::{Errno, Error, PAGE, Page, Result, fstab};
use crate::cache::{Ghost, Pattern};
use crate::config::{Evict, Medium, Policy, SsdConfig, TierConfig};
use crate::runtime::{Class, Instant, Signal, boot_id, sleep, task};
use crate::tier::{Tier, TierId, survey};

/// Pages that wait to be written take memory outside the RAM cache's budget. Beyond this many, offers are declined.
const MAX_QUEUED_PAGES: u64 = 3072;
const DEVICE_TIMEOUT: Duration = Duration::from_secs(5);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

pub struct SsdCache {
    /// The cache's disk, as a tier that is in no pool. It provides workers and a deadline.
    pub device: Arc<Tier>,
    pub coherence: Coherence,
    pub(super) store: Arc<Store>,
    writer_wanted: Arc<Signal>,
}

/// Where a run of a file's pages is on the SSD.
pub struct Location {
    pages: Range<u64>,
    /// The slot and the nonce of each segment.
    slots: Vec<(u32, u64)>,
}

impl Location {
    /// Blocks.
    fn read(&self, store: &Store) -> Result<Arc<[Page]>> {
        let mut pages = Vec::new();
        for (number, &(slot, nonce)) in numbers(&self.pages).zip(&self.slots) {
            store.read(slot, nonce, &within(number, &self.pages), &mut pages)?;
        }
        Ok(pages.into())
    }
}

pub struct Report {
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub written_bytes: u64,
    /// In pages, as are `misses`.
    pub hits: u64,
    pub misses: u64,
    pub damaged_segments: u64,
    pub is_failing: bool,
    /// The groups that the monitor has stopped from filling the cache, by tier tag.
    pub paused: Vec<(u64, Pattern)>,
}

impl SsdCache {
    /// Blocks. `id` is for the cache's disk, and must be no tier's. `load_pins` reads the keys of the pinned
    /// files, which are kept first if the cache has become too small.
    pub async fn open(
        backend: &Arc<dyn Backend>,
        config: &SsdConfig,
        id: TierId,
        load_pins: impl FnOnce(&PrivateDir) -> Vec<Key>,
    ) -> Result<Arc<Self>, OpenError> {
        // If the directory is a mountpoint, its disk must be mounted: the bare directory would hide the journal.
        let is_mountpoint =
            fstab::holding(&backend.fstab(), &config.path).is_some_and(|line| line.point == config.path);
        let device_path = config.path.parent().filter(|_| !is_mountpoint).unwrap_or(&config.path).to_owned();
        let device = TierConfig {
            name: "of the SSD cache".into(),
            medium: Some(Medium::Ssd),
            timeout: DEVICE_TIMEOUT,
            ..TierConfig::new(device_path)
        };
        let survey = survey(backend, &device).await;
        survey.root.as_ref().map_err(|reason| Error::because(Errno::IO, reason))?;
        let disk = Disk::open(&**backend, &config.path).await?;
        let mut index = Index::new(config.size, (config.evict == Evict::Cost).then_some(Policy::Cost));
        load_pins(&disk.dir).into_iter().for_each(|key| index.change_pin(key, true));
        let (mut snapshot, stored_pages) = (Snapshot::read(&disk.read_index()?), disk.len_in_pages()?);
        let last_page = |slot: u32, pages: u32| u64::from(slot) * SEGMENT_PAGES + u64::from(pages.max(1).ilog2());
        snapshot.slots.retain(|&number, slot| last_page(number, slot.pages) < stored_pages);
        index.load(snapshot, boot_id());
        disk.truncate(index.slot_count())?;
        let store = Arc::new(Store::new(config.clone(), disk, State::new(index, DEVICE_TIMEOUT)));
        let writer_wanted = Arc::new(Signal::default());
        task::spawn_service("ssd-cache", writer::run(Arc::downgrade(&store), writer_wanted.clone()))?;
        let device = Tier::for_cache_disk(backend.clone(), id, device, survey);
        Ok(Arc::new(Self { device, coherence: Coherence::new(store.clone()), store, writer_wanted }))
    }

    pub fn config(&self) -> &SsdConfig {
        &self.store.config
    }

    /// The cache's directory, which the pins and the journal share.
    pub fn dir(&self) -> &Arc<PrivateDir> {
        &self.store.disk.dir
    }

    /// Where `pages` are, if all of them are held. This counts as a hit or a miss.
    pub fn locate(&self, origin: &Origin, pages: &Range<u64>, pattern: Pattern) -> Option<Location> {
        self.locate_in(&mut self.store.state.lock(), origin, pages, pattern)
    }

    /// Like `locate`, for a version that may be out of date. This leaves any other version in the cache.
    pub fn locate_unchecked(&self, origin: &Origin, pages: &Range<u64>, pattern: Pattern) -> Option<Location> {
        let state = &mut *self.store.state.lock();
        state.index.entry(&origin.key).filter(|entry| entry.record.version.has_same_bytes(origin.version))?;
        self.locate_in(state, origin, pages, pattern)
    }

    fn locate_in(&self, state: &mut State, origin: &Origin, pages: &Range<u64>, pattern: Pattern) -> Option<Location> {
        let slots = state.index.locate(&origin.key, origin.version, pages).filter(|_| !self.device.health.is_offline());
        let count = pages.end - pages.start;
        *(if slots.is_some() { &mut state.hits } else { &mut state.misses }) += count;
        // A cache with room cannot thrash, and must be allowed to fill.
        if !state.index.has_room(state.index.budget / 16) {
            let monitor = state.monitors.entry((tier_of(&origin.key), pattern as usize)).or_default();
            monitor.note(self.config(), count, slots.is_some(), Instant::now());
        }
        let slots = slots?;
        state.index.touch(&origin.key, pages, pattern);
        Some(Location { pages: pages.clone(), slots })
    }

    /// Whether all of `pages` are held.
    pub fn has(&self, origin: &Origin, pages: &Range<u64>) -> bool {
        self.store.state.lock().index.locate(&origin.key, origin.version, pages).is_some()
    }

    /// Like `has`, but this leaves another version of the file in the cache.
    pub fn holds(&self, origin: &Origin, pages: &Range<u64>) -> bool {
        let index = &mut self.store.state.lock().index;
        index.entry(&origin.key).is_some_and(|entry| entry.record.version.has_same_bytes(origin.version))
            && index.locate(&origin.key, origin.version, pages).is_some()
    }

    /// Changes whenever pages have come into the cache or left it.
    pub fn content_version(&self) -> [u64; 2] {
        let report = self.report();
        [report.written_bytes, report.used_bytes]
    }

    /// The end of the longest start of `pages` whose segments are either all held or all absent.
    pub fn run_end(&self, origin: &Origin, pages: &Range<u64>) -> u64 {
        let index = &mut self.store.state.lock().index;
        let mut is_held = |number: u64| index.locate(&origin.key, origin.version, &within(number, pages)).is_some();
        let mut segments = numbers(pages);
        let first = segments.next().map(&mut is_held);
        segments.find(|&number| Some(is_held(number)) != first).map_or(pages.end, |number| number * SEGMENT_PAGES)
    }

    pub fn bytes_held(&self, key: &[u8], version: Version) -> u64 {
        let state = self.store.state.lock();
        state
            .index
            .entry(key)
            .filter(|entry| entry.record.version.has_same_bytes(version))
            .map_or(0, |entry| entry.pages * PAGE)
    }

    /// Fails if a page is damaged, or if its slot has since gone to another segment.
    pub fn read(&self, location: Location, class: Class) -> impl Future<Output = Result<Arc<[Page]>>> + use<> {
        let store = self.store.clone();
        self.device.call(class, move |_| location.read(&store))
    }

    /// Like `read`, for each of `locations`, in one call. Gives `None` for each that fails.
    pub async fn read_each(&self, locations: Vec<Location>, class: Class) -> Vec<Option<Arc<[Page]>>> {
        let (store, count) = (self.store.clone(), locations.len());
        let read = move |_: &_| Ok(locations.iter().map(|location| location.read(&store).ok()).collect());
        self.device.call(class, read).await.unwrap_or_else(|_| vec![None; count])
    }

    /// Whether only a program's own miss brings a file in, and then the whole file.
    pub fn takes_whole_files(&self) -> bool {
        self.config().evict == Evict::Size
    }

    /// Whether a miss should fetch its whole file.
    pub fn wants_whole(&self, origin: &Origin, pattern: Pattern) -> bool {
        let state = self.store.state.lock();
        self.takes_whole_files()
            && origin.version.size / PAGE <= state.index.budget / 2
            && state.is_filling(origin, pattern)
    }

    /// Offers the `pages` that a miss has brought, the first of which has the number `first`. This never waits.
    /// `throughput` is that of the file's tier, by `Pattern`.
    pub fn offer(&self, origin: &Origin, first: u64, pages: &[Page], pattern: Pattern, throughput: [f64; 2]) {
        let state = &mut *self.store.state.lock();
        if self.config().evict == Evict::Size || state.queue.pages >= MAX_QUEUED_PAGES {
            return;
        }
        state.index.set_throughput(tier_of(&origin.key), throughput);
        let (range, is_filling) = (first..first + pages.len() as u64, state.is_filling(origin, pattern));
        for number in numbers(&range) {
            let part = within(number, &range);
            let fits = state.index.has_room(state.queue.pages + part.end - part.start);
            if (fits || is_second_miss(state, hash(number, &origin.key), &part)) && is_filling {
                let pages = pages[(part.start - first) as usize..(part.end - first) as usize].to_vec();
                self.enqueue(state, origin, part.start, pages, pattern, None);
            }
        }
    }

    /// Takes `pages` in, whatever has to be evicted for them. The future resolves when they are written.
    pub fn insert(&self, origin: &Origin, first: u64, pages: &[Page]) -> impl Future<Output = Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        self.enqueue(&mut self.store.state.lock(), origin, first, pages.to_vec(), Pattern::Random, Some(done));
        async { outcome.await.unwrap_or(Err(Errno::IO.into())) }
    }

    fn enqueue(
        &self,
        state: &mut State,
        origin: &Origin,
        first: u64,
        pages: Vec<Page>,
        pattern: Pattern,
        done: Option<oneshot::Sender<Result<()>>>,
    ) {
        if origin.is_recent {
            state.unsynced_tiers.insert(tier_of(&origin.key), Instant::now());
        }
        let unsynced_boot = if origin.is_recent || state.has_unsynced_name(&origin.key) { boot_id() } else { 0 };
        let file = FileRecord { key: origin.key.clone(), version: origin.version, unsynced_boot };
        state.queue.push(file, first, pages, pattern, done);
        self.writer_wanted.raise();
    }

    /// Waits briefly for the queued pages to be written.
    pub async fn drain(&self) {
        let started = Instant::now();
        while self.store.state.lock().queue.pages > 0 && started.elapsed() < DRAIN_TIMEOUT {
            sleep(Duration::from_millis(2)).await;
        }
    }

    /// While the result lives, the file counts as open, and is not evicted whole. `None` unless eviction is by size.
    pub fn lease(&self, key: &Key) -> Option<Arc<()>> {
        if self.config().evict != Evict::Size {
            return None;
        }
        let leases = &mut self.store.state.lock().index.leases;
        if leases.len() == leases.capacity() {
            leases.retain(|_, lease| lease.strong_count() > 0);
        }
        let lease = leases.get(key).and_then(|lease| lease.upgrade()).unwrap_or_default();
        leases.insert(key.clone(), Arc::downgrade(&lease));
        Some(lease)
    }

    /// Each key has gained a pin, or lost one. A file with any pin is not evicted.
    pub fn change_pins(&self, changes: Vec<(Key, bool)>) {
        if !changes.is_empty() {
            let index = &mut self.store.state.lock().index;
            changes.into_iter().for_each(|(key, is_pinned)| index.change_pin(key, is_pinned));
        }
    }

    /// A tier's worker waits for the SSD for no longer than half of `tier_timeout`, so that its own tier is not blamed.
    pub fn set_shortest_tier_timeout(&self, tier_timeout: Duration) {
        self.store.state.lock().save_timeout = DEVICE_TIMEOUT.min(tier_timeout / 2);
    }

    /// How many bytes of pages the cache can hold.
    pub fn capacity(&self) -> u64 {
        self.store.state.lock().index.budget * PAGE
    }

    pub fn report(&self) -> Report {
        let state = self.store.state.lock();
        let pinned = state.index.pinned.keys().filter_map(|key| state.index.entry(key)).map(|entry| entry.pages);
        let paused = state.monitors.iter().filter(|(_, monitor)| monitor.is_paused(Instant::now()));
        Report {
            used_bytes: state.index.used * PAGE,
            pinned_bytes: pinned.sum::<u64>() * PAGE,
            written_bytes: state.written * PAGE,
            hits: state.hits,
            misses: state.misses,
            damaged_segments: state.damaged_segments,
            is_failing: state.is_failing() || self.device.health.is_offline(),
            paused: paused.map(|(&(tag, pattern), _)| (tag, Pattern::BOTH[pattern])).collect(),
        }
    }
}

/// Notes that `pages` of the segment with this hash are being turned away. Returns whether the segment was turned away
/// before. The ghost's tick holds where the earlier pages ended, since reading on from there is no second miss.
fn is_second_miss(state: &mut State, segment: u64, pages: &Range<u64>) -> bool {
    let earlier = state.turned_away.take(segment);
    state.turned_away.put(segment, Ghost { queue: 0, tick: pages.end as u32 });
    earlier.is_some_and(|ghost| ghost.tick != pages.start as u32)
}
