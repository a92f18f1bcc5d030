//! One directory tree on one device: its filesystem, the queue of calls to it, its health and its measured cost.
//!
//! Paths here are relative to the tier's root, which is the empty path.

mod adapter;
mod calls;
mod catalog;
mod file;
mod fs;
mod health;
mod meter;
mod name_changes;
mod numbering;
mod root;
mod space;
mod spellings;
mod survey;
mod synced_dirs;
mod volumes;
mod wakes;
mod writers;

pub use adapter::trust_at;
pub use calls::{Tier, TierId};
pub use catalog::{Catalog, VolumeName};
pub use file::{TierFd, TierFile, reopen_for_reads};
pub use fs::Entry;
pub use meter::{Meter, Profile, Totals};
pub use name_changes::{NameChanges, is_reserved_name};
pub use numbering::number_by_path;
pub use space::{Reservation, SpaceCache, WriteInFlight};
pub use survey::{Survey, check_nesting, check_required, survey, survey_all, survey_each};
pub use synced_dirs::DirSyncs;
pub use wakes::Wake;
