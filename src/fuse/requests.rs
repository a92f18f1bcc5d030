//! One method for each request: it unpacks the arguments, calls the pool, and packs the answer.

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
use super::data::{self, WriteRequest};
use super::server::Server;
use super::{file_flags, listing, opening, refresh, seek};
use crate::backend::{Caller, FallocateFlags, Kind, NewObject, OFlags, RenameFlags, SeekFrom, XattrFlags};
use crate::base::{PAGE, errno};
use crate::files::change::WriteMode;
use crate::files::{AttrChanges, Edit};
use crate::pool::create::Permissions;
use crate::pool::{attrs, create, export, lookup, open, place, remove, rename, sync};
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
        self.0.connection.get().into_iter().for_each(Connection::note_disk_wait);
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
            let outcome = create::make(&fs.pool, node(parent), &name, what, mode).await;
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
            let outcome =
                export::following(&fs.pool, node(ino), operation, || attrs::edit(&fs.pool, node(ino), edit.clone()))
                    .await;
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
            // The kernel asks for `.` and `..` only on behalf of a file handle.
            let outcome = match name.as_bytes() {
                b"." => Box::pin(export::look_up_number(&fs.pool, node(parent))).await,
                b".." => Box::pin(export::look_up_parent(&fs.pool, node(parent))).await,
                _ => lookup::lookup(&fs.pool, node(parent), &name).await,
            };
            let is_absent = matches!(outcome, Err(errno!(NOENT))) && name != "." && name != "..";
            match is_absent.then(|| lookup::grant_absence(&fs.pool, node(parent), &name)).flatten() {
                Some(lifetime) => convert::reply_absent(reply, lifetime),
                None => reply_entry(reply, outcome.map_err(|error| fs.fail("lookup", &[(parent, Some(&name))], error))),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        with_caller_runs(|| lookup::forget(&self.0.pool, node(ino), count));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(req, async move |fs| {
            let outcome = export::following(&fs.pool, node(ino), "getattr", || attrs::get(&fs.pool, node(ino))).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("getattr", &[(ino, None)], error)));
        });
    }

    fn statx(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(req, async move |fs| {
            let outcome = export::following(&fs.pool, node(ino), "getattr", || attrs::get(&fs.pool, node(ino))).await;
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
        let open = fh.and_then(|fh| self.0.files.get(fh).ok()).filter(|open| open.handle.node == node(ino));
        self.serve(req, async move |fs| {
            let set = || attrs::set(&fs.pool, node(ino), open.as_ref().map(|open| &open.handle), changes);
            let outcome = export::following(&fs.pool, node(ino), "setattr", set).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("setattr", &[(ino, None)], error)));
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(req, async move |fs| {
            match export::following(&fs.pool, node(ino), "readlink", || attrs::read_link(&fs.pool, node(ino))).await {
                Ok(target) => reply.data(target.as_bytes()),
                Err(error) => reply.error(fs.fail("readlink", &[(ino, None)], error)),
            }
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
            let link = || create::link(&fs.pool, node(ino), node(parent), &name);
            let outcome = export::following(&fs.pool, node(ino), "link", link).await;
            reply_entry(reply, outcome.map_err(|error| fs.fail("link", &[(ino, None), (parent, Some(&name))], error)));
        });
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = remove::unlink(&fs.pool, node(parent), &name).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("unlink", &[(parent, Some(&name))], error)));
        });
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = remove::rmdir(&fs.pool, node(parent), &name).await;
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
            let outcome = rename::rename(&fs.pool, (node(parent), &name), (node(new_parent), &new_name), flags).await;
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
        let is_awaited = owner.is_some() && !self.0.has_async_direct;
        let is_serial = size as usize <= MAX_SERIAL_BYTES
            && (is_awaited || !self.0.connection.get().is_some_and(Connection::has_backlog));
        let started = Instant::now();
        self.start(caller(req), async move |fs| data::read(&fs, ino, fh, offset, size.into(), reply).await);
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
        with_caller_runs(|| caller(req).enter(|| data::write(&self.0, ino, fh, request, data, reply)));
        self.between_requests(Some(req.pid()), data.len() <= MAX_SERIAL_BYTES);
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = async { fs.files.get(fh)?.handle.file.flush().await }.await;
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
            if let Some(file) = self.0.files.remove(fh) {
                open::release(&self.0.pool, &file.handle);
            }
            reply.ok();
        });
        self.between_requests(None, true);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.note_disk_wait();
        self.serve(req, async move |fs| {
            let outcome = async { fs.files.get(fh)?.handle.file.sync(data_only).await }.await;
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
            let outcome = async { open::allocate(&fs.pool, &fs.files.get(fh)?.handle, offset, len, flags).await }.await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fallocate", &[(ino, None)], error)));
        });
    }

    fn lseek(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let position = match (whence, u64::try_from(offset)) {
            (libc::SEEK_DATA, Ok(offset)) => SeekFrom::Data(offset),
            (libc::SEEK_HOLE, Ok(offset)) => SeekFrom::Hole(offset),
            _ => return reply.error(fuser::Errno::ENXIO),
        };
        self.serve(req, async move |fs| {
            match async { seek::seek(&fs, &fs.files.get(fh)?.handle, position).await }.await {
                Ok(offset) => reply.offset(offset as i64),
                Err(error) => reply.error(fs.fail("lseek", &[(ino, None)], error)),
            }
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
            let copy = async {
                let (source, target) = (fs.files.get(source)?, fs.files.get(target)?);
                let outcome = open::copy_range(&fs.pool, (&source.handle, from), (&target.handle, to), len).await;
                refresh::expire_privileges(&fs, &target.handle);
                outcome
            };
            let places = [(source_ino, None), (target_ino, None)];
            reply_written(reply, copy.await.map_err(|error| fs.fail("copy_file_range", &places, error)));
        });
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        listing::open(&self.0, ino, reply);
        self.between_requests(Some(req.pid()), true);
    }

    fn readdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.serve(req, async move |fs| listing::read_dir(&fs, ino, fh, offset, reply).await);
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.serve(req, async move |fs| listing::read_dir_plus(&fs, ino, fh, offset, reply).await);
    }

    fn releasedir(&self, _: &Request, ino: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        listing::close(&self.0, ino, fh);
        reply.ok();
        self.between_requests(None, true);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = sync::sync_dir(&fs.pool, node(ino)).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fsync", &[(ino, None)], error)));
        });
    }

    fn syncfs(&self, req: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            reply_empty(
                reply,
                sync::sync_all(&fs.pool).await.map_err(|error| fs.fail("syncfs", &[(ino, None)], error)),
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
        self.serve(req, async move |fs| match file_flags::ioctl(&fs.pool, node(ino), command, &input).await {
            Ok(output) => reply.ioctl(0, &output[..output.len().min(room as usize)]),
            Err(error) => reply.error(fs.fail("ioctl", &[(ino, None)], error)),
        });
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(req, async move |fs| {
            let space = place::space(&fs.pool).await;
            let [total, free, available] = [space.total, space.free, space.available].map(|bytes| bytes / PAGE);
            let (block, longest_name) = (PAGE as u32, space.longest_name as u32);
            reply.statfs(total, free, available, space.files, space.files_free, block, longest_name, block);
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let value = match fs.control.answer(&fs.pool, node(ino), &name, fs.files.allows_passthrough()).await {
                Some(value) => value,
                None => {
                    export::following(&fs.pool, node(ino), "getxattr", || attrs::get_xattr(&fs.pool, node(ino), &name))
                        .await
                }
            };
            reply_xattr(reply, room, value.map_err(|error| fs.fail("getxattr", &[(ino, None)], error)));
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(req, async move |fs| {
            let names =
                export::following(&fs.pool, node(ino), "listxattr", || attrs::list_xattrs(&fs.pool, node(ino))).await;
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
