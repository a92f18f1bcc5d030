//! Decides what to keep and what to prefetch. It does no I/O and reads no real clock: time is a count of pages.
//!
//! Memory is held by the page, and queues are kept by the *segment*, an aligned run of a file's pages. [`Cache`] is
//! the way in, and coordinates these owners of state:
//!
//! | File | Owns |
//! |---|---|
//! | `store` | The segments and their pages |
//! | `eviction` | The order in which segments are evicted, which a policy in `policy/` steers |
//! | `culling` | Which segments may keep prefetched pages |
//! | `tier` | A tier's costs and counters, and its `prefetch` decisions |
//! | `write_back` | The dirty pages that the caller has yet to write |
//!
//! `walk/` stands apart from the cache. It decides which files to fetch into it.

mod clock;
mod culling;
mod eviction;
mod ghosts;
mod group;
mod page_cache;
mod policy;
mod prefetch;
mod queue;
mod reuse;
mod segment;
mod source;
mod store;
mod stream;
#[cfg(test)]
mod tests;
mod tier;
pub mod walk;
mod write_back;

pub use culling::Cull;
pub use ghosts::{Ghost, Ghosts};
pub use group::{Counters, Pattern};
pub use page_cache::Cache;
pub use source::{FileId, Source};
pub use stream::Streams;
pub use tier::Shape;
pub use walk::Device;
