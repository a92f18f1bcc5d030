//! Reports reads and writes to `tierfs record`. A recorder that falls behind misses accesses, and delays none.

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::config::Medium;

const MAX_QUEUED: usize = 1 << 16;

pub struct Access {
    pub medium: Medium,
    /// A hash of the file's tier and inode.
    pub file: u64,
    pub is_write: bool,
    pub offset: u64,
    pub len: u64,
}

/// A line of a fio iolog.
impl std::fmt::Display for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { medium, file, is_write, offset, len } = self;
        write!(formatter, "tierfs-{medium}-{file:016x} {} {offset} {len}", if *is_write { "write" } else { "read" })
    }
}

pub struct Tap {
    sender: Sender<Access>,
    pub missed: u64,
}

impl Tap {
    pub fn new() -> (Self, Receiver<Access>) {
        let (sender, receiver) = bounded(MAX_QUEUED);
        (Self { sender, missed: 0 }, receiver)
    }

    pub fn note(&mut self, access: Access) {
        self.missed += u64::from(self.sender.try_send(access).is_err());
    }
}
