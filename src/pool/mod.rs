//! The merged namespace: nodes, lookup, listing, placement and rename.
//!
//! The pool decides which tiers an operation concerns, and in which order. It makes no system call, and leaves the work
//! on each tier to `files/` and `names/`. Each public module here is one group of operations on a `Pool`.

mod arrivals;
pub mod attrs;
pub mod create;
mod earlier_names;
pub mod export;
mod first_paths;
pub mod list;
pub mod lookup;
mod node_table;
mod nodes;
mod number;
pub mod open;
mod path_lock;
pub mod place;
pub mod remove;
pub mod rename;
mod resolver;
mod state;
pub mod sync;
mod target;
mod whereabouts;

pub use nodes::{FileNode, Nodes};
pub use number::{Link, NodeId, inode_prefix};
pub use state::{Pool, Stat};
pub use target::Prefer;
