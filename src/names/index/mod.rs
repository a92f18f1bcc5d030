//! A slow tier's index: a compact copy of whole directories, in RAM and on the SSD. docs/index.md describes it.
//!
//! This answers from the index, and keeps track of what has changed. `indexer/` reads the tier, and writes to the SSD.

mod answers;
mod basis;
mod changes;
mod events;
mod log;
mod record;
mod saving;
mod seal;
mod table;
#[cfg(test)]
mod tests;
mod updates;
mod watches;

pub use answers::Miss;
pub use answers::{Answer, Evidence, Indexed};
pub use basis::Purpose;
pub use basis::{Scope, Settings};
pub use changes::Change;
pub use log::{IndexDisk, Log, Place, read_record};
pub use record::{Base, Details, Entry, Record, encode_xattrs};
pub use saving::Stored;
pub use seal::Seal;
pub use table::{IndexStatus, Records};
pub use updates::{Job, Reading};
pub use watches::Watches;
