//! Listing a directory: a snapshot of its names, read out in chunks, each with attributes that are fresh then.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{join, join_all};
use rustix::io::Errno;

use super::find::{Found, Held, is_hidden};
use super::pins::Want;
use super::{NodeId, Pool, Stat};
use crate::base::Result;
use crate::config::Medium;
use crate::tier::{Class, Entry, Kind, Tier};

/// A server answers several calls at once, so a chunk's attributes are asked for in groups of this many.
const REMOTE_BATCH: usize = 8;

pub struct Listed {
    pub name: Arc<OsStr>,
    pub kind: Kind,
    pub number: NodeId,
    /// `None` for `.` and `..`.
    tier: Option<Arc<Tier>>,
}

pub type Listing = Arc<[Listed]>;

impl Pool {
    /// Complete, or an error: a listing with a tier's files left out would look as if they had been deleted.
    pub async fn list(&self, node: NodeId) -> Result<Listing> {
        let (_pinned, [path]) = self.pin([Want::Node(node)]).await?;
        let tiers = self.tiers();
        let parts = join_all(tiers.iter().map(|tier| tier.list(&path))).await;
        // To libc, ENOENT is the end of a listing.
        let parts = parts.into_iter().collect::<Result<Vec<Option<Vec<Entry>>>>>();
        let mut parts = parts.map_err(|error| if error == Errno::NOENT { Errno::IO } else { error })?;
        if parts.iter().all(Option::is_none) {
            return Err(Errno::STALE);
        }
        // In the order of their inodes, files are read with the fewest seeks.
        for part in parts.iter_mut().flatten() {
            part.sort_unstable_by(|a, b| (a.inode.number, &a.name).cmp(&(b.inode.number, &b.name)));
        }
        let shared = parts.iter().flatten().filter(|part| !part.is_empty()).count() > 1;
        let mut seen = HashSet::new();
        let parent = self.nodes.lock().get(node)?.links.first().map_or(node, |link| link.0);
        let dot =
            |name: &str, number| Listed { name: OsStr::new(name).into(), kind: Kind::Directory, number, tier: None };
        let mut listing = vec![dot(".", node), dot("..", parent)];
        for (tier, part) in tiers.iter().zip(&parts) {
            for chunk in part.iter().flat_map(|part| part.chunks(256)) {
                let nodes = self.nodes.lock();
                for entry in chunk.iter().filter(|e| !is_hidden(&e.name) && (!shared || seen.insert(&*e.name))) {
                    let file = (entry.kind != Kind::Directory).then_some((&**tier, entry.inode));
                    let number = nodes.number(node, &path, &entry.name, file);
                    listing.push(Listed {
                        name: entry.name.clone(),
                        kind: entry.kind,
                        number,
                        tier: Some(tier.clone()),
                    });
                }
            }
        }
        Ok(listing.into())
    }

    /// The attributes of `entries` of the directory `node`, each counted as a lookup. `None` where there are none.
    pub async fn look_up_listed(&self, node: NodeId, entries: &[Listed]) -> Vec<Option<Stat>> {
        let mut stats = vec![None; entries.len()];
        let Ok((_pinned, [dir])) = self.pin([Want::Node(node)]).await else { return stats };
        let mut batches: Vec<(&Arc<Tier>, Vec<usize>)> = Vec::new();
        let mut subdirs = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            match (&entry.tier, batches.last_mut()) {
                (None, _) => {}
                _ if entry.kind == Kind::Directory => subdirs.push(index),
                (Some(tier), Some((last, batch))) if last.id == tier.id && !is_full(tier, batch) => batch.push(index),
                (Some(tier), _) => batches.push((tier, vec![index])),
            }
        }
        let strays = self.data.back.get().filter(|back| back.has_strays());
        let path = |index: usize| dir.join(&*entries[index].name);
        let files = batches.iter().map(|(tier, batch)| {
            tier.stat_files(&dir, batch.iter().map(|&index| entries[index].name.clone()).collect())
        });
        let dirs = subdirs.iter().map(async |&index| self.find_dir(&path(index)).await);
        let (files, dirs) = join(join_all(files), join_all(dirs)).await;
        for ((tier, batch), attrs) in batches.iter().zip(files) {
            for (&index, attr) in batch.iter().zip(attrs) {
                // The kernel must look a stray up, which puts it in place first.
                let attr = attr.filter(|_| !strays.is_some_and(|back| back.is_stray(&path(index))));
                let found = attr.map(|attr| Found { held: Held { tier: (*tier).clone(), attr }, settled: true });
                stats[index] = found.map(|found| self.refer(node, &path(index), &found));
            }
        }
        for (&index, found) in subdirs.iter().zip(dirs) {
            stats[index] = found.ok().flatten().map(|found| self.refer(node, &path(index), &found));
        }
        stats
    }

    pub async fn sync_dir(&self, node: NodeId) -> Result<()> {
        let (_pinned, [path]) = match self.pin([Want::Node(node)]).await {
            Err(Errno::NOENT) => return Ok(()),
            outcome => outcome?,
        };
        // A server has made a change of names durable by the time that it answers.
        let tiers = self.tiers();
        let local = tiers.iter().filter(|tier| tier.medium != Medium::Network && tier.has_changed_names());
        let sync = async |tier: &Arc<Tier>| {
            let Some(attr) = tier.stat(&path).await?.filter(|attr| attr.is_dir()) else { return Ok(()) };
            if let Some(back) = self.data.back_for(tier)
                && back.sync_dir(tier, &path, &attr).await
            {
                return Ok(());
            }
            let (path, asked) = (path.clone(), Instant::now());
            tier.call(Class::Long, move |tier| tier.sync_dir(&path, asked)).await
        };
        join_all(local.map(sync)).await.into_iter().collect()
    }
}

fn is_full(tier: &Tier, batch: &[usize]) -> bool {
    batch.len() >= REMOTE_BATCH && tier.is_remote()
}
