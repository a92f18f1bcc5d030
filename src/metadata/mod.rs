//! A tier's names and attributes: caching them, watching them, and keeping the cache true when the pool changes them.

mod attr_store;
mod cache;
mod index;
mod indexer;
mod lacked_dirs;
mod lookups;
mod names;
mod offline;
mod space;
mod state_file;
mod store;
mod synced_dirs;
mod tree;
mod watches;

pub use attr_store::Age;
pub use cache::{StrictGuard, is_common_xattr};
pub use index::{IndexDisk, IndexStatus, Indexed, Voucher};
pub use indexer::{Indexer, IsCached};
pub use lookups::MAX_PREFETCHED_ATTRS;
pub use names::is_reserved_name;
pub use offline::{OfflineEntry, OfflineView};
pub use space::{Reservation, WriteInFlight};
pub use state_file::StateFile;
pub use store::Cached;
pub use tree::{TierCopy, Tree, Trees};
pub use watches::{is_watchable, watch_dir, watch_files};
