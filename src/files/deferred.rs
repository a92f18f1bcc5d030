//! Opening a cached file without asking its server, where the tier's `recheck` allows that.
//!
//! The file is opened on its tier only once something needs the descriptor. By then it may turn out that another program
//! has changed the file, while the reader has had bytes of the old version. Reads then fail with ESTALE, as on NFS, so that
//! no reader puts two versions together. A file that has only grown does no such harm.

use std::sync::Arc;

use super::content::Content;
use super::file_ref::FileRef;
use super::signature::Signature;
use super::table::Epoch;
use crate::backend::{Attr, Identity, Inode, OFlags};
use crate::base::buffer::Buffer;
use crate::base::ranges::pages_of;
use crate::base::{Errno, PAGE, Page, Result, TTL, errno};
use crate::metadata::{Age, Cached};
use crate::runtime::Instant;
use crate::tier::{Tier, TierFile};

/// A reader of a larger file would hardly notice one round trip.
const MAX_SIZE: u64 = 4 << 20;

/// The version of a file that an open has shown to its program.
struct Shown {
    signature: Signature,
    version: (u64, Epoch),
    pages: Vec<Page>,
}

pub(super) fn is_allowed_on(tier: &Tier) -> bool {
    !tier.is_ssd() && tier.recheck().lifetime() > TTL
}

/// A file that is not yet open on its tier, and its attributes. `None` if the tier must be asked now. The caller must have
/// checked `is_allowed_on` and that `flags` only read, and must keep the path of `target` locked until the file has been opened or dropped.
pub(super) fn open(target: &Arc<FileRef>, content: &Arc<Content>, flags: OFlags) -> Option<(TierFile, Attr)> {
    let (tree, tier) = (&target.tree, &target.tree.tier);
    let trust = tier.fs.trust_of(target.identity.inode);
    if !trust.is_remote || tier.health.is_unresponsive() || tier.health.is_retired() {
        return None;
    }
    let Cached::Present { attr: Some(attr), age: Age::Fresh, .. } = tree.lookups.peek(target.path()?) else {
        return None;
    };
    if !target.identity.matches(&attr) || attr.size > MAX_SIZE || tree.cache.has_writer(attr.inode) {
        return None;
    }
    let (shown, target, content) = (cached_version(content, &attr)?, target.clone(), content.clone());
    let open = move || {
        let (file, attr) = content.check(|| open_by_path(&target, flags))?;
        match shown.is_continued_by(&content, &file, &attr)? {
            true => Ok(file),
            false => {
                Err(file.tier().error(Errno::STALE, "another program changed the file within the time of `recheck`"))
            }
        }
    };
    Some((TierFile::deferred(tier, trust, Box::new(open), None), attr))
}

/// Blocks. Nothing has kept the file in use, so it may have a new inode number.
fn open_by_path(target: &FileRef, flags: OFlags) -> Result<(TierFile, Attr)> {
    let fs = &target.tree.tier.fs;
    let outcome = match target.path().filter(|_| fs.trust_of(target.identity.inode).renumbers_idle_files()) {
        Some(path) => fs.resolve(path).and_then(|found| {
            let number = fs.stat(&*found)?.inode.number;
            let identity = Identity { inode: Inode { number, ..target.identity.inode }, ..target.identity };
            FileRef { identity, ..target.clone() }.open(flags)
        }),
        None => target.open(flags),
    };
    outcome.map_err(|error| if matches!(error, errno!(NOENT | NOTDIR)) { target.stale() } else { error })
}

/// `None` unless the RAM cache has all of the file, in the version of `attr`, and the caller may read it.
fn cached_version(content: &Content, attr: &Attr) -> Option<Shown> {
    if !content.with_file(|file| file.readers).include_caller() {
        return None;
    }
    content.with_table(|table, slot| {
        let (file, range, mut pages) = (&mut table.files[slot], pages_of(0, attr.size), Vec::new());
        let (version, signature) = file.steady_version(attr).zip(file.signature)?;
        table.cache.update(file.source, &range, |number, page| pages.push((number, page.clone())));
        if file.checked_at.is_none() || pages.len() as u64 != range.end {
            return None;
        }
        file.checked_at = Some(Instant::now());
        pages.sort_unstable_by_key(|(number, _)| *number);
        let pages = pages.into_iter().map(|(_, page)| page).collect();
        Some(Shown { signature, version, pages })
    })
}

impl Shown {
    /// Blocks. Whether a reader of this version may go on with `file`, which has just been opened and has `attr`.
    fn is_continued_by(&self, content: &Content, file: &TierFile, attr: &Attr) -> Result<bool> {
        if content.with_file(|known| known.has_only_own_changes_since(self.version)) || self.signature.describes(attr) {
            return Ok(true);
        }
        let (size, mut buffer) = (self.signature.size as usize, Buffer::new(self.pages.len() * PAGE as usize));
        let count = file.read(0, &mut buffer, size, true)?;
        let is_same = |(now, then): (&[u8], &Page)| then.starts_with(now);
        Ok(count >= size && buffer[..size].chunks(PAGE as usize).zip(&self.pages).all(is_same))
    }
}
