//! The mount table. Reading it touches no mounted filesystem, so it cannot hang on one.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub const MOUNTINFO: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    pub parent: u64,
    pub device: u64,
    pub point: PathBuf,
    pub fs_type: String,
    pub source: PathBuf,
    pub options: String,
}

impl Mount {
    pub fn is_pool(&self) -> bool {
        self.fs_type == "fuse.tierfs"
    }

    /// The user who made a FUSE mount.
    pub fn owner(&self) -> Option<u32> {
        self.options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())
    }
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read(MOUNTINFO)?))
    }

    pub fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(parse_mount).collect())
    }

    /// The mount that a walk of `path` ends in. The path must be absolute, and free of symlinks.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let on_the_way = || self.0.iter().filter(|mount| path.starts_with(&mount.point));
        let depth = |mount: &&Mount| mount.point.as_os_str().len();
        let mut current = on_the_way().min_by_key(depth)?;
        // Of a mount's children, the one nearest the root covers the others.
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

    /// The ids of the mounts inside `path`.
    pub fn beneath(&self, path: &Path) -> impl Iterator<Item = u64> {
        self.0.iter().filter(move |mount| mount.point.starts_with(path) && mount.point != path).map(|mount| mount.id)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(|mount| mount.is_pool())
    }
}

fn parse_mount(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    let dash = fields.iter().position(|field| *field == b"-")?;
    let device = text(2)?;
    let (major, minor) = device.split_once(':')?;
    Some(Mount {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        point: unescape(fields.get(4)?),
        fs_type: text(dash + 1)?,
        source: unescape(fields.get(dash + 2)?),
        options: text(dash + 3)?,
    })
}

/// This table and fstab write a space as `\040`.
pub(super) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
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
