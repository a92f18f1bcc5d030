//! Having the kernel fetch a file's attributes anew.
//!
//! `sendfile`, `splice` and `copy_file_range` go by the size and the pages that the kernel has, however old they are.
//! The daemon can expire the attributes, but only a `stat` replaces them.

use std::process::{Command, Stdio};
use std::sync::Arc;

use fuser::INodeNo;
use rustc_hash::FxHashSet;

use super::server::Server;
use crate::base::TTL;
use crate::pool::open::Handle;
use crate::pool::{NodeId, Notice, attrs};
use crate::runtime::{block_on, task};

/// Keeps the command line of `stat` within the system's limit.
const MAX_PATHS_AT_ONCE: usize = 64;

/// Waits no longer than the TTL. The `stat` is another process: a daemon that was killed while one of its own threads
/// waited for the pool could never end.
pub async fn refresh_attrs(server: &Arc<Server>, nodes: &[NodeId]) {
    let (pool, mountpoint) = (&server.pool, &server.pool.config().mountpoint);
    let (mut stat, mut stale) = (Command::new("stat"), Vec::new());
    for &node in nodes {
        stale.extend(attrs::take_stale_pages(pool, node).await.then_some(node));
        expire_attrs(server, node);
        stat.args(pool.nodes.describe(node).0.map(|path| mountpoint.join(path)));
    }
    let server = server.clone();
    let refresh = move || {
        // The kernel ignores attributes that cross a notice, so the notices go first.
        stale.into_iter().for_each(|node| server.notify(Notice::Pages(node)));
        stat.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status()
    };
    if let Ok(ended) = task::spawn_blocking("refresh", mountpoint, refresh) {
        task::timeout(TTL, ended).await;
    }
}

/// This takes no lock that a request holds, so it may come before a reply.
pub fn expire_attrs(server: &Server, node: NodeId) {
    if let Some(notifier) = server.notifier.get() {
        let _ = notifier.inval_inode(INodeNo(node.0), -1, 0);
    }
}

/// Call this before answering a change through `handle`, which may have cleared a setuid or setgid bit.
pub fn expire_privileges(server: &Server, handle: &Handle) {
    if handle.view.is_privileged() {
        expire_attrs(server, handle.node);
    }
}

/// Runs for as long as the daemon does. Once a second, it looks for outside changes to the local files that stay open.
pub fn watch_open_files(server: &Arc<Server>) {
    while server.files.wait_for_open() {
        let mut before: FxHashSet<NodeId> = server.files.nodes();
        loop {
            std::thread::sleep(TTL);
            server.files.nodes_with_unwatched_pages().into_iter().for_each(|node| server.notify(Notice::Pages(node)));
            let now = server.files.nodes();
            let is_changed = |node: &NodeId| block_on(attrs::has_changed_while_open(&server.pool, *node));
            let changed: Vec<NodeId> = now.intersection(&before).copied().filter(is_changed).collect();
            changed.chunks(MAX_PATHS_AT_ONCE).for_each(|nodes| block_on(refresh_attrs(server, nodes)));
            if now.is_empty() {
                break;
            }
            before = now;
        }
    }
}
