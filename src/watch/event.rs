//! What the stream of events says, and who listens.

use std::path::PathBuf;

use crate::backend::{Inode, Kind, NameChange};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subscriber {
    /// The tier's table of names.
    Names,
    /// What the kernel may keep for long. It is not told of the pool's own changes, which the kernel has asked for.
    Kernel,
    /// The pins, which hold no watches. They hear all that `Names` hears.
    Pins,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub change: Change,
    /// The daemon has announced the change, and no watch has. On a watched directory, a watch reports the change too.
    pub is_own: bool,
}

/// Paths are relative to the tier's root.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Name(PathBuf, NameChange),
    /// Follows a `Name`: the pool has given the name to an object of this kind.
    Named(PathBuf, Kind),
    /// The content or the attributes of a file have changed under this name. The file may have lost the name by now.
    Entry(PathBuf),
    /// A file that was opened for writing under this name has been closed.
    Closed(PathBuf),
    /// A directory's own attributes have changed.
    Dir(PathBuf),
    /// An object has changed, under whatever name. A watch on a file ends with this.
    File(Inode),
    /// The watch on a directory has ended: the directory is gone, or its filesystem has been unmounted.
    DirUnwatched(PathBuf),
    FileUnwatched(Inode),
    /// Events have been lost, so anything may have changed.
    Lost,
}
