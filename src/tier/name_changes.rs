//! Making, removing and renaming names on one tier.
//!
//! Each change is announced before it is made, and again afterwards. So a change that outlives its deadline still
//! leaves nothing stale.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::adapter::trust_at;
use super::calls::Tier;
use super::fs::TierFs;
use super::synced_dirs::DirSyncs;
use crate::backend::{
    ACCESS_ACL, Attr, Caller, Capability, DEFAULT_ACL, Descriptor, Fd, Freshness, NameChange, NewObject, NewTime,
    RenameFlags, XattrFlags,
};
use crate::base::{Errno, Error, Result, errno};
use crate::runtime::random;
use crate::runtime::sync::{RwLock, RwLockReadGuard};
use crate::watch::Change;

/// A copy of a directory has a name with this prefix while it is being given its owner and mode.
const STAGING_PREFIX: &str = ".tierfs-mkdir-";
const DIR_MTIME_LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether the pool hides `name`, and refuses to make it.
pub fn is_reserved_name(name: &OsStr) -> bool {
    name.as_bytes().starts_with(STAGING_PREFIX.as_bytes())
}

/// Whether the mode of the directory with `attr` lets `caller` make a name there.
fn may_write(caller: Caller, attr: &Attr) -> bool {
    let bit = match attr {
        _ if caller.uid == attr.uid => 0o200,
        _ if caller.is_in_group(attr.gid) => 0o020,
        _ => 0o002,
    };
    attr.permissions & bit != 0 || caller.has_capability(Capability::DAC_OVERRIDE, attr)
}

/// While this lives, an unprivileged daemon can make a name in a directory of its own whose mode forbids that.
struct OwnerWritable<'a> {
    dir: &'a dyn Descriptor,
    permissions: u16,
}

impl<'a> OwnerWritable<'a> {
    /// `None` if that is not needed, or not possible.
    fn grant(fs: &TierFs, dir: &'a dyn Descriptor) -> Option<Self> {
        let attr = (fs.backend.user_id() != 0).then(|| fs.stat(dir).ok())??;
        let is_needed = attr.uid == fs.backend.user_id() && attr.permissions & 0o200 == 0;
        (is_needed && dir.chmod(attr.permissions | 0o200).is_ok()).then(|| Self { dir, permissions: attr.permissions })
    }
}

impl Drop for OwnerWritable<'_> {
    fn drop(&mut self) {
        let _ = self.dir.chmod(self.permissions);
    }
}

/// The methods that change a name block: call them from inside `Tier::call`.
pub struct NameChanges {
    tier: Arc<Tier>,
    dir_syncs: Arc<DirSyncs>,
    /// Shared by whatever may move a directory's mtime. Held alone by `copy_dir`, which restores an mtime.
    dir_mtimes: RwLock<()>,
}

impl NameChanges {
    pub fn new(tier: Arc<Tier>, dir_syncs: Arc<DirSyncs>) -> Self {
        Self { tier, dir_syncs, dir_mtimes: RwLock::new(()) }
    }

    /// Hold the result across anything that may set a directory's mtime.
    pub fn lock_dir_mtimes(&self) -> RwLockReadGuard<'_, ()> {
        self.dir_mtimes.read()
    }

    /// Runs `change`, which makes, moves or removes the names `paths`.
    fn changing<T>(&self, paths: &[&Path], change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _mtimes = self.lock_dir_mtimes();
        self.changing_unlocked(paths, change)
    }

    fn changing_unlocked<T>(&self, paths: &[&Path], change: impl FnOnce() -> Result<T>) -> Result<T> {
        let announce = || {
            for path in paths {
                self.tier.announce(Change::Name(path.to_path_buf(), NameChange::Unknown));
            }
        };
        announce();
        // If the call timed out on its way here, the pool has gone on with what was cached of these names.
        self.tier.check_no_overdue_change()?;
        let outcome = self.dir_syncs.track(paths, change);
        announce();
        outcome
    }

    /// Makes a new object that the current caller owns. For a regular file, the descriptor is the open file.
    pub fn make(&self, path: &Path, what: &NewObject, permissions: u16, umask: u16) -> Result<(Fd, Attr)> {
        let (fs, caller) = (&self.tier.fs, Caller::current());
        let is_unnamed = matches!(what, NewObject::Unnamed(_));
        let (dir, name) = if is_unnamed { (fs.resolve_dir(path)?, OsStr::new(".")) } else { fs.resolve_parent(path)? };
        let trust = trust_at(&*dir);
        // The new object would belong to whoever owns the whole mount, and its maker could not change it again.
        if !trust.has_owners && !trust.is_server && caller.can_be_impersonated() && !may_write(caller, &fs.stat(&*dir)?)
        {
            return Err(Error::because(Errno::ROFS, "the tier is mounted for another user"));
        }
        // A default ACL takes the place of the umask.
        let is_masked = permissions & umask != 0 && dir.get_xattr(DEFAULT_ACL.as_ref()).is_err();
        let permissions = if is_masked { permissions & !umask } else { permissions };
        let make = || match dir.make_at(name, what, permissions)? {
            Some(file) => Ok(file),
            None => dir.step(name, false),
        };
        let fd = self.changing(if is_unnamed { &[] } else { std::slice::from_ref(&path) }, || {
            if !caller.can_be_impersonated() {
                return make();
            }
            match caller.impersonate(trust.is_remote, make) {
                // A FUSE tier that root mounted without allow_other lets in root alone.
                Err(errno!(ACCESS)) if trust.is_userspace => make(),
                outcome => outcome,
            }
        })?;
        let mut attr = fs.stat(&*fd)?;
        // sshfs gives every new file to the user that it logged in as.
        let has_wrong_owner = trust.is_remote && caller.can_be_impersonated() && attr.uid != caller.uid;
        if has_wrong_owner && trust.has_owners && (attr.is_dir() || attr.links <= 1) {
            let inherits_group = fs.stat(&*dir)?.permissions & 0o2000 != 0;
            if fd.chown(Some(caller.uid), Some(caller.gid).filter(|_| !inherits_group)).is_err() {
                fd.drop_privileges(&attr, || attr.is_dir())?;
            }
            attr = fs.stat(&*fd)?;
        }
        if !is_unnamed {
            self.tier.announce(Change::Named(path.to_owned(), attr.kind));
        }
        Ok((fd, attr))
    }

    /// Makes the directory `path` with the attributes and xattrs of its `original` on another tier. The directory
    /// appears complete or not at all, if the filesystem has owners and takes the staging name.
    pub fn copy_dir(&self, path: &Path, original: &Attr, xattrs: &[(OsString, Vec<u8>)]) -> Result<()> {
        let fs = &self.tier.fs;
        let (parent, name) = fs.resolve_parent(path)?;
        let staged = OsString::from(format!("{STAGING_PREFIX}{:016x}", random()));
        // The pool showed this directory already, so its parent keeps its mtime. Restoring the mtime could hide a
        // concurrent change, so that is done only if no other change is running.
        let exclusive = self.dir_mtimes.try_write_for(DIR_MTIME_LOCK_TIMEOUT);
        let parent_mtime = exclusive.as_ref().and_then(|_| fs.stat_from_server(&*parent).ok()).map(|attr| attr.mtime);
        let _writable = OwnerWritable::grant(fs, &*parent);
        self.changing_unlocked(&[path, &path.with_file_name(&staged)], || {
            let make = |name: &OsStr| parent.make_at(name, &NewObject::Dir, 0o700).map(drop);
            let first_name = match trust_at(&*parent).has_owners.then(|| make(&staged)) {
                // Another pool refuses the staging name.
                None | Some(Err(errno!(INVAL | ILSEQ))) => make(name).map(|()| name),
                Some(outcome) => outcome.map(|()| &*staged),
            };
            let outcome = first_name.and_then(|first_name| {
                let complete = || {
                    self.copy_metadata(&*parent.step(first_name, true)?, original, xattrs)?;
                    if first_name == name { Ok(()) } else { parent.rename_no_replace(first_name, &*parent, name) }
                };
                complete().inspect_err(|_| drop(parent.unlink_at(first_name, true)))
            });
            let Err(error) = outcome else {
                if let Some(mtime) = parent_mtime {
                    let _ = parent.set_times(None, Some(NewTime::At(mtime)));
                }
                return Ok(());
            };
            // Another request may have made the same directory meanwhile.
            match parent.step(name, false).and_then(|fd| fs.stat(&*fd)) {
                Ok(attr) if attr.is_dir() => Ok(()),
                Ok(_) => Err(Errno::NOTDIR.into()),
                Err(_) => Err(error),
            }
        })
    }

    fn copy_metadata(&self, dir: &dyn Descriptor, original: &Attr, xattrs: &[(OsString, Vec<u8>)]) -> Result<()> {
        // Whoever can write to the parent could have put another directory under the staging name.
        if !dir.read_dir()?.is_empty() {
            return Err(Errno::NOTEMPTY.into());
        }
        // An unprivileged daemon cannot give directories away, and FAT has no owners.
        let if_possible = |outcome: Result<()>| match outcome {
            Err(errno!(PERM | ACCESS | OPNOTSUPP | NOSYS | NODATA | INVAL)) => Ok(()),
            outcome => outcome,
        };
        for inherited in [ACCESS_ACL, DEFAULT_ACL] {
            if_possible(dir.remove_xattr(inherited.as_ref()))?;
        }
        if dir.chown(Some(original.uid), Some(original.gid)).is_err() {
            // On a server that squashes root, failing here has the whole call repeated as the directory's owner.
            let caller = Caller::current();
            let trust = trust_at(dir);
            let is_owner = caller.can_be_impersonated() && caller.uid == original.uid;
            if trust.is_remote && trust.has_owners && is_owner && !Caller::is_impersonating() {
                return Err(Errno::PERM.into());
            }
            if_possible(dir.chown(None, Some(original.gid)))?;
        }
        for (name, value) in xattrs {
            match dir.set_xattr(name, value, XattrFlags::empty()) {
                // Without its ACLs, the copy or its new files could let in someone whom the original keeps out.
                Err(error) if name == ACCESS_ACL || name == DEFAULT_ACL => {
                    return if_possible(Err(error))
                        .and(Err(Error::because(Errno::OPNOTSUPP, "the tier cannot keep the directory's ACL")));
                }
                outcome => if_possible(outcome)?,
            }
        }
        if_possible(dir.chmod(original.permissions))?;
        if_possible(dir.set_times(Some(NewTime::At(original.atime)), Some(NewTime::At(original.mtime))))
    }

    /// Gives the file `existing` the further name `path`, and returns the file's new attributes.
    pub fn link(&self, existing: &dyn Descriptor, path: &Path) -> Result<Attr> {
        let (dir, name) = self.tier.fs.resolve_parent(path)?;
        self.changing(&[path], || dir.link_at(name, existing))?;
        dir.stat_at(name, Freshness::Normal)
            .inspect(|attr| self.tier.announce(Change::Named(path.to_owned(), attr.kind)))
    }

    pub fn remove(&self, path: &Path, is_dir: bool) -> Result<()> {
        let (dir, name) = self.tier.fs.resolve_parent(path)?;
        self.changing(&[path], || match dir.unlink_at(name, is_dir) {
            Err(errno!(NOTEMPTY)) => self.remove_staged_dirs(path).and_then(|()| dir.unlink_at(name, is_dir)),
            outcome => outcome,
        })
    }

    /// Removes the staged directories that a crash has left in the directory `path`. They are always empty.
    fn remove_staged_dirs(&self, path: &Path) -> Result<()> {
        let dir = self.tier.fs.resolve(path)?;
        for entry in dir.read_dir()?.iter().filter(|entry| is_reserved_name(&entry.name)) {
            let _ = dir.unlink_at(&entry.name, true);
        }
        Ok(())
    }

    pub fn rename(&self, from: &Path, to: &Path, flags: RenameFlags) -> Result<()> {
        let (from_dir, from_name) = self.tier.fs.resolve_parent(from)?;
        let (to_dir, to_name) = self.tier.fs.resolve_parent(to)?;
        self.changing(&[from, to], || match flags {
            RenameFlags::NOREPLACE => from_dir.rename_no_replace(from_name, &*to_dir, to_name),
            // The caller must own the whiteout.
            flags if flags.contains(RenameFlags::WHITEOUT) => {
                Caller::current().charged(|| from_dir.rename_at(from_name, &*to_dir, to_name, flags))
            }
            flags => from_dir.rename_at(from_name, &*to_dir, to_name, flags),
        })?;
        // Only a tier that can be browsed while it is away needs this.
        let is_browsable = self.tier.config().index && self.tier.config().optional;
        if let Some(Ok(attr)) = is_browsable.then(|| to_dir.stat_at(to_name, Freshness::Cached)) {
            self.tier.announce(Change::Named(to.to_owned(), attr.kind));
        }
        Ok(())
    }
}
