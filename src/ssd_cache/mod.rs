//! Copies of slow tiers' segments, kept on an SSD across restarts. Deleting the cache loses nothing.
//!
//! A segment is served only for the version of the file that it was read from, and only if each of its pages passes its
//! checksum. So nothing here needs to be synced, except the note that a file is about to change.

mod cache;
mod cmf;
mod coherence;
mod disk;
mod format;
mod index;
mod key;
mod scrub;
mod segments;
mod sizes;
mod slot_map;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod writer;

pub use cache::{Location, SsdCache};
pub use cmf::Monitor;
pub use disk::OpenError;
pub use key::{Key, Origin, hash, is_path_key, key_of, moved, path_key, renamed_key, tier_tag};
