//! Putting one pending file's name on its tier as the journal has it, after a crash or a remount. Everything here
//! blocks.

use std::path::Path;
use std::sync::Arc;

use super::journal::{Base, crash_point};
use super::ownership::{is_same_file, is_written_since};
use super::pending::Pending;
use super::plan::Failure;
use super::state::Event;
use super::store::Store;
use crate::backend::{Attr, Fd, NewObject, OFlags, RenameFlags};
use crate::base::{Errno, Error, Result, errno};
use crate::names::Tree;
use crate::runtime::Instant;
use crate::tier::trust_at;

fn stat(tree: &Tree, path: &Path) -> Result<Option<Attr>> {
    let fs = &tree.tier.fs;
    match fs.resolve_fresh(path).and_then(|fd| fs.stat(&*fd)) {
        Err(errno!(NOENT | NOTDIR)) => Ok(None),
        attr => attr.map(Some),
    }
}

/// The attributes of the file that had `base`, if that file is at `path`.
pub fn find(tree: &Tree, path: &Path, base: &Base) -> Result<Option<Attr>> {
    Ok(stat(tree, path)?.filter(|attr| is_same_file(base, attr, tree.tier.fs.trust_of(attr.inode))))
}

/// Fails if another volume has taken the tier's place since the caller looked.
fn check_volume(tree: &Tree, pending: &Pending) -> Result<()> {
    if pending.is_on(&tree.tier) {
        Ok(())
    } else {
        Err(Error::because(Errno::IO, "another disk is in its tier's place"))
    }
}

/// Opens the file at the pending file's path for writing, making the file first if the tier has lost it.
pub fn reopen(store: &Store, tree: &Tree, pending: &Arc<Pending>) -> Result<(Fd, Attr), Failure> {
    check_volume(tree, pending)?;
    let (fs, place) = (&tree.tier.fs, pending.place());
    let path = &place.path;
    // Only a reboot or a remount can have made the tier lose a new file. After a mere restart of the daemon, a file
    // that is missing was deleted by someone.
    let remade_with = {
        let locked = pending.lock();
        locked.state.record().made.filter(|_| locked.state.is_from_earlier_boot() || locked.open.is_some())
    };
    rename_again(store, tree, pending, remade_with.is_some())?;
    let found = match (fs.resolve_fresh(path), remade_with) {
        (Err(errno!(NOENT)), Some(mode)) => {
            check_volume(tree, pending)?;
            tree.changes.make(path, &NewObject::File(OFlags::WRONLY), mode, 0).map(|(fd, _)| fd)
        }
        (found, _) => found,
    };
    check_volume(tree, pending)?;
    let found = match found {
        Err(errno!(NOENT | NOTDIR)) => return Err(Failure::Conflict),
        found => found?,
    };
    let (attr, trust) = (fs.stat_from_server(&*found)?, trust_at(&*found));
    // An earlier file with the same name may still be waiting to be unlinked. Finding that file is no outside change.
    let is_found = |file: &Arc<Pending>| is_same_file(&file.lock().state.record().base, &attr, trust);
    let namesakes = store.registry.lock().unreconciled_at(path);
    if !is_found(pending) && namesakes.iter().any(|other| other.place() == place && is_found(other)) {
        return Err(Error::from(Errno::BUSY).into());
    }
    if pending.lock().state.is_remade(&attr, remade_with) {
        crash_point("remade");
    }
    store.decide(pending, Event::Reopened { attr: &attr, trust, remade_with, now: Instant::now() })?;
    let fd = match found.reopen(OFlags::WRONLY) {
        // A program may create a file read-only, and then write to it.
        Err(errno!(ACCESS)) if attr.permissions & 0o200 == 0 => {
            found.chmod(attr.permissions | 0o200)?;
            let fd = found.reopen(OFlags::WRONLY);
            found.chmod(attr.permissions).and(fd)?
        }
        fd => fd?,
    };
    Ok((fd, attr))
}

/// Completes a rename that the journal has and the tier lacks. If the tier has lost the file, and the caller
/// `can_remake` it, this only clears the new name.
fn rename_again(store: &Store, tree: &Tree, pending: &Pending, can_remake: bool) -> Result<(), Failure> {
    let record = pending.lock().state.record().clone();
    let (Some(renamed), path) = (&record.renamed, Path::new(&record.path)) else { return Ok(()) };
    let (from, occupant) = (Path::new(&renamed.from), stat(tree, path)?);
    let is_replaced = |attr: &Attr| {
        let trust = tree.tier.fs.trust_of(attr.inode);
        renamed.replaced.is_some_and(|base| is_same_file(&base, attr, trust) && !is_written_since(&base, attr))
    };
    // The occupant is the file itself, or the work of another program. The caller tells which.
    if occupant.is_some_and(|attr| !is_replaced(&attr)) {
        return Ok(());
    }
    // A newer file that has been made again under the old name may have been given the same number.
    let is_newer = |attr: &Attr| store.find((tree.tier.id, attr.inode)).is_some();
    let outcome = match find(tree, from, &record.base)?.filter(|attr| !is_newer(attr)) {
        Some(_) => tree.changes.rename(from, path, RenameFlags::empty()),
        None if can_remake && occupant.is_some() => tree.changes.remove(path, false),
        None => Ok(()),
    };
    match outcome {
        Err(errno!(PERM | ACCESS)) => Err(Failure::Conflict),
        outcome => Ok(outcome?),
    }
}

/// Returns false if the tier still has the file, and forbids unlinking it.
pub fn unlink_if_left(store: &Store, tree: &Tree, pending: &Arc<Pending>) -> Result<bool, Failure> {
    check_volume(tree, pending)?;
    let record = pending.lock().state.record().clone();
    let path = Path::new(&record.path);
    // If the file came here by a rename that the tier has lost, the file has its old name, and this one its old file.
    let mut leftovers = vec![(path, record.base, record.touching.is_some())];
    if let Some(renamed) = &record.renamed {
        leftovers.push((renamed.from.as_ref(), record.base, true));
        leftovers.extend(renamed.replaced.map(|replaced| (path, replaced, false)));
    }
    for (path, base, was_written_by_daemon) in leftovers {
        let Some(attr) = find(tree, path, &base)? else { continue };
        // If the inode is pending itself, a newer file has been given the same number. And where numbers do not last,
        // the unlink was made before it was journaled.
        if store.find((tree.tier.id, attr.inode)).is_some() || !tree.tier.fs.trust_of(attr.inode).keeps_inode_numbers()
        {
            continue;
        }
        if is_written_since(&base, &attr) && !was_written_by_daemon {
            return Err(Failure::Conflict);
        }
        match tree.changes.remove(path, false) {
            Err(errno!(PERM | ACCESS)) => return Ok(false),
            outcome => outcome?,
        }
        store.tell(pending, Event::UnlinkedAgain { now: Instant::now() });
        crash_point("unlinked");
    }
    Ok(true)
}
