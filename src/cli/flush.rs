//! `tierfs flush`

use std::time::Duration;

use super::output::{Outcome, progress_bar};
use super::pool_argument::PoolArgument;
use crate::control::Client;

pub fn run(pool: &PoolArgument) -> Outcome {
    flush(&pool.client()?)
}

pub fn flush(client: &Client) -> Outcome {
    let pending = || client.status().ok().and_then(|status| status.journal).map(|journal| journal.pending_bytes);
    let Some(total) = pending() else { return Ok(client.status().map(drop)?) };
    let (bar, (done, outcome)) = (progress_bar("flushing", total), crossbeam_channel::bounded(1));
    std::thread::scope(|scope| {
        scope.spawn(move || done.send(client.flush()));
        loop {
            match outcome.recv_timeout(Duration::from_millis(200)) {
                Ok(outcome) => return Ok(outcome?),
                Err(_) => bar.set_position(total.saturating_sub(pending().unwrap_or(0))),
            }
        }
    })
}
