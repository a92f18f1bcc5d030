//! The drivers of every prefetch across files: walks through folders, and attributes ahead of a program's lookups.
//!
//! `cache/walk/` decides what to fetch, and `files/` brings one file in. This tells the first what programs do, and has the
//! second carry the decisions out.

pub mod candidate;
pub mod from_ssd;
mod from_tier;
mod listings;
mod omitted;
mod stat_ahead;
mod walker;

pub use stat_ahead::StatAhead;
pub use walker::Walker;
