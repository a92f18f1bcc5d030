//! The eviction policies, one to a file.
//!
//! A new policy implements [`EvictionPolicy`] in a file of its own, and gets a variant of `config::Policy` and an arm
//! in [`build`].

mod cost;
mod factory;
mod interface;
mod lru;
mod protection;
mod slru;
mod srt;
mod swt;
mod timestamp;

pub use factory::build;
pub use interface::{Candidate, Event, EvictionPolicy, Use};
