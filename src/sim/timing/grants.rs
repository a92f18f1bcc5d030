//! What the kernel may keep, and how soon it learns of an outside change all the same.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join;

use super::support::*;
use crate::backend::{Kind, RenameFlags};
use crate::base::{Errno, Result};
use crate::config::{Medium, Recheck};
use crate::sim::machine::Fault;
use crate::sim::personality::{EXT4, SSHFS, XFS};
use crate::sim::volume::{ObjectId, ROOT, Volume};
use crate::sim::world::World;

const DIRS: [&str; 4] = ["d", "d/s", "e", "e/s"];
const FILES: [&str; 6] = ["a", "d/a", "d/b", "d/s/a", "e/a", "e/s/a"];

/// A file's size and permissions, or `None` for a directory.
type Shown = Option<(u64, u16)>;

fn local_tiers(world: &mut World) {
    world.add_tier("a", Medium::Ssd, EXT4);
    world.add_tier("b", Medium::Hdd, XFS);
    FILES.iter().enumerate().for_each(|(number, path)| world.put(number % 2, path, 0o644, b"old"));
}

async fn shown(world: &World, path: &str) -> Result<Shown> {
    let attr = world.kernel().cached_stat(Path::new(path)).await?;
    Ok((!attr.is_dir()).then_some((attr.size, attr.permissions)))
}

async fn walk_all(world: &World) {
    for path in FILES.iter().chain(&DIRS) {
        let _ = shown(world, path).await;
    }
    for dir in DIRS {
        let _ = world.kernel().cached_list(Path::new(dir)).await;
    }
}

fn on_tiers(world: &World, path: &str) -> Option<Shown> {
    let &(tier, id) = world.copies(Path::new(path)).first()?;
    let object = world.machine.outside(world.disks[tier], |volume| volume.object(id).unwrap().clone());
    Some(object.kind.is_file().then_some((object.size, object.permissions)))
}

fn names_on_tiers(world: &World, dir: &str) -> Vec<OsString> {
    let trees = world.disks.iter().flat_map(|disk| world.machine.outside(*disk, |volume| volume.tree()).into_keys());
    let entries = trees.filter(|path: &PathBuf| path.parent() == Some(Path::new(dir)));
    let mut names: Vec<OsString> = entries.map(|path| path.file_name().unwrap().into()).collect();
    names.sort();
    names.dedup();
    names
}

fn place<'a>(volume: &Volume, path: &'a str) -> Result<(ObjectId, &'a std::ffi::OsStr)> {
    let path = Path::new(path);
    Ok((volume.walk(ROOT, path.parent().unwrap())?, path.file_name().unwrap()))
}

/// One change of a random kind, which may be impossible. docs/semantics.md leaves the last kind out for an HDD.
fn change(volume: &mut Volume, is_ssd: bool, rng: &mut fastrand::Rng) -> Result<()> {
    let (file, other_file) = (FILES[rng.usize(..FILES.len())], FILES[rng.usize(..FILES.len())]);
    let (dir, id) = (rng.usize(..DIRS.len()), volume.walk(ROOT, Path::new(file)));
    match rng.u8(..8 + u8::from(is_ssd)) {
        0 => volume.truncate(id?, rng.u64(..1000)),
        1 => volume.set_attrs(id?, |object| object.permissions = rng.u16(..0o777)),
        2 => place(volume, file).and_then(|(dir, name)| volume.unlink(dir, name, false)),
        3 | 4 => place(volume, file)
            .and_then(|(dir, name)| volume.make(dir, name, Kind::RegularFile, rng.u16(..0o777)).map(drop)),
        5 if file != other_file => {
            volume.rename(place(volume, file)?, place(volume, other_file)?, RenameFlags::empty())
        }
        6 => place(volume, DIRS[dir]).and_then(|(dir, name)| volume.make(dir, name, Kind::Directory, 0o755).map(drop)),
        7 => {
            let (from, to) = (place(volume, DIRS[dir])?, place(volume, DIRS[(dir + 2) % 4])?);
            let is_taken = volume.child(to.0, to.1).is_ok();
            volume.rename(from, to, if is_taken { RenameFlags::EXCHANGE } else { RenameFlags::empty() })
        }
        // A write through a hard link in a directory that the pool has never seen.
        _ => {
            let (id, hidden) = (id?, volume.make(ROOT, rng.u64(..).to_string().as_ref(), Kind::Directory, 0o755)?);
            volume.link(hidden, "link".as_ref(), id)?;
            volume.truncate(id, rng.u64(..1000))?;
            volume.unlink(hidden, "link".as_ref(), false)
        }
    }
}

#[test]
fn a_quiet_tree_costs_only_the_opens_of_its_directories() {
    simulate(5, async |world| {
        local_tiers(world);
        start(world).await;
        for _ in 0..2 {
            walk_all(world).await;
            world.host.sleep(seconds(60.0)).await;
        }
        let before = world.kernel().request_count();
        walk_all(world).await;
        assert_eq!(world.kernel().request_count() - before, DIRS.len() as u64);
    });
}

#[test]
fn a_tree_that_has_its_watches_stays_quiet_once_another_has_taken_all_the_rest() {
    simulate(5, async |world| {
        local_tiers(world);
        let many: Vec<String> = (0..100).map(|number| format!("many/{number}")).collect();
        many.iter().for_each(|path| world.put(0, path, 0o644, b""));
        world.machine.state().max_watches = 40;
        start(world).await;
        for _ in 0..2 {
            walk_all(world).await;
            world.host.sleep(seconds(2.0)).await;
        }
        for path in &many {
            shown(world, path).await.unwrap();
        }
        world.host.sleep(seconds(2.0)).await;
        let before = world.kernel().request_count();
        walk_all(world).await;
        assert_eq!(world.kernel().request_count() - before, DIRS.len() as u64);
    });
}

#[test]
fn outside_changes_of_every_kind_show_within_a_second_in_a_busy_pool() {
    simulate(150, async |world| {
        let mut rng = fastrand::Rng::with_seed(crate::runtime::random());
        local_tiers(world);
        if rng.bool() {
            world.add_tier("n", Medium::Network, SSHFS);
        }
        start(world).await;
        let limit = rng.u8(..4);
        match limit {
            0 => world.machine.state().max_watches = rng.usize(2..12),
            1 => world.machine.state().max_events = rng.usize(1..4),
            _ => {}
        }
        for _ in 0..12 {
            let (pause, tier) = (Duration::from_micros(rng.u64(..150_000)), rng.usize(..2));
            let keep_busy = async {
                for _ in 0..20 {
                    walk_all(world).await;
                    world.host.sleep(seconds(0.01)).await;
                }
            };
            let change_outside = async {
                world.host.sleep(pause).await;
                for _ in 0..3 {
                    let _ = world.machine.outside(world.disks[tier], |volume| change(volume, tier == 0, &mut rng));
                }
                for dir in DIRS.into_iter().filter(|dir| limit != 0 && on_tiers(world, dir).is_some()) {
                    let names = world.kernel().cached_list(Path::new(dir)).await;
                    assert_eq!(names.unwrap(), names_on_tiers(world, dir), "{dir}");
                }
                // With no watch, an HDD's answer lasts a second in the table of names, and another in the kernel.
                world.host.sleep(seconds(if limit == 0 && tier == 1 { 2.05 } else { 1.05 })).await;
            };
            join(keep_busy, change_outside).await;
            for path in FILES.iter().chain(&DIRS) {
                assert_eq!(shown(world, path).await.ok(), on_tiers(world, path), "{path}, tier {tier}, limit {limit}");
            }
            world.host.sleep(seconds(1.5)).await;
        }
    });
}

#[test]
fn a_tier_that_goes_and_comes_back_takes_its_names_along() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4).optional = true;
        world.add_tier("b", Medium::Hdd, XFS);
        world.put(0, "d/f", 0o644, b"first");
        world.put(1, "d/f", 0o644, b"2nd");
        start(world).await;
        for size in [5, 3, 5] {
            for _ in 0..2 {
                assert_eq!(shown(world, "d/f").await.unwrap(), Some((size, 0o644)));
                world.host.sleep(seconds(5.0)).await;
            }
            match size {
                5 => world.machine.strike(Fault::Unmount, world.disks[0]),
                _ => world.machine.mount(world.disks[0], &world.mountpoint(0)),
            }
            world.host.sleep(seconds(1.0)).await;
        }
    });
}

#[test]
fn a_hung_disk_delays_no_other_tiers_changes() {
    simulate(5, async |world| {
        local_tiers(world);
        start(world).await;
        walk_all(world).await;
        hang(world, 1, EVERY_CALL);
        world.put(0, "d/b", 0o644, b"longer");
        world.host.sleep(seconds(1.0)).await;
        assert_eq!(shown(world, "d/b").await.unwrap(), Some((6, 0o644)));
    });
}

#[test]
fn recheck_spares_a_server_for_its_time_and_no_longer() {
    simulate(5, async |world| {
        world.add_tier("n", Medium::Network, SSHFS).recheck = Recheck::After(seconds(20.0));
        world.put(0, "d/f", 0o644, b"old");
        start(world).await;
        let look = async || (shown(world, "d/f").await.unwrap(), shown(world, "d/new").await.ok());
        let (old, calls) = (look().await, || world.machine.state().disks[world.disks[0]].call_count);
        ["d/f", "d/new"].iter().for_each(|path| world.put(0, path, 0o644, b"longer"));
        let before = (calls(), world.kernel().request_count());
        world.host.sleep(seconds(8.0)).await;
        assert_eq!((look().await, (calls(), world.kernel().request_count())), (old, before));
        for _ in 0..12 {
            world.host.sleep(seconds(1.0)).await;
            look().await;
        }
        assert_eq!(look().await, (Some((6, 0o644)), Some(Some((6, 0o644)))));
    });
}

#[test]
fn a_change_acts_on_what_is_there_whatever_recheck_says() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4).recheck = Recheck::Never;
        world.add_tier("n", Medium::Network, SSHFS).recheck = Recheck::Never;
        world.put(0, "d/f", 0o644, b"f");
        start(world).await;
        let kernel = world.kernel();
        walk_all(world).await;
        assert!(shown(world, "d/new").await.is_err());
        world.put(1, "d/new", 0o644, b"theirs");
        world.host.sleep(seconds(1.1)).await;
        assert!(shown(world, "d/new").await.is_err());
        assert_eq!(kernel.create(Path::new("d/new"), 0o644).await.err().unwrap().errno, Errno::EXIST);
        assert_eq!(text(world, "d/new").await.unwrap(), "theirs");
        world.put(1, "e/unseen", 0o644, b"");
        world.put(0, "e/f", 0o644, b"");
        world.host.sleep(seconds(1.1)).await;
        kernel.expire_names();
        kernel.rename(Path::new("e"), Path::new("moved")).await.unwrap();
        assert_eq!(names_on_tiers(world, "moved"), ["f", "unseen"]);
    });
}

#[test]
fn a_reload_that_adds_a_tier_ends_what_the_kernel_knew_to_be_absent() {
    simulate(2, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4).recheck = Recheck::Never;
        start(world).await;
        assert!(shown(world, "f").await.is_err());
        world.add_tier("b", Medium::Hdd, XFS);
        world.put(1, "f", 0o644, b"f");
        assert!(world.daemon().reload(world.config.clone()).await.unwrap_err().0.contains("`recheck`"));
        world.config.tiers[1].recheck = Recheck::Never;
        world.daemon().reload(world.config.clone()).await.unwrap();
        world.host.sleep(seconds(0.1)).await;
        assert_eq!(shown(world, "f").await.unwrap(), Some((1, 0o644)));
    });
}

#[test]
fn polls_let_a_local_directory_be_kept_beside_a_server_while_it_is_in_use() {
    simulate(5, async |world| {
        local_tiers(world);
        world.add_tier("n", Medium::Network, SSHFS);
        start(world).await;
        let (kernel, calls) = (world.kernel(), || world.machine.state().disks[world.disks[2]].call_count);
        let mtime = async || kernel.cached_stat(Path::new("d/s")).await.unwrap().mtime;
        for pause in [0.0, 15.0, 60.0] {
            mtime().await;
            world.host.sleep(seconds(1.5)).await;
            let old = mtime().await;
            world.host.sleep(seconds(3.0)).await;
            let before = kernel.request_count();
            assert_eq!((mtime().await, kernel.request_count()), (old, before));
            world.host.sleep(seconds(pause)).await;
            world.put(2, "d/s/new", 0o644, b"");
            // With no polls, the server is asked in the background at the next use.
            mtime().await;
            world.host.sleep(seconds(2.0)).await;
            assert!(mtime().await > old, "after {pause} s");
            world.machine.outside(world.disks[2], |volume| {
                for (path, is_dir) in [("d/s/new", false), ("d/s", true), ("d", true)] {
                    place(volume, path).and_then(|(dir, name)| volume.unlink(dir, name, is_dir)).unwrap();
                }
            });
            world.host.sleep(seconds(3.0)).await;
            kernel.stat(Path::new("d")).await.unwrap();
        }
        mtime().await;
        world.host.sleep(seconds(25.0)).await;
        let before = calls();
        world.host.sleep(seconds(60.0)).await;
        assert_eq!(calls(), before);
    });
}
