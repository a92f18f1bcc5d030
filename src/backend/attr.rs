//! What `stat` says of a file on a tier.

use std::sync::atomic::{AtomicU64, Ordering};

pub use rustix::fs::FileType as Kind;

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// What `Inode::volume` is for the filesystem at a tier's root.
pub const ROOT_VOLUME: u64 = 0;

/// Names a file within a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    /// A backend gives the device number here. That may change at any mount, so a tier puts an id of its own in its
    /// place, which is 0 for the filesystem at the tier's root.
    pub volume: u64,
    pub number: u64,
    /// The tier's mount generation. After a remount, the same number may belong to another file.
    pub generation: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn from_nanos(since_1970: i128) -> Self {
        Self {
            seconds: since_1970.div_euclid(NANOS_PER_SECOND) as i64,
            nanos: since_1970.rem_euclid(NANOS_PER_SECOND) as u32,
        }
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * NANOS_PER_SECOND + i128::from(self.nanos)
    }
}

/// A time to give a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NewTime {
    Now,
    At(Time),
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
    /// In units of 512 bytes.
    pub blocks: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// The birth time, on filesystems that keep one.
    pub born: Option<Time>,
    /// The value of `stat_sequence` just before the tier was asked. Attributes with a lower number than the result of
    /// `as_latest` may be out of date beside that result.
    pub sequence: u64,
}

static SEQUENCE: AtomicU64 = AtomicU64::new(0);

/// A counter that only `Attr::as_latest` advances.
pub fn stat_sequence() -> u64 {
    SEQUENCE.load(Ordering::Acquire)
}

impl Attr {
    /// The same attributes, marked as newer than the result of every `stat` that has begun so far.
    pub fn as_latest(self) -> Self {
        Self { sequence: SEQUENCE.fetch_add(1, Ordering::AcqRel) + 1, ..self }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether the setuid or the setgid bit is set.
    pub fn is_privileged(&self) -> bool {
        self.permissions & 0o6000 != 0
    }

    pub fn identity(&self) -> Identity {
        Identity { inode: self.inode, kind: self.kind, born: self.born }
    }
}

/// The attributes that never change in a file's life.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub inode: Inode,
    pub kind: Kind,
    /// Filesystems give a deleted file's number to the next new file. The birth time tells the two files apart.
    pub born: Option<Time>,
}

impl Identity {
    pub fn matches(&self, attr: &Attr) -> bool {
        self.inode == attr.inode && self.kind == attr.kind && self.born.zip(attr.born).is_none_or(|(a, b)| a == b)
    }
}
