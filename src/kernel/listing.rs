//! Reading a directory out to the kernel. Each open decides anew whether the kernel may go on using the listing that it has,
//! so an outside change shows at the next open.

use super::listing_version::ListingVersion;
use super::snapshots::OpenDir;
use super::state::{Giving, Kernel, Shown};
use crate::base::Result;
use crate::pool::list::{self, Listed, Listing};
use crate::pool::{NodeId, Stat};
use crate::runtime::sync::Mutex;

/// What the kernel is to do with its copy of a listing, at an open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeptListing {
    /// Drop the copy, and make no other.
    Drop,
    /// Drop the copy, and make a new one.
    Replace,
    Keep,
}

impl Kernel {
    pub fn open_dir(&self, node: NodeId) -> (Mutex<OpenDir>, KeptListing) {
        let kept = self.decide_listing(node);
        (Mutex::new(OpenDir { is_kept: kept != KeptListing::Drop, ..OpenDir::default() }), kept)
    }

    fn decide_listing(&self, node: NodeId) -> KeptListing {
        let (path, trees) = (self.pool.nodes.lock().path_of(node), self.pool.trees());
        let version = path.ok().and_then(|path| ListingVersion::of(&trees, &path));
        let grants = &mut self.table.lock().grants;
        if grants.get(node).is_some_and(|grant| grant.is_polled) {
            grants.polls.note_use();
        }

        // A kept listing brings no attributes along, so it pays only if the kernel may keep those too.
        let may_keep = grants.may_grant() && trees.first().is_some_and(|tree| grants.may_watch(node, &tree.tier));
        let (Some(version), true) = (version, may_keep) else {
            if let Some(grant) = grants.get(node) {
                grant.listing = None;
            }
            return KeptListing::Drop;
        };
        let grant = grants.get_or_add(node);
        let kept = match grant.listing {
            Some((old, true)) if old == version => KeptListing::Keep,
            Some((old, false)) if old == version => KeptListing::Replace,
            // An older handle could still add entries of the old listing.
            _ if grant.listing_handles > 0 => KeptListing::Drop,
            _ => KeptListing::Replace,
        };
        grant.listing = (kept != KeptListing::Drop).then_some((version, kept == KeptListing::Keep));
        grant.listing_handles += u32::from(kept != KeptListing::Drop);
        kept
    }

    pub fn close_dir(&self, node: NodeId, dir: &Mutex<OpenDir>) {
        let dir = std::mem::take(&mut *dir.lock());
        if let Some(snapshot) = dir.snapshot {
            self.snapshots.lock().release(snapshot, dir.is_finished);
        }
        if dir.is_kept
            && let Some(grant) = self.table.lock().grants.get(node)
        {
            grant.listing_handles = grant.listing_handles.saturating_sub(1);
        }
    }

    /// The listing of an open directory, and the index there of the first entry after `offset`. Reading from the start again
    /// takes a new listing. There is no `dir` if the kernel has opened the directory by itself.
    pub async fn read_dir(&self, node: NodeId, dir: Option<&Mutex<OpenDir>>, offset: u64) -> Result<(Listing, usize)> {
        let for_one_read = Mutex::default();
        let dir = dir.unwrap_or(&for_one_read);
        let own = if offset == 0 { None } else { dir.lock().snapshot };
        let own = own.and_then(|id| self.snapshots.lock().get(id));
        let listing = match own {
            Some(listing) => listing,
            None => self.take_snapshot(node, dir, offset).await?,
        };

        let first = listing.partition_point(|entry| entry.offset <= offset);
        dir.lock().is_finished = first == listing.len();
        self.close_dir(node, &for_one_read);
        if let Some(known) = self.table.lock().get(node) {
            known.is_listed = true;
        }
        Ok((listing, first))
    }

    async fn take_snapshot(&self, node: NodeId, dir: &Mutex<OpenDir>, offset: u64) -> Result<Listing> {
        let latest = if offset == 0 { None } else { self.snapshots.lock().use_latest(node) };
        let (id, listing) = match latest {
            Some(latest) => latest,
            None => {
                let (listing, tiers) = list::list(&self.pool, node).await?;
                if let Some(grant) = self.table.lock().grants.get(node) {
                    grant.listing =
                        grant.listing.filter(|(version, _)| version.is_on(&tiers)).map(|(version, _)| (version, true));
                }
                self.snapshots.lock().add(node, listing)
            }
        };
        let old = dir.lock().snapshot.replace(id);
        if let Some(old) = old {
            self.snapshots.lock().release(old, true);
        }
        Ok(listing)
    }

    /// The attributes for a reply that starts at `offset` of the directory `node`, and has room for `max_len` entries from
    /// `rest`. The reply must have one entry for each result. An entry with `None` must be one that the kernel rejects,
    /// and sends a forget for, unless it is `.` or `..`.
    pub async fn look_up_listed(
        &self,
        node: NodeId,
        rest: &[Listed],
        offset: u64,
        max_len: usize,
    ) -> Vec<Option<Shown>> {
        let len = if offset == 0 { list::first_reply_len(&self.pool, node, rest, max_len) } else { max_len };
        let entries = &rest[..len];
        let is_held: Vec<bool> = {
            let (table, nodes) = (self.table.lock(), self.pool.nodes.lock());
            let is_held = |entry: &Listed| {
                table.grants.is_held_long(entry.number) && nodes.child(node, &entry.name) == Some(entry.number)
            };
            entries.iter().map(is_held).collect()
        };

        let stats = list::look_up_listed(&self.pool, node, entries, &is_held).await;
        let show = |(entry, stat): (&Listed, Option<Stat>)| {
            if stat.is_none() && !entry.is_dot() {
                self.table.lock().expect_spare_forget(entry.number);
            }
            Some(self.show(stat?, Giving::Name(node, &entry.name)))
        };
        entries.iter().zip(stats).map(show).collect()
    }
}
