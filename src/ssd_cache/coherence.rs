//! Keeping the SSD cache true while files change through the pool. What blocks here does so only up to a deadline.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::key::{Key, moved, tier_of, tier_tag};
use super::store::Store;
use crate::backend::Version;
use crate::base::Result;
use crate::base::ranges::WHOLE_FILE;
use crate::runtime::{Class, Instant, boot_id};
use crate::tier::Tier;

/// In the place of a boot id, this has a file dropped at any restart of the daemon.
const NO_BOOT: u64 = u64::MAX;

pub struct Coherence {
    store: Arc<Store>,
}

impl Coherence {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store }
    }

    /// Whether any page of the file is held, is queued, or could come back with a power cut. If so, the cache must be
    /// told of changes to the file.
    pub fn knows(&self, key: &[u8]) -> bool {
        let state = self.store.state.lock();
        state.index.entry(key).is_some() || state.queue.has_file(key) || state.index.forgotten.contains(key)
    }

    /// Blocks. Call this before changing a file's bytes.
    ///
    /// After a power cut, a tier can have a file's new bytes under its old times. The durable note that is made here
    /// has the file dropped from the cache after a reboot, unless `sync_tier` has withdrawn the note. Where the
    /// tier `has_coarse_clock`, a mere kill can leave new bytes under old times, so the note holds in this boot too.
    pub fn mark_unsynced(&self, key: &[u8], has_coarse_clock: bool) -> Result<()> {
        let boot = if has_coarse_clock { NO_BOOT } else { boot_id() };
        // The note may be in memory already, from an attempt whose save is still stuck.
        self.store.check_responsive()?;
        let mut state = self.store.state.lock();
        state.queue.cancel(key);
        state.unsynced_tiers.insert(tier_of(key), Instant::now());
        if state.index.amend(key, |record| record.unsynced_boot = boot) || state.index.forgotten.contains(key) {
            drop(state);
            self.store.save_index_in_time(true)?;
        }
        Ok(())
    }

    /// The pool has changed `pages` of a file, and so taken the file from the version `before` to the version `after`.
    pub fn note_change(&self, key: &[u8], before: Version, after: Version, pages: &Range<u64>) {
        let state = &mut *self.store.state.lock();
        state.queue.cancel(key);
        state.note_if_pinned(key);
        let is_current = state.index.entry(key).is_some_and(|entry| entry.record.version.has_same_bytes(before));
        // The segments are freed first, so that no prefix of the index file has them under the new version.
        state.index.drop_pages(key, if is_current { pages } else { &WHOLE_FILE });
        state.index.amend(key, |record| record.version = after);
    }

    /// Drops all pages of a file.
    pub fn forget(&self, key: &[u8]) {
        let mut state = self.store.state.lock();
        state.queue.cancel(key);
        state.note_if_pinned(key);
        state.index.forget(key);
    }

    pub fn is_pinned(&self, key: &[u8]) -> bool {
        self.store.state.lock().index.pinned.contains_key(key)
    }

    /// The pinned files that have changed through the pool since the last call.
    pub fn take_changed_pins(&self) -> BTreeSet<Key> {
        std::mem::take(&mut self.store.state.lock().changed_pins)
    }

    /// Blocks. Durably drops every file whose key is a path at or beneath `prefix`. Call this before another file can
    /// come to have such a path.
    pub fn forget_tree(&self, prefix: &[u8]) -> Result<()> {
        let mut state = self.store.state.lock();
        state.queue.cancel_prefix(prefix);
        let keys = state.index.keys_with_prefix(prefix);
        keys.iter().for_each(|key| state.index.forget(key));
        drop(state);
        if keys.is_empty() { Ok(()) } else { self.store.save_index_in_time(true) }
    }

    /// Call this before a name changes on a local tier whose files have their paths for keys. Until the tier is synced,
    /// a power cut can give a path back to another file, whose size and times may be the same.
    pub fn note_unsynced_names(&self, key: &[u8]) {
        let state = &mut *self.store.state.lock();
        state.unsynced_tiers.insert(tier_of(key), Instant::now());
        state.tiers_with_unsynced_names.insert(tier_of(key));
    }

    /// Blocks. Follows a rename, for files whose keys are their paths.
    pub fn rename(&self, from: &[u8], to: &[u8]) -> Result<()> {
        let forgotten = self.forget_tree(to);
        let mut state = self.store.state.lock();
        state.queue.cancel_prefix(from);
        let (keys, is_durable) = (state.index.keys_with_prefix(from), !state.has_unsynced_name(to));
        for (key, new_key) in keys.iter().filter_map(|key| Some((key, moved(key, from, to)?))) {
            state.index.forget(&new_key);
            state.index.amend(key, |record| {
                record.key = new_key;
                if !is_durable && record.unsynced_boot == 0 {
                    record.unsynced_boot = boot_id();
                }
            });
        }
        drop(state);
        if keys.is_empty() { forgotten } else { self.store.save_index_in_time(true) }
    }

    /// Syncs `tier` and withdraws the notes of `mark_unsynced`, if the tier has any and none is newer than `quiet`.
    /// The notes stay if the tier `has_writers`, since a writer can change a file without making a new note.
    pub async fn sync_tier(&self, tier: &Arc<Tier>, quiet: Duration, has_writers: impl FnOnce() -> bool) {
        let tag = tier_tag(tier);
        let last_note = self.store.state.lock().unsynced_tiers.get(&tag).copied();
        let Some(last_note) = last_note.filter(|noted| noted.elapsed() >= quiet) else { return };
        if tier.call(Class::Long, |tier| tier.fs.sync_all()).await.is_err() {
            return;
        }
        let state = &mut *self.store.state.lock();
        if state.unsynced_tiers.get(&tag) == Some(&last_note) && !has_writers() && !state.queue.has_files() {
            state.unsynced_tiers.remove(&tag);
            state.tiers_with_unsynced_names.remove(&tag);
            let records = state.index.files.iter().map(|(_, entry)| &entry.record);
            let unsynced = records.filter(|record| record.unsynced_boot != 0 && tier_of(&record.key) == tag);
            for key in unsynced.map(|record| record.key.clone()).collect::<Vec<Key>>() {
                state.index.amend(&key, |record| record.unsynced_boot = 0);
            }
        }
    }

    /// Blocks. Writes the index's new records, without syncing them.
    pub fn save(&self) {
        if !self.store.state.lock().index.records.is_empty() {
            let _ = self.store.save_index_in_time(false);
        }
    }
}
