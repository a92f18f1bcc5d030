//! The xattrs that the daemon answers itself. The kernel has checked that the caller can reach the file.

use std::ffi::OsStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::protocol::VERSION;
use super::status::Status;
use crate::backend::Caller;
use crate::base::text::shown;
use crate::base::{Errno, Result};
use crate::kernel::Kernel;
use crate::names::TierCopy;
use crate::pool::{NodeId, Pool, lookup};
use crate::runtime::task;

/// The control socket's name. The kernel checks no permission for a `system.` xattr, so reading one waits for no tier.
pub(super) const SOCKET: &str = "system.tierfs.socket";
/// The daemon's `VERSION`.
pub(super) const DAEMON_VERSION: &str = "system.tierfs.version";
/// The key for `status`. The kernel gives a `user.` xattr only to those who can read its file, here the pool's root.
pub(super) const KEY: &str = "user.tierfs.key";
/// The status, for a tool in another network namespace, which cannot reach the socket. It has the key's readers.
pub(super) const STATUS: &str = "user.tierfs.status";
/// A file's copies. The hash of the file's name follows, since a file with hard links has several names.
pub(super) const WHERE: &str = "system.tierfs.where.";

/// Reading this copies a piece of the file to the SSD cache. The piece's offset follows.
pub(super) const WARM: &str = "user.tierfs.warm.";

/// What a tool needs to reach the daemon.
#[derive(Clone)]
pub struct Address {
    pub(super) socket: String,
    pub(super) key: String,
}

/// One tier's copy of a path. The pool shows the first copy of a file, and merges the copies of a directory.
#[derive(Serialize, Deserialize)]
pub struct Copy {
    pub tier: String,
    pub media: String,
    pub path: String,
    pub directory: bool,
    pub size: u64,
    pub ram_bytes: u64,
    pub ssd_bytes: u64,
    pub pinned: bool,
    /// Set while the copy's tier is away: which disk or share has the copy, and where that belongs.
    pub away: Option<String>,
}

impl Address {
    /// `None` if `name` is an ordinary xattr.
    pub async fn answer(&self, kernel: &Kernel, node: NodeId, name: &OsStr) -> Option<Result<Vec<u8>>> {
        match name.to_str()? {
            SOCKET if node == NodeId::ROOT => Some(Ok(self.socket.clone().into())),
            DAEMON_VERSION if node == NodeId::ROOT => Some(Ok(VERSION.into())),
            KEY if node == NodeId::ROOT => Some(Ok(self.key.clone().into())),
            STATUS if node == NodeId::ROOT => Some(status(&kernel.pool, kernel.features().has_passthrough).await),
            name if name.starts_with(WARM) => {
                let end = kernel.warm(node, name.strip_prefix(WARM)?.parse().ok()?).await;
                Some(end.and_then(|end| serde_json::to_vec(&end).or(Err(Errno::IO.into()))))
            }
            name => Some(copies(&kernel.pool, node, name.strip_prefix(WHERE)?.parse().ok()?).await),
        }
    }
}

async fn status(pool: &Arc<Pool>, can_pass_through: bool) -> Result<Vec<u8>> {
    let (owned, user) = (pool.clone(), Caller::current().uid);
    let status =
        task::spawn_blocking("status", &pool.config().mountpoint, move || Status::of(&owned, can_pass_through, user))?;
    Ok(serde_json::to_vec(&status.await.or(Err(Errno::IO))?).or(Err(Errno::IO))?)
}

async fn copies(pool: &Pool, node: NodeId, name_hash: u64) -> Result<Vec<u8>> {
    let (path, copies) = lookup::locate(pool, node, name_hash).await?;
    let copies = copies.iter().map(|TierCopy { tree, attr }| Copy {
        tier: tree.tier.name(),
        media: tree.tier.medium.to_string(),
        path: shown(tree.tier.fs.path.join(&path).components().as_path()),
        directory: attr.is_dir(),
        size: attr.size,
        ram_bytes: pool.files.cache.bytes_in_ram(&tree.tier, attr),
        ssd_bytes: pool.files.cache.bytes_on_ssd(&tree.tier, attr, &path),
        pinned: pool.pins.is_pinned(&path),
        away: tree.tier.health.advice(),
    });
    serde_json::to_vec(&copies.collect::<Vec<_>>()).map_err(|_| Errno::IO.into())
}
