//! Reads, and keeping the zeros with which the kernel pads a short one from showing when the file's size changes.

use std::ops::Range;
use std::time::Duration;

use super::pages::Crossings;
use super::passthrough::OpenFile;
use super::state::Kernel;
use crate::backend::Caller;
use crate::base::{Result, TTL};
use crate::files::Bytes;
use crate::pool::NodeId;
use crate::runtime::{Instant, sleep, task};

/// How often a wait for a thread or a notice looks how that is getting on.
pub(super) const POLL_INTERVAL: Duration = Duration::from_micros(100);
/// A thread that is ready to run normally gets a core within this time.
const TIME_SLICE: Duration = Duration::from_millis(20);
/// The kernel has normally taken in the answer to a truncation after this long.
const TRUNCATION_DELAY: Duration = Duration::from_millis(2);

impl Kernel {
    /// Calls `answer` with the `wanted` bytes, or with those before the file's end. With `is_fill`, the kernel keeps
    /// the answer in its page cache.
    pub async fn read(&self, open: &OpenFile, wanted: Range<u64>, is_fill: bool, answer: impl FnOnce(Result<Bytes>)) {
        if !is_fill {
            return answer(open.read(&wanted).await);
        }

        let node = open.handle.node;
        if let Some(file) = self.table.lock().file(node) {
            file.pages.note_unanswered(wanted.clone());
        }
        answer(self.fill(open, &wanted).await);
        if let Some(file) = self.table.lock().file(node) {
            file.pages.note_answered(&wanted);
        }
    }

    async fn fill(&self, open: &OpenFile, wanted: &Range<u64>) -> Result<Bytes> {
        let node = open.handle.node;
        loop {
            let before = self.begin_fill(open, wanted.clone());
            let bytes = open.read(wanted).await?;
            let end = wanted.start + bytes.len as u64;
            let is_short = end < wanted.end;
            let Some((before, after)) = before.zip(self.end_fill(node, is_short.then_some(end))) else {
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
        let pages = &mut known.file.as_mut()?.pages;
        if let Some(end) = end {
            known.sizes.offer(known.sizes.min.min(end));
            pages.end_filler = Some(Caller::carried().pid);
        }
        Some(pages.crossings)
    }

    /// Call this between dropping a file's last page and raising its size. A reader takes a page first, and the size
    /// only then. The drop tends to take the core of the thread that has just filled the page, right between those two
    /// steps.
    pub(super) async fn outwait_end_filler(&self, node: NodeId) {
        let filler = self.table.lock().file(node).and_then(|file| file.pages.end_filler.take());
        let (Some(filler), Some(port), started) = (filler, self.port(), Instant::now()) else { return };
        while port.is_running(filler) && started.elapsed() < TIME_SLICE {
            sleep(POLL_INTERVAL).await;
        }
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
                    sleep(POLL_INTERVAL).await;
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
}
