//! The number of inotify watches that the daemon may have. All of a user's programs draw on one limit of the kernel's.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::backend::Interest;

pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// One watch's share of the budget.
pub(super) struct Share(Arc<Budget>);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    /// Files leave the last eighth to directories, since all that is beneath a directory rests on its watch.
    fn limit_for(&self, interest: Interest) -> usize {
        if interest == Interest::FirstChange { self.limit / 8 * 7 } else { self.limit }
    }

    /// How many more watches there may be for `interest`.
    pub fn room(&self, interest: Interest) -> usize {
        self.limit_for(interest).saturating_sub(self.used.load(Relaxed))
    }

    pub(super) fn take(self: &Arc<Self>, interest: Interest) -> Option<Share> {
        let limit = self.limit_for(interest);
        self.used.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1)).ok()?;
        Some(Share(self.clone()))
    }
}
