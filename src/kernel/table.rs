//! What the kernel believes of each node that it knows, as far as the daemon can tell. No I/O.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::grants::GrantTable;
use super::pages::Pages;
use super::port::Backing;
use crate::backend::{Attr, Caller, Version};
use crate::base::maps::shrink_if_sparse;
use crate::files::Content;
use crate::pool::NodeId;
use crate::runtime::Instant;
use crate::tier::TierId;

/// The kernel takes a reply in when its caller next runs, which even a busy machine allows within this time.
pub const MAX_REPLY_DELAY: Duration = Duration::from_millis(250);

/// The least and the greatest size that the kernel may have for a file. It ignores a size that crosses a change.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub min: u64,
    pub max: u64,
    /// The least size that the next write may go by. A notice can raise `min` in the middle of a write, and a write or a
    /// truncation raises the kernel's size only some time after its answer.
    pub min_for_writes: u64,
    /// The greatest size that reads are likely to go by. Unlike `max`, this falls when an open has had the size looked
    /// up, or an append has shown it.
    pub max_for_reads: u64,
}

impl Sizes {
    /// The `max` of a file that the kernel has written by itself.
    pub const UNKNOWN: u64 = u64::MAX;

    /// The kernel is sure to take `size`, as after a truncation, and no notice of a greater one is under way.
    pub fn set(&mut self, size: u64) {
        (self.min, self.min_for_writes, self.max_for_reads) = (self.min.min(size), size, size);
        if self.max != Self::UNKNOWN {
            self.max = size;
        }
    }

    /// The kernel may take `size`, or keep the size that it has.
    pub fn offer(&mut self, size: u64) {
        (self.min, self.max) = (self.min.min(size), self.max.max(size));
        (self.min_for_writes, self.max_for_reads) = (self.min_for_writes.min(size), self.max_for_reads.max(size));
    }

    /// A write that ends at `end` is being answered. The kernel sends a file's writes one at a time.
    pub fn note_write(&mut self, end: u64) {
        self.settle();
        (self.min_for_writes, self.max) = (self.min_for_writes.max(end), self.max.max(end));
        self.max_for_reads = self.max_for_reads.max(end);
    }

    /// The kernel has taken in each write that has been answered.
    pub fn settle(&mut self) {
        self.min = self.min.max(self.min_for_writes);
    }
}

/// Counts a file's open handles.
#[derive(Default)]
pub struct Handles {
    pub all: u32,
    pub writers: u32,
    /// Open for both reading and writing, as a mapping needs in order to change the file.
    pub mappable_writers: u32,
    /// Opened by the kernel to run the file.
    pub executing: u32,
    /// Direct handles of a passed-through file. `splice` fills pages through those, which a passed-through write leaves as
    /// they are.
    pub splicing: u32,
}

/// What is known of a regular file from its first open on.
pub struct OpenedFile {
    pub tier: TierId,
    /// The kernel keeps a file's pages for as long as it keeps the node, so the file's epoch must last just as long.
    pub content: Arc<Content>,
    pub pages: Pages,
    pub handles: Handles,
    /// Set while the file is passed through, along with the user as whom the kernel writes to it. The kernel fails an
    /// open unless either none of a file's handles is passed through, or all are to the same backing file.
    pub backing: Option<(Backing, u32)>,
    /// A program may have mapped the tier's own file through the pool. Such a mapping outlasts its handle, and only the
    /// kernel's forgetting the node shows that there is none.
    pub may_be_mapped: bool,
    pub may_be_mapped_for_writing: bool,
    /// How many notices of a new size are under way.
    pub growths: u32,
    /// The version for whose sake the kernel's attributes were last expired.
    pub expired_for: Option<Version>,
    /// The daemon has served a write since the last look for outside changes.
    pub was_written: bool,
    /// When a passed-through writer closed the file, unless the file has been opened since.
    pub passed_through_write_at: Option<Instant>,
}

impl OpenedFile {
    pub fn new(tier: TierId, content: Arc<Content>) -> Self {
        Self {
            tier,
            content,
            pages: Pages::default(),
            handles: Handles::default(),
            backing: None,
            may_be_mapped: false,
            may_be_mapped_for_writing: false,
            growths: 0,
            expired_for: None,
            was_written: false,
            passed_through_write_at: None,
        }
    }

    /// Whether the file is open, and not passed through.
    pub fn is_read_from_pages(&self) -> bool {
        self.handles.all > 0 && self.backing.is_none()
    }

    /// Whether the kernel may hold changed pages that the tier lacks.
    pub fn may_have_dirty_pages(&self) -> bool {
        self.handles.mappable_writers > 0 && self.backing.is_none()
    }

    /// Whether a mapping may move the times of the tier's file, with no word to the kernel's copy of them.
    pub fn may_change_unseen(&self) -> bool {
        self.handles.mappable_writers > 0 && self.backing.is_some()
    }
}

pub struct Known {
    /// How many references the kernel holds.
    lookups: u64,
    /// The attributes that the kernel was last given.
    pub shown: Version,
    /// When `shown` last changed, and the thread that got the reply. 0 if several threads have got such replies of late.
    shown_change: Option<(Instant, u32)>,
    pub sizes: Sizes,
    /// Whether the file had setuid or setgid when it was last seen.
    pub is_privileged: bool,
    /// For a directory: the kernel has read some of its listing since the listing was last dropped.
    pub is_listed: bool,
    /// A hash of the name that the kernel was last given for the node.
    pub last_name: Option<u32>,
    /// From then on, the kernel looks up each name of the node before it uses that name.
    pub names_expire_at: Instant,
    /// Whether the file had several names when it was last seen.
    pub has_hard_links: bool,
    /// The removals of its names that the kernel has yet to take in, if the file has others.
    pub removals: u16,
    pub file: Option<Box<OpenedFile>>,
}

impl Known {
    fn new(attr: &Attr) -> Self {
        Self {
            lookups: 0,
            shown: Version::of(attr),
            sizes: Sizes { min: attr.size, max: attr.size, min_for_writes: attr.size, max_for_reads: attr.size },
            shown_change: None,
            is_privileged: false,
            is_listed: false,
            last_name: None,
            names_expire_at: Instant::now(),
            has_hard_links: false,
            removals: 0,
            file: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.handles.all > 0)
    }

    /// The kernel is getting the answer to a truncation.
    pub fn note_truncation(&mut self, size: u64) {
        let max = self.sizes.max;
        self.sizes.set(size);
        if self.file.as_ref().is_some_and(|file| file.growths > 0) {
            self.sizes.offer(max);
        }
    }

    /// If the file is `size` long: the size that the kernel has, and this one, if the kernel may be reading a last page that has
    /// zeros for the new bytes. Given new attributes, the kernel would take the size first, and drop that page only afterwards.
    pub fn growth_under_pages(&self, size: u64) -> Option<Range<u64>> {
        let has_pages = self.file.as_ref().is_some_and(|file| file.is_read_from_pages() && file.pages.may_exist());
        (has_pages && size > self.sizes.min.max(self.sizes.min_for_writes)).then_some(self.sizes.min..size)
    }

    /// Notes that the kernel is getting `attr`.
    pub fn show(&mut self, attr: &Attr) {
        // With no handle, no write can cross the reply.
        if self.sizes.max == Sizes::UNKNOWN && !self.is_open() {
            self.sizes.max = attr.size;
        }
        self.sizes.offer(attr.size);
        let version = Version::of(attr);
        if !std::mem::replace(&mut self.shown, version).has_same_attrs(version) {
            let thread = if self.may_have_older_attrs() { 0 } else { Caller::carried().pid };
            self.shown_change = Some((Instant::now(), thread));
        }
        self.is_privileged = attr.is_privileged();
        // An answer during a removal leaves the kernel with the count from before.
        self.has_hard_links = !attr.is_dir() && (attr.links > 1 || self.removals > 0);
        if let Some(file) = &mut self.file {
            file.expired_for.take_if(|version| !version.has_same_attrs(self.shown));
            file.content.compare(attr);
        }
    }

    /// Whether another thread has just got a new version. The kernel may not have taken that reply in yet or, if two replies
    /// have crossed, may have ignored the newer one.
    fn may_have_older_attrs(&self) -> bool {
        let is_callers = |thread: u32| thread != 0 && thread == Caller::carried().pid;
        self.shown_change.is_some_and(|(at, thread)| !is_callers(thread) && at.elapsed() < MAX_REPLY_DELAY)
    }

    /// The open file has been found in `version`. Returns whether the kernel's attributes must be expired for that. An
    /// expiry makes the kernel ignore the replies that are under way, so each version gets only one.
    pub fn take_expiry(&mut self, version: Version) -> bool {
        let may_differ = !self.shown.has_same_attrs(version) || self.may_have_older_attrs();
        let Some(file) = &mut self.file else { return false };
        let is_expired = file.expired_for.is_some_and(|expired| expired.has_same_attrs(version));
        let is_due = may_differ && !is_expired;
        if is_due {
            file.expired_for = Some(version);
        }
        is_due
    }
}

pub struct Table {
    known: FxHashMap<NodeId, Box<Known>>,
    /// How many forgets the kernel will send for each number beyond its references.
    spare_forgets: FxHashMap<NodeId, u64>,
    /// The open files of each tier on which `held_open.rs` is at work.
    pub open_files: FxHashMap<TierId, FxHashSet<NodeId>>,
    pub last_warmed: Option<NodeId>,
    pub grants: GrantTable,
}

impl Table {
    pub fn new(grants: GrantTable) -> Self {
        let (known, spare_forgets, open_files) = Default::default();
        Self { known, spare_forgets, open_files, last_warmed: None, grants }
    }

    pub fn get(&mut self, node: NodeId) -> Option<&mut Known> {
        self.known.get_mut(&node).map(Box::as_mut)
    }

    pub fn file(&mut self, node: NodeId) -> Option<&mut OpenedFile> {
        self.get(node)?.file.as_deref_mut()
    }

    /// The root is among them, although no lookup gives it.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.known.keys().copied().filter(|node| *node != NodeId::ROOT).chain([NodeId::ROOT]).collect()
    }

    /// The record of a node that the kernel is being told of, with `references` more.
    pub fn add(&mut self, node: NodeId, attr: &Attr, references: u64) -> &mut Known {
        let known = self.known.entry(node).or_insert_with(|| Box::new(Known::new(attr)));
        known.lookups += references;
        known
    }

    /// The kernel will send a forget for `node` that stands for no reference.
    pub fn expect_spare_forget(&mut self, node: NodeId) {
        *self.spare_forgets.entry(node).or_default() += 1;
    }

    /// Takes a forget of `count`. Returns how many references that stands for and, if they were the last ones, the node's
    /// record, for the caller to drop once the table is unlocked.
    pub fn forget(&mut self, node: NodeId, mut count: u64) -> (u64, Option<Box<Known>>) {
        if let Some(spare) = self.spare_forgets.remove(&node) {
            if spare > count {
                self.spare_forgets.insert(node, spare - count);
            }
            count = count.saturating_sub(spare);
        }
        let Some(known) = self.get(node) else { return (count, None) };
        known.lookups = known.lookups.saturating_sub(count);
        if known.lookups > 0 || node == NodeId::ROOT {
            return (count, None);
        }

        self.grants.remove(node);
        let removed = self.known.remove(&node);
        shrink_if_sparse(&mut self.known);
        (count, removed)
    }
}
