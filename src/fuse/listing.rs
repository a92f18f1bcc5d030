//! Reading a directory out to the kernel.

use fuser::{FileAttr, FileHandle, FopenFlags, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyOpen};
use parking_lot::Mutex;

use super::convert::{self, node};
use super::server::Server;
use super::snapshots::OpenDir;
use crate::base::{Result, TTL};
use crate::pool::kept::{self, KernelCopy};
use crate::pool::list::{self, Listing};
use crate::pool::stat_ahead::first_reply_len;

/// The bytes that an entry with attributes takes in a reply, before its name.
const PLUS_HEADER_LEN: usize = 152;

pub fn open(server: &Server, ino: INodeNo, reply: ReplyOpen) {
    // After ENOSYS, the kernel opens every directory by itself, and keeps each listing until it is told otherwise.
    if server.kernel_opens_dirs() {
        return reply.error(fuser::Errno::ENOSYS);
    }
    let copy = kept::open_listing(&server.pool, node(ino));
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_CACHE_DIR, copy != KernelCopy::Drop);
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, copy == KernelCopy::Keep);
    let dir = OpenDir { is_kept: copy != KernelCopy::Drop, ..OpenDir::default() };
    reply.opened(server.dirs.insert(Mutex::new(dir)), flags);
}

/// The handle's listing, and the index there of the first entry after `offset`. Reading from the start again takes a
/// new listing.
async fn snapshot(server: &Server, ino: INodeNo, handle: FileHandle, offset: u64) -> Result<(Listing, usize)> {
    if !server.kernel_opens_dirs() {
        return snapshot_for(server, ino, &*server.dirs.get(handle)?, offset).await;
    }
    let dir = Mutex::default();
    snapshot_for(server, ino, &dir, offset).await.inspect(|_| release_snapshot(server, &dir.lock()))
}

async fn snapshot_for(server: &Server, ino: INodeNo, dir: &Mutex<OpenDir>, offset: u64) -> Result<(Listing, usize)> {
    let own = dir.lock().snapshot.filter(|_| offset != 0).and_then(|id| server.snapshots.lock().get(id));
    let listing = match own {
        Some(listing) => listing,
        None => {
            let latest = (offset != 0).then(|| server.snapshots.lock().use_latest(node(ino))).flatten();
            let (id, listing) = match latest {
                Some(latest) => latest,
                None => {
                    let listing = list::list(&server.pool, node(ino)).await?;
                    server.snapshots.lock().add(node(ino), listing)
                }
            };
            let old = dir.lock().snapshot.replace(id);
            old.into_iter().for_each(|old| server.snapshots.lock().release(old, true));
            listing
        }
    };
    let first = listing.partition_point(|entry| entry.offset <= offset);
    dir.lock().is_finished = first == listing.len();
    Ok((listing, first))
}

fn release_snapshot(server: &Server, dir: &OpenDir) {
    dir.snapshot.into_iter().for_each(|id| server.snapshots.lock().release(id, dir.is_finished));
}

pub fn close(server: &Server, ino: INodeNo, handle: FileHandle) {
    let Some(dir) = server.dirs.remove(handle) else { return };
    release_snapshot(server, &dir.lock());
    if dir.lock().is_kept {
        kept::close_listing(&server.pool, node(ino));
    }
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
    let entries = &rest[..if offset == 0 { first_reply_len(&server.pool, node(ino), rest, max_len) } else { max_len }];
    let stats = list::look_up_listed(&server.pool, node(ino), entries).await;
    for (entry, stat) in entries.iter().zip(stats) {
        let blank = convert::blank_attr(entry.number, entry.kind);
        let (attr, ttl) = match &stat {
            Some(stat) => (convert::attr(stat), stat.lifetimes.attrs.min(stat.lifetimes.name)),
            // The kernel takes no reference through `.` and `..`.
            None if entry.is_dot() => (blank, TTL),
            // The kernel lists an entry whose size is impossible, ignores its attributes, and sends a forget for it.
            None => {
                server.pool.nodes.expect_spare_forget(entry.number);
                (FileAttr { size: u64::MAX, ..blank }, TTL)
            }
        };
        let generation = Generation(stat.map_or(0, |stat| stat.generation.into()));
        reply.add(attr.ino, entry.offset, &*entry.name, &ttl, &attr, generation);
    }
    reply.ok();
}
