//! The list of pins, with what it takes to show each pinned file while its tier is away.

use std::ffi::OsString;
use std::io;

use serde::{Deserialize, Serialize};

use super::disk::PINS;
use super::{SsdCache, format};

const HEADER: &str = "tierfs pins 1 ";

/// A pinned file, or a directory above one. Times are seconds and nanoseconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PinRecord {
    /// The tier's `path`, as its config has it.
    pub tier: OsString,
    pub path: OsString,
    /// Empty for a directory.
    pub key: Vec<u8>,
    pub volume: u64,
    pub inode: u64,
    /// The era that the number is from, if that is in this run.
    #[serde(skip)]
    pub era: Option<u32>,
    pub permissions: u16,
    pub has_acl: bool,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub mtime: (i64, u32),
    pub ctime: (i64, u32),
    pub born: Option<(i64, u32)>,
}

pub(super) fn decode(bytes: &[u8]) -> Option<Vec<PinRecord>> {
    let (sum, json) = str::from_utf8(bytes).ok()?.strip_prefix(HEADER)?.split_once('\n')?;
    serde_json::from_str(json).ok().filter(|_| u64::from_str_radix(sum, 16) == Ok(format::hash(0, json.as_bytes())))
}

/// These block.
impl SsdCache {
    pub fn load_pins(&self) -> Vec<PinRecord> {
        let pins = self
            .disk
            .read_file(PINS)
            .ok()
            .and_then(|bytes| if bytes.is_empty() { Some(Vec::new()) } else { decode(&bytes) });
        pins.unwrap_or_else(|| {
            log::warn!("the SSD cache's list of pins is damaged; pin the files again");
            Vec::new()
        })
    }

    pub fn save_pins(&self, pins: &[PinRecord]) -> io::Result<()> {
        let json = serde_json::to_string(pins)?;
        self.disk.replace_file(PINS, format!("{HEADER}{:016x}\n{json}", format::hash(0, json.as_bytes())).as_bytes())
    }
}
