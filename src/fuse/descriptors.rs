//! Shares out the daemon's descriptors among open files, so that lookups and other users always have some left.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit};

use crate::backend::{Caller, OFlags};
use crate::base::{Errno, Error, Result};

/// No limit in use is so low that this many descriptors would matter.
const ALWAYS_FREE: u64 = 128;

#[derive(Default)]
struct Held {
    total: u64,
    /// What each user has taken since half of the budget was gone.
    scarce: FxHashMap<u32, u64>,
}

#[derive(Default)]
pub struct Descriptors(Arc<Mutex<Held>>);

/// The descriptors of one open file.
pub struct Claim {
    held: Arc<Mutex<Held>>,
    count: u64,
    charged_to: Option<u32>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let held = &mut *self.held.lock();
        held.total -= self.count;
        if let Some(own) = self.charged_to.and_then(|uid| held.scarce.get_mut(&uid)) {
            *own -= self.count;
        }
    }
}

impl Descriptors {
    /// For a file that the caller is about to open with `flags`. Open files may take three quarters of the daemon's
    /// limit. Of the second half of that, no ordinary user may hold more than is left.
    pub fn claim(&self, flags: OFlags) -> Result<Claim> {
        // A file may have a second descriptor, for its reads or for its appends.
        let count = if flags & OFlags::ACCMODE == OFlags::RDWR || flags.contains(OFlags::APPEND) { 2 } else { 1 };
        let total = self.0.lock().total;
        let limit = (total > ALWAYS_FREE).then(|| getrlimit(Resource::Nofile).current).flatten();
        let budget = limit.unwrap_or(u64::MAX) / 4 * 3;
        let charged_to = (total > budget / 2).then(|| Caller::current().uid).filter(|uid| *uid != 0);
        let held = &mut *self.0.lock();
        let own = charged_to.map(|uid| held.scarce.entry(uid).or_default());
        if own.as_deref().unwrap_or(&0) + count > budget.saturating_sub(held.total) {
            return Err(Error::because(Errno::NFILE, "too many of the pool's files are open"));
        }
        own.into_iter().for_each(|own| *own += count);
        held.total += count;
        Ok(Claim { held: self.0.clone(), count, charged_to })
    }
}
