//! Every change to a file's bytes or attributes. Each holds the file's barrier, so no pending write can land on top of
//! the change, and each goes through `coherence`, so the caches stay true.
//!
//! To add a kind of change, add it to `Change`. `apply` then takes the barrier for it.

use std::path::PathBuf;
use std::sync::Arc;

use super::coherence::{self, Effect, change_content, change_file};
use super::content::Content;
use super::edit::{AttrChanges, Edit, clear_privileges, drop_privileges};
use super::file_ref::FileRef;
use super::handle::Handle;
use super::open::outwait_lease;
use super::service::Files;
use crate::backend::{Attr, Caller, Descriptor, FallocateFlags, NewTime, OFlags};
use crate::base::{Errno, Result};
use crate::names::Tree;
use crate::runtime::{Class, task};
use crate::tier::{WriteInFlight, trust_at};
use crate::writeback::{Barrier, Route, Write};

/// The most that one `copy_file_range` copies, so that the call ends well within its deadline. Programs call again.
const MAX_COPY_BYTES: u64 = 64 << 20;

pub enum Change {
    Edit {
        edit: Edit,
        /// Whether any handle has the file open for writing.
        is_being_written: bool,
        /// Whether the file is reached through a handle that is open for writing.
        is_through_writer: bool,
    },
    /// Gives the file a further name.
    Link(PathBuf),
    Allocate {
        handle: Arc<Handle>,
        flags: FallocateFlags,
        offset: u64,
        len: u64,
    },
    /// Copies `len` bytes from the offset `from` of `source` to the offset `to` of the file behind `handle`.
    Copy {
        handle: Arc<Handle>,
        source: Arc<Handle>,
        from: u64,
        to: u64,
        len: u64,
    },
}

/// What a change gives back.
#[derive(Default)]
pub struct Changed {
    /// The file's new attributes, after a `setattr` or a link.
    pub attr: Option<Attr>,
    /// How many bytes a copy took.
    pub copied: usize,
}

#[derive(Clone, Copy, Default)]
pub struct WriteMode {
    pub append: bool,
    /// The caller is unprivileged, so the write clears setuid and setgid.
    pub drops_privileges: bool,
}

impl Change {
    fn effect(&self) -> Effect<'static> {
        match *self {
            Self::Edit { edit: Edit::Attrs(AttrChanges { size: Some(size), .. }), .. } => {
                Effect::Unknown(size..u64::MAX)
            }
            Self::Edit { edit: Edit::Attrs(AttrChanges { mtime: Some(_), .. }), .. } => Effect::Times,
            Self::Edit { .. } | Self::Link(_) => Effect::None,
            Self::Allocate { flags, offset, len, .. } => match flags - FallocateFlags::KEEP_SIZE {
                flags if flags.is_empty() => Effect::Times,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE => {
                    Effect::Unknown(offset..offset.saturating_add(len))
                }
                _ => Effect::Unknown(offset..u64::MAX),
            },
            Self::Copy { to, len, .. } => Effect::Unknown(to..to.saturating_add(len.min(MAX_COPY_BYTES))),
        }
    }

    /// How much space the change may take on the tier, if any.
    fn room_needed(&self) -> Option<u64> {
        match *self {
            Self::Allocate { flags, len, .. } if !flags.contains(FallocateFlags::PUNCH_HOLE) => Some(len),
            Self::Copy { len, .. } => Some(len.min(MAX_COPY_BYTES)),
            _ => None,
        }
    }

    /// The handle that a change to a range of bytes comes through. Such a change may take long.
    fn handle(&self) -> Option<&Arc<Handle>> {
        match self {
            Self::Allocate { handle, .. } | Self::Copy { handle, .. } => Some(handle),
            Self::Edit { .. } | Self::Link(_) => None,
        }
    }

    /// Blocks.
    fn make(&self, tree: &Tree, fd: &dyn Descriptor) -> Result<Changed> {
        let mut changed = Changed::default();
        match self {
            Self::Edit { edit, is_being_written, is_through_writer } => {
                if matches!(edit, Edit::Attrs(changes) if *changes == AttrChanges::default()) {
                    clear_privileges(fd, &tree.tier.fs.stat(fd)?, *is_being_written)?;
                }
                edit.apply(&tree.tier, fd, *is_through_writer)?;
                changed.attr = matches!(edit, Edit::Attrs(_)).then(|| tree.tier.fs.stat(fd)).transpose()?;
            }
            Self::Link(path) => changed.attr = Some(tree.changes.link(fd, path)?),
            Self::Allocate { flags, offset, len, .. } => charged(fd, || fd.allocate(*flags, *offset, *len))?,
            Self::Copy { source, from, to, len, .. } => {
                // The source's own descriptor may be in direct mode, which needs alignment on a disk.
                let (own, goes_by_path) = (source.file().fd()?, source.file().trust().goes_by_path());
                let source = if goes_by_path { own.duplicate() } else { own.reopen(OFlags::RDONLY) }?;
                changed.copied =
                    charged(fd, || fd.copy_from(&*source, *from, *to, (*len).min(MAX_COPY_BYTES) as usize))?;
            }
        }
        Ok(changed)
    }
}

/// Blocks. Runs `work`, which takes space for the file `fd`, within what the caller may take.
fn charged<T>(fd: &dyn Descriptor, work: impl FnOnce() -> Result<T>) -> Result<T> {
    if trust_at(fd).is_remote { work() } else { Caller::current().charged(work) }
}

/// Passes the file's barrier, and makes `change`.
pub async fn apply(files: &Files, target: &FileRef, change: Change) -> Result<Changed> {
    if let Some(attr) = touch_if_pending(files, target, &change).await {
        return Ok(Changed { attr: Some(attr), ..Changed::default() });
    }
    if let Some(attr) = truncate_if_pending(files, target, &change).await? {
        return Ok(Changed { attr: Some(attr), ..Changed::default() });
    }
    let in_flight = change.room_needed().map(|len| target.tree.space.begin_allocation(len));
    if let Some(parts) = files.write_back.parts_for(&target.tree.tier).filter(|_| in_flight.is_some()) {
        Box::pin(parts.barriers.protect_reservations(&target.tree)).await;
    }
    if let Change::Copy { source, .. } = &change {
        // EXDEV has the kernel copy by reading and writing.
        if source.tier().id != target.tree.tier.id || source.file().is_deferred() {
            return Err(Errno::XDEV.into());
        }
        drop(source.barrier().await?);
    }
    let barrier = files.write_back.barrier(&target.tree, target.identity).await;
    // The flag that is being cleared may be what keeps the pending writes from the tier.
    let is_clearing_flags = matches!(change, Change::Edit { edit: Edit::Flags { set: 0, .. }, .. });
    let _barrier = if is_clearing_flags { barrier.ok() } else { Some(barrier?) };
    let class = if change.handle().is_some() { Class::Long } else { Class::Change };
    let (cache, owned) = (files.cache.clone(), target.clone());
    let work = move |tree: &Arc<Tree>| {
        if let Some(handle) = change.handle() {
            let (file, make) = (handle.file(), || change.make(tree, handle.file().fd()?));
            return change_content(handle.content(), change.effect(), || file.stat_from_server(), make);
        }
        tree.tier.check_writable()?;
        owned.announce_path();
        let inode = owned.identity.inode;
        // While this lives, `change_file` finds a file that the SSD cache knows only by its path.
        let known = owned.path().and_then(|path| Content::if_known(&cache, &tree.tier, inode, Some(path)));
        let changed =
            owned.with_fd(|fd| change_file(&cache, tree, inode, fd, change.effect(), || change.make(tree, fd)));
        // With no handle, there is no close to come.
        if let Some(content) = known {
            content.end_writing();
        }
        changed
    };
    let work = Arc::new(work);
    let attempt = || {
        let work = work.clone();
        target.tree.call(class, move |tree| work(tree))
    };
    outwait_lease(attempt).await
}

/// Answers a `chown` that gives a pending file the owner that it has, without destaging the file. SQLite, when run as
/// root, does that to its rollback journal at each commit. `None` for any other change.
async fn touch_if_pending(files: &Files, target: &FileRef, change: &Change) -> Option<Attr> {
    let &Change::Edit { edit: Edit::Attrs(changes @ AttrChanges { uid, gid, .. }), .. } = change else { return None };
    let (tier, key) = (&target.tree.tier, (target.tree.tier.id, target.identity.inode));
    let is_chown = changes == AttrChanges { uid, gid, ..AttrChanges::default() } && uid.or(gid).is_some();
    let parts = files.write_back.parts_for(tier).filter(|_| is_chown && files.write_back.is_pending(key))?;
    let attr = target.clone().stat(Class::Change).await.ok()?;
    let is_same_owner = uid.is_none_or(|uid| uid == attr.uid) && gid.is_none_or(|gid| gid == attr.gid);
    let is_allowed = tier.check_writable().is_ok() && !tier.fs.trust_of(attr.inode).is_remote;
    (is_same_owner && is_allowed && parts.names.touch(key)).then(|| files.current_attr(&target.tree, attr))
}

/// Has the journal take a plain truncation of a pending file. `None` for any other change.
async fn truncate_if_pending(files: &Files, target: &FileRef, change: &Change) -> Result<Option<Attr>> {
    let Change::Edit { edit: Edit::Attrs(changes), .. } = change else { return Ok(None) };
    let &AttrChanges {
        size: Some(size),
        permissions: None,
        uid: None,
        gid: None,
        atime: None,
        mtime: None | Some(NewTime::Now),
        ..
    } = changes
    else {
        return Ok(None);
    };
    let (tier, key) = (&target.tree.tier, (target.tree.tier.id, target.identity.inode));
    let Some(parts) = files.write_back.parts_for(tier).filter(|_| files.write_back.is_pending(key)) else {
        return Ok(None);
    };
    tier.check_writable()?;
    let attr = target.clone().stat(Class::Change).await?;
    let is_journaled = !attr.is_privileged() && Box::pin(parts.intake.truncate(tier, key, size)).await?;
    Ok(is_journaled.then(|| files.current_attr(&target.tree, attr)))
}

/// Writes to the journal or, past the barrier, to the tier. `answer` gets the count of bytes written, in this thread or
/// later in another. Only a write that needs the file's path calls `lock_path`; see `Intake::write`.
pub fn write<G: Send, P: Future<Output = Option<(G, PathBuf)>> + Send + 'static>(
    handle: &Arc<Handle>,
    offset: u64,
    data: &[u8],
    mode: WriteMode,
    lock_path: impl FnOnce() -> P,
    answer: impl FnOnce(Result<usize>) + Send + 'static,
) {
    let (write_back, len) = (&handle.files.write_back, data.len() as u64);
    let run = handle.content().with_table(|table, slot| {
        table.record(slot, handle.tier(), true, offset, len);
        let run = &mut table.files[slot].write_run;
        *run = if run.end == offset { run.start } else { offset }..offset.saturating_add(len);
        run.end - run.start
    });
    let is_append_only = handle.file().is_append_only;
    if is_append_only && !mode.append {
        return answer(Err(Errno::PERM.into()));
    }
    let parts = write_back.parts_for(handle.tier()).filter(|_| !is_append_only && handle.may_use_journal());
    let may_journal = parts.is_some();
    let is_wanted = parts.is_some_and(|parts| parts.intake.wants(&handle.open, offset, len, run));
    let space = &handle.open.tree.space;
    if !is_wanted {
        let in_flight = space.begin_write(len);
        let is_harmless = !space.has_reservations() || space.is_known_to_fit();
        if let Some(barrier) = is_harmless.then(|| write_back.try_barrier(&handle.open)).flatten() {
            return write_without_waiting(handle, (barrier, in_flight), offset, data, mode, answer);
        }
    }
    let (handle, data, lock_path): (_, Arc<[u8]>, _) = (handle.clone(), data.into(), lock_path());
    let write = async move {
        let parts = handle.files.write_back.parts_for(handle.tier()).filter(|_| may_journal);
        let is_wanted = match parts.filter(|_| !is_wanted) {
            Some(parts) => Box::pin(parts.intake.wait_for_room(&handle.open, offset, len, run)).await,
            None => is_wanted,
        };
        let route = match parts.filter(|_| is_wanted) {
            Some(parts) => {
                parts.intake.write(&handle.open, Write { offset, data: &data, append: mode.append }, lock_path).await?
            }
            // This is how a full journal slows writers down: each waits for its own file to be destaged.
            None => Route::Through(handle.barrier().await?),
        };
        match route {
            Route::Journaled => Ok(data.len()),
            Route::Through(barrier) => {
                let _in_flight = handle.open.tree.space.begin_write(len);
                if let Some(parts) = handle.files.write_back.parts() {
                    Box::pin(parts.barriers.protect_reservations(&handle.open.tree)).await;
                }
                write_on_worker(handle, barrier, offset, data, mode).await
            }
        }
    };
    task::spawn(Caller::carried().scope(async move { answer(write.await) }));
}

/// Writes in this thread if the tier allows that, which spares the data a copy.
fn write_without_waiting(
    handle: &Arc<Handle>,
    guards: (Barrier, WriteInFlight),
    offset: u64,
    data: &[u8],
    mode: WriteMode,
    answer: impl FnOnce(Result<usize>) + Send + 'static,
) {
    let answer = move |outcome: Result<usize>| {
        drop(guards);
        answer(outcome);
    };
    if let Some(answer) = handle.tier().write_here(answer, |_| write_to_tier(handle, offset, data, mode)) {
        let data: Arc<[u8]> = data.into();
        let write = handle.call(Class::Change, move |handle| write_to_tier(handle, offset, &data, mode));
        task::spawn(async move { answer(write.await) });
    }
}

async fn write_on_worker(
    handle: Arc<Handle>,
    _barrier: Barrier,
    offset: u64,
    data: Arc<[u8]>,
    mode: WriteMode,
) -> Result<usize> {
    handle.call(Class::Change, move |handle| write_to_tier(handle, offset, &data, mode)).await
}

/// Blocks. The caller holds the file's barrier.
fn write_to_tier(handle: &Handle, offset: u64, data: &[u8], mode: WriteMode) -> Result<usize> {
    let (file, tier) = (handle.file(), handle.tier());
    // If the kernel knew of setuid, it has already had the bit cleared. Making sure costs a stat, which on a remote
    // tier is a round trip, and so is done there only for a file that had the bit when it was opened.
    if mode.drops_privileges && (handle.is_privileged || !file.trust().is_remote) {
        drop_privileges(file.fd()?, &tier.fs.stat(file.fd()?)?)?;
    }
    let may_be_replaced = handle.content().with_file(|known| known.may_be_replaced(handle.reader.opened));
    let write = || coherence::write(handle.content(), file, may_be_replaced, offset, data, mode.append);
    // The cheaper way to be the caller has the tier clear setuid and setgid, and knows no supplementary groups.
    if mode.drops_privileges && !handle.is_privileged && !file.trust().is_remote {
        return Caller::current().as_plain_writer(write);
    }
    charged(file.fd()?, write)
}
