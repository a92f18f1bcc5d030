//! Asking one tier what it holds: from its table of names where that will do, and otherwise with a call.
//!
//! While the tier is away, a pin's record comes before the index. The pins are told of each absence that is given out
//! here while the tier is online, so a name that the pool has called absent never comes back from a pin.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join, join_all};
use rustc_hash::FxHashSet;

use super::attr_store::Age;
use super::index::{Answer, Indexed};
use super::offline::{OfflineEntry, OfflineView};
use super::overlay::Cached;
use super::table::NameTable;
use crate::backend::{Attr, Caller, Freshness, Identity, Kind, Spelling};
use crate::base::Result;
use crate::base::paths::child;
use crate::runtime::sync::{Mutex, RwLock};
use crate::runtime::{Class, Instant, task};
use crate::tier::{Entry, Tier, VolumeName};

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
    table: Arc<NameTable>,
    refreshes: Mutex<Vec<Refresh>>,
    offline_view: RwLock<Option<Arc<dyn OfflineView>>>,
}

impl Lookups {
    pub(super) fn new(tier: Arc<Tier>, table: Arc<NameTable>) -> Arc<Self> {
        Arc::new(Self { tier, table, refreshes: Mutex::default(), offline_view: RwLock::default() })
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

    fn with_view_if_online(&self, tell: impl FnOnce(&dyn OfflineView, &VolumeName)) {
        let view = self.offline_view.read().clone();
        if let Some(view) = view
            && !self.tier.health.is_offline()
        {
            tell(&*view, &self.tier.fs.volume_name());
        }
    }

    /// What the tier has last said of `path` in this mount.
    fn last_seen(&self, path: &Path) -> Option<Cached> {
        self.table
            .index
            .last_seen(path)
            .map(Cached::from)
            .or_else(|| self.table.with_overlay(|overlay| overlay.look_up(path)))
    }

    /// What the index has of `file`, which is at `path`.
    pub async fn indexed(&self, path: &Path, file: Identity) -> Option<Indexed> {
        self.table.index.look_up_file(path).await?.of(file)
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
        let indexed = self.table.index.look_up(root).await.map(Cached::from);
        if let Cached::Present { attr, .. } = indexed.or_else(|| self.last_seen(root))? { attr } else { None }
    }

    /// What can be said of `path` without waiting. An SSD has no cache, and is simply asked.
    pub fn peek(&self, path: &Path) -> Cached {
        let cached = self.best_known(path);
        if matches!(cached, Cached::Absent { age: Age::Fresh, .. }) {
            self.with_view_if_online(|view, volume| view.note_absent(volume, path));
        }
        cached
    }

    fn best_known(&self, path: &Path) -> Cached {
        const ABSENT: Cached = Cached::Absent { age: Age::Fresh, in_ancestor: true };
        let present = |attr: Attr| Cached::Present { kind: attr.kind, attr: Some(attr), age: Age::Fresh };
        if let Some(entry) = self.view_if_offline().and_then(|view| view.entry_at(&self.tier.fs.volume_name(), path)) {
            return match self.last_seen(path) {
                Some(Cached::Present { attr: Some(seen), .. }) if entry.is_outdated_by(&seen) => present(seen),
                _ => present(entry.attr),
            };
        }
        let is_on_ssd = match self.table.index.peek(path) {
            // An optional tier that is away must not give the pool's root its owner and mode.
            _ if path.parent().is_none() && self.tier.is_left_out() => false,
            Ok(answer) => return answer.into(),
            Err(miss) => miss.would_serve,
        };
        if self.tier.is_left_out() {
            let may_be_there = is_on_ssd || self.table.index.has_name(path);
            return if may_be_there { Cached::Unknown } else { ABSENT };
        }
        match self.table.look_up_in_overlay(path) {
            // An old answer would be confirmed with the tier, which the index can spare.
            Some(Cached::Absent { age, .. } | Cached::Present { age, .. }) if is_on_ssd && age != Age::Fresh => {
                Cached::Unknown
            }
            Some(cached) => cached,
            None if self.tier.runs_inline() => match self.tier.call_here(|_| self.table.fetch(path)) {
                Ok(found) => found.map_or(ABSENT, present),
                Err(_) => Cached::Unknown,
            },
            None => Cached::Unknown,
        }
    }

    /// Like `peek`, for a `path` at which the pool shows a directory.
    pub fn peek_dir(&self, path: &Path) -> Cached {
        if self.table.is_enabled() || self.tier.health.is_offline() {
            return self.peek(path);
        }
        let change_count = self.table.tables.lock().lacked_dirs.change_count();
        let cached = self.peek(path);
        match cached {
            Cached::Absent { .. } => self.table.tables.lock().lacked_dirs.note_absent(path, change_count),
            Cached::Present { .. } => self.table.tables.lock().lacked_dirs.note_present(path),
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
        if self.table.is_enabled() || !self.table.tables.lock().lacked_dirs.covers(path) {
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
                let may_recheck = self.table.with_overlay(|overlay| overlay.take_recheck(parent)) == Some(true);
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
        Ok(self.table.is_enabled() && matches!(self.peek(path), Cached::Absent { .. }))
    }

    async fn ask(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        let found = self.ask_index_or_tier(path).await?;
        if found.is_none() {
            self.with_view_if_online(|view, volume| view.note_absent(volume, path));
        }
        Ok(found)
    }

    async fn ask_index_or_tier(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        if let Some(answer) = self.table.index.look_up(path).await {
            return Ok(answer.attr());
        }
        let (table, owned, started) = (self.table.clone(), path.to_owned(), Instant::now());
        let outcome = self.unless_lacked(path, self.tier.call(Class::Query, move |_| table.fetch(&owned))).await;
        match (outcome, path.parent()) {
            (Err(error), _) if self.tier.health.is_offline() => match self.peek(path) {
                Cached::Absent { .. } => Ok(None),
                Cached::Present { attr: Some(attr), age, .. } if age != Age::Changed || attr.is_dir() => Ok(Some(attr)),
                // What has changed just before the tier went away is neither absent nor as the index has it.
                _ if self.tier.is_left_out() => Err(error),
                _ => self.table.index.last_seen(path).map(|answer| answer.attr()).ok_or(error),
            },
            (Ok(None), Some(parent)) => {
                if self.table.with_overlay(|overlay| overlay.note_miss(parent, started.elapsed())) == Some(true) {
                    self.refresh_listing(parent);
                }
                Ok(None)
            }
            (outcome, _) => outcome,
        }
    }

    /// What the tier has at `path`, as far as it says within `max_wait`, and whether that answer is up to date.
    pub async fn stat_briefly(self: &Arc<Self>, path: &Path, max_wait: Duration) -> (Option<Attr>, bool) {
        if !self.table.is_enabled() {
            let answer = Box::pin(task::timeout(max_wait, self.ask(path))).await;
            return answer.and_then(Result::ok).map_or((None, false), |attr| (attr, true));
        }
        self.refresh(path, max_wait).await;
        match self.peek(path) {
            Cached::Present { attr, age, .. } => (attr, age == Age::Fresh),
            cached => (None, matches!(cached, Cached::Absent { .. })),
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
        match path.parent().filter(|parent| self.table.with_overlay(|overlay| overlay.was_listed(parent)) == Some(true))
        {
            Some(parent) => self.refresh_listing(parent),
            None => self.refresh(path, Duration::ZERO).await,
        }
    }

    /// Lists a small directory again in the background, before its cached listing becomes old.
    pub(super) fn renew_listing(self: &Arc<Self>, dir: &Path) {
        if self.table.with_overlay(|overlay| overlay.is_due_for_renewal(dir)) == Some(true) {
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
        let is_of_use = self.table.is_enabled() && (!self.tier.health.is_offline() || may_load);
        if !is_of_use || refreshes.len() >= MAX_REFRESHES || refreshes.contains(&refresh) {
            return None;
        }
        refreshes.push(refresh.clone());
        let this = self.clone();
        Some(Box::pin(Caller::carried().scope(async move {
            match &refresh {
                Refresh::Attr(path) => drop(this.ask(path).await),
                Refresh::Listing(dir) => drop(this.list_from_tier(dir).await),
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
        let listing = self.best_listing(class, dir).await?;
        self.with_view_if_online(|view, volume| view.note_listing(volume, dir, listing.as_deref().unwrap_or_default()));
        Ok(listing)
    }

    /// What the pins and the index have of `dir`, for an optional tier that is away.
    async fn list_while_left_out(&self, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let indexed = match self.table.index.list(dir).await {
            Err(miss) if miss.would_serve => return Err(self.tier.health.offline_error()),
            indexed => indexed.ok().flatten(),
        };
        let pinned = self.view_if_offline().and_then(|view| view.pinned_entries(&self.tier.fs.volume_name(), dir));
        Ok(with_indexed(pinned, indexed))
    }

    async fn best_listing(self: &Arc<Self>, class: Class, dir: &Path) -> Result<Option<Vec<Entry>>> {
        if self.tier.is_left_out() {
            return Box::pin(self.list_while_left_out(dir)).await;
        }
        if let Ok(listing) = self.table.index.list(dir).await {
            return Ok(listing);
        }
        if self.table.is_enabled() && self.stays_absent(dir).await? {
            return Ok(None);
        }
        if let Some((entries, Age::Fresh)) = self.table.with_overlay(|overlay| overlay.listing(dir)).flatten() {
            return Ok(Some(entries));
        }
        match self.unless_lacked(dir, self.fetch_listing(class, dir)).await {
            Err(_) if self.tier.is_left_out() => Box::pin(self.list_while_left_out(dir)).await,
            Err(error) if self.tier.health.is_offline() => {
                let pinned = || self.view_if_offline()?.whole_listing(&self.tier.fs.volume_name(), dir);
                self.last_listing(dir).or_else(pinned).map(Some).ok_or(error)
            }
            Ok(Some(entries)) if self.table.index.disk.get().is_some() => {
                self.table.index.want(dir);
                Ok(Some(entries))
            }
            outcome => outcome,
        }
    }

    /// The entries of `dir`, from the tier itself.
    pub async fn list_from_tier(&self, dir: &Path) -> Result<Option<Vec<Entry>>> {
        self.fetch_listing(Class::Query, dir).await
    }

    async fn fetch_listing(&self, class: Class, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let (table, dir) = (self.table.clone(), dir.to_owned());
        self.tier.call(class, move |_| table.fetch_listing(&dir)).await
    }

    /// The entries of `dir` that are cached, however old they are.
    pub fn last_listing(&self, dir: &Path) -> Option<Vec<Entry>> {
        self.table.index.last_listing(dir).or_else(|| Some(self.table.with_overlay(|overlay| overlay.listing(dir))??.0))
    }

    /// How many files' attributes to ask for in one call. A server answers several calls at once.
    pub fn stat_batch_len(&self) -> usize {
        if self.tier.fs.root_trust().is_remote { REMOTE_BATCH } else { usize::MAX }
    }

    /// Whether the attributes of `path` can be had without a call. Not for an SSD.
    pub fn has_fresh_attr(&self, path: &Path) -> bool {
        matches!(self.peek(path), Cached::Present { attr: Some(_), age: Age::Fresh, .. })
    }

    /// The attributes of `path` that are in RAM, however old, unless a change to them is known. Not for an SSD.
    pub fn cached_attr(&self, path: &Path) -> Option<Attr> {
        match self.peek(path) {
            Cached::Present { attr, age: Age::Fresh | Age::Old, .. } => attr,
            _ => None,
        }
    }

    /// Whether the index can say what is at `path`, by the records that are in RAM.
    pub fn is_indexed(&self, path: &Path) -> bool {
        self.table.index.peek(path).is_ok()
    }

    /// Brings the index's record of `dir` into RAM, if the SSD has one, with a call of `class`.
    pub async fn load_indexed(&self, class: Class, dir: &Path) {
        if self.table.is_enabled() {
            self.table.index.look_up_as(class, dir).await;
        }
    }

    /// Caches the attributes of these `entries` of `dir`.
    pub async fn prefetch_attrs(&self, dir: &Path, entries: Vec<(Arc<OsStr>, Kind)>) {
        if !self.table.is_enabled() {
            return;
        }
        let (mut subdirs, mut files) = (Vec::new(), Vec::new());
        for (name, kind) in entries.into_iter().filter(|(name, _)| !self.has_fresh_attr(&dir.join(&**name))) {
            if kind == Kind::Directory { subdirs.push(dir.join(&*name)) } else { files.push(name) }
        }
        let stat_files = |batch: &[Arc<OsStr>]| self.stat_files(Class::Walk, dir, batch.to_vec());
        let stat_dir = async |path: PathBuf| {
            if self.table.index.look_up(&path).await.is_none() {
                let table = self.table.clone();
                let _ = self.tier.call(Class::Walk, move |_| table.fetch(&path)).await;
            }
        };
        let files = join_all(files.chunks(self.stat_batch_len()).map(stat_files));
        join(files, join_all(subdirs.into_iter().map(stat_dir))).await;
    }

    /// Caches the listing of the tier's root, so that the pool can do without the tier from the start. If it is unknown
    /// whether the tier ignores letter case, this finds out, which would cost the first request a round trip.
    pub async fn prime(&self) {
        if !self.table.is_enabled() || self.table.index.look_up(Path::new("")).await.is_some() {
            return;
        }
        let Ok(entries) = self.list_from_tier(Path::new("")).await else { return };
        self.table.with_overlay(|overlay| overlay.expire_listing(Path::new("")));
        let has_letter = |entry: &Entry| entry.name.as_encoded_bytes().iter().any(u8::is_ascii_alphabetic);
        if self.tier.fs.root_trust().spelling == Spelling::Unknown
            && let Some(entry) = entries.into_iter().flatten().find(has_letter)
        {
            let _ = self.tier.call(Class::Query, move |tier| tier.fs.resolve(Path::new(&*entry.name)).map(drop)).await;
        }
    }

    /// The attributes of the entries `names` of `dir`, in at most one call. `None` for a directory, and on any failure.
    pub async fn stat_files(&self, class: Class, dir: &Path, names: Vec<Arc<OsStr>>) -> Vec<Option<Attr>> {
        let cached = |name: &Arc<OsStr>| match self.table.is_enabled().then(|| self.peek(&child(dir, name)))? {
            Cached::Present { attr, age: Age::Fresh, .. } => attr,
            _ => None,
        };
        self.load_indexed(class, dir).await;
        let known: Vec<Option<Attr>> = names.iter().map(cached).collect();
        if known.iter().all(Option::is_some) {
            return known;
        }
        let (table, dir, partial) = (self.table.clone(), dir.to_owned(), known.clone());
        let fetch = self.tier.call(class, move |_| {
            let mut attrs = partial.clone();
            table.fetch_files(&dir, &names, &mut attrs).map(|()| attrs)
        });
        fetch.await.unwrap_or(known)
    }

    /// Whether a file can be said to lack an xattr without asking the tier.
    pub fn lacks_xattr(&self, file: Identity, name: &OsStr) -> bool {
        self.table.lacks_xattr(file.inode, name) || self.offline_entry(file).is_some_and(|entry| !entry.has_acl)
    }
}
