//! What a seed makes of a run: the pool's layout, and the list of steps.
//!
//! A step names its files and tiers by arbitrary numbers, which the run maps to whatever exists by then. So any step
//! can be left out of a list, and the rest still make sense.

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::crowd::{Action, random_actions};
use super::events::{Kind, Kinds};
use super::layout::Layout;
use super::machine::Fault;
use super::model::MAX_CELLS;

/// All that decides a run. A seed stops meaning the same once the code here changes, but a stored script does not.
#[derive(Clone, Serialize, Deserialize)]
pub struct Script {
    /// What a stored script has once shown.
    pub fault: String,
    /// Chooses the order in which background work runs.
    pub seed: u64,
    /// For `Kinds::with`.
    pub events: String,
    pub layout: Layout,
    pub steps: Vec<Step>,
}

impl Script {
    pub fn random(seed: u64, events: &str) -> Self {
        let kinds = Kinds::default().with(events);
        let mut layout = Layout::random(seed, &kinds);
        let steps = if seed % 2 == 1 && kinds.has(Kind::Crowd) {
            let rng = &mut Rng::with_seed(!seed);
            layout.has_passthrough = rng.bool();
            let has_outside_changes = rng.u8(..3) > 0 && kinds.has(Kind::OutsideChange);
            let tier = Step::CrowdOn(pick(rng), rng.bool());
            [tier]
                .into_iter()
                .chain(
                    random_actions(rng, has_outside_changes)
                        .into_iter()
                        .map(|(program, action)| Step::Action(program, action)),
                )
                .collect()
        } else {
            steps(seed, &kinds)
        };
        Self { fault: String::new(), seed, events: events.into(), layout, steps }
    }
}

/// Chooses one of however many things there are.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pick(pub usize);

impl Pick {
    pub fn among<T: Clone>(self, choices: &[T]) -> Option<T> {
        choices.get(self.0.checked_rem(choices.len())?).cloned()
    }

    /// A toss of a coin, which has nothing to do with what `among` chooses from a few things.
    pub fn is_heads(self) -> bool {
        (self.0 / 60).is_multiple_of(2)
    }
}

/// Something to do with an open file. Offsets and lengths are in cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Access {
    Write { at: u64, len: u64 },
    Read { at: u64, len: u64 },
    Truncate(u64),
    PunchHole { at: u64, len: u64 },
    Sync,
    Stat,
}

/// What a program does through the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Makes a file, uses it, and closes it. With `syncs_dir`, it then makes the name durable.
    Create {
        path: Pick,
        accesses: Vec<Access>,
        syncs_dir: bool,
    },
    /// Opens a file, uses it, and closes it.
    Use {
        file: Pick,
        accesses: Vec<Access>,
    },
    /// The same, with `O_TRUNC`.
    Overwrite {
        file: Pick,
        accesses: Vec<Access>,
    },
    KeepOpen(Pick),
    UseOpen {
        handle: Pick,
        accesses: Vec<Access>,
    },
    Close(Pick),
    /// Looks a path up, and reads or lists what is there.
    Inspect(Pick),
    /// Lists every directory, and reads every file, in the order of their names.
    Walk,
    Touch(Pick),
    Link {
        file: Pick,
        to: Pick,
    },
    Unlink(Pick),
    Rename {
        file: Pick,
        to: Pick,
    },
    /// Renames a file to a backup name, writes a new file under the old name, and deletes the backup.
    Save {
        file: Pick,
        backup: Pick,
    },
    /// Writes and syncs a new file under a spare name, and renames it over the old one.
    SaveByRename {
        file: Pick,
        spare: Pick,
    },
    Mkdir(Pick),
    Rmdir(Pick),
    RenameDir(Pick),
    SyncDir(Pick),
    Warm(Pick),
    Pin(Pick),
    PinDir(Pick),
    Unpin(Pick),
    Flush,
    DropCaches,
    Wait(Duration),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum OutsideChange {
    /// Writes new bytes over a file, keeping its size.
    Rewrite,
    Replace,
    Delete,
    Rename,
    Snapshot,
}

/// What happens to the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Accident {
    /// The fault strikes now, or after a number of calls to the disks.
    Fault {
        fault: Fault,
        disk: Pick,
        after_calls: Option<u32>,
    },
    Fill {
        disk: Pick,
        free_pages: u64,
    },
    /// Ends all trouble, and checks the whole pool.
    Heal,
    /// Unmounts cleanly, and mounts again.
    Restart,
    /// A reload that switches a tier's write-back, and changes the cache's size.
    Reconfigure(Pick),
    /// One reload takes a tier out, and another puts it back.
    RemoveTier(Pick),
    /// A tier stalls during a flush, and the daemon is killed before the stuck call lands.
    KillDuringStall(Pick),
    SwapDisk(Pick),
    MoveDisk(Pick),
    Outside {
        change: OutsideChange,
        file: Pick,
        to: Pick,
    },
    /// The pool is unmounted or its daemon killed, a file is rewritten, replaced or deleted, and the pool is mounted again.
    ChangeWhileDown {
        file: Pick,
        how: Pick,
    },
    DamageIndex {
        file: Pick,
        how: Pick,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    Operation(Operation),
    Accident(Accident),
    /// The first step of a run that has only actions: the tier of its files, and whether those are old by its start.
    CrowdOn(Pick, bool),
    /// What the program with this number does next. The programs run at once.
    Action(u8, Action),
}

fn steps(seed: u64, kinds: &Kinds) -> Vec<Step> {
    let rng = &mut Rng::with_seed(!seed);
    // Each run has only some kinds of accident, so that no kind always cuts short what another is building up.
    let accidents: Vec<u8> = (0..17).filter(|_| rng.bool()).collect();
    let mut steps = Vec::new();
    for _ in 0..rng.usize(40..160) {
        match rng.choice(&accidents).filter(|_| rng.u8(..6) == 0) {
            Some(&number) => steps.extend(accident(rng, number, kinds).map(Step::Accident)),
            None if rng.u8(..25) == 0 => steps.push(Step::Accident(Accident::Heal)),
            None => steps.push(Step::Operation(operation(rng))),
        }
    }
    // These are drawn last, so that switching them off leaves a seed's other steps as they are.
    for _ in 0..rng.usize(..4) {
        let (file, how, position) = (pick(rng), pick(rng), rng.usize(..steps.len()));
        let (kind, accident) = match rng.bool() {
            true => (Kind::ChangeWhileDown, Accident::ChangeWhileDown { file, how }),
            false => (Kind::IndexDamage, Accident::DamageIndex { file, how }),
        };
        if kinds.has(kind) {
            steps.insert(position, Step::Accident(accident));
        }
    }
    steps
}

fn pick(rng: &mut Rng) -> Pick {
    Pick(rng.usize(..1000))
}

fn accesses(rng: &mut Rng) -> Vec<Access> {
    let access = |rng: &mut Rng| {
        // Most accesses crowd into a file's first pages. Some span segments.
        let span = if rng.u8(..6) == 0 { MAX_CELLS / 2 } else { 8 };
        let (at, len) = (rng.u64(..span), rng.u64(1..span));
        match rng.u8(..20) {
            0..8 => Access::Write { at, len },
            8..12 => Access::Read { at, len },
            12..16 => Access::Sync,
            16 => Access::Truncate(at),
            17 => Access::PunchHole { at, len },
            _ => Access::Stat,
        }
    };
    (0..rng.usize(1..5)).map(|_| access(rng)).collect()
}

fn operation(rng: &mut Rng) -> Operation {
    let (first, second) = (pick(rng), pick(rng));
    match rng.u8(..100) {
        0..14 => Operation::Create { path: first, accesses: accesses(rng), syncs_dir: rng.bool() },
        14..18 => Operation::Overwrite { file: first, accesses: accesses(rng) },
        18..34 => Operation::Use { file: first, accesses: accesses(rng) },
        34..37 => Operation::KeepOpen(first),
        37..45 => Operation::UseOpen { handle: first, accesses: accesses(rng) },
        45..48 => Operation::Close(first),
        48..52 => Operation::Inspect(first),
        52..54 => Operation::Walk,
        54..57 => Operation::SaveByRename { file: first, spare: second },
        57 => Operation::PinDir(first),
        58..60 => Operation::Touch(first),
        60..62 => Operation::Link { file: first, to: second },
        62..67 => Operation::Unlink(first),
        67..72 => Operation::Rename { file: first, to: second },
        72..74 => Operation::Save { file: first, backup: second },
        74..77 => Operation::Mkdir(first),
        77..79 => Operation::Rmdir(first),
        79..81 => Operation::RenameDir(first),
        81..86 => Operation::SyncDir(first),
        86..88 => Operation::Warm(first),
        88..90 => Operation::Pin(first),
        90 => Operation::Unpin(first),
        91..94 => Operation::Flush,
        94..96 => Operation::DropCaches,
        _ => Operation::Wait(Duration::from_millis(*rng.choice(&[5, 300, 1100, 3000, 5200, 17_000]).unwrap())),
    }
}

/// `None` if the accident with this `number` is of a kind that is off.
fn accident(rng: &mut Rng, number: u8, kinds: &Kinds) -> Option<Accident> {
    let (disk, to, calls) = (pick(rng), pick(rng), *rng.choice(&[3, 10, 40]).unwrap());
    let after_calls = (rng.u8(..3) > 0).then(|| rng.u32(..calls));
    let fault = |fault: Fault| Accident::Fault { fault, disk, after_calls };
    let outside = |change: OutsideChange| Accident::Outside { change, file: disk, to };
    let (kind, accident) = match number {
        0 => (Kind::Kill, fault(Fault::Kill)),
        1 => (Kind::Kill, Accident::Restart),
        2 | 3 => (Kind::PowerCut, fault(Fault::PowerCut)),
        4 => (Kind::Hang, fault(Fault::Hang)),
        5 => (Kind::IoError, Accident::Fault { fault: Fault::Error, disk, after_calls: after_calls.or(Some(0)) }),
        6 => (Kind::Unmount, fault(Fault::Unmount)),
        7 => (Kind::FullDisk, Accident::Fill { disk, free_pages: rng.u64(..8) }),
        8 => (Kind::Reload, Accident::Reconfigure(disk)),
        9 => (Kind::Reload, Accident::RemoveTier(disk)),
        10 => (Kind::OutsideChange, fault(Fault::Noise)),
        11 => (Kind::OutsideChange, outside(OutsideChange::Rewrite)),
        12 => {
            let changes = [OutsideChange::Replace, OutsideChange::Delete, OutsideChange::Rename];
            (Kind::OutsideChange, outside(rng.choice(changes).unwrap()))
        }
        13 => (Kind::OutsideSnapshot, outside(OutsideChange::Snapshot)),
        14 => (Kind::SwappedDisk, Accident::SwapDisk(disk)),
        15 => (Kind::KillDuringStall, Accident::KillDuringStall(disk)),
        _ => (Kind::MovedDisk, Accident::MoveDisk(disk)),
    };
    kinds.has(kind).then_some(accident)
}
