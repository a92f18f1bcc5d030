//! The attributes by which the caches know that a file's bytes are still the ones they hold.

use crate::backend::{Attr, Time, Trust, Version};
use crate::base::TTL;
use crate::runtime::wall_clock;
use crate::ssd_cache::{Key, Origin};

/// How far a server's clock may be ahead of this machine's.
const MAX_SKEW_SECONDS: f64 = 60.0;
/// FAT counts in steps of two seconds, and sshfs in steps of one.
const WHOLE_SECONDS_TICK: f64 = 3.0;
/// Linux writes dirty pages out after half a minute, so a change that is older than this is durable.
const WRITE_OUT_SECONDS: f64 = 60.0;

#[derive(Clone, Copy)]
pub struct Signature {
    pub version: Version,
    ctime: Time,
    /// The bytes might change and leave the same times: the last change was within a tick of the tier's clock, or a
    /// write may still be under way.
    pub is_racy: bool,
}

fn seconds_since(time: Time) -> f64 {
    (i128::from(wall_clock()) - time.as_nanos()) as f64 / 1e9
}

/// Whether a change now could leave the times in `attr` as they are.
fn is_within_tick(attr: &Attr, trust: Trust) -> bool {
    let keeps_whole_seconds = attr.ctime.nanos == 0 && attr.mtime.nanos == 0;
    let tick = trust.tick.as_secs_f64().max(if keeps_whole_seconds { WHOLE_SECONDS_TICK } else { 0.0 });
    let skew = if trust.is_server || keeps_whole_seconds { MAX_SKEW_SECONDS } else { tick };
    // Not every filesystem moves the ctime at a write.
    [attr.ctime, attr.mtime].into_iter().any(|time| (-skew..tick).contains(&seconds_since(time)))
}

/// Whether the pool's own change, after which the file has `attr`, makes the file racy at once.
///
/// Where a tick is short, that waits until the file is closed. Otherwise a database or a disk image could not stay
/// cached while it is being written, on any kernel without a fine clock.
pub fn is_racy_after_own_change(attr: &Attr, trust: Trust) -> bool {
    let has_long_tick = (attr.ctime.nanos == 0 && attr.mtime.nanos == 0) || trust.tick > TTL;
    has_long_tick && is_within_tick(attr, trust)
}

/// Whether the write that gave a local file its times may still be under way. The kernel sets the times first, and a
/// direct write takes no lock that a reader could wait for. A mapping goes on changing a page until that is written out.
pub fn may_be_unfinished(attr: &Attr) -> bool {
    seconds_since(attr.ctime).abs() < WRITE_OUT_SECONDS
}

impl Signature {
    pub fn of(attr: &Attr, trust: Trust) -> Self {
        Self { version: Version::of(attr), ctime: attr.ctime, is_racy: is_within_tick(attr, trust) }
    }

    /// The signature after the pool itself has changed the file, which now has `attr`.
    pub fn after_own_change(self, attr: &Attr, trust: Trust) -> Self {
        Self { is_racy: self.is_racy || is_racy_after_own_change(attr, trust), ..Self::of(attr, trust) }
    }

    pub fn describes(&self, attr: &Attr) -> bool {
        self.version.has_same_bytes(Version::of(attr))
    }

    /// This version of the file with `key`, as the SSD cache knows it. `None` if the signature is racy.
    pub fn origin(&self, key: Key) -> Option<Origin> {
        let is_recent = seconds_since(self.ctime) < WRITE_OUT_SECONDS;
        (!self.is_racy).then_some(Origin { key, version: self.version, is_recent })
    }
}
