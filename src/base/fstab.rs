//! Reads fstab, which says what should be mounted. `mounts` says what is mounted now.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use super::mounts::unescape;

/// The path of the system's fstab.
pub const FSTAB: &str = "/etc/fstab";
/// The filesystem types that systemd mounts only once the network is up.
const NETWORK_TYPES: &str =
    "afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 ocfs2 pvfs2 smb3 smbfs sshfs";

/// One entry of fstab, with its octal escapes decoded.
pub struct Line {
    /// What is mounted: a device, a share, or a pool's `DIR:DIR` list.
    pub source: OsString,
    /// The mountpoint.
    pub point: PathBuf,
    fs_type: String,
    /// The mount options, separated by commas.
    pub options: String,
}

impl Line {
    /// Whether the line mounts a tierfs pool. Its type is then `tierfs` or `fuse.tierfs`, or its source names tierfs.
    pub fn is_pool(&self) -> bool {
        self.fs_type.ends_with("tierfs") || self.source.as_encoded_bytes().starts_with(b"tierfs#")
    }

    /// Whether systemd delays this mount until the network is up.
    pub fn waits_for_network(&self) -> bool {
        let fs_type = self.fs_type.trim_start_matches("fuse.");
        NETWORK_TYPES.split(' ').any(|name| name == fs_type)
            || self.options.split(',').any(|option| option == "_netdev")
    }
}

/// The entries of the fstab at `path`. A file that cannot be read counts as empty.
pub fn read(path: impl AsRef<Path>) -> Vec<Line> {
    parse(&std::fs::read(path).unwrap_or_default())
}

pub fn parse(text: &[u8]) -> Vec<Line> {
    text.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

/// The absolute `path` with the symlinks on it followed, as far as it exists. This asks no filesystem for attributes,
/// so a dead or hung mount at the end of the path does no harm.
pub fn follow_symlinks(path: &Path) -> PathBuf {
    const MAX_SYMLINKS: usize = 40;
    let (mut real, mut rest, mut count) = (PathBuf::new(), path.to_owned(), 0);
    while let Some(first) = rest.components().next() {
        let mut after: PathBuf = rest.components().skip(1).collect();
        match first {
            Component::ParentDir => _ = real.pop(),
            Component::CurDir => {}
            _ => real.push(first),
        }
        if let Some(target) = real.read_link().ok().filter(|_| count < MAX_SYMLINKS) {
            real.pop();
            (after, count) = (target.join(after), count + 1);
        }
        rest = after;
    }
    real
}

/// `None` for a comment, and for a line with fewer than three fields.
fn parse_line(line: &[u8]) -> Option<Line> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).map(unescape);
    let source = fields.next()?.into_os_string();
    if source.as_encoded_bytes().starts_with(b"#") {
        return None;
    }
    let point = fields.next()?;
    let fs_type = fields.next()?.to_string_lossy().into_owned();
    let options = fields.next().unwrap_or_default().to_string_lossy().into_owned();
    Some(Line { source, point, fs_type, options })
}

/// The line with the deepest mountpoint that `path` lies under. Lines for pools do not count.
pub fn holding<'a>(lines: &'a [Line], path: &Path) -> Option<&'a Line> {
    let above = lines.iter().filter(|line| !line.is_pool() && path.starts_with(&line.point));
    above.max_by_key(|line| line.point.components().count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deepest_disk_holds_a_path() {
        let lines =
            parse(b"/dev/a / ext4\n#/dev/c /mnt/b/x ext4\nUUID=1\t/mnt/b/  ext4 nofail\n/a:/b /mnt/b/x fuse.tierfs\n");
        let point = |path: &str| holding(&lines, path.as_ref()).unwrap().point.clone();
        assert_eq!([point("/mnt/b/x"), point("/mnt/bb")], [Path::new("/mnt/b"), Path::new("/")]);
    }
}
