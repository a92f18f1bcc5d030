//! Reading a directory out to the kernel. An entry's offset is its position in the handle's snapshot.

use fuser::{FileHandle, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::{self, node};
use super::server::Server;
use crate::base::{Result, TTL};
use crate::pool::NodeId;
use crate::pool::list::{self, Listing};

/// The bytes that an entry with attributes takes in a reply, before its name.
const PLUS_HEADER_LEN: usize = 152;

/// The handle's snapshot. Reading from the start again takes a new one.
async fn snapshot(server: &Server, ino: INodeNo, handle: FileHandle, offset: u64) -> Result<Listing> {
    let dir = server.dirs.get(handle)?;
    let taken = dir.lock().clone();
    if let Some(listing) = taken.filter(|_| offset != 0) {
        return Ok(listing);
    }
    let listing = list::list(&server.pool, node(ino)).await?;
    *dir.lock() = Some(listing.clone());
    Ok(listing)
}

pub async fn read_dir(server: &Server, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
    let listing = match snapshot(server, ino, handle, offset).await {
        Ok(listing) => listing,
        Err(error) => return reply.error(server.fail("readdir", &[(ino, None)], error)),
    };
    for (next_offset, entry) in (offset..).skip(1).zip(listing.get(offset as usize..).unwrap_or_default()) {
        if reply.add(INodeNo(entry.number.0), next_offset, convert::kind(entry.kind), &*entry.name) {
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
    let listing = match snapshot(server, ino, handle, offset).await {
        Ok(listing) => listing,
        Err(error) => return reply.error(server.fail("readdir", &[(ino, None)], error)),
    };
    let (rest, mut room) = (listing.get(offset as usize..).unwrap_or_default(), Some(reply.remaining_capacity()));
    let fitting = rest.iter().take_while(|entry| {
        room = room.and_then(|room| room.checked_sub(PLUS_HEADER_LEN + entry.name.len().next_multiple_of(8)));
        room.is_some()
    });
    let entries = &rest[..fitting.count()];
    let stats = list::look_up_listed(&server.pool, node(ino), entries).await;
    for ((next_offset, entry), stat) in (offset..).skip(1).zip(entries).zip(stats) {
        let (attr, ttl) = match &stat {
            Some(stat) => (convert::attr(stat), convert::attr_ttl(stat).min(convert::name_ttl(stat))),
            // The kernel takes no reference through `.` and `..`.
            None if next_offset <= 2 => (convert::blank_attr(entry.number, entry.kind), TTL),
            // The kernel lists an entry that has the root's number, and ignores the entry's attributes. The number 0
            // would do the same, but libc skips such entries.
            None => (convert::blank_attr(NodeId::ROOT, entry.kind), TTL),
        };
        reply.add(attr.ino, next_offset, &*entry.name, &ttl, &attr, Generation(0));
    }
    reply.ok();
}
