//! Holds a state for as long as a test needs it, so that the test races no timer.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded};

use super::{REPO, Rig, WATCHDOG_TIMEOUT, eventually, put, succeeds};

/// The name of the daemon's thread that destages writes once they are old enough.
const DESTAGING_THREAD: &str = "destage";
const HOLD_FILE: &str = "destaging-held";
const LIBRARY: &str = "hold-destaging.so";

impl Rig {
    /// Daemons that start from now on destage nothing in the background, so a write stays pending however slow the
    /// machine is. Flushes, barriers, recovery and unmounting still destage.
    pub fn hold_destaging(&self) {
        let source = format!("{REPO}/mount-tests/rig/hold-destaging.c");
        succeeds(Command::new("gcc").args(["-shared", "-fPIC", &source, "-ldl", "-o"]).arg(self.path(LIBRARY)));
        put(self.path(HOLD_FILE), "");
    }

    /// Also releases the daemons that are running.
    pub fn release_destaging(&self) {
        std::fs::remove_file(self.path(HOLD_FILE)).unwrap();
    }

    /// Blocks every change to a tier until the result is dropped. The watchdog thaws the tier too, since not even
    /// SIGKILL ends a thread that waits for a frozen filesystem.
    pub fn freeze(&self, name: &str) -> Frozen {
        let (path, (thaw, thaw_wanted)) = (self.path(name), bounded::<()>(0));
        succeeds(Command::new("fsfreeze").arg("-f").arg(&path));
        let timed_out = Arc::new(AtomicBool::new(false));
        let watchdog_fired = timed_out.clone();
        let thread = std::thread::spawn(move || {
            let wait = thaw_wanted.recv_timeout(WATCHDOG_TIMEOUT);
            watchdog_fired.store(wait.is_err_and(|error| error.is_timeout()), Ordering::SeqCst);
            succeeds(Command::new("fsfreeze").arg("-u").arg(path));
        });
        Frozen { thaw: Some(thaw), thread: Some(thread), timed_out }
    }
}

/// Has `command` run in the rig's directory, and applies the rig's hold on destaging to any daemon that it starts.
pub(super) fn run_in<'a>(rig_dir: &Path, command: &'a mut Command) -> &'a mut Command {
    if let Some(hold_file) = hold_file(rig_dir) {
        command.env("LD_PRELOAD", rig_dir.join(LIBRARY)).env("HOLD_THREAD", DESTAGING_THREAD);
        command.env("HOLD_FILE", hold_file);
    }
    command.current_dir(rig_dir)
}

/// Fails if the rig holds destaging and the hold has missed the daemon `pid`.
pub(super) fn check_hold(rig_dir: &Path, pid: i32) {
    if let Some(hold_file) = hold_file(rig_dir) {
        let marker = hold_file.with_extension(pid.to_string());
        eventually(&format!("the daemon has started a thread named {DESTAGING_THREAD:?}"), || marker.exists());
    }
}

fn hold_file(rig_dir: &Path) -> Option<PathBuf> {
    Some(rig_dir.join(HOLD_FILE)).filter(|path| path.exists())
}

pub struct Frozen {
    thaw: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
    timed_out: Arc<AtomicBool>,
}

impl Frozen {
    /// False once the watchdog has had to thaw the tier.
    pub fn is_still_frozen(&self) -> bool {
        !self.timed_out.load(Ordering::SeqCst)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.thaw = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
