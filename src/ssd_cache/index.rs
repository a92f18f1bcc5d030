//! Which slot holds which segment, and which segment is evicted next. No I/O: each change leaves a record for the
//! index file.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::{Bound, Range};
use std::sync::Weak;

use slab::Slab;

use super::format::{FileRecord, Record, Slot, Snapshot};
use super::key::{Key, hash, tier_of};
use super::segments::{SEGMENT_PAGES, mask, numbers};
use super::sizes::{self, Candidate};
use super::slot_map::SlotMap;
use crate::backend::Version;
use crate::base::PAGE;
use crate::base::ranges::WHOLE_FILE;
use crate::cache::{Cache, FileId, Pattern, Shape, Source};
use crate::config::{Policy, Prefetch};
use crate::runtime::random;

/// There is a slot for each four pages of room, which bounds the index when segments are sparse or files are small.
const PAGES_PER_SLOT: u64 = 4;

/// What is held of one file.
pub struct Entry {
    pub record: FileRecord,
    pub segments: SlotMap,
    pub pages: u64,
    /// At how many different times, by `Index::clock`, the file was read.
    pub uses: u64,
    /// When the file was last read, by the same clock.
    pub used_at: u64,
}

/// Room that has been set aside for some pages of a segment.
pub struct Reservation {
    pub slot: u32,
    pub nonce: u64,
    /// One bit for each page that is to be written.
    pub pages: u32,
    number: u64,
    /// Whether the segment had no slot before.
    is_new: bool,
}

pub struct Index {
    pub(super) files: Slab<Entry>,
    by_key: BTreeMap<Key, u32>,
    slots: Vec<Slot>,
    /// Slots that are ready for use.
    free: Vec<u32>,
    /// Evicted slots that still take room on the SSD. They must be cleared before anything more is written.
    pub freed: Vec<u32>,
    /// Ranks the segments that may be evicted, by treating each as one page whose payload is its slot. `None` if whole
    /// files are evicted.
    order: Option<Cache<u32>>,
    /// The tags of the tiers that `order` knows, by their index there.
    tiers: Vec<u64>,
    /// How many pins each file has. It has several if it is pinned under several names.
    pub(super) pinned: BTreeMap<Key, u32>,
    /// Files that are open.
    pub leases: HashMap<Key, Weak<()>>,
    /// In pages, as is `used`.
    pub budget: u64,
    pub used: u64,
    /// Counts the files that have been let in.
    clock: u64,
    /// Changes that have yet to be written to the index file.
    pub records: Vec<Record>,
    /// Files that have been dropped, but not durably, so that a power cut could bring them back.
    pub forgotten: HashSet<Key>,
}

impl Index {
    /// With no `policy`, whole files are evicted, by size.
    pub fn new(size: u64, policy: Option<Policy>) -> Self {
        // The remaining room is for checksums, the index, a second index during a rewrite, and the filesystem's maps.
        let budget = (size / 16 * 15).saturating_sub(256 << 10) / PAGE;
        Self {
            files: Slab::new(),
            by_key: BTreeMap::new(),
            slots: Vec::new(),
            free: Vec::new(),
            freed: Vec::new(),
            order: policy.map(|policy| Cache::new(budget / SEGMENT_PAGES, policy, Prefetch::Off).evicting_on_request()),
            tiers: Vec::new(),
            pinned: BTreeMap::new(),
            leases: HashMap::new(),
            budget,
            used: 0,
            clock: 0,
            records: Vec::new(),
            forgotten: HashSet::new(),
        }
    }

    /// Takes in the segments of `snapshot` that are consistent and fit, those of pinned files first. A file is left out
    /// if it changed in an earlier boot than `boot`, and its tier was not synced afterwards.
    pub fn load(&mut self, snapshot: Snapshot, boot: u64) {
        let mut count = 0;
        for wants_pinned in [true, false] {
            // A pinned segment keeps its slot even if the cache has become too small to have a slot with that number.
            let limit = if wants_pinned { u32::MAX } else { self.max_slots() };
            for (place, slot) in snapshot.slots.range(..limit) {
                let is_valid = |file: &&FileRecord| {
                    [0, boot].contains(&file.unsynced_boot) && slot.number < 1 << 46 && slot.pages != 0
                };
                let Some(record) = snapshot.files.get(&slot.file).filter(is_valid) else { continue };
                let clashes = self
                    .entry(&record.key)
                    .is_some_and(|e| e.record != *record || e.segments.get(slot.number).is_some());
                let fits = self.used + u64::from(slot.pages.count_ones()) <= self.budget && count < self.max_slots();
                if self.pinned.contains_key(&record.key) == wants_pinned && !clashes && fits {
                    self.slots.resize(self.slots.len().max(*place as usize + 1), Slot::default());
                    self.used += u64::from(slot.pages.count_ones());
                    self.put(*place, *slot, record, Pattern::Random);
                    self.records.clear();
                    count += 1;
                }
            }
        }
        self.freed = (0..).zip(&self.slots).filter(|(_, slot)| slot.pages == 0).map(|(place, _)| place).collect();
    }

    /// The slots of those of a file's `segments` that are held, each with its number.
    pub fn slots_of(&self, key: &[u8], segments: Range<u64>) -> Vec<(u32, Slot)> {
        let Some(entry) = self.entry(key) else { return Vec::new() };
        segments
            .filter_map(|number| entry.segments.get(number))
            .map(|place| (place, self.slots[place as usize]))
            .collect()
    }

    /// Records that add up to all that is held.
    pub fn all_records(&self) -> Vec<Record> {
        let files = self.files.iter().map(|(id, entry)| Record::File(id as u32, entry.record.clone()));
        let slots = (0..).zip(&self.slots).filter(|(_, slot)| slot.pages != 0);
        files.chain(slots.map(|(place, slot)| Record::Put(place, *slot))).collect()
    }

    pub fn slot_count(&self) -> u32 {
        self.slots.len() as u32
    }

    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.by_key.get(key).map(|&id| &self.files[id as usize])
    }

    /// The file's id, if this `version` of the file is held. Any other version is dropped.
    fn current(&mut self, key: &[u8], version: Version) -> Option<u32> {
        if !self.entry(key)?.record.version.has_same_bytes(version) {
            self.forget(key);
        }
        self.by_key.get(key).copied()
    }

    /// The slot and the nonce of each segment of `pages`, if all of the pages are held.
    pub fn locate(&mut self, key: &[u8], version: Version, pages: &Range<u64>) -> Option<Vec<(u32, u64)>> {
        let id = self.current(key, version)?;
        let holding = |number: u64| {
            let place = self.files[id as usize].segments.get(number)?;
            let slot = &self.slots[place as usize];
            (mask(number, pages) & !slot.pages == 0).then_some((place, slot.nonce))
        };
        numbers(pages).map(holding).collect()
    }

    /// Counts a use of `pages`, which are held.
    pub fn touch(&mut self, key: &[u8], pages: &Range<u64>, pattern: Pattern) {
        let Some(&id) = self.by_key.get(key) else { return };
        let (source, entry) = (self.source(id), &mut self.files[id as usize]);
        entry.uses += u64::from(entry.used_at != self.clock);
        entry.used_at = self.clock;
        if let Some(order) = &mut self.order {
            order.read(source, pattern, &numbers(pages), |_, _| {});
        }
    }

    /// Sets a tier's throughput, by `Pattern`.
    pub fn set_throughput(&mut self, tier: u64, throughput: [f64; 2]) {
        let tier = self.tier(tier);
        if let Some(order) = &mut self.order {
            Pattern::BOTH
                .into_iter()
                .for_each(|pattern| order.set_throughput(tier, pattern, throughput[pattern as usize]));
        }
    }

    /// The index in `order` of the tier with this tag.
    fn tier(&mut self, tag: u64) -> usize {
        self.tiers.iter().position(|&known| known == tag).unwrap_or_else(|| {
            let shape = Shape { segment: 1, window: 0, break_even: 0.0, throughput: [150e6, 12e6], write_penalty: 0.0 };
            if let Some(order) = &mut self.order {
                order.add_tier(shape);
            }
            self.tiers.push(tag);
            self.tiers.len() - 1
        })
    }

    fn source(&mut self, id: u32) -> Source {
        let key = self.files[id as usize].record.key.clone();
        Source { tier: self.tier(tier_of(&key)), file: FileId(id.into()), name: hash(0, &key) }
    }

    fn max_slots(&self) -> u32 {
        (self.budget / PAGES_PER_SLOT).min(u32::MAX.into()) as u32
    }

    pub fn has_room(&self, pages: u64) -> bool {
        self.used + pages <= self.budget
            && self.slots.len() - self.free.len() - self.freed.len() < self.max_slots() as usize
    }

    /// Makes room for the `pages`, a mask, of the segment `number`. `None` if all that could be evicted is pinned or
    /// open.
    pub fn reserve(&mut self, file: &FileRecord, number: u64, pages: u32) -> Option<Reservation> {
        let id = self.current(&file.key, file.version);
        self.clock += u64::from(id.is_none());
        loop {
            let place = self.entry(&file.key).and_then(|entry| entry.segments.get(number));
            let pages = pages & !place.map_or(0, |place| self.slots[place as usize].pages);
            let count = u64::from(pages.count_ones());
            let wanted = if self.order.is_none() && id.is_none() { file.version.size.div_ceil(PAGE) } else { count };
            if count > 0 && !self.has_room(wanted) {
                self.evict(&file.key, (self.used + wanted).saturating_sub(self.budget))?;
                continue;
            }
            self.used += count;
            let slot = place.or_else(|| self.free.pop()).or_else(|| self.freed.last().copied()).unwrap_or_else(|| {
                self.slots.push(Slot::default());
                self.slots.len() as u32 - 1
            });
            let nonce = place.map_or_else(random, |place| self.slots[place as usize].nonce);
            return Some(Reservation { slot, nonce, pages, number, is_new: place.is_none() });
        }
    }

    /// The slots in `freed` have been cleared, and all but the `reserved` one may be used again.
    pub fn recycle(&mut self, cleared: Vec<u32>, reserved: Option<u32>) {
        self.free.extend(cleared.into_iter().rev().filter(|&slot| Some(slot) != reserved));
    }

    /// Evicts one segment or, if eviction is by size, enough files for `lacking` pages but never the file `except`.
    fn evict(&mut self, except: &Key, lacking: u64) -> Option<()> {
        match &mut self.order {
            Some(order) => {
                order.evict_one()?;
                self.release_evicted();
            }
            None => {
                let is_open = |key: &Key| self.leases.get(key).is_some_and(|lease| lease.strong_count() > 0);
                let files = self.files.iter().map(|(_, entry)| Candidate {
                    key: &entry.record.key,
                    pages: entry.pages,
                    worth: entry.uses as f64 / (self.clock - entry.used_at + 1) as f64,
                });
                let candidates = files
                    .filter(|file| file.key != except && !self.pinned.contains_key(file.key) && !is_open(file.key));
                sizes::victims(candidates, lacking.max(1))?.iter().for_each(|key| self.forget(key));
            }
        }
        Some(())
    }

    /// The reserved pages have been written. Unless they are still valid, their whole slot is dropped.
    pub fn commit(&mut self, file: &FileRecord, reserved: &Reservation, pattern: Pattern, is_valid: bool) {
        let held = self.slots[reserved.slot as usize];
        let is_there = held.pages != 0 && held.nonce == reserved.nonce;
        if is_valid && (reserved.is_new || is_there) {
            let slot = Slot { file: 0, pages: reserved.pages, number: reserved.number, nonce: reserved.nonce };
            return self.put(reserved.slot, slot, file, pattern);
        }
        self.used -= u64::from(reserved.pages.count_ones());
        if !self.drop_slot(reserved.slot, reserved.nonce) && !self.freed.contains(&reserved.slot) {
            self.freed.push(reserved.slot);
        }
    }

    /// Adds the pages of `new` to the slot `place`.
    fn put(&mut self, place: u32, new: Slot, file: &FileRecord, pattern: Pattern) {
        let id = self.by_key.get(&file.key).copied().unwrap_or_else(|| {
            let key = self.pinned.get_key_value(&file.key).map_or(&file.key, |(shared, _)| shared).clone();
            let entry = Entry {
                record: FileRecord { key: key.clone(), ..*file },
                segments: SlotMap::default(),
                pages: 0,
                uses: 1,
                used_at: self.clock,
            };
            let id = self.files.insert(entry) as u32;
            self.by_key.insert(key, id);
            self.records.push(Record::File(id, file.clone()));
            id
        });
        let (slot, entry) = (&mut self.slots[place as usize], &mut self.files[id as usize]);
        *slot = Slot { file: id, pages: slot.pages | new.pages, ..new };
        entry.pages += u64::from(new.pages.count_ones());
        entry.segments.insert(new.number, place);
        self.records.push(Record::Put(place, *slot));
        if !self.pinned.contains_key(&file.key) {
            self.rank(id, new.number, place, pattern);
        }
    }

    /// Makes a segment eligible for eviction.
    fn rank(&mut self, id: u32, number: u64, place: u32, pattern: Pattern) {
        let (source, one) = (self.source(id), number..number + 1);
        if let Some(order) = &mut self.order {
            order.fill(source, pattern, &one, &one, false, |_| place);
        }
    }

    /// Takes segments out of the running for eviction. They keep their slots.
    fn unrank(&mut self, id: u32, numbers: &Range<u64>) {
        let source = self.source(id);
        if let Some(order) = &mut self.order {
            order.invalidate(source, numbers);
            order.take_freed();
            while order.pop_emptied().is_some() {}
        }
    }

    fn release_evicted(&mut self) {
        for place in self.order.as_mut().map(Cache::take_freed).unwrap_or_default() {
            self.drop_slot(place, self.slots[place as usize].nonce);
        }
    }

    /// Does nothing, and returns false, if the slot has been used again since it had this `nonce`.
    pub fn drop_slot(&mut self, place: u32, nonce: u64) -> bool {
        let Some(slot) = self.slots.get_mut(place as usize).filter(|slot| slot.pages != 0 && slot.nonce == nonce)
        else {
            return false;
        };
        let slot = std::mem::take(slot);
        self.unrank(slot.file, &(slot.number..slot.number + 1));
        let (entry, count) = (&mut self.files[slot.file as usize], u64::from(slot.pages.count_ones()));
        entry.segments.remove(slot.number);
        entry.pages -= count;
        self.used -= count;
        self.freed.push(place);
        self.records.push(Record::Free(place));
        if entry.segments.is_empty() {
            let key = self.files.remove(slot.file as usize).record.key;
            self.by_key.remove(&key);
            self.forgotten.insert(key);
            self.records.push(Record::Forget(slot.file));
        }
        true
    }

    /// Drops each segment that has any of `pages`.
    pub fn drop_pages(&mut self, key: &[u8], pages: &Range<u64>) {
        let (Some(entry), numbers) = (self.entry(key), numbers(pages)) else { return };
        let places: Vec<u32> = match numbers.end - numbers.start < entry.segments.len() as u64 {
            true => numbers.filter_map(|number| entry.segments.get(number)).collect(),
            false => {
                entry.segments.iter().filter(|(number, _)| numbers.contains(number)).map(|(_, place)| place).collect()
            }
        };
        places.into_iter().for_each(|place| _ = self.drop_slot(place, self.slots[place as usize].nonce));
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.drop_pages(key, &WHOLE_FILE);
    }

    /// Applies `change` to a file's record, and returns whether that made a difference. A new key must be unused.
    pub fn amend(&mut self, key: &[u8], change: impl FnOnce(&mut FileRecord)) -> bool {
        let Some((key, id)) = self.by_key.remove_entry(key) else { return false };
        let record = &mut self.files[id as usize].record;
        let old = record.clone();
        change(record);
        self.by_key.insert(record.key.clone(), id);
        let record = record.clone();
        if self.pinned.contains_key(&key) != self.pinned.contains_key(&record.key) {
            self.rank_anew(&record.key);
        }
        let is_changed = record != old;
        self.records.extend(is_changed.then_some(Record::File(id, record)));
        is_changed
    }

    pub fn keys_with_prefix(&self, prefix: &[u8]) -> Vec<Key> {
        let from = self.by_key.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        from.map(|(key, _)| key).take_while(|key| key.starts_with(prefix)).cloned().collect()
    }

    pub fn change_pin(&mut self, key: Key, is_added: bool) {
        let before = self.pinned.remove(&key).unwrap_or(0);
        let after = if is_added { before + 1 } else { before.saturating_sub(1) };
        let shared = self.by_key.get_key_value(&key).map_or(&key, |(shared, _)| shared).clone();
        self.pinned.extend((after > 0).then_some((shared, after)));
        if (before == 0) != (after == 0) {
            self.rank_anew(&key);
        }
    }

    /// Makes a file's segments eligible for eviction, unless the file is pinned.
    fn rank_anew(&mut self, key: &[u8]) {
        let Some(&id) = self.by_key.get(key) else { return };
        self.unrank(id, &WHOLE_FILE);
        if !self.pinned.contains_key(key) {
            self.files[id as usize]
                .segments
                .iter()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|(number, place)| self.rank(id, number, place, Pattern::Random));
        }
    }
}
