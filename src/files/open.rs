//! Opening regular files.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::coherence::{Effect, change_file};
use super::content::{Content, Occasion};
use super::edit::drop_privileges;
use super::file_ref::{FileRef, Route, access_flags, is_for_writing};
use super::handle::Handle;
use super::lazy::{self, LazyOpen};
use super::reader::Reader;
use super::service::Files;
use super::signature::Signature;
use super::table::Readers;
use super::warm::warm_range;
use crate::backend::{Attr, OFlags};
use crate::base::ranges::WHOLE_FILE;
use crate::base::{Result, errno};
use crate::names::{TierCopy, Tree};
use crate::runtime::{Class, Instant, sleep};
use crate::tier::{TierFd, TierFile};
use crate::writeback::OpenFile;

/// The kernel gives a program 45 seconds, by default, to give up a lease.
const LEASE_TIMEOUT: Duration = Duration::from_secs(60);
const LEASE_RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Opened {
    pub handle: Arc<Handle>,
    /// The file's attributes now.
    pub attr: Attr,
}

/// Opens a file on its tier or, for reading while the tier is offline, from its pinned copy. With
/// `drops_privileges`, `O_TRUNC` clears setuid and setgid. If the handle's file `is_deferred`, keep its path locked until
/// `complete` has returned or the handle is closed.
pub async fn open(files: &Arc<Files>, target: FileRef, flags: OFlags, drops_privileges: bool) -> Result<Opened> {
    let (tree, inode) = (target.tree.clone(), target.identity.inode);
    let is_change = is_for_writing(flags) || flags.contains(OFlags::TRUNC);
    if is_change {
        tree.tier.check_writable()?;
    }
    tree.tier.wait_for_uploads(inode).await;
    if let Some((parts, path)) = files.write_back.parts_for(&tree.tier).zip(target.path()) {
        Box::pin(parts.barriers.reconcile_name(&tree, path)).await?;
    }
    // The path is left out, since a pinned file is found by its identity.
    let pinned_target = FileRef { tree: tree.clone(), identity: target.identity, route: Route::Path(PathBuf::new()) };
    let opened = match files.write_back.parts_for(&tree.tier) {
        Some(_) => Box::pin(open_beside_journal(files, target, flags, drops_privileges)).await,
        None => open_on_tier(files, target, flags, drops_privileges).await,
    };
    match opened {
        Err(error) if !is_change => {
            let entry = files.pinned_copy(&tree, pinned_target.identity).ok_or(error)??;
            let (file, lazy) = lazy::open_pinned(pinned_target, entry);
            let (attr, content) = (lazy.attr, Content::of(&files.cache, &tree.tier, lazy.attr.inode));
            Ok(Opened { handle: Arc::new(new_handle(files, &tree, (file, Some(lazy)), content, &attr)), attr })
        }
        outcome => outcome,
    }
}

/// `open_on_tier`, for a tier that may have pending files.
async fn open_beside_journal(
    files: &Arc<Files>,
    target: FileRef,
    flags: OFlags,
    drops_privileges: bool,
) -> Result<Opened> {
    let (tree, key) = (&target.tree, (target.tree.tier.id, target.identity.inode));
    let open = |flags: OFlags| open_on_tier(files, target.clone(), flags, drops_privileges);
    let Some(parts) = files.write_back.parts() else { return open(flags).await };
    if flags.contains(OFlags::TRUNC) && files.write_back.is_pending(key) {
        let opened = open(flags - OFlags::TRUNC).await?;
        if !opened.handle.is_privileged && parts.intake.truncate(&tree.tier, key, 0).await? {
            return Ok(Opened { attr: files.current_attr(tree, opened.attr), ..opened });
        }
    }
    let opened = open(flags).await?;
    if !files.write_back.is_pending(key) && parts.barriers.destage_lookalikes(tree, &opened.attr).await? {
        return open(flags).await;
    }
    Ok(opened)
}

/// Wraps the descriptor of a file that has just been made.
pub fn adopt_created(files: &Arc<Files>, copy: &TierCopy, fd: TierFd, flags: OFlags) -> Opened {
    let TierCopy { tree, attr } = copy;
    let content = Content::of(&files.cache, &tree.tier, attr.inode);
    // The file may have the inode number of a deleted file whose pages are still cached, or whose writes were lost.
    content.with_file(|file| file.has_lost_writes = false);
    let signature = Signature::of(attr, tree.tier.fs.trust_of(attr.inode));
    content.end_check(content.begin_check(), Occasion::Open, &tree.tier, (signature, attr.links), None);
    let file = tree.open_file(fd, attr, is_for_writing(flags));
    Opened { handle: Arc::new(new_handle(files, tree, (file, None), content, attr)), attr: *attr }
}

/// Call this once a file from `adopt_created` has its name `path`, and before the creator is answered.
pub async fn note_created(handle: &Handle, path: &Path, attr: &Attr) {
    if let Some(parts) = handle.files.write_back.parts_for(handle.tier()) {
        Box::pin(parts.names.note_created(&handle.open, path, attr)).await;
    }
}

/// Opens the file of a handle on its tier, if that was deferred. The caller keeps the file's path locked.
pub async fn complete(handle: &Arc<Handle>) -> Result<()> {
    if !handle.file().is_deferred() {
        return Ok(());
    }
    outwait_lease(|| handle.call(Class::Query, |handle| handle.file().fd().map(drop))).await
}

/// Resolves when a deferred file should be opened on its tier, although nothing has needed its descriptor.
pub async fn until_due(handle: &Handle) {
    let Some(lazy) = &handle.reader.lazy else { return };
    sleep(lazy.lifetime()).await;
    while handle.reader.is_still_lazy().await {
        sleep(lazy.lifetime()).await;
    }
}

/// Copies `bytes` of a file to the SSD cache, and returns where the copy ends.
pub async fn open_and_warm(files: &Arc<Files>, target: FileRef, bytes: Range<u64>) -> Result<u64> {
    let handle = open_on_tier(files, target, OFlags::RDONLY | OFlags::NOATIME, false).await?.handle;
    complete(&handle).await?;
    warm_range(&handle.reader, bytes).await
}

/// Repeats `attempt` while another program has a lease on the file, which that program has been asked to give up.
pub(super) async fn outwait_lease<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(errno!(AGAIN)) if started.elapsed() < LEASE_TIMEOUT => {}
            outcome => return outcome,
        }
        sleep(LEASE_RETRY_INTERVAL).await;
    }
}

async fn open_on_tier(files: &Arc<Files>, target: FileRef, flags: OFlags, drops_privileges: bool) -> Result<Opened> {
    let (tree, target) = (target.tree.clone(), Arc::new(target));
    let content = Content::of(&files.cache, &tree.tier, target.identity.inode);
    content.prepare_open(&tree.tier, target.identity.inode);
    let attempt = || {
        let (content, target, tier) = (content.clone(), target.clone(), &tree.tier);
        async move {
            match flags.contains(OFlags::TRUNC) {
                true => Box::pin(open_truncated(files, target, content, flags, drops_privileges)).await,
                false => tier.call(Class::Query, move |_| open_existing(&target, &content, flags)).await,
            }
        }
    };
    let is_plain_read = flags & (OFlags::ACCMODE | OFlags::TRUNC) == OFlags::RDONLY;
    let may_defer = is_plain_read && !tree.tier.is_ssd() && !files.has_pending_writes(&tree, target.identity.inode);
    let lazily = if may_defer { lazy::open(files, &target, &content, flags).await } else { None };
    let (file, attr, lazy) = match lazily {
        Some((file, lazy)) => (file, lazy.attr, Some(lazy)),
        None => {
            let (file, attr) =
                if flags.contains(OFlags::NONBLOCK) { attempt().await? } else { outwait_lease(attempt).await? };
            (file, attr, None)
        }
    };
    // Laid over another program's bytes, the pending writes would make a file that nobody wrote.
    if files.write_back.is_in_conflict(&tree.tier, &attr) {
        drop(files.write_back.barrier(&tree, target.identity).await?);
    }
    let lease = target.path().and_then(|path| content.opened_by_path(&tree.tier, attr.inode, path));
    if is_plain_read
        && lazy.is_none()
        && tree.tier.config().index
        && let Some(path) = target.path()
    {
        tree.table.index.note_read(path, attr.inode);
    }
    let handle = Handle { _lease: lease, ..new_handle(files, &tree, (file, lazy), content, &attr) };
    Ok(Opened { handle: Arc::new(handle), attr: files.current_attr(&tree, attr) })
}

/// The tier sees one open with `O_TRUNC`, as the program made it. To a filesystem that uploads a file at each close, a
/// separate truncation would be a second writer.
async fn open_truncated(
    files: &Files,
    target: Arc<FileRef>,
    content: Arc<Content>,
    flags: OFlags,
    drops_privileges: bool,
) -> Result<(TierFile, Attr)> {
    let tree = target.tree.clone();
    let _barrier = files.write_back.barrier(&tree, target.identity).await?;
    let cache = files.cache.clone();
    let open = move |tree: &Arc<Tree>| {
        target.announce_path();
        let (found, attr) = target.resolve()?;
        // The SSD cache may know the file only by its path.
        let _lease = target.path().and_then(|path| content.opened_by_path(&tree.tier, attr.inode, path));
        let fd = change_file(&cache, tree, attr.inode, &*found, Effect::Unknown(WHOLE_FILE), || {
            if drops_privileges {
                drop_privileges(&*found, &attr)?;
            }
            found.reopen(access_flags(flags) | OFlags::TRUNC)
        })?;
        let file = tree.open_file(TierFd::new(&tree.tier, fd), &attr, is_for_writing(flags));
        let (_, attr) = content.check(Occasion::Open, || Ok((&file, file.stat_from_server()?)))?;
        Ok((file, attr))
    };
    tree.call(Class::Change, open).await
}

/// Blocks.
fn open_existing(target: &FileRef, content: &Content, flags: OFlags) -> Result<(TierFile, Attr)> {
    let opened = content.check(Occasion::Open, || target.open(flags))?;
    if flags & OFlags::ACCMODE != OFlags::WRONLY {
        content.with_file(|file| file.readers = Readers::current());
    }
    Ok(opened)
}

fn new_handle(
    files: &Arc<Files>,
    tree: &Arc<Tree>,
    (file, lazy): (TierFile, Option<Arc<LazyOpen>>),
    content: Arc<Content>,
    attr: &Attr,
) -> Handle {
    let (file, opened) = (Arc::new(file), content.epoch());
    Handle {
        files: files.clone(),
        open: OpenFile { tree: tree.clone(), inode: attr.inode, file: file.clone(), cached: content.clone() },
        reader: Reader { file, content, opened, lazy },
        identity: attr.identity(),
        is_privileged: attr.is_privileged(),
        read_extent: 0.into(),
        expected_extent: 0.into(),
        _lease: None,
    }
}
