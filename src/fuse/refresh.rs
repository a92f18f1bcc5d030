//! Having the kernel fetch a file's attributes or pages anew.
//!
//! `sendfile`, `splice` and `copy_file_range` go by the size and the pages that the kernel has, however old they are.
//! The daemon can expire the attributes, but only a `stat` replaces them.

use std::ops::Range;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use fuser::INodeNo;
use futures_channel::oneshot;
use rustc_hash::FxHashMap;

use super::server::Server;
use crate::base::TTL;
use crate::pool::open::Handle;
use crate::pool::{NodeId, Notice, attrs};
use crate::runtime::{Instant, sleep, task};
use crate::tier::TierId;

/// Keeps the command line of `stat` within the system's limit.
const MAX_PATHS_AT_ONCE: usize = 64;
/// An answer that takes longer than this has not come from this machine's memory.
const SLOW_ANSWER: Duration = Duration::from_micros(200);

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

/// Has the kernel drop its pages of `bytes`, and write the dirty ones out first. Returns false if that has not happened within
/// `timeout`, as when a request holds a page. It then happens later.
pub async fn drop_pages(server: &Arc<Server>, node: NodeId, bytes: Range<u64>, timeout: Duration) -> bool {
    let (notifier, notice) = (server.clone(), Notice::Range(node, bytes));
    let done = task::spawn_blocking("drop-pages", &server.pool.config().mountpoint, move || notifier.notify(notice));
    let Ok(done) = done else { return false };
    task::timeout(timeout, done).await.is_some()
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

/// Runs for as long as the daemon does. Once a second, it looks for outside changes to the files that stay open.
pub fn watch_open_files(server: &Arc<Server>) {
    // Each tier has a pass of its own, so that a slow tier delays no other. A receiver ends when its pass does.
    let mut passes: FxHashMap<TierId, oneshot::Receiver<()>> = FxHashMap::default();
    while server.files.wait_for_open() {
        let mut before = server.files.nodes();
        loop {
            std::thread::sleep(TTL);
            server.files.nodes_with_unwatched_pages().into_iter().for_each(|node| server.notify(Notice::Pages(node)));
            passes.retain(|_, ended| ended.try_recv().is_ok());
            let (now, mut due) = (server.files.nodes(), FxHashMap::<TierId, Vec<NodeId>>::default());
            for (tier, node) in now.intersection(&before).filter(|(tier, _)| !passes.contains_key(tier)) {
                due.entry(*tier).or_default().push(*node);
            }
            for (tier, nodes) in due {
                let (server, (running, ended)) = (server.clone(), oneshot::channel());
                passes.insert(tier, ended);
                task::spawn(async move {
                    refresh_changed(&server, nodes).await;
                    drop(running);
                });
            }
            if now.is_empty() {
                break;
            }
            before = now;
        }
    }
}

/// Asks about one file at a time. A slow answer is followed by a pause as long, which leaves a server to other work for
/// half of the time, however many files are open.
async fn refresh_changed(server: &Arc<Server>, nodes: Vec<NodeId>) {
    let mut changed = Vec::new();
    for node in nodes {
        let started = Instant::now();
        changed.extend(attrs::has_changed_while_open(&server.pool, node).await.then_some(node));
        if started.elapsed() > SLOW_ANSWER {
            sleep(started.elapsed().min(TTL)).await;
        }
    }
    for nodes in changed.chunks(MAX_PATHS_AT_ONCE) {
        refresh_attrs(server, nodes).await;
    }
}
