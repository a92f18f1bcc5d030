//! What subcommands print with: lines, JSON, error messages and progress bars.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::base::text::{self, shown};

pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// An empty message is for a failure that has been reported already.
pub fn print_error(message: &str) {
    if !message.is_empty() {
        let _ = writeln!(std::io::stderr(), "tierfs: {}", text::defused(message));
    }
}

/// Prints lines. A reader that has gone, as `head` does, is no error.
pub fn print(lines: &str) -> Outcome {
    match writeln!(std::io::stdout(), "{}", text::defused(lines.strip_suffix('\n').unwrap_or(lines))) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {}", text::cause(error)).into())
        }
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(&serde_json::to_string_pretty(value)?)
}

/// Drawn only on a terminal.
pub fn progress_bar(label: &'static str, len: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}").unwrap_or(ProgressStyle::default_bar());
    ProgressBar::new(len).with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}

/// A path as a TOML string.
pub fn toml_path(path: &Path) -> Result<String, String> {
    let text = path
        .to_str()
        .ok_or_else(|| format!("{} is not UTF-8, so a config cannot name it; use a symlink", shown(path)))?;
    Ok(toml::Value::from(text).to_string())
}
