//! One directory's *record*: its own attributes and those of its entries, packed. docs/formats.md has the layout.
//!
//! RAM and the SSD hold the same bytes. Numbers are varints, and times and inode numbers are differences, so an entry takes
//! about 30 bytes more than its name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use crate::backend::{Attr, Inode, Kind, ROOT_VOLUME, Time};

/// Starts a record. The order of the fields is part of the stored format, here and in the `Packed` types.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Base {
    /// Whether the inode numbers are good at a later mount of the volume.
    pub has_lasting_numbers: bool,
    number: u64,
    nanos: i128,
}

#[derive(Serialize, Deserialize)]
struct PackedEntry<'a> {
    name: &'a [u8],
    /// The top four bits of the mode.
    kind: u8,
    /// From the base's.
    number: i64,
    #[serde(borrow)]
    details: Option<PackedDetails<'a>>,
}

#[derive(Serialize, Deserialize)]
struct PackedDetails<'a> {
    permissions: u16,
    links: u32,
    uid: u32,
    gid: u32,
    rdev: u64,
    size: u64,
    blocks: u64,
    /// From the base's time. The other times are from this one.
    ctime: i128,
    mtime: i128,
    atime: i128,
    born: Option<i128>,
    xattrs: &'a [u8],
    target: &'a [u8],
}

pub struct Entry<'a> {
    /// Empty for the directory itself.
    pub name: &'a OsStr,
    pub kind: Kind,
    pub number: u64,
    /// `None` if only the tier can say, as for a file that is being written, or a mountpoint.
    pub details: Option<Details<'a>>,
}

pub struct Details<'a> {
    /// A record keeps neither the generation nor the sequence.
    pub attr: Attr,
    /// From `encode_xattrs`.
    pub xattrs: &'a [u8],
    /// Empty unless the entry is a symlink.
    pub target: &'a OsStr,
}

/// The entries are sorted by name, so the first is the directory itself.
pub struct Record {
    pub base: Base,
    bytes: Box<[u8]>,
    offsets: Box<[u32]>,
}

fn pack(value: &impl Serialize) -> Vec<u8> {
    // Only a sequence of unknown length, or a full buffer, can fail.
    postcard::to_allocvec(value).unwrap_or_default()
}

/// Each xattr is a name and, if the index keeps it, the value.
pub fn encode_xattrs(xattrs: &[(OsString, Option<Vec<u8>>)]) -> Vec<u8> {
    xattrs.iter().flat_map(|(name, value)| pack(&(name.as_bytes(), value))).collect()
}

impl Details<'_> {
    /// What `encode_xattrs` was given.
    pub fn xattrs(&self) -> impl Iterator<Item = (&OsStr, Option<&[u8]>)> {
        let mut rest = self.xattrs;
        std::iter::from_fn(move || {
            let ((name, value), later) = postcard::take_from_bytes::<(&[u8], Option<&[u8]>)>(rest).ok()?;
            rest = later;
            Some((OsStr::from_bytes(name), value))
        })
    }
}

impl Base {
    /// For the record of the directory with `attr`.
    pub fn new(attr: &Attr, has_lasting_numbers: bool) -> Self {
        Self { has_lasting_numbers, number: attr.inode.number, nanos: attr.born.unwrap_or(attr.ctime).as_nanos() }
    }

    pub fn encode(&self, entry: &Entry<'_>) -> Vec<u8> {
        let details = entry.details.as_ref().map(|&Details { attr, xattrs, target }| {
            let Attr { permissions, links, uid, gid, rdev, size, blocks, .. } = attr;
            let from_ctime = |time: Time| time.as_nanos() - attr.ctime.as_nanos();
            PackedDetails {
                permissions,
                links,
                uid,
                gid,
                rdev,
                size,
                blocks,
                ctime: attr.ctime.as_nanos().wrapping_sub(self.nanos),
                mtime: from_ctime(attr.mtime),
                atime: from_ctime(attr.atime),
                born: attr.born.map(from_ctime),
                xattrs,
                target: target.as_bytes(),
            }
        });
        let (kind, number) = ((entry.kind.as_raw_mode() >> 12) as u8, entry.number.wrapping_sub(self.number) as i64);
        pack(&PackedEntry { name: entry.name.as_bytes(), kind, number, details })
    }

    /// The first entry in `bytes`, and the remaining bytes.
    fn decode<'a>(&self, bytes: &'a [u8]) -> Option<(Entry<'a>, &'a [u8])> {
        let (packed, rest) = postcard::take_from_bytes::<PackedEntry<'a>>(bytes).ok()?;
        let (kind, number) = (Kind::from_raw_mode(u32::from(packed.kind) << 12), packed.number as u64);
        let number = self.number.wrapping_add(number);
        let details = packed.details.map(|details| {
            let PackedDetails { links, uid, gid, rdev, size, blocks, .. } = details;
            let time = |nanos: i128| Time::from_nanos(self.nanos.wrapping_add(details.ctime).wrapping_add(nanos));
            let attr = Attr {
                inode: Inode { volume: ROOT_VOLUME, number, generation: 0 },
                kind,
                permissions: details.permissions & 0o7777,
                links,
                uid,
                gid,
                rdev,
                size,
                blocks,
                atime: time(details.atime),
                mtime: time(details.mtime),
                ctime: time(0),
                born: details.born.map(time),
                sequence: 0,
            };
            Details { attr, xattrs: details.xattrs, target: OsStr::from_bytes(details.target) }
        });
        Some((Entry { name: OsStr::from_bytes(packed.name), kind, number, details }, rest))
    }
}

/// The name in an encoded entry.
fn name_in(entry: &[u8]) -> &[u8] {
    postcard::take_from_bytes(entry).map_or(&[], |(name, _)| name)
}

/// Whether a directory can have an entry called `name`.
pub(super) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl Record {
    /// `entries` come from `base.encode`, in any order. Of two with one name, the first counts. `None` unless they
    /// include the directory itself.
    pub fn new(base: Base, mut entries: Vec<&[u8]>) -> Option<Self> {
        entries.sort_by_key(|entry| name_in(entry));
        entries.dedup_by_key(|entry| name_in(entry));
        let mut bytes = pack(&base);
        bytes.reserve_exact(entries.iter().map(|entry| entry.len()).sum());
        entries.into_iter().for_each(|entry| bytes.extend_from_slice(entry));
        Self::decode(bytes)
    }

    /// `None` unless `bytes` are a well-formed record.
    pub fn decode(bytes: Vec<u8>) -> Option<Self> {
        let (base, mut rest) = postcard::take_from_bytes::<Base>(&bytes).ok()?;
        let (mut offsets, mut last) = (Vec::new(), None::<&OsStr>);
        while !rest.is_empty() {
            offsets.push(u32::try_from(bytes.len() - rest.len()).ok()?);
            let (Entry { name, kind, .. }, later) = base.decode(rest)?;
            let is_in_place = match last {
                None => name.is_empty() && kind == Kind::Directory,
                Some(last) => last.as_bytes() < name.as_bytes() && is_valid_name(name.as_bytes()),
            };
            if !is_in_place || kind == Kind::Unknown {
                return None;
            }
            (last, rest) = (Some(name), later);
        }
        (!offsets.is_empty()).then(|| Self { base, bytes: bytes.into(), offsets: offsets.into() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How much RAM the record takes.
    pub fn weight(&self) -> usize {
        const OVERHEAD: usize = 192;
        OVERHEAD + self.bytes.len() + size_of_val(&*self.offsets)
    }

    /// How many entries the directory has.
    pub fn entry_count(&self) -> u32 {
        self.offsets.len() as u32 - 1
    }

    /// An empty `name` finds the directory itself.
    pub fn get(&self, name: &OsStr) -> Option<Entry<'_>> {
        let found = self.offsets.binary_search_by_key(&name.as_bytes(), |at| name_in(&self.bytes[*at as usize..]));
        Some(self.base.decode(&self.bytes[self.offsets[found.ok()?] as usize..])?.0)
    }

    /// The directory itself and then its entries, each with its encoded bytes.
    pub fn entries(&self) -> impl Iterator<Item = (Entry<'_>, &[u8])> {
        self.offsets.iter().filter_map(|&offset| {
            let bytes = &self.bytes[offset as usize..];
            self.base.decode(bytes).map(|(entry, rest)| (entry, &bytes[..bytes.len() - rest.len()]))
        })
    }
}
