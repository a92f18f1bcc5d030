//! The kinds of event and of disk that a random run may have, each of which can be switched on or off by name.

use std::collections::BTreeSet;

macro_rules! kinds {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind { $($(#[$doc])* $variant,)+ }

        const NAMES: &[(Kind, &str)] = &[$((Kind::$variant, $name),)+];
    };
}

kinds! {
    Kill = "kill",
    PowerCut = "power-cut",
    /// A disk stops answering, and its calls land after their deadlines.
    Hang = "hang",
    IoError = "io-error",
    FullDisk = "full-disk",
    Unmount = "unmount",
    Reload = "reload",
    /// Another program writes, replaces, deletes or renames a file on a tier.
    OutsideChange = "outside-change",

    /// Another disk is mounted in a tier's place for a while.
    SwappedDisk = "swapped-disk",
    /// A tier's disk is mounted elsewhere after a kill, and the config is edited to match.
    MovedDisk = "moved-disk",
    /// A reload takes a tier out of the pool while writes may be pending.
    TierRemovedWhilePending = "tier-removed-while-pending",
    /// Another program links a file, or gives it the owner that it has, while writes may be pending.
    OutsideSnapshot = "outside-snapshot",
    /// The daemon dies while a call is stuck on a disk, or soon afterwards.
    KillDuringStall = "kill-during-stall",
    /// A full tier stays full, so every write that was acknowledged must already fit.
    TierStaysFull = "tier-stays-full",
    /// The daemon restarts before the kernel has written out what the last daemon changed.
    QuickRestart = "quick-restart",
    /// A tier goes away before the pins have been brought up to date.
    AwayWithStalePins = "away-with-stale-pins",
    /// A pinned file is saved as an editor saves it, and must still be pinned afterwards.
    EditorSave = "editor-save",
    /// A name is used while the kernel still has it cached from before an outside rename.
    OutsideRenameWithinTtl = "outside-rename-within-ttl",
    /// A tier ignores letter case.
    FoldedCase = "folded-case",
    /// A tier's inode numbers follow the files' names.
    NumbersFollowName = "numbers-follow-name",
    /// A tier's clock ticks every 4 ms, though the kernel has fine timestamps.
    CoarseClock = "coarse-clock",
    /// A tier has `index = true`.
    Index = "index",
    /// Such a tier also has `recheck = "never"`, and its owner runs `tierfs rescan` after changing it.
    NeverRechecks = "never-rechecks",
    /// A stored index is overwritten in part, cut short or deleted.
    IndexDamage = "index-damage",
    /// Another program changes a file while no daemon runs.
    ChangeWhileDown = "change-while-down",
    /// Placement rules send some names to the last tier.
    PlaceRules = "place-rules",
/// Every other run has several programs at once, which use the kernel's caches, in place of accidents.
Crowd = "crowd",
}

/// The kinds that are on.
#[derive(Clone)]
pub struct Kinds(BTreeSet<Kind>);

impl Default for Kinds {
    fn default() -> Self {
        Self(NAMES.iter().map(|(kind, _)| *kind).collect())
    }
}

impl Kinds {
    pub fn has(&self, kind: Kind) -> bool {
        self.0.contains(&kind)
    }

    /// Applies a list such as `-all,kill`, in which a minus switches a kind off, and `all` names every kind.
    pub fn with(mut self, list: &str) -> Self {
        for word in list.split(',').map(str::trim).filter(|word| !word.is_empty()) {
            let name = word.trim_start_matches('-');
            let named: Vec<Kind> =
                NAMES.iter().filter(|(_, other)| [*other, "all"].contains(&name)).map(|(kind, _)| *kind).collect();
            let known: Vec<&str> = NAMES.iter().map(|(_, name)| *name).collect();
            assert!(!named.is_empty(), "there is no kind of event called {name}; there are: {}", known.join(", "));
            self.0.retain(|kind| !named.contains(kind));
            self.0.extend(named.iter().filter(|_| name == word));
        }
        self
    }
}
