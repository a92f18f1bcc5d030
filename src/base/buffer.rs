//! Page-aligned scratch memory, as direct I/O needs. Dropped buffers are kept for reuse, because newly allocated memory
//! costs a page fault for each page.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::constants::PAGE;

/// The most memory that is kept for reuse.
const MAX_IDLE_BYTES: usize = 12 << 20;
const MIN_CAPACITY: usize = 32 << 10;
const HUGE_PAGE: usize = 2 << 20;

/// The allocations of dropped buffers, oldest first.
static IDLE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A byte slice that starts on a page boundary.
pub struct Buffer {
    /// The whole allocation, including the padding that alignment needs.
    memory: Vec<u8>,
    /// The offset in `memory` of the first aligned byte.
    start: usize,
    len: usize,
}

impl Buffer {
    /// A buffer of `len` bytes. The bytes are not zeroed: a reused buffer holds what its last user wrote.
    pub fn new(len: usize) -> Self {
        // Capacities are rounded up so that requests of similar lengths can reuse each other's allocations.
        let capacity = len.next_power_of_two().max(MIN_CAPACITY);
        // One disk request can name only so many physically contiguous pieces of memory. In huge pages, a large direct
        // read has few pieces, so the kernel need not split the read into several requests.
        let alignment = if capacity >= HUGE_PAGE { HUGE_PAGE } else { PAGE as usize };
        let allocation_len = capacity + alignment;
        let reused = take_idle(allocation_len);
        let is_new = reused.is_none();
        let mut memory = reused.unwrap_or_else(|| vec![0; allocation_len]);
        let address = memory.as_ptr().addr();
        let start = address.next_multiple_of(alignment) - address;
        if is_new && alignment == HUGE_PAGE {
            super::sys::prefer_huge_pages(&mut memory[start..start + capacity]);
        }
        Self { memory, start, len }
    }
}

/// Takes the most recently dropped allocation of exactly `len` bytes, which is the likeliest to be in the CPU's cache.
fn take_idle(len: usize) -> Option<Vec<u8>> {
    let mut idle = IDLE.lock();
    let position = idle.iter().rposition(|memory| memory.len() == len)?;
    Some(idle.remove(position))
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut idle = IDLE.lock();
        idle.push(std::mem::take(&mut self.memory));
        // The allocations that have been idle longest are freed first.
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
