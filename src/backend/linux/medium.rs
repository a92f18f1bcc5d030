//! Finds a mount's medium from its filesystem type and, through sysfs, its disks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::backend::trust::is_network;
use crate::base::mounts::Mount;
use crate::base::text::shown;
use crate::config::Medium;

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
