//! Finding a pending file on its tier after a restart or a remount, and knowing that it is still the same.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::{CONFLICT, Home, Inner, Pending, WriteBack, base};
use crate::base::Result;
use crate::data::Data;
use crate::tier::{Attr, Class, Kind, NewObject, Tier, TierFd, TierFile, object};

impl Pending {
    /// Its open file, if that was opened on `tier` as it is mounted now.
    pub(super) fn home_on(&self, tier: &Tier) -> Option<Home> {
        self.inner.lock().home.clone().filter(|home| home.key.0 == tier.id && home.key.1.era == tier.era())
    }
}

impl Inner {
    pub(super) fn is_same_file(&self, tier: &Tier, attr: &Attr) -> bool {
        let (now, then) = (base(attr), &self.state.base);
        attr.kind == Kind::RegularFile
            && (!tier.keeps_inode_numbers() || (now.inode, now.born) == (then.inode, then.born))
    }

    pub(super) fn is_unchanged(&self, tier: &Tier, attr: &Attr) -> bool {
        let (now, then) = (base(attr), &self.state.base);
        // A server has a clock of its own, and may take its time. After a reboot, nobody else has been quick.
        let slack: i128 = if tier.is_remote() {
            120
        } else if self.rebooted {
            20
        } else {
            1
        };
        let ours = |touching: i128| {
            now.ctime <= touching.saturating_add(slack * 1_000_000_000) && now.size <= then.size.max(self.extents.end())
        };
        self.is_same_file(tier, attr)
            && ((now.size, now.mtime, now.ctime) == (then.size, then.mtime, then.ctime)
                || self.state.touching.is_some_and(ours))
    }
}

impl WriteBack {
    /// Whether `adopt` has anything to do for `tier`.
    pub fn must_adopt(&self, tier: &Tier) -> bool {
        !tier.is_offline() && self.table.lock().adopted.get(&tier.id) != Some(&tier.era())
    }

    /// On each tier that has just come or been remounted, puts the journal's names in place, and finds the pending
    /// files, so that they are known by inode. What fails here is tried again, and reported, by `destage`.
    pub async fn adopt(self: &Arc<Self>, data: &Arc<Data>, tiers: &[Arc<Tier>]) {
        for tier in tiers.iter().filter(|tier| self.must_adopt(tier)) {
            let era = tier.era();
            for pending in self.all().iter().filter(|pending| pending.place.0 == tier.config().path) {
                let _alone = pending.destaging.lock().await;
                if pending.inner.lock().is_retired() {
                    continue;
                }
                if pending.home_on(tier).is_none() {
                    self.table.lock().strays.insert(pending.id, pending.clone());
                }
                if pending.writer().scope(self.remove_again(tier, pending)).await == Ok(false) {
                    let _ = pending.writer().scope(self.find_home(data, tier, pending)).await;
                }
            }
            if !tier.is_offline() {
                self.table.lock().adopted.insert(tier.id, era);
            }
        }
    }

    /// The open file that the writes are for. After a restart or a remount of its tier, it is opened by name.
    pub(super) async fn find_home(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        pending: &Arc<Pending>,
    ) -> Result<Home> {
        if let Some(home) = pending.home_on(tier) {
            return Ok(home);
        }
        let (this, opened) = (self.clone(), pending.clone());
        let open = tier.call(Class::Change, move |tier| {
            let (fd, attr) = this.open_again(tier, &opened)?;
            Ok((TierFile::new(TierFd::new(tier, fd), &attr, true), attr.inode))
        });
        let (file, inode) = open.await?;
        let home = Home { key: (tier.id, inode), file: Arc::new(file), content: data.content(tier, inode) };
        home.content.opened_as(tier, inode, &pending.place.1);
        let mut inner = pending.inner.lock();
        let mut table = self.table.lock();
        let old = inner.home.replace(home.clone());
        old.iter().for_each(|old| _ = table.by_inode.remove(&old.key));
        table.by_inode.insert(home.key, pending.clone());
        table.strays.remove(&pending.id);
        drop((table, inner));
        Ok(home)
    }

    /// Blocks.
    fn open_again(&self, tier: &Tier, pending: &Pending) -> Result<(OwnedFd, Attr)> {
        let path = &pending.place.1;
        // A new file's name is in doubt only if the tier may have lost what it had not synced.
        let (made, uid) = {
            let inner = pending.inner.lock();
            (inner.state.made.filter(|_| inner.rebooted || inner.home.is_some()), inner.state.uid)
        };
        let found = match (tier.resolve_afresh(path), made) {
            (Err(Errno::NOENT), Some(mode)) => {
                tier.make(path, &NewObject::File(OFlags::WRONLY), mode, 0).map(|(fd, _)| fd)
            }
            (found, _) => found,
        };
        let found = found.map_err(|e| if matches!(e, Errno::NOENT | Errno::NOTDIR) { CONFLICT } else { e })?;
        let attr = tier.attr_from_server(found.as_fd())?;
        let is_earlier = |old: &&Arc<Pending>| old.place == pending.place && old.id != pending.id;
        let earlier: Vec<Arc<Pending>> = self.table.lock().strays.values().filter(is_earlier).cloned().collect();
        // The file that had the name before is still to be unlinked. That is no outside change.
        if earlier.iter().map(|old| old.inner.lock()).any(|old| old.is_same_file(tier, &attr))
            && !pending.inner.lock().is_same_file(tier, &attr)
        {
            return Err(Errno::BUSY);
        }
        {
            let mut inner = pending.inner.lock();
            // This attempt or an interrupted one has made it. If not, there is still nothing in it to overwrite.
            let is_blank = (attr.kind, attr.size, attr.links, attr.uid) == (Kind::RegularFile, 0, 1, uid);
            if is_blank && made == Some(attr.permissions) {
                (inner.state.base, inner.state.touching) = (base(&attr), None);
                inner.name_changed();
                crate::journal::crash_point("remade");
            }
            if !inner.is_unchanged(tier, &attr) {
                return Err(CONFLICT);
            }
        }
        let reopen = || object::reopen(found.as_fd(), OFlags::WRONLY);
        let fd = match reopen() {
            // A program may make a file read-only and then write it.
            Err(Errno::ACCESS) if attr.permissions & 0o200 == 0 => {
                self.about_to_touch(pending, true)?;
                object::chmod(found.as_fd(), attr.permissions | 0o200)?;
                let fd = reopen();
                object::chmod(found.as_fd(), attr.permissions).and(fd)?
            }
            fd => fd?,
        };
        Ok((fd, attr))
    }
}
