//! The merged namespace: nodes, lookup, listing, placement and rename.
//!
//! The pool decides which tiers an operation concerns, and in which order. It makes no system call, and leaves the work
//! on each tier to `files/` and `metadata/`. Each public module here is one group of operations on a `Pool`.

mod arrivals;
pub mod attrs;
pub mod create;
pub mod export;
mod first_paths;
mod grant_keeper;
mod grant_polls;
mod grant_table;
mod grant_terms;
pub mod kept;
mod kernel_view;
pub mod list;
pub mod lookup;
mod merge;
mod node_table;
mod nodes;
mod number;
mod omitted;
pub mod open;
mod path_lock;
pub mod place;
pub mod remove;
pub mod rename;
mod resolver;
mod retries;
mod stale_names;
pub mod stat_ahead;
mod state;
pub mod sync;
mod target;
mod top_acl;
mod walk_listings;
mod walker;
mod whereabouts;

pub use grant_keeper::keep_grants;
pub use grant_table::Expiry;
pub use node_table::Notice;
pub use number::{NodeId, inode_prefix};
pub use state::{Pool, Stat};
