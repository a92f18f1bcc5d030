//! The command line. Each subcommand has a file.

mod calibrate;
mod check;
mod demo;
mod diagnose;
mod flush;
mod generate;
mod helper;
mod init;
mod mount;
mod ordering;
mod prometheus;
mod record;
mod replay;
mod source;
mod status;
mod top;
mod unmount;
mod warm;
mod where_is;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::base::{logging, text};
use crate::control::Client;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Shows directories on an SSD, an HDD and a network mount as one tree, with a cache that knows what a miss costs.
#[derive(Parser)]
#[command(name = "tierfs", bin_name = "tierfs", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount a pool
    Mount(mount::Arguments),
    /// Unmount a pool, and wait for its daemon to end
    Unmount(unmount::Arguments),
    /// Show each tier's health, and what the cache holds and has saved
    Status(status::Arguments),
    /// Watch the tiers and the cache, live
    Top(Which),
    /// Show which tiers hold a file
    Where(where_is::Arguments),
    /// Read files into the SSD cache, or into RAM if there is none
    Warm(warm::Arguments),
    /// Keep files in the SSD cache, and readable while their tier is away
    Pin(warm::Arguments),
    /// Let pinned files be evicted again
    Unpin(warm::Arguments),
    /// Take all that is in the write-back journal to its tiers
    Flush(Which),
    /// Write a config for some directories, from what is detected of them
    Init(init::Arguments),
    /// Measure a device, and print its [[tier]] lines
    Calibrate(calibrate::Arguments),
    /// Print the man page or shell completions
    Generate(generate::Arguments),
    #[command(hide = true)]
    SystemdGenerator(ordering::Arguments),
    /// Validate a config, and say what a mount would do
    Check(check::Arguments),
    /// Make a mounted pool follow its config file's new content
    Reload(Which),
    /// Write a mounted pool's reads and writes to a trace, without file names
    Record(record::Arguments),
    /// Run a trace through the cache, to compare policies and sizes
    Replay(replay::Arguments),
    /// Try a pool on scratch directories, with no set-up
    Demo(demo::Arguments),
}

#[derive(clap::Args)]
struct Which {
    /// Where the pool is mounted; optional if there is only one
    mountpoint: Option<PathBuf>,
}

impl Which {
    fn client(&self) -> Result<Client, String> {
        Client::find(self.mountpoint.as_deref())
    }
}

pub fn run() -> ExitCode {
    let Arguments { command } = Arguments::parse_from(helper::arguments());
    logging::start(if matches!(command, Command::Mount(_)) { log::LevelFilter::Info } else { log::LevelFilter::Warn });
    let outcome = match command {
        Command::Mount(arguments) => mount::run(&arguments),
        Command::Unmount(arguments) => unmount::run(&arguments),
        Command::Status(arguments) => status::run(&arguments),
        Command::Where(arguments) => where_is::run(&arguments),
        Command::Warm(arguments) => warm::warm(&arguments),
        Command::Pin(arguments) => warm::pin(&arguments),
        Command::Unpin(arguments) => warm::unpin(&arguments),
        Command::Flush(which) => which.client().map_err(Into::into).and_then(|client| flush::run(&client)),
        Command::Top(which) => which.client().map_err(Into::into).and_then(|client| top::run(&client)),
        Command::Init(arguments) => init::run(&arguments),
        Command::Calibrate(arguments) => calibrate::run(&arguments),
        Command::Generate(arguments) => generate::run(&arguments),
        Command::SystemdGenerator(arguments) => ordering::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Reload(which) => which.client().and_then(|client| client.reload()).map_err(Into::into),
        Command::Record(arguments) => record::run(&arguments),
        Command::Replay(arguments) => replay::run(&arguments),
        Command::Demo(arguments) => demo::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            complain(&error.to_string());
            ExitCode::FAILURE
        }
    }
}

/// An empty message is for a failure that has been reported already.
fn complain(message: &str) {
    if !message.is_empty() {
        let _ = writeln!(std::io::stderr(), "tierfs: {}", text::defused(message));
    }
}

/// Prints lines. A reader that has gone, as `head` does, is no error.
fn print(lines: &str) -> Outcome {
    match writeln!(std::io::stdout(), "{}", text::defused(lines.strip_suffix('\n').unwrap_or(lines))) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {}", text::cause(error)).into())
        }
        _ => Ok(()),
    }
}

fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(&serde_json::to_string_pretty(value)?)
}

/// Drawn only on a terminal.
fn progress_bar(label: &'static str, len: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}").unwrap_or(ProgressStyle::default_bar());
    ProgressBar::new(len).with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}
