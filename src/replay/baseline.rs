//! The interface of the *baselines*: policies that exist only to be compared with the mount's own.

/// A file's number, and the number of a page in that file.
pub type Page = (u32, u64);

/// What one reference to a page did to a baseline's cache.
pub struct Outcome {
    /// Whether the page was held.
    pub hit: bool,
    /// The page that was evicted to make room, which may be the referenced page itself.
    pub evicted: Option<Page>,
}

/// A cache of single pages, with no prefetch and no knowledge of writes.
pub trait Baseline {
    /// References `page`, which is stored on `device`.
    fn access(&mut self, page: Page, device: usize) -> Outcome;
}
