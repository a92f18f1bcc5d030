//! What `tierfs status --json` prints. Fields may be added; none may go or change its meaning.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::PAGE;
use crate::base::text::shown;
use crate::cache::Pattern;
use crate::cache::walk::WalkCounters;
use crate::files::GroupReport;
use crate::names::IndexStatus;
use crate::pool::Pool;
use crate::ssd_cache::tier_tag;
use crate::tier::{Tier, Totals, Wake};
use crate::writeback::JournalStatus;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub mountpoint: String,
    pub version: String,
    pub pid: u32,
    pub nodes: usize,
    pub cache: CacheStatus,
    pub ssd_cache: Option<SsdStatus>,
    pub journal: Option<JournalStatus>,
    pub tiers: Vec<TierStatus>,
}

impl Status {
    /// The files that walks have fetched ahead, on all tiers together.
    pub fn files_ahead(&self) -> WalkCounters {
        let sum = |count: fn(&WalkCounters) -> u64| self.tiers.iter().map(|tier| count(&tier.files_ahead)).sum();
        WalkCounters {
            fetched: sum(|files| files.fetched),
            used: sum(|files| files.used),
            wasted: sum(|files| files.wasted),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct CacheStatus {
    pub memory_bytes: u64,
    /// Less than `memory_bytes` while the cache gives way to programs.
    pub limit_bytes: u64,
    pub held_bytes: u64,
    pub policy: String,
    pub prefetch: String,
}

#[derive(Serialize, Deserialize)]
pub struct TierStatus {
    pub name: String,
    pub path: String,
    pub media: String,
    pub mode: String,
    /// "through", "back", or "around" while the monitor sends writes past the journal.
    pub write: String,
    pub health: String,
    pub offline_reason: Option<String>,
    pub passthrough: bool,
    /// The tier's filesystem has no true ctime, and its config does not say to go by the mtime.
    pub needs_trust_mtime: bool,
    pub segment_prefetch: bool,
    pub calls: u64,
    #[serde(flatten)]
    pub totals: Totals,
    pub queued: usize,
    pub stuck: usize,
    pub groups: Vec<GroupStatus>,
    pub files_ahead: WalkCounters,
    /// `None` unless the tier has `index = true`.
    pub index: Option<IndexStatus>,
    /// How many times a call has reached the tier's disk after minutes of rest.
    pub wakes: u64,
    pub last_wake: Option<WakeStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct WakeStatus {
    pub seconds_ago: u64,
    pub idle_seconds: u64,
    pub program: String,
    pub uid: u32,
    /// Only the pool's owner, and the user whose program it was, get the path.
    pub path: Option<String>,
}

/// Whether `user` is root, or the user who has mounted the pool.
pub(super) fn is_owner(user: u32) -> bool {
    user == 0 || user == rustix::process::geteuid().as_raw()
}

impl WakeStatus {
    fn of(wake: Wake, mountpoint: &Path, viewer: u32) -> Self {
        let path = wake.path.filter(|_| is_owner(viewer) || viewer == wake.caller.uid);
        Self {
            seconds_ago: wake.at.elapsed().as_secs(),
            idle_seconds: wake.idle_time.as_secs(),
            program: wake.program,
            uid: wake.caller.uid,
            path: path.map(|path| shown(mountpoint.join(path).components().as_path())),
        }
    }
}

/// Hits, misses and prefetch are counts of pages.
#[derive(Serialize, Deserialize)]
pub struct GroupStatus {
    pub pattern: String,
    pub cost: f64,
    pub held_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub prefetch_used: u64,
    pub prefetch_wasted: u64,
    pub saved_seconds: f64,
}

impl Status {
    /// No tier is asked anything, so this works while a tier hangs. `viewer` is the user who has asked.
    pub fn of(pool: &Pool, passthrough: bool, viewer: u32) -> Self {
        let (config, trees) = (pool.config(), pool.trees());
        let tiers: Vec<&Tier> = trees.iter().map(|tree| &*tree.tier).collect();
        let tiers = trees.iter().zip(pool.files.cache.report(&tiers)).map(|(tree, (segment_prefetch, groups))| {
            let (tier, (wakes, last_wake)) = (&*tree.tier, tree.tier.fs.wakes.report());
            let ((health, offline_reason), (queued, stuck)) = (tier.health.describe(), tier.backlog());
            TierStatus {
                name: tier.name(),
                path: shown(&tier.fs.path),
                media: tier.medium.to_string(),
                mode: tier.config().mode.to_string(),
                write: write_mode(pool, tier).into(),
                health: health.into(),
                offline_reason,
                passthrough: passthrough && tier.wants_passthrough(),
                needs_trust_mtime: tier.config().needs_trust_mtime(tier.fs.root_trust().has_true_ctime),
                segment_prefetch,
                calls: tier.call_count(),
                totals: tier.meter.totals(),
                queued,
                stuck,
                groups: groups.iter().map(GroupStatus::of).collect(),
                files_ahead: pool.walker.counters(tier),
                index: tree.table.index.status(),
                wakes,
                last_wake: last_wake.map(|wake| WakeStatus::of(wake, &config.mountpoint, viewer)),
            }
        });
        let tiers: Vec<TierStatus> = tiers.collect();
        let cache = CacheStatus {
            memory_bytes: config.cache.memory,
            limit_bytes: pool.files.cache.memory(),
            held_bytes: tiers.iter().flat_map(|tier| &tier.groups).map(|group| group.held_bytes).sum(),
            policy: config.cache.policy.to_string(),
            prefetch: config.cache.prefetch.to_string(),
        };
        let (mountpoint, version) = (shown(&config.mountpoint), env!("CARGO_PKG_VERSION").into());
        Self {
            mountpoint,
            version,
            pid: std::process::id(),
            nodes: pool.nodes.count(),
            cache,
            ssd_cache: SsdStatus::of(pool),
            journal: pool.files.write_back.report(),
            tiers,
        }
    }
}

impl GroupStatus {
    fn of(group: &GroupReport) -> Self {
        Self {
            pattern: pattern_name(group.pattern).into(),
            cost: group.cost,
            held_bytes: group.counters.held * PAGE,
            hits: group.counters.hits,
            misses: group.counters.misses,
            prefetch_used: group.counters.prefetch_used,
            prefetch_wasted: group.counters.prefetch_wasted,
            saved_seconds: group.saved_seconds,
        }
    }
}

/// Hits and misses are counts of pages.
#[derive(Default, Serialize, Deserialize)]
pub struct SsdStatus {
    pub path: String,
    pub evict: String,
    /// "filling", "paused", "failing", or "off" if the cache could not be opened.
    pub mode: String,
    /// The groups that are not filling the cache now, each as a tier's name and a pattern.
    pub paused: Vec<String>,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub written_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub damaged_segments: u64,
}

impl SsdStatus {
    fn of(pool: &Pool) -> Option<Self> {
        let config = pool.config().ssd_cache.clone()?;
        let (path, evict) = (shown(&config.path), config.evict.to_string());
        let off = Self { path, evict, mode: "off".into(), size_bytes: config.size, ..Self::default() };
        let Some(report) = pool.files.cache.ssd.as_ref().map(|ssd| ssd.report()) else { return Some(off) };
        let trees = pool.trees();
        let name = |&(tag, pattern): &(u64, Pattern)| {
            let tier = &trees.iter().find(|tree| tier_tag(&tree.tier) == tag)?.tier;
            Some(format!("{} {}", tier.name(), pattern_name(pattern)))
        };
        let mode = if report.is_failing {
            "failing"
        } else if report.paused.is_empty() {
            "filling"
        } else {
            "paused"
        };
        Some(Self {
            mode: mode.into(),
            paused: report.paused.iter().filter_map(name).collect(),
            used_bytes: report.used_bytes,
            pinned_bytes: report.pinned_bytes,
            written_bytes: report.written_bytes,
            hits: report.hits,
            misses: report.misses,
            damaged_segments: report.damaged_segments,
            ..off
        })
    }
}

fn write_mode(pool: &Pool, tier: &Tier) -> &'static str {
    match pool
        .files
        .write_back
        .parts_for(tier)
        .filter(|_| tier.config().write_back && (tier.health.is_offline() || tier.fs.root_trust().allows_write_back()))
    {
        None => "through",
        Some(parts) if parts.intake.is_paused(tier) => "around",
        Some(_) => "back",
    }
}

fn pattern_name(pattern: Pattern) -> &'static str {
    if pattern == Pattern::Sequential { "sequential" } else { "random" }
}
