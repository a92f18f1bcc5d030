//! Looking names up, and forgetting nodes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::node_table::Want;
use super::nodes::{Body, Nodes};
use super::number::NodeId;
use super::state::{Pool, Stat};
use super::target::count_stale_names;
use crate::base::hash::stable_hash;
use crate::base::{Errno, Error, Result, TTL, errno};
use crate::files::Route;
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

/// Has the tier of the known file `name` in `parent` say what it has there now, for the next lookup.
pub async fn refresh_on_server(pool: &Pool, parent: NodeId, name: &OsStr) {
    let locate = |nodes: &mut Nodes| {
        let path = nodes.path_of(parent).ok()?.join(name);
        Some((nodes.file(nodes.child(parent, name)?)?.tree.clone(), path))
    };
    let Some((tree, path)) = locate(&mut pool.nodes.lock()) else { return };
    tree.lookups.refresh(&path, TTL).await;
}

/// A file that a lookup has just found.
pub struct Held {
    /// While this lives, the file stays within reach of `Prefer::OpenFile`, whatever happens to its name. `None` on a
    /// server, where a descriptor would make a removal leave a hidden file behind, and while the tier is away.
    pub fd: Option<Arc<TierFd>>,
    /// For `Prefer::EveryName`.
    pub stale_count: u32,
}

/// Holds the file `node`. Fails with ESTALE unless `name` in `parent` leads to that file on its tier.
pub async fn hold(pool: &Pool, node: NodeId, parent: NodeId, name: &OsStr) -> Result<Held> {
    let (_guard, [path]) = pool.lock_paths([Want::Name(parent, name)]).await?;
    let stale_count = count_stale_names(pool, node, &path).await;
    let file = pool.nodes.lock().file(node).ok_or(Errno::ISDIR)?.reached_by(Route::Path(path));
    if file.tree.tier.fs.has_remote_part() {
        return Ok(Held { fd: None, stale_count });
    }

    let fd = match file.descriptor().await {
        Ok(fd) => Arc::new(fd),
        Err(error @ errno!(STALE)) => return Err(error),
        Err(_) => return Ok(Held { fd: None, stale_count }),
    };
    if let Some(file) = pool.nodes.lock().file(node) {
        file.held = Arc::downgrade(&fd);
    }
    Ok(Held { fd: Some(fd), stale_count })
}

/// Fails with ESTALE if the kernel takes `name` in `parent` to lead to another file than `found`.
pub(super) fn check_known_file(pool: &Pool, (parent, name): (NodeId, &OsStr), found: &TierCopy) -> Result<()> {
    let mut nodes = pool.nodes.lock();
    match nodes.child(parent, name).and_then(|node| nodes.file(node)) {
        Some(file) if file.tree.tier.id != found.tree.tier.id || !file.identity.matches(&found.attr) => {
            Err(Error::because(Errno::STALE, "another program has given the name to another file"))
        }
        _ => Ok(()),
    }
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
