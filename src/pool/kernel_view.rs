//! What the kernel believes of an open file, as far as the daemon can tell.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::backend::OFlags;

/// Which mappings of the tier's own file programs may have made through the pool. Such a mapping outlasts its handle,
/// and the daemon hears nothing of it. Only the kernel's forgetting the node shows that there is none.
#[derive(Clone, Copy, Default)]
pub struct Mappings {
    pub may_exist: bool,
    pub may_write: bool,
}

/// All handles of a file share one.
pub struct KernelView {
    /// The size that the kernel has for the file lies between these two. It may ignore a size that it is sent.
    min_size: AtomicU64,
    max_size: AtomicU64,
    /// How many handles are open for both reading and writing, as a mapping needs in order to change the file.
    pub(super) mappable_writers: AtomicU32,
    is_passed_through: AtomicBool,
    /// The fields of `Mappings`.
    may_be_mapped: AtomicBool,
    may_be_mapped_for_writing: AtomicBool,
    /// Whether the file had setuid or setgid when it was last seen.
    pub(super) is_privileged: AtomicBool,
}

impl KernelView {
    /// Stands for the size of a file that the kernel has written by itself.
    pub(super) const UNKNOWN_SIZE: u64 = u64::MAX;

    pub(super) fn new(sizes: Option<(u64, u64)>, mappings: Mappings) -> Self {
        let (min, max) = sizes.unwrap_or((0, Self::UNKNOWN_SIZE));
        Self {
            min_size: min.into(),
            max_size: max.into(),
            mappable_writers: 0.into(),
            is_passed_through: false.into(),
            may_be_mapped: mappings.may_exist.into(),
            may_be_mapped_for_writing: mappings.may_write.into(),
            is_privileged: false.into(),
        }
    }

    pub(super) fn sizes(&self) -> RangeInclusive<u64> {
        self.min_size.load(Relaxed)..=self.max_size.load(Relaxed)
    }

    /// The kernel is sure to take `size`, as after a truncation.
    pub(super) fn set_size(&self, size: u64) {
        self.min_size.store(size, Relaxed);
        let _ = self.max_size.fetch_update(Relaxed, Relaxed, |max| (max != Self::UNKNOWN_SIZE).then_some(size));
    }

    /// The kernel may take `size`, or keep the size that it has.
    pub(super) fn offer_size(&self, size: u64) {
        self.min_size.fetch_min(size, Relaxed);
        self.max_size.fetch_max(size, Relaxed);
    }

    /// The kernel may have made the file as short as `end`.
    pub fn may_shrink_to(&self, end: u64) {
        self.min_size.fetch_min(end, Relaxed);
    }

    /// A write has ended at `end`.
    pub(super) fn grow_to(&self, end: u64) {
        self.max_size.fetch_max(end, Relaxed);
        self.min_size.fetch_max(end, Relaxed);
    }

    /// The kernel may have made the file as long as `end`.
    pub(super) fn may_grow_to(&self, end: u64) {
        self.max_size.fetch_max(end, Relaxed);
    }

    /// The kernel maps the tier's file itself, for a handle with `flags`. With `writes_unseen`, it also writes there
    /// without the daemon.
    pub fn note_passthrough(&self, flags: OFlags, writes_unseen: bool) {
        self.may_be_mapped.fetch_or(flags & OFlags::ACCMODE != OFlags::WRONLY, Relaxed);
        self.may_be_mapped_for_writing.fetch_or(flags & OFlags::ACCMODE == OFlags::RDWR, Relaxed);
        self.is_passed_through.store(true, Relaxed);
        if writes_unseen {
            self.may_grow_to(Self::UNKNOWN_SIZE);
        }
    }

    pub fn note_no_passthrough(&self) {
        self.is_passed_through.store(false, Relaxed);
    }

    /// If so, every handle must be passed through: the kernel's own pages of the file would not be those of the mapping.
    pub fn may_be_mapped(&self) -> bool {
        self.may_be_mapped.load(Relaxed)
    }

    pub(super) fn mappings(&self) -> Mappings {
        Mappings { may_exist: self.may_be_mapped(), may_write: self.may_be_mapped_for_writing.load(Relaxed) }
    }

    pub(super) fn is_passed_through(&self) -> bool {
        self.is_passed_through.load(Relaxed)
    }

    pub fn is_privileged(&self) -> bool {
        self.is_privileged.load(Relaxed)
    }

    /// Whether the kernel may hold changed pages that the tier lacks.
    pub fn may_have_dirty_pages(&self) -> bool {
        self.mappable_writers.load(Relaxed) > 0 && !self.is_passed_through.load(Relaxed)
    }

    /// Whether a mapping may move the times of the tier's file, with no word to the kernel's copy of them.
    pub fn may_change_unseen(&self) -> bool {
        self.mappable_writers.load(Relaxed) > 0 && self.is_passed_through.load(Relaxed)
    }
}
