//! Reading the journal that an earlier run has left. It changes nothing that a second attempt would need.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::format::{self, Fault, PREAMBLE, Record};
use super::{Extent, Extents, FileState, Journal, Log, NAME, Position, name};
use crate::base::own_dir::OwnDir;
use crate::base::sys;

/// A file with writes, or a change of its name, that may not have reached its tier.
pub struct Recovered {
    pub id: u64,
    pub state: FileState,
    pub extents: Extents,
    pub mtime: i64,
    /// The machine has restarted since `state` was written.
    pub rebooted: bool,
    /// Where `state` is, if it `has_name`.
    pub named_at: Option<Position>,
}

impl Recovered {
    /// With nothing in the journal yet.
    pub fn new(id: u64, state: FileState) -> Self {
        Self { id, mtime: state.base.mtime as i64, state, extents: Extents::default(), rebooted: false, named_at: None }
    }
}

fn damage(number: u64, problem: &str) -> io::Error {
    let advice = "to mount without the writes that it holds, move all tierfs-journal-* files elsewhere";
    io::Error::new(io::ErrorKind::InvalidData, format!("{} {problem}; {advice}", name(number)))
}

impl Journal {
    /// Whether there is a journal in the directory at `path`.
    pub fn exists(path: &std::path::Path) -> bool {
        let is_journal = |entry: std::fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(NAME.as_bytes());
        path.read_dir().is_ok_and(|entries| entries.flatten().any(is_journal))
    }

    pub fn open(dir: Arc<OwnDir>, size: u64) -> io::Result<(Self, Vec<Recovered>)> {
        let number = |name: &String| name.strip_prefix(NAME)?.parse().ok().filter(|number| *number < 1 << 31);
        let numbers: Vec<u64> = dir.names(NAME)?.iter().filter_map(number).collect();
        let (mut log, mut files) = (Log::default(), BTreeMap::new());
        let mut unsealed = None;
        for &number in &numbers {
            let (file, mut bytes) = (Arc::new(dir.open(&name(number), OFlags::RDWR)?), Vec::new());
            (&*file).read_to_end(&mut bytes)?;
            let contents = format::read(&bytes, sys::boot_id()).map_err(|fault| match fault {
                Fault::Version(version) => {
                    damage(number, &format!("is of format version {version}, and this tierfs reads 1 and 2"))
                }
                Fault::DamagedAt(place) => damage(number, &format!("is damaged at byte {place}")),
            })?;
            if number != log.next_number && !log.files.is_empty() {
                return Err(damage(log.next_number, "is missing"));
            }
            log.files.push_back((number, bytes.len() as u64));
            log.next_number = number + 1;
            let Some((_, last)) = contents.records.last() else { continue };
            if let Some((number, _, _, end)) = unsealed {
                return Err(damage(number, &format!("is damaged at byte {end}")));
            }
            let seal = (*last != Record::Seal).then(|| format::seal_for(&bytes, contents.end)).flatten();
            unsealed = seal.map(|seal| (number, file.clone(), seal, contents.end));
            for (place, record) in contents.records {
                let at = (number << 32 | place as u64, &file);
                apply(&mut files, record, at, contents.boot != sys::boot_id())
                    .ok_or_else(|| damage(number, "has a write to no file"))?;
            }
        }
        // Later files may now follow it. The torn tail goes first, so that nothing of it is ever read.
        if let Some((_, file, seal, end)) = unsealed {
            file.set_len(end as u64)?;
            file.sync_all()?;
            super::crash_point("trimmed");
            file.write_all_at(&seal, end as u64)?;
            file.sync_all()?;
        }
        let weight = AtomicU64::new(log.files.iter().map(|(_, weight)| weight).sum());
        let journal = Self { dir, size, log: Mutex::new(log), weight, syncing: Mutex::new(()) };
        Ok((
            journal,
            files.into_values().filter(|file: &Recovered| file.extents.bytes > 0 || file.state.has_name()).collect(),
        ))
    }
}

fn apply(
    files: &mut BTreeMap<u64, Recovered>,
    record: Record<'_>,
    at: (u64, &Arc<std::fs::File>),
    rebooted: bool,
) -> Option<()> {
    match record {
        Record::State(id, state) => {
            let file = files.entry(id).or_insert_with(|| Recovered::new(id, (*state).clone()));
            if state.done_before != file.state.done_before {
                file.extents.drop_before(state.done_before);
            }
            (file.named_at, file.state, file.rebooted) = (state.has_name().then_some(at.0), *state, rebooted);
        }
        Record::Write { id, offset, mtime, data } => {
            let (file, bytes) = (files.get_mut(&id)?, offset..offset + data.len() as u64);
            if !bytes.is_empty() {
                file.extents.insert(Extent { bytes, position: at.0 + PREAMBLE as u64, file: at.1.clone() });
            }
            file.mtime = mtime;
        }
        Record::Seal => {}
    }
    Some(())
}
