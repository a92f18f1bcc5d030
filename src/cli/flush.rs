//! `tierfs flush`

use std::time::Duration;

use super::output::{Outcome, progress_bar};
use super::pool_argument::PoolArgument;
use crate::control::Client;

/// How often the progress bar asks the daemon how much is still pending.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Flushes the pool that the argument names.
pub fn run(pool: &PoolArgument) -> Outcome {
    flush(&pool.client()?)
}

/// Has the daemon write all of its journal to the tiers, and shows the progress until that is done.
pub fn flush(client: &Client) -> Outcome {
    let Some(total) = pending_bytes(client) else {
        // A pool with no journal has nothing to flush, but a daemon that does not answer is an error.
        client.status()?;
        return Ok(());
    };
    let bar = progress_bar("flushing", total);
    let (sender, receiver) = crossbeam_channel::bounded(1);
    std::thread::scope(|scope| {
        // The request blocks until the flush ends, so it gets a thread of its own.
        scope.spawn(move || sender.send(client.flush()));
        loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok(outcome) => return Ok(outcome?),
                Err(_) => bar.set_position(total.saturating_sub(pending_bytes(client).unwrap_or(0))),
            }
        }
    })
}

/// The bytes that have not reached their tiers. `None` if the pool has no journal, or the daemon does not answer.
fn pending_bytes(client: &Client) -> Option<u64> {
    Some(client.status().ok()?.journal?.pending_bytes)
}
