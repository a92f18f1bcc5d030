//! `tierfs top`

use std::io::{IsTerminal, Read, Write};
use std::time::{Duration, Instant};

use console::{Style, Term, pad_str, truncate_str};
use crossbeam_channel::select;
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcsetattr};

use super::mount;
use super::output::Outcome;
use super::pool_argument::PoolArgument;
use crate::base::text::{bytes, defused};
use crate::control::{GroupStatus, Status, TierStatus};

const BAR_WIDTH: usize = 16;

/// The alternate screen, with keys read one by one. The terminal is put back when this is dropped.
struct Screen(Option<Termios>);

impl Screen {
    fn enter() -> Self {
        let before = tcgetattr(std::io::stdin()).ok();
        if let Some(mut modes) = before.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            let _ = tcsetattr(std::io::stdin(), OptionalActions::Now, &modes);
        }
        let _ = write!(std::io::stdout(), "\x1b[?1049h\x1b[?25l");
        Self(before)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.0.iter().for_each(|modes| _ = tcsetattr(std::io::stdin(), OptionalActions::Flush, modes));
        let _ = write!(std::io::stdout(), "\x1b[?25h\x1b[?1049l").and_then(|()| std::io::stdout().flush());
    }
}

pub fn run(pool: &PoolArgument) -> Outcome {
    let client = pool.client()?;
    if !std::io::stdout().is_terminal() {
        return Err("top needs a terminal; `tierfs status` prints the figures once".into());
    }
    console::set_colors_enabled(std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()));
    let (signals, (quit, keys)) = (mount::signals()?, crossbeam_channel::bounded(1));
    let (mut before, mut then) = (client.status()?, Instant::now());
    let (_screen, typed) = (Screen::enter(), quit.clone());
    std::thread::spawn(move || {
        std::io::stdin().lock().bytes().map_while(Result::ok).find(|key| b"qQ".contains(key)).map(|_| typed.send(()))
    });
    loop {
        let (status, (rows, columns)) = (client.status()?, Term::stdout().size());
        let lines = render(&status, &before, then.elapsed().as_secs_f64(), rows.into());
        let lines: Vec<_> =
            lines.iter().map(|line| truncate_str(line, usize::from(columns).saturating_sub(1), "")).collect();
        write!(std::io::stdout(), "\x1b[H{}\x1b[J", lines.join("\x1b[K\n")).and_then(|()| std::io::stdout().flush())?;
        (before, then) = (status, Instant::now());
        select! {
            recv(signals) -> _ => return Ok(()),
            recv(keys) -> _ => return Ok(()),
            default(Duration::from_secs(1)) => {}
        }
    }
}

fn name_cell(tier: &TierStatus) -> String {
    pad_str(&defused(&tier.name), 10, console::Alignment::Left, Some("…")).into_owned()
}

fn percent(part: u64, rest: u64) -> String {
    if part + rest == 0 { "-".into() } else { format!("{:.0}%", 100.0 * part as f64 / (part + rest) as f64) }
}

fn time_text(seconds: f64) -> String {
    match seconds {
        ..100.0 => format!("{seconds:.1} s"),
        ..6000.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

fn tier_line(tier: &TierStatus, before: Option<&TierStatus>, seconds: f64) -> String {
    let (now, then) = (&tier.totals, &before.unwrap_or(tier).totals);
    let rate =
        |now: u64, then: u64| format!("{}/s", bytes((now.saturating_sub(then) as f64 / seconds.max(0.001)) as u64));
    let latency = match now.reads.saturating_sub(then.reads) {
        0 => "-".into(),
        reads => format!("{:.1} ms", 1e3 * (now.read_seconds - then.read_seconds) / reads as f64),
    };
    let colour = match &*tier.health {
        "online" => Style::new().green(),
        "slow" => Style::new().yellow(),
        _ => Style::new().red(),
    };
    let start = format!("{} {:<8} {:<8}", name_cell(tier), tier.media, colour.apply_to(&tier.health));
    if tier.passthrough {
        return format!("{start} {:>47}", "passed through by the kernel");
    }
    let (read, written) = (rate(now.read_bytes, then.read_bytes), rate(now.written_bytes, then.written_bytes));
    format!("{start} {read:>13} {written:>13} {latency:>11} {:>7}", tier.queued + tier.stuck)
}

fn group_line(tier: &TierStatus, group: &GroupStatus, memory: u64) -> String {
    let filled = ((BAR_WIDTH as u64 * group.held_bytes).div_ceil(memory.max(1)) as usize).min(BAR_WIDTH);
    let bar = format!("{}{}", Style::new().cyan().apply_to("█".repeat(filled)), "·".repeat(BAR_WIDTH - filled));
    let (hits, used) = (percent(group.hits, group.misses), percent(group.prefetch_used, group.prefetch_wasted));
    let (held, saved) = (bytes(group.held_bytes), time_text(group.saved_seconds));
    format!(
        "{} {:<10} {:>5.0} {bar} {held:>10} {hits:>4} {used:>8} {saved:>8}",
        name_cell(tier),
        group.pattern,
        group.cost
    )
}

/// At most `rows` lines. The groups that hold least give way first.
fn render(status: &Status, before: &Status, seconds: f64, rows: usize) -> Vec<String> {
    let bold = |text: String| Style::new().bold().apply_to(text).to_string();
    let mut groups: Vec<_> =
        status.tiers.iter().flat_map(|tier| tier.groups.iter().map(move |group| (tier, group))).collect();
    let saved = time_text(groups.iter().map(|(_, group)| group.saved_seconds).sum());
    let [held, memory] = [status.cache.held_bytes, status.cache.memory_bytes].map(bytes);
    let mut lines = vec![
        bold(format!("tierfs on {}", status.mountpoint)),
        format!("RAM cache: {held} of {memory}. Waiting saved: {saved}. q quits."),
    ];
    lines.extend(status.ssd_cache.iter().map(|ssd| {
        format!(
            "SSD cache: {} of {}, {} hits, {}.",
            bytes(ssd.used_bytes),
            bytes(ssd.size_bytes),
            percent(ssd.hits, ssd.misses),
            ssd.mode
        )
    }));
    lines.extend(status.journal.iter().map(|journal| {
        format!("Journal: {} pending, {} files stuck.", bytes(journal.pending_bytes), journal.problems.len())
    }));
    lines.extend([
        String::new(),
        bold(format!(
            "{:<10} {:<8} {:<8} {:>13} {:>13} {:>11} {:>7}",
            "tier", "medium", "health", "read", "written", "latency", "queue"
        )),
    ]);
    lines.extend(
        status.tiers.iter().map(|tier| tier_line(tier, before.tiers.iter().find(|old| old.path == tier.path), seconds)),
    );
    let share = format!("{:<BAR_WIDTH$}", "share of RAM");
    lines.extend([
        String::new(),
        bold(format!(
            "{:<10} {:<10} {:>5} {share} {:>10} {:>4} {:>8} {:>8}",
            "tier", "group", "cost", "held", "hits", "prefetch", "saved"
        )),
    ]);
    groups.retain(|(tier, _)| !tier.passthrough);
    if lines.len() + groups.len() > rows {
        groups.sort_by_key(|(_, group)| std::cmp::Reverse(group.held_bytes));
    }
    lines.extend(groups.iter().map(|(tier, group)| group_line(tier, group, status.cache.memory_bytes)));
    lines.truncate(rows);
    lines
}
