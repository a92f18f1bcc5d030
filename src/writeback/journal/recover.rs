//! Reading the journal that an earlier daemon has left. A crash in the middle of this loses nothing.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use super::crash::crash_point;
use super::extents::{Extent, Extents};
use super::format::{self, Base, FILE_PREFIX, Fault, FileRecord, PREAMBLE_LEN, Position, Record, file_name, position};
use crate::backend::{Backend, Descriptor, OFlags, PrivateDir};
use crate::base::{Errno, Error, Result};
use crate::runtime::boot_id;

/// A file with writes, or with a change of its name, that may not have reached its tier.
pub struct Recovered {
    pub id: u64,
    pub record: FileRecord,
    pub extents: Extents,
    /// Of the last write, in nanoseconds.
    pub mtime: i64,
    /// The machine has restarted since the record was written.
    pub is_from_earlier_boot: bool,
    /// Where the record is, if the journal answers for the file's name.
    pub name_position: Option<Position>,
}

/// The number and the length of each journal file, oldest first.
pub(super) type FileList = VecDeque<(u64, u64)>;

/// The last journal file with records, if a crash has left it without a seal.
struct Unsealed {
    number: u64,
    file: Arc<dyn Descriptor>,
    /// Where its whole records end, and the seal that belongs there.
    end: u64,
    seal: Vec<u8>,
}

fn damage(number: u64, problem: &str) -> Error {
    let advice = "to mount without the writes that it holds, move all tierfs-journal-* files elsewhere";
    Error::because(Errno::BADMSG, format!("{} {problem}; {advice}", file_name(number)))
}

/// Whether there is a journal in the directory at `path`.
pub fn journal_exists(backend: &dyn Backend, path: &Path) -> bool {
    PrivateDir::open(backend, path).and_then(|dir| dir.names(FILE_PREFIX)).is_ok_and(|names| !names.is_empty())
}

/// Reads every journal file in `dir`, and seals the last so that new files can follow it.
pub(super) fn read(dir: &PrivateDir) -> Result<(FileList, Vec<Recovered>)> {
    let number_of = |name: &String| name.strip_prefix(FILE_PREFIX)?.parse().ok().filter(|number| *number < 1 << 31);
    let numbers: Vec<u64> = dir.names(FILE_PREFIX)?.iter().filter_map(number_of).collect();
    let (mut list, mut pending) = (FileList::new(), BTreeMap::new());
    let mut unsealed: Option<Unsealed> = None;
    for number in numbers {
        let file: Arc<dyn Descriptor> = dir.open_file(&file_name(number), OFlags::RDWR)?.into();
        let bytes = file.read_start(u64::MAX)?;
        let contents = format::read(&bytes, boot_id()).map_err(|fault| match fault {
            Fault::Version(version) => {
                damage(number, &format!("is of format version {version}, and this tierfs reads 1 to 3"))
            }
            Fault::DamagedAt(offset) => damage(number, &format!("is damaged at byte {offset}")),
        })?;
        if let Some(expected) = list.back().map(|(last, _)| last + 1).filter(|expected| *expected != number) {
            return Err(damage(expected, "is missing"));
        }
        list.push_back((number, bytes.len() as u64));
        let Some((_, last)) = contents.records.last() else { continue };
        // Records follow in this file, so the earlier file had been sealed, and has lost its end.
        if let Some(Unsealed { number, end, .. }) = unsealed {
            return Err(damage(number, &format!("is damaged at byte {end}")));
        }
        let seal = (*last != Record::Seal).then(|| format::seal_for(&bytes, contents.end)).flatten();
        unsealed = seal.map(|seal| Unsealed { number, file: file.clone(), end: contents.end as u64, seal });
        for (offset, record) in contents.records {
            replay(&mut pending, record, position(number, offset), &file, contents.boot != boot_id())
                .ok_or_else(|| damage(number, "has a write to no file"))?;
        }
    }
    // The torn tail is cut off durably before the seal is written, so that no part of the tail is ever read.
    if let Some(Unsealed { file, end, seal, .. }) = unsealed {
        file.truncate(end)?;
        file.sync(false)?;
        crash_point("trimmed");
        file.write_all_at(end, &seal)?;
        file.sync(false)?;
    }
    mark_replaced(&mut pending);
    let has_work = |file: &Recovered| !file.extents.is_empty() || file.record.has_journaled_name();
    Ok((list, pending.into_values().filter(has_work).collect()))
}

/// A rename's record comes before the one that says that the file which it replaces is unlinked. A crash may have come
/// between the two.
fn mark_replaced(pending: &mut BTreeMap<u64, Recovered>) {
    let identity = |record: &FileRecord, base: &Base| (record.tier.clone(), record.path.clone(), base.inode, base.born);
    let renames = pending.values().filter_map(|file| Some((file, file.record.renamed.as_ref()?.replaced?)));
    let replaced: BTreeMap<_, _> =
        renames.map(|(file, base)| (identity(&file.record, &base), file.name_position)).collect();
    for file in pending.values_mut().filter(|file| !file.record.removed) {
        if let Some(position) = replaced.get(&identity(&file.record, &file.record.base)) {
            file.record.removed = !file.extents.is_empty() || file.record.made.is_some();
            file.name_position = file.name_position.or(*position);
        }
    }
}

/// Applies the `record` at position `at` of the journal file `source`. `None` for a write to an unknown file.
fn replay(
    pending: &mut BTreeMap<u64, Recovered>,
    record: Record<'_>,
    at: Position,
    source: &Arc<dyn Descriptor>,
    is_from_earlier_boot: bool,
) -> Option<()> {
    match record {
        Record::File(id, record) => {
            let file = pending.entry(id).or_insert_with(|| Recovered {
                id,
                record: (*record).clone(),
                extents: Extents::default(),
                mtime: record.base.mtime as i64,
                is_from_earlier_boot,
                name_position: None,
            });
            if record.done_before != file.record.done_before {
                file.extents.drop_before(record.done_before);
            }
            file.name_position = record.has_journaled_name().then_some(at);
            file.record = *record;
            file.is_from_earlier_boot = is_from_earlier_boot;
        }
        Record::Write { id, offset, mtime, data } => {
            let (file, bytes) = (pending.get_mut(&id)?, offset..offset + data.len() as u64);
            if !bytes.is_empty() {
                file.extents.insert(Extent { bytes, position: at + PREAMBLE_LEN as u64, file: source.clone() });
            }
            file.mtime = mtime;
        }
        Record::Truncate { id, size, mtime } => {
            let file = pending.get_mut(&id)?;
            file.extents.truncate(at, size);
            file.mtime = mtime;
        }
        Record::Seal => {}
    }
    Some(())
}
