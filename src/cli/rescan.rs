//! `tierfs rescan`

use std::path::{Path, PathBuf};

use super::file_list::resolve_as_far_as_possible;
use super::output::{Outcome, print};
use crate::base::mounts::MountTable;
use crate::base::text::{cause, shown, unshown};
use crate::control::Client;

#[derive(clap::Args)]
pub struct Arguments {
    /// Files or directories that were changed outside the pool, by their paths in the pool or on their tier
    #[arg(required = true)]
    paths: Vec<PathBuf>,
}

/// Has the pools forget what they know of each path and all beneath it.
pub fn run(arguments: &Arguments) -> Outcome {
    for given in &arguments.paths {
        let path = resolve_as_far_as_possible(given).map_err(|error| format!("{}: {}", shown(given), cause(error)))?;
        let targets = match Client::holding(&path) {
            Ok(client) => vec![(client, path)],
            Err(_) => through_tiers(&path)?,
        };
        if targets.is_empty() {
            return Err(format!("{} is neither in a tierfs pool nor on a tier of one", shown(given)).into());
        }
        for (client, path) in targets {
            client.rescan(&path)?;
            print(&format!("{} now shows what its tiers have.", shown(&path)))?;
        }
    }
    Ok(())
}

/// Each pool that has `path` on one of its tiers, with the path in that pool.
fn through_tiers(path: &Path) -> Result<Vec<(Client, PathBuf)>, String> {
    let table = MountTable::read().map_err(cause)?;
    let in_pool = |client: Client| {
        let tiers = client.status().ok()?.tiers;
        let inside = tiers.iter().find_map(|tier| path.strip_prefix(unshown(&tier.path)).ok())?;
        let path = client.mountpoint.join(inside).components().collect();
        Some((client, path))
    };
    Ok(table.pools().filter_map(|mount| in_pool(Client::holding(&mount.point).ok()?)).collect())
}
