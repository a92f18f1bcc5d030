//! One thread that wakes sleeping futures. It is idle while none sleeps.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Once;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::task;

static ALARMS: Mutex<BTreeMap<Instant, Vec<oneshot::Sender<()>>>> = Mutex::new(BTreeMap::new());
static EARLIER: Condvar = Condvar::new();

pub async fn sleep(duration: Duration) {
    static START: Once = Once::new();
    START.call_once(|| drop(std::thread::spawn(ring)));
    let (sender, receiver) = oneshot::channel();
    let when = Instant::now() + duration;
    {
        let mut alarms = ALARMS.lock();
        if alarms.first_key_value().is_none_or(|(first, _)| when < *first) {
            EARLIER.notify_one();
        }
        alarms.entry(when).or_default().push(sender);
    }
    let _ = receiver.await;
}

/// The output of `future`, if it comes in time. A late one still runs to its end.
pub async fn within<T: Send + 'static>(
    patience: Duration,
    future: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = oneshot::channel();
    task::spawn(async move {
        let _ = sender.send(future.await);
    });
    if patience.is_zero() {
        return None;
    }
    match select(receiver, pin!(sleep(patience))).await {
        Either::Left((output, _)) => output.ok(),
        Either::Right(_) => None,
    }
}

fn ring() {
    let mut alarms = ALARMS.lock();
    loop {
        match alarms.first_entry() {
            None => EARLIER.wait(&mut alarms),
            Some(first) if *first.key() > Instant::now() => {
                let when = *first.key();
                EARLIER.wait_until(&mut alarms, when);
            }
            Some(first) => {
                let due = first.remove();
                MutexGuard::unlocked(&mut alarms, || {
                    for sender in due {
                        let _ = sender.send(());
                    }
                });
            }
        }
    }
}
