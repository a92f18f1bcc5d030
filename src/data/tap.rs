//! Reports reads and writes to whoever is recording a trace. It never holds one up.

use crossbeam_channel::{Receiver, Sender, bounded};

use super::{Data, File};
use crate::config::Medium;
use crate::tier::Tier;

const MOST_WAITING: usize = 1 << 16;

pub struct Access {
    pub medium: Medium,
    /// A hash of the file's inode number.
    pub file: u64,
    pub write: bool,
    pub offset: u64,
    pub len: u64,
}

pub(super) struct Tap {
    sender: Sender<Access>,
    missed: u64,
}

impl Tap {
    pub fn note(&mut self, file: &File, tier: &Tier, write: bool, offset: u64, len: u64) {
        let access = Access { medium: tier.medium, file: file.source.name, write, offset, len };
        self.missed += u64::from(self.sender.try_send(access).is_err());
    }
}

impl Data {
    /// `None` if someone is recording already.
    pub fn start_tap(&self) -> Option<Receiver<Access>> {
        let (sender, receiver) = bounded(MOST_WAITING);
        let tap = &mut self.state.lock().tap;
        tap.is_none().then(|| *tap = Some(Tap { sender, missed: 0 })).map(|()| receiver)
    }

    /// Returns how many accesses were missed.
    pub fn stop_tap(&self) -> u64 {
        self.state.lock().tap.take().map_or(0, |tap| tap.missed)
    }
}
