//! The lines of fstab.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::mounts::unescape;

pub const FSTAB: &str = "/etc/fstab";
/// The types that systemd mounts only once the network is up.
const NETWORK_TYPES: &str =
    "afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 ocfs2 pvfs2 smb3 smbfs sshfs";

pub struct Line {
    pub source: OsString,
    pub point: PathBuf,
    fs_type: String,
    pub options: String,
}

impl Line {
    pub fn is_pool(&self) -> bool {
        self.fs_type.ends_with("tierfs")
    }

    pub fn waits_for_network(&self) -> bool {
        let fs_type = self.fs_type.trim_start_matches("fuse.");
        NETWORK_TYPES.split(' ').any(|name| name == fs_type)
            || self.options.split(',').any(|option| option == "_netdev")
    }
}

/// None if the file cannot be read.
pub fn read(path: impl AsRef<Path>) -> Vec<Line> {
    parse(&std::fs::read(path).unwrap_or_default())
}

fn parse(text: &[u8]) -> Vec<Line> {
    let line = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).map(unescape);
        let (source, point) = (fields.next()?.into_os_string(), fields.next()?);
        let mut words = fields.map(|field| field.to_string_lossy().into_owned());
        let (fs_type, options) = (words.next()?, words.next().unwrap_or_default());
        (!source.as_encoded_bytes().starts_with(b"#")).then_some(Line { source, point, fs_type, options })
    };
    text.split(|&byte| byte == b'\n').filter_map(line).collect()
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
