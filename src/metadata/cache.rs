//! One tier's metadata cache: filling it from the tier, and invalidating it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::attr_store::{Age, Stamp};
use super::index::{Index, Scope};
use super::lacked_dirs::LackedDirs;
use super::store::{Cached, Store};
use crate::backend::{ACCESS_ACL, Attr, DEFAULT_ACL, Descriptor, Fd, Freshness, Inode};
use crate::base::{Errno, Error, Result, TTL, errno};
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;
use crate::tier::{Entry, ROOT_VOLUME, Tier};

/// The kernel and `ls` ask for these over and over, and files seldom have them. So their absence is cached.
const COMMON_XATTRS: [&str; 4] = [ACCESS_ACL, DEFAULT_ACL, "security.capability", "security.selinux"];

fn xattr_bit(name: &OsStr) -> Option<u8> {
    COMMON_XATTRS.iter().position(|common| name == *common).map(|position| 1 << position)
}

/// Whether the index keeps the value of this xattr.
pub fn is_common_xattr(name: &OsStr) -> bool {
    xattr_bit(name).is_some()
}

/// Turns the errors that mean "nothing is there" into `None`.
fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(errno!(NOENT | NOTDIR)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The `fetch` methods, `note_made` and `get_xattr` block: call them from inside `Tier::call`. No other method does.
pub struct MetadataCache {
    tier: Arc<Tier>,
    /// The store, and the mount generation that it describes. An SSD has none: asking one is as fast as a cache.
    store: Option<Mutex<(Store, u32)>>,
    /// Empty unless the tier is an SSD.
    pub(super) lacked_dirs: Mutex<LackedDirs>,
    /// Whole directories, compactly. It is asked before the store, and is told of every change that the store is told of.
    pub index: Index,
    /// When the pool last finished a change to the tier.
    changed_at: Mutex<Option<Instant>>,
}

/// While this lives, the cache trusts no answer for longer than the TTL, whatever the tier's `recheck` says.
pub struct StrictGuard(Arc<MetadataCache>);

impl Drop for StrictGuard {
    fn drop(&mut self) {
        self.0.index.strict_count.fetch_sub(1, Ordering::Relaxed);
    }
}

/// While this lives, the attributes of its file are not cached.
pub struct ChangeGuard(Arc<MetadataCache>, Inode);

impl Drop for ChangeGuard {
    fn drop(&mut self) {
        self.0.with_store(|store| {
            store.attrs.remove_writer(self.1);
            store.inode_changed(self.1);
        });
        self.0.note_change(|index| index.file_changed(self.1));
    }
}

impl MetadataCache {
    pub(super) fn new(tier: Arc<Tier>) -> Self {
        Self {
            store: (!tier.is_ssd()).then(Mutex::default),
            lacked_dirs: Mutex::default(),
            index: Index::new(tier.clone()),
            changed_at: Mutex::default(),
            tier,
        }
    }

    pub fn be_strict(self: &Arc<Self>) -> StrictGuard {
        self.index.strict_count.fetch_add(1, Ordering::Relaxed);
        StrictGuard(self.clone())
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.store.is_some()
    }

    /// Runs `use_store` on an up-to-date store, under its lock. `None` if the tier has no store.
    pub(super) fn with_store<T>(&self, use_store: impl FnOnce(&mut Store) -> T) -> Option<T> {
        let (locked, max_bytes) = (self.store.as_ref()?, self.room_for_store());
        let mut locked = locked.lock();
        let (store, generation) = &mut *locked;
        let fs = &self.tier.fs;
        let current = fs.generation();
        if std::mem::replace(generation, current) != current {
            // A server's files can change with no event on this machine.
            store.reset((!fs.root_trust().is_remote).then(|| fs.backend.new_watcher()).flatten());
        }
        let is_strict = self.index.strict_count.load(Ordering::Relaxed) > 0;
        store.attrs.lifetime = if is_strict { TTL } else { self.tier.recheck().lifetime() };
        store.max_bytes = max_bytes;
        store.catch_up();
        let (output, evicted) = (use_store(store), std::mem::take(&mut store.evicted_listings));
        drop(locked);
        evicted.iter().for_each(|dir| self.index.want(dir));
        Some(output)
    }

    /// The store gets the part of `metadata_memory` that the index leaves. An index of the whole tier needs little help.
    fn room_for_store(&self) -> usize {
        let table = self.index.lock();
        let memory = table.settings.memory;
        let share = if table.settings.scope == Scope::All { memory / 8 } else { memory.saturating_sub(table.weight()) };
        share.max(memory / 8)
    }

    fn note_change(&self, tell: impl FnOnce(&Index)) {
        if self.is_enabled() {
            tell(&self.index);
            *self.changed_at.lock() = Some(Instant::now());
        }
    }

    /// Whether the pool has changed nothing on the tier since `time`, and is changing nothing now.
    pub(super) fn is_unchanged_since(&self, time: Instant) -> bool {
        !self.has_writers() && self.changed_at.lock().is_none_or(|changed| changed < time)
    }

    /// Forgets everything, and stops watching.
    pub fn close(&self) {
        self.with_store(|store| store.reset(None));
    }

    /// Forgets what is at and beneath `path`.
    pub fn invalidate(&self, path: &Path) {
        if self.with_store(|store| store.name_changed(path)).is_none() {
            self.lacked_dirs.lock().note_change(path);
        }
        self.note_change(|index| index.name_changed(path));
    }

    /// Invalidates a file's cached attributes if `attr`, which was read past the cache, contradicts them.
    pub fn compare(&self, path: Option<&Path>, attr: &Attr) {
        path.filter(|_| self.is_enabled()).inspect(|path| self.index.compare(path, Some(attr)));
        self.with_store(|store| {
            if store.attrs.contradicts(attr) {
                store.inode_changed(attr.inode);
            }
        });
    }

    pub fn invalidate_attrs(&self, inode: Inode) {
        self.with_store(|store| store.inode_changed(inode));
        self.note_change(|index| index.file_changed(inode));
    }

    /// Frees the memory that a regular file's name and attributes take.
    pub fn evict_file(&self, path: &Path) {
        self.with_store(|store| store.evict_file(path));
    }

    /// Hold the result across any change to the file.
    pub fn begin_change(self: &Arc<Self>, inode: Inode) -> ChangeGuard {
        self.with_store(|store| {
            store.attrs.add_writer(inode);
            store.inode_changed(inode);
        });
        self.note_change(|index| index.file_changed(inode));
        ChangeGuard(self.clone(), inode)
    }

    /// Whether any file may be open for writing, or being changed.
    pub fn has_writers(&self) -> bool {
        self.with_store(|store| store.attrs.has_writers()) != Some(false)
    }

    /// Like `has_writers`, but false for a tier whose writers are not tracked.
    pub fn is_being_written(&self) -> bool {
        self.is_enabled() && self.has_writers()
    }

    pub fn has_writer(&self, inode: Inode) -> bool {
        self.with_store(|store| store.attrs.has_writer(inode)) == Some(true)
    }

    /// The paths of which a watch has reported a change since the last call, each with whether the change was to the
    /// name. The first call starts the recording. If there are very many, the later ones are left out.
    pub fn take_changed_paths(&self) -> Vec<(PathBuf, bool)> {
        let from_index = self.index.caught_up().changed_paths.replace(Vec::new());
        let from_store = self.with_store(|store| store.changed_paths.replace(Vec::new())).flatten();
        from_index.into_iter().chain(from_store).flatten().collect()
    }

    pub(super) fn lacks_xattr(&self, inode: Inode, name: &OsStr) -> bool {
        let max_age = if self.tier.health.is_unresponsive() { Age::Old } else { Age::Fresh };
        xattr_bit(name).and_then(|bit| self.with_store(|store| store.attrs.lacks_xattr(inode, bit, max_age)))
            == Some(true)
    }

    /// Reads an xattr of the file `inode` through `fd`, and caches the absence of a common one.
    pub fn get_xattr(&self, fd: &dyn Descriptor, inode: Inode, name: &OsStr) -> Result<Vec<u8>> {
        let stamp = self.stamp();
        match (fd.get_xattr(name), xattr_bit(name)) {
            // The kernel would take "not supported" for an ACL as a failed permission check.
            (Err(errno!(NODATA | OPNOTSUPP)), Some(bit)) => {
                self.with_store(|store| store.attrs.store_absent_xattr(inode, stamp, bit));
                Err(Errno::NODATA.into())
            }
            (outcome, _) => outcome,
        }
    }

    /// Asks the tier what is at `path`.
    pub(super) fn fetch(&self, path: &Path) -> Result<Option<Attr>> {
        Ok(self.fetch_with_ancestors(path)?.map(|(_, attr)| attr))
    }

    /// Fills in each of `attrs` that is `None` from the entry of `dir` with the matching name, unless the entry is
    /// gone or is a directory.
    pub(super) fn fetch_files(&self, dir: &Path, names: &[Arc<OsStr>], attrs: &mut [Option<Attr>]) -> Result<()> {
        let (stamp, fs) = (self.stamp(), &self.tier.fs);
        let fd = fs.resolve_dir(dir)?;
        for (name, attr) in names.iter().zip(attrs).filter(|(_, attr)| attr.is_none()) {
            *attr = fd.stat_at(name, Freshness::Normal).ok().filter(|attr| !attr.is_dir());
            if attr.is_some() {
                self.store(&dir.join(&**name), stamp, attr.as_ref());
            }
        }
        Ok(())
    }

    /// Asks the tier for the entries of the directory at `path`. `None` if there is no such directory.
    pub(super) fn fetch_listing(&self, path: &Path) -> Result<Option<Vec<Entry>>> {
        let started = Instant::now();
        let fetch = || Ok::<_, Error>(self.fetch_with_ancestors(path)?.filter(|(_, attr)| attr.is_dir()));
        let Some((mut dir, mut attr)) = fetch()? else { return Ok(None) };
        // Listing a directory of autofs must set off its automount, as it would for a program.
        if attr.inode.volume != ROOT_VOLUME {
            let entered = if_present(self.tier.fs.resolve_dir(path).and_then(|dir| self.tier.fs.stat(&*dir)))?;
            if entered.is_none_or(|entered| entered.inode != attr.inode) {
                self.invalidate(path);
                let Some(found) = fetch()? else { return Ok(None) };
                (dir, attr) = found;
            }
        }
        let stamp = self.stamp();
        let Some(entries) = if_present(self.tier.fs.read_dir(&*dir, path))? else {
            self.invalidate(path);
            return Ok(None);
        };
        // Another directory may have taken the path between opening and listing.
        self.with_store(|store| {
            if matches!(store.look_up(path), Cached::Present { attr: Some(cached), .. } if cached.inode == attr.inode) {
                store.store_listing(path, stamp, &entries, started.elapsed());
            }
        });
        self.index.compare_listing(path, &entries);
        Ok(Some(entries))
    }

    /// Blocks. Call this when the pool has made `path` on a remote tier. While a tree is being made, a new directory is
    /// cached as empty, which spares a round trip for each name that is made in it.
    pub(super) fn note_made(&self, path: &Path, is_dir: bool) {
        self.with_store(Store::note_made);
        if is_dir && self.is_making_tree() && self.fetch(path).is_ok() {
            self.with_store(|store| store.store_listing(path, store.stamp(), &[], Duration::ZERO));
        }
    }

    /// Whether the pool is making one name after another on this tier, which is remote.
    pub fn is_making_tree(&self) -> bool {
        self.with_store(|store| store.is_making_tree()) == Some(true)
    }

    fn stamp(&self) -> Stamp {
        self.with_store(|store| store.stamp()).unwrap_or(0)
    }

    /// The store takes a name only if it has the name's directory, so the missing ancestors are fetched first.
    fn fetch_with_ancestors(&self, path: &Path) -> Result<Option<(Fd, Attr)>> {
        let missing: Option<Vec<&Path>> =
            self.with_store(|store| path.ancestors().skip(1).take_while(|dir| !store.holds_dir(dir)).collect());
        for dir in missing.unwrap_or_default().into_iter().rev() {
            if !self.fetch_one(dir)?.is_some_and(|(_, attr)| attr.is_dir()) {
                return Ok(None);
            }
        }
        self.fetch_one(path)
    }

    fn fetch_one(&self, path: &Path) -> Result<Option<(Fd, Attr)>> {
        let (mut stamp, fs) = (self.stamp(), &self.tier.fs);
        let mut found = if_present(fs.resolve_fresh(path).and_then(|fd| fs.stat(&*fd).map(|attr| (fd, attr))))?;
        if path.as_os_str().is_empty() && found.as_ref().is_none_or(|(_, root)| root.links == 0) {
            return Err(Error::because(Errno::IO, "the tier's top directory was deleted"));
        }
        if let Some((fd, attr)) = found.as_mut().filter(|(_, attr)| attr.is_dir()) {
            // A filesystem that is mounted inside the tier may be one that reports no changes.
            let watchable = (!fs.trust_of(attr.inode).is_remote).then_some(&**fd);
            let added = self.with_store(|store| Some((store.add_dir(path, stamp, watchable)?, store.stamp())));
            if let Some((is_watched, new_stamp)) = added.flatten() {
                stamp = new_stamp;
                // A change just before the watch began would otherwise never be seen.
                if is_watched {
                    *attr = fs.stat(&**fd)?;
                }
            }
        }
        self.store(path, stamp, found.as_ref().map(|(_, attr)| attr));
        Ok(found)
    }

    fn store(&self, path: &Path, stamp: Stamp, found: Option<&Attr>) {
        if self.with_store(|store| store.store(path, stamp, found)).is_some() {
            self.index.compare(path, found);
        }
    }
}
