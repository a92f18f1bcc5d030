//! One walk through files: the files that it has ready, and how far ahead it goes.
//!
//! The *window* is how many files the walk has ahead of its program. It grows with each open that comes in order, and
//! shrinks with each file that is fetched in vain. A walk with no window is only watching.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::appetite::Appetite;
use super::job::{Device, Fetchable, WalkId};
use super::listings::Listings;
use super::trail::{Stride, Trail};
use super::traversal::{Step, Traversal};
use crate::backend::Caller;
use crate::runtime::Instant;

pub const FIRST_WINDOW: usize = 3;
/// A disk is read in batches of half a window, which must be long for sorting to save seeks.
const MAX_DISK_WINDOW: usize = 1024;
const MAX_NETWORK_WINDOW: usize = 64;
/// The SSD cache is read in batches of half a window too, since waking a worker takes longer than reading a file.
const MAX_SSD_WINDOW: usize = 256;
/// A tier that the program has not needed for this long may be about to fall asleep, and is left alone again.
const TIER_IDLE_TIME: Duration = Duration::from_secs(60);
/// A walk may use its tier once its program has needed the tier for this many files.
const MIN_TIER_USES: usize = 3;
const GROWTH: usize = 2;
/// With `GROWTH`, a walk shrinks if it wastes more than a fifth of its files.
const PENALTY: usize = 8;
/// A file is given up on once this many later ones have been opened. Programs with several threads open out of order.
const MAX_OVERTAKEN: u8 = 8;
/// The room in the window that is set aside for a directory whose files are not known yet.
const FILES_PER_UNLISTED_DIR: usize = 12;
/// Bounds the files of unwanted kinds that one extension of the window looks at.
const MAX_STEPS: usize = 8192;
/// How often a walk may ask for listings between two opens.
const MAX_ROUNDS: u32 = 16;

pub enum State<F> {
    /// Its attributes have been asked for.
    Named,
    Waiting(Fetchable<F>),
    /// With the bytes to be read.
    Fetching(u64),
    /// With the bytes that were read, and from where.
    Fetched(F, u64, Device),
    /// It is in RAM already, or cannot be fetched.
    Passed,
}

/// A file that the walk is expected to open.
pub struct Expected<F> {
    pub path: Arc<Path>,
    pub state: State<F>,
    overtaken: u8,
}

pub struct FileWalk<F> {
    pub id: WalkId,
    pub caller: Caller,
    pub trail: Trail,
    pub appetite: Appetite,
    is_on_disk: bool,
    pub opened_at: Instant,
    /// How many opens of files that were not in RAM have come in order.
    pub streak: usize,
    /// For how many files the tier has been needed, and when it last was.
    tier_uses: (usize, Instant),
    /// Whether the walk may make calls to its tier. Otherwise it has only the SSD cache and the cached names.
    pub may_use_tier: bool,
    /// How many opens have had ascending names, in a directory with no listing.
    pub unlisted_streak: usize,
    pub window: usize,
    /// How many fetched files have been opened in their turn.
    pub used_count: usize,
    /// In the order in which they are expected.
    pub ahead: VecDeque<Expected<F>>,
    /// False if no file in `ahead` is `Waiting`, which spares most opens and closes a look at them all.
    pub may_have_waiting: bool,
    /// The listings that the walk needs to go further.
    pub needed_dirs: Vec<PathBuf>,
    /// The last file that the walk has considered.
    frontier: PathBuf,
    /// Whether the window is to be filled up, and how many times that has been tried since the last open.
    is_short: bool,
    rounds: u32,
}

impl<F> FileWalk<F> {
    pub fn new(id: WalkId, caller: Caller, trail: Trail, is_on_disk: bool, now: Instant) -> Self {
        Self {
            id,
            caller,
            frontier: trail.last.clone(),
            trail,
            appetite: Appetite::default(),
            is_on_disk,
            opened_at: now,
            streak: 0,
            tier_uses: (0, now),
            may_use_tier: false,
            unlisted_streak: 0,
            window: 0,
            used_count: 0,
            ahead: VecDeque::new(),
            may_have_waiting: false,
            needed_dirs: Vec::new(),
            is_short: false,
            rounds: 0,
        }
    }

    /// Whether the walk reads a disk, in sorted batches.
    pub fn reads_disk(&self) -> bool {
        self.is_on_disk && self.may_use_tier
    }

    /// Whether the walk reads a network tier, several files at once.
    pub fn reads_network(&self) -> bool {
        !self.is_on_disk && self.may_use_tier
    }

    pub fn has_needed_tier(&self) -> bool {
        self.tier_uses.0 > 0
    }

    /// Counts a file for which the tier was needed. When that lets the walk use its tier, the walk plans anew, and this
    /// returns the files that it had ahead.
    pub fn note_tier_use(&mut self, now: Instant) -> VecDeque<Expected<F>> {
        self.tier_uses = (self.tier_uses.0 + 1, now);
        if self.tier_uses.0 < MIN_TIER_USES || std::mem::replace(&mut self.may_use_tier, true) {
            return VecDeque::new();
        }
        (self.window, self.frontier) = (self.window.min(FIRST_WINDOW), self.trail.last.clone());
        (self.needed_dirs, self.is_short) = (Vec::new(), true);
        std::mem::take(&mut self.ahead)
    }

    pub fn leave_tier_if_idle(&mut self, now: Instant) {
        if now.since(self.tier_uses.1) >= TIER_IDLE_TIME {
            self.leave_tier();
        }
    }

    pub fn leave_tier(&mut self) {
        (self.tier_uses.0, self.may_use_tier) = (0, false);
    }

    /// `dir` could not be listed without the tier. If the walk needs `dir`, it goes no further until the next open.
    pub fn stop_short_of(&mut self, dir: &Path) {
        if self.needed_dirs.iter().any(|needed| needed == dir) {
            (self.needed_dirs, self.is_short) = (Vec::new(), false);
        }
    }

    /// `path` must be the very allocation that `extend` has returned.
    pub fn position_of(&self, path: &Arc<Path>) -> Option<usize> {
        self.ahead.iter().position(|file| Arc::ptr_eq(&file.path, path))
    }

    /// The bytes that have been fetched, or are being fetched, and not yet asked for.
    pub fn bytes_ahead(&self) -> u64 {
        let bytes = |file: &Expected<F>| {
            if let State::Fetching(len) | State::Fetched(_, len, _) = file.state { len } else { 0 }
        };
        self.ahead.iter().map(bytes).sum()
    }

    /// How many fetched files the program can open before it has to wait for one.
    pub fn lead(&self) -> usize {
        let ready = self.ahead.iter().take_while(|file| matches!(file.state, State::Fetched(..) | State::Passed));
        ready.filter(|file| matches!(file.state, State::Fetched(..))).count()
    }

    /// Whether listings or attributes are still to come.
    pub fn is_planning(&self) -> bool {
        !self.needed_dirs.is_empty() || self.ahead.iter().any(|file| matches!(file.state, State::Named))
    }

    pub fn is_fetching(&self) -> bool {
        self.ahead.iter().any(|file| matches!(file.state, State::Fetching(_)))
    }

    /// Moves on to `path`. `position` is where the walk expected it, if it did. Unless the file `was_worth_fetching`, the
    /// window shrinks. Returns the files that the program has left behind.
    pub fn advance(
        &mut self,
        path: &Path,
        stride: Option<Stride>,
        position: Option<usize>,
        was_worth_fetching: bool,
    ) -> Vec<Expected<F>> {
        let is_in_order = stride.is_some() || position == Some(0);
        if self.trail.advance(path, stride) || position.is_none() {
            self.frontier = path.to_owned();
        }
        if self.window > 0 && is_in_order {
            let max = match (self.may_use_tier, self.is_on_disk) {
                (false, _) => MAX_SSD_WINDOW,
                (true, true) => MAX_DISK_WINDOW,
                (true, false) => MAX_NETWORK_WINDOW,
            };
            let window = if was_worth_fetching { self.window + GROWTH } else { self.window - 1 };
            self.window = window.clamp(FIRST_WINDOW, max);
        }
        let mut left_behind = Vec::new();
        for index in (0..position.unwrap_or(0)).rev() {
            let file = &mut self.ahead[index];
            file.overtaken = file.overtaken.saturating_add(1);
            if file.overtaken > MAX_OVERTAKEN && !matches!(file.state, State::Fetching(_)) {
                left_behind.extend(self.ahead.remove(index));
            }
        }
        for file in &left_behind {
            if !self.trail.skip_kind_of(&file.path) && matches!(file.state, State::Fetched(..)) {
                self.window = self.window.saturating_sub(PENALTY);
            }
        }
        let low_mark = if self.reads_network() { self.window * 3 / 4 } else { self.window / 2 };
        (self.is_short, self.rounds) = (self.is_short || self.ahead.len() <= low_mark, 0);
        left_behind
    }

    /// Fills the window up if that is due, and returns the files that it has gained. `is_expected` says whether any walk
    /// has a file already. The directories that stand in the way go to `needed_dirs`.
    pub fn extend(&mut self, listings: &Listings, is_expected: impl Fn(&Path) -> bool) -> Vec<Arc<Path>> {
        // Reading directories in the middle of a batch would cost a disk two seeks for each file.
        if !self.is_short || !self.needed_dirs.is_empty() || (self.reads_disk() && self.is_fetching()) {
            return Vec::new();
        }
        let (mut room, mut added) = (self.window.saturating_sub(self.ahead.len()), Vec::<Arc<Path>>::new());
        let mut steps = Traversal::after(listings, self.trail.course(), &self.frontier).take(MAX_STEPS);
        while room > 0
            && let Some(step) = steps.next()
        {
            match step {
                Step::Dir(_) => room -= 1,
                Step::Unlisted(dir) => {
                    room = room.saturating_sub(FILES_PER_UNLISTED_DIR);
                    self.needed_dirs.push(dir);
                }
                Step::File(path) => {
                    let is_new = self.trail.wants(&path) && !is_expected(&path);
                    room -= usize::from(is_new);
                    if self.needed_dirs.is_empty() {
                        added.extend(is_new.then(|| path.as_path().into()));
                        self.frontier = path;
                    }
                }
            }
        }
        self.rounds += 1;
        self.is_short = !self.needed_dirs.is_empty() && self.rounds < MAX_ROUNDS;
        self.ahead.extend(added.iter().map(|path| Expected { path: path.clone(), state: State::Named, overtaken: 0 }));
        added
    }
}
