//! The xattrs that the daemon answers itself. The kernel has checked that the caller can reach the file.

use std::ffi::OsStr;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::base::text::shown;
use crate::pool::{NodeId, Pool};

/// The kernel checks no permission for a `system.` name, so reading it waits for no tier.
pub(super) const SOCKET: &str = "system.tierfs.socket";
pub(super) const KEY: &str = "user.tierfs.key";
/// Followed by the hash of the file's name.
pub(super) const WHERE: &str = "system.tierfs.where.";

/// Followed by an offset. As with any `user.` name, the caller must be able to read the file.
pub(super) const WARM: &str = "user.tierfs.warm.";

#[derive(Clone)]
pub struct Address {
    pub(super) socket: String,
    pub(super) key: String,
}

/// One tier's copy of a path. The first is the one that the pool shows; a directory's are merged.
#[derive(Serialize, Deserialize)]
pub struct Copy {
    pub tier: String,
    pub media: String,
    pub path: String,
    pub directory: bool,
    pub size: u64,
    pub ram_bytes: u64,
    #[serde(default)]
    pub ssd_bytes: u64,
    #[serde(default)]
    pub pinned: bool,
}

impl Address {
    /// `None` if `name` is an ordinary xattr.
    pub async fn answer(&self, pool: &Pool, node: NodeId, name: &OsStr) -> Option<Result<Vec<u8>>> {
        match name.to_str()? {
            SOCKET if node == NodeId::ROOT => Some(Ok(self.socket.clone().into())),
            KEY if node == NodeId::ROOT => Some(Ok(self.key.clone().into())),
            name if name.starts_with(WARM) => {
                let end = pool.warm(node, name.strip_prefix(WARM)?.parse().ok()?).await;
                Some(end.and_then(|end| serde_json::to_vec(&end).or(Err(Errno::IO))))
            }
            name => Some(copies(pool, node, name.strip_prefix(WHERE)?.parse().ok()?).await),
        }
    }
}

async fn copies(pool: &Pool, node: NodeId, name_hash: u64) -> Result<Vec<u8>> {
    let (path, holders) = pool.locate(node, name_hash).await?;
    let copies = holders.iter().map(|held| Copy {
        tier: held.tier.name(),
        media: held.tier.medium.to_string(),
        path: shown(held.tier.path.join(&path).components().as_path()),
        directory: held.attr.is_dir(),
        size: held.attr.size,
        ssd_bytes: pool.data.bytes_stored(&held.tier, &held.attr, &path),
        pinned: pool.is_pinned(&path),
        ram_bytes: pool
            .data
            .known(&held.tier, held.attr.inode)
            .map_or(0, |content| content.bytes_held())
            .min(held.attr.size),
    });
    serde_json::to_vec(&copies.collect::<Vec<_>>()).map_err(|_| Errno::IO)
}
