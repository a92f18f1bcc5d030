//! Writes, and keeping the kernel's pages and sizes right across them.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::passthrough::OpenFile;
use super::reads::POLL_INTERVAL;
use super::state::Kernel;
use super::table::{Known, MAX_REPLY_DELAY};
use crate::backend::{Caller, FallocateFlags};
use crate::base::ranges::WHOLE_FILE;
use crate::base::{PAGE, Result, TTL};
use crate::files::Epoch;
use crate::files::change::WriteMode;
use crate::pool::{NodeId, open};
use crate::runtime::{Instant, sleep, task};

/// How long the answer to a write waits for a notice that the write itself may be holding up.
const BRIEF_WAIT: Duration = Duration::from_millis(5);

/// What a write's flags ask for.
#[derive(Clone, Copy, Default)]
pub struct WriteRequest {
    pub offset: u64,
    pub mode: WriteMode,
    /// The write is of a page that a mapping has changed, and no program waits for it.
    pub is_of_mapping: bool,
    /// The descriptor has `O_DIRECT`.
    pub has_direct_flag: bool,
    /// Set for `O_SYNC` and `O_DSYNC`, to whether the data alone must be durable.
    pub sync: Option<bool>,
}

/// The bytes of a write of which the kernel may have wrong pages.
struct StalePages {
    bytes: Range<u64>,
    /// The threads that have had some of those pages read in.
    fillers: Vec<u32>,
}

impl Kernel {
    /// Calls `answer` with the count of bytes written, in this thread or later in another.
    pub fn write(
        self: &Arc<Self>,
        open: &Arc<OpenFile>,
        how: WriteRequest,
        data: &[u8],
        answer: impl FnOnce(Result<usize>) + Send + 'static,
    ) {
        let mut writer = Caller::carried();
        if writer.uid == Caller::UNKNOWN_ID || how.is_of_mapping {
            writer = Caller { pid: writer.pid, ..open.opener };
        }
        let mode = WriteMode { append: how.mode.append && self.is_append(open, &how), ..how.mode };
        let epoch = open.handle.file.epoch_of_reads();

        let (kernel, written, len) = (self.clone(), open.clone(), data.len() as u64);
        let finish = move |outcome: Result<usize>| {
            let count = outcome.as_ref().map_or(0, |count| *count as u64);
            let stale = kernel.end_write(&written, &how, (len, count), writer.pid, epoch);
            let misplaced = if mode.append { kernel.end_append(&written, how.offset + count) } else { None };
            // After any other write, the kernel sends an fsync by itself.
            let sync = if written.is_direct && outcome.is_ok() { how.sync } else { None };
            if stale.is_none() && misplaced.is_none() && sync.is_none() {
                return answer(outcome);
            }
            task::spawn(writer.scope(async move {
                if let Some(stale) = stale {
                    kernel.drop_written_pages(&written, stale).await;
                    kernel.outwait_end_filler(written.handle.node).await;
                    kernel.end_change(&written, if count > 0 { how.offset + count } else { 0 });
                }
                if let Some(true_end) = misplaced {
                    kernel.show_append(&written, how.offset..how.offset + count, true_end).await;
                }
                match sync {
                    Some(data_only) => answer(written.handle.file.sync(data_only).await.and(outcome)),
                    None => answer(outcome),
                }
            }));
        };
        writer.enter(|| open::write(&self.pool, &open.handle, how.offset, data, mode, finish));
    }

    /// The kernel takes an append to have landed at the end that it knew, which another program may have moved.
    /// Returns the file's true end, if that is known and is not the `expected_end`.
    fn end_append(&self, open: &OpenFile, expected_end: u64) -> Option<u64> {
        let true_end = open.handle.file.file().take_end_after_append();
        if true_end >= expected_end
            && let Some(known) = self.table.lock().get(open.handle.node)
        {
            known.sizes.max_for_reads = true_end;
        }
        (true_end != 0 && true_end != expected_end).then_some(true_end)
    }

    /// Corrects the kernel, which takes an append to have landed at `expected`, although the file ends at `true_end`.
    async fn show_append(self: &Arc<Self>, open: &OpenFile, expected: Range<u64>, true_end: u64) {
        let (node, timeout) = (open.handle.node, if open.is_direct { TTL } else { BRIEF_WAIT });
        if true_end > expected.end {
            task::spawn_and_wait(timeout, self.clone().grow(node, expected.start..true_end)).await;
        } else {
            let landed_at = true_end.saturating_sub(expected.end - expected.start);
            let dropped = self.lanes.drop_pages(open.handle.file.tier().id, node, landed_at..WHOLE_FILE.end);
            task::timeout(timeout, dropped).await;
        }
    }

    /// Whether a write through a descriptor with `O_APPEND` belongs at the file's end, and not at its own offset.
    fn is_append(&self, open: &OpenFile, how: &WriteRequest) -> bool {
        // With `async_direct`, the parts of a large append come in any order, and nothing marks a request as such a part.
        let may_be_out_of_order = self.features().has_async_direct && (open.is_direct || how.has_direct_flag);
        if may_be_out_of_order && !open.handle.file.file().is_append_only {
            return false;
        }
        // The kernel puts an append at the end that it knows. Any other offset is from `RWF_NOAPPEND`.
        let sizes = self.table.lock().get(open.handle.node).map(|known| known.sizes);
        sizes.is_none_or(|sizes| (sizes.min_for_writes..=sizes.max).contains(&how.offset))
    }

    /// Notes that `count` of `len` bytes have been written by `thread`, to a file that was in `epoch` before. The
    /// caller must drop any pages that this returns, and then call `end_change`.
    fn end_write(
        &self,
        open: &OpenFile,
        how: &WriteRequest,
        (len, count): (u64, u64),
        thread: u32,
        epoch: Epoch,
    ) -> Option<StalePages> {
        let (node, bytes) = (open.handle.node, how.offset..how.offset.saturating_add(len));
        let is_buffered = !open.is_direct && !how.has_direct_flag && !how.is_of_mapping;
        let mut table = self.table.lock();
        let known = table.get(node)?;
        let file = known.file.as_mut()?;
        file.was_written = true;

        let (fillers, has_old_pages) = if is_buffered {
            file.pages.add(epoch);
            // Linux 7.3 keeps the new bytes in its pages even if the write fails.
            (file.pages.take_crossing_fills(&bytes, thread), count < len)
        } else if open.is_direct && !open.has_backing && !how.is_of_mapping {
            let has_old_pages = file.pages.may_exist() && !self.features().has_coherent_direct_io;
            (file.pages.take_crossing_fills(&bytes, thread), has_old_pages)
        } else {
            (Vec::new(), false)
        };
        if has_old_pages || !fillers.is_empty() {
            return Some(StalePages { bytes, fillers });
        }
        // The kernel's size does not move for a page that a mapping has changed.
        self.note_change(node, known, if count > 0 && !how.is_of_mapping { how.offset + count } else { 0 });
        None
    }

    /// Has the kernel drop pages whose write has yet to be answered.
    async fn drop_written_pages(&self, open: &OpenFile, StalePages { bytes, fillers }: StalePages) {
        let (node, tier) = (open.handle.node, open.handle.file.tier().id);
        let may_hold_last_page = !open.is_direct && (!bytes.end.is_multiple_of(PAGE) || bytes.end - bytes.start < PAGE);
        let split = if may_hold_last_page { ((bytes.end - 1) / PAGE * PAGE).max(bytes.start) } else { bytes.end };
        let mut is_done = true;
        if split > bytes.start {
            is_done = task::timeout(TTL, self.lanes.drop_written_pages(tier, node, bytes.start..split, false))
                .await
                .is_some();
        }
        if split < bytes.end {
            let until_stuck = self.until_stuck_at_write(node, split, &fillers);
            let dropped = self.lanes.drop_written_pages(tier, node, split..bytes.end, true);
            is_done &= matches!(select(dropped, pin!(task::timeout(TTL, until_stuck))).await, Either::Left(_));
        }

        if !is_done && let Some(file) = self.table.lock().file(node) {
            // The drop goes on. Until it ends, no new open keeps the pages, and no fill answers with what it has read.
            file.pages.distrust();
            file.pages.crossings.overtaken += 1;
        }
    }

    /// Ends once a notice about the page at `offset` is waiting for the write that has caused it. If the kernel has
    /// only a part of a write's last page, it keeps that page locked until the answer, and serves no read from it.
    ///
    /// A fill locks the page too, until it has been answered and its thread, one of `fillers`, has had a turn.
    async fn until_stuck_at_write(&self, node: NodeId, offset: u64, fillers: &[u32]) {
        let (Some(port), started) = (self.port(), Instant::now()) else { return };
        loop {
            sleep(POLL_INTERVAL).await;
            let is_being_filled = self.table.lock().file(node).is_some_and(|file| file.pages.is_being_filled(offset));
            let may_wait_for_fill = started.elapsed() < MAX_REPLY_DELAY
                && (is_being_filled || fillers.iter().any(|filler| port.is_running(*filler)));
            if !may_wait_for_fill && port.is_stuck_at(node, offset) {
                return;
            }
        }
    }

    pub async fn allocate(&self, open: &OpenFile, offset: u64, len: u64, flags: FallocateFlags) -> Result<()> {
        open::allocate(&self.pool, &open.handle, offset, len, flags).await?;
        let end = if flags.contains(FallocateFlags::KEEP_SIZE) { 0 } else { offset.saturating_add(len) };
        self.end_change(open, end);
        Ok(())
    }

    /// Copies up to `len` bytes from an offset of one file to an offset of another, and returns how many that was.
    pub async fn copy_range(&self, source: (&OpenFile, u64), target: (&OpenFile, u64), len: u64) -> Result<usize> {
        let outcome =
            open::copy_range(&self.pool, (&source.0.handle, source.1), (&target.0.handle, target.1), len).await;
        let end = match outcome {
            Ok(copied) if copied > 0 => target.1 + copied as u64,
            _ => 0,
        };
        self.end_change(target.0, end);
        outcome
    }

    fn end_change(&self, open: &OpenFile, end: u64) {
        if let Some(known) = self.table.lock().get(open.handle.node) {
            self.note_change(open.handle.node, known, end);
        }
    }

    /// A change is being answered, after which the kernel takes the file to be at least `end` long.
    fn note_change(&self, node: NodeId, known: &mut Known, end: u64) {
        known.sizes.note_write(end);
        // The change may have cleared a setuid or setgid bit.
        if known.is_privileged {
            self.expire_attrs(node);
        }
    }
}
