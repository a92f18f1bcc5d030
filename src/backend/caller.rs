//! Who a request is from, and acting as that user.
//!
//! The kernel checks permissions before a request reaches the daemon, so a root daemon normally acts as root. It takes
//! on the caller's ids only to make something that the caller must own, to take space on the caller's behalf, and where a
//! server refuses root.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use rustix::process::Gid;
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups};

use super::attr::Attr;
use super::proc_status::ProcStatus;
use crate::base::text::shown;
use crate::base::{Result, sys};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// The caller's thread, or 0 if the daemon cannot see it.
    pub pid: u32,
}

static IS_ROOT: LazyLock<bool> = LazyLock::new(|| rustix::process::geteuid().is_root());

thread_local! {
    static CURRENT: Cell<Caller> = const { Cell::new(Caller::DAEMON) };
    static IS_IMPERSONATING: Cell<bool> = const { Cell::new(false) };
}

pin_project! {
    /// The future of `Caller::scope`. An `async fn` would keep room for `future` twice, and every request would copy both.
    struct Scoped<F> {
        caller: Caller,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let scoped = self.project();
        scoped.caller.enter(|| scoped.future.poll(context))
    }
}

impl Caller {
    /// Stands for work that no request has asked for.
    pub const DAEMON: Self = Self { uid: 0, gid: 0, pid: 0 };

    /// In place of the ids that a request leaves out. Most requests do, once the pool can be given an idmapped mount.
    pub const UNKNOWN_ID: u32 = u32::MAX;
    const NOBODY: u32 = 65534;

    /// The caller of the request that this thread is working on. Ids that the request has left out come from /proc.
    pub fn current() -> Self {
        let mut caller = CURRENT.get();
        if caller.uid == Self::UNKNOWN_ID {
            // The kernel has checked the request, and a caller that the daemon cannot see is outside its container.
            let ids = if caller.pid == 0 { Some((0, 0)) } else { ProcStatus::read(caller.pid).file_ids() };
            (caller.uid, caller.gid) = ids.unwrap_or((Self::NOBODY, Self::NOBODY));
            CURRENT.set(caller);
        }
        caller
    }

    /// Like `current`, for passing the caller on to another thread. The ids may be `UNKNOWN_ID`.
    pub fn carried() -> Self {
        CURRENT.get()
    }

    /// Makes this caller the current one in every thread that `future` runs in.
    pub fn scope<F: Future>(self, future: F) -> impl Future<Output = F::Output> {
        Scoped { caller: self, future }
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
        *IS_ROOT && (self.uid, self.gid) != (0, 0)
    }

    /// Whether this thread is inside `impersonate`.
    pub fn is_impersonating() -> bool {
        IS_IMPERSONATING.get()
    }

    /// Whether the caller is part of the kernel, as its NFS server is.
    pub fn is_kernel_thread(self) -> bool {
        self.pid != 0 && ProcStatus::read(self.pid).is_kernel_thread()
    }

    /// The name of the caller's program, for a person to read.
    pub fn program(self) -> String {
        let name = if self == Self::DAEMON { "tierfs".into() } else { ProcStatus::read(self.pid).program() };
        if name.is_empty() { "an unknown program".into() } else { shown(name) }
    }

    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == gid || self.groups().contains(&Gid::from_raw(gid))
    }

    /// FUSE requests do not carry supplementary groups.
    fn groups(self) -> Vec<Gid> {
        ProcStatus::read(self.pid).groups().map(Gid::from_raw).collect()
    }

    /// Whether the caller is root, or has `capability` in a user namespace that covers the file with `attr`.
    pub fn has_capability(self, capability: CapabilitySet, attr: &Attr) -> bool {
        self.uid == 0 || ProcStatus::read(self.pid).has_capability_over(capability, attr.uid, attr.gid)
    }

    /// Whether the caller may see `trusted.` xattrs, which takes power over the whole machine.
    pub fn is_admin(self) -> bool {
        self.uid == 0 || ProcStatus::read(self.pid).has_capability_over(CapabilitySet::SYS_ADMIN, 0, 0)
    }

    /// Whether the file with `attr` keeps its setgid bit when the caller changes its mode.
    pub fn keeps_setgid(self, attr: &Attr) -> bool {
        self.gid == attr.gid || self.has_capability(CapabilitySet::FSETID, attr) || self.is_in_group(attr.gid)
    }

    /// Runs `work`, which writes to an open file, with the caller's ids and without root's powers over files. So the
    /// blocks that a filesystem reserves for root stay free. This is cheaper than `impersonate`.
    pub fn as_plain_writer<T>(self, work: impl FnOnce() -> T) -> T {
        if !self.can_be_impersonated() || Self::is_impersonating() {
            return work();
        }
        let (own_uid, own_gid) = sys::set_file_ids(self.uid, self.gid);
        let output = work();
        sys::set_file_ids(own_uid, own_gid);
        output
    }

    /// Runs `work`, which has the kernel keep this thread's credentials for later writes by the caller. Those writes
    /// clear setuid and setgid, whoever the caller is.
    pub fn as_lasting_writer<T>(self, work: impl FnOnce() -> T) -> Result<T> {
        static RIGHTS: LazyLock<rustix::io::Result<CapabilitySets>> = LazyLock::new(|| capabilities(None));
        if self.uid != 0 {
            return Ok(self.as_plain_writer(work));
        }
        let rights = (*RIGHTS)?;
        set_capabilities(None, CapabilitySets { effective: rights.effective - CapabilitySet::FSETID, ..rights })?;
        let output = work();
        set_capabilities(None, rights)?;
        Ok(output)
    }

    /// Runs `work`, which takes space on a local filesystem, as the caller if the daemon is root.
    pub fn charged<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.can_be_impersonated() && !Self::is_impersonating() { self.impersonate(false, work) } else { work() }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::block_on;

    #[test]
    fn a_scope_sets_the_caller_and_holds_its_future_once() {
        let (caller, bytes) = (Caller { uid: 1, gid: 2, pid: 3 }, [7u8; 1000]);
        let scoped = caller.scope(async move { (Caller::carried(), bytes) });
        assert!(size_of_val(&scoped) < 1100);
        assert_eq!(block_on(scoped), (caller, bytes));
        assert_ne!(Caller::carried(), caller);
    }
}
