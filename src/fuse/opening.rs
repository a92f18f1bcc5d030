//! Answering the requests that open a file.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use fuser::{BackingId, FileHandle, FopenFlags, Generation, INodeNo, ReplyCreate, ReplyOpen};

use super::convert::{self, node};
use super::descriptors::Claim;
use super::server::Server;
use crate::backend::{Caller, OFlags};
use crate::base::Error;
use crate::kernel::{Backing, Opened, Register};
use crate::pool::create::Permissions;
use crate::tier::TierFile;

fn register(open_backing: impl FnOnce(BorrowedFd<'_>) -> io::Result<BackingId>) -> impl Register {
    |file: &Arc<TierFile>, writer: Caller| {
        let fd = file.os_fd().ok_or(io::ErrorKind::Unsupported)?;
        let id = writer.as_lasting_writer(|| open_backing(fd)).map_err(|error| error.errno)??;
        Ok(Arc::new(id) as Backing)
    }
}

/// Returns the handle's number, its flags and its backing file, for the reply.
fn insert(server: &Server, opened: Opened, claim: Claim) -> (FileHandle, FopenFlags, Option<Arc<BackingId>>) {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES, opened.file.is_direct);
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.file.handle.file.needs_flush());
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keeps_pages);
    let backing = opened.backing.and_then(|backing| backing.downcast().ok());
    (server.files.insert((Arc::new(opened.file), claim)), flags, backing)
}

pub async fn open(server: &Server, ino: INodeNo, flags: OFlags, drops_privileges: bool, reply: ReplyOpen) {
    let open = async {
        let claim = server.descriptors.claim(flags)?;
        let opened =
            server.kernel.open(node(ino), flags, drops_privileges, register(|fd| reply.open_backing(fd))).await?;
        Ok::<_, Error>(insert(server, opened, claim))
    };
    match open.await {
        Ok((fh, flags, Some(backing))) => reply.opened_passthrough(fh, flags, &backing),
        Ok((fh, flags, None)) => reply.opened(fh, flags),
        Err(error) => reply.error(server.fail("open", &[(ino, None)], error)),
    }
}

/// With no name, this is `O_TMPFILE`.
pub async fn create(
    server: &Server,
    parent: INodeNo,
    name: Option<&OsStr>,
    flags: OFlags,
    mode: Permissions,
    reply: ReplyCreate,
) {
    let create = async {
        let claim = server.descriptors.claim(flags)?;
        let (shown, opened) =
            server.kernel.create((node(parent), name), flags, mode, register(|fd| reply.open_backing(fd))).await?;
        Ok::<_, Error>((shown, insert(server, opened, claim)))
    };
    let (shown, (fh, flags, backing)) = match create.await {
        Ok(created) => created,
        Err(error) => return reply.error(server.fail("create", &[(parent, name)], error)),
    };
    let (attr, generation) = (convert::attr(&shown.stat), Generation(shown.stat.generation.into()));
    let ttl = shown.lifetimes.name.min(shown.lifetimes.attrs);
    match backing {
        Some(backing) => reply.created_passthrough(&ttl, &attr, generation, fh, flags, &backing),
        None => reply.created(&ttl, &attr, generation, fh, flags),
    }
}
