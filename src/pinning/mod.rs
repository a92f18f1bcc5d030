//! Pins: names whose files are kept whole in the SSD cache, and shown while their tier is away.
//!
//! A *rule* says what the user has pinned. A *record* describes one file that a rule covers, or one directory above or
//! among such files. The tiers' events say which records may be out of date, and `upkeep` renews those. The pool itself
//! reports only what moves or ends a rule: a rename or a removal.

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
