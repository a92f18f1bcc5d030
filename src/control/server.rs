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

use super::{Address, Answer, MISSED, Request, Status};
use crate::config::Config;
use crate::data::Access;
use crate::pool::Pool;

const LONGEST_REQUEST: u64 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(2);
/// Other users can tie up this many threads, and never keep the owner out.
const MOST_GUESTS: usize = 8;

pub struct Listener {
    socket: UnixListener,
    pub address: Address,
}

struct Service {
    pool: Arc<Pool>,
    key: String,
    passthrough: bool,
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

    pub fn serve(self, pool: Arc<Pool>, passthrough: bool) -> io::Result<()> {
        let service = Arc::new(Service { pool, key: self.address.key, passthrough });
        let guests = Arc::new(());
        let accept = move || {
            for stream in self.socket.incoming() {
                let Ok(stream) = stream else {
                    std::thread::sleep(Duration::from_millis(100));
                    continue;
                };
                let Ok(peer) = rustix::net::sockopt::socket_peercred(&stream) else { continue };
                let is_owner = peer.uid.is_root() || peer.uid == rustix::process::geteuid();
                if is_owner || Arc::strong_count(&guests) <= MOST_GUESTS {
                    let (service, guest) = (service.clone(), (!is_owner).then(|| guests.clone()));
                    let _ =
                        std::thread::Builder::new().spawn(move || (service.converse(&stream, is_owner), drop(guest)));
                }
            }
        };
        std::thread::Builder::new().name("control".into()).spawn(accept).map(drop)
    }
}

impl Service {
    fn converse(&self, mut stream: &UnixStream, is_owner: bool) -> io::Result<()> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut line = String::new();
        BufReader::new(stream.take(if is_owner { u64::MAX } else { LONGEST_REQUEST })).read_line(&mut line)?;
        let request =
            serde_json::from_str(&line).map_err(|_| "the daemon is too old for this; remount the pool".into());
        if is_owner
            && matches!(request, Ok(Request::Record))
            && let Some(accesses) = self.pool.data.start_tap()
        {
            let outcome = record(stream, &accesses);
            let missed = self.pool.data.stop_tap();
            return outcome.and_then(|()| writeln!(stream, "{MISSED}{missed}"));
        }
        let answer: Answer<Value> = request.and_then(|request| self.answer(request, is_owner));
        stream.write_all(&serde_json::to_vec(&answer)?)
    }

    fn answer(&self, request: Request, is_owner: bool) -> Answer<Value> {
        match request {
            Request::Status { key } if is_owner || key == self.key => {
                serde_json::to_value(Status::of(&self.pool, self.passthrough)).map_err(|error| error.to_string())
            }
            Request::Status { .. } => Err("permission denied: you cannot read this pool's top directory".into()),
            _ if !is_owner => Err("permission denied: only root and the user who mounted the pool may do this".into()),
            Request::Flush => self.pool.flush().map(|()| Value::Null),
            Request::Pin(paths) => self.pool.pin_files(&in_pool(paths)?).map(|()| Value::Null),
            Request::Unpin(paths) => self.pool.unpin_files(&in_pool(paths)?).map(Value::from),
            Request::Record => Err("a recording is under way already".into()),
            Request::Reload => {
                self.reload().map(|()| Value::Null).map_err(|error| format!("{error}; nothing was changed"))
            }
        }
    }

    fn reload(&self) -> Answer<()> {
        let old = self.pool.config();
        let source =
            old.source.as_ref().ok_or("this pool was mounted from arguments, so it has no config to reload")?;
        let config = Config::from_file(source).and_then(|config| config.with_options(&old.options));
        self.pool.reload(config.map_err(|error| error.to_string())?).map_err(|error| error.to_string())?;
        log::info!("reloaded {}", crate::base::text::shown(source));
        Ok(())
    }
}

/// Sends a line for each access, as a fio iolog has them, until the client closes its side.
fn record(stream: &UnixStream, accesses: &Receiver<Access>) -> io::Result<()> {
    let mut out = io::BufWriter::new(stream);
    writeln!(out, "{}", serde_json::to_string(&Answer::Ok(()))?)?;
    loop {
        let ending = rustix::net::recv(stream, &mut [0], RecvFlags::DONTWAIT) != Err(rustix::io::Errno::AGAIN);
        for Access { medium, file, write, offset, len } in accesses.try_iter().take(accesses.len()) {
            writeln!(out, "tierfs-{medium}-{file:016x} {} {offset} {len}", if write { "write" } else { "read" })?;
        }
        out.flush()?;
        if ending {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn in_pool(paths: Vec<OsString>) -> Answer<Vec<PathBuf>> {
    let is_plain = |path: &PathBuf| path.components().all(|part| matches!(part, Component::Normal(_)));
    let paths: Option<_> = paths.into_iter().map(|path| Some(PathBuf::from(path)).filter(is_plain)).collect();
    paths.ok_or_else(|| "a path leads out of the pool".into())
}
