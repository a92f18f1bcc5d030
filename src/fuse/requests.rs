//! One method for each request: it unpacks the arguments, calls the pool, and packs the answer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, KernelConfig, LockOwner,
    OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::connection::{Connection, MAX_SERIAL_BYTES};
use super::convert::{self, node, reply_attr, reply_empty, reply_entry, reply_written, reply_xattr};
use super::listing;
use super::server::Server;
use crate::backend::{Caller, FallocateFlags, Kind, NewObject, OFlags, RenameFlags, SeekFrom, XattrFlags};
use crate::base::{PAGE, Result};
use crate::files::change::WriteMode;
use crate::files::{AttrChanges, Edit};
use crate::pool::create::Permissions;
use crate::pool::{attrs, create, list, lookup, open, place, remove, rename};
use crate::runtime::{task, with_caller_runs};

pub struct Adapter(pub Arc<Server>);

fn caller(request: &Request) -> Caller {
    const NOBODY: u32 = 65534;
    Caller { uid: request.uid().unwrap_or(NOBODY), gid: request.gid().unwrap_or(NOBODY), pid: request.pid() }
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
        self.start(request, work);
        self.between_requests(Some(request.pid()), true);
    }

    /// Starts on a request in this thread. If the request has to wait, it goes on in another thread.
    fn start<F>(&self, request: &Request, work: impl FnOnce(Arc<Server>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        with_caller_runs(|| task::spawn(caller(request).scope(work(self.0.clone()))));
    }

    fn between_requests(&self, pid: Option<u32>, is_serial: bool) {
        if let Some(connection) = self.0.connection.get() {
            connection.between_requests(pid, is_serial);
        }
    }

    fn make(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        what: NewObject,
        mode: Permissions,
        reply: ReplyEntry,
    ) {
        let operation = match what {
            NewObject::Dir => "mkdir",
            NewObject::Symlink(_) => "symlink",
            _ => "mknod",
        };
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = create::make(&fs.pool, node(parent), &name, what, mode).await;
            reply_entry(reply, outcome.map_err(|error| fs.fail(operation, &[(parent, Some(&name))], error)));
        });
    }

    fn make_and_open(
        &self,
        req: &Request,
        parent: INodeNo,
        name: Option<&OsStr>,
        mode: Permissions,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let name = name.map(OsStr::to_owned);
        self.serve(req, async move |fs| {
            let (stat, opened) =
                match create::create(&fs.pool, node(parent), name.as_deref(), open_flags(flags), mode).await {
                    Ok(created) => created,
                    Err(error) => return reply.error(fs.fail("create", &[(parent, name.as_deref())], error)),
                };
            let (attr, ttl) = (convert::attr(&stat), convert::name_ttl(&stat));
            match fs.files.insert(opened, |fd| reply.open_backing(fd)) {
                (fh, flags, Some(backing)) => {
                    reply.created_passthrough(&ttl, &attr, Generation(0), fh, flags, &backing)
                }
                (fh, flags, None) => reply.created(&ttl, &attr, Generation(0), fh, flags),
            }
        });
    }

    fn edit_xattr(&self, req: &Request, operation: &'static str, ino: INodeNo, edit: Edit, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = attrs::edit_xattr(&fs.pool, node(ino), edit).await;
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
            let outcome = lookup::lookup(&fs.pool, node(parent), &name).await;
            reply_entry(reply, outcome.map_err(|error| fs.fail("lookup", &[(parent, Some(&name))], error)));
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        with_caller_runs(|| lookup::forget(&self.0.pool, node(ino), count));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(req, async move |fs| {
            let outcome = attrs::get(&fs.pool, node(ino)).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("getattr", &[(ino, None)], error)));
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
        let handle = fh.and_then(|fh| self.0.files.get(fh).ok()).filter(|handle| handle.node == node(ino));
        self.serve(req, async move |fs| {
            let outcome = attrs::set(&fs.pool, node(ino), handle.as_deref(), changes).await;
            reply_attr(reply, outcome.map_err(|error| fs.fail("setattr", &[(ino, None)], error)));
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(req, async move |fs| match attrs::read_link(&fs.pool, node(ino)).await {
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
        _: Owner,
        reply: ReplyEntry,
    ) {
        let what = match Kind::from_raw_mode(mode) {
            Kind::RegularFile => NewObject::File(OFlags::RDONLY),
            kind => NewObject::Special(kind, rdev.into()),
        };
        self.make(req, parent, name, what, permissions(mode, umask), reply);
    }

    fn mkdir(&self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner, reply: ReplyEntry) {
        self.make(req, parent, name, NewObject::Dir, permissions(mode, umask), reply);
    }

    fn symlink(&self, req: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.make(req, parent, name, NewObject::Symlink(target.into()), permissions(0o777, 0), reply);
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
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(req, parent, Some(name), permissions(mode, umask), flags, reply);
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(req, parent, None, permissions(mode, umask), flags, reply);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.serve(req, async move |fs| {
            let outcome = create::link(&fs.pool, node(ino), node(parent), &name).await;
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
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, new_name, flags) =
            (name.to_owned(), new_name.to_owned(), RenameFlags::from_bits_retain(flags.bits()));
        self.serve(req, async move |fs| {
            let outcome = rename::rename(&fs.pool, (node(parent), &name), (node(new_parent), &new_name), flags).await;
            let places = [(parent, Some(&*name)), (new_parent, Some(&*new_name))];
            reply_empty(reply, outcome.map_err(|error| fs.fail("rename", &places, error)));
        });
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, kill_suid_gid: bool, reply: ReplyOpen) {
        self.serve(req, async move |fs| {
            let open = async {
                fs.files.check_truncation(node(ino), open_flags(flags.0))?;
                open::open(&fs.pool, node(ino), open_flags(flags.0), kill_suid_gid).await
            };
            let opened = match open.await {
                Ok(opened) => opened,
                Err(error) => return reply.error(fs.fail("open", &[(ino, None)], error)),
            };
            // Expiring only the attributes takes no lock that a request holds, so it may come before the reply.
            if let Some(notifier) = fs.notifier.get().filter(|_| opened.has_new_attrs) {
                let _ = notifier.inval_inode(ino, -1, 0);
            }
            match fs.files.insert(opened, |fd| reply.open_backing(fd)) {
                (fh, flags, Some(backing)) => reply.opened_passthrough(fh, flags, &backing),
                (fh, flags, None) => reply.opened(fh, flags),
            }
        });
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
        // A read that fills the kernel's cache has no lock owner, and one program can have many such reads under way.
        let is_serial = size as usize <= MAX_SERIAL_BYTES
            && (owner.is_some() || !self.0.connection.get().is_some_and(Connection::has_backlog));
        self.start(req, async move |fs| match async { fs.files.get(fh)?.file.read(offset, size.into()).await }.await {
            Ok(bytes) => bytes.with_slice(|bytes| reply.data(bytes)),
            Err(error) => reply.error(fs.fail("read", &[(ino, None)], error)),
        });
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
        let mode = WriteMode {
            // A write of a mapped page comes through any handle, and must land at its own offset.
            append: flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE),
            drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let fs = self.0.clone();
        let answer = move |outcome: Result<usize>| {
            reply_written(reply, outcome.map_err(|error| fs.fail("write", &[(ino, None)], error)));
        };
        match self.0.files.get(fh) {
            Ok(handle) => with_caller_runs(|| {
                caller(req).enter(|| open::write(&self.0.pool, &handle, offset, data, mode, answer))
            }),
            Err(error) => answer(Err(error)),
        }
        self.between_requests(Some(req.pid()), data.len() <= MAX_SERIAL_BYTES);
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = async { fs.files.get(fh)?.file.flush().await }.await;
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
            if let Some(handle) = self.0.files.remove(fh) {
                open::release(&self.0.pool, &handle);
            }
            reply.ok();
        });
        self.between_requests(None, true);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = async { fs.files.get(fh)?.file.sync(data_only).await }.await;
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
            let outcome = async { open::allocate(&fs.pool, &*fs.files.get(fh)?, offset, len, flags).await }.await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fallocate", &[(ino, None)], error)));
        });
    }

    fn lseek(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let position = match (whence, u64::try_from(offset)) {
            (libc::SEEK_DATA, Ok(offset)) => SeekFrom::Data(offset),
            (libc::SEEK_HOLE, Ok(offset)) => SeekFrom::Hole(offset),
            _ => return reply.error(fuser::Errno::ENXIO),
        };
        self.serve(req, async move |fs| match async { fs.files.get(fh)?.file.seek(position).await }.await {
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
            let copy = async {
                open::copy_range(&fs.pool, (&*fs.files.get(source)?, from), (&*fs.files.get(target)?, to), len).await
            };
            let places = [(source_ino, None), (target_ino, None)];
            reply_written(reply, copy.await.map_err(|error| fs.fail("copy_file_range", &places, error)));
        });
    }

    fn opendir(&self, req: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.0.dirs.insert(Default::default()), FopenFlags::empty());
        self.between_requests(Some(req.pid()), true);
    }

    fn readdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.serve(req, async move |fs| listing::read_dir(&fs, ino, fh, offset, reply).await);
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.serve(req, async move |fs| listing::read_dir_plus(&fs, ino, fh, offset, reply).await);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.0.dirs.remove(fh);
        reply.ok();
        self.between_requests(None, true);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| {
            let outcome = list::sync_dir(&fs.pool, node(ino)).await;
            reply_empty(reply, outcome.map_err(|error| fs.fail("fsync", &[(ino, None)], error)));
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
            let value = match fs.control.answer(&fs.pool, node(ino), &name).await {
                Some(value) => value,
                None => attrs::get_xattr(&fs.pool, node(ino), &name).await,
            };
            reply_xattr(reply, room, value.map_err(|error| fs.fail("getxattr", &[(ino, None)], error)));
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(req, async move |fs| {
            let names = attrs::list_xattrs(&fs.pool, node(ino)).await;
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
