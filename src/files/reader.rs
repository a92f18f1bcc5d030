//! A file that is open on its tier, together with its place in the cache.

use std::sync::Arc;

use super::content::Content;
use super::lazy::LazyOpen;
use super::table::Epoch;
use crate::tier::TierFile;

#[derive(Clone)]
pub struct Reader {
    pub file: Arc<TierFile>,
    pub content: Arc<Content>,
    /// The file's epoch when `file` was opened.
    pub opened: Epoch,
    /// Set if the open did not ask the tier.
    pub lazy: Option<Arc<LazyOpen>>,
}

impl Reader {
    /// Whether the file is not yet open on its tier, and the evidence for its version still holds.
    pub async fn is_still_lazy(&self) -> bool {
        let Some(lazy) = &self.lazy else { return false };
        self.file.is_deferred() && lazy.still_holds(&self.content).await && self.content.epoch() == self.opened
    }
}
