//! The stored list of pins, as docs/formats.md describes it.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::backend::{Attr, PrivateDir, Time};
use crate::base::{Errno, Error, Result};
use crate::ssd_cache::hash;
use crate::tier::Tier;

const FILE_NAME: &str = "tierfs-pins";
const HEADER: &str = "tierfs pins 1 ";

/// A pinned file, or a directory above one, with all that it takes to show it while its tier is away. The names of the
/// fields are part of the stored format. Times are pairs of seconds and nanoseconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PinRecord {
    /// The tier's `path`, as its config has it.
    pub tier: OsString,
    pub path: OsString,
    /// A file's key in the SSD cache. Empty for a directory.
    pub key: Vec<u8>,
    pub volume: u64,
    pub inode: u64,
    /// The mount generation in which the inode number was read. `None` if an earlier daemon read the number.
    #[serde(skip)]
    pub generation: Option<u32>,
    pub permissions: u16,
    pub has_acl: bool,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub mtime: (i64, u32),
    pub ctime: (i64, u32),
    pub born: Option<(i64, u32)>,
}

pub fn as_pair(time: Time) -> (i64, u32) {
    (time.seconds, time.nanos)
}

impl PinRecord {
    pub fn new(tier: &Tier, path: &Path, key: Vec<u8>, attr: &Attr, has_acl: bool) -> Self {
        Self {
            tier: tier.config().path.clone().into(),
            path: path.into(),
            key,
            volume: attr.inode.volume,
            inode: attr.inode.number,
            generation: Some(attr.inode.generation),
            permissions: attr.permissions,
            has_acl,
            uid: attr.uid,
            gid: attr.gid,
            size: attr.size,
            mtime: as_pair(attr.mtime),
            ctime: as_pair(attr.ctime),
            born: attr.born.map(as_pair),
        }
    }

    pub fn is_dir(&self) -> bool {
        self.key.is_empty()
    }

    pub fn is_on(&self, tier: &Tier) -> bool {
        self.tier == tier.config().path
    }
}

/// `None` if the bytes are damaged.
fn decode(bytes: &[u8]) -> Option<Vec<PinRecord>> {
    if bytes.is_empty() {
        return Some(Vec::new());
    }
    let (checksum, json) = str::from_utf8(bytes).ok()?.strip_prefix(HEADER)?.split_once('\n')?;
    serde_json::from_str(json).ok().filter(|_| u64::from_str_radix(checksum, 16) == Ok(hash(0, json.as_bytes())))
}

/// Blocks.
pub fn load(dir: &PrivateDir) -> Vec<PinRecord> {
    dir.read(FILE_NAME, u64::MAX).ok().and_then(|bytes| decode(&bytes)).unwrap_or_else(|| {
        log::warn!("the SSD cache's list of pins is damaged; pin the files again");
        Vec::new()
    })
}

/// Blocks.
pub fn save(dir: &PrivateDir, records: &[PinRecord]) -> Result<()> {
    let json = serde_json::to_string(records).map_err(|error| Error::because(Errno::INVAL, error.to_string()))?;
    dir.replace(FILE_NAME, format!("{HEADER}{:016x}\n{json}", hash(0, json.as_bytes())).as_bytes()).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!("../ssd_cache/fixture/1/tierfs-pins");

    #[test]
    fn pins_of_format_1_open_whole() {
        let pins = decode(FIXTURE).unwrap();
        assert_eq!(pins.iter().map(|pin| (pin.path.to_str(), pin.size)).collect::<Vec<_>>(), [(Some("a"), 1 << 30)]);
    }

    #[test]
    fn a_damaged_list_is_never_taken_for_a_good_one() {
        for place in 0..FIXTURE.len() {
            let mut bytes = FIXTURE.to_vec();
            bytes[place] ^= 1;
            assert!(decode(&bytes).is_none(), "a bit of byte {place} flipped");
            assert!(place == 0 || decode(&FIXTURE[..place]).is_none(), "cut at {place}");
        }
    }
}
