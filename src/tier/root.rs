//! A tier's root directory, on one mount of its filesystem.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{Backend, Fd, Inode, MountId, OpenedDir, Trust};
use crate::base::fstab;
use crate::base::hash::stable_hash;
use crate::base::mounts::{MOUNTINFO, Mount};
use crate::base::text::{shown, to_stored};
use crate::runtime::sync::Mutex;

const MAX_HELD_INODES: usize = 512;

pub struct Root {
    pub(super) fd: Fd,
    pub(super) mount_id: MountId,
    pub(super) inode_number: u64,
    pub trust: Trust,
    pub mount: Mount,
    /// The device number of the disk that has the files. It is another than the mount's if the filesystem is a stack.
    pub(super) bottom_device: u64,
    /// The directory of another filesystem in which a stack keeps its files.
    pub(super) lower_dir: Option<PathBuf>,
    /// Names the volume, and the directory within it, wherever the volume is mounted. For a volume that has no name of
    /// its own, this is only the path.
    pub(super) identity: String,
    /// Tells the catalog that the volume is in use.
    pub(super) claim: Option<Arc<PathBuf>>,
    /// Free of symlinks.
    pub path: PathBuf,
    /// Descriptors that keep the most recently opened files in the kernel's memory, newest first.
    held_inodes: Mutex<VecDeque<(Inode, Fd)>>,
}

impl Root {
    /// Blocks for as long as the filesystem does. The error is a message that can follow "tier NAME: ".
    pub(super) fn open(backend: &dyn Backend, path: &Path) -> Result<Self, String> {
        let OpenedDir { fd, path, inode_number } =
            backend.open_dir(path).map_err(|error| format!("{}: {error}", shown(path)))?;
        let mount_id = fd.mount().map_err(|error| format!("{}: {error}", shown(&path)))?;
        let table = backend.mount_table().map_err(|error| format!("{MOUNTINFO}: {error}"))?;
        let mount = table.holding(&path).filter(|mount| mount_id.id.is_none_or(|id| id == mount.id));
        let mount = mount.ok_or_else(|| format!("{} is not in the mount table", shown(&path)))?.clone();
        let lines = backend.fstab();
        if let Some(line) = fstab::holding(&lines, &path).filter(|line| !mount.point.starts_with(&line.point)) {
            return Err(format!("{} is in /etc/fstab but not mounted; mount it first", shown(&line.point)));
        }
        // Opening a path normally sets off its automount, but not when the daemon runs as the automounter's helper.
        if mount.fs_type == "autofs" {
            return Err(format!("{} has not been automounted; mount it first", shown(&mount.point)));
        }
        let trust = Trust::of(&mount, &table, backend.has_fine_clock()).examined(&mount, &*fd);
        let (bottom_device, lower_dir) = (table.bottom(&mount).device, table.lower(&mount).map(|(_, dir)| dir));
        let inside: PathBuf = mount.root.iter().chain(path.strip_prefix(&mount.point).unwrap_or(&path)).collect();
        let identity = match backend.identify(&mount, &*fd) {
            Some(volume) => format!("{volume} {}", to_stored(inside)),
            None => format!("path {}", to_stored(&path)),
        };
        Ok(Self {
            identity,
            claim: None,
            fd,
            mount_id,
            inode_number,
            trust,
            mount,
            bottom_device,
            lower_dir,
            path,
            held_inodes: Mutex::default(),
        })
    }

    /// A hash of the volume's identity. `None` if only its path is known.
    pub(super) fn volume_id(&self) -> Option<u64> {
        (!self.identity.starts_with("path ")).then(|| stable_hash(&[self.identity.as_bytes()]))
    }

    /// Keeps a file's inode number steady. sshfs and its like make up a number for each file, and a new one once the
    /// kernel has forgotten the file, while the RAM cache knows files by number.
    ///
    /// `fd` must come from `resolve`: the tier's server knows nothing of such a descriptor.
    pub(super) fn hold_inode(&self, inode: Inode, fd: Fd) {
        let mut held = self.held_inodes.lock();
        held.retain(|(other, _)| *other != inode);
        held.truncate(MAX_HELD_INODES - 1);
        held.push_front((inode, fd));
    }
}
