//! Telling one volume from another, wherever each is mounted.

use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use crate::backend::interface::Descriptor;
use crate::backend::trust::is_network;
use crate::base::mounts::Mount;
use crate::base::text::shown;

/// For filesystems whose `statfs` gives no lasting id: a signature, where it is in the device's first sector, and where
/// the volume's serial number is there.
const SERIALS: [(&[u8], usize, std::ops::Range<usize>); 5] = [
    (b"XFSB", 0, 32..48),
    (b"EXFAT   ", 3, 100..104),
    (b"NTFS    ", 3, 72..80),
    (b"FAT32   ", 82, 67..71),
    (b"FAT1", 54, 39..43),
];

/// Blocks. `dir` is any directory of the mount.
pub fn identify(mount: &Mount, dir: &dyn Descriptor) -> Option<String> {
    match mount.fs_type.as_str() {
        // These derive the id from the volume's UUID.
        "ext2" | "ext3" | "ext4" | "btrfs" | "zfs" => Some(format!("fsid {:016x}", dir.filesystem_id().ok()?)),
        "nfs" | "nfs4" | "cifs" | "smb3" => Some(format!("share {}", shown(&mount.source))),
        _ if is_network(mount) => Some(format!("{} {}", mount.fs_type, shown(&mount.source))),
        _ => {
            let is_device =
                mount.source.starts_with("/dev") && mount.source.metadata().ok()?.file_type().is_block_device();
            let id = is_device.then(|| read_serial(&mount.source).or_else(|| find_uuid(&mount.source)))??;
            Some(format!("uuid {id}"))
        }
    }
}

/// Only root may read a device.
fn read_serial(device: &Path) -> Option<String> {
    let mut sector = [0; 512];
    std::fs::File::open(device).ok()?.read_exact_at(&mut sector, 0).ok()?;
    serial_in(&sector)
}

/// The digits are those that udev shows, so the result is the same as that of `find_uuid`.
fn serial_in(sector: &[u8; 512]) -> Option<String> {
    let (signature, _, serial) = SERIALS.into_iter().find(|(signature, at, _)| sector[*at..].starts_with(signature))?;
    let mut bytes = sector[serial].to_vec();
    if signature != b"XFSB" {
        bytes.reverse();
    }
    Some(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

fn find_uuid(device: &Path) -> Option<String> {
    let device = device.canonicalize().ok()?;
    let mut links = std::fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
    let link = links.find(|link| link.path().canonicalize().is_ok_and(|target| target == device))?;
    Some(link.file_name().to_string_lossy().replace('-', "").to_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exfat_serial_reads_as_udev_shows_it() {
        let mut sector = [0; 512];
        assert_eq!(serial_in(&sector), None);
        sector[3..11].copy_from_slice(b"EXFAT   ");
        sector[100..104].copy_from_slice(&0x1234_abcd_u32.to_le_bytes());
        assert_eq!(serial_in(&sector).unwrap(), "1234abcd");
    }
}
