//! A tier's records and its overlay behind one lock, and keeping both in step with the tier's events.
//!
//! One rule settles each race between an answer and a change. Whoever asks the tier first takes a `Stamp`. Each event
//! leaves a later stamp on what it concerns. An answer is stored only if nothing that it describes has a later stamp.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use super::index::{Records, Scope, Settings};
use super::lacked_dirs::LackedDirs;
use super::overlay::Overlay;
use crate::backend::NameChange;
use crate::runtime::Signal;
use crate::runtime::sync::{Mutex, MutexGuard};
use crate::tier::Tier;
use crate::watch::{Change, Event, Subscriber};

const MAX_ARRIVALS: usize = 4096;

pub struct Tables {
    pub records: Records,
    pub overlay: Overlay,
    /// All that is kept of an SSD tier, which is as quick to ask as a cache.
    pub lacked_dirs: LackedDirs,
    /// On an indexed tier, the names that other programs have made or renamed to of late, the newest first.
    pub arrivals: VecDeque<PathBuf>,
    /// The mount generation that `overlay` describes.
    generation: u32,
}

pub struct SharedTables {
    tier: Arc<Tier>,
    /// Only the locks of the tier's watcher and of its writers are taken under this one.
    tables: Mutex<Tables>,
    /// Raised at each event.
    pub has_events: Arc<Signal>,
}

impl SharedTables {
    pub fn new(tier: Arc<Tier>) -> Arc<Self> {
        let has_events = Arc::<Signal>::default();
        tier.fs.watcher.subscribe(Subscriber::Names, has_events.clone());
        let records = Records::new(Settings { scope: Scope::Nothing, ..Settings::of(&tier) });
        let (overlay, lacked_dirs, arrivals, generation) = Default::default();
        let tables = Mutex::new(Tables { records, overlay, lacked_dirs, arrivals, generation });
        Arc::new(Self { tier, tables, has_events })
    }

    /// The tables, with all of the pool's own changes.
    pub fn lock(&self) -> MutexGuard<'_, Tables> {
        self.lock_and_apply(|| self.tier.fs.watcher.take_queued(Subscriber::Names))
    }

    /// The tables, with every change whose system call has returned.
    pub fn caught_up(&self) -> MutexGuard<'_, Tables> {
        self.lock_and_apply(|| self.tier.fs.watcher.take(Subscriber::Names))
    }

    fn lock_and_apply(&self, take_events: impl FnOnce() -> Vec<Event>) -> MutexGuard<'_, Tables> {
        let generation = self.tier.fs.generation();
        let mut tables = self.tables.lock();
        if tables.generation < generation {
            tables.generation = generation;
            tables.overlay.clear();
        }

        let events = take_events();
        for event in &events {
            if self.tier.is_ssd() {
                tables.lacked_dirs.apply(&event.change);
            } else {
                tables.apply(event);
            }
        }
        if !events.is_empty() && !tables.records.is_empty() {
            self.tier.health.changed.raise();
        }
        tables
    }
}

impl Tables {
    fn apply(&mut self, event: &Event) {
        self.overlay.apply(&event.change);
        self.records.apply(event);
        if let Change::Name(path, NameChange::Arrived) = &event.change
            && self.records.settings.scope == Scope::All
        {
            self.arrivals.truncate(MAX_ARRIVALS - 1);
            self.arrivals.push_front(path.clone());
        }
    }
}
