//! Writing to the journal, syncing it, and reading what is in it.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use rustix::io::Errno;

use super::{Home, MOST_FILES, Pending, WriteBack, base, errno, now};
use crate::base::{Result, task};
use crate::config::PAGE;
use crate::data::{Bytes, Content, Key, pages_of};
use crate::journal::{FileState, Recovered};
use crate::tier::{Attr, Caller, Class, Tier, TierFile};

/// A stream that is longer than this goes straight to the tier, which takes it as fast as the journal could.
const LONGEST_STREAM: u64 = 8 << 20;
/// The disk is set to work on this much of such a stream as it comes. The kernel would wait for much more, or an fsync.
const HEAD_START: u64 = 64 << 20;

/// An open file.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub key: Key,
    pub file: &'a Arc<TierFile>,
    pub content: &'a Arc<Content>,
}

impl WriteBack {
    /// Notes a write, and returns whether the journal should take it.
    pub fn wants(&self, writer: Writer<'_>, offset: u64, len: u64) -> bool {
        let (tier, stream) = (writer.file.tier(), writer.content.note_stream(offset, len));
        let has_passed_a_mark = stream / LONGEST_STREAM > (stream - len) / LONGEST_STREAM;
        if tier.config().write_back && has_passed_a_mark && (LONGEST_STREAM + 1..=HEAD_START).contains(&stream) {
            let (file, start) = (writer.file.clone(), offset.saturating_add(len) - stream);
            task::spawn(tier.call(Class::Prefetch, move |_| file.start_writing_out(start..offset)).map(drop));
        }
        self.takes(tier, len) && stream <= LONGEST_STREAM && len > 0 && offset < 1 << 44
    }

    /// Whether the journal has room for `len` bytes, and is in use for `tier`.
    pub(super) fn takes(&self, tier: &Tier, len: u64) -> bool {
        if self.journal.weight() > self.journal.size / 2 {
            let _ = self.wanted.0.try_send(());
        }
        let has_room = self.journal.weight() + len <= self.journal.size;
        tier.config().write_back && has_room && self.mode(tier) == "back" && !tier.is_offline()
    }

    /// Returns false, having done nothing, unless the file is pending already and the journal takes the write.
    pub async fn append(self: &Arc<Self>, key: Key, offset: u64, data: &Arc<[u8]>) -> Result<bool> {
        let (Some(pending), data) = (self.find(key), data.clone()) else { return Ok(false) };
        match self.on_ssd(Class::Change, move |this| this.append_now(&pending, offset, &data)).await {
            // It may yet land, so it must not be written another way.
            Err(Errno::TIMEDOUT) => Err(Errno::TIMEDOUT),
            outcome => Ok(outcome == Ok(true)),
        }
    }

    fn append_now(&self, pending: &Pending, offset: u64, data: &[u8]) -> std::io::Result<bool> {
        let inner = &mut *pending.inner.lock();
        let Some(home) = inner.home.as_ref().filter(|_| !inner.closed && inner.problem.is_none()) else {
            return Ok(false);
        };
        let mtime = inner.in_tier_units(now());
        let extent = self.journal.write(pending.id, &inner.state, &mut inner.introduced, offset, mtime, data)?;
        let (cached, evicted_dirty) = home.content.hold_dirty(offset, data);
        let pages = pages_of(offset, data.len() as u64);
        let hit = cached || !inner.extents.within(&(pages.start * PAGE..pages.end * PAGE)).is_empty();
        inner.extents.insert(extent);
        (inner.mtime, inner.urgent) = (mtime, inner.urgent || evicted_dirty);
        let mut table = self.table.lock();
        let monitor = table.monitors.entry(home.key.0).or_default();
        monitor.note(&self.ssd.config, (data.len() as u64).div_ceil(PAGE), hit, Instant::now());
        Ok(true)
    }

    /// Makes a file pending, with its first write. The caller has `path` pinned, and holds the file's gate.
    pub async fn begin(
        self: &Arc<Self>,
        writer: Writer<'_>,
        path: &Path,
        offset: u64,
        data: &Arc<[u8]>,
        append: bool,
    ) -> Result<bool> {
        let (file, tier) = (writer.file.clone(), writer.file.tier());
        // As a change, this fails while an earlier one that has timed out may yet land.
        let attr = tier.call(Class::Change, move |_| file.attr_from_server()).await?;
        // Setuid must go with the write, and an append must find the true end.
        if attr.permissions & 0o6000 != 0
            || (append && offset != attr.size)
            || attr.links == 0
            || attr.inode != writer.key.1
        {
            return Ok(false);
        }
        match self.register(writer, path, &attr, None) {
            Some(_) => self.append(writer.key, offset, data).await,
            None => Ok(false),
        }
    }

    /// Enters a file, whose gate the caller holds, in the table. `None` if there is no room for it.
    pub(super) fn register(
        &self,
        writer: Writer<'_>,
        path: &Path,
        attr: &Attr,
        made: Option<u16>,
    ) -> Option<Arc<Pending>> {
        let (Caller { uid, gid, .. }, tier) = (Caller::current(), writer.file.tier().config().path.clone().into());
        let (path, base) = (path.into(), base(attr));
        let state = FileState { tier, path, uid, gid, base, done_before: 0, touching: None, made, removed: false };
        let home = Home { key: writer.key, file: writer.file.clone(), content: writer.content.clone() };
        let pending = Pending::new(Recovered::new(fastrand::u64(..), state), Some(home));
        let mut table = self.table.lock();
        let is_known = table.by_path.contains_key(&pending.place) || table.by_inode.contains_key(&writer.key);
        if is_known || table.by_path.len() + table.removed.len() >= MOST_FILES {
            return None;
        }
        table.by_path.insert(pending.place.clone(), pending.clone());
        table.by_inode.insert(writer.key, pending.clone());
        Some(pending)
    }

    /// Returns false if the tier's file is all that there is to sync, once its gate has been passed.
    pub async fn sync(self: &Arc<Self>, key: Key) -> Result<bool> {
        let Some(pending) = self.find(key) else { return Ok(false) };
        let (home, anchored) = {
            let mut inner = pending.inner.lock();
            let Some(home) = inner.home.clone().filter(|_| !inner.closed) else { return Ok(false) };
            inner.synced = true;
            (home, inner.anchored)
        };
        // Recovery finds the file by its name, and knows it by its times.
        if !anchored {
            let (file, dir) = (home.file.clone(), pending.dir().to_owned());
            let anchor = home.file.tier().call(Class::Long, move |tier| {
                file.sync(false)
                    .map_err(|error| if matches!(error, Errno::ACCESS | Errno::PERM) { Errno::IO } else { error })?;
                match tier.sync_dir(&dir, Instant::now()) {
                    Err(Errno::ACCESS | Errno::NOENT) => Ok(()),
                    outcome => outcome,
                }
            });
            anchor.await?;
            pending.inner.lock().anchored = true;
        }
        self.on_ssd(Class::Long, |this| this.journal.sync()).await.map(|()| true)
    }

    /// Reads through `from_tier`, and lays the pending writes over that.
    pub async fn read(
        self: &Arc<Self>,
        key: Key,
        offset: u64,
        len: u64,
        from_tier: impl Future<Output = Result<Bytes>>,
    ) -> Result<Bytes> {
        // These are taken first: once they are destaged, the tier has them.
        let Some((extents, size)) = self.find(key).map(|pending| {
            let inner = pending.inner.lock();
            (
                inner.extents.within(&(offset..offset.saturating_add(len))),
                inner.state.base.size.max(inner.extents.end()),
            )
        }) else {
            return from_tier.await;
        };
        let least = len.min(size.saturating_sub(offset)) as usize;
        let is_covered = least > 0 && extents.iter().map(|extent| extent.len()).sum::<u64>() == least as u64;
        let under = if is_covered { Bytes::default() } else { from_tier.await? };
        if extents.is_empty() && under.len() >= least {
            return Ok(under);
        }
        let read = self.ssd.device.call(Class::Query, move |_| {
            let mut bytes = under.with_slice(<[u8]>::to_vec);
            bytes.resize(bytes.len().max(least), 0);
            extents.iter().try_for_each(|extent| extent.read_into(&mut bytes, offset)).map_err(errno)?;
            Ok(Bytes::copy_of(&bytes))
        });
        read.await
    }
}
