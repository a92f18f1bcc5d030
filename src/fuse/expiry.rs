//! Telling the kernel that a grant is revoked. Neither thread here serves requests, or holds what a request needs.

use std::collections::HashSet;
use std::time::Duration;

use fuser::INodeNo;

use super::server::Server;
use crate::pool::Expiry;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Runs for as long as the daemon does.
pub fn send_expiries(server: &Server) {
    let Some(notifier) = server.notifier.get() else { return };
    for expiry in server.pool.nodes.expiries() {
        let _ = match expiry {
            Expiry::Attrs(node) => notifier.inval_inode(INodeNo(node.0), -1, 0),
            Expiry::Listing(node) => notifier.inval_inode(INodeNo(node.0), 0, 0),
        };
    }
}

/// Runs for as long as the daemon does. An expired name is looked up again at its next use, and a mount on it stays.
///
/// The kernel locks the name's directory for this, and so waits for each request there. A notice that waited for a hung
/// tier would hold up the notices behind it, and all lookups in its directory, so it is put off. Meanwhile the node's
/// attributes have expired, and asking for those shows whether the name is gone.
pub fn send_expired_names(server: &Server) {
    let Some(notifier) = server.notifier.get() else { return };
    let (names, mut postponed) = (server.pool.nodes.expired_names(), HashSet::new());
    loop {
        let first = if postponed.is_empty() { names.recv().ok() } else { names.recv_timeout(RETRY_INTERVAL).ok() };
        for (dir, name) in std::mem::take(&mut postponed).into_iter().chain(first).chain(names.try_iter()) {
            if server.pool.may_be_stuck_in(dir) {
                postponed.insert((dir, name));
            } else {
                let _expiring = server.expiring.lock();
                let _ = notifier.expire_entry(INodeNo(dir.0), &name);
            }
        }
    }
}
