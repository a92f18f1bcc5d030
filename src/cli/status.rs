//! `tierfs status`

use super::output::{Outcome, no_ctime_line, print, print_json};
use super::pool_argument::PoolArgument;
use super::prometheus;
use crate::base::text::{bytes, table};
use crate::config::PAGE;
use crate::control::{Status, TierStatus};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pool: PoolArgument,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics, for a Prometheus textfile collector
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

/// Asks the daemon for its status, and prints that in the format that was chosen.
pub fn run(arguments: &Arguments) -> Outcome {
    let status = arguments.pool.client()?.status()?;
    if arguments.json {
        print_json(&status)
    } else if arguments.prometheus {
        print(&prometheus::render(&status))
    } else {
        print(&render(&status))
    }
}

/// The status as people read it: a line for each cache, a table of the tiers, and a table of the RAM cache's groups.
pub fn render(status: &Status) -> String {
    let cache = &status.cache;
    format!(
        "{}: {} of {} cached{}, policy {}, prefetch {}\n{}\n{}{}\n{}\n{}",
        status.mountpoint,
        bytes(cache.held_bytes),
        bytes(cache.memory_bytes),
        shortage(status),
        cache.policy,
        cache.prefetch,
        files_ahead_line(status),
        ssd_cache_line(status),
        journal_lines(status),
        tier_table(status),
        group_table(status),
    )
}

/// Empty unless the RAM cache is giving way to programs.
pub fn shortage(status: &Status) -> String {
    let limit = Some(status.cache.limit_bytes).filter(|limit| limit + PAGE <= status.cache.memory_bytes);
    limit.map(|limit| format!(" (at most {} while memory is short)", bytes(limit))).unwrap_or_default()
}

pub fn files_ahead_line(status: &Status) -> String {
    let files = status.files_ahead();
    format!("Files fetched ahead: {}; {} used, {} wasted", files.fetched, files.used, files.wasted)
}

/// Empty if the pool has no SSD cache.
fn ssd_cache_line(status: &Status) -> String {
    let Some(ssd) = &status.ssd_cache else { return String::new() };
    let paused_groups = if ssd.paused.is_empty() { String::new() } else { format!(" for {}", ssd.paused.join(", ")) };
    format!(
        "SSD cache: {} of {}, {} pinned; {} served, {} written; {}{paused_groups}\n",
        bytes(ssd.used_bytes),
        bytes(ssd.size_bytes),
        bytes(ssd.pinned_bytes),
        bytes(ssd.hits * PAGE),
        bytes(ssd.written_bytes),
        ssd.mode
    )
}

/// Empty if the pool has no journal.
fn journal_lines(status: &Status) -> String {
    let Some(journal) = &status.journal else { return String::new() };
    let [pending, used, size] = [journal.pending_bytes, journal.used_bytes, journal.size_bytes].map(bytes);
    let mut text = format!("Journal: {pending} not yet on the tiers; {used} of {size} in use\n");
    for problem in &journal.problems {
        text += &format!("  stuck: {problem}\n");
    }
    for path in &journal.rescued {
        text += &format!("  set aside, for `tierfs rescue`: {path}\n");
    }
    text
}

/// A row for each tier, and then a line for each offline tier that says why it is offline.
fn tier_table(status: &Status) -> String {
    let mut rows = vec![row(&["tier", "medium", "mode", "health", "reads", "writes", "path"])];
    let mut outages = String::new();
    for tier in &status.tiers {
        let reads = if tier.passthrough { "passthrough" } else { "cached" };
        rows.push(row(&[&tier.name, &tier.media, &tier.mode, &tier.health, reads, &tier.write, &tier.path]));
        if let Some(reason) = &tier.offline_reason {
            outages += &format!("{} is offline: {reason}\n", tier.name);
        }
    }
    let notes = status
        .tiers
        .iter()
        .flat_map(|tier| [index_line(tier), wake_line(tier), tier.needs_trust_mtime.then(|| no_ctime_line(&tier.name))])
        .flatten();
    table(&rows, 7) + &outages + &notes.map(|line| line + "\n").collect::<String>()
}

/// `None` unless the tier has `index = true`.
pub fn index_line(tier: &TierStatus) -> Option<String> {
    let index = tier.index.as_ref()?;
    let progress = match index.directories_left {
        0 => String::new(),
        left => format!(", {left} more to read"),
    };
    let problem = index.problem.as_ref().map(|problem| format!("; {problem}")).unwrap_or_default();
    let (name, state, entries, directories) = (&tier.name, &index.state, &index.entries, &index.directories);
    let names = if *entries == 1 { "name" } else { "names" };
    let dirs = if *directories == 1 { "directory" } else { "directories" };
    Some(format!("Index of {name}: {state}, {entries} {names} in {directories} {dirs}{progress}{problem}"))
}

fn wake_line(tier: &TierStatus) -> Option<String> {
    let wake = tier.last_wake.as_ref()?;
    let path = wake.path.as_ref().map(|path| format!(", for {path}")).unwrap_or_default();
    let in_words = |seconds: u64| if seconds < 60 { format!("{seconds} s") } else { format!("{} min", seconds / 60) };
    let [ago, idle] = [wake.seconds_ago, wake.idle_seconds].map(in_words);
    Some(format!("{} was last woken {ago} ago, after {idle} of rest, by {}{path}", tier.name, wake.program))
}

/// A row for each group: a tier's sequential reads, or its random reads.
fn group_table(status: &Status) -> String {
    let mut rows =
        vec![row(&["tier", "group", "cost", "held", "hits", "misses", "prefetch used", "wasted", "time saved"])];
    for tier in &status.tiers {
        for group in &tier.groups {
            rows.push(vec![
                tier.name.clone(),
                group.pattern.clone(),
                format!("{:.1}", group.cost),
                bytes(group.held_bytes),
                bytes(group.hits * PAGE),
                bytes(group.misses * PAGE),
                bytes(group.prefetch_used * PAGE),
                bytes(group.prefetch_wasted * PAGE),
                format!("{:.1} s", group.saved_seconds),
            ]);
        }
    }
    table(&rows, 2)
}

fn row(cells: &[&str]) -> Vec<String> {
    cells.iter().map(|cell| cell.to_string()).collect()
}
