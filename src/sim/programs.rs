//! Carrying out what programs do through the pool, and telling the model of it.
//!
//! An operation is left out if the model is in doubt of a name that the operation would change.

use std::path::{Path, PathBuf};

use super::events::Kind;
use super::kernel::File;
use super::model::{Binding, CELL, Check, FileId, bytes_of, mode_of};
use super::script::{Access, Operation, Pick};
use super::session::{DIRS, Session, binding_of};
use crate::backend::{NewTime, OFlags};
use crate::base::{Result, errno};
use crate::files::AttrChanges;

const MAX_OPEN_FILES: usize = 3;

pub async fn carry_out(session: &mut Session, operation: &Operation) -> Check {
    let only_reads = matches!(
        operation,
        Operation::Inspect(_)
            | Operation::Walk
            | Operation::Close(_)
            | Operation::DropCaches
            | Operation::Wait(_)
            | Operation::Flush
    );
    // While an optional tier counts as empty, its names can be made again on other tiers. The model has no such copies.
    if !only_reads && session.may_lack_a_tier() {
        return Ok(());
    }
    match operation {
        Operation::Create { path, accesses, syncs_dir } => {
            let Some(path) = free_path(session, *path) else { return Ok(()) };
            create(session, &path, accesses).await?;
            if *syncs_dir {
                sync_dirs_above(session, &path).await?;
            }
            Ok(())
        }
        Operation::Use { file, accesses } => {
            let Some((file, id)) = open(session, *file).await? else { return Ok(()) };
            use_file(session, &file, id, accesses).await?;
            close(session, file, id).await
        }
        Operation::Overwrite { file, accesses } => {
            let Some((path, id)) = file.among(&session.model.certain_files()) else { return Ok(()) };
            let outcome = session.world.kernel().open(&path, OFlags::RDWR | OFlags::TRUNC).await;
            let file = session.judge(format!("open {}, which is File({id}), with O_TRUNC", path.display()), outcome)?;
            session.model.files[id].truncate(0, file.is_some());
            let Some(file) = file else { return Ok(()) };
            use_file(session, &file, id, accesses).await?;
            close(session, file, id).await
        }
        Operation::KeepOpen(file) if session.open_files.len() < MAX_OPEN_FILES => {
            let opened = open(session, *file).await?;
            session.open_files.extend(opened);
            Ok(())
        }
        Operation::KeepOpen(_) => Ok(()),
        Operation::UseOpen { handle, accesses } => match handle.among(&session.open_files) {
            Some((file, id)) => use_file(session, &file, id, accesses).await,
            None => Ok(()),
        },
        Operation::Close(handle) => match handle.0.checked_rem(session.open_files.len()) {
            Some(index) => {
                let (file, id) = session.open_files.remove(index);
                close(session, file, id).await
            }
            None => Ok(()),
        },
        Operation::Inspect(path) => {
            let path = path.among(&session.model.names.keys().cloned().collect::<Vec<_>>()).unwrap();
            session.inspect(&path).await?;
            let dir = path.parent().filter(|dir| session.model.certain(dir) == Some(Binding::Dir));
            session.check_listing(dir.unwrap_or(Path::new(""))).await
        }
        Operation::Walk => {
            session.check_listing(Path::new("")).await?;
            for path in session.model.names.keys().cloned().collect::<Vec<_>>() {
                match session.model.certain(&path) {
                    _ if session.world.is_dead() => break,
                    Some(Binding::Dir) => session.check_listing(&path).await?,
                    Some(Binding::File(_)) => _ = session.inspect(&path).await?,
                    _ => {}
                }
            }
            Ok(())
        }
        Operation::Mkdir(_) | Operation::Rmdir(_) | Operation::RenameDir(_) | Operation::SyncDir(_) => {
            on_dir(session, operation).await
        }
        Operation::SaveByRename { file, spare } => save_by_rename(session, *file, *spare).await,
        Operation::PinDir(dir) => pin_dir(session, Path::new(DIRS[dir.0 % 2])).await,
        Operation::Flush => {
            let outcome = session.world.flush().await;
            let is_excused = session.trouble().is_any() || session.world.is_dead();
            session.note(format!("flush: {outcome:?}"));
            outcome.or_else(
                |problem| if is_excused { Ok(()) } else { Err(format!("flush fails for no reason: {problem}")) },
            )
        }
        Operation::DropCaches => {
            session.note("drop the kernel's caches");
            session.world.kernel().drop_caches().await;
            Ok(())
        }
        Operation::Wait(duration) => {
            session.note(format!("wait {duration:?}"));
            session.world.host.sleep(*duration).await;
            Ok(())
        }
        _ => on_file_name(session, operation).await,
    }
}

/// A path at which a file certainly can be, and whether one certainly is.
fn file_paths(session: &Session) -> Vec<(PathBuf, bool)> {
    let usable = |path: &PathBuf| {
        let is_in_dir = !DIRS.contains(&path.to_str()?) && session.model.certain(path.parent()?)? == Binding::Dir;
        Some((path.clone(), session.model.certain(path).filter(|_| is_in_dir)? != Binding::Absent))
    };
    session.model.names.keys().filter_map(usable).collect()
}

pub fn free_path(session: &Session, pick: Pick) -> Option<PathBuf> {
    let mut paths = file_paths(session);
    paths.retain(|(_, is_taken)| !is_taken);
    pick.among(&paths).map(|(path, _)| path)
}

/// Whether a call has rightly failed to make `path`, because a tier that ignores case has the name in another spelling.
fn is_refused_spelling<T>(session: &Session, path: &Path, outcome: &Result<T>) -> bool {
    let has_other_spelling = |disk: &usize| {
        let is_other = |other: PathBuf| other != path && other.as_os_str().eq_ignore_ascii_case(path);
        session
            .world
            .machine
            .outside(*disk, |volume| volume.personality.folds_case && volume.tree().into_keys().any(is_other))
    };
    matches!(outcome, Err(errno!(EXIST | XDEV))) && session.world.disks.iter().any(has_other_spelling)
}

/// Judges a system call that changes names, and gives the model its `changes`. Returns whether the call succeeded.
fn change_names(
    session: &mut Session,
    call: String,
    outcome: Result<()>,
    changes: &[(PathBuf, Binding)],
) -> Check<bool> {
    if changes.iter().any(|(path, _)| is_refused_spelling(session, path, &outcome)) {
        session.note(format!("{call}: refused, for another spelling"));
        return Ok(false);
    }
    let is_certain = session.judge(call, outcome)?.is_some();
    session.model.bind(changes, is_certain);
    Ok(is_certain)
}

async fn create(session: &mut Session, path: &Path, accesses: &[Access]) -> Check {
    let Some(id) = session.model.new_file() else { return Ok(()) };
    let outcome = session.world.kernel().create(path, mode_of(id)).await;
    if is_refused_spelling(session, path, &outcome) {
        return Ok(());
    }
    let file = session.judge(format!("create {} as File({id})", path.display()), outcome)?;
    session.model.bind(&[(path.to_owned(), Binding::File(id))], file.is_some());
    let Some(file) = file else { return Ok(()) };
    use_file(session, &file, id, accesses).await?;
    close(session, file, id).await
}

async fn open(session: &mut Session, pick: Pick) -> Check<Option<(File, FileId)>> {
    let Some((path, id)) = pick.among(&session.model.certain_files()) else { return Ok(None) };
    let outcome = session.world.kernel().open(&path, OFlags::RDWR).await;
    Ok(session
        .judge_at(&path, format!("open {}, which is File({id})", path.display()), outcome)?
        .map(|file| (file, id)))
}

async fn close(session: &mut Session, file: File, id: FileId) -> Check {
    let outcome = session.world.kernel().close(file).await;
    session.judge(format!("close File({id})"), outcome).map(drop)
}

async fn use_file(session: &mut Session, file: &File, id: FileId, accesses: &[Access]) -> Check {
    let kernel = session.world.kernel();
    for access in accesses {
        match *access {
            _ if session.world.is_dead() => break,
            Access::Write { at, len } => {
                let (tag, bytes) = (session.model.new_tag(), at * CELL..(at + len) * CELL);
                let outcome = kernel.write(file, bytes.start, bytes_of(tag, bytes.clone())).await;
                let written = session.judge_open(file, format!("write {tag} to {bytes:?} of File({id})"), outcome)?;
                let end = written.map_or(bytes.end, |count| bytes.start + count as u64);
                session.model.files[id].write(bytes.start..end, tag, written.is_some());
            }
            Access::Read { at, len } => {
                let (offset, len) = (at * CELL, len * CELL);
                let outcome = kernel.read(file, offset, len).await;
                if let Some(bytes) =
                    session.judge_open(file, format!("read {:?} of File({id})", offset..offset + len), outcome)?
                {
                    session.model.files[id].check_read(offset, len, &bytes)?;
                }
            }
            Access::Truncate(cells) => {
                let outcome = kernel.truncate(file, cells * CELL).await;
                let is_certain =
                    session.judge_open(file, format!("truncate File({id}) to {}", cells * CELL), outcome)?.is_some();
                session.model.files[id].truncate(cells * CELL, is_certain);
            }
            Access::PunchHole { at, len } => {
                let (outcome, bytes) =
                    (kernel.punch_hole(file, at * CELL, len * CELL).await, at * CELL..(at + len) * CELL);
                let is_certain =
                    session.judge_open(file, format!("punch a hole in {bytes:?} of File({id})"), outcome)?.is_some();
                session.model.files[id].fill(bytes, 0, is_certain);
            }
            Access::Sync => {
                let outcome = match kernel.sync(file).await {
                    Err(errno!(IO)) if session.may_have_lost_writes => kernel.sync(file).await,
                    outcome => outcome,
                };
                if session.judge_open(file, format!("fsync File({id})"), outcome)?.is_some() {
                    session.model.files[id].sync();
                }
            }
            Access::Stat => {
                let Some(attr) =
                    session.judge_open(file, format!("fstat File({id})"), kernel.get_attr(file.node).await)?
                else {
                    continue;
                };
                if binding_of(&attr) != Binding::File(id) {
                    return Err(format!("the handle leads to {:?}", binding_of(&attr)));
                }
                session.model.files[id].check_size(attr.size)?;
            }
        }
    }
    Ok(())
}

async fn sync_dirs_above(session: &mut Session, path: &Path) -> Check {
    for dir in path.ancestors().skip(1).collect::<Vec<_>>().into_iter().rev() {
        let outcome = session.world.kernel().sync_dir(dir).await;
        if session.judge(format!("fsync /{}", dir.display()), outcome)?.is_some() {
            session.model.sync_dir(dir);
        }
    }
    Ok(())
}

async fn rename(session: &mut Session, from: &Path, to: &Path) -> Check<bool> {
    let (outcome, changes) = (session.world.kernel().rename(from, to).await, session.model.renamed(from, to));
    let is_certain =
        change_names(session, format!("rename {} to {}", from.display(), to.display()), outcome, &changes)?;
    let moved = |pin: &PathBuf| Some(to.iter().chain(pin.strip_prefix(from).ok()?).collect());
    let moved: Vec<PathBuf> = session.pins.iter().filter_map(moved).filter(|_| is_certain).collect();
    session.pins.retain(|pin| !pin.starts_with(from) && !pin.starts_with(to));
    session.pins.extend(moved);
    Ok(is_certain)
}

async fn save_by_rename(session: &mut Session, file: Pick, spare: Pick) -> Check {
    let (Some((path, _)), Some(spare)) = (file.among(&session.model.certain_files()), free_path(session, spare)) else {
        return Ok(());
    };
    let was_pinned = session.pins.contains(&path);
    create(session, &spare, &[Access::Write { at: 0, len: 4 }, Access::Sync]).await?;
    if matches!(session.model.certain(&spare), Some(Binding::File(_))) && rename(session, &spare, &path).await? {
        session.pins.extend(was_pinned.then(|| path.clone()));
        sync_dirs_above(session, &path).await?;
    }
    Ok(())
}

async fn pin_dir(session: &mut Session, dir: &Path) -> Check {
    if session.model.certain(dir) != Some(Binding::Dir) || session.trouble().is_any() {
        return Ok(());
    }
    let files = session.model.certain_files().into_iter().map(|(path, _)| path);
    let files: Vec<PathBuf> = files.filter(|path| path.starts_with(dir)).collect();
    let outcome = session.world.pool().pins.pin(&[dir.to_owned()], &files).await;
    session.note(format!("pin {}: {outcome:?}", dir.display()));
    session.may_have_pins |= session.world.config.ssd_cache.is_some();
    if outcome.is_ok() && !session.world.is_dead() {
        session.pins.insert(dir.to_owned());
    }
    Ok(())
}

async fn remove(session: &mut Session, path: &Path, is_dir: bool) -> Check {
    session.pins.remove(path);
    let outcome = session.world.kernel().remove(path, is_dir).await;
    change_names(session, format!("remove {}", path.display()), outcome, &[(path.to_owned(), Binding::Absent)])
        .map(drop)
}

async fn on_file_name(session: &mut Session, operation: &Operation) -> Check {
    use Operation::{Link, Pin, Rename, Save, Touch, Unlink, Unpin, Warm};
    let (Touch(file)
    | Unlink(file)
    | Warm(file)
    | Pin(file)
    | Unpin(file)
    | Link { file, .. }
    | Rename { file, .. }
    | Save { file, .. }) = *operation
    else {
        unreachable!("{operation:?} is not on the name of a file");
    };
    let Some((path, id)) = file.among(&session.model.certain_files()) else { return Ok(()) };
    let (kernel, shown) = (session.world.kernel(), path.display());
    match *operation {
        Touch(_) => {
            let outcome =
                kernel.set_attrs(&path, AttrChanges { mtime: Some(NewTime::Now), ..AttrChanges::default() }).await;
            session.judge(format!("touch {shown}"), outcome).map(drop)
        }
        Unlink(_) => remove(session, &path, false).await,
        Link { to, .. } => {
            let Some(to) = free_path(session, to) else { return Ok(()) };
            match kernel.link(&path, &to).await {
                Err(errno!(PERM)) if !has_hard_links(session, &path) => Ok(()),
                outcome => change_names(
                    session,
                    format!("link {shown} to {}", to.display()),
                    outcome,
                    &[(to, Binding::File(id))],
                )
                .map(drop),
            }
        }
        Rename { to, .. } => match to.among(&file_paths(session)) {
            Some((to, _)) if session.model.certain(&to) != Some(Binding::File(id)) => {
                rename(session, &path, &to).await.map(drop)
            }
            _ => Ok(()),
        },
        Save { backup, .. } => {
            let (Some(backup), was_pinned) = (free_path(session, backup), session.pins.contains(&path)) else {
                return Ok(());
            };
            if rename(session, &path, &backup).await? {
                create(session, &path, &[Access::Write { at: 0, len: 3 }, Access::Sync]).await?;
                remove(session, &backup, false).await?;
            }
            if was_pinned && session.kinds.has(Kind::EditorSave) && !session.trouble().is_any() {
                session.pins.insert(path);
            }
            Ok(())
        }
        Warm(_) => match kernel.warm(&path).await {
            // The file has changed too recently to be cached, or the cache is full of pins.
            Err(errno!(AGAIN | NOSPC)) => Ok(()),
            outcome => session.judge(format!("warm {shown}"), outcome).map(drop),
        },
        // A fault that is waiting to strike could take the tier away before the new pin is next refreshed.
        Pin(_) if session.world.machine.state().trigger.is_some() && !session.kinds.has(Kind::AwayWithStalePins) => {
            Ok(())
        }
        Pin(_) | Unpin(_) => {
            let (pins, paths, is_pin) = (&session.world.pool().pins, [path.clone()], matches!(operation, Pin(_)));
            let outcome = if is_pin { pins.pin(&[], &paths).await } else { pins.unpin(&paths).await.map(drop) };
            session.note(format!("{} {shown}: {outcome:?}", if is_pin { "pin" } else { "unpin" }));
            session.may_have_pins |= is_pin && session.world.config.ssd_cache.is_some();
            session.pins.retain(|pin| if is_pin { *pin != path } else { !path.starts_with(pin) });
            session.pins.extend(paths.into_iter().filter(|_| is_pin && outcome.is_ok() && !session.world.is_dead()));
            Ok(())
        }
        _ => unreachable!(),
    }
}

fn has_hard_links(session: &Session, path: &Path) -> bool {
    let disk = session.world.copies(path).first().map(|(tier, _)| session.world.disks[*tier]);
    disk.is_none_or(|disk| session.world.machine.outside(disk, |volume| volume.personality.has_hard_links))
}

async fn on_dir(session: &mut Session, operation: &Operation) -> Check {
    let (Operation::Mkdir(pick) | Operation::Rmdir(pick) | Operation::RenameDir(pick) | Operation::SyncDir(pick)) =
        *operation
    else {
        unreachable!("{operation:?} is not on a directory");
    };
    let (dir, other) = (Path::new(DIRS[pick.0 % 2]), Path::new(DIRS[1 - pick.0 % 2]));
    // Whether a directory exists, and whether it is empty, if there is no doubt of anything in it.
    let state = |dir: &Path| {
        let entries: Option<Vec<Binding>> =
            session.model.paths_in(dir).iter().map(|path| session.model.certain(path)).collect();
        Some((session.model.certain(dir)? == Binding::Dir, entries?.iter().all(|entry| *entry == Binding::Absent)))
    };
    let kernel = session.world.kernel();
    match (operation, state(dir), state(other)) {
        (Operation::Mkdir(_), Some((false, _)), _) => {
            let outcome = kernel.mkdir(dir).await;
            change_names(session, format!("mkdir {}", dir.display()), outcome, &[(dir.to_owned(), Binding::Dir)])
                .map(drop)
        }
        (Operation::Rmdir(_), Some((true, true)), _) => remove(session, dir, true).await,
        (Operation::Rmdir(_), Some((true, false)), _) => {
            expect_not_empty(session, "rmdir", kernel.remove(dir, true).await)
        }
        (Operation::RenameDir(_), Some((true, _)), Some((_, true))) => rename(session, dir, other).await.map(drop),
        (Operation::RenameDir(_), Some((true, _)), Some(_)) => {
            expect_not_empty(session, "rename", kernel.rename(dir, other).await)
        }
        (Operation::SyncDir(_), Some((true, _)), _) => sync_dirs_above(session, &dir.join("a")).await,
        (Operation::SyncDir(_), ..) => sync_dirs_above(session, dir).await,
        _ => Ok(()),
    }
}

fn expect_not_empty(session: &mut Session, call: &str, outcome: Result<()>) -> Check {
    match outcome {
        Err(errno!(NOTEMPTY)) => Ok(()),
        outcome => match session.judge(format!("{call} of, or onto, a directory that is not empty"), outcome)? {
            Some(()) => Err("that should have failed".into()),
            None => Ok(()),
        },
    }
}
