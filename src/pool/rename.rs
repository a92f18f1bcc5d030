//! Rename. Each copy is renamed on its own tier, so no data is ever copied.
//!
//! The steps go in an order in which stopping anywhere loses no file that the pool showed: first the renames that
//! replace nothing, then the steps that dispose of hidden copies of the target, and last the one for its shown copy.

use std::ffi::OsStr;
use std::path::Path;

use futures_util::future::join;

use super::create::{Permissions, as_bare_error, check_name, is_refused_name, make_on_best_tier, with_dir};
use super::lookup::check_known_file;
use super::node_table::Want;
use super::number::NodeId;
use super::resolver::check_empty;
use super::state::Pool;
use super::sync::sync_name;
use crate::backend::{Kind, NewObject, RenameFlags};
use crate::base::text::shown;
use crate::base::{Errno, Error, Result, errno};
use crate::config::Mode;
use crate::files::{Movable, Remains, dirs, rename_pending};
use crate::names::TierCopy;

/// One rename, with all the copies at its two paths in search order.
struct Rename<'a> {
    pool: &'a Pool,
    from: &'a Path,
    to: &'a Path,
    /// Never empty.
    sources: Vec<Movable>,
    targets: Vec<Movable>,
}

/// The one of `copies` that is on the same tier as `other`.
fn on_same_tier<'a>(copies: &'a [Movable], other: &Movable) -> Option<&'a Movable> {
    copies.iter().find(|copy| copy.tree.tier.id == other.tree.tier.id)
}

/// `old` and `new` are each a directory and a name in it. With `only_known_file`, this fails with ESTALE unless the
/// kernel knows which file it is moving.
pub async fn rename(
    pool: &Pool,
    old: (NodeId, &OsStr),
    new: (NodeId, &OsStr),
    flags: RenameFlags,
    only_known_file: bool,
) -> Result<()> {
    let (_guard, [from, to]) = pool.lock_paths([Want::Exclusive(old.0, old.1), Want::Exclusive(new.0, new.1)]).await?;
    check_name(&to)?;
    let _strict = pool.be_strict();
    let (sources, targets) = join(pool.resolver.copies(&from), pool.resolver.copies(&to)).await;
    let (mut sources, targets) = (sources?, targets?);
    let is_dir = sources.first().ok_or(Errno::NOENT)?.attr.is_dir();
    if only_known_file {
        check_known_file(pool, old, &sources[0])?;
    }
    sources.retain(|copy| copy.attr.is_dir() == is_dir);
    if flags.contains(RenameFlags::NOREPLACE) && !targets.is_empty() {
        return Err(Errno::EXIST.into());
    }
    sources.iter().chain(&targets).try_for_each(|copy| copy.tree.tier.check_writable())?;

    let (is_free, is_target_dir) = (targets.is_empty(), targets.first().is_some_and(|target| target.attr.is_dir()));
    let (outcome, is_exchange) =
        (rename_on_tiers(pool, (&from, sources), (&to, targets), flags).await, flags == RenameFlags::EXCHANGE);
    if is_free && matches!(outcome, Err(errno!(TIMEDOUT))) {
        pool.pins.note_possible_rename(&from, &to, is_dir).await;
    }
    let mut remains = outcome?;
    {
        let mut nodes = pool.nodes.lock();
        let first_paths = &mut nodes.first_paths;
        let (source, target) = (is_dir.then(|| first_paths.take(&from)), is_target_dir.then(|| first_paths.take(&to)));
        if let Some(source) = source {
            first_paths.put(&to, source);
        }
        if is_exchange && let Some(target) = target {
            first_paths.put(&from, target);
        }

        let (moved, replaced) = (nodes.unlink(old.0, old.1), nodes.child(new.0, new.1));
        nodes.orphan(new.0, new.1, &mut remains);
        if let Some(moved) = moved {
            nodes.link(moved, new.0, new.1);
        }
        if is_exchange && let Some(swapped) = replaced {
            nodes.link(swapped, old.0, old.1);
        }
    }
    if is_exchange {
        pool.pins.note_exchange(&from, &to).await
    } else {
        pool.pins.note_rename(&from, &to, is_dir).await
    }
    sync_name(pool, &to).await?;
    sync_name(pool, &from).await
}

/// Returns the remains of the target that the pool showed, if there was one.
async fn rename_on_tiers(
    pool: &Pool,
    (from, sources): (&Path, Vec<TierCopy>),
    (to, targets): (&Path, Vec<TierCopy>),
    flags: RenameFlags,
) -> Result<Option<Remains>> {
    let is_plain = flags.is_empty() || flags == RenameFlags::NOREPLACE;
    if let [source] = &sources[..]
        && is_plain
        && targets.iter().all(|target| target.tree.tier.id == source.tree.tier.id)
        && let Some(outcome) = rename_pending(&pool.files, (from, source), (to, targets.first())).await
    {
        return outcome;
    }
    let (sources, targets) =
        (Movable::all(&pool.files, sources, from).await?, Movable::all(&pool.files, targets, to).await?);
    let rename = Rename { pool, from, to, sources, targets };
    match flags {
        RenameFlags::EXCHANGE => rename.exchange().await.map(|()| None),
        _ if is_plain => rename.replace().await.map_err(|error| rename.explain(error)),
        _ if (flags - RenameFlags::NOREPLACE) == RenameFlags::WHITEOUT => Box::pin(rename.leave_whiteout(flags)).await,
        _ => Err(Errno::INVAL.into()),
    }
}

impl Rename<'_> {
    /// If the file's own tier cannot have the new name, or a copy of the new directory, EXDEV has `mv` copy the file
    /// instead. The copy then goes to a tier that can.
    fn explain(&self, error: Error) -> Error {
        let takers = self.pool.trees().iter().filter(|tree| tree.tier.config().mode == Mode::ReadWrite).count();
        let has_other_tier = takers > usize::from(self.sources[0].tree.tier.config().mode == Mode::ReadWrite);
        if has_other_tier && (is_refused_name(&error) || matches!(error, errno!(OPNOTSUPP))) {
            return error.reported_as(Errno::XDEV);
        }
        as_bare_error(error)
    }

    /// Returns the remains of the target that the pool showed, if there was one.
    async fn replace(&self) -> Result<Option<Remains>> {
        let (shown, is_dir) = (&self.sources[0], self.sources[0].attr.is_dir());
        if self.targets.iter().any(|target| target.attr.is_dir() != is_dir) {
            return Err(if is_dir { Errno::NOTDIR } else { Errno::ISDIR }.into());
        }
        if is_dir {
            check_empty(self.targets.iter().map(|target| &target.tree).collect(), self.to).await?;
        }
        // One filesystem orders a rename after the data that it exposes. Two do not, so a power cut could otherwise
        // keep the removal of the old file and lose the new one.
        let crosses_tiers = self.targets.iter().any(|target| on_same_tier(&self.sources, target).is_none());
        if shown.attr.kind == Kind::RegularFile && crosses_tiers {
            dirs::sync_on_tier(&shown.tree, self.from).await?;
        }
        let mut moved = Vec::new();
        let outcome = self.take_steps(&mut moved).await;
        if outcome.is_err() {
            self.roll_back(&moved, RenameFlags::NOREPLACE).await;
        }
        outcome
    }

    /// Renames, and puts a whiteout at the old name, for overlayfs. The two are one step if one tier has all copies.
    async fn leave_whiteout(&self, flags: RenameFlags) -> Result<Option<Remains>> {
        let Self { pool, from, to, sources, targets } = self;
        if let [source] = &sources[..]
            && targets.iter().all(|target| target.tree.tier.id == source.tree.tier.id)
        {
            let rename = || source.rename(from, to, flags, targets.first());
            return with_dir(pool, &source.tree, to.parent().unwrap_or(to), rename).await;
        }
        let remains = self.replace().await?;
        let whiteout = NewObject::Special(Kind::CharacterDevice, 0);
        make_on_best_tier(pool, from, &whiteout, Permissions { mode: 0, umask: 0 }).await.map(|_| remains)
    }

    /// Leaves in `moved` the sources that must be moved back if a step fails.
    async fn take_steps<'a>(&'a self, moved: &mut Vec<&'a Movable>) -> Result<Option<Remains>> {
        let Self { pool, from, to, sources, targets } = self;
        let target_dir = to.parent().unwrap_or(to);
        for source in sources.iter().rev().filter(|source| on_same_tier(targets, source).is_none()) {
            match with_dir(pool, &source.tree, target_dir, || source.rename(from, to, RenameFlags::NOREPLACE, None))
                .await
            {
                Err(errno!(EXIST)) => {
                    return Err(source.tree.tier.error(Errno::STALE, "another program has just made the target"));
                }
                outcome => outcome?,
            };
            moved.push(source);
        }
        let mut remains = None;
        for target in targets.iter().rev() {
            let outcome = match on_same_tier(sources, target) {
                Some(source) => {
                    source.rename(from, to, RenameFlags::empty(), Some(target)).await.inspect(|_| moved.push(source))
                }
                None => {
                    // The new name must be durable before the old file's removal can be.
                    if moved.iter().any(|source| std::ptr::eq(*source, &sources[0])) {
                        dirs::sync_on_tier(&sources[0].tree, target_dir).await?;
                    }
                    target.remove(to).await.map(Some)
                }
            };
            // The target may yet be removed by the failed call. Rolling back would then leave the name with no file.
            if matches!(outcome, Err(errno!(TIMEDOUT | IO))) {
                moved.clear();
            }
            remains = outcome?;
        }
        Ok(remains)
    }

    /// An exchange is possible only if every tier that has one of the two names has the other.
    async fn exchange(&self) -> Result<()> {
        let Self { from, to, sources, targets, .. } = self;
        if targets.is_empty() {
            return Err(Errno::NOENT.into());
        }
        if sources.len() != targets.len() || sources.iter().any(|source| on_same_tier(targets, source).is_none()) {
            return Err(Errno::XDEV.into());
        }
        let mut swapped = Vec::new();
        for (source, target) in sources.iter().zip(targets).rev() {
            if let Err(error) = source.exchange(from, target, to).await {
                self.roll_back(&swapped, RenameFlags::EXCHANGE).await;
                return Err(error);
            }
            swapped.push(source);
        }
        Ok(())
    }

    async fn roll_back(&self, moved: &[&Movable], flags: RenameFlags) {
        for source in moved.iter().rev() {
            if let Err(error) = source.rename(self.to, self.from, flags, None).await {
                let (tier, from, to) = (source.tree.tier.name(), shown(self.from), shown(self.to));
                log::error!("tier {tier}: a failed rename left {from} under the name {to}: {error}");
            }
        }
    }
}
