//! What futures wait on, apart from timers and jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use futures_util::lock::{Mutex, OwnedMutexGuard};
use futures_util::task::AtomicWaker;

use super::turn::in_one_turn;

/// A lock that futures wait for without blocking their thread, and that any thread may release.
#[derive(Default)]
pub struct AsyncLock(Arc<Mutex<()>>);

pub struct AsyncLockGuard(Option<OwnedMutexGuard<()>>);

impl AsyncLock {
    pub async fn lock(&self) -> AsyncLockGuard {
        AsyncLockGuard(Some(self.0.clone().lock_owned().await))
    }

    pub fn try_lock(&self) -> Option<AsyncLockGuard> {
        self.0.try_lock_owned().map(|guard| AsyncLockGuard(Some(guard)))
    }
}

impl Drop for AsyncLockGuard {
    /// The mutex wakes the next waiter while holding its list of waiters. The woken future needs that list, so the
    /// future must not be polled until the release has ended.
    fn drop(&mut self) {
        in_one_turn(|| drop(self.0.take()));
    }
}

/// Wakes one service. A signal that is raised while the service is busy ends the service's next wait.
#[derive(Default)]
pub struct Signal {
    is_raised: AtomicBool,
    waiter: AtomicWaker,
}

impl Signal {
    /// Never blocks, and never polls the service, so any lock may be held.
    pub fn raise(&self) {
        self.is_raised.store(true, Ordering::Release);
        self.waiter.wake();
    }

    pub async fn raised(&self) {
        std::future::poll_fn(|context| {
            self.waiter.register(context.waker());
            if self.is_raised.swap(false, Ordering::Acquire) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::task::spawn;

    #[test]
    fn a_lock_can_be_released_from_outside_any_future() {
        let (lock, (done, outcome)) = (AsyncLock::default(), crossbeam_channel::bounded(1));
        let held = lock.try_lock().unwrap();
        spawn(async move { done.send(lock.lock().await).unwrap() });
        assert!(outcome.is_empty());
        std::thread::spawn(|| drop(held));
        assert!(outcome.recv_timeout(std::time::Duration::from_secs(60)).is_ok());
    }
}
