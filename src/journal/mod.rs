//! The write-back journal: a sequence of files beside the SSD cache, appended to and deleted from the front.
//!
//! Until a write is destaged, this is its only copy. Everything here blocks on the SSD.

mod extents;
mod format;
mod recover;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::fs::OFlags;

pub use extents::{Extent, Extents};
pub use format::{Base, FileState, Position};
pub use recover::Recovered;

use crate::base::own_dir::OwnDir;
use crate::base::{PAGE, sys};
use format::{HEADER, Header, PREAMBLE, Record};

const NAME: &str = "tierfs-journal-";
pub const RESCUED: &str = "tierfs-rescued-";
/// Zeros are written this far ahead. A sync then seldom changes the file's size, which takes the SSD twice as long.
/// And on a full SSD, there is still room to note that writes have been destaged.
const RESERVE: usize = 256 << 10;

pub struct Journal {
    dir: Arc<OwnDir>,
    /// The most that it may weigh.
    pub size: u64,
    log: Mutex<Log>,
    /// Of all its files. A small write weighs a page, which bounds the memory that the extents take.
    weight: AtomicU64,
    /// Held across a sync, so that one serves all who wait.
    syncing: Mutex<()>,
}

#[derive(Default)]
struct Log {
    /// Each file's number and weight, oldest first.
    files: VecDeque<(u64, u64)>,
    next_number: u64,
    tail: Option<Tail>,
    /// A sync has failed, so what was written before may be lost whatever later ones say. Only a new mount mends it.
    broken: bool,
}

struct Tail {
    number: u64,
    file: Arc<File>,
    header: Header,
    end: usize,
    synced: usize,
    zeroed: usize,
}

fn name(number: u64) -> String {
    format!("{NAME}{number:010}")
}

/// Ends the process here if `TIERFS_CRASH_AT` names this step. Only builds for testing look.
pub fn crash_point(step: &str) {
    if cfg!(debug_assertions) && std::env::var_os("TIERFS_CRASH_AT").is_some_and(|wanted| wanted == step) {
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}

impl Tail {
    fn position(&self) -> Position {
        self.number << 32 | self.end as u64
    }

    /// Makes sure of the reserve beyond `len` more bytes.
    fn make_room(&mut self, len: usize) -> io::Result<()> {
        let end = self.end + len;
        if self.zeroed < end + RESERVE {
            let from = self.zeroed.max(self.end);
            self.file.write_all_at(&vec![0; end + 2 * RESERVE - from], from as u64)?;
            self.zeroed = end + 2 * RESERVE;
        }
        Ok(())
    }

    fn append(&mut self, record: &Record<'_>) -> io::Result<Position> {
        let (bytes, position) = (self.header.frame(record, self.end, self.synced), self.position());
        self.file.write_all_at(&bytes, self.end as u64)?;
        self.end += bytes.len();
        Ok(position)
    }
}

impl Journal {
    pub fn weight(&self) -> u64 {
        self.weight.load(Ordering::Relaxed)
    }

    pub fn is_broken(&self) -> bool {
        self.log.lock().broken
    }

    /// Where the next record will be, or before.
    pub fn position(&self) -> Position {
        let log = self.log.lock();
        log.tail.as_ref().map_or(log.next_number << 32, Tail::position)
    }

    pub fn note_state(&self, id: u64, state: &FileState) -> io::Result<()> {
        self.tail(&mut self.log.lock(), false)?.append(&Record::State(id, state.clone().into())).map(drop)
    }

    /// Like `note_state`, for a state that has to be kept. Returns its position.
    pub fn note_name(&self, id: u64, state: &FileState, introduced: &mut Option<u64>) -> io::Result<Position> {
        self.add(0, |tail| {
            let position = tail.append(&Record::State(id, state.clone().into()))?;
            *introduced = Some(tail.number);
            Ok(position)
        })
    }

    /// `introduced` is the last journal file that has had the `state`. Each needs it, since older ones are deleted.
    pub fn write(
        &self,
        id: u64,
        state: &FileState,
        introduced: &mut Option<u64>,
        offset: u64,
        mtime: i64,
        data: &[u8],
    ) -> io::Result<Extent> {
        self.add(data.len(), |tail| {
            if *introduced != Some(tail.number) {
                tail.append(&Record::State(id, state.clone().into()))?;
                *introduced = Some(tail.number);
            }
            let position = tail.append(&Record::Write { id, offset, mtime, data })? + PREAMBLE as u64;
            Ok(Extent { bytes: offset..offset + data.len() as u64, position, file: tail.file.clone() })
        })
    }

    /// Makes room for `len` bytes of new work, which `append` brings, and counts their weight.
    fn add<T>(&self, len: usize, append: impl FnOnce(&mut Tail) -> io::Result<T>) -> io::Result<T> {
        let log = &mut *self.log.lock();
        if log.broken {
            return Err(rustix::io::Errno::IO.into());
        }
        let tail = self.tail(log, true)?;
        tail.make_room(len)?;
        let (output, weight) = (append(tail)?, PAGE.max(len as u64 + 64));
        log.files.back_mut().into_iter().for_each(|(_, total)| *total += weight);
        self.weight.fetch_add(weight, Ordering::Relaxed);
        Ok(output)
    }

    /// Starts a new file if there is none, or if `may_roll` and this one has an eighth of the size.
    fn tail<'a>(&self, log: &'a mut Log, may_roll: bool) -> io::Result<&'a mut Tail> {
        let is_full = may_roll && log.files.back().is_some_and(|(_, weight)| *weight >= (self.size / 8).min(1 << 28));
        match log.tail.take() {
            Some(tail) if !is_full => return Ok(log.tail.insert(tail)),
            tail => log.tail = tail,
        }
        // Until it has a record, the new file does not count.
        let header = Header { nonce: fastrand::u64(..), boot: sys::boot_id() };
        let number = log.next_number;
        let file = Arc::new(self.dir.replace(&name(number), &header.encode())?);
        if let Some(old) = &mut log.tail {
            old.append(&Record::Seal)?;
            old.file.sync_data().inspect_err(|_| log.broken = true)?;
        }
        log.next_number += 1;
        log.files.push_back((number, 0));
        Ok(log.tail.insert(Tail { number, file, header, end: HEADER, synced: HEADER, zeroed: HEADER }))
    }

    /// Makes all that has been appended durable.
    pub fn sync(&self) -> io::Result<()> {
        let (wanted, _syncing) = (self.position(), self.syncing.lock());
        let log = self.log.lock();
        if log.broken {
            return Err(rustix::io::Errno::IO.into());
        }
        let behind = log.tail.as_ref().filter(|tail| tail.number << 32 | (tail.synced as u64) < wanted);
        let Some((file, number, end)) = behind.map(|tail| (tail.file.clone(), tail.number, tail.end)) else {
            return Ok(());
        };
        drop(log);
        let outcome = file.sync_data();
        let mut log = self.log.lock();
        log.broken |= outcome.is_err();
        log.tail.iter_mut().filter(|tail| tail.number == number && outcome.is_ok()).for_each(|tail| tail.synced = end);
        outcome
    }

    /// Deletes the files that hold nothing from `needed` on. Oldest first, since a later one may say that an
    /// earlier one's writes are done. The last goes too if `idle`.
    pub fn release(&self, needed: Position, idle: bool) -> io::Result<()> {
        let mut is_synced = false;
        loop {
            let mut log = self.log.lock();
            let Some(&(number, weight)) = log.files.front() else { return Ok(()) };
            let is_tail = log.tail.as_ref().filter(|tail| tail.number == number);
            if is_tail.map_or(number >= needed >> 32, |tail| !idle || tail.position() > needed) {
                return Ok(());
            }
            // A write in it may be unneeded only because a later one has covered it.
            if !std::mem::replace(&mut is_synced, true) {
                drop(log);
                self.sync()?;
                continue;
            }
            self.dir.remove(&name(number))?;
            crash_point("released");
            log.tail.take_if(|tail| tail.number == number);
            log.files.pop_front();

            self.weight.fetch_sub(weight, Ordering::Relaxed);
        }
    }

    /// Saves writes that cannot be applied, each at its offset in a sparse file, with a note beside it.
    pub fn rescue(&self, id: u64, extents: &[Extent], about: &str) -> io::Result<String> {
        let name = format!("{RESCUED}{id:016x}");
        let (file, mut note) = (self.dir.open(&name, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?, Vec::new());
        writeln!(note, "{about}\n{name} holds these ranges of it, as an offset and a length in bytes:")?;
        for run in extents.chunk_by(|a, b| a.bytes.end == b.bytes.start) {
            writeln!(note, "{} {}", run[0].bytes.start, run.iter().map(Extent::len).sum::<u64>())?;
        }
        for extent in extents {
            let mut bytes = vec![0; extent.len() as usize];
            extent.read_into(&mut bytes, extent.bytes.start)?;
            file.write_all_at(&bytes, extent.bytes.start)?;
        }
        file.sync_all()?;
        self.dir.replace(&format!("{name}.txt"), &note).map(|_| name)
    }

    /// The names of the rescued files that are still there.
    pub fn rescued(&self) -> Vec<String> {
        self.dir.names(RESCUED).unwrap_or_default().into_iter().filter(|name| !name.contains('.')).collect()
    }
}
