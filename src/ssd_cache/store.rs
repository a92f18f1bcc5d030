//! The SSD cache's files together with its state in memory, and keeping the index file in step with that state.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::disk::{Disk, IndexFile};
use super::state::State;
use crate::base::text::shown;
use crate::base::{Errno, Error, Page, Result, sys};
use crate::config::SsdConfig;
use crate::runtime::sync::Mutex;
use crate::runtime::{Instant, task};

/// Beyond this many files that are forgotten but not durably so, the index file is synced.
const MAX_FORGOTTEN: usize = 4096;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

pub struct Store {
    pub config: SsdConfig,
    pub disk: Disk,
    /// Never held across I/O. It may be taken under the RAM cache's lock, and under `index_file`.
    pub state: Mutex<State>,
    /// `None` while the file on the SSD is out of date, and must be written anew.
    index_file: Mutex<Option<IndexFile>>,
}

fn stalled() -> Error {
    Error::because(Errno::TIMEDOUT, "the SSD cache's disk does not answer, and must hear of this change first")
}

impl Store {
    pub fn new(config: SsdConfig, disk: Disk, state: State) -> Self {
        Self { config, disk, state: Mutex::new(state), index_file: Mutex::new(None) }
    }

    /// Blocks. Appends `pages` from the slot `place` to `out`. A segment that cannot be read is dropped.
    pub fn read(&self, place: u32, nonce: u64, pages: &Range<u64>, out: &mut Vec<Page>) -> Result<()> {
        let Err(error) = self.disk.read(place, nonce, pages, out) else { return Ok(()) };
        let mut state = self.state.lock();
        if state.index.drop_slot(place, nonce) {
            state.damaged_segments += 1;
            if state.damaged_segments == 1 {
                log::warn!("SSD cache: {error}; damaged segments are read from their tiers again");
            }
        }
        Err(error.reported_as(Errno::BADMSG))
    }

    /// Fails if a save has been stuck on the SSD for longer than a tier's worker may wait.
    pub fn check_responsive(&self) -> Result<()> {
        let state = self.state.lock();
        if state.saving_since.is_some_and(|since| since.elapsed() >= state.save_timeout) {
            Err(stalled())
        } else {
            Ok(())
        }
    }

    /// Like `save_index`, for a thread that must not get stuck on the SSD. After a timeout the save still goes on.
    pub fn save_index_in_time(self: &Arc<Self>, durably: bool) -> Result<()> {
        self.check_responsive()?;
        let (store, timeout) = (self.clone(), self.state.lock().save_timeout);
        task::wait_for_thread(timeout, move || store.save_index(durably)).ok_or_else(stalled)
    }

    /// Blocks. Appends the index's new records to its file, or rewrites the file if that is out of date or has doubled.
    /// If the records are to be saved `durably` and cannot be, the old file is emptied rather than left to mislead.
    pub fn save_index(&self, durably: bool) {
        let mut index_file = self.index_file.lock();
        let mut state = self.state.lock();
        state.saving_since = Some(Instant::now());
        let durably = durably || state.index.forgotten.len() > MAX_FORGOTTEN;
        let forgotten = if durably { state.index.forgotten.clone() } else { Default::default() };
        let outcome = match index_file.as_mut().filter(|file| !file.has_doubled()) {
            Some(file) => {
                let records = std::mem::take(&mut state.index.records);
                drop(state);
                file.append(&records, durably)
            }
            None if state.is_failing() && !durably => {
                state.saving_since = None;
                return state.index.records.clear();
            }
            None => {
                state.index.records = Vec::new();
                let records = state.index.all_records();
                drop(state);
                let written = self.disk.replace_index(&records).map(|new| *index_file = Some(new));
                // Reading or writing a whole index briefly takes more memory than the index itself.
                drop(records);
                sys::trim_heap();
                written
            }
        };
        if let Err(error) = outcome {
            *index_file = None;
            if durably {
                let _ = self.disk.empty_index();
            }
            self.note_failure(&error);
        }
        self.state.lock().saving_since = None;
        if !forgotten.is_empty() {
            let index = &mut self.state.lock().index;
            // If there are new records, a file may have come and gone again meanwhile, and is not yet durably gone.
            if index.records.is_empty() || index.forgotten.len() > MAX_FORGOTTEN {
                index.forgotten.retain(|key| !forgotten.contains(key));
            }
        }
    }

    /// Stops writing for a while. Only the first failure is logged.
    pub fn note_failure(&self, error: &Error) {
        let mut state = self.state.lock();
        if state.failing_until.is_none() {
            log::warn!("SSD cache {}: {error}; what it lacks is read from the tiers", shown(&self.config.path));
        }
        state.failing_until = Some(Instant::now() + PAUSE_AFTER_FAILURE);
    }
}
