//! The write-back journal: a sequence of files beside the SSD cache, appended to at the end and deleted from the front.
//!
//! Until a write is destaged, the journal has its only copy.

mod crash;
mod extents;
mod format;
mod log;
mod recover;
#[cfg(test)]
mod tests;

pub use crash::crash_point;
pub use extents::{Changes, Cut, Extent, Extents};
pub use format::{Base, FileRecord, Position, Renamed};
pub use log::{Journal, Promise};
pub use recover::{Recovered, journal_exists};
