//! Rename. Each copy is renamed on its own tier, so nothing is ever copied.
//!
//! The steps go in an order in which stopping anywhere loses no file that the pool showed: first the renames that
//! replace nothing, then those that dispose of hidden copies of the target, and last the one that the pool shows.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::RenameFlags;
use rustix::io::Errno;

use super::create::check_name;
use super::find::Held;
use super::pins::Want;
use super::reach::change_file;
use super::remove::{Remains, take_name};
use super::{NodeId, Pool};
use crate::base::Result;
use crate::base::text::{cause, shown};
use crate::data::Effect;
use crate::tier::{Attr, Class, Kind, Tier, object};

fn on<'a>(copies: &'a [Held], tier: &Tier) -> Option<&'a Held> {
    copies.iter().find(|held| held.tier.id == tier.id)
}

impl Pool {
    pub async fn rename(&self, old: (NodeId, &OsStr), new: (NodeId, &OsStr), flags: RenameFlags) -> Result<()> {
        let (_pinned, [from, to]) = self.pin([Want::Take(old.0, old.1), Want::Take(new.0, new.1)]).await?;
        check_name(&to)?;
        let (sources, targets) = futures_util::future::join(self.holders(&from), self.holders(&to)).await;
        let (mut sources, targets) = (sources?, targets?);
        let is_dir = sources.first().ok_or(Errno::NOENT)?.attr.is_dir();
        sources.retain(|held| held.attr.is_dir() == is_dir);
        if flags == RenameFlags::NOREPLACE && !targets.is_empty() {
            return Err(Errno::EXIST);
        }
        sources.iter().chain(&targets).try_for_each(|held| held.tier.check_writable())?;

        self.clear_names(&from, &sources).await?;
        self.clear_names(&to, &targets).await?;
        let mut remains = match flags {
            RenameFlags::EXCHANGE => self.exchange(&from, &to, &sources, &targets).await.map(|()| None)?,
            _ if flags.is_empty() || flags == RenameFlags::NOREPLACE => {
                self.replace(&from, &to, &sources, &targets).await?
            }
            _ => return Err(Errno::INVAL),
        };
        let mut nodes = self.nodes.lock();
        let (moved, other) = (nodes.unlink(old.0, old.1), nodes.child(new.0, new.1));
        nodes.bury(new.0, new.1, &mut remains);
        moved.inspect(|&moved| nodes.link(moved, new.0, new.1));
        other.filter(|_| flags == RenameFlags::EXCHANGE).inspect(|&other| nodes.link(other, old.0, old.1));
        drop(nodes);
        if flags != RenameFlags::EXCHANGE {
            self.move_pins(&from, &to);
        }
        Ok(())
    }

    async fn replace(&self, from: &Path, to: &Path, sources: &[Held], targets: &[Held]) -> Result<Option<Remains>> {
        let is_dir = sources[0].attr.is_dir();
        if targets.iter().any(|target| target.attr.is_dir() != is_dir) {
            return Err(if is_dir { Errno::NOTDIR } else { Errno::ISDIR });
        }
        if is_dir {
            self.check_empty(to, targets).await?;
        }
        // One filesystem orders a rename after the data that it exposes. Two do not, so a power cut could otherwise
        // keep the removal of the old file and lose the new one.
        if sources[0].attr.kind == Kind::RegularFile && targets.iter().any(|target| on(sources, &target.tier).is_none())
        {
            sync(&sources[0], from).await?;
        }
        let mut moved = Vec::new();
        let outcome = self.take_steps(from, to, sources, targets, &mut moved).await;
        if outcome.is_err() {
            self.roll_back(&moved, to, from, RenameFlags::NOREPLACE).await;
        }
        outcome
    }

    async fn take_steps<'a>(
        &self,
        from: &Path,
        to: &Path,
        sources: &'a [Held],
        targets: &[Held],
        moved: &mut Vec<&'a Held>,
    ) -> Result<Option<Remains>> {
        for source in sources.iter().rev().filter(|source| on(targets, &source.tier).is_none()) {
            let rename = || self.rename_copy(source, from, to, RenameFlags::NOREPLACE, None);
            match self.with_dir(&source.tier, to.parent().unwrap_or(to), rename).await {
                // Another program has made the target since we looked.
                Err(Errno::EXIST) => return Err(Errno::STALE),
                outcome => outcome?,
            };
            moved.push(source);
        }
        let mut remains = None;
        for target in targets.iter().rev() {
            let outcome = match on(sources, &target.tier) {
                Some(source) => {
                    let outcome = self.rename_copy(source, from, to, RenameFlags::empty(), Some(target)).await;
                    outcome.inspect(|_| moved.push(source))
                }
                None => {
                    if !target.attr.is_dir() && moved.iter().any(|held| held.tier.id == sources[0].tier.id) {
                        sync(&sources[0], to.parent().unwrap_or(to)).await?;
                    }
                    self.remove_copy(target, to).await.map(Some)
                }
            };
            // The target may yet go. Then the name must not be left with no file at all.
            if matches!(outcome, Err(Errno::TIMEDOUT | Errno::IO)) {
                moved.clear();
            }
            remains = outcome?;
        }
        Ok(remains)
    }

    /// Possible only where every tier that has one of the two has the other.
    async fn exchange(&self, from: &Path, to: &Path, sources: &[Held], targets: &[Held]) -> Result<()> {
        if targets.is_empty() {
            return Err(Errno::NOENT);
        }
        if sources.len() != targets.len() || sources.iter().any(|source| on(targets, &source.tier).is_none()) {
            return Err(Errno::XDEV);
        }
        let mut swapped = Vec::new();
        for (source, target) in sources.iter().zip(targets).rev() {
            let _changing = target.tier.changing(target.attr.inode);
            if let Err(error) = self.rename_copy(source, from, to, RenameFlags::EXCHANGE, None).await {
                self.roll_back(&swapped, to, from, RenameFlags::EXCHANGE).await;
                return Err(error);
            }
            swapped.push(source);
        }
        Ok(())
    }

    async fn roll_back(&self, moved: &[&Held], from: &Path, to: &Path, flags: RenameFlags) {
        for held in moved.iter().rev() {
            if let Err(error) = self.rename_copy(held, from, to, flags, None).await {
                let (tier, from, to) = (held.tier.name(), shown(from), shown(to));
                log::error!("tier {tier}: a failed rename left {to} under the name {from}: {}", cause(error));
            }
        }
    }

    fn rename_copy(
        &self,
        source: &Held,
        from: &Path,
        to: &Path,
        flags: RenameFlags,
        victim: Option<&Held>,
    ) -> impl Future<Output = Result<Option<Remains>>> + use<> {
        let (data, from, to) = (self.data.clone(), from.to_owned(), to.to_owned());
        let attr = source.attr;
        let (identity, victim) = (attr.identity(), victim.map(|held| held.attr));
        source.tier.call(Class::Change, move |tier: &Arc<Tier>| {
            let _changing = tier.changing(identity.inode);
            // Hidden copies can be two names of one file. With one name, it is a tier that ignores letter case.
            if let Some(victim) = victim.filter(|victim| victim.inode == identity.inode) {
                let is_linked = victim.links > 1 && !victim.is_dir() && !from.as_os_str().eq_ignore_ascii_case(&to);
                return if is_linked { tier.remove(&from, false) } else { tier.rename(&from, &to, flags) }
                    .map(|()| None);
            }
            let rename = || match flags {
                // What is known by either path is dropped. Which of the two is a directory does not matter.
                RenameFlags::EXCHANGE => {
                    let both = Attr { kind: Kind::Directory, ..attr };
                    data.moving(tier, &both, &from, None, || {
                        data.moving(tier, &both, &to, None, || tier.rename(&from, &to, flags))
                    })
                }
                _ => tier.rename(&from, &to, flags),
            };
            let rename = || match data.known_at(tier, identity.inode, &from) {
                Some(_known) => change_file(&data, tier, identity, tier.resolve(&from)?.as_fd(), Effect::None, rename),
                None => rename(),
            };
            data.moving(tier, &attr, &from, Some(&to), || match &victim {
                Some(victim) => take_name(&data, tier, &to, victim, rename).map(Some),
                None => rename().map(|()| None),
            })
        })
    }
}

async fn sync(held: &Held, path: &Path) -> Result<()> {
    let path = path.to_owned();
    match held.tier.call(Class::Long, move |tier| object::sync(tier.resolve(&path)?.as_fd())).await {
        // An unprivileged daemon may rename what it cannot read.
        Err(Errno::ACCESS) => Ok(()),
        outcome => outcome,
    }
}
