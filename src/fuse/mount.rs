//! Mounting and unmounting.

use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};
use fuser::Session;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::connection::Connection;
use super::port::FusePort;
use super::requests::Adapter;
use super::server::Server;
use super::{flags, parking};
use crate::backend::linux::resolve_mountpoint;
use crate::base::SetupError;
use crate::base::mounts::{Mount, MountTable};
use crate::base::text::{cause, shown};
use crate::config::Config;
use crate::control;
use crate::kernel::Kernel;
use crate::runtime::{block_on, task};

/// How long programs get to close their files after a signal.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the dirty mapped pages of files that are still open then get to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);

const BUSY_RETRIES: u32 = 10;
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub struct Mounted {
    server: Arc<Server>,
    port: Arc<FusePort>,
    device: u64,
    is_stopped: AtomicBool,
    /// Disconnects when the kernel has let go of the pool. If the connection failed, the error comes first.
    pub ended: Receiver<std::io::Error>,
}

/// Runs `work`, which may hang on the pool at `mountpoint`, in a thread that is left behind after `timeout`.
fn run_with_timeout<T: Send + 'static>(
    mountpoint: &Path,
    timeout: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    block_on(task::timeout(timeout, task::spawn_blocking("unmount", mountpoint, work).ok()?))?.ok()
}

impl Mounted {
    /// Mounts the pool of `kernel` and starts to serve it. `on_mount` gets the mount's device number before any request is served.
    pub fn new(kernel: Arc<Kernel>, reload: control::Reload, on_mount: impl FnOnce(u64)) -> Result<Self, SetupError> {
        let config = kernel.pool.config();
        let fail = |problem: String| SetupError(format!("cannot mount on {}: {problem}", shown(&config.mountpoint)));
        let listener = control::Listener::bind().map_err(|error| fail(format!("control socket: {}", cause(error))))?;
        let server = Server::new(kernel.clone(), listener.address.clone());
        let mut options = flags::for_session(&config.kernel);
        options.n_threads = Some(parking::enable());
        let session = Session::new(Adapter(server.clone()), &config.mountpoint, &options);
        let session = session.map_err(|error| fail(explain(error)))?;
        flags::complete(&config.mountpoint, &config.kernel).map_err(fail)?;
        let table = MountTable::read().map_err(|error| fail(cause(error)))?;
        let mount = table.at(&config.mountpoint).filter(|mount| mount.is_pool());
        let device = mount.ok_or_else(|| fail("it is missing from the mount table".into()))?.device;
        on_mount(device);

        let fuse_device = || session.as_fd().try_clone_to_owned().map_err(|error| fail(cause(error)));
        let (connection, features) =
            (Connection::new(fuse_device()?), server.features.get().copied().unwrap_or_default());
        server.connection.get_or_init(|| connection);
        let port = Arc::new(FusePort::new(session.notifier(), fuse_device()?, features.can_expire_names));
        kernel.connect(port.clone(), features);

        let (end, ended) = bounded(1);
        let serve_requests = move || session.run().map_err(|error| end.send(error));
        listener
            .serve(kernel, reload)
            .and_then(|()| std::thread::Builder::new().name("session".into()).spawn(serve_requests))
            .map_err(|error| fail(format!("cannot start a thread: {}", cause(error))))?;
        Ok(Self { server, port, device, is_stopped: AtomicBool::new(false), ended })
    }

    /// Unmounts even if the pool is in use. Files that are still open fail once this process has ended.
    pub fn stop(&self) -> Result<(), SetupError> {
        if self.is_stopped.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let mountpoint = &self.server.kernel.pool.config().mountpoint;
        let is_open = || self.server.connection.get().is_some_and(Connection::is_open);
        // An aborted connection leaves a dead mount behind, which is ours to clear. But once our connection has closed,
        // a mount with our device number that answers or hangs belongs to a later pool.
        let is_dead = || {
            let path = mountpoint.clone();
            run_with_timeout(mountpoint, CLOSE_TIMEOUT, move || control::is_dead(&path)) == Some(true)
        };
        let has_our_number = |mount: &Mount| mount.device == self.device && mount.is_pool();
        if MountTable::read().is_ok_and(|table| table.at(mountpoint).is_some_and(has_our_number))
            && (is_open() || is_dead())
        {
            unmount(mountpoint, true)?;
        }
        if self.ended.recv_timeout(CLOSE_TIMEOUT).is_err_and(|error| error.is_timeout()) {
            block_on(task::timeout(FLUSH_TIMEOUT, self.server.kernel.write_out_mappings()));
            self.port.close(FLUSH_TIMEOUT);
            // A thread that is stuck on a tier keeps this process, and so the connection, from ending.
            if is_open() {
                let _ =
                    std::fs::write(format!("/sys/fs/fuse/connections/{}/abort", rustix::fs::minor(self.device)), "1");
            }
        }
        Ok(())
    }
}

/// Says what to do about a failed mount.
fn explain(error: std::io::Error) -> String {
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    match device {
        Err(error) => format!("/dev/fuse: {}; load the fuse module, and let this user open the device", cause(error)),
        Ok(_) if error.kind() == std::io::ErrorKind::NotFound => "fusermount3 was not found; install fuse3".into(),
        Ok(_) => cause(error),
    }
}

/// Checks that `config` may be mounted where it says. Returns whether a dead pool has to be cleared away first.
pub fn check_mountpoint(config: &Config) -> Result<bool, SetupError> {
    let path = &config.mountpoint;
    let fail = |problem: &str| SetupError(format!("mountpoint {}: {problem}", shown(path)));
    let table = MountTable::read().map_err(|error| fail(&cause(error)))?;
    let is_a_tier = || config.tiers.iter().any(|tier| resolve_mountpoint(&tier.path).is_ok_and(|p| p == *path));
    match table.at(path) {
        Some(mount) if mount.is_pool() && control::is_dead(path) => Ok(true),
        Some(mount) if mount.is_pool() => Err(fail("busy: a pool is already mounted there; `tierfs unmount` it first")),
        Some(mount) if mount.fs_type == "autofs" || is_a_tier() => Ok(false),
        Some(mount) => Err(fail(&format!("busy: {} is already mounted there; unmount it first", mount.fs_type))),
        None => match std::fs::metadata(path) {
            Ok(metadata) if metadata.is_dir() => Ok(false),
            Ok(_) => Err(fail("not a directory")),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(fail("no such directory; make it first")),
            Err(error) => Err(fail(&cause(error))),
        },
    }
}

/// A `lazy` unmount takes the pool out of the tree at once, and ends it when its last file is closed.
pub fn unmount(path: &Path, lazy: bool) -> Result<(), SetupError> {
    let fail = |problem: &str| SetupError(format!("cannot unmount {}: {problem}", shown(path)));
    let busy = || fail("it is busy; close what uses it (`fuser -vm` lists that), or use --lazy");
    let flags = UnmountFlags::NOFOLLOW | if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    let mut outcome = rustix::mount::unmount(path, flags);
    // A request that the kernel has sent in the background may outlast its file's close by a moment.
    for _ in 0..BUSY_RETRIES {
        if outcome == Err(Errno::BUSY) {
            std::thread::sleep(BUSY_RETRY_INTERVAL);
            outcome = rustix::mount::unmount(path, flags);
        }
    }
    match outcome {
        Ok(()) => Ok(()),
        Err(Errno::BUSY) => Err(busy()),
        Err(Errno::PERM) => {
            let output = Command::new("fusermount3").args([if lazy { "-uz" } else { "-u" }, "--"]).arg(path).output();
            let output = output.map_err(|error| fail(&format!("fusermount3: {}", cause(error))))?;
            match String::from_utf8_lossy(&output.stderr).trim() {
                _ if output.status.success() => Ok(()),
                complaint if complaint.ends_with("busy") => Err(busy()),
                complaint => Err(fail(complaint)),
            }
        }
        Err(error) => Err(fail(&cause(error))),
    }
}
