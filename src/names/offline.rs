//! What can be shown of a tier while it is offline. `pinning/` decides what that is.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{Attr, Identity, Version};
use crate::tier::{Entry, VolumeName};

/// A file or directory as it was last seen.
#[derive(Clone)]
pub struct OfflineEntry {
    pub attr: Attr,
    pub path: PathBuf,
    /// The inode number as the tier gave it. The one in `attr` may be made up.
    pub number_on_tier: u64,
    /// No ACL is stored, so the kernel cannot check the permissions of an entry that has one.
    pub has_acl: bool,
    /// A file's key in the SSD cache.
    pub ssd_key: Arc<[u8]>,
    /// An earlier daemon stored this, and the tier has not confirmed it since. A power cut may have lost a later record.
    pub is_unconfirmed: bool,
}

impl OfflineEntry {
    /// Whether `seen`, which the tier has given for this entry's path, is newer than this entry.
    pub(super) fn is_outdated_by(&self, seen: &Attr) -> bool {
        let own = &self.attr;
        let is_same_file = (seen.kind, seen.born) == (own.kind, own.born)
            && Version::of(seen).has_same_size_and_mtime(Version::of(own));
        self.is_unconfirmed && !(seen.is_dir() && own.is_dir()) && !is_same_file
    }
}

pub trait OfflineView: Send + Sync {
    /// The tier, which is online, has nothing at `path`.
    fn note_absent(&self, volume: &VolumeName, path: &Path);

    /// The tier, which is online, has only `entries` in `dir`.
    fn note_listing(&self, volume: &VolumeName, dir: &Path, entries: &[Entry]);

    fn entry_at(&self, volume: &VolumeName, path: &Path) -> Option<OfflineEntry>;

    fn entry_of(&self, volume: &VolumeName, file: Identity) -> Option<OfflineEntry>;

    /// Those entries of `dir` that the view has. `None` if the view lacks the directory.
    fn pinned_entries(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>>;

    /// All the entries that `dir` had, if they are known.
    fn whole_listing(&self, volume: &VolumeName, dir: &Path) -> Option<Vec<Entry>>;
}
