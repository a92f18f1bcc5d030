//! The one thread that writes pages, and the log that makes the index last.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use futures_channel::oneshot;
use rustix::io::Errno;

use super::format::FileRecord;
use super::{Page, SEGMENT_PAGES, SsdCache, mask, numbers};
use crate::base::Result;
use crate::base::text::cause;
use crate::cache::Pattern;

/// How long a kill can find records unwritten. That costs only the segments that they add.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const MOST_FORGOTTEN: usize = 4096;
const REST_AFTER_FAILURE: Duration = Duration::from_secs(60);

pub struct Job {
    pub file: FileRecord,
    /// The job is void unless its file is still queued with this.
    pub token: u64,
    pub first: u64,
    pub pages: Vec<Page>,
    pub pattern: Pattern,
    pub done: Option<oneshot::Sender<Result<()>>>,
}

pub fn run(cache: &Weak<SsdCache>, jobs: &Receiver<Job>) {
    let (mut flushed, mut pins_written) = (Instant::now(), false);
    loop {
        let job = jobs.recv_timeout(FLUSH_INTERVAL);
        let Some(cache) = cache.upgrade().filter(|_| !matches!(job, Err(RecvTimeoutError::Disconnected))) else {
            return;
        };
        // A pin must outlast a power cut.
        if job.is_err() && std::mem::take(&mut pins_written) {
            let _ = cache.disk.sync().inspect_err(|error| cache.fail(error));
            cache.flush(true);
        }
        if let Ok(mut job) = job {
            let outcome = cache.carry_out(&job);
            pins_written |= cache.state.lock().index.pinned.contains(&job.file.key);
            cache.state.lock().dequeue(&job);
            job.done.take().into_iter().for_each(|done| _ = done.send(outcome));
        }
        if jobs.is_empty() || flushed.elapsed() >= FLUSH_INTERVAL {
            let _ = cache.clear_freed(None).inspect_err(|error| cache.fail(error));
            cache.flush(false);
            flushed = Instant::now();
        }
    }
}

impl SsdCache {
    fn carry_out(self: &Arc<Self>, job: &Job) -> Result<()> {
        let range = job.first..job.first + job.pages.len() as u64;
        for number in numbers(&range) {
            let reserved = {
                let mut state = self.state.lock();
                state.check_job(job)?;
                state.index.reserve(&job.file, number, mask(number, &range)).ok_or(Errno::NOSPC)?
            };
            if reserved.pages == 0 {
                continue;
            }
            let mut outcome = self.clear_freed(Some(reserved.slot));
            let mut rest = u64::from(reserved.pages);
            while rest != 0 && outcome.is_ok() {
                let (bit, len) = (rest.trailing_zeros(), (rest >> rest.trailing_zeros()).trailing_ones());
                let first = number * SEGMENT_PAGES + u64::from(bit);
                let pages = &job.pages[(first - job.first) as usize..][..len as usize];
                outcome = self.disk.write(reserved.slot, reserved.nonce, first, pages);
                rest &= u64::MAX << (bit + len);
            }
            let mut state = self.state.lock();
            let sound = outcome.is_ok() && state.check_job(job).is_ok();
            state.written += u64::from(reserved.pages.count_ones());
            state.index.commit(&job.file, &reserved, job.pattern, sound);
            drop(state);
            outcome.map_err(|error| {
                self.fail(&error);
                Errno::from_io_error(&error).unwrap_or(Errno::IO)
            })?;
        }
        Ok(())
    }

    fn clear_freed(&self, reserved: Option<u32>) -> io::Result<()> {
        let mut freed = std::mem::take(&mut self.state.lock().index.freed);
        freed.sort_unstable();
        let outcome =
            freed.chunk_by(|a, b| a + 1 == *b).try_for_each(|run| self.disk.clear(run[0]..run[0] + run.len() as u32));
        self.state.lock().index.recycle(freed, reserved);
        outcome
    }

    /// Blocks. Writes the records that are waiting, or a whole new index if that is smaller or the old one has a gap.
    /// If they are to be written `durably` and cannot be, the old index is destroyed rather than left to mislead.
    pub(super) fn flush(&self, durably: bool) {
        let mut log = self.log.lock();
        let mut state = self.state.lock();
        let bloated = log.as_ref().is_some_and(|log| log.len > 2 * log.first_len + (64 << 10));
        let durably = durably || state.index.forgotten.len() > MOST_FORGOTTEN;
        let forgotten = if durably { state.index.forgotten.clone() } else { Default::default() };
        let outcome = match log.as_mut().filter(|_| !bloated) {
            Some(log) => {
                let records = std::mem::take(&mut state.index.records);
                drop(state);
                log.append(&records, durably)
            }
            None if state.is_failing() && !durably => return state.index.records.clear(),
            None => {
                state.index.records = Vec::new();
                let records = state.index.all_records();
                drop(state);
                let written = self.disk.new_log(&records).map(|new| *log = Some(new));
                // Reading or writing a whole index takes more memory for a moment than the index itself.
                drop(records);
                crate::base::sys::trim_heap();
                written
            }
        };
        if let Err(error) = outcome {
            *log = None;
            let _ = durably.then(|| self.disk.void_log());
            self.fail(&error);
        }
        if !forgotten.is_empty() {
            let index = &mut self.state.lock().index;
            // One that has come and gone again meanwhile has records that are still to be written.
            if index.records.is_empty() || index.forgotten.len() > MOST_FORGOTTEN {
                index.forgotten.retain(|key| !forgotten.contains(key));
            }
        }
    }

    pub(super) fn fail(&self, error: &io::Error) {
        let mut state = self.state.lock();
        if state.failure.is_none() {
            let (path, cause) =
                (crate::base::text::shown(&self.config.path), cause(io::Error::other(error.to_string())));
            log::warn!("SSD cache {path}: {cause}; what it lacks is read from the tiers");
        }
        state.failure = Some(Instant::now() + REST_AFTER_FAILURE);
    }
}
