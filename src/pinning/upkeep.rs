//! Keeping the records current, and the pinned files whole in the SSD cache.
//!
//! The work follows the changes: those that the pool makes, and those that a local tier's watches report. Beyond that,
//! a slow round looks at a fixed number of pins at a time, so an idle pool takes next to no CPU however many it has.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::describe::{describe_dirs, describe_file};
use super::pins::{PinStatus, Pins};
use super::record::{Change, Rule};
use super::set::PinSet;
use crate::backend::Kind;
use crate::base::maps::beneath;
use crate::base::ranges::WHOLE_FILE;
use crate::base::{Errno, Result, TTL, errno, sys};
use crate::files::{FileRef, open};
use crate::names::{TierCopy, Tree};
use crate::runtime::sync::Mutex;
use crate::runtime::{Instant, sleep, task};
use crate::tier::{TierId, is_reserved_name};

const ROUND_INTERVAL: Duration = Duration::from_secs(15);
/// What one round looks at: names of each kind, and the pages whose checksums it verifies.
const ROUND_FILES: usize = 256;
const ROUND_DIRS: usize = 32;
const ROUND_PAGES: u64 = 1024;
/// Lets a burst of changes, such as an editor's save, end before its names are looked at.
const SETTLE_TIME: Duration = Duration::from_millis(100);
/// A pinned name with no file keeps its rule for this long, since a save may be under way.
const MISSING_TIMEOUT: Duration = Duration::from_secs(60);
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    /// For each tier that was online at the last look, its mount generation.
    online: FxHashMap<TierId, u32>,
    missing_since: BTreeMap<Arc<Path>, Instant>,
    /// Names that could not be dealt with yet, since their files are changing.
    later: BTreeSet<Arc<Path>>,
    last_round: Option<Instant>,
    /// Where the last round ended among the files, the directories and the rules.
    cursors: [Option<Arc<Path>>; 3],
    /// The file and the segment that are to be verified next.
    scrubbed: Option<(Arc<Path>, u64)>,
}

#[derive(Default)]
pub struct Upkeep(Mutex<State>);

/// Up to `count` of the keys of `map` after `cursor`, which then moves on. After the last key it starts again.
fn advance<T>(map: &BTreeMap<Arc<Path>, T>, cursor: &mut Option<Arc<Path>>, count: usize) -> Vec<Arc<Path>> {
    let after = map.range((cursor.take().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
    let paths: Vec<Arc<Path>> = after.take(count).map(|(path, _)| path.clone()).collect();
    *cursor = paths.last().filter(|_| paths.len() == count).cloned();
    paths
}

impl Upkeep {
    /// Does what is due, and then waits until more may be.
    pub async fn run_once(&self, pins: &Pins) {
        if pins.has_rules() {
            self.collect_changes(pins);
            if self.0.lock().last_round.is_none_or(|last| last.elapsed() >= ROUND_INTERVAL) {
                self.begin_round(pins);
                self.scrub(pins).await;
                // Pinning a large tree has the kernel look up every file, and it forgets them only later.
                if pins.are_many() {
                    sys::trim_heap();
                }
            }
            self.check_dirty(pins).await;
        }
        let _ = pins.save(true).await;
        if task::timeout(TTL, pins.upkeep_wanted.raised()).await.is_some() {
            sleep(SETTLE_TIME).await;
        }
    }

    /// Makes every pin current, as far as the tiers answer in time. What is known to have changed comes first.
    pub async fn finish(&self, pins: &Pins) {
        let catch_up = async {
            self.collect_changes(pins);
            self.check_dirty(pins).await;
            pins.edit(|set| set.mark_dirty(Path::new("")));
            self.check_dirty(pins).await;
            // On a coarse clock, a file that has just been written cannot be cached for a few seconds.
            while !self.0.lock().later.is_empty()
                && !pins.namespace.trees().iter().any(|tree| !tree.tier.is_ssd() && !tree.tier.writers.is_empty())
            {
                sleep(SETTLE_TIME).await;
                self.collect_changes(pins);
                self.check_dirty(pins).await;
            }
        };
        if pins.has_rules() {
            task::timeout(UNMOUNT_TIMEOUT, catch_up).await;
        }
        let _ = pins.save(true).await;
    }

    pub fn list(&self, pins: &Pins, mountpoint: &Path) -> Vec<PinStatus> {
        let missing: BTreeSet<Arc<Path>> = self.0.lock().missing_since.keys().cloned().collect();
        pins.list(mountpoint, |path| missing.contains(path))
    }

    fn collect_changes(&self, pins: &Pins) {
        let trees = pins.namespace.trees();
        let slow = trees.iter().filter(|tree| !tree.tier.is_ssd() && !tree.tier.health.is_offline());
        let online: FxHashMap<TierId, u32> = slow.map(|tree| (tree.tier.id, tree.tier.fs.generation())).collect();
        let changed_keys = pins.ssd().map(|ssd| ssd.coherence.take_changed_pins()).unwrap_or_default();
        let (has_tier_come, later) = {
            let mut state = self.0.lock();
            let has_tier_come = online.iter().any(|(tier, generation)| state.online.get(tier) != Some(generation));
            state.online = online;
            (has_tier_come, std::mem::take(&mut state.later))
        };
        pins.edit(|set| {
            if has_tier_come {
                set.mark_dirty(Path::new(""));
                set.dirty.append(&mut set.postponed);
            }
            if !changed_keys.is_empty() {
                let changed = set
                    .files
                    .iter()
                    .filter(|(_, file)| file.key.as_ref().is_some_and(|key| changed_keys.contains(key)));
                set.dirty.extend(changed.map(|(path, _)| path.clone()));
            }
            set.dirty.extend(later);
        });
    }

    fn begin_round(&self, pins: &Pins) {
        let state = &mut *self.0.lock();
        let [files, dirs, rules] = &mut state.cursors;
        let (are_many, set) = (pins.are_many(), &mut *pins.set.lock());
        // A listing costs as much as its entries, so with many pins the directories take as many rounds as the files.
        let dir_count =
            if are_many { (ROUND_FILES * set.dirs.len()).div_ceil(set.files.len().max(1)) } else { ROUND_DIRS };
        let unrecorded =
            advance(&set.rules, rules, ROUND_FILES).into_iter().filter(|path| !set.files.contains_key(path));
        let dirs = advance(&set.dirs, dirs, dir_count.min(ROUND_DIRS));
        set.dirty.extend(unrecorded.chain(advance(&set.files, files, ROUND_FILES)).chain(dirs));
        state.missing_since.retain(|path, _| set.rules.contains_key(path));
        set.dirty.extend(state.missing_since.keys().cloned());
        state.last_round = Some(Instant::now());
    }

    /// Verifies the next stretch of the pinned data. A file with damage is fetched again.
    async fn scrub(&self, pins: &Pins) {
        let (Ok(ssd), mut budget) = (pins.ssd(), ROUND_PAGES) else { return };
        let mut position = self.0.lock().scrubbed.take();
        while budget > 0 {
            let (from, first) = position.take().map_or((Bound::Unbounded, 0), |(path, segment)| match segment {
                u64::MAX => (Bound::Excluded(path), 0),
                _ => (Bound::Included(path), segment),
            });
            let next = pins
                .set
                .lock()
                .files
                .range((from, Bound::Unbounded))
                .next()
                .map(|(path, file)| (path.clone(), file.key.clone()));
            let Some((path, Some(key))) = next else { break };
            let scrubbed = ssd.scrub(&key, first, budget).await;
            if scrubbed.has_found_damage {
                pins.set.lock().dirty.insert(path.clone());
            }
            budget = budget.saturating_sub(scrubbed.pages.max(ROUND_PAGES / ROUND_FILES as u64));
            position = Some((path, scrubbed.next_segment.unwrap_or(u64::MAX)));
        }
        self.0.lock().scrubbed = position;
    }

    /// Names that the pool changes meanwhile wait for the next call, so that a busy folder cannot keep this one going.
    async fn check_dirty(&self, pins: &Pins) {
        let (mut last, mut count) = (Bound::Unbounded, 0);
        let next = |after: Bound<Arc<Path>>| {
            let dirty = &mut pins.set.lock().dirty;
            let path = dirty.range((after, Bound::Unbounded)).next()?.clone();
            dirty.take(&path)
        };
        while let Some(path) = next(last) {
            if let Err(errno!(AGAIN)) = self.check(pins, &path).await {
                self.0.lock().later.insert(path.clone());
                pins.set.lock().postponed.insert(path.clone());
            } else if !pins.namespace.trees().iter().any(|tree| tree.tier.health.is_offline()) {
                pins.set.lock().postponed.remove(&path);
            }
            (last, count) = (Bound::Excluded(path), count + 1);
            // Futures that this one has woken go on only when it yields.
            task::yield_now().await;
        }
        if count > 16 * ROUND_FILES {
            sys::trim_heap();
        }
    }

    /// EAGAIN if the name must be looked at again soon. After any other error, a later round gets to it.
    async fn check(&self, pins: &Pins, path: &Arc<Path>) -> Result<()> {
        let change_count = pins.edit(|set| set.change_count);
        // Makes `changes`, unless the pool has changed a pinned name since the tier was asked.
        let commit = |changes: &mut dyn FnMut(&mut PinSet)| {
            pins.edit(|set| {
                if set.change_count == change_count {
                    changes(set);
                    Ok(())
                } else {
                    Err(Errno::AGAIN)
                }
            })
        };
        let shown = pins.namespace.shown_copy(path).await?;
        if shown.as_ref().is_some_and(|copy| copy.tree.tier.health.is_offline()) {
            return Ok(());
        }
        let trees = pins.namespace.trees();
        let online = || trees.iter().filter(|tree| !tree.tier.is_ssd() && !tree.tier.health.is_offline());
        for tree in online() {
            self.check_dir(pins, tree, path, shown.as_ref().is_some_and(|copy| copy.attr.is_dir()), commit).await?;
        }
        let is_covered = pins.set.lock().covers(path);
        match shown {
            Some(copy) if copy.attr.kind == Kind::RegularFile && is_covered => {
                self.0.lock().missing_since.remove(path);
                let outcome = self.check_file(pins, path, &copy, commit).await;
                if pins.are_many() {
                    copy.tree.table.evict_file(path);
                }
                return outcome;
            }
            Some(_) => drop(self.0.lock().missing_since.remove(path)),
            None => {}
        }
        // A file on a volume that is absent is not gone.
        let volume = pins.set.lock().files.get(path).map(|file| file.volume.clone());
        if volume.is_some_and(|volume| !online().any(|tree| tree.tier.fs.volume_name() == volume)) {
            return Ok(());
        }
        commit(&mut |set| set.change(Change::File(path.to_path_buf(), None)))?;
        let may_be_elsewhere = {
            let set = pins.set.lock();
            !set.rules.contains_key(path)
                || set.dirs.contains_key(path)
                || trees.iter().any(|tree| tree.tier.health.is_offline())
        };
        if shown.is_none() && !may_be_elsewhere {
            let since = *self.0.lock().missing_since.entry(path.clone()).or_insert_with(Instant::now);
            if since.elapsed() >= MISSING_TIMEOUT {
                commit(&mut |set| _ = set.remove(path))?;
            }
        }
        Ok(())
    }

    async fn check_file(&self, pins: &Pins, path: &Path, copy: &TierCopy, commit: impl Commit) -> Result<()> {
        let TierCopy { tree, attr } = copy;
        if attr.size == 0 && tree.tier.writers.has(attr.inode) {
            return Err(Errno::AGAIN.into());
        }
        let mut changes = describe_file(&pins.files, &pins.set, path, copy).await?;
        let is_on_ssd = changes.is_empty();
        changes.extend(is_on_ssd.then(|| Change::File(path.to_owned(), None)));
        commit(&mut |set| {
            // A directory's first record has no listing yet.
            let is_new_dir = |dir: &&Path| !is_on_ssd && set.dir(dir, &tree.tier.fs.volume_name()).is_none();
            let new_dirs: Vec<Arc<Path>> = path.ancestors().skip(1).filter(is_new_dir).map(Arc::from).collect();
            set.dirty.extend(new_dirs);
            set.postponed.remove(path);
            changes.drain(..).for_each(|change| set.change(change));
        })?;
        let lacking = attr.size - pins.files.cache.bytes_on_ssd(&tree.tier, attr, path);
        // With its tier away, a file is read only if the caches agree on its version. An open brings them up to date.
        let needs_open = lacking > 0 || pins.files.knows_other_version(tree, attr);
        let Some(ssd) = pins.ssd().ok().filter(|_| !is_on_ssd && needs_open) else { return Ok(()) };
        // A folder may have outgrown the cache, and each attempt would then wake the disk in vain.
        if pins.set.lock().room > ssd.capacity() && ssd.report().pinned_bytes + lacking > ssd.capacity() {
            return Ok(());
        }
        open::open_and_warm(&pins.files, FileRef::at(tree, attr, path), WHOLE_FILE).await.map(drop)
    }

    /// Brings one tier's record of the directory `path` up to date, and has its new and vanished entries looked at.
    async fn check_dir(
        &self,
        pins: &Pins,
        tree: &Arc<Tree>,
        path: &Path,
        is_dir: bool,
        commit: impl Commit,
    ) -> Result<()> {
        let volume = tree.tier.fs.volume_name();
        let (is_recorded, is_in_folder) = {
            let set = pins.set.lock();
            (set.dir(path, &volume).is_some(), is_dir && set.covers(path) && set.rules.get(path) != Some(&Rule::File))
        };
        if !is_recorded && !is_in_folder {
            return Ok(());
        }
        let mut changes = match describe_dirs(&pins.set, tree, path).await {
            Err(errno!(NOENT)) if !tree.tier.health.is_offline() => {
                return Ok(commit(&mut |set| {
                    set.change(Change::Dir(path.to_owned(), volume.clone(), None));
                    let known = beneath(&set.files, path)
                        .map(|(path, _)| path)
                        .chain(beneath(&set.dirs, path).map(|(path, _)| path));
                    set.dirty.extend(known.filter(|known| ***known != *path).cloned());
                })?);
            }
            changes => changes?,
        };
        let needs_listing = !tree.tier.config().optional;
        let entries = if is_in_folder || needs_listing { tree.lookups.list(path).await? } else { None };
        let entries: Option<Arc<[_]>> = entries.filter(|_| !tree.tier.health.is_offline()).map(Arc::from);
        if let Some(entries) = entries.as_ref().filter(|_| is_in_folder && pins.are_many()) {
            entries.iter().for_each(|entry| tree.table.evict_file(&path.join(&*entry.name)));
        }
        Ok(commit(&mut |set| {
            changes.drain(..).for_each(|change| set.change(change));
            set.set_listing(path, &volume, entries.clone().filter(|_| needs_listing));
            for entry in entries.iter().flat_map(|entries| entries.iter()).filter(|_| is_in_folder) {
                let (child, is_wanted) =
                    (path.join(&*entry.name), matches!(entry.kind, Kind::RegularFile | Kind::Directory));
                if is_wanted
                    && !is_reserved_name(&entry.name)
                    && set.record(&child, &volume).is_none()
                    && set.covers(&child)
                {
                    set.dirty.insert(child.into());
                }
            }
        })?)
    }
}

/// Applies changes to the set, or fails with EAGAIN if what they rest on may be out of date.
trait Commit: Fn(&mut dyn FnMut(&mut PinSet)) -> Result<(), Errno> + Copy {}

impl<F: Fn(&mut dyn FnMut(&mut PinSet)) -> Result<(), Errno> + Copy> Commit for F {}
