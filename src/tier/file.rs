//! Open files on a tier, and reading them without leaving a copy in the tier's own page cache.

use std::any::Any;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::adapter::trust_at;
use super::calls::Tier;
use crate::backend::{Advice, Attr, Descriptor, Fd, Freshness, OFlags, SeekFrom, Trust};
use crate::base::{Errno, Error, Result, errno};
use crate::runtime::sync::Mutex;

const MAX_FOLIO_BYTES: u64 = 2 << 20;

/// A descriptor that any thread may drop. A close can block, so the close itself is left to the tier's workers.
pub struct TierFd {
    tier: Arc<Tier>,
    /// `None` for a deferred file.
    fd: Option<Fd>,
}

impl TierFd {
    pub fn new(tier: &Arc<Tier>, fd: Fd) -> Self {
        Self { tier: tier.clone(), fd: Some(fd) }
    }

    pub fn get(&self) -> Result<&dyn Descriptor> {
        Ok(self.fd.as_deref().ok_or(Errno::BADF)?)
    }
}

impl Drop for TierFd {
    fn drop(&mut self) {
        if let Some(fd) = self.fd.take() {
            self.tier.health.dispose(fd);
        }
    }
}

/// With `keeps_atime`, reads leave the access time alone if the daemon may ask for that.
pub fn reopen_for_reads(fd: &dyn Descriptor, flags: OFlags, keeps_atime: bool) -> Result<Fd> {
    match keeps_atime.then(|| fd.reopen(flags | OFlags::NOATIME)) {
        None | Some(Err(errno!(PERM))) => fd.reopen(flags),
        Some(outcome) => outcome,
    }
}

/// Blocks. Opens a file on its tier.
pub type Opener = Box<dyn Fn() -> Result<TierFile> + Send>;

/// The state of a file that is opened on its tier only when its descriptor is first needed.
struct Deferred {
    trust: Trust,
    /// Held while the file is being opened. ESTALE is final, and any other failure leaves the opener for another try.
    opener: Mutex<Result<Opener>>,
    fd: OnceLock<TierFd>,
}

impl Deferred {
    fn get(&self) -> Result<&dyn Descriptor> {
        if self.fd.get().is_none() {
            let mut opener = self.opener.lock();
            if self.fd.get().is_none() {
                let outcome = opener.as_ref().map_err(Error::clone).and_then(|open| open());
                if let Ok(_) | Err(errno!(STALE)) = outcome {
                    *opener = Err(outcome.as_ref().err().cloned().unwrap_or(Errno::BADF.into()));
                }
                let _ = self.fd.set(outcome?.fd);
            }
        }
        self.fd.get().ok_or(Errno::BADF)?.get()
    }
}

struct Appender {
    /// Has `O_APPEND`, so the server itself finds the file's end.
    fd: TierFd,
    /// The size that the file would have if nothing but its `TierFile` had changed it since the open.
    own_size: AtomicU64,
}

/// A regular file that is open for reading, writing or both. Its I/O blocks: do it from inside `Tier::call`.
pub struct TierFile {
    fd: TierFd,
    /// If this is present, it has the descriptor instead of `fd`.
    deferred: Option<Box<Deferred>>,
    /// Present if the file is open for writing. A higher layer uses the guard to learn when the file is closed.
    write_guard: Option<Box<dyn Any + Send + Sync>>,
    /// Writes are buffered and reads are direct, so a writable file gets a second descriptor at its first read, if that
    /// is sure to lead to the same file.
    reader: OnceLock<Option<TierFd>>,
    /// Whether the reading descriptor is in direct mode. `None` if it cannot be. Held while `reader` is being set.
    is_direct: Mutex<Option<bool>>,
    /// See `open_appender`.
    appender: OnceLock<Appender>,
    /// See `take_end_after_append`.
    end_after_append: AtomicU64,
    /// The file's path has been seen to lead to another file, or to none.
    has_left_its_path: AtomicBool,
    has_been_read: AtomicBool,
    /// The file has `chattr +a`, so every write through the descriptor goes to the file's end.
    pub is_append_only: bool,
    /// Where a disk's file was when it was opened, for the report of a wake.
    pub path: Option<Box<Path>>,
}

impl TierFile {
    pub fn new(fd: TierFd, write_guard: Option<Box<dyn Any + Send + Sync>>) -> Self {
        Self {
            fd,
            deferred: None,
            write_guard,
            reader: OnceLock::new(),
            is_direct: Mutex::new(None),
            appender: OnceLock::new(),
            has_left_its_path: false.into(),
            has_been_read: false.into(),
            end_after_append: AtomicU64::new(0),
            is_append_only: false,
            path: None,
        }
    }

    /// A file for reading, on a filesystem with `trust`, that `opener` will open when its descriptor is first needed.
    pub fn deferred(tier: &Arc<Tier>, trust: Trust, opener: Opener) -> Self {
        let deferred = Deferred { trust, opener: Mutex::new(Ok(opener)), fd: OnceLock::new() };
        Self { deferred: Some(Box::new(deferred)), ..Self::new(TierFd { tier: tier.clone(), fd: None }, None) }
    }

    /// Whether the file has yet to be opened on its tier.
    pub fn is_deferred(&self) -> bool {
        self.deferred.as_ref().is_some_and(|deferred| deferred.fd.get().is_none())
    }

    pub fn tier(&self) -> &Arc<Tier> {
        &self.fd.tier
    }

    /// Blocks if the file `is_deferred`.
    pub fn fd(&self) -> Result<&dyn Descriptor> {
        self.deferred.as_ref().map_or_else(|| self.fd.get(), |deferred| deferred.get())
    }

    /// The kernel's descriptor, for passthrough.
    pub fn os_fd(&self) -> Option<BorrowedFd<'_>> {
        self.fd.get().ok()?.os_fd()
    }

    /// Of the file's own filesystem.
    pub fn trust(&self) -> Trust {
        self.deferred.as_ref().map_or_else(|| self.fd.get().map_or(Trust::LEAST, trust_at), |deferred| deferred.trust)
    }

    pub fn is_writable(&self) -> bool {
        self.write_guard.is_some()
    }

    pub fn stat_from_server(&self) -> Result<Attr> {
        self.tier().fs.stat_from_server(self.fd()?)
    }

    /// The attributes of this very file, where `stat_from_server` might give those of a file that has taken its name.
    /// With `has_server_handles`, they can be as old as the client keeps them.
    pub fn stat_by_handle(&self) -> Result<Attr> {
        if !self.trust().has_server_handles() {
            return self.stat_from_server();
        }
        // The kernel names the handle when a seek needs the file's size, but never for a `stat`.
        self.fd()?.seek(SeekFrom::End(0))?;
        self.fd()?.stat_at("".as_ref(), Freshness::Cached)
    }

    /// Like `stat_from_server`, but `None` from the first time that the file's path may have led to another file.
    pub fn stat_by_path(&self) -> Result<Option<Attr>> {
        if self.has_left_its_path.load(Relaxed) {
            return Ok(None);
        }
        let own = self.trust().has_server_handles().then(|| self.stat_by_handle()).transpose();
        let is_own =
            |own: Option<Attr>, attr: &Attr| own.is_none_or(|own| (own.size, own.mtime) == (attr.size, attr.mtime));
        let attr = match own.and_then(|own| Ok(Some(self.stat_from_server()?).filter(|attr| is_own(own, attr)))) {
            Err(error) if self.has_lost_name(&error) => None,
            attr => attr?,
        };
        self.has_left_its_path.fetch_or(attr.is_none(), Relaxed);
        Ok(attr)
    }

    /// For a file that has just been opened for appending, with `has_server_handles`. The client would put an append at
    /// the end that it knows, and that is another file's end once a log has been rotated on the server.
    pub fn open_appender(&self) -> Result<()> {
        let fd = self.fd()?.reopen(OFlags::WRONLY | OFlags::APPEND | OFlags::LARGEFILE)?;
        let own_size = fd.stat_at("".as_ref(), Freshness::Cached)?.size.into();
        let _ = self.appender.set(Appender { fd: TierFd::new(self.tier(), fd), own_size });
        Ok(())
    }

    /// Whether an append belongs at `size`, which a `stat` has just given. That may be another file's size.
    pub fn is_known_to_end_at(&self, size: u64) -> bool {
        self.appender.get().is_none_or(|appender| appender.own_size.load(Relaxed) == size)
    }

    /// Runs `work` on each descriptor that writes have gone through, since each reports only its own failed writes.
    pub fn for_each_writer(&self, work: impl Fn(&dyn Descriptor) -> Result<()>) -> Result<()> {
        let appended = self.appender.get().map_or(Ok(()), |appender| work(appender.fd.get()?));
        work(self.fd()?).and(appended)
    }

    /// Whether `error`, from a `stat`, says only that the file has lost its name on a server that `goes_by_path`.
    pub fn has_lost_name(&self, error: &Error) -> bool {
        matches!(error, errno!(NOENT)) && self.trust().goes_by_path()
    }

    /// Reads until `buffer` has at least `wanted` bytes or the file ends. `offset` and `buffer` are page-aligned.
    /// `is_random` says under which cost the read is measured.
    pub fn read(&self, offset: u64, buffer: &mut [u8], wanted: usize, is_random: bool) -> Result<usize> {
        self.note_path();
        self.has_been_read.store(true, Relaxed);
        let fd = self.reader()?;
        // A direct read would ignore pages that the tier's own cache has, and would wait for dirty ones to be written.
        let cached = fd.cached_pages(offset, buffer.len() as u64);
        self.set_direct(fd, cached.is_none_or(|pages| pages == 0));
        if cached != Some(0) && !self.trust().is_remote {
            // Another program's write sets the mtime first and copies its bytes afterwards. A seek takes the inode's
            // lock, and so waits for a write that is under way.
            let _ = fd.seek(SeekFrom::Data(offset));
        }
        let count = self.tier().meter.time(is_random, || self.read_at_least(fd, offset, buffer, wanted))?;
        if cached != Some(0) || *self.is_direct.lock() != Some(true) {
            // The kernel drops only whole folios, so the range reaches back to where the largest folio could start.
            let start = offset - offset % MAX_FOLIO_BYTES;
            let _ = fd.advise(start, offset - start + buffer.len() as u64, Advice::DontNeed);
        }
        Ok(count)
    }

    /// Whether any read through this file has gone to the tier.
    pub fn has_been_read(&self) -> bool {
        self.has_been_read.load(Relaxed)
    }

    fn note_path(&self) {
        if let Some(path) = &self.path {
            self.tier().fs.wakes.note_path(path);
        }
    }

    fn read_at_least(&self, fd: &dyn Descriptor, offset: u64, buffer: &mut [u8], wanted: usize) -> Result<usize> {
        let (mut count, mut has_retried) = (0, false);
        while count < wanted {
            match fd.read_at(offset + count as u64, &mut buffer[count..]) {
                Ok(0) => break,
                Ok(more) => count += more,
                // Direct I/O here needs a coarser alignment than a page, or a short read has spoilt the alignment.
                Err(errno!(INVAL)) if !has_retried => {
                    has_retried = true;
                    self.set_direct(fd, false);
                    *self.is_direct.lock() = None;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(count)
    }

    /// The descriptor for reading, with the kernel's own readahead switched off.
    fn reader(&self) -> Result<&dyn Descriptor> {
        if self.reader.get().is_none() {
            let mut is_direct = self.is_direct.lock();
            if self.reader.get().is_none() {
                let own = self.fd()?;
                let reopen = || reopen_for_reads(own, OFlags::RDONLY, self.tier().config().keeps_atimes).ok();
                let second = (self.is_writable() && !self.trust().goes_by_path()).then(reopen).flatten();
                let _ = second.as_deref().unwrap_or(own).advise(0, 0, Advice::Random);
                // A descriptor that also writes must stay buffered.
                *is_direct = (second.is_some() || !self.is_writable()).then_some(false);
                let _ = self.reader.set(second.map(|fd| TierFd::new(self.tier(), fd)));
            }
        }
        self.reader.get().and_then(Option::as_ref).map_or_else(|| self.fd(), TierFd::get)
    }

    /// Concurrent reads may each want another mode. Either mode gives the right bytes.
    fn set_direct(&self, fd: &dyn Descriptor, direct: bool) {
        let mut is_direct = self.is_direct.lock();
        if *is_direct == Some(!direct) {
            *is_direct = fd.set_direct(direct).ok().map(|()| direct);
        }
    }

    /// Writes as much as the tier takes. An error after some bytes gives a short write, as with `write(2)`.
    /// To `append` is to write at the file's true end, wherever another program has moved the end.
    pub fn write(&self, offset: u64, data: &[u8], append: bool) -> Result<usize> {
        self.note_path();
        let appender = self.appender.get();
        let (fd, mut count) = (appender.filter(|_| append).map_or(&self.fd, |appender| &appender.fd).get()?, 0);
        while count < data.len() {
            match fd.write_at(offset + count as u64, &data[count..], append) {
                Ok(more @ 1..) => count += more,
                Ok(_) if count == 0 => return Err(Error::because(Errno::IO, "the tier took no bytes of a write")),
                Err(error) if count == 0 => return Err(error),
                _ => break,
            }
        }
        match appender {
            Some(appender) if append => _ = appender.own_size.fetch_add(count as u64, Relaxed),
            Some(appender) => _ = appender.own_size.fetch_max(offset + count as u64, Relaxed),
            None => {}
        }
        if append {
            // A server would have to be asked.
            let end = if self.trust().is_remote { 0 } else { fd.seek(SeekFrom::End(0)).unwrap_or(0) };
            self.end_after_append.store(end, Relaxed);
        }
        self.tier().meter.note_written(count);
        Ok(count)
    }

    /// The file's size just after the last append, once. 0 if that is not known.
    pub fn take_end_after_append(&self) -> u64 {
        self.end_after_append.swap(0, Relaxed)
    }

    /// Has the kernel start to write a range of dirty bytes to the device.
    pub fn start_writing_out(&self, bytes: Range<u64>) -> Result<()> {
        self.fd()?.advise(bytes.start, bytes.end.saturating_sub(bytes.start), Advice::DontNeed)
    }
}
