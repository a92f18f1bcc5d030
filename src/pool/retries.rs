//! Knowing when the kernel is retrying a system call after ESTALE.

use crate::backend::Caller;
use crate::base::TTL;
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;

/// The threads that have just been answered ESTALE. The kernel retries a system call only once, so the retry must not
/// get ESTALE from `check_names`.
#[derive(Default)]
pub struct Retries(Mutex<Vec<(u32, Instant)>>);

impl Retries {
    /// The caller is being answered ESTALE.
    pub fn note(&self) {
        let (thread, mut threads) = (Caller::current().pid, self.0.lock());
        threads.retain(|(other, since)| *other != thread && since.elapsed() < TTL);
        threads.push((thread, Instant::now()));
    }

    /// The caller's thread, if its lookup is the start of a retry.
    pub(super) fn take(&self) -> Option<u32> {
        let (thread, mut threads) = (Caller::current().pid, self.0.lock());
        let position = threads.iter().position(|(other, since)| *other == thread && since.elapsed() < TTL)?;
        Some(threads.swap_remove(position).0)
    }
}
