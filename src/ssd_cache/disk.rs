//! The SSD cache's directory and its files. Everything here blocks. Only names that start with `tierfs-` are touched.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::format::{self, Chain, FORMAT, FORMAT_PREFIX, INDEX_HEADER, Record};
use super::segments::SEGMENT_PAGES;
use crate::backend::{Backend, Descriptor, FallocateFlags, Fd, OFlags, PrivateDir};
use crate::base::buffer::Buffer;
use crate::base::text::shown;
use crate::base::{Errno, Error, PAGE, Page, Result, errno};
use crate::runtime::sleep;

const INDEX: &str = "tierfs-index";
const CHECKSUM_BYTES: u64 = 8;
/// A pool that has just been unmounted takes a moment to end, and holds the directory's lock until then.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub enum OpenError {
    /// The mount must fail, with this message.
    Refused(String),
    /// The mount can go on without the cache.
    Unusable(Error),
}

impl<E: Into<Error>> From<E> for OpenError {
    fn from(error: E) -> Self {
        Self::Unusable(error.into())
    }
}

pub struct Disk {
    /// Locked against other pools for as long as it is open.
    pub dir: Arc<PrivateDir>,
    pages: Fd,
    checksums: Fd,
}

/// The index file, open for appending.
pub struct IndexFile {
    file: Fd,
    chain: Chain,
    len: u64,
    /// The length when the file was last written whole.
    initial_len: u64,
}

impl Disk {
    pub async fn open(backend: &dyn Backend, path: &Path) -> Result<Self, OpenError> {
        let refuse = |problem: &str| OpenError::Refused(format!("[ssd_cache] {}: {problem}", shown(path)));
        match backend.make_private_dir(path) {
            Ok(()) | Err(errno!(EXIST)) => {}
            Err(error) => return Err(error.into()),
        }
        let dir = match PrivateDir::open(backend, path) {
            Err(errno!(NOTDIR | NOENT | LOOP)) => return Err(refuse("not a directory")),
            dir => Arc::new(dir?),
        };
        for attempt in 0.. {
            match dir.try_lock() {
                Ok(()) => break,
                Err(errno!(WOULDBLOCK)) if attempt < LOCK_ATTEMPTS => sleep(LOCK_RETRY_INTERVAL).await,
                Err(errno!(WOULDBLOCK)) => return Err(refuse("locked: another pool is using it; give each its own")),
                Err(error) => return Err(error.into()),
            }
        }
        let found = String::from_utf8_lossy(&dir.read("tierfs-format", 60)?).into_owned();
        let version = found.strip_prefix(FORMAT_PREFIX).and_then(|rest| rest.trim().parse::<u64>().ok());
        if let Some(version @ 2..) = version {
            return Err(refuse(&format!(
                "its format is version {version}, and this tierfs reads 1; upgrade, or use another"
            )));
        }
        if found != FORMAT {
            // Beside an index of ours, an unknown format file is merely damaged.
            if !found.is_empty() && dir.read(INDEX, INDEX_HEADER.len() as u64)? != INDEX_HEADER {
                return Err(refuse(&format!("its format, {found:?}, is not one of tierfs's; use another directory")));
            }
            dir.replace("tierfs-format", FORMAT.as_bytes())?;
        }
        // A directory that holds other people's files keeps its mode.
        if dir.names("")?.iter().all(|name| name.starts_with("tierfs-")) {
            let _ = dir.restrict_to_owner();
        }
        let pages = dir.open_file("tierfs-pages", OFlags::RDWR | OFlags::CREATE)?;
        let checksums = dir.open_file("tierfs-sums", OFlags::RDWR | OFlags::CREATE)?;
        // Without holes, the cache could not keep to its size.
        punch_hole(&*pages, pages.size()?, PAGE)
            .map_err(|error| Error::because(Errno::IO, format!("it cannot have holes: {error}")))?;
        // Pages that are read from here go into the RAM cache, and need no copy in the kernel's cache.
        let _ = pages.set_direct(true);
        Ok(Self { dir, pages, checksums })
    }

    pub fn read_index(&self) -> Result<Vec<u8>> {
        self.dir.read(INDEX, u64::MAX)
    }

    /// Durably replaces the index file with one that has these `records`.
    pub fn replace_index(&self, records: &[Record]) -> Result<IndexFile> {
        let (mut chain, mut bytes) = (Chain::default(), INDEX_HEADER.to_vec());
        records.iter().for_each(|record| chain.encode(record, &mut bytes));
        let len = bytes.len() as u64;
        Ok(IndexFile { file: self.dir.replace(INDEX, &bytes)?, chain, len, initial_len: len })
    }

    /// Makes sure that the old index is never read again.
    pub fn empty_index(&self) -> Result<()> {
        self.dir.open_file(INDEX, OFlags::WRONLY | OFlags::TRUNC)?.sync(false)
    }

    /// Appends `pages` of a file, which lie in the segment in `slot`, to `out`. Fails unless each passes its checksum.
    pub fn read(&self, slot: u32, nonce: u64, pages: &Range<u64>, out: &mut Vec<Page>) -> Result<()> {
        let (position, count) = (position(slot, pages.start), (pages.end - pages.start) as usize);
        let mut buffer = Buffer::new(count * PAGE as usize);
        let mut checksums = [0; (SEGMENT_PAGES * CHECKSUM_BYTES) as usize];
        self.pages.read_exact_at(position * PAGE, &mut buffer)?;
        self.checksums.read_exact_at(position * CHECKSUM_BYTES, &mut checksums[..count * CHECKSUM_BYTES as usize])?;
        for ((number, page), checksum) in pages.clone().zip(buffer.as_chunks().0).zip(checksums.as_chunks().0) {
            if format::page_checksum(nonce, number, page) != u64::from_le_bytes(*checksum) {
                return Err(Error::because(Errno::BADMSG, "a page fails its checksum"));
            }
            out.push(Page::new(*page));
        }
        Ok(())
    }

    /// Writes `pages`, the first of which has the number `first` in its file, to the segment in `slot`.
    pub fn write(&self, slot: u32, nonce: u64, first: u64, pages: &[Page]) -> Result<()> {
        let (mut buffer, mut checksums) = (Buffer::new(pages.len() * PAGE as usize), Vec::new());
        for ((number, page), copy) in (first..).zip(pages).zip(buffer.as_chunks_mut().0) {
            *copy = **page;
            checksums.extend(format::page_checksum(nonce, number, copy).to_le_bytes());
        }
        self.pages.write_all_at(position(slot, first) * PAGE, &buffer)?;
        self.checksums.write_all_at(position(slot, first) * CHECKSUM_BYTES, &checksums)
    }

    /// How many pages both the page file and the checksum file are long enough for.
    pub fn len_in_pages(&self) -> Result<u64> {
        Ok((self.pages.size()? / PAGE).min(self.checksums.size()? / CHECKSUM_BYTES))
    }

    pub fn sync(&self) -> Result<()> {
        self.pages.sync(true).and_then(|()| self.checksums.sync(true))
    }

    /// Gives the room of `slots` back to the filesystem.
    pub fn clear(&self, slots: Range<u32>) -> Result<()> {
        let (first, count) = (position(slots.start, 0), position(slots.end - slots.start, 0));
        if count * CHECKSUM_BYTES >= 2 * PAGE {
            punch_hole(&*self.checksums, first * CHECKSUM_BYTES, count * CHECKSUM_BYTES)?;
        }
        punch_hole(&*self.pages, first * PAGE, count * PAGE)
    }

    /// Gives the room of all but the first `slot_count` slots back to the filesystem.
    pub fn truncate(&self, slot_count: u32) -> Result<()> {
        self.pages.truncate(position(slot_count, 0) * PAGE)?;
        self.checksums.truncate(position(slot_count, 0) * CHECKSUM_BYTES)
    }
}

/// Where in the page file, counted in pages, a `slot` keeps the page with this number in its own file.
fn position(slot: u32, page: u64) -> u64 {
    u64::from(slot) * SEGMENT_PAGES + page % SEGMENT_PAGES
}

fn punch_hole(file: &dyn Descriptor, offset: u64, len: u64) -> Result<()> {
    file.allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)
}

impl IndexFile {
    /// After a failure, nothing more may be appended.
    pub fn append(&mut self, records: &[Record], durably: bool) -> Result<()> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| self.chain.encode(record, &mut bytes));
        self.file.write_all_at(self.len, &bytes)?;
        self.len += bytes.len() as u64;
        if durably { self.file.sync(true) } else { Ok(()) }
    }

    /// Whether the file has grown enough to be worth writing anew.
    pub fn has_doubled(&self) -> bool {
        self.len > 2 * self.initial_len + (64 << 10)
    }
}
