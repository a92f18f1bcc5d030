//! Opening files, and the changes to an open file that need the namespace.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, OptionFuture, select};

use super::kernel_view::{KernelView, Mappings};
use super::node_table::{Notice, PathGuard, Want};
use super::nodes::FileNode;
use super::number::NodeId;
use super::path_lock::NodeIds;
use super::stale_names::check_names;
use super::state::Pool;
use super::target::{Prefer, Target, find_target};
use crate::backend::{Attr, Caller, FallocateFlags, Kind, OFlags};
use crate::base::{Errno, Result};
use crate::cache::walk::{Close, ExpectedRead, WalkId};
use crate::config::Medium;
use crate::files::change::{self, Change, WriteMode};
use crate::files::{self, is_for_writing, open};
use crate::runtime::{Instant, task};

/// `tierfs warm` copies this much of a file in one request, so that it can show progress and be interrupted.
const WARM_STEP_BYTES: u64 = 16 << 20;
/// A file that was written this recently, and has not been read since, is taken to be opened for more writes.
const REWRITE_TIME: Duration = Duration::from_secs(60);
const MAX_JUST_WRITTEN: usize = 64;
/// The largest file that an open puts into the kernel's page cache. That copies all of it, whatever the program reads.
pub const MAX_STORED_SIZE: u64 = 64 << 10;
/// The kernel's own flag for the open in an `execve`.
const FMODE_EXEC: OFlags = OFlags::from_bits_retain(0x20);

/// An open file, and its node.
pub struct Handle {
    pub node: NodeId,
    pub file: Arc<files::Handle>,
    pub view: Arc<KernelView>,
    /// As the file was opened. The program may have changed some since.
    pub flags: OFlags,
    /// Who has opened the file. The ids are known only if the file is open for writing.
    pub opener: Caller,
    /// The walk that the open was part of, and the file's size then.
    walk: Option<(WalkId, u64)>,
    /// Dropping this calls off the opening of a deferred file.
    _deferral: Option<oneshot::Sender<()>>,
}

impl Handle {
    /// Whether the kernel has opened the file to run it.
    pub fn is_executed(&self) -> bool {
        self.flags.contains(FMODE_EXEC)
    }

    /// Whether the program only reads, and does so through the kernel's page cache.
    pub fn is_plain_read(&self) -> bool {
        self.flags & (OFlags::ACCMODE | OFlags::DIRECT | OFlags::TRUNC) == OFlags::RDONLY
    }

    /// Whether a mapping of this handle could change the file.
    fn is_mappable_writer(&self) -> bool {
        self.flags & OFlags::ACCMODE == OFlags::RDWR
    }
}

pub struct Opened {
    pub handle: Handle,
    /// The pages that the kernel has of the file are still right.
    pub keeps_pages: bool,
    /// The attributes that the kernel has of the file are out of date.
    pub has_new_attrs: bool,
    /// Another program has made the file longer than the kernel knows.
    pub has_grown: bool,
    /// The file's attributes now. `None` if the file was opened from its pinned copy.
    pub attr: Option<Attr>,
    /// The program is likely to write the file, and to gain nothing from the caches.
    pub is_for_writes: bool,
    /// A walk expects the program to read all of this small file, which the kernel does not have.
    pub wants_handover: bool,
}

/// With `drops_privileges`, `O_TRUNC` clears setuid and setgid.
pub async fn open(pool: &Pool, node: NodeId, flags: OFlags, drops_privileges: bool) -> Result<Opened> {
    check_names(pool, node).await?;
    let walk = note_open(pool, node, flags).await;
    let (guard, Target::File(file)) = find_target(pool, node, Prefer::Path).await? else {
        return Err(Errno::ISDIR.into());
    };
    let written = (pool.pins.has_rules() && is_for_writing(flags)).then(|| file.clone());
    let opened = open::open(&pool.files, file, flags, drops_privileges).await?;
    opened.handle.prepare_appends(flags).await;
    if let Some(file) = written {
        pool.pins.note_writer(&file).await;
    }
    let mut opened = attach(pool, node, opened, flags);
    opened.handle.walk = walk.zip(opened.attr.map(|attr| attr.size));
    match walk.map_or(ExpectedRead::Unknown, |walk| pool.walker.expected_read(walk)) {
        ExpectedRead::Unknown => {}
        ExpectedRead::Start(len) => opened.handle.file.expect_reads_to_stop_at(len),
        ExpectedRead::Whole => opened.wants_handover = can_be_handed_over(&opened),
    }
    if opened.handle.file.file().is_deferred() {
        opened.handle._deferral = Some(complete_later(opened.handle.file.clone(), guard));
    }
    Ok(opened)
}

fn can_be_handed_over(Opened { handle, keeps_pages, has_new_attrs, attr, .. }: &Opened) -> bool {
    let is_small = attr.is_some_and(|attr| (1..=MAX_STORED_SIZE).contains(&attr.size));
    let is_news = !keeps_pages && !has_new_attrs && !handle.view.may_be_mapped();
    is_small && is_news && handle.is_plain_read()
}

/// Tells the walker of an open for reading on a slow tier.
async fn note_open(pool: &Pool, node: NodeId, flags: OFlags) -> Option<WalkId> {
    let (tree, inode, size, path) = {
        let mut nodes = pool.nodes.lock();
        let file = nodes.file(node).filter(|file| !file.tree.tier.is_ssd() && !is_for_writing(flags))?;
        (file.tree.clone(), file.identity.inode, file.shown_size, nodes.path(node, &mut NodeIds::new()).ok()?)
    };
    pool.omitted.lock().note_open();
    // A database opens a file with pending writes at each commit, and no walk would fetch such a file.
    if pool.files.has_pending_writes(&tree, inode) {
        return None;
    }
    pool.walker.note_open(&tree.tier, inode, size, &path).await
}

/// Opens a deferred file on its tier when that is due, or when a rename or a removal needs its path, unless the result has
/// been dropped by then. Until either happens, `guard` keeps the pool from taking the file's name away.
fn complete_later(file: Arc<files::Handle>, guard: Option<PathGuard>) -> oneshot::Sender<()> {
    let (deferral, closed) = oneshot::channel();
    task::spawn(Caller::carried().scope(async move {
        let (is_due, is_wanted) =
            (pin!(open::until_due(&file)), OptionFuture::from(guard.as_ref().map(PathGuard::wanted)));
        if let Either::Right(_) = select(closed, select(is_due, is_wanted)).await {
            // A read that needs the file gets the error again.
            let _ = Box::pin(open::complete(&file)).await;
        }
        drop(guard);
    }));
    deferral
}

/// Whether to answer an open with ESTALE, so that the kernel looks the file up and opens it again. The daemon then knows
/// the kernel's size for the file, by which `write` tells an append from a write with `RWF_NOAPPEND`.
pub fn wants_lookup_first(pool: &Pool, node: NodeId, flags: OFlags) -> bool {
    let is_append = flags & (OFlags::APPEND | OFlags::TRUNC) == OFlags::APPEND && is_for_writing(flags);
    let is_unknown = |file: &mut FileNode| match &file.view {
        Some(view) => *view.sizes().end() == KernelView::UNKNOWN_SIZE,
        None => file.possible_sizes.is_none(),
    };
    is_append && pool.nodes.lock().file(node).is_some_and(is_unknown) && pool.retries.begin_if_unused()
}

/// Tells a node of its new handle.
pub(super) fn attach(pool: &Pool, node: NodeId, opened: open::Opened, flags: OFlags) -> Opened {
    let open::Opened { handle: file, keeps_pages, attr } = opened;
    let opener = if file.file().is_writable() { Caller::current() } else { Caller::carried() };
    let mut nodes = pool.nodes.lock();
    let position = nodes.just_written.iter().position(|(written, _)| *written == node);
    let written_at = position.and_then(|position| nodes.just_written.remove(position)).map(|(_, at)| at);
    let is_for_writes = match flags & OFlags::ACCMODE {
        OFlags::RDWR => {
            attr.is_some_and(|attr| attr.size == 0) || written_at.is_some_and(|at| at.elapsed() < REWRITE_TIME)
        }
        access => access == OFlags::WRONLY,
    };
    // A handle on a pinned copy cannot reach the tier, so its node has no use for it.
    let (view, has_new_attrs, has_grown) = match nodes.file(node).zip(attr) {
        Some((node, attr)) => {
            node.open.push(file.file().clone());
            node.content.get_or_insert_with(|| file.content().clone());
            let known_size = node.view.as_ref().map_or(node.shown_size, |view| *view.sizes().end());
            let sizes = if flags.contains(OFlags::TRUNC) { Some((0, 0)) } else { node.possible_sizes };
            let view = node.view.get_or_insert_with(|| Arc::new(KernelView::new(sizes, node.mappings))).clone();
            (view, node.differs_from_shown(&attr), attr.size > known_size)
        }
        None => (Arc::new(KernelView::new(None, Mappings::default())), true, false),
    };
    drop(nodes);
    if flags.contains(OFlags::TRUNC) {
        view.set_size(0);
    }
    view.is_privileged.fetch_or(file.is_privileged, Relaxed);
    let handle = Handle { node, file, view, flags, opener, walk: None, _deferral: None };
    handle.view.mappable_writers.fetch_add(handle.is_mappable_writer().into(), Relaxed);
    Opened { handle, keeps_pages, has_new_attrs, has_grown, attr, is_for_writes, wants_handover: false }
}

/// Call this when the kernel has closed a handle, before dropping the handle.
pub fn release(pool: &Pool, handle: &Handle) {
    let is_mid_walk = handle.walk.is_some_and(|(walk, size)| {
        let close = Close { len: handle.file.read_extent(), size, has_read_tier: handle.file.file().has_been_read() };
        pool.walker.note_close(walk, close)
    });
    if is_mid_walk && handle.file.tier().medium == Medium::Network && !handle.file.file().is_deferred() {
        handle.file.tier().close_soon(handle.file.file().clone());
    }
    if pool.pins.has_rules() && handle.file.file().is_writable() {
        pool.nodes.describe(handle.node).0.inspect(|path| pool.pins.note_content_change(path));
    }
    let bypasses_cache = handle.view.is_passed_through() && !handle.file.tier().is_ssd();
    if bypasses_cache {
        handle.file.forget_pages();
    }
    let mut nodes = pool.nodes.lock();
    if bypasses_cache && handle.file.file().is_writable() {
        nodes.just_written.truncate(MAX_JUST_WRITTEN - 1);
        nodes.just_written.push_front((handle.node, Instant::now()));
    }
    let Some(node) = nodes.file(handle.node) else { return };
    node.open.retain(|open| !Arc::ptr_eq(open, handle.file.file()));
    handle.view.mappable_writers.fetch_sub(handle.is_mappable_writer().into(), Relaxed);
    if handle.file.file().is_writable() {
        handle.file.content().end_writing();
        node.shown_size = *handle.view.sizes().end();
    }
    if node.open.is_empty() {
        (node.open, node.mappings) = (Vec::new(), handle.view.mappings());
        if let Some((min, max)) = node.view.take().map(|view| view.sizes().into_inner()) {
            node.possible_sizes = (max != KernelView::UNKNOWN_SIZE).then_some((min, max));
        }
        handle.file.content().shrink();
        // The file can use the cache again once the kernel has forgotten it, which a mapping would prevent.
        if bypasses_cache && node.mappings.may_exist {
            let links = nodes.get(handle.node).map(|node| node.links.to_vec()).unwrap_or_default();
            pool.nodes.notify(Notice::Node(handle.node, links));
        }
    }
}

/// Calls `answer` with the count of bytes written, in this thread or later in another.
pub fn write(
    pool: &Arc<Pool>,
    handle: &Handle,
    offset: u64,
    data: &[u8],
    mut mode: WriteMode,
    answer: impl FnOnce(Result<usize>) + Send + 'static,
) {
    let lock_path = || {
        let (pool, node) = (pool.clone(), handle.node);
        async move { pool.lock_paths([Want::Node(node)]).await.ok().map(|(guard, [path])| (guard, path)) }
    };
    // The kernel puts an append at the end that it knows. Any other offset is from `RWF_NOAPPEND`.
    mode.append &= handle.view.sizes().contains(&offset);
    let view = handle.view.clone();
    let answer = move |outcome: Result<usize>| answer(outcome.inspect(|count| view.grow_to(offset + *count as u64)));
    change::write(&handle.file, offset, data, mode, lock_path, answer);
}

pub async fn allocate(pool: &Pool, handle: &Handle, offset: u64, len: u64, flags: FallocateFlags) -> Result<()> {
    handle.view.may_grow_to(offset.saturating_add(len));
    let change = Change::Allocate { handle: handle.file.clone(), flags, offset, len };
    change::apply(&pool.files, &handle.file.as_file_ref(), change).await.map(drop)
}

/// Copies up to `len` bytes from an offset of one file to an offset of another, and returns how many that was.
pub async fn copy_range(pool: &Pool, source: (&Handle, u64), target: (&Handle, u64), len: u64) -> Result<usize> {
    let (handle, from, to) = (&target.0.file, source.1, target.1);
    let change = Change::Copy { handle: handle.clone(), source: source.0.file.clone(), from, to, len };
    let copied = change::apply(&pool.files, &handle.as_file_ref(), change).await?.copied;
    target.0.view.may_grow_to(to + copied as u64);
    Ok(copied)
}

/// Copies a piece of a file, from `offset` on, to the SSD cache, and returns where the piece ends. `None` if the SSD
/// cache does not take this file.
pub async fn warm(pool: &Pool, node: NodeId, offset: u64) -> Result<Option<u64>> {
    // The path is not kept locked: a rename should not wait for the copy.
    let (_, Target::File(file)) = find_target(pool, node, Prefer::Path).await? else { return Err(Errno::ISDIR.into()) };
    if pool.files.cache.ssd_for(&file.tree.tier).is_none() || file.identity.kind != Kind::RegularFile {
        return Ok(None);
    }
    let end = open::open_and_warm(&pool.files, file.clone(), offset..offset.saturating_add(WARM_STEP_BYTES)).await?;
    if pool.pins.are_many() {
        file.path().inspect(|path| file.tree.cache.evict_file(path));
        // The kernel cannot forget this file during the request, but can forget the one before.
        let before = pool.nodes.lock().swap_last_warmed(node);
        before.into_iter().for_each(|before| pool.nodes.notify(Notice::Node(before, Vec::new())));
    }
    Ok(Some(end))
}
