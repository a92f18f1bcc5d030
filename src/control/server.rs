//! The daemon's end of the control socket.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Component, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use rustix::net::RecvFlags;
use serde_json::Value;

use super::destination::Destination;
use super::protocol::{Answer, MISSED, Request, VERSION};
use super::status::{Status, is_owner};
use super::xattrs::Address;
use crate::base::SetupError;
use crate::base::text::shown;
use crate::config::{Config, Placement};
use crate::files::Access;
use crate::kernel::Kernel;
use crate::pool::Pool;
use crate::runtime::block_on;

/// For users other than the owner, who is root or the daemon's own user.
const MAX_REQUEST_BYTES: u64 = 64 << 10;
const SOCKET_TIMEOUT: Duration = Duration::from_secs(2);
/// Users other than the owner can tie up this many threads, and so can never keep the owner out.
const MAX_GUESTS: usize = 8;
const ONLY_OWNER: &str = "permission denied: only root and the user who mounted the pool may do this";

/// Gives the running daemon a new config.
pub type Reload = Box<dyn Fn(Config) -> Result<(), SetupError> + Send + Sync>;

pub struct Listener {
    socket: UnixListener,
    pub address: Address,
}

struct Service {
    kernel: Arc<Kernel>,
    pool: Arc<Pool>,
    reload: Reload,
    /// What a guest must show to get the status.
    key: String,
}

fn random_name() -> io::Result<String> {
    let mut bytes = [0; 16];
    std::fs::File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(format!("{:032x}", u128::from_ne_bytes(bytes)))
}

impl Listener {
    pub fn bind() -> io::Result<Self> {
        let address = Address { socket: format!("tierfs-{}", random_name()?), key: random_name()? };
        Ok(Self { socket: UnixListener::bind_addr(&SocketAddr::from_abstract_name(&address.socket)?)?, address })
    }

    /// Starts a thread that accepts clients, and serves each in a thread of its own.
    pub fn serve(self, kernel: Arc<Kernel>, reload: Reload) -> io::Result<()> {
        let service = Arc::new(Service { pool: kernel.pool.clone(), kernel, reload, key: self.address.key });
        // Each guest's thread holds a clone, so the reference count is the number of guests plus one.
        let guests = Arc::new(());
        let accept = move || {
            for stream in self.socket.incoming() {
                let Ok(stream) = stream else {
                    std::thread::sleep(Duration::from_millis(100));
                    continue;
                };
                let Ok(peer) = rustix::net::sockopt::socket_peercred(&stream) else { continue };
                let is_owner = is_owner(peer.uid.as_raw());
                if is_owner || Arc::strong_count(&guests) <= MAX_GUESTS {
                    let (service, guest) = (service.clone(), (!is_owner).then(|| guests.clone()));
                    let _ = std::thread::Builder::new()
                        .spawn(move || (service.serve_client(&stream, peer.uid.as_raw()), drop(guest)));
                }
            }
        };
        std::thread::Builder::new().name("control".into()).spawn(accept).map(drop)
    }
}

impl Service {
    fn serve_client(&self, mut stream: &UnixStream, user: u32) -> io::Result<()> {
        let is_owner = is_owner(user);
        stream.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        stream.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        let mut line = String::new();
        BufReader::new(stream.take(if is_owner { u64::MAX } else { MAX_REQUEST_BYTES })).read_line(&mut line)?;
        let request = serde_json::from_str(&line)
            .map_err(|_| format!("the daemon is tierfs {VERSION}, and does not know this request"));
        if is_owner
            && matches!(request, Ok(Request::Record))
            && let Some(accesses) = self.pool.files.cache.start_recording()
        {
            let outcome = record(stream, &accesses);
            let missed = self.pool.files.cache.stop_recording();
            return outcome.and_then(|()| writeln!(stream, "{MISSED}{missed}"));
        }
        let answer: Answer<Value> = request.and_then(|request| self.answer(request, user));
        stream.write_all(&serde_json::to_vec(&answer)?)
    }

    fn answer(&self, request: Request, user: u32) -> Answer<Value> {
        let is_owner = is_owner(user);
        match request {
            Request::Status { key } if is_owner || key == self.key => {
                serde_json::to_value(Status::of(&self.pool, self.kernel.features().has_passthrough, user))
                    .map_err(|error| error.to_string())
            }
            // Under a policy that looks for the directory, the answer would show what the tiers have.
            Request::Place { key, path } if is_owner || (key == self.key && !self.looks_for_directory()) => {
                let destination = block_on(Destination::of(&self.pool, &in_pool(vec![path])?.remove(0)))?;
                serde_json::to_value(destination).map_err(|error| error.to_string())
            }
            Request::Place { .. } => Err(ONLY_OWNER.into()),
            Request::Status { .. } => Err("permission denied: you cannot read this pool's top directory".into()),
            _ if !is_owner => Err(ONLY_OWNER.into()),
            Request::Flush => block_on(self.pool.files.write_back.flush(&self.pool.trees())).map(|()| Value::Null),
            Request::Pin { folders, files } => self.pin(folders, files),
            Request::ListPins => {
                let pins = self.pool.pin_upkeep.list(&self.pool.pins, &self.pool.config().mountpoint);
                serde_json::to_value(pins).map_err(|error| error.to_string())
            }
            Request::Rescan(path) => {
                let outcome = block_on(self.kernel.rescan(&in_pool(vec![path])?.remove(0)));
                outcome.map(|()| Value::Null).map_err(|error| format!("the rescan is not complete: {error}"))
            }
            Request::GiveUp => {
                let outcome = block_on(self.pool.files.write_back.give_up(&self.pool.trees()));
                outcome.map(|()| Value::Null).map_err(|error| error.to_string())
            }
            Request::Unpin(paths) => block_on(self.pool.pins.unpin(&in_pool(paths)?)).map(Value::from),
            Request::Record => Err("a recording is under way already".into()),
            Request::Reload => {
                self.reload().map(|()| Value::Null).map_err(|error| format!("{error}; nothing was changed"))
            }
        }
    }

    fn looks_for_directory(&self) -> bool {
        matches!(self.pool.config().create, Placement::ExistingFirst | Placement::ExistingMostFree)
    }

    fn pin(&self, folders: Vec<OsString>, files: Vec<OsString>) -> Answer<Value> {
        let outcome = block_on(self.pool.pins.pin(&in_pool(folders)?, &in_pool(files)?));
        crate::base::sys::trim_heap();
        outcome.map(|()| Value::Null)
    }

    fn reload(&self) -> Answer<()> {
        let old = self.pool.config();
        let source =
            old.source.as_ref().ok_or("this pool was mounted from arguments, so it has no config to reload")?;
        let config = Config::from_file(source).and_then(|config| config.with_options(&old.options));
        (self.reload)(config.map_err(|error| error.to_string())?).map_err(|error| error.to_string())?;
        log::info!("reloaded {}", shown(source));
        Ok(())
    }
}

/// Sends a line for each access, in the form of a fio iolog, until the client closes its side.
fn record(stream: &UnixStream, accesses: &Receiver<Access>) -> io::Result<()> {
    let mut out = io::BufWriter::new(stream);
    writeln!(out, "{}", serde_json::to_string(&Answer::Ok(()))?)?;
    loop {
        let ending = rustix::net::recv(stream, &mut [0], RecvFlags::DONTWAIT) != Err(rustix::io::Errno::AGAIN);
        for access in accesses.try_iter().take(accesses.len()) {
            writeln!(out, "{access}")?;
        }
        out.flush()?;
        if ending {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Fails unless each path stays beneath the pool's root.
fn in_pool(paths: Vec<OsString>) -> Answer<Vec<PathBuf>> {
    let is_plain = |path: &PathBuf| path.components().all(|part| matches!(part, Component::Normal(_)));
    let paths: Option<_> = paths.into_iter().map(|path| Some(PathBuf::from(path)).filter(is_plain)).collect();
    paths.ok_or_else(|| "a path leads out of the pool".into())
}
