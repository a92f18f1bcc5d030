//! What a tier's index covers, and on what grounds it may be believed.

use crate::backend::Trust;
use crate::base::TTL;
use crate::config::Recheck;
use crate::runtime::Instant;
use crate::tier::Tier;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// The tier is an SSD, or nothing could keep its index true.
    Nothing,
    /// The directories that programs have listed.
    Listed,
    /// `index = true`.
    All,
}

/// The facts about a tier that its index depends on. When one changes, the index is of no use until the indexer has seen that.
#[derive(Clone, Copy, PartialEq)]
pub struct Settings {
    pub generation: u32,
    pub volume_id: Option<u64>,
    pub trust: Trust,
    pub scope: Scope,
    pub recheck: Recheck,
    /// The tier's `metadata_memory`.
    pub memory: usize,
}

impl Settings {
    pub fn of(tier: &Tier) -> Self {
        let (config, generation, trust) = (tier.config(), tier.fs.generation(), tier.fs.root_trust());
        let can_stay_true = trust.keeps_inode_numbers() && (trust.reports_changes || config.recheck == Recheck::Never);
        let scope = match (config.index, can_stay_true) {
            _ if tier.is_ssd() => Scope::Nothing,
            (true, _) => Scope::All,
            (false, true) => Scope::Listed,
            (false, false) => Scope::Nothing,
        };
        Self {
            generation,
            volume_id: tier.fs.volume_id(),
            trust,
            scope,
            recheck: config.recheck,
            memory: config.metadata_memory as usize,
        }
    }

    pub fn never_rechecks(&self) -> bool {
        self.recheck == Recheck::Never
    }

    /// Whether a file that nothing uses keeps its inode number.
    pub fn has_steady_numbers(&self) -> bool {
        self.trust.keeps_inode_numbers() || self.trust.is_numbered_by_path
    }
}

/// Why a directory's record is taken to be right, apart from the changes that are known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Basis {
    /// The directory has no record, or one that may lack changes that the pool itself has made.
    Unverified,
    /// The same, after an attempt to read the directory.
    Skipped,
    /// The record was right when the volume was last in the pool.
    Earlier,
    /// The same, for a tier that only the pool changes.
    Promised,
    /// The directory was read at this time, with no watch.
    Read(Instant),
    /// The directory, and each above it, has been watched since it was read.
    Watched,
}

/// What an answer is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Reading,
    /// A change, which must act on what the tier really has.
    Changing,
    /// Browsing an optional tier that is away.
    Browsing,
    /// Telling whether the tier has said anything newer than a pin's record.
    LastSeen,
}

impl Basis {
    pub fn needs_scan(self) -> bool {
        matches!(self, Self::Unverified | Self::Earlier)
    }

    /// Whether the record has every change that the pool has made or seen, apart from those in `Changes`.
    pub fn is_in_step(self) -> bool {
        !matches!(self, Self::Unverified | Self::Skipped)
    }

    pub fn serves(self, purpose: Purpose, settings: &Settings) -> bool {
        let lifetime = settings.recheck.lifetime();
        match (purpose, self) {
            (Purpose::Browsing, _) | (_, Self::Watched) => true,
            (Purpose::Changing, _) | (_, Self::Unverified | Self::Skipped | Self::Earlier) => false,
            (Purpose::LastSeen, _) | (_, Self::Promised) => true,
            // Grants rely on a local tier's answers having a watch behind them.
            (Purpose::Reading, Self::Read(at)) => {
                settings.never_rechecks() || (settings.trust.is_remote && lifetime > TTL && at.elapsed() < lifetime)
            }
        }
    }
}
