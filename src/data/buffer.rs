//! Page-aligned scratch memory, as direct I/O needs. A few buffers are kept, since fresh ones must be faulted in.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use crate::config::PAGE;

const MOST_IDLE_BYTES: usize = 10 << 20;

static IDLE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// It holds whatever its last user left.
    pub fn new(len: usize) -> Self {
        let size = len.next_power_of_two().max(32 << 10) + PAGE as usize;
        let mut idle = IDLE.lock();
        let reused = idle.iter().rposition(|memory| memory.len() == size).map(|position| idle.remove(position));
        drop(idle);
        let memory = reused.unwrap_or_else(|| vec![0; size]);
        let address = memory.as_ptr().addr();
        Self { start: address.next_multiple_of(PAGE as usize) - address, memory, len }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut idle = IDLE.lock();
        idle.push(std::mem::take(&mut self.memory));
        while idle.iter().map(Vec::len).sum::<usize>() > MOST_IDLE_BYTES {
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
