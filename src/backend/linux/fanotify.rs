//! Reports the changes of a whole filesystem, through fanotify. That takes root and Linux 5.9.
//!
//! An event names its objects by file handles. On the filesystems that this accepts, a handle starts with the low 32 bits
//! of its inode number, and those bits serve as the object's watch id.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::descriptor::proc_path;
use super::event_waiter::EventWaiter;
use crate::backend::interface::{Descriptor, Freshness, NameChange, WatchEvent, WatchId, Watcher};
use crate::base::{Errno, sys};
use crate::runtime::Signal;

const NAMES: u64 = libc::FAN_CREATE | libc::FAN_DELETE | libc::FAN_MOVE;
/// A write through a mapping raises no event until its file is closed.
const CHANGES: u64 = libc::FAN_MODIFY | libc::FAN_ATTRIB | libc::FAN_CLOSE_WRITE | libc::FAN_MOVE_SELF;
/// A longer backlog counts as an overflow.
const MAX_EVENTS: usize = 1 << 18;
/// In an information record: a header, the filesystem's id, and then the handle's length, its type and its bytes.
const HANDLE_LEN_OFFSET: usize = 12;
const HANDLE_OFFSET: usize = 20;

pub(super) struct Fanotify(EventWaiter);

impl Fanotify {
    /// Blocks. Watches the filesystem of `dir`.
    pub fn new(dir: &dyn Descriptor) -> Option<Self> {
        let fd = dir.os_fd()?;
        if Some(field(&sys::file_handle(fd)?, 0).map(WatchId::from_ne_bytes)?) != id_of(dir, "".as_ref()) {
            return None;
        }
        let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_UNLIMITED_QUEUE;
        let group = sys::fanotify_init(flags | libc::FAN_REPORT_FID | libc::FAN_REPORT_DFID_NAME)?;
        let is_marked = sys::mark_filesystem(group.as_fd(), NAMES | CHANGES | libc::FAN_ONDIR, &proc_path(fd));
        Some(Self(EventWaiter::new("fanotify", group))).filter(|watcher| is_marked && watcher.0.can_wait())
    }
}

fn id_of(dir: &dyn Descriptor, name: &OsStr) -> Option<WatchId> {
    Some(dir.stat_at(name, Freshness::Cached).ok()?.inode.number as WatchId)
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Adds what the first event in `bytes` says to `events`, and returns the remaining bytes.
fn parse_event<'a>(bytes: &'a [u8], events: &mut Vec<WatchEvent>) -> Option<&'a [u8]> {
    let (event, rest) = bytes.split_at_checked(u32::from_ne_bytes(field(bytes, 0)?) as usize)?;
    let (header_len, mask) = (u16::from_ne_bytes(field(event, 6)?), u64::from_ne_bytes(field(event, 8)?));
    if mask & libc::FAN_Q_OVERFLOW != 0 {
        events.push(WatchEvent::Overflow);
    }
    let mut records = event.get(header_len.into()..)?;
    while let Some(&kind) = records.first() {
        let (record, later) = records.split_at_checked(u16::from_ne_bytes(field(records, 2)?).into())?;
        let id = WatchId::from_ne_bytes(field(record, HANDLE_OFFSET)?);
        let name_offset = HANDLE_OFFSET + u32::from_ne_bytes(field(record, HANDLE_LEN_OFFSET)?) as usize;
        let name = record.get(name_offset..)?.split(|byte| *byte == 0).next().map(OsStr::from_bytes);
        events.push(match name.filter(|name| kind == libc::FAN_EVENT_INFO_TYPE_DFID_NAME && *name != ".") {
            // The kernel merges the events of one name, so their order is unknown.
            Some(name) if mask & NAMES != 0 => WatchEvent::Name(id, name.into(), NameChange::Made),
            name => WatchEvent::Attr(id, name.map(OsStr::to_owned)),
        });
        records = later;
    }
    Some(rest)
}

impl Watcher for Fanotify {
    fn add(&self, dir: &dyn Descriptor) -> Option<WatchId> {
        id_of(dir, "".as_ref())
    }

    fn add_names(&self, dir: &dyn Descriptor, _: bool) -> Option<WatchId> {
        self.add(dir)
    }

    fn add_file(&self, dir: &dyn Descriptor, name: &OsStr) -> Option<WatchId> {
        id_of(dir, name)
    }

    fn capacity(&self) -> usize {
        usize::MAX
    }

    fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.0.raise_at_next_event(signal);
    }

    fn remove(&self, _: WatchId) {}

    fn drain(&self) -> Vec<WatchEvent> {
        let (mut buffer, mut events) = ([std::mem::MaybeUninit::uninit(); 8192], Vec::new());
        loop {
            let mut bytes: &[u8] = match rustix::io::read(&*self.0.fd, &mut buffer) {
                Ok((bytes, _)) => bytes,
                Err(Errno::AGAIN) => return events,
                Err(Errno::INTR) => continue,
                Err(_) => return vec![WatchEvent::Overflow],
            };
            while !bytes.is_empty() {
                let rest = parse_event(bytes, &mut events).filter(|_| events.len() < MAX_EVENTS);
                bytes = rest.unwrap_or_else(|| {
                    events = vec![WatchEvent::Overflow];
                    &[]
                });
            }
        }
    }
}
