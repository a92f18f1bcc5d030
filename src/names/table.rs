//! Filling a tier's table of names from the tier.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::attr_store::{Age, Stamp};
use super::index::Scope;
use super::indexed::Index;
use super::overlay::{Cached, Overlay};
use super::tables::{SharedTables, Tables};
use crate::backend::{
    ACCESS_ACL, Attr, DEFAULT_ACL, Descriptor, Fd, Freshness, Inode, Interest, Kind, NameChange, ROOT_VOLUME,
};
use crate::base::{Errno, Error, Result, TTL, errno};
use crate::runtime::Instant;
use crate::tier::{Entry, Tier};
use crate::watch::{Change, Subscriber};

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
pub struct NameTable {
    tier: Arc<Tier>,
    pub(super) tables: Arc<SharedTables>,
    /// The records of whole directories. They are asked before the overlay.
    pub index: Index,
}

/// While this lives, the cache trusts no answer for longer than the TTL, whatever the tier's `recheck` says.
pub struct StrictGuard(Arc<NameTable>);

impl Drop for StrictGuard {
    fn drop(&mut self) {
        self.0.index.strict_count.fetch_sub(1, Ordering::Relaxed);
    }
}

impl NameTable {
    pub(super) fn new(tier: Arc<Tier>) -> Self {
        let tables = SharedTables::new(tier.clone());
        Self { index: Index::new(tier.clone(), tables.clone()), tables, tier }
    }

    pub fn be_strict(self: &Arc<Self>) -> StrictGuard {
        self.index.strict_count.fetch_add(1, Ordering::Relaxed);
        StrictGuard(self.clone())
    }

    /// False for an SSD, which is as quick to ask as a cache.
    pub(super) fn is_enabled(&self) -> bool {
        !self.tier.is_ssd()
    }

    /// Runs `work` on the overlay, once that has every change so far. `None` for an SSD.
    pub(super) fn with_overlay<T>(&self, work: impl FnOnce(&mut Overlay) -> T) -> Option<T> {
        if !self.is_enabled() {
            return None;
        }
        let is_strict = self.index.strict_count.load(Ordering::Relaxed) > 0;
        let lifetime = if is_strict { TTL } else { self.tier.recheck().lifetime() };

        let Tables { records, overlay, .. } = &mut *self.tables.caught_up();
        // The overlay gets the part of `metadata_memory` that the records leave. An index of the whole tier needs little help.
        let memory = records.settings.memory;
        let left = if records.settings.scope == Scope::All { 0 } else { memory.saturating_sub(records.weight()) };
        (overlay.max_bytes, overlay.attrs.lifetime) = (left.max(memory / 8), lifetime);
        let output = work(overlay);

        for dir in std::mem::take(&mut overlay.evicted_listings) {
            records.want(&dir);
            if records.has_scans() {
                self.index.wake_indexer();
            }
        }
        Some(output)
    }

    /// What the overlay has at `path`. A local file's old attributes are renewed if the kernel has the file in its memory.
    pub(super) fn look_up_in_overlay(&self, path: &Path) -> Option<Cached> {
        let (cached, stamp) = self.with_overlay(|overlay| (overlay.look_up(path), overlay.stamp()))?;
        if let Cached::Present { kind, attr: Some(old), age: Age::Old } = cached
            && kind != Kind::Directory
            && let Some(attr) = self.tier.stat_in_memory(path).filter(|attr| old.identity().matches(attr))
        {
            self.store(path, stamp, Some(&attr));
            return Some(Cached::Present { kind, attr: Some(attr), age: Age::Fresh });
        }
        Some(cached)
    }

    /// Whether an answer about `path` may be older than the TTL and yet have no watch behind it.
    pub fn lacks_watch(&self, path: &Path) -> bool {
        self.with_overlay(|overlay| overlay.lacks_watch(path)) == Some(true)
    }

    /// The names that other programs have made or renamed to of late, the newest first. Empty unless the tier is indexed.
    pub fn recent_arrivals(&self) -> Vec<PathBuf> {
        self.tables.caught_up().arrivals.iter().cloned().collect()
    }

    /// Forgets everything.
    pub fn close(&self) {
        self.with_overlay(Overlay::clear);
    }

    /// Forgets what is at and beneath `path`.
    pub fn invalidate(&self, path: &Path) {
        self.tier.announce(Change::Name(path.to_owned(), NameChange::Unknown));
    }

    /// Invalidates a file's cached attributes if `attr`, which was read past the table, contradicts them.
    pub fn compare(&self, path: Option<&Path>, attr: &Attr) {
        let check = |overlay: &mut Overlay| {
            if overlay.attrs.contradicts(attr) {
                overlay.inode_changed(attr.inode);
            }
        };
        if let Some(((), path)) = self.with_overlay(check).zip(path) {
            self.index.compare(path, Some(attr));
        }
    }

    /// Frees the memory that a regular file's name and attributes take.
    pub fn evict_file(&self, path: &Path) {
        self.with_overlay(|overlay| overlay.evict_file(path));
    }

    pub(super) fn lacks_xattr(&self, inode: Inode, name: &OsStr) -> bool {
        let max_age = if self.tier.health.is_unresponsive() { Age::Old } else { Age::Fresh };
        xattr_bit(name).and_then(|bit| self.with_overlay(|overlay| overlay.attrs.lacks_xattr(inode, bit, max_age)))
            == Some(true)
    }

    /// Reads an xattr of the file `inode` through `fd`, and caches the absence of a common one.
    pub fn get_xattr(&self, fd: &dyn Descriptor, inode: Inode, name: &OsStr) -> Result<Vec<u8>> {
        let stamp = self.stamp();
        match (fd.get_xattr(name), xattr_bit(name)) {
            // The kernel would take "not supported" for an ACL as a failed permission check.
            (Err(errno!(NODATA | OPNOTSUPP)), Some(bit)) => {
                if !self.tier.writers.has(inode) {
                    self.with_overlay(|overlay| overlay.attrs.store_absent_xattr(inode, stamp, bit));
                }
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
        self.with_overlay(|overlay| {
            if matches!(overlay.look_up(path), Cached::Present { attr: Some(cached), .. } if cached.inode == attr.inode)
            {
                overlay.store_listing(path, stamp, &entries, started.elapsed());
            }
        });
        self.index.compare_listing(path, &entries);
        Ok(Some(entries))
    }

    /// Blocks. Call this when the pool has made `path` on a remote tier. While a tree is being made, a new directory is
    /// cached as empty, which spares a round trip for each name that is made in it.
    pub fn note_made(&self, path: &Path, is_dir: bool) {
        self.with_overlay(Overlay::note_made);
        if is_dir && self.is_making_tree() && self.fetch(path).is_ok() {
            self.with_overlay(|overlay| overlay.store_listing(path, overlay.stamp(), &[], Duration::ZERO));
        }
    }

    /// Whether the pool is making one name after another on this tier, which is remote.
    pub fn is_making_tree(&self) -> bool {
        self.with_overlay(|overlay| overlay.is_making_tree()) == Some(true)
    }

    fn stamp(&self) -> Stamp {
        self.with_overlay(|overlay| overlay.stamp()).unwrap_or(0)
    }

    /// The store takes a name only if it has the name's directory, so the missing ancestors are fetched first.
    fn fetch_with_ancestors(&self, path: &Path) -> Result<Option<(Fd, Attr)>> {
        let missing: Option<Vec<&Path>> =
            self.with_overlay(|overlay| path.ancestors().skip(1).take_while(|dir| !overlay.holds_dir(dir)).collect());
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
            let trust = fs.trust_of(attr.inode);
            let watch = || {
                let is_watchable = trust.reports_changes && !trust.is_remote;
                is_watchable
                    .then(|| fs.watcher.watch_dir(Subscriber::Names, Interest::Entries, path, attr.inode, &**fd))?
            };
            let added = self.with_overlay(|overlay| Some((overlay.add_dir(path, stamp, watch)?, overlay.stamp())));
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
        let has_writer = || found.is_some_and(|attr| self.tier.writers.has(attr.inode));
        let store = |overlay: &mut Overlay| {
            overlay.sees_every_file = self.tier.fs.watcher.sees_every_file();
            overlay.store(path, stamp, found, has_writer());
        };
        if self.with_overlay(store).is_some() {
            self.index.compare(path, found);
        }
    }
}
