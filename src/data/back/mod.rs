//! Write-back: writes go to the journal, and are laid over the tier's file until they are destaged.
//!
//! A file with such writes is *pending*. Every other change, to its bytes, its attributes or its names, first has it
//! destaged. So the journal holds a file's writes, with at most its creation before them and its unlinking after.
//!
//! Locks, from the outside in: a path's pin, the file's `Gate`, `Pending::destaging`, `Pending::inner`, and then the
//! table, the journal or the RAM cache.

mod destage;
mod gate;
mod home;
mod names;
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

pub use gate::Gate;
pub use write::Writer;

use super::{Content, Key};
use crate::base::Result;
use crate::base::task::Lock;
use crate::base::text::shown;
use crate::journal::{Base, Extents, FileState, Journal, Position, Recovered};
use crate::ssd_cache::{Monitor, SsdCache};
use crate::tier::{Attr, Caller, Tier, TierFile, Time};

/// How many files that were destaged are remembered, for the sake of a `stat` that began before.
const MOST_RETIRED: usize = 1024;

/// Each holds a descriptor, and takes a sync of its own to destage. Further files are written through.
const MOST_FILES: usize = 512;
/// The file is no longer the one that the writes were for.
const CONFLICT: Errno = Errno::IDRM;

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
    /// Those that have been unlinked, by id.
    removed: FxHashMap<u64, Arc<Pending>>,
    by_inode: FxHashMap<Key, Arc<Pending>>,
    /// Those whose place on their tier may not be as the journal has it, by id. Nobody may use that name meanwhile.
    strays: FxHashMap<u64, Arc<Pending>>,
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
    destaging: Lock,
    inner: Mutex<Inner>,
}

struct Inner {
    state: FileState,
    extents: Extents,
    /// Of its last write, in nanoseconds.
    mtime: i64,
    /// Of its last `touch`.
    ctime: i64,
    /// When the tier was last told to make or unlink it.
    named: Instant,
    /// Where the journal has that.
    named_at: Option<Position>,
    /// It is unlinked, and nobody can read it any more.
    abandoned: bool,
    /// An unlink has failed in such a way that it may yet land.
    may_lose_name: bool,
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

impl Inner {
    fn is_retired(&self) -> bool {
        self.state.done_before == Position::MAX
    }

    /// Whether destaging would do anything to the file.
    fn has_work(&self) -> bool {
        self.extents.bytes > 0 || self.state.made.is_some()
    }

    fn name_changed(&mut self) {
        self.named = Instant::now();
    }

    /// A tier that keeps whole seconds would otherwise change a time at the destage.
    fn in_tier_units(&self, nanos: i64) -> i64 {
        if self.state.base.ctime % 1_000_000_000 == 0 { nanos / 1_000_000_000 * 1_000_000_000 } else { nanos }
    }
}

impl Pending {
    fn new(Recovered { id, state, extents, mtime, rebooted, named_at }: Recovered, home: Option<Home>) -> Arc<Self> {
        let (place, is_recovered) = ((state.tier.clone(), state.path.clone().into()), home.is_none());
        let inner = Inner {
            state,
            extents,
            mtime,
            ctime: i64::MIN,
            named: Instant::now(),
            named_at,
            abandoned: false,
            may_lose_name: false,
            since: Instant::now(),
            introduced: None,
            home,
            closed: is_recovered,
            synced: is_recovered,
            anchored: false,
            rebooted,
            urgent: is_recovered,
            problem: None,
        };
        Arc::new(Self { id, place, destaging: Lock::default(), inner: Mutex::new(inner) })
    }

    /// Who wrote it.
    fn writer(&self) -> Caller {
        let (FileState { uid, gid, .. }, current) = (&self.inner.lock().state, Caller::current());
        Caller { uid: *uid, gid: *gid, pid: if current.uid == *uid { current.pid } else { 0 } }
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
        let mut table = Table::default();
        for file in recovered {
            let (is_removed, pending) = (file.state.removed, Pending::new(file, None));
            match is_removed {
                true => table.removed.insert(pending.id, pending),
                false => table.by_path.insert(pending.place.clone(), pending),
            };
        }
        let table = Mutex::new(table);
        Ok(Arc::new(Self { journal, ssd: ssd.clone(), table, wanted: crossbeam_channel::bounded(1) }))
    }

    fn find(&self, key: Key) -> Option<Arc<Pending>> {
        self.table.lock().by_inode.get(&key).cloned()
    }

    /// The unlinked ones come first, since another may have the name of one.
    fn all(&self) -> Vec<Arc<Pending>> {
        let table = self.table.lock();
        table.removed.values().chain(table.by_path.values()).cloned().collect()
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
        Attr { size, mtime, ctime: mtime.max(time(inner.ctime)), blocks, ..attr }
    }

    /// "back", or "around" while the monitor has the tier's writes go past the journal.
    pub fn mode(&self, tier: &Tier) -> &'static str {
        let is_paused =
            self.table.lock().monitors.get(&tier.id).is_some_and(|monitor| monitor.is_paused(Instant::now()));
        if is_paused { "around" } else { "back" }
    }

    /// Blocks.
    fn rescued(&self) -> Vec<String> {
        self.journal.rescued().iter().map(|name| shown(self.ssd.config.path.join(name))).collect()
    }

    /// Blocks.
    pub fn report(&self) -> Report {
        Report { rescued: self.rescued(), ..self.tally() }
    }

    fn tally(&self) -> Report {
        let mut report =
            Report { size_bytes: self.journal.size, used_bytes: self.journal.weight(), ..Report::default() };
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
