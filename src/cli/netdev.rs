//! Which lines of fstab mount a pool's tiers, and whether the pool's own line therefore needs `_netdev`.

use std::path::{Path, PathBuf};

use crate::base::fstab::{FSTAB, Line};
use crate::base::text::shown;
use crate::config::Config;

/// Whether `line` mounts a filesystem, other than a pool, on or above the path of one of the config's tiers.
pub fn holds_a_tier(line: &Line, config: &Config) -> bool {
    !line.is_pool() && config.tiers.iter().any(|tier| is_at_or_under(&tier.path, &line.point))
}

/// Whether `tier_path`, which may be a glob, can lie at or under `mountpoint`.
fn is_at_or_under(tier_path: &Path, mountpoint: &Path) -> bool {
    // This drops a trailing slash, which a glob would not match.
    let mountpoint: PathBuf = mountpoint.components().collect();
    let prefix: PathBuf = tier_path.components().take(mountpoint.components().count()).collect();
    let pattern = prefix.to_str().and_then(|prefix| glob::Pattern::new(prefix).ok());
    prefix == mountpoint || pattern.is_some_and(|pattern| pattern.matches_path(&mountpoint))
}

/// A warning, if the pool has a tier on a network mount but its own line of fstab does not wait for the network.
pub fn lacks_netdev(config: &Config, lines: &[Line]) -> Option<String> {
    let mounts_before_network =
        lines.iter().any(|line| line.is_pool() && line.point == config.mountpoint && !line.waits_for_network());
    if !mounts_before_network {
        return None;
    }
    let remote = lines.iter().find(|line| line.waits_for_network() && holds_a_tier(line, config))?;
    let pool = shown(&config.mountpoint);
    let remote = shown(&remote.point);
    Some(format!("at boot, {pool} would be mounted before {remote} can be; add `_netdev` to its line in {FSTAB}"))
}
