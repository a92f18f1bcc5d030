//! Syncing directories, and the whole pool.

use std::path::Path;

use futures_util::future::join_all;

use super::node_table::Want;
use super::number::NodeId;
use super::state::Pool;
use crate::base::{Result, errno};
use crate::files::dirs;

/// Makes the changes so far to the directory `node` durable.
pub async fn sync_dir(pool: &Pool, node: NodeId) -> Result<()> {
    let (_guard, [path]) = match pool.lock_paths([Want::Node(node)]).await {
        // The directory has been removed.
        Err(errno!(NOENT)) => return Ok(()),
        outcome => outcome?,
    };
    sync_path(pool, &path).await
}

/// Call this after changing the name `path`. It makes the change durable if the pool is mounted with `sync` or `dirsync`.
pub(super) async fn sync_name(pool: &Pool, path: &Path) -> Result<()> {
    let kernel = &pool.config().kernel;
    if kernel.sync || kernel.dirsync { Box::pin(sync_path(pool, path.parent().unwrap_or(path))).await } else { Ok(()) }
}

/// `syncfs`.
pub async fn sync_all(pool: &Pool) -> Result<()> {
    let trees = pool.trees();
    let present = trees.iter().filter(|tree| !tree.tier.is_left_out());
    join_all(present.map(|tree| dirs::sync_tier(&pool.files, tree))).await.into_iter().collect()
}

async fn sync_path(pool: &Pool, path: &Path) -> Result<()> {
    // A server has made a change of names durable by the time that it answers.
    let trees = pool.trees();
    let local = trees.iter().filter(|tree| !tree.tier.fs.root_trust().is_server && !tree.tier.is_left_out());
    join_all(local.map(|tree| dirs::sync(&pool.files, tree, path))).await.into_iter().collect::<Result<()>>()?;
    // A pinned file that was deleted must not come back either, if its tier is away after a power cut.
    let _ = Box::pin(pool.pins.save(true)).await;
    Ok(())
}
