//! What a mounted filesystem can be trusted with.

use crate::base::mounts::Mount;

/// Filesystem types with a server behind them. FUSE with no block device counts: it can hang, and nothing reports its
/// changes.
const NETWORK: [&str; 12] =
    ["nfs", "nfs4", "cifs", "smb3", "smbfs", "ceph", "9p", "afs", "lustre", "glusterfs", "virtiofs", "fuse"];

const KEEPS_INODE_NUMBERS: [&str; 10] =
    ["ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "nfs", "nfs4"];

/// The facts about a filesystem that the layers above base their decisions on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trust {
    /// A server or a daemon stands behind the filesystem, so even a cached `stat` may be a round trip.
    pub is_remote: bool,
    /// The filesystem is FUSE with no block device, such as sshfs.
    pub is_userspace: bool,
    /// A file has the same inode number after the filesystem is mounted anew.
    pub keeps_inode_numbers: bool,
    /// A change after a `stat` always gets a new time. Otherwise time moves in ticks of up to 10 ms.
    pub has_fine_timestamps: bool,
}

impl Trust {
    pub fn of(mount: &Mount, kernel_has_fine_timestamps: bool) -> Self {
        Self {
            is_remote: is_network(mount) || mount.fs_type.starts_with("fuse"),
            is_userspace: base_type(mount) == "fuse",
            keeps_inode_numbers: KEEPS_INODE_NUMBERS.contains(&mount.fs_type.as_str()),
            has_fine_timestamps: kernel_has_fine_timestamps,
        }
    }
}

pub(super) fn is_network(mount: &Mount) -> bool {
    NETWORK.contains(&base_type(mount))
}

/// The type without its subtype: `fuse` for `fuse.sshfs`.
fn base_type(mount: &Mount) -> &str {
    mount.fs_type.split('.').next().unwrap_or_default()
}
