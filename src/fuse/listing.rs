//! Reading a directory out to the kernel. An entry's offset is its position in the handle's snapshot.

use fuser::{FileHandle, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use parking_lot::Mutex;

use super::{Shared, convert};
use crate::base::{Result, TTL};
use crate::pool::{Listing, NodeId};

/// What an entry with attributes takes in a reply, before its name.
const PLUS_HEADER: usize = 152;

#[derive(Default)]
pub struct OpenDir(Mutex<Option<Listing>>);

impl Shared {
    /// Going back to the start takes a new snapshot.
    async fn snapshot(&self, node: NodeId, handle: FileHandle, offset: u64) -> Result<Listing> {
        let dir = self.dirs.get(handle)?;
        let taken = dir.0.lock().clone();
        if let Some(listing) = taken.filter(|_| offset != 0) {
            return Ok(listing);
        }
        let listing = self.pool.list(node).await?;
        *dir.0.lock() = Some(listing.clone());
        Ok(listing)
    }

    pub async fn read_dir(&self, node: NodeId, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listing = match self.snapshot(node, handle, offset).await {
            Ok(listing) => listing,
            Err(error) => return reply.error(convert::errno(error)),
        };
        for (next, entry) in (offset..).skip(1).zip(listing.get(offset as usize..).unwrap_or_default()) {
            if reply.add(INodeNo(entry.number.0), next, convert::kind(entry.kind), &*entry.name) {
                break;
            }
        }
        reply.ok();
    }

    pub async fn read_dir_plus(&self, node: NodeId, handle: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let listing = match self.snapshot(node, handle, offset).await {
            Ok(listing) => listing,
            Err(error) => return reply.error(convert::errno(error)),
        };
        let (rest, mut room) = (listing.get(offset as usize..).unwrap_or_default(), Some(reply.remaining_capacity()));
        let fitting = rest.iter().take_while(|entry| {
            room = room.and_then(|room| room.checked_sub(PLUS_HEADER + entry.name.len().next_multiple_of(8)));
            room.is_some()
        });
        let entries = &rest[..fitting.count()];
        let stats = self.pool.look_up_listed(node, entries).await;
        for ((next, entry), stat) in (offset..).skip(1).zip(entries).zip(stats) {
            let (attr, ttl) = match &stat {
                Some(stat) => (convert::attr(stat), convert::attr_ttl(stat)),
                // The kernel takes no reference through these two.
                None if next <= 2 => (convert::blank_attr(entry.number, entry.kind), TTL),
                // It lists an entry with the root's number and ignores its attributes. With 0, libc would skip it.
                None => (convert::blank_attr(NodeId::ROOT, entry.kind), TTL),
            };
            reply.add(attr.ino, next, &*entry.name, &ttl, &attr, Generation(0));
        }
        reply.ok();
    }
}
