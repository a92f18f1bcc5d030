//! The journal's bytes, as docs/formats.md describes them. No I/O.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::backend::{Attr, Time};

pub const FILE_PREFIX: &str = "tierfs-journal-";
const PREFIX: &[u8; 15] = b"tierfs journal ";
const VERSION: u8 = b'3';
const MAGIC: [u8; 4] = *b"tfsJ";
pub const HEADER_LEN: usize = 40;
/// The length of a record's fields before its payload.
pub const PREAMBLE_LEN: usize = 48;

/// A place in the journal: a journal file's number in the high 32 bits, and an offset in that file in the low ones.
pub type Position = u64;

pub fn position(file_number: u64, offset: usize) -> Position {
    file_number << 32 | offset as u64
}

pub fn file_name(number: u64) -> String {
    format!("{FILE_PREFIX}{number:010}")
}

/// A file on its tier, as the daemon last knew it: what the pending writes are based on. Times are in nanoseconds since
/// 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base {
    pub inode: u64,
    pub born: Option<i128>,
    pub size: u64,
    pub mtime: i128,
    pub ctime: i128,
}

impl Base {
    pub fn of(attr: &Attr) -> Self {
        Self {
            inode: attr.inode.number,
            born: attr.born.map(Time::as_nanos),
            size: attr.size,
            mtime: attr.mtime.as_nanos(),
            ctime: attr.ctime.as_nanos(),
        }
    }
}

/// What the journal knows of a pending file. The names of the fields are part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileRecord {
    /// The name of the file's volume.
    pub tier: OsString,
    pub path: OsString,
    /// The user who wrote the file. A server that squashes root takes the writes only from that user.
    pub uid: u32,
    pub gid: u32,
    pub base: Base,
    /// The file's writes before this position are on its tier.
    pub done_before: Position,
    /// When a destage began that may have outdated `base`.
    pub touching: Option<i128>,
    /// The file's permissions, if the file is new and a power cut could lose its name. The journal then has all its
    /// bytes.
    #[serde(default)]
    pub made: Option<u16>,
    /// The file has been unlinked, but a power cut could bring its name back.
    #[serde(default)]
    pub removed: bool,
    /// The file is new, and has got its `path` by a rename that a power cut could undo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renamed: Option<Renamed>,
    /// Nobody has synced the file, so a power cut may take the tier's file back to before `base`, and may lose the
    /// writes.
    #[serde(default)]
    pub is_unsynced: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Renamed {
    pub from: OsString,
    /// The file that had the new name before.
    pub replaced: Option<Base>,
}

impl FileRecord {
    /// For a file that has `base` on its tier, and has just become pending.
    pub fn new(tier: OsString, path: OsString, (uid, gid): (u32, u32), base: Base) -> Self {
        Self {
            tier,
            path,
            uid,
            gid,
            base,
            done_before: 0,
            touching: None,
            made: None,
            removed: false,
            renamed: None,
            is_unsynced: false,
        }
    }

    /// No less than the bytes that this record takes in the journal, whatever else comes to be noted in it.
    pub fn max_len(&self) -> u64 {
        // JSON spells out each byte of a name as a number and a comma.
        640 + 4 * (self.tier.len() + 2 * self.path.len()) as u64
    }

    /// Whether recovery may have to make or unlink the file.
    pub fn has_journaled_name(&self) -> bool {
        (self.made.is_some() || self.removed) && self.done_before != Position::MAX
    }
}

#[derive(Debug, PartialEq)]
pub enum Record<'a> {
    /// A pending file's id, and what is known of the file. It replaces earlier records with that id.
    File(u64, Box<FileRecord>),
    Write {
        id: u64,
        offset: u64,
        mtime: i64,
        data: &'a [u8],
    },
    /// The file was cut or extended to a size.
    Truncate {
        id: u64,
        size: u64,
        mtime: i64,
    },
    /// The journal goes on in the next file.
    Seal,
}

#[derive(Clone, Copy)]
pub struct Header {
    /// Seeds the checksums, so that no data that a user writes can pass for a record.
    pub nonce: u64,
    /// The id of the boot in which the journal file was written.
    pub boot: u64,
}

/// Why a journal file cannot be read to its end.
#[derive(Debug, PartialEq)]
pub enum Fault {
    Version(char),
    DamagedAt(usize),
}

/// The `u64` with this index in `bytes`.
fn field(bytes: &[u8], index: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(8 * index..)?.first_chunk()?))
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&PREFIX[..], &[VERSION], &self.nonce.to_le_bytes(), &self.boot.to_le_bytes()].concat();
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        match bytes.strip_prefix(PREFIX).and_then(<[u8]>::first) {
            Some(&version @ b'4'..=b'9') => Err(Fault::Version(version.into())),
            _ => {
                let is_intact = field(bytes, 4).is_some_and(|sum| sum == XxHash3_64::oneshot(&bytes[..32]));
                let fields = field(bytes, 2).zip(field(bytes, 3)).filter(|_| is_intact);
                fields.map(|(nonce, boot)| Self { nonce, boot }).ok_or(Fault::DamagedAt(0))
            }
        }
    }

    /// Encodes a record for the offset `place` in its journal file, whose first `synced` bytes are durable.
    pub fn frame(&self, record: &Record<'_>, place: usize, synced: usize) -> Vec<u8> {
        let json;
        let (kind, id, offset, mtime, payload) = match *record {
            Record::File(id, ref record) => {
                json = serde_json::to_vec(record).unwrap_or_default();
                (1, id, 0, 0, &json[..])
            }
            Record::Write { id, offset, mtime, data } => (2, id, offset, mtime, data),
            Record::Truncate { id, size, mtime } => (4, id, size, mtime, &[][..]),
            Record::Seal => (3, 0, 0, 0, &[][..]),
        };
        let mut bytes = Vec::with_capacity(PREAMBLE_LEN + payload.len() + 16);
        bytes.extend(MAGIC.into_iter().chain((payload.len() as u32).to_le_bytes()));
        bytes.extend([kind, id, synced as u64, offset, mtime as u64].into_iter().flat_map(u64::to_le_bytes));
        bytes.extend_from_slice(payload);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes.extend(XxHash3_64::oneshot_with_seed(self.nonce ^ place as u64, &bytes).to_le_bytes());
        bytes
    }

    /// Decodes the record at the offset `place`. Also returns how much of the journal file was durable when the record
    /// was written, and the offset of the next record.
    fn unframe<'a>(&self, file: &'a [u8], place: usize) -> Option<(Record<'a>, usize, usize)> {
        let bytes = file.get(place..).filter(|bytes| bytes.starts_with(&MAGIC))?;
        let len = (field(bytes, 0)? >> 32) as usize;
        let (framed, rest) = bytes.split_at_checked((PREAMBLE_LEN + len).next_multiple_of(8))?;
        field(rest, 0).filter(|&sum| sum == XxHash3_64::oneshot_with_seed(self.nonce ^ place as u64, framed))?;
        let (id, data) = (field(bytes, 2)?, &framed[PREAMBLE_LEN..PREAMBLE_LEN + len]);
        let record = match field(bytes, 1)? {
            1 => Record::File(id, serde_json::from_slice(data).ok()?),
            2 => Record::Write {
                id,
                offset: field(bytes, 4).filter(|offset| *offset < 1 << 62)?,
                mtime: field(bytes, 5)? as i64,
                data,
            },
            3 => Record::Seal,
            4 => Record::Truncate {
                id,
                size: field(bytes, 4).filter(|size| *size < 1 << 62)?,
                mtime: field(bytes, 5)? as i64,
            },
            _ => return None,
        };
        Some((record, field(bytes, 3)? as usize, place + framed.len() + 8))
    }
}

/// One journal file's records, each with its offset.
pub struct Contents<'a> {
    pub boot: u64,
    pub records: Vec<(usize, Record<'a>)>,
    /// Where the intact records end.
    pub end: usize,
}

/// Reads a journal file up to its torn tail, if it has one. A bad record is damage, and no torn tail, if a later record
/// shows that the bad one had been written whole. In the current `boot`, any later record shows that. After a power
/// cut, only a record does that was written when the bad one was already durable.
pub fn read(file: &[u8], boot: u64) -> Result<Contents<'_>, Fault> {
    let (header, mut records, mut end) = (Header::decode(file)?, Vec::new(), HEADER_LEN);
    while let Some((record, _, next)) = header.unframe(file, end) {
        records.push((std::mem::replace(&mut end, next), record));
    }
    let mut later = (end + 8..file.len()).step_by(8).filter_map(|place| header.unframe(file, place));
    if later.any(|(_, synced, _)| header.boot == boot || synced > end) {
        return Err(Fault::DamagedAt(end));
    }
    Ok(Contents { boot: header.boot, records, end })
}

/// The bytes of the seal that belongs at the offset `end` of the journal file with this content.
pub fn seal_for(file: &[u8], end: usize) -> Option<Vec<u8>> {
    Header::decode(file).ok().map(|header| header.frame(&Record::Seal, end, end))
}
