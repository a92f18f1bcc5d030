//! A file that is open on its tier, together with its place in the cache.

use std::sync::Arc;

use super::content::Content;
use super::file_ref::FileRef;
use super::table::Epoch;
use crate::tier::TierFile;

#[derive(Clone)]
pub struct Reader {
    pub file: Arc<TierFile>,
    pub content: Arc<Content>,
    /// The file's epoch when `file` was opened.
    pub opened: Epoch,
    /// Set if the tier's index stood in for the tier at the open. See `vouched.rs`.
    pub vouched: Option<Arc<FileRef>>,
}
