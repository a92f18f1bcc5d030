//! One tier's copy of a file or directory: reading it through the caches, and changing it.
//!
//! `change.rs` is the one way to change a file, and `unlink.rs` the one way to take a name from a file. Both pass
//! write-back's barrier first, so no caller has to remember the barrier.

mod ahead;
mod bytes;
pub mod change;
mod coherence;
mod content;
pub mod dirs;
mod edit;
mod fetch;
mod file_ref;
mod handle;
pub mod handover;
pub mod inspect;
mod lazy;
pub mod open;
mod page_cache;
mod plan;
mod prefetch_paths;
mod pressure;
mod read;
mod reader;
mod repricing;
mod service;
mod signature;
mod table;
mod tap;
mod unlink;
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

pub use ahead::{Candidate, cull, device_for, fetch_ahead, is_worth_fetching, locate_on_ssd, open_quietly};
pub use bytes::Bytes;
pub use table::Epoch;
