//! Open files.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rustix::fs::{FallocateFlags, OFlags, SeekFrom};
use rustix::io::Errno;

use super::attrs::drop_privileges;
use super::reach::{FileTarget, Prefer, Target, Way};
use super::{NodeId, Pool};
use crate::base::{Result, task, timer};
use crate::data::{Bytes, Content, Data, Effect, Epoch, Gate, Writer};
use crate::tier::{Attr, Class, Inode, Spare, Tier, TierFd, TierFile, object};

/// The most that one `copy_file_range` does, so that it ends well within a deadline. Callers loop.
const LARGEST_COPY: u64 = 64 << 20;
const LEASE_TIME: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Handle {
    pub node: NodeId,
    pub file: Arc<TierFile>,
    content: Arc<Content>,
    epoch: Epoch,
    /// It had setuid or setgid when it was opened.
    privileged: bool,
    data: Arc<Data>,
    inode: Inode,
    /// Set for a pinned file that was opened while its tier was away.
    spare: Option<Spare>,
    _lease: Option<Arc<()>>,
}

pub struct Opened {
    pub handle: Handle,
    /// The pages that the kernel has of the file are still right.
    pub keep_pages: bool,
    /// The attributes that it has are not.
    pub attrs_changed: bool,
}

#[derive(Clone, Copy, Default)]
pub struct WriteMode {
    pub append: bool,

    /// The caller is unprivileged, so setuid and setgid must go.
    pub drops_privileges: bool,
}

/// The flags that matter on the tier. The kernel sees to truncating, appending and syncing by other requests.
pub(super) fn access(flags: OFlags) -> OFlags {
    (flags & (OFlags::ACCMODE | OFlags::NOATIME)) | OFlags::LARGEFILE
}

fn is_writing(flags: OFlags) -> bool {
    flags & OFlags::ACCMODE != OFlags::RDONLY
}

impl Pool {
    pub async fn open(&self, node: NodeId, flags: OFlags) -> Result<Opened> {
        let (_pinned, Target::File(target)) = self.target(node, Prefer::Path).await? else { return Err(Errno::ISDIR) };
        let tier = target.tier.clone();
        if is_writing(flags) || flags.contains(OFlags::TRUNC) {
            tier.check_writable()?;
        }
        if let (Some(back), Way::Path(path)) = (self.data.back_for(&tier), &target.way) {
            back.clear_strays(&self.data, &tier, path).await?;
        }
        let inode = target.identity.inode;
        let (file, content, attr, lease) = match self.open_target(target, flags).await {
            Err(error) => {
                return tier
                    .spare(inode)
                    .filter(|_| !is_writing(flags))
                    .map(|spare| self.open_spare(node, &tier, spare))
                    .ok_or(error);
            }
            Ok(opened) => opened,
        };
        Ok(self.adopt(node, file, content, &self.overlay(&tier, attr), lease))
    }

    fn open_spare(&self, node: NodeId, tier: &Arc<Tier>, spare: Spare) -> Opened {
        let (inode, file) = (spare.attr.inode, Arc::new(TierFile::new(TierFd::none(tier), &spare.attr, false)));
        let (content, data) = (self.data.content(tier, inode), self.data.clone());

        let epoch = content.opened().0;
        let handle =
            Handle { node, file, content, epoch, privileged: false, data, inode, spare: Some(spare), _lease: None };
        Opened { handle, keep_pages: false, attrs_changed: true }
    }

    pub(super) async fn open_target(
        &self,
        target: FileTarget,
        flags: OFlags,
    ) -> Result<(TierFile, Arc<Content>, Attr, Option<Arc<()>>)> {
        let tier = target.tier.clone();
        let content = self.data.content(&tier, target.identity.inode);
        let path = if let Way::Path(path) = &target.way {
            Some(path.clone()).filter(|_| self.data.ssd.is_some())
        } else {
            None
        };
        let (checked, started) = (content.clone(), Instant::now());
        let open = move |tier: &Arc<Tier>| {
            checked.check(|| {
                let (found, attr) = target.resolve()?;
                let flags = access(flags);
                let file =
                    TierFile::new(TierFd::new(tier, object::reopen(found.as_fd(), flags)?), &attr, is_writing(flags));
                let attr = if tier.is_remote() { file.attr_from_server()? } else { attr };
                if matches!(target.way, Way::Path(_)) {
                    tier.anchor(attr.inode, found);
                }
                tier.correct(&attr);
                Ok((file, attr))
            })
        };
        let (file, attr) = loop {
            match tier.call(Class::Query, open.clone()).await {
                // Another program has a lease on the file. The kernel gives it a limited time to let go.
                Err(Errno::AGAIN) if !flags.contains(OFlags::NONBLOCK) && started.elapsed() < LEASE_TIME => {
                    timer::sleep(Duration::from_millis(20)).await;
                }
                outcome => break outcome?,
            }
        };
        let lease = path.and_then(|path| content.opened_as(&tier, attr.inode, &path));
        Ok((file, content, attr, lease))
    }

    /// For a file that has just been made.
    pub(super) fn adopt_new(&self, node: NodeId, fd: TierFd, attr: &Attr, flags: OFlags) -> Opened {
        let file = TierFile::new(fd, attr, is_writing(flags));
        let content = self.data.content(file.tier(), attr.inode);
        // It may have the number of a deleted file whose pages we still hold.
        let _ = content.check(|| Ok(((), *attr)));
        self.adopt(node, file, content, attr, None)
    }

    fn adopt(
        &self,
        node: NodeId,
        file: TierFile,
        content: Arc<Content>,
        attr: &Attr,
        lease: Option<Arc<()>>,
    ) -> Opened {
        let (file, (epoch, keep_pages)) = (Arc::new(file), content.opened());
        let attrs_changed = self.nodes.lock().file(node).is_some_and(|node| {
            node.open.push(file.clone());
            node.content.get_or_insert_with(|| content.clone());
            node.differs_from_shown(attr)
        });
        let handle = Handle {
            node,
            file,
            content,
            epoch,
            privileged: attr.permissions & 0o6000 != 0,
            data: self.data.clone(),
            inode: attr.inode,
            spare: None,
            _lease: lease,
        };
        Opened { handle, keep_pages, attrs_changed }
    }

    pub fn release(&self, handle: &Handle) {
        let mut nodes = self.nodes.lock();
        let Some(node) = nodes.file(handle.node) else { return };
        node.open.retain(|open| !Arc::ptr_eq(open, &handle.file));
        if node.open.is_empty() {
            node.open = Vec::new();
            handle.content.rest();
        }
    }
}

impl Handle {
    pub async fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        match self.data.back_for(self.file.tier()) {
            Some(back) => back.read(self.writer().key, offset, len, Box::pin(self.read_tier(offset, len))).await,
            None => self.read_tier(offset, len).await,
        }
    }

    async fn read_tier(&self, offset: u64, len: u64) -> Result<Bytes> {
        let spare = match &self.spare {
            Some(spare) => spare.clone(),
            None => match self.content.read(&self.file, self.epoch, offset, len).await {
                Err(error) => self.file.tier().spare(self.inode).ok_or(error)?,
                bytes => return bytes,
            },
        };
        self.content.allow_unchecked(&spare.attr)?;
        self.data.read_stored(&spare.key, &spare.attr, offset, len).await
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        Writer { key: (self.file.tier().id, self.inode), file: &self.file, content: &self.content }
    }

    /// See `Pool::gate`.
    async fn gate(&self) -> Result<Option<Gate>> {
        let Some(back) = self.data.back_for(self.file.tier()) else { return Ok(None) };
        back.gate(&self.data, self.file.tier(), self.writer().key, &self.content).await.map(Some)
    }

    pub(super) fn write_through(
        &self,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
        answer: impl FnOnce(Result<usize>) + Send + 'static,
    ) {
        if let Some(answer) = self.file.tier().change_here(answer, |_| self.write_now(offset, data, mode)) {
            task::spawn(self.write_on_worker(offset, data.into(), mode).map(answer));
        }
    }

    pub(super) fn write_on_worker(
        &self,
        offset: u64,
        data: Arc<[u8]>,
        mode: WriteMode,
    ) -> impl Future<Output = Result<usize>> + use<> {
        self.call(Class::Change, move |this| this.write_now(offset, &data, mode))
    }

    fn write_now(&self, offset: u64, data: &[u8], mode: WriteMode) -> Result<usize> {
        // The kernel has asked for this already if it knew of the bits. A stat of a remote file is too dear to be sure.
        if mode.drops_privileges && (self.privileged || !self.file.tier().is_remote()) {
            drop_privileges(self.file.as_fd(), &self.file.attr()?)?;
        }
        self.content.write(&self.file, self.epoch, offset, data, mode.append)
    }

    pub async fn sync(&self, data_only: bool) -> Result<()> {
        let is_journaled = match self.data.back_for(self.file.tier()) {
            Some(back) => back.sync(self.writer().key).await?,
            None => false,
        };
        if !is_journaled {
            drop(self.gate().await?);
            self.call(Class::Long, move |this| this.settle(this.file.sync(data_only))).await?;
        }
        if self.content.take_lost_writes() { Err(Errno::IO) } else { Ok(()) }
    }

    /// Whether closing the file can report an error.
    pub fn needs_flush(&self) -> bool {
        self.file.is_writable() && self.file.tier().is_remote()
    }

    pub async fn flush(&self) -> Result<()> {
        if !self.needs_flush() {
            return Ok(());
        }
        self.call(Class::Long, |this| this.settle(this.file.flush())).await
    }

    /// After a late error, the cache may hold bytes that the tier lacks.
    fn settle(&self, outcome: Result<()>) -> Result<()> {
        // A refusal would be tried again as the caller, and the tier reports such an error only once.
        outcome
            .inspect_err(|_| self.content.distrust())
            .map_err(|e| if matches!(e, Errno::ACCESS | Errno::PERM) { Errno::IO } else { e })
    }

    pub async fn allocate(&self, offset: u64, len: u64, flags: FallocateFlags) -> Result<()> {
        let effect = match flags - FallocateFlags::KEEP_SIZE {
            flags if flags.is_empty() => Effect::None,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE => {
                Effect::Unknown(offset..offset.saturating_add(len))
            }
            _ => Effect::Unknown(offset..u64::MAX),
        };
        self.change(effect, move |this| rustix::fs::fallocate(&this.file, flags, offset, len)).await
    }

    /// Between tiers, EXDEV has the kernel copy by reading and writing.
    pub async fn copy_from(&self, source: &Handle, from: u64, to: u64, len: u64) -> Result<usize> {
        if source.file.tier().id != self.file.tier().id || source.spare.is_some() {
            return Err(Errno::XDEV);
        }
        drop(source.gate().await?);
        let (source, len) = (source.file.clone(), len.min(LARGEST_COPY));
        let copy = move |this: &Self| {
            // The source's own descriptor may be in direct mode.
            let source = object::reopen(source.as_fd(), OFlags::RDONLY)?;
            rustix::fs::copy_file_range(source, Some(&mut { from }), &this.file, Some(&mut { to }), len as usize)
        };
        self.change(Effect::Unknown(to..to.saturating_add(len)), copy).await
    }

    pub async fn seek(&self, position: SeekFrom) -> Result<u64> {
        if let Some(Spare { attr, .. }) = &self.spare {
            return match position {
                SeekFrom::Data(offset) if offset < attr.size => Ok(offset),
                SeekFrom::Hole(offset) if offset < attr.size => Ok(attr.size),
                _ => Err(Errno::NXIO),
            };
        }
        drop(self.gate().await?);
        self.call(Class::Query, move |this| rustix::fs::seek(&this.file, position)).await
    }

    async fn change<T: Send + 'static>(
        &self,
        effect: Effect<'static>,
        work: impl Fn(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _gate = self.gate().await?;
        self.call(Class::Long, move |this| {
            this.content.change(effect.clone(), || this.file.attr_from_server(), || work(this))
        })
        .await
    }

    fn call<T, F>(&self, class: Class, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: Fn(&Self) -> Result<T> + Send + 'static,
    {
        let this = self.clone();
        self.file.tier().call(class, move |_| work(&this))
    }
}
