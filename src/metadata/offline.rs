//! What can be shown of a tier while it is offline. `pinning/` decides what that is.

use std::path::Path;
use std::sync::Arc;

use crate::backend::{Attr, Inode};
use crate::tier::Entry;

/// A file or directory as it was last seen.
#[derive(Clone)]
pub struct OfflineEntry {
    pub attr: Attr,
    /// No ACL is stored, so the kernel cannot check the permissions of an entry that has one.
    pub has_acl: bool,
    /// A file's key in the SSD cache.
    pub ssd_key: Arc<[u8]>,
}

pub trait OfflineView: Send + Sync {
    fn entry_at(&self, path: &Path) -> Option<OfflineEntry>;

    fn entry_of(&self, inode: Inode) -> Option<OfflineEntry>;

    /// `None` if the view has nothing in `dir`.
    fn list(&self, dir: &Path) -> Option<Vec<Entry>>;
}
