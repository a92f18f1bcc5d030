//! Raising a signal when the descriptor of an event source has events.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use crossbeam_channel::{Sender, bounded};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::pipe::{PipeFlags, pipe_with};

use crate::runtime::{Signal, spawn_thread};

pub(super) struct EventWaiter {
    pub fd: Arc<OwnedFd>,
    signals: Sender<Arc<Signal>>,
    /// Closing this end of a pipe ends the thread's wait, so that the thread lets go of `fd`.
    _stop: OwnedFd,
}

impl EventWaiter {
    /// `None` if the thread, which gets `name`, cannot be started.
    pub fn new(name: &'static str, fd: OwnedFd) -> Option<Self> {
        let (fd, (signals, wanted)) = (Arc::new(fd), bounded::<Arc<Signal>>(1));
        let (stopped, stop) = pipe_with(PipeFlags::CLOEXEC).ok()?;
        let polled = fd.clone();
        let wait = move || {
            for signal in wanted {
                let mut both = [PollFd::new(&*polled, PollFlags::IN), PollFd::new(&stopped, PollFlags::IN)];
                let _ = rustix::io::retry_on_intr(|| poll(&mut both, None));
                signal.raise();
            }
        };
        spawn_thread(name, wait).ok()?;
        Some(Self { fd, signals, _stop: stop })
    }

    pub fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        let _ = self.signals.try_send(signal.clone());
    }
}
