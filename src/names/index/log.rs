//! The file in the SSD cache's directory that holds one volume's records. docs/formats.md has the layout.
//!
//! The file is only appended to, and is copied once half of it is outdated. Everything here blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::record::{Record, is_valid_name};
use crate::backend::{Fd, OFlags, PrivateDir};
use crate::base::{Result, errno};
use crate::tier::Tier;

const HEADER: &[u8] = b"tierfs names 1\n";
/// A frame starts with five numbers: see `Log::append`.
const FRAME_HEAD_LEN: usize = 28;
const READ_SIZE: u64 = 256 << 10;

/// Where indexes are stored.
#[derive(Clone)]
pub struct IndexDisk {
    pub dir: Arc<PrivateDir>,
    /// The SSD, whose workers and deadline every use of `dir` needs.
    pub device: Arc<Tier>,
    /// How long the log of a tier without `index = true` may be. Such logs count against the size of the SSD cache.
    pub max_listed_bytes: u64,
}

/// Where the log has a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    offset: u64,
    checksum: u64,
    pub len: u32,
    pub entry_count: u32,
}

impl Place {
    pub fn holds(&self, record: &Record) -> bool {
        self.checksum == checksum(0, record.bytes())
    }

    /// How much of the log the record of the directory `path` takes.
    pub fn frame_len(&self, path: &Path) -> u64 {
        (FRAME_HEAD_LEN + path.as_os_str().len()) as u64 + u64::from(self.len)
    }
}

#[derive(Clone)]
pub struct Log {
    pub file: Arc<Fd>,
    pub len: u64,
    /// The last frame's checksum, which depends on the volume's name and on all earlier frames.
    pub chain: u64,
}

pub(super) fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

pub(super) fn file_name(volume: &OsStr, suffix: &str) -> String {
    format!("tierfs-names-{:016x}{suffix}", checksum(0, volume.as_bytes()))
}

/// `None` unless `bytes` are a path beneath a tier's root, or are empty for the root.
pub(super) fn decode_path(bytes: &[u8]) -> Option<PathBuf> {
    (bytes.is_empty() || bytes.split(|byte| *byte == b'/').all(is_valid_name)).then(|| OsStr::from_bytes(bytes).into())
}

/// `None` if the record is damaged.
pub fn read_record(file: &Fd, place: Place) -> Result<Option<Record>> {
    let mut bytes = vec![0; place.len as usize];
    match file.read_exact_at(place.offset, &mut bytes) {
        Err(_) if file.size()? < place.offset + u64::from(place.len) => Ok(None),
        outcome => outcome.map(|()| (checksum(0, &bytes) == place.checksum).then(|| Record::decode(bytes)).flatten()),
    }
}

/// Reads a file from front to back, in large pieces.
struct Window<'a> {
    file: &'a Fd,
    file_len: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window<'_> {
    /// `None` if the file ends too soon. `offset` must not go back from one call to the next.
    fn get(&mut self, offset: u64, len: u64) -> Result<Option<&[u8]>> {
        if offset + len > self.file_len {
            return Ok(None);
        }
        if offset + len > self.start + self.bytes.len() as u64 {
            self.bytes.resize(len.max(READ_SIZE).min(self.file_len - offset) as usize, 0);
            self.file.read_exact_at(offset, &mut self.bytes)?;
            self.start = offset;
        }
        Ok(Some(&self.bytes[(offset - self.start) as usize..][..len as usize]))
    }
}

impl Log {
    /// Passes each frame to `take`, in order: a directory's record, or `None` if the directory has gone with all beneath
    /// it. Damage ends the log. Returns `None` if the volume has no log in this format.
    pub fn open(
        dir: &PrivateDir,
        volume: &OsStr,
        mut take: impl FnMut(PathBuf, Option<Place>),
    ) -> Result<Option<Self>> {
        let file = match dir.open_file(&file_name(volume, ""), OFlags::RDWR) {
            Err(errno!(NOENT)) => return Ok(None),
            file => Arc::new(file?),
        };
        let mut window = Window { file: &file, file_len: file.size()?, start: 0, bytes: Vec::new() };
        if window.get(0, HEADER.len() as u64)? != Some(HEADER) {
            return Ok(None);
        }
        let mut log = Self::empty(file.clone(), volume);
        while let Some((path, place)) = log.next_frame(&mut window)? {
            take(path, Some(place).filter(|place| place.len > 0));
        }
        if log.len < window.file_len {
            file.truncate(log.len)?;
        }
        Ok(Some(log))
    }

    fn empty(file: Arc<Fd>, volume: &OsStr) -> Self {
        Self { file, len: HEADER.len() as u64, chain: checksum(0, volume.as_bytes()) }
    }

    /// Takes in the frame that follows the log's end, if that frame is whole.
    fn next_frame(&mut self, window: &mut Window<'_>) -> Result<Option<(PathBuf, Place)>> {
        /// A longer path is damage, and not worth the memory to read it.
        const MAX_PATH_LEN: u64 = 1 << 20;
        let Some(head) = window.get(self.len, FRAME_HEAD_LEN as u64)? else { return Ok(None) };
        let number =
            |at: usize, len: usize| head[at..at + len].iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let (chain, path_len) = (number(0, 8), number(24, 4).min(MAX_PATH_LEN));
        let offset = self.len + FRAME_HEAD_LEN as u64 + path_len;
        let place =
            Place { offset, checksum: number(8, 8), len: number(16, 4) as u32, entry_count: number(20, 4) as u32 };
        let (end, file_len) = (offset + u64::from(place.len), window.file_len);
        let bytes = window.get(self.len, offset - self.len)?.filter(|bytes| checksum(self.chain, &bytes[8..]) == chain);
        if end > file_len {
            return Ok(None);
        }
        let Some(path) = bytes.and_then(|bytes| decode_path(&bytes[FRAME_HEAD_LEN..])) else {
            return Ok(None);
        };
        (self.len, self.chain) = (end, chain);
        Ok(Some((path, place)))
    }

    /// An empty log, which `install` puts in the place of the volume's present one.
    pub fn create(dir: &PrivateDir, volume: &OsStr) -> Result<Self> {
        // A write that has timed out may yet land in a file from an earlier attempt.
        Self::abandon(dir, volume)?;
        let file = dir.open_file(&file_name(volume, ".new"), OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
        file.write_all_at(0, HEADER)?;
        Ok(Self::empty(Arc::new(file), volume))
    }

    pub fn install(dir: &PrivateDir, volume: &OsStr) -> Result<()> {
        dir.rename(&file_name(volume, ".new"), &file_name(volume, ""))
    }

    /// Removes what `create` has made.
    pub fn abandon(dir: &PrivateDir, volume: &OsStr) -> Result<()> {
        dir.remove(&file_name(volume, ".new"))
    }

    /// Adds a frame for each directory, as `open` would pass it on, and returns the places. After a failure, nothing more may
    /// be appended.
    pub fn append(&mut self, frames: &[(PathBuf, Option<Arc<Record>>)]) -> Result<Vec<Place>> {
        let (mut bytes, mut places) = (Vec::new(), Vec::new());
        for (path, record) in frames {
            let (body, entry_count) =
                record.as_ref().map_or((&[][..], 0), |record| (record.bytes(), record.entry_count()));
            let (path, body_checksum, len) = (path.as_os_str().as_bytes(), checksum(0, body), body.len() as u32);
            let counts = [len, entry_count, path.len() as u32].map(u32::to_le_bytes);
            let head = [&body_checksum.to_le_bytes(), counts.as_flattened(), path].concat();
            self.chain = checksum(self.chain, &head);
            bytes.extend(self.chain.to_le_bytes().iter().chain(&head));
            places.push(Place { offset: self.len + bytes.len() as u64, checksum: body_checksum, len, entry_count });
            bytes.extend_from_slice(body);
        }
        self.file.write_all_at(self.len, &bytes)?;
        self.len += bytes.len() as u64;
        Ok(places)
    }
}
