//! The one service that writes pages to the SSD cache.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::segments::{SEGMENT_PAGES, mask, numbers};
use super::state::Job;
use super::store::Store;
use crate::base::{Errno, Result};
use crate::runtime::{Instant, Signal, task};

/// How long index records may stay unwritten. A kill meanwhile costs only the segments that those records add.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);

/// Runs until the cache is dropped. `wanted` is raised at each new job.
pub async fn run(store: Weak<Store>, wanted: Arc<Signal>) {
    let (mut last_save, mut has_unsynced_pins, mut has_backlog) = (Instant::now(), false, false);
    loop {
        let is_idle = !has_backlog && task::timeout(SAVE_INTERVAL, wanted.raised()).await.is_none();
        let Some(store) = store.upgrade() else { return };
        // A pin must outlast a power cut.
        if is_idle && std::mem::take(&mut has_unsynced_pins) {
            let _ = store.disk.sync().inspect_err(|error| store.note_failure(error));
            store.save_index(true);
        }
        let job = store.state.lock().queue.start_next();
        if let Some(mut job) = job {
            let outcome = write_job(&store, &job);
            let mut state = store.state.lock();
            has_unsynced_pins |= state.index.pinned.contains_key(&job.file.key);
            state.queue.end(&job);
            drop(state);
            if let Some(done) = job.done.take() {
                let _ = done.send(outcome);
            }
        }
        has_backlog = store.state.lock().queue.pages > 0;
        if !has_backlog || last_save.elapsed() >= SAVE_INTERVAL {
            let _ = clear_freed_slots(&store, None).inspect_err(|error| store.note_failure(error));
            store.save_index(false);
            last_save = Instant::now();
        }
        // Futures that the job has woken go on only when this service yields.
        task::yield_now().await;
    }
}

fn write_job(store: &Store, job: &Job) -> Result<()> {
    let range = job.first..job.first + job.pages.len() as u64;
    for number in numbers(&range) {
        let reserved = {
            let mut state = store.state.lock();
            state.check_job(job)?;
            state.index.reserve(&job.file, number, mask(number, &range)).ok_or(Errno::NOSPC)?
        };
        if reserved.pages == 0 {
            continue;
        }
        let mut outcome = clear_freed_slots(store, Some(reserved.slot));
        // Each run of set bits in the mask is one write.
        let mut unwritten = u64::from(reserved.pages);
        while unwritten != 0 && outcome.is_ok() {
            let bit = unwritten.trailing_zeros();
            let len = (unwritten >> bit).trailing_ones();
            let first = number * SEGMENT_PAGES + u64::from(bit);
            let pages = &job.pages[(first - job.first) as usize..][..len as usize];
            outcome = store.disk.write(reserved.slot, reserved.nonce, first, pages);
            unwritten &= u64::MAX << (bit + len);
        }
        let mut state = store.state.lock();
        let is_valid = outcome.is_ok() && state.check_job(job).is_ok();
        state.written += u64::from(reserved.pages.count_ones());
        state.index.commit(&job.file, &reserved, job.pattern, is_valid);
        drop(state);
        outcome.inspect_err(|error| store.note_failure(error))?;
    }
    Ok(())
}

/// Gives the room of evicted slots back to the SSD's filesystem, and lets all but the `reserved` slot be used again.
fn clear_freed_slots(store: &Store, reserved: Option<u32>) -> Result<()> {
    let mut freed = std::mem::take(&mut store.state.lock().index.freed);
    freed.sort_unstable();
    let mut runs = freed.chunk_by(|a, b| a + 1 == *b);
    let outcome = runs.try_for_each(|run| store.disk.clear(run[0]..run[0] + run.len() as u32));
    store.state.lock().index.recycle(freed, reserved);
    outcome
}
