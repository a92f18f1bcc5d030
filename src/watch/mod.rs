//! Hearing of changes: one watcher for each tier, one budget of watches for the daemon, and one stream of events.
//!
//! A subscriber holds a `Watch` on each object that it cares about, and takes its events when it suits. The pool's own
//! changes enter the same stream, so they are heard of on any filesystem.

mod budget;
mod event;
mod queues;
mod watcher;

pub use budget::Budget;
pub use event::{Change, Event, Subscriber};
pub use watcher::{Watch, Watcher};
