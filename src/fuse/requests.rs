//! One method for each request: it unpacks the arguments, calls the pool, and packs the answer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, KernelConfig, LockOwner,
    OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, OFlags, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use super::connection::{Connection, SMALL};
use super::convert::{self, errno, node, reply_attr, reply_empty, reply_entry, reply_written, reply_xattr};
use super::{Adapter, caller};
use crate::base::TTL;
use crate::config::PAGE;
use crate::pool::{Changes, WriteMode};
use crate::tier::{Kind, NewObject};

fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

impl Adapter {
    fn make(&self, req: &Request, place: (INodeNo, &OsStr), what: NewObject, mode: u32, umask: u32, reply: ReplyEntry) {
        let (parent, name) = (node(place.0), place.1.to_owned());
        self.serve(req, async move |fs| {
            reply_entry(reply, fs.pool.make(parent, &name, what, permissions(mode), permissions(umask)).await);
        });
    }

    fn make_open(
        &self,
        req: &Request,
        place: (INodeNo, Option<&OsStr>),
        mode: u32,
        umask: u32,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (parent, name, flags) = (node(place.0), place.1.map(OsStr::to_owned), open_flags(flags));
        self.serve(req, async move |fs| {
            let (stat, opened) =
                match fs.pool.create(parent, name.as_deref(), flags, permissions(mode), permissions(umask)).await {
                    Ok(created) => created,
                    Err(error) => return reply.error(errno(error)),
                };
            let attr = convert::attr(&stat);
            match fs.files.insert(opened, |fd| reply.open_backing(fd)) {
                (fh, flags, Some(backing)) => {
                    reply.created_passthrough(&TTL, &attr, Generation(0), fh, flags, &backing)
                }
                (fh, flags, None) => reply.created(&TTL, &attr, Generation(0), fh, flags),
            }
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
        self.serve(req, async move |fs| reply_entry(reply, fs.pool.lookup(node(parent), &name).await));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        crate::tier::lending_thread(|| self.0.pool.forget(node(ino), count));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(req, async move |fs| reply_attr(reply, fs.pool.getattr(node(ino)).await));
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
        let (atime, mtime) = (atime.map(convert::new_time), mtime.map(convert::new_time));
        let drops_privileges = kill_suid_gid && size.is_some();
        let changes = Changes { permissions: mode.map(permissions), uid, gid, size, atime, mtime, drops_privileges };
        let handle = fh.and_then(|fh| self.0.files.get(fh).ok()).filter(|handle| handle.node == node(ino));
        self.serve(req, async move |fs| {
            reply_attr(reply, fs.pool.setattr(node(ino), handle.as_deref(), changes).await)
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(req, async move |fs| match fs.pool.read_link(node(ino)).await {
            Ok(target) => reply.data(target.as_bytes()),
            Err(error) => reply.error(errno(error)),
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
        self.make(req, (parent, name), what, mode, umask, reply);
    }

    fn mkdir(&self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner, reply: ReplyEntry) {
        self.make(req, (parent, name), NewObject::Dir, mode, umask, reply);
    }

    fn symlink(&self, req: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.make(req, (parent, name), NewObject::Symlink(target.into()), 0o777, 0, reply);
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
        self.make_open(req, (parent, Some(name)), mode, umask, flags, reply);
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
        self.make_open(req, (parent, None), mode, umask, flags, reply);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.serve(req, async move |fs| reply_entry(reply, fs.pool.link(node(ino), node(parent), &name).await));
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| reply_empty(reply, fs.pool.unlink(node(parent), &name).await));
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| reply_empty(reply, fs.pool.rmdir(node(parent), &name).await));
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
            reply_empty(reply, fs.pool.rename((node(parent), &name), (node(new_parent), &new_name), flags).await);
        });
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(req, async move |fs| {
            let opened = match fs.pool.open(node(ino), open_flags(flags.0)).await {
                Ok(opened) => opened,
                Err(error) => return reply.error(errno(error)),
            };
            // Expiring attributes alone takes no lock that a request holds, so this may come before the reply.
            if let Some(notifier) = fs.notifier.get().filter(|_| opened.attrs_changed) {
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
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Reads for the kernel's cache have no owner, and one program can have many of them under way.
        let lone = size as usize <= SMALL
            && (owner.is_some() || !self.0.connection.get().is_some_and(Connection::has_backlog));
        self.start(req, async move |fs| match async { fs.files.get(fh)?.read(offset, size.into()).await }.await {
            Ok(bytes) => bytes.with_slice(|bytes| reply.data(bytes)),
            Err(error) => reply.error(errno(error)),
        });
        self.pause(Some(req.pid()), lone);
    }

    fn write(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mode = WriteMode {
            append: flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE),
            drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        match self.0.files.get(fh) {
            Ok(handle) => caller(req)
                .enter(|| self.0.pool.write(handle, offset, data, mode, |outcome| reply_written(reply, outcome))),
            Err(error) => reply.error(errno(error)),
        }
        self.pause(Some(req.pid()), data.len() <= SMALL);
    }

    fn flush(&self, req: &Request, _: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(req, async move |fs| reply_empty(reply, async { fs.files.get(fh)?.flush().await }.await));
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
        crate::tier::lending_thread(|| {
            if let Some(handle) = self.0.files.remove(fh) {
                self.0.pool.release(&handle);
            }
            reply.ok();
        });
        self.pause(None, true);
    }

    fn fsync(&self, req: &Request, _: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| reply_empty(reply, async { fs.files.get(fh)?.sync(data_only).await }.await));
    }

    fn fallocate(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        self.serve(req, async move |fs| {
            reply_empty(reply, async { fs.files.get(fh)?.allocate(offset, len, flags).await }.await);
        });
    }

    fn lseek(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let position = match (whence, u64::try_from(offset)) {
            (libc::SEEK_DATA, Ok(offset)) => SeekFrom::Data(offset),
            (libc::SEEK_HOLE, Ok(offset)) => SeekFrom::Hole(offset),
            _ => return reply.error(errno(Errno::NXIO)),
        };
        self.serve(req, async move |fs| match async { fs.files.get(fh)?.seek(position).await }.await {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn copy_file_range(
        &self,
        req: &Request,
        _: INodeNo,
        source: FileHandle,
        from: u64,
        _: INodeNo,
        target: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.serve(req, async move |fs| {
            let copy = async { fs.files.get(target)?.copy_from(&*fs.files.get(source)?, from, to, len).await };
            reply_written(reply, copy.await);
        });
    }

    fn opendir(&self, req: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.0.dirs.insert(Default::default()), FopenFlags::empty());
        self.pause(Some(req.pid()), true);
    }

    fn readdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.serve(req, async move |fs| fs.read_dir(node(ino), fh, offset, reply).await);
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.serve(req, async move |fs| fs.read_dir_plus(node(ino), fh, offset, reply).await);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.0.dirs.remove(fh);
        reply.ok();
        self.pause(None, true);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(req, async move |fs| reply_empty(reply, fs.pool.sync_dir(node(ino)).await));
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(req, async move |fs| {
            let space = fs.pool.space().await;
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
                None => fs.pool.get_xattr(node(ino), &name).await,
            };
            reply_xattr(reply, room, value);
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(req, async move |fs| reply_xattr(reply, room, fs.pool.list_xattrs(node(ino)).await));
    }

    fn setxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let (name, value, flags) = (name.to_owned(), value.to_vec(), XattrFlags::from_bits_retain(flags as u32));
        self.serve(req, async move |fs| reply_empty(reply, fs.pool.set_xattr(node(ino), name, value, flags).await));
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(req, async move |fs| reply_empty(reply, fs.pool.remove_xattr(node(ino), name).await));
    }
}
