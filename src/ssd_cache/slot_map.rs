//! The slot of each of a file's segments, by the segment's number.

use rustc_hash::FxHashMap;

/// Most files have a single segment, which takes no allocation here.
#[derive(Default)]
pub struct SlotMap {
    first: Option<(u64, u32)>,
    others: FxHashMap<u64, u32>,
}

impl SlotMap {
    pub fn get(&self, number: u64) -> Option<u32> {
        self.first
            .filter(|(first, _)| *first == number)
            .map(|(_, slot)| slot)
            .or_else(|| self.others.get(&number).copied())
    }

    pub fn insert(&mut self, number: u64, slot: u32) {
        self.remove(number);
        match self.first {
            None => self.first = Some((number, slot)),
            Some(_) => _ = self.others.insert(number, slot),
        }
    }

    pub fn remove(&mut self, number: u64) {
        if self.first.take_if(|(first, _)| *first == number).is_none() {
            self.others.remove(&number);
        }
    }

    pub fn len(&self) -> usize {
        self.first.iter().count() + self.others.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, u32)> {
        self.first.into_iter().chain(self.others.iter().map(|(number, slot)| (*number, *slot)))
    }
}
