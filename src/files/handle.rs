//! An open regular file, and what can be done with it that does not change the file.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::bytes::Bytes;
use super::content::Content;
use super::fetch::read_uncached;
use super::file_ref::{FileRef, Route};
use super::read::{read, read_offline};
use super::reader::Reader;
use super::service::Files;
use super::table::Epoch;
use crate::backend::{Attr, Identity, OFlags, SeekFrom};
use crate::base::{Errno, Result, errno};
use crate::config::Medium;
use crate::names::OfflineEntry;
use crate::runtime::Class;
use crate::tier::{Tier, TierFile};
use crate::writeback::{Barrier, OpenFile};

/// The kernel's readahead comes out of order by up to this many bytes.
const MAX_READ_GAP: u64 = 256 << 10;

pub struct Handle {
    pub(super) files: Arc<Files>,
    pub(super) reader: Reader,
    /// The same file, as write-back sees it.
    pub(super) open: OpenFile,
    pub(super) identity: Identity,
    /// The file had setuid or setgid when it was opened.
    pub is_privileged: bool,
    /// How far the reads that began at the file's start have got.
    pub(super) read_extent: AtomicU64,
    /// The program is expected to stop at this offset, so reads up to there set off no readahead.
    pub(super) expected_extent: AtomicU64,
    /// Keeps the SSD cache from evicting the file whole.
    pub(super) _lease: Option<Arc<()>>,
}

impl Handle {
    pub fn file(&self) -> &Arc<TierFile> {
        &self.reader.file
    }

    pub fn content(&self) -> &Arc<Content> {
        &self.reader.content
    }

    pub fn tier(&self) -> &Arc<Tier> {
        self.reader.file.tier()
    }

    pub fn as_file_ref(&self) -> FileRef {
        FileRef { tree: self.open.tree.clone(), identity: self.identity, route: Route::Open(self.file().clone()) }
    }

    /// The attributes at the open, if the file is not open on its tier.
    pub fn lazy_attr(&self) -> Option<Attr> {
        if self.file().is_deferred() { self.reader.lazy.as_ref().map(|lazy| lazy.attr) } else { None }
    }

    /// Set for a pinned file that was opened while its tier was away.
    pub fn pinned(&self) -> Option<&OfflineEntry> {
        self.reader.lazy.as_ref()?.pinned.as_ref()
    }

    /// The epoch of the bytes that a read would give now. `Epoch::NEVER` if nothing shows that they are the file's own.
    pub fn epoch_of_reads(&self) -> Epoch {
        if self.pinned().is_some() || self.tier().health.is_offline() {
            return Epoch::NEVER;
        }
        self.content().with_file(|file| {
            if file.signature.is_none() || file.may_be_replaced(self.reader.opened) { Epoch::NEVER } else { file.epoch }
        })
    }

    /// False if the file may have been replaced on an sshfs server. The replacement has the same inode number, so the
    /// pending writes under that number may be either file's.
    pub(super) fn may_use_journal(&self) -> bool {
        !self.file().trust().has_server_handles()
            || !self.content().with_file(|known| known.may_be_replaced(self.reader.opened))
    }

    pub fn expect_reads_to_stop_at(&self, offset: u64) {
        self.expected_extent.store(offset, Relaxed);
    }

    /// How much has been read from the file's start on. This may reach past the file's end.
    pub fn read_extent(&self) -> u64 {
        self.read_extent.load(Relaxed)
    }

    pub(super) fn note_read(&self, offset: u64, len: u64) {
        let extent = self.read_extent();
        if offset <= extent.saturating_add(MAX_READ_GAP) && offset.saturating_add(len) > extent {
            self.read_extent.fetch_max(offset.saturating_add(len), Relaxed);
        }
    }

    /// Gives fewer than `len` bytes only at the end of the file.
    pub async fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        self.note_read(offset, len);
        let write_back = self.files.write_back.parts_for(self.tier());
        let Some(overlay) =
            write_back.and_then(|parts| parts.intake.overlay(self.open.key(), self.identity.born, offset, len))
        else {
            return self.read_tier(offset, len).await;
        };
        // Boxing keeps this rarer path from adding to the size of every read's future.
        Box::pin(async move {
            if !self.may_use_journal() {
                drop(self.barrier().await?);
                return self.read_tier(offset, len).await;
            }
            let under = if overlay.is_complete() { Bytes::default() } else { self.read_tier(offset, len).await? };
            if !overlay.changes(under.len) {
                return Ok(under);
            }
            Ok(Bytes::copy_of(&overlay.read_over(move || under.with_slice(<[u8]>::to_vec)).await?))
        })
        .await
    }

    /// Like `read`, for a file that the kernel may be writing by itself, so that no cached page can be trusted.
    pub async fn read_past_caches(&self, offset: u64, len: u64) -> Result<Bytes> {
        read_uncached(self.file(), offset, len).await
    }

    /// Whether the kernel may write this file of a local HDD by itself. That would cost the file its cached pages,
    /// and takes a fine clock, by which the caches notice. The SSD cache, the pins and the journal must see each write.
    pub fn may_be_written_unseen(&self) -> bool {
        let (tier, trust) = (self.tier(), self.file().trust());
        let is_local_disk = tier.medium == Medium::Hdd && !trust.is_remote && trust.tick.is_zero();
        let has_pages = || self.content().with_table(|table, slot| table.cache.holds(table.files[slot].source.file));
        is_local_disk && tier.allows_passthrough() && self.files.cache.ssd.is_none() && !has_pages()
    }

    /// Drops the file's cached pages. Call this once the kernel has stopped writing the file by itself.
    pub fn forget_pages(&self) {
        self.content().invalidate();
    }

    /// Reads the file as its tier has it, without its pending writes.
    async fn read_tier(&self, offset: u64, len: u64) -> Result<Bytes> {
        let entry = match self.pinned() {
            Some(entry) => entry.clone(),
            None => {
                match read(&self.reader, offset, len, offset.saturating_add(len) > self.expected_extent.load(Relaxed))
                    .await
                {
                    Err(error) => self.files.pinned_copy(&self.open.tree, self.identity).ok_or(error)??,
                    bytes => return bytes,
                }
            }
        };
        Box::pin(async move { read_offline(self.content(), &entry, offset, len).await }).await
    }

    /// Finds the next data or the next hole.
    pub async fn seek(self: &Arc<Self>, position: SeekFrom) -> Result<u64> {
        // A file that only the caches stand behind has no holes.
        if let Some(size) = self.pinned().map(|entry| entry.attr.size).or_else(|| self.deferred_size()) {
            return match position {
                SeekFrom::Data(offset) if offset < size => Ok(offset),
                SeekFrom::Hole(offset) if offset < size => Ok(size),
                _ => Err(Errno::NXIO.into()),
            };
        }
        drop(self.barrier().await?);
        self.call(Class::Query, move |this| this.file().fd()?.seek(position)).await
    }

    /// The size that a deferred file had at its open. `None` if the file is open on its tier, or has been changed since.
    fn deferred_size(&self) -> Option<u64> {
        let is_unchanged = || self.content().with_file(|file| file.epoch == self.reader.opened && !file.is_changing());
        let size = self.lazy_attr()?.size;
        let is_as_opened = self.content().with_file(|file| file.signature.is_some_and(|now| now.version.size == size));
        (is_as_opened && is_unchanged() && !self.files.write_back.is_pending(self.open.key())).then_some(size)
    }

    pub async fn sync(self: &Arc<Self>, data_only: bool) -> Result<()> {
        if self.pinned().is_some() {
            return Ok(());
        }
        let is_journaled = match self.files.write_back.parts_for(self.tier()).filter(|_| self.may_use_journal()) {
            Some(parts) => parts.intake.sync(self.open.key()).await?,
            None => false,
        };
        if !is_journaled {
            drop(self.barrier().await?);
            self.call(Class::Long, move |this| {
                this.check_late_error(this.file().for_each_writer(|fd| fd.sync(data_only)))
            })
            .await?;
        }
        if self.content().with_file(|file| std::mem::take(&mut file.has_lost_writes)) {
            return Err(self.tier().error(Errno::IO, "earlier writes did not reach the file; see `tierfs status`"));
        }
        Ok(())
    }

    /// Call this before the first write through a handle that was opened with `flags`.
    pub async fn prepare_appends(self: &Arc<Self>, flags: OFlags) {
        if flags.contains(OFlags::APPEND) && self.file().is_writable() && self.file().trust().has_server_handles() {
            // A file that was made read-only cannot be opened again. Its appends go to the end that the client knows.
            let _ = Box::pin(self.call(Class::Query, |this| this.file().open_appender())).await;
        }
    }

    /// Call this before a truncation through this handle, which must not cut another file's pending writes.
    pub async fn prepare_truncation(&self) -> Result<()> {
        if self.may_use_journal() { Ok(()) } else { Box::pin(self.barrier()).await.map(drop) }
    }

    /// Whether closing the file can report an error.
    pub fn needs_flush(&self) -> bool {
        self.file().is_writable() && self.file().trust().is_remote
    }

    /// Reports what closing the file on its tier would report.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        if !self.needs_flush() {
            return Ok(());
        }
        self.call(Class::Long, |this| this.check_late_error(this.file().for_each_writer(|fd| fd.flush()))).await
    }

    /// Passes on the outcome of a sync or a flush. After a failure, the caches may hold bytes that the tier lacks.
    fn check_late_error(&self, outcome: Result<()>) -> Result<()> {
        match outcome.inspect_err(|_| self.content().invalidate()) {
            // A refusal would be tried again as the caller, and would then succeed: a tier reports such an error once.
            Err(error @ errno!(ACCESS | PERM)) => Err(error.reported_as(Errno::IO)),
            outcome => outcome,
        }
    }

    pub(super) async fn barrier(&self) -> Result<Barrier> {
        self.files.write_back.barrier(&self.open.tree, self.identity).await
    }

    pub(super) fn call<T, F>(self: &Arc<Self>, class: Class, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: Fn(&Self) -> Result<T> + Send + 'static,
    {
        let this = self.clone();
        self.tier().call(class, move |_| work(&this))
    }
}
