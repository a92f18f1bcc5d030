//! Starting futures. There is no executor thread: a spawned future goes on in whichever thread wakes it.
//!
//! A request starts in a FUSE thread. If the request awaits a slow tier, the worker that gets the tier's answer carries
//! on with the request. So no thread waits for another tier, and a request that needs no slow tier never changes
//! thread.

use std::io;
use std::path::Path;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};

use super::clock::sleep;
use super::current::with_host;
#[cfg(test)]
pub use super::turn::in_one_turn;
use super::turn::schedule;

/// Starts `future` in this thread: at once or, from inside another future, as soon as the other yields.
pub fn spawn(future: impl Future<Output = ()> + Send + 'static) {
    let (runnable, task) = async_task::spawn(future, schedule);
    task.detach();
    schedule(runnable);
}

/// Gives `service` a thread of its own, in which the service may block between its awaits.
pub fn spawn_service(name: &str, service: impl Future<Output = ()> + Send + 'static) -> io::Result<()> {
    with_host(|host| host.spawn_service(name, Box::pin(service)))
}

/// Blocks. For code that cannot await, and must not get stuck on another device than its own. `None` if `work` has not
/// ended within `timeout`; it may still do so.
pub fn wait_for_thread<T: Send + 'static>(timeout: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, mut output) = oneshot::channel();
    with_host(|host| host.wait_for_thread(timeout, Box::new(move || drop(sender.send(work())))));
    output.try_recv().ok().flatten()
}

/// Runs `work`, which may block for ever on the filesystem at `device`, in a thread of its own.
pub fn spawn_blocking<T: Send + 'static>(
    name: &str,
    device: &Path,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<oneshot::Receiver<T>> {
    let (sender, receiver) = oneshot::channel();
    with_host(|host| host.spawn_blocking(name, device, Box::new(move || _ = sender.send(work()))))?;
    Ok(receiver)
}

/// Lets the futures that this one has woken go on first.
pub async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// The output of `future`, if it comes within `timeout`. A late future is dropped.
pub async fn timeout<T>(timeout: Duration, future: impl Future<Output = T>) -> Option<T> {
    match select(pin!(future), pin!(sleep(timeout))).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

/// Spawns `future`, and returns its output if that comes within `wait`. A late future still runs to its end.
pub async fn spawn_and_wait<T: Send + 'static>(
    wait: Duration,
    future: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = oneshot::channel();
    spawn(async move { _ = sender.send(future.await) });
    if wait.is_zero() { None } else { timeout(wait, receiver).await?.ok() }
}
