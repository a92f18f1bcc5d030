//! The system calls that take a descriptor. `read` and `write` are those of `O_DIRECT`, and show what the daemon believes.
//! `read_as` and `write_as` also go through the page cache, or straight to a backing file.

use std::ops::Range;
use std::sync::Arc;

use futures_channel::oneshot;
use serde::{Deserialize, Serialize};

use super::caches::{Page, State};
use super::requests::{Daemon, Kernel};
use crate::backend::{Attr, Caller, FallocateFlags, OFlags};
use crate::base::ranges::{WHOLE_FILE, overlap, pages_of};
use crate::base::{Errno, Error, PAGE, Result};
use crate::files::change::WriteMode;
use crate::files::{AttrChanges, Bytes};
use crate::kernel::{Backing, OpenFile, Opened, Reach, WriteRequest};
use crate::pool::NodeId;
use crate::runtime::task;
use crate::tier::TierFile;

const MAX_READ: u64 = 128 << 10;
/// A fill covers up to this many missing pages.
const READAHEAD_PAGES: u64 = 4;

#[derive(Clone)]
pub struct File {
    pub node: NodeId,
    pub open: Arc<OpenFile>,
    flags: OFlags,
    backing: Option<Arc<TierFile>>,
}

/// How a program gets at a file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Way {
    Plain,
    /// A mapping, or `sendfile`. These go by the size and the pages that the kernel has, and ask for no attributes.
    Mapped,
    Direct,
}

pub fn register(file: &Arc<TierFile>, _: Caller) -> std::io::Result<Backing> {
    Ok(file.clone())
}

impl File {
    /// The tier's file, if the kernel itself reads and writes that for a program that goes this `way`.
    fn backing_for(&self, way: Way) -> Option<&Arc<TierFile>> {
        if way == Way::Mapped || !self.open.is_direct { self.backing.as_ref() } else { None }
    }
}

/// The part of the page `number` that is in `bytes`, counted from the page's start and from `bytes.start`.
fn part_of(number: u64, bytes: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let part = overlap(&(number * PAGE..(number + 1) * PAGE), bytes);
    let from = |base: u64| (part.start - base) as usize..(part.end - base) as usize;
    (from(number * PAGE), from(bytes.start))
}

/// Opening, closing and attributes.
impl Kernel {
    pub async fn open_node(&self, node: NodeId, flags: OFlags) -> Result<File> {
        let open = self.request(async move |daemon| daemon.open(node, flags, false, register).await);
        if flags.contains(OFlags::TRUNC) {
            self.caches.locked(&[node], async { Ok(self.finish_open(open.await?, flags).await) }).await
        } else {
            Ok(self.finish_open(open.await?, flags).await)
        }
    }

    pub(super) async fn finish_open(&self, opened: Opened, flags: OFlags) -> File {
        let (node, backing) = (opened.file.handle.node, opened.backing.map(|backing| backing.downcast().unwrap()));
        {
            let mut state = self.caches.state();
            if flags.contains(OFlags::TRUNC) {
                state.touch(node).size = 0;
            }
            let inode = state.inode(node);
            inode.handles += 1;
            inode.passed_through_handles += u32::from(backing.is_some());
            assert!([0, inode.handles].contains(&inode.passed_through_handles), "only some handles are passed through");
            assert!(backing.is_none() || !opened.keeps_pages, "a passed-through open keeps its pages");
        }
        if flags.contains(OFlags::TRUNC) || !opened.keeps_pages {
            self.caches.invalidate(node, WHOLE_FILE).await;
        }
        File { node, open: Arc::new(opened.file), flags, backing }
    }

    pub async fn close(&self, File { node, open, backing, .. }: File) -> Result<()> {
        {
            let mut state = self.caches.state();
            state.inode(node).handles -= 1;
            state.inode(node).passed_through_handles -= u32::from(backing.is_some());
        }
        drop(backing);
        let close = async move |daemon: Daemon| {
            let flushed = open.handle.file.flush().await;
            daemon.release(&open);
            flushed
        };
        self.request(close).await
    }

    /// The attributes that the kernel last took in, however old they are.
    pub fn last_attr(&self, file: &File) -> Attr {
        self.caches.state().inode(file.node).attr.unwrap()
    }

    pub(super) async fn set_attrs_of(
        &self,
        node: NodeId,
        open: Option<Arc<OpenFile>>,
        changes: AttrChanges,
    ) -> Result<()> {
        let set = async {
            self.caches.state().inode(node).is_size_unstable = changes.size.is_some();
            let outcome =
                self.request(async move |daemon| daemon.set_attrs(node, open.as_deref(), changes).await).await;
            self.caches.state().inode(node).is_size_unstable = false;
            self.take_in(&outcome?, false, u64::MAX).await;
            Ok(())
        };
        self.caches.locked(&[node], set).await
    }

    /// `fchmod` and the like, whose requests name no handle.
    pub async fn set_attrs_by_descriptor(&self, file: &File, changes: AttrChanges) -> Result<()> {
        self.reaching(Reach::Descriptor, self.set_attrs_of(file.node, None, changes)).await
    }

    pub async fn truncate(&self, file: &File, size: u64) -> Result<()> {
        self.set_attrs_of(
            file.node,
            Some(file.open.clone()),
            AttrChanges { size: Some(size), ..AttrChanges::default() },
        )
        .await
    }

    pub async fn punch_hole(&self, file: &File, offset: u64, len: u64) -> Result<()> {
        let (open, flags) = (file.open.clone(), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        self.request(async move |daemon| daemon.allocate(&open, offset, len, flags).await).await?;
        self.caches.invalidate(file.node, offset..offset + len).await;
        Ok(())
    }

    pub async fn sync(&self, file: &File) -> Result<()> {
        let open = file.open.clone();
        self.request(async move |_| open.handle.file.sync(false).await).await
    }
}

/// Reading. Each read gives fewer than `len` bytes only at the end of the file.
impl Kernel {
    async fn send_read(&self, file: &File, offset: u64, len: u64, is_fill: bool) -> Result<Vec<u8>> {
        let (open, caches, caller) = (file.open.clone(), self.caches.clone(), self.caller);
        let start = move |daemon: Daemon, reply: oneshot::Sender<Result<Vec<u8>>>| {
            let answer = move |outcome: Result<Bytes>| {
                caches.state().woken.insert(caller.pid);
                drop(reply.send(outcome.map(|bytes| bytes.with_slice(<[u8]>::to_vec))));
            };
            task::spawn(caller.scope(async move { daemon.read(&open, offset..offset + len, is_fill, answer).await }));
        };
        let outcome = self.send(start).await;
        self.caches.state().woken.remove(&caller.pid);
        outcome
    }

    pub async fn read(&self, file: &File, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < len {
            let wanted = (len - bytes.len() as u64).min(MAX_READ);
            let piece = self.send_read(file, offset + bytes.len() as u64, wanted, false).await?;
            bytes.extend(&piece);
            if (piece.len() as u64) < wanted {
                break;
            }
        }
        Ok(bytes)
    }

    pub async fn read_as(&self, way: Way, file: &File, offset: u64, len: u64) -> Result<Vec<u8>> {
        if let Some(backing) = file.backing_for(way) {
            let mut bytes = vec![0; len as usize];
            let count = backing.fd()?.reopen(OFlags::RDWR)?.read_at(offset, &mut bytes)?;
            return Ok(bytes[..count].to_vec());
        }
        if way == Way::Direct || (way == Way::Plain && file.open.is_direct) {
            return self.read(file, offset, len).await;
        }
        if way == Way::Plain {
            self.cached_attr(file.node).await?;
        }

        let mut bytes = Vec::new();
        for number in pages_of(offset, len) {
            let Some(page) = self.page(file, number).await? else { break };
            let size = self.caches.state().inode(file.node).size;
            let wanted = offset + bytes.len() as u64..(offset + len).min(size);
            if wanted.is_empty() {
                break;
            }
            let in_page = part_of(number, &wanted).0;
            bytes.extend(&page[in_page.clone()]);
            if in_page.end < PAGE as usize {
                break;
            }
            self.preemption_point().await;
        }
        Ok(bytes)
    }

    /// The page `number`, which is filled if need be. `None` if it is beyond the file's end.
    async fn page(&self, file: &File, number: u64) -> Result<Option<Vec<u8>>> {
        let node = file.node;
        loop {
            let find_or_lock = |state: &mut State| {
                let inode = state.inode(node);
                let end = inode.size.div_ceil(PAGE).min(number + READAHEAD_PAGES);
                match inode.pages.get(&number) {
                    _ if number >= end => return Some(Ok(None)),
                    Some(Page { bytes: Some(bytes), .. }) => return Some(Ok(Some(bytes.clone()))),
                    Some(Page { is_locked: true, .. }) => return None,
                    _ => {}
                }
                let missing = number..(number + 1..end).find(|ahead| inode.pages.contains_key(ahead)).unwrap_or(end);
                inode.pages.extend(missing.clone().map(|number| (number, Page { bytes: None, is_locked: true })));
                Some(Err(missing))
            };
            match self.caches.wait_for(find_or_lock).await {
                Ok(page) => return Ok(page),
                Err(locked) => self.fill(file, locked).await?,
            }
        }
    }

    /// Reads the locked `pages` in, and unlocks them.
    async fn fill(&self, file: &File, pages: Range<u64>) -> Result<()> {
        let (offset, len, version) =
            (pages.start * PAGE, (pages.end - pages.start) * PAGE, self.caches.state().attr_version);
        let outcome = self.send_read(file, offset, len, true).await;
        self.caches.release(|state| {
            let inode = state.inode(file.node);
            let Ok(mut bytes) = outcome.clone() else { return inode.pages.retain(|number, _| !pages.contains(number)) };
            // A short answer means the end of the file.
            let end = offset + bytes.len() as u64;
            let shrinks =
                end < (offset + len).min(inode.size) && inode.attr_version <= version && !inode.is_size_unstable;
            bytes.resize(len as usize, 0);
            let filled =
                bytes.chunks(PAGE as usize).map(|bytes| Page { bytes: Some(bytes.to_vec()), is_locked: false });
            inode.pages.extend(pages.zip(filled));
            if shrinks {
                let expiry = inode.attrs_expire_at;
                let inode = state.touch(file.node);
                (inode.size, inode.attrs_expire_at) = (end, expiry);
            }
        });
        outcome.map(drop)
    }
}

/// Writing.
impl Kernel {
    async fn send_write(&self, file: &File, mut how: WriteRequest, data: &[u8]) -> Result<usize> {
        how.mode = WriteMode { append: file.flags.contains(OFlags::APPEND) && !how.is_of_mapping, ..how.mode };
        let (open, data) = (file.open.clone(), data.to_vec());
        self.send(move |daemon, reply| daemon.write(&open, how, &data, |count| drop(reply.send(count)))).await
    }

    pub async fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result<usize> {
        let bytes = offset..offset + data.len() as u64;
        self.caches.invalidate(file.node, bytes.clone()).await;
        let count = self
            .send_write(file, WriteRequest { offset, has_direct_flag: true, ..WriteRequest::default() }, data)
            .await?;
        self.caches.invalidate(file.node, bytes).await;
        self.caches.state().extend(file.node, offset + count as u64);
        Ok(count)
    }

    /// With `O_APPEND`, the `offset` counts for nothing. A mapping cannot reach beyond the file's end.
    pub async fn write_as(&self, way: Way, file: &File, offset: u64, data: &[u8]) -> Result<()> {
        if let Some(backing) = file.backing_for(way) {
            let write = async {
                backing.fd()?.reopen(OFlags::RDWR)?.write_at(offset, data, false)?;
                self.caches.state().extend(file.node, offset + data.len() as u64);
                Ok(())
            };
            // A passed-through `write` takes the inode's lock, as any other does.
            return if way == Way::Mapped { write.await } else { self.caches.locked(&[file.node], write).await };
        }
        if way == Way::Mapped {
            return self.write_mapped(file, offset, data).await;
        }

        let write = async {
            let size = self.caches.state().inode(file.node).size;
            let offset = if file.flags.contains(OFlags::APPEND) { size } else { offset };
            let bytes = offset..offset + data.len() as u64;
            if file.open.is_direct {
                if self.daemon.features().has_coherent_direct_io {
                    self.caches.invalidate(file.node, bytes.clone()).await;
                }
                self.send_write(file, WriteRequest { offset, ..WriteRequest::default() }, data).await?;
            } else if way == Way::Direct {
                self.write(file, offset, data).await?;
            } else {
                self.caches.state().inode(file.node).is_size_unstable = bytes.end > size;
                let outcome = self.write_through_pages(file, &bytes, data).await;
                self.caches.state().inode(file.node).is_size_unstable = false;
                outcome?;
            }
            self.caches.state().extend(file.node, bytes.end);
            Ok(())
        };
        self.caches.locked(&[file.node], write).await
    }

    /// A page that is up to date is unlocked before its write is sent. Any other stays locked, and ends the request.
    async fn write_through_pages(&self, file: &File, bytes: &Range<u64>, data: &[u8]) -> Result<()> {
        let mut sent = 0;
        for number in pages_of(bytes.start, bytes.end - bytes.start) {
            let (in_page, in_data) = part_of(number, bytes);
            let copy = |state: &mut State| {
                let page = state.inode(file.node).pages.entry(number).or_default();
                if page.is_locked {
                    return None;
                }
                match &mut page.bytes {
                    Some(old) => old[in_page.clone()].copy_from_slice(&data[in_data.clone()]),
                    None if in_page.len() == PAGE as usize => page.bytes = Some(data[in_data.clone()].to_vec()),
                    None => page.is_locked = true,
                }
                Some(page.is_locked)
            };
            let stays_locked = self.caches.wait_for(copy).await;
            if stays_locked || in_data.end == data.len() {
                let how = WriteRequest { offset: bytes.start + sent as u64, ..WriteRequest::default() };
                let outcome = self.send_write(file, how, &data[sent..in_data.end]).await;
                if stays_locked {
                    self.caches.release(|state| drop(state.inode(file.node).pages.remove(&number)));
                }
                sent += outcome?;
            }
        }
        Ok(())
    }

    /// Changes each page in memory, and writes all of that page out, as `msync` does.
    async fn write_mapped(&self, file: &File, offset: u64, data: &[u8]) -> Result<()> {
        let bytes = offset..offset + data.len() as u64;
        for number in pages_of(offset, data.len() as u64) {
            let (in_page, in_data) = part_of(number, &bytes);
            let dirty = loop {
                self.page(file, number).await?.ok_or_else(|| Error::because(Errno::FAULT, "SIGBUS within the file"))?;
                let mut state = self.caches.state();
                let inode = state.inode(file.node);
                if let Some(Page { bytes: Some(page), is_locked }) = inode.pages.get_mut(&number) {
                    page[in_page.clone()].copy_from_slice(&data[in_data.clone()]);
                    *is_locked = true;
                    break page[..(inode.size - number * PAGE).min(PAGE) as usize].to_vec();
                }
            };
            let how = WriteRequest { offset: number * PAGE, is_of_mapping: true, ..WriteRequest::default() };
            let outcome = self.send_write(file, how, &dirty).await;
            self.caches.release(|state| state.touch(file.node).pages.entry(number).or_default().is_locked = false);
            outcome?;
        }
        Ok(())
    }
}
