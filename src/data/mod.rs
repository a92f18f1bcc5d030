//! The path of a read and of a write, through the cache to a tier.
//!
//! One lock guards the cache and all that is known of its files. It is never held across I/O or a large copy.

mod back;
mod change;
mod check;
mod dirty;
mod read;
mod stored;
mod tap;

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};
use slab::Slab;

pub use back::{Gate, Report as JournalStatus, WriteBack, Writer};
pub use change::Effect;
pub use check::Epoch;
pub use read::Bytes;
pub use tap::Access;

use crate::base::sys;
use crate::base::task::Lock;
use crate::cache::{Cache, Counters, FileId, Pattern, Shape, Source, Streams};
use crate::config::{CacheConfig, PAGE};
use crate::ssd_cache::{self, Page, SsdCache};
use crate::tier::{Inode, Profile, Tier};
use check::Signature;

/// A tier's id, and a file on it.
pub type Key = (usize, Inode);

const ALL_PAGES: Range<u64> = 0..u64::MAX;

pub struct Data {
    pub ssd: Option<Arc<SsdCache>>,
    /// Set once a tier asks for write-back, or a journal is found.
    pub back: OnceLock<Arc<WriteBack>>,
    state: Mutex<State>,
}

struct State {
    cache: Cache<Page>,
    /// A file is here while it has pages or a `Content`.
    files: Slab<File>,
    by_inode: FxHashMap<Key, usize>,
    /// By `Tier::id`.
    tiers: FxHashMap<usize, Prices>,
    tap: Option<tap::Tap>,
}

/// A tier's place in the cache, and what its hits are worth. Arrays are indexed by `Pattern`.
struct Prices {
    index: usize,
    /// A random miss takes about the same time whatever its size. A sequential one is priced by the page.
    miss_seconds: [f64; 2],
    saved_seconds: [f64; 2],
}

struct File {
    key: Key,
    source: Source,
    owner: Weak<Content>,
    /// What the file was like when its pages were right. With none, it has no pages.
    signature: Option<Signature>,
    /// When the tier last confirmed the signature. `None` if there is cause for doubt.
    checked: Option<Instant>,
    /// Counts the starts and ends of our own changes, so it is odd during one.
    changes: u64,
    /// Counts the times that we lost track of the file's bytes.
    epoch: Epoch,
    /// The epoch that began with the last outside change.
    rewritten: Epoch,
    /// Counts the times that the file was seen to differ from its signature.
    sightings: u64,
    /// The kernel holds no pages from before this epoch.
    kernel_epoch: Epoch,
    /// Another program has changed the file, and the kernel has not been told.
    unannounced: bool,
    deleted: bool,
    /// Its name in the SSD cache.
    stored: Option<ssd_cache::Key>,
    is_warming: bool,
    /// The last run of writes.
    written: Range<u64>,
    lost_writes: bool,
    streams: Streams,
    fetches: Vec<read::Fetch>,
}

/// The bytes of one regular file. There is one for each file, however many times it is open.
pub struct Content {
    data: Arc<Data>,
    slot: usize,
    /// Held across a change, so that the cache takes changes in the order that the tier did.
    one_change: Mutex<()>,
    /// See `Gate`.
    gate: Lock,
}

pub struct GroupReport {
    pub pattern: Pattern,
    pub cost: f64,
    pub counters: Counters,
    pub saved_seconds: f64,
}

impl Data {
    pub fn new(config: &CacheConfig, ssd: Option<Arc<SsdCache>>) -> Arc<Self> {
        let cache = Cache::new(config.memory / PAGE, config.policy, config.prefetch);
        let state =
            State { cache, files: Slab::new(), by_inode: FxHashMap::default(), tiers: FxHashMap::default(), tap: None };
        Arc::new(Self { ssd, back: OnceLock::new(), state: Mutex::new(state) })
    }

    /// Write-back, if any file of the tier could be pending. An SSD gains nothing by it.
    pub fn back_for(&self, tier: &Tier) -> Option<&Arc<WriteBack>> {
        self.back.get().filter(|_| !tier.is_inline())
    }

    pub fn resize(&self, memory: u64) {
        self.with(|state| state.cache.resize(memory / PAGE));
        sys::trim_heap();
    }

    /// Frees the pages of a tier that has left the pool.
    pub fn drop_tier(&self, tier: &Tier) {
        self.with(|state| {
            let slots: Vec<usize> = state.files.iter().filter(|(_, f)| f.key.0 == tier.id).map(|(s, _)| s).collect();
            slots.into_iter().for_each(|slot| state.discard(slot));
        });
    }

    pub fn content(self: &Arc<Self>, tier: &Tier, inode: Inode) -> Arc<Content> {
        let state = &mut *self.state.lock();
        let key = (tier.id, inode);
        let slot = state.by_inode.get(&key).copied().unwrap_or_else(|| {
            let (file, name) = (FileId(state.files.vacant_key() as u64), FxBuildHasher.hash_one(key));
            let source = Source { tier: state.prices(tier).index, file, name };
            state.by_inode.insert(key, state.files.vacant_key());
            state.files.insert(File { stored: self.key_of(tier, inode, None), ..File::new(key, source) })
        });
        self.own(state, slot)
    }

    /// The file's content, if anything is known of it.
    pub fn known(self: &Arc<Self>, tier: &Tier, inode: Inode) -> Option<Arc<Content>> {
        if self.ssd.as_ref().zip(self.key_of(tier, inode, None)).is_some_and(|(ssd, key)| ssd.knows(&key)) {
            return Some(self.content(tier, inode));
        }
        let state = &mut *self.state.lock();
        let slot = *state.by_inode.get(&(tier.id, inode))?;
        Some(self.own(state, slot))
    }

    fn own(self: &Arc<Self>, state: &mut State, slot: usize) -> Arc<Content> {
        let file = &mut state.files[slot];
        file.owner.upgrade().unwrap_or_else(|| {
            let content =
                Arc::new(Content { data: self.clone(), slot, one_change: Mutex::new(()), gate: Lock::default() });
            file.owner = Arc::downgrade(&content);
            content
        })
    }

    /// For each of `tiers`: whether it prefetches segments now, and its groups.
    pub fn report(&self, tiers: &[Arc<Tier>]) -> Vec<(bool, [GroupReport; 2])> {
        let state = &mut *self.state.lock();
        tiers.iter().for_each(|tier| state.reprice(tier));
        let indices: Vec<usize> = tiers.iter().map(|tier| state.tiers[&tier.id].index).collect();
        let report = |tier: &Arc<Tier>| {
            let prices = &state.tiers[&tier.id];
            let group = |pattern: Pattern| GroupReport {
                pattern,
                cost: state.cache.cost(prices.index, pattern, &indices),
                counters: state.cache.counters(prices.index, pattern),
                saved_seconds: prices.saved_seconds[pattern as usize],
            };
            (state.cache.prefetches_segments(prices.index), Pattern::BOTH.map(group))
        };
        tiers.iter().map(report).collect()
    }

    /// Runs `work` under the lock, and frees what it evicted after releasing it.
    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let output = work(&mut state);
        while let Some(FileId(slot)) = state.cache.pop_emptied() {
            state.remove_if_unused(slot as usize);
        }
        // The journal has these, and destages them in its own time.
        state.cache.take_write_backs().for_each(drop);
        let freed = state.cache.take_freed();
        drop(state);
        drop(freed);
        output
    }
}

impl State {
    fn prices(&mut self, tier: &Tier) -> &mut Prices {
        self.tiers.entry(tier.id).or_insert_with(|| {
            let shape = shape(tier.meter.profile, tier.config().segment, throughput(tier));
            let index = self.cache.add_tier(Shape { write_penalty: tier.config().write_penalty, ..shape });
            Prices { index, miss_seconds: [0.0; 2], saved_seconds: [0.0; 2] }
        })
    }

    /// Brings a tier's costs up to date with its measurements.
    fn reprice(&mut self, tier: &Tier) {
        let throughput = throughput(tier);
        let prices = self.prices(tier);
        prices.miss_seconds = [PAGE as f64 / throughput[0], tier.meter.seconds_per_random_miss()];
        let index = prices.index;
        for pattern in Pattern::BOTH {
            self.cache.set_throughput(index, pattern, throughput[pattern as usize]);
        }
    }

    /// Drops a file's pages, those on their way included.
    fn discard(&mut self, slot: usize) {
        let file = &mut self.files[slot];
        if file.signature.take().is_some() {
            file.epoch.0 += 1;
        }
        file.fetches.clear();
        self.cache.invalidate(file.source, &ALL_PAGES);
    }

    fn remove_if_unused(&mut self, slot: usize) {
        let Some(file) = self.files.get(slot).filter(|file| file.owner.strong_count() == 0) else { return };
        if file.deleted {
            self.discard(slot);
        }
        if !self.cache.holds(FileId(slot as u64)) {
            self.by_inode.remove(&self.files.remove(slot).key);
        }
    }
}

impl File {
    fn new(key: Key, source: Source) -> Self {
        Self {
            key,
            source,
            owner: Weak::new(),
            signature: None,
            checked: None,
            changes: 0,
            epoch: Epoch(1),
            kernel_epoch: Epoch(0),
            rewritten: Epoch(0),
            sightings: 0,
            unannounced: false,
            deleted: false,
            stored: None,
            is_warming: false,
            written: 0..0,
            lost_writes: false,
            streams: Streams::default(),
            fetches: Vec::new(),
        }
    }
}

impl Content {
    pub fn bytes_held(&self) -> u64 {
        self.data.state.lock().cache.pages_held(FileId(self.slot as u64)) * PAGE
    }

    /// The file has lost its last name, so its pages go when it is no longer in use.
    pub fn mark_deleted(&self) {
        let file = &mut self.data.state.lock().files[self.slot];
        file.deleted = true;
        self.data.ssd.iter().zip(file.stored.take()).for_each(|(ssd, key)| ssd.forget(&key));
    }

    /// The file's last handle was closed.
    pub fn rest(&self) {
        let file = &mut self.data.state.lock().files[self.slot];
        file.streams.shrink();
        file.fetches.shrink_to_fit();
    }
}

impl Drop for Content {
    fn drop(&mut self) {
        self.data.with(|state| state.remove_if_unused(self.slot));
    }
}

/// Bytes a second, by `Pattern`.
fn throughput(tier: &Tier) -> [f64; 2] {
    let config = tier.config();
    let pick = |fixed: Option<u64>, random: bool| fixed.map_or_else(|| tier.meter.throughput(random), |f| f as f64);
    [pick(config.sequential_throughput, false), pick(config.random_throughput, true)]
}

/// A medium as the cache sees it.
pub fn shape(profile: &Profile, segment: Option<u64>, throughput: [f64; 2]) -> Shape {
    let (segment, window) = (segment.unwrap_or(profile.segment) / PAGE, profile.window / PAGE);
    Shape { segment, window, break_even: profile.break_even, throughput, write_penalty: 1.0 }
}

/// The pages that hold any of `len` bytes from `offset`.
pub fn pages_of(offset: u64, len: u64) -> Range<u64> {
    offset / PAGE..offset.saturating_add(len).div_ceil(PAGE)
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
