//! Making the kernel forget what it has of a part of the pool, which another program has changed on a tier.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::lanes::Done;
use super::state::Kernel;
use crate::backend::Kind;
use crate::base::ranges::WHOLE_FILE;
use crate::base::{Errno, Error, KERNEL_SLACK, Result, TTL};
use crate::pool::{NodeId, attrs};
use crate::runtime::{sleep, task};

/// How long the kernel may take over one batch of notices.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(30);
const BATCH: usize = 1024;

impl Kernel {
    /// Ends once every change so far at and beneath `path` shows through the pool.
    pub async fn rescan(self: &Arc<Self>, path: &Path) -> Result<()> {
        // The client of a server keeps its answers for a second, and the pool would keep such an answer for much longer.
        if self.pool.trees().iter().any(|tree| tree.tier.fs.has_remote_part()) {
            sleep(TTL + KERNEL_SLACK).await;
        }
        self.pool.rescan(path).await;
        self.table.lock().grants.pause();
        // A notice must not overtake a reply that has the old answer. An older kernel keeps a name only for the TTL, and a
        // notice would detach the mounts beneath the name.
        sleep(if self.features().can_expire_names { KERNEL_SLACK } else { TTL + KERNEL_SLACK }).await;
        let absences = self.table.lock().grants.revoke_absences();
        wait_for(absences).await?;

        // A directory on the way may be new, or may have a new entry.
        let mut left = Vec::new();
        for dir in path.ancestors() {
            let Some(node) = self.pool.nodes.lock().at(dir) else { continue };
            if dir == path {
                left.push(node);
            } else {
                wait_for(self.expire_node(node)).await?;
            }
        }
        while !left.is_empty() {
            let mut notices = Vec::new();
            for node in left.split_off(left.len().saturating_sub(BATCH)) {
                left.extend(self.pool.nodes.lock().children(node));
                if let Some(attr) = attrs::check_open_file(&self.pool, node).await {
                    self.catch_up(node, &attr);
                    // The notice below then follows any that has a new size.
                    task::yield_now().await;
                }
                notices.extend(self.expire_node(node));
            }
            wait_for(notices).await?;
        }
        Ok(())
    }

    /// Has the kernel ask anew for all that it has of `node`.
    fn expire_node(&self, node: NodeId) -> Vec<Done> {
        let table = &mut *self.table.lock();
        self.revoke(table, node);
        let mut nodes = self.pool.nodes.lock();
        let links = if self.features().can_expire_names { nodes.links(node) } else { &[] };
        let mut notices: Vec<Done> = links.iter().map(|link| self.lanes.expire_name(link.clone())).collect();
        let is_open = table.get(node).is_some_and(|known| known.is_open());
        notices.push(match nodes.file(node) {
            // A closed file's next open decides about its pages. A symlink's target is in a page too.
            Some(file) if is_open || file.identity.kind == Kind::Symlink => {
                self.lanes.drop_pages(file.tree.tier.id, node, WHOLE_FILE)
            }
            Some(_) => self.lanes.expire_attrs(node),
            None => table.grants.revoke_listing(node),
        });
        notices
    }
}

async fn wait_for(notices: Vec<Done>) -> Result<()> {
    match task::timeout(NOTICE_TIMEOUT, join_all(notices)).await {
        Some(_) => Ok(()),
        None => Err(Error::because(Errno::TIMEDOUT, "a request there waits for a tier that does not answer")),
    }
}
