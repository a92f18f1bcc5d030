//! The cache's directory and its files. All of this blocks. Only names that start with `tierfs-` are ever touched.

use crate::base::own_dir::OwnDir;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::format::{self, Chain, FORMAT, FORMAT_PREFIX, INDEX_HEADER, Record};
use super::{Page, SEGMENT_PAGES};
use crate::base::buffer::Buffer;
use crate::base::text::{cause, shown};
use crate::config::PAGE;

pub const INDEX: &str = "tierfs-index";
pub const PINS: &str = "tierfs-pins";
const SUM: u64 = 8;

pub enum OpenError {
    /// The mount must not go on.
    Refused(String),
    /// It can go on without the cache.
    Unusable(io::Error),
}

impl<E: Into<io::Error>> From<E> for OpenError {
    fn from(error: E) -> Self {
        Self::Unusable(error.into())
    }
}

pub struct Disk {
    /// Locked for as long as it is open.
    pub dir: Arc<OwnDir>,
    pages: File,
    sums: File,
}

/// The index file, open for appending.
pub struct Log {
    file: File,
    chain: Chain,
    pub len: u64,
    /// Its length when it was new.
    pub first_len: u64,
}

impl Disk {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let refuse = |problem: &str| OpenError::Refused(format!("[ssd_cache] {}: {problem}", shown(path)));
        match std::fs::DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
            _ if !path.is_dir() => return Err(refuse("not a directory")),
            _ => {}
        }
        let dir = Arc::new(OwnDir(File::open(path)?));
        let lock = || rustix::fs::flock(&dir.0, FlockOperation::NonBlockingLockExclusive);
        // A pool that has just been unmounted takes a moment to end.
        for _ in (0..40).take_while(|_| lock() == Err(Errno::WOULDBLOCK)) {
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        match lock() {
            Err(Errno::WOULDBLOCK) => return Err(refuse("locked: another pool is using it; give each its own")),
            outcome => outcome?,
        }
        let found = String::from_utf8_lossy(&dir.read("tierfs-format", 60)?).into_owned();
        let version = found.strip_prefix(FORMAT_PREFIX).and_then(|rest| rest.trim().parse::<u64>().ok());
        if let Some(version @ 2..) = version {
            return Err(refuse(&format!(
                "its format is version {version}, and this tierfs reads 1; upgrade, or use another"
            )));
        }
        if found != FORMAT {
            // With our index beside it, it is only damaged.
            if !found.is_empty() && dir.read(INDEX, INDEX_HEADER.len() as u64)? != INDEX_HEADER {
                return Err(refuse(&format!("its format, {found:?}, is not one of tierfs's; use another directory")));
            }
            dir.replace("tierfs-format", FORMAT.as_bytes())?;
        }
        if std::fs::read_dir(path)?.flatten().all(|entry| entry.file_name().as_encoded_bytes().starts_with(b"tierfs-"))
        {
            let _ = rustix::fs::fchmod(&dir.0, Mode::RWXU);
        }
        let [pages, sums] = ["tierfs-pages", "tierfs-sums"].map(|name| dir.open(name, OFlags::RDWR | OFlags::CREATE));
        let (pages, sums) = (pages?, sums?);
        // Without holes, the size could not be kept to.
        punch(&pages, pages.metadata()?.len(), PAGE)
            .map_err(|e| io::Error::other(format!("it cannot have holes: {}", cause(e))))?;
        // What is read from here goes into the RAM cache, and needs no copy in the kernel's.
        let _ = rustix::fs::fcntl_setfl(&pages, OFlags::DIRECT);
        Ok(Self { dir, pages, sums })
    }

    pub fn read_file(&self, name: &str) -> io::Result<Vec<u8>> {
        self.dir.read(name, u64::MAX)
    }

    pub fn replace_file(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.dir.replace(name, bytes).map(drop)
    }

    /// Replaces the index, durably.
    pub fn new_log(&self, records: &[Record]) -> io::Result<Log> {
        let (mut chain, mut bytes) = (Chain::default(), INDEX_HEADER.to_vec());
        records.iter().for_each(|record| chain.encode(record, &mut bytes));
        Ok(Log {
            file: self.dir.replace(INDEX, &bytes)?,
            chain,
            len: bytes.len() as u64,
            first_len: bytes.len() as u64,
        })
    }

    /// Makes sure that no old index is read again.
    pub fn void_log(&self) -> io::Result<()> {
        self.dir.open(INDEX, OFlags::WRONLY | OFlags::TRUNC)?.sync_all()
    }

    /// `pages` are numbers in a file, within one segment. Fails unless each has its checksum.
    pub fn read(&self, slot: u32, nonce: u64, pages: &Range<u64>, out: &mut Vec<Page>) -> io::Result<()> {
        let (place, count) = (place(slot, pages.start), (pages.end - pages.start) as usize);
        let (mut buffer, mut sums) = (Buffer::new(count * PAGE as usize), [0; (SEGMENT_PAGES * SUM) as usize]);
        self.pages.read_exact_at(&mut buffer, place * PAGE)?;
        self.sums.read_exact_at(&mut sums[..count * SUM as usize], place * SUM)?;
        for ((number, page), sum) in pages.clone().zip(buffer.as_chunks().0).zip(sums.as_chunks().0) {
            if format::page_sum(nonce, number, page) != u64::from_le_bytes(*sum) {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "a page fails its checksum"));
            }
            out.push(Page::new(*page));
        }
        Ok(())
    }

    pub fn write(&self, slot: u32, nonce: u64, first: u64, pages: &[Page]) -> io::Result<()> {
        let (mut buffer, mut sums) = (Buffer::new(pages.len() * PAGE as usize), Vec::new());
        for ((number, page), room) in (first..).zip(pages).zip(buffer.as_chunks_mut().0) {
            *room = **page;
            sums.extend(format::page_sum(nonce, number, room).to_le_bytes());
        }
        self.pages.write_all_at(&buffer, place(slot, first) * PAGE)?;
        self.sums.write_all_at(&sums, place(slot, first) * SUM)
    }

    /// How many pages both files are long enough for.
    pub fn pages_there(&self) -> io::Result<u64> {
        Ok((self.pages.metadata()?.len() / PAGE).min(self.sums.metadata()?.len() / SUM))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.pages.sync_data().and_then(|()| self.sums.sync_data())
    }

    /// Gives back the room of `slots`.
    pub fn clear(&self, slots: Range<u32>) -> io::Result<()> {
        punch(&self.pages, place(slots.start, 0) * PAGE, place(slots.end - slots.start, 0) * PAGE)
    }

    /// Gives back the room of all slots from `end` on.
    pub fn trim(&self, end: u32) -> io::Result<()> {
        self.pages.set_len(place(end, 0) * PAGE)?;
        self.sums.set_len(place(end, 0) * SUM)
    }
}

/// Counted in pages.
fn place(slot: u32, page: u64) -> u64 {
    u64::from(slot) * SEGMENT_PAGES + page % SEGMENT_PAGES
}

fn punch(file: &File, offset: u64, len: u64) -> io::Result<()> {
    Ok(rustix::fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)?)
}

impl Log {
    /// After a failure, nothing more may be appended.
    pub fn append(&mut self, records: &[Record], durably: bool) -> io::Result<()> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| self.chain.encode(record, &mut bytes));
        self.len += bytes.len() as u64;
        self.file.write_all(&bytes)?;
        if durably { self.file.sync_data() } else { Ok(()) }
    }
}
