//! The state machine of one pending file: events go in, and actions come out. It does no I/O and reads no clock.
//!
//! ```text
//!  first write, or creation        barrier, unlink or conflict        all writes destaged or set aside
//! ──────────────────────▶ Accepting ─────────────────────────▶ Closed ────────────────────────────────▶ Retired
//!                             │                                  ▲ recovery starts here                    ▲
//!                             └────────────────────────────────────────────────────────────────────────────┘
//!                                                 a background destage leaves no write behind
//! ```
//!
//! A crash must not make the daemon's own half-done destage look like another program's change. So before the daemon
//! touches the tier, the journal is told that a destage has begun. `ownership.rs` has the rule that rests on that.

use std::path::Path;
use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::journal::{Base, Extent, Extents, FileRecord, Position, Recovered, Renamed};
use super::open_file::FileKey;
use super::ownership::{OwnWork, is_ours};
use crate::backend::{Attr, Kind, Time, Trust};
use crate::base::PAGE;
use crate::runtime::Instant;

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// A file is destaged this long after its first pending write, or after its last destage.
const MAX_AGE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The journal takes the file's writes.
    Accepting,
    /// The journal takes no more writes, and the file waits for its last destage.
    Closed,
    /// The file is no longer pending.
    Retired,
}

/// The file on the tier is not the one that the writes were for, or someone else has changed it.
#[derive(Debug, PartialEq)]
pub struct Conflict;

/// Times in nanoseconds are from the wall clock.
pub enum Event<'a> {
    /// The journal has taken a write.
    Written {
        extent: Extent,
        mtime: i64,
        evicted_dirty_pages: bool,
    },
    /// The journal has taken a truncation.
    Truncated {
        position: Position,
        size: u64,
        mtime: i64,
    },
    /// A program has called `fsync`, and will rely on the writes so far being durable.
    SyncRequested,
    /// The file's name and its base are durable on the tier, and the journal is to be told.
    BaseSynced,
    /// The journal has all that recovery needs in order to find the file after a power cut.
    BaseJournaled,
    /// A `chown` has given the file the owner that it has. Only the ctime moves.
    Touched {
        now_nanos: i64,
    },

    /// The file's creation or unlinking is to be journaled.
    NameChanging {
        durably: bool,
    },
    NameJournaled(Position),
    /// The file is about to be unlinked, and has `attr`. A conflict, unless this is its last name and it is unchanged.
    UnlinkChecked {
        attr: &'a Attr,
        trust: Trust,
    },
    UnlinkIntended,
    /// The tier has refused the unlink, or the journal could not take it.
    UnlinkWithdrawn,
    /// The unlink has failed in such a way that it may yet land.
    UnlinkInDoubt,
    Unlinked {
        now: Instant,
    },
    /// Recovery has repeated an unlink that a power cut had undone.
    UnlinkedAgain {
        now: Instant,
    },
    /// The file is about to be renamed to `to`, in place of the file that has `replaced`.
    RenameIntended {
        to: &'a Path,
        replaced: Option<Base>,
    },
    RenameWithdrawn,
    Renamed {
        now: Instant,
    },
    /// The journal may have an unlink or a rename that did not happen, and has not taken its withdrawal. A crash would
    /// have that change made, so nobody may see the name until the file is no longer pending.
    WithdrawalFailed,
    /// Recovery has found the file under another name.
    Moved(&'a Path),
    /// The kernel has forgotten the file, so nobody can read the file if it is unlinked.
    Forgotten,

    /// Recovery has found a file with `attr` at the path. `remade_with` is the mode with which it may have made the
    /// file.
    Reopened {
        attr: &'a Attr,
        trust: Trust,
        remade_with: Option<u16>,
        now: Instant,
    },

    Close,
    /// The file is about to be destaged, and has `attr` on its tier.
    DestageChecked {
        attr: &'a Attr,
        trust: Trust,
    },
    /// The daemon is about to change the file on the tier.
    Touching {
        now_nanos: i64,
        durably: bool,
    },
    TouchingJournaled,
    /// The writes so far are on the tier ahead of their destage, though not durably.
    WrittenAhead,
    BatchWritten {
        attr: &'a Attr,
    },
    /// A batch has failed, and whatever it did write has durably left the file with `attr`.
    BatchFailed {
        attr: &'a Attr,
    },
    /// A sweep has left the file pending with a problem, so the writes may have to wait long. `is_last` at an unmount.
    Stranded {
        is_last: bool,
    },
    /// The writes before a position are on the tier or set aside, and the journal is to be told.
    Finishing {
        done_before: Position,
    },
    /// The journal durably knows what `Finishing` said. `last` is what the destage left on the tier.
    Finished {
        done_before: Position,
        last: Option<(FileKey, Attr)>,
    },
    DestageEnded {
        problem: Option<String>,
        now: Instant,
    },
    /// The file is due, but no tier of the pool has the path in its record.
    TierMissing,
}

/// The actions on the journal are carried out in order, until one fails.
#[derive(Debug, PartialEq)]
pub enum Action {
    Append(Box<FileRecord>),
    /// Appends a record that the journal must keep, and answers with `Event::NameJournaled`.
    AppendName(Box<FileRecord>),
    /// Has the next write bring the file's record with it.
    ResendRecord,
    /// Always the last action.
    SyncJournal,
    /// Keeps everyone from using the file's name, which on the tier may not be as the journal has it.
    MarkUnreconciled,
    MarkReconciled,
    /// Frees the file's name in the registry for another file.
    ListAsUnlinked,
    /// Takes the file out of the registry, and closes it.
    Delist {
        last: Option<(FileKey, Attr)>,
    },
    /// Logs that the writes stay in the journal.
    Warn(String),
}

pub type Actions = SmallVec<[Action; 2]>;

/// The journal's part in the file's name. The record's `made` and `removed` say what has happened to the name.
struct Name {
    /// When the tier was last told to make or unlink the file.
    changed_at: Instant,
    /// Where the journal has that change, for as long as the change may not be durable on the tier.
    journaled_at: Option<Position>,
    /// The file is unlinked, and nobody can read it any more.
    is_abandoned: bool,
    is_unlink_in_doubt: bool,
}

/// When the next destage is due.
struct Schedule {
    /// When the file became pending, or its last destage ended.
    since: Instant,
    /// The file was recovered, or the RAM cache has evicted a dirty page for its sake.
    is_urgent: bool,
    /// Why the last destage failed.
    problem: Option<String>,
}

/// Once a destage has begun: whether the record's base has all that the daemon has done to the file on its tier.
#[derive(Clone, Copy, PartialEq)]
enum BaseAccuracy {
    MayLag,
    /// A power cut could take the file back to before the base.
    Current,
    Durable,
}

pub struct FileState {
    phase: Phase,
    /// What the journal is told of the file.
    record: FileRecord,
    extents: Extents,
    /// Of the last write, in nanoseconds.
    mtime: i64,
    /// Of the last `Touched`, in nanoseconds.
    ctime: i64,
    name: Name,
    schedule: Schedule,
    /// Someone may rely on the writes being durable.
    is_synced: bool,
    is_base_journaled: bool,
    base_accuracy: BaseAccuracy,
    is_touching_journaled: bool,
    was_stranded: bool,
    was_truncated: bool,
    /// The record is from before the machine last restarted.
    is_from_earlier_boot: bool,
}

impl FileState {
    /// A file that has just become pending.
    pub fn new(record: FileRecord, now: Instant) -> Self {
        Self {
            phase: Phase::Accepting,
            mtime: record.base.mtime as i64,
            ctime: i64::MIN,
            record,
            extents: Extents::default(),
            name: Name { changed_at: now, journaled_at: None, is_abandoned: false, is_unlink_in_doubt: false },
            schedule: Schedule { since: now, is_urgent: false, problem: None },
            is_synced: false,
            is_base_journaled: false,
            base_accuracy: BaseAccuracy::MayLag,
            is_touching_journaled: false,
            was_stranded: false,
            was_truncated: false,
            is_from_earlier_boot: false,
        }
    }

    /// A file that an earlier daemon has left pending.
    pub fn recovered(file: Recovered, now: Instant) -> Self {
        let mut state = Self::new(file.record, now);
        state.phase = Phase::Closed;
        state.was_truncated = file.extents.cut().is_some();
        state.extents = file.extents;
        state.mtime = file.mtime;
        state.name.journaled_at = file.name_position;
        state.schedule.is_urgent = true;
        state.is_synced = true;
        state.is_from_earlier_boot = file.is_from_earlier_boot;
        state
    }

    pub fn apply(&mut self, event: Event<'_>) -> Result<Actions, Conflict> {
        let mut actions = Actions::new();
        match event {
            Event::Written { extent, mtime, evicted_dirty_pages } => {
                self.extents.insert(extent);
                self.mtime = mtime;
                self.schedule.is_urgent |= evicted_dirty_pages;
            }
            Event::SyncRequested => self.is_synced = true,
            Event::Truncated { position, size, mtime } => {
                self.extents.truncate(position, size);
                self.mtime = mtime;
                self.was_truncated = true;
                // The truncation may be what makes the rest fit.
                self.schedule.is_urgent |= self.schedule.problem.take().is_some();
            }
            Event::BaseSynced => {
                self.record.is_unsynced = false;
                actions.extend((self.phase != Phase::Retired).then(|| Action::Append(self.record.clone().into())));
            }
            Event::BaseJournaled => self.is_base_journaled = true,
            Event::Touched { now_nanos } => self.ctime = self.ctime.max(self.in_tier_units(now_nanos)),

            Event::NameChanging { durably } => {
                actions.extend((self.phase != Phase::Retired).then(|| Action::AppendName(self.record.clone().into())));
                actions.extend(durably.then_some(Action::SyncJournal));
            }
            Event::NameJournaled(position) => self.name.journaled_at = Some(position),
            Event::UnlinkChecked { attr, trust } => {
                if attr.links != 1 || !self.is_ours(attr, trust) {
                    return Err(Conflict);
                }
                self.record.base = Base::of(attr);
            }
            Event::UnlinkIntended => {
                self.record.removed = true;
                actions.push(Action::ResendRecord);
            }
            Event::UnlinkWithdrawn => {
                self.record.removed = false;
                self.name.is_abandoned = false;
                actions.push(Action::ResendRecord);
            }
            Event::UnlinkInDoubt => {
                self.name.is_unlink_in_doubt = true;
                actions.push(Action::MarkUnreconciled);
            }
            Event::Unlinked { now } => {
                self.name.changed_at = now;
                // Whatever kept the writes from the tier no longer matters.
                self.schedule.problem = None;
                actions = smallvec![Action::MarkReconciled, Action::ListAsUnlinked];
            }
            Event::UnlinkedAgain { now } | Event::Renamed { now } => self.name.changed_at = now,
            Event::RenameIntended { to, replaced } => {
                let from = std::mem::replace(&mut self.record.path, to.into());
                self.record.renamed = Some(Renamed { from, replaced });
            }
            Event::RenameWithdrawn => {
                self.record.renamed.take().into_iter().for_each(|renamed| self.record.path = renamed.from);
                actions.push(Action::ResendRecord);
            }
            Event::WithdrawalFailed => {
                actions.extend((self.phase != Phase::Retired).then_some(Action::MarkUnreconciled))
            }
            Event::Moved(path) => self.record.path = path.into(),
            Event::Forgotten => {
                self.name.is_abandoned = self.record.removed;
                // The file may have been deleted to make room, which it keeps for as long as the daemon has it open.
                if self.name.is_abandoned && self.was_stranded {
                    self.schedule = Schedule { is_urgent: true, problem: None, ..self.schedule };
                }
            }

            Event::Reopened { attr, trust, remade_with, now } => {
                if self.is_remade(attr, remade_with) {
                    self.record.base = Base::of(attr);
                    self.end_touching();
                }
                // Recovery may just have made or renamed the file.
                self.name.changed_at = now;
                // A power cut may have given the name back to an older file, which only its number could tell apart.
                let is_in_doubt = self.may_be_dropped() && !trust.keeps_inode_numbers();
                if is_in_doubt || !self.is_ours(attr, trust) {
                    return Err(Conflict);
                }
            }

            Event::Close if self.phase == Phase::Accepting => self.phase = Phase::Closed,
            Event::Close => {}
            Event::DestageChecked { attr, trust } => return self.check(attr, trust),
            Event::Touching { now_nanos, durably } => {
                self.record.touching.get_or_insert(now_nanos.into());
                self.base_accuracy = BaseAccuracy::MayLag;
                actions.extend((!self.is_touching_journaled).then(|| Action::Append(self.record.clone().into())));
                actions.extend(durably.then_some(Action::SyncJournal));
            }
            Event::WrittenAhead => self.base_accuracy = BaseAccuracy::Current,
            Event::TouchingJournaled => self.is_touching_journaled = true,
            Event::BatchWritten { attr } => self.record.base = Base::of(attr),
            Event::BatchFailed { attr } => {
                self.record.base = Base::of(attr);
                self.base_accuracy = BaseAccuracy::Durable;
            }
            // A record at each attempt would make the journal grow for as long as the problem lasts.
            Event::Stranded { is_last } if std::mem::replace(&mut self.was_stranded, true) && !is_last => {}
            Event::Stranded { .. } => {
                let before = self.record.clone();
                self.record.is_unsynced = false;
                if self.base_accuracy == BaseAccuracy::Durable {
                    self.end_touching();
                }
                if self.record != before {
                    actions = smallvec![Action::Append(self.record.clone().into()), Action::SyncJournal];
                }
            }
            Event::Finishing { done_before } => return Ok(self.begin_finish(done_before)),
            Event::Finished { done_before, last } => {
                self.extents.drop_before(done_before);
                self.name.journaled_at = None;
                if self.extents.is_empty() {
                    self.phase = Phase::Retired;
                    self.record.done_before = Position::MAX;
                    actions.push(Action::Delist { last });
                }
            }
            Event::DestageEnded { problem, now } => {
                actions.extend(problem.clone().filter(|_| self.schedule.problem.is_none()).map(Action::Warn));
                self.schedule = Schedule { since: now, is_urgent: false, problem };
            }
            Event::TierMissing => self.schedule.problem = Some("its tier is not in the pool".into()),
        }
        Ok(actions)
    }

    fn check(&mut self, attr: &Attr, trust: Trust) -> Result<Actions, Conflict> {
        // Nobody else can reach a file that the pool has unlinked.
        let is_unlinked = self.record.removed || (self.name.is_unlink_in_doubt && attr.links == 0);
        if !is_unlinked && (attr.links == 0 || !self.is_ours(attr, trust)) {
            return Err(Conflict);
        }
        self.record.base = Base::of(attr);
        self.is_from_earlier_boot = false;
        // A tier refuses changes while an earlier one is overdue. This check is running, so the unlink can no longer
        // land.
        let keeps_name = self.name.is_unlink_in_doubt && attr.links > 0;
        Ok(keeps_name.then_some(Action::MarkReconciled).into_iter().collect())
    }

    fn begin_finish(&mut self, done_before: Position) -> Actions {
        self.record.done_before = self.record.done_before.max(done_before);
        // Any of the file's records in the journal may say that the journal answers for the file's name.
        let had_name = self.record.has_journaled_name() || self.name.journaled_at.is_some();
        self.end_touching();
        // The tier has the file's name by now, or the name is no longer the daemon's to make.
        self.record.made = None;
        self.record.renamed = None;
        let mut actions = Actions::new();
        if self.record.removed {
            actions.push(Action::Append(FileRecord { done_before: Position::MAX, ..self.record.clone() }.into()));
        } else if done_before > 0 || had_name {
            actions.push(Action::Append(self.record.clone().into()));
        }
        // Otherwise a power cut could have the writes applied again, over whatever is written through next.
        actions.push(Action::SyncJournal);
        actions
    }

    fn end_touching(&mut self) {
        self.record.touching = None;
        self.is_touching_journaled = false;
    }

    /// Whether `attr` is of a file that recovery has made with the mode `made_with`, in this attempt or an interrupted
    /// one. If another program made such a file, the file is empty, and so there is still nothing to overwrite.
    pub fn is_remade(&self, attr: &Attr, made_with: Option<u16>) -> bool {
        let is_blank = (attr.kind, attr.size, attr.links, attr.uid) == (Kind::RegularFile, 0, 1, self.record.uid);
        is_blank && made_with == Some(attr.permissions)
    }

    pub fn is_ours(&self, attr: &Attr, trust: Trust) -> bool {
        let own_work = match self.record.touching.filter(|_| self.base_accuracy == BaseAccuracy::MayLag) {
            None => OwnWork::Nothing,
            // The daemon may have written bytes that a later truncation has since cut off.
            Some(_) if self.extents.cut().is_some() => OwnWork::UpTo(u64::MAX),
            Some(_) => OwnWork::UpTo(self.size()),
        };
        is_ours(&self.record.base, own_work, attr, trust)
    }

    /// False if a file with this birth time has merely been given the inode number of an earlier, deleted file.
    pub fn was_born(&self, born: Option<Time>) -> bool {
        born.map(Time::as_nanos).zip(self.record.base.born).is_none_or(|(one, other)| one == other)
    }

    /// Whether a power cut was free to lose these writes, so that a file which does not match is no conflict.
    pub fn may_be_dropped(&self) -> bool {
        self.is_from_earlier_boot && self.record.is_unsynced
    }

    /// The most that destaging can take of the tier's space. Each extent may end in two partly filled blocks.
    pub fn room_needed(&self, has_holes: bool) -> u64 {
        let growth = if has_holes { 0 } else { self.size().saturating_sub(self.record.base.size) };
        self.extents.bytes.max(growth) + 2 * PAGE * self.extents.count()
    }

    /// Rounds a time down on a tier that keeps whole seconds. Otherwise the destage would change a time that was shown.
    pub fn in_tier_units(&self, nanos: i64) -> i64 {
        let keeps_whole_seconds = self.record.base.ctime % i128::from(NANOS_PER_SECOND) == 0;
        if keeps_whole_seconds { nanos / NANOS_PER_SECOND * NANOS_PER_SECOND } else { nanos }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn record(&self) -> &FileRecord {
        &self.record
    }

    pub fn extents(&self) -> &Extents {
        &self.extents
    }

    /// The file's size, with its pending writes.
    pub fn size(&self) -> u64 {
        self.extents.cut().map_or(self.record.base.size.max(self.extents.end()), |cut| cut.size)
    }

    pub fn mtime(&self) -> Time {
        Time::from_nanos(self.mtime.into())
    }

    /// `attr`, which is from the tier, as the pending writes make it.
    pub fn overlay(&self, attr: Attr) -> Attr {
        if !self.was_born(attr.born) {
            return attr;
        }
        let size = if self.was_truncated { self.size() } else { attr.size.max(self.size()) };
        Attr {
            size,
            blocks: attr.blocks.min(size.next_multiple_of(PAGE) / 512).max(self.extents.bytes.div_ceil(512)),
            mtime: self.mtime(),
            ctime: Time::from_nanos(self.mtime.max(self.ctime).into()),
            ..attr
        }
    }

    /// A file whose destage is failing takes no more writes, so that its writer gets the tier's error.
    pub fn accepts_writes(&self) -> bool {
        self.phase == Phase::Accepting && self.schedule.problem.is_none()
    }

    /// Whether a destage would change the file on the tier.
    pub fn has_work(&self) -> bool {
        !self.extents.is_empty() || self.record.made.is_some()
    }

    pub fn is_synced(&self) -> bool {
        self.is_synced
    }

    pub fn is_base_journaled(&self) -> bool {
        self.is_base_journaled
    }

    pub fn is_abandoned(&self) -> bool {
        self.name.is_abandoned
    }

    pub fn is_from_earlier_boot(&self) -> bool {
        self.is_from_earlier_boot
    }

    pub fn name_changed_at(&self) -> Instant {
        self.name.changed_at
    }

    pub fn problem(&self) -> Option<&str> {
        self.schedule.problem.as_deref()
    }

    /// The oldest position in the journal that the file still needs.
    pub fn oldest_needed(&self) -> Option<Position> {
        self.extents.oldest().into_iter().chain(self.name.journaled_at).min()
    }

    /// Whether a background destage should start. `is_pressed` says that the journal or the registry is short of room.
    pub fn is_due(&self, now: Instant, is_pressed: bool) -> bool {
        let is_urgent = (is_pressed || self.schedule.is_urgent) && self.schedule.problem.is_none();
        is_urgent || self.schedule.since + MAX_AGE <= now
    }
}
