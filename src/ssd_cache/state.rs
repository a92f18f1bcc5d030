//! All that the SSD cache keeps in memory: its index, the pages that wait to be written, and its counters. No I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use futures_channel::oneshot;

use super::cmf::Monitor;
use super::format::FileRecord;
use super::index::Index;
use super::key::{Key, Origin, is_path_key, tier_of};
use super::segments::SEGMENT_PAGES;
use crate::base::{Errno, Error, Page, Result};
use crate::cache::{Ghosts, Pattern};
use crate::runtime::Instant;

/// A run of one file's pages, for the writer to put on the SSD.
pub struct Job {
    pub file: FileRecord,
    /// The number of the first page.
    pub first: u64,
    pub pages: Vec<Page>,
    pub pattern: Pattern,
    pub done: Option<oneshot::Sender<Result<()>>>,
    /// The job is void unless its file is still queued with this token.
    token: u64,
}

/// The writer's jobs. A change to a file cancels the file's jobs, whose pages may be out of date.
#[derive(Default)]
pub struct WriteQueue {
    jobs: VecDeque<Job>,
    /// For each file with jobs that are not cancelled: their token, and how many there are.
    files: HashMap<Key, (u64, u32)>,
    /// The pages of all jobs that have not ended, cancelled ones included.
    pub pages: u64,
    last_token: u64,
}

impl WriteQueue {
    pub fn push(
        &mut self,
        file: FileRecord,
        first: u64,
        pages: Vec<Page>,
        pattern: Pattern,
        done: Option<oneshot::Sender<Result<()>>>,
    ) {
        self.last_token += 1;
        self.pages += pages.len() as u64;
        let (token, count) = self.files.entry(file.key.clone()).or_insert((self.last_token, 0));
        *count += 1;
        self.jobs.push_back(Job { file, first, pages, pattern, done, token: *token });
    }

    /// The job counts as queued until it is passed to `end`.
    pub fn start_next(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub fn end(&mut self, job: &Job) {
        self.pages -= job.pages.len() as u64;
        if let Some((_, count)) = self.files.get_mut(&job.file.key).filter(|(token, _)| *token == job.token) {
            *count -= 1;
            if *count == 0 {
                self.files.remove(&job.file.key);
            }
        }
    }

    pub fn has_file(&self, key: &[u8]) -> bool {
        self.files.contains_key(key)
    }

    pub fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    pub fn cancel(&mut self, key: &[u8]) {
        self.files.remove(key);
    }

    pub fn cancel_prefix(&mut self, prefix: &[u8]) {
        self.files.retain(|key, _| !key.starts_with(prefix));
    }
}

pub struct State {
    pub index: Index,
    pub queue: WriteQueue,
    /// The pinned files that have changed through the pool since the pins were last told.
    pub changed_pins: BTreeSet<Key>,
    /// When the save of the index that is running now began.
    pub saving_since: Option<Instant>,
    /// How long a tier's worker waits for a save.
    pub save_timeout: Duration,
    /// Segments that were turned away while the cache was full. A segment that misses again is let in.
    pub turned_away: Ghosts,
    /// By tier tag and `Pattern`.
    pub monitors: BTreeMap<(u64, usize), Monitor>,
    /// For each tier with files whose last change may not be durable, when the latest of those changes was noted.
    pub unsynced_tiers: HashMap<u64, Instant>,
    /// Those of them on which a name has changed, where the cache knows files by their paths.
    pub tiers_with_unsynced_names: BTreeSet<u64>,
    /// After a failed write, until when nothing more is written. `None` if no write has ever failed.
    pub failing_until: Option<Instant>,
    /// In pages, as are `misses` and `written`.
    pub hits: u64,
    pub misses: u64,
    pub written: u64,
    pub damaged_segments: u64,
}

impl State {
    pub fn new(index: Index, save_timeout: Duration) -> Self {
        let unsynced = index.files.iter().map(|(_, entry)| &entry.record).filter(|record| record.unsynced_boot != 0);
        Self {
            unsynced_tiers: unsynced.map(|record| (tier_of(&record.key), Instant::now())).collect(),
            tiers_with_unsynced_names: BTreeSet::new(),
            turned_away: Ghosts::new(2 * index.budget / SEGMENT_PAGES),
            index,
            queue: WriteQueue::default(),
            changed_pins: BTreeSet::new(),
            saving_since: None,
            save_timeout,
            monitors: BTreeMap::new(),
            failing_until: None,
            hits: 0,
            misses: 0,
            written: 0,
            damaged_segments: 0,
        }
    }

    pub fn note_if_pinned(&mut self, key: &[u8]) {
        self.changed_pins.extend(self.index.pinned.get_key_value(key).map(|(key, _)| key.clone()));
    }

    /// Whether a power cut could give the path in `key` to another file.
    pub fn has_unsynced_name(&self, key: &[u8]) -> bool {
        is_path_key(key) && self.tiers_with_unsynced_names.contains(&tier_of(key))
    }

    pub fn is_failing(&self) -> bool {
        self.failing_until.is_some_and(|until| Instant::now() < until)
    }

    /// Whether misses of this `pattern` on the file's tier are let into the cache now.
    pub fn is_filling(&self, origin: &Origin, pattern: Pattern) -> bool {
        let monitor = self.monitors.get(&(tier_of(&origin.key), pattern as usize));
        !self.is_failing() && !monitor.is_some_and(|monitor| monitor.is_paused(Instant::now()))
    }

    /// EAGAIN if the job has been cancelled.
    pub fn check_job(&self, job: &Job) -> Result<()> {
        match self.queue.files.get(&job.file.key) {
            _ if self.is_failing() => Err(Error::because(Errno::IO, "the SSD cache is resting after a failed write")),
            Some((token, _)) if *token == job.token => Ok(()),
            _ => Err(Errno::AGAIN.into()),
        }
    }
}
