//! One method for each request: it unpacks the arguments, calls `kernel/`, and packs the answer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, INodeNo, IoctlFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};

use super::connection::{Connection, DISK_WAIT, MAX_SERIAL_BYTES};
use super::convert::{self, node, reply_attr, reply_empty, reply_entry, reply_statx, reply_written, reply_xattr};
use super::server::Server;
use super::{file_flags, listing, opening};
use crate::backend::{Caller, FallocateFlags, Kind, NewObject, OFlags, RenameFlags, SeekFrom, XattrFlags};
use crate::base::{PAGE, Result, errno};
use crate::files::change::WriteMode;
use crate::files::{AttrChanges, Bytes, Edit};
use crate::kernel::WriteRequest;
use crate::pool::create::Permissions;
use crate::pool::{place, sync};
use crate::runtime::{task, with_caller_runs};

pub struct Adapter(pub Arc<Server>);

fn caller(request: &Request) -> Caller {
    let (uid, gid) = request.uid().zip(request.gid()).unwrap_or((Caller::UNKNOWN_ID, Caller::UNKNOWN_ID));
    Caller { uid, gid, pid: request.pid() }
}

fn permission_bits(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn permissions(mode: u32, umask: u32) -> Permissions {
    Permissions { mode: permission_bits(mode), umask: permission_bits(umask) }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

impl Adapter {
    /// Serves a small request that its program waits for.
    fn serve<F>(&self, request: &Request, work: impl FnOnce(Arc<Server>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.serve_as(request, None, work);
    }

    /// Like `serve`. A request that makes something has an `owner` for it, who then stands for the caller.
    fn serve_as<F>(&self, request: &Request, owner: Option<Owner>, work: impl FnOnce(Arc<Server>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.start(owner.map_or(caller(request), |Owner { uid, gid }| Caller { uid, gid, pid: request.pid() }), work);
        self.between_requests(Some(request.pid()), true);
    }

    /// Starts on a request in this thread. If the request has to wait, it goes on in another thread.
    fn start<F>(&self, caller: Caller, work: impl FnOnce(Arc<Server>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        with_caller_runs(|| task::spawn(caller.scope(work(self.0.clone()))));
    }

    fn between_requests(&self, pid: Option<u32>, is_serial: bool) {
        if let Some(connection) = self.0.connection.get() {
            connection.between_requests(pid, is_serial);
        }
    }

    fn note_disk_wait(&self) {
        if let Some(connection) = self.0.connection.get() {
            connection.note_disk_wait();
        }
    }

    fn make(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        what: NewObject,
        (mode, owner): (Permissions, Owner),
        reply: ReplyEntry,
    ) {
        let operation = match what {
            NewObject::Dir => "mkdir",
            NewObject::Symlink(_) => "symlink",
            _ => "mknod",
        };
        let name = name.to_owned();
        self.serve_as(req, Some(owner), async move |fs| {
            let outcome = fs.kernel.make(node(parent), &name, what, mode).await;
            reply_entry(reply, outcome.map_err(|error| fs.fail(operation, &[(parent, Some(&name))], error)));
        });
    }

    fn make_and_open(
        &self,
        req: &Request,
        parent: INodeNo,
        name: Option<&OsStr>,
        (mode, owner): (Permissions, Owner),
        flags: i32,
        reply: ReplyCreate,
    ) {
        let name = name.map(OsStr::to_owned);
        self.serve_as(req, Some(owner), async move |fs| {
            opening::create(&fs, parent, name.as_deref(), open_flags(flags), mode, reply).await;
        });
    }

    fn edit_xattr(&self, req: &Request, operation: &'static str, ino: INodeNo, edit: Edit, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.edit(node(ino), edit).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail(operation, &[(ino, None)], error)));
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.0.negotiate(config);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.lookup(node(parent), &name).await;
            let absence =
                if matches!(outcome, Err(errno!(NOENT))) { fs.kernel.grant_absence(node(parent), &name) } else { None };
            match absence {
                Some(lifetime) => convert::reply_absent(reply, lifetime),
                None => reply_entry(reply, outcome.map_err(|error| fs.fail("lookup", &[(parent, Some(&name))], error))),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        with_caller_runs(|| self.0.kernel.forget(node(ino), count));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.get_attr(node(ino)).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("getattr", &[(ino, None)], error)));
        });
    }

    fn statx(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.get_attr(node(ino)).await;
            reply_statx(reply, outcome.map_err(|error| fs.fail("getattr", &[(ino, None)], error)));
        });
    }

    fn setattr(
        &self,
        req: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        fh: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _flags: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let changes = AttrChanges {
            permissions: mode.map(permission_bits),
            uid,
            gid,
            size,
            atime: atime.map(convert::new_time),
            mtime: mtime.map(convert::new_time),
            drops_privileges: kill_suid_gid && size.is_some(),
        };
        let open = fh.and_then(|fh| self.0.file(fh).ok()).filter(|open| open.handle.node == node(ino));
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.set_attrs(node(ino), open.as_deref(), changes).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("setattr", &[(ino, None)], error)));
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(req, async move |fs| match fs.kernel.read_link(node(ino)).await {
            Ok(target) => reply.data(target.as_bytes()),
            Err(error) => reply.error(fs.fail("readlink", &[(ino, None)], error)),
        });
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let what = match Kind::from_raw_mode(mode) {
            Kind::RegularFile => NewObject::File(OFlags::RDONLY),
            kind => NewObject::Special(kind, rdev.into()),
        };
        self.make(req, parent, name, what, (permissions(mode, umask), owner), reply);
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, parent, name, NewObject::Dir, (permissions(mode, umask), owner), reply);
    }

    fn symlink(&self, req: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        self.make(req, parent, name, NewObject::Symlink(target.into()), (permissions(0o777, 0), owner), reply);
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(req, parent, Some(name), (permissions(mode, umask), owner), flags, reply);
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(req, parent, None, (permissions(mode, umask), owner), flags, reply);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.link(node(ino), node(parent), &name).await;
            reply_entry(reply, outcome.map_err(|error| fs.fail("link", &[(ino, None), (parent, Some(&name))], error)));
        });
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.unlink(node(parent), &name).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("unlink", &[(parent, Some(&name))], error)));
        });
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = fs.kernel.rmdir(node(parent), &name).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("rmdir", &[(parent, Some(&name))], error)));
        });
    }

    fn rename(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: fuser::RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, new_name, flags) =
            (name.to_owned(), new_name.to_owned(), RenameFlags::from_bits_retain(flags.bits()));
        self.serve_as(req, owner, async move |fs| {
            let outcome = fs.kernel.rename((node(parent), &name), (node(new_parent), &new_name), flags).await;
            let places = [(parent, Some(&*name)), (new_parent, Some(&*new_name))];
            reply_empty(reply, outcome.map_err(|error| fs.fail("rename", &places, error)));
        });
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, kill_suid_gid: bool, reply: ReplyOpen) {
        self.serve(req, async move |fs| opening::open(&fs, ino, open_flags(flags.0), kill_suid_gid, reply).await);
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // One program can have many reads under way if they fill the kernel's cache, and so have no lock owner, or if
        // direct I/O is asynchronous.
        let is_awaited = owner.is_some() && !self.0.kernel.features().has_async_direct;
        let is_serial = size as usize <= MAX_SERIAL_BYTES
            && (is_awaited || !self.0.connection.get().is_some_and(Connection::has_backlog));
        let started = Instant::now();
        self.start(caller(req), async move |fs| {
            let answer = |outcome: Result<Bytes>| match outcome {
                Ok(bytes) => bytes.with_slice(|bytes| reply.data(bytes)),
                Err(error) => reply.error(fs.fail("read", &[(ino, None)], error)),
            };
            match fs.file(fh) {
                Ok(file) => {
                    fs.kernel.read(&file, offset..offset.saturating_add(size.into()), owner.is_none(), answer).await
                }
                Err(error) => answer(Err(error)),
            }
        });
        if is_serial && started.elapsed() > DISK_WAIT {
            self.note_disk_wait();
        }
        self.between_requests(Some(req.pid()), is_serial);
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_of_mapping = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mode = WriteMode {
            // A write of a mapped page comes through any handle, and must land at its own offset.
            append: flags.0 & libc::O_APPEND != 0 && !is_of_mapping,
            drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let sync = (flags.0 & libc::O_DSYNC != 0).then_some(flags.0 & libc::O_SYNC != libc::O_SYNC);
        let has_direct_flag = flags.0 & libc::O_DIRECT != 0;
        let request = WriteRequest { offset, mode, is_of_mapping, has_direct_flag, sync };

        let fs = self.0.clone();
        let answer = move |outcome: Result<usize>| {
            reply_written(reply, outcome.map_err(|error| fs.fail("write", &[(ino, None)], error)));
        };
        match self.0.file(fh) {
            Ok(open) => with_caller_runs(|| caller(req).enter(|| self.0.kernel.write(&open, request, data, answer))),
            Err(error) => answer(Err(error)),
        }
        self.between_requests(Some(req.pid()), data.len() <= MAX_SERIAL_BYTES);
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = async { fs.file(fh)?.handle.file.flush().await }.await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("close", &[(ino, None)], error)));
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        with_caller_runs(|| {
            if let Some((file, _descriptors)) = self.0.files.remove(fh) {
                self.0.kernel.release(&file);
            }
            reply.ok();
        });
        self.between_requests(None, true);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.note_disk_wait();
        self.serve(req, async move |fs| {
            let outcome = async { fs.file(fh)?.handle.file.sync(data_only).await }.await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fsync", &[(ino, None)], error)));
        });
    }

    fn fallocate(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        self.serve(req, async move |fs| {
            let outcome = async { fs.kernel.allocate(&*fs.file(fh)?, offset, len, flags).await }.await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fallocate", &[(ino, None)], error)));
        });
    }

    fn lseek(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let position = match (whence, u64::try_from(offset)) {
            (libc::SEEK_DATA, Ok(offset)) => SeekFrom::Data(offset),
            (libc::SEEK_HOLE, Ok(offset)) => SeekFrom::Hole(offset),
            _ => return reply.error(fuser::Errno::ENXIO),
        };
        self.serve(req, async move |fs| match async { fs.kernel.seek(&*fs.file(fh)?, position).await }.await {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(fs.fail("lseek", &[(ino, None)], error)),
        });
    }

    fn copy_file_range(
        &self,
        req: &Request,
        source_ino: INodeNo,
        source: FileHandle,
        from: u64,
        target_ino: INodeNo,
        target: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.serve(req, async move |fs| {
            let copy = async { fs.kernel.copy_range((&*fs.file(source)?, from), (&*fs.file(target)?, to), len).await };
            let places = [(source_ino, None), (target_ino, None)];
            reply_written(reply, copy.await.map_err(|error| fs.fail("copy_file_range", &places, error)));
        });
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        with_caller_runs(|| listing::open(&self.0, ino, reply));
        self.between_requests(Some(req.pid()), true);
    }

    fn readdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.serve(req, async move |fs| listing::read_dir(&fs, ino, fh, offset, reply).await);
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.serve(req, async move |fs| listing::read_dir_plus(&fs, ino, fh, offset, reply).await);
    }

    fn releasedir(&self, _: &Request, ino: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        if let Some(dir) = self.0.dirs.remove(fh) {
            self.0.kernel.close_dir(node(ino), &dir);
        }
        reply.ok();
        self.between_requests(None, true);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = sync::sync_dir(&fs.kernel.pool, node(ino)).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fsync", &[(ino, None)], error)));
        });
    }

    fn syncfs(&self, req: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            reply_empty(
                reply,
                sync::sync_all(&fs.kernel.pool).await.map_err(|error| fs.fail("syncfs", &[(ino, None)], error)),
            );
        });
    }

    fn ioctl(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let input = input.to_owned();
        self.serve(req, async move |fs| match file_flags::ioctl(&fs.kernel, node(ino), command, &input).await {
            Ok(output) => reply.ioctl(0, &output[..output.len().min(room as usize)]),
            Err(error) => reply.error(fs.fail("ioctl", &[(ino, None)], error)),
        });
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(req, async move |fs| {
            let space = place::space(&fs.kernel.pool).await;
            let [total, free, available] = [space.total, space.free, space.available].map(|bytes| bytes / PAGE);
            let (block, longest_name) = (PAGE as u32, space.longest_name as u32);
            reply.statfs(total, free, available, space.files, space.files_free, block, longest_name, block);
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let value = match fs.control.answer(&fs.kernel, node(ino), &name).await {
                Some(value) => value,
                None => fs.kernel.get_xattr(node(ino), &name).await,
            };
            reply_xattr(reply, room, value.map_err(|error| fs.fail("getxattr", &[(ino, None)], error)));
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(req, async move |fs| {
            let names = fs.kernel.list_xattrs(node(ino)).await;
            reply_xattr(reply, room, names.map_err(|error| fs.fail("listxattr", &[(ino, None)], error)));
        });
    }

    fn setxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let edit = Edit::SetXattr {
            name: name.into(),
            value: value.into(),
            flags: XattrFlags::from_bits_retain(flags as u32),
        };
        self.edit_xattr(req, "setxattr", ino, edit, reply);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.edit_xattr(req, "removexattr", ino, Edit::RemoveXattr(name.into()), reply);
    }
}
