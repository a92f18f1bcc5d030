//! `tierfs unmount`

use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::UnmountFlags;

use super::flush::flush;
use super::output::Outcome;
use crate::base::mounts::MountTable;
use crate::control::Client;
use crate::fuse;

/// How long to wait for the daemon to exit. The wait needs a limit, because a process cannot exit while one of its
/// threads is stuck in a call to a hung tier.
const DAEMON_EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 8, tv_nsec: 0 };

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// Detach the pool even if it is in use; open files work until they are closed
    #[arg(short, long)]
    lazy: bool,
    /// For `umount -l`, which must work even if the daemon does not answer
    #[arg(long, hide = true)]
    detach: bool,
    /// The same for `umount -f`
    #[arg(long, hide = true)]
    abort: bool,
}

/// Flushes the journal, unmounts, and waits for the daemon to exit. `--detach` and `--abort` only unmount.
pub fn run(arguments: &Arguments) -> Outcome {
    let client = Client::find(Some(&arguments.mountpoint))?;
    if arguments.abort {
        // A forced unmount fails every request that is waiting for the daemon, even if the kernel then refuses the
        // unmount because the pool is busy.
        if rustix::mount::unmount(&client.mountpoint, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW).is_ok() {
            return Ok(());
        }
    }
    if arguments.detach || arguments.abort {
        return Ok(fuse::unmount(&client.mountpoint, arguments.detach)?);
    }
    // A bind mount, or the pool beside one: the daemon goes on serving the other mount.
    let table = MountTable::read()?;
    let device = table.at(&client.mountpoint).map(|mount| mount.device);
    let is_last_mount = table.pools().filter(|mount| Some(mount.device) == device).count() == 1;
    let daemon = is_last_mount.then(|| client.daemon()).flatten();
    // A failed flush is reported only after the unmount: the writes are safe in the journal, and the next mount
    // applies them.
    let flushed = if daemon.is_some() && client.status().is_ok() { flush(&client) } else { Ok(()) };
    fuse::unmount(&client.mountpoint, arguments.lazy)?;
    // The daemon keeps the tiers' filesystems busy until it exits, and the user may want to unmount those next.
    if let Some(daemon) = daemon.filter(|_| !arguments.lazy) {
        let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&DAEMON_EXIT_TIMEOUT));
    }
    flushed.map_err(|problem| format!("unmounted, but {problem}").into())
}
