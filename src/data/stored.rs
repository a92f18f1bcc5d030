//! A file's copy in the SSD cache: finding it, filling it, and following its name.

use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::check::Signature;
use super::read::{Bytes, read_pages};
use super::{Content, Data, Epoch, File, pages_of};
use crate::base::{Result, task, timer};
use crate::cache::Pattern;
use crate::config::PAGE;
use crate::ssd_cache::{self, Key, Origin, SsdCache};
use crate::tier::{Attr, Caller, Class, Inode, Tier, TierFile};

impl File {
    /// `None` if the file's bytes may change with no sign, or are changing now.
    pub(super) fn origin(&self) -> Option<Origin> {
        self.signature.filter(|_| self.changes.is_multiple_of(2))?.origin(self.stored.clone()?)
    }
}

impl Data {
    /// The SSD cache, if it takes this tier's files.
    pub fn ssd_for(&self, tier: &Tier) -> Option<&Arc<SsdCache>> {
        self.ssd.as_ref().filter(|_| !tier.is_inline())
    }

    pub fn key_of(&self, tier: &Tier, inode: Inode, path: Option<&Path>) -> Option<Key> {
        self.ssd_for(tier).and_then(|_| ssd_cache::key_of(tier, inode, path))
    }

    /// Like `known`, also for a file that the SSD cache knows by its `path`.
    pub fn known_at(self: &Arc<Self>, tier: &Tier, inode: Inode, path: &Path) -> Option<Arc<Content>> {
        let is_stored =
            self.ssd.as_ref().zip(self.key_of(tier, inode, Some(path))).is_some_and(|(ssd, key)| ssd.knows(&key));
        let stored = is_stored.then(|| self.content(tier, inode));
        stored.inspect(|content| _ = content.opened_as(tier, inode, path)).or_else(|| self.known(tier, inode))
    }

    pub fn bytes_stored(&self, tier: &Tier, attr: &Attr, path: &Path) -> u64 {
        let found = self.ssd_for(tier).zip(self.key_of(tier, attr.inode, Some(path)));
        found.map_or(0, |(ssd, key)| ssd.bytes_held(&key, Signature::version_of(attr)).min(attr.size))
    }

    /// Blocks. Runs `work`, which takes the name `from` away from the file or directory `attr`, or changes it `to` another.
    pub fn moving<T>(
        &self,
        tier: &Tier,
        attr: &Attr,
        from: &Path,
        to: Option<&Path>,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(ssd) = self.ssd_for(tier).filter(|_| !tier.keeps_inode_numbers()) else { return work() };
        let (from, to) = (ssd_cache::path_key(tier, from), to.map(|to| ssd_cache::path_key(tier, to)));
        ssd.vacate(to.as_ref().unwrap_or(&from));
        let outcome = work();
        // A call that failed may have worked all the same.
        let to = to.filter(|_| outcome.is_ok());
        self.with(|state| {
            let rename = |file: &mut File| {
                if let Some(key) = file.stored.take_if(|key| key.starts_with(&from)) {
                    file.stored = to.as_ref().and_then(|to| ssd_cache::moved(&key, &from, to));
                }
            };
            match state.by_inode.get(&(tier.id, attr.inode)) {
                _ if attr.is_dir() => state.files.iter_mut().map(|(_, file)| file).for_each(rename),
                slot => slot.into_iter().for_each(|&slot| rename(&mut state.files[slot])),
            }
        });
        match &to {
            Some(to) => ssd.rename(&from, to),
            None if matches!(outcome, Err(Errno::NOENT)) => {}
            None => ssd.vacate(&from),
        }
        outcome
    }

    /// Reads a file from the SSD cache alone, as it was when it had `attr`.
    pub async fn read_stored(&self, key: &Key, attr: &Attr, offset: u64, len: u64) -> Result<Bytes> {
        let (ssd, len) = (self.ssd.as_ref().ok_or(Errno::IO)?, len.min(attr.size.saturating_sub(offset)));
        let origin = Origin { key: key.clone(), version: Signature::version_of(attr), is_recent: false };
        // A lookup of another version would drop the one that is there.
        if ssd.bytes_held(key, origin.version) == 0 && attr.size > 0 {
            return Err(Errno::IO);
        } else if len == 0 {
            return Ok(Bytes::default());
        }
        let location = ssd.locate(&origin, &pages_of(offset, len), Pattern::Random).ok_or(Errno::IO)?;
        Ok(Bytes::new(&ssd.read(location, Class::Query).await.or(Err(Errno::IO))?, offset, len as usize))
    }
}

impl Content {
    /// Call it when the file is opened by `path`. While the result lives, the file counts as in use.
    pub fn opened_as(&self, tier: &Tier, inode: Inode, path: &Path) -> Option<Arc<()>> {
        let key = self.data.key_of(tier, inode, Some(path))?;
        self.data.state.lock().files[self.slot].stored = Some(key.clone());
        self.data.ssd.as_ref()?.lease(&key)
    }

    /// The kernel is about to get the pages of a version with `attr`. Fails if the file is known to have changed since.
    pub fn allow_unchecked(&self, attr: &Attr) -> Result<()> {
        let file = &mut self.data.state.lock().files[self.slot];
        file.kernel_epoch = Epoch(0);
        if file.signature.is_some_and(|signature| !signature.describes(attr)) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Copies the next piece of the file from `offset` to the SSD. Returns where it ends, which is no further than
    /// the file. EAGAIN if the file is changing.
    pub async fn warm(&self, file: &Arc<TierFile>, opened: Epoch, offset: u64) -> Result<u64> {
        let ssd = self.data.ssd_for(file.tier()).ok_or(Errno::INVAL)?;
        let moment = |known: &File| {
            Some((known.origin().filter(|_| !known.may_be_replaced(file.tier(), opened))?, known.changes, known.epoch))
        };
        let (origin, changes, epoch) = moment(&self.data.state.lock().files[self.slot]).ok_or(Errno::AGAIN)?;
        let size = origin.version.size;
        let offset = offset.min(size) / PAGE * PAGE;
        let end = size.min(offset + file.tier().meter.profile.largest_read);
        let (pages, expected) = (pages_of(offset, end - offset), (end - offset) as usize);
        if pages.is_empty() || ssd.has(&origin, &pages) {
            return Ok(end);
        }
        let (fetched, count) = read_pages(file, Class::Prefetch, &pages, expected, false).await?;
        let stored = self.data.with(|state| {
            let unchanged = moment(&state.files[self.slot])
                .is_some_and(|now| (&now.0.key, now.1, now.2) == (&origin.key, changes, epoch));
            (unchanged && count == expected).then(|| ssd.store(&origin, pages.start, &fetched))
        });
        timer::within(file.tier().config().timeout, stored.ok_or(Errno::AGAIN)?)
            .await
            .ok_or(Errno::TIMEDOUT)?
            .map(|()| end)
    }

    /// Copies the whole file to the SSD in the background.
    pub(super) fn warm_behind(self: &Arc<Self>, file: &Arc<TierFile>, opened: Epoch) {
        let (content, file) = (self.clone(), file.clone());
        task::spawn(Caller::current().scope(async move {
            let mut offset = 0;
            while let Some(end) = content.warm(&file, opened, offset).await.ok().filter(|&end| end > offset) {
                offset = end;
            }
            content.data.state.lock().files[content.slot].is_warming = false;
        }));
    }
}
