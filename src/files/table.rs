//! The RAM cache's pages, and all that is known of the files that the pages belong to. No I/O.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::Shared;
use rustc_hash::{FxBuildHasher, FxHashMap};
use slab::Slab;

use super::signature::Signature;
use super::tap::{Access, Tap};
use crate::backend::{Attr, Caller, Inode, Numbers, Trust};
use crate::base::ranges::WHOLE_FILE;
use crate::base::{PAGE, Page, TTL};
use crate::cache::{Cache, FileId, Pattern, Shape, Source, Streams};
use crate::config::{CacheConfig, Policy};
use crate::runtime::sync::Mutex;
use crate::runtime::{AsyncLock, Instant};
use crate::ssd_cache::{Key, Origin, is_path_key};
use crate::tier::{Profile, Tier, TierId};
use crate::watch::Watch;
use crate::writeback::FileKey;

/// Counts the times that the cache lost track of a file's bytes. Pages from an earlier epoch may be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

impl Epoch {
    /// Earlier than any epoch that a file has.
    pub const NEVER: Self = Self(0);
    const FIRST: Self = Self(1);
}

/// On a filesystem with no true ctime, pages that were fetched ahead serve an open for this long.
const FETCHED_AHEAD_LIFETIME: Duration = Duration::from_secs(2);

/// A moment at which a file was not changing. It is still the file's if the bytes have stayed the same.
#[derive(Clone, Copy, PartialEq)]
pub struct Steady {
    change_count: u64,
    epoch: Epoch,
}

/// A fetch's pages, or `None` if the fetch failed or its pages may be wrong.
pub type Fetched = Option<Arc<[Page]>>;

/// A fetch that is under way. A change removes it from its file's list, and its pages are then thrown away.
#[derive(Clone)]
pub struct Fetch {
    pub pages: Range<u64>,
    /// `Shared` wakes its waiters under a lock of its own. So only a future may send to this, or drop its sender: the
    /// waiters are then polled after that future has yielded.
    pub done: Shared<oneshot::Receiver<Fetched>>,
}

/// Whom a file's tier is known to let read the file. A server may refuse someone whom the file's mode lets in.
#[derive(Clone, Copy)]
pub enum Readers {
    Unknown,
    /// The tier has let the daemon itself in, which reads for everyone.
    All,
    User(u32),
}

impl Readers {
    /// Call this from the call to the tier that has just opened the file for reading.
    pub fn current() -> Self {
        if Caller::is_impersonating() { Self::User(Caller::current().uid) } else { Self::All }
    }

    pub fn include_caller(self) -> bool {
        match self {
            Self::Unknown => false,
            Self::All => true,
            Self::User(uid) => uid == Caller::current().uid,
        }
    }
}

/// A file's locks, which live for as long as anyone is using the file.
#[derive(Default)]
pub struct FileLocks {
    /// Held across a change, so that the cache takes changes in the same order as the tier.
    pub change: Mutex<()>,
    /// The lock behind write-back's barrier.
    pub barrier: AsyncLock,
}

/// What lets the pages of a file with no true ctime outlast an open.
pub struct Proof {
    /// No page is older.
    pub since: Instant,
    pub is_fetched_ahead: bool,
    /// Has been on the file for as long as any page has been cached.
    pub watch: Option<Watch>,
}

pub struct File {
    pub key: FileKey,
    pub source: Source,
    /// Of the file's own filesystem.
    pub trust: Trust,
    pub locks: Weak<FileLocks>,
    /// What the file was like when its pages were right. A file with no signature has no pages.
    pub signature: Option<Signature>,
    /// When the tier last confirmed the signature. `None` if there is reason to think that the file has changed.
    pub checked_at: Option<Instant>,
    /// Counts the starts and the ends of the pool's own changes, so it is odd during a change.
    pub change_count: u64,
    /// When the pool last changed the file's bytes.
    pub written_at: Option<Instant>,
    /// Counts the times that the file was seen to differ from its signature.
    pub mismatch_count: u64,
    pub epoch: Epoch,
    /// The epoch that began with the last outside change.
    pub outside_change_epoch: Epoch,
    /// Set on a filesystem with no true ctime, where equal signatures do not prove equal bytes.
    pub proof: Option<Box<Proof>>,
    /// Set for one tick after the pool has changed the file's names or attributes. See `Content::watch_for_a_tick`.
    pub tick_watch: Option<Arc<Watch>>,
    /// Acknowledged writes were lost, and no `fsync` has reported that yet.
    pub has_lost_writes: bool,
    pub is_deleted: bool,
    /// Another file has been seen at the path by which this one was last opened.
    pub has_lost_path: bool,
    pub readers: Readers,
    /// The file's key in the SSD cache.
    pub ssd_key: Option<Key>,
    /// The key of a file that has been deleted. A power cut can bring back both the file and its cached pages.
    pub former_ssd_key: Option<Key>,
    /// The whole file is being copied to the SSD cache in the background.
    pub is_warming: bool,
    /// The bytes of the latest sequential run of writes.
    pub write_run: Range<u64>,
    pub streams: Streams,
    pub fetches: Vec<Fetch>,
}

impl File {
    pub fn is_changing(&self) -> bool {
        self.change_count % 2 == 1
    }

    /// Whether the file has been neither looked at nor changed since it came into the table.
    pub fn is_new(&self) -> bool {
        self.signature.is_none() && self.epoch == Epoch::FIRST && self.change_count == 0
    }

    pub fn now(&self) -> Steady {
        Steady { change_count: self.change_count, epoch: self.epoch }
    }

    /// `None` unless the cached pages are of the version with `attr`, and any change would show.
    pub fn steady_as(&self, attr: &Attr) -> Option<Steady> {
        let is_steady = self.signature.is_some_and(|signature| signature.describes(attr) && !signature.is_racy);
        (is_steady && !self.is_changing()).then(|| self.now())
    }

    /// Whether the pool, and nobody else, has changed the file since `then`.
    pub fn has_only_own_changes_since(&self, then: Steady) -> bool {
        self.change_count != then.change_count && self.outside_change_epoch <= then.epoch
    }

    /// Whether the pages may serve a new open that finds the same signature.
    pub fn may_outlast_open(&self, tier: &Tier) -> bool {
        let is_proven = |proof: &Proof| {
            let by_recheck = Some(tier.recheck().lifetime()).filter(|lifetime| *lifetime > TTL);
            let lifetime = by_recheck.max(proof.is_fetched_ahead.then_some(FETCHED_AHEAD_LIFETIME));
            lifetime.is_some_and(|lifetime| proof.since.elapsed() < lifetime)
                || proof.watch.as_ref().is_some_and(Watch::is_intact)
        };
        self.trust.has_true_ctime || tier.trusts_versions(self.key.1) || self.proof.as_deref().is_some_and(is_proven)
    }

    /// Like `origin`, for sharing pages with the SSD cache unasked. A copy there outlasts every `Proof`.
    pub fn trusted_origin(&self, tier: &Tier) -> Option<Origin> {
        if tier.trusts_versions(self.key.1) { self.origin() } else { None }
    }

    /// The file's version for the SSD cache. `None` if its bytes are changing, or could change with no sign.
    pub fn origin(&self) -> Option<Origin> {
        // A former path may now lead to another file, whose size and times can be the same.
        let is_former_path = |key: &Key| (self.is_deleted || self.has_lost_path) && is_path_key(key);
        let key = self.ssd_key.clone().filter(|key| !is_former_path(key))?;
        if self.is_changing() {
            return None;
        }
        self.signature?.origin(key)
    }

    /// sshfs stats by name and reads by handle. So a handle that was `opened` before an outside change may lead to a
    /// file that has since been replaced, and its bytes must not be cached as those of the replacement.
    pub fn may_be_replaced(&self, opened: Epoch) -> bool {
        opened < self.outside_change_epoch && (self.trust.is_userspace || self.trust.numbers == Numbers::Unreliable)
    }
}

/// A tier's place in the cache, and what its hits are worth. The arrays are indexed by `Pattern`.
pub struct TierCosts {
    pub index: usize,
    /// A random miss takes about the same time whatever its size. A sequential miss is priced by the page.
    pub miss_seconds: [f64; 2],
    pub saved_seconds: [f64; 2],
}

/// How far a pass of `PageCache::reprice` has come.
#[derive(Default)]
pub struct Repricing {
    pub next_place: u32,
    /// The SSD cache's `content_version` when the pass began. `None` if pages have come from a tier since.
    pub ssd_version: Option<[u64; 2]>,
}

pub struct Table {
    pub cache: Cache<Page>,
    /// A file is here while it has pages or is in use. Its index, or *slot*, is its `FileId`.
    pub files: Slab<File>,
    pub slots: FxHashMap<FileKey, usize>,
    tiers: FxHashMap<TierId, TierCosts>,
    pub tap: Option<Tap>,
    /// `None` if the policy pays no heed to costs.
    pub repricing: Option<Repricing>,
}

impl Table {
    pub fn new(config: &CacheConfig) -> Self {
        let cache = Cache::new(config.memory / PAGE, config.policy, config.prefetch);
        let (files, slots, tiers, tap) = Default::default();
        Self { cache, files, slots, tiers, tap, repricing: (config.policy != Policy::Lru).then(Repricing::default) }
    }

    /// The slot of a file, which is added if it is not here.
    pub fn slot(&mut self, tier: &Tier, inode: Inode, ssd_key: impl FnOnce() -> Option<Key>) -> usize {
        let key = (tier.id, inode);
        if let Some(&slot) = self.slots.get(&key) {
            return slot;
        }
        let slot = self.files.vacant_key();
        let source =
            Source { tier: self.costs(tier).index, file: FileId(slot as u64), name: FxBuildHasher.hash_one(key) };
        self.slots.insert(key, slot);
        self.files.insert(File {
            key,
            source,
            trust: tier.fs.trust_of(inode),
            written_at: None,
            locks: Weak::new(),
            signature: None,
            checked_at: None,
            change_count: 0,
            mismatch_count: 0,
            epoch: Epoch::FIRST,
            outside_change_epoch: Epoch::NEVER,
            proof: None,
            tick_watch: None,
            has_lost_writes: false,
            is_deleted: false,
            has_lost_path: false,
            readers: Readers::Unknown,
            ssd_key: ssd_key(),
            former_ssd_key: None,
            is_warming: false,
            write_run: 0..0,
            streams: Streams::default(),
            fetches: Vec::new(),
        })
    }

    pub fn costs(&mut self, tier: &Tier) -> &mut TierCosts {
        self.tiers.entry(tier.id).or_insert_with(|| {
            let shape = shape(tier.meter.profile, tier.config().segment, throughput(tier));
            let index = self.cache.add_tier(Shape { write_penalty: tier.config().write_penalty, ..shape });
            if tier.config().sequential_throughput.is_none() {
                self.cache.price_streams_by_use(index);
            }
            TierCosts { index, miss_seconds: [0.0; 2], saved_seconds: [0.0; 2] }
        })
    }

    /// Call this when pages have come from `tier`. The SSD cache may have them too, which lowers their price.
    pub fn note_fetch(&mut self, tier: &Tier) {
        self.update_costs(tier);
        if let Some(repricing) = &mut self.repricing {
            repricing.ssd_version = None;
        }
    }

    /// Brings a tier's costs up to date with its measurements.
    pub fn update_costs(&mut self, tier: &Tier) {
        let throughput = throughput(tier);
        let costs = self.costs(tier);
        costs.miss_seconds = [PAGE as f64 / throughput[0], tier.meter.seconds_per_random_miss()];
        let index = costs.index;
        for pattern in Pattern::BOTH {
            self.cache.set_throughput(index, pattern, throughput[pattern as usize]);
        }
    }

    /// Drops a file's pages, including those that are being fetched.
    pub fn discard(&mut self, slot: usize) {
        let file = &mut self.files[slot];
        if file.signature.take().is_some() {
            file.epoch.0 += 1;
        }
        file.proof = None;
        file.fetches.clear();
        self.cache.invalidate(file.source, &WHOLE_FILE);
    }

    pub fn remove_if_unused(&mut self, slot: usize) {
        let Some(file) = self.files.get(slot).filter(|file| file.locks.strong_count() == 0) else { return };
        if file.is_deleted {
            self.discard(slot);
        }
        if !self.cache.holds(FileId(slot as u64)) {
            self.slots.remove(&self.files.remove(slot).key);
        }
    }

    /// Tells the recorder of an access, if there is a recorder.
    pub fn record(&mut self, slot: usize, tier: &Tier, is_write: bool, offset: u64, len: u64) {
        if let Some(tap) = &mut self.tap {
            tap.note(Access { medium: tier.medium, file: self.files[slot].source.name, is_write, offset, len });
        }
    }
}

/// A tier's configured or measured bytes a second, by `Pattern`.
pub fn throughput(tier: &Tier) -> [f64; 2] {
    let config = tier.config();
    let pick =
        |fixed: Option<u64>, is_random: bool| fixed.map_or_else(|| tier.meter.throughput(is_random), |f| f as f64);
    [pick(config.sequential_throughput, false), pick(config.random_throughput, true)]
}

/// A medium as the cache sees it. `segment` is in bytes, and overrides the profile's.
pub fn shape(profile: &Profile, segment: Option<u64>, throughput: [f64; 2]) -> Shape {
    let (segment, window) = (segment.unwrap_or(profile.segment) / PAGE, profile.window / PAGE);
    Shape { segment, window, break_even: profile.break_even, throughput, write_penalty: 1.0 }
}
