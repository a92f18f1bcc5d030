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
    #[arg(long, value_delimiter = ',', value_parser = share)]
    ssd_share: Vec<u64>,
    /// segment, readahead, off
    #[arg(long, value_delimiter = ',', default_value = "segment")]
    prefetch: Vec<Prefetch>,
    /// For segment prefetch: adaptive, none, or the percentage of the cache that L1 may take
    #[arg(long, value_delimiter = ',', default_value = "adaptive", value_parser = culling)]
    culling: Vec<Cull>,
    /// A flat cost for a page, such as 1:3, with every request a read [default: a model of each device]
    #[arg(long, value_name = "SSD:HDD", value_parser = flat_costs)]
    cost: Option<[f64; 2]>,
    /// Whether writes wait in the cache as dirty pages, or go straight to the device as a mount's do
    #[arg(long, default_value = "back", value_parser = ["back", "through"], ignore_case = true)]
    write: String,
    /// How many times a read's time a write takes on the HDD; 4 on parity RAID
    #[arg(long, default_value = "1", value_parser = positive, alias = "write_penalty")]
    write_penalty: f64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw throughput and hit ratio against the SSD's share [default shares: 0,20,…,100]
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

fn share(text: &str) -> Result<u64, &'static str> {
    text.trim()
        .trim_end_matches('%')
        .parse()
        .ok()
        .filter(|&share| share <= 100)
        .ok_or("not a whole number from 0 to 100")
}

fn culling(text: &str) -> Result<Cull, &'static str> {
    match text.trim().to_lowercase().as_str() {
        "adaptive" => Ok(Cull::Adaptive),
        "none" => Ok(Cull::Never),
        _ => share(text).map(|share| Cull::Fixed(share as f64 / 100.0)).or(Err("not adaptive, none or a percentage")),
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|number| (1e-6..=1e9).contains(number)).ok_or("not a number from 0.000001 to 1e9")
}

fn flat_costs(text: &str) -> Result<[f64; 2], &'static str> {
    let (ssd, hdd) = text.split_once(':').ok_or("not two costs with a colon between, such as 1:3")?;
    Ok([positive(ssd)?, positive(hdd)?])
}

pub fn run(arguments: &Arguments) -> Outcome {
    let fail = |problem: String| format!("{}: {problem}", shown(&arguments.trace));
    let file = File::open(&arguments.trace).map_err(|error| fail(cause(error)))?;
    let trace = Trace::read(progress_bar("reading", file.metadata()?.len()).wrap_read(file)).map_err(fail)?;
    let rows = run_all(&trace, &setups(arguments, &trace)?)?;
    let name = shown(arguments.trace.file_name().unwrap_or_default());
    let costs = arguments.cost.map_or("modelled devices".into(), |[ssd, hdd]| format!("costs {ssd}:{hdd}"));
    let title = format!("{name}: {} requests over {}, {costs}", trace.requests, bytes(trace.footprint * PAGE));
    if arguments.json { print_json(&rows) } else { print(&format!("{title}\n\n{}", render(&rows, arguments))) }?;
    match &arguments.plot {
        Some(path) => {
            Ok(std::fs::write(path, replay::plot(&title, &rows))
                .map_err(|e| format!("{}: {}", shown(path), cause(e)))?)
        }
        None => Ok(()),
    }
}

fn setups(arguments: &Arguments, trace: &Trace) -> Result<Vec<Setup>, String> {
    let shares: Vec<Option<u64>> = match &arguments.ssd_share[..] {
        [] if arguments.plot.is_some() => (0..=100).step_by(20).map(Some).collect(),
        [] => vec![trace.files.iter().any(|file| file.medium.is_none()).then_some(50)],
        shares => shares.iter().copied().map(Some).collect(),
    };
    let mut variants = Vec::new();
    for (&prefetch, &cull) in arguments.prefetch.iter().flat_map(|p| arguments.culling.iter().map(move |c| (p, c))) {
        for &contender in &arguments.policy {
            let prefetch = if matches!(contender, Contender::Ours(_)) { prefetch } else { Prefetch::Off };
            let variant = (contender, prefetch, if prefetch == Prefetch::Segment { cull } else { Cull::Adaptive });
            variants.extend((!variants.contains(&variant)).then_some(variant));
        }
    }
    let (mut setups, write_back) = (Vec::new(), arguments.write.eq_ignore_ascii_case("back"));
    for amount in &arguments.cache {
        let cache_pages = match (amount, amount.of(trace.footprint * PAGE) / PAGE) {
            (Amount::Percent(percent), pages) if *percent > 0.0 => pages.max(1),
            (_, 0) => return Err("--cache: a size is under one page; is a unit or % missing?".into()),
            (_, pages) => pages,
        };
        for &ssd_share in &shares {
            let (flat_costs, write_penalty) = (arguments.cost, arguments.write_penalty);
            setups.extend(variants.iter().map(|&(contender, prefetch, cull)| Setup {
                contender,
                prefetch,
                cull,
                cache_pages,
                ssd_share,
                flat_costs,
                write_back,
                write_penalty,
            }));
        }
    }
    Ok(setups)
}

/// On all cores.
fn run_all(trace: &Trace, setups: &[Setup]) -> std::io::Result<Vec<Row>> {
    let (bar, next) = (progress_bar("replaying", trace.requests * setups.len() as u64), AtomicUsize::new(0));
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let runs =
            numbers.map_while(|number| Some((number, replay::run(trace, *setups.get(number)?, |done| bar.inc(done)))));
        runs.collect::<Vec<_>>()
    };
    let mut rows: Vec<_> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(setups.len());
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join()).flatten().collect()
    });
    rows.sort_by_key(|(number, _)| *number);
    rows.into_iter().map(|(_, row)| row).collect()
}

fn render(rows: &[Row], arguments: &Arguments) -> String {
    let cost_heading = if arguments.cost.is_some() { "miss cost" } else { "device time" };
    let headings = ["policy", "prefetch", "cache", "ssd share", "hit ratio", cost_heading, "speed-up"];
    let mut lines = vec![headings.map(String::from).to_vec()];
    for alike in rows.chunk_by(|a, b| (a.cache_bytes, a.ssd_share) == (b.cache_bytes, b.ssd_share)) {
        lines.extend(alike.iter().map(|row| {
            let culling = if row.culling == "adaptive" { String::new() } else { format!(", L1 {}", row.culling) };
            vec![
                row.policy.clone(),
                format!("{}{culling}", row.prefetch),
                bytes(row.cache_bytes),
                row.ssd_share.map_or("as recorded".into(), |share| format!("{share}%")),
                format!("{:.1}%", 100.0 * row.hit_ratio),
                if arguments.cost.is_some() {
                    format!("{:.0}", row.miss_cost)
                } else {
                    format!("{:.2} s", row.miss_cost)
                },
                format!("{:.2}x", alike[0].miss_cost / row.miss_cost),
            ]
        }));
    }
    table(&lines, 2)
}
