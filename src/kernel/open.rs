//! Opening and closing regular files. An open brings the kernel's size, attributes and pages up to date.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::passthrough::{OpenFile, Register};
use super::port::{Backing, Call};
use super::retries::Retry;
use super::small_files::SmallFile;
use super::state::{Giving, Kernel, Shown};
use super::table::{Known, OpenedFile, Sizes, Table};
use crate::backend::{Attr, OFlags, Version};
use crate::base::{Errno, Result, TTL};
use crate::files::is_for_writing;
use crate::pool::create::{self, Permissions};
use crate::pool::{NodeId, open};
use crate::runtime::{Instant, task};

/// A file that was written this recently, and has not been opened since, is taken to be opened for more writes.
const REWRITE_TIME: Duration = Duration::from_secs(60);

/// For the reply to an open.
pub struct Opened {
    pub file: OpenFile,
    /// The pages that the kernel has of the file are still right.
    pub keeps_pages: bool,
    pub backing: Option<Backing>,
}

impl Kernel {
    /// With `drops_privileges`, `O_TRUNC` clears setuid and setgid.
    pub async fn open(
        self: &Arc<Self>,
        node: NodeId,
        flags: OFlags,
        drops_privileges: bool,
        register: impl Register,
    ) -> Result<Opened> {
        let retry = self.retries.own();
        let old_size = self.check_open(node, flags, retry.is_some()).await?;
        let attempt = |prefer| {
            self.truncating(
                node,
                flags.contains(OFlags::TRUNC),
                open::open(&self.pool, node, prefer, flags, drops_privileges),
            )
        };
        let open::Opened { handle, attr, is_read_whole } = self.by_name(node, Call::Open, attempt).await?;
        let mut file = OpenFile::new(handle, flags);
        if attr.size < old_size && !flags.contains(OFlags::TRUNC) {
            let has_size =
                Box::pin(self.shrink(node, retry)).await.inspect_err(|_| open::release(&self.pool, &file.handle))?;
            // Direct reads go by no size.
            file.is_direct = !has_size && self.features().has_coherent_direct_io;
        }
        let small = self.prepare_small_file(&file, &attr, is_read_whole).await;

        let (opened, growth) = self.attach(file, &attr, small, register);
        if let Some(sizes) = growth {
            Box::pin(task::spawn_and_wait(TTL, self.clone().grow(node, sizes))).await;
        }
        Ok(opened)
    }

    /// With no name, this is `O_TMPFILE`.
    pub async fn create(
        self: &Arc<Self>,
        (parent, name): (NodeId, Option<&OsStr>),
        flags: OFlags,
        mode: Permissions,
        register: impl Register,
    ) -> Result<(Shown, Opened)> {
        let mut outcome = create::create(&self.pool, parent, name, flags, mode).await;
        if let Some(name) = name {
            outcome = self.after_name_change(parent, name, outcome).await;
        }
        let (stat, open::Opened { handle, attr, .. }) = outcome?;
        let shown = self.show(stat, name.map_or(Giving::Reference, |name| Giving::Name(parent, name)));
        Ok((shown, self.attach(OpenFile::new(handle, flags), &attr, SmallFile::default(), register).0))
    }

    /// Returns the greatest size that the kernel is likely to have for the file.
    async fn check_open(&self, node: NodeId, flags: OFlags, is_retry: bool) -> Result<u64> {
        let read = |known: &mut Known| {
            (known.sizes, known.is_open(), known.file.as_ref().is_some_and(|file| file.handles.executing > 0))
        };
        let Some((sizes, is_open, is_executing)) = self.table.lock().get(node).map(read) else { return Ok(0) };
        // The kernel checks this only after the open has truncated the file.
        if is_executing && flags & (OFlags::ACCMODE | OFlags::TRUNC) == OFlags::RDONLY | OFlags::TRUNC {
            return Err(Errno::TXTBSY.into());
        }

        // By the kernel's size for the file, `write` tells an append from a write with `RWF_NOAPPEND`. The lookup of a
        // retry makes that size known.
        let is_append = flags & (OFlags::APPEND | OFlags::TRUNC) == OFlags::APPEND && is_for_writing(flags);
        if is_append && sizes.max == Sizes::UNKNOWN && !is_open && !is_retry {
            self.ask_for_retry(Call::Open, node).await?;
        }
        Ok(sizes.max_for_reads)
    }

    /// For the open of a file that another program has truncated. No notice can lower a size, and until the kernel has
    /// the new one, a read that crosses any notice gets zeros up to the old end. The lookup of a retry brings the new
    /// size, unless a write crosses it. Returns whether the kernel can be taken to have that size.
    async fn shrink(&self, node: NodeId, retry: Option<Retry>) -> Result<bool> {
        let Some(retry) = retry else {
            self.ask_for_retry(Call::Open, node).await?;
            return Ok(false);
        };
        let mut table = self.table.lock();
        let Some(known) = table.get(node) else { return Ok(false) };
        let has_writers = known.file.as_ref().is_some_and(|file| file.handles.writers > 0);
        let has_size = retry.has_led_to(Call::Open, node) && !has_writers;
        if has_size {
            known.sizes.max_for_reads = known.shown.size;
        }
        Ok(has_size)
    }

    /// Counts a new handle of a file that has `attr` now. Also returns the kernel's size and the true one, if the kernel has yet to
    /// learn that the file has grown.
    fn attach(
        self: &Arc<Self>,
        mut open: OpenFile,
        attr: &Attr,
        small: SmallFile,
        register: impl Register,
    ) -> (Opened, Option<Range<u64>>) {
        let (node, features) = (open.handle.node, self.features());
        let _opens = self.lock_opens(node);
        let (is_first, mut backing, may_be_mapped, expects_writes, old_size) = {
            let mut table = self.table.lock();
            if open.flags.contains(OFlags::TRUNC)
                && let Some(known) = table.get(node)
            {
                known.note_truncation(0);
            }
            let (file, sizes) = record_of(&mut table, &open, attr);
            if file.handles.all == 0 {
                sizes.settle();
            }
            sizes.offer(attr.size);
            let was_just_written = file.passed_through_write_at.take().is_some_and(|at| at.elapsed() < REWRITE_TIME);
            (
                file.handles.all == 0,
                file.backing.clone(),
                file.may_be_mapped,
                was_just_written || attr.size == 0,
                sizes.min,
            )
        };

        if is_first && let Some(whole) = &small.bytes {
            self.store(&open, whole);
        }
        if is_first && features.has_passthrough {
            let is_faster = (open.handle.file.tier().wants_passthrough() && !small.avoids_passthrough)
                || open.is_plain_disk_write(expects_writes);
            // The kernel's own pages of a file would not be those of a mapping of the backing file.
            if is_faster || may_be_mapped {
                backing = open.pass_through(register);
            }
        }
        open.has_backing = backing.is_some();
        open.skips_caches = open.has_backing || small.avoids_passthrough;
        open.is_direct = match backing {
            Some((_, writer)) => open.needs_daemon(writer),
            // The page cache would split an append, and keep it at an end that another program may have moved.
            None if open.is_appender() => features.has_coherent_direct_io || open.access() == OFlags::WRONLY,
            None => open.is_direct,
        };

        // `sendfile` and `copy_file_range` go by the size that the kernel has, even if that has expired.
        let mut growth = (attr.size > old_size).then_some(old_size..attr.size);
        if is_first && let Some((sizes, port)) = growth.take().zip(self.port()) {
            port.grow(node, sizes.end);
        }

        let mut table = self.table.lock();
        let keeps_pages = count_handle(&mut table, &mut open, attr, backing.clone(), small.needs_read);
        let needs_expiry = table.get(node).is_some_and(|known| {
            known.is_privileged |= open.handle.file.is_privileged;
            known.take_expiry(Version::of(attr)) || known.file.as_ref().is_some_and(|file| file.may_change_unseen())
        });
        self.note_open(&mut table, open.handle.file.tier().id, node);
        drop(table);
        if needs_expiry {
            self.expire_attrs(node);
        }
        (Opened { file: open, keeps_pages, backing: backing.map(|(backing, _)| backing) }, growth)
    }

    /// Call this when the kernel has closed a handle, before dropping the handle.
    pub fn release(&self, open: &OpenFile) {
        let (node, tier) = (open.handle.node, open.handle.file.tier());
        let bypasses_cache = open.has_backing && !tier.is_ssd();
        if bypasses_cache {
            open.handle.file.forget_pages();
        }
        open::release(&self.pool, &open.handle);

        let _opens = self.lock_opens(node);
        let mut table = self.table.lock();
        let Some(file) = table.file(node) else { return };
        open.count_in(&mut file.handles, -1);
        if bypasses_cache && open.is_writable() {
            file.passed_through_write_at = Some(Instant::now());
        }
        if file.handles.all > 0 {
            return;
        }

        file.pages.forget_fills();
        let backing = file.backing.take();
        // The file can use the cache again once the kernel has forgotten it, which a mapping would prevent.
        if bypasses_cache && file.may_be_mapped {
            self.lanes.prune(node, self.pool.nodes.lock().links(node).to_vec());
        }
        if let Some(open_files) = table.open_files.get_mut(&tier.id) {
            open_files.remove(&node);
        }
        drop(table);
        drop(backing);
    }

    /// Copies a piece of a file, from `offset` on, to the SSD cache, and returns where the piece ends. `None` if the SSD
    /// cache does not take this file.
    pub async fn warm(&self, node: NodeId, offset: u64) -> Result<Option<u64>> {
        let end = open::warm(&self.pool, node, offset).await?;
        if self.pool.pins.are_many() {
            // The kernel cannot forget this file during the request, but can forget the one before, if that has no pages.
            let mut table = self.table.lock();
            if let Some(before) = table.last_warmed.replace(node)
                && before != node
                && table.file(before).is_none()
            {
                self.lanes.prune(before, Vec::new());
            }
        }
        Ok(end)
    }
}

/// What is known of the file behind `open`, which has `attr`.
fn record_of<'a>(table: &'a mut Table, open: &OpenFile, attr: &Attr) -> (&'a mut OpenedFile, &'a mut Sizes) {
    let (known, content) = (table.add(open.handle.node, attr, 0), open.handle.file.content());
    let file = known.file.get_or_insert_with(|| Box::new(OpenedFile::new(open.handle.file.tier().id, content.clone())));
    // A node can go on to stand for its file under a new inode number, whose epochs start anew.
    if !file.content.is_same_as(content) {
        file.content = content.clone();
        file.pages.distrust();
    }
    (file, &mut known.sizes)
}

/// Enters `open` in its file's record. Returns whether the kernel may keep its pages.
fn count_handle(
    table: &mut Table,
    open: &mut OpenFile,
    attr: &Attr,
    backing: Option<(Backing, u32)>,
    needs_read: bool,
) -> bool {
    let (file, sizes) = record_of(table, open, attr);
    open.count_in(&mut file.handles, 1);
    file.backing = backing;
    if file.handles.all == 1 {
        (sizes.min, sizes.min_for_writes) = (sizes.min.max(attr.size), sizes.min_for_writes.max(attr.size));
    }
    if open.has_backing {
        file.may_be_mapped |= open.access() != OFlags::WRONLY;
        file.may_be_mapped_for_writing |= open.access() == OFlags::RDWR;
        if open.is_writable() && !open.is_direct {
            sizes.max = Sizes::UNKNOWN;
        }
    }

    let epoch = open.handle.file.epoch_of_reads();
    let keeps_pages = !open.has_backing && !needs_read && file.pages.are_current(epoch);
    if !keeps_pages {
        open.drop = Some(file.pages.begin_drop(epoch));
    }
    keeps_pages
}
