//! The bytes on disk, as docs/formats.md describes them. No I/O.

use std::collections::BTreeMap;

use super::key::{Key, hash};
use crate::backend::Version;

pub const FORMAT_PREFIX: &str = "tierfs ssd cache ";
pub const FORMAT: &str = "tierfs ssd cache 1\n";
pub const INDEX_HEADER: &[u8] = b"tierfs index 1\n\0";

impl PartialEq for FileRecord {
    fn eq(&self, other: &Self) -> bool {
        (&self.key, self.unsynced_boot) == (&other.key, other.unsynced_boot)
            && self.version.has_same_bytes(other.version)
    }
}

#[derive(Clone, Debug)]
pub struct FileRecord {
    pub key: Key,
    pub version: Version,
    /// The boot in which the file last changed, if its tier may not have made the change durable. Otherwise 0.
    pub unsynced_boot: u64,
}

/// What one slot of the page file holds: some pages of one segment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Slot {
    /// The id of the segment's file.
    pub file: u32,
    /// One bit for each page of the segment that is present. 0 in a free slot.
    pub pages: u32,
    /// The segment's number in its file.
    pub number: u64,
    /// New at each use of a slot, so that pages left by an earlier use fail their checksums.
    pub nonce: u64,
}

/// One change to the index. `File` and `Forget` carry a file's id, and `Put` and `Free` a slot's number.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    File(u32, FileRecord),
    Forget(u32),
    Put(u32, Slot),
    Free(u32),
}

/// What a run of records adds up to.
#[derive(Default)]
pub struct Snapshot {
    pub files: BTreeMap<u32, FileRecord>,
    pub slots: BTreeMap<u32, Slot>,
}

/// `page` is the page's number in its file.
pub fn page_checksum(nonce: u64, page: u64, bytes: &[u8]) -> u64 {
    hash(nonce.wrapping_add(page), bytes)
}

/// The checksum of the last record. It seeds the next record's, so a reader always gets a prefix of what was written.
#[derive(Clone, Copy, Default)]
pub struct Chain(u64);

impl Chain {
    pub fn encode(&mut self, record: &Record, out: &mut Vec<u8>) {
        let (kind, id, fields, key): (u8, _, &[u64], &[u8]) = match record {
            Record::File(id, file) => (1, id, &[file.version.size, file.version.times, file.unsynced_boot], &file.key),
            Record::Forget(id) => (2, id, &[], &[]),
            Record::Put(id, slot) => {
                (3, id, &[u64::from(slot.pages) << 32 | u64::from(slot.file), slot.number, slot.nonce], &[])
            }
            Record::Free(id) => (4, id, &[], &[]),
        };
        let start = out.len();
        out.extend(((5 + 8 * fields.len() + key.len()) as u32).to_le_bytes());
        out.push(kind);
        out.extend(id.to_le_bytes());
        out.extend(fields.iter().flat_map(|field| field.to_le_bytes()));
        out.extend(key);
        self.0 = hash(self.0, &out[start..]);
        out.extend(self.0.to_le_bytes());
    }

    /// Takes the next record off the front of `bytes`. `None` if the record is torn or damaged.
    fn decode(&mut self, bytes: &mut &[u8]) -> Option<Record> {
        let len = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        let (framed, rest) = bytes.split_at_checked(len.checked_add(4)?)?;
        let (sum, rest) = rest.split_first_chunk()?;
        self.0 = Some(hash(self.0, framed)).filter(|hash| hash.to_le_bytes() == *sum)?;
        *bytes = rest;
        let (kind, body) = framed[4..].split_first()?;
        let (id, body) = body.split_first_chunk().map(|(id, body)| (u32::from_le_bytes(*id), body))?;
        let field = |place: usize| Some(u64::from_le_bytes(*body.get(8 * place..)?.first_chunk()?));
        Some(match kind {
            1 => {
                let version = Version::stored(field(0)?, field(1)?);
                Record::File(id, FileRecord { version, unsynced_boot: field(2)?, key: body.get(24..)?.into() })
            }
            2 => Record::Forget(id),
            3 => Record::Put(
                id,
                Slot { file: field(0)? as u32, pages: (field(0)? >> 32) as u32, number: field(1)?, nonce: field(2)? },
            ),
            4 => Record::Free(id),
            _ => return None,
        })
    }
}

impl Snapshot {
    /// Reads up to the first record that is torn or damaged.
    pub fn read(index: &[u8]) -> Self {
        let (mut snapshot, mut chain) = (Self::default(), Chain::default());
        let mut bytes = index.strip_prefix(INDEX_HEADER).unwrap_or_default();
        while let Some(record) = chain.decode(&mut bytes) {
            match record {
                Record::File(id, file) => drop(snapshot.files.insert(id, file)),
                Record::Forget(id) => drop(snapshot.files.remove(&id)),
                Record::Put(id, slot) => _ = snapshot.slots.insert(id, slot),
                Record::Free(id) => _ = snapshot.slots.remove(&id),
            }
        }
        snapshot
    }
}
