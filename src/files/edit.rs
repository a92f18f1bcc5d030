//! Changes to attributes and xattrs, which files and directories take alike.

use std::ffi::OsString;

use crate::backend::{ACCESS_ACL, Attr, Caller, Capability, DEFAULT_ACL, Descriptor, NewTime, OFlags, XattrFlags};
use crate::base::{Errno, Result};
use crate::tier::{Tier, trust_at};

/// What `setattr` is to set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct AttrChanges {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
    /// The caller is unprivileged, so a change of size clears setuid and setgid.
    pub drops_privileges: bool,
}

#[derive(Clone)]
pub enum Edit {
    Attrs(AttrChanges),
    SetXattr {
        name: OsString,
        value: Vec<u8>,
        flags: XattrFlags,
    },
    RemoveXattr(OsString),
    /// Changes some of the flags that `lsattr` shows.
    Flags {
        set: u32,
        clear: u32,
    },
}

impl Edit {
    /// Whether only root and the owner may make this edit.
    pub(super) fn needs_owner(&self) -> bool {
        match self {
            Self::Attrs(changes) => changes.permissions.is_some() || changes.uid.is_some() || changes.gid.is_some(),
            Self::SetXattr { name, .. } | Self::RemoveXattr(name) => name == ACCESS_ACL || name == DEFAULT_ACL,
            Self::Flags { .. } => true,
        }
    }

    /// Blocks. `is_writable` says whether `fd` is open for writing.
    pub(super) fn apply(&self, tier: &Tier, fd: &dyn Descriptor, is_writable: bool) -> Result<()> {
        // The kernel was told that the caller owns the file, so the filesystem must judge the true caller.
        if trust_at(fd).ignores_owners && Caller::current().can_be_impersonated() && !Caller::is_impersonating() {
            return Caller::current().impersonate(true, || self.apply(tier, fd, is_writable));
        }
        match self {
            Self::Attrs(changes) => changes.apply(tier, fd, is_writable),
            Self::RemoveXattr(name) => fd.remove_xattr(name),
            Self::Flags { set, clear } => {
                let opened = fd.reopen(OFlags::RDONLY)?;
                opened.set_flags(opened.flags()? & !clear | set)
            }
            Self::SetXattr { name, value, flags } => {
                fd.set_xattr(name, value, *flags)?;
                // An access ACL sets the mode. As with chmod, setgid then stays only for a member of the file's group.
                if name == ACCESS_ACL {
                    let attr = tier.fs.stat(fd)?;
                    if attr.permissions & 0o2000 != 0 && !Caller::current().keeps_setgid(&attr) {
                        fd.chmod(attr.permissions & !0o2000)?;
                    }
                }
                Ok(())
            }
        }
    }
}

impl AttrChanges {
    fn apply(&self, tier: &Tier, fd: &dyn Descriptor, is_writable: bool) -> Result<()> {
        // A chown clears setuid, so the mode is set after the owner. A truncation moves the mtime, so the times go
        // last.
        if self.uid.is_some() || self.gid.is_some() {
            fd.chown(self.uid, self.gid)?;
        }
        if let Some(permissions) = self.permissions {
            fd.chmod(permissions)?;
        }
        if let Some(size) = self.size {
            if self.drops_privileges {
                drop_privileges(fd, &tier.fs.stat(fd)?)?;
            }
            let reopened = (!is_writable).then(|| fd.reopen(OFlags::WRONLY)).transpose()?;
            reopened.as_deref().unwrap_or(fd).truncate(size)?;
        }
        // A truncation has just set the mtime to now. Setting it again would fail for anyone but the owner.
        let mtime = self.mtime.filter(|mtime| self.size.is_none() || *mtime != NewTime::Now);
        if self.atime.is_some() || mtime.is_some() {
            fd.set_times(self.atime, mtime)?;
        }
        Ok(())
    }
}

/// Whether the current caller owns the object with `attr`, or may act as its owner.
pub(super) fn acts_as_owner(attr: &Attr) -> bool {
    let caller = Caller::current();
    caller.uid == attr.uid || caller.has_capability(Capability::FOWNER, attr)
}

/// Blocks. Clears setuid and setgid as a write by the current caller would.
pub(super) fn drop_privileges(fd: &dyn Descriptor, attr: &Attr) -> Result<()> {
    fd.drop_privileges(attr, || Caller::current().keeps_setgid(attr))
}

/// Blocks. Answers a `setattr` that sets nothing, which is how the kernel asks for setuid and setgid to be cleared. The
/// kernel sends one before a write, and for `chown(-1, -1)`, where it has checked no permission.
pub(super) fn clear_privileges(fd: &dyn Descriptor, attr: &Attr, is_being_written: bool) -> Result<()> {
    if !attr.is_privileged() {
        // This only moves the ctime, and a tier that refuses has nothing else to report.
        fd.chown(None, None).or(Ok(()))
    } else if is_being_written || acts_as_owner(attr) {
        drop_privileges(fd, attr)
    } else {
        Err(Errno::PERM.into())
    }
}
