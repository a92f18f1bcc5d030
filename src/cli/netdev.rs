//! Which lines of fstab mount a pool's tiers, and whether the pool's own line therefore needs `_netdev`.

use std::path::{Path, PathBuf};

use crate::base::fstab::{FSTAB, Line};
use crate::base::text::shown;
use crate::config::Config;

pub fn holds_a_tier(line: &Line, config: &Config) -> bool {
    let holds = |path: &Path| {
        let start: PathBuf = path.components().take(line.point.components().count()).collect();
        let pattern = start.to_str().and_then(|start| glob::Pattern::new(start).ok());
        start == line.point
            || pattern.is_some_and(|glob| glob.matches_path(&line.point.components().collect::<PathBuf>()))
    };
    !line.is_pool() && config.tiers.iter().any(|tier| holds(&tier.path))
}

/// What is wrong, if the pool has a line in fstab that systemd would mount before one of its tiers can be.
pub fn lacks_netdev(config: &Config, lines: &[Line]) -> Option<String> {
    lines.iter().find(|line| line.is_pool() && line.point == config.mountpoint && !line.waits_for_network())?;
    let remote = lines.iter().find(|line| line.waits_for_network() && holds_a_tier(line, config))?;
    let (pool, remote) = (shown(&config.mountpoint), shown(&remote.point));
    Some(format!("at boot, {pool} would be mounted before {remote} can be; add `_netdev` to its line in {FSTAB}"))
}
