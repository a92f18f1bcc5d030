//! `tierfs mount`

use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;

use crossbeam_channel::{Receiver, select};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use super::Outcome;
use super::source::Source;
use crate::base::text::{cause, shown};
use crate::base::{logging, sys};
use crate::fuse::{self, Mounted};
use crate::pool::Pool;

/// Set for the process that is to be the daemon. It writes a byte to its standard output once it has mounted.
const DAEMON_MARK: &str = "TIERFS_IS_DAEMON";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    /// Stay in the terminal, until an unmount or a signal
    #[arg(short, long)]
    foreground: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let is_daemon = std::env::var_os(DAEMON_MARK).is_some();
    if !arguments.foreground && !is_daemon {
        return start_daemon();
    }
    let config = arguments.source.read()?;
    while fuse::check_mountpoint(&config)? {
        log::warn!("clearing a dead pool from {}", shown(&config.mountpoint));
        fuse::unmount(&config.mountpoint, true)?;
    }
    let mountpoint = shown(&config.mountpoint);
    prepare_process();
    let pool = Arc::new(Pool::new(config)?);
    let signals = signals()?;
    let mounted = Mounted::new(pool)?;
    // Otherwise the directory that we were started in could not be unmounted.
    let _ = std::env::set_current_dir("/");
    if is_daemon && let Err(error) = leave_terminal() {
        mounted.stop()?;
        return Err(format!("cannot go into the background: {}", cause(error)).into());
    }
    log::info!("mounted {mountpoint}");
    serve(&mounted, &signals)?;
    log::info!("unmounted {mountpoint}");
    Ok(())
}

/// Returns at an unmount, or unmounts at a signal.
pub fn serve(mounted: &Mounted, signals: &Receiver<()>) -> Outcome {
    let failure = select! {
        recv(mounted.ended) -> failure => failure.ok(),
        recv(signals) -> _ => None,
    };
    mounted.stop()?;
    failure.map_or(Ok(()), |error| Err(format!("the connection to the kernel failed: {}", cause(error)).into()))
}

pub fn prepare_process() {
    sys::share_one_heap();
    // Each request brings its caller's umask.
    rustix::process::umask(rustix::fs::Mode::empty());
    for resource in [Resource::Nofile, Resource::Fsize] {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
}

/// Gets a message at each signal that asks us to end.
pub fn signals() -> std::io::Result<Receiver<()>> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    let (sender, receiver) = crossbeam_channel::unbounded();
    // A write past a file size limit is an error for its caller, not the end of the pool.
    let forward = move || signals.forever().filter(|&signal| signal != SIGXFSZ).try_for_each(|_| sender.send(()));
    std::thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(receiver)
}

/// Runs this same command again, and returns once that has mounted or failed. It reports its own failure.
fn start_daemon() -> Outcome {
    let fail = |error: std::io::Error| format!("cannot start the daemon: {}", cause(error));
    let mut command = Command::new(std::env::current_exe().map_err(fail)?);
    command.args(std::env::args_os().skip(1)).env(DAEMON_MARK, "1").stdout(Stdio::piped());
    let mut daemon = command.spawn().map_err(fail)?;
    if daemon.stdout.take().is_some_and(|mut ready| ready.read_exact(&mut [0]).is_ok()) {
        return Ok(());
    }
    match daemon.wait().map_err(fail)? {
        status if status.code() == Some(1) => Err("".into()),
        status => Err(format!("the daemon ended before it had mounted: {status}").into()),
    }
}

fn leave_terminal() -> std::io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    let _ = rustix::process::setsid();
    logging::use_syslog();
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    std::io::stdout().write_all(b"\n")?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}
