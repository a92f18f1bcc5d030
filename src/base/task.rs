//! Runs futures with no threads of its own: a future goes on in whichever thread wakes it.
//!
//! A request starts in a FUSE thread. If it awaits a slow tier, the worker that gets the answer carries on with it.
//! So no thread ever waits for another tier, and a request that needs no slow tier never changes thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use async_task::Runnable;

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
    if RUNNING.replace(true) {
        WOKEN.with_borrow_mut(|woken| woken.push_back(runnable));
        return;
    }
    runnable.run();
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
