//! Journaling a pending file's creation, renaming and unlinking, so that none waits for a sync of the file's tier.
//!
//! The tier gets each change at once, but only as far as the kernel's memory. The journal keeps each change until the
//! directory has been synced, and recovery repeats the change if a power cut comes first. This is for local tiers only,
//! since a server makes names durable by itself.
//!
//! An unlinked file stays pending, since someone may have it open. The daemon's descriptor also keeps the file's inode
//! number from going to a new file, which recovery would take for the old one.

use std::path::Path;
use std::sync::Arc;

use super::barrier::{BarrierLock, Barriers};
use super::batch::{Purpose, write_changes};
use super::intake::Intake;
use super::journal::{Base, crash_point};
use super::open_file::{FileKey, OpenFile};
use super::pending::{Pending, Place};
use super::state::{Event, Phase};
use super::store::Store;
use crate::backend::{Attr, Caller, Inode, Kind};
use crate::base::{Error, Result, errno};
use crate::names::Tree;
use crate::runtime::{Class, Instant, wall_clock};
use crate::tier::Tier;

/// Whether the journal may answer for the name of the file `inode`, or for the names in that directory.
fn journals_names(tier: &Tier, inode: Inode) -> bool {
    let trust = tier.fs.trust_of(inode);
    // If a mount inside the tier were missing at recovery, its new files would be made on the bare mountpoint.
    tier.config().write_back && !trust.is_remote && trust.keeps_inode_numbers() && tier.fs.volume_tag(inode).is_none()
}

/// Whether a change that has failed with `error` may have been made after all, or may still be.
fn may_yet_land(error: &Error) -> bool {
    matches!(error, errno!(TIMEDOUT | IO))
}

pub struct Names {
    store: Arc<Store>,
    intake: Arc<Intake>,
    barriers: Arc<Barriers>,
}

impl Names {
    pub(super) fn new(store: Arc<Store>, intake: Arc<Intake>, barriers: Arc<Barriers>) -> Self {
        Self { store, intake, barriers }
    }

    /// Makes a file pending that has just been made at `path`, if every other change to its directory is durable. So
    /// this does anything only in directories in which programs sync.
    pub async fn note_created(&self, open: &OpenFile, path: &Path, attr: &Attr) {
        let (tier, dir_syncs) = (&open.tree.tier, &open.tree.dir_syncs);
        // Recovery makes a file again from nothing but its mode and its writer.
        let is_plain = open.file.is_writable() && !attr.is_privileged() && attr.uid == Caller::current().uid;
        if !(is_plain
            && journals_names(tier, attr.inode)
            && self.intake.has_room(tier, 0)
            && dir_syncs.mark_journaled(path))
        {
            return;
        }
        let lock = BarrierLock::take(open.cached.clone()).await;
        match self.intake.register(open, path, attr, Some(attr.permissions), &lock) {
            Some(pending) if self.journal_name(&pending, false).await.is_ok() => {
                self.store.tell(&pending, Event::BaseJournaled);
            }
            _ => dir_syncs.mark_unsynced(path.parent().unwrap_or(path)),
        }
    }

    /// Awaits `unlink`, which takes the name `path` from the regular file with `attr`. The unlink is journaled if it
    /// can be; otherwise the file is destaged first. The caller holds the path's lock exclusively.
    pub async fn unlink<T>(
        &self,
        tree: &Arc<Tree>,
        path: &Path,
        attr: &Attr,
        unlink: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let pending = self.store.find((tree.tier.id, attr.inode));
        // A FUSE daemon hides a file that is unlinked while open, and deletes it at its last close. If that close
        // crosses the unlink, the hidden file stays for good. So the destage below must not be what closes the file.
        let _open = pending.as_ref().and_then(|pending| pending.open_on(&tree.tier)).filter(|open| {
            let trust = open.file.trust();
            trust.is_remote && !trust.is_kernel_client()
        });
        if let Some(pending) =
            pending.filter(|pending| pending.place().path == path && journals_names(&tree.tier, attr.inode))
        {
            let _destaging = pending.destaging.lock().await;
            if self.is_last_name(tree, &pending).await? {
                // The journal hears first: recovery would take a file that is gone unannounced for an outside change.
                self.store.tell(&pending, Event::UnlinkIntended);
                if self.journal_name(&pending, true).await.is_ok() {
                    crash_point("unlinking");
                    let outcome = unlink.await;
                    return self.end_unlink(tree, &pending, outcome).await;
                }
                let _ = self.withdraw(&pending, Event::UnlinkWithdrawn).await;
            }
        }
        let destage = async {
            self.barriers.destage_tree(tree, path).await?;
            self.barriers.pass(tree, attr.inode).await.map(drop)
        };
        match (destage.await, self.store.find((tree.tier.id, attr.inode))) {
            (Ok(()), _) => unlink.await,
            // Deleting a file must work on a full tier. A crash just after the unlink only has the writes set aside.
            (Err(errno!(NOSPC | DQUOT)), Some(pending)) if attr.links == 1 => {
                let _destaging = pending.destaging.lock().await;
                let output = unlink.await?;
                if pending.lock().state.phase() != Phase::Retired {
                    self.note_unlinked(&pending).await;
                }
                Ok(output)
            }
            (Err(error), _) => Err(error),
        }
    }

    /// For a file that has just lost its name on the tier, in a way that the journal need not hear of durably.
    async fn note_unlinked(&self, pending: &Arc<Pending>) {
        self.store.tell(pending, Event::UnlinkIntended);
        self.store.tell(pending, Event::Unlinked { now: Instant::now() });
        let _ = self.journal_name(pending, false).await;
    }

    /// Awaits `rename`, which renames the regular file with `attr` within its directory, in place of the one with
    /// `replaced`. That is how programs save a file. `None`, with nothing done, unless the journal has all of the file
    /// and can take the rename. The caller holds both paths' locks exclusively.
    pub async fn rename<T>(
        &self,
        tree: &Arc<Tree>,
        (from, attr): (&Path, &Attr),
        (to, replaced): (&Path, Option<&Attr>),
        rename: impl Future<Output = Result<T>>,
    ) -> Option<Result<T>> {
        let find = |attr: &Attr| self.store.find((tree.tier.id, attr.inode));
        let (pending, old) = (find(attr)?, replaced.and_then(find));
        let is_plain = |attr: &Attr| attr.kind == Kind::RegularFile && attr.links == 1 && attr.born.is_some();
        let is_possible = journals_names(&tree.tier, attr.inode)
            && self.intake.has_room(&tree.tier, 0)
            && from.parent() == to.parent();
        if !is_possible || !is_plain(attr) || !replaced.is_none_or(is_plain) || pending.place().path != from {
            return None;
        }
        // Recovery can repeat the rename only if a power cut leaves both names as the journal expects them.
        let dir = pending.place().dir().to_owned();
        let is_durable = tree.call(Class::Query, move |tree| {
            Ok(tree.dir_syncs.is_durable(&dir, &tree.tier.fs.stat(&*tree.tier.fs.resolve(&dir)?)?))
        });
        is_durable.await.ok().filter(|is_durable| *is_durable)?;
        let _destaging = pending.destaging.lock().await;
        let _destaging_old = match &old {
            Some(old) => Some(old.destaging.lock().await),
            None => None,
        };
        let old = old.filter(|old| old.lock().state.phase() != Phase::Retired);
        let named = self.store.registry.lock().named(&Place::new(&tree.tier, to));
        let (open, changes) = (pending.open_on(&tree.tier)?, {
            let state = &pending.lock().state;
            let is_new = state.accepts_writes() && state.record().made.is_some() && state.record().renamed.is_none();
            is_new.then(|| state.extents().changes())?
        });
        if named.map(|named| named.id) != old.as_ref().map(|old| old.id) {
            return None;
        }
        if let Some(old) = &old {
            self.is_last_name(tree, old).await.ok().filter(|is_last| *is_last)?;
        }
        // The tier gets the bytes before the name, so whoever reads it directly never finds the saved file empty.
        let write_ahead = write_changes(&self.store, &pending, &open, &changes, Purpose::WriteAhead);
        pending.writer().scope(write_ahead).await.ok()?;
        self.store.tell(&pending, Event::WrittenAhead);
        // A destage may have changed the old file since the caller looked at it.
        let replaced = replaced.map(|attr| match &old {
            Some(old) => old.lock().state.record().base,
            None => Base::of(&self.store.registry.lock().latest((tree.tier.id, attr.inode), *attr)),
        });
        self.store.tell(&pending, Event::RenameIntended { to, replaced });
        if let Err(error) = self.journal_name(&pending, true).await {
            // A full journal has not taken the rename, so there is nothing in it to withdraw.
            let is_withdrawn =
                self.withdraw(&pending, Event::RenameWithdrawn).await.is_ok() || matches!(error, errno!(NOSPC));
            return (!is_withdrawn).then_some(Err(error));
        }
        crash_point("renaming");
        let outcome = rename.await;
        if let Err(error) = &outcome {
            if let Some(old) = old.as_ref().filter(|_| may_yet_land(error)) {
                self.store.tell(old, Event::UnlinkInDoubt);
            }
            return Some(self.withdraw(&pending, Event::RenameWithdrawn).await.and(outcome));
        }
        tree.dir_syncs.mark_journaled(to);
        self.store.tell(&pending, Event::Renamed { now: Instant::now() });
        if let Some(old) = &old {
            self.note_unlinked(old).await;
        }
        self.store.registry.lock().rename(&pending, to);
        Some(outcome)
    }

    /// Takes back an unlink or a rename that the journal may have.
    async fn withdraw(&self, pending: &Arc<Pending>, withdrawal: Event<'_>) -> Result<()> {
        self.store.tell(pending, withdrawal);
        let outcome = self.journal_name(pending, true).await;
        if outcome.as_ref().is_err_and(may_yet_land) {
            self.store.tell(pending, Event::WithdrawalFailed);
        }
        outcome
    }

    /// Whether the file has only one name, and has been changed by nobody else.
    async fn is_last_name(&self, tree: &Tree, pending: &Arc<Pending>) -> Result<bool> {
        let Some(open) = pending.open_on(&tree.tier) else { return Ok(false) };
        let attr = tree.tier.call(Class::Change, move |_| open.file.stat_from_server()).await?;
        Ok(self
            .store
            .decide(pending, Event::UnlinkChecked { attr: &attr, trust: tree.tier.fs.trust_of(attr.inode) })
            .is_ok())
    }

    async fn end_unlink<T>(&self, tree: &Tree, pending: &Arc<Pending>, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            if may_yet_land(error) {
                self.store.tell(pending, Event::UnlinkInDoubt);
            }
            return self.withdraw(pending, Event::UnlinkWithdrawn).await.and(outcome);
        }
        tree.dir_syncs.mark_journaled(&pending.place().path);
        self.store.tell(pending, Event::Unlinked { now: Instant::now() });
        outcome
    }

    async fn journal_name(&self, pending: &Arc<Pending>, durably: bool) -> Result<()> {
        let (pending, class) = (pending.clone(), if durably { Class::Long } else { Class::Change });
        self.store.on_ssd(class, move |store| store.send(&pending, Event::NameChanging { durably })).await
    }

    /// The kernel has forgotten the file. If the file is unlinked, its pending writes need never reach the tier.
    pub fn forget(&self, key: FileKey) {
        if let Some(pending) = self.store.find(key) {
            self.store.tell(&pending, Event::Forgotten);
            if pending.lock().state.is_due(Instant::now(), false) {
                self.store.destage_wanted.raise();
            }
        }
    }

    /// Makes the changes of names that the journal has taken durable.
    pub async fn sync(&self) -> Result<()> {
        self.store.sync_journal().await
    }

    /// Advances a pending file's ctime, which is all that a `chown` to the file's own owner does. Returns false if that
    /// must be left to the tier.
    pub fn touch(&self, key: FileKey) -> bool {
        let Some(pending) = self.store.find(key) else { return false };
        let locked = pending.lock();
        // The tier's ctime will pass the new one at the next destage. A destage that is running may have set it
        // already.
        let can_wait = locked.state.phase() == Phase::Accepting && locked.state.has_work();
        let Some(_destaging) = can_wait.then(|| pending.destaging.try_lock()).flatten() else { return false };
        self.store.tell_locked(&pending, locked, Event::Touched { now_nanos: wall_clock() });
        true
    }
}
