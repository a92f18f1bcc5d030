//! Noticing that another program has changed a file.

use std::time::{Instant, SystemTime};

use super::{Content, State};
use crate::base::Result;
use crate::tier::{Attr, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub(super) u64);

#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub size: u64,
    times: (Time, Time, Option<Time>),
    /// The tier keeps whole seconds, and the last change is so recent that the next might leave the same times.
    racy: bool,
}

impl Signature {
    pub fn of(attr: &Attr) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64);
        // FAT counts in twos, and a server's clock may be ahead of ours.
        let recent = (now - 2..now + 60).contains(&attr.ctime.seconds);
        let racy = recent && attr.ctime.nanos == 0 && attr.mtime.nanos == 0;
        Self { size: attr.size, times: (attr.mtime, attr.ctime, attr.born), racy }
    }

    pub fn describes(&self, attr: &Attr) -> bool {
        self.size == attr.size && self.times == (attr.mtime, attr.ctime, attr.born)
    }
}

impl Content {
    /// Runs `stat`, and drops the file's pages if it shows a change that we did not make.
    pub fn check<T>(&self, stat: impl FnOnce() -> Result<(T, Attr)>) -> Result<(T, Attr)> {
        let before = self.data.state.lock().files[self.slot].changes;
        let (output, attr) = stat()?;
        self.data.with(|state| {
            let file = &state.files[self.slot];
            // A change of ours that overlapped the stat makes its own check.
            if file.changes == before && before % 2 == 0 {
                if !file.signature.is_some_and(|signature| signature.describes(&attr) && !signature.racy) {
                    state.changed_outside(self.slot);
                }
                let file = &mut state.files[self.slot];
                (file.signature, file.checked) = (Some(Signature::of(&attr)), Some(Instant::now()));
                file.deleted = attr.links == 0;
            }
        });
        Ok((output, attr))
    }

    /// The kernel is about to learn `attr`, which may be old. No read may contradict it without a check.
    pub fn compare(&self, attr: &Attr) {
        let file = &mut self.data.state.lock().files[self.slot];
        if file.signature.is_some_and(|signature| !signature.describes(attr)) {
            file.checked = None;
        }
    }

    /// For a new handle, just after `check`: its epoch, and whether the kernel may keep the pages that it has.
    ///
    /// The kernel drops them when it gets our answer. We know that it has once a read comes through the handle.
    pub fn opened(&self) -> (Epoch, bool) {
        let file = &self.data.state.lock().files[self.slot];
        (file.epoch, file.signature.is_some() && file.kernel_epoch == file.epoch)
    }

    /// Whether an outside change has been found since this was last asked.
    pub fn take_outside_change(&self) -> bool {
        std::mem::take(&mut self.data.state.lock().files[self.slot].unannounced)
    }
}

impl State {
    pub(super) fn changed_outside(&mut self, slot: usize) {
        let file = &mut self.files[slot];
        file.unannounced |= file.signature.is_some();
        self.discard(slot);
    }
}
