//! `tierfs status`

use super::output::{Outcome, print, print_json};
use super::pool_argument::PoolArgument;
use super::prometheus;
use crate::base::text::{bytes, table};
use crate::config::PAGE;
use crate::control::Status;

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

pub fn render(status: &Status) -> String {
    let row = |cells: &[&str]| cells.iter().map(|cell| cell.to_string()).collect::<Vec<_>>();
    let mut tiers = vec![row(&["tier", "medium", "mode", "health", "reads", "writes", "path"])];
    let mut groups =
        vec![row(&["tier", "group", "cost", "held", "hits", "misses", "prefetch used", "wasted", "time saved"])];
    let mut outages = String::new();
    for tier in &status.tiers {
        let reads = if tier.passthrough { "passthrough" } else { "cached" };
        tiers.push(row(&[&tier.name, &tier.media, &tier.mode, &tier.health, reads, &tier.write, &tier.path]));
        outages.extend(tier.offline_reason.iter().map(|reason| format!("{} is offline: {reason}\n", tier.name)));
        for group in &tier.groups {
            let mut cells = vec![tier.name.clone(), group.pattern.clone(), format!("{:.1}", group.cost)];
            cells.push(bytes(group.held_bytes));
            cells.extend(
                [group.hits, group.misses, group.prefetch_used, group.prefetch_wasted].map(|n| bytes(n * PAGE)),
            );
            cells.push(format!("{:.1} s", group.saved_seconds));
            groups.push(cells);
        }
    }
    let cache = &status.cache;
    let mut ssd = status.ssd_cache.as_ref().map_or(String::new(), |ssd| {
        let [used, size, pinned, hits, written] =
            [ssd.used_bytes, ssd.size_bytes, ssd.pinned_bytes, ssd.hits * PAGE, ssd.written_bytes].map(bytes);
        let groups = if ssd.paused.is_empty() { String::new() } else { format!(" for {}", ssd.paused.join(", ")) };
        format!(
            "SSD cache: {used} of {size}, {pinned} pinned; {hits} served, {written} written; {}{groups}\n",
            ssd.mode
        )
    });
    if let Some(journal) = &status.journal {
        let [pending, used, size] = [journal.pending_bytes, journal.used_bytes, journal.size_bytes].map(bytes);
        ssd += &format!("Journal: {pending} not yet on the tiers; {used} of {size} in use\n");
        ssd.extend(journal.problems.iter().map(|problem| format!("  stuck: {problem}\n")));
        ssd.extend(
            journal.rescued.iter().map(|path| format!("  set aside, since the file was changed outside: {path}\n")),
        );
    }
    format!(
        "{}: {} of {} cached, policy {}, prefetch {}\n{ssd}\n{}{outages}\n{}",
        status.mountpoint,
        bytes(cache.held_bytes),
        bytes(cache.memory_bytes),
        cache.policy,
        cache.prefetch,
        table(&tiers, 7),
        table(&groups, 2),
    )
}
