//! Looking names up, and forgetting nodes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::node_table::Want;
use super::nodes::Body;
use super::number::NodeId;
use super::state::{Pool, Stat};
use super::target::{Prefer, Target, find_target};
use crate::base::hash::stable_hash;
use crate::base::{Errno, Result};
use crate::names::{TierCopy, Tree};
use crate::tier::{TierFd, is_reserved_name};

const MAX_NAME_LEN: usize = 255;

/// Counts as a reference from the kernel.
pub async fn look_up_name(pool: &Pool, parent: NodeId, name: &OsStr) -> Result<Stat> {
    if name.len() > MAX_NAME_LEN && !may_fit_a_tier(pool, name) {
        return Err(Errno::NAMETOOLONG.into());
    }
    if is_reserved_name(name) || name == "." || name == ".." {
        return Err(Errno::NOENT.into());
    }
    let (_guard, [path]) = pool.lock_paths([Want::Name(parent, name)]).await?;
    pool.files.reconcile_name(|| pool.trees(), &path).await?;
    pool.stat_ahead.before_lookup(&pool.trees(), &path).await;
    // The node of a name that is gone stays in the table: a program may be working in it, and the name may come back.
    let found = pool.resolver.find(&path).await?.ok_or(Errno::NOENT)?;
    Ok(pool.add_reference(parent, &path, &found))
}

/// Keeps the file `node` within reach of `Prefer::OpenFile` for as long as the result lives, whatever happens to its name.
/// `None` on a server, where a descriptor would make a removal leave a hidden file behind.
pub async fn hold(pool: &Pool, node: NodeId) -> Result<Option<Arc<TierFd>>> {
    let (_guard, Target::File(file)) = find_target(pool, node, Prefer::Path).await? else { return Ok(None) };
    if file.tree.tier.fs.has_remote_part() || file.path().is_none() {
        return Ok(None);
    }
    let fd = Arc::new(file.descriptor().await?);
    if let Some(file) = pool.nodes.lock().file(node) {
        file.held = Arc::downgrade(&fd);
    }
    Ok(Some(fd))
}

/// Filesystems from Windows count a name's characters, and not its bytes.
fn may_fit_a_tier(pool: &Pool, name: &OsStr) -> bool {
    let counts_characters =
        |tree: &Arc<Tree>| tree.tier.fs.root_trust().takes_long_names || tree.tier.fs.has_inner_volumes();
    name.to_str().is_some_and(|name| name.encode_utf16().count() <= MAX_NAME_LEN)
        && pool.trees().iter().any(counts_characters)
}

/// Drops `count` of the kernel's references to a node.
pub fn forget(pool: &Pool, node: NodeId, count: u64) {
    let removed = pool.nodes.lock().forget(node, count);
    if let Some(Body::File(file)) = removed.as_ref().map(|node| &node.body)
        && file.orphan.is_some()
    {
        pool.files.forget_unlinked(&file.tree, file.identity.inode);
    }
}

/// A node's path, and every copy at that path. If the node has several names, `wanted_name`, a `name_hash`, picks one.
pub async fn locate(pool: &Pool, node: NodeId, wanted_name: u64) -> Result<(PathBuf, Vec<TierCopy>)> {
    let links = pool.nodes.lock().get(node)?.links.clone();
    let link = links.iter().find(|(_, name)| name_hash(name) == wanted_name);
    let (_guard, [path]) = pool.lock_paths([link.map_or(Want::Node(node), |link| Want::Name(link.0, &link.1))]).await?;
    let copies = pool.resolver.copies(&path).await?;
    Ok((path, copies))
}

pub fn name_hash(name: &OsStr) -> u64 {
    stable_hash(&[name.as_bytes()])
}
