//! Destaging: choosing the files that are due, and carrying out the steps of each one's `Plan`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;

use super::batch::write_extents;
use super::journal::{Extent, Position, crash_point};
use super::open_file::FileKey;
use super::pending::Pending;
use super::plan::{Failure, Plan, Step};
use super::recovery::Recovery;
use super::state::Event;
use super::store::Store;
use crate::backend::Attr;
use crate::base::text::{bytes, shown};
use crate::base::{Error, Result, errno};
use crate::metadata::Tree;
use crate::runtime::{Class, Instant};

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

    /// Destages each file that is due, or `all` files, and frees the journal's room. The error says what is left, and
    /// why.
    pub(super) async fn sweep(&self, trees: &[Arc<Tree>], all: bool) -> Result<(), String> {
        self.recovery.run(trees).await;
        let (store, conflicts_before) = (&self.store, self.conflicts.load(Ordering::Relaxed));
        let (is_half_full, is_crowded) = (store.journal.is_half_full(), store.registry.lock().is_crowded());
        let mut due = store.all();
        due.retain(|pending| {
            let state = &pending.lock().state;
            all || state.is_due(Instant::now(), is_half_full || (is_crowded && state.record().removed))
        });
        for pending in due.iter().filter(|pending| !trees.iter().any(|tree| pending.is_on(&tree.tier))) {
            store.tell(pending, Event::TierMissing);
        }
        let sweep_tier = async |tree: &Arc<Tree>| {
            for pending in due.iter().filter(|pending| pending.is_on(&tree.tier)) {
                let _ = self.destage(tree, pending, false).await;
            }
        };
        join_all(trees.iter().map(sweep_tier)).await;
        let released = self.release_journal(all || is_half_full || due.is_empty()).await;
        let report = store.tally();
        if let Some(problem) = report.problems.first() {
            return Err(format!("{} stays in the journal; {problem}", bytes(report.pending_bytes)));
        }
        if self.conflicts.load(Ordering::Relaxed) != conflicts_before {
            let kept = store.rescued().join(", ");
            return Err(format!("a file was changed outside the pool; its writes were kept in {kept}"));
        }
        released.map_err(|error| format!("cannot clear the journal: {error}"))
    }

    /// Deletes the journal files that no pending file needs. The one being appended to goes only with `even_last`.
    async fn release_journal(&self, even_last: bool) -> Result<()> {
        if self.store.journal.weight() == 0 && !even_last {
            return Ok(());
        }
        let release = self.store.on_ssd(Class::Long, move |store| {
            // The position is taken first, so a write that comes during the search below lies beyond it.
            let end = store.journal.position();
            let oldest = store.all().iter().filter_map(|pending| pending.lock().state.oldest_needed()).min();
            Ok(store.journal.release(oldest.map_or(end, |oldest| oldest.min(end)), even_last)?)
        });
        release.await
    }

    /// Takes the file's pending writes to its tier. For a barrier, the file takes no more writes from now on.
    pub(super) async fn destage(&self, tree: &Arc<Tree>, pending: &Arc<Pending>, is_for_barrier: bool) -> Result<()> {
        if is_for_barrier {
            self.store.tell(pending, Event::Close);
        }
        let _destaging = pending.destaging.lock().await;
        let Some((plan, step)) = Plan::start(&mut pending.lock().state, is_for_barrier) else { return Ok(()) };
        let outcome = pending.writer().scope(self.follow(tree, pending, plan, step)).await;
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
                Step::Write { extents, durably } => {
                    self.write(tree, pending, &extents, durably).await.map(|written| last = written)
                }
                Step::SyncName { stop_journaling_dir } => sync_name(tree, pending, stop_journaling_dir).await,
                Step::SetAside { extents } => self.set_aside(pending, extents).await,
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
        extents: &[Extent],
        durably: bool,
    ) -> Result<Option<(FileKey, Attr)>, Failure> {
        let Some(open) = pending.lock().open.clone() else { return Err(Failure::Conflict) };
        match write_extents(&self.store, pending, &open, extents, durably).await {
            Ok(attr) => Ok(Some((open.key(), attr))),
            // The file's mount has gone, and no name leads to an unlinked file on the new mount.
            Err(_) if pending.open_on(&tree.tier).is_none() && pending.lock().state.record().removed => {
                open.cached.lose_writes();
                Ok(None)
            }
            Err(failure) => Err(failure),
        }
    }

    async fn set_aside(&self, pending: &Arc<Pending>, extents: Vec<Extent>) -> Result<(), Failure> {
        let (id, file) = (pending.id, pending.shown());
        let about = format!("{file} was changed outside the pool, or cannot take these writes.");
        let name = self.store.on_ssd(Class::Long, move |store| Ok(store.journal.rescue(id, &extents, &about)?)).await?;
        crash_point("rescued");
        let kept = shown(self.store.ssd.config().path.join(name));
        log::error!("{file} was changed outside the pool, and is left as it is; the pending writes are in {kept}");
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

/// Makes the file's creation or unlinking durable on its tier.
async fn sync_name(tree: &Arc<Tree>, pending: &Pending, stop_journaling_dir: bool) -> Result<(), Failure> {
    let (dir, changed_at) = (pending.dir().to_owned(), pending.lock().state.name_changed_at());
    let sync = tree.call(Class::Long, move |tree| match tree.dir_syncs.sync(&dir, changed_at) {
        Err(errno!(NOENT | NOTDIR | ACCESS)) => tree.tier.fs.sync_all(),
        outcome => outcome,
    });
    sync.await?;
    crash_point("named");
    if stop_journaling_dir {
        tree.dir_syncs.mark_unsynced(pending.dir());
    }
    Ok(())
}
