//! Opening a cached file for reading without asking its tier, so that a disk can sleep and a server is spared a round trip.
//!
//! Some `Evidence` stands in for the tier. The file is opened there at the first miss, or once the evidence has lapsed. By
//! then another program may have done one of these things:
//!
//! | To the file | The reader |
//! |---|---|
//! | Renamed it | Goes on, if a watch has seen the new name |
//! | Deleted or replaced it | Gets what the caches hold of its own version, and ESTALE for the rest |
//! | Changed it, perhaps before the open | Gets ESTALE, so that it never puts two versions together. Growth does no harm |

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::content::{Content, Occasion};
use super::file_ref::{FileRef, Route};
use super::service::Files;
use super::signature::Signature;
use super::table::{Readers, Steady};
use crate::backend::{Attr, Caller, Identity, Inode, OFlags, Version};
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Page, Result, TTL, errno};
use crate::names::{Age, Cached, Evidence, Indexed, OfflineEntry};
use crate::runtime::Instant;
use crate::tier::TierFile;

/// With `Evidence::Recent`, the reader of a larger file would hardly notice one round trip.
const MAX_RECENT_SIZE: u64 = 4 << 20;
/// Most programs close a small file within this time.
const RECENT_LIFETIME: Duration = Duration::from_millis(50);

pub struct LazyOpen {
    evidence: Evidence,
    /// The version that the open has shown to its program.
    pub attr: Attr,
    target: Arc<FileRef>,
    /// Set with `Evidence::Pin`.
    pub pinned: Option<OfflineEntry>,
}

/// What the caches had of a file at its open.
struct Shown {
    steady: Steady,
    /// All of the file, with `Evidence::Recent`.
    pages: Option<Vec<Page>>,
}

/// A file that is not yet open on its tier. `None` if the tier must be asked now. `flags` must only read, and the caller
/// must keep the path of `target` locked until the file has been opened or dropped.
pub(super) async fn open(
    files: &Files,
    target: &Arc<FileRef>,
    content: &Arc<Content>,
    flags: OFlags,
) -> Option<(TierFile, Arc<LazyOpen>)> {
    let is_usable = |indexed: &Indexed| is_cached(files, target, indexed) && may_read(files, content, target, indexed);
    let (evidence, attr, pages) = match validate_by_index(target, content, is_usable).await {
        Some((evidence, attr)) => (evidence, attr, None),
        None => validate_by_recheck(target, content).map(|(attr, pages)| (Evidence::Recent, attr, Some(pages)))?,
    };
    let shown = Shown { steady: content.with_file(|file| file.steady_as(&attr))?, pages };

    let lazy = Arc::new(LazyOpen { evidence, attr, target: target.clone(), pinned: None });
    let (tier, content, opener) = (&target.tree.tier, content.clone(), lazy.clone());
    let open = Box::new(move || opener.open_on_tier(&content, &shown, flags));
    Some((TierFile::deferred(tier, tier.fs.trust_of(attr.inode), open), lazy))
}

/// A pinned file whose tier is away. It is never opened there.
pub(super) fn open_pinned(target: FileRef, entry: OfflineEntry) -> (TierFile, Arc<LazyOpen>) {
    let tier = target.tree.tier.clone();
    let refusal = tier.error(Errno::STALE, "the file was opened from its pinned copy");
    let file = TierFile::deferred(&tier, tier.fs.trust_of(entry.attr.inode), Box::new(move || Err(refusal.clone())));
    (
        file,
        Arc::new(LazyOpen { evidence: Evidence::Pin, attr: entry.attr, target: Arc::new(target), pinned: Some(entry) }),
    )
}

/// A partly cached file is not opened lazily on a disk that is awake anyway, since its reader could lose the rest.
fn is_cached(files: &Files, target: &FileRef, Indexed { attr, evidence, .. }: &Indexed) -> bool {
    let (cache, tier) = (&files.cache, &target.tree.tier);
    if attr.size == 0 {
        // Without an SSD cache, a file may be mapped through the kernel's passthrough, and each open then needs a descriptor.
        return *evidence != Some(Evidence::Promise) || cache.ssd.is_some();
    }
    let min_bytes = if *evidence == Some(Evidence::Watch) && tier.fs.wakes.is_awake() { attr.size } else { 1 };
    cache.bytes_in_ram(tier, attr) >= min_bytes
        || target.path().is_some_and(|path| cache.bytes_on_ssd(tier, attr, path) >= min_bytes)
}

/// An NFS or SMB server may refuse someone whom the file's mode lets in.
fn may_read(files: &Files, content: &Content, target: &FileRef, indexed: &Indexed) -> bool {
    let (tier, attr) = (&target.tree.tier, &indexed.attr);
    if indexed.evidence == Some(Evidence::Absence) {
        return target.path().is_some_and(|path| !files.has_unseen_writes(tier, indexed, path));
    }
    let is_entitled = || [0, attr.uid, tier.fs.backend.user_id()].contains(&Caller::current().uid);
    match content.with_file(|file| file.readers) {
        Readers::Unknown => !tier.fs.trust_of(attr.inode).is_kernel_client() || is_entitled(),
        readers => readers.include_caller(),
    }
}

/// Takes the index's word in place of a `stat` on the tier, if what the index has of the file `is_usable`.
async fn validate_by_index(
    target: &FileRef,
    content: &Content,
    is_usable: impl Fn(&Indexed) -> bool,
) -> Option<(Evidence, Attr)> {
    let (tier, path, started) = (&target.tree.tier, target.path()?, content.begin_check());
    let indexed = target.tree.lookups.indexed(path, target.identity).await.filter(is_usable)?;
    let (evidence, attr) = (indexed.evidence?, indexed.attr);
    let signature = Signature::of(&attr, tier.fs.trust_of(attr.inode));
    if content.differs_from(&attr) || signature.is_racy || (evidence == Evidence::Watch && !tier.is_surely_unused(path))
    {
        return None;
    }
    content.end_check(started, Occasion::Open, tier, (signature, attr.links), None);
    content.with_file(|file| file.steady_as(&attr)).map(|_| (evidence, attr))
}

/// The attributes that a server has given within its `recheck`, if the RAM cache has all of that version, and the pages.
fn validate_by_recheck(target: &FileRef, content: &Content) -> Option<(Attr, Vec<Page>)> {
    let (tree, tier) = (&target.tree, &target.tree.tier);
    let is_allowed = tier.recheck().lifetime() > TTL && tier.fs.trust_of(target.identity.inode).is_remote;
    if !is_allowed || tier.health.is_unresponsive() || tier.health.is_retired() {
        return None;
    }
    let Cached::Present { attr: Some(attr), age: Age::Fresh, .. } = tree.lookups.peek(target.path()?) else {
        return None;
    };
    let is_readable = content.with_file(|file| file.readers).include_caller();
    if !is_readable || !target.identity.matches(&attr) || attr.size > MAX_RECENT_SIZE || tier.writers.has(attr.inode) {
        return None;
    }

    content.with_table(|table, slot| {
        let (file, range, mut pages) = (&mut table.files[slot], pages_of(0, attr.size), Vec::new());
        file.steady_as(&attr)?;
        table.cache.update(file.source, &range, |number, page| pages.push((number, page.clone())));
        if file.checked_at.is_none() || pages.len() as u64 != range.end || !file.may_outlast_open(tier) {
            return None;
        }
        file.checked_at = Some(Instant::now());
        pages.sort_unstable_by_key(|(number, _)| *number);
        Some((attr, pages.into_iter().map(|(_, page)| page).collect()))
    })
}

impl LazyOpen {
    /// How long the evidence holds without another look.
    pub(super) fn lifetime(&self) -> Duration {
        if self.evidence == Evidence::Recent { RECENT_LIFETIME } else { TTL }
    }

    pub(super) async fn still_holds(&self, content: &Content) -> bool {
        !matches!(self.evidence, Evidence::Recent | Evidence::Pin)
            && validate_by_index(&self.target, content, |_| true).await.is_some()
    }

    /// Blocks.
    fn open_on_tier(&self, content: &Content, shown: &Shown, flags: OFlags) -> Result<TierFile> {
        let (file, attr) = content.check(Occasion::InUse, || self.find()?.open(flags))?;
        let (then, now) = (Version::of(&self.attr), Version::of(&attr));
        // Without a birth time, only the same size and mtime show that the inode number has not gone to another file.
        let is_same_file = attr.born.is_some() || now.has_same_size_and_mtime(then);
        let has_changed_after_open = self.evidence == Evidence::Watch && is_same_file;
        // Removing one hard link moves the ctime under the others too, which its remover has had no reason to rescan.
        let has_only_lost_link =
            self.evidence == Evidence::Promise && attr.links < self.attr.links && now.has_same_size_and_mtime(then);
        if now.has_same_bytes(then)
            || has_only_lost_link
            || has_changed_after_open
            || content.with_file(|known| known.has_only_own_changes_since(shown.steady))
            || self.starts_with(&file, shown)?
        {
            return Ok(file);
        }
        Err(file
            .tier()
            .error(Errno::STALE, "another program has changed the file, which the tier's `recheck` has hidden"))
    }

    /// Blocks. Where the file is now.
    fn find(&self) -> Result<FileRef> {
        let (target, fs) = (&*self.target, &self.target.tree.tier.fs);
        let Some(path) = target.path() else { return Ok(target.clone()) };
        let stat = |path: &Path| fs.resolve(path).and_then(|found| fs.stat(&*found));

        // Nothing has kept the file in use, so it may have a new inode number.
        if fs.trust_of(target.identity.inode).renumbers_idle_files() {
            let number = match stat(path) {
                Err(errno!(NOENT | NOTDIR)) => return Err(target.stale()),
                outcome => outcome?.inode.number,
            };
            let identity = Identity { inode: Inode { number, ..target.identity.inode }, ..target.identity };
            return Ok(FileRef { identity, ..target.clone() });
        }
        let is_there = |path: &Path| stat(path).is_ok_and(|attr| target.identity.matches(&attr));
        if self.evidence != Evidence::Watch || is_there(path) {
            return Ok(target.clone());
        }

        // The file itself may have been renamed, or any directory above it.
        let depth = path.iter().count();
        let arrivals = target.tree.table.recent_arrivals();
        let mut candidates = arrivals.iter().flat_map(|arrival| {
            (1..=depth).rev().map(move |renamed| arrival.iter().chain(path.iter().skip(renamed)).collect::<PathBuf>())
        });
        let new_path = candidates.find(|candidate| is_there(candidate)).unwrap_or_else(|| path.to_owned());
        Ok(FileRef { route: Route::Path(new_path), ..target.clone() })
    }

    /// Blocks. Whether `file` starts with all the bytes that the open has shown.
    fn starts_with(&self, file: &TierFile, shown: &Shown) -> Result<bool> {
        let Some(pages) = &shown.pages else { return Ok(false) };
        let (size, mut buffer) = (self.attr.size as usize, Buffer::new(pages.len() * PAGE as usize));
        let count = file.read(0, &mut buffer, size, true)?;
        let is_same = |(now, then): (&[u8], &Page)| then.starts_with(now);
        Ok(count >= size && buffer[..size].chunks(PAGE as usize).zip(pages).all(is_same))
    }
}
