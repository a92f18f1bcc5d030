//! One program's view of the simulated kernel, and sending the daemon a request on that program's behalf.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};

use super::caches::Caches;
use crate::backend::{Attr, Caller};
use crate::base::{Result, errno};
use crate::kernel::{self, Features, Reach, Shown};
use crate::pool::NodeId;
use crate::runtime::{random, task};
use crate::sim::host::SimHost;

/// Far beyond every deadline that the daemon has.
const HANG_TIMEOUT: Duration = Duration::from_secs(1800);

pub type Daemon = Arc<kernel::Kernel>;

#[derive(Clone)]
pub struct Kernel {
    pub(super) host: Arc<SimHost>,
    pub(super) daemon: Daemon,
    pub(super) caches: Arc<Caches>,
    pub(super) caller: Caller,
    /// The program shares the machine with others, and can lose its core at any step.
    pub(super) is_preemptible: bool,
    /// The system call is being repeated after ESTALE, and trusts no cached name.
    pub(super) is_retry: bool,
}

impl Kernel {
    pub fn new(host: Arc<SimHost>, daemon: Daemon, features: Features) -> Self {
        let caches = Arc::new(Caches::default());
        daemon.connect(caches.clone(), features);
        Self { host, daemon, caches, caller: Caller::DAEMON, is_preemptible: false, is_retry: false }
    }

    /// The same kernel, as one of several programs sees it.
    pub fn for_program(&self, caller: Caller) -> Self {
        Self { caller, is_preemptible: true, ..self.clone() }
    }

    pub fn request_count(&self) -> u64 {
        self.caches.state().request_count
    }

    pub(super) async fn preemption_point(&self) {
        if self.is_preemptible {
            let longest_micros = [1, 1, 100, 100, 100, 2000, 2000, 30_000][random() as usize % 8];
            self.host.sleep(Duration::from_micros(random() % longest_micros)).await;
        }
    }

    /// Has a request thread call `start`, and waits for the answer.
    pub(super) async fn send<T: Send + 'static>(
        &self,
        start: impl FnOnce(Daemon, oneshot::Sender<T>) + Send + 'static,
    ) -> T {
        let (daemon, caller, (reply, answer)) = (self.daemon.clone(), self.caller, oneshot::channel());
        self.caches.state().request_count += 1;
        self.preemption_point().await;
        self.host.send_request(move || caller.enter(|| start(daemon, reply)));
        let Either::Left((Ok(answer), _)) = select(answer, pin!(self.host.sleep(HANG_TIMEOUT))).await else {
            panic!("a request was never answered");
        };
        self.preemption_point().await;
        answer
    }

    pub(super) async fn request<T: Send + 'static, F>(
        &self,
        work: impl FnOnce(Daemon) -> F + Send + 'static,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let caller = self.caller;
        let start = move |daemon: Daemon, reply: oneshot::Sender<Result<T>>| {
            let serve = async move {
                drop(reply.send(work(daemon.clone()).await.inspect_err(|error| daemon.note_failure(error))))
            };
            task::spawn(caller.scope(serve));
        };
        self.send(start).await
    }

    /// Sends a request whose answer has attributes, and takes those in. With `is_lookup`, the answer is a reference too.
    pub(super) async fn request_attrs<F>(
        &self,
        is_lookup: bool,
        work: impl FnOnce(Daemon) -> F + Send + 'static,
    ) -> Result<Shown>
    where
        F: Future<Output = Result<Shown>> + Send + 'static,
    {
        let version = self.caches.state().attr_version;
        let shown = self.request(work).await?;
        self.take_in(&shown, is_lookup, version).await;
        Ok(shown)
    }

    pub(super) async fn take_in(&self, Shown { stat, lifetimes }: &Shown, is_lookup: bool, version: u64) {
        self.caches.state().inode(stat.node).lookups += u64::from(is_lookup);
        self.caches.take_attrs(stat.node, &stat.attr, self.host.now() + lifetimes.attrs, version).await;
    }

    /// What the daemon says now, whatever the kernel has.
    pub async fn get_attr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.request_attrs(false, async move |daemon| daemon.get_attr(node).await).await?.stat.attr)
    }

    /// What `fstat` gives.
    pub async fn cached_attr(&self, node: NodeId) -> Result<Attr> {
        let cached = {
            let mut state = self.caches.state();
            let inode = state.inode(node);
            let is_fresh = self.host.now() < inode.attrs_expire_at;
            if is_fresh { inode.attr.map(|attr| Attr { size: inode.size, ..attr }) } else { None }
        };
        match cached {
            Some(attr) => Ok(attr),
            None => self.get_attr(node).await,
        }
    }

    /// Runs `work`, during which the daemon can find out that this program has named its file by `reach`.
    pub(super) async fn reaching<T>(&self, reach: Reach, work: impl Future<Output = T>) -> T {
        self.caches.state().reaches.insert(self.caller.pid, reach);
        let output = work.await;
        self.caches.state().reaches.remove(&self.caller.pid);
        output
    }

    /// At ESTALE, the kernel repeats a system call that takes a path, once.
    pub(super) async fn system_call<T>(&self, attempt: impl AsyncFn(&Self) -> Result<T>) -> Result<T> {
        self.caches.state().calls_under_way += 1;
        let outcome = match attempt(self).await {
            Err(errno!(STALE)) => attempt(&Self { is_retry: true, ..self.clone() }).await,
            outcome => outcome,
        };
        self.caches.state().calls_under_way -= 1;
        outcome
    }

    pub fn expire_names(&self) {
        self.caches.state().names.clear();
    }

    /// Forgets every node, as under memory pressure, unless one is in use.
    pub async fn drop_caches(&self) {
        let inodes = {
            let mut state = self.caches.state();
            if state.calls_under_way > 0 || state.inodes.values().any(|inode| inode.handles > 0 || inode.is_locked) {
                return;
            }
            state.names.clear();
            std::mem::take(&mut state.inodes)
        };
        let forget_all = move |daemon: Daemon, reply: oneshot::Sender<()>| {
            for (node, inode) in inodes.into_iter().filter(|(_, inode)| inode.lookups > 0) {
                daemon.forget(node, inode.lookups);
            }
            let _ = reply.send(());
        };
        self.send(forget_all).await;
    }
}
