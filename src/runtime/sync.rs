//! Blocking locks. In a release they are parking_lot's. In the simulator, each acquisition may switch threads.

use std::time::Duration;

pub use parking_lot::{MappedMutexGuard, MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

#[derive(Default)]
pub struct RwLock<T>(parking_lot::RwLock<T>);

/// Simulated threads share one real thread, so they must poll for a lock and never sleep on it.
#[inline]
#[cfg_attr(not(test), expect(unused_variables))]
fn acquire<G>(try_lock: impl Fn() -> Option<G>, lock: impl FnOnce() -> G) -> G {
    #[cfg(test)]
    if let Some(host) = super::current::simulated() {
        host.preempt(false);
        loop {
            match try_lock() {
                Some(guard) => return guard,
                None => host.preempt(true),
            }
        }
    }
    lock()
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        acquire(|| self.0.try_lock(), || self.0.lock())
    }
}

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value))
    }

    #[inline]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        acquire(|| self.0.try_read(), || self.0.read())
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        acquire(|| self.0.try_write(), || self.0.write())
    }

    /// `None` if the lock stays taken for `timeout`.
    pub fn try_write_for(&self, timeout: Duration) -> Option<RwLockWriteGuard<'_, T>> {
        acquire(|| Some(self.0.try_write()), || self.0.try_write_for(timeout))
    }
}
