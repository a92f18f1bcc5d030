//! Shrinking the RAM cache when programs need the memory, and letting it grow back afterwards.
//!
//! To the kernel, the cache is a program's memory like any other: it would swap or kill before it took a page from here. So the
//! cache leaves a *reserve* free, in the machine and in each of the daemon's cgroups.

use std::sync::Arc;
use std::time::Duration;

use super::page_cache::PageCache;
use crate::backend::{Backend, MemoryLimit, MemoryReport};
use crate::base::PAGE;
use crate::base::text::bytes;
use crate::config::CacheConfig;
use crate::runtime::{Instant, sleep};

/// The memory is looked at often enough that a program which takes it at this rate cannot use all of it up in between.
const MAX_BYTES_PER_SECOND: f64 = 2e9;
const MIN_INTERVAL: Duration = Duration::from_millis(25);
const MAX_INTERVAL: Duration = Duration::from_secs(1);
/// Programs are under pressure if they wait for memory for this share of a `STALL_WINDOW`.
const MAX_STALL_SHARE: f64 = 0.1;
const STALL_WINDOW: Duration = Duration::from_millis(500);
/// The cache grows again once it has not had to shrink for this long.
const CALM_TIME: Duration = Duration::from_secs(5);

/// A fifth of a small memory, and a twelfth of 20 GiB.
fn reserve(limit: &MemoryLimit) -> u64 {
    (limit.total / 5).min((1 << 30) + limit.total / 32)
}

/// Decides how large the cache may be. No I/O.
struct Governor {
    shrunk_at: Option<Instant>,
    /// When the present window began, and the report's `stalled` and `swapped_in` then.
    window: (Instant, Duration, u64),
}

impl Governor {
    /// Ends the window if it is due. Waiting for memory counts only if pages come back from swap, or memory is nearly short:
    /// one program that reads more than fits in the kernel's cache waits too, and would gain nothing from ours.
    fn is_under_pressure(&mut self, report: &MemoryReport) -> bool {
        let (started, stalled, swapped_in) = self.window;
        if started.elapsed() < STALL_WINDOW {
            return false;
        }
        self.window = (Instant::now(), report.stalled, report.swapped_in);
        let is_nearly_short = report.limits.iter().any(|limit| limit.available < reserve(limit) / 4 * 5);
        report.stalled.saturating_sub(stalled) > started.elapsed().mul_f64(MAX_STALL_SHARE)
            && (report.swapped_in > swapped_in || is_nearly_short)
    }

    /// The cache's next limit. It has the `limit` now, and holds `held` bytes.
    fn next_limit(&mut self, report: &MemoryReport, config: &CacheConfig, limit: u64, held: u64) -> u64 {
        let with_spare = |memory: &MemoryLimit| (held + memory.available).saturating_sub(reserve(memory));
        let possible = report.limits.iter().map(with_spare).min().unwrap_or(u64::MAX);
        let (min, max) = (config.min_memory(), config.memory);
        let is_under_pressure = self.is_under_pressure(report);
        if possible < limit || is_under_pressure {
            self.shrunk_at = Some(Instant::now());
            // Each change of the limit costs the policy some of what it has learnt, so the steps are not small.
            return (possible - possible / 8)
                .min(if is_under_pressure { held - held / 4 } else { limit })
                .clamp(min, max);
        }
        let is_calm = self.shrunk_at.is_none_or(|at| at.elapsed() >= CALM_TIME);
        match possible {
            _ if !is_calm => limit,
            _ if possible >= max => max,
            _ if possible > limit + limit / 2 => possible - possible / 8,
            _ => limit,
        }
    }
}

/// Runs for as long as the daemon does, or ends at once if the machine says nothing of its memory.
pub async fn give_way(cache: Arc<PageCache>, backend: Arc<dyn Backend>, config: impl Fn() -> CacheConfig) {
    let Some(mut report) = backend.memory() else { return };
    let mut governor = Governor { shrunk_at: None, window: (Instant::now(), report.stalled, report.swapped_in) };
    let mut logged_at = None::<Instant>;
    loop {
        let mut config = config();
        // The cache counts in whole pages.
        config.memory -= config.memory % PAGE;
        let (limit, held) = (cache.memory(), cache.held_bytes());
        let next = governor.next_limit(&report, &config, limit, held);
        if next / PAGE != limit / PAGE {
            cache.resize(next);
        }
        if next < held && logged_at.replace(Instant::now()).is_none_or(|at| at.elapsed() >= 12 * CALM_TIME) {
            log::info!("memory is short, so the RAM cache shrinks from {} for now", bytes(held));
        }
        let available = report.limits.iter().map(|limit| limit.available).min().unwrap_or(u64::MAX);
        let interval =
            Duration::from_secs_f64(available as f64 / MAX_BYTES_PER_SECOND).clamp(MIN_INTERVAL, MAX_INTERVAL);
        sleep(if next <= config.min_memory() { MAX_INTERVAL } else { interval }).await;
        report = backend.memory().unwrap_or(report);
    }
}
