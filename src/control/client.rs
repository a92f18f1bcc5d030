//! The tools' end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::destination::Destination;
use super::protocol::{Answer, Request, VERSION};
use super::status::Status;
use super::xattrs::{self, Copy};
use crate::backend::linux::resolve_mountpoint;
use crate::base::mounts::MountTable;
use crate::base::text::{cause, shown};
use crate::pinning::PinStatus;
use crate::pool::lookup::name_hash;

pub struct Client {
    pub mountpoint: PathBuf,
    /// The user who mounted the pool.
    owner: Option<u32>,
}

fn xattr(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = Vec::with_capacity(64 << 10);
    rustix::fs::lgetxattr(path, name, spare_capacity(&mut value)).map(|_| value)
}

/// Whether the daemon of the pool that is mounted at `mountpoint` has died.
pub fn is_dead(mountpoint: &Path) -> bool {
    matches!(xattr(mountpoint, xattrs::SOCKET), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// The copies of a file in a pool. A symlink is not followed.
pub fn locate(path: &Path) -> Answer<Vec<Copy>> {
    let name = format!("{}{}", xattrs::WHERE, name_hash(path.file_name().unwrap_or_default()));
    match xattr(path, &name) {
        Ok(value) => serde_json::from_slice(&value).or_else(|error| {
            Client::holding(&std::path::absolute(path).map_err(cause)?)?.check_version()?;
            Err(format!("{}: {error}", shown(path)))
        }),
        Err(Errno::OPNOTSUPP | Errno::NODATA) => Err(format!("{} is not in a tierfs pool", shown(path))),
        Err(error) => Err(format!("{}: {}", shown(path), cause(error))),
    }
}

/// Has the daemon copy a piece of a file, from `offset` on, to the SSD cache. Returns where the piece ends, or `None`
/// if no SSD cache takes this file.
pub fn warm(path: &Path, offset: u64) -> Result<Option<u64>, Errno> {
    serde_json::from_slice(&xattr(path, &format!("{}{offset}", xattrs::WARM))?).or(Err(Errno::PROTO))
}

impl Client {
    /// The pool that holds `path`, which must be absolute and free of symlinks.
    pub fn holding(path: &Path) -> Answer<Self> {
        let table = MountTable::read().map_err(cause)?;
        let mount = table.holding(path).filter(|mount| mount.is_pool());
        let mount = mount.ok_or_else(|| format!("{} is not in a tierfs pool", shown(path)))?;
        Ok(Self { mountpoint: mount.point.clone(), owner: mount.owner() })
    }

    pub fn pin<'a>(
        &self,
        folders: impl Iterator<Item = &'a PathBuf>,
        files: impl Iterator<Item = &'a PathBuf>,
    ) -> Answer<()> {
        let (folders, files) = (self.relative(folders), self.relative(files));
        self.ask(&Request::Pin { folders, files })
    }

    pub fn pins(&self) -> Answer<Vec<PinStatus>> {
        self.ask(&Request::ListPins)
    }

    pub fn rescan(&self, path: &Path) -> Answer<()> {
        self.ask(&Request::Rescan(path.strip_prefix(&self.mountpoint).unwrap_or(path).into()))
    }

    pub fn give_up(&self) -> Answer<()> {
        self.ask(&Request::GiveUp)
    }

    /// Returns how many files were unpinned.
    pub fn unpin<'a>(&self, paths: impl Iterator<Item = &'a PathBuf>) -> Answer<usize> {
        self.ask(&Request::Unpin(self.relative(paths)))
    }

    fn relative<'a>(&self, paths: impl Iterator<Item = &'a PathBuf>) -> Vec<std::ffi::OsString> {
        paths.map(|path| path.strip_prefix(&self.mountpoint).unwrap_or(path).into()).collect()
    }

    /// The pool at `mountpoint` or, with none given, the only pool that is mounted.
    pub fn find(mountpoint: Option<&Path>) -> Answer<Self> {
        let table = MountTable::read().map_err(cause)?;
        let pools: Vec<String> = table.pools().map(|mount| shown(&mount.point)).collect();
        let mounted = match pools.is_empty() {
            true => "no pool is mounted".into(),
            false => format!("pools are mounted on {}", pools.join(", ")),
        };
        let mount = match mountpoint {
            Some(given) => {
                let path = resolve_mountpoint(given).map_err(|error| error.to_string())?;
                let mount = table.at(&path).filter(|mount| mount.is_pool());
                mount.ok_or_else(|| format!("{} is not the mountpoint of a tierfs pool; {mounted}", shown(given)))?
            }
            None if pools.len() > 1 => return Err(format!("name a mountpoint: {mounted}")),
            None => table.pools().next().ok_or(mounted)?,
        };
        Ok(Self { mountpoint: mount.point.clone(), owner: mount.owner() })
    }

    /// What shows the daemon that this user can read the pool's root. The owner needs none.
    fn key(&self) -> String {
        let me = rustix::process::geteuid();
        let key = if me.is_root() || Some(me.as_raw()) == self.owner {
            Ok(Vec::new())
        } else {
            xattr(&self.mountpoint, xattrs::KEY)
        };
        String::from_utf8_lossy(&key.unwrap_or_default()).into()
    }

    pub fn destination(&self, path: &Path) -> Answer<Destination> {
        self.ask(&Request::Place { key: self.key(), path: path.strip_prefix(&self.mountpoint).unwrap_or(path).into() })
    }

    pub fn status(&self) -> Answer<Status> {
        self.check_version()?;
        let answer = self.ask(&Request::Status { key: self.key() });
        answer.or_else(|problem| {
            let json = self.is_in_other_network().then(|| xattr(&self.mountpoint, xattrs::STATUS).ok()).flatten();
            json.and_then(|json| serde_json::from_slice(&json).ok()).ok_or(problem)
        })
    }

    /// Fails if the daemon is of another version than this tool, as after an upgrade.
    pub fn check_version(&self) -> Answer<()> {
        let version = match xattr(&self.mountpoint, xattrs::DAEMON_VERSION) {
            Ok(version) if version == VERSION.as_bytes() => return Ok(()),
            Ok(version) => format!("tierfs {}", String::from_utf8_lossy(&version)),
            // A daemon that cannot be reached at all is explained where the request fails.
            Err(_) if xattr(&self.mountpoint, xattrs::SOCKET).is_err() => return Ok(()),
            Err(_) => "an earlier version of tierfs".into(),
        };
        let mountpoint = shown(&self.mountpoint);
        Err(format!(
            "{mountpoint} is served by {version}, and this is tierfs {VERSION}; `tierfs unmount` the pool, and mount it again"
        ))
    }

    /// The control socket belongs to the daemon's network namespace.
    fn is_in_other_network(&self) -> bool {
        self.connect().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    }

    pub fn flush(&self) -> Answer<()> {
        self.ask(&Request::Flush)
    }

    pub fn reload(&self) -> Answer<()> {
        self.ask(&Request::Reload)
    }

    /// Starts a recording, whose lines the result gives. Shutting the stream down for writing ends the recording.
    pub fn record(&self) -> Answer<BufReader<UnixStream>> {
        self.exchange::<()>(&Request::Record).map(|((), lines)| lines)
    }

    /// A descriptor that becomes readable when the daemon has ended.
    pub fn daemon(&self) -> Option<OwnedFd> {
        let pid = rustix::net::sockopt::socket_peercred(self.connect().ok()?).ok()?.pid;
        rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()).ok()
    }

    fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect_addr(&SocketAddr::from_abstract_name(xattr(&self.mountpoint, xattrs::SOCKET)?)?)
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Answer<T> {
        self.exchange(request).map(|(answer, _)| answer)
    }

    /// Sends `request`, and returns the answer with the rest of the stream.
    fn exchange<T: DeserializeOwned>(&self, request: &Request) -> Answer<(T, BufReader<UnixStream>)> {
        self.check_version()?;
        let exchange = || -> io::Result<Answer<_>> {
            let (mut stream, mut line) = (BufReader::new(self.connect()?), String::new());
            stream.get_mut().write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?;
            stream.read_line(&mut line)?;
            Ok(serde_json::from_str::<Answer<T>>(&line)?.map(|answer| (answer, stream)))
        };
        exchange().map_err(|error| match is_dead(&self.mountpoint) {
            true => format!("the daemon of {} has died; `tierfs mount` starts it again", shown(&self.mountpoint)),
            false if self.is_in_other_network() => {
                format!("the daemon of {} is in another network namespace; run this there", shown(&self.mountpoint))
            }
            false => format!("cannot reach the daemon of {}: {}", shown(&self.mountpoint), cause(error)),
        })?
    }
}
