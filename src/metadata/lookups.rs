//! Asking one tier what it holds: from the metadata cache where that will do, and otherwise with a call.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join, join_all};
use rustc_hash::FxHashSet;

use super::attr_store::Age;
use super::cache::MetadataCache;
use super::index::{Answer, Indexed};
use super::offline::{OfflineEntry, OfflineView};
use super::store::Cached;
use crate::backend::{Attr, Caller, Freshness, Identity, Kind, Spelling};
use crate::base::Result;
use crate::base::paths::child;
use crate::runtime::sync::{Mutex, RwLock};
use crate::runtime::{Class, Instant, task};
use crate::tier::{Entry, Tier};

const MAX_REFRESHES: usize = 256;
const REMOTE_BATCH: usize = 8;
/// The most entries of a directory to pass to `prefetch_attrs` at once. More might be too old by the time of their use.
pub const MAX_PREFETCHED_ATTRS: usize = 128;
/// How long an old "this tier lacks the directory" waits to be confirmed.
const ABSENCE_TIMEOUT: Duration = Duration::from_secs(1);

/// A question that is being put to the tier in the background.
#[derive(Clone, PartialEq)]
enum Refresh {
    Attr(PathBuf),
    Listing(PathBuf),
}

fn is_seen_absence(cached: Option<Cached>) -> bool {
    matches!(cached, Some(Cached::Absent { age: Age::Fresh | Age::Old, .. }))
}

impl From<Answer> for Cached {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Absent { in_ancestor } => Self::Absent { age: Age::Fresh, in_ancestor },
            Answer::Present(Indexed { attr, .. }) => {
                Self::Present { kind: attr.kind, attr: Some(attr), age: Age::Fresh }
            }
        }
    }
}

/// A directory's entries while its tier is away. A pin's record comes before the index, as it does in a lookup.
fn with_indexed(pinned: Option<Vec<Entry>>, indexed: Option<Vec<Entry>>) -> Option<Vec<Entry>> {
    let Some(mut entries) = pinned else { return indexed };
    let names: FxHashSet<Arc<OsStr>> = entries.iter().map(|entry| entry.name.clone()).collect();
    entries.extend(indexed.into_iter().flatten().filter(|entry| !names.contains(&entry.name)));
    Some(entries)
}

pub struct Lookups {
    tier: Arc<Tier>,
    cache: Arc<MetadataCache>,
    refreshes: Mutex<Vec<Refresh>>,
    offline_view: RwLock<Option<Arc<dyn OfflineView>>>,
}

impl Lookups {
    pub(super) fn new(tier: Arc<Tier>, cache: Arc<MetadataCache>) -> Arc<Self> {
        Arc::new(Self { tier, cache, refreshes: Mutex::default(), offline_view: RwLock::default() })
    }

    pub fn set_offline_view(&self, view: Arc<dyn OfflineView>) {
        *self.offline_view.write() = Some(view);
    }

    /// `None` while the tier is online.
    pub fn offline_entry(&self, file: Identity) -> Option<OfflineEntry> {
        self.view_if_offline()?.entry_of(&self.tier.fs.volume_name(), file)
    }

    fn view_if_offline(&self) -> Option<Arc<dyn OfflineView>> {
        self.tier.health.is_offline().then(|| self.offline_view.read().clone()).flatten()
    }

    /// A pin's record may be out of date, and the tier may since have said that the file is gone.
    pub fn was_seen_absent(&self, path: &Path) -> bool {
        is_seen_absence(self.last_seen(path))
    }

    /// What the tier has last said of `path` in this mount.
    fn last_seen(&self, path: &Path) -> Option<Cached> {
        self.cache.index.recall(path).map(Cached::from).or_else(|| self.cache.with_store(|store| store.look_up(path)))
    }

    /// What the index has of `file`, which is at `path`.
    pub async fn indexed(&self, path: &Path, file: Identity) -> Option<Indexed> {
        self.cache.index.look_up_file(path).await?.of(file)
    }

    /// Whether the tier is taken to have the directory `path`, and says so itself.
    pub async fn is_known_dir(self: &Arc<Self>, path: &Path) -> bool {
        let owned = path.to_owned();
        let stat = move |tier: &Arc<Tier>| tier.fs.resolve_fresh(&owned)?.stat_at("".as_ref(), Freshness::Normal);
        matches!(self.stat(path).await, Ok(Some(attr)) if attr.is_dir())
            && self.tier.call(Class::Query, stat).await.is_ok_and(|attr| attr.is_dir())
    }

    /// The tier's root as it was last seen, for a pool whose tiers are all away.
    pub async fn last_root(&self) -> Option<Attr> {
        let root = Path::new("");
        let indexed = self.cache.index.look_up(root).await.map(Cached::from);
        if let Cached::Present { attr, .. } = indexed.or_else(|| self.last_seen(root))? { attr } else { None }
    }

    /// What can be said of `path` without waiting. An SSD has no cache, and is simply asked.
    pub fn peek(&self, path: &Path) -> Cached {
        const ABSENT: Cached = Cached::Absent { age: Age::Fresh, in_ancestor: true };
        let present = |attr: Attr| Cached::Present { kind: attr.kind, attr: Some(attr), age: Age::Fresh };
        if let Some(entry) = self.view_if_offline().and_then(|view| view.entry_at(&self.tier.fs.volume_name(), path)) {
            match self.last_seen(path) {
                cached if is_seen_absence(cached) => {}
                Some(Cached::Present { attr: Some(seen), .. }) if entry.is_outdated_by(&seen) => return present(seen),
                _ => return present(entry.attr),
            }
        }
        let is_on_ssd = match self.cache.index.peek(path) {
            // An optional tier that is away must not give the pool's root its owner and mode.
            _ if path.parent().is_none() && self.tier.is_left_out() => false,
            Ok(answer) => return answer.into(),
            Err(miss) => miss.would_serve,
        };
        if self.tier.is_left_out() {
            let may_be_there = is_on_ssd || self.cache.index.has_name(path);
            return if may_be_there { Cached::Unknown } else { ABSENT };
        }
        match self.cache.with_store(|store| store.look_up(path)) {
            // An old answer would be confirmed with the tier, which the index can spare.
            Some(Cached::Absent { age, .. } | Cached::Present { age, .. }) if is_on_ssd && age != Age::Fresh => {
                Cached::Unknown
            }
            Some(cached) => cached,
            None if self.tier.runs_inline() => match self.tier.call_here(|_| self.cache.fetch(path)) {
                Ok(found) => found.map_or(ABSENT, present),
                Err(_) => Cached::Unknown,
            },
            None => Cached::Unknown,
        }
    }

    /// Like `peek`, for a `path` at which the pool shows a directory.
    pub fn peek_dir(&self, path: &Path) -> Cached {
        if self.cache.is_enabled() || self.tier.health.is_offline() {
            return self.peek(path);
        }
        let change_count = self.cache.lacked_dirs.lock().change_count();
        let cached = self.peek(path);
        match cached {
            Cached::Absent { .. } => self.cache.lacked_dirs.lock().note_absent(path, change_count),
            Cached::Present { .. } => self.cache.lacked_dirs.lock().note_present(path),
            Cached::Unknown => {}
        }
        cached
    }

    /// Awaits `answer`, which is about `path`. If an SSD tier has lacked a directory on the way, that stands in for an
    /// answer which does not come soon.
    async fn unless_lacked<T>(
        &self,
        path: &Path,
        answer: impl Future<Output = Result<Option<T>>>,
    ) -> Result<Option<T>> {
        if self.cache.is_enabled() || !self.cache.lacked_dirs.lock().covers(path) {
            return answer.await;
        }
        let max_wait = if self.tier.health.is_unresponsive() { Duration::ZERO } else { ABSENCE_TIMEOUT };
        match Box::pin(task::timeout(max_wait, answer)).await {
            Some(Err(_)) if self.tier.health.is_offline() => Ok(None),
            outcome => outcome.unwrap_or(Ok(None)),
        }
    }

    /// What is at `path`, by an answer no older than the TTL. While the tier is offline, its last answer.
    pub async fn stat(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        match self.peek(path) {
            Cached::Absent { age: Age::Fresh, .. } => Ok(None),
            Cached::Present { attr: Some(attr), age: Age::Fresh, .. } => Ok(Some(attr)),
            _ => self.ask(path).await,
        }
    }

    /// Like `stat`, but less ready to trust a cached absence. Use it where a wrong "absent" would be the pool's answer.
    pub async fn stat_thoroughly(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        match self.peek(path) {
            Cached::Absent { in_ancestor: false, age: Age::Fresh } => {
                let parent = path.parent().unwrap_or(path);
                let may_recheck = self.cache.with_store(|store| store.take_recheck(parent)) == Some(true);
                if may_recheck && !self.tier.health.is_unresponsive() { self.ask(path).await } else { Ok(None) }
            }
            Cached::Absent { in_ancestor: true, age: Age::Fresh } => Ok(None),
            Cached::Absent { in_ancestor: true, .. } if self.stays_absent(path).await? => Ok(None),
            _ => self.stat(path).await,
        }
    }

    /// Whether the tier is known to have lacked `path`, and still lacks it. Work in a directory that a tier has no copy
    /// of must not hang with that tier, so the old answer stands if no new answer comes soon.
    pub async fn stays_absent(self: &Arc<Self>, path: &Path) -> Result<bool> {
        if matches!(self.peek(path), Cached::Absent { age: Age::Old, .. }) {
            if self.tier.health.is_unresponsive() {
                self.refresh(path, Duration::ZERO).await;
            } else {
                let (this, path) = (self.clone(), path.to_owned());
                let ask = Caller::carried().scope(async move { this.ask(&path).await });
                task::spawn_and_wait(ABSENCE_TIMEOUT, ask).await.transpose()?;
            }
        }
        Ok(self.cache.is_enabled() && matches!(self.peek(path), Cached::Absent { .. }))
    }

    async fn ask(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        if let Some(answer) = self.cache.index.look_up(path).await {
            return Ok(answer.attr());
        }
        let (cache, owned, started) = (self.cache.clone(), path.to_owned(), Instant::now());
        let outcome = self.unless_lacked(path, self.tier.call(Class::Query, move |_| cache.fetch(&owned))).await;
        match (outcome, path.parent()) {
            (Err(error), _) if self.tier.health.is_offline() => match self.peek(path) {
                Cached::Absent { .. } => Ok(None),
                Cached::Present { attr: Some(attr), age, .. } if age != Age::Changed || attr.is_dir() => Ok(Some(attr)),
                // What has changed just before the tier went away is neither absent nor as the index has it.
                _ if self.tier.is_left_out() && Box::pin(self.cache.index.find_name(path)).await => Err(error),
                _ if self.tier.is_left_out() => Ok(None),
                _ => self.cache.index.recall(path).map(|answer| answer.attr()).ok_or(error),
            },
            (Ok(None), Some(parent)) => {
                if self.cache.with_store(|store| store.note_miss(parent, started.elapsed())) == Some(true) {
                    self.refresh_listing(parent);
                }
                Ok(None)
            }
            (outcome, _) => outcome,
        }
    }

    /// Brings the cache up to date on `path` in the background, and waits for that no longer than `max_wait`.
    pub async fn refresh(self: &Arc<Self>, path: &Path, max_wait: Duration) {
        if let Some(refresh) = self.claim(Refresh::Attr(path.to_owned())) {
            let max_wait = if self.tier.health.is_unresponsive() { Duration::ZERO } else { max_wait };
            task::spawn_and_wait(max_wait, refresh).await;
        }
    }

    /// Confirms in the background that `path` is absent. If its directory was listed before, one listing confirms the
    /// absence of all its neighbours too.
    pub async fn refresh_absence(self: &Arc<Self>, path: &Path) {
        match path.parent().filter(|parent| self.cache.with_store(|store| store.was_listed(parent)) == Some(true)) {
            Some(parent) => self.refresh_listing(parent),
            None => self.refresh(path, Duration::ZERO).await,
        }
    }

    /// Lists a small directory again in the background, before its cached listing becomes old.
    pub(super) fn renew_listing(self: &Arc<Self>, dir: &Path) {
        if self.cache.with_store(|store| store.is_due_for_renewal(dir)) == Some(true) {
            self.refresh_listing(dir);
        }
    }

    fn refresh_listing(self: &Arc<Self>, dir: &Path) {
        if let Some(refresh) = self.claim(Refresh::Listing(dir.to_owned())) {
            task::spawn(refresh);
        }
    }

    /// A future that carries out `refresh`. `None` if the same refresh is under way, or would be of no use.
    fn claim(self: &Arc<Self>, refresh: Refresh) -> Option<BoxFuture<'static, ()>> {
        let mut refreshes = self.refreshes.lock();
        let may_load = matches!(refresh, Refresh::Attr(_)) && self.tier.config().index;
        let is_of_use = self.cache.is_enabled() && (!self.tier.health.is_offline() || may_load);
        if !is_of_use || refreshes.len() >= MAX_REFRESHES || refreshes.contains(&refresh) {
            return None;
        }
        refreshes.push(refresh.clone());
        let this = self.clone();
        Some(Box::pin(Caller::carried().scope(async move {
            match &refresh {
                Refresh::Attr(path) => drop(this.ask(path).await),
                Refresh::Listing(dir) => drop(this.list_uncached(dir).await),
            }
            this.refreshes.lock().retain(|other| *other != refresh);
        })))
    }

    /// The entries of `dir`, no older than the TTL, or `None` if the tier has no such directory. While the tier is
    /// offline, its last complete listing or, if the tier is optional, its offline entries.
    pub async fn list(self: &Arc<Self>, dir: &Path) -> Result<Option<Vec<Entry>>> {
        self.list_as(Class::Query, dir).await
    }

    /// Like `list`, with a call of `class`.
    pub async fn list_as(self: &Arc<Self>, class: Class, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let cached = || self.cache.with_store(|store| store.listing(dir)).flatten();
        let (view, volume) = (|| self.offline_view.read().clone(), || self.tier.fs.volume_name());
        let without_absent = |mut entries: Vec<Entry>| {
            entries.retain(|entry| !self.was_seen_absent(&dir.join(&*entry.name)));
            entries
        };
        let offline_entries = async || {
            let pinned = view().and_then(|view| view.pinned_entries(&volume(), dir)).map(without_absent);
            with_indexed(pinned, self.cache.index.list(dir).await.flatten())
        };
        if self.tier.is_left_out() {
            return Ok(Box::pin(offline_entries()).await);
        }
        if let Some(listing) = self.cache.index.list(dir).await {
            return Ok(listing);
        }
        if self.cache.is_enabled() && self.stays_absent(dir).await? {
            return Ok(None);
        }
        if let Some((entries, Age::Fresh)) = cached() {
            return Ok(Some(entries));
        }
        match self.unless_lacked(dir, self.fetch_listing(class, dir)).await {
            Err(_) if self.tier.is_left_out() => Ok(Box::pin(offline_entries()).await),
            Err(error) if self.tier.health.is_offline() => {
                let last = self.last_listing(dir).or_else(|| view()?.whole_listing(&volume(), dir));
                last.map(without_absent).map(Some).ok_or(error)
            }
            Ok(Some(entries)) if self.cache.index.disk.get().is_some() => {
                self.cache.index.want(dir);
                Ok(Some(entries))
            }
            outcome => outcome,
        }
    }

    /// The entries of `dir`, from the tier itself.
    pub async fn list_uncached(&self, dir: &Path) -> Result<Option<Vec<Entry>>> {
        self.fetch_listing(Class::Query, dir).await
    }

    async fn fetch_listing(&self, class: Class, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let (cache, dir) = (self.cache.clone(), dir.to_owned());
        self.tier.call(class, move |_| cache.fetch_listing(&dir)).await
    }

    /// The entries of `dir` that are cached, however old they are.
    pub fn last_listing(&self, dir: &Path) -> Option<Vec<Entry>> {
        self.cache.index.recall_listing(dir).or_else(|| Some(self.cache.with_store(|store| store.listing(dir))??.0))
    }

    /// How many files' attributes to ask for in one call. A server answers several calls at once.
    pub fn stat_batch_len(&self) -> usize {
        if self.tier.fs.root_trust().is_remote { REMOTE_BATCH } else { usize::MAX }
    }

    /// Whether the attributes of `path` can be had without a call. Only for a tier that has a metadata cache.
    pub fn has_fresh_attr(&self, path: &Path) -> bool {
        matches!(self.peek(path), Cached::Present { attr: Some(_), age: Age::Fresh, .. })
    }

    /// The attributes of `path` that are in RAM, however old, unless a change to them is known. Only for a tier that has a
    /// metadata cache.
    pub fn cached_attr(&self, path: &Path) -> Option<Attr> {
        match self.peek(path) {
            Cached::Present { attr, age: Age::Fresh | Age::Old, .. } => attr,
            _ => None,
        }
    }

    /// Whether the index can say what is at `path`, by the records that are in RAM.
    pub fn is_indexed(&self, path: &Path) -> bool {
        self.cache.index.peek(path).is_ok()
    }

    /// Brings the index's record of `dir` into RAM, if the SSD has one, with a call of `class`.
    pub async fn load_indexed(&self, class: Class, dir: &Path) {
        if self.cache.is_enabled() {
            self.cache.index.look_up_as(class, dir).await;
        }
    }

    /// Caches the attributes of these `entries` of `dir`.
    pub async fn prefetch_attrs(&self, dir: &Path, entries: Vec<(Arc<OsStr>, Kind)>) {
        if !self.cache.is_enabled() {
            return;
        }
        let (mut subdirs, mut files) = (Vec::new(), Vec::new());
        for (name, kind) in entries.into_iter().filter(|(name, _)| !self.has_fresh_attr(&dir.join(&**name))) {
            if kind == Kind::Directory { subdirs.push(dir.join(&*name)) } else { files.push(name) }
        }
        let stat_files = |batch: &[Arc<OsStr>]| self.stat_files(Class::Walk, dir, batch.to_vec());
        let stat_dir = async |path: PathBuf| {
            if self.cache.index.look_up(&path).await.is_none() {
                let cache = self.cache.clone();
                let _ = self.tier.call(Class::Walk, move |_| cache.fetch(&path)).await;
            }
        };
        let files = join_all(files.chunks(self.stat_batch_len()).map(stat_files));
        join(files, join_all(subdirs.into_iter().map(stat_dir))).await;
    }

    /// Caches the listing of the tier's root, so that the pool can do without the tier from the start. If it is unknown
    /// whether the tier ignores letter case, this finds out, which would cost the first request a round trip.
    pub async fn prime(&self) {
        if !self.cache.is_enabled() || self.cache.index.look_up(Path::new("")).await.is_some() {
            return;
        }
        let Ok(entries) = self.list_uncached(Path::new("")).await else { return };
        self.cache.with_store(|store| store.expire_listing(Path::new("")));
        let has_letter = |entry: &Entry| entry.name.as_encoded_bytes().iter().any(u8::is_ascii_alphabetic);
        if self.tier.fs.root_trust().spelling == Spelling::Unknown
            && let Some(entry) = entries.into_iter().flatten().find(has_letter)
        {
            let _ = self.tier.call(Class::Query, move |tier| tier.fs.resolve(Path::new(&*entry.name)).map(drop)).await;
        }
    }

    /// The attributes of the entries `names` of `dir`, in at most one call. `None` for a directory, and on any failure.
    pub async fn stat_files(&self, class: Class, dir: &Path, names: Vec<Arc<OsStr>>) -> Vec<Option<Attr>> {
        let cached = |name: &Arc<OsStr>| match self.cache.is_enabled().then(|| self.peek(&child(dir, name)))? {
            Cached::Present { attr, age: Age::Fresh, .. } => attr,
            _ => None,
        };
        self.load_indexed(class, dir).await;
        let known: Vec<Option<Attr>> = names.iter().map(cached).collect();
        if known.iter().all(Option::is_some) {
            return known;
        }
        let (cache, dir, partial) = (self.cache.clone(), dir.to_owned(), known.clone());
        let fetch = self.tier.call(class, move |_| {
            let mut attrs = partial.clone();
            cache.fetch_files(&dir, &names, &mut attrs).map(|()| attrs)
        });
        fetch.await.unwrap_or(known)
    }

    /// Whether a file can be said to lack an xattr without asking the tier.
    pub fn lacks_xattr(&self, file: Identity, name: &OsStr) -> bool {
        self.cache.lacks_xattr(file.inode, name) || self.offline_entry(file).is_some_and(|entry| !entry.has_acl)
    }
}
