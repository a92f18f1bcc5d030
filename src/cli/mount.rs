//! `tierfs mount`

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::Arc;

use crossbeam_channel::{Receiver, select};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use super::output::Outcome;
use super::source::Source;
use crate::base::mounts::{Mount, MountTable};
use crate::base::text::{cause, shown};
use crate::base::{logging, sys};
use crate::fuse::{self, Mounted};
use crate::pool::Pool;

/// Set for the process that is to be the daemon. It writes `READY` or an error to its standard output, and closes it.
const DAEMON_MARK: &str = "TIERFS_IS_DAEMON";
const READY: &str = "ready";
const RECOVERY_PATIENCE: std::time::Duration = std::time::Duration::from_secs(20);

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
    match (std::env::var_os(DAEMON_MARK).is_some(), arguments.foreground) {
        (false, _) if arguments.unless_mounted && is_mounted(&arguments.source) => Ok(()),
        (false, false) => start_daemon(),
        (false, true) => mount(arguments, false),
        // The command that waits for us must not wait for our exit, which a hung tier can put off.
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

/// Applies what an earlier run has left in the journal. A slow tier may take longer than a boot waits for a mount, and
/// the pool shows the pending writes meanwhile.
fn recover(pool: Arc<Pool>) -> std::io::Result<()> {
    let apply = move || _ = pool.flush().inspect_err(|problem| log::warn!("{problem}"));
    if crate::base::task::within(RECOVERY_PATIENCE, apply)?.is_none() {
        log::info!("the journal is still being applied; `tierfs flush` waits for that");
    }
    Ok(())
}

fn mount(arguments: &Arguments, is_daemon: bool) -> Outcome {
    let config = arguments.source.read()?;
    while fuse::check_mountpoint(&config)? {
        log::warn!("clearing a dead pool from {}", shown(&config.mountpoint));
        fuse::unmount(&config.mountpoint, true)?;
    }
    let mountpoint = shown(&config.mountpoint);
    prepare_process();
    let pool = Arc::new(Pool::new(config)?);
    recover(pool.clone())?;
    let signals = signals()?;
    let mounted = Mounted::new(pool.clone())?;
    for (name, work) in [("upkeep", Pool::keep_up as fn(&Arc<Pool>)), ("destage", Pool::keep_destaging)] {
        let pool = pool.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || work(&pool))?;
    }
    // Otherwise the directory that we were started in could not be unmounted.
    let _ = std::env::set_current_dir("/");
    if is_daemon && let Err(error) = leave_terminal(READY) {
        mounted.stop()?;
        return Err(format!("cannot go into the background: {}", cause(error)).into());
    }
    log::info!("mounted {mountpoint}");
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    let served = serve(&mounted, &signals);
    let flushed = pool.flush();
    pool.close();
    served?;
    flushed?;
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
    // With this one, what users write through a root daemon would not be held to their quotas.
    if let Ok(mut rights) = rustix::thread::capabilities(None) {
        rights.effective -= rustix::thread::CapabilitySet::SYS_RESOURCE;
        let _ = rustix::thread::set_capabilities(None, rights);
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

/// Runs this same command again, and returns once that has mounted or failed.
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

fn leave_terminal(last_words: &str) -> std::io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    let _ = rustix::process::setsid();
    logging::use_syslog();
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    writeln!(std::io::stdout(), "{last_words}")?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}
