//! What `stat` says of a file on a tier.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp};

use crate::base::Result;

pub use rustix::fs::FileType as Kind;

/// Names a file within a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    /// 0 on the filesystem of the tier's root, whose device number may change at any mount. Otherwise the device.
    pub volume: u64,
    pub number: u64,
    /// Counts the times that the tier was mounted anew, after which the same number may be another file.
    pub era: u32,
}

/// The filesystem that a tier's root is on now.
#[derive(Clone, Copy, Default)]
pub(super) struct Home {
    pub device: u64,
    pub era: u32,
    pub remote: bool,
    pub userspace: bool,
    pub keeps_numbers: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attr {
    pub inode: Inode,
    pub kind: Kind,
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u64,
    pub size: u64,
    pub blocks: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Option<Time>,
    /// Its place in time: the tier was asked after whatever has a number that is no greater.
    pub asked: u64,
}

static MOMENT: AtomicU64 = AtomicU64::new(0);

impl Attr {
    /// Of `name` in the directory `fd` or, if the name is empty, of `fd` itself.
    pub(super) fn read(fd: BorrowedFd<'_>, name: &OsStr, flags: AtFlags, home: Home) -> Result<Self> {
        let flags = flags | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let asked = MOMENT.load(Ordering::Acquire);
        let stat = rustix::fs::statx(fd, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
        Ok(Self {
            inode: Inode {
                volume: if device == home.device { 0 } else { device },
                number: stat.stx_ino,
                era: home.era,
            },
            kind: Kind::from_raw_mode(stat.stx_mode.into()),
            permissions: stat.stx_mode & 0o7777,
            asked,
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            rdev: rustix::fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            atime: time(stat.stx_atime),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            born: (stat.stx_mask & StatxFlags::BTIME.bits() != 0).then(|| time(stat.stx_btime)),
        })
    }

    /// The same, marked as later than all that has been asked for so far.
    pub fn as_of_now(self) -> Self {
        Self { asked: MOMENT.fetch_add(1, Ordering::AcqRel) + 1, ..self }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub fn identity(&self) -> Identity {
        Identity { inode: self.inode, kind: self.kind, born: self.born }
    }
}

/// What never changes in a file's life.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub inode: Inode,
    pub kind: Kind,
    /// Filesystems give a deleted file's number to the next new one. The birth time tells the two apart.
    born: Option<Time>,
}

impl Identity {
    pub fn matches(&self, attr: &Attr) -> bool {
        self.inode == attr.inode && self.kind == attr.kind && self.born.zip(attr.born).is_none_or(|(a, b)| a == b)
    }
}
