//! What is known of a pinned file, or of a directory on the way to one: all that it takes to show it while its tier is
//! away.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::backend::{Attr, Inode, Kind, Time, Version};
use crate::base::PAGE;
use crate::base::hash::stable_hash;
use crate::names::OfflineEntry;
use crate::ssd_cache::Key;
use crate::tier::VolumeName;

/// What the user has said of a name. For a file, the nearest rule at or above it counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    File,
    /// Every file beneath, now or later.
    Folder,
    /// Unpinned, although it lies in a pinned folder.
    Excluded,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub volume: VolumeName,
    /// A file's key in the SSD cache. `None` for a directory.
    pub key: Option<Key>,
    /// The generation is `FROM_EARLIER_DAEMON` if an earlier daemon read the number.
    pub inode: Inode,
    pub permissions: u16,
    pub has_acl: bool,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Option<Time>,
}

pub const FROM_EARLIER_DAEMON: u32 = u32::MAX;

/// One change to the pins, as it is stored. `None` removes.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Rule(PathBuf, Option<Rule>),
    File(PathBuf, Option<Record>),
    Dir(PathBuf, VolumeName, Option<Record>),
}

impl Record {
    pub fn new(volume: VolumeName, key: Option<Key>, attr: &Attr, has_acl: bool) -> Self {
        let Attr { inode, permissions, uid, gid, size, mtime, ctime, born, .. } = *attr;
        Self { volume, key, inode, permissions, has_acl, uid, gid, size, mtime, ctime, born }
    }

    /// Whether the two would be stored alike.
    pub fn is_stored_as(&self, other: &Self) -> bool {
        *self == Self { inode: Inode { generation: self.inode.generation, ..other.inode }, ..other.clone() }
    }

    pub fn version(&self) -> Version {
        Version::of_bytes(self.size, self.mtime, self.ctime, self.born)
    }

    /// The room that a file takes in the SSD cache. Even the smallest takes a slot, which is worth four pages.
    pub fn room(&self) -> u64 {
        self.size.next_multiple_of(PAGE).max(4 * PAGE)
    }

    /// A number that an earlier daemon read may be another file's by now, so such a record shows one that no file has.
    pub fn shown_inode(&self, path: &Path) -> Inode {
        match self.inode.generation {
            FROM_EARLIER_DAEMON => {
                Inode { volume: stable_hash(&[path.as_os_str().as_bytes()]), number: 0, ..self.inode }
            }
            _ => self.inode,
        }
    }

    pub fn kind(&self) -> Kind {
        if self.key.is_some() { Kind::RegularFile } else { Kind::Directory }
    }

    pub fn entry(&self, path: &Path) -> OfflineEntry {
        let Self { permissions, uid, gid, size, mtime, ctime, born, .. } = *self;
        let attr = Attr {
            inode: self.shown_inode(path),
            kind: self.kind(),
            permissions,
            links: 1,
            uid,
            gid,
            rdev: 0,
            size,
            blocks: size.div_ceil(512),
            atime: mtime,
            mtime,
            ctime,
            born,
            // These attributes describe the pinned copy, so no later destage may stand in for them.
            sequence: u64::MAX,
        };
        let ssd_key = self.key.clone().unwrap_or_default();
        OfflineEntry {
            attr,
            path: path.to_owned(),
            number_on_tier: self.inode.number,
            has_acl: self.has_acl,
            ssd_key,
            is_unconfirmed: self.inode.generation == FROM_EARLIER_DAEMON,
        }
    }
}
