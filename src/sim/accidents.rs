//! Causing accidents, and putting things right afterwards.
//!
//! Some kinds of event are a matter of bad timing. Where such a kind is off, the run first does what a careful owner
//! would, such as flushing.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::events::Kind;
use super::machine::{Call, DiskId, Fault, Trigger};
use super::model::{Binding, CELL, Check, bytes_of, mode_of};
use super::personality::Numbers;
use super::programs::free_path;
use super::script::{Accident, OutsideChange, Pick};
use super::session::{SNAPSHOT, Session, Trouble};
use super::volume::ROOT;
use crate::config::{Medium, Recheck};
use crate::runtime::task;

/// A tier whose disk is back must be online again within this time.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// After this many seconds, the pins have been compared with their files twice.
const PIN_REFRESH_SECONDS: f64 = 34.0;
/// After this many seconds, docs/semantics.md promises that every outside change shows.
const OUTSIDE_CHANGE_SECONDS: f64 = 2.1;
/// After this many seconds, an index has caught up with its tier.
const INDEX_SECONDS: f64 = 8.0;
/// After this many seconds, the SSD cache takes data again after a failed write.
const CACHE_REST_SECONDS: f64 = 61.0;

pub async fn cause(session: &mut Session, accident: &Accident) -> Check {
    // One accident at a time can be judged best. A crash may come on top of any other.
    let is_crash = matches!(accident, Accident::Fault { fault: Fault::Kill | Fault::PowerCut, .. });
    let is_armed = session.world.machine.state().trigger.is_some();
    let is_stalled = session.trouble().has(Fault::Hang) && !session.kinds.has(Kind::KillDuringStall);
    let keeps_trouble =
        (is_crash && !is_stalled) || (matches!(accident, Accident::Restart) && session.may_lack_a_tier());
    if is_armed || (session.trouble().is_any() && !keeps_trouble) {
        heal(session).await?;
    }
    match *accident {
        Accident::Fault { fault, disk, after_calls } => strike(session, fault, disk, after_calls).await,
        Accident::Fill { disk, free_pages } => fill(session, disk, free_pages).await,
        Accident::Heal => heal(session).await,
        Accident::Restart => restart(session).await,
        Accident::Reconfigure(tier) => reconfigure(session, tier).await,
        Accident::RemoveTier(tier) => remove_tier(session, tier).await,
        Accident::KillDuringStall(tier) => kill_during_stall(session, slow_tier(session, tier)).await,
        Accident::SwapDisk(tier) => swap_disk(session, slow_tier(session, tier)).await,
        Accident::MoveDisk(tier) => move_disk(session, slow_tier(session, tier)).await,
        Accident::Outside { change, file, to } => change_outside(session, change, file, to).await,
        Accident::ChangeWhileDown { file, how } => change_while_down(session, file, how).await,
        Accident::DamageIndex { file, how } => damage_index(session, file, how).await,
    }
}

fn slow_tier(session: &Session, pick: Pick) -> usize {
    let tiers = session.world.config.tiers.iter().enumerate().filter(|(_, tier)| tier.medium != Some(Medium::Ssd));
    pick.among(&tiers.map(|(index, _)| index).collect::<Vec<_>>()).unwrap()
}

fn any_disk(session: &Session, pick: Pick) -> DiskId {
    pick.among(&session.world.disks.iter().copied().chain(session.world.cache_disk).collect::<Vec<_>>()).unwrap()
}

async fn flush(session: &mut Session) -> Check {
    session.note("flush");
    session.world.flush().await.map_err(|problem| format!("flush fails: {problem}"))
}

async fn strike(session: &mut Session, fault: Fault, pick: Pick, mut after_calls: Option<u32>) -> Check {
    let takes_tier_away = matches!(fault, Fault::Hang | Fault::Unmount);
    let tier = slow_tier(session, pick);
    let disk =
        if takes_tier_away || fault == Fault::Noise { session.world.disks[tier] } else { any_disk(session, pick) };
    // Any fault on a tier can take the tier offline for a moment.
    let needs_current_pins = (takes_tier_away || fault == Fault::Error) && session.may_have_pins;
    let has_current_pins = needs_current_pins && !(session.kinds.has(Kind::AwayWithStalePins) && pick.is_heads());
    if has_current_pins {
        flush(session).await?;
        session.sleep(PIN_REFRESH_SECONDS).await;
    }
    let is_optional =
        session.world.disks.iter().zip(&session.world.config.tiers).any(|(on, tier)| *on == disk && tier.optional);
    // A run must know when an optional tier goes, and pins stay current only until the next operation.
    if has_current_pins || is_optional {
        match fault {
            Fault::Error if disk != session.world.cache_disk.unwrap_or(0) => return Ok(()),
            Fault::Hang | Fault::Unmount => after_calls = None,
            _ => {}
        }
    }
    if is_optional && takes_tier_away && session.world.config.tiers[tier].index {
        if !session.has_indexers || (!pick.is_heads() && !has_current_pins) {
            return read_by_unfinished_index(session, fault, disk).await;
        }
        session.sleep(INDEX_SECONDS).await;
    }
    let Some(calls_left) = after_calls else {
        session.note(format!("! {fault:?} of {}", session.disk_name(disk)));
        session.world.machine.strike(fault, disk);
        session.trouble().faults.push((fault, disk));
        return if has_current_pins && takes_tier_away { check_pins(session, tier).await } else { Ok(()) };
    };
    session.note(format!("({fault:?} is to strike after {calls_left} more calls)"));
    let is_crash = matches!(fault, Fault::Kill | Fault::PowerCut);
    session.world.machine.state().trigger = Some(Trigger { fault, disk: (!is_crash).then_some(disk), calls_left });
    Ok(())
}

/// Takes a tier away whose index may be behind. The pool may then show old names and sizes, but must read no wrong bytes.
async fn read_by_unfinished_index(session: &mut Session, fault: Fault, disk: DiskId) -> Check {
    session.note(format!("! {fault:?} of {}, whose index may be behind", session.disk_name(disk)));
    session.world.machine.strike(fault, disk);
    session.trouble().faults.push((fault, disk));
    for (path, id) in session.model.certain_files().into_iter().filter(|_| !session.may_have_pins).collect::<Vec<_>>() {
        if let Ok(bytes) = session.world.kernel().read_file(&path).await {
            session.note(format!("read all of {}", path.display()));
            session.model.files[id].check_read(0, u64::MAX, &bytes)?;
        }
    }
    heal(session).await
}

/// The pinned files of a tier that has just gone away must be readable.
async fn check_pins(session: &mut Session, tier: usize) -> Check {
    let is_on_tier = |path: &PathBuf| session.world.copies(path).first().is_some_and(|(first, _)| *first == tier);
    let is_pinned = |path: &PathBuf| session.pins.iter().any(|pin| path.starts_with(pin));
    // A file that is open may be in the middle of a save.
    let is_closed = |(_, id): &(PathBuf, usize)| session.open_files.iter().all(|(_, open)| open != id);
    let files = session.model.certain_files().into_iter().filter(is_closed).map(|(path, _)| path);
    let pinned: Vec<PathBuf> = files.filter(is_pinned).filter(is_on_tier).collect();
    let size = |path: &PathBuf| {
        if let Some(Binding::File(id)) = session.model.certain(path) {
            *session.model.files[id].sizes().end()
        } else {
            0
        }
    };
    // Pins that have outgrown the cache cannot all be whole.
    let capacity = session.world.pool().files.cache.ssd.as_ref().map_or(0, |ssd| ssd.capacity());
    if capacity < 4 << 20 && session.model.names.keys().map(size).sum::<u64>() > capacity / 2 {
        return Ok(());
    }
    for path in pinned {
        // The first use of a hung tier is what takes the tier offline.
        let _ = session.world.kernel().read_file(&path).await;
        session.sleep(0.2).await;
        if session.inspect(&path).await?.is_none() {
            return Err(format!("{} is pinned, and cannot be read while its tier is away", path.display()));
        }
    }
    Ok(())
}

async fn fill(session: &mut Session, pick: Pick, free_pages: u64) -> Check {
    let disk = any_disk(session, pick);
    // Only a tier that was full before the writes came can have refused those that do not fit.
    let stays_full =
        session.kinds.has(Kind::TierStaysFull) && pick.is_heads() && Some(disk) != session.world.cache_disk;
    if stays_full {
        flush(session).await?;
    }
    session.note(format!("! {} has room for only {free_pages} more pages", session.disk_name(disk)));
    session.world.machine.outside(disk, |volume| volume.capacity_pages = volume.used_pages() + free_pages);
    session.trouble().full_disks.push(disk);
    if stays_full {
        session.trouble().stays_full = true;
        session.sleep(OUTSIDE_CHANGE_SECONDS).await;
    }
    Ok(())
}

/// Makes room on the full disks, lets the hung ones answer, and mounts the missing ones. Returns the trouble that was.
fn repair_disks(session: &mut Session) -> Trouble {
    session.world.machine.state().trigger = None;
    let (trouble, world) = (std::mem::take(session.trouble()), &session.world);
    session.may_have_lost_writes |= trouble.is_any();
    for disk in &mut world.machine.state().disks {
        disk.hung.clear();
        disk.volume.capacity_pages = 1 << 20;
    }
    for (tier, disk) in world.disks.iter().enumerate() {
        if world.machine.state().disks[*disk].mount.is_none() {
            world.machine.mount(*disk, &world.mountpoint(tier));
        }
    }
    trouble
}

/// Ends all trouble, starts a new daemon if need be, and checks the whole pool.
pub async fn heal(session: &mut Session) -> Check {
    session.world.machine.state().trigger = None;
    if session.trouble().stays_full && session.trouble().faults.is_empty() {
        flush(session).await?;
    }
    session.note("heal");
    let trouble = repair_disks(session);
    if trouble.has(Fault::PowerCut) {
        session.model.cut_power();
        session.pins.clear();
    }
    if !session.world.is_dead() {
        if !session.world.within(REJOIN_TIMEOUT, async || session.world.is_healthy()).await {
            return Err("a tier is still not online".into());
        }
        // Files that were open on the old mount stay there, as if another program had them open.
        if trouble.has(Fault::Unmount) {
            session.close_all().await;
            session.sleep(OUTSIDE_CHANGE_SECONDS).await;
        }
    }
    let is_hurt = |disk: DiskId| trouble.faults.contains(&(Fault::Error, disk)) || trouble.full_disks.contains(&disk);
    if session.world.cache_disk.is_some_and(is_hurt) && !session.world.is_dead() {
        // Writes to the journal must work again at once. The cache itself rests for a while.
        let _ = session.world.flush().await;
        flush(session).await?;
        session.sleep(CACHE_REST_SECONDS).await;
    }
    if session.world.is_dead() {
        start_anew(session).await?;
    } else if trouble.is_any() {
        // The first flush may report writes that were set aside, which the model judges by what is left of them.
        let _ = session.world.flush().await;
        flush(session).await?;
    }
    session.audit().await
}

/// Kills the daemon if it is alive, and starts another.
async fn start_anew(session: &mut Session) -> Check {
    session.open_files.clear();
    session.world.kill().await;
    // A pin is saved a moment after its file is renamed.
    session.pins.clear();
    if !session.kinds.has(Kind::QuickRestart) {
        for disk in &session.world.disks {
            session.world.machine.outside(*disk, |volume| volume.sync_all());
        }
    }
    session.note("start a daemon");
    session.has_indexers = true;
    session.world.start().await.map_err(|problem| format!("the pool cannot be mounted: {problem}"))
}

async fn restart(session: &mut Session) -> Check {
    session.close_all().await;
    let (outcome, is_tier_away) = (session.world.daemon().shut_down().await, session.may_lack_a_tier());
    session.note(format!("unmount: {outcome:?}"));
    if is_tier_away && session.trouble().has(Fault::Hang) {
        // The daemon cannot end while a call is stuck, and goes on serving without its indexers.
        session.has_indexers = false;
        return heal(session).await;
    }
    outcome.or_else(|problem| if is_tier_away { Ok(()) } else { Err(format!("the unmount fails: {problem}")) })?;
    let pins = session.pins.clone();
    start_anew(session).await?;
    session.pins = pins;
    Ok(())
}

async fn reload(session: &mut Session) -> Result<(), String> {
    session.world.daemon().reload(session.world.config.clone()).await.map_err(|error| error.0)
}

async fn reconfigure(session: &mut Session, pick: Pick) -> Check {
    let (tier, config) = (slow_tier(session, pick), &mut session.world.config);
    config.tiers[tier].write_back ^= config.ssd_cache.is_some();
    config.cache.memory = (64 << 10) << (pick.0 % 8);
    let line =
        format!("reload, with write-back on {} set to {}", config.tiers[tier].name, config.tiers[tier].write_back);
    session.note(line);
    reload(session).await
}

/// While the tier is out of the pool, its disk must have all that was written to it.
async fn remove_tier(session: &mut Session, pick: Pick) -> Check {
    if session.world.disks.len() < 2 {
        return Ok(());
    }
    session.close_all().await;
    if !session.kinds.has(Kind::TierRemovedWhilePending) {
        flush(session).await?;
        session.world.machine.outside(session.world.disks[slow_tier(session, pick)], |volume| volume.sync_all());
    }
    let tier = slow_tier(session, pick);
    let removed = session.world.config.tiers.remove(tier);
    let outcome = reload(session).await;
    session.note(format!("reload without {}: {outcome:?}", removed.name));
    session.world.config.tiers.insert(tier, removed);
    if outcome.is_err() {
        return Ok(());
    }
    session.sleep(8.0).await;
    for (path, id) in session.model.certain_files() {
        if let Some(&(_, object)) = session.world.copies(&path).first().filter(|(first, _)| *first == tier) {
            let bytes = session.world.machine.outside(session.world.disks[tier], |volume| volume.read_all(object));
            let checked = session.model.files[id].check_read(0, u64::MAX, &bytes);
            checked.map_err(|problem| format!("on the disk that has left the pool, {}: {problem}", path.display()))?;
        }
    }
    session.note("reload with the tier back");
    session.pins.clear();
    reload(session).await?;
    session.audit().await
}

async fn kill_during_stall(session: &mut Session, tier: usize) -> Check {
    session.note(format!(
        "! {} stalls for 3 s during a flush, and the daemon is killed",
        session.world.config.tiers[tier].name
    ));
    let (world, disk) = (&session.world, session.world.disks[tier]);
    world.machine.state().disks[disk].hung = vec![Call::Change];
    let pool = world.pool().clone();
    task::spawn_service("flush", async move { drop(pool.files.write_back.flush(&pool.trees()).await) }).unwrap();
    session.sleep(0.5).await;
    world.machine.strike(Fault::Kill, disk);
    session.sleep(2.5).await;
    session.trouble().faults.push((Fault::Kill, disk));
    heal(session).await
}

async fn swap_disk(session: &mut Session, tier: usize) -> Check {
    session.close_all().await;
    session.note(format!("! another disk takes the place of {}", session.world.config.tiers[tier].name));
    let (machine, own, point) =
        (session.world.machine.clone(), session.world.disks[tier], session.world.mountpoint(tier));
    let stranger = machine.add_disk(machine.outside(own, |volume| volume.personality));
    machine.unmount(own);
    machine.mount(stranger, &point);
    session.sleep(1.5).await;
    let _ = session.world.flush().await;
    let given: Vec<PathBuf> = machine.outside(stranger, |volume| volume.tree()).into_keys().skip(1).collect();
    machine.unmount(stranger);
    if !given.is_empty() {
        return Err(format!("the other disk was given {given:?}"));
    }
    session.trouble().faults.push((Fault::Unmount, own));
    heal(session).await
}

async fn move_disk(session: &mut Session, tier: usize) -> Check {
    let point = PathBuf::from(format!("/moved{}", session.trace.len()));
    session.note(format!("! kill, and mount {} on {}", session.world.config.tiers[tier].name, point.display()));
    session.open_files.clear();
    session.world.kill().await;
    session.world.machine.unmount(session.world.disks[tier]);
    session.world.machine.mount(session.world.disks[tier], &point);
    session.world.config.tiers[tier].path = point;
    heal(session).await
}

async fn change_outside(session: &mut Session, change: OutsideChange, file: Pick, to: Pick) -> Check {
    let Some((path, id)) = file.among(&session.model.certain_files()) else { return Ok(()) };
    // Apart from a snapshot, any of these changes is a true conflict with a pending write. Now and then a rewrite is
    // let conflict, and must then win.
    let may_conflict = matches!(change, OutsideChange::Rewrite) && to.0.is_multiple_of(3);
    if !may_conflict && !matches!(change, OutsideChange::Snapshot) {
        flush(session).await?;
    }
    // A change that comes in the middle of a destage can be overwritten.
    if may_conflict {
        session.wait_until_quiet().await;
    }
    let (tier, object) = *session.world.copies(&path).first().ok_or(format!("{} is on no tier", path.display()))?;
    let (machine, disk) = (session.world.machine.clone(), session.world.disks[tier]);
    let personality = machine.outside(disk, |volume| volume.personality);
    session.note(format!("outside: {change:?} of {}", path.display()));
    // Where numbers follow names, the filesystem itself takes an open file and its replacement for one file.
    let never_rechecks = session.world.config.tiers[tier].recheck == Recheck::Never;
    if (personality.numbers == Numbers::FollowName || never_rechecks) && !matches!(change, OutsideChange::Rewrite) {
        session.close_all().await;
    }
    let is_open = session.open_files.iter().any(|(_, open)| *open == id);
    let mut needs_time = is_open || personality.is_server || !matches!(change, OutsideChange::Rewrite);
    match change {
        OutsideChange::Snapshot => {
            // The last snapshot may be the only name of an open file. Deleting that conflicts with pending writes.
            let is_last_name = machine.outside(disk, |volume| {
                volume.child(ROOT, SNAPSHOT.as_ref()).and_then(|id| volume.object(id)).is_ok_and(|file| file.links == 1)
            });
            if is_last_name {
                flush(session).await?;
            }
            machine.outside(disk, |volume| {
                let _ = volume.unlink(ROOT, SNAPSHOT.as_ref(), false);
                volume.link(ROOT, SNAPSHOT.as_ref(), object).or_else(|_| volume.set_attrs(object, |_| {})).unwrap();
            });
            let _ = session.world.flush().await;
        }
        OutsideChange::Rewrite => {
            // With no ctime, a second change within one tick that keeps the size leaves no sign at all.
            // Nor does one within a tick of a write through the pool, while the file is open or pending there.
            if !personality.has_ctime_and_birth || is_open || may_conflict {
                session.world.host.spend(personality.tick);
            }
            let (tag, size) =
                (session.model.new_tag(), session.model.files[id].sizes().end().max(&1).next_multiple_of(CELL));
            session.world.put(tier, &path, mode_of(id), bytes_of(tag, 0..size));
            session.model.files[id].write(0..size, tag, true);
            if may_conflict {
                session.may_have_lost_writes = true;
                let _ = session.world.flush().await;
            }
        }
        OutsideChange::Delete | OutsideChange::Replace => {
            session.pins.remove(&path);
            session.remove_outside(tier, &path);
            session.model.bind(&[(path.clone(), Binding::Absent)], true);
            if let Some(new) = matches!(change, OutsideChange::Replace).then(|| session.model.new_file()).flatten() {
                let tag = session.model.new_tag();
                session.world.put(tier, &path, mode_of(new), bytes_of(tag, 0..CELL));
                session.model.files[new].write(0..CELL, tag, true);
                session.model.bind(&[(path.clone(), Binding::File(new))], true);
            }
        }
        OutsideChange::Rename => {
            let Some(to) = free_path(session, to).filter(|to| to.parent() == path.parent()) else { return Ok(()) };
            if rename_outside(session, disk, &path, &to)
                && session.kinds.has(Kind::OutsideRenameWithinTtl)
                && !personality.is_server
                && !never_rechecks
            {
                needs_time = false;
                session.inspect(&to).await?;
                let outcome = session.world.kernel().read_file(&path).await;
                if outcome.is_ok() {
                    return Err(format!("{} can still be opened after it was renamed", path.display()));
                }
            }
        }
    }
    session.rescan(tier, path.parent().unwrap()).await;
    // A pinned copy is of the file as the daemon last saw it, so the daemon must have seen the rewrite.
    if !needs_time && session.may_have_pins && matches!(change, OutsideChange::Rewrite) {
        session.inspect(&path).await?;
    }
    if needs_time {
        session.sleep(OUTSIDE_CHANGE_SECONDS).await;
        // While a tier is away, the pool shows its names as they were last seen.
        session.check_listing(path.parent().unwrap()).await?;
        // A new hard link raises no event in the file's directory, and is noticed at the next open.
        if session.may_have_pins || matches!(change, OutsideChange::Snapshot) {
            session.inspect(&path).await?;
        }
        if session.may_have_pins {
            session.sleep(PIN_REFRESH_SECONDS).await;
        }
    }
    Ok(())
}

async fn change_while_down(session: &mut Session, file: Pick, how: Pick) -> Check {
    let Some((path, id)) = file.among(&session.model.certain_files()) else { return Ok(()) };
    session.close_all().await;
    flush(session).await?;
    let tier = session.world.copies(&path).first().ok_or(format!("{} is on no tier", path.display()))?.0;
    if how.is_heads() {
        session.world.daemon().shut_down().await?;
    }
    // A daemon with no indexers has been unmounted already, and has sealed its indexes.
    let was_unmounted = how.is_heads() || !session.has_indexers;
    session.world.kill().await;
    session.note(format!("! {}, and change {}", if how.is_heads() { "unmount" } else { "kill" }, path.display()));
    let personality = session.world.machine.outside(session.world.disks[tier], |volume| volume.personality);
    session.world.host.spend(personality.tick);
    let new = if how.0.is_multiple_of(3) { Some(id) } else { session.model.new_file().filter(|_| how.0 % 3 == 1) };
    if new != Some(id) {
        session.remove_outside(tier, &path);
        session.model.bind(&[(path.clone(), new.map_or(Binding::Absent, Binding::File))], true);
    }
    if let Some(new) = new {
        let (tag, size) =
            (session.model.new_tag(), session.model.files[new].sizes().end().max(&1).next_multiple_of(CELL));
        session.world.put(tier, &path, mode_of(new), bytes_of(tag, 0..size));
        session.model.files[new].write(0..size, tag, true);
    }
    start_anew(session).await?;
    if was_unmounted {
        session.rescan(tier, &path).await;
    }
    session.audit().await?;
    if session.may_have_pins {
        session.sleep(PIN_REFRESH_SECONDS).await;
    }
    Ok(())
}

/// Damages one of the indexes' files, either under the running daemon or between an unmount and a mount.
async fn damage_index(session: &mut Session, file: Pick, how: Pick) -> Check {
    let Some(disk) = session.world.cache_disk else { return Ok(()) };
    if how.is_heads() {
        session.close_all().await;
        session.world.daemon().shut_down().await?;
    }
    let damaged = session.world.machine.outside(disk, |volume| {
        let all = volume.tree().into_iter().filter(|(path, _)| path.to_string_lossy().contains("tierfs-names-"));
        let (path, id) = file.among(&all.collect::<Vec<_>>())?;
        let offset = how.0 as u64 % volume.object(id).unwrap().size.max(1);
        match how.0 % 4 {
            0 => volume.truncate(id, offset).unwrap(),
            1 => volume.unlink(volume.walk(ROOT, path.parent()?).unwrap(), path.file_name()?, false).unwrap(),
            _ => drop(volume.write(id, offset, &[file.0 as u8; 3])),
        }
        Some(path)
    });
    session.note(format!("! damage to {damaged:?}, with the pool {}", if how.is_heads() { "down" } else { "up" }));
    if how.is_heads() { start_anew(session).await } else { Ok(()) }
}

/// Renames a file within its directory. Returns false if the disk has the new name already, in another letter case.
fn rename_outside(session: &mut Session, disk: DiskId, from: &Path, to: &Path) -> bool {
    let outcome = session.world.machine.outside(disk, |volume| {
        let dir = volume.walk(ROOT, from.parent().unwrap())?;
        volume.rename(
            (dir, from.file_name().unwrap()),
            (dir, to.file_name().unwrap()),
            crate::backend::RenameFlags::NOREPLACE,
        )?;
        volume.sync(dir)
    });
    if outcome.is_ok() {
        session.note(format!("         to {}", to.display()));
        session.pins.remove(from);
        session.model.bind(&session.model.renamed(from, to), true);
    }
    outcome.is_ok()
}
