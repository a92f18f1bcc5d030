//! Reading a cached file while its tier's index vouches for it, so that a sleeping disk stays asleep.
//!
//! The file is opened on its tier only at the first miss, or once the index no longer vouches. If another program has taken
//! the file's name away by then, the reader can still have what the caches hold of its version. A miss fails with ESTALE.

use std::path::Path;
use std::sync::Arc;

use super::content::Content;
use super::file_ref::FileRef;
use super::reader::Reader;
use super::service::Files;
use super::signature::Signature;
use super::table::Readers;
use crate::backend::{Attr, Caller, OFlags};
use crate::base::Errno;
use crate::metadata::{Indexed, Voucher};
use crate::tier::TierFile;

/// A file that is not yet open on its tier, and its attributes. `None` if the tier must be asked now. The caller must keep
/// the path of `target` locked until the file has been opened or dropped.
pub(super) async fn open(
    files: &Files,
    target: &Arc<FileRef>,
    content: &Arc<Content>,
    flags: OFlags,
) -> Option<(TierFile, Attr)> {
    let (tier, path) = (&target.tree.tier, target.path()?);
    let is_usable = |indexed: &Indexed| {
        let has_unseen_writes =
            || indexed.voucher == Some(Voucher::Absence) && files.has_unseen_writes(tier, indexed, path);
        is_cached(files, target, indexed, path) && may_read(content, target, indexed) && !has_unseen_writes()
    };
    let attr = check(target, content, is_usable).await?;
    let (shown, since) = content.with_file(|file| Some((file.signature?, (file.change_count, file.epoch))))?;
    let (target, content) = (target.clone(), content.clone());
    let trust = tier.fs.trust_of(attr.inode);
    let open = move || {
        let (file, attr) = content.check(|| target.open(flags))?;
        // Without a birth time, only the same version shows that the inode number has not gone to another file.
        let is_same_file = attr.born.is_some() || shown.describes(&attr);
        match is_same_file || content.with_file(|known| known.has_only_own_changes_since(since)) {
            true => Ok(file),
            false => Err(file.tier().error(Errno::STALE, "another program has changed or replaced the file")),
        }
    };
    Some((TierFile::deferred(tier, trust, Box::new(open), Some(attr)), attr))
}

fn is_cached(files: &Files, target: &FileRef, Indexed { attr, voucher, .. }: &Indexed, path: &Path) -> bool {
    let (cache, tier) = (&files.cache, &target.tree.tier);
    // Without an SSD cache, a file may be mapped through the kernel's passthrough, and each open then needs a descriptor.
    let is_empty = attr.size == 0 && (*voucher != Some(Voucher::Promise) || cache.ssd.is_some());
    is_empty || cache.holds(tier, attr.inode) || cache.bytes_on_ssd(tier, attr, path) > 0
}

/// An NFS or SMB server may refuse someone whom the file's mode lets in.
fn may_read(content: &Content, target: &FileRef, Indexed { attr, voucher, .. }: &Indexed) -> bool {
    let fs = &target.tree.tier.fs;
    let is_entitled = || [0, attr.uid, fs.backend.user_id()].contains(&Caller::current().uid);
    match content.with_file(|file| file.readers) {
        _ if *voucher == Some(Voucher::Absence) => true,
        Readers::Unknown => !fs.trust_of(attr.inode).is_kernel_client() || is_entitled(),
        readers => readers.include_caller(),
    }
}

/// Takes the index's word in place of a `stat` on the tier, if what the index has of the file `is_usable`.
async fn check(target: &FileRef, content: &Content, is_usable: impl Fn(&Indexed) -> bool) -> Option<Attr> {
    let (tier, path, started) = (&target.tree.tier, target.path()?, content.begin_check());
    let Indexed { attr, voucher, .. } = target.tree.lookups.indexed(path, target.identity).await.filter(is_usable)?;
    let is_steady = !content.differs_from(&attr) && !Signature::of(&attr, tier.fs.trust_of(attr.inode)).is_racy;
    if !is_steady || (voucher? == Voucher::Watch && !tier.is_surely_unused(path)) {
        return None;
    }
    content.end_check(started, &attr);
    content.with_file(|file| file.steady_version(&attr).is_some()).then_some(attr)
}

/// Whether `reader` is still not open on its tier, and the index still vouches for the version that it has opened.
pub(super) async fn confirm(reader: &Reader) -> bool {
    let Some(target) = reader.vouched.as_ref().filter(|_| reader.file.is_deferred()) else { return false };
    check(target, &reader.content, |_| true).await.is_some()
        && reader.content.with_file(|file| file.epoch == reader.opened)
}
