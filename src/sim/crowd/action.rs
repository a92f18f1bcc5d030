//! What one of several programs may do.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::base::PAGE;
use crate::sim::kernel::Way;
use crate::sim::script::Pick;

/// The names of files that a run uses. A further one is of a symlink.
pub const NAMES: [&str; 3] = ["a", "b", "c"];
pub const MAX_OFFSET: u64 = 5 * PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    Read,
    ReadWrite,
    Append,
}

/// A program has at most one descriptor. An action that needs one opens the first name if there is none.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Action {
    Open(Pick, Mode),
    Close,
    Read {
        way: Way,
        at: u64,
        len: u64,
    },
    Write {
        way: Way,
        at: u64,
        len: u64,
    },
    Truncate(u64),
    Fstat,
    /// Gives the open file a new group.
    Fchown,
    /// Gives a file a new group by its name.
    Chown(Pick),
    Link(Pick, Pick),
    Rename(Pick, Pick),
    Unlink(Pick),
    /// Makes the symlink anew, with another target.
    Symlink,
    ReadLink,
    List,
    DropCaches,
    WaitMillis(u64),
    Outside(Pick, Outside),
}

/// What another program does to a file on its tier.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Outside {
    Write {
        at: u64,
        len: u64,
    },
    /// Writes over the file's start, and puts the mtime back.
    WriteKeepingMtime,
    Append(u64),
    /// Appends while a program appends through the pool.
    AppendBesidePool(u64),
    /// Renames a new file over the name.
    Replace,
    Rename(Pick),
    Link(Pick),
    Symlink,
}

/// Each action comes with the number of its program.
pub fn random_actions(rng: &mut Rng, has_outside_changes: bool) -> Vec<(u8, Action)> {
    // Each run has only some kinds of action, so that no kind always hides what another would show.
    let kinds: Vec<u8> =
        (0..24).filter(|kind| *kind < 6 || (rng.bool() && (*kind < 16 || has_outside_changes))).collect();
    let (programs, names) = (rng.u8(2..5), rng.usize(1..=NAMES.len()));
    (0..rng.usize(30..150)).map(|_| (rng.u8(..programs), action(rng, &kinds, names))).collect()
}

fn action(rng: &mut Rng, kinds: &[u8], names: usize) -> Action {
    let (name, other) = (Pick(rng.usize(..names)), Pick(rng.usize(..NAMES.len())));
    let unit = if rng.bool() { PAGE } else { 1 };
    let (at, len) = (rng.u64(..MAX_OFFSET) / unit * unit, rng.u64(1..2 * PAGE).next_multiple_of(unit));
    let way = *rng.choice(&[Way::Plain, Way::Plain, Way::Mapped, Way::Direct]).unwrap();
    let outside = |change: Outside| Action::Outside(name, change);
    match rng.choice(kinds).unwrap() {
        0 => Action::Open(name, *rng.choice(&[Mode::Read, Mode::Read, Mode::ReadWrite]).unwrap()),
        1 => Action::Read { way, at: 0, len: 16 * PAGE },
        2 | 3 => Action::Read { way, at, len },
        4 => Action::Write { way: Way::Plain, at, len },
        5 => Action::WaitMillis(*rng.choice(&[0, 0, 1, 1, 20, 150, 1100, 3600, 11_000]).unwrap()),
        6 => Action::Write { way, at, len },
        7 => Action::Open(name, Mode::Append),
        8 => Action::Truncate(at),
        9 => Action::Fstat,
        10 => {
            if rng.bool() {
                Action::Fchown
            } else {
                Action::Chown(name)
            }
        }
        11 => Action::Link(name, other),
        12 => {
            if rng.u8(..4) == 0 {
                Action::Unlink(other)
            } else {
                Action::Rename(name, other)
            }
        }
        13 => {
            if rng.u8(..3) == 0 {
                Action::Symlink
            } else {
                Action::ReadLink
            }
        }
        14 => Action::List,
        15 => {
            if rng.bool() {
                Action::Close
            } else {
                Action::DropCaches
            }
        }
        16 => outside(Outside::Write { at, len }),
        17 => outside(Outside::WriteKeepingMtime),
        18 => outside(Outside::Append(len)),
        19 => outside(Outside::AppendBesidePool(len)),
        20 => outside(Outside::Replace),
        21 => outside(Outside::Rename(other)),
        22 => outside(Outside::Link(other)),
        _ => outside(Outside::Symlink),
    }
}
