use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

use super::{WATCHDOG_TIMEOUT, eventually, hold, succeeds, text};

pub const TIERFS: &str = env!("CARGO_BIN_EXE_tierfs");
const DAEMON_TIMEOUT: Duration = Duration::from_secs(900);
/// How long a daemon gets to end by itself once its test is done with it.
const TERM_TIMEOUT: Duration = Duration::from_secs(5);

pub fn tierfs(arguments: &[&str]) -> Command {
    let mut command = Command::new(TIERFS);
    command.args(arguments);
    command
}

/// A mounted pool. Its daemon is killed if a test takes too long, which turns a hang into a failure.
pub struct Pool {
    pub root: PathBuf,
    pub pid: i32,
    dir: PathBuf,
    arguments: Vec<String>,
    daemon: Arc<OwnedFd>,
    watchdog: Sender<Duration>,
}

impl Pool {
    pub fn mount(dir: &Path, mountpoint: &str, arguments: &[&str]) -> Self {
        succeeds(hold::run_in(dir, tierfs(&["mount"]).args(arguments)));
        let root = dir.join(mountpoint);
        let pid = status(&root)["pid"].as_i64().unwrap() as i32;
        let daemon = Arc::new(pidfd_open(Pid::from_raw(pid).unwrap(), PidfdFlags::empty()).unwrap());
        let ((watchdog, new_limits), watched) = (bounded(0), daemon.clone());
        std::thread::spawn(move || {
            let mut limit = DAEMON_TIMEOUT;
            while let Ok(longer) = new_limits.recv_timeout(limit) {
                limit = longer;
            }
            let _ = pidfd_send_signal(&watched, Signal::KILL);
        });
        hold::check_hold(dir, pid);
        let arguments = arguments.iter().map(|argument| argument.to_string()).collect();
        Self { root, pid, dir: dir.into(), arguments, daemon, watchdog }
    }

    /// Gives the daemon this long from now before it is killed.
    pub fn allow_minutes(&self, minutes: u64) {
        self.watchdog.send(Duration::from_secs(60 * minutes)).unwrap();
    }

    pub fn at(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = tierfs(&[name]);
        command.arg(&self.root);
        command
    }

    pub fn status(&self) -> Value {
        status(&self.root)
    }

    pub fn health(&self, tier: usize) -> String {
        self.status()["tiers"][tier]["health"].as_str().unwrap().into()
    }

    /// The sum of a field over a tier's groups.
    pub fn count(&self, tier: usize, field: &str) -> u64 {
        self.status()["tiers"][tier]["groups"]
            .as_array()
            .unwrap()
            .iter()
            .map(|group| group[field].as_u64().unwrap())
            .sum()
    }

    /// A number from the daemon's /proc status, such as `VmHWM` in KiB.
    pub fn process(&self, field: &str) -> u64 {
        let status = text(format!("/proc/{}/status", self.pid));
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// Waits until the daemon has no background work left, such as prefetching or filling the SSD cache: no thread is
    /// runnable or waiting for a disk. It looks twice, since work can pass between threads during one look.
    pub fn wait_until_idle(&self) {
        let is_busy = |task: std::fs::DirEntry| {
            let stat = std::fs::read_to_string(task.path().join("stat")).unwrap_or_default();
            stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(['R', 'D']))
        };
        let is_idle = || !std::fs::read_dir(format!("/proc/{}/task", self.pid)).unwrap().flatten().any(is_busy);
        eventually("the daemon is idle", || is_idle() && is_idle());
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().count()
    }

    /// Sends a signal, and waits for the daemon to end. Returns whether it did.
    pub fn signal(&self, signal: Signal) -> bool {
        self.ends_within(signal, WATCHDOG_TIMEOUT)
    }

    fn ends_within(&self, signal: Signal, timeout: Duration) -> bool {
        let _ = pidfd_send_signal(&self.daemon, signal);
        poll(&mut [PollFd::new(&self.daemon, PollFlags::IN)], Some(&Timespec::try_from(timeout).unwrap())) == Ok(1)
    }

    pub fn unmount(&self) {
        succeeds(&mut self.command("unmount"));
    }

    /// Mounts the same pool again, once it is unmounted or dead.
    pub fn again(&mut self) {
        let arguments: Vec<&str> = self.arguments.iter().map(String::as_str).collect();
        *self = Self::mount(&self.dir, self.root.to_str().unwrap(), &arguments);
    }

    pub fn remount(&mut self) {
        self.unmount();
        self.again();
    }
}

fn status(root: &Path) -> Value {
    serde_json::from_str(&succeeds(tierfs(&["status", "--json"]).arg(root))).unwrap()
}

impl Drop for Pool {
    fn drop(&mut self) {
        if !self.ends_within(Signal::TERM, TERM_TIMEOUT) {
            self.signal(Signal::KILL);
        }
    }
}
