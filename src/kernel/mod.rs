//! All that the kernel holds of the pool: names, attributes, listings, pages and sizes.
//!
//! Each request passes through a method of `Kernel`, which calls the pool, notes what the answer lets the kernel keep, and
//! decides for how long. Whatever takes something back leaves through `lanes.rs`. No type of FUSE's appears here, so the
//! simulator drives the same code as a real mount does.

mod attrs;
mod by_name;
mod checks;
mod grants;
mod held_open;
mod keeper;
mod lanes;
mod listing;
mod listing_version;
mod names;
mod open;
mod pages;
mod passthrough;
mod port;
mod reads;
mod rescan;
mod retries;
mod seek;
mod small_files;
mod snapshots;
mod state;
mod table;
mod writes;

pub use listing::KeptListing;
pub use open::Opened;
pub use passthrough::{OpenFile, Register};
pub use port::{Backing, Call, Features, Notice, Port, Reach};
pub use snapshots::OpenDir;
pub use state::{Kernel, Shown};
pub use writes::WriteRequest;
