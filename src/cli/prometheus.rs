//! `tierfs status --prometheus`

use std::fmt::Write;

use crate::config::PAGE;
use crate::control::{GroupStatus, Status, TierStatus};

/// A metric's name, its help text, and the function that reads its value from a `T`. A name that ends in `_total` is a
/// counter, and any other is a gauge.
type Metric<T, V = f64> = (&'static str, &'static str, fn(&T) -> V);

/// The metrics of the whole pool. A metric is left out if the pool lacks the SSD cache or the journal that it
/// describes.
const POOL: [Metric<Status, Option<u64>>; 7] = [
    ("cache_limit_bytes", "The RAM cache's budget", |pool| Some(pool.cache.memory_bytes)),
    ("ssd_cache_used_bytes", "Data in the SSD cache", |pool| Some(pool.ssd_cache.as_ref()?.used_bytes)),
    ("ssd_cache_written_bytes_total", "Written to the SSD cache", |pool| Some(pool.ssd_cache.as_ref()?.written_bytes)),
    ("ssd_cache_hit_bytes_total", "Served by the SSD cache", |pool| Some(pool.ssd_cache.as_ref()?.hits * PAGE)),
    ("journal_pending_bytes", "Writes not yet on their tiers", |pool| Some(pool.journal.as_ref()?.pending_bytes)),
    ("journal_stuck_files", "Files that cannot be destaged", |pool| Some(pool.journal.as_ref()?.problems.len() as u64)),
    ("journal_rescued_files", "Writes that were set aside", |pool| Some(pool.journal.as_ref()?.rescued.len() as u64)),
];
/// The metrics that each tier has.
const TIER: [Metric<TierStatus>; 11] = [
    ("tier_up", "1 unless the tier is offline", |tier| f64::from(tier.health != "offline")),
    ("tier_queued_calls", "Calls waiting for a worker", |tier| tier.queued as f64),
    ("tier_reads_total", "Reads of the tier", |tier| tier.totals.reads as f64),
    ("tier_read_bytes_total", "Read from the tier", |tier| tier.totals.read_bytes as f64),
    ("tier_read_seconds_total", "The time that those reads took", |tier| tier.totals.read_seconds),
    ("tier_written_bytes_total", "Written to the tier", |tier| tier.totals.written_bytes as f64),
    ("tier_wakes_total", "Calls that reached the disk after minutes of rest", |tier| tier.wakes as f64),
    ("tier_index_entries", "Names in the index", |tier| tier.index.as_ref().map_or(0, |index| index.entries) as f64),
    ("tier_files_ahead_fetched_total", "Files fetched ahead of walks", |tier| tier.files_ahead.fetched as f64),
    ("tier_files_ahead_used_total", "Fetched ahead and then opened", |tier| tier.files_ahead.used as f64),
    ("tier_files_ahead_wasted_total", "Fetched ahead in vain", |tier| tier.files_ahead.wasted as f64),
];
/// The metrics that each group has. A group is a tier's sequential reads, or its random reads.
const GROUP: [Metric<GroupStatus>; 7] = [
    ("group_cost", "The cost of a miss, over the cheapest group's", |group| group.cost),
    ("group_held_bytes", "Held in the RAM cache", |group| group.held_bytes as f64),
    ("group_hit_bytes_total", "Served by the RAM cache", |group| (group.hits * PAGE) as f64),
    ("group_miss_bytes_total", "Missed in the RAM cache", |group| (group.misses * PAGE) as f64),
    ("group_prefetch_used_bytes_total", "Prefetched and then read", |group| (group.prefetch_used * PAGE) as f64),
    ("group_prefetch_wasted_bytes_total", "Prefetched and dropped", |group| (group.prefetch_wasted * PAGE) as f64),
    ("group_saved_seconds_total", "Estimated device time saved", |group| group.saved_seconds),
];

/// The status in Prometheus's text format.
pub fn render(status: &Status) -> String {
    let pool_label = label("pool", &status.mountpoint);
    let mut tiers = Vec::new();
    let mut groups = Vec::new();
    for tier in &status.tiers {
        let tier_labels = format!("{pool_label},{}", label("tier", &tier.name));
        for group in &tier.groups {
            groups.push((format!("{tier_labels},{}", label("pattern", &group.pattern)), group));
        }
        tiers.push((tier_labels, tier));
    }
    let mut text = String::new();
    for (name, help, get) in POOL {
        if let Some(value) = get(status) {
            write_family(&mut text, name, help, vec![(&pool_label, value as f64)]);
        }
    }
    for (name, help, get) in TIER {
        write_family(&mut text, name, help, tiers.iter().map(|(labels, tier)| (labels, get(tier))).collect());
    }
    for (name, help, get) in GROUP {
        write_family(&mut text, name, help, groups.iter().map(|(labels, group)| (labels, get(group))).collect());
    }
    text
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Appends a metric's header and its samples, each of which is labels and a value. Appends nothing if there are none.
fn write_family(text: &mut String, name: &str, help: &str, samples: Vec<(&String, f64)>) {
    if samples.is_empty() {
        return;
    }
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let _ = writeln!(text, "# HELP tierfs_{name} {help}\n# TYPE tierfs_{name} {kind}");
    for (labels, value) in samples {
        let _ = writeln!(text, "tierfs_{name}{{{labels}}} {value}");
    }
}
