//! Writing a pending file's changes to its tier, in batches that each fit a deadline.
//!
//! Calls to the SSD and calls to the tier take turns. So a stalled SSD never holds up one of the tier's workers.

use std::sync::Arc;

use super::journal::{Changes, Extent, crash_point};
use super::open_file::OpenFile;
use super::pending::Pending;
use super::plan::Failure;
use super::state::Event;
use super::store::{Store, on_tier};
use crate::backend::Attr;
use crate::base::{Result, errno};
use crate::runtime::{Class, wall_clock};

const MAX_BATCH_EXTENTS: usize = 256;
/// A batch ends with the extent that takes it to this size.
const MAX_BATCH_BYTES: u64 = 4 << 20;

struct Batch {
    store: Arc<Store>,
    pending: Arc<Pending>,
    open: OpenFile,
    /// The first batch begins by cutting the file to this size.
    cut_to: Option<u64>,
    /// Each offset with the bytes that go there.
    runs: Vec<(u64, Vec<u8>)>,
    /// The last batch ends by giving the file this size, if any.
    end_at: Option<u64>,
    durably: bool,
    /// The last batch also sets the mtime and syncs the file.
    is_last: bool,
}

/// Why a file's changes go to its tier.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A destage that need be no more durable than a write past the journal.
    Destage,
    DurableDestage,
    /// The changes stay pending, and the tier need not sync them.
    WriteAhead,
}

/// Returns the file's attributes afterwards.
pub async fn write_changes(
    store: &Arc<Store>,
    pending: &Arc<Pending>,
    open: &OpenFile,
    changes: &Changes,
    purpose: Purpose,
) -> Result<Attr, Failure> {
    let attr = check(store, pending, open).await?;
    if !pending.lock().state.has_work() {
        return Ok(attr);
    }
    let (mut extents, mut is_first, durably) = (&changes.extents[..], true, purpose == Purpose::DurableDestage);
    loop {
        let (mut count, mut bytes) = (0, 0);
        while count < extents.len().min(MAX_BATCH_EXTENTS) && bytes < MAX_BATCH_BYTES {
            bytes += extents[count].len();
            count += 1;
        }
        let (first, rest) = extents.split_at(count);
        let runs = note_and_read(store, pending, first.to_vec(), purpose, is_first).await?;
        let (store, pending, is_last) = (store.clone(), pending.clone(), rest.is_empty());
        let cut_to = changes.cut.map(|cut| cut.kept).filter(|_| is_first);
        let end_at = changes.cut.filter(|cut| is_last && cut.size > cut.kept).map(|cut| cut.size);
        let batch = Batch { store, pending, open: open.clone(), cut_to, runs, end_at, durably, is_last };
        let attr = on_tier(&open.tree, Class::Long, move |_| batch.run()).await?;
        if is_last {
            return Ok(attr);
        }
        (extents, is_first) = (rest, false);
    }
}

/// Fails with a conflict if someone else has changed the file's bytes.
async fn check(store: &Arc<Store>, pending: &Arc<Pending>, open: &OpenFile) -> Result<Attr, Failure> {
    let (store, pending, file) = (store.clone(), pending.clone(), open.file.clone());
    let check = on_tier(&open.tree, Class::Change, move |tree| {
        let attr = match file.stat_from_server() {
            // A server says so of a file that has been deleted there, and also of all files if the share has gone.
            Err(errno!(NOENT | STALE))
                if tree.tier.fs.stat_from_server(&*tree.tier.fs.resolve("".as_ref())?).is_ok() =>
            {
                return Err(Failure::Conflict);
            }
            attr => attr?,
        };
        store.decide(&pending, Event::DestageChecked { attr: &attr, trust: file.trust() })?;
        Ok(attr)
    });
    check.await
}

/// Tells the journal that the file is about to change on its tier, and reads `extents`, joining adjacent ones.
async fn note_and_read(
    store: &Arc<Store>,
    pending: &Arc<Pending>,
    extents: Vec<Extent>,
    purpose: Purpose,
    is_first_batch: bool,
) -> Result<Vec<(u64, Vec<u8>)>> {
    let (pending, durably) = (pending.clone(), is_first_batch && purpose != Purpose::Destage);
    let read = store.on_ssd(if durably { Class::Long } else { Class::Change }, move |store| {
        match store.send(&pending, Event::Touching { now_nanos: wall_clock(), durably }) {
            Ok(()) => store.tell(&pending, Event::TouchingJournaled),
            // Without the note, a power cut could leave unsynced bytes on the tier that look like another program's.
            Err(failure) if purpose == Purpose::WriteAhead => return Err(failure),
            // It matters more that the writes reach their tier than that a crash on the way raises no false alarm.
            Err(Failure::Error(errno!(NOSPC | DQUOT))) => {}
            Err(_) if store.journal.is_broken() => {}
            Err(failure) => return Err(failure),
        }
        crash_point("noted");
        let read_run = |run: &[Extent]| {
            let (offset, mut data) = (run[0].bytes.start, vec![0; run.iter().map(Extent::len).sum::<u64>() as usize]);
            run.iter().try_for_each(|extent| extent.read_into(&mut data, offset))?;
            Ok((offset, data))
        };
        extents.chunk_by(|a, b| a.bytes.end == b.bytes.start).map(read_run).collect()
    });
    read.await
}

/// These block.
impl Batch {
    fn run(&self) -> Result<Attr, Failure> {
        let (file, outcome) = (&self.open.file, self.write());
        match &outcome {
            Ok(attr) => self.store.tell(&self.pending, Event::BatchWritten { attr }),
            // A server may yet move the times for what it has been sent.
            Err(_) if file.trust().is_remote => {}
            Err(_) if file.fd()?.sync(false).is_ok() => {
                self.store.tell(&self.pending, Event::BatchFailed { attr: &file.stat_from_server()? });
            }
            Err(_) => {}
        }
        Ok(outcome?)
    }

    fn write(&self) -> Result<Attr> {
        let OpenFile { file, cached, .. } = &self.open;
        self.cut_to.iter().try_for_each(|size| cached.truncate(file, *size))?;
        for (offset, data) in &self.runs {
            let mut written = 0;
            while written < data.len() {
                written += cached.write_destaged(file, offset + written as u64, &data[written..])?;
                crash_point("written");
            }
        }
        self.end_at.iter().try_for_each(|size| cached.truncate(file, *size))?;
        if self.is_last {
            self.conclude()?;
        }
        file.stat_from_server()
    }

    /// Gives the file the mtime of its last write, and syncs the file if it must be durable.
    fn conclude(&self) -> Result<()> {
        let OpenFile { file, cached, .. } = &self.open;
        // A tier reports a failed write only once, and the write may be one that a program made past the journal. So
        // the program's next fsync must fail too.
        let passed_on = |outcome: Result<()>| outcome.inspect_err(|_| cached.lose_writes());
        // A server sets the mtime when it gets the bytes, so the bytes must get there first.
        if file.trust().is_remote {
            passed_on(file.fd()?.flush())?;
        }
        let mtime = self.pending.lock().state.mtime();
        match cached.set_mtime(file, mtime) {
            // Only a file's owner may set its times.
            Ok(()) | Err(errno!(PERM | ACCESS)) => crash_point("stamped"),
            Err(error) => return Err(error),
        }
        if self.durably {
            passed_on(file.fd()?.sync(false))?;
        }
        crash_point("synced");
        Ok(())
    }
}
