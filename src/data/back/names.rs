//! A pending file's creation and unlinking, in the journal, so that neither waits for a sync of its tier.
//!
//! The tier gets both at once, as far as its memory. The journal keeps them until their directory has been synced,
//! and has them done again if a power cut comes first. That is for local tiers only: a server syncs names by itself.
//!
//! An unlinked file stays pending, since someone may have it open. Its open descriptor also keeps its inode number
//! from going to a new file, which recovery would take for the old one.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::{CONFLICT, MOST_FILES, Pending, WriteBack, Writer, base, now};
use crate::base::Result;
use crate::data::{Data, Key};
use crate::journal::crash_point;
use crate::tier::{Attr, Caller, Class, Tier};

fn journals_names(tier: &Tier) -> bool {
    tier.config().write_back && !tier.is_remote() && tier.keeps_inode_numbers()
}

impl Pending {
    pub(super) fn dir(&self) -> &Path {
        self.place.1.parent().unwrap_or(Path::new(""))
    }
}

impl WriteBack {
    /// Makes a file pending that has just been made at `path`, if all else in its directory is durable. So this is
    /// only for directories in which programs sync.
    pub async fn note_made(self: &Arc<Self>, writer: Writer<'_>, path: &Path, attr: &Attr) {
        let tier = writer.file.tier();
        let is_plain = writer.file.is_writable() && attr.permissions & 0o6000 == 0 && attr.uid == Caller::current().uid;
        if !(is_plain && journals_names(tier) && self.takes(tier, 0) && tier.vouch_for(path)) {
            return;
        }
        let _gate = self.enter(writer.content).await;
        let is_noted = match self.register(writer, path, attr, Some(attr.permissions)) {
            Some(pending) => {
                self.note_name(&pending, false).await.map(|()| pending.inner.lock().anchored = true).is_ok()
            }
            None => false,
        };
        if !is_noted {
            tier.unsettle(path.parent().unwrap_or(path));
        }
    }

    /// Appends the file's state as it is then.
    async fn note_name(self: &Arc<Self>, pending: &Arc<Pending>, durably: bool) -> Result<()> {
        let pending = pending.clone();
        let note = self.on_ssd(if durably { Class::Long } else { Class::Change }, move |this| {
            let mut inner = pending.inner.lock();
            if !inner.is_retired() {
                let super::Inner { state, introduced, named_at, .. } = &mut *inner;
                *named_at = Some(this.journal.note_name(pending.id, state, introduced)?);
            }
            drop(inner);
            if durably { this.journal.sync() } else { Ok(()) }
        });
        note.await
    }

    /// Runs `unlink`, which takes the name `path` from the file that `attr` describes. The caller has that to itself.
    pub async fn unlink<T>(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        path: &Path,
        attr: &Attr,
        unlink: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let key = (tier.id, attr.inode);
        if let Some(pending) = self.find(key).filter(|pending| pending.place.1 == path && journals_names(tier)) {
            let _alone = pending.destaging.lock().await;
            if self.is_last_name(tier, &pending).await? {
                // First, since recovery would take a file that is gone without a word for an outside change.
                if self.note_removed(&pending, true).await.is_ok() {
                    crash_point("unlinking");
                    return self.end_unlink(tier, &pending, unlink.await).await;
                }
                let _ = self.note_removed(&pending, false).await;
            }
        }
        self.clear_tree(data, tier, path).await?;
        self.gate(data, tier, key, &data.content(tier, attr.inode)).await?;
        unlink.await
    }

    /// Whether the file has one name, and is as we left it.
    async fn is_last_name(&self, tier: &Arc<Tier>, pending: &Pending) -> Result<bool> {
        let Some(home) = pending.home_on(tier) else { return Ok(false) };
        let attr = tier.call(Class::Change, move |_| home.file.attr_from_server()).await?;
        let mut inner = pending.inner.lock();
        let is_last = attr.links == 1 && inner.is_unchanged(tier, &attr);
        if is_last {
            inner.state.base = base(&attr);
        }
        Ok(is_last)
    }

    async fn note_removed(self: &Arc<Self>, pending: &Arc<Pending>, removed: bool) -> Result<()> {
        {
            let mut inner = pending.inner.lock();
            // Should this fail, the next write brings the state with it.
            (inner.state.removed, inner.introduced) = (removed, None);
        }
        self.note_name(pending, true).await
    }

    async fn end_unlink<T>(self: &Arc<Self>, tier: &Tier, pending: &Arc<Pending>, outcome: Result<T>) -> Result<T> {
        if let Err(error) = outcome {
            if matches!(error, Errno::TIMEDOUT | Errno::IO) {
                pending.inner.lock().may_lose_name = true;
                self.table.lock().strays.insert(pending.id, pending.clone());
            }
            return self.note_removed(pending, false).await.and(outcome);
        }
        {
            let mut inner = pending.inner.lock();
            inner.name_changed();
            // What was in the way of its writes no longer matters.
            inner.problem = None;
        }
        tier.vouch_for(&pending.place.1);
        let mut table = self.table.lock();
        table.strays.remove(&pending.id);
        table.by_path.remove(&pending.place);
        table.removed.insert(pending.id, pending.clone());
        if table.removed.len() > MOST_FILES / 4 {
            let _ = self.wanted.0.try_send(());
        }
        outcome
    }

    /// Nobody can reach this unlinked file any more, so its pending writes need not reach the tier.
    pub fn abandon(&self, key: Key) {
        if let Some(pending) = self.find(key) {
            let mut inner = pending.inner.lock();
            inner.abandoned = inner.state.removed;
        }
    }

    /// Unlinks a file that the journal has as unlinked, if the tier still has it. Returns false if it keeps its name.
    pub(super) async fn remove_again(self: &Arc<Self>, tier: &Arc<Tier>, pending: &Arc<Pending>) -> Result<bool> {
        if !pending.inner.lock().state.removed {
            return Ok(false);
        }
        if pending.home_on(tier).is_some() {
            return Ok(true);
        }
        if self.remove_if_left(tier, pending).await? {
            self.table.lock().strays.remove(&pending.id);
            return Ok(true);
        }
        // The first attempt may have been refused too, with no time to take its record back.
        {
            let mut table = self.table.lock();
            if table.by_path.contains_key(&pending.place) {
                // A newer file has the name, so the first attempt did succeed.
                return Err(Errno::PERM);
            }
            table.removed.remove(&pending.id);
            table.by_path.insert(pending.place.clone(), pending.clone());
        }
        pending.inner.lock().abandoned = false;
        self.note_removed(pending, false).await.map(|()| false)
    }

    /// Returns false if the tier forbids it.
    async fn remove_if_left(self: &Arc<Self>, tier: &Arc<Tier>, pending: &Arc<Pending>) -> Result<bool> {
        let (this, pending) = (self.clone(), pending.clone());
        let remove = tier.call(Class::Change, move |tier| {
            let attr = match tier.resolve(&pending.place.1) {
                Err(Errno::NOENT | Errno::NOTDIR) => return Ok(true),
                found => tier.attr(found?.as_fd())?,
            };
            let inner = pending.inner.lock();
            let (is_left, is_changed) = (inner.is_same_file(tier, &attr), base(&attr).ctime > inner.state.base.ctime);
            drop(inner);
            if !is_left || this.find((tier.id, attr.inode)).is_some() {
                return Ok(true);
            }
            if is_changed {
                return Err(CONFLICT);
            }
            match tier.remove(&pending.place.1, false) {
                Err(Errno::PERM | Errno::ACCESS) => return Ok(false),
                outcome => outcome?,
            };
            pending.inner.lock().name_changed();
            crash_point("unlinked");
            Ok(true)
        });
        remove.await
    }

    /// Makes the file's creation or unlinking durable on its tier.
    pub(super) async fn sync_name(&self, tier: &Arc<Tier>, pending: &Pending) -> Result<()> {
        let (dir, when) = (pending.dir().to_owned(), pending.inner.lock().named);
        let sync = tier.call(Class::Long, move |tier| match tier.sync_dir(&dir, when) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) => tier.sync_all(),
            outcome => outcome,
        });
        sync.await.inspect(|()| crash_point("named"))
    }

    /// Syncs `dir` by way of the journal. Returns false if the tier has to do it.
    pub async fn sync_dir(self: &Arc<Self>, tier: &Tier, dir: &Path, attr: &Attr) -> bool {
        journals_names(tier)
            && tier.is_settled(dir, attr)
            && self.on_ssd(Class::Long, |this| this.journal.sync()).await.is_ok()
    }

    pub fn is_pending(&self, key: Key) -> bool {
        self.find(key).is_some()
    }

    /// Advances a pending file's ctime, which is all that a `chown` to its own owner does. Returns false if it must be
    /// left to the tier.
    pub fn touch(&self, key: Key) -> bool {
        let Some(pending) = self.find(key) else { return false };
        let mut inner = pending.inner.lock();
        // Destaging takes the tier's ctime further, unless it has set the times already.
        let is_open = !inner.closed && inner.has_work() && pending.destaging.try_lock().is_some();
        if is_open {
            inner.ctime = inner.ctime.max(inner.in_tier_units(now()));
        }
        is_open
    }
}
