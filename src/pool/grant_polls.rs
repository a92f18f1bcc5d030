//! Letting the kernel keep the attributes of local directories in a pool that has a network tier.
//!
//! A network tier reports no changes, and a copy that it gained would change a directory's times and link count. But a tier
//! that lacks a top-level directory lacks all that is beneath it. So while such a tree is in use, one question at intervals
//! stands in for a watch on the whole tree.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::state::Pool;
use crate::metadata::{Age, Cached, Tree};
use crate::runtime::sleep;

/// With `POLL_TIMEOUT`, this is under the two seconds in which a network tier's changes are promised to show.
const POLL_INTERVAL: Duration = Duration::from_millis(700);
const POLL_TIMEOUT: Duration = Duration::from_millis(800);
/// Once no directory has been used for this long, the polls end, so that the server's disks can sleep.
const IDLE_TIME: Duration = Duration::from_secs(20);

/// Runs for as long as the daemon does.
pub async fn poll_absences(pool: Arc<Pool>) {
    let wanted = pool.nodes.lock().grants.polls.wanted.clone();
    loop {
        wanted.raised().await;
        loop {
            sleep(POLL_INTERVAL).await;
            let absences = pool.nodes.lock().grants.polls.absences_used_within(IDLE_TIME);
            if absences.is_empty() || join_all(absences.iter().map(is_still_absent)).await.contains(&false) {
                break;
            }
        }
        pool.nodes.lock().grants.revoke_polled();
    }
}

async fn is_still_absent((tree, dir): &(Arc<Tree>, PathBuf)) -> bool {
    tree.lookups.refresh(dir, POLL_TIMEOUT).await;
    matches!(tree.lookups.peek(dir), Cached::Absent { age: Age::Fresh, .. })
}
