//! Converts between the pool's types and fuser's.

use std::time::{Duration, SystemTime};

use fuser::{
    FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyStatx, ReplyXattr, StatxAttr,
    TimeOrNow,
};

use crate::backend::{Kind, NewTime, Time};
use crate::kernel::Shown;
use crate::pool::{NodeId, Stat};

type Result<T> = std::result::Result<T, fuser::Errno>;

/// The block size that `stat` reports. Programs size their buffers by it, and each buffer costs a round trip.
const PREFERRED_IO: u32 = 128 << 10;

pub fn node(ino: INodeNo) -> NodeId {
    NodeId(ino.0)
}

pub fn kind(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::RegularFile | Kind::Unknown => FileType::RegularFile,
    }
}

fn system_time(time: Time) -> SystemTime {
    let (epoch, seconds) = (SystemTime::UNIX_EPOCH, Duration::from_secs(time.seconds.unsigned_abs()));
    let whole = if time.seconds < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(epoch)
}

pub fn new_time(time: TimeOrNow) -> NewTime {
    let TimeOrNow::SpecificTime(time) = time else { return NewTime::Now };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    NewTime::At(Time::from_nanos(nanos))
}

pub fn attr(stat: &Stat) -> FileAttr {
    let attr = &stat.attr;
    FileAttr {
        size: attr.size,
        blocks: attr.blocks,
        atime: system_time(attr.atime),
        mtime: system_time(attr.mtime),
        ctime: system_time(attr.ctime),
        perm: attr.permissions,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        // The low half of a device number is the kernel's 32-bit form.
        rdev: attr.rdev as u32,
        ..blank_attr(stat.node, attr.kind)
    }
}

/// Attributes that say nothing but the number and the kind.
pub fn blank_attr(node: NodeId, of: Kind) -> FileAttr {
    let epoch = SystemTime::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(node.0),
        size: 0,
        blocks: 0,
        atime: epoch,
        mtime: epoch,
        ctime: epoch,
        crtime: epoch,
        kind: kind(of),
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

/// Says that a name is absent, and that the kernel may remember that for `lifetime`.
pub fn reply_absent(reply: ReplyEntry, lifetime: Duration) {
    reply.entry(&lifetime, &blank_attr(NodeId(0), Kind::RegularFile), Generation(0));
}

pub fn reply_entry(reply: ReplyEntry, outcome: Result<Shown>) {
    match outcome {
        Ok(Shown { stat, lifetimes }) => {
            reply.entry_with_ttls(&lifetimes.attrs, &lifetimes.name, &attr(&stat), Generation(stat.generation.into()))
        }
        Err(error) => reply.error(error),
    }
}

pub fn reply_attr(reply: ReplyAttr, outcome: Result<Shown>) {
    match outcome {
        Ok(Shown { stat, lifetimes }) => reply.attr(&lifetimes.attrs, &attr(&stat)),
        Err(error) => reply.error(error),
    }
}

pub fn reply_statx(reply: ReplyStatx, outcome: Result<Shown>) {
    match outcome {
        Ok(Shown { stat, lifetimes }) => {
            reply.statx(&lifetimes.attrs, &StatxAttr { btime: stat.attr.born.map(system_time), ..attr(&stat).into() })
        }
        Err(error) => reply.error(error),
    }
}

pub fn reply_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error),
    }
}

pub fn reply_written(reply: fuser::ReplyWrite, outcome: Result<usize>) {
    match outcome {
        Ok(count) => reply.written(count as u32),
        Err(error) => reply.error(error),
    }
}

/// With no `room`, the caller asks only for the size.
pub fn reply_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(&value),
        Ok(_) => reply.error(fuser::Errno::ERANGE),
        Err(error) => reply.error(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_survives_the_round_trip() {
        for (seconds, nanos) in [(0, 0), (-1, 999_999_999), (-5, 1), (1 << 40, 7), (i64::MIN, 0), (i64::MAX, 0)] {
            let time = Time { seconds, nanos };
            assert_eq!(new_time(TimeOrNow::SpecificTime(system_time(time))), NewTime::At(time));
        }
    }
}
