//! Prefetch across files: telling `cache/walk/` what programs do, and carrying out the jobs that it gives back.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{BoxFuture, join_all};

use super::merge::{self, Part};
use super::resolver::Resolver;
use crate::backend::{Attr, Caller, Inode, Kind};
use crate::cache::walk::{Fetch, Item, Job, Open, WalkCounters, WalkId, Walks};
use crate::config::{Medium, Recheck};
use crate::files::prefetch::{self, Candidate, Read};
use crate::files::{FileRef, Files};
use crate::metadata::{MAX_PREFETCHED_ATTRS, Tree};
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant, sleep, task};
use crate::tier::{Entry, Tier};

/// The longest that a request waits for a prefetch of what it wants, before it asks the tier itself.
const MAX_WAIT: Duration = Duration::from_millis(500);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(20);

/// What a request waits for.
enum Awaited {
    File(PathBuf),
    Listing(PathBuf),
}

impl Awaited {
    fn is_coming(&self, walks: &Walks<Candidate>) -> bool {
        match self {
            Self::File(path) => walks.is_coming(path),
            Self::Listing(dir) => walks.is_being_listed(dir),
        }
    }
}

#[derive(Default)]
struct State {
    walks: Walks<Candidate>,
    /// Dropping a sender wakes its request.
    waiters: Vec<(Awaited, oneshot::Sender<()>)>,
    /// Whether a task is calling `Walks::expire` at intervals.
    is_expiring: bool,
}

pub struct Walker {
    is_enabled: bool,
    files: Arc<Files>,
    resolver: Arc<Resolver>,
    /// No other lock is taken under this one.
    state: Mutex<State>,
}

/// What programs do.
impl Walker {
    pub(super) fn new(is_enabled: bool, files: Arc<Files>, resolver: Arc<Resolver>) -> Arc<Self> {
        Arc::new(Self { is_enabled, files, resolver, state: Mutex::default() })
    }

    pub fn counters(&self, tier: &Tier) -> WalkCounters {
        self.state.lock().walks.counters(tier.id.0)
    }

    /// Call this before the file `inode`, which is at `path` of a slow tier, is opened for reading. If a walk is about to
    /// fetch the file, this waits for it.
    pub(super) async fn note_open(self: &Arc<Self>, tier: &Tier, inode: Inode, path: &Path) -> Option<WalkId> {
        if !self.is_enabled {
            return None;
        }
        self.wait_for(Awaited::File(path.to_owned())).await;
        // Where an index lets a file be read from the SSD cache alone, fetching its neighbours would wake the disk.
        let may_sleep = || tier.config().index || tier.recheck() == Recheck::Never;
        let is_cached =
            self.files.cache.holds(tier, inode) || (may_sleep() && self.files.cache.may_be_on_ssd(tier, inode, path));
        if !is_cached {
            self.recall_listings(tier, path);
        }
        let is_on_disk = tier.medium == Medium::Hdd;
        let open = Open { path, tier: tier.id.0, is_on_disk, is_cached, caller: Caller::carried() };
        self.update(|walks, now| walks.note_open(&open, now))
    }

    /// Where the program of `walk` is expected to stop reading a file, if before its end.
    pub(super) fn expected_extent(&self, walk: WalkId) -> Option<u64> {
        self.state.lock().walks.expected_extent(walk)
    }

    pub(super) fn expects_whole_read(&self, walk: WalkId) -> bool {
        self.state.lock().walks.expects_whole_read(walk)
    }

    /// A program has been given these inode numbers for files in `dir`, which its listing lacked.
    pub(super) fn note_numbers(&self, dir: &Path, numbers: &[(&OsStr, u64)]) {
        self.state.lock().walks.note_numbers(dir, numbers);
    }

    /// A file of `size` bytes has been closed, after the first `len` were read. Returns whether another open is
    /// expected to follow.
    pub(super) fn note_close(self: &Arc<Self>, walk: WalkId, len: u64, size: u64) -> bool {
        self.update(|walks, _| {
            walks.note_close(walk, len, size);
            walks.has_started(walk)
        })
    }

    /// Call this before listing `dir`.
    pub(super) async fn wait_for_listing(&self, dir: &Path) {
        if self.state.lock().walks.is_being_listed(dir) {
            Box::pin(self.wait_for(Awaited::Listing(dir.to_owned()))).await;
        }
    }

    /// A program has listed `dir`, of which `trees` have the sorted `parts`.
    pub(super) fn note_listing(self: &Arc<Self>, dir: &Path, trees: &[Arc<Tree>], parts: &[Part]) {
        if let Some(items) = self.is_enabled.then(|| merge::slow_items(dir, trees, parts)).flatten() {
            self.update(|walks, now| walks.note_listing(dir, items, Caller::carried(), now));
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
    /// takes them from the metadata caches, and asks no tier.
    fn recall_listings(&self, tier: &Tier, path: &Path) {
        let missing: Vec<&Path> = {
            let walks = &self.state.lock().walks;
            path.ancestors().skip(1).filter(|dir| walks.has_walk_on(tier.id.0) && !walks.has_listing(dir)).collect()
        };
        for dir in missing {
            let trees = self.resolver.trees();
            let mut parts: Vec<Part> = trees.iter().map(|tree| tree.lookups.last_listing(dir)).collect();
            merge::sort(&trees, &mut parts);
            if let Some(items) = merge::slow_items(dir, &trees, &parts) {
                self.state.lock().walks.store_listing(dir, items, Instant::now());
            }
        }
    }

    /// Makes `change`, starts the jobs that are then due, and wakes the requests that need wait no longer.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Walks<Candidate>, Instant) -> T) -> T {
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
    fn run(self: Arc<Self>, job: Job<Candidate>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            match job {
                Job::List(dir) => {
                    let items = self.list(&dir).await.unwrap_or_default();
                    self.update(|walks, now| walks.note_listed_ahead(&dir, items, now));
                }
                Job::Stat { walk, tier, dir, names } => {
                    let found = self.stat(tier, &dir, names).await;
                    self.update(|walks, _| walks.note_sizes(walk, found));
                }
                Job::Fetch(fetches) => self.fetch(fetches).await,
                Job::Cull(candidate) => prefetch::cull(&self.files, &candidate),
            }
        })
    }

    async fn list(&self, dir: &Path) -> Option<Vec<Item>> {
        let trees = self.resolver.trees_live_first();
        if trees.iter().any(|tree| tree.tier.health.is_unresponsive() && !tree.tier.is_left_out()) {
            return None;
        }
        let parts = join_all(trees.iter().map(|tree| tree.lookups.list_as(Class::Walk, dir))).await;
        let mut parts: Vec<Part> = parts.into_iter().map(Result::ok).collect::<Option<_>>()?;
        merge::sort(&trees, &mut parts);
        let present = trees.iter().zip(&parts).filter_map(|(tree, part)| Some((tree, part.as_ref()?)));
        let first = |entries: &[Entry]| {
            entries.iter().take(MAX_PREFETCHED_ATTRS).map(|entry| (entry.name.clone(), entry.kind)).collect()
        };
        join_all(present.map(|(tree, entries)| tree.lookups.prefetch_attrs(dir, first(entries)))).await;
        merge::slow_items(dir, &trees, &parts)
    }

    async fn stat(&self, tier: usize, dir: &Path, names: Vec<Arc<OsStr>>) -> Vec<(PathBuf, Option<(Candidate, u64)>)> {
        let tree = self.resolver.trees().iter().find(|tree| tree.tier.id.0 == tier).cloned();
        let paths: Vec<PathBuf> = names.iter().map(|name| dir.join(&**name)).collect();
        let Some(tree) = tree.filter(|tree| !tree.tier.health.is_unresponsive()) else {
            return paths.into_iter().map(|path| (path, None)).collect();
        };
        let attrs = tree.lookups.stat_files(Class::Walk, dir, names).await;
        let describe = |(path, attr): (PathBuf, Option<Attr>)| {
            let candidate = attr.map(|attr| Candidate { file: FileRef::at(&tree, &attr, &path), attr });
            let is_wanted = |found: &Candidate| {
                found.attr.kind == Kind::RegularFile && prefetch::is_worth_fetching(&self.files, found, u64::MAX)
            };
            (path, candidate.filter(is_wanted).zip(attr.map(|attr| attr.size)))
        };
        paths.into_iter().zip(attrs).map(describe).collect()
    }

    async fn fetch(self: &Arc<Self>, mut fetches: Vec<Fetch<Candidate>>) {
        let as_read =
            |fetch: &Fetch<Candidate>| Read { candidate: fetch.file.clone(), len: fetch.len, first_block: None };
        let mut reads: Vec<Read> = fetches.iter().map(as_read).collect();
        if reads.len() > 1 {
            let blocks = prefetch::locate(&reads).await;
            let located = reads.into_iter().zip(blocks).map(|(read, first_block)| Read { first_block, ..read });
            let mut both: Vec<_> = located.zip(fetches).collect();
            both.sort_by_key(|(read, _)| read.place());
            (reads, fetches) = both.into_iter().unzip();
        }
        let (mut reads, mut fetches) = (&reads[..], fetches.into_iter());
        while !reads.is_empty() {
            let outcomes = prefetch::fetch_run(&self.files, reads).await;
            reads = &reads[outcomes.len()..];
            let done = outcomes.into_iter().zip(fetches.by_ref());
            self.update(|walks, now| done.for_each(|(was_read, fetch)| walks.note_fetched(fetch, was_read, now)));
        }
    }
}
