//! A tier's index behind its lock, as requests use it. No method asks the tier anything.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::index::{
    Answer, Change, IndexDisk, IndexStatus, Indexed, Miss, Purpose, Record, Records, Scope, Seal, Settings, Stored,
    read_record,
};
use super::tables::SharedTables;
use crate::backend::{Attr, Inode, Version, stat_sequence};
use crate::runtime::sync::{MappedMutexGuard, MutexGuard};
use crate::runtime::{Class, task};
use crate::tier::{Entry, Tier};

/// Other requests may evict a record between its loading and its use.
const MAX_LOADS: usize = 3;

pub struct Index {
    tier: Arc<Tier>,
    /// Set if the pool has an SSD cache.
    pub disk: OnceLock<IndexDisk>,
    /// How many changes are under way that must act on what the tier really has.
    pub strict_count: AtomicUsize,
    tables: Arc<SharedTables>,
}

impl Index {
    pub(super) fn new(tier: Arc<Tier>, tables: Arc<SharedTables>) -> Self {
        Self { tier, disk: OnceLock::new(), strict_count: AtomicUsize::new(0), tables }
    }

    /// The records, with all of the pool's own changes.
    pub fn lock(&self) -> MappedMutexGuard<'_, Records> {
        MutexGuard::map(self.tables.lock(), |tables| &mut tables.records)
    }

    /// The records, with every change whose system call has returned.
    pub fn caught_up(&self) -> MappedMutexGuard<'_, Records> {
        MutexGuard::map(self.tables.caught_up(), |tables| &mut tables.records)
    }

    pub fn wake_indexer(&self) {
        self.tier.health.changed.raise();
    }

    fn is_in_use(&self) -> bool {
        !self.tier.is_ssd() && !self.lock().is_empty()
    }

    fn purpose(&self) -> Purpose {
        match self.strict_count.load(Ordering::Relaxed) {
            _ if self.tier.is_left_out() => Purpose::Browsing,
            0 => Purpose::Reading,
            _ => Purpose::Changing,
        }
    }

    fn ask<T>(&self, purpose: Purpose, question: impl FnOnce(&mut Records) -> Result<T, Miss>) -> Result<T, Miss> {
        if !self.is_in_use() {
            return Err(Miss::default());
        }
        let is_online = !self.tier.health.is_offline();
        let (settings, mut table) = (Settings::of(&self.tier), self.caught_up());
        if settings != table.settings || (purpose == Purpose::Browsing && settings.scope != Scope::All) {
            return Err(Miss::default());
        }
        let clock = table.clock;
        if is_online {
            table.renew_old_watches();
        }
        let answer = question(&mut table);
        if table.clock != clock {
            self.wake_indexer();
        }
        answer
    }

    /// Repeats `ask` while the records that it lacks can be had from the SSD.
    async fn loading<T>(&self, class: Class, ask: impl Fn() -> Result<T, Miss>) -> Result<T, Miss> {
        for _ in 0..MAX_LOADS {
            match ask() {
                Err(Miss { unloaded: Some(dir), would_serve }) => {
                    if Box::pin(self.load(class, &dir)).await.is_none() {
                        return Err(Miss { unloaded: None, would_serve });
                    }
                }
                outcome => return outcome,
            }
        }
        ask()
    }

    /// What is at `path`, by the records that are in RAM.
    fn look_up_for(&self, purpose: Purpose, path: &Path) -> Result<Answer, Miss> {
        let sequence = stat_sequence();
        let answer = self.ask(purpose, |table| table.look_up(path, purpose, sequence))?;
        let Answer::Present(Indexed { attr, may_change_unseen: true, .. }) = answer else { return Ok(answer) };

        // Making a hard link, and changing a file through it, both bring the file into the kernel's memory.
        match self.tier.stat_in_memory(path) {
            Some(now) if Version::of(&now).has_same_attrs(Version::of(&attr)) => Ok(answer),
            Some(now) => {
                self.compare(path, Some(&now));
                Err(Miss::default())
            }
            None if self.tier.config().index => Ok(answer),
            None => Err(Miss::default()),
        }
    }

    /// The record of the directory `path`, from RAM or from the SSD.
    pub async fn load(&self, class: Class, path: &Path) -> Option<Arc<Record>> {
        let (file, place) = {
            let table = self.lock();
            match table.stored(path)? {
                Stored::InRam(record) => return Some(record),
                Stored::InLog(place) => (table.file.clone()?, place),
            }
        };
        let read = self.disk.get()?.device.call(class, move |_| read_record(&file, place));
        let record = read.await.ok()?.map(Arc::new);
        self.lock().note_loaded(path, place, record.clone());
        if record.is_none() {
            self.wake_indexer();
        }
        record
    }

    /// What is at `path`, by the records that are in RAM.
    pub fn peek(&self, path: &Path) -> Result<Answer, Miss> {
        self.look_up_for(self.purpose(), path)
    }

    /// Like `peek`, for whatever the tier last said in this mount, however long ago.
    pub fn last_seen(&self, path: &Path) -> Option<Answer> {
        self.look_up_for(Purpose::LastSeen, path).ok()
    }

    pub async fn look_up(&self, path: &Path) -> Option<Answer> {
        self.look_up_as(Class::Query, path).await
    }

    /// Like `look_up`. A call to the SSD is of `class`.
    pub async fn look_up_as(&self, class: Class, path: &Path) -> Option<Answer> {
        self.loading(class, || self.peek(path)).await.ok()
    }

    /// Like `look_up`, for a file that is to be read. That is no change, whatever other requests are doing.
    pub async fn look_up_file(&self, path: &Path) -> Option<Answer> {
        let purpose = || if self.tier.is_left_out() { Purpose::Browsing } else { Purpose::Reading };
        self.loading(Class::Query, || self.look_up_for(purpose(), path)).await.ok()
    }

    /// The entries of `dir`, or `None` if the tier has no such directory.
    pub async fn list(&self, dir: &Path) -> Result<Option<Vec<Entry>>, Miss> {
        let list = || {
            let purpose = self.purpose();
            self.ask(purpose, |table| table.list(dir, purpose))
        };
        self.loading(Class::Query, list).await
    }

    /// Whether the tier, which is away, had the name `path` when it was last seen. Its file may have changed since it was indexed.
    pub fn has_name(&self, path: &Path) -> bool {
        let has_name = self.ask(Purpose::Browsing, |table| table.has_name(path));
        has_name.unwrap_or_else(|miss| miss.would_serve)
    }

    /// Like `last_seen`, for a listing.
    pub fn last_listing(&self, dir: &Path) -> Option<Vec<Entry>> {
        self.ask(Purpose::LastSeen, |table| table.list(dir, Purpose::LastSeen)).ok()?
    }

    /// Runs `change` on the table, and wakes the indexer if `change` says so.
    fn update(&self, change: impl FnOnce(&mut Records) -> bool) {
        let mut table = self.lock();
        if change(&mut table) && !table.is_empty() {
            self.wake_indexer();
        }
    }

    /// Blocks. A pool that was unmounted while in use can get changes until its daemon ends, and each must remove the seal.
    pub(super) fn break_seal(&self) {
        const TIMEOUT: Duration = Duration::from_secs(2);
        let sealed_volume = self.lock().sealed_volume.clone();
        if let Some((volume, disk)) = sealed_volume.zip(self.disk.get().cloned())
            && let Some(Ok(_)) = task::wait_for_thread(TIMEOUT, move || Seal::take(&disk.dir, &volume))
        {
            self.lock().sealed_volume = None;
        }
    }

    /// The tier has said that it has `found` at `path`.
    pub fn compare(&self, path: &Path, found: Option<&Attr>) {
        self.update(|table| table.compare(path, found));
    }

    pub fn compare_listing(&self, dir: &Path, entries: &[Entry]) {
        self.update(|table| table.compare_listing(dir, entries));
    }

    /// Has the directory `path` indexed, if the index covers the directories that programs list.
    pub fn want(&self, path: &Path) {
        self.update(|table| {
            table.want(path);
            table.has_scans()
        });
    }

    /// The file at `path` has been opened for reading. If it needs a watch of its own to be read from the caches alone, this
    /// has the indexer look at it.
    pub fn note_read(&self, path: &Path, inode: Inode) {
        self.update(|table| {
            let lacks_watch =
                table.watches.as_ref().is_some_and(|all| !all.sees_file(inode.number) && all.has_room_for_file());
            let is_wanted = lacks_watch && table.settings.scope == Scope::All && !table.settings.never_rechecks();
            let (Some((dir, name)), true) = (path.parent().zip(path.file_name()), is_wanted) else { return false };
            table.entry_changed(dir, name, Change::Attrs);
            true
        });
    }

    /// `None` unless the tier has `index = true`.
    pub fn status(&self) -> Option<IndexStatus> {
        let settings = Some(Settings::of(&self.tier)).filter(|settings| settings.scope == Scope::All)?;
        let table = self.caught_up();
        let status = table.status();
        Some(if settings == table.settings { status } else { IndexStatus { state: "scanning".into(), ..status } })
    }
}
