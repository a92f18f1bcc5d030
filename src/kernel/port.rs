//! The seam between the daemon and the kernel's caches. `fuse/` has the real side, and the simulator has another.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::pool::{Link, NodeId};

/// What the kernel can do, as agreed at the mount.
#[derive(Clone, Copy, Default)]
pub struct Features {
    /// A name can be expired without detaching a mount on it.
    pub can_expire_names: bool,
    /// The kernel opens directories by itself. It keeps each listing, and each symlink's target, until it gets a notice.
    pub opens_dirs: bool,
    /// The kernel can read and write a tier's file by itself.
    pub has_passthrough: bool,
    /// A direct handle can be mapped, and a write through one drops the pages that it covers.
    pub has_coherent_direct_io: bool,
    /// The parts of one large direct write come in any order.
    pub has_async_direct: bool,
}

/// Something that the kernel must drop or learn. The kernel may wait for a request's answer before it acts.
#[derive(Clone, Debug)]
pub enum Notice {
    /// Drop the pages of these bytes, and expire the attributes. Dirty pages are written first. A directory's pages are
    /// its listing.
    Pages(NodeId, Range<u64>),
    /// See `Port::grow`.
    Grow(NodeId, u64),
    /// Look the name up again at its next use.
    Name(Link),
    /// Forget the node, unless it is in use. A file comes with its names.
    Prune(NodeId, Vec<Link>),
}

/// The requests that may act on another file than their program means, since the kernel has trusted an old name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Open,
    GetAttr,
    SetAttr,
    ReadLink,
    Link,
    /// An unlink, or a rename.
    Remove,
    GetXattr,
    ListXattrs,
    SetXattr,
    RemoveXattr,
}

/// How a program has named the file of a `Call`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reach {
    /// By a path, or in a way that cannot be found out.
    Unknown,
    /// By a path that is being opened. The call is one that the kernel makes beforehand, to check permissions.
    Opening,
    Descriptor,
    /// By an NFS file handle.
    FileHandle,
}

/// The kernel's token for a tier's file that it reads and writes by itself.
pub type Backing = Arc<dyn Any + Send + Sync>;

pub trait Port: Send + Sync {
    /// Ends when the kernel has acted. This may block its thread, so only a lane calls it.
    fn notify(&self, notice: Notice) -> BoxFuture<'_, ()>;

    /// Whether a notice about the page of `node` at `offset` is asleep, waiting for a lock. Never blocks.
    fn is_stuck_at(&self, node: NodeId, offset: u64) -> bool;

    /// Whether the thread `pid` is running, or is ready to.
    fn is_running(&self, pid: u32) -> bool;

    /// Never blocks. The kernel also ignores the attributes in each reply that is under way.
    fn expire_attrs(&self, node: NodeId);

    /// Raises the kernel's size for a file to `size`. Blocks on a locked page, which a file with no handle cannot have.
    fn grow(&self, node: NodeId, size: u64);

    /// Puts `bytes` into the pages at the start of a file with no handle. Returns whether the kernel has taken them.
    fn store(&self, node: NodeId, bytes: &[u8]) -> bool;

    /// How the thread `pid` has named the file of its `call`. `None` if the thread has yet to fall asleep in the call.
    fn reach(&self, pid: u32, call: Call) -> Option<Reach>;
}
