//! Copies of slow tiers' segments, kept on an SSD across restarts. Deleting it loses nothing.
//!
//! A segment is served only for the version of the file that it was read from, and only if each page has its checksum.
//! So nothing here needs to be synced, except the note that a file is about to change.

mod cmf;
mod disk;
mod format;
mod index;
mod key;
mod pins;
mod sizes;
#[cfg(test)]
mod tests;
mod upkeep;
mod writer;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use futures_channel::oneshot;
use parking_lot::Mutex;
use rustix::io::Errno;

pub use cmf::Monitor;
pub use disk::OpenError;
pub use key::{Key, Version, key_of, moved, path_key, tier_tag};
pub use pins::PinRecord;

use crate::base::Result;
use crate::base::fstab;
use crate::cache::{Ghost, Ghosts, Pattern};
use crate::config::{Evict, Medium, PAGE, Policy, SsdConfig, TierConfig};
use crate::tier::{Class, Tier, survey};
use format::{FileRecord, Snapshot};
use index::Index;
use key::tier_of;
use writer::Job;

/// The part past the end of its file is zero.
pub type Page = Arc<[u8; PAGE as usize]>;

pub const SEGMENT_PAGES: u64 = 32;
/// Pages that wait to be written are memory outside the RAM cache's budget. Beyond this many, more are let go.
const MOST_QUEUED_PAGES: u64 = 3072;

pub struct SsdCache {
    pub config: SsdConfig,
    /// The cache's disk, as a tier that is in no pool: for its workers and its deadline.
    pub device: Arc<Tier>,
    disk: disk::Disk,
    /// Never held across I/O. It may be taken under the RAM cache's lock, and under `log`.
    state: Mutex<State>,
    /// `None` while the index on disk is out of date.
    log: Mutex<Option<disk::Log>>,
    jobs: Sender<Job>,
    boot: u64,
}

struct State {
    index: Index,
    /// Files with jobs in the queue: the token that those must have, and how many there are.
    queued: HashMap<Key, (u64, u32)>,
    queued_pages: u64,
    tokens: u64,
    pinned_changed: bool,
    /// Segments that were turned away while the cache was full. One that misses again is let in.
    turned_away: Ghosts,
    monitors: HashMap<(u64, usize), cmf::Monitor>,
    /// For each tier with unsettled files, when the last became so.
    unsettled: HashMap<u64, Instant>,
    /// Until when nothing is written, if anything has ever failed.
    failure: Option<Instant>,
    /// In pages.
    hits: u64,
    misses: u64,
    written: u64,
    damaged_segments: u64,
}

/// One version of a file.
#[derive(Clone)]
pub struct Origin {
    pub key: Key,
    pub version: Version,
    /// It changed so lately that its tier may not have made that durable.
    pub is_recent: bool,
}

/// Where a run of a file's pages is.
pub struct Location {
    pages: Range<u64>,
    slots: Vec<(u32, u64)>,
}

/// The segments that hold any of `pages`.
fn numbers(pages: &Range<u64>) -> Range<u64> {
    if pages.is_empty() { 0..0 } else { pages.start / SEGMENT_PAGES..pages.end.div_ceil(SEGMENT_PAGES) }
}

fn within(number: u64, pages: &Range<u64>) -> Range<u64> {
    pages.start.max(number * SEGMENT_PAGES)..pages.end.min((number + 1) * SEGMENT_PAGES)
}

fn mask(number: u64, pages: &Range<u64>) -> u32 {
    let pages = within(number, pages);
    (((1u64 << (pages.end - pages.start)) - 1) << (pages.start % SEGMENT_PAGES)) as u32
}

impl SsdCache {
    pub fn open(config: &SsdConfig) -> std::result::Result<Arc<Self>, OpenError> {
        // It may be a mountpoint itself, and must then be mounted: the bare directory would hide its journal.
        let is_listed =
            fstab::holding(&fstab::read(fstab::FSTAB), &config.path).is_some_and(|line| line.point == config.path);
        let parent = config.path.parent().filter(|_| !is_listed).unwrap_or(&config.path).to_owned();
        let timeout = std::time::Duration::from_secs(5);
        let device = TierConfig {
            name: "of the SSD cache".into(),
            medium: Some(Medium::Ssd),
            timeout,
            ..TierConfig::new(parent)
        };
        let survey = survey(&device);
        survey.root.as_ref().map_err(|reason| std::io::Error::other(reason.clone()))?;
        let disk = disk::Disk::open(&config.path)?;
        let boot = crate::base::sys::boot_id();
        let mut index = Index::new(config.size, (config.evict == Evict::Cost).then_some(Policy::Cost));
        let (mut snapshot, length) = (Snapshot::read(&disk.read_file(disk::INDEX)?), disk.pages_there()?);
        snapshot
            .slots
            .retain(|&place, slot| u64::from(place) * SEGMENT_PAGES + u64::from(slot.pages.max(1).ilog2()) < length);
        index.load(snapshot, boot);
        disk.trim(index.slot_count())?;
        let unsettled = index.files.iter().map(|(_, entry)| &entry.record).filter(|record| record.unsettled != 0);
        let state = State {
            unsettled: unsettled.map(|record| (tier_of(&record.key), Instant::now())).collect(),
            turned_away: Ghosts::new(2 * index.budget / SEGMENT_PAGES),
            index,
            queued: HashMap::new(),
            queued_pages: 0,
            tokens: 0,
            pinned_changed: false,
            monitors: HashMap::new(),
            failure: None,
            hits: 0,
            misses: 0,
            written: 0,
            damaged_segments: 0,
        };
        let (jobs, queue) = crossbeam_channel::unbounded();
        let (config, device) = (config.clone(), Tier::new(device, survey, 0));
        let cache =
            Arc::new(Self { config, device, disk, state: Mutex::new(state), log: Mutex::new(None), jobs, boot });
        let writer = Arc::downgrade(&cache);
        std::thread::Builder::new().name("ssd-cache".into()).spawn(move || writer::run(&writer, &queue))?;
        Ok(cache)
    }

    pub fn dir(&self) -> Arc<crate::base::own_dir::OwnDir> {
        self.disk.dir.clone()
    }

    /// Where `pages` are, if all of them are held. It counts as a read.
    pub fn locate(&self, origin: &Origin, pages: &Range<u64>, pattern: Pattern) -> Option<Location> {
        let state = &mut *self.state.lock();
        let slots = state.index.locate(&origin.key, origin.version, pages).filter(|_| !self.device.is_offline());
        let count = pages.end - pages.start;
        *(if slots.is_some() { &mut state.hits } else { &mut state.misses }) += count;
        // A cache with room cannot thrash, and must be allowed to fill.
        if !state.index.has_room(state.index.budget / 16) {
            let monitor = state.monitors.entry((tier_of(&origin.key), pattern as usize)).or_default();
            monitor.note(&self.config, count, slots.is_some(), Instant::now());
        }
        slots
            .inspect(|_| state.index.touch(&origin.key, pages, pattern))
            .map(|slots| Location { pages: pages.clone(), slots })
    }

    pub fn has(&self, origin: &Origin, pages: &Range<u64>) -> bool {
        self.state.lock().index.locate(&origin.key, origin.version, pages).is_some()
    }

    /// Where the run of segments ends that starts `pages` and is all held, or all not.
    pub fn run_end(&self, origin: &Origin, pages: &Range<u64>) -> u64 {
        let index = &mut self.state.lock().index;
        let mut held = numbers(pages)
            .map(|number| (number, index.locate(&origin.key, origin.version, &within(number, pages)).is_some()));
        let first = held.next().map(|(_, held)| held);
        held.find(|(_, held)| Some(*held) != first).map_or(pages.end, |(number, _)| number * SEGMENT_PAGES)
    }

    /// Fails if a page is damaged, or its slot has since gone to another segment.
    pub fn read(
        self: &Arc<Self>,
        location: Location,
        class: Class,
    ) -> impl Future<Output = Result<Arc<[Page]>>> + use<> {
        let cache = self.clone();
        self.device.call(class, move |_| {
            let mut pages = Vec::new();
            for (number, &(slot, nonce)) in numbers(&location.pages).zip(&location.slots) {
                cache.disk.read(slot, nonce, &within(number, &location.pages), &mut pages).map_err(|error| {
                    let mut state = cache.state.lock();
                    if state.index.drop_slot(slot, nonce) {
                        state.damaged_segments += 1;
                        if state.damaged_segments == 1 {
                            log::warn!("SSD cache: {error}; damaged segments are read from their tiers again");
                        }
                    }
                    Errno::BADMSG
                })?;
            }
            Ok(pages.into())
        })
    }

    /// Whether a miss should fetch its whole file.
    pub fn wants_whole(&self, origin: &Origin, pattern: Pattern) -> bool {
        let state = self.state.lock();
        self.config.evict == Evict::Size
            && origin.version.size / PAGE <= state.index.budget / 2
            && state.is_filling(origin, pattern)
    }

    /// Considers pages that a miss has brought, from page `first` on. Never waits.
    pub fn offer(&self, origin: &Origin, first: u64, pages: &[Page], pattern: Pattern, throughput: [f64; 2]) {
        let state = &mut *self.state.lock();
        if self.config.evict == Evict::Size || state.queued_pages >= MOST_QUEUED_PAGES {
            return;
        }
        state.index.price(tier_of(&origin.key), throughput);
        let (range, is_filling) = (first..first + pages.len() as u64, state.is_filling(origin, pattern));
        for number in numbers(&range) {
            let part = within(number, &range);
            let name = format::hash(number, &origin.key);
            // The tick is where the pages that were turned away ended. Reading on from there is no second miss.
            let again = |state: &mut State| {
                let ghost = state.turned_away.take(name);
                state.turned_away.put(name, Ghost { queue: 0, tick: part.end as u32 });
                ghost.is_some_and(|ghost| ghost.tick != part.start as u32)
            };
            let fits = state.index.has_room(state.queued_pages + part.end - part.start);
            if (fits || again(state)) && is_filling {
                let pages = pages[(part.start - first) as usize..(part.end - first) as usize].to_vec();
                self.enqueue(state, origin, part.start, pages, pattern, None);
            }
        }
    }

    /// Takes `pages` whatever it has to evict. The future resolves when they are written.
    pub fn store(&self, origin: &Origin, first: u64, pages: &[Page]) -> impl Future<Output = Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        self.enqueue(&mut self.state.lock(), origin, first, pages.to_vec(), Pattern::Random, Some(done));
        async { outcome.await.unwrap_or(Err(Errno::IO)) }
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
            state.unsettled.insert(tier_of(&origin.key), Instant::now());
        }
        state.tokens += 1;
        state.queued_pages += pages.len() as u64;
        let (token, count) = state.queued.entry(origin.key.clone()).or_insert((state.tokens, 0));
        *count += 1;
        let file = FileRecord {
            key: origin.key.clone(),
            version: origin.version,
            unsettled: if origin.is_recent { self.boot } else { 0 },
        };
        let _ = self.jobs.send(Job { file, token: *token, first, pages, pattern, done });
    }
}

impl State {
    fn is_failing(&self) -> bool {
        self.failure.is_some_and(|until| Instant::now() < until)
    }

    fn is_filling(&self, origin: &Origin, pattern: Pattern) -> bool {
        let monitor = self.monitors.get(&(tier_of(&origin.key), pattern as usize));
        !self.is_failing() && !monitor.is_some_and(|monitor| monitor.is_paused(Instant::now()))
    }

    fn check_job(&self, job: &Job) -> Result<()> {
        match self.queued.get(&job.file.key) {
            _ if self.is_failing() => Err(Errno::IO),
            Some((token, _)) if *token == job.token => Ok(()),
            _ => Err(Errno::AGAIN),
        }
    }

    fn dequeue(&mut self, job: &Job) {
        self.queued_pages -= job.pages.len() as u64;
        if let Some((_, count)) = self.queued.get_mut(&job.file.key).filter(|(token, _)| *token == job.token) {
            *count -= 1;
            if *count == 0 {
                self.queued.remove(&job.file.key);
            }
        }
    }
}
