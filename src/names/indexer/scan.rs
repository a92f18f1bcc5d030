//! Reading one directory of a tier into a record, in short calls that make way for programs.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use rustc_hash::FxHashSet;

use crate::backend::{Attr, Descriptor, Freshness, Inode, Kind, ROOT_VOLUME};
use crate::base::{Errno, Result, errno};
use crate::names::index::{Base, Details, Entry, Job, Reading, Record, Scope, Settings, encode_xattrs};
use crate::names::table::is_common_xattr;
use crate::names::tree::Tree;
use crate::runtime::{Class, Instant, sleep};
use crate::watch::Subscriber;

/// How many entries one call reads, and how many such calls run at once.
const LOCAL_BATCH: (usize, usize) = (64, 1);
const REMOTE_BATCH: (usize, usize) = (4, 8);
/// While programs use the tier, each step is followed by a pause this many times as long, within these bounds.
const PAUSE_FACTOR: u32 = 9;
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// A deeper directory is left to the tier.
const MAX_PATH_LEN: usize = 16 << 10;

/// Whether the caches hold any of the file that has these attributes and is at this path.
pub type IsCached = Arc<dyn Fn(&Tree, &Attr, &Path) -> bool + Send + Sync>;

/// A name to read. The kind and the inode number are known if it comes from a listing.
type Name = (Arc<OsStr>, Option<(Kind, u64)>);

/// An entry that has been read.
struct Scanned {
    encoded: Vec<u8>,
    /// The inode number, if the entry has its details and no other name.
    sole_name: Option<u64>,
    /// The name and the inode number, if the entry is a directory on the tier's own volume.
    subdir: Option<(Arc<OsStr>, u64)>,
}

/// What all calls of one job share.
struct Context {
    job: Arc<Job>,
    base: Base,
    settings: Settings,
    is_cached: IsCached,
}

pub struct Scanner {
    pub tree: Arc<Tree>,
    pub is_cached: IsCached,
    /// Ends a job at its next step.
    pub must_stop: Arc<AtomicBool>,
    /// What the tier's count of calls would be if nothing else used the tier.
    expected_calls: u64,
    last_step: Duration,
}

impl Scanner {
    pub fn new(tree: Arc<Tree>, must_stop: Arc<AtomicBool>) -> Self {
        let expected_calls = tree.tier.call_count();
        Self { tree, is_cached: Arc::new(|_, _, _| false), must_stop, expected_calls, last_step: Duration::ZERO }
    }

    /// Carries out `job`. `old` is the directory's record, which a job that is for some names only must have. EINTR if the job
    /// was stopped, and ENOENT if the directory is gone. Unless `is_urgent`, this pauses while programs use the tier.
    pub async fn read(&mut self, job: &Arc<Job>, old: Option<Arc<Record>>, is_urgent: bool) -> Result<Reading> {
        let settings = self.tree.table.index.lock().settings;
        let (owned, old_base, is_cached) = (job.clone(), old.as_ref().map(|old| old.base), self.is_cached.clone());
        let begin = move |tree: &Arc<Tree>| begin(tree, &owned, old_base, settings, &is_cached);
        let (context, own, mut names) = self.step([begin], is_urgent).await?.pop().ok_or(Errno::IO)?;
        let (context, mut all) = (Arc::new(context), vec![own]);
        // The order of inode numbers causes the fewest seeks.
        names.sort_by_key(|(_, listed)| listed.map(|(_, number)| number));
        let (len, width) = if settings.trust.is_remote { REMOTE_BATCH } else { LOCAL_BATCH };
        for names in names.chunks(len * width) {
            let calls = names.chunks(len).map(|names| {
                let (context, names) = (context.clone(), names.to_vec());
                move |tree: &Arc<Tree>| read_entries(tree, &context, &names)
            });
            all.extend(self.step(calls.collect::<Vec<_>>(), is_urgent).await?.into_iter().flatten());
        }
        let was_read: FxHashSet<&OsStr> = old.iter().flat_map(|_| &names).map(|(name, _)| &**name).collect();
        let kept = old.iter().flat_map(|old| old.entries().skip(1)).filter(|(entry, _)| !was_read.contains(entry.name));
        let entries = kept.map(|(_, encoded)| encoded).chain(all.iter().map(|scanned| &*scanned.encoded)).collect();
        Ok(Reading {
            record: Record::new(context.base, entries).ok_or(Errno::BADMSG)?,
            sole_names: all.iter().filter_map(|scanned| scanned.sole_name).collect(),
            subdirs: all.into_iter().filter_map(|scanned| scanned.subdir).collect(),
        })
    }

    /// Makes `calls` at once.
    async fn step<T, F>(&mut self, calls: impl IntoIterator<Item = F>, is_urgent: bool) -> Result<Vec<T>>
    where
        T: Send + 'static,
        F: FnMut(&Arc<Tree>) -> Result<T> + Send + 'static,
    {
        if !is_urgent && self.tree.tier.call_count() != self.expected_calls {
            sleep((self.last_step * PAUSE_FACTOR).clamp(MIN_PAUSE, MAX_PAUSE)).await;
        }
        if self.must_stop.load(Ordering::Relaxed) && !is_urgent {
            return Err(Errno::INTR.into());
        }
        let (started, call_count) = (Instant::now(), self.tree.tier.call_count());
        let calls: Vec<_> = calls.into_iter().map(|call| self.tree.call(Class::Walk, call)).collect();
        self.expected_calls = call_count + calls.len() as u64;
        let outcome = try_join_all(calls).await;
        self.last_step = started.elapsed();
        outcome
    }
}

/// Blocks. Watches the directory, reads its own entry, and says which other names to read.
fn begin(
    tree: &Tree,
    job: &Arc<Job>,
    old_base: Option<Base>,
    settings: Settings,
    is_cached: &IsCached,
) -> Result<(Context, Scanned, Vec<Name>)> {
    let fs = &tree.tier.fs;
    if job.path.as_os_str().len() > MAX_PATH_LEN {
        return Err(Errno::NAMETOOLONG.into());
    }
    let dir = fs.resolve_fresh(&job.path)?;
    let attr = dir.stat_at("".as_ref(), Freshness::Cached)?;
    if !attr.is_dir() || attr.inode.volume != ROOT_VOLUME || attr.links == 0 {
        return Err(Errno::NOENT.into());
    }
    tree.table.index.caught_up().watch(job, attr.inode, &*dir);
    let base = old_base.unwrap_or(Base::new(&attr, settings.trust.keeps_inode_numbers()));
    let context = Context { job: job.clone(), base, settings, is_cached: is_cached.clone() };
    let own = describe(tree, &context, &*dir, &OsStr::new("").into(), &*dir)?;
    let names = match &job.names {
        Some(names) => names.iter().map(|name| (name.clone(), None)).collect(),
        None => {
            let entries = fs.read_dir(&*dir, &job.path)?.into_iter();
            entries.map(|entry| (entry.name, Some((entry.kind, entry.inode.number)))).collect()
        }
    };
    Ok((context, own, names))
}

/// Blocks. Leaves out the names that are gone.
fn read_entries(tree: &Tree, context: &Context, names: &[Name]) -> Result<Vec<Scanned>> {
    let (fs, mut all) = (&tree.tier.fs, Vec::with_capacity(names.len()));
    let dir = fs.resolve_dir(&context.job.path)?;
    for (name, listed) in names {
        // The hidden directory of the SSD cache is in no listing, but may be among the changed names.
        let found = if listed.is_some() { dir.step(name, false) } else { fs.resolve(&context.job.path.join(&**name)) };
        match (found.and_then(|fd| describe(tree, context, &*dir, name, &*fd)), *listed) {
            (Ok(scanned), _) => all.push(scanned),
            (Err(errno!(NOENT | NOTDIR)), None) => {}
            (Err(errno!(NOENT | NOTDIR | ACCESS | PERM | LOOP | STALE)), Some((kind, number))) => {
                let encoded = context.base.encode(&Entry { name, kind, number, details: None });
                all.push(Scanned { encoded, sole_name: None, subdir: None });
            }
            (Err(error), _) => return Err(error),
        }
    }
    Ok(all)
}

/// Blocks. Reads the entry `name` of `dir`, which is `fd`.
fn describe(
    tree: &Tree,
    context: &Context,
    dir: &dyn Descriptor,
    name: &Arc<OsStr>,
    fd: &dyn Descriptor,
) -> Result<Scanned> {
    // A server that is mounted inside a disk's tree must not be asked.
    let is_mountpoint = fd.mount()?.id != dir.mount()?.id;
    let stat = || fd.stat_at("".as_ref(), if is_mountpoint { Freshness::Cached } else { Freshness::Normal });
    let (mut attr, mut is_watched) = (stat()?, true);
    let is_own = attr.inode.volume == ROOT_VOLUME;
    if is_own && attr.kind.is_file() && wants_file_watch(tree, context, name, &attr) {
        is_watched = watch_file(tree, fd, attr.inode);
        attr = stat()?;
    }
    let Attr { kind, inode, .. } = attr;
    let is_unseen = !is_watched && context.job.unclosed.contains(name);
    let has_details = is_own && !is_unseen && !tree.tier.writers.has(inode);
    let xattrs = if has_details { read_xattrs(fd)? } else { None };
    let target = match (has_details && kind == Kind::Symlink).then(|| fd.read_link()) {
        // sshfs refuses a link that leads out of its share. With no target here, the tier is asked.
        None | Some(Err(errno!(ACCESS | PERM))) => OsString::new(),
        Some(target) => target?,
    };
    let details = xattrs.as_deref().map(|xattrs| Details { attr, xattrs, target: &target });
    let is_subdir = attr.is_dir() && !name.is_empty();
    let is_sole_name = details.is_some() && !is_subdir && (attr.links == 1 || attr.is_dir());
    Ok(Scanned {
        encoded: context.base.encode(&Entry { name, kind, number: inode.number, details }),
        sole_name: is_sole_name.then_some(inode.number),
        subdir: (is_own && is_subdir).then(|| (name.clone(), inode.number)),
    })
}

/// Whether a file needs more than the watch on its directory: for its attributes, if it may be written under another name,
/// and for its cached pages to be read without a look at the tier.
fn wants_file_watch(tree: &Tree, context: &Context, name: &Arc<OsStr>, attr: &Attr) -> bool {
    let is_seen = tree.table.index.lock().watches.as_ref().is_none_or(|all| all.sees_file(attr.inode.number));
    let is_cached =
        || context.settings.scope == Scope::All && (context.is_cached)(tree, attr, &context.job.path.join(&**name));
    !is_seen
        && !context.settings.never_rechecks()
        && (attr.links > 1 || context.job.unclosed.contains(name) || is_cached())
}

/// Returns whether the file `inode`, which `fd` leads to, now has a watch.
fn watch_file(tree: &Tree, fd: &dyn Descriptor, inode: Inode) -> bool {
    // The lock keeps the event that ends the watch from being taken in before the watch is noted.
    let mut records = tree.table.index.caught_up();
    let Some(watches) = &mut records.watches else { return false };
    let Some(watch) = watches.watcher.watch_file(Some(Subscriber::Names), inode, fd) else { return false };
    watches.files.insert(inode.number, watch);
    true
}

/// Blocks. The names of all xattrs and the values of the common ones, encoded. `None` if the daemon may not read them.
fn read_xattrs(fd: &dyn Descriptor) -> Result<Option<Vec<u8>>> {
    let names = match fd.list_xattrs() {
        Err(errno!(OPNOTSUPP | NODATA)) => Vec::new(),
        Err(errno!(ACCESS | PERM | RANGE | TOOBIG)) => return Ok(None),
        names => names?,
    };
    let with_value = |name: &OsStr| (name.to_owned(), is_common_xattr(name).then(|| fd.get_xattr(name).ok()).flatten());
    let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(OsStr::from_bytes);
    Ok(Some(encode_xattrs(&names.map(with_value).collect::<Vec<_>>())))
}
