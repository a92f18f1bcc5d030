//! A fixed-size table of *ghosts*: small records of evicted segments, by which a segment that returns is recognised.

/// Entries in each set of the table.
const WAYS: usize = 8;
/// An entry holds, from its high bits down, a 16-bit fingerprint of the key, a 16-bit queue and a 32-bit tick.
const FINGERPRINT_SHIFT: u32 = 48;
const QUEUE_SHIFT: u32 = 32;
/// An unused entry. It is zero so that the parts of the table that were never written take no resident memory.
const EMPTY: u64 = 0;

/// What is remembered of an evicted segment.
#[derive(Clone, Copy)]
pub struct Ghost {
    /// The queue that the segment was evicted from.
    pub queue: u16,
    /// The low 32 bits of the tick of the segment's last use.
    pub tick: u32,
}

/// A set-associative table of ghosts. It keeps only a fingerprint of each key, so a look-up can, rarely, return
/// another key's ghost.
pub struct Ghosts {
    /// Consecutive sets of `WAYS` entries, each set with its newest ghost first.
    entries: Vec<u64>,
    /// Until a ghost has been stored, a look-up would only cost a page fault.
    is_in_use: bool,
}

impl Ghosts {
    /// An empty table with room for at least `room` ghosts.
    pub fn new(room: u64) -> Self {
        Self { entries: vec![EMPTY; (room as usize).max(1).next_multiple_of(WAYS)], is_in_use: false }
    }

    /// Removes and returns the ghost that was stored under `key`.
    pub fn take(&mut self, key: u64) -> Option<Ghost> {
        if !self.is_in_use {
            return None;
        }
        let (set, fingerprint) = self.set_and_fingerprint(key);
        let entry = set.iter_mut().find(|entry| **entry >> FINGERPRINT_SHIFT == fingerprint)?;
        unpack(std::mem::replace(entry, EMPTY))
    }

    /// Stores `ghost` under `key`. If the key's set was full, its oldest ghost is removed and returned.
    pub fn put(&mut self, key: u64, ghost: Ghost) -> Option<Ghost> {
        self.is_in_use = true;
        let (set, fingerprint) = self.set_and_fingerprint(key);
        let reused_way = set.iter().position(|&entry| entry == EMPTY).unwrap_or(WAYS - 1);
        set[..=reused_way].rotate_right(1);
        unpack(std::mem::replace(&mut set[0], pack(fingerprint, ghost)))
    }

    /// Every ghost in the table.
    pub fn all(&self) -> impl Iterator<Item = Ghost> {
        self.entries.iter().copied().filter_map(unpack)
    }

    /// The fingerprint is never zero, so that an entry in use never equals `EMPTY`.
    fn set_and_fingerprint(&mut self, key: u64) -> (&mut [u64], u64) {
        let hash = (key ^ key >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let set_count = (self.entries.len() / WAYS) as u64;
        // Multiplying and shifting scales the hash's high half to the number of sets without a division.
        let first = (((hash >> 32) * set_count) >> 32) as usize * WAYS;
        let fingerprint = (hash >> 16 & 0xffff).max(1);
        (&mut self.entries[first..first + WAYS], fingerprint)
    }
}

fn pack(fingerprint: u64, ghost: Ghost) -> u64 {
    fingerprint << FINGERPRINT_SHIFT | u64::from(ghost.queue) << QUEUE_SHIFT | u64::from(ghost.tick)
}

fn unpack(entry: u64) -> Option<Ghost> {
    (entry != EMPTY).then_some(Ghost { queue: (entry >> QUEUE_SHIFT) as u16, tick: entry as u32 })
}
