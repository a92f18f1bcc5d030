//! Looking for pending files that another program has renamed while no daemon had them open.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::backend::Kind;
use crate::base::{Result, errno};
use crate::names::Tree;

/// The paths at which each inode number was seen. Two subvolumes can both have a number.
pub type Sightings = FxHashMap<u64, Vec<PathBuf>>;

/// Lists up to `max_dirs` directories, those nearest to `start` first, and returns where the `wanted` numbers are.
pub async fn search(tree: &Arc<Tree>, start: &Path, wanted: &FxHashSet<u64>, max_dirs: usize) -> Result<Sightings> {
    let (mut found, mut listed) = (Sightings::default(), FxHashSet::default());
    for top in start.ancestors() {
        let mut queue = VecDeque::from([top.to_owned()]);
        while let Some(dir) = queue.pop_front() {
            if listed.len() >= max_dirs {
                return Ok(found);
            }
            if !listed.insert(dir.clone()) {
                continue;
            }
            let entries = match tree.lookups.list_from_tier(&dir).await {
                Err(errno!(ACCESS | LOOP)) => None,
                entries => entries?,
            };
            for entry in entries.unwrap_or_default() {
                match entry.kind {
                    Kind::Directory if queue.len() < max_dirs => queue.push_back(dir.join(&*entry.name)),
                    Kind::RegularFile if wanted.contains(&entry.inode.number) => {
                        found.entry(entry.inode.number).or_default().push(dir.join(&*entry.name));
                    }
                    _ => {}
                }
            }
        }
    }
    Ok(found)
}
