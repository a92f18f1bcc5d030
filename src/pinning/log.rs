//! The file that the pins are stored in. A change is appended to it. Everything here blocks on the SSD.

use std::sync::Arc;

use super::format::{self, Condition, HEADER};
use super::set::PinSet;
use crate::backend::{Fd, OFlags, PrivateDir};
use crate::base::{Result, sys};
use crate::runtime::sync::Mutex;
use crate::ssd_cache::Key;

const FILE_NAME: &str = "tierfs-pins";
/// The file is written anew once it has this many lines more than twice what it needs.
const SPARE_LINES: usize = 256;

/// What an earlier daemon has stored.
#[derive(Default)]
pub struct SavedPins {
    pub(super) set: PinSet,
    pub(super) log: Log,
}

#[derive(Default)]
pub(super) struct Log {
    /// With its length. `None` while the file cannot be appended to, and must be written anew.
    file: Option<(Fd, u64)>,
    line_count: usize,
    /// An attempt to store changes has failed.
    is_behind: bool,
    is_unsynced: bool,
}

impl SavedPins {
    pub fn load(dir: &PrivateDir) -> Self {
        let (mut set, mut log, bytes) = (PinSet::default(), Log::default(), dir.read(FILE_NAME, u64::MAX));
        let apply = |change| {
            set.apply(change);
            log.line_count += 1;
        };
        match bytes.as_ref().map(|bytes| (format::decode(bytes, apply), bytes.len() as u64)) {
            Ok((Condition::Sound, len)) => {
                log.file = dir.open_file(FILE_NAME, OFlags::RDWR).ok().map(|file| (file, len))
            }
            Ok((Condition::Outdated, _)) => {}
            _ => ::log::warn!("the SSD cache's list of pins is damaged; `tierfs pin --list` shows what is left of it"),
        }
        set.key_changes = Vec::new();
        Self { set, log }
    }

    /// A key comes once for each name that its file is pinned under.
    pub fn keys(&self) -> Vec<Key> {
        self.set.files.values().filter_map(|file| file.key.clone()).collect()
    }
}

impl Log {
    /// Whether `save` may have anything to do, apart from new changes.
    pub fn has_work(&self) -> bool {
        self.is_behind || self.is_unsynced
    }

    pub fn save(&mut self, dir: &Arc<PrivateDir>, set: &Mutex<PinSet>, durably: bool) -> Result<()> {
        let (changes, needed_lines) = {
            let mut set = set.lock();
            (std::mem::take(&mut set.unsaved), set.rules.len() + set.files.len() + set.dirs.len())
        };
        let has_changes = std::mem::replace(&mut self.is_behind, true) || !changes.is_empty();
        self.line_count += changes.len();
        let mut bytes = Vec::new();
        match self.file.take().filter(|_| self.line_count <= 2 * needed_lines + SPARE_LINES) {
            Some((file, len)) => {
                changes.iter().for_each(|change| format::encode(change, &mut bytes));
                file.write_all_at(len, &bytes)?;
                self.is_unsynced |= has_changes;
                if durably && self.is_unsynced {
                    file.sync(true)?;
                    self.is_unsynced = false;
                }
                self.file = Some((file, len + bytes.len() as u64));
            }
            None if has_changes || self.is_unsynced => {
                bytes.extend(HEADER.as_bytes());
                let mut set = set.lock();
                set.unsaved.clear();
                self.line_count = set.all_changes().map(|change| format::encode(&change, &mut bytes)).count();
                drop(set);
                self.file = Some((dir.replace(FILE_NAME, &bytes)?, bytes.len() as u64));
                self.is_unsynced = false;
            }
            None => {}
        }
        self.is_behind = false;
        if bytes.len() > 1 << 20 {
            drop((changes, bytes));
            sys::trim_heap();
        }
        Ok(())
    }
}
