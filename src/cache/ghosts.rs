//! What is remembered of evicted segments: enough to recognise one that comes back. The table has a fixed size.

const WAYS: usize = 8;

#[derive(Clone, Copy)]
pub struct Ghost {
    pub queue: u16,
    /// The low bits of the tick of its last use.
    pub tick: u32,
}

/// An entry packs a fingerprint, a lane and a tick. Zero is empty, so untouched memory is never resident.
pub struct Ghosts(Vec<u64>);

impl Ghosts {
    pub fn new(room: u64) -> Self {
        Self(vec![0; (room as usize).max(1).next_multiple_of(WAYS)])
    }

    pub fn take(&mut self, key: u64) -> Option<Ghost> {
        let (set, print) = self.set(key);
        set.iter_mut().find(|entry| **entry >> 48 == print).and_then(|entry| unpack(std::mem::take(entry)))
    }

    /// Returns the ghost that had to make way: the one evicted first.
    pub fn put(&mut self, key: u64, ghost: Ghost) -> Option<Ghost> {
        let (set, print) = self.set(key);
        let place = set.iter().position(|&entry| entry == 0).unwrap_or(WAYS - 1);
        set[..=place].rotate_right(1);
        unpack(std::mem::replace(&mut set[0], print << 48 | u64::from(ghost.queue) << 32 | u64::from(ghost.tick)))
    }

    pub fn all(&self) -> impl Iterator<Item = Ghost> {
        self.0.iter().copied().filter_map(unpack)
    }

    fn set(&mut self, key: u64) -> (&mut [u64], u64) {
        let hash = (key ^ key >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let first = (((hash >> 32) * (self.0.len() / WAYS) as u64) >> 32) as usize * WAYS;
        (&mut self.0[first..first + WAYS], (hash >> 16 & 0xffff).max(1))
    }
}

fn unpack(entry: u64) -> Option<Ghost> {
    (entry != 0).then_some(Ghost { queue: (entry >> 32) as u16, tick: entry as u32 })
}
