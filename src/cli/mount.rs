//! `tierfs mount`

use std::io::Write;
use std::process::{Command, Stdio};

use super::output::{Outcome, no_ctime_line};
use super::process::{prepare_process, serve, signals};
use super::source::Source;
use crate::backend::linux::Linux;
use crate::base::logging;
use crate::base::mounts::{Mount, MountTable};
use crate::base::text::{cause, shown};
use crate::daemon::Daemon;
use crate::fuse;
use crate::runtime::block_on;

/// An environment variable that is set for the process that is to be the daemon. That process writes `READY` or an
/// error to its standard output, and then closes the output.
const DAEMON_MARK: &str = "TIERFS_IS_DAEMON";
const READY: &str = "ready";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    /// Stay in the terminal, until an unmount or a signal
    #[arg(short, long)]
    foreground: bool,
    /// Do nothing if this pool is mounted already. `mount -a` cannot tell that of a line with an `fsname`
    #[arg(long, hide = true)]
    unless_mounted: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let is_remount = arguments.source.each_option().any(|option| option == "remount");
    if let Some(mountpoint) = arguments.source.mountpoint().filter(|_| is_remount) {
        return super::remount::run(mountpoint, arguments.source.each_option());
    }
    match (std::env::var_os(DAEMON_MARK).is_some(), arguments.foreground) {
        (false, _) if arguments.unless_mounted && is_mounted(&arguments.source) => Ok(()),
        (false, false) => start_daemon(),
        (false, true) => mount(arguments, false),
        // The parent command must get the error without waiting for the daemon's exit, which a hung tier can delay.
        (true, _) => mount(arguments, true).inspect_err(|error| {
            let _ = leave_terminal(&error.to_string());
            log::error!("{error}");
        }),
    }
}

fn is_mounted(source: &Source) -> bool {
    let (Ok(config), Ok(table)) = (source.as_written(), MountTable::read()) else { return false };
    let is_ours = |mount: &Mount| mount.is_pool() && mount.source.as_os_str() == &*config.kernel.fsname;
    table.at(&config.mountpoint).is_some_and(is_ours) && !crate::control::is_dead(&config.mountpoint)
}

fn mount(arguments: &Arguments, is_daemon: bool) -> Outcome {
    let config = arguments.source.read()?;
    while fuse::check_mountpoint(&config)? {
        log::warn!("clearing a dead pool from {}", shown(&config.mountpoint));
        fuse::unmount(&config.mountpoint, true)?;
    }
    let mountpoint = shown(&config.mountpoint);
    prepare_process();
    let daemon = block_on(Daemon::start(Linux::shared(), config))?;
    for tier in daemon.pool.trees().iter().map(|tree| &tree.tier) {
        if !tier.health.is_offline() && tier.config().needs_trust_mtime(tier.fs.root_trust().has_true_ctime) {
            log::warn!("{}", no_ctime_line(&tier.name()));
        }
    }
    block_on(daemon.recover())?;
    let signals = signals()?;
    let mounted = daemon.mount()?;
    daemon.start_services()?;
    // Otherwise the filesystem that the daemon was started in could not be unmounted.
    let _ = std::env::set_current_dir("/");
    if is_daemon && let Err(error) = leave_terminal(READY) {
        mounted.stop()?;
        return Err(format!("cannot go into the background: {}", cause(error)).into());
    }
    log::info!("mounted {mountpoint}");
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    let served = serve(&mounted, &signals);
    let flushed = block_on(daemon.shut_down());
    served?;
    flushed?;
    log::info!("unmounted {mountpoint}");
    Ok(())
}

/// Runs this same command again, as the daemon, and returns once the daemon has mounted or failed.
fn start_daemon() -> Outcome {
    let fail = |error: std::io::Error| format!("cannot start the daemon: {}", cause(error));
    let mut command = Command::new(std::env::current_exe().map_err(fail)?);
    command.args(super::helper::arguments().into_iter().skip(1)).env(DAEMON_MARK, "1").stdout(Stdio::piped());
    let mut daemon = command.spawn().map_err(fail)?;
    match daemon.stdout.take().map(std::io::read_to_string).transpose().map_err(fail)?.unwrap_or_default().trim() {
        READY => Ok(()),
        "" => Err(format!("the daemon ended before it had mounted: {}", daemon.wait().map_err(fail)?).into()),
        error => Err(error.into()),
    }
}

/// Sends `last_line` to the parent command, and lets go of the terminal.
fn leave_terminal(last_line: &str) -> std::io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    let _ = rustix::process::setsid();
    logging::use_syslog();
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    writeln!(std::io::stdout(), "{last_line}")?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}
