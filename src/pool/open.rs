//! Opening files, and the changes to an open file that need the namespace.

use std::pin::pin;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::{Either, OptionFuture, select};

use super::node_table::{PathGuard, Want};
use super::nodes::FileNode;
use super::number::NodeId;
use super::state::Pool;
use super::target::{Prefer, Target, find_target};
use crate::backend::{Attr, Caller, FallocateFlags, Kind, OFlags};
use crate::base::{Errno, Result};
use crate::cache::walk::{Close, ExpectedRead, WalkId};
use crate::files::change::{self, Change, WriteMode};
use crate::files::{self, is_for_writing, open};
use crate::runtime::task;

/// `tierfs warm` copies this much of a file in one request, so that it can show progress and be interrupted.
const WARM_STEP_BYTES: u64 = 16 << 20;

/// An open file, and its node.
pub struct Handle {
    pub node: NodeId,
    pub file: Arc<files::Handle>,
    /// The walk that the open was part of, and the file's size then.
    walk: Option<(WalkId, u64)>,
    /// Dropping this calls off the opening of a deferred file.
    _deferral: Option<oneshot::Sender<()>>,
}

pub struct Opened {
    pub handle: Handle,
    /// The file's attributes now.
    pub attr: Attr,
    /// A walk expects the program to read all of the file.
    pub is_read_whole: bool,
}

/// With `drops_privileges`, `O_TRUNC` clears setuid and setgid.
pub async fn open(pool: &Pool, node: NodeId, prefer: Prefer, flags: OFlags, drops_privileges: bool) -> Result<Opened> {
    let walk = note_open(pool, node, flags).await;
    let (guard, Target::File(file)) = find_target(pool, node, prefer).await? else {
        return Err(Errno::ISDIR.into());
    };
    let written = (pool.pins.has_rules() && is_for_writing(flags)).then(|| file.clone());
    let opened = open::open(&pool.files, file, flags, drops_privileges).await?;
    opened.handle.prepare_appends(flags).await;
    if let Some(file) = written {
        pool.pins.note_writer(&file).await;
    }
    let mut opened = attach(pool, node, opened);
    opened.handle.walk = walk.map(|walk| (walk, opened.attr.size));
    match walk.map_or(ExpectedRead::Unknown, |walk| pool.walker.expected_read(walk)) {
        ExpectedRead::Unknown => {}
        ExpectedRead::Start(len) => opened.handle.file.expect_reads_to_stop_at(len),
        ExpectedRead::Whole => opened.is_read_whole = true,
    }
    if opened.handle.file.file().is_deferred() && opened.handle.file.pinned().is_none() {
        opened.handle._deferral = Some(complete_later(opened.handle.file.clone(), guard));
    }
    Ok(opened)
}

/// Tells the walker of an open for reading on a slow tier.
async fn note_open(pool: &Pool, node: NodeId, flags: OFlags) -> Option<WalkId> {
    let (tree, inode, size, path) = {
        let mut nodes = pool.nodes.lock();
        let file = nodes.file(node).filter(|file| !file.tree.tier.is_ssd() && !is_for_writing(flags))?;
        (file.tree.clone(), file.identity.inode, file.version.size, nodes.path_of(node).ok()?)
    };
    pool.stat_ahead.note_open();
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

/// Opens the file `node` on its tier, if a program has it open and that was deferred. Returns whether it has.
pub async fn complete_deferred(pool: &Pool, node: NodeId) -> bool {
    let newest = pool.nodes.lock().file(node).and_then(|file| file.open.last().cloned());
    // `complete_later` keeps the path locked.
    match newest {
        Some(handle) => open::complete(&handle).await.is_ok(),
        None => false,
    }
}

/// Tells a node of its new handle.
pub(super) fn attach(pool: &Pool, node: NodeId, open::Opened { handle: file, attr }: open::Opened) -> Opened {
    if let Some(node) = pool.nodes.lock().file(node) {
        node.open.push(file.clone());
    }
    Opened { handle: Handle { node, file, walk: None, _deferral: None }, attr, is_read_whole: false }
}

/// Call this when the kernel has closed a handle, before dropping the handle.
pub fn release(pool: &Pool, handle: &Handle) {
    let file = &handle.file;
    if let Some((walk, size)) = handle.walk {
        pool.walker
            .note_close(walk, Close { len: file.read_extent(), size, has_read_tier: file.file().has_been_read() });
    }
    if file.file().is_writable() {
        file.content().end_writing();
    }

    let detach = |node: &mut FileNode| {
        node.open.retain(|open| !Arc::ptr_eq(open, file));
        node.open.shrink_to_fit();
        node.open.is_empty()
    };
    let was_last = pool.nodes.lock().file(handle.node).is_some_and(detach);
    if was_last {
        file.content().shrink();
    }
}

/// Calls `answer` with the count of bytes written, in this thread or later in another.
pub fn write(
    pool: &Arc<Pool>,
    handle: &Handle,
    offset: u64,
    data: &[u8],
    mode: WriteMode,
    answer: impl FnOnce(Result<usize>) + Send + 'static,
) {
    let lock_path = || {
        let (pool, node) = (pool.clone(), handle.node);
        async move { pool.lock_paths([Want::Node(node)]).await.ok().map(|(guard, [path])| (guard, path)) }
    };
    change::write(&handle.file, offset, data, mode, lock_path, answer);
}

pub async fn allocate(pool: &Pool, handle: &Handle, offset: u64, len: u64, flags: FallocateFlags) -> Result<()> {
    let change = Change::Allocate { handle: handle.file.clone(), flags, offset, len };
    change::apply(&pool.files, &handle.file.as_file_ref(), change).await.map(drop)
}

/// Copies up to `len` bytes from an offset of one file to an offset of another, and returns how many that was.
pub async fn copy_range(pool: &Pool, source: (&Handle, u64), target: (&Handle, u64), len: u64) -> Result<usize> {
    let (handle, from, to) = (&target.0.file, source.1, target.1);
    let change = Change::Copy { handle: handle.clone(), source: source.0.file.clone(), from, to, len };
    Ok(change::apply(&pool.files, &handle.as_file_ref(), change).await?.copied)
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
    if pool.pins.are_many()
        && let Some(path) = file.path()
    {
        file.tree.table.evict_file(path);
    }
    Ok(Some(end))
}
