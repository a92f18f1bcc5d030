//! Having the kernel learn a file's new size before an open returns, when another program has made the file longer.
//!
//! The kernel ignores attributes that cross a notice, and a refresh sends notices. So the opens of one file refresh it in
//! turn, and none returns during another's refresh.

use futures_channel::oneshot;
use futures_util::future::{FutureExt, Shared};
use rustc_hash::FxHashMap;

use crate::base::TTL;
use crate::pool::NodeId;
use crate::runtime::sync::Mutex;
use crate::runtime::task;

/// For each file that is being refreshed, the end of its latest refresh.
#[derive(Default)]
pub struct Growths(Mutex<FxHashMap<NodeId, Shared<oneshot::Receiver<()>>>>);

impl Growths {
    /// Runs `refresh` once the file's earlier refreshes have ended, or after the TTL.
    pub async fn refresh_in_turn(&self, node: NodeId, refresh: impl Future<Output = ()>) {
        let (running, ended) = oneshot::channel();
        let ended = ended.shared();
        let earlier = self.0.lock().insert(node, ended.clone());
        if let Some(earlier) = earlier {
            task::timeout(TTL, earlier).await;
        }
        refresh.await;
        self.0.lock().retain(|_, latest| !latest.ptr_eq(&ended));
        drop(running);
    }

    /// Waits for the file's refreshes to end, for no longer than the TTL.
    pub async fn wait_for(&self, node: NodeId) {
        let latest = self.0.lock().get(&node).cloned();
        if let Some(latest) = latest {
            Box::pin(task::timeout(TTL, latest)).await;
        }
    }
}
