//! The ways in which real filesystems differ, as far as the simulated disks copy them.

use std::time::Duration;

/// How a filesystem numbers its files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Numbers {
    /// A number is never used twice.
    Lasting,
    /// A deleted file's number goes to the next new file.
    Reused,
    /// Numbers are made up as files are first seen, and start afresh at each mount.
    PerMount,
    /// The number is a hash of the path.
    FollowName,
}

#[derive(Clone, Copy, Debug)]
pub struct Personality {
    /// What the mount table says.
    pub fs_type: &'static str,
    pub numbers: Numbers,
    pub folds_case: bool,
    /// Times are rounded down to a multiple of this.
    pub tick: Duration,
    /// Without these, the ctime is a copy of the mtime, and there is no birth time.
    pub has_ctime_and_birth: bool,
    pub has_hard_links: bool,
    /// The files are on another machine, which loses nothing when this machine's power goes.
    pub is_server: bool,
}

pub const XFS: Personality = Personality {
    fs_type: "xfs",
    numbers: Numbers::Lasting,
    folds_case: false,
    tick: Duration::from_nanos(1),
    has_ctime_and_birth: true,
    has_hard_links: true,
    is_server: false,
};

pub const EXT4: Personality = Personality { fs_type: "ext4", numbers: Numbers::Reused, ..XFS };

pub const EXT3: Personality = Personality { fs_type: "ext3", tick: Duration::from_millis(4), ..EXT4 };

pub const NFS: Personality = Personality { fs_type: "nfs4", is_server: true, ..XFS };

pub const SSHFS: Personality = Personality {
    fs_type: "fuse.sshfs",
    numbers: Numbers::PerMount,
    folds_case: false,
    tick: Duration::from_secs(1),
    has_ctime_and_birth: false,
    has_hard_links: false,
    is_server: true,
};

pub const RCLONE: Personality =
    Personality { fs_type: "fuse.rclone", numbers: Numbers::FollowName, tick: Duration::from_nanos(1), ..SSHFS };

pub const EXFAT: Personality =
    Personality { fs_type: "exfat", folds_case: true, tick: Duration::from_millis(10), is_server: false, ..SSHFS };

pub const ALL: [Personality; 7] = [XFS, EXT4, EXT3, NFS, SSHFS, RCLONE, EXFAT];
