//! One tier's copy of a file or directory: reading it through the caches, and changing it.
//!
//! `change.rs` is the one way to change a file, and `unlink.rs` the one way to take a name from a file. Both pass
//! write-back's barrier first, so no caller has to remember the barrier.

mod bytes;
pub mod candidate;
pub mod change;
mod coherence;
mod content;
mod deferred;
pub mod dirs;
mod edit;
mod fetch;
mod file_ref;
mod handle;
pub mod handover;
pub mod inspect;
pub mod open;
mod page_cache;
mod plan;
pub mod prefetch;
mod prefetch_paths;
mod pressure;
mod read;
mod reader;
mod repricing;
mod service;
mod signature;
pub mod ssd_prefetch;
mod table;
mod tap;
mod unlink;
mod vouched;
mod warm;

pub use content::Content;
pub use edit::{AttrChanges, Edit};
pub use file_ref::{FileRef, Route, access_flags, is_for_writing};
pub use handle::Handle;
pub use page_cache::GroupReport;
pub use pressure::give_way;
pub use service::Files;
pub use table::shape;
pub use tap::Access;
pub use unlink::{Movable, Remains, rename_pending, unlink};
