//! Removing files and directories.

use std::ffi::OsStr;
use std::path::Path;

use super::lookup::check_known_file;
use super::node_table::Want;
use super::number::NodeId;
use super::resolver::check_empty;
use super::state::Pool;
use super::sync::sync_name;
use crate::base::{Errno, Result};
use crate::config::Duplicates;
use crate::files::{self, Movable, Remains};
use crate::names::TierCopy;

/// With `only_known_file`, this fails with ESTALE unless the kernel knows which file it is removing.
pub async fn unlink(pool: &Pool, parent: NodeId, name: &OsStr, only_known_file: bool) -> Result<()> {
    let (_guard, [path]) = pool.lock_paths([Want::Exclusive(parent, name)]).await?;
    let _strict = pool.be_strict();
    let mut copies = match pool.config().duplicates {
        Duplicates::Keep => pool.resolver.find(&path).await?.map(|found| found.copy).into_iter().collect(),
        Duplicates::Remove => pool.resolver.copies(&path).await?,
    };
    let shown = copies.first().ok_or(Errno::NOENT)?;
    if only_known_file {
        check_known_file(pool, (parent, name), shown)?;
    }
    if shown.attr.is_dir() {
        return Err(Errno::ISDIR.into());
    }
    copies.retain(|copy| !copy.attr.is_dir());
    remove_copies(pool, parent, &path, copies).await
}

pub async fn rmdir(pool: &Pool, parent: NodeId, name: &OsStr) -> Result<()> {
    let (_guard, [path]) = pool.lock_paths([Want::Exclusive(parent, name)]).await?;
    let _strict = pool.be_strict();
    let mut copies = pool.resolver.copies(&path).await?;
    if !copies.first().ok_or(Errno::NOENT)?.attr.is_dir() {
        return Err(Errno::NOTDIR.into());
    }
    copies.retain(|copy| copy.attr.is_dir());
    // A single local copy says by itself, and at no risk, whether it is empty.
    if copies.len() > 1 || copies[0].tree.tier.fs.trust_of(copies[0].attr.inode).is_remote {
        check_empty(copies.iter().map(|copy| &copy.tree).collect(), &path).await?;
    }
    remove_copies(pool, parent, &path, copies).await
}

/// The copy that the pool shows goes last, so that a failure never uncovers a hidden copy.
async fn remove_on_tiers(pool: &Pool, path: &Path, copies: Vec<TierCopy>) -> Result<Option<Remains>> {
    let several = match <[TierCopy; 1]>::try_from(copies) {
        Ok([only]) => return files::unlink(&pool.files, only, path).await.map(Some),
        Err(several) => several,
    };
    let mut remains = None;
    for copy in Movable::all(&pool.files, several, path).await?.iter().rev() {
        remains = Some(copy.remove(path).await?);
    }
    Ok(remains)
}

async fn remove_copies(pool: &Pool, parent: NodeId, path: &Path, copies: Vec<TierCopy>) -> Result<()> {
    copies.iter().try_for_each(|copy| copy.tree.tier.check_writable())?;
    let is_dir = copies.iter().any(|copy| copy.attr.is_dir());
    let mut remains = remove_on_tiers(pool, path, copies).await?;
    {
        let mut nodes = pool.nodes.lock();
        if is_dir {
            nodes.first_paths.take(path);
        }
        nodes.orphan(parent, path.file_name().unwrap_or_default(), &mut remains);
    }
    pool.pins.note_removal(path).await;
    sync_name(pool, path).await
}
