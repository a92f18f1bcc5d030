//! Naming the state of a directory's copies, so that an open can tell whether the kernel's listing is still right.

use std::path::Path;
use std::time::Duration;

use crate::backend::{Attr, Spelling, Version};
use crate::base::TTL;
use crate::base::hash::stable_hash;
use crate::config::Recheck;
use crate::names::{Age, Cached, Tree};
use crate::runtime::wall_clock;
use crate::tier::{Tier, TierId};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
pub struct ListingVersion {
    /// Which tiers have a copy, a bit for each.
    tiers: u64,
    /// A hash of each copy's number and `Version`.
    copies: u64,
}

fn tier_bit(tier: TierId) -> u64 {
    1 << (tier.0 % 64)
}

impl ListingVersion {
    /// `None` if a tier cannot say at once, or if its copy could change and keep the same times.
    pub fn of(trees: &[Arc<Tree>], path: &Path) -> Option<Self> {
        let mut version = Self { tiers: 0, copies: 0 };
        for tree in trees {
            let attr = match tree.lookups.peek_dir(path) {
                Cached::Absent { age: Age::Fresh, .. } => continue,
                Cached::Present { attr: Some(attr), age: Age::Fresh, .. } if times_prove_listing(tree, &attr) => attr,
                _ => return None,
            };
            let words = [version.copies, attr.inode.number, Version::of(&attr).times];
            version.copies = stable_hash(&[words.map(u64::to_le_bytes).as_flattened()]);
            version.tiers |= tier_bit(tree.tier.id);
        }
        Some(version)
    }

    /// Whether exactly these `tiers` have a copy.
    pub fn is_on(self, tiers: &[TierId]) -> bool {
        self.tiers == tiers.iter().fold(0, |bits, tier| bits | tier_bit(*tier))
    }
}

/// Whether the tier's listing of the directory with `attr` is of that version, and any later one will have other times.
fn times_prove_listing(tree: &Tree, attr: &Attr) -> bool {
    let (tier, recheck) = (&tree.tier, tree.tier.recheck());
    // The table of names may have a listing that is older than the attributes, by up to its lifetime.
    let min_age = if tier.is_ssd() { TTL } else { recheck.lifetime() } + tier.fs.trust_of(attr.inode).tick;
    !tier.health.is_offline()
        && (recheck == Recheck::Never || (is_watchable(tier) && time_since_change(attr) > min_age))
}

/// Whether watches report each change to the tier under the name that the pool shows, and its owner wants them to.
pub fn is_watchable(tier: &Tier) -> bool {
    let trust = tier.fs.root_trust();
    let reports_all = trust.reports_changes && trust.spelling == Spelling::Exact && !tier.fs.has_remote_part();
    reports_all && !tier.health.is_offline() && tier.recheck() != Recheck::Never
}

pub fn time_since_change(attr: &Attr) -> Duration {
    Duration::from_nanos((i128::from(wall_clock()) - attr.ctime.as_nanos()).unsigned_abs() as u64)
}
