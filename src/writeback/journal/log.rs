//! Appending to the journal, syncing it, and deleting its old files. Everything here blocks on the SSD.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::crash::crash_point;
use super::extents::Extent;
use super::format::{FileRecord, HEADER_LEN, Header, PREAMBLE_LEN, Position, Record, file_name, position};
use super::recover::{self, Recovered};
use crate::backend::{Descriptor, OFlags, PrivateDir};
use crate::base::{Errno, Error, PAGE, Result};
use crate::runtime::sync::Mutex;
use crate::runtime::{boot_id, random};

const RESCUED_PREFIX: &str = "tierfs-rescued-";
/// Zeros are written at least this far ahead of the last record. A sync then seldom changes the file's size, which
/// would take the SSD twice as long. And on a full SSD, there is still room to note that writes have been destaged.
const RESERVE: usize = 256 << 10;
/// A position has 32 bits for the offset in a journal file.
const MAX_FILE_WEIGHT: u64 = 1 << 28;

pub struct Journal {
    dir: Arc<PrivateDir>,
    /// The limit on the journal's weight.
    pub size: u64,
    log: Mutex<Log>,
    /// The bytes in all journal files, where a small write counts as a page. That also bounds the extents' memory.
    weight: AtomicU64,
    /// Held across a sync, so that one sync serves all who are waiting.
    syncing: Mutex<()>,
}

struct Log {
    /// The number and the weight of each journal file, oldest first.
    files: VecDeque<(u64, u64)>,
    next_number: u64,
    tail: Option<Tail>,
    /// A sync has failed, so earlier records may be lost whatever later syncs say. Only a new mount mends that.
    is_broken: bool,
}

/// The journal file that is being appended to. The lengths are in bytes from its start.
struct Tail {
    number: u64,
    file: Arc<dyn Descriptor>,
    header: Header,
    records_len: usize,
    synced_len: usize,
    zeroed_len: usize,
}

impl Tail {
    fn position(&self) -> Position {
        position(self.number, self.records_len)
    }

    /// Makes sure that the reserve is left after `len` more bytes.
    fn make_room(&mut self, len: usize) -> Result<()> {
        let end = self.records_len + len;
        if self.zeroed_len < end + RESERVE {
            let from = self.zeroed_len.max(self.records_len);
            self.file.write_all_at(from as u64, &vec![0; end + 2 * RESERVE - from])?;
            self.zeroed_len = end + 2 * RESERVE;
        }
        Ok(())
    }

    fn append(&mut self, record: &Record<'_>) -> Result<Position> {
        let (bytes, position) = (self.header.frame(record, self.records_len, self.synced_len), self.position());
        self.file.write_all_at(self.records_len as u64, &bytes)?;
        self.records_len += bytes.len();
        Ok(position)
    }
}

fn broken() -> Error {
    Error::because(Errno::IO, "an earlier sync of the journal failed; remount the pool")
}

impl Journal {
    /// Opens the journal in `dir`, and returns with it the files that an earlier daemon has left pending.
    pub fn open(dir: Arc<PrivateDir>, size: u64) -> Result<(Self, Vec<Recovered>)> {
        let (files, recovered) = recover::read(&dir)?;
        let next_number = files.back().map_or(0, |(number, _)| number + 1);
        let weight = AtomicU64::new(files.iter().map(|(_, weight)| weight).sum());
        let log = Mutex::new(Log { files, next_number, tail: None, is_broken: false });
        Ok((Self { dir, size, log, weight, syncing: Mutex::new(()) }, recovered))
    }

    pub fn weight(&self) -> u64 {
        self.weight.load(Ordering::Relaxed)
    }

    pub fn is_half_full(&self) -> bool {
        self.weight() > self.size / 2
    }

    pub fn is_broken(&self) -> bool {
        self.log.lock().is_broken
    }

    /// The next record will be at this position or a later one.
    pub fn position(&self) -> Position {
        let log = self.log.lock();
        log.tail.as_ref().map_or(position(log.next_number, 0), Tail::position)
    }

    /// Notes a destage's progress on the file `id`. The record goes into the reserve, and has no weight.
    pub fn append_record(&self, id: u64, record: FileRecord) -> Result<()> {
        self.tail(&mut self.log.lock(), false)?.append(&Record::File(id, record.into())).map(drop)
    }

    /// Notes the creation or unlinking of the file `id`, and returns the record's position.
    pub fn append_name(&self, id: u64, record: FileRecord, recorded_in: &mut Option<u64>) -> Result<Position> {
        self.append_weighed(0, |tail| {
            let position = tail.append(&Record::File(id, record.into()))?;
            *recorded_in = Some(tail.number);
            Ok(position)
        })
    }

    /// Appends a write to the file `id`. `recorded_in` is the last journal file that has had the file's `record`. Each
    /// journal file needs the record, since older ones are deleted.
    pub fn append_write(
        &self,
        id: u64,
        record: &FileRecord,
        recorded_in: &mut Option<u64>,
        offset: u64,
        mtime: i64,
        data: &[u8],
    ) -> Result<Extent> {
        self.append_weighed(data.len(), |tail| {
            if *recorded_in != Some(tail.number) {
                tail.append(&Record::File(id, record.clone().into()))?;
                *recorded_in = Some(tail.number);
            }
            let position = tail.append(&Record::Write { id, offset, mtime, data })? + PREAMBLE_LEN as u64;
            Ok(Extent { bytes: offset..offset + data.len() as u64, position, file: tail.file.clone() })
        })
    }

    /// Makes room for `len` bytes of data, has `append` write them, and counts their weight.
    fn append_weighed<T>(&self, len: usize, append: impl FnOnce(&mut Tail) -> Result<T>) -> Result<T> {
        let log = &mut *self.log.lock();
        if log.is_broken {
            return Err(broken());
        }
        let tail = self.tail(log, true)?;
        tail.make_room(len)?;
        let (output, weight) = (append(tail)?, PAGE.max(len as u64 + 64));
        if let Some((_, file_weight)) = log.files.back_mut() {
            *file_weight += weight;
        }
        self.weight.fetch_add(weight, Ordering::Relaxed);
        Ok(output)
    }

    /// The file to append to. A new one is started if there is none or, with `may_start_next`, if the present one has
    /// an eighth of the journal's size.
    fn tail<'a>(&self, log: &'a mut Log, may_start_next: bool) -> Result<&'a mut Tail> {
        let max_weight = (self.size / 8).min(MAX_FILE_WEIGHT);
        let is_full = may_start_next && log.files.back().is_some_and(|(_, weight)| *weight >= max_weight);
        match log.tail.take() {
            Some(tail) if !is_full => return Ok(log.tail.insert(tail)),
            tail => log.tail = tail,
        }
        // Recovery ignores a file with no record, so the new file can be made before the old one is sealed.
        let (number, header) = (log.next_number, Header { nonce: random(), boot: boot_id() });
        let file = self.dir.replace(&file_name(number), &header.encode())?.into();
        if let Some(old) = &mut log.tail {
            old.append(&Record::Seal)?;
            old.file.sync(true).inspect_err(|_| log.is_broken = true)?;
        }
        log.next_number += 1;
        log.files.push_back((number, 0));
        let len = HEADER_LEN;
        Ok(log.tail.insert(Tail { number, file, header, records_len: len, synced_len: len, zeroed_len: len }))
    }

    /// Makes all records so far durable.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.position();
        let _syncing = self.syncing.lock();
        let log = self.log.lock();
        if log.is_broken {
            return Err(broken());
        }
        let Some(tail) = log.tail.as_ref().filter(|tail| position(tail.number, tail.synced_len) < wanted) else {
            return Ok(());
        };
        let (file, number, len) = (tail.file.clone(), tail.number, tail.records_len);
        drop(log);
        let outcome = file.sync(true);
        let mut log = self.log.lock();
        log.is_broken |= outcome.is_err();
        if let Some(tail) = log.tail.as_mut().filter(|tail| tail.number == number && outcome.is_ok()) {
            tail.synced_len = len;
        }
        outcome
    }

    /// Deletes the journal files that hold nothing from the position `needed` on. The file that is being appended to
    /// goes only with `even_last`. The oldest goes first, since a later file may say that its writes are destaged.
    pub fn release(&self, needed: Position, even_last: bool) -> Result<()> {
        let mut is_synced = false;
        loop {
            let mut log = self.log.lock();
            let Some(&(number, weight)) = log.files.front() else { return Ok(()) };
            let is_needed = match log.tail.as_ref().filter(|tail| tail.number == number) {
                Some(tail) => !even_last || tail.position() > needed,
                None => position(number + 1, 0) > needed,
            };
            if is_needed {
                return Ok(());
            }
            // A write in this file may be unneeded only because a later write covers it. The later one must be durable.
            if !is_synced {
                drop(log);
                self.sync()?;
                is_synced = true;
                continue;
            }
            self.dir.remove(&file_name(number))?;
            crash_point("released");
            log.tail.take_if(|tail| tail.number == number);
            log.files.pop_front();
            self.weight.fetch_sub(weight, Ordering::Relaxed);
        }
    }

    /// Sets aside writes that cannot be applied: each at its offset in a sparse file, beside a text file that starts
    /// with `about`. Returns the sparse file's name.
    pub fn rescue(&self, id: u64, extents: &[Extent], about: &str) -> Result<String> {
        let name = format!("{RESCUED_PREFIX}{id:016x}");
        let file = self.dir.open_file(&name, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        let mut note = format!("{about}\n{name} holds these ranges of it, as an offset and a length in bytes:\n");
        for run in extents.chunk_by(|a, b| a.bytes.end == b.bytes.start) {
            let _ = writeln!(note, "{} {}", run[0].bytes.start, run.iter().map(Extent::len).sum::<u64>());
        }
        for extent in extents {
            let mut bytes = vec![0; extent.len() as usize];
            extent.read_into(&mut bytes, extent.bytes.start)?;
            file.write_all_at(extent.bytes.start, &bytes)?;
        }
        file.sync(false)?;
        self.dir.replace(&format!("{name}.txt"), note.as_bytes()).map(|_| name)
    }

    /// The names of the sparse files that `rescue` has made and the user has not deleted.
    pub fn rescued(&self) -> Vec<String> {
        self.dir.names(RESCUED_PREFIX).unwrap_or_default().into_iter().filter(|name| !name.contains('.')).collect()
    }
}
