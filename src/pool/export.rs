//! Finding a file by its number alone, which is all that an NFS client's file handle holds.
//!
//! A number is the same at every mount, but says nothing of where its file is. So a file that the daemon no longer
//! knows is searched for, through the tiers' listings.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::attrs;
use super::lookup::{forget, look_up_name};
use super::number::NodeId;
use super::state::{Pool, Stat};
use super::target::{Prefer, Target, find_target};
use crate::backend::Kind;
use crate::base::{Errno, Error, Result, errno};
use crate::files::inspect;
use crate::runtime::Class;

/// Counts as a reference from the kernel.
pub async fn look_up_number(pool: &Pool, node: NodeId) -> Result<Stat> {
    match reference_known(pool, node).await {
        Err(errno!(STALE | NOENT)) => {}
        outcome => return outcome,
    }
    search(pool, node).await
}

/// Gives the file `node` the name that it has now, if the last known one has stopped leading to it.
pub async fn find_again(pool: &Pool, node: NodeId) -> Result<()> {
    // A file that is open can say that it has been deleted, which spares a search of the whole pool.
    if let Ok((None, Target::File(open))) = find_target(pool, node, Prefer::OpenFile).await
        && inspect::file_attr(&pool.files, &open, Class::Query).await?.links == 0
    {
        return Err(gone());
    }
    let is_lost = match find_target(pool, node, Prefer::Path).await {
        Ok((_guard, Target::File(file))) => file.has_left_its_path().await,
        _ => true,
    };
    if is_lost {
        search(pool, node).await?;
        forget(pool, node, 1);
    }
    Ok(())
}

fn gone() -> Error {
    Error::because(Errno::STALE, "a file handle names a file that is gone")
}

/// Counts as a reference from the kernel.
async fn search(pool: &Pool, node: NodeId) -> Result<Stat> {
    if let Some(stat) = look_where_last_seen(pool, node).await {
        return Ok(stat);
    }
    // One search notes the whereabouts of the files that the next ones would look for.
    let _one_search = pool.searching.lock().await;
    if let Some(stat) = look_where_last_seen(pool, node).await {
        return Ok(stat);
    }
    if pool.nodes.lock().whereabouts.is_gone(node) {
        return Err(gone());
    }
    let (mut dirs, mut is_complete) = (VecDeque::from([PathBuf::new()]), true);
    while let Some(dir) = dirs.pop_front() {
        match look_in(pool, &dir.into(), node, &mut dirs).await {
            Ok(Some(stat)) => return Ok(stat),
            Ok(None) | Err(errno!(ACCESS | NOENT | NOTDIR | LOOP)) => {}
            Err(_) => is_complete = false,
        }
    }
    // Of all errors, only this one has the kernel's NFS server tell its client to try again.
    if !is_complete || pool.trees().iter().any(|tree| tree.tier.health.is_offline()) {
        return Err(Error::because(Errno::TIMEDOUT, "a file handle may name a file on a tier that is away"));
    }
    pool.nodes.lock().whereabouts.note_gone(node);
    Err(gone())
}

/// The directory that holds the directory `node`. Counts as a reference from the kernel.
pub async fn look_up_parent(pool: &Pool, node: NodeId) -> Result<Stat> {
    let parent = pool.nodes.lock().get(node)?.links.first().map(|link| link.0);
    reference_known(pool, parent.or((node == NodeId::ROOT).then_some(node)).ok_or(Errno::NOENT)?).await
}

async fn reference_known(pool: &Pool, node: NodeId) -> Result<Stat> {
    let generation = pool.nodes.lock().reference_again(node)?;
    let stat = attrs::get(pool, node).await.inspect_err(|_| forget(pool, node, 1))?;
    Ok(Stat { generation, ..stat })
}

async fn look_where_last_seen(pool: &Pool, node: NodeId) -> Option<Stat> {
    let dir = pool.nodes.lock().whereabouts.last_dir(node)?;
    look_in(pool, &dir, node, &mut VecDeque::new()).await.ok()?
}

/// Looks for `wanted` among the entries of `dir`, and adds the subdirectories to `subdirs`.
async fn look_in(
    pool: &Pool,
    dir: &Arc<Path>,
    wanted: NodeId,
    subdirs: &mut VecDeque<PathBuf>,
) -> Result<Option<Stat>> {
    let (mut candidates, mut found_dirs, mut failure) = (Vec::new(), Vec::new(), None);
    for tree in pool.trees().iter() {
        let entries = tree.lookups.list(dir).await.unwrap_or_else(|error| {
            failure = Some(error);
            None
        });
        for entry in entries.unwrap_or_default() {
            let (path, mut nodes) = (dir.join(&*entry.name), pool.nodes.lock());
            let is_dir = entry.kind == Kind::Directory;
            let number = if is_dir { nodes.number_of_dir_at(&path) } else { nodes.number_of_file(tree, entry.inode) };
            nodes.whereabouts.note_seen(number, dir.clone());
            candidates.extend((number == wanted).then(|| path.clone()));
            found_dirs.extend(is_dir.then_some(path));
        }
    }
    found_dirs.sort();
    found_dirs.dedup();
    subdirs.extend(found_dirs);
    for path in candidates {
        let stat = look_up_path(pool, &path).await?;
        if stat.node == wanted {
            return Ok(Some(stat));
        }
        forget(pool, stat.node, 1);
    }
    failure.map_or(Ok(None), Err)
}

/// Takes a reference to the end of `path` alone. The directories on the way stay known for as long as it is.
async fn look_up_path(pool: &Pool, path: &Path) -> Result<Stat> {
    let mut reached: Option<Stat> = None;
    for name in path {
        let parent = reached.map_or(NodeId::ROOT, |dir| dir.node);
        let found = look_up_name(pool, parent, name).await;
        forget(pool, parent, 1);
        reached = Some(found?);
    }
    Ok(reached.ok_or(Errno::NOENT)?)
}
