//! Which tier gets a new file, and how much room there is.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Pool;
use crate::base::TTL;
use crate::config::{Mode, Placement};
use crate::tier::{Space, Tier};

impl Pool {
    /// The best tier for a new entry of `dir` that is not among `tried`.
    pub(super) async fn place(&self, dir: &Path, tried: &[usize]) -> Option<Arc<Tier>> {
        let policy = self.config().create;
        let tiers = self.tiers();
        let open = |tier: &&Arc<Tier>| tier.config().mode == Mode::ReadWrite && !tier.is_offline();
        let mut candidates: Vec<Candidate> = Vec::new();
        for tier in tiers.iter().filter(open).filter(|tier| !tried.contains(&tier.id)) {
            let space = tier.space(TTL).await;
            let holds_dir = match policy {
                Placement::ExistingFirst | Placement::ExistingMostFree => {
                    matches!(tier.stat_thoroughly(dir).await, Ok(Some(attr)) if attr.is_dir())
                }
                _ => true,
            };
            let has_room = space.is_some_and(|space| {
                // Some servers report no figures at all.
                space.total == 0 || space.available > tier.config().min_free.of(space.total)
            });
            // No later tier can beat this one, so none is asked.
            if has_room && holds_dir && matches!(policy, Placement::First | Placement::ExistingFirst) {
                return Some(tier.clone());
            }
            let available = space.map_or(0, |space| space.available);
            candidates.push(Candidate { tier: tier.clone(), standing: (has_room, holds_dir), available });
        }
        let best = candidates.iter().map(|candidate| candidate.standing).max()?;
        candidates.retain(|candidate| candidate.standing == best);
        let free: Vec<u64> = candidates.iter().map(|candidate| candidate.available).collect();
        Some(candidates.swap_remove(choose(if best.0 { policy } else { Placement::MostFree }, &free)).tier)
    }

    /// The sum over the tiers' filesystems, each counted once.
    pub async fn space(&self) -> Space {
        let tiers = self.tiers();
        let present = tiers.iter().filter(|tier| !tier.is_left_out());
        let mut spaces: Vec<Space> =
            join_all(present.map(|tier| tier.space(Duration::ZERO))).await.into_iter().flatten().collect();
        spaces.sort_by_key(|space| space.filesystem);
        spaces.dedup_by_key(|space| space.filesystem);
        let sum = |field: fn(&Space) -> u64| spaces.iter().map(field).fold(0, u64::saturating_add);
        Space {
            filesystem: 0,
            total: sum(|space| space.total),
            free: sum(|space| space.free),
            available: sum(|space| space.available),
            files: sum(|space| space.files),
            files_free: sum(|space| space.files_free),
            longest_name: spaces.iter().map(|space| space.longest_name).filter(|&n| n > 0).fold(255, u64::min),
        }
    }
}

struct Candidate {
    tier: Arc<Tier>,
    /// Whether it is above its `min_free`, and whether it has the directory.
    standing: (bool, bool),
    available: u64,
}

/// An index into `free`, which is not empty. Ties go to the first.
fn choose(policy: Placement, free: &[u64]) -> usize {
    let position = |wanted: Option<&u64>| free.iter().position(|free| Some(free) == wanted);
    match policy {
        Placement::First | Placement::ExistingFirst => None,
        Placement::MostFree | Placement::ExistingMostFree => position(free.iter().max()),
        Placement::LeastFree => position(free.iter().min()),
        Placement::RandomByFree => {
            let mut left = fastrand::u128(..free.iter().map(|&free| u128::from(free)).sum::<u128>().max(1));
            free.iter().position(|&free| left.checked_sub(free.into()).map(|rest| left = rest).is_none())
        }
    }
    .unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_picks_its_tier() {
        let policies = [Placement::First, Placement::MostFree, Placement::LeastFree];
        assert_eq!(policies.map(|policy| choose(policy, &[5, 9, 9, 2])), [0, 1, 3]);
        fastrand::seed(1);
        let mut picks = [0; 3];
        (0..4000).for_each(|_| picks[choose(Placement::RandomByFree, &[100, 0, 300])] += 1);
        assert!(picks[1] == 0 && (900..1100).contains(&picks[0]), "{picks:?}");
    }
}
