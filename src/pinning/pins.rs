//! Pinning and unpinning files, and keeping each pin current.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::offline::PinnedView;
use super::record::{self, PinRecord, as_pair};
use super::set::{Pin, PinSet};
use crate::backend::Kind;
use crate::base::ranges::WHOLE_FILE;
use crate::base::text::{bytes, shown};
use crate::base::{Errno, Result, errno};
use crate::files::{FileRef, Files, inspect, open};
use crate::metadata::{TierCopy, Trees};
use crate::runtime::sync::Mutex;
use crate::runtime::{AsyncLock, Signal, task};
use crate::ssd_cache::SsdCache;

/// How often the pins are compared with their files when nothing calls for that sooner.
const REFRESH_SECONDS: u32 = 15;
/// How long an unmount waits for a refresh that is running, and then for its own.
const LAST_REFRESH_TIMEOUT: Duration = Duration::from_secs(1);

/// What pinning needs of the merged namespace.
pub trait Namespace: Send + Sync {
    fn trees(&self) -> Trees;

    /// The copy that the pool shows at `path`.
    fn shown_copy<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<Option<TierCopy>>>;
}

/// The async methods block on the SSD between their awaits, so only a service or a control thread may poll them.
pub struct Pins {
    files: Arc<Files>,
    namespace: Arc<dyn Namespace>,
    set: Mutex<PinSet>,
    /// Held by whoever updates the set and then saves it. No request takes this lock.
    updating: AsyncLock,
    refresh_wanted: Signal,
}

impl Pins {
    /// Blocks. Takes up the pins that an earlier daemon has saved.
    pub fn load(files: Arc<Files>, namespace: Arc<dyn Namespace>) -> Self {
        let saved = files.cache.ssd.as_ref().map(|ssd| record::load(ssd.dir())).unwrap_or_default();
        let set = Mutex::new(PinSet::from_saved(saved));
        let pins = Self { files, namespace, set, updating: AsyncLock::default(), refresh_wanted: Signal::default() };
        let _ = pins.publish();
        pins
    }

    /// Pins all of the files `paths`, or none. The caller then warms them.
    pub async fn pin(&self, paths: &[PathBuf]) -> Result<(), String> {
        let capacity = self.ssd()?.capacity();
        let _updating = self.updating.lock().await;
        let mut new = BTreeMap::new();
        for path in paths {
            let described = self.describe(path, &[]).await.map_err(|error| format!("{}: {error}", shown(path)))?;
            new.extend(described.map(|(_, pin)| (path.clone(), pin)));
        }
        {
            let mut set = self.set.lock();
            let needed = set.room_needed_with(&new);
            if needed > capacity {
                let (needed, room) = (bytes(needed), bytes(capacity));
                return Err(format!(
                    "the pins would not fit: they need {needed}, and the SSD cache has room for {room}"
                ));
            }
            set.pins.extend(new);
        }
        self.publish()
    }

    /// Unpins all files at or beneath `paths`, and returns how many there were.
    pub async fn unpin(&self, paths: &[PathBuf]) -> Result<usize, String> {
        self.ssd()?;
        let _updating = self.updating.lock().await;
        let count = self.set.lock().remove_beneath(paths);
        self.publish().map(|()| count)
    }

    pub fn is_pinned(&self, path: &Path) -> bool {
        self.set.lock().pins.contains_key(path)
    }

    /// Follows a rename in the pool. This never blocks.
    pub fn note_rename(&self, from: &Path, to: &Path) {
        if self.set.lock().rename(from, to) {
            self.refresh_wanted.raise();
        }
    }

    /// Brings the pins' records up to date, and fetches what the SSD cache lacks of their files.
    pub async fn refresh(&self) {
        let updating = self.updating.lock().await;
        let incomplete = self.update_records().await;
        let _ = self.publish();
        drop(updating);
        for file in incomplete {
            let _ = open::open_and_warm(&self.files, file, WHOLE_FILE).await;
        }
    }

    /// Waits until the next `refresh` is due, or a pinned file has changed or moved.
    pub async fn wait_until_due(&self) {
        for _ in 0..REFRESH_SECONDS {
            let is_wanted = task::timeout(Duration::from_secs(1), self.refresh_wanted.raised()).await.is_some();
            if is_wanted || self.ssd().is_ok_and(|ssd| ssd.coherence.take_pinned_change()) {
                return;
            }
        }
    }

    /// Saves the pins' latest records at an unmount, as far as the tiers answer in time.
    pub async fn save_at_unmount(&self) {
        if let Some(_updating) = task::timeout(LAST_REFRESH_TIMEOUT, self.updating.lock()).await {
            task::timeout(LAST_REFRESH_TIMEOUT, self.update_records()).await;
            let _ = self.publish();
        }
    }

    fn ssd(&self) -> Result<&Arc<SsdCache>, String> {
        self.files.cache.ssd.as_ref().ok_or_else(|| "pins need a working [ssd_cache]; see docs/ssd-cache.md".into())
    }

    /// Blocks. Tells the SSD cache and the tiers of the pins, and saves the pins if they have changed.
    fn publish(&self) -> Result<(), String> {
        let ssd = self.ssd()?;
        let (records, is_saved) = {
            let set = self.set.lock();
            let records = set.records();
            let is_saved = set.saved == records;
            (records, is_saved)
        };
        ssd.set_pinned(records.iter().filter(|record| !record.is_dir()).map(|file| file.key[..].into()).collect());
        for tree in self.namespace.trees().iter() {
            let view = PinnedView::new(records.iter().filter(|record| record.is_on(&tree.tier)));
            tree.lookups.set_offline_view(Arc::new(view));
        }
        if !is_saved {
            record::save(ssd.dir(), &records).map_err(|error| format!("cannot save the pins: {error}"))?;
            self.set.lock().saved = records;
        }
        Ok(())
    }

    /// The file at `path`, and the records for its pin. `None` if the file is on an SSD, and so needs no pin. An ACL is
    /// not asked for again if one of the `known` records has the same ctime.
    async fn describe(&self, path: &Path, known: &[PinRecord]) -> Result<Option<(TierCopy, Pin)>> {
        let copy = self.namespace.shown_copy(path).await?.filter(|copy| copy.attr.kind == Kind::RegularFile);
        let copy = copy.ok_or(Errno::NOENT)?;
        let (tree, tier) = (&copy.tree, &copy.tree.tier);
        let Some(key) = self.files.cache.ssd_key(tier, copy.attr.inode, Some(path)) else { return Ok(None) };
        if tier.health.is_offline() {
            return Err(tier.health.offline_error());
        }
        let mut pin = Pin::new();
        for path in path.ancestors().filter(|path| path.parent().is_some()) {
            let attr = tree.lookups.stat(path).await?.ok_or(Errno::NOENT)?;
            let has_acl = match known.iter().find(|record| record.path == path && record.ctime == as_pair(attr.ctime)) {
                Some(record) => record.has_acl,
                None => inspect::has_acl(tree, path).await?,
            };
            let key = if pin.is_empty() { key.to_vec() } else { Vec::new() };
            pin.push(PinRecord::new(tier, path, key, &attr, has_acl));
        }
        Ok(Some((copy, pin)))
    }

    /// Returns the pinned files that are not whole in the SSD cache.
    async fn update_records(&self) -> Vec<FileRef> {
        let pins = self.set.lock().pins.clone();
        let (mut incomplete, mut dirs) = (Vec::new(), BTreeMap::new());
        for (path, known) in pins {
            let outcome = self.describe(&path, &known).await;
            let is_tier_online =
                self.namespace.trees().iter().any(|tree| known[0].is_on(&tree.tier) && !tree.tier.health.is_offline());
            match outcome {
                Ok(Some((TierCopy { tree, attr }, pin))) => {
                    if !self.set.lock().update(&path, pin) {
                        continue;
                    }
                    dirs.extend(path.ancestors().skip(1).map(|dir| ((tree.tier.id, dir.to_owned()), tree.clone())));
                    if self.files.cache.bytes_on_ssd(&tree.tier, &attr, &path) < attr.size {
                        incomplete.push(FileRef::at(&tree, &attr, &path));
                    }
                }
                Ok(None) | Err(errno!(NOENT)) if is_tier_online => self.set.lock().note_missing(&path),
                _ => self.set.lock().note_unknown(&path),
            }
        }
        // While a required tier is away, its directories are listed whole or not at all. So its metadata cache must
        // have the listings above each pinned file.
        for ((_, dir), tree) in dirs.into_iter().filter(|(_, tree)| !tree.tier.config().optional) {
            let _ = tree.lookups.list(&dir).await;
        }
        incomplete
    }
}
