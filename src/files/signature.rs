//! The attributes by which the caches know that a file's bytes are still the ones they hold.

use crate::backend::{Attr, Time, Trust};
use crate::runtime::wall_clock;
use crate::ssd_cache::{Key, Origin, Version};

/// Twice the longest tick of a kernel clock that is not fine-grained.
const KERNEL_TICK_SECONDS: f64 = 0.02;
/// Linux writes dirty pages out after half a minute, so a change that is older than this is durable.
const WRITE_OUT_SECONDS: f64 = 60.0;

#[derive(Clone, Copy)]
pub struct Signature {
    pub size: u64,
    /// The mtime, the ctime and the birth time.
    times: (Time, Time, Option<Time>),
    /// The last change was so recent that, by the tier's clock, another change might leave the same times.
    pub is_racy: bool,
}

fn seconds_since(time: Time) -> f64 {
    (i128::from(wall_clock()) - time.as_nanos()) as f64 / 1e9
}

/// Whether a tier that keeps only whole seconds could give another change now the same times as `attr` has.
pub fn is_within_coarse_tick(attr: &Attr) -> bool {
    // FAT counts in steps of two seconds, and a server's clock may be ahead of this machine's.
    attr.ctime.nanos == 0 && attr.mtime.nanos == 0 && (-60.0..3.0).contains(&seconds_since(attr.ctime))
}

impl Signature {
    pub fn of(attr: &Attr, trust: Trust) -> Self {
        let is_racy = !trust.has_fine_timestamps && seconds_since(attr.ctime).abs() < KERNEL_TICK_SECONDS;
        Self { size: 0, times: Default::default(), is_racy }.after_own_change(attr)
    }

    /// The signature after the pool itself has changed the file, which now has `attr`.
    pub fn after_own_change(self, attr: &Attr) -> Self {
        let is_racy = self.is_racy || is_within_coarse_tick(attr);
        Self { size: attr.size, times: (attr.mtime, attr.ctime, attr.born), is_racy }
    }

    pub fn describes(&self, attr: &Attr) -> bool {
        self.size == attr.size && self.times == (attr.mtime, attr.ctime, attr.born)
    }

    /// This version of the file with `key`, as the SSD cache knows it. `None` if the signature is racy.
    pub fn origin(&self, key: Key) -> Option<Origin> {
        let is_recent = seconds_since(self.times.1) < WRITE_OUT_SECONDS;
        (!self.is_racy).then(|| Origin { key, version: Version::new(self.size, self.times), is_recent })
    }
}
