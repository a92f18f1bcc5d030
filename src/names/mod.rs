//! What a slow tier has said of its names and attributes, and for how long that holds.
//!
//! `tables.rs` has the one table: packed *records* of whole directories (`index/`), and an *overlay* of single answers. Both
//! follow the tier's stream of events. `lookups.rs` is how the layers above ask.

mod attr_store;
mod index;
mod indexed;
mod indexer;
mod lacked_dirs;
mod lookups;
mod offline;
pub mod order;
mod overlay;
mod table;
mod tables;
mod tree;

pub use attr_store::Age;
pub use index::{Evidence, IndexDisk, IndexStatus, Indexed};
pub use indexer::{Indexer, IsCached};
pub use lookups::MAX_PREFETCHED_ATTRS;
pub use offline::{OfflineEntry, OfflineView};
pub use overlay::Cached;
pub use table::{StrictGuard, is_common_xattr};
pub use tree::{TierCopy, Tree, TreeList, Trees};
