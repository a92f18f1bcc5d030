//! A directory in which the daemon keeps files of its own. They are private, and none is reached through a symlink.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, Mode, OFlags};

pub struct OwnDir(pub File);

impl OwnDir {
    pub fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::openat(&self.0, name, flags, Mode::RUSR | Mode::WUSR)?);
        let metadata = file.metadata()?;
        if !metadata.is_file() || metadata.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other(format!("{name} is not a file of this user's")));
        }
        Ok(file)
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.open(name, OFlags::RDONLY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(bytes),
            file => file?.take(most).read_to_end(&mut bytes).map(|_| bytes),
        }
    }

    /// Durably, and whole or not at all.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<File> {
        let staged = format!("{name}.new");
        let mut file = self.open(&staged, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)?;
        if let Err(error) = file.write_all(bytes).and_then(|()| file.sync_data()) {
            let _ = rustix::fs::unlinkat(&self.0, &staged, AtFlags::empty());
            return Err(error);
        }
        rustix::fs::renameat(&self.0, &staged, &self.0, name)?;
        self.0.sync_all().map(|()| file)
    }

    /// Durably.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        match rustix::fs::unlinkat(&self.0, name, AtFlags::empty()) {
            Ok(()) | Err(rustix::io::Errno::NOENT) => self.0.sync_all(),
            Err(error) => Err(error.into()),
        }
    }

    /// Sorted.
    pub fn names(&self, prefix: &str) -> io::Result<Vec<String>> {
        let entries =
            rustix::fs::Dir::read_from(&self.0)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names: Vec<String> = entries.collect::<io::Result<_>>()?;
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        Ok(names)
    }
}
