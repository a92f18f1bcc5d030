//! What subcommands print with: lines, JSON, error messages and progress bars.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::base::text::{self, shown};

/// The result of a subcommand. An error's text is printed for the user, and the exit status is then 1.
pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// The outcome of a subcommand that has printed its own errors: it fails, with no further message.
pub fn already_reported() -> Outcome {
    Err("".into())
}

/// Prints an error or a warning to standard error. An empty message, as from `already_reported`, prints nothing.
pub fn print_error(message: &str) {
    if !message.is_empty() {
        let _ = writeln!(std::io::stderr(), "tierfs: {}", text::defused(message));
    }
}

/// Prints `lines` to standard output, with a final newline and with control characters escaped. A broken pipe is not an
/// error, so that output can be piped to `head`.
pub fn print(lines: &str) -> Outcome {
    match writeln!(std::io::stdout(), "{}", text::defused(lines.strip_suffix('\n').unwrap_or(lines))) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {}", text::cause(error)).into())
        }
        _ => Ok(()),
    }
}

/// For a tier that `needs_trust_mtime`.
pub fn no_ctime_line(tier_name: &str) -> String {
    format!(
        "Tier {tier_name} has no true ctime, so a cached file may be read again at its next open; \
         set `trust_mtime = true` if no program there changes a file and keeps its size and mtime."
    )
}

/// Prints `value` as indented JSON.
pub fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(&serde_json::to_string_pretty(value)?)
}

/// A progress bar of `len` steps. The bar is drawn only on a terminal, and is erased when it is dropped.
pub fn progress_bar(label: &'static str, len: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}").unwrap_or(ProgressStyle::default_bar());
    ProgressBar::new(len).with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}

/// A path as a quoted TOML string. Fails if the path is not UTF-8, which TOML requires.
pub fn toml_path(path: &Path) -> Result<String, String> {
    let text = path
        .to_str()
        .ok_or_else(|| format!("{} is not UTF-8, so a config cannot name it; use a symlink", shown(path)))?;
    Ok(toml::Value::from(text).to_string())
}
