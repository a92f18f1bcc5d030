//! How full a tier is. When the tier is slow to answer, `df` and placement get the last known figures.

use std::sync::Arc;
use std::time::Duration;

use crate::backend::Space;
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant, task};
use crate::tier::Tier;

const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);

/// A number that is the same for all tiers on one filesystem, and how full that filesystem is.
type Figures = (u64, Space);

#[derive(Clone, Copy, Default)]
struct Latest {
    known: Option<(Figures, Instant)>,
    is_asking: bool,
}

pub struct SpaceCache {
    tier: Arc<Tier>,
    latest: Arc<Mutex<Latest>>,
}

impl SpaceCache {
    pub(super) fn new(tier: Arc<Tier>) -> Self {
        Self { tier, latest: Arc::default() }
    }

    /// Figures from a remote tier may be up to `max_age` old. A local filesystem is always asked, since it answers from
    /// memory and wakes no disk. `None` if the tier has never answered.
    pub async fn get(&self, max_age: Duration) -> Option<Figures> {
        let tier = &self.tier;
        if tier.is_ssd() {
            return tier.call_here(|tier| tier.fs.space()).ok();
        }
        let Latest { known, is_asking } = *self.latest.lock();
        let is_recent = |at: Instant| tier.fs.root_trust().is_remote && at.elapsed() < max_age;
        if !known.is_some_and(|(_, at)| is_asking || is_recent(at)) && !tier.health.is_offline() {
            self.latest.lock().is_asking = true;
            let (latest, answer) = (self.latest.clone(), tier.call(Class::Query, |tier| tier.fs.space()));
            let record = async move {
                let answer = answer.await.ok().map(|figures| (figures, Instant::now()));
                let mut latest = latest.lock();
                *latest = Latest { known: answer.or(latest.known), is_asking: false };
            };
            let max_wait = if tier.health.is_unresponsive() { Duration::ZERO } else { ANSWER_TIMEOUT };
            task::spawn_and_wait(max_wait, record).await;
        }
        self.latest.lock().known.map(|(figures, _)| figures)
    }
}
