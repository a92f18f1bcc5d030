//! All walks of a pool: which one an open belongs to, and how they share each tier.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::dir_walks::DirWalks;
use super::file_walk::{Expected, FIRST_WINDOW, FileWalk, State};
use super::job::{Device, Fetch, Fetchable, Job, WalkId};
use super::link::Link;
use super::listings::{Item, Listings};
use super::trail::{Stride, Trail, dir_of};
use crate::backend::Caller;
use crate::base::PAGE;
use crate::runtime::Instant;

const MAX_WALKS: usize = 16;
/// The most that the walks on one tier have fetched and not yet used, and so the most that they waste when they stop.
const MAX_BYTES_AHEAD: u64 = 12 << 20;
/// Nor may that be more than the RAM cache's budget over this.
const MEMORY_SHARE: u64 = 8;
/// One file may take the bytes ahead over this. The rest of a larger file is left to readahead.
const FILE_SHARE: u64 = 3;
/// A walk starts after this many opens in order, which is three files. Each walk that has failed, or has yet to use a
/// file, doubles the count for its tier, up to the maximum, and a walk that uses `PROVEN_FILES` files resets it.
const MIN_STREAK: usize = 2;
const MAX_STREAK: usize = 16;
const PROVEN_FILES: usize = 8;
/// One file in so many is not handed over, which shows whether the program still reads. A long walk needs fewer such samples.
const SAMPLE_INTERVAL: usize = 16;
const LONG_SAMPLE_INTERVAL: usize = 128;
/// Opens at random have this many ascending names in a row only once in 720 times.
const MIN_UNLISTED_STREAK: usize = 5;
/// An open of a file that is further ahead than this is another program's, and does not move the walk on.
const MAX_JUMP: usize = 16;
/// A walk that has paused for this long leaves its share of the bytes ahead to the others.
const PAUSE_TIME: Duration = Duration::from_secs(2);
/// A walk that has paused for this long has ended.
const END_TIME: Duration = Duration::from_secs(60);
/// How many files' attributes one job asks a network tier for. A disk gets a directory's at once.
const NETWORK_STAT_BATCH: usize = 8;
/// How many files one job reads from the SSD cache. Longer jobs wake fewer threads, and shorter ones run side by side.
const SSD_FETCH_BATCH: usize = 16;

/// An open of a slow tier's file, for reading.
pub struct Open<'a> {
    pub path: &'a Path,
    pub tier: usize,
    /// The tier is a disk, which is read in sorted batches. A network tier is read in parallel.
    pub is_on_disk: bool,
    /// The file is in RAM, or empty.
    pub is_cached: bool,
    /// An index may let the file be opened and read with no call to the tier. Only the close tells whether it was.
    pub may_spare_tier: bool,
    pub caller: Caller,
}

/// The close of a file of `size` bytes, of which the first `len` were read.
#[derive(Clone, Copy)]
pub struct Close {
    pub len: u64,
    pub size: u64,
    /// A read has missed both caches.
    pub has_read_tier: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ExpectedRead {
    Unknown,
    /// So many bytes from the file's start.
    Start(u64),
    Whole,
}

/// Counts of files.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct WalkCounters {
    pub fetched: u64,
    /// Fetched, and then opened.
    pub used: u64,
    /// Fetched, and then passed over, or left when their walk ended.
    pub wasted: u64,
}

#[derive(Default)]
struct TierState {
    link: Link,
    /// How many walks in a row have ended without proving themselves.
    failures: u32,
    counters: WalkCounters,
}

/// `F` is whatever the caller needs to reach a file. After each `note_` method, call `take_jobs`.
pub struct Walks<F> {
    listings: Listings,
    dir_walks: DirWalks,
    /// The most recent first.
    walks: VecDeque<FileWalk<F>>,
    /// The walk that expects each file.
    owners: FxHashMap<Arc<Path>, WalkId>,
    dirs_being_listed: FxHashSet<PathBuf>,
    has_new_listings: bool,
    tiers: FxHashMap<usize, TierState>,
    jobs: Vec<(Caller, Job<F>)>,
    last_id: u64,
    active_at: Option<Instant>,
}

impl<F> Default for Walks<F> {
    fn default() -> Self {
        Self {
            listings: Listings::default(),
            dir_walks: DirWalks::default(),
            walks: VecDeque::new(),
            owners: FxHashMap::default(),
            dirs_being_listed: FxHashSet::default(),
            has_new_listings: false,
            tiers: FxHashMap::default(),
            jobs: Vec::new(),
            last_id: 0,
            active_at: None,
        }
    }
}

/// Questions.
impl<F> Walks<F> {
    pub fn counters(&self, tier: usize) -> WalkCounters {
        self.tiers.get(&tier).map(|tier| tier.counters).unwrap_or_default()
    }

    /// Whether there is nothing for `expire` to free.
    pub fn is_empty(&self) -> bool {
        self.walks.is_empty() && self.listings.is_empty()
    }

    /// Whether an open on `tier` could continue an earlier one.
    pub fn has_walk_on(&self, tier: usize) -> bool {
        self.walks.iter().any(|walk| walk.trail.tier == tier)
    }

    /// What the program of `walk` will read of the file that it has just opened. Now and then `Whole` is held back, so that
    /// the walk sees what the program really reads.
    pub fn expected_read(&self, walk: WalkId) -> ExpectedRead {
        let Some(FileWalk { appetite, used_count, .. }) = self.started(walk) else { return ExpectedRead::Unknown };
        let interval = if *used_count < LONG_SAMPLE_INTERVAL { SAMPLE_INTERVAL } else { LONG_SAMPLE_INTERVAL };
        if appetite.is_partial {
            ExpectedRead::Start(appetite.limit)
        } else if used_count % interval == 0 {
            ExpectedRead::Unknown
        } else {
            ExpectedRead::Whole
        }
    }

    /// Whether a walk has fetched `path`, and expects that file next.
    pub fn is_ready(&self, path: &Path) -> bool {
        let is_ready =
            |next: &Expected<F>| matches!(next.state, State::Fetched(..)) && next.path.as_os_str() == path.as_os_str();
        self.walks.iter().any(|walk| walk.ahead.front().is_some_and(is_ready))
    }

    fn started(&self, walk: WalkId) -> Option<&FileWalk<F>> {
        self.walks.iter().find(|known| known.id == walk && known.window > 0)
    }

    pub fn has_listing(&self, dir: &Path) -> bool {
        self.listings.get(dir).is_some()
    }

    pub fn is_being_listed(&self, dir: &Path) -> bool {
        self.dirs_being_listed.contains(dir)
    }

    /// Whether a program that opens `path` does best to wait for the jobs that are under way. On a disk, a program that
    /// caught up with its walk would take turns with the walk, at two seeks a file.
    pub fn is_coming(&self, path: &Path) -> bool {
        let is_busy = |walk: &FileWalk<F>| walk.reads_disk() && (walk.is_planning() || walk.is_fetching());
        let Some((index, position)) = self.find(path) else {
            return self.walks.iter().any(|walk| is_busy(walk) && walk.trail.stride_to(&self.listings, path).is_some());
        };
        // Another program does not wait for a whole batch.
        let walk = &self.walks[index];
        match walk.ahead[position].state {
            State::Fetched(..) | State::Passed => false,
            State::Fetching(_) => !walk.reads_disk() || position <= MAX_JUMP,
            State::Named | State::Waiting(_) => position <= MAX_JUMP && is_busy(walk),
        }
    }

    /// The index of the walk that expects `path`, and the file's position in that walk.
    fn find(&self, path: &Path) -> Option<(usize, usize)> {
        let (path, id) = self.owners.get_key_value(path)?;
        let index = self.walks.iter().position(|walk| walk.id == *id)?;
        Some((index, self.walks[index].position_of(path)?))
    }
}

/// What programs do.
impl<F> Walks<F> {
    /// A program has listed `dir`, which has `items`. `is_indexed` says that the slow tiers' indexes could answer for it.
    pub fn note_listing(&mut self, dir: &Path, items: Vec<Item>, is_indexed: bool, caller: Caller, now: Instant) {
        self.store_listing(dir, items, now);
        self.dir_walks.note_listing(&self.listings, dir, is_indexed, caller, now);
        self.has_new_listings = true;
    }

    pub fn store_listing(&mut self, dir: &Path, items: Vec<Item>, now: Instant) {
        self.listings.store(dir, items, now);
        self.active_at = Some(now);
    }

    /// A program has been given these inode numbers for files in `dir`, which its listing lacked.
    pub fn note_numbers(&mut self, dir: &Path, numbers: &[(&OsStr, u64)]) {
        self.listings.set_numbers(dir, numbers);
    }

    /// Returns the walk to name in `note_close`.
    pub fn note_open(&mut self, open: &Open<'_>, now: Instant) -> Option<WalkId> {
        self.active_at = Some(now);
        let expected = self.find(open.path);
        let fetched_from = expected.and_then(|(index, position)| self.take_expected(index, position));
        let is_cold = fetched_from.is_some() || !open.is_cached;
        let walk = match self.continued_walk(open, expected) {
            Some((index, stride)) => {
                let position = expected.filter(|(owner, _)| *owner == index).map(|(_, position)| position);
                self.move_on(index, open, (stride, position), is_cold, now)?
            }
            None if is_cold => self.start_watching(open, now),
            None => return None,
        };
        if fetched_from == Some(Device::Tier) || (is_cold && !open.may_spare_tier) {
            self.note_tier_use(0, now);
        }
        Some(walk)
    }

    /// Moves the walk at `index` on to `open`, and makes it the first. `FileWalk::advance` explains the other arguments.
    fn move_on(
        &mut self,
        index: usize,
        open: &Open<'_>,
        (stride, position): (Option<Stride>, Option<usize>),
        is_cold: bool,
        now: Instant,
    ) -> Option<WalkId> {
        let mut walk = self.walks.remove(index)?;
        let was_started = walk.window > 0;
        walk.leave_tier_if_idle(now);
        walk.streak += usize::from(is_cold);
        if !was_started && is_cold && walk.streak >= self.streak_needed(open.tier) {
            walk.window = FIRST_WINDOW;
        }
        (walk.caller, walk.opened_at) = (open.caller, now);
        for file in walk.advance(open.path, stride, position, is_cold) {
            self.give_up(open.tier, file);
        }
        if was_started && walk.window == 0 {
            self.stop(&mut walk);
        }
        self.walks.push_front(walk);
        Some(self.walks[0].id)
    }

    pub fn note_close(&mut self, walk: WalkId, close: Close, now: Instant) {
        let Some(index) = self.walks.iter().position(|known| known.id == walk) else { return };
        self.walks[index].appetite.note(close.len, close.size);
        if close.has_read_tier {
            self.note_tier_use(index, now);
        }
    }

    fn note_tier_use(&mut self, index: usize, now: Instant) {
        let tier = self.walks[index].trail.tier;
        self.walks[index].note_tier_use(now).into_iter().for_each(|file| self.give_up(tier, file));
    }

    /// Ends the walks that have paused for long, and frees the listings once all is quiet.
    pub fn expire(&mut self, now: Instant) {
        while let Some(index) = self.walks.iter().position(|walk| now.since(walk.opened_at) >= END_TIME) {
            self.end(index);
        }
        if self.active_at.is_none_or(|at| now.since(at) >= END_TIME) {
            (self.listings, self.owners) = Default::default();
            self.tiers.values_mut().filter(|tier| tier.link.is_idle()).for_each(|tier| tier.link = Link::default());
        }
    }

    fn streak_needed(&self, tier: usize) -> usize {
        let is_in_doubt = |walk: &&FileWalk<F>| walk.trail.tier == tier && walk.window > 0 && walk.used_count == 0;
        let failures = self.tiers.get(&tier).map_or(0, |tier| tier.failures);
        (MIN_STREAK << (failures as usize + self.walks.iter().filter(is_in_doubt).count())).min(MAX_STREAK)
    }

    /// Takes a file that has been opened out of its walk. Returns where the walk had fetched the file from, if it had.
    fn take_expected(&mut self, index: usize, position: usize) -> Option<Device> {
        let walk = &mut self.walks[index];
        let file = walk.ahead.remove(position)?;
        self.owners.remove(&file.path);
        let State::Fetched(_, _, device) = file.state else { return None };
        let tier = self.tiers.entry(walk.trail.tier).or_default();
        tier.counters.used += 1;
        walk.used_count += usize::from(position == 0);
        if walk.used_count >= PROVEN_FILES {
            tier.failures = 0;
        }
        Some(device)
    }

    /// The index of the walk that `open` continues. `expected` comes from `find`.
    fn continued_walk(&self, open: &Open<'_>, expected: Option<(usize, usize)>) -> Option<(usize, Option<Stride>)> {
        let stride = |index: usize| self.walks[index].trail.stride_to(&self.listings, open.path);
        if let Some((index, position)) = expected.filter(|(_, position)| *position <= MAX_JUMP) {
            // The very file that comes next has nothing to teach the walk about its order.
            return Some((index, if position == 0 { None } else { stride(index) }));
        }
        // An open of a file that is in RAM takes too little time to be compared with every walk.
        let is_candidate = |walk: &FileWalk<F>| {
            let is_likely = walk.window > 0 || dir_of(&walk.trail.last) == dir_of(open.path);
            walk.trail.tier == open.tier && (is_likely || !open.is_cached)
        };
        let mut candidates = (0..self.walks.len()).filter(|index| is_candidate(&self.walks[*index]));
        candidates.find_map(|index| Some((index, Some(stride(index)?))))
    }

    fn start_watching(&mut self, open: &Open<'_>, now: Instant) -> WalkId {
        self.last_id += 1;
        let (mut trail, dir) = (Trail::new(open.tier, open.path), dir_of(open.path));
        if let Some(top) = self.dir_walks.tree_around(dir, open.caller, now) {
            trail.widen_to(top);
        }
        let mut walk = FileWalk::new(WalkId(self.last_id), open.caller, trail, open.is_on_disk, now);
        // A program may have its names from elsewhere, as from a playlist. Only a listing can show what comes next.
        let is_ascending = |last: &&FileWalk<F>| dir_of(&last.trail.last) == dir && *last.trail.last < *open.path;
        if let Some(last) = self.walks.front().filter(is_ascending).filter(|_| !self.has_listing(dir)) {
            walk.unlisted_streak = last.unlisted_streak + 1;
        }
        if walk.unlisted_streak == MIN_UNLISTED_STREAK {
            let may_use_tier = self.walks.front().is_some_and(FileWalk::has_needed_tier);
            self.list_ahead(open.caller, dir, may_use_tier);
        }
        if self.walks.len() >= MAX_WALKS {
            let has_been_used = |walk: &FileWalk<F>| walk.window > 0 && walk.used_count > 0;
            let index = self.walks.iter().skip(MAX_WALKS / 2).rposition(|walk| !has_been_used(walk));
            self.end(index.map_or(MAX_WALKS - 1, |index| index + MAX_WALKS / 2));
        }
        self.walks.push_front(walk);
        WalkId(self.last_id)
    }

    fn end(&mut self, index: usize) {
        if let Some(mut walk) = self.walks.remove(index) {
            self.stop(&mut walk);
        }
    }

    /// Gives up all that `walk` has ahead. If that has not paid, the tier's next walk needs a longer streak.
    fn stop(&mut self, walk: &mut FileWalk<F>) {
        let tier = self.tiers.entry(walk.trail.tier).or_default();
        if walk.bytes_ahead() > 0 && (walk.used_count < PROVEN_FILES || walk.window == 0) {
            tier.failures = (tier.failures + 1).min(MAX_STREAK.ilog2());
        }
        (walk.window, walk.streak, walk.used_count) = (0, 0, 0);
        walk.leave_tier();
        walk.needed_dirs.clear();
        std::mem::take(&mut walk.ahead).into_iter().for_each(|file| self.give_up(walk.trail.tier, file));
    }

    fn give_up(&mut self, tier: usize, file: Expected<F>) {
        self.owners.remove(&file.path);
        if let State::Fetched(file, ..) = file.state {
            self.tiers.entry(tier).or_default().counters.wasted += 1;
            self.jobs.push((Caller::DAEMON, Job::Cull(file)));
        }
    }
}

/// Jobs, and their outcomes.
impl<F> Walks<F> {
    /// The jobs to start now, each with whom it is for. `memory` is the RAM cache's budget, in bytes.
    pub fn take_jobs(&mut self, memory: u64, now: Instant) -> Vec<(Caller, Job<F>)> {
        if std::mem::take(&mut self.has_new_listings) {
            self.dir_walks
                .due(&self.listings, now)
                .iter()
                .for_each(|(caller, dir)| self.list_ahead(*caller, dir, true));
        }
        for index in 0..self.walks.len() {
            if self.walks[index].window > 0 {
                self.extend(index);
                self.start_fetches(index, MAX_BYTES_AHEAD.min(memory / MEMORY_SHARE), now);
            }
        }
        std::mem::take(&mut self.jobs)
    }

    /// `items` is empty if the directory could not be listed.
    pub fn note_listed_ahead(&mut self, dir: &Path, items: Vec<Item>, now: Instant) {
        self.store_listing(dir, items, now);
        self.dirs_being_listed.remove(dir);
        self.has_new_listings = true;
        self.walks.iter_mut().for_each(|walk| walk.needed_dirs.retain(|awaited| awaited != dir));
    }

    /// The listing of `dir` is not cached, and the job might not use the tier.
    pub fn note_not_listed(&mut self, dir: &Path) {
        self.dirs_being_listed.remove(dir);
        self.walks.iter_mut().for_each(|walk| walk.stop_short_of(dir));
    }

    pub fn note_sizes(&mut self, walk: WalkId, files: Vec<(PathBuf, Option<Fetchable<F>>)>) {
        for (path, found) in files {
            let Some((index, position)) = self.find(&path).filter(|(index, _)| self.walks[*index].id == walk) else {
                continue;
            };
            let walk = &mut self.walks[index];
            if let state @ State::Named = &mut walk.ahead[position].state {
                *state = found.map_or(State::Passed, State::Waiting);
                walk.may_have_waiting = true;
            }
        }
    }

    /// `was_read` is false if the file was cached already, or could not be read.
    pub fn note_fetched(&mut self, fetch: Fetch<F>, was_read: bool, now: Instant) {
        let expected = self.find(&fetch.path);
        let tier = self.tiers.entry(fetch.tier).or_default();
        let device = match fetch.began {
            Some(began) => {
                tier.link.end(fetch.len, was_read, began, now);
                Device::Tier
            }
            None => Device::SsdCache,
        };
        tier.counters.fetched += u64::from(was_read);
        match expected.map(|(index, position)| &mut self.walks[index].ahead[position].state) {
            Some(state @ State::Fetching(_)) if was_read => *state = State::Fetched(fetch.file, fetch.len, device),
            Some(state @ State::Fetching(_)) => *state = State::Passed,
            // The program has read the file by itself meanwhile, or the walk has ended.
            _ => tier.counters.wasted += u64::from(was_read),
        }
    }

    fn list_ahead(&mut self, caller: Caller, dir: &Path, may_use_tier: bool) {
        if self.dirs_being_listed.insert(dir.to_owned()) {
            self.jobs.push((caller, Job::List { dir: dir.to_owned(), may_use_tier }));
        }
    }

    fn extend(&mut self, index: usize) {
        let walk = &mut self.walks[index];
        let added = walk.extend(&self.listings, |path| self.owners.contains_key(path));
        self.owners.extend(added.iter().map(|path| (path.clone(), walk.id)));
        let may_use_tier = walk.may_use_tier;
        let batch_len = if walk.reads_network() { NETWORK_STAT_BATCH } else { usize::MAX };
        for batch in added.chunk_by(|a, b| dir_of(a) == dir_of(b)).flat_map(|files| files.chunks(batch_len)) {
            let names = batch.iter().filter_map(|path| Some(path.file_name()?.into())).collect();
            let dir = dir_of(&batch[0]).to_owned();
            self.jobs.push((walk.caller, Job::Stat { walk: walk.id, tier: walk.trail.tier, dir, names, may_use_tier }));
        }
        let (caller, awaited) = (walk.caller, std::mem::take(&mut walk.needed_dirs));
        awaited.iter().for_each(|dir| self.list_ahead(caller, dir, may_use_tier));
        self.walks[index].needed_dirs = awaited;
    }

    /// Starts as many of a walk's files as `budget`, in bytes, and the tier allow.
    fn start_fetches(&mut self, index: usize, budget: u64, now: Instant) {
        let (walk, tier) = (&self.walks[index], self.walks[index].trail.tier);
        let link = &mut self.tiers.entry(tier).or_default().link;
        let reads_disk = walk.reads_disk();
        if !walk.may_have_waiting || walk.appetite.limit == 0 || (reads_disk && (!link.is_idle() || walk.is_planning()))
        {
            return;
        }
        let is_sharing = |other: &&FileWalk<F>| {
            other.id == walk.id || (other.trail.tier == tier && now.since(other.opened_at) < PAUSE_TIME)
        };
        let mut room = budget.saturating_sub(self.walks.iter().filter(is_sharing).map(FileWalk::bytes_ahead).sum());
        if reads_disk && walk.bytes_ahead() > room {
            return;
        }
        let (walk, mut from_tier, mut from_ssd) = (&mut self.walks[index], Vec::new(), Vec::new());
        let lead = walk.lead();
        walk.may_have_waiting = false;
        for expected in &mut walk.ahead {
            let State::Waiting(Fetchable { size, device, .. }) = expected.state else { continue };
            let is_on_network = device == Device::Tier && !reads_disk;
            let wanted = size.min(walk.appetite.limit).next_multiple_of(PAGE);
            let len = wanted.min(budget / FILE_SHARE / PAGE * PAGE);
            // Reading the start of a file apart from its rest would only add a seek on a disk, and save nothing on the SSD.
            let is_of_use = len > 0
                && (len == wanted || is_on_network)
                && (device == Device::SsdCache || walk.may_use_tier)
                && walk.trail.wants(&expected.path);
            if is_of_use && (len > room || (is_on_network && !link.has_room(lead))) {
                walk.may_have_waiting = true;
                break;
            }
            if let State::Waiting(Fetchable { file, .. }) = std::mem::replace(&mut expected.state, State::Passed)
                && is_of_use
            {
                (expected.state, room) = (State::Fetching(len), room - len);
                let (fetches, began) = match device {
                    Device::Tier => (&mut from_tier, Some(link.begin(len, now))),
                    Device::SsdCache => (&mut from_ssd, None),
                };
                fetches.push(Fetch { file, len, path: expected.path.clone(), tier, began });
            }
        }
        let tier_batch_len = if reads_disk { usize::MAX } else { 1 };
        for (device, fetches, batch_len) in
            [(Device::Tier, from_tier, tier_batch_len), (Device::SsdCache, from_ssd, SSD_FETCH_BATCH)]
        {
            let mut fetches = fetches.into_iter().peekable();
            while fetches.peek().is_some() {
                self.jobs.push((walk.caller, Job::Fetch(device, fetches.by_ref().take(batch_len).collect())));
            }
        }
    }
}
