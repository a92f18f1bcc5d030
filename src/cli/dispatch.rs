//! The list of subcommands, and the program's entry point. The doc comments on clap's items are the help text.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::output::print_error;
use super::pool_argument::PoolArgument;
use super::{
    calibrate, check, demo, du, file_list, flush, generate, helper, init, mount, pin, record, reload, replay, rescan,
    rescue, status, systemd_generator, top, unmount, unpin, warm, where_is,
};
use crate::base::logging;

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
    Top(PoolArgument),
    /// Show which tiers hold a file, or where a new one would go
    Where(where_is::Arguments),
    /// Show how much of a folder is on each tier, and how much is cached or pinned
    Du(du::Arguments),
    /// Read files into the SSD cache, or into RAM if there is none
    Warm(file_list::Arguments),
    /// Keep files in the SSD cache, and readable while their tier is away
    Pin(pin::Arguments),
    /// Let pinned files be evicted again
    Unpin(file_list::Arguments),
    /// Look again at paths that were changed outside the pool, on a tier with a long `recheck`
    Rescan(rescan::Arguments),
    /// Take all that is in the write-back journal to its tiers
    Flush(PoolArgument),
    /// List the writes that could not be applied, and save, apply or discard them
    Rescue(rescue::Arguments),
    /// List the disks and shares, or write a config that suits some directories
    Init(init::Arguments),
    /// Measure a device, and print its [[tier]] lines
    Calibrate(calibrate::Arguments),
    /// Print the man page or shell completions
    Generate(generate::Arguments),
    #[command(hide = true)]
    SystemdGenerator(systemd_generator::Arguments),
    /// Validate a config, and say what a mount would do
    Check(check::Arguments),
    /// Make a mounted pool follow its config file's new content
    Reload(PoolArgument),
    /// Write a mounted pool's reads and writes to a trace, without file names
    Record(record::Arguments),
    /// Run a trace through the cache, to compare policies and sizes
    Replay(replay::Arguments),
    /// Try a pool on scratch directories, with no set-up
    Demo(demo::Arguments),
}

/// Parses the command line, runs the subcommand, and prints its error if it fails.
pub fn run() -> ExitCode {
    let Arguments { command } = Arguments::parse_from(helper::arguments());
    let log_level = if matches!(command, Command::Mount(_)) { log::LevelFilter::Info } else { log::LevelFilter::Warn };
    logging::start(log_level);
    let outcome = match command {
        Command::Mount(arguments) => mount::run(&arguments),
        Command::Unmount(arguments) => unmount::run(&arguments),
        Command::Status(arguments) => status::run(&arguments),
        Command::Where(arguments) => where_is::run(&arguments),
        Command::Du(arguments) => du::run(&arguments),
        Command::Warm(arguments) => warm::run(&arguments),
        Command::Pin(arguments) => pin::run(&arguments),
        Command::Unpin(arguments) => unpin::run(&arguments),
        Command::Rescan(arguments) => rescan::run(&arguments),
        Command::Flush(pool) => flush::run(&pool),
        Command::Rescue(arguments) => rescue::run(&arguments),
        Command::Top(pool) => top::run(&pool),
        Command::Init(arguments) => init::run(&arguments),
        Command::Calibrate(arguments) => calibrate::run(&arguments),
        Command::Generate(arguments) => generate::run(&arguments, Arguments::command()),
        Command::SystemdGenerator(arguments) => systemd_generator::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Reload(pool) => reload::run(&pool),
        Command::Record(arguments) => record::run(&arguments),
        Command::Replay(arguments) => replay::run(&arguments),
        Command::Demo(arguments) => demo::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            print_error(&error.to_string());
            ExitCode::FAILURE
        }
    }
}
