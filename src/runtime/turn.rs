//! Polling futures in turns: a future that wakes another never polls the other from inside itself.
//!
//! Nesting would grow the stack without bound, and would run the woken future under the locks of the one that woke it.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;

use async_task::Runnable;

use super::thread_state::THREAD;

/// Polls a woken future in this thread: at once, or as soon as the future that is being polled has yielded.
pub(super) fn schedule(runnable: Runnable) {
    if THREAD.with(|thread| thread.in_turn.get()) {
        THREAD.with(|thread| thread.woken.borrow_mut().push_back(runnable));
    } else {
        in_one_turn(|| runnable.run());
    }
}

/// Runs `work`, and only then the futures that `work` has woken.
pub fn in_one_turn<T>(work: impl FnOnce() -> T) -> T {
    if THREAD.with(|thread| thread.in_turn.replace(true)) {
        return work();
    }
    let output = work();
    while let Some(next) = THREAD.with(|thread| thread.woken.borrow_mut().pop_front()) {
        next.run();
    }
    THREAD.with(|thread| thread.in_turn.set(false));
    output
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Polls `future` in this thread and no other, so the future may block. Never call this from a request thread.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    loop {
        match in_one_turn(|| future.as_mut().poll(&mut Context::from_waker(&waker))) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::park(),
        }
    }
}
