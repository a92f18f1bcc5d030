//! A tier that misbehaves on request: a FUSE filesystem with one file, `f`, kept in memory.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::{Mutex, MutexGuard};

const FILE: INodeNo = INodeNo(2);

#[derive(Default)]
pub struct State {
    pub bytes: Vec<u8>,
    pub latency: Duration,
    /// The chance that a read or write fails, and also the chance that it is short.
    pub fault_rate: f64,
    /// Reads and writes wait while this is set.
    pub stalled: bool,
    /// How many reads and writes are stalled.
    pub waiting: u32,
    pub failing_writes: Option<Errno>,
    /// The next fsync fails, and the file's content reverts to these bytes.
    pub lost_at_sync: Option<Vec<u8>>,
    changes: u64,
}

#[derive(Clone)]
pub struct Mock(Arc<Mutex<State>>);

pub struct Mounted {
    mock: Mock,
    _session: BackgroundSession,
}

pub fn mount(path: &Path, bytes: Vec<u8>) -> Mounted {
    std::fs::create_dir_all(path).unwrap();
    let mock = Mock(Arc::new(Mutex::new(State { bytes, ..State::default() })));
    let mut config = Config::default();
    config.n_threads = Some(8);
    Mounted { _session: Session::new(mock.clone(), path, &config).unwrap().spawn().unwrap(), mock }
}

impl Mounted {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.mock.0.lock()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.state().stalled = false;
    }
}

impl Mock {
    fn enter(&self) -> MutexGuard<'_, State> {
        let latency = self.0.lock().latency;
        std::thread::sleep(latency);
        self.0.lock()
    }

    fn wait_if_stalled(state: &mut MutexGuard<'_, State>) {
        state.waiting += 1;
        while state.stalled {
            MutexGuard::unlocked(state, || std::thread::sleep(Duration::from_millis(5)));
        }
        state.waiting -= 1;
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        let state = self.enter();
        let (size, time) = (state.bytes.len() as u64, SystemTime::UNIX_EPOCH + Duration::from_nanos(state.changes + 1));
        let (kind, nlink) = if ino == FILE { (FileType::RegularFile, 1) } else { (FileType::Directory, 2) };
        let (atime, mtime, ctime, crtime) = (time, time, time, time);
        FileAttr {
            ino,
            size,
            blocks: 0,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm: 0o755,
            nlink,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl State {
    /// How much of `len` to transfer. `None` if the call is to fail.
    fn transfer_len(&self, len: usize) -> Option<usize> {
        let short = len > 1 && fastrand::f64() < self.fault_rate;
        (fastrand::f64() >= self.fault_rate).then(|| if short { fastrand::usize(1..len) } else { len })
    }
}

impl Filesystem for Mock {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let attr = self.attr(FILE);
        if name == "f" { reply.entry(&Duration::ZERO, &attr, Generation(0)) } else { reply.error(Errno::ENOENT) }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &self.attr(ino));
    }

    fn readdir(&self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        drop(self.enter());
        let _full = offset == 0 && reply.add(FILE, 1, FileType::RegularFile, "f");
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut state = self.enter();
        let rest = state.bytes.get(offset as usize..).unwrap_or_default();
        // A stalled read answers with the bytes as they were when the read arrived.
        let bytes = state.transfer_len(rest.len().min(size as usize)).map(|len| rest[..len].to_vec());
        Self::wait_if_stalled(&mut state);
        match bytes {
            Some(bytes) => reply.data(&bytes),
            None => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut state = self.enter();
        Self::wait_if_stalled(&mut state);
        let Some(len) = state.transfer_len(data.len()).filter(|_| state.failing_writes.is_none()) else {
            return reply.error(state.failing_writes.unwrap_or(if fastrand::bool() {
                Errno::EIO
            } else {
                Errno::ENOSPC
            }));
        };
        let range = offset as usize..offset as usize + len;
        let size = state.bytes.len().max(range.end);
        state.bytes.resize(size, 0);
        state.bytes[range].copy_from_slice(&data[..len]);
        state.changes += 1;
        reply.written(len as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let mut state = self.enter();
        let Some(old) = state.lost_at_sync.take() else { return reply.ok() };
        state.bytes = old;
        reply.error(Errno::EIO);
    }
}
