//! Remembering that the pool's top directory has no ACL. The kernel caches every other directory's ACL, but asks for
//! this one at each absolute path, unless the caller owns the directory.

use crate::base::TTL;
use crate::runtime::Instant;

#[derive(Default)]
pub struct TopAcl {
    /// How many times the absence has been forgotten.
    version: u64,
    absent_at: Option<Instant>,
}

impl TopAcl {
    pub(super) fn is_known_absent(&self) -> bool {
        self.absent_at.is_some_and(|at| at.elapsed() < TTL)
    }

    /// Take this before asking the tier, and pass it to `note_absent`.
    pub(super) fn begin_check(&self) -> (u64, Instant) {
        (self.version, Instant::now())
    }

    pub(super) fn note_absent(&mut self, (version, asked_at): (u64, Instant)) {
        self.absent_at = (version == self.version).then_some(asked_at);
    }

    /// Call this when an xattr of the directory has been changed, and when the kernel gets the directory's mode, whose
    /// group bits are an ACL's mask.
    pub(super) fn forget(&mut self) {
        *self = Self { version: self.version + 1, absent_at: None };
    }
}
