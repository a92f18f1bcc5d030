//! Prefetch across files: telling `cache/walk/` what programs do, and carrying out the jobs that it gives back.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::BoxFuture;

use super::from_tier::{self, Read};
use super::{candidate, from_ssd, listings};
use crate::backend::{Caller, Inode};
use crate::base::paths::child;
use crate::cache::walk::{Close, Device, ExpectedRead, Fetch, Fetchable, Job, Open, WalkCounters, WalkId, Walks};
use crate::config::{Medium, Recheck};
use crate::files::Candidate;
use crate::files::{Files, cull};
use crate::names::order::Part;
use crate::names::{Tree, TreeList};
use crate::runtime::sync::Mutex;
use crate::runtime::{Instant, sleep, task};
use crate::tier::Tier;

/// The longest that a request waits for a prefetch of what it wants, before it asks the tier itself.
const MAX_WAIT: Duration = Duration::from_millis(500);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(20);

/// What a request waits for.
enum Awaited {
    File(PathBuf),
    Listing(PathBuf),
}

impl Awaited {
    fn is_coming(&self, walks: &Walks<Arc<Candidate>>) -> bool {
        match self {
            Self::File(path) => walks.is_coming(path),
            Self::Listing(dir) => walks.is_being_listed(dir),
        }
    }
}

#[derive(Default)]
struct State {
    walks: Walks<Arc<Candidate>>,
    /// Dropping a sender wakes its request.
    waiters: Vec<(Awaited, oneshot::Sender<()>)>,
    /// Whether a task is calling `Walks::expire` at intervals.
    is_expiring: bool,
}

pub struct Walker {
    is_enabled: bool,
    files: Arc<Files>,
    trees: Arc<TreeList>,
    /// No other lock is taken under this one.
    state: Mutex<State>,
}

/// What programs do.
impl Walker {
    pub fn new(is_enabled: bool, files: Arc<Files>, trees: Arc<TreeList>) -> Arc<Self> {
        Arc::new(Self { is_enabled, files, trees, state: Mutex::default() })
    }

    pub fn counters(&self, tier: &Tier) -> WalkCounters {
        self.state.lock().walks.counters(tier.id.0)
    }

    /// Call this before the file `inode`, which is at `path` of a slow tier and was last seen with `size`, is opened for
    /// reading. If a walk is about to fetch the file, this waits for it.
    pub async fn note_open(self: &Arc<Self>, tier: &Tier, inode: Inode, size: u64, path: &Path) -> Option<WalkId> {
        if !self.is_enabled {
            return None;
        }
        let may_spare_tier = tier.config().index || tier.recheck() == Recheck::Never;
        let (is_on_disk, caller) = (tier.medium == Medium::Hdd, Caller::carried());
        let open = Open { path, tier: tier.id.0, is_on_disk, is_cached: true, may_spare_tier, caller };
        // Most opens of a walk are of files that it has ready, and need no look at the cache.
        if let Some(walk) = self.update(|walks, now| walks.is_ready(path).then(|| walks.note_open(&open, now))) {
            return walk;
        }
        Box::pin(self.wait_for(Awaited::File(path.to_owned()))).await;
        let is_cached = size == 0 || self.files.cache.holds(tier, inode);
        if !is_cached {
            self.restore_listings(tier, path);
        }
        self.update(|walks, now| walks.note_open(&Open { is_cached, ..open }, now))
    }

    /// What the program of `walk` is expected to read of the file that it has just opened.
    pub fn expected_read(&self, walk: WalkId) -> ExpectedRead {
        self.state.lock().walks.expected_read(walk)
    }

    /// A program has been given these inode numbers for files in `dir`, which its listing lacked.
    pub fn note_numbers(&self, dir: &Path, numbers: &[(&OsStr, u64)]) {
        self.state.lock().walks.note_numbers(dir, numbers);
    }

    pub fn note_close(self: &Arc<Self>, walk: WalkId, close: Close) {
        self.update(|walks, now| walks.note_close(walk, close, now));
    }

    /// Call this before listing `dir`.
    pub async fn wait_for_listing(&self, dir: &Path) {
        if self.state.lock().walks.is_being_listed(dir) {
            Box::pin(self.wait_for(Awaited::Listing(dir.to_owned()))).await;
        }
    }

    /// A program has listed `dir`, of which `trees` have the sorted `parts`.
    pub fn note_listing(self: &Arc<Self>, dir: &Path, trees: &[Arc<Tree>], parts: &[Part]) {
        if let Some(items) = self.is_enabled.then(|| listings::slow_items(dir, trees, parts)).flatten() {
            let is_indexed = trees.iter().all(|tree| tree.tier.is_ssd() || tree.lookups.is_indexed(dir));
            self.update(|walks, now| walks.note_listing(dir, items, is_indexed, Caller::carried(), now));
        }
    }

    async fn wait_for(&self, awaited: Awaited) {
        let (waiter, woken) = oneshot::channel();
        {
            let mut state = self.state.lock();
            if !awaited.is_coming(&state.walks) {
                return;
            }
            state.waiters.push((awaited, waiter));
        }
        task::timeout(MAX_WAIT, woken).await;
    }

    /// The kernel may have kept the listings above `path`, so that the daemon has not seen the program list them. This
    /// takes them from the tiers' tables of names, and asks no tier.
    fn restore_listings(&self, tier: &Tier, path: &Path) {
        let missing: Vec<&Path> = {
            let walks = &self.state.lock().walks;
            path.ancestors().skip(1).filter(|dir| walks.has_walk_on(tier.id.0) && !walks.has_listing(dir)).collect()
        };
        for dir in missing {
            if let Some(items) = listings::last_listing(&self.trees.get(), dir) {
                self.state.lock().walks.store_listing(dir, items, Instant::now());
            }
        }
    }

    /// Makes `change`, starts the jobs that are then due, and wakes the requests that need wait no longer.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Walks<Arc<Candidate>>, Instant) -> T) -> T {
        let (memory, mut state, now) = (self.files.cache.memory(), self.state.lock(), Instant::now());
        let State { walks, waiters, is_expiring } = &mut *state;
        let output = change(walks, now);
        let jobs = walks.take_jobs(memory, now);
        let woken: Vec<_> =
            waiters.extract_if(.., |(awaited, waiter)| waiter.is_canceled() || !awaited.is_coming(walks)).collect();
        let must_expire = !walks.is_empty() && !std::mem::replace(is_expiring, true);
        drop(state);
        drop(woken);
        for (caller, job) in jobs {
            task::spawn(caller.scope(self.clone().run(job)));
        }
        if must_expire {
            task::spawn(self.clone().expire_later());
        }
        output
    }

    fn expire_later(self: Arc<Self>) -> BoxFuture<'static, ()> {
        let walker = Arc::downgrade(&self);
        Box::pin(async move {
            sleep(EXPIRY_INTERVAL).await;
            if let Some(walker) = walker.upgrade() {
                walker.state.lock().is_expiring = false;
                walker.update(Walks::expire);
            }
        })
    }
}

/// Jobs.
impl Walker {
    fn run(self: Arc<Self>, job: Job<Arc<Candidate>>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            match job {
                Job::List { dir, may_use_tier: true } => {
                    let items = listings::list(&self.trees.live_first(), &dir).await.unwrap_or_default();
                    self.update(|walks, now| walks.note_listed_ahead(&dir, items, now));
                }
                Job::List { dir, may_use_tier: false } => match listings::list_cached(&self.trees.get(), &dir).await {
                    Some(items) => self.update(|walks, now| walks.note_listed_ahead(&dir, items, now)),
                    None => self.update(|walks, _| walks.note_not_listed(&dir)),
                },
                Job::Stat { walk, tier, dir, names, may_use_tier } => {
                    let found = self.stat(tier, &dir, &names, may_use_tier).await;
                    self.update(|walks, _| walks.note_sizes(walk, found));
                }
                Job::Fetch(Device::Tier, fetches) => self.fetch_from_tier(fetches).await,
                Job::Fetch(Device::SsdCache, fetches) => {
                    let wanted: Vec<_> = fetches.iter().map(|fetch| (&*fetch.file, fetch.len)).collect();
                    let outcomes = from_ssd::fetch(&self.files, &wanted).await;
                    self.note_fetched(outcomes.into_iter().zip(fetches));
                }
                Job::Cull(candidate) => cull(&self.files, &candidate),
            }
        })
    }

    async fn stat(
        &self,
        tier: usize,
        dir: &Path,
        names: &[Arc<OsStr>],
        may_use_tier: bool,
    ) -> Vec<(PathBuf, Option<Fetchable<Arc<Candidate>>>)> {
        let tree = self.trees.get().iter().find(|tree| tree.tier.id.0 == tier).cloned();
        let mut found = match tree.filter(|tree| !tree.tier.health.is_unresponsive()) {
            Some(tree) if may_use_tier => candidate::stat(&self.files, &tree, dir, names).await,
            Some(tree) => candidate::stat_cached(&self.files, &tree, dir, names).await,
            None => Vec::new(),
        }
        .into_iter();
        names.iter().map(|name| (child(dir, name), found.next().flatten())).collect()
    }

    async fn fetch_from_tier(self: &Arc<Self>, mut fetches: Vec<Fetch<Arc<Candidate>>>) {
        let as_read =
            |fetch: &Fetch<Arc<Candidate>>| Read { candidate: fetch.file.clone(), len: fetch.len, first_block: None };
        let mut reads: Vec<Read> = fetches.iter().map(as_read).collect();
        if reads.len() > 1 {
            let blocks = from_tier::locate(&reads).await;
            let located = reads.into_iter().zip(blocks).map(|(read, first_block)| Read { first_block, ..read });
            let mut both: Vec<_> = located.zip(fetches).collect();
            both.sort_by_key(|(read, _)| read.place());
            (reads, fetches) = both.into_iter().unzip();
        }
        let (mut reads, mut fetches) = (&reads[..], fetches.into_iter());
        while !reads.is_empty() {
            let outcomes = from_tier::fetch_run(&self.files, reads).await;
            reads = &reads[outcomes.len()..];
            self.note_fetched(outcomes.into_iter().zip(fetches.by_ref()));
        }
    }

    /// `done` pairs each fetch with `true` if the fetch has brought any page in.
    fn note_fetched(self: &Arc<Self>, done: impl Iterator<Item = (bool, Fetch<Arc<Candidate>>)>) {
        self.update(|walks, now| done.for_each(|(was_read, fetch)| walks.note_fetched(fetch, was_read, now)));
    }
}
