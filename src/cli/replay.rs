//! `tierfs replay`

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::output::{Outcome, print, print_json, progress_bar};
use crate::base::text::{bytes, cause, shown, table};
use crate::cache::Cull;
use crate::config::{Amount, PAGE, Prefetch};
use crate::replay::{self, Contender, Row, Setup, Trace};

/// Each list gives every combination with the others.
#[derive(clap::Args)]
pub struct Arguments {
    /// MSR CSV, an ARC .lis, one page number a line, or a fio iolog; plain or gzipped
    trace: PathBuf,
    /// cost, lru, timestamp, slru, swt, srt; for comparison, arc and oracle, which never prefetch
    #[arg(long, value_delimiter = ',', default_value = "lru,cost")]
    policy: Vec<Contender>,
    /// Sizes, or percentages of the trace's footprint
    #[arg(long, value_delimiter = ',', default_value = "5%,20%")]
    cache: Vec<Amount>,
    /// Percentages of the data that are on the SSD, the rest being on the HDD [default: as recorded, or else 50]
    #[arg(long, value_delimiter = ',', value_parser = parse_percentage)]
    ssd_share: Vec<u64>,
    /// segment, readahead, off
    #[arg(long, value_delimiter = ',', default_value = "segment")]
    prefetch: Vec<Prefetch>,
    /// For segment prefetch: adaptive, none, or the percentage of the cache that L1 may take
    #[arg(long, value_delimiter = ',', default_value = "adaptive", value_parser = parse_culling)]
    culling: Vec<Cull>,
    /// A flat cost for a page, such as 1:3, with every request a read [default: a model of each device]
    #[arg(long, value_name = "SSD:HDD", value_parser = parse_flat_costs)]
    cost: Option<[f64; 2]>,
    /// Whether writes wait in the cache as dirty pages, or go straight to the device as a mount's do
    #[arg(long, default_value = "back", value_parser = ["back", "through"], ignore_case = true)]
    write: String,
    /// How many times a read's time a write takes on the HDD; 4 on parity RAID
    #[arg(long, default_value = "1", value_parser = parse_positive, alias = "write_penalty")]
    write_penalty: f64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw throughput and hit ratio against the SSD's share [default shares: 0,20,…,100]
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

fn parse_percentage(text: &str) -> Result<u64, &'static str> {
    text.trim()
        .trim_end_matches('%')
        .parse()
        .ok()
        .filter(|&share| share <= 100)
        .ok_or("not a whole number from 0 to 100")
}

fn parse_culling(text: &str) -> Result<Cull, &'static str> {
    match text.trim().to_lowercase().as_str() {
        "adaptive" => Ok(Cull::Adaptive),
        "none" => Ok(Cull::Never),
        _ => parse_percentage(text)
            .map(|share| Cull::Fixed(share as f64 / 100.0))
            .or(Err("not adaptive, none or a percentage")),
    }
}

fn parse_positive(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|number| (1e-6..=1e9).contains(number)).ok_or("not a number from 0.000001 to 1e9")
}

fn parse_flat_costs(text: &str) -> Result<[f64; 2], &'static str> {
    let (ssd, hdd) = text.split_once(':').ok_or("not two costs with a colon between, such as 1:3")?;
    Ok([parse_positive(ssd)?, parse_positive(hdd)?])
}

/// Replays the trace under each combination of the arguments, prints the results, and plots them if asked to.
pub fn run(arguments: &Arguments) -> Outcome {
    let fail = |problem: String| format!("{}: {problem}", shown(&arguments.trace));
    let file = File::open(&arguments.trace).map_err(|error| fail(cause(error)))?;
    let trace = Trace::read(progress_bar("reading", file.metadata()?.len()).wrap_read(file)).map_err(fail)?;
    let rows = run_all(&trace, &setups(arguments, &trace)?)?;
    let name = shown(arguments.trace.file_name().unwrap_or_default());
    let costs = arguments.cost.map_or("modelled devices".into(), |[ssd, hdd]| format!("costs {ssd}:{hdd}"));
    let title = format!("{name}: {} requests over {}, {costs}", trace.requests, bytes(trace.footprint * PAGE));
    if arguments.json {
        print_json(&rows)?;
    } else {
        print(&format!("{title}\n\n{}", render(&rows, arguments)))?;
    }
    if let Some(path) = &arguments.plot {
        std::fs::write(path, replay::plot(&title, &rows))
            .map_err(|error| format!("{}: {}", shown(path), cause(error)))?;
    }
    Ok(())
}

/// Every combination of the arguments' lists. Setups with the same cache size and SSD share are adjacent, because
/// `render` compares adjacent rows.
fn setups(arguments: &Arguments, trace: &Trace) -> Result<Vec<Setup>, String> {
    let shares = ssd_shares(arguments, trace);
    let variants = variants(arguments);
    let write_back = arguments.write.eq_ignore_ascii_case("back");
    let mut setups = Vec::new();
    for &amount in &arguments.cache {
        let cache_pages = cache_pages(amount, trace)?;
        for &ssd_share in &shares {
            for &(contender, prefetch, cull) in &variants {
                setups.push(Setup {
                    contender,
                    prefetch,
                    cull,
                    cache_pages,
                    ssd_share,
                    flat_costs: arguments.cost,
                    write_back,
                    write_penalty: arguments.write_penalty,
                });
            }
        }
    }
    Ok(setups)
}

/// The percentages of the data to put on the SSD. `None` leaves each file on the medium that it was recorded on.
fn ssd_shares(arguments: &Arguments, trace: &Trace) -> Vec<Option<u64>> {
    if !arguments.ssd_share.is_empty() {
        arguments.ssd_share.iter().copied().map(Some).collect()
    } else if arguments.plot.is_some() {
        (0..=100).step_by(20).map(Some).collect()
    } else if trace.files.iter().all(|file| file.medium.is_some()) {
        vec![None]
    } else {
        vec![Some(50)]
    }
}

/// The distinct combinations of policy, prefetch and culling.
fn variants(arguments: &Arguments) -> Vec<(Contender, Prefetch, Cull)> {
    let mut variants = Vec::new();
    for &prefetch in &arguments.prefetch {
        for &cull in &arguments.culling {
            for &contender in &arguments.policy {
                // Only tierfs's own policies prefetch, and only segment prefetch culls. A setting that has no effect
                // gets a fixed value, so that the same run is not made twice.
                let prefetch = if matches!(contender, Contender::Ours(_)) { prefetch } else { Prefetch::Off };
                let cull = if prefetch == Prefetch::Segment { cull } else { Cull::Adaptive };
                let variant = (contender, prefetch, cull);
                if !variants.contains(&variant) {
                    variants.push(variant);
                }
            }
        }
    }
    variants
}

/// A `--cache` value in pages. A percentage above zero gives at least one page, however small the trace is.
fn cache_pages(amount: Amount, trace: &Trace) -> Result<u64, String> {
    let pages = amount.of(trace.footprint * PAGE) / PAGE;
    match amount {
        Amount::Percent(percent) if percent > 0.0 => Ok(pages.max(1)),
        _ if pages == 0 => Err("--cache: a size is under one page; is a unit or % missing?".into()),
        _ => Ok(pages),
    }
}

/// Replays the trace once for each setup, on all cores. The rows are in the order of `setups`.
fn run_all(trace: &Trace, setups: &[Setup]) -> std::io::Result<Vec<Row>> {
    let bar = progress_bar("replaying", trace.requests * setups.len() as u64);
    let next = AtomicUsize::new(0);
    // Each thread takes the next setup that no thread has started, until none is left.
    let work = || {
        let mut rows = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(&setup) = setups.get(index) else { return rows };
            rows.push((index, replay::run(trace, setup, |done| bar.inc(done))));
        }
    };
    let mut rows: Vec<_> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(setups.len());
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join()).flatten().collect()
    });
    rows.sort_by_key(|(index, _)| *index);
    rows.into_iter().map(|(_, row)| row).collect()
}

/// The table of results. A row's speed-up is over the first row with the same cache size and SSD share.
fn render(rows: &[Row], arguments: &Arguments) -> String {
    let has_flat_costs = arguments.cost.is_some();
    let cost_heading = if has_flat_costs { "miss cost" } else { "device time" };
    let headings = ["policy", "prefetch", "cache", "ssd share", "hit ratio", cost_heading, "speed-up"];
    let mut lines = vec![headings.map(String::from).to_vec()];
    for comparable in rows.chunk_by(|a, b| (a.cache_bytes, a.ssd_share) == (b.cache_bytes, b.ssd_share)) {
        let baseline = &comparable[0];
        for row in comparable {
            let culling = if row.culling == "adaptive" { String::new() } else { format!(", L1 {}", row.culling) };
            let cost = if has_flat_costs { format!("{:.0}", row.miss_cost) } else { format!("{:.2} s", row.miss_cost) };
            lines.push(vec![
                row.policy.clone(),
                format!("{}{culling}", row.prefetch),
                bytes(row.cache_bytes),
                row.ssd_share.map_or("as recorded".into(), |share| format!("{share}%")),
                format!("{:.1}%", 100.0 * row.hit_ratio),
                cost,
                format!("{:.2}x", baseline.miss_cost / row.miss_cost),
            ]);
        }
    }
    table(&lines, 2)
}
