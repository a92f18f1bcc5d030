//! Answering the requests that read a directory.

use std::sync::Arc;

use fuser::{FileAttr, FileHandle, FopenFlags, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyOpen};

use super::convert::{self, node};
use super::server::Server;
use crate::base::{Result, TTL};
use crate::kernel::KeptListing;
use crate::pool::list::Listing;

/// The bytes that an entry with attributes takes in a reply, before its name.
const PLUS_HEADER_LEN: usize = 152;

pub fn open(server: &Server, ino: INodeNo, reply: ReplyOpen) {
    // After ENOSYS, the kernel opens every directory by itself, and keeps each listing until it is told otherwise.
    if server.kernel.features().opens_dirs {
        return reply.error(fuser::Errno::ENOSYS);
    }
    let (dir, kept) = server.kernel.open_dir(node(ino));
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_CACHE_DIR, kept != KeptListing::Drop);
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, kept == KeptListing::Keep);
    reply.opened(server.dirs.insert(Arc::new(dir)), flags);
}

async fn snapshot(server: &Server, ino: INodeNo, handle: FileHandle, offset: u64) -> Result<(Listing, usize)> {
    let dir = if server.kernel.features().opens_dirs { None } else { Some(server.dirs.get(handle, |dir| dir)?) };
    server.kernel.read_dir(node(ino), dir.as_deref(), offset).await
}

pub async fn read_dir(server: &Server, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
    let (listing, first) = match snapshot(server, ino, handle, offset).await {
        Ok(found) => found,
        Err(error) => return reply.error(server.fail("readdir", &[(ino, None)], error)),
    };
    for entry in &listing[first..] {
        if reply.add(INodeNo(entry.number.0), entry.offset, convert::kind(entry.kind), &*entry.name) {
            break;
        }
    }
    reply.ok();
}

/// Gives each entry with its attributes. Only entries that fit in the reply are looked up, since each lookup counts as
/// a reference from the kernel.
pub async fn read_dir_plus(
    server: &Server,
    ino: INodeNo,
    handle: FileHandle,
    offset: u64,
    mut reply: ReplyDirectoryPlus,
) {
    let (listing, first) = match snapshot(server, ino, handle, offset).await {
        Ok(found) => found,
        Err(error) => return reply.error(server.fail("readdir", &[(ino, None)], error)),
    };
    let (rest, mut room) = (&listing[first..], Some(reply.remaining_capacity()));
    let fitting = rest.iter().take_while(|entry| {
        room = room.and_then(|room| room.checked_sub(PLUS_HEADER_LEN + entry.name.len().next_multiple_of(8)));
        room.is_some()
    });
    let max_len = fitting.count();

    for (entry, shown) in rest.iter().zip(server.kernel.look_up_listed(node(ino), rest, offset, max_len).await) {
        let blank = convert::blank_attr(entry.number, entry.kind);
        let (attr, ttl) = match &shown {
            Some(shown) => (convert::attr(&shown.stat), shown.lifetimes.attrs.min(shown.lifetimes.name)),
            // The kernel takes no reference through `.` and `..`.
            None if entry.is_dot() => (blank, TTL),
            // The kernel lists an entry whose size is impossible, ignores its attributes, and sends a forget for it.
            None => (FileAttr { size: u64::MAX, ..blank }, TTL),
        };
        let generation = Generation(shown.map_or(0, |shown| shown.stat.generation.into()));
        reply.add(attr.ino, entry.offset, &*entry.name, &ttl, &attr, generation);
    }
    reply.ok();
}
