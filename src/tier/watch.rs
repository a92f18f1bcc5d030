//! Reports changes in a local tier's directories, so that what we remember of them holds without asking again.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::object::proc_path;

pub type WatchId = i32;

pub enum Event {
    /// A name came, went, or now leads elsewhere.
    Name(WatchId, OsString),
    /// The content or attributes changed of an entry or, with no name, of the directory.
    Attr(WatchId, Option<OsString>),
    /// The directory is watched no more.
    Ended(WatchId),
    /// Events were lost.
    Overflow,
}

pub struct Watcher(OwnedFd);

impl Watcher {
    pub fn new() -> Option<Self> {
        inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok().map(Self)
    }

    /// `None` at the system's limit of watches.
    pub fn add(&self, dir: BorrowedFd<'_>) -> Option<WatchId> {
        let names = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        // A write through a mapping shows only when its file is closed.
        let attrs = WatchFlags::MODIFY | WatchFlags::ATTRIB | WatchFlags::CLOSE_WRITE;
        inotify::add_watch(&self.0, proc_path(dir), names | attrs | WatchFlags::ONLYDIR | WatchFlags::EXCL_UNLINK).ok()
    }

    pub fn remove(&self, id: WatchId) {
        let _ = inotify::remove_watch(&self.0, id);
    }

    /// The kernel queues an event before the call that caused it returns, so this misses no finished change.
    pub fn drain(&self) -> Vec<Event> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let mut events = Vec::new();
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => return events,
                Err(Errno::INTR) => continue,
                Err(_) => return vec![Event::Overflow],
            };
            let (id, what) = (event.wd(), event.events());
            let renames = ReadFlags::CREATE | ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO;
            events.push(match event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).to_owned()) {
                _ if what.contains(ReadFlags::QUEUE_OVERFLOW) => Event::Overflow,
                _ if what.contains(ReadFlags::IGNORED) => Event::Ended(id),
                Some(name) if what.intersects(renames) => Event::Name(id, name),
                name => Event::Attr(id, name),
            });
        }
    }
}
