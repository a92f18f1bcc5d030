//! Time and chance, from the current host.

use std::ops::Add;
use std::time::Duration;

use futures_channel::oneshot;

use super::current::with_host;

/// The host's clock starts at zero. Instants start this much later, so that one can be moved into the past.
const HEADROOM: Duration = Duration::from_secs(3600);

/// A reading of the host's monotonic clock. It stands in for `std::time::Instant`, which cannot be simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(HEADROOM + with_host(|host| host.uptime()))
    }

    pub fn elapsed(self) -> Duration {
        Self::now().since(self)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    pub fn earlier_by(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

/// Nanoseconds since 1970. Unlike an `Instant`, this clock can jump.
pub fn wall_clock() -> i64 {
    with_host(|host| host.wall_clock())
}

/// The same until the machine restarts, and never 0.
pub fn boot_id() -> u64 {
    with_host(|host| host.boot_id())
}

/// Not fit for secrets.
pub fn random() -> u64 {
    with_host(|host| host.random())
}

pub async fn sleep(duration: Duration) {
    let (alarm, rung) = oneshot::channel();
    with_host(|host| host.set_alarm(host.uptime().saturating_add(duration), alarm));
    // A host drops an alarm only when it has killed the process that set the alarm.
    if rung.await.is_err() {
        std::future::pending().await
    }
}
