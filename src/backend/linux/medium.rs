//! Finds a mount's medium from its filesystem type and, through sysfs, its disks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::backend::trust::is_network;
use crate::base::mounts::Mount;
use crate::base::text::shown;
use crate::config::Medium;

/// How a part of a virtual disk's path in sysfs starts.
const VIRTUAL_BUSES: [&str; 5] = ["virtio", "virtual", "vbd-", "VMBUS", "xen"];
const VIRTUAL_MAKERS: [&str; 5] = ["qemu", "vmware", "vbox", "msft", "virtual"];

/// The medium beneath `mount`, and the evidence for it. The slowest disk decides.
pub fn detect(mount: &Mount, sysfs: &Path) -> (Medium, String) {
    if is_network(mount) {
        return (Medium::Network, mount.fs_type.clone());
    }
    if matches!(mount.fs_type.as_str(), "tmpfs" | "ramfs") {
        return (Medium::Ssd, mount.fs_type.clone());
    }
    let disks: Vec<PathBuf> = devices(mount, sysfs).iter().flat_map(|device| disks_under(device)).collect();
    let rotates = |disk: &&PathBuf| fs::read(disk.join("queue/rotational")).is_ok_and(|flag| flag.starts_with(b"1"));
    let name = |disk: &PathBuf| shown(disk.file_name().unwrap_or_default());
    match (disks.iter().find(rotates), disks.first()) {
        (Some(disk), _) => (Medium::Hdd, format!("{} on {}, which rotates", mount.fs_type, name(disk))),
        (None, Some(disk)) => (Medium::Ssd, format!("{} on {}, which does not rotate", mount.fs_type, name(disk))),
        // Taking a fast device for a slow one costs a little speed; the reverse could stall the whole pool.
        (None, None) => (Medium::Hdd, format!("assumed, since {} names no disk", mount.fs_type)),
    }
}

/// What sysfs says of how a mount's disks are attached.
#[derive(Debug, PartialEq)]
pub struct Hardware {
    pub is_removable: bool,
    /// Virtual disks and USB enclosures claim to rotate, or not to, whatever is behind them.
    pub has_doubtful_flag: bool,
}

impl Hardware {
    pub fn beneath(mount: &Mount) -> Self {
        Self::in_sysfs(mount, Path::new("/sys"))
    }

    fn in_sysfs(mount: &Mount, sysfs: &Path) -> Self {
        let disks: Vec<PathBuf> = devices(mount, sysfs).iter().flat_map(|device| disks_under(device)).collect();
        let read = |disk: &Path, name: &str| fs::read_to_string(disk.join(name)).unwrap_or_default();
        let is_on = |disk: &Path, buses: &[&str]| {
            let mut parts = disk.strip_prefix(sysfs).unwrap_or(disk).iter().map(|part| part.to_string_lossy());
            parts.any(|part| buses.iter().any(|bus| part.starts_with(bus)))
        };
        let is_virtual = |disk: &Path| {
            let maker = read(disk, "device/vendor") + &read(disk, "device/model");
            is_on(disk, &VIRTUAL_BUSES) || VIRTUAL_MAKERS.iter().any(|name| maker.to_lowercase().contains(name))
        };
        let is_assumed = disks.is_empty() && !matches!(mount.fs_type.as_str(), "tmpfs" | "ramfs");
        Self {
            is_removable: disks.iter().any(|disk| is_on(disk, &["usb"]) || read(disk, "removable").starts_with('1')),
            has_doubtful_flag: is_assumed || disks.iter().any(|disk| is_on(disk, &["usb"]) || is_virtual(disk)),
        }
    }
}

/// The sysfs directories of the block devices that the filesystem sits on.
fn devices(mount: &Mount, sysfs: &Path) -> Vec<PathBuf> {
    let by_number = |device: u64| {
        let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        sysfs.join("dev/block").join(number).canonicalize().ok()
    };
    // Btrfs reports a made-up device number, so its device is found through the source of the mount.
    let by_source = || by_number(fs::metadata(Some(&mount.source).filter(|s| s.starts_with("/dev"))?).ok()?.rdev());
    let Some(device) = by_number(mount.device).or_else(by_source) else { return Vec::new() };
    let volumes = children(&sysfs.join("fs/btrfs")).into_iter().map(|volume| children(&volume.join("devices")));
    volumes.into_iter().find(|members| members.contains(&device)).unwrap_or(vec![device])
}

/// Follows partitions, device-mapper and RAID down to whole disks.
fn disks_under(device: &Path) -> Vec<PathBuf> {
    if let Some(disk) = device.parent().filter(|_| device.join("partition").exists()) {
        return disks_under(disk);
    }
    match children(&device.join("slaves")) {
        lower if lower.is_empty() => vec![device.to_owned()],
        lower => lower.iter().flat_map(|device| disks_under(device)).collect(),
    }
}

fn children(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().filter_map(|entry| entry.path().canonicalize().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    fn mount(fs_type: &str, major: u32, minor: u32) -> Mount {
        let (device, fs_type) = (rustix::fs::makedev(major, minor), fs_type.into());
        Mount {
            id: 1,
            parent: 0,
            device,
            root: "/".into(),
            is_read_only: false,
            point: "/".into(),
            fs_type,
            source: "none".into(),
            options: String::new(),
            flags: String::new(),
        }
    }

    #[test]
    fn usb_and_virtual_disks_are_in_doubt_and_only_usb_ones_are_removable() {
        let sysfs = tempfile::tempdir().unwrap();
        fs::create_dir_all(sysfs.path().join("dev/block")).unwrap();
        for (minor, disk, vendor, is_removable, has_doubtful_flag) in [
            (0, "pci0/ata1/block/sda", "ATA", false, false),
            (1, "pci0/usb2/2-1/block/sdb", "WD", true, true),
            (2, "pci0/virtio1/block/vda", "", false, true),
            (3, "pci0/ata2/block/sdc", "QEMU", false, true),
        ] {
            let disk = sysfs.path().join(disk);
            fs::create_dir_all(disk.join("device")).unwrap();
            fs::write(disk.join("device/vendor"), vendor).unwrap();
            symlink(disk, sysfs.path().join(format!("dev/block/8:{minor}"))).unwrap();
            let found = Hardware::in_sysfs(&mount("ext4", 8, minor), sysfs.path());
            assert_eq!(found, Hardware { is_removable, has_doubtful_flag }, "{minor}");
        }
    }

    #[test]
    fn the_slowest_disk_underneath_decides() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| {
            let path = sysfs.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        for (file, text) in [
            ("sda/queue/rotational", "1\n"),
            ("sda/sda1/partition", "1\n"),
            ("sdb/queue/rotational", "0\n"),
            ("sdb/sdb1/partition", "1\n"),
            ("sdb/sdb2/partition", "2\n"),
            ("dm-0/queue/rotational", "0\n"),
        ] {
            fs::write(at(file), text).unwrap();
        }
        for (link, target) in [
            ("dev/block/8:1", "sda/sda1"),
            ("dev/block/8:17", "sdb/sdb1"),
            ("dev/block/8:18", "sdb/sdb2"),
            ("dev/block/253:0", "dm-0"),
            ("dm-0/slaves/sda1", "sda/sda1"),
            ("fs/btrfs/uuid/devices/sdb2", "sdb/sdb2"),
            ("fs/btrfs/uuid/devices/dm-0", "dm-0"),
        ] {
            symlink(at(target), at(link)).unwrap();
        }
        for (mount, expected) in [
            (mount("ext4", 8, 1), Medium::Hdd),
            (mount("ext4", 8, 17), Medium::Ssd),
            (mount("fuseblk", 8, 17), Medium::Ssd),
            (mount("xfs", 253, 0), Medium::Hdd),
            (mount("btrfs", 8, 18), Medium::Hdd),
            (mount("tmpfs", 0, 30), Medium::Ssd),
            (mount("nfs4", 0, 31), Medium::Network),
            (mount("fuse.sshfs", 0, 32), Medium::Network),
            (mount("zfs", 0, 33), Medium::Hdd),
        ] {
            assert_eq!(detect(&mount, sysfs.path()).0, expected, "{mount:?}");
        }
    }
}
