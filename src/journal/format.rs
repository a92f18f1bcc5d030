//! The journal's bytes, as docs/formats.md describes them. No I/O.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

const PREFIX: &[u8; 15] = b"tierfs journal ";
const VERSION: u8 = b'2';
const MAGIC: [u8; 4] = *b"tfsJ";
pub const HEADER: usize = 40;
/// From a record's start to its payload.
pub const PREAMBLE: usize = 48;

/// A file's number in the journal's sequence, above an offset in that file.
pub type Position = u64;

/// A file on its tier, as we last knew it. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base {
    pub inode: u64,
    pub born: Option<i128>,
    pub size: u64,
    pub mtime: i128,
    pub ctime: i128,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileState {
    /// The tier's `path`, as its config has it.
    pub tier: OsString,
    pub path: OsString,
    /// Who wrote, for a server that squashes root.
    pub uid: u32,
    pub gid: u32,
    pub base: Base,
    /// The file's writes before this are on its tier.
    pub done_before: Position,
    /// When we were last about to write to the tier, if `base` may be out of date because of that.
    pub touching: Option<i128>,
    /// Its permissions, if it is new and the tier may not have its name yet. The journal then has all of its bytes.
    #[serde(default)]
    pub made: Option<u16>,
    /// It has been unlinked, and the tier may still have its name.
    #[serde(default)]
    pub removed: bool,
}

impl FileState {
    /// Whether the journal answers for the file's name.
    pub fn has_name(&self) -> bool {
        (self.made.is_some() || self.removed) && self.done_before != Position::MAX
    }
}

#[derive(Debug, PartialEq)]
pub enum Record<'a> {
    State(u64, Box<FileState>),
    Write {
        id: u64,
        offset: u64,
        mtime: i64,
        data: &'a [u8],
    },
    /// The journal goes on in the next file.
    Seal,
}

#[derive(Clone, Copy)]
pub struct Header {
    /// Seeds the checksums, so that no data that is written can pass for a record.
    pub nonce: u64,
    pub boot: u64,
}

/// Why a journal file cannot be read to its end.
#[derive(Debug, PartialEq)]
pub enum Fault {
    Version(char),
    DamagedAt(usize),
}

fn field(bytes: &[u8], place: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(8 * place..)?.first_chunk()?))
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&PREFIX[..], &[VERSION], &self.nonce.to_le_bytes(), &self.boot.to_le_bytes()].concat();
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        match bytes.strip_prefix(PREFIX).and_then(<[u8]>::first) {
            Some(&version @ b'3'..=b'9') => Err(Fault::Version(version.into())),
            _ => {
                let sound = field(bytes, 4).is_some_and(|sum| sum == XxHash3_64::oneshot(&bytes[..32]));
                let fields = field(bytes, 2).zip(field(bytes, 3)).filter(|_| sound);
                fields.map(|(nonce, boot)| Self { nonce, boot }).ok_or(Fault::DamagedAt(0))
            }
        }
    }

    /// A record that is to go at `place` in its file, when all before `synced` is durable.
    pub fn frame(&self, record: &Record<'_>, place: usize, synced: usize) -> Vec<u8> {
        let json;
        let (kind, id, offset, mtime, payload) = match *record {
            Record::State(id, ref state) => {
                json = serde_json::to_vec(state).unwrap_or_default();
                (1, id, 0, 0, &json[..])
            }
            Record::Write { id, offset, mtime, data } => (2, id, offset, mtime, data),
            Record::Seal => (3, 0, 0, 0, &[][..]),
        };
        let mut bytes = Vec::with_capacity(PREAMBLE + payload.len() + 16);
        bytes.extend(MAGIC.into_iter().chain((payload.len() as u32).to_le_bytes()));
        bytes.extend([kind, id, synced as u64, offset, mtime as u64].into_iter().flat_map(u64::to_le_bytes));
        bytes.extend_from_slice(payload);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes.extend(XxHash3_64::oneshot_with_seed(self.nonce ^ place as u64, &bytes).to_le_bytes());
        bytes
    }

    /// The record at `place`, what was durable when it was written, and where the next begins.
    fn unframe<'a>(&self, file: &'a [u8], place: usize) -> Option<(Record<'a>, usize, usize)> {
        let bytes = file.get(place..).filter(|bytes| bytes.starts_with(&MAGIC))?;
        let len = (field(bytes, 0)? >> 32) as usize;
        let (framed, rest) = bytes.split_at_checked((PREAMBLE + len).next_multiple_of(8))?;
        field(rest, 0).filter(|&sum| sum == XxHash3_64::oneshot_with_seed(self.nonce ^ place as u64, framed))?;
        let (id, data) = (field(bytes, 2)?, &framed[PREAMBLE..PREAMBLE + len]);
        let record = match field(bytes, 1)? {
            1 => Record::State(id, serde_json::from_slice(data).ok()?),
            2 => Record::Write {
                id,
                offset: field(bytes, 4).filter(|offset| *offset < 1 << 62)?,
                mtime: field(bytes, 5)? as i64,
                data,
            },
            3 => Record::Seal,
            _ => return None,
        };
        Some((record, field(bytes, 3)? as usize, place + framed.len() + 8))
    }
}

/// One journal file's records, each with its offset.
pub struct Contents<'a> {
    pub boot: u64,
    pub records: Vec<(usize, Record<'a>)>,
    /// Where the sound records end.
    pub end: usize,
}

/// Reads up to a torn tail. A bad record is no tail if a later one shows that it had been written whole: any later
/// one in the same `boot`, and after a power cut, one that was written once it was durable.
pub fn read(file: &[u8], boot: u64) -> Result<Contents<'_>, Fault> {
    let (header, mut records, mut end) = (Header::decode(file)?, Vec::new(), HEADER);
    while let Some((record, _, next)) = header.unframe(file, end) {
        records.push((std::mem::replace(&mut end, next), record));
    }
    let mut later = (end + 8..file.len()).step_by(8).filter_map(|place| header.unframe(file, place));
    if later.any(|(_, synced, _)| header.boot == boot || synced > end) {
        return Err(Fault::DamagedAt(end));
    }
    Ok(Contents { boot: header.boot, records, end })
}

/// The record that seals `file` at `end`.
pub fn seal_for(file: &[u8], end: usize) -> Option<Vec<u8>> {
    Header::decode(file).ok().map(|header| header.frame(&Record::Seal, end, end))
}
