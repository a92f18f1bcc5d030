//! Showing outside changes in the files that stay open.
//!
//! A `read` has the kernel ask for the attributes once they have expired. A mapping, `sendfile`, `splice` and
//! `copy_file_range` go by the size and the pages that the kernel has, however old those are. So the daemon looks at each
//! open file once a second. Each tier has a pass of its own, and a slow tier delays no other.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rustc_hash::FxHashSet;

use super::state::Kernel;
use super::table::{OpenedFile, Table};
use crate::backend::{Attr, Version};
use crate::base::TTL;
use crate::base::ranges::WHOLE_FILE;
use crate::pool::{NodeId, attrs};
use crate::runtime::{Instant, sleep, task};
use crate::tier::TierId;

/// An answer that takes longer than this has not come from this machine's memory.
const SLOW_ANSWER: Duration = Duration::from_micros(200);

impl Kernel {
    pub(super) fn note_open(self: &Arc<Self>, table: &mut Table, tier: TierId, node: NodeId) {
        let start_passes = || {
            task::spawn(self.clone().watch_open_files(tier));
            FxHashSet::default()
        };
        table.open_files.entry(tier).or_insert_with(start_passes).insert(node);
    }

    /// Runs until the tier has no open file.
    async fn watch_open_files(self: Arc<Self>, tier: TierId) {
        let mut open_before = FxHashSet::default();
        loop {
            sleep(if open_before.is_empty() { TTL / 2 } else { TTL }).await;
            let open_now = {
                let mut table = self.table.lock();
                let open_now = table.open_files.get(&tier).cloned().unwrap_or_default();
                if open_now.is_empty() {
                    table.open_files.remove(&tier);
                    return;
                }
                open_now
            };

            // A slow answer is followed by a pause as long, which leaves a server to other work for half of the time,
            // however many files are open.
            for &node in open_now.intersection(&open_before) {
                let started = Instant::now();
                if let Some(attr) = attrs::check_open_file(&self.pool, node).await {
                    self.catch_up(node, &attr);
                }
                if started.elapsed() > SLOW_ANSWER {
                    sleep(started.elapsed().min(TTL)).await;
                }
            }
            open_before = open_now;
        }
    }

    /// Tells the kernel what it must know of an open file that has been found with `attr`.
    pub(super) fn catch_up(self: &Arc<Self>, node: NodeId, attr: &Attr) {
        let mut table = self.table.lock();
        let Some(known) = table.get(node) else { return };
        let Some(file) = &mut known.file else { return };
        if file.handles.splicing > 0 {
            drop(self.lanes.drop_pages(file.tier, node, WHOLE_FILE));
        }

        // The pool's own writers change the times too, and only growth sets another program apart from them.
        let is_being_written =
            std::mem::take(&mut file.was_written) || (file.backing.is_some() && file.handles.writers > 0);
        if !is_being_written {
            known.sizes.settle();
            self.drop_stale_pages(node, file);
        }
        if attr.size > if is_being_written { known.sizes.max } else { known.sizes.min } {
            task::spawn(self.clone().grow(node, known.sizes.min..attr.size));
        }
        if !is_being_written && known.take_expiry(Version::of(attr)) {
            drop(self.lanes.expire_attrs(node));
        }
    }

    /// Tells the kernel that an open file, which it may take to be `sizes.start` long, has grown to `sizes.end`.
    /// The future must be run to its end.
    pub(super) async fn grow(self: Arc<Self>, node: NodeId, mut sizes: Range<u64>) {
        let begin = |file: &mut OpenedFile| {
            file.growths += 1;
            (file.tier, file.pages.crossings.truncations_begun > 0, file.pages.end_filler.is_some())
        };
        let Some((tier, was_truncated, has_filled_end)) = self.table.lock().file(node).map(begin) else { return };
        // The size may be from before a truncation. From now on, a truncation is answered only after the notice.
        if was_truncated && let Some(attr) = Box::pin(attrs::check_open_file(&self.pool, node)).await {
            sizes.end = attr.size;
        }
        if has_filled_end && !sizes.is_empty() && self.lanes.drop_pages(tier, node, sizes.clone()).await.is_ok() {
            self.outwait_end_filler(node).await;
        }
        if let Some(known) = self.table.lock().get(node) {
            known.sizes.offer(sizes.end);
        }
        let is_done = !sizes.is_empty() && self.lanes.grow(tier, node, sizes.clone()).await.is_ok();

        let mut table = self.table.lock();
        let Some(known) = table.get(node) else { return };
        if is_done && known.sizes.min == sizes.start {
            known.sizes.min = sizes.end;
        }
        if let Some(file) = &mut known.file {
            file.growths = file.growths.saturating_sub(1);
        }
    }

    /// Has the kernel drop its pages of an open file, if the file has changed since some of them were read.
    pub(super) fn drop_stale_pages(self: &Arc<Self>, node: NodeId, file: &mut OpenedFile) {
        let epoch = file.content.epoch();
        if !file.is_read_from_pages() || !file.pages.need_drop(epoch) {
            return;
        }
        let (kernel, id) = (self.clone(), file.pages.begin_drop(epoch));
        let done = self.lanes.drop_pages(file.tier, node, WHOLE_FILE);
        let content = file.content.clone();
        task::spawn(async move {
            // By then, the kernel may have forgotten the node, and its number may be another file's.
            if done.await.is_ok()
                && let Some(file) = kernel.table.lock().file(node)
                && Arc::ptr_eq(&file.content, &content)
            {
                file.pages.end_drop(id);
            }
        });
    }

    /// Has the kernel write out the pages that mappings have changed.
    pub async fn write_out_mappings(&self) {
        let mut written = Vec::new();
        {
            let mut table = self.table.lock();
            for node in table.open_files.values().flatten().copied().collect::<Vec<_>>() {
                if let Some(file) = table.file(node).filter(|file| file.may_have_dirty_pages()) {
                    written.push(self.lanes.drop_pages(file.tier, node, WHOLE_FILE));
                }
            }
        }
        join_all(written).await;
    }
}
