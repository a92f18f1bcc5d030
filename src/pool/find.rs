//! Which tier has a path, and what a directory looks like that several have.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::pins::Want;
use super::{NodeId, Notice, Pool, Stat};
use crate::base::Result;
use crate::tier::{Age, Attr, Kind, Recall, STAGING_PREFIX, Tier};

const LONGEST_NAME: usize = 255;
/// How long a directory's attributes wait for a slower tier's part in them: if that is merely old, or if it is unknown.
const GRACE_IF_OLD: Duration = Duration::from_millis(5);
const GRACE_IF_UNKNOWN: Duration = Duration::from_millis(250);

/// One tier's copy of a name.
#[derive(Clone)]
pub struct Held {
    pub tier: Arc<Tier>,
    pub attr: Attr,
}

/// What the pool shows at a path. For a directory, `held.tier` is the one that gives it its owner and mode.
pub(super) struct Found {
    pub held: Held,
    pub settled: bool,
}

pub(super) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(STAGING_PREFIX.as_bytes())
}

impl Pool {
    pub async fn lookup(&self, parent: NodeId, name: &OsStr) -> Result<Stat> {
        if name.len() > LONGEST_NAME {
            return Err(Errno::NAMETOOLONG);
        }
        if is_hidden(name) || name == "." || name == ".." {
            return Err(Errno::NOENT);
        }
        let (_pinned, [path]) = self.pin([Want::Name(parent, name)]).await?;
        self.clear_strays(&path).await?;
        // A name that is gone stays in the table: a program may be working in it, and it may come back.
        let found = self.find(&path).await?.ok_or(Errno::NOENT)?;
        Ok(self.refer(parent, &path, &found))
    }

    /// Counts a reference from the kernel to what is at `path`, in `parent`.
    pub(super) fn refer(&self, parent: NodeId, path: &Path, found: &Found) -> Stat {
        let (tier, attr) = (&found.held.tier, &self.overlay(&found.held.tier, found.held.attr));
        let mut nodes = self.nodes.lock();
        let node = match attr.is_dir() {
            true => nodes.refer_to_dir(parent, path),
            false => nodes.refer_to_file(path.file_name().map(|name| (parent, name)), tier, attr),
        };
        nodes.prune(|(parent, name)| self.notify(Notice::Name(*parent, name.clone())));
        Stat { node, attr: *attr, settled: found.settled }
    }

    /// The first tier that has `path` decides what it is. A tier that cannot say is an error, never an absence.
    pub(super) async fn find(&self, path: &Path) -> Result<Option<Found>> {
        let tiers = self.tiers();
        // Tiers that lacked it when last asked. If a later one has it, that is not worth waiting to confirm.
        let mut passed: SmallVec<[(&Arc<Tier>, Age); 4]> = SmallVec::new();
        for (position, tier) in tiers.iter().enumerate() {
            let attr = match tier.recall(path) {
                Recall::Absent { age, .. } => {
                    passed.extend((!tier.is_inline()).then_some((tier, age)));
                    continue;
                }
                Recall::Present { attr: Some(attr), age: Age::Fresh, .. } => Some(attr),
                Recall::Present { kind: Kind::Directory, .. } => match self.find_dir(path).await? {
                    None => tier.stat(path).await?,
                    found => return Ok(found),
                },
                Recall::Unknown if !tier.is_inline() && is_fast_dir(&tiers[position + 1..], path) => {
                    tier.refresh(path, GRACE_IF_UNKNOWN).await;
                    match tier.recall(path) {
                        Recall::Present { attr, .. } => attr,
                        _ => None,
                    }
                }
                _ => tier.stat(path).await?,
            };
            if let Some(attr) = attr {
                for (tier, _) in passed.iter().filter(|(_, age)| *age != Age::Fresh) {
                    tier.refresh_absence(path).await;
                }
                return self.complete(path, Held { tier: tier.clone(), attr }).await;
            }
        }
        for (tier, _) in passed {
            if let Some(attr) = tier.stat_thoroughly(path).await? {
                return self.complete(path, Held { tier: tier.clone(), attr }).await;
            }
        }
        Ok(None)
    }

    async fn complete(&self, path: &Path, held: Held) -> Result<Option<Found>> {
        if held.attr.is_dir() { self.find_dir(path).await } else { Ok(Some(Found { held, settled: true })) }
    }

    /// The fastest copy of the directory at `path`, and whether every faster tier could say that it has none.
    pub(super) async fn first_dir(&self, path: &Path) -> Result<Option<(Held, bool)>> {
        let (tiers, mut failure) = (self.tiers_by_speed(), None);
        for thorough in [false, true] {
            for tier in &tiers {
                let attr = match tier.recall(path) {
                    Recall::Present { attr, age: Age::Fresh, .. } if attr.is_some() => Ok(attr),
                    Recall::Absent { .. } if !thorough => continue,
                    _ => tier.stat_thoroughly(path).await,
                };
                match attr {
                    Ok(Some(attr)) if attr.is_dir() => {
                        return Ok(Some((Held { tier: tier.clone(), attr }, failure.is_none())));
                    }
                    Ok(_) => {}
                    Err(error) => failure = Some(error),
                }
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// The directory at `path`. It waits for the fastest tier that has it, and only briefly for the others.
    pub(super) async fn find_dir(&self, path: &Path) -> Result<Option<Found>> {
        let Some((Held { tier, mut attr }, mut settled)) = self.first_dir(path).await? else { return Ok(None) };
        let tiers = self.tiers_by_speed();
        let slower = tiers.iter().skip_while(|other| other.id != tier.id).skip(1);
        let parts = join_all(slower.clone().map(|tier| part_in_dir(tier, path))).await;
        for (other, (part, fresh)) in slower.zip(parts) {
            settled &= fresh;
            let Some(part) = part.filter(Attr::is_dir) else { continue };
            (attr.mtime, attr.ctime) = (attr.mtime.max(part.mtime), attr.ctime.max(part.ctime));
            if !other.is_remote() && path.parent().is_some() && shuts_out(&part, &attr) {
                attr.permissions &= !0o777;
            }
            // `find` takes a count of 2 to mean no subdirectories, and 1 to mean that it must look.
            attr.links = match (attr.links, part.links) {
                (2, links @ 2..) | (links @ 2.., 2) => links,
                _ => 1,
            };
        }
        attr.links = if settled { attr.links } else { 1 };
        Ok(Some(Found { held: Held { tier, attr }, settled }))
    }

    pub(super) fn tiers_by_speed(&self) -> SmallVec<[Arc<Tier>; 4]> {
        let mut tiers: SmallVec<[Arc<Tier>; 4]> = self.tiers().iter().cloned().collect();
        tiers.sort_by_key(|tier| tier.medium);
        tiers
    }

    /// Every copy of `path`, in search order.
    pub(super) async fn holders(&self, path: &Path) -> Result<Vec<Held>> {
        let tiers = self.tiers();
        let attrs = join_all(tiers.iter().map(|tier| tier.stat_thoroughly(path))).await;
        let held = |(tier, attr): (&Arc<Tier>, Result<Option<Attr>>)| {
            attr.map(|attr| attr.map(|attr| Held { tier: tier.clone(), attr })).transpose()
        };
        tiers.iter().zip(attrs).filter_map(held).collect()
    }

    /// The tiers that have a directory at `path`, fastest first.
    pub(super) async fn dir_holders(&self, path: &Path) -> Result<Vec<Held>> {
        let tiers = self.tiers();
        let ask = async |tier: &Arc<Tier>| {
            let attr = if tier.stays_absent(path).await? { None } else { tier.stat(path).await? };
            Ok(attr.filter(Attr::is_dir).map(|attr| Held { tier: tier.clone(), attr }))
        };
        let answers: Vec<Result<Option<Held>>> = join_all(tiers.iter().map(ask)).await;
        let mut holders: Vec<Held> = answers.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        holders.sort_by_key(|held| held.tier.medium);
        if holders.is_empty() { Err(Errno::STALE) } else { Ok(holders) }
    }

    /// Every copy of a node, and its path. `name_hash` picks among the names of a file that has several.
    pub async fn locate(&self, node: NodeId, name_hash: u64) -> Result<(std::path::PathBuf, Vec<Held>)> {
        let links = self.nodes.lock().get(node)?.links.clone();
        let link = links.iter().find(|(_, name)| Self::name_hash(name) == name_hash);
        let (_pinned, [path]) = self.pin([link.map_or(Want::Node(node), |link| Want::Name(link.0, &link.1))]).await?;
        let holders = self.holders(&path).await?;
        Ok((path, holders))
    }

    pub fn name_hash(name: &OsStr) -> u64 {
        super::number::hash(&[name.as_bytes()])
    }

    /// Fails unless the directories in `holders`, which are all at `path`, are empty.
    pub(super) async fn check_empty(&self, path: &Path, holders: &[Held]) -> Result<()> {
        let check = async |held: &Held| {
            held.tier.let_closes_finish().await;
            let entries = held.tier.list_afresh(path).await?.unwrap_or_default();
            if entries.iter().all(|entry| is_hidden(&entry.name)) { Ok(()) } else { Err(Errno::NOTEMPTY) }
        };
        join_all(holders.iter().map(check)).await.into_iter().collect()
    }
}

/// Whether `copy` is someone else's private directory, which making `shown` on another tier must not open.
fn shuts_out(copy: &Attr, shown: &Attr) -> bool {
    let search = if copy.gid == shown.gid { 0o011 } else { 0o001 };
    shown.uid != 0 && copy.uid != shown.uid && copy.permissions & search == 0
}

fn is_fast_dir(tiers: &[Arc<Tier>], path: &Path) -> bool {
    tiers.iter().any(|tier| matches!(tier.recall(path), Recall::Present { kind: Kind::Directory, age: Age::Fresh, .. }))
}

/// What a tier has at `path`, as far as it says in a moment, and whether that is up to date.
async fn part_in_dir(tier: &Arc<Tier>, path: &Path) -> (Option<Attr>, bool) {
    match tier.recall(path) {
        Recall::Present { attr: Some(attr), age: Age::Fresh, .. } => return (Some(attr), true),
        Recall::Absent { age, .. } => {
            if age != Age::Fresh {
                tier.refresh_absence(path).await;
            }
            return (None, true);
        }
        Recall::Present { attr: Some(_), age: Age::Old, .. } => tier.refresh(path, GRACE_IF_OLD).await,
        _ => tier.refresh(path, GRACE_IF_UNKNOWN).await,
    }
    match tier.recall(path) {
        Recall::Present { attr, age, .. } => (attr, age == Age::Fresh),
        recall => (None, matches!(recall, Recall::Absent { .. })),
    }
}
