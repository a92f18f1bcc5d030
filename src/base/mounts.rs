//! The kernel's mount table. Reading the table touches no mounted filesystem, so a hung filesystem cannot block it.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The mount table of this process's mount namespace, in the format of proc_pid_mountinfo(5).
pub const MOUNTINFO: &str = "/proc/self/mountinfo";

/// One line of the mount table.
#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    /// The kernel's ID for this mount. The kernel may reuse the ID after an unmount.
    pub id: u64,
    /// The `id` of the mount that contains this mountpoint.
    pub parent: u64,
    /// The filesystem's device number.
    pub device: u64,
    /// The directory of the filesystem that is mounted. It is `/` unless this is a bind mount or a subvolume.
    pub root: PathBuf,
    /// Whether either this mount or the whole filesystem is read-only.
    pub is_read_only: bool,
    /// The mountpoint.
    pub point: PathBuf,
    /// The filesystem's type, such as `ext4` or `fuse.tierfs`.
    pub fs_type: String,
    /// What is mounted: a device, a share, or a FUSE filesystem's `fsname`.
    pub source: PathBuf,
    /// The superblock's options, separated by commas. Per-mount options such as `nosuid` are not among them.
    pub options: String,
    /// The per-mount options, separated by commas.
    pub flags: String,
}

impl Mount {
    /// Whether this is the mount of a tierfs pool.
    pub fn is_pool(&self) -> bool {
        self.fs_type == "fuse.tierfs"
    }

    /// The uid of the user who made a FUSE mount. `None` for other filesystems.
    pub fn owner(&self) -> Option<u32> {
        self.option("user_id")?.parse().ok()
    }

    pub fn is_fuse(&self) -> bool {
        self.fs_type.starts_with("fuse")
    }

    /// The value of a superblock option, which is empty for a plain flag.
    pub fn option(&self, name: &str) -> Option<&str> {
        let mut pairs = self.options.split(',').map(|option| option.split_once('=').unwrap_or((option, "")));
        pairs.find(|(key, _)| *key == name).map(|(_, value)| value)
    }
}

/// A snapshot of the mount table.
pub struct MountTable(Vec<Mount>);

impl MountTable {
    /// Takes a snapshot of what is mounted now.
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read(MOUNTINFO)?))
    }

    /// Parses text in the format of `MOUNTINFO`, and skips malformed lines.
    pub fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(parse_mount).collect())
    }

    /// The mount that a walk of `path` ends in. The path must be absolute, and free of symlinks.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let on_the_way = || self.0.iter().filter(|mount| path.starts_with(&mount.point));
        let depth = |mount: &&Mount| mount.point.as_os_str().len();
        let mut current = on_the_way().min_by_key(depth)?;
        // A path walk enters the first mountpoint that it meets. So of a mount's children on the path, the one nearest
        // the root hides the others.
        while let Some(child) =
            on_the_way().filter(|mount| mount.parent == current.id && mount.id != current.id).min_by_key(depth)
        {
            current = child;
        }
        Some(current)
    }

    /// The topmost mount whose root is `path`.
    pub fn at(&self, path: &Path) -> Option<&Mount> {
        self.holding(path).filter(|mount| mount.point == path)
    }

    pub fn all(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }

    /// The mounts inside `path`, not counting a mount on `path` itself.
    pub fn beneath(&self, path: &Path) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.point.starts_with(path) && mount.point != path)
    }

    /// For a filesystem that keeps its files in one directory of another, such as gocryptfs or overlayfs: the mount
    /// that holds the directory, and the directory.
    pub fn lower(&self, mount: &Mount) -> Option<(&Mount, PathBuf)> {
        let dir = match mount.fs_type.as_str() {
            "overlay" => unescape(mount.option("upperdir")?.as_bytes()),
            _ if mount.is_fuse() || mount.fs_type == "ecryptfs" => mount.source.clone(),
            _ => return None,
        };
        if !dir.is_absolute() || dir.starts_with("/dev") || dir.as_os_str().as_encoded_bytes().contains(&b':') {
            return None;
        }
        // The table is in the order of mounting, and only an earlier mount can lie beneath. That also ends any circle.
        let earlier = self.0.iter().take_while(|other| other.id != mount.id);
        let lower =
            earlier.filter(|other| dir.starts_with(&other.point)).max_by_key(|other| other.point.as_os_str().len());
        Some((lower?, dir))
    }

    /// The mount at the bottom of the stack that `mount` is the top of.
    pub fn bottom<'a>(&'a self, mount: &'a Mount) -> &'a Mount {
        self.lower(mount).map_or(mount, |(lower, _)| self.bottom(lower))
    }

    /// The mounts of tierfs pools.
    pub fn pools(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(|mount| mount.is_pool())
    }
}

fn parse_mount(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    // A lone dash ends the optional fields, whose number varies.
    let dash = fields.iter().position(|field| *field == b"-")?;
    let device = text(2)?;
    let (major, minor) = device.split_once(':')?;
    Some(Mount {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        root: unescape(fields.get(3)?),
        flags: text(5)?,
        is_read_only: [text(5)?, text(dash + 3)?].iter().any(|options| options.split(',').next() == Some("ro")),
        point: unescape(fields.get(4)?),
        fs_type: text(dash + 1)?,
        source: unescape(fields.get(dash + 2)?),
        options: text(dash + 3)?,
    })
}

/// Decodes the octal escapes that both the mount table and fstab use, such as `\040` for a space.
pub(super) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        match escaped {
            Some(byte) => {
                bytes.push(byte);
                field = &rest[3..];
            }
            None => {
                bytes.push(*first);
                field = rest;
            }
        }
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_mount_covers_what_was_mounted_beneath_it() {
        let table = MountTable::parse(
            b"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
              21 20 8:17 / /mnt/my\\040disk rw shared:2 - xfs /dev/sdb1 rw\n\
              22 20 8:33 / /srv/a rw - ext4 /dev/sdc1 rw\n\
              23 20 0:50 / /srv rw - fuse.tierfs tierfs rw,user_id=1000,group_id=1000\n",
        );
        assert_eq!(table.holding(Path::new("/mnt/my disk/x")).unwrap().fs_type, "xfs");
        assert_eq!(table.holding(Path::new("/mnt/my")).unwrap().id, 20);
        assert_eq!(table.holding(Path::new("/srv/a/x")).unwrap().owner(), Some(1000));
        assert_eq!(table.at(Path::new("/srv/a")), None);
    }
}
