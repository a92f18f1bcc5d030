//! Page-aligned scratch memory, as direct I/O needs. A few buffers are kept, since fresh ones must be faulted in.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::PAGE;

const MAX_IDLE_BYTES: usize = 12 << 20;
const HUGE_PAGE: usize = 2 << 20;

static IDLE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// It holds whatever its last user left.
    pub fn new(len: usize) -> Self {
        let room = len.next_power_of_two().max(32 << 10);
        // A disk takes a direct read in as many requests as it needs to name the pieces of its memory.
        let alignment = if room >= HUGE_PAGE { HUGE_PAGE } else { PAGE as usize };
        let mut idle = IDLE.lock();
        let reused =
            idle.iter().rposition(|memory| memory.len() == room + alignment).map(|position| idle.remove(position));
        drop(idle);
        let is_new = reused.is_none();
        let mut memory = reused.unwrap_or_else(|| vec![0; room + alignment]);
        let address = memory.as_ptr().addr();
        let start = address.next_multiple_of(alignment) - address;
        if is_new && alignment == HUGE_PAGE {
            super::sys::prefer_huge_pages(&mut memory[start..start + room]);
        }
        Self { memory, start, len }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut idle = IDLE.lock();
        idle.push(std::mem::take(&mut self.memory));
        while idle.iter().map(Vec::len).sum::<usize>() > MAX_IDLE_BYTES {
            idle.remove(0);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}
