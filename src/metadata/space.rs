//! How full a tier is, counting the writes that wait for it in the journal. When the tier is slow to answer, `df` and
//! placement get the last known figures.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::backend::Space;
use crate::base::TTL;
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant, task};
use crate::tier::Tier;

const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
/// For how long a local tier's figures may admit writes to the journal. A remote tier's may for the TTL.
const LOCAL_MAX_AGE: Duration = Duration::from_millis(50);
/// Kept free beyond what pending writes need, for the filesystem's own maps and directories.
const MARGIN: u64 = 256 << 10;

/// A number that is the same for all tiers on one filesystem, and how full that filesystem is.
type Figures = (u64, Space);

#[derive(Clone, Copy)]
struct Answer {
    figures: Figures,
    asked_at: Instant,
    /// How much the pool had written to the tier by then.
    written_bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Latest {
    known: Option<Answer>,
    is_asking: bool,
}

#[derive(Default)]
struct Reserved {
    bytes: AtomicU64,
    room: AtomicU64,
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
        self.total.bytes.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Relaxed);
        self.total.room.fetch_add(room.wrapping_sub(std::mem::replace(&mut self.room, room)), Relaxed);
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
    pub(super) fn new(tier: Arc<Tier>) -> Self {
        Self { tier, latest: Arc::default(), reserved: Arc::default() }
    }

    /// Figures from a remote tier may be up to `max_age` old. A local filesystem is always asked, since it answers from
    /// memory and wakes no disk. `None` if the tier has never answered.
    pub async fn get(&self, max_age: Duration) -> Option<Figures> {
        if self.tier.is_ssd() {
            return self.tier.call_here(|tier| tier.fs.space()).ok();
        }
        self.refresh(if self.tier.fs.root_trust().is_remote { max_age } else { Duration::ZERO }).await;
        let (filesystem, mut space) = self.latest.lock().known?.figures;
        let pending = self.reserved.bytes.load(Relaxed);
        space.free = space.free.saturating_sub(pending);
        space.available = space.available.saturating_sub(pending);
        Some((filesystem, space))
    }

    async fn refresh(&self, max_age: Duration) {
        let (tier, Latest { known, is_asking }) = (&self.tier, *self.latest.lock());
        if known.is_some_and(|answer| is_asking || answer.asked_at.elapsed() < max_age) || tier.health.is_offline() {
            return;
        }
        self.latest.lock().is_asking = true;
        let (asked_at, written_bytes) = (Instant::now(), tier.meter.totals().written_bytes);
        let (latest, answer) = (self.latest.clone(), tier.call(Class::Query, |tier| tier.fs.space()));
        let record = async move {
            let answer = answer.await.ok().map(|figures| Answer { figures, asked_at, written_bytes });
            let mut latest = latest.lock();
            *latest = Latest { known: answer.or(latest.known), is_asking: false };
        };
        task::spawn_and_wait(if tier.health.is_unresponsive() { Duration::ZERO } else { ANSWER_TIMEOUT }, record).await;
    }

    pub fn reserve(&self, room: u64) -> Reservation {
        let mut reservation = Reservation { total: self.reserved.clone(), bytes: 0, room: 0 };
        reservation.set(0, room);
        reservation
    }

    pub fn has_reservations(&self) -> bool {
        self.reserved.room.load(Relaxed) > 0
    }

    /// Whether recent figures show room for `len` bytes beside all that is reserved.
    pub fn is_known_to_fit(&self, len: u64) -> bool {
        self.fits_by(len, if self.tier.fs.root_trust().is_remote { TTL } else { LOCAL_MAX_AGE })
    }

    /// Like `is_known_to_fit`, but asks the tier if need be.
    pub async fn fits(&self, len: u64) -> bool {
        if self.is_known_to_fit(len) {
            return true;
        }
        self.refresh(Duration::ZERO).await;
        self.fits_by(len, Duration::MAX)
    }

    fn fits_by(&self, len: u64, max_age: Duration) -> bool {
        let Some(answer) = self.latest.lock().known.filter(|answer| answer.asked_at.elapsed() < max_age) else {
            return false;
        };
        // What is reserved is read first: a destage adds to what is written before it gives up its reservation.
        let reserved = self.reserved.room.load(Relaxed);
        let written_since = self.tier.meter.totals().written_bytes - answer.written_bytes;
        let needed = [reserved, written_since, len, MARGIN].into_iter().fold(0, u64::saturating_add);
        // Some servers report no figures at all.
        answer.figures.1.total == 0 || needed <= answer.figures.1.available
    }
}
