//! Finding pending files on their tier after a restart or a remount, and putting their names as the journal has them.

use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::open_file::{FileCache, OpenFile};
use super::pending::Pending;
use super::plan::Failure;
use super::reconcile::{find, reopen, unlink_if_left};
use super::search::{Sightings, search};
use super::state::{Event, Phase};
use super::store::{Store, on_tier};
use crate::base::{Errno, Error, Result};
use crate::names::Tree;
use crate::runtime::Class;
use crate::runtime::sync::Mutex;
use crate::tier::{Tier, TierFd, TierId};

/// Every use of a name waits for the search, so it must end.
const MAX_SEARCHED_DIRS: usize = 2000;

pub struct Recovery {
    store: Arc<Store>,
    cache: Arc<dyn FileCache>,
    /// For each tier, the mount generation in which its pending files were last looked for.
    generations: Mutex<FxHashMap<TierId, u32>>,
    /// The tier and the mount generation of the last wide search, and what it found.
    last_search: Mutex<Option<((TierId, u32), Sightings)>>,
}

impl Recovery {
    pub(super) fn new(store: Arc<Store>, cache: Arc<dyn FileCache>) -> Self {
        Self { store, cache, generations: Mutex::default(), last_search: Mutex::default() }
    }

    /// Whether `tier` has come, or been remounted, since `run` last looked at it.
    pub fn is_needed(&self, tier: &Tier) -> bool {
        let generation = tier.fs.generation();
        !tier.health.is_offline() && self.generations.lock().get(&tier.id) != Some(&generation)
    }

    /// On each tier that needs it, puts the journal's names in place, and opens the pending files so that they are
    /// known by inode. What fails here is tried again, and reported, by the file's next destage.
    pub async fn run(&self, trees: &[Arc<Tree>]) {
        for tree in trees.iter().filter(|tree| self.is_needed(&tree.tier)) {
            let generation = tree.tier.fs.generation();
            for pending in self.store.all().iter().filter(|pending| pending.is_on(&tree.tier)) {
                let _destaging = pending.destaging.lock().await;
                let _ = pending.writer().scope(self.recover_file(tree, pending)).await;
            }
            if !tree.tier.health.is_offline() {
                self.generations.lock().insert(tree.tier.id, generation);
            }
        }
    }

    async fn recover_file(&self, tree: &Arc<Tree>, pending: &Arc<Pending>) -> Result<(), Failure> {
        let is_unlinked = || pending.lock().state.record().removed;
        if pending.lock().state.phase() == Phase::Retired || pending.open_on(&tree.tier).is_some() {
            return Ok(());
        }
        self.store.registry.lock().mark_unreconciled(pending);
        if is_unlinked() {
            self.unlink_again(tree, pending).await?;
        }
        // The tier may have forbidden the unlink, and the file then has its name again.
        if !is_unlinked() {
            self.open(tree, pending).await?;
        }
        Ok(())
    }

    /// Makes sure that the file is open on the tier's current mount. After a restart or a remount, it is opened by
    /// path.
    pub(super) async fn open(&self, tree: &Arc<Tree>, pending: &Arc<Pending>) -> Result<(), Failure> {
        if pending.open_on(&tree.tier).is_some() {
            return Ok(());
        }
        self.follow_if_moved(tree, pending).await?;
        let (store, owned) = (self.store.clone(), pending.clone());
        let reopen = on_tier(tree, Class::Change, move |tree| {
            let (fd, attr) = reopen(&store, tree, &owned)?;
            Ok((tree.open_file(TierFd::new(&tree.tier, fd), &attr, true), attr.inode))
        });
        let (file, inode) = reopen.await?;
        let cached = self.cache.file(&tree.tier, inode, Some(&pending.place().path));
        let open = OpenFile { tree: tree.clone(), inode, file: Arc::new(file), cached };
        let mut locked = pending.lock();
        let mut registry = self.store.registry.lock();
        registry.set_key(pending, locked.open.as_ref().map(OpenFile::key), open.key());
        registry.mark_reconciled(pending);
        let old = locked.open.replace(open);
        locked.update_reservation();
        drop((registry, locked));
        drop(old);
        Ok(())
    }

    /// If the file is not at its path, looks for it by its inode number, and takes on the name that it has now.
    async fn follow_if_moved(&self, tree: &Arc<Tree>, pending: &Arc<Pending>) -> Result<()> {
        let (place, record) = (pending.place(), pending.lock().state.record().clone());
        let is_at = |path: &Path| {
            let (path, base) = (path.to_owned(), record.base);
            tree.call(Class::Query, move |tree| Ok(find(tree, &path, &base)?.is_some()))
        };
        let (trust, is_from_earlier_boot) = (tree.tier.fs.root_trust(), pending.lock().state.is_from_earlier_boot());
        // Within one tick of a coarse clock, a new file can get both the number and the birth time of a deleted one, which
        // a power cut then brings back. The journal has all of a new file, and so can make it again.
        let may_have_a_double = !trust.tick.is_zero() && is_from_earlier_boot && record.made.is_some();
        let can_be_followed = trust.keeps_inode_numbers() && record.renamed.is_none() && !may_have_a_double;
        if !can_be_followed || is_at(&place.path).await? {
            return Ok(());
        }
        let mut found = search(tree, place.dir(), &[record.base.inode].into_iter().collect(), 1).await?;
        // After a power cut, a new or unsynced file is far more likely to be lost than moved.
        let is_likely_lost = is_from_earlier_boot && (record.made.is_some() || record.is_unsynced);
        if found.is_empty() && !is_likely_lost {
            found = self.search_widely(tree, place.dir()).await?;
        }
        for path in found.remove(&record.base.inode).unwrap_or_default() {
            if is_at(&path).await? && self.store.registry.lock().rename(pending, &path) {
                self.store.tell(pending, Event::Moved(&path));
                break;
            }
        }
        Ok(())
    }

    /// One search on each mount serves all of its pending files.
    async fn search_widely(&self, tree: &Arc<Tree>, start: &Path) -> Result<Sightings> {
        let mount = (tree.tier.id, tree.tier.fs.generation());
        if let Some((_, found)) = self.last_search.lock().as_ref().filter(|(searched, _)| *searched == mount) {
            return Ok(found.clone());
        }
        let wanted = self.store.all().iter().map(|pending| pending.lock().state.record().base.inode).collect();
        let found = search(tree, start, &wanted, MAX_SEARCHED_DIRS).await?;
        *self.last_search.lock() = Some((mount, found.clone()));
        Ok(found)
    }

    /// Unlinks a file that the journal has as unlinked, if the tier still has the file. If the tier forbids that, the
    /// file keeps its name and its writes.
    pub(super) async fn unlink_again(&self, tree: &Arc<Tree>, pending: &Arc<Pending>) -> Result<(), Failure> {
        // A file that has been open all along was unlinked on this very mount.
        if pending.open_on(&tree.tier).is_some() {
            return Ok(());
        }
        let (store, owned) = (self.store.clone(), pending.clone());
        if on_tier(tree, Class::Change, move |tree| unlink_if_left(&store, tree, &owned)).await? {
            self.store.registry.lock().mark_reconciled(pending);
            return Ok(());
        }
        // The original unlink may have been forbidden too, with a crash before its record was withdrawn. But if a newer
        // file has the name, the original unlink did succeed.
        if !self.store.registry.lock().list_as_named(pending) {
            return Err(Error::from(Errno::PERM).into());
        }
        self.store.tell(pending, Event::UnlinkWithdrawn);
        let pending = pending.clone();
        Ok(self
            .store
            .on_ssd(Class::Long, move |store| store.send(&pending, Event::NameChanging { durably: true }))
            .await?)
    }
}
