//! The seam for storage: every system call beneath a tier or the cache directory, and what each filesystem can be
//! trusted with. `linux/` is the real implementation; the simulator has another.

mod attr;
mod caller;
mod interface;
pub mod linux;
mod private_dir;
mod proc_status;
mod state_file;
mod throttled;
mod trust;
mod version;

pub use attr::{Attr, Identity, Inode, Kind, NewTime, Time, stat_sequence};
pub use caller::Caller;
pub(crate) use interface::forward;
pub use interface::{
    ACCESS_ACL, Backend, DEFAULT_ACL, Descriptor, EventSource, Fd, Freshness, MemoryLimit, MemoryReport, MountId,
    NameChange, NewObject, OpenedDir, RawEntry, RawEvent, Space, WatchId,
};
pub use private_dir::PrivateDir;
pub use rustix::fs::{Advice, FallocateFlags, OFlags, RenameFlags, SeekFrom, XattrFlags};
pub use rustix::thread::CapabilitySet as Capability;
pub use throttled::{Speed, Throttled};
pub use trust::{Numbers, Spelling, Trust};

pub use attr::ROOT_VOLUME;
pub use interface::Interest;
pub use state_file::StateFile;
pub use version::Version;
