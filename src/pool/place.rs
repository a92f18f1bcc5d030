//! Which tier gets a new file, and how much room the pool has.

use std::cmp::Reverse;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::state::Pool;
use crate::backend::Space;
use crate::base::TTL;
use crate::config::{Mode, Placement, matching_rules};
use crate::names::Tree;
use crate::runtime::random;
use crate::tier::TierId;

struct Candidate {
    tree: Arc<Tree>,
    /// Whether the tier is above its `min_free`, and whether it has the directory. A greater pair is better.
    rank: (bool, bool),
    available: u64,
}

/// Where a new file goes, and why.
pub struct Choice {
    pub tree: Arc<Tree>,
    /// The line of the rule that has decided, and its pattern. With `None`, the `create` policy has.
    pub rule: Option<(usize, String)>,
    /// The lines of the earlier rules that match, but have no tier that can take the file.
    pub passed_rules: Vec<usize>,
    /// False if every tier is below its `min_free`.
    pub has_room: bool,
}

/// The best tier for a new file at `path`, apart from those that have been `tried`.
pub async fn choose_tier(pool: &Pool, path: &Path, tried: &[TierId]) -> Option<Choice> {
    let (config, trees, dir) = (pool.config(), pool.trees(), path.parent().unwrap_or(path));
    let mut passed_rules = Vec::new();
    for (rule, glob) in matching_rules(&config.place, path) {
        let named = |name: &String| trees.iter().find(|tree| tree.tier.config().name == *name).cloned();
        let own: Vec<_> = rule.tiers.iter().filter_map(named).collect();
        match choose_among(&own, config.create, dir, tried).await {
            Some((tree, has_room @ true)) => {
                return Some(Choice { tree, rule: Some((rule.line, glob.text.clone())), passed_rules, has_room });
            }
            _ => passed_rules.push(rule.line),
        }
    }
    let (tree, has_room) = choose_among(&trees, config.create, dir, tried).await?;
    Some(Choice { tree, rule: None, passed_rules, has_room })
}

/// Logs each rule that `choice` has passed, unless that has been logged since the rule last placed a file.
pub(super) fn log_passed_rules(pool: &Pool, choice: &Choice) {
    if choice.rule.is_none() && choice.passed_rules.is_empty() {
        return;
    }
    let mut logged = pool.passed_rules.lock();
    logged.retain(|line| choice.rule.as_ref().is_none_or(|(used, _)| used != line));
    for line in choice.passed_rules.iter().filter(|line| logged.insert(**line)) {
        let tier = &choice.tree.tier.config().name;
        log::warn!("the tiers of the [[place]] rule at line {line} are full or away, so a new file goes to {tier}");
    }
}

/// The best of `trees` for a new entry of `dir`, and whether that tier is above its `min_free`.
async fn choose_among(
    trees: &[Arc<Tree>],
    policy: Placement,
    dir: &Path,
    tried: &[TierId],
) -> Option<(Arc<Tree>, bool)> {
    let mut candidates: Vec<Candidate> = Vec::new();
    for tree in trees {
        let config = tree.tier.config();
        if config.mode != Mode::ReadWrite || tree.tier.health.is_offline() || tried.contains(&tree.tier.id) {
            continue;
        }
        let space = tree.space.get(TTL).await.map(|(_, space)| space);
        let has_dir = match policy {
            Placement::ExistingFirst | Placement::ExistingMostFree => {
                matches!(tree.lookups.stat_thoroughly(dir).await, Ok(Some(attr)) if attr.is_dir())
            }
            _ => true,
        };
        // Some servers report no figures at all.
        let has_room = space.is_some_and(|space| space.total == 0 || space.available > config.min_free.of(space.total));
        // No later tier can beat this one, so none is asked.
        if has_room && has_dir && matches!(policy, Placement::First | Placement::ExistingFirst) {
            return Some((tree.clone(), true));
        }
        let available = space.map_or(0, |space| space.available);
        candidates.push(Candidate { tree: tree.clone(), rank: (has_room, has_dir), available });
    }
    let best @ (has_room, _) = candidates.iter().map(|candidate| candidate.rank).max()?;
    candidates.retain(|candidate| candidate.rank == best);
    let free: Vec<u64> = candidates.iter().map(|candidate| candidate.available).collect();
    let position = choose(if has_room { policy } else { Placement::MostFree }, &free, random);
    Some((candidates.swap_remove(position).tree, has_room))
}

/// An index into `free`, which is not empty. Ties go to the first.
fn choose(policy: Placement, free: &[u64], random: impl FnOnce() -> u64) -> usize {
    let position = |wanted: Option<&u64>| free.iter().position(|free| Some(free) == wanted);
    let chosen = match policy {
        Placement::First | Placement::ExistingFirst => None,
        Placement::MostFree | Placement::ExistingMostFree => position(free.iter().max()),
        Placement::LeastFree => position(free.iter().min()),
        Placement::RandomByFree => {
            // A random point in the total free space picks the tier whose share it falls in.
            let point = free.iter().map(|&free| free as f64).sum::<f64>() * (random() as f64 / u64::MAX as f64);
            let mut ends = free.iter().scan(0.0, |end, &free| {
                *end += free as f64;
                Some(*end)
            });
            ends.position(|end| point < end)
        }
    };
    chosen.unwrap_or(0)
}

/// The sum over the tiers' filesystems, each counted once. Only what a writable tier can reach is available.
pub async fn space(pool: &Pool) -> Space {
    let trees = pool.trees();
    let present = trees.iter().filter(|tree| !tree.tier.is_left_out());
    let figures = async |tree: &Arc<Tree>| {
        let (filesystem, space) = tree.space.get(Duration::ZERO).await?;
        Some((filesystem, if tree.tier.is_read_only() { Space { available: 0, ..space } } else { space }))
    };
    let mut spaces: Vec<(u64, Space)> = join_all(present.map(figures)).await.into_iter().flatten().collect();
    spaces.sort_by_key(|(filesystem, space)| (*filesystem, Reverse(space.available)));
    spaces.dedup_by_key(|(filesystem, _)| *filesystem);
    let sum = |field: fn(&Space) -> u64| spaces.iter().map(|(_, space)| field(space)).fold(0, u64::saturating_add);
    Space {
        total: sum(|space| space.total),
        free: sum(|space| space.free),
        available: sum(|space| space.available),
        files: sum(|space| space.files),
        files_free: sum(|space| space.files_free),
        longest_name: spaces
            .iter()
            .map(|(_, space)| space.longest_name)
            .filter(|&len| len > 0)
            .max()
            .unwrap_or(255)
            .min(255),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_picks_its_tier() {
        let policies = [Placement::First, Placement::MostFree, Placement::LeastFree];
        assert_eq!(policies.map(|policy| choose(policy, &[5, 9, 9, 2], random)), [0, 1, 3]);
        let (mut rng, mut picks) = (fastrand::Rng::with_seed(1), [0; 3]);
        (0..4000).for_each(|_| picks[choose(Placement::RandomByFree, &[100, 0, 300], || rng.u64(..))] += 1);
        assert!(picks[1] == 0 && (900..1100).contains(&picks[0]), "{picks:?}");
    }
}
