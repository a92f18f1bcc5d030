//! Whether the kernel may go on using the listing of a directory, or the pages of a small file. Each open decides that
//! anew, so an outside change shows at the next open.

use std::path::Path;

use super::grant_table::{Digest, ListingVersion};
use super::grant_terms::time_since_change;
use super::number::NodeId;
use super::state::Pool;
use crate::backend::Attr;
use crate::base::TTL;
use crate::base::hash::stable_hash;
use crate::config::Recheck;
use crate::metadata::{Age, Cached, Tree, is_watchable};

/// What the kernel is to do with its copy of a listing, or of a file's bytes, at an open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KernelCopy {
    /// Drop the copy, and make no other.
    Drop,
    /// Drop the copy, and make a new one.
    Replace,
    Keep,
}

/// Call this when the directory `node` is opened. Unless the answer is `Drop`, call `close_listing` at its close.
pub fn open_listing(pool: &Pool, node: NodeId) -> KernelCopy {
    let path = pool.nodes.lock().path(node, &mut super::path_lock::NodeIds::new());
    let version = path.ok().and_then(|path| listing_version(pool, &path));
    let grants = &mut pool.nodes.lock().grants;
    if grants.get(node).is_some_and(|grant| grant.is_polled) {
        grants.polls.note_use();
    }
    // A kept listing brings no attributes along, so it pays only if the kernel may keep those too.
    let Some(version) = version.filter(|_| grants.may_grant() && grants.may_watch(node)) else {
        grants.get(node).into_iter().for_each(|grant| grant.listing = None);
        return KernelCopy::Drop;
    };
    let grant = grants.get_or_add(node);
    let copy = match grant.listing {
        Some((kept, is_read)) if kept == version => [KernelCopy::Replace, KernelCopy::Keep][usize::from(is_read)],
        // An older handle could still add entries of the old listing.
        _ if grant.listing_handles > 0 => KernelCopy::Drop,
        _ => KernelCopy::Replace,
    };
    grant.listing = (copy != KernelCopy::Drop).then_some((version, copy == KernelCopy::Keep));
    grant.listing_handles += u32::from(copy != KernelCopy::Drop);
    copy
}

pub fn close_listing(pool: &Pool, node: NodeId) {
    if let Some(grant) = pool.nodes.lock().grants.get(node) {
        grant.listing_handles = grant.listing_handles.saturating_sub(1);
    }
}

/// Call this when the kernel gets a listing of `node` that comes from `tiers`, a bit for each.
pub(super) fn note_listed(pool: &Pool, node: NodeId, tiers: u64) {
    if let Some(grant) = pool.nodes.lock().grants.get(node) {
        grant.listing = grant.listing.filter(|(version, _)| version.tiers == tiers).map(|(version, _)| (version, true));
    }
}

pub(super) fn tier_bit(tree: &Tree) -> u64 {
    1 << (tree.tier.id.0 % 64)
}

/// `None` if a tier cannot say at once, or if its copy could change and keep the same times.
fn listing_version(pool: &Pool, path: &Path) -> Option<ListingVersion> {
    let mut version = ListingVersion { tiers: 0, times: 0 };
    for tree in pool.trees().iter() {
        let attr = match tree.lookups.peek_dir(path) {
            Cached::Absent { age: Age::Fresh, .. } => continue,
            Cached::Present { attr: Some(attr), age: Age::Fresh, .. } if times_vouch_for_listing(tree, &attr) => attr,
            _ => return None,
        };
        let words = [version.times, attr.inode.number, attr.mtime.as_nanos() as u64, attr.ctime.as_nanos() as u64];
        version.times = stable_hash(&[words.map(u64::to_le_bytes).as_flattened()]);
        version.tiers |= tier_bit(tree);
    }
    Some(version)
}

/// Whether the tier's listing of the directory with `attr` is of that version, and any later one will have other times.
fn times_vouch_for_listing(tree: &Tree, attr: &Attr) -> bool {
    let (tier, recheck) = (&tree.tier, tree.tier.recheck());
    // The metadata cache may have a listing that is older than the attributes, by up to its lifetime.
    let min_age = if tier.is_ssd() { TTL } else { recheck.lifetime() } + tier.fs.trust_of(attr.inode).tick;
    !tier.health.is_offline()
        && (recheck == Recheck::Never || (is_watchable(tier) && time_since_change(attr) > min_age))
}

/// For an open that finds `attr`, of a file that the kernel could read from a copy of its own. Only a file with a grant
/// gets a copy: no other is watched for the close that ends a change through a mapping.
pub fn open_pages(pool: &Pool, node: NodeId, attr: &Attr) -> KernelCopy {
    match pool.nodes.lock().grants.get(node).filter(|grant| grant.attrs == Some(Digest::of(attr))) {
        Some(grant) if grant.has_pages => KernelCopy::Keep,
        Some(_) => KernelCopy::Replace,
        None => KernelCopy::Drop,
    }
}

/// Notes that the kernel has the bytes of the file `node` in the version of `attr` or, with `None`, that it has none.
pub fn note_pages(pool: &Pool, node: NodeId, attr: Option<&Attr>) {
    if let Some(grant) = pool.nodes.lock().grants.get(node) {
        grant.has_pages = attr.is_some_and(|attr| grant.attrs == Some(Digest::of(attr)));
    }
}
