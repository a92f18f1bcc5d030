//! Keeping one volume's index on the SSD: loading it, appending to its log, copying the log, and sealing it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::PrivateDir;
use crate::base::{Errno, Error, Result};
use crate::names::index::{IndexDisk, Log, Place, Record, Records, Scope, Seal, Settings, Stored, read_record};
use crate::names::tree::Tree;
use crate::runtime::{Class, Instant};
use crate::tier::VolumeName;

/// How many bytes of records one call to the SSD reads or writes.
pub const BATCH_BYTES: usize = 1 << 20;
/// After a failed write, the SSD is left alone for this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// A log with fewer outdated bytes than this is not worth copying.
const MIN_WASTE: u64 = 256 << 10;

pub struct Storage {
    tree: Arc<Tree>,
    disk: IndexDisk,
    volume: VolumeName,
    /// `None` until the log has been made, and after a failed write.
    log: Option<Log>,
    /// The log's length when it was last found to be at least half alive.
    checked_len: u64,
    failed_at: Option<Instant>,
    /// Whether an old seal may still be there, which would validate a log that lacks the pool's changes.
    may_be_sealed: bool,
}

/// The records of the directories after `last`, a batch at a time. `None` stands for one that is damaged.
pub async fn next_records(tree: &Tree, last: Option<&PathBuf>) -> Result<Vec<(PathBuf, Option<Arc<Record>>)>> {
    let index = &tree.table.index;
    let (file, batch) = {
        let table = index.lock();
        (table.file.clone(), table.stored_after(last.map(|path| &**path), BATCH_BYTES))
    };
    let needs_disk = batch.iter().any(|(_, stored)| matches!(stored, Stored::InLog(_)));
    let read = move || {
        let with_record = |(path, stored): &(PathBuf, Stored)| match stored {
            Stored::InRam(record) => Ok((path.clone(), Some(record.clone()))),
            Stored::InLog(place) => {
                Ok((path.clone(), read_record(file.as_ref().ok_or(Errno::BADF)?, *place)?.map(Arc::new)))
            }
        };
        batch.iter().map(with_record).collect::<Result<Vec<_>>>()
    };
    let records = match index.disk.get() {
        Some(disk) if needs_disk => disk.device.call(Class::Walk, move |_| read()).await?,
        _ => read()?,
    };
    records.iter().filter(|(_, record)| record.is_none()).for_each(|(path, _)| index.lock().note_damage(path));
    Ok(records)
}

impl Storage {
    pub fn new(tree: Arc<Tree>, disk: IndexDisk, volume: VolumeName) -> Self {
        Self { tree, disk, volume, log: None, checked_len: 0, failed_at: None, may_be_sealed: true }
    }

    fn call<T, F>(&self, mut work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnMut(&PrivateDir, &VolumeName) -> Result<T> + Send + 'static,
    {
        let (dir, volume) = (self.disk.dir.clone(), self.volume.clone());
        self.disk.device.call(Class::Long, move |_| work(&dir, &volume))
    }

    /// Removes the volume's seal, and returns a table of what its log has.
    pub async fn load(&mut self, settings: Settings) -> Records {
        let load = move |dir: &PrivateDir, volume: &VolumeName| {
            let (seal, mut table) = (Seal::take(dir, volume)?, Records::new(settings));
            let log = match settings.scope {
                Scope::Nothing => None,
                _ => Log::open(dir, volume, |path, place| table.replay(&path, place))?,
            };
            if let Some(seal) = seal.filter(|seal| log.as_ref().is_some_and(|log| log.chain == seal.chain)) {
                table.apply_seal(&seal);
            }
            (table.file, table.can_save) = (log.as_ref().map(|log| log.file.clone()), true);
            Ok((table, log))
        };
        match self.call(load).await {
            Ok((table, log)) => {
                (self.log, self.may_be_sealed) = (log, false);
                table
            }
            Err(error) => {
                self.note_failure("read", &error);
                Records::new(settings)
            }
        }
    }

    fn note_failure(&mut self, verb: &str, error: &Error) {
        if self.failed_at.replace(Instant::now()).is_none() {
            log::warn!("tier {}: cannot {verb} its index in the SSD cache: {error}", self.tree.tier.name());
        }
        self.log = None;
        self.tree.table.index.lock().can_save = false;
    }

    /// Whether `save` has anything to do, now or once a failure is long enough ago.
    pub fn has_work(&self) -> bool {
        self.may_be_sealed || self.tree.table.index.lock().has_unsaved()
    }

    /// Brings the log up to date. After a failure, this does nothing for a while, unless it `is_last_chance`.
    pub async fn save(&mut self, is_last_chance: bool) {
        if !self.has_work() || (self.failed_at.is_some_and(|at| at.elapsed() < RETRY_INTERVAL) && !is_last_chance) {
            return;
        }
        match self.try_save().await {
            Ok(()) => self.failed_at = None,
            Err(error) => {
                self.note_failure("write", &error);
                let _ = self.call(|dir, volume| Log::abandon(dir, volume)).await;
            }
        }
    }

    async fn try_save(&mut self) -> Result<()> {
        if self.may_be_sealed {
            self.call(|dir, volume| Seal::take(dir, volume)).await?;
            self.may_be_sealed = false;
        }
        let tree = self.tree.clone();
        let index = &tree.table.index;
        let frames = index.lock().take_unsaved();
        let fits = |len: u64| {
            let table = index.lock();
            table.settings.scope != Scope::Listed || len + table.unsaved_bytes as u64 <= self.disk.max_listed_bytes
        };
        if !self.log.as_ref().is_some_and(|log| fits(log.len)) {
            let live_len = index.lock().live_len();
            if !fits(2 * live_len) {
                return Err(Error::because(
                    Errno::NOSPC,
                    "it has outgrown its share; set `index = true` to lift the limit",
                ));
            }
            self.log = None;
        }
        let Some(log) = self.log.take() else {
            return if index.lock().is_empty() { Ok(()) } else { self.copy_log().await };
        };
        let (log, places) = self.append(log, frames).await?;
        places.into_iter().for_each(|(path, place)| index.lock().note_saved(&path, place));
        // Adding up the live frames takes as long as there are directories, so it waits until the log has grown.
        let is_due = log.len > self.checked_len + self.checked_len / 4 + MIN_WASTE;
        let is_wasteful = is_due && log.len > 2 * index.lock().live_len() + MIN_WASTE;
        self.checked_len = if is_due { log.len } else { self.checked_len };
        self.log = Some(log);
        if is_wasteful { self.copy_log().await } else { Ok(()) }
    }

    /// Returns the longer log, and the place of each record.
    async fn append(
        &self,
        log: Log,
        frames: Vec<(PathBuf, Option<Arc<Record>>)>,
    ) -> Result<(Log, Vec<(PathBuf, Place)>)> {
        self.call(move |_, _| {
            let mut log = log.clone();
            let placed = frames.iter().zip(log.append(&frames)?).filter(|((_, record), _)| record.is_some());
            Ok((log, placed.map(|((path, _), place)| (path.clone(), place)).collect()))
        })
        .await
    }

    /// Writes a new log that has each directory's present record, and nothing else.
    async fn copy_log(&mut self) -> Result<()> {
        let (mut log, mut last, mut all) = (self.call(|dir, volume| Log::create(dir, volume)).await?, None, Vec::new());
        loop {
            let mut frames = next_records(&self.tree, last.as_ref()).await?;
            let Some((end, _)) = frames.last() else { break };
            last = Some(end.clone());
            frames.retain(|(_, record)| record.is_some());
            let (longer, places) = self.append(log, frames).await?;
            log = longer;
            all.extend(places);
        }
        self.call(|dir, volume| Log::install(dir, volume)).await?;
        let mut old_file = self.tree.table.index.lock().switch_log(log.file.clone(), all);
        (self.checked_len, self.log) = (log.len, Some(log));
        // Closing the old log frees its blocks, which may block.
        self.call(move |_, _| {
            drop(old_file.take());
            Ok(())
        })
        .await
    }

    /// Saves the index and seals it, unless the tier changes meanwhile. See `Records::seal` for `is_durable`.
    pub async fn seal(&mut self, is_durable: bool) {
        self.save(true).await;
        let (Some(log), index) = (self.log.clone(), &self.tree.table.index) else { return };
        let (seal, clock) = {
            let table = index.lock();
            (table.seal(log.chain, is_durable), table.clock)
        };
        let Some(seal) = seal else { return };
        let outcome = self.call(move |dir, volume| log.file.sync(true).and_then(|()| seal.write(dir, volume))).await;
        index.lock().sealed_volume = Some(self.volume.clone());
        let table = Arc::downgrade(&self.tree.table);
        let break_seal = move || {
            if let Some(table) = table.upgrade() {
                table.index.break_seal();
            }
        };
        let _ = self.tree.tier.before_change.set(Box::new(break_seal));
        if outcome.is_err() || index.lock().clock != clock {
            let _ = self.call(|dir, volume| Seal::take(dir, volume)).await;
        }
    }
}
