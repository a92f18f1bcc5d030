//! Raising a signal when a watcher's descriptor has events.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Sender, bounded};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::pipe::{PipeFlags, pipe_with};

use crate::runtime::{Signal, spawn_thread};

pub(super) struct EventWaiter {
    pub fd: Arc<OwnedFd>,
    name: &'static str,
    /// `None` if the thread could not be started.
    thread: OnceLock<Option<Thread>>,
}

struct Thread {
    signals: Sender<Arc<Signal>>,
    /// Closing this end of a pipe ends the thread's wait, so that the thread lets go of the watcher's descriptor.
    _stop: OwnedFd,
}

impl EventWaiter {
    /// `name` is for the thread, which starts at its first use.
    pub fn new(name: &'static str, fd: OwnedFd) -> Self {
        Self { fd: Arc::new(fd), name, thread: OnceLock::new() }
    }

    pub fn can_wait(&self) -> bool {
        self.thread().is_some()
    }

    pub fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.thread().into_iter().for_each(|thread| _ = thread.signals.try_send(signal.clone()));
    }

    fn thread(&self) -> Option<&Thread> {
        let start = || {
            let (fd, (signals, wanted)) = (self.fd.clone(), bounded::<Arc<Signal>>(1));
            let (stopped, stop) = pipe_with(PipeFlags::CLOEXEC).ok()?;
            let wait = move || {
                for signal in wanted {
                    let mut both = [PollFd::new(&*fd, PollFlags::IN), PollFd::new(&stopped, PollFlags::IN)];
                    let _ = rustix::io::retry_on_intr(|| poll(&mut both, None));
                    signal.raise();
                }
            };
            spawn_thread(self.name, wait).ok()?;
            Some(Thread { signals, _stop: stop })
        };
        self.thread.get_or_init(start).as_ref()
    }
}
