//! How full a tier is, counting the writes that wait for it in the journal. When the tier is slow to answer, `df` and
//! placement get the last known figures.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::calls::Tier;
use crate::backend::Space;
use crate::base::TTL;
use crate::config::Recheck;
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant, task};

const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
/// For how long a local tier's figures may admit writes to the journal. A remote tier's may for the TTL.
const LOCAL_MAX_AGE: Duration = Duration::from_millis(50);
/// Within this time, the kernel writes out all that is dirty.
const WRITE_OUT_TIME: Duration = Duration::from_secs(35);
/// Kept free beyond what pending writes need, for the filesystem's own maps and directories.
const MARGIN: u64 = 256 << 10;

/// A number that is the same for all tiers on one filesystem, and how full that filesystem is.
type Figures = (u64, Space);

#[derive(Clone, Copy)]
struct Answer {
    figures: Figures,
    asked_at: Instant,
    /// How much of what the pool has written to the tier the figures are sure to count.
    written_bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Latest {
    known: Option<Answer>,
    is_asking: bool,
    written_out: WrittenOut,
}

/// Follows how much of what the pool has written is too old to be only in the kernel's memory.
#[derive(Clone, Copy, Default)]
struct WrittenOut {
    bytes: u64,
    /// A time, and how much had been written by then.
    next: Option<(Instant, u64)>,
}

impl WrittenOut {
    /// Returns how much of `written_bytes`, the total so far, has been written out.
    fn advance(&mut self, written_bytes: u64) -> u64 {
        if let Some((_, bytes)) = self.next.take_if(|(at, _)| at.elapsed() >= WRITE_OUT_TIME) {
            self.bytes = bytes;
        }
        self.next.get_or_insert((Instant::now(), written_bytes));
        self.bytes
    }
}

#[derive(Default)]
struct Reserved {
    bytes: AtomicU64,
    room: AtomicU64,
    /// The bytes of the writes that are on their way to the tier, past the journal.
    in_flight: AtomicU64,
    /// The sum, which wraps, of the bytes of all such writes that have ended and that the tier's meter leaves out.
    unmetered: AtomicU64,
}

/// Keeps the journal from promising the room that a write past the journal is about to take.
pub struct WriteInFlight {
    total: Arc<Reserved>,
    bytes: u64,
    is_metered: bool,
}

impl Drop for WriteInFlight {
    fn drop(&mut self) {
        if !self.is_metered {
            self.total.unmetered.fetch_add(self.bytes, SeqCst);
        }
        self.total.in_flight.fetch_sub(self.bytes, SeqCst);
    }
}

/// Space on a tier that is spoken for by writes which have yet to reach it.
pub struct Reservation {
    total: Arc<Reserved>,
    bytes: u64,
    room: u64,
}

impl Reservation {
    /// `bytes` are the writes' own. `room` is the most that they can take on the tier.
    pub fn set(&mut self, bytes: u64, room: u64) {
        self.total.bytes.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), SeqCst);
        self.total.room.fetch_add(room.wrapping_sub(std::mem::replace(&mut self.room, room)), SeqCst);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0, 0);
    }
}

pub struct SpaceCache {
    tier: Arc<Tier>,
    latest: Arc<Mutex<Latest>>,
    reserved: Arc<Reserved>,
}

impl SpaceCache {
    pub fn new(tier: Arc<Tier>) -> Self {
        Self { tier, latest: Arc::default(), reserved: Arc::default() }
    }

    /// Figures from a remote tier may be up to `max_age` old. A local filesystem is always asked, since it answers from
    /// memory and wakes no disk. `None` if the tier has never answered.
    pub async fn get(&self, max_age: Duration) -> Option<Figures> {
        if self.tier.runs_inline() {
            return self.tier.call_here(|tier| tier.fs.space()).ok();
        }
        let max_age = if self.has_lasting_figures() { self.tier.recheck().lifetime() } else { max_age };
        self.refresh(if self.tier.fs.root_trust().is_remote { max_age } else { Duration::ZERO }, ANSWER_TIMEOUT).await;
        let (filesystem, mut space) = self.latest.lock().known?.figures;
        let pending = self.reserved.bytes.load(SeqCst);
        space.free = space.free.saturating_sub(pending);
        space.available = space.available.saturating_sub(pending);
        Some((filesystem, space))
    }

    /// Whether the tier is indexed, only the pool changes it, and the known figures count all that the pool has changed.
    fn has_lasting_figures(&self) -> bool {
        let (config, known) = (self.tier.config(), self.latest.lock().known);
        let counts_all =
            |answer: Answer| self.tier.writers.is_unchanged_since(answer.asked_at.earlier_by(WRITE_OUT_TIME));
        config.index && config.recheck == Recheck::Never && known.is_some_and(counts_all)
    }

    /// Asks the tier in the background, before the figures are as old as the TTL.
    pub async fn renew(&self) {
        self.refresh(TTL / 2, Duration::ZERO).await;
    }

    async fn refresh(&self, max_age: Duration, max_wait: Duration) {
        let (tier, Latest { known, is_asking, .. }) = (&self.tier, *self.latest.lock());
        if known.is_some_and(|answer| is_asking || answer.asked_at.elapsed() < max_age) || tier.health.is_offline() {
            return;
        }
        self.latest.lock().is_asking = true;
        let (asked_at, mut written_bytes) = (Instant::now(), self.written_bytes());
        if tier.fs.root_trust().counts_space_late {
            written_bytes = self.latest.lock().written_out.advance(written_bytes);
        }
        let (latest, answer) = (self.latest.clone(), tier.call(Class::Query, |tier| tier.fs.space()));
        let record = async move {
            let answer = answer.await.ok().map(|figures| Answer { figures, asked_at, written_bytes });
            let mut latest = latest.lock();
            *latest = Latest { known: answer.or(latest.known), is_asking: false, ..*latest };
        };
        task::spawn_and_wait(if tier.health.is_unresponsive() { Duration::ZERO } else { max_wait }, record).await;
    }

    pub fn reserve(&self, room: u64) -> Reservation {
        let mut reservation = Reservation { total: self.reserved.clone(), bytes: 0, room: 0 };
        reservation.set(0, room);
        reservation
    }

    /// Call this before looking for reservations. Of two writes that race, one then sees the other.
    pub fn begin_write(&self, bytes: u64) -> WriteInFlight {
        self.begin(bytes, true)
    }

    /// Like `begin_write`, for `fallocate` and `copy_file_range`.
    pub fn begin_allocation(&self, bytes: u64) -> WriteInFlight {
        self.begin(bytes, false)
    }

    /// How much the pool may have taken of the tier's space so far. This wraps.
    fn written_bytes(&self) -> u64 {
        self.tier.meter.totals().written_bytes.wrapping_add(self.reserved.unmetered.load(SeqCst))
    }

    fn begin(&self, bytes: u64, is_metered: bool) -> WriteInFlight {
        // `fallocate` may ask for any length, and the sum must not wrap.
        let bytes = bytes.min(1 << 50);
        self.reserved.in_flight.fetch_add(bytes, SeqCst);
        WriteInFlight { total: self.reserved.clone(), bytes, is_metered }
    }

    pub fn has_reservations(&self) -> bool {
        self.reserved.room.load(SeqCst) > 0
    }

    /// Whether recent figures show room for all that is reserved or in flight.
    pub fn is_known_to_fit(&self) -> bool {
        self.fits_by(if self.tier.fs.root_trust().is_remote { TTL } else { LOCAL_MAX_AGE })
    }

    /// Like `is_known_to_fit`, but asks the tier if need be.
    pub async fn fits(&self) -> bool {
        if self.is_known_to_fit() {
            return true;
        }
        self.refresh(Duration::ZERO, ANSWER_TIMEOUT).await;
        self.fits_by(Duration::MAX)
    }

    fn fits_by(&self, max_age: Duration) -> bool {
        let Some(answer) = self.latest.lock().known.filter(|answer| answer.asked_at.elapsed() < max_age) else {
            return false;
        };
        // What is reserved is read first: a destage adds to what is written before it gives up its reservation.
        let [reserved, in_flight] = [&self.reserved.room, &self.reserved.in_flight].map(|bytes| bytes.load(SeqCst));
        let written_since = self.written_bytes().wrapping_sub(answer.written_bytes);
        let needed = [reserved, in_flight, written_since, MARGIN].into_iter().fold(0, u64::saturating_add);
        // Some servers report no figures at all.
        answer.figures.1.total == 0 || needed <= answer.figures.1.available
    }
}
