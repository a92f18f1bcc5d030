//! `tierfs unmount`

use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::UnmountFlags;

use super::flush::flush;
use super::output::Outcome;
use crate::control::Client;
use crate::fuse;

/// A daemon with a thread stuck on a hung tier cannot end until the tier lets go of it.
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

pub fn run(arguments: &Arguments) -> Outcome {
    let client = Client::find(Some(&arguments.mountpoint))?;
    if arguments.abort {
        // This fails all that waits for the pool, even if it then turns out to be busy.
        if rustix::mount::unmount(&client.mountpoint, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW).is_ok() {
            return Ok(());
        }
    }
    if arguments.detach || arguments.abort {
        return Ok(fuse::unmount(&client.mountpoint, arguments.detach)?);
    }
    let daemon = client.daemon();
    // What cannot be flushed is safe in the journal, and no reason to stay mounted.
    let flushed = if daemon.is_some() && client.status().is_ok() { flush(&client) } else { Ok(()) };
    fuse::unmount(&client.mountpoint, arguments.lazy)?;
    // Until it has ended, the tiers' own filesystems are busy.
    if let Some(daemon) = daemon.filter(|_| !arguments.lazy) {
        let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&DAEMON_EXIT_TIMEOUT));
    }
    flushed.map_err(|problem| format!("unmounted, but {problem}").into())
}
