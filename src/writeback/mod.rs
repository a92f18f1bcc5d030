//! Write-back: writes go to a journal on the SSD, and are laid over the tier's file until they are destaged.
//!
//! A file with such writes is *pending*. Every other change to a file, whether to its bytes, attributes or names, first
//! passes the file's *barrier*, which destages the file. So the journal holds only a file's writes, with at most the
//! file's creation before them and its unlinking after them.
//!
//! `state.rs` and `plan.rs` decide, and do no I/O. The other files carry their decisions out.
//!
//! The lock order is: a path lock, the file's barrier, `Pending::destaging`, `Pending::lock`, and then the registry,
//! the journal or the RAM cache.

mod barrier;
mod batch;
mod destager;
mod intake;
mod journal;
mod names;
mod open_file;
mod pending;
mod plan;
mod recovery;
mod registry;
mod service;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use barrier::Barrier;
pub use intake::{Route, Write};
pub use journal::journal_exists;
pub use open_file::{CachedFile, DirtyPages, FileCache, FileKey, OpenFile};
pub use service::WriteBack;
pub use store::Report as JournalStatus;
