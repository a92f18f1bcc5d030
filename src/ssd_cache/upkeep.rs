//! Keeping the cache true while files change through the pool.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Key, SsdCache, Version, moved, tier_of, tier_tag};
use crate::cache::Pattern;
use crate::config::{Evict, PAGE};
use crate::tier::{Class, Tier};

pub struct Report {
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub written_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub damaged_segments: u64,
    pub is_failing: bool,
    /// The groups that the monitor has stopped, by tier tag.
    pub paused: Vec<(u64, Pattern)>,
}

impl SsdCache {
    /// Whether anything of the file is held, or on its way.
    pub fn knows(&self, key: &[u8]) -> bool {
        let state = self.state.lock();
        state.index.entry(key).is_some() || state.queued.contains_key(key) || state.index.forgotten.contains(key)
    }

    pub fn bytes_held(&self, key: &[u8], version: Version) -> u64 {
        let state = self.state.lock();
        state.index.entry(key).filter(|entry| entry.record.version == version).map_or(0, |entry| entry.pages * PAGE)
    }

    /// Blocks. Call it before changing a file's bytes.
    ///
    /// After a power cut, a tier can have the new bytes under the old times. This note has the file dropped then.
    pub fn unsettle(&self, key: &[u8]) {
        let mut state = self.state.lock();
        state.queued.remove(key);
        state.unsettled.insert(tier_of(key), Instant::now());
        if state.index.amend(key, |record| record.unsettled = self.boot) || state.index.forgotten.contains(key) {
            drop(state);
            self.flush(true);
        }
    }

    /// We have changed `pages` of a file, and so taken it from one version to another.
    pub fn changed(&self, key: &[u8], before: Version, after: Version, pages: &Range<u64>) {
        let state = &mut *self.state.lock();
        state.queued.remove(key);
        state.pinned_changed |= state.index.pinned.contains(key);
        let is_current = state.index.entry(key).is_some_and(|entry| entry.record.version == before);
        // The segments' records go first, so that no prefix of the log has them under the new version.
        state.index.drop_pages(key, if is_current { pages } else { &(0..u64::MAX) });
        state.index.amend(key, |record| record.version = after);
    }

    pub fn forget(&self, key: &[u8]) {
        let mut state = self.state.lock();
        state.queued.remove(key);
        state.pinned_changed |= state.index.pinned.contains(key);
        state.index.forget(key);
    }

    /// Whether a pinned file has changed through the pool since this was last asked.
    pub fn take_pinned_change(&self) -> bool {
        std::mem::take(&mut self.state.lock().pinned_changed)
    }

    /// Blocks. Drops what is known by a path at or beneath `prefix`, before another file can come to have that path.
    pub fn vacate(&self, prefix: &[u8]) {
        let mut state = self.state.lock();
        state.queued.retain(|key, _| !key.starts_with(prefix));
        let keys = state.index.keys_with_prefix(prefix);
        keys.iter().for_each(|key| state.index.forget(key));
        drop(state);
        if !keys.is_empty() {
            self.flush(true);
        }
    }

    /// Blocks. Follows a rename, for files that are known by their paths.
    pub fn rename(&self, from: &[u8], to: &[u8]) {
        self.vacate(to);
        let mut state = self.state.lock();
        state.queued.retain(|key, _| !key.starts_with(from));
        let keys = state.index.keys_with_prefix(from);
        for (key, new) in keys.iter().filter_map(|key| Some((key, moved(key, from, to)?))) {
            state.index.forget(&new);
            state.index.amend(key, |record| record.key = new);
        }
        drop(state);
        if !keys.is_empty() {
            self.flush(true);
        }
    }

    /// Has `tier` make its changes durable, if any file waits for that and none has changed for `quiet`.
    pub async fn settle(&self, tier: &Arc<Tier>, quiet: Duration) {
        let tag = tier_tag(tier);
        let last = || self.state.lock().unsettled.get(&tag).copied();
        let Some(since) = last().filter(|since| since.elapsed() >= quiet) else { return };
        if tier.call(Class::Long, |tier| tier.sync_all()).await.is_err() {
            return;
        }
        let state = &mut *self.state.lock();
        if state.unsettled.get(&tag) == Some(&since) && !tier.has_writers() && state.queued.is_empty() {
            state.unsettled.remove(&tag);
            let records = state.index.files.iter().map(|(_, entry)| &entry.record);
            let keys: Vec<Key> =
                records.filter(|r| r.unsettled != 0 && tier_of(&r.key) == tag).map(|r| r.key.clone()).collect();
            keys.iter().for_each(|key| _ = state.index.amend(key, |record| record.unsettled = 0));
        }
    }

    /// Blocks, briefly, until the pages that are queued have been written.
    pub fn drain(&self) {
        let started = Instant::now();
        while self.state.lock().queued_pages > 0 && started.elapsed() < Duration::from_secs(1) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Blocks.
    pub fn save(&self) {
        self.flush(false);
    }

    /// While the result lives, the file is not evicted whole.
    pub fn lease(&self, key: &Key) -> Option<Arc<()>> {
        if self.config.evict != Evict::Size {
            return None;
        }
        let leases = &mut self.state.lock().index.leases;
        if leases.len() == leases.capacity() {
            leases.retain(|_, lease| lease.strong_count() > 0);
        }
        let lease = leases.get(key).and_then(|lease| lease.upgrade()).unwrap_or_default();
        leases.insert(key.clone(), Arc::downgrade(&lease));
        Some(lease)
    }

    pub fn set_pinned(&self, keys: HashSet<Key>) {
        self.state.lock().index.set_pinned(keys);
    }

    /// The most that can be pinned. A small file takes a slot, which is worth four pages.
    pub fn room(&self) -> u64 {
        self.state.lock().index.budget * PAGE
    }

    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let pinned = state.index.pinned.iter().filter_map(|key| state.index.entry(key)).map(|entry| entry.pages);
        let paused = state.monitors.iter().filter(|(_, monitor)| monitor.is_paused(Instant::now()));
        Report {
            used_bytes: state.index.used * PAGE,
            pinned_bytes: pinned.sum::<u64>() * PAGE,
            written_bytes: state.written * PAGE,
            hits: state.hits,
            misses: state.misses,
            damaged_segments: state.damaged_segments,
            is_failing: state.is_failing() || self.device.is_offline(),
            paused: paused.map(|(&(tag, pattern), _)| (tag, Pattern::BOTH[pattern])).collect(),
        }
    }
}
