//! Open files on a tier, and reading them without leaving a copy in the tier's own page cache.

use std::io::IoSlice;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags, retry_on_intr};

use super::change::Changing;
use super::{Attr, Tier, object};
use crate::base::{Result, sys};
use crate::config::Medium;

const LARGEST_FOLIO: u64 = 2 << 20;

/// A descriptor that is closed on its tier's workers, since a close can block.
pub struct TierFd {
    tier: Arc<Tier>,
    /// `None` for a pinned file that was opened while its tier was away.
    fd: Option<OwnedFd>,
}

impl TierFd {
    pub fn new(tier: &Arc<Tier>, fd: OwnedFd) -> Self {
        Self { tier: tier.clone(), fd: Some(fd) }
    }

    /// Every call on it fails.
    pub fn none(tier: &Arc<Tier>) -> Self {
        Self { tier: tier.clone(), fd: None }
    }
}

impl AsFd for TierFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().map_or(rustix::fs::ABS, AsFd::as_fd)
    }
}

impl Drop for TierFd {
    fn drop(&mut self) {
        self.tier.dispose(self.fd.take());
    }
}

/// A regular file, open for reading, writing or both. Its methods block: call them from inside `Tier::call`.
pub struct TierFile {
    fd: TierFd,
    /// Held by a writable file, whose attributes may change at any time.
    changing: Option<Changing>,
    /// Writes are buffered and reads direct, so a file that does both needs a second descriptor.
    reader: OnceLock<Option<TierFd>>,
    /// Whether the reader is in direct mode. `None` if it cannot be.
    direct: Mutex<Option<bool>>,
}

impl TierFile {
    pub fn new(fd: TierFd, attr: &Attr, writable: bool) -> Self {
        Self {
            changing: writable.then(|| fd.tier.changing(attr.inode)),
            fd,
            reader: OnceLock::new(),
            direct: Mutex::new(None),
        }
    }

    pub fn tier(&self) -> &Arc<Tier> {
        &self.fd.tier
    }

    pub fn is_writable(&self) -> bool {
        self.changing.is_some()
    }

    pub fn attr(&self) -> Result<Attr> {
        self.tier().attr(&self.fd)
    }

    pub fn attr_from_server(&self) -> Result<Attr> {
        self.tier().attr_from_server(self.as_fd())
    }

    /// Reads until it has at least `wanted` bytes or the file ends. `offset` and `buffer` are page-aligned.
    pub fn read(&self, offset: u64, buffer: &mut [u8], wanted: usize, random: bool) -> Result<usize> {
        let fd = self.reader();
        // A direct read would pass by pages that the tier's own cache has, and wait for the dirty ones to be written.
        let cached = sys::cached_pages(fd, offset, buffer.len() as u64);
        self.set_direct(fd, cached.is_none_or(|pages| pages == 0));
        if cached != Some(0) && !self.tier().is_remote() {
            // A write sets the mtime first and copies its bytes after. This waits for one that is under way.
            let _ = rustix::fs::seek(fd, SeekFrom::Data(offset));
        }
        let count = self.tier().meter.time(random, || {
            self.simulate(buffer.len().min(wanted), random);
            let (mut count, mut retried) = (0, false);
            while count < wanted {
                match retry_on_intr(|| rustix::io::pread(fd, &mut buffer[count..], offset + count as u64)) {
                    Ok(0) => break,
                    Ok(more) => count += more,
                    // The filesystem wants a coarser alignment than ours, or a short read has spoilt it.
                    Err(Errno::INVAL) if !std::mem::replace(&mut retried, true) => {
                        self.set_direct(fd, false);
                        *self.direct.lock() = None;
                    }
                    Err(error) => return Err(error),
                }
            }
            Ok(count)
        })?;
        if cached != Some(0) || *self.direct.lock() != Some(true) {
            // The kernel drops only whole folios, so this reaches back to the start of the largest that there can be.
            let start = offset - offset % LARGEST_FOLIO;
            let _ =
                rustix::fs::fadvise(fd, start, NonZeroU64::new(offset - start + buffer.len() as u64), Advice::DontNeed);
        }
        Ok(count)
    }

    fn reader(&self) -> BorrowedFd<'_> {
        let second = self.reader.get_or_init(|| {
            let second = self.is_writable().then(|| object::reopen(self.as_fd(), OFlags::RDONLY).ok()).flatten();
            let fd = second.as_ref().map_or(self.as_fd(), AsFd::as_fd);
            let _ = rustix::fs::fadvise(fd, 0, None, Advice::Random);
            if second.is_some() || !self.is_writable() {
                *self.direct.lock() = Some(false);
            }
            second.map(|fd| TierFd::new(self.tier(), fd))
        });
        second.as_ref().unwrap_or(&self.fd).as_fd()
    }

    /// Reads that overlap may each want another mode. Either gives the right bytes.
    fn set_direct(&self, fd: BorrowedFd<'_>, direct: bool) {
        let mut current = self.direct.lock();
        if *current == Some(!direct) {
            let flags = rustix::fs::fcntl_getfl(fd).unwrap_or(OFlags::empty()) - OFlags::DIRECT;
            let outcome = rustix::fs::fcntl_setfl(fd, if direct { flags | OFlags::DIRECT } else { flags });
            *current = outcome.ok().map(|()| direct);
        }
    }

    /// Writes as much as the tier takes. An error after some bytes is a short write, as it is for `write(2)`.
    /// To `append` is to write at the file's true end, wherever another program has moved that.
    pub fn write(&self, offset: u64, data: &[u8], append: bool) -> Result<usize> {
        let write = |data: &[u8], offset: u64| match append {
            true => rustix::io::pwritev2(&self.fd, &[IoSlice::new(data)], offset, ReadWriteFlags::APPEND),
            false => rustix::io::pwrite(&self.fd, data, offset),
        };
        let mut count = 0;
        while count < data.len() {
            match retry_on_intr(|| write(&data[count..], offset + count as u64)) {
                Ok(more @ 1..) => count += more,
                failure if count == 0 => return Err(failure.err().unwrap_or(Errno::IO)),
                _ => break,
            }
        }
        self.tier().meter.note_written(count);
        Ok(count)
    }

    pub fn sync(&self, data_only: bool) -> Result<()> {
        if data_only { rustix::fs::fdatasync(&self.fd) } else { rustix::fs::fsync(&self.fd) }
    }

    /// Has the kernel begin to write a range of bytes to the device.
    pub fn start_writing_out(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        rustix::fs::fadvise(
            &self.fd,
            bytes.start,
            NonZeroU64::new(bytes.end.saturating_sub(bytes.start)),
            Advice::DontNeed,
        )
    }

    /// Reports what a close would: network filesystems send their writes then.
    pub fn flush(&self) -> Result<()> {
        sys::close(rustix::io::fcntl_dupfd_cloexec(&self.fd, 0)?)
    }

    /// The demo's stand-in for a device: one request at a time, each with its latency and transfer time.
    fn simulate(&self, bytes: usize, random: bool) {
        static BUSY: [Mutex<()>; 3] = [const { Mutex::new(()) }; 3];
        if !self.tier().config().simulated {
            return;
        }
        let (latency, bytes_per_second) = match self.tier().medium {
            Medium::Ssd => return,
            Medium::Hdd => (if random { 0.008 } else { 0.0 }, 150e6),
            Medium::Network => (0.005, 50e6),
        };
        let _busy = BUSY[self.tier().medium as usize].lock();
        std::thread::sleep(Duration::from_secs_f64(latency + bytes as f64 / bytes_per_second));
    }
}

impl AsFd for TierFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
