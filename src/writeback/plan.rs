//! The order of the steps in one destage of one file: an outcome goes in, and the next step comes out. No I/O.
//!
//! ```text
//! a file with a name:   Open → Write → SyncName (if the file is new) → Finish
//! an unlinked file:     UnlinkAgain → SyncName → Write (if someone can read the file) → Finish
//! after a conflict:     SyncName (if the file is new) → SetAside → Finish
//! ```

use super::journal::{Changes, Position};
use super::state::{Conflict, Event, FileState, Phase};
use crate::base::{Errno, Error, Result, errno};

/// Why a step did not succeed.
#[derive(Debug)]
pub enum Failure {
    Conflict,
    Error(Error),
}

impl From<Conflict> for Failure {
    fn from(_: Conflict) -> Self {
        Self::Conflict
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub enum Step {
    /// Makes sure that the tier lacks the name of a file that the journal has as unlinked. If the tier forbids the
    /// unlink, this step withdraws it.
    UnlinkAgain,
    /// Opens the file on its tier, unless the file is open on the tier's current mount.
    Open,
    /// Writes `changes` to the tier, and then sets the mtime.
    Write {
        changes: Changes,
        durably: bool,
    },
    /// Makes the file's creation or unlinking durable on the tier. With `stop_journaling_dir`, the directory's next
    /// new files are left to the tier.
    SyncName {
        stop_journaling_dir: bool,
    },
    /// Saves `changes` beside the journal, since they cannot be applied.
    SetAside {
        changes: Changes,
    },
    /// Tells the journal that the writes before a position are dealt with.
    Finish {
        done_before: Position,
    },
    End(Result<()>),
}

/// The step that is being carried out.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Unlinking,
    SyncingUnlink,
    Opening,
    Writing,
    /// The last step before `Finish`.
    Concluding,
    Finishing,
    /// Syncing a new file's name after a conflict.
    PreparingToSetAside,
}

pub struct Plan {
    stage: Stage,
    /// Whether a barrier is waiting for this destage.
    is_for_barrier: bool,
    has_conflict: bool,
    /// Where in the journal the newest write of this destage ends.
    done_before: Position,
}

impl Plan {
    /// `None` if the file is no longer pending. The caller holds the file's destage lock until `Step::End`.
    pub fn start(file: &mut FileState, is_for_barrier: bool) -> Option<(Self, Step)> {
        if file.phase() == Phase::Retired {
            return None;
        }
        let is_unlinked = file.record().removed;
        if is_unlinked {
            close(file);
        }
        let (stage, step) =
            if is_unlinked { (Stage::Unlinking, Step::UnlinkAgain) } else { (Stage::Opening, Step::Open) };
        Some((Self { stage, is_for_barrier, has_conflict: false, done_before: 0 }, step))
    }

    /// The step after the one that has ended with `outcome`. `is_open` says whether the daemon has the file open.
    pub fn next(&mut self, file: &mut FileState, is_open: bool, outcome: Result<(), Failure>) -> Step {
        match outcome {
            Ok(()) => self.advance(file, is_open),
            // A file that is too large for its tier will never fit, so its writes are set aside too.
            Err(Failure::Conflict | Failure::Error(errno!(FBIG))) if !self.has_conflict => {
                self.has_conflict = true;
                self.stage = Stage::PreparingToSetAside;
                match file.record().made {
                    Some(_) => Step::SyncName { stop_journaling_dir: false },
                    None => self.advance(file, is_open),
                }
            }
            Err(failure) => Step::End(Err(failure.into_error())),
        }
    }

    fn advance(&mut self, file: &mut FileState, is_open: bool) -> Step {
        let (stage, step) = match self.stage {
            Stage::Unlinking if file.record().removed => {
                (Stage::SyncingUnlink, Step::SyncName { stop_journaling_dir: false })
            }
            Stage::Unlinking => (Stage::Opening, Step::Open),
            // An unlinked file's writes matter only to programs that have the file open.
            Stage::SyncingUnlink => match self.take_changes(file) {
                changes if is_open && !file.is_abandoned() => {
                    (Stage::Concluding, Step::Write { changes, durably: false })
                }
                _ => self.finish(),
            },
            Stage::Opening => {
                // At a barrier, writes that nobody has synced need be no more durable than if they had been written
                // through.
                let durably = file.is_synced() || !self.is_for_barrier;
                (Stage::Writing, Step::Write { changes: self.take_changes(file), durably })
            }
            // A program that goes on to change each of its new files must not wait for this sync each time.
            Stage::Writing if file.record().made.is_some() => {
                (Stage::Concluding, Step::SyncName { stop_journaling_dir: self.is_for_barrier })
            }
            Stage::PreparingToSetAside => {
                close(file);
                match self.take_changes(file) {
                    changes if changes.end == 0 || file.may_be_dropped() => self.finish(),
                    changes => (Stage::Concluding, Step::SetAside { changes }),
                }
            }
            Stage::Writing | Stage::Concluding => self.finish(),
            Stage::Finishing => (Stage::Finishing, Step::End(Ok(()))),
        };
        self.stage = stage;
        step
    }

    fn finish(&self) -> (Stage, Step) {
        (Stage::Finishing, Step::Finish { done_before: self.done_before })
    }

    /// The changes that this destage deals with. Later ones stay pending.
    fn take_changes(&mut self, file: &FileState) -> Changes {
        let changes = file.extents().changes();
        self.done_before = changes.end;
        changes
    }
}

fn close(file: &mut FileState) {
    // `Close` has no actions, and cannot conflict.
    let _ = file.apply(Event::Close);
}

impl Failure {
    pub fn into_error(self) -> Error {
        match self {
            Self::Conflict => Error::because(Errno::IO, "the file was changed outside the pool"),
            Self::Error(error) => error,
        }
    }
}
