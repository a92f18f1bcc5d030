//! Appending to the journal, syncing it, and deleting its old files. Everything here blocks on the SSD.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::crash::crash_point;
use super::extents::Extent;
use super::format::{self, FileRecord, HEADER_LEN, Header, PREAMBLE_LEN, Position, Record, file_name, position};
use super::recover::{self, Recovered};
use crate::backend::{Descriptor, PrivateDir};
use crate::base::{Errno, Error, PAGE, Result};
use crate::runtime::sync::Mutex;
use crate::runtime::{boot_id, random};

/// Zeros are written this far ahead of the last record, or less far in a small journal. A sync then seldom changes the
/// file's size, which would take the SSD twice as long.
const MAX_ZEROS_AHEAD: u64 = 256 << 10;
/// How many records a file may need, beyond its writes, before it is no longer pending.
const RECORDS_FOR_A_FILE: u64 = 4;
/// A position has 32 bits for the offset in a journal file.
const MAX_FILE_WEIGHT: u64 = 1 << 28;

pub struct Journal {
    dir: Arc<PrivateDir>,
    /// The limit on the bytes in all journal files.
    pub size: u64,
    log: Mutex<Log>,
    /// The bytes in all journal files, where a small write counts as a page. That also bounds the extents' memory.
    weight: AtomicU64,
    promised: Arc<AtomicU64>,
    /// Held across a sync, so that one sync serves all who are waiting.
    syncing: Mutex<()>,
}

struct Log {
    /// The number and the weight of each journal file, oldest first.
    files: VecDeque<(u64, u64)>,
    next_number: u64,
    tail: Option<Tail>,
    /// A sync has failed, so earlier records may be lost whatever later syncs say. See `mend`.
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
    /// An attempt to delete the file has failed, perhaps after the unlink. Recovery might never find a further record.
    may_be_unlinked: bool,
}

impl Tail {
    fn position(&self) -> Position {
        position(self.number, self.records_len)
    }

    /// Makes sure that `len` more bytes have been written as zeros, so that a full SSD cannot refuse them.
    fn make_room(&mut self, len: u64, ahead: u64) -> Result<()> {
        let (from, end) = (self.zeroed_len.max(self.records_len), self.records_len + len as usize);
        if from < end {
            self.file.write_all_at(from as u64, &vec![0; end + ahead as usize - from])?;
            self.zeroed_len = end + ahead as usize;
        }
        Ok(())
    }

    fn append(&mut self, record: &Record<'_>) -> Result<Position> {
        let (bytes, position) = (self.header.frame(record, self.records_len, self.synced_len), self.position());
        self.file.write_all_at(self.records_len as u64, &bytes)?;
        self.records_len += bytes.len();
        Ok(position)
    }

    fn append_record_once(&mut self, id: u64, record: &FileRecord, recorded_in: &mut Option<u64>) -> Result<()> {
        if *recorded_in != Some(self.number) {
            self.append(&Record::File(id, record.clone().into()))?;
            *recorded_in = Some(self.number);
        }
        Ok(())
    }

    /// If this fails, later records go over the seal.
    fn seal(&mut self) -> Result<()> {
        let len = self.records_len;
        let sealed = self.append(&Record::Seal).and_then(|_| self.file.sync(true));
        sealed.inspect_err(|_| self.records_len = len)?;
        // The zeros are of no more use, and do no harm if they stay.
        let _ = self.file.truncate(self.records_len as u64);
        Ok(())
    }
}

/// See `Journal::promise`.
pub struct Promise {
    total: Arc<AtomicU64>,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

fn broken() -> Error {
    Error::because(Errno::IO, "a sync of the journal has failed, and the SSD has not yet taken its records again")
}

impl Journal {
    /// Opens the journal in `dir`, and returns with it the files that an earlier daemon has left pending.
    pub fn open(dir: Arc<PrivateDir>, size: u64) -> Result<(Self, Vec<Recovered>)> {
        let (files, recovered) = recover::read(&dir)?;
        let next_number = files.back().map_or(0, |(number, _)| number + 1);
        let weight = AtomicU64::new(files.iter().map(|(_, weight)| weight).sum());
        let log = Mutex::new(Log { files, next_number, tail: None, is_broken: false });
        Ok((Self { dir, size, log, weight, promised: Arc::default(), syncing: Mutex::new(()) }, recovered))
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

    /// Keeps room, in the journal and on the SSD, for the records that it will take to destage a file.
    pub fn promise(&self, record: &FileRecord) -> Promise {
        let bytes = RECORDS_FOR_A_FILE * record.max_len();
        self.promised.fetch_add(bytes, Ordering::Relaxed);
        Promise { total: self.promised.clone(), bytes }
    }

    fn zeros_ahead(&self) -> u64 {
        MAX_ZEROS_AHEAD.min(self.size / 32)
    }

    /// Whether the journal's files would stay within its size with a write of `len` more bytes.
    pub fn has_room(&self, len: u64) -> bool {
        self.weight() + self.promised.load(Ordering::Relaxed) + len + PAGE + self.zeros_ahead() <= self.size
    }

    /// Notes a destage's progress on the file `id`. The record goes into the room that was promised to the file.
    pub fn append_record(&self, id: u64, record: FileRecord) -> Result<()> {
        self.append_promised(|tail| tail.append(&Record::File(id, record.into())).map(drop))
    }

    /// Notes a truncation of the file `id`, and returns its position. One that makes room on a full tier must not fail
    /// for lack of room here, so it `is_urgent`, and goes into the promised room.
    pub fn append_truncation(
        &self,
        id: u64,
        record: &FileRecord,
        recorded_in: &mut Option<u64>,
        (size, mtime): (u64, i64),
        is_urgent: bool,
    ) -> Result<Position> {
        let append = |tail: &mut Tail| {
            tail.append_record_once(id, record, recorded_in)?;
            tail.append(&Record::Truncate { id, size, mtime })
        };
        if is_urgent { self.append_promised(append) } else { self.append_weighed(0, append) }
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
            tail.append_record_once(id, record, recorded_in)?;
            let position = tail.append(&Record::Write { id, offset, mtime, data })? + PREAMBLE_LEN as u64;
            Ok(Extent { bytes: offset..offset + data.len() as u64, position, file: tail.file.clone() })
        })
    }

    /// Makes room for `len` bytes of data, and has `append` write them.
    fn append_weighed<T>(&self, len: usize, append: impl FnOnce(&mut Tail) -> Result<T>) -> Result<T> {
        let log = &mut *self.log.lock();
        if log.is_broken {
            return Err(broken());
        }
        if !self.has_room(len as u64) {
            return Err(Error::because(Errno::NOSPC, "the journal is full"));
        }
        let is_full = log.files.back().is_some_and(|(_, weight)| *weight >= (self.size / 8).min(MAX_FILE_WEIGHT));
        let room = self.promised.load(Ordering::Relaxed) + len as u64 + PAGE;
        match &mut log.tail {
            Some(tail) if !is_full && !tail.may_be_unlinked => tail.make_room(room, self.zeros_ahead())?,
            _ => self.start_file(log, room)?,
        }
        self.append_to_tail(log, PAGE, append)
    }

    fn append_promised<T>(&self, append: impl FnOnce(&mut Tail) -> Result<T>) -> Result<T> {
        let log = &mut *self.log.lock();
        if log.tail.as_ref().is_none_or(|tail| tail.may_be_unlinked) {
            self.start_file(log, 0)?;
        }
        self.append_to_tail(log, 0, append)
    }

    fn append_to_tail<T>(
        &self,
        log: &mut Log,
        min_weight: u64,
        append: impl FnOnce(&mut Tail) -> Result<T>,
    ) -> Result<T> {
        let (tail, (_, file_weight)) = log.tail.as_mut().zip(log.files.back_mut()).ok_or_else(broken)?;
        let (before, output) = (tail.records_len, append(tail)?);
        let weight = min_weight.max((tail.records_len - before) as u64);
        *file_weight += weight;
        self.weight.fetch_add(weight, Ordering::Relaxed);
        Ok(output)
    }

    /// Goes on in a new file, which has `room`. If that fails, the present file stays in use.
    fn start_file(&self, log: &mut Log, room: u64) -> Result<()> {
        // Recovery ignores a file with no record, so the new file can be made before the old one is sealed.
        let (number, header, len) = (log.next_number, Header { nonce: random(), boot: boot_id() }, HEADER_LEN);
        let file = self.dir.replace(&file_name(number), &header.encode())?.into();
        let mut new =
            Tail { number, file, header, records_len: len, synced_len: len, zeroed_len: len, may_be_unlinked: false };
        let prepared = if room > 0 { new.make_room(room, self.zeros_ahead()) } else { Ok(()) };
        let sealed = prepared
            .and_then(|()| log.tail.iter_mut().try_for_each(|old| old.seal().inspect_err(|_| log.is_broken = true)));
        sealed.inspect_err(|_| drop(self.dir.remove(&file_name(number))))?;
        log.next_number += 1;
        log.files.push_back((number, 0));
        log.tail = Some(new);
        Ok(())
    }

    /// Claims the promised room at once. Recovery has just freed as much, and the SSD may be full otherwise.
    pub fn claim_room(&self) {
        let room = self.promised.load(Ordering::Relaxed);
        if room > 0 {
            let _ = self.start_file(&mut self.log.lock(), room);
        }
    }

    /// After a failed sync, the kernel counts the pages as written although they are not. If it still has their bytes,
    /// writing those again and syncing them makes the journal whole.
    pub fn mend(&self) -> Result<()> {
        let log = &mut *self.log.lock();
        if let Some(tail) = log.tail.as_mut().filter(|_| log.is_broken) {
            let bytes = tail.file.read_start(tail.records_len as u64)?;
            format::read(&bytes, tail.header.boot)
                .ok()
                .filter(|contents| contents.end == tail.records_len)
                .ok_or_else(broken)?;
            tail.file.write_all_at(tail.synced_len as u64, &bytes[tail.synced_len..])?;
            tail.file.sync(true)?;
            tail.synced_len = tail.records_len;
            log::info!("the journal is whole again, after a failed sync");
        }
        log.is_broken = false;
        Ok(())
    }

    /// Makes all records so far durable.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.position();
        let _syncing = self.syncing.lock();
        self.mend()?;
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
            if let Some(tail) = log.tail.as_mut().filter(|tail| tail.number == number) {
                tail.may_be_unlinked = true;
            }
            self.dir.remove(&file_name(number))?;
            crash_point("released");
            log.tail.take_if(|tail| tail.number == number);
            log.files.pop_front();
            self.weight.fetch_sub(weight, Ordering::Relaxed);
        }
    }
}
