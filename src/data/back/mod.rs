//! Write-back: writes go to the journal, and are laid over the tier's file until they are destaged.
//!
//! A file with such writes is *pending*. Nothing else changes a pending file: every other change, to its bytes, its
//! attributes or its names, first has it destaged. So the journal holds only writes, and their order is all there is.
//!
//! Locks, from the outside in: a path's pin, the file's `Gate`, `Pending::destaging`, `Pending::inner`, and then the
//! table, the journal or the RAM cache.

mod destage;
mod write;

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

pub use write::Writer;

use super::{Content, Key};
use crate::base::Result;
use crate::base::text::shown;
use crate::journal::{Base, Extents, FileState, Journal, Recovered};
use crate::ssd_cache::{Monitor, SsdCache};
use crate::tier::{Attr, Tier, TierFile, Time};

/// How many files that were destaged are remembered, for the sake of a `stat` that began before.
const MOST_RETIRED: usize = 1024;

pub struct WriteBack {
    journal: Journal,
    ssd: Arc<SsdCache>,
    table: Mutex<Table>,
    /// Wakes whoever destages in the background.
    pub wanted: (Sender<()>, Receiver<()>),
}

#[derive(Default)]
struct Table {
    /// By the tier's `path` and the file's.
    by_path: BTreeMap<(OsString, PathBuf), Arc<Pending>>,
    by_inode: FxHashMap<Key, Arc<Pending>>,
    retired: VecDeque<(Key, Attr)>,
    /// By `Tier::id`.
    monitors: FxHashMap<usize, Monitor>,
    /// The era in which each tier was last asked for the files that are pending on it.
    adopted: FxHashMap<usize, u32>,
    rescues: u64,
}

pub struct Pending {
    id: u64,
    place: (OsString, PathBuf),
    destaging: futures_util::lock::Mutex<()>,
    inner: Mutex<Inner>,
}

struct Inner {
    state: FileState,
    extents: Extents,
    /// Of its last write, in nanoseconds.
    mtime: i64,
    /// When its oldest pending write came, or destaging last failed.
    since: Instant,
    /// The last journal file that has its state.
    introduced: Option<u64>,
    /// `None` after a restart, until its tier has been asked for it.
    home: Option<Home>,
    /// It takes no more writes.
    closed: bool,
    /// Someone may rely on its writes being durable.
    synced: bool,
    /// Its name and its `base` are durable on the tier.
    anchored: bool,
    rebooted: bool,
    /// The RAM cache has evicted a dirty page of it.
    urgent: bool,
    problem: Option<String>,
}

#[derive(Clone)]
struct Home {
    key: Key,
    file: Arc<TierFile>,
    content: Arc<Content>,
}

/// While this is held, its file has no pending writes and gets none.
pub struct Gate {
    _held: futures_util::lock::OwnedMutexGuard<()>,
}

/// Part of `tierfs status --json`.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Report {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub pending_bytes: u64,
    pub pending_files: usize,
    pub problems: Vec<String>,
    pub rescued: Vec<String>,
}

fn nanos(time: Time) -> i128 {
    i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos)
}

fn time(nanos: i64) -> Time {
    Time { seconds: nanos.div_euclid(1_000_000_000), nanos: nanos.rem_euclid(1_000_000_000) as u32 }
}

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64)
}

fn base(attr: &Attr) -> Base {
    Base {
        inode: attr.inode.number,
        born: attr.born.map(nanos),
        size: attr.size,
        mtime: nanos(attr.mtime),
        ctime: nanos(attr.ctime),
    }
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

impl Pending {
    fn new(Recovered { id, state, extents, mtime, rebooted }: Recovered, home: Option<Home>) -> Arc<Self> {
        let (place, synced) = ((state.tier.clone(), state.path.clone().into()), home.is_none());
        let (since, introduced, problem) = (Instant::now(), None, None);
        let inner = Inner {
            state,
            extents,
            mtime,
            since,
            introduced,
            home,
            closed: synced,
            synced,
            anchored: false,
            rebooted,
            urgent: synced,
            problem,
        };
        Arc::new(Self { id, place, destaging: futures_util::lock::Mutex::new(()), inner: Mutex::new(inner) })
    }

    fn shown(&self) -> String {
        shown(Path::new(&self.place.0).join(&self.place.1))
    }
}

impl WriteBack {
    /// Blocks.
    pub fn open(ssd: &Arc<SsdCache>, tiers: &[Arc<Tier>]) -> std::io::Result<Arc<Self>> {
        let (journal, mut recovered) = Journal::open(ssd.dir(), ssd.config.journal_size)?;
        // The config may have come to spell a tier's path in another way.
        for file in recovered.iter_mut().filter(|file| !tiers.iter().any(|tier| file.state.tier == tier.config().path))
        {
            let real = Path::new(&file.state.tier).canonicalize().ok();
            tiers
                .iter()
                .filter(|tier| real.as_ref() == Some(&tier.path))
                .for_each(|tier| file.state.tier = tier.config().path.clone().into());
        }
        let by_path =
            recovered.into_iter().map(|file| Pending::new(file, None)).map(|file| (file.place.clone(), file)).collect();
        let table = Mutex::new(Table { by_path, ..Table::default() });
        Ok(Arc::new(Self { journal, ssd: ssd.clone(), table, wanted: crossbeam_channel::bounded(1) }))
    }

    fn find(&self, key: Key) -> Option<Arc<Pending>> {
        self.table.lock().by_inode.get(&key).cloned()
    }

    fn all(&self) -> Vec<Arc<Pending>> {
        self.table.lock().by_path.values().cloned().collect()
    }

    /// `attr`, as the file's pending writes make it.
    pub fn overlay(&self, tier: &Tier, attr: Attr) -> Attr {
        let (key, table) = ((tier.id, attr.inode), self.table.lock());
        let pending = table.by_inode.get(&key).cloned();
        let newer =
            table.retired.iter().take_while(|(_, last)| last.asked > attr.asked).find(|(other, _)| *other == key);
        let attr = newer.map_or(attr, |(_, last)| *last);
        drop(table);
        let Some(pending) = pending else { return attr };
        let inner = pending.inner.lock();
        let size = attr.size.max(inner.state.base.size).max(inner.extents.end());
        let (mtime, blocks) = (time(inner.mtime), attr.blocks.max(inner.extents.bytes.div_ceil(512)));
        Attr { size, mtime, ctime: mtime, blocks, ..attr }
    }

    /// "back", or "around" while the monitor has the tier's writes go past the journal.
    pub fn mode(&self, tier: &Tier) -> &'static str {
        let is_paused =
            self.table.lock().monitors.get(&tier.id).is_some_and(|monitor| monitor.is_paused(Instant::now()));
        if is_paused { "around" } else { "back" }
    }

    pub fn report(&self) -> Report {
        let rescued = self.journal.rescued().iter().map(|name| shown(self.ssd.config.path.join(name))).collect();
        let mut report =
            Report { size_bytes: self.journal.size, used_bytes: self.journal.weight(), rescued, ..Report::default() };
        for pending in self.all() {
            let inner = pending.inner.lock();
            report.pending_files += 1;
            report.pending_bytes += inner.extents.bytes;
            report.problems.extend(inner.problem.iter().map(|problem| format!("{}: {problem}", pending.shown())));
        }
        report
    }

    /// Runs `work` on the SSD, under its deadline.
    async fn on_ssd<T, F>(self: &Arc<Self>, class: crate::tier::Class, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: Fn(&Self) -> std::io::Result<T> + Send + 'static,
    {
        let this = self.clone();
        self.ssd.device.call(class, move |_| work(&this).map_err(errno)).await
    }
}
