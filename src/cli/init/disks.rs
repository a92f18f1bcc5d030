//! What `tierfs init` finds out about the machine's disks and shares.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::backend::linux::{Hardware, Linux};
use crate::backend::{Backend, Trust};
use crate::base::mounts::{Mount, MountTable};
use crate::base::text::{bytes, shown, table};
use crate::config::Medium;
use crate::runtime::{block_on, task};

/// A share that takes longer than this to say how full it is does not hold up the command.
const SPACE_TIMEOUT: Duration = Duration::from_secs(2);
/// The system's own mounts are at or beneath these. Removable disks are beneath `REMOVABLE_DIRS`.
const SYSTEM_DIRS: [&str; 12] =
    ["/boot", "/dev", "/efi", "/etc", "/nix", "/proc", "/run", "/snap", "/sys", "/tmp", "/usr", "/var"];
const REMOVABLE_DIRS: [&str; 2] = ["/media", "/run/media"];

pub struct Disk {
    pub medium: Medium,
    /// Why the medium is taken to be `medium`.
    pub evidence: String,
    /// The evidence is a rotational flag that may be wrong, or there is none.
    pub is_doubtful: bool,
    pub is_removable: bool,
    /// The bytes that an ordinary user may still write. `None` if the filesystem gives no answer.
    pub free: Option<u64>,
    /// Whether the filesystem could hold an SSD cache, which needs holes and private files.
    pub suits_cache: bool,
    pub has_true_ctime: bool,
    /// The user has said that no program changes a file there and keeps its size and mtime.
    pub trusts_mtime: bool,
}

impl Disk {
    /// The disk or share that `mount` is of, as seen from its directory `path`.
    pub fn at(path: &Path, mount: &Mount, mounts: &MountTable) -> Self {
        let ((medium, evidence), hardware) = (Linux.detect_medium(mount), Hardware::beneath(mount));
        let (trust, owned) = (Trust::of(mount, mounts, false), path.to_owned());
        let space = task::spawn_blocking("statfs", path, move || rustix::fs::statvfs(&owned)).ok();
        let space = space.and_then(|answer| block_on(task::timeout(SPACE_TIMEOUT, answer))?.ok()?.ok());
        let is_local = medium != Medium::Network;
        Self {
            medium,
            evidence,
            is_doubtful: is_local && hardware.has_doubtful_flag,
            is_removable: is_local && (hardware.is_removable || mount.point.starts_with(REMOVABLE_DIRS[1])),
            free: space.map(|space| space.f_bavail.saturating_mul(space.f_frsize)),
            has_true_ctime: trust.has_true_ctime,
            trusts_mtime: false,
            suits_cache: trust.keeps_inode_numbers() && !trust.is_remote && !mount.is_read_only,
        }
    }

    pub fn is_fixed(&self, medium: Medium) -> bool {
        self.medium == medium && !self.is_removable
    }
}

/// Whether `mount` is a disk or a share that people keep files on.
fn holds_files(mount: &Mount, mounts: &MountTable) -> bool {
    let is_beneath = |dirs: &[&str]| dirs.iter().any(|dir| mount.point.starts_with(dir));
    let is_disk = (mount.source.starts_with("/dev") || mount.fs_type == "zfs")
        && !["squashfs", "erofs"].contains(&&*mount.fs_type);
    let is_share = Trust::of(mount, mounts, false).is_server;
    let is_visible = mounts.at(&mount.point).is_some_and(|top| top.id == mount.id);
    (is_disk || is_share) && is_visible && (!is_beneath(&SYSTEM_DIRS) || is_beneath(&REMOVABLE_DIRS))
}

/// `text` as one word of a shell command.
pub fn quoted(text: impl AsRef<Path>) -> String {
    let text = shown(text.as_ref());
    let is_plain = text.chars().all(|letter| letter.is_alphanumeric() || "/._-=+,:@".contains(letter));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// A table of the disks and shares, and the command that would pool them.
pub fn describe_all(mounts: &MountTable) -> String {
    let mut found: Vec<(&Mount, Disk)> = Vec::new();
    for mount in mounts.all().filter(|mount| holds_files(mount, mounts)) {
        // A bind mount shows files that an earlier mount has too.
        let is_repeat =
            |(other, _): &(&Mount, Disk)| other.device == mount.device && mount.root.starts_with(&other.root);
        if !found.iter().any(is_repeat) {
            found.push((mount, Disk::at(&mount.point, mount, mounts)));
        }
    }
    found.sort_by_key(|(_, disk)| (disk.is_removable, disk.medium));
    let mut rows = vec![["mounted on", "medium", "why", "free"].map(String::from).to_vec()];
    for (mount, disk) in &found {
        let remarks = [(disk.is_doubtful, "; in doubt"), (disk.is_removable, "; removable")]
            .map(|(is_so, text)| if is_so { text } else { "" });
        let free = disk.free.map_or("no answer".into(), bytes);
        rows.push(vec![shown(&mount.point), disk.medium.to_string(), disk.evidence.clone() + &remarks.concat(), free]);
    }
    let is_whole_system = |point: &&PathBuf| ["/", "/home"].iter().any(|system| *point == Path::new(system));
    let mut dirs: Vec<&PathBuf> =
        found.iter().map(|(mount, _)| &mount.point).filter(|point| !is_whole_system(point)).collect();
    dirs =
        dirs.iter().filter(|dir| !dirs.iter().any(|outer| outer != *dir && dir.starts_with(outer))).copied().collect();
    let (which, dirs) = match dirs.is_empty() {
        true => ("directories of yours", "DIR…".to_owned()),
        false => ("them, or directories on them", dirs.into_iter().map(quoted).collect::<Vec<_>>().join(" ")),
    };
    let mountpoint = if rustix::process::geteuid().is_root() { "/mnt/pool" } else { "~/pool" };
    format!(
        "{}\nTo write a config that pools {which}, fastest first, run:\n\n  tierfs init {dirs} {mountpoint}",
        table(&rows, 3)
    )
}
