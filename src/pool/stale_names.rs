//! Keeping a name that another program has taken from a file from leading to that file.
//!
//! The kernel trusts a name for the TTL, and asks for a file by its node alone. Suppose that `log` is renamed to
//! `log.1` outside the pool, and `log.1` is then looked up. For the rest of the TTL, an open of `log` arrives as an open of that
//! same node. The daemon cannot tell which name was used, so it answers ESTALE once. The kernel then looks the
//! program's path up afresh, and tries again.

use std::sync::Arc;
use std::time::Duration;

use super::grant_table::Link;
use super::node_table::Notice;
use super::number::NodeId;
use super::state::{Pool, Stat};
use crate::backend::Kind;
use crate::base::{Errno, Error, Result, TTL};
use crate::files::FileRef;
use crate::runtime::Instant;

/// Of a file's other names, only this many of the most recently used are checked.
const MAX_CHECKED: usize = 8;
/// The kernel counts the TTL from when it gets the answer, and in ticks.
const KERNEL_SLACK: Duration = Duration::from_millis(100);

/// Call this before a system call that names the file `node` by a path acts on the file.
pub async fn check_names(pool: &Pool, node: NodeId) -> Result<()> {
    let reached_by_retry = pool.retries.end();
    let stale_count = count_stale_names(pool, node).await;
    if stale_count == 0 || reached_by_retry == Some((node, stale_count)) {
        return Ok(());
    }
    pool.retries.begin_at(Some((node, stale_count)));
    Err(Error::because(Errno::STALE, "another program has taken one of the file's names"))
}

/// Call this with what each lookup has found.
pub async fn note_lookup(pool: &Pool, found: Option<&Stat>) {
    if !pool.retries.is_walking() {
        return;
    }
    let reached = match found.filter(|stat| !stat.attr.is_dir()) {
        Some(file) => Some((file.node, count_stale_names(pool, file.node).await)),
        None => None,
    };
    pool.retries.step(reached, found.is_some_and(|stat| matches!(stat.attr.kind, Kind::Directory | Kind::Symlink)));
}

/// How many of the names that the kernel may still trust have stopped leading to the file `node`.
async fn count_stale_names(pool: &Pool, node: NodeId) -> u32 {
    if pool.nodes.lock().file(node).is_none_or(|file| file.names.is_none()) {
        return 0;
    }
    Box::pin(drop_stale_names(pool, node)).await;
    let mut nodes = pool.nodes.lock();
    let Some(file) = nodes.file(node) else { return 0 };
    file.names.take_if(|names| names.changed_at.elapsed() >= TTL + KERNEL_SLACK);
    file.names.as_ref().map_or(0, |names| names.stale_count)
}

async fn drop_stale_names(pool: &Pool, node: NodeId) {
    let others: Vec<(Link, FileRef)> = pool.nodes.lock().other_names(node, MAX_CHECKED);
    for ((parent, name), file) in others {
        if !file.has_left_its_path().await {
            continue;
        }
        let mut nodes = pool.nodes.lock();
        // The pool itself may have renamed the file meanwhile.
        if nodes.child(parent, &name) == Some(node) {
            nodes.unlink(parent, &name);
            if let Some(names) = nodes.file(node).and_then(|file| file.names.as_mut()) {
                (names.stale_count, names.changed_at) = (names.stale_count + 1, Instant::now());
            }
            pool.nodes.notify(Notice::Name(parent, Arc::clone(&name)));
        }
    }
}
