//! Reads and writes, and keeping the kernel's pages and sizes right across them.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::pages::Crossings;
use super::passthrough::OpenFile;
use super::state::Kernel;
use super::table::Known;
use crate::backend::{Caller, FallocateFlags};
use crate::base::{PAGE, Result, TTL};
use crate::files::change::WriteMode;
use crate::files::{Bytes, Epoch};
use crate::pool::{NodeId, open};
use crate::runtime::{sleep, task};

/// How often a change that waits for a notice looks how that is getting on.
const STUCK_CHECK_INTERVAL: Duration = Duration::from_micros(100);
/// How long the answer to a write waits for a notice that the write itself may be holding up.
const BRIEF_WAIT: Duration = Duration::from_millis(5);
/// The kernel has normally taken in the answer to a truncation after this long.
const TRUNCATION_DELAY: Duration = Duration::from_millis(2);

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

impl Kernel {
    /// With `is_fill`, the kernel keeps the answer in its page cache.
    pub async fn read(&self, open: &OpenFile, offset: u64, len: u64, is_fill: bool) -> Result<Bytes> {
        let (node, file) = (open.handle.node, &open.handle.file);
        loop {
            let before = if is_fill { self.begin_fill(open, offset..offset.saturating_add(len)) } else { None };
            let bytes = if open.skips_caches {
                Box::pin(file.read_past_caches(offset, len)).await?
            } else {
                file.read(offset, len).await?
            };
            let Some(before) = before else { return Ok(bytes) };

            let is_short = (bytes.len as u64) < len;
            let Some(after) = self.end_fill(node, is_short.then_some(offset + bytes.len as u64)) else {
                return Ok(bytes);
            };
            // The kernel fills the rest with zeros, which a reader would get until the kernel has the truncated size.
            if is_short && after.truncations_begun != before.truncations_ended {
                Box::pin(task::timeout(TTL, self.outwait_truncations(node, after.truncations_begun))).await;
            }
            if after.overtaken == before.overtaken {
                return Ok(bytes);
            }
        }
    }

    /// The kernel takes a short fill for the `end` of the file.
    fn end_fill(&self, node: NodeId, end: Option<u64>) -> Option<Crossings> {
        let mut table = self.table.lock();
        let known = table.get(node)?;
        if let Some(end) = end {
            known.sizes.offer(known.sizes.min.min(end));
        }
        Some(known.file.as_ref()?.pages.crossings)
    }

    /// Runs `work`, which `truncates` the file `node` or not. A notice of a greater size must not follow the answer.
    pub(super) async fn truncating<T>(&self, node: NodeId, truncates: bool, work: impl Future<Output = T>) -> T {
        let count = |counter: fn(&mut Crossings) -> &mut u64| {
            self.table.lock().file(node).map(|file| *counter(&mut file.pages.crossings) += 1).is_some()
        };
        let is_counted = truncates && count(|crossings| &mut crossings.truncations_begun);
        let output = work.await;
        if is_counted {
            count(|crossings| &mut crossings.truncations_ended);
            let outwait_growths = async {
                while self.table.lock().file(node).is_some_and(|file| file.growths > 0) {
                    sleep(STUCK_CHECK_INTERVAL).await;
                }
            };
            Box::pin(task::timeout(TTL, outwait_growths)).await;
        }
        output
    }

    /// Ends once the kernel is likely to have the size from the first `count` truncations. It sends no word of that.
    async fn outwait_truncations(&self, node: NodeId, count: u64) {
        while self.table.lock().file(node).is_some_and(|file| file.pages.crossings.truncations_ended < count) {
            sleep(TRUNCATION_DELAY).await;
        }
        sleep(TRUNCATION_DELAY).await;
    }

    fn begin_fill(&self, open: &OpenFile, bytes: Range<u64>) -> Option<Crossings> {
        let epoch = open.handle.file.epoch_of_reads();
        let mut table = self.table.lock();
        let pages = &mut table.file(open.handle.node)?.pages;
        if let Some(drop) = open.drop {
            pages.end_drop(drop);
        }
        pages.note_fill(bytes, Caller::carried().pid, epoch);
        Some(pages.crossings)
    }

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
            // The kernel takes an append to have landed at the end that it knew, which another program may have moved.
            let true_end = if mode.append { written.handle.file.file().take_end_after_append() } else { 0 };
            let has_grown = true_end > how.offset + count;
            // After any other write, the kernel sends an fsync by itself.
            let sync = if written.is_direct && outcome.is_ok() { how.sync } else { None };
            if stale.is_none() && !has_grown && sync.is_none() {
                return answer(outcome);
            }
            task::spawn(writer.scope(async move {
                if let Some(bytes) = stale {
                    kernel.drop_written_pages(&written, bytes).await;
                    kernel.end_change(&written, if count > 0 { how.offset + count } else { 0 });
                }
                if has_grown {
                    let timeout = if written.is_direct { TTL } else { BRIEF_WAIT };
                    task::spawn_and_wait(timeout, kernel.grow(written.handle.node, how.offset..true_end)).await;
                }
                match sync {
                    Some(data_only) => answer(written.handle.file.sync(data_only).await.and(outcome)),
                    None => answer(outcome),
                }
            }));
        };
        writer.enter(|| open::write(&self.pool, &open.handle, how.offset, data, mode, finish));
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

    /// Notes that `count` of `len` bytes have been written by `thread`, to a file that was in `epoch` before. Returns the
    /// bytes of which the kernel may now have wrong pages, if any. The caller must then drop those, and call `end_change`.
    fn end_write(
        &self,
        open: &OpenFile,
        how: &WriteRequest,
        (len, count): (u64, u64),
        thread: u32,
        epoch: Epoch,
    ) -> Option<Range<u64>> {
        let (node, bytes) = (open.handle.node, how.offset..how.offset.saturating_add(len));
        let is_buffered = !open.is_direct && !how.has_direct_flag && !how.is_of_mapping;
        let mut table = self.table.lock();
        let known = table.get(node)?;
        let file = known.file.as_mut()?;
        file.was_written = true;

        let is_stale = if is_buffered {
            file.pages.add(epoch);
            // Linux 7.3 keeps the new bytes in its pages even if the write fails.
            file.pages.take_crossing_fills(&bytes, thread) || count < len
        } else if open.is_direct && !open.has_backing && !how.is_of_mapping {
            let has_old_pages = file.pages.may_exist() && !self.features().has_coherent_direct_io;
            file.pages.take_crossing_fills(&bytes, thread) || has_old_pages
        } else {
            false
        };
        if is_stale {
            return Some(bytes);
        }
        // The kernel's size does not move for a page that a mapping has changed.
        self.note_change(node, known, if count > 0 && !how.is_of_mapping { how.offset + count } else { 0 });
        None
    }

    /// Has the kernel drop its pages of `bytes`, whose write has yet to be answered.
    async fn drop_written_pages(&self, open: &OpenFile, bytes: Range<u64>) {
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
            // If the kernel has only a part of this page, it keeps the page locked until the answer, and serves no read from it.
            let until_stuck = async {
                loop {
                    sleep(STUCK_CHECK_INTERVAL).await;
                    if self.port().is_none_or(|port| port.is_stuck_at(node, split)) {
                        break;
                    }
                }
            };
            let dropped = self.lanes.drop_written_pages(tier, node, split..bytes.end, true);
            is_done &= matches!(select(dropped, pin!(task::timeout(TTL, until_stuck))).await, Either::Left(_));
        }

        if !is_done && let Some(file) = self.table.lock().file(node) {
            // The drop goes on. Until it ends, no new open keeps the pages, and no fill answers with what it has read.
            file.pages.distrust();
            file.pages.crossings.overtaken += 1;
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
