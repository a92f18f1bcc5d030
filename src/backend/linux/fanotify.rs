//! Reports the changes of a whole filesystem, through fanotify. That takes root and Linux 5.9.
//!
//! An event names its objects by file handles. On the filesystems that this accepts, a handle starts with its inode
//! number, which serves as the object's watch id.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::descriptor::proc_path;
use super::event_waiter::EventWaiter;
use crate::backend::interface::{Descriptor, EventSource, Freshness, Interest, NameChange, RawEvent, WatchId};
use crate::base::{Errno, sys};
use crate::runtime::Signal;

const NAMES: u64 = libc::FAN_CREATE | libc::FAN_DELETE | libc::FAN_MOVE;
/// A write through a mapping raises no event until its file is closed.
const CHANGES: u64 = libc::FAN_MODIFY | libc::FAN_ATTRIB | libc::FAN_CLOSE_WRITE | libc::FAN_MOVE_SELF;
/// A longer backlog counts as an overflow.
const MAX_EVENTS: usize = 1 << 18;
/// In an information record: a header, the filesystem's id, and then the handle's length, its type and its bytes.
const HANDLE_LEN_OFFSET: usize = 12;
const HANDLE_TYPE_OFFSET: usize = 16;
const HANDLE_OFFSET: usize = 20;

pub(super) struct Fanotify(EventWaiter);

impl Fanotify {
    /// Blocks. Watches the filesystem of `dir`.
    pub fn new(dir: &dyn Descriptor) -> Option<Self> {
        let fd = dir.os_fd()?;
        let (kind, handle) = sys::file_handle(fd)?;
        if number_in_handle(kind, &handle)? != id_of(dir)? {
            return None;
        }
        let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_UNLIMITED_QUEUE;
        let group = sys::fanotify_init(flags | libc::FAN_REPORT_FID | libc::FAN_REPORT_DFID_NAME)?;
        let is_marked = sys::mark_filesystem(group.as_fd(), NAMES | CHANGES | libc::FAN_ONDIR, &proc_path(fd));
        if is_marked { EventWaiter::new("fanotify", group).map(Self) } else { None }
    }
}

fn id_of(object: &dyn Descriptor) -> Option<WatchId> {
    Some(object.stat_at("".as_ref(), Freshness::Cached).ok()?.inode.number)
}

/// `None` for a handle of any type that is not known to start with the whole inode number.
fn number_in_handle(kind: i32, handle: &[u8]) -> Option<WatchId> {
    /// ext4 and F2FS, and XFS while all its numbers have 32 bits.
    const INO32_GEN: i32 = 1;
    const XFS_INO64_GEN: i32 = 0x81;
    const BTRFS_WITHOUT_PARENT: i32 = 0x4d;
    match kind {
        INO32_GEN => field(handle, 0).map(u32::from_ne_bytes).map(WatchId::from),
        XFS_INO64_GEN | BTRFS_WITHOUT_PARENT => field(handle, 0).map(WatchId::from_ne_bytes),
        _ => None,
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Adds what the first event in `bytes` says to `events`, and returns the remaining bytes.
fn parse_event<'a>(bytes: &'a [u8], events: &mut Vec<RawEvent>) -> Option<&'a [u8]> {
    let (event, rest) = bytes.split_at_checked(u32::from_ne_bytes(field(bytes, 0)?) as usize)?;
    let (header_len, mask) = (u16::from_ne_bytes(field(event, 6)?), u64::from_ne_bytes(field(event, 8)?));
    if mask & libc::FAN_Q_OVERFLOW != 0 {
        events.push(RawEvent::Overflow);
    }
    let mut records = event.get(header_len.into()..)?;
    while let Some(&kind) = records.first() {
        let (record, later) = records.split_at_checked(u16::from_ne_bytes(field(records, 2)?).into())?;
        let handle_type = i32::from_ne_bytes(field(record, HANDLE_TYPE_OFFSET)?);
        let id = number_in_handle(handle_type, record.get(HANDLE_OFFSET..)?)?;
        let name_offset = HANDLE_OFFSET + u32::from_ne_bytes(field(record, HANDLE_LEN_OFFSET)?) as usize;
        let name = record.get(name_offset..)?.split(|byte| *byte == 0).next().map(OsStr::from_bytes);
        events.push(match name.filter(|name| kind == libc::FAN_EVENT_INFO_TYPE_DFID_NAME && *name != ".") {
            // The kernel merges the events of one name, so their order is unknown.
            Some(name) if mask & NAMES != 0 => RawEvent::Name(id, name.into(), NameChange::Arrived),
            name => RawEvent::Attr(id, name.map(OsStr::to_owned)),
        });
        records = later;
    }
    Some(rest)
}

impl EventSource for Fanotify {
    fn add(&self, object: &dyn Descriptor, _: Interest) -> Option<WatchId> {
        id_of(object)
    }

    fn raise_at_next_event(&self, signal: &Arc<Signal>) {
        self.0.raise_at_next_event(signal);
    }

    fn remove(&self, _: WatchId) {}

    fn drain(&self) -> Vec<RawEvent> {
        let (mut buffer, mut events) = ([std::mem::MaybeUninit::uninit(); 8192], Vec::new());
        loop {
            let mut bytes: &[u8] = match rustix::io::read(&*self.0.fd, &mut buffer) {
                Ok((bytes, _)) => bytes,
                Err(Errno::AGAIN) => return events,
                Err(Errno::INTR) => continue,
                Err(_) => return vec![RawEvent::Overflow],
            };
            while !bytes.is_empty() {
                let rest = parse_event(bytes, &mut events).filter(|_| events.len() < MAX_EVENTS);
                bytes = rest.unwrap_or_else(|| {
                    events = vec![RawEvent::Overflow];
                    &[]
                });
            }
        }
    }
}
