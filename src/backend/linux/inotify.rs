//! Reports changes on local filesystems, through inotify.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::descriptor::proc_path;
use super::event_waiter::EventWaiter;
use crate::backend::interface::{Descriptor, EventSource, Interest, NameChange, RawEvent, WatchId};
use crate::base::Errno;
use crate::runtime::Signal;

const NAMES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);
/// A write through a mapping raises no event until its file is closed.
const CHANGES: WatchFlags = WatchFlags::MODIFY.union(WatchFlags::ATTRIB).union(WatchFlags::CLOSE_WRITE);
const FIRST_CHANGE: WatchFlags = CHANGES.union(WatchFlags::MOVE_SELF).union(WatchFlags::ONESHOT);
/// The least that any kernel allows a user by default.
const MIN_USER_WATCHES: usize = 8192;

pub(super) struct Inotify(EventWaiter);

impl Inotify {
    pub fn new() -> Option<Self> {
        let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        EventWaiter::new("inotify", fd).map(Self)
    }
}

pub(super) fn watch_limit() -> usize {
    let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches");
    let limit = limit.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(MIN_USER_WATCHES);
    // Editors and file managers need many watches, and do not run as root.
    let quarters = if rustix::process::geteuid().is_root() { 3 } else { 1 };
    limit / 4 * quarters
}

impl EventSource for Inotify {
    fn add(&self, object: &dyn Descriptor, interest: Interest) -> Option<WatchId> {
        let flags = match interest {
            Interest::Names => NAMES | WatchFlags::ONLYDIR,
            Interest::Entries => NAMES | CHANGES | WatchFlags::ONLYDIR,
            Interest::FirstChange => FIRST_CHANGE,
        };
        inotify::add_watch(&*self.0.fd, proc_path(object.os_fd()?), flags).ok().map(|id| id as WatchId)
    }

    fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.0.raise_at_next_event(signal);
    }

    fn remove(&self, id: WatchId) {
        let _ = inotify::remove_watch(&*self.0.fd, id as i32);
    }

    fn drain(&self) -> Vec<RawEvent> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&*self.0.fd, &mut buffer);
        let mut events = Vec::new();
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => return events,
                Err(Errno::INTR) => continue,
                Err(_) => return vec![RawEvent::Overflow],
            };
            let (id, flags) = (event.wd() as WatchId, event.events());
            events.push(match event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).to_owned()) {
                _ if flags.contains(ReadFlags::QUEUE_OVERFLOW) => RawEvent::Overflow,
                _ if flags.intersects(ReadFlags::IGNORED | ReadFlags::UNMOUNT) => RawEvent::Ended(id),
                Some(name) if flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) => {
                    RawEvent::Name(id, name, NameChange::Arrived)
                }
                Some(name) if flags.intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM) => {
                    RawEvent::Name(id, name, NameChange::Removed)
                }
                Some(name) if flags.contains(ReadFlags::CLOSE_WRITE) => RawEvent::Closed(id, name),
                name => RawEvent::Attr(id, name),
            });
        }
    }
}
