//! The journal together with the registry of pending files. This is where the state machines' actions are carried out.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::open_file::FileKey;
use super::pending::{Locked, Pending};
use super::plan::Failure;
use super::registry::Registry;
use super::rescue;
use super::state::{Action, Actions, Event};
use crate::backend::Attr;
use crate::base::text::shown;
use crate::base::{Error, Result};
use crate::names::Tree;
use crate::runtime::sync::{Mutex, MutexGuard};
use crate::runtime::{Class, Signal, task};
use crate::ssd_cache::SsdCache;

/// `status` waits this long for the SSD to list the writes that were set aside.
const LIST_TIMEOUT: Duration = Duration::from_secs(2);

/// Part of `tierfs status --json`.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub pending_bytes: u64,
    pub pending_files: usize,
    pub problems: Vec<String>,
    pub rescued: Vec<String>,
}

pub struct Store {
    pub journal: Journal,
    pub ssd: Arc<SsdCache>,
    pub registry: Mutex<Registry>,
    /// Raised when files should be destaged before they are due.
    pub destage_wanted: Arc<Signal>,
}

impl Store {
    pub fn find(&self, key: FileKey) -> Option<Arc<Pending>> {
        self.registry.lock().find(key)
    }

    pub fn all(&self) -> Vec<Arc<Pending>> {
        self.registry.lock().all()
    }

    /// Blocks on the SSD. Gives a file an event, and carries out the resulting actions.
    pub fn send(&self, pending: &Arc<Pending>, event: Event<'_>) -> Result<(), Failure> {
        let mut recorded_in = pending.appending.lock();
        for action in self.apply(pending, pending.lock(), event)? {
            match action {
                Action::Append(record) => self.journal.append_record(pending.id, *record)?,
                Action::AppendName(record) => {
                    let position = self.journal.append_name(pending.id, *record, &mut recorded_in)?;
                    self.tell(pending, Event::NameJournaled(position));
                }
                Action::SyncJournal => {
                    drop(recorded_in);
                    return Ok(self.journal.sync()?);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Like `send`, for an event that has no action on the journal. This never blocks.
    pub fn decide(&self, pending: &Arc<Pending>, event: Event<'_>) -> Result<(), Failure> {
        self.apply(pending, pending.lock(), event).map(|left| debug_assert!(left.is_empty()))
    }

    /// Like `decide`, for an event that cannot conflict.
    pub fn tell(&self, pending: &Arc<Pending>, event: Event<'_>) {
        self.tell_locked(pending, pending.lock(), event);
    }

    /// Like `tell`, for a caller who has looked at the file's state under its lock.
    pub fn tell_locked(&self, pending: &Arc<Pending>, locked: MutexGuard<'_, Locked>, event: Event<'_>) {
        let outcome = self.apply(pending, locked, event);
        debug_assert!(outcome.is_ok_and(|left| left.is_empty()));
    }

    /// Carries out the actions that are on memory, and returns those that are on the journal.
    fn apply(
        &self,
        pending: &Arc<Pending>,
        mut locked: MutexGuard<'_, Locked>,
        event: Event<'_>,
    ) -> Result<Actions, Failure> {
        let (mut closed, mut left) = (None, Actions::new());
        for action in locked.state.apply(event)? {
            match action {
                Action::Append(_) | Action::AppendName(_) | Action::SyncJournal => left.push(action),
                Action::ResendRecord => locked.needs_record = true,
                Action::MarkUnreconciled => self.registry.lock().mark_unreconciled(pending),
                Action::MarkReconciled => self.registry.lock().mark_reconciled(pending),
                Action::ListAsUnlinked => {
                    let mut registry = self.registry.lock();
                    registry.list_as_unlinked(pending);
                    if registry.is_crowded() {
                        self.destage_wanted.raise();
                    }
                }
                Action::Delist { last } => {
                    closed = locked.open.take();
                    self.registry.lock().remove(pending, closed.as_ref().map(|open| open.key()), last);
                }
                Action::Warn(problem) => log::warn!("writes to {} stay in the journal: {problem}", pending.shown()),
            }
        }
        locked.update_reservation();
        drop(locked);
        drop(closed);
        Ok(left)
    }

    /// Runs `work`, which blocks on the journal, as a call to the SSD.
    pub async fn on_ssd<T, F>(self: &Arc<Self>, class: Class, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: Fn(&Self) -> Result<T, Failure> + Send + 'static,
    {
        let store = self.clone();
        let outcome = self.ssd.device.call(class, move |_| work(&store).map_err(Failure::into_error)).await;
        // Otherwise the error would read as if it came from the file's tier.
        outcome.map_err(|error| match self.ssd.device.health.is_unresponsive() {
            true => Error::because(error.errno, "the SSD cache's disk does not answer"),
            false => Error::because(error.errno, format!("on the SSD cache's disk: {error}")),
        })
    }

    pub async fn sync_journal(self: &Arc<Self>) -> Result<()> {
        self.on_ssd(Class::Long, |store| Ok(store.journal.sync()?)).await
    }

    /// A file's attributes from its tier, as the file's pending writes make them.
    pub fn overlay(&self, key: FileKey, attr: Attr) -> Attr {
        let registry = self.registry.lock();
        let (pending, attr) = (registry.find(key), registry.latest(key, attr));
        drop(registry);
        pending.map_or(attr, |pending| pending.lock().state.overlay(attr))
    }

    /// Blocks for a moment at most. The paths of the files in which writes were set aside.
    pub fn rescued(&self) -> Vec<String> {
        let dir = self.ssd.dir().clone();
        let list = || task::wait_for_thread(LIST_TIMEOUT, move || rescue::list(&dir));
        let names = (!self.ssd.device.health.is_offline()).then(list).flatten().unwrap_or_default();
        names.iter().map(|name| shown(self.ssd.config().path.join(name))).collect()
    }

    /// Blocks for a moment at most.
    pub fn report(&self) -> Report {
        Report { rescued: self.rescued(), ..self.tally() }
    }

    /// A report that leaves out `rescued`.
    pub fn tally(&self) -> Report {
        let mut report =
            Report { size_bytes: self.journal.size, used_bytes: self.journal.weight(), ..Report::default() };
        for pending in self.all() {
            let state = &pending.lock().state;
            report.pending_files += 1;
            report.pending_bytes += state.extents().bytes;
            report.problems.extend(state.problem().map(|problem| format!("{}: {problem}", pending.shown())));
        }
        report
    }
}

/// `Tree::call`, for work that may find a conflict.
pub async fn on_tier<T, F>(tree: &Arc<Tree>, class: Class, work: F) -> Result<T, Failure>
where
    T: Send + 'static,
    F: Fn(&Arc<Tree>) -> Result<T, Failure> + Send + 'static,
{
    let call = tree.call(class, move |tree| match work(tree) {
        Err(Failure::Error(error)) => Err(error),
        outcome => Ok(outcome),
    });
    call.await?
}
