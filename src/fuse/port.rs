//! The real kernel's side of `kernel::Port`.

use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::{Mutex, RwLock};
use rustix::process::Pid;

use super::mounted_names::MountedNames;
use super::system_call;
use crate::base::ranges::pages_of;
use crate::base::sys;
use crate::kernel::{Call, Notice, Port, Reach};
use crate::pool::{Link, NodeId};

/// The codes of the two notices that fuser cannot send.
const NOTIFY_STORE: u32 = 4;
const NOTIFY_PRUNE: u32 = 9;

pub struct FusePort {
    notifier: Notifier,
    device: OwnedFd,
    can_expire_names: bool,
    mounted_names: Mutex<MountedNames>,
    /// The notices about pages that are under way, each with its thread.
    dropping: Mutex<Vec<(NodeId, Range<u64>, Pid)>>,
    /// Read-locked during each notice that can wait for a request. A process that ended then could never be reaped.
    notifying: RwLock<()>,
}

impl FusePort {
    pub fn new(notifier: Notifier, device: OwnedFd, can_expire_names: bool) -> Self {
        let (mounted_names, dropping, notifying) = Default::default();
        Self { notifier, device, can_expire_names, mounted_names, dropping, notifying }
    }

    /// Waits up to `timeout` for the notices that are under way, and holds all later ones back for good.
    pub fn close(&self, timeout: Duration) {
        std::mem::forget(self.notifying.try_write_for(timeout));
    }

    /// The kernel refuses a notice about something that it does not have, which is as good as acting on it.
    fn send(&self, notice: Notice) {
        let _notifying = self.notifying.read();
        match notice {
            Notice::Pages(node, bytes) => {
                // A length of 0 reaches to the end of the file.
                let len = if i64::try_from(bytes.end).is_ok() { bytes.end - bytes.start } else { 0 };
                let thread = rustix::thread::gettid();
                self.dropping.lock().push((node, bytes.clone(), thread));
                let _ = self.notifier.inval_inode(INodeNo(node.0), bytes.start as i64, len as i64);
                self.dropping.lock().retain(|(.., other)| *other != thread);
            }
            Notice::Grow(node, size) => self.grow(node, size),
            Notice::Name((dir, name)) if self.can_expire_names => _ = self.notifier.expire_entry(INodeNo(dir.0), &name),
            Notice::Name(link) => self.drop_name(&link),
            // Before Linux 6.18, the kernel can only be told that a name is gone.
            Notice::Prune(node, links) => {
                if !self.prune(node) {
                    links.iter().for_each(|link| self.drop_name(link));
                }
            }
        }
    }

    fn drop_name(&self, (dir, name): &Link) {
        if !self.mounted_names.lock().contains(name) {
            let _ = self.notifier.inval_entry(INodeNo(dir.0), name);
        }
    }

    fn prune(&self, node: NodeId) -> bool {
        // A count, padding, and the nodes.
        let body = [&1u32.to_ne_bytes()[..], &[0; 12], &node.0.to_ne_bytes()].concat();
        rustix::io::write(&self.device, &with_header(NOTIFY_PRUNE, &body, 0)).is_ok()
    }
}

/// A notice's header and `body`, which `data_len` further bytes will follow.
fn with_header(code: u32, body: &[u8], data_len: usize) -> Vec<u8> {
    const HEADER_LEN: usize = 16;
    let (len, request) = ((HEADER_LEN + body.len() + data_len) as u32, 0u64);
    [&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), body].concat()
}

/// In a thread's `stat` file, the state follows the name, which is in parentheses.
fn is_in_state(stat_path: &str, state: char) -> bool {
    let stat = std::fs::read(stat_path).unwrap_or_default();
    String::from_utf8_lossy(&stat).rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(state))
}

impl Port for FusePort {
    fn notify(&self, notice: Notice) -> BoxFuture<'_, ()> {
        async move { self.send(notice) }.boxed()
    }

    fn is_stuck_at(&self, node: NodeId, offset: u64) -> bool {
        let is_about_page = |(other, bytes, _): &&(NodeId, Range<u64>, Pid)| {
            *other == node && pages_of(bytes.start, bytes.end - bytes.start) == pages_of(offset, 1)
        };
        let Some(&(.., thread)) = self.dropping.lock().iter().find(is_about_page) else { return false };
        // A wait for a page cannot be interrupted, which shows as D.
        is_in_state(&format!("/proc/self/task/{}/stat", thread.as_raw_nonzero()), 'D')
    }

    fn is_running(&self, pid: u32) -> bool {
        is_in_state(&format!("/proc/{pid}/task/{pid}/stat"), 'R')
    }

    fn expire_attrs(&self, node: NodeId) {
        let _ = self.notifier.inval_inode(INodeNo(node.0), -1, 0);
    }

    /// FUSE has no notice for a size. But the kernel extends a file for a store beyond its end before it copies the bytes,
    /// so a store of the last byte from an unreadable address sets the size and changes no page.
    fn grow(&self, node: NodeId, size: u64) {
        let Some(last_byte) = size.checked_sub(1) else { return };
        // The node, the offset, the length, and padding.
        let body = [&node.0.to_ne_bytes()[..], &last_byte.to_ne_bytes(), &1u32.to_ne_bytes(), &[0; 4]].concat();
        sys::write_with_unreadable_byte(self.device.as_fd(), &with_header(NOTIFY_STORE, &body, 1));
    }

    fn store(&self, node: NodeId, bytes: &[u8]) -> bool {
        self.notifier.store(INodeNo(node.0), 0, bytes).is_ok()
    }

    fn reach(&self, pid: u32, call: Call) -> Option<Reach> {
        system_call::reach(pid, call)
    }
}
