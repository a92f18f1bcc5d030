//! Reports changes on local filesystems, through inotify.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::descriptor::proc_path;
use super::event_waiter::EventWaiter;
use crate::backend::interface::{Descriptor, NameChange, WatchEvent, WatchId, Watcher};
use crate::base::Errno;
use crate::runtime::Signal;

const NAMES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);
/// A write through a mapping raises no event until its file is closed.
const CHANGES: WatchFlags = WatchFlags::MODIFY.union(WatchFlags::ATTRIB).union(WatchFlags::CLOSE_WRITE);
/// The least that any kernel allows a user by default.
const MIN_USER_WATCHES: usize = 8192;

pub(super) struct Inotify(EventWaiter);

impl Inotify {
    pub fn new() -> Option<Self> {
        Some(Self(EventWaiter::new("inotify", inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?)))
    }
}

impl Watcher for Inotify {
    fn add(&self, dir: &dyn Descriptor) -> Option<WatchId> {
        inotify::add_watch(&*self.0.fd, proc_path(dir.os_fd()?), NAMES | CHANGES | WatchFlags::ONLYDIR).ok()
    }

    fn add_names(&self, dir: &dyn Descriptor, with_attrs: bool) -> Option<WatchId> {
        let mut flags = NAMES | WatchFlags::ONLYDIR;
        // Setting the mtime alone counts as a write.
        flags.set(WatchFlags::ATTRIB | WatchFlags::MODIFY, with_attrs);
        inotify::add_watch(&*self.0.fd, proc_path(dir.os_fd()?), flags).ok()
    }

    fn add_file(&self, dir: &dyn Descriptor, name: &OsStr) -> Option<WatchId> {
        let flags = CHANGES | WatchFlags::MOVE_SELF | WatchFlags::ONESHOT | WatchFlags::DONT_FOLLOW;
        inotify::add_watch(&*self.0.fd, Path::new(&proc_path(dir.os_fd()?)).join(name), flags).ok()
    }

    fn capacity(&self) -> usize {
        let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches");
        let limit = limit.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(MIN_USER_WATCHES);
        // Editors and file managers need many watches, and do not run as root.
        let quarters = if rustix::process::geteuid().is_root() { 3 } else { 1 };
        if self.0.can_wait() { limit / 4 * quarters } else { 0 }
    }

    fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.0.raise_at_next_event(signal);
    }

    fn remove(&self, id: WatchId) {
        let _ = inotify::remove_watch(&*self.0.fd, id);
    }

    fn drain(&self) -> Vec<WatchEvent> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&*self.0.fd, &mut buffer);
        let mut events = Vec::new();
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => return events,
                Err(Errno::INTR) => continue,
                Err(_) => return vec![WatchEvent::Overflow],
            };
            let (id, flags) = (event.wd(), event.events());
            events.push(match event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).to_owned()) {
                _ if flags.contains(ReadFlags::QUEUE_OVERFLOW) => WatchEvent::Overflow,
                _ if flags.intersects(ReadFlags::IGNORED | ReadFlags::UNMOUNT) => WatchEvent::Ended(id),
                Some(name) if flags.contains(ReadFlags::CREATE) => WatchEvent::Name(id, name, NameChange::Made),
                Some(name) if flags.contains(ReadFlags::DELETE) => WatchEvent::Name(id, name, NameChange::Removed),
                Some(name) if flags.contains(ReadFlags::MOVED_FROM) => {
                    WatchEvent::Name(id, name, NameChange::MovedAway)
                }
                Some(name) if flags.contains(ReadFlags::MOVED_TO) => WatchEvent::Name(id, name, NameChange::MovedHere),
                Some(name) if flags.contains(ReadFlags::CLOSE_WRITE) => WatchEvent::Closed(id, name),
                name => WatchEvent::Attr(id, name),
            });
        }
    }
}
