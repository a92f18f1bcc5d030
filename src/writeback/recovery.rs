//! Finding pending files on their tier after a restart or a remount, and putting their names as the journal has them.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::journal::crash_point;
use super::open_file::{FileCache, OpenFile};
use super::pending::Pending;
use super::plan::Failure;
use super::state::{Event, Phase};
use super::store::{Store, on_tier};
use crate::backend::{Attr, Fd, NewObject, OFlags};
use crate::base::{Errno, Error, Result, errno};
use crate::metadata::Tree;
use crate::runtime::sync::Mutex;
use crate::runtime::{Class, Instant};
use crate::tier::{Tier, TierFd, TierId, trust_at};

pub struct Recovery {
    store: Arc<Store>,
    cache: Arc<dyn FileCache>,
    /// For each tier, the mount generation in which its pending files were last looked for.
    generations: Mutex<FxHashMap<TierId, u32>>,
}

impl Recovery {
    pub(super) fn new(store: Arc<Store>, cache: Arc<dyn FileCache>) -> Self {
        Self { store, cache, generations: Mutex::default() }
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
        let (store, owned) = (self.store.clone(), pending.clone());
        let reopen = on_tier(tree, Class::Change, move |tree| {
            let (fd, attr) = reopen(&store, tree, &owned)?;
            Ok((tree.open_file(TierFd::new(&tree.tier, fd), &attr, true), attr.inode))
        });
        let (file, inode) = reopen.await?;
        let cached = self.cache.file(&tree.tier, inode, Some(&pending.place.path));
        let open = OpenFile { tree: tree.clone(), inode, file: Arc::new(file), cached };
        let mut locked = pending.lock();
        let mut registry = self.store.registry.lock();
        registry.set_key(pending, locked.open.as_ref().map(OpenFile::key), open.key());
        registry.mark_reconciled(pending);
        let old = locked.open.replace(open);
        drop((registry, locked));
        drop(old);
        Ok(())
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

/// Blocks. Opens the file at the pending file's path for writing, making the file first if the tier has lost it.
fn reopen(store: &Store, tree: &Tree, pending: &Arc<Pending>) -> Result<(Fd, Attr), Failure> {
    let (fs, path) = (&tree.tier.fs, &pending.place.path);
    // Only a reboot or a remount can have made the tier lose a new file. After a mere restart of the daemon, a file
    // that is missing was deleted by someone.
    let remade_with = {
        let locked = pending.lock();
        locked.state.record().made.filter(|_| locked.state.is_from_earlier_boot() || locked.open.is_some())
    };
    let found = match (fs.resolve_fresh(path), remade_with) {
        (Err(errno!(NOENT)), Some(mode)) => {
            tree.names.make(path, &NewObject::File(OFlags::WRONLY), mode, 0).map(|(fd, _)| fd)
        }
        (found, _) => found,
    };
    let found = match found {
        Err(errno!(NOENT | NOTDIR)) => return Err(Failure::Conflict),
        found => found?,
    };
    let (attr, trust) = (fs.stat_from_server(&*found)?, trust_at(&*found));
    // An earlier file with the same name may still be waiting to be unlinked. Finding that file is no outside change.
    let is_found = |file: &Arc<Pending>| file.lock().state.is_same_file(&attr, trust);
    let namesakes = store.registry.lock().unreconciled_at(path);
    if !is_found(pending) && namesakes.iter().any(|other| other.place == pending.place && is_found(other)) {
        return Err(Error::from(Errno::BUSY).into());
    }
    if pending.lock().state.is_remade(&attr, remade_with) {
        crash_point("remade");
    }
    store.send(pending, Event::Reopened { attr: &attr, trust, remade_with, now: Instant::now() })?;
    let fd = match found.reopen(OFlags::WRONLY) {
        // A program may create a file read-only, and then write to it.
        Err(errno!(ACCESS)) if attr.permissions & 0o200 == 0 => {
            store.about_to_touch(pending, true)?;
            found.chmod(attr.permissions | 0o200)?;
            let fd = found.reopen(OFlags::WRONLY);
            found.chmod(attr.permissions).and(fd)?
        }
        fd => fd?,
    };
    Ok((fd, attr))
}

/// Blocks. Returns false if the tier still has the file, and forbids unlinking it.
fn unlink_if_left(store: &Store, tree: &Tree, pending: &Arc<Pending>) -> Result<bool, Failure> {
    let fs = &tree.tier.fs;
    let attr = match fs.resolve(&pending.place.path) {
        Err(errno!(NOENT | NOTDIR)) => return Ok(true),
        found => fs.stat(&*found?)?,
    };
    let trust = fs.trust_of(attr.inode);
    let (is_left, is_changed) = {
        let state = &pending.lock().state;
        (state.is_same_file(&attr, trust), attr.ctime.as_nanos() > state.record().base.ctime)
    };
    // If the inode is pending itself, a newer file has been given the same number.
    if !is_left || store.find((tree.tier.id, attr.inode)).is_some() {
        return Ok(true);
    }
    if is_changed {
        return Err(Failure::Conflict);
    }
    match tree.names.remove(&pending.place.path, false) {
        Err(errno!(PERM | ACCESS)) => return Ok(false),
        outcome => outcome?,
    }
    store.tell(pending, Event::UnlinkedAgain { now: Instant::now() });
    crash_point("unlinked");
    Ok(true)
}
