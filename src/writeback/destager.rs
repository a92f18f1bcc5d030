//! Destaging: choosing the files that are due, and carrying out the steps of each one's `Plan`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;

use super::batch::{Purpose, write_changes};
use super::journal::{Changes, Position, crash_point};
use super::open_file::FileKey;
use super::pending::Pending;
use super::plan::{Failure, Plan, Step};
use super::recovery::Recovery;
use super::rescue;
use super::state::{Event, Phase};
use super::store::Store;
use crate::backend::{Attr, Trust};
use crate::base::text::{bytes, shown};
use crate::base::{Errno, Error, Result, errno};
use crate::names::Tree;
use crate::runtime::{Class, Instant};

#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Due,
    All,
    /// All files, at an unmount.
    Last,
}

pub struct Destager {
    store: Arc<Store>,
    recovery: Arc<Recovery>,
    /// How many times writes have been set aside.
    conflicts: AtomicU64,
}

impl Destager {
    pub(super) fn new(store: Arc<Store>, recovery: Arc<Recovery>) -> Self {
        Self { store, recovery, conflicts: AtomicU64::new(0) }
    }

    /// Destages the files that `scope` says, and frees the journal's room. The error says what is left, and why.
    pub(super) async fn sweep(&self, trees: &[Arc<Tree>], scope: Scope) -> Result<(), String> {
        self.recovery.run(trees).await;
        let (store, conflicts_before, all) = (&self.store, self.conflicts.load(Ordering::Relaxed), scope != Scope::Due);
        let is_pressed = store.journal.is_half_full() || !store.journal.has_room(store.journal.size / 8);
        let is_crowded = store.registry.lock().is_crowded();
        let mut due = store.all();
        due.retain(|pending| {
            let state = &pending.lock().state;
            all || state.is_due(Instant::now(), is_pressed || (is_crowded && state.record().removed))
        });
        let mut trees = trees.to_vec();
        for pending in &due {
            // A write may have slipped into the journal while a reload was taking its tier out of the pool.
            let retired =
                pending.lock().open.as_ref().map(|open| open.tree.clone()).filter(|tree| tree.tier.health.is_retired());
            if !trees.iter().any(|tree| pending.is_on(&tree.tier)) {
                retired.map_or_else(|| store.tell(pending, Event::TierMissing), |tree| trees.push(tree));
            }
        }
        let sweep_tier = async |tree: &Arc<Tree>| {
            for pending in due.iter().filter(|pending| pending.is_on(&tree.tier)) {
                let _ = self.destage(tree, pending, false).await;
            }
        };
        join_all(trees.iter().map(sweep_tier)).await;
        for pending in due.iter().filter(|pending| pending.lock().state.problem().is_some()) {
            let (_destaging, pending, is_last) =
                (pending.destaging.lock().await, pending.clone(), scope == Scope::Last);
            if !secure_name(&pending).await && !is_last {
                continue;
            }
            let _ = store.on_ssd(Class::Long, move |store| store.send(&pending, Event::Stranded { is_last })).await;
        }
        let released = self.release_journal(all || is_pressed || due.is_empty()).await;
        let report = store.tally();
        if let Some(problem) = report.problems.first() {
            return Err(format!("{} stays in the journal; {problem}", bytes(report.pending_bytes)));
        }
        if self.conflicts.load(Ordering::Relaxed) != conflicts_before {
            let kept = store.rescued().join(", ");
            return Err(format!("a file was changed outside the pool; `tierfs rescue` has its writes, in {kept}"));
        }
        released.map_err(|error| format!("cannot clear the journal: {error}"))
    }

    /// Deletes the journal files that no pending file needs. The one being appended to goes only with `even_last`.
    pub(super) async fn release_journal(&self, even_last: bool) -> Result<()> {
        if self.store.journal.weight() == 0 && !even_last {
            return Ok(());
        }
        let release = self.store.on_ssd(Class::Long, move |store| {
            store.journal.mend()?;
            // The position is taken first, so a write that comes during the search below lies beyond it.
            let end = store.journal.position();
            let oldest_needed = |pending: &Arc<Pending>| {
                let _no_append_under_way = pending.appending.lock();
                pending.lock().state.oldest_needed()
            };
            let oldest = store.all().iter().filter_map(oldest_needed).min();
            Ok(store.journal.release(oldest.map_or(end, |oldest| oldest.min(end)), even_last)?)
        });
        release.await
    }

    /// Destages all of a tier's files, as far as that is possible.
    pub(super) async fn destage_tier(&self, tree: &Arc<Tree>) {
        for pending in self.store.all().iter().filter(|pending| pending.is_on(&tree.tier)) {
            if pending.lock().state.problem().is_none() {
                let _ = self.destage(tree, pending, false).await;
            }
        }
    }

    /// Sets aside the writes whose volume none of `trees` can reach.
    pub(super) async fn give_up(&self, trees: &[Arc<Tree>]) -> Result<()> {
        // A tier that hangs is still there, and is likely to answer again.
        let is_present = |tree: &Tree| !tree.tier.health.is_offline() || tree.tier.health.is_unresponsive();
        let is_reachable = |pending: &Pending| trees.iter().any(|tree| pending.is_on(&tree.tier) && is_present(tree));
        for pending in self.store.all().iter().filter(|pending| !is_reachable(pending)) {
            self.store.tell(pending, Event::Close);
            let _destaging = pending.destaging.lock().await;
            let (changes, is_unlinked) = {
                let state = &pending.lock().state;
                (state.extents().changes(), state.record().removed || state.phase() == Phase::Retired)
            };
            let done_before = changes.end;
            if done_before > 0 && !is_unlinked {
                self.set_aside(pending, changes, "is on a disk that is not in the pool")
                    .await
                    .map_err(Failure::into_error)?;
            }
            if pending.lock().state.phase() != Phase::Retired {
                self.finish(pending, done_before, None).await.map_err(Failure::into_error)?;
            }
        }
        self.release_journal(true).await
    }

    /// Takes the file's pending writes to its tier. For a barrier, the file is no longer pending afterwards.
    pub(super) async fn destage(&self, tree: &Arc<Tree>, pending: &Arc<Pending>, is_for_barrier: bool) -> Result<()> {
        if is_for_barrier {
            self.store.tell(pending, Event::Close);
        }
        let _destaging = pending.destaging.lock().await;
        loop {
            self.destage_once(tree, pending, is_for_barrier).await?;
            // A write that was being appended when the file was closed may have missed the first round.
            if !is_for_barrier || pending.lock().state.phase() == Phase::Retired {
                return Ok(());
            }
        }
    }

    async fn destage_once(&self, tree: &Arc<Tree>, pending: &Arc<Pending>, is_for_barrier: bool) -> Result<()> {
        let Some((plan, step)) = Plan::start(&mut pending.lock().state, is_for_barrier) else { return Ok(()) };
        let outcome = match pending.is_on(&tree.tier) {
            true => pending.writer().scope(self.follow(tree, pending, plan, step)).await,
            false => Err(tree.tier.error(Errno::IO, "another disk is in its tier's place")),
        };
        let describe = |error: &Error| match tree.tier.health.is_offline() {
            true => "its tier is offline".into(),
            false => error.to_string(),
        };
        let problem = outcome.as_ref().err().map(describe);
        self.store.tell(pending, Event::DestageEnded { problem, now: Instant::now() });
        outcome
    }

    async fn follow(&self, tree: &Arc<Tree>, pending: &Arc<Pending>, mut plan: Plan, mut step: Step) -> Result<()> {
        let mut last = None;
        loop {
            let outcome = match step {
                Step::UnlinkAgain => self.recovery.unlink_again(tree, pending).await,
                Step::Open => self.recovery.open(tree, pending).await,
                Step::Write { changes, durably } => {
                    self.write(tree, pending, &changes, durably).await.map(|written| last = written)
                }
                Step::SyncName { stop_journaling_dir } => sync_name(tree, pending, stop_journaling_dir).await,
                Step::SetAside { changes } => self.set_aside(pending, changes, "was changed outside the pool").await,
                Step::Finish { done_before } => self.finish(pending, done_before, last).await,
                Step::End(outcome) => return outcome,
            };
            let locked = &mut *pending.lock();
            step = plan.next(&mut locked.state, locked.open.is_some(), outcome);
        }
    }

    /// Returns the file's key and its attributes afterwards, unless the file can no longer be reached.
    async fn write(
        &self,
        tree: &Tree,
        pending: &Arc<Pending>,
        changes: &Changes,
        durably: bool,
    ) -> Result<Option<(FileKey, Attr)>, Failure> {
        let Some(open) = pending.lock().open.clone() else { return Err(Failure::Conflict) };
        let purpose = if durably { Purpose::DurableDestage } else { Purpose::Destage };
        match write_changes(&self.store, pending, &open, changes, purpose).await {
            Ok(attr) => Ok(Some((open.key(), attr))),
            // The file's mount has gone, and no name leads to an unlinked file on the new mount.
            Err(_) if pending.open_on(&tree.tier).is_none() && pending.lock().state.record().removed => {
                open.cached.lose_writes();
                Ok(None)
            }
            Err(failure) => Err(failure),
        }
    }

    /// `reason` follows the file's name in the log.
    async fn set_aside(&self, pending: &Arc<Pending>, changes: Changes, reason: &str) -> Result<(), Failure> {
        // A second attempt after a crash gets the same name, and later writes to the same file another.
        let (id, file, place) = (pending.id ^ changes.end, pending.shown(), pending.place());
        let on_tier = file.clone();
        let save = move |store: &Store| {
            Ok(rescue::set_aside(store.ssd.dir(), id, &changes, on_tier.clone(), place.path.clone())?)
        };
        let name = self.store.on_ssd(Class::Long, save).await?;
        crash_point("rescued");
        let kept = shown(self.store.ssd.config().path.join(name));
        log::error!("{file} {reason}, and is left as it is; the pending writes are in {kept}; see `tierfs rescue`");
        self.conflicts.fetch_add(1, Ordering::Relaxed);
        let open = pending.lock().open.clone();
        if let Some(open) = open {
            open.cached.lose_writes();
        }
        Ok(())
    }

    async fn finish(
        &self,
        pending: &Arc<Pending>,
        done_before: Position,
        last: Option<(FileKey, Attr)>,
    ) -> Result<(), Failure> {
        let pending = pending.clone();
        let finish = self.store.on_ssd(Class::Long, move |store| {
            store.send(&pending, Event::Finishing { done_before })?;
            crash_point("finished");
            store.send(&pending, Event::Finished { done_before, last })
        });
        Ok(finish.await?)
    }
}

/// The writes of a stranded file outlast a reboot though nobody has synced them. Where only its name identifies the file,
/// a power cut must then not give that name back to an older file. Returns false if that can still happen.
async fn secure_name(pending: &Pending) -> bool {
    let open = {
        let locked = pending.lock();
        locked.open.clone().filter(|_| locked.state.record().is_unsynced)
    };
    // A server makes a name durable before it answers.
    let is_at_risk = |trust: Trust| !trust.keeps_inode_numbers() && !trust.is_server;
    let Some(open) = open.filter(|open| is_at_risk(open.file.trust())) else { return true };
    let tier = &open.tree.tier;
    // A tier that has been unmounted has nothing left to sync.
    let is_unmounted = || tier.health.is_offline() || pending.open_on(tier).is_none();
    !tier.health.is_unresponsive() && (is_unmounted() || sync_name(&open.tree, pending, false).await.is_ok())
}

/// Makes the file's creation or unlinking durable on its tier.
async fn sync_name(tree: &Arc<Tree>, pending: &Pending, stop_journaling_dir: bool) -> Result<(), Failure> {
    let (dir, changed_at) = (pending.place().dir().to_owned(), pending.lock().state.name_changed_at());
    let sync = tree.call(Class::Long, move |tree| match tree.dir_syncs.sync(&dir, changed_at) {
        Err(errno!(NOENT | NOTDIR | ACCESS)) => tree.tier.fs.sync_all(),
        outcome => outcome,
    });
    sync.await?;
    crash_point("named");
    if stop_journaling_dir {
        tree.dir_syncs.mark_unsynced(pending.place().dir());
    }
    Ok(())
}
