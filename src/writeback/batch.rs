//! Writing a pending file's extents to its tier, in batches that each fit a deadline.

use std::sync::Arc;

use super::journal::{Extent, crash_point};
use super::open_file::OpenFile;
use super::pending::Pending;
use super::plan::Failure;
use super::state::Event;
use super::store::{Store, on_tier};
use crate::backend::Attr;
use crate::base::{Result, errno};
use crate::runtime::Class;

const MAX_BATCH_EXTENTS: usize = 256;
/// A batch ends with the extent that takes it to this size.
const MAX_BATCH_BYTES: u64 = 4 << 20;

struct Batch {
    store: Arc<Store>,
    pending: Arc<Pending>,
    open: OpenFile,
    extents: Vec<Extent>,
    durably: bool,
    /// The last batch also sets the mtime and syncs the file.
    is_last: bool,
}

/// Writes `extents`, which are in the order of their offsets. Returns the file's attributes afterwards.
pub async fn write_extents(
    store: &Arc<Store>,
    pending: &Arc<Pending>,
    open: &OpenFile,
    mut extents: &[Extent],
    durably: bool,
) -> Result<Attr, Failure> {
    loop {
        let (mut count, mut bytes) = (0, 0);
        while count < extents.len().min(MAX_BATCH_EXTENTS) && bytes < MAX_BATCH_BYTES {
            bytes += extents[count].len();
            count += 1;
        }
        let (first, rest) = extents.split_at(count);
        let (store, pending, is_last) = (store.clone(), pending.clone(), rest.is_empty());
        let batch = Batch { store, pending, open: open.clone(), extents: first.to_vec(), durably, is_last };
        let attr = on_tier(&open.tree, Class::Long, move |_| batch.run()).await?;
        if is_last {
            return Ok(attr);
        }
        extents = rest;
    }
}

/// These block.
impl Batch {
    fn run(&self) -> Result<Attr, Failure> {
        let outcome = self.write();
        match &outcome {
            Ok(attr) => self.store.tell(&self.pending, Event::BatchWritten { attr }),
            Err(Failure::Conflict) => {}
            Err(Failure::Error(_)) => {
                let attr = self.open.file.stat_from_server()?;
                let is_synced = self.open.file.fd()?.sync(false).is_ok();
                self.store.send(&self.pending, Event::BatchFailed { attr: &attr, is_synced })?;
            }
        }
        outcome
    }

    fn write(&self) -> Result<Attr, Failure> {
        let (file, trust) = (&self.open.file, self.open.file.trust());
        self.store.send(&self.pending, Event::BatchChecked { attr: &file.stat_from_server()?, trust })?;
        let has_work = self.pending.lock().state.has_work();
        for run in self.extents.chunk_by(|a, b| a.bytes.end == b.bytes.start) {
            self.write_run(run)?;
        }
        if self.is_last && has_work {
            self.conclude(trust.is_remote)?;
        }
        Ok(file.stat_from_server()?)
    }

    /// Writes adjacent extents as one.
    fn write_run(&self, run: &[Extent]) -> Result<(), Failure> {
        let offset = run[0].bytes.start;
        let mut data = vec![0; run.iter().map(Extent::len).sum::<u64>() as usize];
        run.iter().try_for_each(|extent| extent.read_into(&mut data, offset))?;
        let mut written = 0;
        while written < data.len() {
            self.store.about_to_touch(&self.pending, self.durably)?;
            crash_point("noted");
            written += self.open.cached.write_destaged(&self.open.file, offset + written as u64, &data[written..])?;
            crash_point("written");
        }
        Ok(())
    }

    /// Gives the file the mtime of its last write, and syncs the file if it must be durable.
    fn conclude(&self, is_remote: bool) -> Result<(), Failure> {
        let OpenFile { file, cached, .. } = &self.open;
        // A tier reports a failed write only once, and the write may be one that a program made past the journal. So
        // the program's next fsync must fail too.
        let passed_on = |outcome: Result<()>| outcome.inspect_err(|_| cached.lose_writes());
        // A server sets the mtime when it gets the bytes, so the bytes must get there first.
        if is_remote {
            passed_on(file.fd()?.flush())?;
        }
        self.store.about_to_touch(&self.pending, self.durably)?;
        let mtime = self.pending.lock().state.mtime();
        match cached.set_mtime(file, mtime) {
            // Only a file's owner may set its times.
            Ok(()) | Err(errno!(PERM | ACCESS)) => crash_point("stamped"),
            Err(error) => return Err(error.into()),
        }
        if self.durably {
            passed_on(file.fd()?.sync(false))?;
        }
        crash_point("synced");
        Ok(())
    }
}
