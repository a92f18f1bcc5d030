//! The file that says that a volume's log has every change that the pool made. docs/formats.md has the layout.
//!
//! An unmount writes the *seal*, and a mount removes it before the pool can change anything. So a log that a kill or a power
//! cut has left behind has no seal. Everything here blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::log::{checksum, decode_path, file_name};
use crate::backend::PrivateDir;
use crate::base::{Errno, Result};

const HEADER: &[u8] = b"tierfs names seal 1\n";

#[derive(Clone, Debug, PartialEq)]
pub struct Seal {
    /// The log's `chain`.
    pub chain: u64,
    /// The volume's id, if the tier had `recheck = "never"` and all that the pool had changed there was durable.
    pub promised_volume: Option<u64>,
    /// The tier had `index = true`, so each directory is either in the log or in `outdated`.
    pub is_whole: bool,
    /// The directories whose records are missing or outdated.
    pub outdated: Vec<PathBuf>,
}

impl Seal {
    /// Reads a volume's seal, and removes it durably. `None` if there is none, or if it is damaged.
    pub fn take(dir: &PrivateDir, volume: &OsStr) -> Result<Option<Self>> {
        let name = file_name(volume, ".seal");
        let bytes = dir.read(&name, u64::MAX);
        // A seal that is missing may have been unlinked with no sync, and a power cut would then bring it back.
        dir.remove(&name)?;
        Ok(Self::decode(&bytes.unwrap_or_default()))
    }

    /// The log must be durable already.
    pub fn write(&self, dir: &PrivateDir, volume: &OsStr) -> Result<()> {
        let outdated: Vec<&[u8]> = self.outdated.iter().map(|path| path.as_os_str().as_bytes()).collect();
        let body = postcard::to_allocvec(&(self.chain, self.promised_volume, self.is_whole, outdated))
            .or(Err(Errno::INVAL))?;
        dir.replace(&file_name(volume, ".seal"), &[HEADER, &checksum(0, &body).to_le_bytes(), &body].concat()).map(drop)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (stored_checksum, body) = bytes.strip_prefix(HEADER)?.split_first_chunk()?;
        let body = Some(body).filter(|body| checksum(0, body) == u64::from_le_bytes(*stored_checksum))?;
        let (chain, promised_volume, is_whole, outdated): (u64, Option<u64>, bool, Vec<&[u8]>) =
            postcard::from_bytes(body).ok()?;
        Some(Self {
            chain,
            promised_volume,
            is_whole,
            outdated: outdated.into_iter().map(decode_path).collect::<Option<_>>()?,
        })
    }
}
