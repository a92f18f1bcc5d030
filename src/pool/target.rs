//! Getting from a node to what it stands for on the tiers.

use std::path::{Path, PathBuf};

use super::earlier_names::{EarlierNames, MAX_NAMES};
use super::node_table::{PathGuard, Want};
use super::nodes::Body;
use super::number::NodeId;
use super::state::Pool;
use crate::backend::Attr;
use crate::base::{Errno, Error, Result};
use crate::files::{FileRef, Route};

pub enum Target {
    Dir(PathBuf),
    /// A directory that has been removed, with its last attributes.
    RemovedDir(Attr),
    File(FileRef),
}

/// How to reach a file that has both a path and an open handle.
#[derive(Clone, Copy, PartialEq)]
pub enum Prefer {
    /// An open file is the same file whatever has happened to its names.
    OpenFile,
    /// A path shows whether another program has replaced the file. The error is then ESTALE, even if the file is open.
    Path,
    /// Like `Path`, but the error is ESTALE if any name by which the request may have come is stale. Those that had
    /// been found by the given `count_stale_names` are known to be of no concern.
    EveryName { cleared: u32 },
}

/// If the target is reached by a path, the guard keeps that path true.
pub async fn find_target(pool: &Pool, node: NodeId, prefer: Prefer) -> Result<(Option<PathGuard>, Target)> {
    if let Some(target) = without_path(pool, node, prefer == Prefer::OpenFile, false)? {
        return Ok((None, target));
    }
    // The node may lose or gain a name during the wait for the lock, so it is looked at again afterwards.
    let (guard, [path]) = match pool.lock_paths([Want::Node(node)]).await {
        Ok(locked) => locked,
        Err(error) => return Ok((None, without_path(pool, node, prefer == Prefer::OpenFile, true)?.ok_or(error)?)),
    };
    // The path has been chosen by now. So no name that the file gains or loses from here on can hide a stale one.
    if let Prefer::EveryName { cleared } = prefer
        && ![0, cleared].contains(&count_stale_names(pool, node, &path).await)
    {
        return Err(Error::because(Errno::STALE, "another program has taken one of the file's names"));
    }
    let target = match &pool.nodes.lock().get(node)?.body {
        Body::Dir { remains: Some(attr), .. } => Target::RemovedDir(**attr),
        Body::Dir { .. } => Target::Dir(path),
        Body::File(file) => Target::File(file.reached_by(Route::Path(path))),
    };
    Ok((Some(guard), target))
}

/// Checks the names of the file `node` other than `path`, and returns its `EarlierNames::stale_count`.
pub(super) async fn count_stale_names(pool: &Pool, node: NodeId, path: &Path) -> u32 {
    let others = {
        let mut nodes = pool.nodes.lock();
        let Some(earlier) = nodes.earlier_names(node) else { return 0 };
        if earlier.may_be_in_use() { nodes.other_names(node, path, MAX_NAMES) } else { Vec::new() }
    };
    for ((parent, name), file) in others {
        if !Box::pin(file.has_left_its_path()).await {
            continue;
        }
        let mut nodes = pool.nodes.lock();
        // The pool itself may have renamed the file meanwhile.
        if nodes.child(parent, &name) == Some(node) {
            nodes.unlink_stale(parent, &name);
        }
    }
    pool.nodes.lock().earlier_names(node).map_or(0, EarlierNames::stale_count)
}

/// The target, if it is a removed directory, or a file that can be reached in one of the allowed ways.
fn without_path(pool: &Pool, node: NodeId, by_open_file: bool, by_orphan: bool) -> Result<Option<Target>> {
    Ok(match &pool.nodes.lock().get(node)?.body {
        Body::Dir { remains, .. } => remains.as_deref().copied().map(Target::RemovedDir),
        Body::File(file) => {
            // While the tier is away, a path may still be answered from the pins or the index.
            let held =
                || if file.tree.tier.health.is_offline() { None } else { file.held.upgrade().map(Route::Orphan) };
            let open = if by_open_file { file.open_on_tier().cloned().map(Route::Open).or_else(held) } else { None };
            let orphan = if by_orphan { file.orphan.clone().map(Route::Orphan) } else { None };
            open.or(orphan).map(|route| Target::File(file.reached_by(route)))
        }
    })
}
