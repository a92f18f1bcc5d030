//! The RAM cache as a whole, and the SSD cache behind it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::Receiver;

use super::table::Table;
use super::tap::{Access, Tap};
use crate::backend::{Attr, Inode, Version};
use crate::base::{PAGE, sys};
use crate::cache::{Counters, FileId, Pattern};
use crate::config::CacheConfig;
use crate::runtime::sync::Mutex;
use crate::ssd_cache::{self, Key, SsdCache};
use crate::tier::Tier;

pub struct PageCache {
    pub ssd: Option<Arc<SsdCache>>,
    /// Never held across I/O or a large copy.
    pub(super) table: Mutex<Table>,
    /// The table's capacity in bytes, for those who should not wait for its lock.
    memory: AtomicU64,
}

/// The figures of one cost group: one tier's sequential or random reads.
pub struct GroupReport {
    pub pattern: Pattern,
    pub cost: f64,
    pub counters: Counters,
    pub saved_seconds: f64,
}

impl PageCache {
    pub(super) fn new(config: &CacheConfig, ssd: Option<Arc<SsdCache>>) -> Self {
        let table = Table::new(config);
        Self { ssd, memory: (table.cache.capacity() * PAGE).into(), table: Mutex::new(table) }
    }

    /// Runs `work` under the table's lock. Pages that `work` evicts are freed after the lock is released.
    pub(super) fn with_table<T>(&self, work: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.table.lock();
        let output = work(&mut table);
        while let Some(FileId(slot)) = table.cache.pop_emptied() {
            table.remove_if_unused(slot as usize);
        }
        // The journal has the bytes of evicted dirty pages, and destages them on its own schedule.
        table.cache.take_write_backs().for_each(drop);
        let freed = table.cache.take_freed();
        drop(table);
        drop(freed);
        output
    }

    /// The SSD cache, if it takes this tier's files.
    pub fn ssd_for(&self, tier: &Tier) -> Option<&Arc<SsdCache>> {
        self.ssd.as_ref().filter(|_| !tier.is_ssd())
    }

    /// A file's key in the SSD cache. On a tier whose inode numbers do not last, the key needs the file's `path`.
    pub fn ssd_key(&self, tier: &Tier, inode: Inode, path: Option<&Path>) -> Option<Key> {
        self.ssd_for(tier).and_then(|_| ssd_cache::key_of(tier, inode, path))
    }

    /// How much of the file with `attr` the SSD cache has.
    pub fn bytes_on_ssd(&self, tier: &Tier, attr: &Attr, path: &Path) -> u64 {
        let found = self.ssd_for(tier).zip(self.ssd_key(tier, attr.inode, Some(path)));
        found.map_or(0, |(ssd, key)| ssd.bytes_held(&key, Version::of(attr)).min(attr.size))
    }

    /// How many of a file's pages the RAM cache has for the next open.
    fn usable_pages(&self, tier: &Tier, inode: Inode) -> u64 {
        let table = self.table.lock();
        let slot = table.slots.get(&(tier.id, inode)).filter(|slot| table.files[**slot].may_outlast_open(tier));
        slot.map_or(0, |&slot| table.cache.pages_held(FileId(slot as u64)))
    }

    /// How much of the file with `attr` the RAM cache has.
    pub fn bytes_in_ram(&self, tier: &Tier, attr: &Attr) -> u64 {
        (self.usable_pages(tier, attr.inode) * PAGE).min(attr.size)
    }

    /// Whether the RAM cache has any page of a file.
    pub fn holds(&self, tier: &Tier, inode: Inode) -> bool {
        self.usable_pages(tier, inode) > 0
    }

    /// Whether the SSD cache may have any page of the file that is at `path`.
    pub fn may_be_on_ssd(&self, tier: &Tier, inode: Inode, path: &Path) -> bool {
        self.ssd_for(tier)
            .zip(self.ssd_key(tier, inode, Some(path)))
            .is_some_and(|(ssd, key)| ssd.coherence.knows(&key))
    }

    /// The most bytes that the RAM cache may take now: its budget, or less while memory is short.
    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    /// Sets the most bytes that the RAM cache may take.
    pub fn resize(&self, memory: u64) {
        self.with_table(|table| {
            table.cache.resize(memory / PAGE);
            self.memory.store(table.cache.capacity() * PAGE, Relaxed);
        });
        sys::trim_heap();
    }

    pub(super) fn held_bytes(&self) -> u64 {
        self.table.lock().cache.used_pages() * PAGE
    }

    /// Frees the pages of a tier that has left the pool.
    pub fn drop_tier(&self, tier: &Tier) {
        self.with_table(|table| {
            let own = table.files.iter().filter(|(_, file)| file.key.0 == tier.id);
            for slot in own.map(|(slot, _)| slot).collect::<Vec<_>>() {
                table.discard(slot);
            }
        });
    }

    /// For each of `tiers`: whether its random misses read whole segments now, and its two groups.
    pub fn report(&self, tiers: &[&Tier]) -> Vec<(bool, [GroupReport; 2])> {
        let table = &mut *self.table.lock();
        tiers.iter().for_each(|tier| table.update_costs(tier));
        let indices: Vec<usize> = tiers.iter().map(|tier| table.costs(tier).index).collect();
        let report = |(tier, &index): (&&Tier, &usize)| {
            let saved_seconds = table.costs(tier).saved_seconds;
            let group = |pattern: Pattern| GroupReport {
                pattern,
                cost: table.cache.cost(index, pattern, &indices),
                counters: table.cache.counters(index, pattern),
                saved_seconds: saved_seconds[pattern as usize],
            };
            (table.cache.prefetches_segments(index), Pattern::BOTH.map(group))
        };
        tiers.iter().zip(&indices).map(report).collect()
    }

    /// Starts to report every read and write. `None` if someone is recording already.
    pub fn start_recording(&self) -> Option<Receiver<Access>> {
        let (tap, accesses) = Tap::new();
        let mut table = self.table.lock();
        table.tap.is_none().then(|| table.tap = Some(tap)).map(|()| accesses)
    }

    /// Returns how many accesses the recorder missed.
    pub fn stop_recording(&self) -> u64 {
        self.table.lock().tap.take().map_or(0, |tap| tap.missed)
    }
}
