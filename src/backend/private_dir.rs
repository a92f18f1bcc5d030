//! A directory in which the daemon keeps files of its own. The files are private, and never reached through a symlink.

use std::ffi::OsStr;
use std::path::Path;

use rustix::fs::{OFlags, RenameFlags};

use super::attr::Kind;
use super::interface::{Backend, Fd, Freshness};
use crate::base::{Errno, Error, Result, errno};

/// Every method blocks.
pub struct PrivateDir {
    fd: Fd,
    /// The daemon's user, who must own every file that is opened.
    owner: u32,
}

impl PrivateDir {
    pub fn open(backend: &dyn Backend, path: &Path) -> Result<Self> {
        Ok(Self { fd: backend.open_dir(path)?.fd.reopen(OFlags::RDONLY)?, owner: backend.user_id() })
    }

    /// Locks the directory against other processes until it is dropped, or fails with EWOULDBLOCK.
    pub fn try_lock(&self) -> Result<()> {
        self.fd.try_lock()
    }

    /// Keeps other users out of the directory.
    pub fn restrict_to_owner(&self) -> Result<()> {
        self.fd.chmod(0o700)
    }

    pub fn open_file(&self, name: &str, flags: OFlags) -> Result<Fd> {
        let file = self.fd.open_at(name.as_ref(), flags | OFlags::NOFOLLOW | OFlags::NONBLOCK, 0o600)?;
        let attr = file.stat_at(OsStr::new(""), Freshness::Normal)?;
        if attr.kind != Kind::RegularFile || attr.uid != self.owner {
            return Err(Error::because(Errno::IO, format!("{name} is not a file of this user's")));
        }
        Ok(file)
    }

    /// The first `max_len` bytes of a file. A missing file counts as empty.
    pub fn read(&self, name: &str, max_len: u64) -> Result<Vec<u8>> {
        match self.open_file(name, OFlags::RDONLY) {
            Err(errno!(NOENT)) => Ok(Vec::new()),
            file => file?.read_start(max_len),
        }
    }

    /// Gives a file new content durably and atomically, and returns the open file.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> Result<Fd> {
        let staged = format!("{name}.new");
        let file = self.open_file(&staged, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)?;
        if let Err(error) = file.write_all_at(0, bytes).and_then(|()| file.sync(true)) {
            let _ = self.fd.unlink_at(staged.as_ref(), false);
            return Err(error);
        }
        self.rename(&staged, name).map(|()| file)
    }

    /// Renames a file durably.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.fd.rename_at(from.as_ref(), &*self.fd, to.as_ref(), RenameFlags::empty())?;
        self.fd.sync(false)
    }

    /// Removes a file durably. A missing file is no error.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.fd.unlink_at(name.as_ref(), false) {
            Ok(()) | Err(errno!(NOENT)) => self.fd.sync(false),
            Err(error) => Err(error),
        }
    }

    /// The names in the directory that start with `prefix`, sorted.
    pub fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let all = self.fd.read_dir()?.into_iter().map(|entry| entry.name.to_string_lossy().into_owned());
        let mut names: Vec<String> = all.filter(|name| name.starts_with(prefix)).collect();
        names.sort();
        Ok(names)
    }
}
