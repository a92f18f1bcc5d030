//! `tierfs top`

use std::io::{IsTerminal, Read, Write};
use std::time::{Duration, Instant};

use console::{Style, Term, pad_str, truncate_str};
use crossbeam_channel::{Sender, select};
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcsetattr};

use super::output::Outcome;
use super::pool_argument::PoolArgument;
use super::process;
use super::status::{files_ahead_line, index_line, shortage};
use crate::base::text::{bytes, defused};
use crate::control::{GroupStatus, Status, TierStatus};

/// The width, in characters, of the bar that shows a group's share of the RAM cache.
const BAR_WIDTH: usize = 16;
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

// The terminal's escape sequences.
const ENTER_ALTERNATE_SCREEN: &str = "\x1b[?1049h";
const LEAVE_ALTERNATE_SCREEN: &str = "\x1b[?1049l";
const HIDE_CURSOR: &str = "\x1b[?25l";
const SHOW_CURSOR: &str = "\x1b[?25h";
const CURSOR_TO_TOP_LEFT: &str = "\x1b[H";
const CLEAR_REST_OF_LINE: &str = "\x1b[K";
const CLEAR_REST_OF_SCREEN: &str = "\x1b[J";

/// While this exists, the terminal shows its alternate screen, and delivers keys at once without echoing them.
struct Screen {
    /// The modes to restore. `None` if standard input is not a terminal.
    saved_modes: Option<Termios>,
}

impl Screen {
    fn enter() -> Self {
        let saved_modes = tcgetattr(std::io::stdin()).ok();
        if let Some(mut modes) = saved_modes.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            let _ = tcsetattr(std::io::stdin(), OptionalActions::Now, &modes);
        }
        let _ = write!(std::io::stdout(), "{ENTER_ALTERNATE_SCREEN}{HIDE_CURSOR}");
        Self { saved_modes }
    }

    /// Overwrites the screen with `lines`. Each is cut short of the last column, so that no line wraps.
    fn draw(&self, lines: &[String], columns: usize) -> std::io::Result<()> {
        let lines: Vec<_> = lines.iter().map(|line| truncate_str(line, columns.saturating_sub(1), "")).collect();
        let text = lines.join(&format!("{CLEAR_REST_OF_LINE}\n"));
        write!(std::io::stdout(), "{CURSOR_TO_TOP_LEFT}{text}{CLEAR_REST_OF_SCREEN}")?;
        std::io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if let Some(modes) = &self.saved_modes {
            let _ = tcsetattr(std::io::stdin(), OptionalActions::Flush, modes);
        }
        let _ =
            write!(std::io::stdout(), "{SHOW_CURSOR}{LEAVE_ALTERNATE_SCREEN}").and_then(|()| std::io::stdout().flush());
    }
}

/// Redraws the pool's status every second, until the user types `q` or a signal comes.
pub fn run(pool: &PoolArgument) -> Outcome {
    let client = pool.client()?;
    if !std::io::stdout().is_terminal() {
        return Err("top needs a terminal; `tierfs status` prints the figures once".into());
    }
    console::set_colors_enabled(std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()));
    let signals = process::signals()?;
    let mut previous = client.status()?;
    let mut previous_time = Instant::now();
    let screen = Screen::enter();
    // The thread gets only a clone of the sender. Otherwise the end of standard input would close the channel, and
    // `select!` would take that for a `q`.
    let (quit_sender, quit) = crossbeam_channel::bounded(1);
    watch_for_quit_key(quit_sender.clone());
    loop {
        let status = client.status()?;
        let (rows, columns) = Term::stdout().size();
        let lines = render(&status, &previous, previous_time.elapsed().as_secs_f64(), rows.into());
        screen.draw(&lines, columns.into())?;
        previous = status;
        previous_time = Instant::now();
        select! {
            recv(signals) -> _ => return Ok(()),
            recv(quit) -> _ => return Ok(()),
            default(REFRESH_INTERVAL) => {}
        }
    }
}

/// Starts a thread that sends to `quit` when the user types `q`.
fn watch_for_quit_key(quit: Sender<()>) {
    std::thread::spawn(move || {
        let mut keys = std::io::stdin().lock().bytes().map_while(Result::ok);
        if keys.any(|key| b"qQ".contains(&key)) {
            let _ = quit.send(());
        }
    });
}

/// The tier's name, padded or cut to the width of its column.
fn name_cell(tier: &TierStatus) -> String {
    pad_str(&defused(&tier.name), 10, console::Alignment::Left, Some("…")).into_owned()
}

/// `part` as a percentage of `part + rest`, or `-` if both are zero.
fn percent(part: u64, rest: u64) -> String {
    if part + rest == 0 { "-".into() } else { format!("{:.0}%", 100.0 * part as f64 / (part + rest) as f64) }
}

/// A time in seconds, minutes or hours, whichever keeps the number short.
fn time_text(seconds: f64) -> String {
    match seconds {
        ..100.0 => format!("{seconds:.1} s"),
        ..6000.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

/// A tier's row. Its rates and latency cover the `seconds` since `before`, which is `None` for a tier that is new.
fn tier_line(tier: &TierStatus, before: Option<&TierStatus>, seconds: f64) -> String {
    let now = &tier.totals;
    let then = &before.unwrap_or(tier).totals;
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
    let read = rate(now.read_bytes, then.read_bytes);
    let written = rate(now.written_bytes, then.written_bytes);
    format!("{start} {read:>13} {written:>13} {latency:>11} {:>7}", tier.queued + tier.stuck)
}

/// A group's row. `memory` is the RAM cache's budget, which a full bar stands for.
fn group_line(tier: &TierStatus, group: &GroupStatus, memory: u64) -> String {
    let filled = ((BAR_WIDTH as u64 * group.held_bytes).div_ceil(memory.max(1)) as usize).min(BAR_WIDTH);
    let bar = format!("{}{}", Style::new().cyan().apply_to("█".repeat(filled)), "·".repeat(BAR_WIDTH - filled));
    let hits = percent(group.hits, group.misses);
    let used = percent(group.prefetch_used, group.prefetch_wasted);
    let held = bytes(group.held_bytes);
    let saved = time_text(group.saved_seconds);
    format!(
        "{} {:<10} {:>5.0} {bar} {held:>10} {hits:>4} {used:>8} {saved:>8}",
        name_cell(tier),
        group.pattern,
        group.cost
    )
}

/// The lines of the screen, at most `rows` of them. `before` is the status of `seconds` ago. If the groups do not all
/// fit, those that hold the least are left out.
fn render(status: &Status, before: &Status, seconds: f64, rows: usize) -> Vec<String> {
    let bold = |text: String| Style::new().bold().apply_to(text).to_string();
    let mut groups: Vec<_> =
        status.tiers.iter().flat_map(|tier| tier.groups.iter().map(move |group| (tier, group))).collect();
    let saved = time_text(groups.iter().map(|(_, group)| group.saved_seconds).sum());
    let [held, memory] = [status.cache.held_bytes, status.cache.memory_bytes].map(bytes);
    let mut lines = vec![
        bold(format!("tierfs on {}", status.mountpoint)),
        format!("RAM cache: {held} of {memory}{}. Waiting saved: {saved}. q quits.", shortage(status)),
        format!("{}.", files_ahead_line(status)),
    ];
    if let Some(ssd) = &status.ssd_cache {
        let [used, size] = [ssd.used_bytes, ssd.size_bytes].map(bytes);
        lines.push(format!("SSD cache: {used} of {size}, {} hits, {}.", percent(ssd.hits, ssd.misses), ssd.mode));
    }
    if let Some(journal) = &status.journal {
        lines.push(format!(
            "Journal: {} pending, {} files stuck.",
            bytes(journal.pending_bytes),
            journal.problems.len()
        ));
    }
    lines.extend(status.tiers.iter().filter_map(index_line).map(|line| defused(&line) + "."));

    lines.push(String::new());
    lines.push(bold(format!(
        "{:<10} {:<8} {:<8} {:>13} {:>13} {:>11} {:>7}",
        "tier", "medium", "health", "read", "written", "latency", "queue"
    )));
    for tier in &status.tiers {
        // A reload may have reordered or renamed the tiers, so they are matched by path.
        let tier_before = before.tiers.iter().find(|old| old.path == tier.path);
        lines.push(tier_line(tier, tier_before, seconds));
    }

    lines.push(String::new());
    lines.push(bold(format!(
        "{:<10} {:<10} {:>5} {:<BAR_WIDTH$} {:>10} {:>4} {:>8} {:>8}",
        "tier", "group", "cost", "share of RAM", "held", "hits", "prefetch", "saved"
    )));
    groups.retain(|(tier, _)| !tier.passthrough);
    if lines.len() + groups.len() > rows {
        groups.sort_by_key(|(_, group)| std::cmp::Reverse(group.held_bytes));
    }
    lines.extend(groups.iter().map(|(tier, group)| group_line(tier, group, status.cache.memory_bytes)));
    lines.truncate(rows);
    lines
}
