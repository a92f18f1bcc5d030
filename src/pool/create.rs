//! New names: files, directories, symlinks, devices and hard links.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::node_table::Want;
use super::number::NodeId;
use super::open::{Opened, attach};
use super::place::{choose_tier, log_passed_rules};
use super::state::{Pool, Stat, as_callers_own};
use super::sync::sync_name;
use super::target::{Prefer, Target, find_target};
use crate::backend::{NewObject, OFlags};
use crate::base::{Errno, Error, Result, errno};
use crate::config::Mode;
use crate::files::change::{self, Change};
use crate::files::{Route, access_flags, dirs, open};
use crate::names::{StrictGuard, TierCopy, Tree};
use crate::tier::{TierFd, is_reserved_name};

/// The permissions that a program asks for in a new object, and the program's umask.
#[derive(Clone, Copy)]
pub struct Permissions {
    pub mode: u16,
    pub umask: u16,
}

/// Makes anything that is not opened at the same time.
pub async fn make(
    pool: &Pool,
    parent: NodeId,
    name: &OsStr,
    what: NewObject,
    permissions: Permissions,
) -> Result<Stat> {
    let (_guard, [path]) = pool.lock_paths([Want::Name(parent, name)]).await?;
    let _strict = check_free(pool, &path).await?;
    let (copy, _) = make_on_best_tier(pool, &path, &what, permissions).await.map_err(as_bare_error)?;
    sync_name(pool, &path).await?;
    Ok(pool.add_reference(parent, &path, &copy.into()))
}

/// Makes a regular file and opens it. With no name, this is `O_TMPFILE`.
pub async fn create(
    pool: &Pool,
    parent: NodeId,
    name: Option<&OsStr>,
    flags: OFlags,
    permissions: Permissions,
) -> Result<(Stat, Opened)> {
    let (_guard, [path]) = pool.lock_paths([name.map_or(Want::Node(parent), |name| Want::Name(parent, name))]).await?;
    let access = access_flags(flags);
    let what = if name.is_some() { NewObject::File(access) } else { NewObject::Unnamed(access) };
    let make = async {
        let _strict = if name.is_some() { check_free(pool, &path).await? } else { pool.be_strict() };
        make_on_best_tier(pool, &path, &what, permissions).await
    };
    let (copy, fd) = match make.await {
        // ESTALE has the kernel look the name up again, and check the permissions of the file that is there.
        Err(errno!(EXIST)) if !flags.contains(OFlags::EXCL) => {
            return Err(Error::because(Errno::STALE, "another program has just made the file"));
        }
        outcome => outcome.map_err(as_bare_error)?,
    };
    let node = match name {
        Some(_) => {
            sync_name(pool, &path).await?;
            pool.add_reference(parent, &path, &copy.clone().into()).node
        }
        None => pool.nodes.lock().reference_file(None, &copy.tree, &copy.attr),
    };
    let generation = pool.nodes.lock().file(node).map_or(0, |file| file.generation());
    let opened = attach(pool, node, open::adopt_created(&pool.files, &copy, fd, flags));
    opened.handle.file.prepare_appends(flags).await;
    if name.is_some() {
        open::note_created(&opened.handle.file, &path, &copy.attr).await;
    }
    Ok((Stat { generation, ..Stat::new(node, &copy.tree, copy.attr, true) }, opened))
}

/// Gives the file `node` a further name, on the file's own tier.
pub async fn link(pool: &Pool, node: NodeId, prefer: Prefer, parent: NodeId, name: &OsStr) -> Result<Stat> {
    // Both paths must be locked at once, so the lock that this takes is given up again.
    let (_, Target::File(mut file)) = find_target(pool, node, prefer).await? else {
        return Err(Errno::PERM.into());
    };
    file.tree.tier.check_writable()?;
    let needs_path = file.path().is_some();
    let source = Want::Node(if needs_path { node } else { parent });
    let (_guard, [from, path]) = pool.lock_paths([source, Want::Name(parent, name)]).await?;
    if needs_path {
        // The first path has yet to be checked, if the file has come to be reached by another meanwhile.
        if file.path() != Some(&from) && Box::pin(file.clone().has_left_its_path()).await {
            return Err(Error::because(Errno::STALE, "another program has taken one of the file's names"));
        }
        file.route = Route::Path(from);
    }
    check_name(&path)?;
    let _strict = check_free(pool, &path).await?;
    let link = || change::apply(&pool.files, &file, Change::Link(path.clone()));
    let outcome = with_dir(pool, &file.tree, path.parent().unwrap_or(&path), link).await;
    let attr = outcome.map_err(as_bare_error)?.attr.ok_or(Errno::IO)?;
    sync_name(pool, &path).await?;
    Ok(pool.add_reference(parent, &path, &TierCopy { tree: file.tree, attr }.into()))
}

/// The kernel has looked `path` up before making it. Where `recheck` lets that answer be old, this asks again, so that a
/// new file hides no other. Hold the result until the name is made.
async fn check_free(pool: &Pool, path: &Path) -> Result<Vec<StrictGuard>> {
    let strict = pool.be_strict();
    if !strict.is_empty() && Box::pin(pool.resolver.find(path)).await?.is_some() {
        return Err(Errno::EXIST.into());
    }
    Ok(strict)
}

/// Tries the tiers in the order of the placement rules and policy.
pub(super) async fn make_on_best_tier(
    pool: &Pool,
    path: &Path,
    what: &NewObject,
    permissions: Permissions,
) -> Result<(TierCopy, TierFd)> {
    let dir = path.parent().filter(|_| !matches!(what, NewObject::Unnamed(_))).unwrap_or(path);
    check_name(path)?;
    pool.files.reconcile_name(|| pool.trees(), path).await?;
    let (mut tried, mut first_failure) = (Vec::new(), None);
    // A file with no name is placed as one in its directory whose name only `*` matches.
    let unnamed = (dir == path).then(|| dir.join("\0"));
    while let Some(choice) = choose_tier(pool, unnamed.as_deref().unwrap_or(path), &tried).await {
        log_passed_rules(pool, &choice);
        let tree = choice.tree;
        let outcome =
            with_dir(pool, &tree, dir, || dirs::make(&tree, path, what, permissions.mode, permissions.umask)).await;
        match outcome {
            Ok((fd, attr)) => {
                if tree.table.is_making_tree() {
                    Box::pin(tree.prepare_next_name(dir)).await;
                }
                return Ok((TierCopy { tree, attr }, fd));
            }
            Err(error) if may_suit_another_tier(&error, what) => {
                // That one tier is read-only says least about why none has taken the object.
                first_failure = first_failure.filter(|first| !matches!(first, errno!(ROFS))).or(Some(error));
                tried.push(tree.tier.id);
            }
            Err(error) => return Err(error),
        }
    }
    // If no tier was tried, any that takes new files is offline.
    let offline = pool.trees().iter().find(|tree| tree.tier.config().mode == Mode::ReadWrite).cloned();
    Err(first_failure.unwrap_or_else(|| offline.map_or(Errno::ROFS.into(), |tree| tree.tier.health.offline_error())))
}

/// Whether a tier has failed to make `what` because it is full, or cannot have such an object or such a name there.
fn may_suit_another_tier(error: &Error, what: &NewObject) -> bool {
    match error {
        errno!(NOSPC | DQUOT | ROFS | NOTDIR | OPNOTSUPP) => true,
        errno!(PERM) => matches!(what, NewObject::Symlink(_) | NewObject::Special(..)),
        _ => is_refused_name(error),
    }
}

pub(super) fn is_refused_name(error: &Error) -> bool {
    matches!(error, errno!(ILSEQ | NOTUNIQ | NAMETOOLONG))
}

/// For a name that no tier has taken, the code that programs know from the bare disk.
pub(super) fn as_bare_error(error: Error) -> Error {
    match error {
        errno!(NOTUNIQ) => error.reported_as(Errno::EXIST),
        errno!(ILSEQ) => error.reported_as(Errno::INVAL),
        _ => error,
    }
}

/// Runs `attempt`, which needs `tree` to have the directory `dir`. If the tier lacks the directory, the tier is given a
/// copy of it, and `attempt` runs again.
pub(super) async fn with_dir<T, F>(pool: &Pool, tree: &Arc<Tree>, dir: &Path, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    match attempt().await {
        Err(errno!(NOENT)) => Box::pin(copy_dirs(pool, tree, dir)).await?,
        outcome => return outcome,
    }
    attempt().await
}

/// Gives `tree` each directory on the way to `dir` that it lacks, as the pool shows that directory.
async fn copy_dirs(pool: &Pool, tree: &Arc<Tree>, dir: &Path) -> Result<()> {
    let missing: Vec<&Path> = dir.ancestors().take(dirs::count_missing(tree, dir).await?).collect();
    for dir in missing.into_iter().rev() {
        let mut original = pool.resolver.find_dir(dir).await?.ok_or(Errno::NOENT)?.copy;
        original.attr = as_callers_own(&original.tree, original.attr).unwrap_or(original.attr);
        dirs::copy(original, tree, dir).await?;
    }
    Ok(())
}

/// Refuses a name that the pool could make but would never show.
pub(super) fn check_name(path: &Path) -> Result<()> {
    if path.file_name().is_some_and(is_reserved_name) { Err(Errno::INVAL.into()) } else { Ok(()) }
}
