//! What a mounted filesystem can be trusted with, by its type and its mount options. docs/filesystems.md has the table.
//!
//! A filesystem that is not known here gets the least trust. Less trust may cost speed, but never correctness.

use std::time::Duration;

use super::interface::{Descriptor, Freshness};
use crate::base::mounts::{Mount, MountTable};

/// Filesystem types with a server behind them. FUSE with no block device counts: it can hang, and nothing reports its
/// changes.
const NETWORK: [&str; 12] =
    ["nfs", "nfs4", "cifs", "smb3", "smbfs", "ceph", "9p", "afs", "lustre", "glusterfs", "virtiofs", "fuse"];

/// Longer than a tick of the kernel's coarse clock and a step of exFAT's times together.
const KERNEL_TICK: Duration = Duration::from_millis(30);
/// A server's tick is short too, but its clock is not this machine's.
const SERVER_TICK: Duration = Duration::from_secs(1);
/// FAT counts in steps of two seconds.
const FAT_TICK: Duration = Duration::from_secs(3);
/// An SMB server may move a file's times two seconds after a write, and the client may put off a close for a second.
const SMB_TICK: Duration = Duration::from_secs(5);

/// What a filesystem's inode numbers are good for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Numbers {
    /// A file has the same number at every mount.
    Lasting,
    /// A number names one file for as long as that file is in use, but is made up anew at each mount.
    PerMount,
    /// A number may follow the file's name, so that it changes at a rename and passes to the next file of that name.
    Unreliable,
}

/// How a filesystem compares names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spelling {
    /// Byte for byte.
    Exact,
    /// Several spellings lead to one entry, as when letter case is ignored.
    Folded,
    /// Either, depending on what stands behind the mount.
    Unknown,
}

/// The facts about one mounted filesystem that the layers above base their decisions on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trust {
    /// A server or a daemon stands behind the filesystem, so even a cached `stat` may be a round trip.
    pub is_remote: bool,
    /// The filesystem is FUSE with no block device, such as sshfs.
    pub is_userspace: bool,
    /// The files are on another machine, which makes a change of names durable before it answers.
    pub is_server: bool,
    pub numbers: Numbers,
    /// Only the pool changes the filesystem, and the pool numbers its files by their paths. So a stored index can know a
    /// file's number, although the filesystem's own numbers do not last.
    pub is_numbered_by_path: bool,
    /// Two files can show the same device and inode number, since the filesystem presents several others as one.
    pub repeats_numbers: bool,
    /// The server exports a btrfs, whose subvolumes number their files apart and yet show the same device.
    pub hides_subvolumes: bool,
    /// Every change goes through this machine's kernel, and so raises an event for a watch.
    pub reports_changes: bool,
    /// The ctime moves at each change, and no program can set it back. Without that, a file can have new bytes under its
    /// old size and times.
    pub has_true_ctime: bool,
    /// A file's birth time, if it has one, never changes.
    pub has_steady_birth_times: bool,
    pub spelling: Spelling,
    /// A name may have 255 characters, which can be more than 255 bytes.
    pub takes_long_names: bool,
    /// A new name that ends in a dot would lose the dot.
    pub drops_trailing_dots: bool,
    /// A change this soon after the last one may leave the file's times as they were. Zero if none can.
    pub tick: Duration,
    /// Each file has an owner and a mode of its own.
    pub has_owners: bool,
    /// The filesystem lets any user do what only a file's owner could elsewhere.
    pub ignores_owners: bool,
    pub has_xattrs: bool,
    /// Hard links and symlinks are worth trying.
    pub has_links: bool,
    /// Two hard links may show as two files, each with a link count of 1.
    pub hides_hard_links: bool,
    /// An existing file can be written at any offset, and not only replaced from its start.
    pub writes_anywhere: bool,
    /// No file can reach 4 GiB.
    pub has_32_bit_sizes: bool,
    /// The free space that the filesystem reports leaves out the writes that it still holds in memory.
    pub counts_space_late: bool,
}

impl Trust {
    /// For a filesystem of which nothing is known.
    pub const LEAST: Self = Self {
        is_remote: true,
        is_userspace: false,
        is_server: false,
        numbers: Numbers::Unreliable,
        is_numbered_by_path: false,
        repeats_numbers: false,
        hides_subvolumes: false,
        reports_changes: false,
        has_true_ctime: false,
        has_steady_birth_times: false,
        spelling: Spelling::Unknown,
        takes_long_names: true,
        drops_trailing_dots: false,
        tick: SERVER_TICK,
        has_owners: true,
        ignores_owners: false,
        has_xattrs: true,
        has_links: true,
        hides_hard_links: true,
        writes_anywhere: false,
        has_32_bit_sizes: false,
        counts_space_late: true,
    };

    /// For a local filesystem that was made for Linux, on a kernel with a coarse clock.
    pub const NATIVE: Self = Self {
        is_remote: false,
        numbers: Numbers::Lasting,
        reports_changes: true,
        has_true_ctime: true,
        has_steady_birth_times: true,
        spelling: Spelling::Exact,
        takes_long_names: false,
        tick: KERNEL_TICK,
        hides_hard_links: false,
        writes_anywhere: true,
        counts_space_late: false,
        ..Self::LEAST
    };

    /// `has_fine_clock` says whether the kernel can give a new time to every change that follows a `stat`. It does so
    /// only on a few filesystems.
    pub fn of(mount: &Mount, table: &MountTable, has_fine_clock: bool) -> Self {
        let fine_tick = if has_fine_clock { Duration::ZERO } else { KERNEL_TICK };
        let per_mount = Self { numbers: Numbers::PerMount, has_steady_birth_times: false, ..Self::NATIVE };
        let windows = Self { spelling: Spelling::Unknown, takes_long_names: true, has_owners: false, ..per_mount };
        let fat = Self {
            spelling: Spelling::Folded,
            has_true_ctime: false,
            drops_trailing_dots: true,
            has_xattrs: false,
            has_links: false,
            ..windows
        };
        let server = Self {
            is_server: true,
            reports_changes: false,
            spelling: Spelling::Unknown,
            tick: SERVER_TICK,
            counts_space_late: true,
            ..per_mount
        };
        let has_option = |option: &str| mount.option(option).is_some();
        let trust = match mount.fs_type.as_str() {
            "ext4" | "xfs" => Self { tick: fine_tick, ..Self::NATIVE },
            "btrfs" => Self { tick: fine_tick, counts_space_late: true, ..Self::NATIVE },
            "ext2" | "ext3" | "f2fs" => Self::NATIVE,
            "bcachefs" => Self { counts_space_late: true, ..Self::NATIVE },
            "zfs" => Self { spelling: Spelling::Unknown, counts_space_late: true, ..Self::NATIVE },
            "tmpfs" => Self { tick: fine_tick, has_steady_birth_times: true, ..per_mount },
            // Overlayfs gives a file a new birth time when it copies the file up.
            "ramfs" | "squashfs" | "erofs" | "overlay" | "autofs" => per_mount,
            "vfat" | "msdos" => Self { tick: FAT_TICK, has_32_bit_sizes: true, ..fat },
            "exfat" => Self { drops_trailing_dots: !has_option("keep_last_dots"), ..fat },
            "ntfs" | "ntfs3" | "iso9660" | "udf" | "hfsplus" => windows,
            // ntfs-3g and exfat-fuse, which the mount table does not tell apart. See `Trust::examined`.
            "fuseblk" => Self { ignores_owners: !has_option("default_permissions"), has_true_ctime: false, ..windows },
            "nfs" | "nfs4" => Self { numbers: Numbers::Lasting, has_steady_birth_times: true, ..server },
            "cifs" | "smb3" => {
                let has_owners = ["unix", "posix", "cifsacl", "modefromsid"].into_iter().any(has_option);
                Self { spelling: Spelling::Folded, takes_long_names: true, tick: SMB_TICK, has_owners, ..server }
            }
            "ceph" | "lustre" | "virtiofs" | "glusterfs" | "fuse.glusterfs" => server,
            "fuse.sshfs" => Self { has_true_ctime: false, has_xattrs: false, hides_hard_links: true, ..server },
            // Whether rclone can write at an offset depends on its cache mode, which cannot be seen from here.
            "fuse.rclone" => Self {
                is_server: true,
                has_owners: false,
                has_xattrs: false,
                has_links: false,
                hides_hard_links: false,
                ..Self::LEAST
            },
            "fuse.tierfs" => Self { numbers: Numbers::PerMount, spelling: Spelling::Exact, ..Self::LEAST },
            _ => match table.lower(mount).filter(|_| is_plain_stack(mount)) {
                Some((lower, dir)) => {
                    let has_several = lower.fs_type == "btrfs"
                        || table.beneath(&dir).any(|inner| inner.point != dir && inner.id != mount.id);
                    // gocryptfs gives the files of each lower device numbers of their own.
                    Self::stacked_on(Self::of(lower, table, false), has_several && mount.fs_type != "fuse.gocryptfs")
                }
                None => Self::LEAST,
            },
        };
        let is_remote = is_network(mount) || mount.is_fuse();
        Self { is_remote, is_userspace: base_type(mount) == "fuse", ..trust }
    }

    /// Blocks. Adds what the mount table does not say, and a directory `dir` of the filesystem does.
    pub fn examined(mut self, mount: &Mount, dir: &dyn Descriptor) -> Self {
        if mount.fs_type == "fuseblk" {
            self.has_true_ctime = dir.get_xattr("system.ntfs_attrib".as_ref()).is_ok();
        }
        if self.is_kernel_client() {
            // btrfs gives every directory a link count of 1.
            self.hides_subvolumes = dir.stat_at("".as_ref(), Freshness::Cached).is_ok_and(|attr| attr.links == 1);
        }
        self
    }

    /// For a filesystem that shows the files of another one for one, such as gocryptfs.
    fn stacked_on(lower: Self, repeats_numbers: bool) -> Self {
        let keeps_numbers = lower.numbers == Numbers::Lasting && !repeats_numbers;
        Self {
            numbers: if keeps_numbers { Numbers::PerMount } else { Numbers::Unreliable },
            repeats_numbers: repeats_numbers || lower.repeats_numbers,
            has_true_ctime: lower.has_true_ctime,
            is_server: lower.is_server,
            tick: lower.tick.max(SERVER_TICK),
            has_owners: lower.has_owners,
            writes_anywhere: lower.writes_anywhere,
            ..Self::LEAST
        }
    }

    /// Whether a file has the same inode number after the filesystem is mounted anew.
    pub fn keeps_inode_numbers(&self) -> bool {
        self.numbers == Numbers::Lasting
    }

    /// Whether a file that nothing uses gets a new inode number once the kernel has forgotten it, as on sshfs.
    pub fn renumbers_idle_files(&self) -> bool {
        self.is_userspace && self.numbers == Numbers::PerMount && !self.is_numbered_by_path
    }

    /// Whether the journal could know a file again, and write its bytes there later.
    pub fn allows_write_back(&self) -> bool {
        self.writes_anywhere && self.numbers != Numbers::Unreliable
    }

    /// Whether the server is asked about an open file by the file's path. After a rename on the server, a `stat` or a
    /// second open through the descriptor then finds another file or none, while the descriptor's own I/O still works.
    pub fn goes_by_path(&self) -> bool {
        self.is_server && !self.keeps_inode_numbers()
    }

    /// Whether a filesystem that `goes_by_path` still has a handle on the server for each open file, as sshfs does. The
    /// handle knows the file's true size and end, whatever has become of the file's name.
    pub fn has_server_handles(&self) -> bool {
        self.goes_by_path() && self.is_userspace && self.allows_write_back()
    }

    /// Whether the kernel's own client caches what a server has said, as for NFS and SMB.
    pub fn is_kernel_client(&self) -> bool {
        self.is_remote && self.is_server && !self.is_userspace
    }

    /// What the filesystem lacks, and what the pool does about each lack, in plain words.
    pub fn lacks(&self) -> Vec<&'static str> {
        let all = [
            (self.spelling == Spelling::Folded, "It ignores letter case. The pool matches names as they are listed."),
            (
                self.spelling == Spelling::Unknown,
                "It may ignore letter case. The pool finds out, and matches names as they are listed.",
            ),
            (
                self.numbers == Numbers::PerMount,
                "Its inode numbers do not outlast a mount, so the SSD cache knows its files by path.",
            ),
            (
                self.numbers == Numbers::Unreliable,
                "Its inode numbers may not identify files, so the pool knows its files by path.",
            ),
            (
                self.tick > KERNEL_TICK,
                "Its times are coarse or late, so a file is not cached for a few seconds after a change.",
            ),
            (self.tick == KERNEL_TICK, "Its times move in ticks, so a file is not cached for a moment after a change."),
            (
                self.repeats_numbers,
                "It may give two files one inode number, so the pool shows hard links as separate files.",
            ),
            (!self.has_owners, "It may keep no owners, modes or ACLs."),
            (
                self.ignores_owners,
                "It lets anyone change any file, so each user sees its files as their own. Mount it with `permissions` or `uid=` for fixed owners.",
            ),
            (!self.has_xattrs, "It has no xattrs."),
            (!self.has_links, "It has no hard links or symlinks. A new symlink goes to another tier."),
            (self.has_32_bit_sizes, "It takes no file of 4 GiB or more."),
            (!self.writes_anywhere, "It may not allow writes at an offset."),
            (!self.allows_write_back(), "It cannot have write-back, so its files are written through."),
        ];
        all.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text).collect()
    }
}

/// bindfs, among others, has no subtype of its own.
fn is_plain_stack(mount: &Mount) -> bool {
    ["fuse", "fuse.bindfs", "fuse.gocryptfs", "ecryptfs"].contains(&mount.fs_type.as_str())
}

pub(super) fn is_network(mount: &Mount) -> bool {
    NETWORK.contains(&base_type(mount))
}

/// The type without its subtype: `fuse` for `fuse.sshfs`.
fn base_type(mount: &Mount) -> &str {
    mount.fs_type.split('.').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trust(line: &str) -> Trust {
        let text = format!(
            "1 1 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 / /r rw - fuse.rclone r: rw\n3 1 0:7 / /m rw - {line}\n"
        );
        let table = MountTable::parse(text.as_bytes());
        Trust::of(table.at("/m".as_ref()).unwrap(), &table, true)
    }

    #[test]
    fn fine_times_depend_on_the_filesystem() {
        assert!(trust("ext4 /dev/sdb rw").tick.is_zero());
        for line in ["ext3 /dev/sdb rw", "exfat /dev/sdb rw", "nfs4 nas:/ rw", "fuseblk /dev/sdb rw", "newfs x rw"] {
            assert!(!trust(line).tick.is_zero(), "{line}");
        }
    }

    #[test]
    fn an_unknown_filesystem_gets_the_least_trust() {
        assert_eq!(trust("fuse.newfs x rw"), Trust { is_userspace: true, ..Trust::LEAST });
        assert_eq!(trust("newfs /dev/sdb rw"), Trust { is_remote: false, ..Trust::LEAST });
    }

    #[test]
    fn a_stack_is_trusted_no_more_than_what_lies_beneath() {
        let (on_disk, on_server) = (trust("fuse.gocryptfs /home/secret rw"), trust("fuse.gocryptfs /r/secret rw"));
        assert!(on_disk.allows_write_back() && !on_disk.is_server);
        assert!(!on_server.allows_write_back() && on_server.is_server);
        assert!(trust("fuse /m rw").allows_write_back(), "bindfs over its own source");
    }
}
