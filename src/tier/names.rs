//! Asking a tier what it holds, through its memo.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Mode, OFlags, RawDir};
use rustix::io::Errno;

use super::memo::Stamp;
use super::{Age, Attr, Caller, Class, Entry, Inode, Kind, Recall, Tier, object};
use crate::base::{Result, task, timer};

const MOST_REFRESHES: usize = 256;
/// The kernel and `ls` ask for these over and over, and files seldom have them.
const COMMON_XATTRS: [&str; 4] = [object::ACCESS_ACL, object::DEFAULT_ACL, "security.capability", "security.selinux"];

fn found<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Tier {
    /// What can be said of `path` without waiting.
    pub fn recall(self: &Arc<Self>, path: &Path) -> Recall {
        const ABSENT: Recall = Recall::Absent { age: Age::Fresh, above: true };
        if let Some(attr) = self.spare_at(path) {
            return Recall::Present { kind: attr.kind, attr: Some(attr), age: Age::Fresh };
        }
        if self.is_left_out() {
            return ABSENT;
        }
        if self.is_inline() && !self.runs_inline() {
            return Recall::Unknown;
        }
        self.with_memo(|memo| memo.recall(path)).unwrap_or_else(|| match self.call_here(|tier| tier.learn(path)) {
            Ok(Some(attr)) => Recall::Present { kind: attr.kind, attr: Some(attr), age: Age::Fresh },
            Ok(None) => ABSENT,
            Err(_) => Recall::Unknown,
        })
    }

    /// What is at `path`, no older than the TTL. While the tier is offline, the last that it said.
    pub async fn stat(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        match self.recall(path) {
            Recall::Absent { age: Age::Fresh, .. } => Ok(None),
            Recall::Present { attr: Some(attr), age: Age::Fresh, .. } => Ok(Some(attr)),
            _ => self.ask(path).await,
        }
    }

    /// Like `stat`, for when a wrong "absent" would be the pool's answer.
    pub async fn stat_thoroughly(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        match self.recall(path) {
            Recall::Absent { above: false, age: Age::Fresh } => {
                let parent = path.parent().unwrap_or(path);
                let recheck = self.with_memo(|memo| memo.allows_recheck(parent)) == Some(true);
                if recheck && !self.is_unresponsive() { self.ask(path).await } else { Ok(None) }
            }
            Recall::Absent { above: true, age: Age::Fresh } => Ok(None),
            Recall::Absent { above: true, .. } if self.stays_absent(path).await? => Ok(None),
            _ => self.stat(path).await,
        }
    }

    /// Whether the tier, which had no part in a directory, still has none. Work in that directory must not hang with
    /// the tier, so the old answer stands if no new one comes soon.
    pub async fn stays_absent(self: &Arc<Self>, path: &Path) -> Result<bool> {
        if matches!(self.recall(path), Recall::Absent { age: Age::Old, .. }) {
            let (tier, owned) = (self.clone(), path.to_owned());
            if self.is_unresponsive() {
                self.refresh(path, Duration::ZERO).await;
            } else {
                let ask = Caller::current().scope(async move { tier.ask(&owned).await });
                timer::within(Duration::from_secs(1), ask).await.transpose()?;
            }
        }
        Ok(self.memo.is_some() && matches!(self.recall(path), Recall::Absent { .. }))
    }

    async fn ask(self: &Arc<Self>, path: &Path) -> Result<Option<Attr>> {
        let (owned, started) = (path.to_owned(), Instant::now());
        let outcome = self.call(Class::Query, move |tier| tier.learn(&owned)).await;
        match (outcome, path.parent()) {
            (Err(error), _) if self.is_offline() => match self.recall(path) {
                Recall::Absent { .. } => Ok(None),
                Recall::Present { attr: Some(attr), age, .. } if age != Age::Changed || attr.is_dir() => Ok(Some(attr)),
                _ => Err(error),
            },
            (Ok(None), Some(parent)) => {
                if self.with_memo(|memo| memo.note_miss(parent, started.elapsed())) == Some(true) {
                    self.refresh_listing(parent);
                }
                Ok(None)
            }
            (outcome, _) => outcome,
        }
    }

    /// Brings the memo up to date on `path` in the background, and waits for that no longer than `patience`.
    pub async fn refresh(self: &Arc<Self>, path: &Path, patience: Duration) {
        let (tier, owned) = (self.clone(), path.to_owned());
        if let Some(refresh) = self.once(path.to_owned(), async move { _ = tier.ask(&owned).await }) {
            timer::within(if self.is_unresponsive() { Duration::ZERO } else { patience }, refresh).await;
        }
    }

    /// Confirms in the background that `path` is absent: with all its neighbours at once, if they were listed before.
    pub async fn refresh_absence(self: &Arc<Self>, path: &Path) {
        match path.parent().filter(|parent| self.with_memo(|memo| memo.was_listed(parent)) == Some(true)) {
            Some(parent) => self.refresh_listing(parent),
            None => self.refresh(path, Duration::ZERO).await,
        }
    }

    fn refresh_listing(self: &Arc<Self>, dir: &Path) {
        let (tier, owned) = (self.clone(), dir.to_owned());
        // No name is "..", so the key is no lookup's.
        if let Some(refresh) = self.once(dir.join(".."), async move { drop(tier.list_afresh(&owned).await) }) {
            task::spawn(refresh);
        }
    }

    /// `work`, unless the same is under way.
    fn once<F>(self: &Arc<Self>, key: PathBuf, work: F) -> Option<impl Future<Output = ()> + use<F>>
    where
        F: Future<Output = ()>,
    {
        let refreshing = &mut self.memo.as_ref()?.lock().refreshing;
        if self.is_offline() || refreshing.len() >= MOST_REFRESHES || refreshing.contains(&key) {
            return None;
        }
        refreshing.push(key.clone());
        let tier = self.clone();
        Some(Caller::current().scope(async move {
            work.await;
            tier.with_memo(|memo| memo.refreshing.retain(|other| *other != key));
        }))
    }

    /// The entries of `dir`, no older than the TTL. While the tier is offline, the last complete listing.
    pub async fn list(self: &Arc<Self>, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let remembered = || self.with_memo(|memo| memo.listing(dir)).flatten();
        if self.is_left_out() {
            return Ok(self.list_spares(dir));
        }
        if self.memo.is_some() && self.stays_absent(dir).await? {
            return Ok(None);
        }
        if let Some((entries, Age::Fresh)) = remembered() {
            return Ok(Some(entries));
        }
        match self.list_afresh(dir).await {
            Err(_) if self.is_left_out() => Ok(self.list_spares(dir)),
            Err(error) if self.is_offline() => remembered().map(|(entries, _)| Some(entries)).ok_or(error),
            outcome => outcome,
        }
    }

    pub async fn list_afresh(self: &Arc<Self>, dir: &Path) -> Result<Option<Vec<Entry>>> {
        let dir = dir.to_owned();
        self.call(Class::Query, move |tier| tier.learn_listing(&dir)).await
    }

    /// Learns the root, so that the pool can do without the tier from the start.
    pub async fn prime(self: &Arc<Self>) {
        if self.memo.is_some() && self.list_afresh(Path::new("")).await.is_ok() {
            self.with_memo(|memo| memo.backdate_listing(Path::new("")));
        }
    }

    /// The attributes of entries of `dir` that are not directories, in at most one call. `None` where that fails.
    pub async fn stat_files(self: &Arc<Self>, dir: &Path, names: Vec<Arc<OsStr>>) -> Vec<Option<Attr>> {
        let remembered = |name: &Arc<OsStr>| match self.memo.as_ref().map(|_| self.recall(&dir.join(&**name)))? {
            Recall::Present { attr, age: Age::Fresh, .. } => attr,
            _ => None,
        };
        let known: Vec<Option<Attr>> = names.iter().map(remembered).collect();
        if known.iter().all(Option::is_some) {
            return known;
        }
        let (dir, partial) = (dir.to_owned(), known.clone());
        let ask = self.call(Class::Query, move |tier| {
            let (stamp, fd) = (tier.stamp(), tier.resolve(&dir)?);
            let mut attrs = partial.clone();
            for (name, attr) in names.iter().zip(&mut attrs).filter(|(_, attr)| attr.is_none()) {
                *attr = tier.attr_in(fd.as_fd(), name, AtFlags::empty()).ok().filter(|attr| !attr.is_dir());
                if attr.is_some() {
                    tier.with_memo(|memo| memo.store(&dir.join(&**name), stamp, attr.as_ref()));
                }
            }
            Ok(attrs)
        });
        ask.await.unwrap_or(known)
    }

    /// Whether the memo can say that a file lacks an xattr.
    pub fn lacks_xattr(&self, inode: Inode, name: &OsStr) -> bool {
        let lacks = |bit: u8| self.with_memo(|memo| memo.lacks_xattr(inode, bit, self.is_unresponsive()));
        xattr_bit(name).and_then(lacks) == Some(true) || self.spare(inode).is_some_and(|spare| !spare.has_acl)
    }

    /// Blocks.
    pub fn get_xattr(&self, fd: BorrowedFd<'_>, inode: Inode, name: &OsStr) -> Result<Vec<u8>> {
        let stamp = self.stamp();
        match (object::get_xattr(fd, name), xattr_bit(name)) {
            // To the kernel, "not supported" for an ACL is a failed permission check.
            (Err(Errno::NODATA | Errno::OPNOTSUPP), Some(bit)) => {
                self.with_memo(|memo| memo.store_lack(inode, stamp, bit));
                Err(Errno::NODATA)
            }
            (outcome, _) => outcome,
        }
    }

    /// Tells the memo of attributes that were read some other way.
    pub fn correct(&self, attr: &Attr) {
        self.with_memo(|memo| memo.correct(attr));
    }

    /// Tells the memo that `path` turned out not to be what it said.
    pub fn doubt(&self, path: &Path) {
        self.with_memo(|memo| memo.name_changed(path));
    }

    fn stamp(&self) -> Stamp {
        self.with_memo(|memo| memo.stamp()).unwrap_or(0)
    }

    fn learn(&self, path: &Path) -> Result<Option<Attr>> {
        Ok(self.learn_way_to(path)?.map(|(_, attr)| attr))
    }

    /// Blocks. Finds what is at `path`, and first each directory on the way that the memo lacks.
    fn learn_way_to(&self, path: &Path) -> Result<Option<(OwnedFd, Attr)>> {
        let unknown: Option<Vec<&Path>> =
            self.with_memo(|memo| path.ancestors().skip(1).take_while(|dir| !memo.holds_dir(dir)).collect());
        for dir in unknown.unwrap_or_default().into_iter().rev() {
            if !self.learn_one(dir)?.is_some_and(|(_, attr)| attr.is_dir()) {
                return Ok(None);
            }
        }
        self.learn_one(path)
    }

    fn learn_one(&self, path: &Path) -> Result<Option<(OwnedFd, Attr)>> {
        let mut stamp = self.stamp();
        let mut answer = found(self.resolve_afresh(path).and_then(|fd| self.attr(&fd).map(|attr| (fd, attr))))?;
        if path.as_os_str().is_empty() && answer.as_ref().is_none_or(|(_, root)| root.links == 0) {
            return Err(Errno::IO);
        }
        if let Some((fd, attr)) = answer.as_mut().filter(|(_, attr)| attr.is_dir()) {
            // Another filesystem that is mounted here may be one that reports no changes.
            let watchable = (attr.inode.volume == 0).then_some(OwnedFd::as_fd(fd));
            let added =
                self.with_memo(|memo| memo.add_dir(path, stamp, watchable).map(|watched| (watched, memo.stamp())));
            if let Some((watched, renewed)) = added.flatten() {
                stamp = renewed;
                // A change just before the watch began would otherwise never be seen.
                if watched {
                    *attr = self.attr(&*fd)?;
                }
            }
        }
        self.with_memo(|memo| memo.store(path, stamp, answer.as_ref().map(|(_, attr)| attr)));
        Ok(answer)
    }

    fn learn_listing(&self, path: &Path) -> Result<Option<Vec<Entry>>> {
        let started = Instant::now();
        let Some((dir, attr)) = self.learn_way_to(path)?.filter(|(_, attr)| attr.is_dir()) else { return Ok(None) };
        let stamp = self.stamp();
        let Some(mut entries) = found(self.read_dir(dir.as_fd()))? else {
            self.doubt(path);
            return Ok(None);
        };
        if let Some(hidden) = self.hidden.get().filter(|hidden| hidden.parent() == Some(path)) {
            entries.retain(|entry| Some(&*entry.name) != hidden.file_name());
        }
        // The directory may have been swapped between the two steps.
        self.with_memo(|memo| {
            if matches!(memo.recall(path), Recall::Present { attr: Some(known), .. } if known.inode == attr.inode) {
                memo.store_listing(path, stamp, &entries, started.elapsed());
            }
        });
        Ok(Some(entries))
    }

    pub(super) fn read_dir(&self, dir: BorrowedFd<'_>) -> Result<Vec<Entry>> {
        let own = self.attr_in(dir, OsStr::new(""), AtFlags::STATX_DONT_SYNC)?.inode;
        // Updating the access time would be a write, and wake the disk.
        let open =
            |extra: OFlags| rustix::fs::openat(dir, ".", OFlags::RDONLY | OFlags::CLOEXEC | extra, Mode::empty());
        let fd = open(OFlags::NOATIME).or_else(|_| object::reopen(dir, OFlags::RDONLY | OFlags::DIRECTORY))?;
        let mut buffer = Vec::with_capacity(32 << 10);
        let mut reader = RawDir::new(&fd, buffer.spare_capacity_mut());
        let mut entries = Vec::new();
        while let Some(entry) = reader.next() {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let listed = match entry.file_type() {
                _ if name == "." || name == ".." => None,
                Kind::Unknown => found(self.resolve_in(dir, name.as_ref()).and_then(|fd| self.attr(fd)))?
                    .map(|attr| (attr.kind, attr.inode)),
                kind => Some((kind, Inode { number: entry.ino(), ..own })),
            };
            entries.extend(listed.map(|(kind, inode)| Entry { name: name.into(), kind, inode }));
        }
        Ok(entries)
    }
}

fn xattr_bit(name: &OsStr) -> Option<u8> {
    COMMON_XATTRS.iter().position(|common| name == *common).map(|position| 1 << position)
}
