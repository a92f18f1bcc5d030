//! Reports changes in a local filesystem's directories, through inotify.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::descriptor::proc_path;
use crate::backend::interface::{Descriptor, NameChange, WatchEvent, WatchId, Watcher};
use crate::base::Errno;

pub(super) struct Inotify(OwnedFd);

impl Inotify {
    pub fn new() -> Option<Self> {
        inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok().map(Self)
    }
}

impl Watcher for Inotify {
    fn add(&self, dir: &dyn Descriptor) -> Option<WatchId> {
        let names = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        // A write through a mapping raises no event until its file is closed.
        let attrs = WatchFlags::MODIFY | WatchFlags::ATTRIB | WatchFlags::CLOSE_WRITE;
        let flags = names | attrs | WatchFlags::ONLYDIR;
        inotify::add_watch(&self.0, proc_path(dir.os_fd()?), flags).ok()
    }

    fn remove(&self, id: WatchId) {
        let _ = inotify::remove_watch(&self.0, id);
    }

    fn drain(&self) -> Vec<WatchEvent> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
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
                _ if flags.contains(ReadFlags::IGNORED) => WatchEvent::Ended(id),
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
