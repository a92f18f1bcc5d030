//! Listing directories. A listing is a snapshot of names; attributes are fetched as the kernel reads it.

use std::ffi::OsStr;
use std::sync::Arc;

use futures_util::future::{join, join_all};
use rustc_hash::FxHashSet;

use super::node_table::Want;
use super::number::NodeId;
use super::resolver::dir_is_gone;
use super::state::{Pool, Stat};
use crate::backend::{Attr, Kind};
use crate::base::paths::child;
use crate::base::{Errno, Result, errno};
use crate::names::order::{self, Part};
use crate::names::{TierCopy, Tree};
use crate::runtime::Class;
use crate::tier::{TierId, is_reserved_name};

/// The node table is locked for this many entries at a time.
const NUMBERING_BATCH: usize = 256;

pub struct Listed {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub number: NodeId,
    /// Where a reader goes on after this entry. Offsets rise along a listing, and an entry has the same one in the next
    /// listing too.
    pub offset: u64,
    /// The first tier that has the name. `None` for `.` and `..`.
    pub(super) tree: Option<Arc<Tree>>,
}

impl Listed {
    pub fn is_dot(&self) -> bool {
        self.tree.is_none()
    }
}

impl PartialEq for Listed {
    fn eq(&self, other: &Self) -> bool {
        let tier = |entry: &Self| entry.tree.as_ref().map(|tree| tree.tier.id);
        (&self.name, self.kind, self.number, self.offset, tier(self))
            == (&other.name, other.kind, other.number, other.offset, tier(other))
    }
}

pub type Listing = Arc<[Listed]>;

/// The listing is complete, or an error: with a tier's files left out, it would look as if they had been deleted.
/// It comes with the tiers that have a copy of the directory.
pub async fn list(pool: &Pool, node: NodeId) -> Result<(Listing, Vec<TierId>)> {
    let (_guard, [path]) = pool.lock_paths([Want::Node(node)]).await?;
    pool.walker.wait_for_listing(&path).await;
    let trees = pool.resolver.trees.live_first();
    let parts = join_all(trees.iter().map(|tree| tree.lookups.list(&path))).await;
    let mut parts = match parts.into_iter().collect::<Result<Vec<Part>>>() {
        // libc would take ENOENT for the end of the listing.
        Err(error @ errno!(NOENT)) => return Err(error.reported_as(Errno::IO)),
        outcome => outcome?,
    };
    if parts.iter().all(Option::is_none) && node != NodeId::ROOT {
        return Err(dir_is_gone());
    }
    let listed_tiers =
        trees.iter().zip(&parts).filter(|(_, part)| part.is_some()).map(|(tree, _)| tree.tier.id).collect();
    order::sort(&trees, &mut parts);
    pool.walker.note_listing(&path, &trees, &parts);
    let may_repeat = parts.iter().flatten().filter(|part| !part.is_empty()).count() > 1;
    let mut seen = FxHashSet::default();
    let parent = pool.nodes.lock().get(node)?.links.first().map_or(node, |link| link.0);
    let dot = |name: &str, number, offset| Listed {
        name: OsStr::new(name).into(),
        kind: Kind::Directory,
        number,
        offset,
        tree: None,
    };
    let mut listing = vec![dot(".", node, 1), dot("..", parent, 2)];
    // A program that needs 32-bit inode numbers needs 32-bit offsets too, so its offsets just count the entries.
    let (has_wide_offsets, mut offset) = (!pool.config().inode32, 2);
    for (position, (tree, part)) in (1..).zip(trees.iter().zip(&parts)) {
        let rank = order::ranker(tree);
        for batch in part.iter().flat_map(|part| part.chunks(NUMBERING_BATCH)) {
            let nodes = pool.nodes.lock();
            for entry in batch.iter().filter(|e| !is_reserved_name(&e.name) && (!may_repeat || seen.insert(&*e.name))) {
                let number = match entry.kind == Kind::Directory || order::lacks_number(&tree.tier, entry) {
                    true => nodes.number_of_name(node, &path, &entry.name),
                    false => nodes.number_of_file(tree, entry.inode),
                };
                offset = u64::max(
                    offset + 1,
                    if has_wide_offsets { u64::min(position, 126) << 56 | rank(entry) } else { 0 },
                );
                listing.push(Listed {
                    name: entry.name.clone(),
                    kind: entry.kind,
                    number,
                    offset,
                    tree: Some(tree.clone()),
                });
            }
        }
    }
    Ok((listing.into(), listed_tiers))
}

/// How many entries of the `listing` of the directory `node` to give with their attributes at first, out of `max_len`.
pub fn first_reply_len(pool: &Pool, node: NodeId, listing: &[Listed], max_len: usize) -> usize {
    let Ok(dir) = pool.nodes.lock().path_of(node) else { return max_len };
    pool.stat_ahead.first_reply_len(
        &dir,
        listing.iter().map(|entry| (&entry.name, entry.kind, entry.tree.as_ref())),
        max_len,
    )
}

/// The attributes of `entries` of the directory `node`, each counted as a lookup. `None` where they cannot be had,
/// and for each file that `is_held` by the kernel already.
pub async fn look_up_listed(pool: &Pool, node: NodeId, entries: &[Listed], is_held: &[bool]) -> Vec<Option<Stat>> {
    let mut stats = vec![None; entries.len()];
    let Ok((_guard, [dir])) = pool.lock_paths([Want::Node(node)]).await else { return stats };
    // Files are asked for in batches from their own tiers. Each subdirectory has to be merged from all tiers.
    let mut batches: Vec<(&Arc<Tree>, Vec<usize>)> = Vec::new();
    let mut subdirs = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        match (&entry.tree, batches.last_mut()) {
            (None, _) => {}
            _ if entry.kind == Kind::Directory => subdirs.push(index),
            _ if is_held[index] => {}
            (Some(tree), Some((last, batch)))
                if Arc::ptr_eq(last, tree) && batch.len() < tree.lookups.stat_batch_len() =>
            {
                batch.push(index)
            }
            (Some(tree), _) => batches.push((tree, vec![index])),
        }
    }
    let path = |index: usize| child(&dir, &entries[index].name);
    let files = batches.iter().map(|(tree, batch)| {
        tree.lookups.stat_files(Class::Query, &dir, batch.iter().map(|&index| entries[index].name.clone()).collect())
    });
    let dirs = subdirs.iter().map(async |&index| pool.resolver.find_dir(&path(index)).await);
    let (files, dirs) = join(join_all(files), join_all(dirs)).await;
    for ((tree, batch), attrs) in batches.iter().zip(files) {
        if tree.tier.fs.root_trust().renumbers_idle_files() {
            let number = |(&index, attr): (&usize, &Option<Attr>)| Some((&*entries[index].name, (*attr)?.inode.number));
            pool.walker.note_numbers(&dir, &batch.iter().zip(&attrs).filter_map(number).collect::<Vec<_>>());
        }
        for (&index, attr) in batch.iter().zip(attrs) {
            // With no attributes, the kernel looks an unreconciled name up, and the lookup puts the name right first.
            let Some(attr) = attr.filter(|_| !pool.files.is_unreconciled(&dir, &entries[index].name)) else { continue };
            stats[index] =
                Some(pool.add_reference(node, &path(index), &TierCopy { tree: (*tree).clone(), attr }.into()));
        }
    }
    for (&index, found) in subdirs.iter().zip(dirs) {
        stats[index] = found.ok().flatten().map(|found| pool.add_reference(node, &path(index), &found));
    }
    stats
}
