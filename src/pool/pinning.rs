//! Pinned files: kept whole in the SSD cache, and shown while their tier is away. A pin follows its path.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::find::Held;
use super::reach::{FileTarget, Prefer, Target, Way};
use super::{NodeId, Pool};
use crate::base::text::{bytes, cause, shown};
use crate::base::{Result, task};
use crate::config::PAGE;
use crate::ssd_cache::{PinRecord, SsdCache};
use crate::tier::{Attr, Class, Inode, Kind, Spare, Tier, Time, object};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(15);

/// By path. Each file's record, then those of the directories above it.
#[derive(Default)]
pub(super) struct Pinned {
    files: BTreeMap<PathBuf, Vec<PinRecord>>,
    /// Pins whose files were gone at the last look. A rename or a save may have been under way.
    missing: BTreeSet<PathBuf>,
    saved: Vec<PinRecord>,
}

fn pair(time: Time) -> (i64, u32) {
    (time.seconds, time.nanos)
}

fn spare(record: &PinRecord) -> Spare {
    // A number from an earlier run may be another file's by now.
    let made_up = Inode { volume: super::number::hash(&[record.path.as_encoded_bytes()]), number: 0, era: u32::MAX };
    let time = |(seconds, nanos)| Time { seconds, nanos };
    let attr = Attr {
        inode: record.era.map_or(made_up, |era| Inode { volume: record.volume, number: record.inode, era }),
        kind: if record.key.is_empty() { Kind::Directory } else { Kind::RegularFile },
        permissions: record.permissions,
        links: 1,
        uid: record.uid,
        gid: record.gid,
        rdev: 0,
        asked: u64::MAX,
        size: record.size,
        blocks: record.size.div_ceil(512),
        atime: time(record.mtime),
        mtime: time(record.mtime),
        ctime: time(record.ctime),
        born: record.born.map(time),
    };
    Spare { attr, has_acl: record.has_acl, key: record.key[..].into() }
}

/// The room that a file takes in the SSD cache, where even the smallest takes a slot.
fn room_for(size: u64) -> u64 {
    size.next_multiple_of(PAGE).max(4 * PAGE)
}

impl Pool {
    fn ssd(&self) -> std::result::Result<&Arc<SsdCache>, String> {
        self.data.ssd.as_ref().ok_or_else(|| "pins need a working [ssd_cache]; see docs/ssd-cache.md".into())
    }

    pub(super) fn load_pins(&self) {
        let Ok(ssd) = self.ssd() else { return };
        let saved = ssd.load_pins();
        let dirs: BTreeMap<_, _> =
            saved.iter().filter(|r| r.key.is_empty()).map(|r| ((&r.tier, Path::new(&r.path)), r)).collect();
        let with_dirs = |file: &PinRecord| {
            let above = Path::new(&file.path).ancestors().filter_map(|dir| dirs.get(&(&file.tier, dir)).copied());
            (PathBuf::from(&file.path), std::iter::once(file).chain(above).cloned().collect())
        };
        let files = saved.iter().filter(|record| !record.key.is_empty()).map(with_dirs).collect();
        *self.pinned.lock() = Pinned { files, missing: BTreeSet::new(), saved };
        let _ = self.publish_pins();
    }

    /// Blocks. Pins all of `paths` or none. The caller then warms them.
    pub fn pin_files(self: &Arc<Self>, paths: &[PathBuf]) -> std::result::Result<(), String> {
        let (ssd, _alone) = (self.ssd()?, self.pinning.lock());
        let mut new = BTreeMap::new();
        for path in paths {
            let (pool, owned) = (self.clone(), path.clone());
            let described = task::wait(async move { pool.describe(&owned, &[]).await });
            new.extend(
                described
                    .map_err(|error| format!("{}: {}", shown(path), cause(error)))?
                    .map(|(_, all)| (path.clone(), all)),
            );
        }
        let mut pinned = self.pinned.lock();
        let kept = pinned.files.iter().filter(|(path, _)| !new.contains_key(*path));
        let needed: u64 = kept.chain(&new).map(|(_, records)| room_for(records[0].size)).sum();
        if needed > ssd.room() {
            let (needed, room) = (bytes(needed), bytes(ssd.room()));
            return Err(format!("the pins would not fit: they need {needed}, and the SSD cache has room for {room}"));
        }
        pinned.files.extend(new);
        drop(pinned);
        self.publish_pins()
    }

    /// Blocks. Unpins all that is at or beneath `paths`, and returns how many files that was.
    pub fn unpin_files(&self, paths: &[PathBuf]) -> std::result::Result<usize, String> {
        let (_, _alone) = (self.ssd()?, self.pinning.lock());
        let mut pinned = self.pinned.lock();
        let before = pinned.files.len();
        pinned.files.retain(|file, _| !paths.iter().any(|path| file.starts_with(path)));
        let count = before - pinned.files.len();
        drop(pinned);
        self.publish_pins().map(|()| count)
    }

    pub fn is_pinned(&self, path: &Path) -> bool {
        self.pinned.lock().files.contains_key(path)
    }

    pub(super) fn move_pins(&self, from: &Path, to: &Path) {
        let files = &mut self.pinned.lock().files;
        let beneath = files.range(from.to_owned()..).map(|(path, _)| path).take_while(|path| path.starts_with(from));
        for old in beneath.cloned().collect::<Vec<_>>() {
            let (Ok(rest), Some(mut records)) = (old.strip_prefix(from), files.remove(&old)) else { continue };
            let new: PathBuf = to.iter().chain(rest).collect();
            records.truncate(1);
            records[0].path = new.clone().into();
            files.insert(new, records);
            let _ = self.upkeep_wanted.0.try_send(());
        }
    }

    /// Blocks. Tells the SSD cache and the tiers of the pins, and saves them if they have changed.
    fn publish_pins(&self) -> std::result::Result<(), String> {
        let ssd = self.ssd()?;
        let pinned = self.pinned.lock();
        let unique: BTreeMap<_, _> =
            pinned.files.values().flatten().map(|record| ((&record.tier, &record.path), record)).collect();
        let records: Vec<PinRecord> = unique.into_values().cloned().collect();
        let is_saved = pinned.saved == records;
        drop(pinned);
        ssd.set_pinned(
            records.iter().filter(|record| !record.key.is_empty()).map(|record| record.key[..].into()).collect(),
        );
        for tier in self.tiers().iter() {
            let own = records.iter().filter(|record| record.tier == tier.config().path);
            tier.set_spares(own.map(|record| (PathBuf::from(&record.path), spare(record))).collect());
        }
        if !is_saved {
            ssd.save_pins(&records).map_err(|error| format!("cannot save the pins: {}", cause(error)))?;
            self.pinned.lock().saved = records;
        }
        Ok(())
    }

    /// The records for a pin of `path`. `None` if it needs none, being on an SSD. What `known` still says is not asked.
    async fn describe(&self, path: &Path, known: &[PinRecord]) -> Result<Option<(Held, Vec<PinRecord>)>> {
        let held =
            self.find(path).await?.filter(|found| found.held.attr.kind == Kind::RegularFile).ok_or(Errno::NOENT)?.held;
        let Some(key) = self.data.key_of(&held.tier, held.attr.inode, Some(path)) else { return Ok(None) };
        let (tier, mut records) = (&held.tier, Vec::new());
        if tier.is_offline() {
            return Err(Errno::IO);
        }
        for path in path.ancestors().filter(|path| path.parent().is_some()) {
            let attr = tier.stat(path).await?.ok_or(Errno::NOENT)?;
            let has_acl = match known.iter().find(|record| record.path == path && record.ctime == pair(attr.ctime)) {
                Some(record) => record.has_acl,
                None => has_acl(tier, path).await?,
            };
            records.push(PinRecord {
                tier: tier.config().path.clone().into(),
                path: path.into(),
                key: if records.is_empty() { key.to_vec() } else { Vec::new() },
                volume: attr.inode.volume,
                inode: attr.inode.number,
                era: Some(attr.inode.era),
                permissions: attr.permissions,
                has_acl,
                uid: attr.uid,
                gid: attr.gid,
                size: attr.size,
                mtime: pair(attr.mtime),
                ctime: pair(attr.ctime),
                born: attr.born.map(pair),
            });
        }
        Ok(Some((held, records)))
    }

    /// Runs for as long as the process does, in a thread of its own.
    pub fn keep_up(self: &Arc<Self>) {
        while let Some(ssd) = self.data.ssd.clone() {
            let pool = self.clone();
            let alone = self.pinning.lock();
            let stale = task::wait(async move { pool.review_pins().await });
            let _ = self.publish_pins();
            drop(alone);
            let pool = self.clone();
            task::wait(async move {
                for (path, held) in stale {
                    let target = FileTarget { identity: held.attr.identity(), tier: held.tier, way: Way::Path(path) };
                    let _ = pool.warm_target(target, 0..u64::MAX).await;
                }
                for tier in pool.tiers().iter() {
                    ssd.settle(tier, UPKEEP_INTERVAL).await;
                }
            });
            let is_wanted = || {
                self.upkeep_wanted.1.recv_timeout(Duration::from_secs(1)).is_ok()
                    || self.ssd().is_ok_and(|ssd| ssd.take_pinned_change())
            };
            let _ = (0..UPKEEP_INTERVAL.as_secs()).any(|_| is_wanted());
        }
    }

    /// Brings the pins' records up to date. Returns the files that are not whole in the SSD cache.
    async fn review_pins(&self) -> Vec<(PathBuf, Held)> {
        let (files, mut stale, mut dirs) = (self.pinned.lock().files.clone(), Vec::new(), BTreeMap::new());
        for (path, known) in files {
            let is_home = |tier: &Arc<Tier>| known[0].tier == tier.config().path && !tier.is_offline();
            let (outcome, tier_is_there) = (self.describe(&path, &known).await, self.tiers().iter().any(is_home));
            let pinned = &mut *self.pinned.lock();
            let was_missing = pinned.missing.remove(&path);
            match (outcome, pinned.files.get_mut(&path)) {
                (Ok(Some((held, records))), Some(kept)) => {
                    *kept = records;
                    dirs.extend(
                        path.ancestors().skip(1).map(|dir| ((held.tier.id, dir.to_owned()), held.tier.clone())),
                    );
                    stale.extend(
                        (self.data.bytes_stored(&held.tier, &held.attr, &path) < held.attr.size)
                            .then_some((path, held)),
                    );
                }
                (Ok(None) | Err(Errno::NOENT), Some(_)) if tier_is_there && was_missing => {
                    drop(pinned.files.remove(&path))
                }
                (Ok(None) | Err(Errno::NOENT), Some(_)) if tier_is_there => _ = pinned.missing.insert(path),
                _ => {}
            }
        }
        // A required tier's directories are listed whole or not at all, so its memo must have them.
        for ((_, dir), tier) in dirs.into_iter().filter(|(_, tier)| !tier.config().optional) {
            let _ = tier.list(&dir).await;
        }
        stale
    }

    /// Copies a piece of a file, from `offset` on, to the SSD cache. Returns where that ends. `None` if there is no
    /// SSD cache for it.
    pub async fn warm(&self, node: NodeId, offset: u64) -> Result<Option<u64>> {
        let (pinned, Target::File(target)) = self.target(node, Prefer::Path).await? else { return Err(Errno::ISDIR) };
        drop(pinned);
        match self.data.ssd_for(&target.tier) {
            Some(_) if target.identity.kind == Kind::RegularFile => {
                self.warm_target(target, offset..offset.saturating_add(16 << 20)).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    async fn warm_target(&self, target: FileTarget, mut bytes: std::ops::Range<u64>) -> Result<u64> {
        let (file, content, _, _lease) = self.open_target(target, OFlags::RDONLY).await?;
        let (file, (epoch, _)) = (Arc::new(file), content.opened());
        while !bytes.is_empty() {
            match content.warm(&file, epoch, bytes.start).await? {
                end if end <= bytes.start => break,
                end => bytes.start = end,
            }
        }
        Ok(bytes.start)
    }

    /// Blocks. Call it once the pool is unmounted.
    pub fn close(self: &Arc<Self>) {
        let Some(ssd) = self.data.ssd.clone() else { return };
        ssd.drain();
        ssd.save();
        if let Some(_alone) = self.pinning.try_lock_for(Duration::from_secs(1)) {
            let pool = self.clone();
            task::wait(crate::base::timer::within(
                Duration::from_secs(1),
                async move { pool.review_pins().await.len() },
            ));
            let _ = self.publish_pins();
        }
        let (tiers, settled) = (self.tiers(), ssd.clone());
        let settle = async move {
            futures_util::future::join_all(tiers.iter().map(|tier| settled.settle(tier, Duration::ZERO))).await;
        };
        task::wait(crate::base::timer::within(Duration::from_secs(5), settle));
        ssd.save();
    }
}

async fn has_acl(tier: &Arc<Tier>, path: &Path) -> Result<bool> {
    let path = path.to_owned();
    tier.call(Class::Query, move |tier| {
        Ok(object::get_xattr(tier.resolve(&path)?.as_fd(), object::ACCESS_ACL.as_ref()).is_ok())
    })
    .await
}
