//! Keeping the caches true across the pool's own changes, which go to the tier first and to the caches afterwards.
//!
//! Everything here blocks. It runs inside `Tier::call`, so a change that outlives its deadline still ends right.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::content::Content;
use super::page_cache::PageCache;
use super::signature::{Signature, is_racy_after_own_change};
use super::table::{File, Table};
use crate::backend::{Attr, Descriptor, Inode, NewTime, Time, Version};
use crate::base::ranges::{WHOLE_FILE, overlap, pages_of};
use crate::base::{PAGE, Result, errno};
use crate::cache::Pattern;
use crate::names::Tree;
use crate::runtime::{AsyncLock, Instant, wall_clock};
use crate::ssd_cache;
use crate::tier::{Tier, TierFile};
use crate::writeback::{CachedFile, DirtyPages, FileCache};

/// Dirty pages count as sequential once they are part of a run of writes longer than this.
const MIN_SEQUENTIAL_RUN: u64 = 32 * PAGE;

/// What a change does to a file's bytes.
#[derive(Clone)]
pub enum Effect<'a> {
    /// Only the file's names change, or attributes other than its size and its mtime.
    None,
    /// The size and the mtime may change too, but none of the bytes that the file has.
    Times,
    /// These bytes may change in any way.
    Unknown(Range<u64>),
    Write {
        offset: u64,
        data: &'a [u8],
    },
}

impl Effect<'_> {
    fn changes_bytes(&self) -> bool {
        !matches!(self, Self::None | Self::Times)
    }

    fn pages(&self) -> Range<u64> {
        match self {
            Self::None | Self::Times => 0..0,
            Self::Unknown(bytes) => pages_of(bytes.start, bytes.end - bytes.start),
            Self::Write { offset, data } => pages_of(*offset, data.len() as u64),
        }
    }
}

/// Runs `work`, which has `effect` on the file `inode` behind `fd`. Even a new name moves a file's ctime, and the
/// caches must not take that for a sign of new bytes.
pub fn change_file<T>(
    cache: &Arc<PageCache>,
    tree: &Tree,
    inode: Inode,
    fd: &dyn Descriptor,
    effect: Effect<'_>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let _changing = tree.tier.begin_change(inode);
    let stat = || tree.tier.fs.stat_from_server(fd);
    // Someone may open the file and read it while the change runs.
    if effect.changes_bytes() {
        return change_content(&Content::of(cache, &tree.tier, inode), effect, stat, work);
    }

    let Some(content) = Content::if_known(cache, &tree.tier, inode, None) else { return work() };
    let outcome = change_content(&content, effect, stat, work);
    if content.with_file(|file| file.signature.is_some() || file.ssd_key.is_some()) {
        content.watch_for_a_tick(&tree.tier, inode, fd);
    }
    outcome
}

/// Runs `work`, which has `effect`, and keeps the pages that it leaves alone. `stat` gets the file's attributes.
pub fn change_content<T>(
    content: &Content,
    effect: Effect<'_>,
    stat: impl Fn() -> Result<Attr>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    around_change(content, effect.changes_bytes(), stat, |_| (work(), effect))
}

/// Writes to the tier. `may_be_replaced` says that `file` may no longer be the file whose pages are cached.
pub fn write(
    content: &Content,
    file: &TierFile,
    may_be_replaced: bool,
    offset: u64,
    data: &[u8],
    append: bool,
) -> Result<usize> {
    let write = |size: Option<u64>| match file.write(offset, data, append) {
        outcome if may_be_replaced || (append && size != Some(offset)) => (outcome, Effect::Unknown(WHOLE_FILE)),
        Ok(count) if count == data.len() => (Ok(count), Effect::Write { offset, data }),
        outcome => (outcome, Effect::Unknown(offset..offset.saturating_add(data.len() as u64))),
    };
    around_change(content, true, || file.stat_from_server(), write)
}

/// Stats the file before and after `work`, which tells the pool's change from another program's. `work` is given the
/// file's size if that is known, and returns its outcome and its effect.
fn around_change<'a, T>(
    content: &Content,
    changes_bytes: bool,
    stat: impl Fn() -> Result<Attr>,
    work: impl FnOnce(Option<u64>) -> (Result<T>, Effect<'a>),
) -> Result<T> {
    let _one_change = content.locks.change.lock();
    content.heed_tick_watch();
    drop(content.with_file(|file| file.tick_watch.take()));
    let (signature, on_ssd) = content.with_table(|table, slot| {
        let file = &mut table.files[slot];
        file.change_count += 1;
        // A path may have gone to another file, but the cache has dropped what it knew by that path durably.
        let former_key = file.former_ssd_key.clone().filter(|_| file.trust.keeps_inode_numbers());
        let on_ssd = content.cache().ssd.as_ref().map(|ssd| &ssd.coherence).zip(file.ssd_key.clone().or(former_key));
        let on_ssd = on_ssd.filter(|(ssd, key)| ssd.knows(key));
        // With no cached page to save, the two stats are not worth their time.
        if on_ssd.is_none() && file.fetches.is_empty() && !table.cache.holds(file.source.file) {
            table.discard(slot);
        }
        (table.files[slot].signature, on_ssd)
    });
    if let Some((ssd, key)) = on_ssd.as_ref().filter(|_| changes_bytes) {
        let has_coarse_clock = content.with_file(|file| !file.trust.tick.is_zero());
        ssd.mark_unsynced(key, has_coarse_clock).inspect_err(|_| content.with_file(|file| file.change_count += 1))?;
    }
    let before = (signature.is_some() || on_ssd.is_some()).then(&stat).and_then(Result::ok);
    if signature.is_some_and(|signature| !before.is_some_and(|attr| signature.describes(&attr))) {
        content.with_table(Table::discard);
    }
    let (outcome, effect) = work(before.map(|before| before.size));
    let after = before.and_then(|before| {
        stat().ok().filter(|after| match effect {
            // Any other size after a write is the work of another program.
            Effect::Write { offset, data } => after.size == before.size.max(offset + data.len() as u64),
            Effect::None => Version::of(after).has_same_size_and_mtime(Version::of(&before)),
            // After a `touch`, another program's write within the same tick would leave no sign.
            Effect::Times if after.mtime != before.mtime => {
                !Signature::of(after, content.with_file(|file| file.trust)).is_racy
            }
            _ => true,
        })
    });
    content.with_table(|table, slot| {
        let (file, now) = (&mut table.files[slot], changes_bytes.then(Instant::now));
        file.change_count += 1;
        file.written_at = now.or(file.written_at);
        let trust = file.trust;
        match after.filter(|_| table.files[slot].signature.is_some()) {
            Some(attr) => apply_to_pages(table, slot, &effect, &attr),
            None => table.discard(slot),
        }
        match (&on_ssd, before.zip(after.filter(|after| !is_racy_after_own_change(after, trust)))) {
            (Some((ssd, key)), Some((before, after))) => {
                ssd.note_change(key, Version::of(&before), Version::of(&after), &effect.pages());
            }
            (Some((ssd, key)), None) => ssd.forget(key),
            (None, _) => {}
        }
    });
    // If the change has left the ctime as it was, only the index can tell a later daemon that the bytes are new. The
    // same goes for a pinned file, whose tier may be away then.
    let keeps_ctime = before.map(|attr| attr.ctime) == after.map(|attr| attr.ctime);
    if let Some((ssd, _)) = on_ssd.filter(|(ssd, key)| changes_bytes && (keeps_ctime || ssd.is_pinned(key))) {
        ssd.save();
    }
    outcome
}

/// Gives the cached pages the `effect` of a change, after which the file has `attr`. A fetch that ended during the
/// change may have brought in old bytes, and those are put right here too.
fn apply_to_pages(table: &mut Table, slot: usize, effect: &Effect<'_>, attr: &Attr) {
    let (file, pages) = (&mut table.files[slot], effect.pages());
    file.fetches.retain(|fetch| overlap(&fetch.pages, &pages).is_empty());
    file.signature = file.signature.map(|old| old.after_own_change(attr, file.trust));
    file.checked_at = Some(Instant::now());
    let Effect::Write { offset, data } = *effect else { return table.cache.invalidate(file.source, &pages) };
    table.cache.update(file.source, &pages, |number, page| {
        let start = number * PAGE;
        let bytes = overlap(&(start..start + PAGE), &(offset..offset + data.len() as u64));
        let relative_to = |base: u64| (bytes.start - base) as usize..(bytes.end - base) as usize;
        Arc::make_mut(page)[relative_to(start)].copy_from_slice(&data[relative_to(offset)]);
    });
}

/// Runs `work`, which takes the name `from` away from the file or directory with `attr`, and gives it the name `to` if
/// there is one. On a tier whose files the SSD cache knows by path, their keys follow.
pub fn move_name<T>(
    cache: &PageCache,
    tier: &Tier,
    attr: &Attr,
    from: &Path,
    to: Option<&Path>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let has_path_keys =
        !tier.fs.trust_of(attr.inode).keeps_inode_numbers() || (attr.is_dir() && tier.fs.has_inner_volumes());
    let Some(ssd) = cache.ssd_for(tier).filter(|_| has_path_keys) else { return work() };
    let (from, to) = (ssd_cache::path_key(tier, from), to.map(|to| ssd_cache::path_key(tier, to)));
    ssd.coherence.forget_tree(to.as_ref().unwrap_or(&from))?;
    let note_unsynced = || (!tier.fs.trust_of(attr.inode).is_server).then(|| ssd.coherence.note_unsynced_names(&from));
    note_unsynced();
    let outcome = work();
    // A sync of the tier may have come and gone meanwhile.
    note_unsynced();
    // A call that failed may have worked all the same, so the files then get neither key.
    let to = to.filter(|_| outcome.is_ok());
    cache.with_table(|table| {
        let rekey = |file: &mut File| {
            if let Some(key) = file.ssd_key.take_if(|key| key.starts_with(&from)) {
                file.ssd_key = to.as_ref().and_then(|to| ssd_cache::moved(&key, &from, to));
            }
        };
        if attr.is_dir() {
            table.files.iter_mut().for_each(|(_, file)| rekey(file));
        } else if let Some(&slot) = table.slots.get(&(tier.id, attr.inode)) {
            rekey(&mut table.files[slot]);
        }
    });
    // The name has changed by now, and a save that is late still goes on.
    let _ = match &to {
        Some(to) => ssd.coherence.rename(&from, to),
        None if matches!(outcome, Err(errno!(NOENT))) => Ok(()),
        None => ssd.coherence.forget_tree(&from),
    };
    outcome
}

/// The journal has the bytes of every dirty page, so a dirty page can be evicted at any time.
impl CachedFile for Content {
    fn barrier_lock(&self) -> &AsyncLock {
        &self.locks.barrier
    }

    fn hold_dirty(&self, offset: u64, data: &[u8]) -> DirtyPages {
        self.with_table(|table, slot| {
            let file = &table.files[slot];
            // The cache holds no page beyond the end that the file has on its tier.
            let end = (offset + data.len() as u64).min(file.signature.map_or(0, |signature| signature.version.size));
            let (source, pages) = (file.source, offset.div_ceil(PAGE)..end / PAGE);
            if pages.is_empty() {
                return DirtyPages::default();
            }
            let page = |number: u64| Arc::new(data[(number * PAGE - offset) as usize..].as_chunks().0[0]);
            let is_sequential = file.write_run.end - file.write_run.start > MIN_SEQUENTIAL_RUN;
            let pattern = if is_sequential { Pattern::Sequential } else { Pattern::Random };
            table.cache.update(source, &pages, |number, cached| *cached = page(number));
            let hits = table.cache.write(source, pattern, &pages, page);
            DirtyPages { were_cached: hits > 0, evicted_others: table.cache.take_write_backs().count() > 0 }
        })
    }

    fn write_destaged(&self, file: &TierFile, offset: u64, data: &[u8]) -> Result<usize> {
        let count = write(self, file, false, offset, data, false)?;
        self.with_table(|table, slot| table.cache.clean(table.files[slot].source, &pages_of(offset, count as u64)));
        Ok(count)
    }

    fn truncate(&self, file: &TierFile, size: u64) -> Result<()> {
        change_content(self, Effect::Unknown(size..u64::MAX), || file.stat_from_server(), || file.fd()?.truncate(size))
    }

    fn set_mtime(&self, file: &TierFile, mtime: Time) -> Result<()> {
        let set = || file.fd()?.set_times(None, Some(NewTime::At(mtime)));
        change_content(self, Effect::Times, || file.stat_from_server(), set)?;
        // Any later write gives the file a later mtime, unless it comes within the same tick as the last one here.
        let age = i128::from(wall_clock()) - mtime.as_nanos();
        if age < file.trust().tick.as_nanos() as i128 {
            self.end_writing();
        }
        self.with_file(|file| file.written_at = None);
        Ok(())
    }

    fn lose_writes(&self) {
        self.invalidate();
        self.with_file(|file| file.has_lost_writes = true);
    }
}

impl FileCache for Arc<PageCache> {
    fn file(&self, tier: &Tier, inode: Inode, path: Option<&Path>) -> Arc<dyn CachedFile> {
        let content = Content::of(self, tier, inode);
        if let Some(path) = path {
            content.opened_by_path(tier, inode, path);
        }
        content
    }
}
