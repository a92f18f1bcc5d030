//! Runs futures with no threads of its own: a future goes on in whichever thread wakes it.
//!
//! A request starts in a FUSE thread. If it awaits a slow tier, the worker that gets the answer carries on with it.
//! So no thread ever waits for another tier, and a request that needs no slow tier never changes thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_task::Runnable;
use futures_util::lock::{Mutex, OwnedMutexGuard};

thread_local! {
    static RUNNING: Cell<bool> = const { Cell::new(false) };
    static WOKEN: RefCell<VecDeque<Runnable>> = const { RefCell::new(VecDeque::new()) };
}

/// Starts `future` in this thread: at once, or, from inside another future, as soon as that one yields.
pub fn spawn(future: impl Future<Output = ()> + Send + 'static) {
    let (runnable, task) = async_task::spawn(future, schedule);
    task.detach();
    schedule(runnable);
}

/// Futures that wake each other take turns instead of nesting, which keeps the stack flat and locks unshared.
fn schedule(runnable: Runnable) {
    if RUNNING.get() {
        WOKEN.with_borrow_mut(|woken| woken.push_back(runnable));
    } else {
        in_one_turn(|| _ = runnable.run());
    }
}

/// No future that `work` wakes goes on before `work` has ended.
fn in_one_turn(work: impl FnOnce()) {
    if RUNNING.replace(true) {
        return work();
    }
    work();
    while let Some(next) = WOKEN.with_borrow_mut(VecDeque::pop_front) {
        next.run();
    }
    RUNNING.set(false);
}

/// Waits for `future` in a thread that serves no requests.
pub fn wait<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> T {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    spawn(async move {
        let _ = sender.send(future.await);
    });
    receiver.recv().expect("a spawned future is never cancelled")
}

/// Runs `work` in a thread of its own. `None` if it takes longer than `patience`: the thread is then left behind.
pub fn within<T: Send + 'static>(
    patience: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<Option<T>> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().spawn(move || _ = sender.send(work()))?;
    Ok(receiver.recv_timeout(patience).ok())
}

/// A lock that futures wait for, and that any thread may release.
#[derive(Default)]
pub struct Lock(Arc<Mutex<()>>);

pub struct Locked(Option<OwnedMutexGuard<()>>);

impl Lock {
    pub async fn lock(&self) -> Locked {
        Locked(Some(self.0.clone().lock_owned().await))
    }

    pub fn try_lock(&self) -> Option<Locked> {
        self.0.try_lock_owned().map(Some).map(Locked)
    }
}

impl Drop for Locked {
    /// The mutex wakes the next in line while it holds its list of them, which that one needs in order to go on.
    fn drop(&mut self) {
        in_one_turn(|| drop(self.0.take()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_can_be_released_from_outside_any_future() {
        let (lock, (done, outcome)) = (Lock::default(), crossbeam_channel::bounded(1));
        let held = lock.try_lock().unwrap();
        spawn(async move { done.send(lock.lock().await).unwrap() });
        assert!(outcome.is_empty());
        std::thread::spawn(|| drop(held));
        assert!(outcome.recv_timeout(std::time::Duration::from_secs(10)).is_ok());
    }
}
