//! Write-back: writes go to a journal on the SSD, and are laid over the tier's file until they are destaged.
//!
//! A file with such writes is *pending*. Every other change to a file, whether to its bytes, attributes or names, first
//! passes the file's *barrier*, which destages the file. So the journal holds only a file's writes and truncations,
//! with at most the file's creation, one rename of a new file, and its unlinking.
//!
//! `state.rs`, `ownership.rs` and `plan.rs` decide, and do no I/O. The other files carry their decisions out.
//!
//! The lock order is: a path lock, the file's barrier, `Pending::destaging`, `Pending::appending`, and then either the
//! journal, or `Pending::lock` and the registry.

mod barrier;
mod batch;
mod destager;
mod intake;
mod journal;
mod names;
mod open_file;
mod overlay;
mod ownership;
mod pending;
mod plan;
mod reconcile;
mod recovery;
mod registry;
mod relocate;
mod rescue;
mod search;
mod service;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use barrier::Barrier;
pub use intake::{Route, Write};
pub use journal::journal_exists;
pub use open_file::{CachedFile, DirtyPages, FileCache, FileKey, OpenFile};
pub use rescue::{Note, RESCUED_PREFIX};
pub use service::WriteBack;
pub use store::Report as JournalStatus;
