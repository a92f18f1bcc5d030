//! Pins: names whose files are kept whole in the SSD cache, and shown while their tier is away.
//!
//! A *rule* says what the user has pinned. A *record* describes one file that a rule covers, or one directory above or
//! among such files. The pool reports its own changes of names at once, and `upkeep` keeps the records current.

mod describe;
mod format;
mod log;
mod offline;
mod pins;
mod record;
mod set;
mod upkeep;

pub use describe::Namespace;
pub use log::SavedPins;
pub use pins::{PinStatus, Pins};
pub use upkeep::Upkeep;
