//! Who a request is from, and acting as them.
//!
//! The kernel checks permissions before a request reaches us, so a root daemon acts as itself. It takes on the
//! caller's ids only to make something that the caller must own, and where a server refuses root.

use std::cell::Cell;
use std::pin::pin;

use rustix::process::Gid;
use rustix::thread::{capabilities, set_capabilities, set_thread_groups};

use crate::base::{Result, sys};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

thread_local! {
    static CURRENT: Cell<Caller> = const { Cell::new(Caller::DAEMON) };
static ACTING: Cell<bool> = const { Cell::new(false) };
}

impl Caller {
    pub const DAEMON: Self = Self { uid: 0, gid: 0, pid: 0 };

    /// The caller of the request that this thread is working on.
    pub fn current() -> Self {
        CURRENT.get()
    }

    /// Makes this the current caller in every thread that `future` runs in.
    pub async fn scope<T>(self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        std::future::poll_fn(|context| self.enter(|| future.as_mut().poll(context))).await
    }

    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(self);
        let output = work();
        CURRENT.set(outer);
        output
    }

    /// Whether the daemon could, and would need to, take on this caller's ids.
    pub(super) fn is_someone_else(self) -> bool {
        static IS_ROOT: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| rustix::process::geteuid().is_root());
        *IS_ROOT && (self.uid, self.gid) != (0, 0)
    }

    /// Whether this thread has a caller's ids now.
    pub(super) fn is_acting() -> bool {
        ACTING.get()
    }

    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == gid || self.groups().contains(&Gid::from_raw(gid))
    }

    /// FUSE requests do not carry supplementary groups.
    fn groups(self) -> Vec<Gid> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        groups.split_whitespace().filter_map(|gid| gid.parse().ok()).map(Gid::from_raw).collect()
    }

    /// Runs `work` with the caller's ids, in this thread alone. Our capabilities stay, so local filesystems check
    /// nothing a second time. A server knows nothing of those, and needs the caller's groups.
    pub(super) fn act<T>(self, with_groups: bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let rights = capabilities(None)?;
        let own_groups = with_groups.then(rustix::process::getgroups).transpose()?;
        if with_groups {
            set_thread_groups(&self.groups())?;
        }
        let (uid, gid) = sys::set_file_ids(self.uid, self.gid);
        let was_acting = ACTING.replace(true);
        let output = set_capabilities(None, rights).and_then(|()| work());
        ACTING.set(was_acting);
        sys::set_file_ids(uid, gid);
        own_groups.map_or(Ok(()), |groups| set_thread_groups(&groups))?;
        set_capabilities(None, rights)?;
        output
    }
}
