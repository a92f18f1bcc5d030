//! Noticing that another program has changed a file.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use super::{Content, File, State};
use crate::base::Result;
use crate::ssd_cache::{Key, Origin, Version};
use crate::tier::{Attr, Tier, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub(super) u64);

#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub size: u64,
    times: (Time, Time, Option<Time>),
    /// The last change is so recent that, by the tier's clock, the next might leave the same times.
    racy: bool,
}

/// From Linux 6.13 on, a change after a `stat` always gets a new time. Before, time moved in ticks of up to 10 ms.
static TIME_MOVES_IN_TICKS: LazyLock<bool> = LazyLock::new(|| !crate::base::sys::kernel_is_at_least([6, 13]));

fn seconds_since(time: Time) -> f64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    now - time.seconds as f64 - f64::from(time.nanos) / 1e9
}

impl Signature {
    fn of(attr: &Attr) -> Self {
        let racy = *TIME_MOVES_IN_TICKS && seconds_since(attr.ctime).abs() < 0.02;
        Self { size: 0, times: Default::default(), racy }.after_our_change(attr)
    }

    pub fn after_our_change(self, attr: &Attr) -> Self {
        Self { size: attr.size, times: (attr.mtime, attr.ctime, attr.born), racy: self.racy || Self::is_coarse(attr) }
    }

    pub fn version_of(attr: &Attr) -> Version {
        Version::new(attr.size, (attr.mtime, attr.ctime, attr.born))
    }

    pub fn origin(&self, key: Key) -> Option<Origin> {
        // Linux writes dirty pages out after half a minute.
        let is_recent = seconds_since(self.times.1) < 60.0;
        (!self.racy).then(|| Origin { key, version: Version::new(self.size, self.times), is_recent })
    }

    /// Whether another change now could leave the same times, on a tier that keeps whole seconds.
    pub fn is_coarse(attr: &Attr) -> bool {
        // FAT counts in twos of seconds, and a server's clock may be ahead of ours.
        attr.ctime.nanos == 0 && attr.mtime.nanos == 0 && (-60.0..3.0).contains(&seconds_since(attr.ctime))
    }

    pub fn describes(&self, attr: &Attr) -> bool {
        self.size == attr.size && self.times == (attr.mtime, attr.ctime, attr.born)
    }
}

impl Content {
    /// Runs `stat`, and drops the file's pages if it shows a change that we did not make.
    pub fn check<T>(&self, stat: impl FnOnce() -> Result<(T, Attr)>) -> Result<(T, Attr)> {
        let counts = |file: &File| (file.changes, file.sightings);
        let (changes, sightings) = counts(&self.data.state.lock().files[self.slot]);
        let (output, attr) = stat()?;
        self.data.with(|state| {
            let file = &mut state.files[self.slot];
            // A change of ours that overlapped the stat makes its own check.
            if file.changes != changes || changes % 2 == 1 {
                return;
            }
            // If someone has seen the file otherwise since our stat began, either of us may have the older news.
            let is_latest = file.sightings == sightings;
            let differs = file.signature.map(|signature| !signature.describes(&attr));
            if differs != Some(false) || file.signature.is_some_and(|signature| signature.racy) {
                state.changed_outside(self.slot);
            }
            let file = &mut state.files[self.slot];
            if differs == Some(true) {
                file.sightings += 1;
                file.rewritten = file.epoch;
            }
            (file.signature, file.checked) = (Some(Signature::of(&attr)), is_latest.then(Instant::now));
            file.deleted = attr.links == 0;
        });
        Ok((output, attr))
    }

    /// The kernel is about to learn `attr`, which may be old. No read may contradict it without a check.
    pub fn compare(&self, attr: &Attr) {
        let file = &mut self.data.state.lock().files[self.slot];
        if !file.signature.is_some_and(|signature| signature.describes(attr)) {
            (file.checked, file.sightings) = (None, file.sightings + 1);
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

impl File {
    /// sshfs stats by name and reads by handle. So a handle from before an outside change may lead to a file that has
    /// since been replaced, whose bytes must not be cached as its successor's.
    pub(super) fn may_be_replaced(&self, tier: &Tier, opened: Epoch) -> bool {
        opened < self.rewritten && tier.is_userspace()
    }
}
