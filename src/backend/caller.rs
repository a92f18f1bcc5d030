//! Who a request is from, and acting as that user.
//!
//! The kernel checks permissions before a request reaches the daemon, so a root daemon normally acts as root. It takes
//! on the caller's ids only to make something that the caller must own, and where a server refuses root.

use std::cell::Cell;
use std::pin::pin;
use std::sync::LazyLock;

use rustix::process::Gid;
use rustix::thread::{capabilities, set_capabilities, set_thread_groups};

use crate::base::{Result, sys};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// 0 if unknown. The pid is needed only to find the caller's supplementary groups.
    pub pid: u32,
}

thread_local! {
    static CURRENT: Cell<Caller> = const { Cell::new(Caller::DAEMON) };
    static IS_IMPERSONATING: Cell<bool> = const { Cell::new(false) };
}

impl Caller {
    /// Stands for work that no request has asked for.
    pub const DAEMON: Self = Self { uid: 0, gid: 0, pid: 0 };

    /// The caller of the request that this thread is working on.
    pub fn current() -> Self {
        CURRENT.get()
    }

    /// Makes this caller the current one in every thread that `future` runs in.
    pub async fn scope<T>(self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        std::future::poll_fn(|context| self.enter(|| future.as_mut().poll(context))).await
    }

    /// Makes this caller the current one while `work` runs.
    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(self);
        let output = work();
        CURRENT.set(outer);
        output
    }

    /// Whether the daemon is root and this caller is not, so that `impersonate` is both possible and of use.
    pub fn can_be_impersonated(self) -> bool {
        static IS_ROOT: LazyLock<bool> = LazyLock::new(|| rustix::process::geteuid().is_root());
        *IS_ROOT && (self.uid, self.gid) != (0, 0)
    }

    /// Whether this thread is inside `impersonate`.
    pub fn is_impersonating() -> bool {
        IS_IMPERSONATING.get()
    }

    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == gid || self.groups().contains(&Gid::from_raw(gid))
    }

    /// FUSE requests do not carry supplementary groups, so they are read from /proc.
    fn groups(self) -> Vec<Gid> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        groups.split_whitespace().filter_map(|gid| gid.parse().ok()).map(Gid::from_raw).collect()
    }

    /// Runs `work` with the caller's ids, in this thread alone. The daemon's capabilities stay, so a local filesystem
    /// repeats no permission check. A server knows nothing of capabilities, so it needs `with_groups`.
    pub fn impersonate<T>(self, with_groups: bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let rights = capabilities(None)?;
        let own_groups = with_groups.then(rustix::process::getgroups).transpose()?;
        if with_groups {
            set_thread_groups(&self.groups())?;
        }
        let (own_uid, own_gid) = sys::set_file_ids(self.uid, self.gid);
        let was_impersonating = IS_IMPERSONATING.replace(true);
        let output = set_capabilities(None, rights).map_err(Into::into).and_then(|()| work());
        IS_IMPERSONATING.set(was_impersonating);
        sys::set_file_ids(own_uid, own_gid);
        if let Some(groups) = own_groups {
            set_thread_groups(&groups)?;
        }
        set_capabilities(None, rights)?;
        output
    }
}
