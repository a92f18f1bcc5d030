//! Where write-back meets the namespace: a write needs its file's path, and other changes wait for pending writes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::find::Held;
use super::pins::Want;
use super::reach::FileTarget;
use super::{Changes, Handle, Pool, WriteMode};
use crate::base::{Result, task};
use crate::data::{Gate, WriteBack};
use crate::tier::{Attr, Class, Identity, Kind, Tier};

impl Pool {
    /// Calls `answer` with the count of bytes written, here or later in another thread.
    pub fn write(
        self: &Arc<Self>,
        handle: Arc<Handle>,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
        answer: impl FnOnce(Result<usize>) + Send + 'static,
    ) {
        handle.writer().content.note_write(&handle.file, offset, data.len() as u64);
        let Some(back) = self.data.back_for(handle.file.tier()).cloned() else {
            return handle.write_through(offset, data, mode, answer);
        };
        let wanted = back.wants(handle.writer(), offset, data.len() as u64);
        // A long stream is spared the copy.
        if let Some(gate) = (!wanted).then(|| back.try_gate(handle.writer())).flatten() {
            return handle.write_through(offset, data, mode, move |outcome| {
                drop(gate);
                answer(outcome);
            });
        }
        let (pool, data): (_, Arc<[u8]>) = (self.clone(), data.into());
        task::spawn(crate::tier::Caller::current().scope(async move {
            answer(pool.write_back(&back, &handle, wanted, offset, data, mode).await);
        }));
    }

    async fn write_back(
        &self,
        back: &Arc<WriteBack>,
        handle: &Handle,
        wanted: bool,
        offset: u64,
        data: Arc<[u8]>,
        mode: WriteMode,
    ) -> Result<usize> {
        let (writer, tier) = (handle.writer(), handle.file.tier());
        if wanted && back.append(writer.key, offset, &data).await? {
            return Ok(data.len());
        }
        let pinned = if wanted { self.pin([Want::Node(handle.node)]).await.ok() } else { None };
        let _gate = back.enter(writer.content).await;
        if let Some((_pinned, [path])) = &pinned {
            // Another write may have made it pending meanwhile.
            if back.append(writer.key, offset, &data).await? {
                return Ok(data.len());
            }
            back.clear(&self.data, tier, writer.key).await?;
            if back.begin(writer, path, offset, &data, mode.append).await? {
                return Ok(data.len());
            }
        }
        // This is how writers slow down when the journal is full: they wait for their own files.
        back.clear(&self.data, tier, writer.key).await?;
        handle.write_on_worker(offset, data, mode).await
    }

    /// Destages a file, and keeps it from becoming pending until the result is dropped.
    pub(super) async fn gate(&self, tier: &Arc<Tier>, identity: Identity) -> Result<Option<Gate>> {
        let Some(back) = self.data.back_for(tier).filter(|_| identity.kind == Kind::RegularFile) else {
            return Ok(None);
        };
        let content = self.data.content(tier, identity.inode);
        back.gate(&self.data, tier, (tier.id, identity.inode), &content).await.map(Some)
    }

    /// Destages all that loses its path when `copies` lose the name `path`, which the caller has to itself.
    pub(super) async fn clear_names(&self, path: &Path, copies: &[Held]) -> Result<()> {
        for Held { tier, attr } in copies {
            if let Some(back) = self.data.back_for(tier) {
                back.clear_tree(&self.data, tier, path).await?;
                self.gate(tier, attr.identity()).await?;
            }
        }
        Ok(())
    }

    /// Fails while a tier that is online cannot be given what the journal has of the name `path`.
    pub(super) async fn clear_strays(&self, path: &Path) -> Result<()> {
        let Some(back) = self.data.back.get().filter(|back| back.has_strays()) else { return Ok(()) };
        for tier in self.tiers().iter().filter(|tier| !tier.is_offline()) {
            Box::pin(back.clear_strays(&self.data, tier, path)).await?;
        }
        Ok(())
    }

    /// The attributes of a pending file after `changes`, if all that they do is give it the owner that it has.
    /// SQLite does that to its rollback journal at each commit, when it runs as root.
    pub(super) async fn touch_pending(&self, file: &FileTarget, changes: Changes) -> Option<Attr> {
        let (key, Changes { uid, gid, .. }) = ((file.tier.id, file.identity.inode), changes);
        let is_chown = changes == Changes { uid, gid, ..Changes::default() } && uid.or(gid).is_some();
        let back = self.data.back_for(&file.tier).filter(|back| is_chown && back.is_pending(key))?;
        let target = file.clone();
        let attr = file.tier.call(Class::Change, move |tier| target.with_fd(|fd| tier.attr(fd))).await.ok()?;
        let is_same = uid.is_none_or(|uid| uid == attr.uid) && gid.is_none_or(|gid| gid == attr.gid);
        let may = file.tier.check_writable().is_ok() && !file.tier.is_remote();
        (is_same && may && back.touch(key)).then(|| back.overlay(&file.tier, attr))
    }

    pub(super) fn overlay(&self, tier: &Tier, attr: Attr) -> Attr {
        self.data
            .back_for(tier)
            .filter(|_| attr.kind == Kind::RegularFile)
            .map_or(attr, |back| back.overlay(tier, attr))
    }

    /// Blocks until all that is pending now is on its tier, or cannot be.
    pub fn flush(self: &Arc<Self>) -> std::result::Result<(), String> {
        self.sweep(true)
    }

    fn sweep(self: &Arc<Self>, all: bool) -> std::result::Result<(), String> {
        let (pool, Some(back)) = (self.clone(), self.data.back.get().cloned()) else { return Ok(()) };
        task::wait(async move { back.sweep(&pool.data, &pool.tiers(), all).await })
    }

    /// Runs for as long as the process does, in a thread of its own.
    pub fn keep_destaging(self: &Arc<Self>) {
        while self.data.ssd.is_some() {
            match self.data.back.get() {
                Some(back) => _ = back.wanted.1.recv_timeout(Duration::from_secs(1)),
                None => std::thread::sleep(Duration::from_secs(1)),
            }
            let _ = self.sweep(false);
            // A journal that stays full must not keep this thread spinning.
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
