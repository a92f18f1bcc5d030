//! When is a file on its tier still the one that the pending writes are for? No I/O, and no clock.
//!
//! Only evidence that someone else has changed the file's *bytes* makes a conflict: another size, or another mtime. A
//! link, a `chown` or a rename moves only the ctime. Once a destage has begun, the daemon has moved the size and the
//! mtime itself, so the destage is finished whatever they are.

use super::journal::Base;
use crate::backend::{Attr, Kind, Trust};

/// What the daemon itself may have done to the file since `Base` was taken.
#[derive(Clone, Copy)]
pub enum OwnWork {
    Nothing,
    /// A destage has begun, which makes the file no larger than this.
    UpTo(u64),
}

/// Whether `attr` can be of the file that had `base`. The birth time tells apart two files with one inode number.
pub fn is_same_file(base: &Base, attr: &Attr, trust: Trust) -> bool {
    let found = Base::of(attr);
    attr.kind == Kind::RegularFile
        && (!trust.keeps_inode_numbers() || (found.inode, found.born) == (base.inode, base.born))
}

/// Whether `attr` is of that same file, with no sign that anyone else has changed its bytes.
pub fn is_ours(base: &Base, own_work: OwnWork, attr: &Attr, trust: Trust) -> bool {
    // A file that was empty and still is has no bytes to lose.
    let is_as_known = attr.size == base.size && (attr.mtime.as_nanos() == base.mtime || base.size == 0);
    let may_be_own_work = matches!(own_work, OwnWork::UpTo(size) if attr.size <= size);
    is_same_file(base, attr, trust) && (is_as_known || may_be_own_work)
}

/// Whether a file that was to be removed has been written since it had `base`. After a power cut it may be older.
pub fn is_written_since(base: &Base, attr: &Attr) -> bool {
    attr.mtime.as_nanos() > base.mtime && attr.size > 0
}
