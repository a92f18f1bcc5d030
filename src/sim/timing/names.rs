//! How often a tier is asked for names, and how soon an outside change shows.

use std::path::Path;

use super::support::*;
use crate::backend::{NewTime, Time};
use crate::base::Errno;
use crate::config::Medium;
use crate::files::AttrChanges;
use crate::sim::machine::Fault;
use crate::sim::personality::{EXT4, SSHFS};
use crate::sim::volume::ROOT;
use crate::sim::world::World;

#[test]
fn a_tree_is_copied_to_a_server_with_no_wait_for_a_new_name_to_be_looked_up() {
    simulate(3, async |world| {
        world.add_tier("n", Medium::Network, SSHFS);
        start(world).await;
        world.host.set_latency(&world.mountpoint(0), seconds(0.005));
        let kernel = world.kernel();
        for dir in ["top", "top/sub"] {
            kernel.mkdir(Path::new(dir)).await.unwrap();
        }
        for number in 0..20 {
            let (dir, started) = (Path::new("top/sub").join(number.to_string()), world.host.now());
            assert_eq!(kernel.stat(&dir).await.unwrap_err().errno, Errno::NOENT);
            assert!(world.host.now() - started < seconds(0.005), "{number}");
            kernel.mkdir(&dir).await.unwrap();
            for name in ["a", "b", "c", "d", "e"] {
                kernel.close(kernel.create(&dir.join(name), 0o644).await.unwrap()).await.unwrap();
            }
        }
    });
}

#[test]
fn a_distant_first_tier_is_asked_by_the_directory_and_not_by_the_name() {
    simulate(1, async |world| {
        world.add_tier("n", Medium::Network, SSHFS);
        world.add_tier("a", Medium::Ssd, EXT4);
        world.put(0, "f", 0o644, b"f");
        for number in 1..=3000 {
            world.put(1, format!("d/{number}"), 0o644, b"");
            world.put(1, format!("{number}"), 0o644, b"");
        }
        start(world).await;
        world.host.set_latency(&world.mountpoint(0), seconds(0.030));
        // Each call to the local tier takes time too, so that what was learnt of the distant one expires on the way.
        world.host.set_latency(&world.mountpoint(1), seconds(0.000_1));
        let (kernel, calls) = (world.kernel(), || world.machine.state().disks[world.disks[0]].call_count);
        for (dir, lists) in [("d", true), ("", true), ("d", false)] {
            world.host.sleep(seconds(1.1)).await;
            let before = calls();
            if lists {
                assert!(kernel.list(Path::new(dir)).await.unwrap().len() >= 3000);
            }
            for number in 1..=3000 {
                kernel.stat(&Path::new(dir).join(number.to_string())).await.unwrap();
            }
            assert!(calls() - before < 60, "{} calls for /{dir}", calls() - before);
        }
    });
}

#[test]
fn a_directorys_mtime_follows_a_slower_tier_at_the_first_stat_after_the_ttl() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4);
        world.add_tier("b", Medium::Hdd, EXT4);
        (0..2).for_each(|tier| world.put(tier, format!("d/{tier}"), 0o644, b""));
        start(world).await;
        let (kernel, in_2001) = (world.kernel(), Time::from_nanos(1_000_000_000_000_000_000));
        let changes = AttrChanges { mtime: Some(NewTime::At(in_2001)), ..AttrChanges::default() };
        kernel.set_attrs(Path::new("d"), changes).await.unwrap();
        assert_eq!(kernel.stat(Path::new("d")).await.unwrap().mtime, in_2001);
        world.put(1, "d/new", 0o644, b"");
        world.host.sleep(seconds(1.1)).await;
        let on_tier = world
            .machine
            .outside(world.disks[1], |disk| disk.object(disk.child(ROOT, "d".as_ref()).unwrap()).unwrap().mtime);
        assert_eq!(kernel.stat(Path::new("d")).await.unwrap().mtime, on_tier);
    });
}

#[test]
fn an_open_file_sees_an_outside_rewrite_that_keeps_the_size_and_the_mtime() {
    simulate(5, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.put(0, "f", 0o644, b"old");
        start(world).await;
        let (kernel, file) = (world.kernel(), open(world, "f").await);
        assert_eq!(kernel.read(&file, 0, 9).await.unwrap(), b"old");
        world.machine.outside(world.disks[0], |disk| {
            let id = disk.child(ROOT, "f".as_ref()).unwrap();
            let mtime = disk.object(id).unwrap().mtime;
            disk.write(id, 0, b"new").unwrap();
            disk.set_attrs(id, |file| file.mtime = mtime).unwrap();
        });
        assert!(world.within(SOON, async || kernel.read(&file, 0, 9).await.unwrap() == b"new").await);
    });
}

#[test]
fn a_filesystem_that_is_mounted_inside_a_watched_tier_shows() {
    simulate(5, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        let inner = world.machine.add_disk(EXT4);
        world.put_on(inner, Path::new("f"), 0o644, b"f");
        world.machine.mount(inner, Path::new("/b/data"));
        world.machine.unmount(inner);
        start(world).await;
        assert!(world.kernel().list(Path::new("data")).await.unwrap().is_empty());
        world.machine.mount(inner, Path::new("/b/data"));
        assert!(world.within(SOON, async || world.kernel().list(Path::new("data")).await.unwrap() == ["f"]).await);
    });
}

#[test]
fn a_retry_that_finds_no_file_does_not_let_a_later_open_through_a_stale_name() {
    simulate(5, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.put(0, "gone", 0o644, b"");
        world.put(0, "one", 0o644, b"shared");
        let remove = |world: &World, name: &str| {
            world.machine.outside(world.disks[0], |disk| disk.unlink(ROOT, name.as_ref(), false).unwrap());
        };
        world.machine.outside(world.disks[0], |disk| {
            disk.link(ROOT, "two".as_ref(), disk.child(ROOT, "one".as_ref()).unwrap()).unwrap();
        });
        start(world).await;
        text(world, "gone").await.unwrap();
        remove(world, "gone");
        assert_eq!(text(world, "gone").await, None);
        world.kernel().stat(Path::new("one")).await.unwrap();
        world.kernel().stat(Path::new("two")).await.unwrap();
        remove(world, "one");
        assert_eq!(text(world, "one").await, None);
        assert_eq!(text(world, "two").await.unwrap(), "shared");
    });
}

#[test]
fn a_file_handle_outlasts_a_rename_a_kill_and_an_outage_but_not_its_file() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4);
        world.add_tier("b", Medium::Hdd, EXT4);
        world.put(1, "d/e/f", 0o644, b"kept");
        start(world).await;
        let number = open(world, "d/e/f").await.node;
        world.kernel().rename(Path::new("d/e/f"), Path::new("d/g")).await.unwrap();
        world.kill().await;
        start(world).await;
        let kernel = world.kernel();
        hang(world, 1, EVERY_CALL);
        assert_eq!(kernel.find_by_number(number).await.unwrap_err().errno, Errno::TIMEDOUT);
        hang(world, 1, &[]);
        assert!(world.within(SOON, async || kernel.find_by_number(number).await.is_ok()).await);
        assert_eq!(kernel.get_attr(number).await.unwrap().size, 4);
        kernel.remove(Path::new("d/g"), false).await.unwrap();
        kernel.drop_caches().await;
        assert_eq!(kernel.find_by_number(number).await.unwrap_err().errno, Errno::STALE);
        assert_eq!(world.pool().nodes.count(), 1);
    });
}

#[test]
fn a_renamed_directory_keeps_its_number_across_a_kill_and_its_successor_gets_another() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4);
        world.add_tier("b", Medium::Hdd, EXT4);
        let system_disk = world.machine.add_disk(EXT4);
        world.machine.mount(system_disk, Path::new("/var"));
        world.config.state_dir = Some("/var/tierfs".into());
        world.put(1, "d/e/f", 0o644, b"kept");
        start(world).await;
        let number_of = async |world: &World, path: &str| world.kernel().walk(Path::new(path)).await.unwrap();
        let (outer, inner) = (number_of(world, "d").await, number_of(world, "d/e").await);
        world.kernel().rename(Path::new("d"), Path::new("moved")).await.unwrap();
        world.kernel().mkdir(Path::new("d")).await.unwrap();
        let successor = number_of(world, "d").await;
        world.host.sleep(SOON).await;
        world.kill().await;
        start(world).await;
        assert_eq!(number_of(world, "d").await, successor);
        assert_eq!(world.kernel().find_by_number(inner).await.unwrap(), inner);
        assert_eq!([number_of(world, "moved").await, number_of(world, "moved/e").await], [outer, inner]);
    });
}

#[test]
fn what_syncfs_has_covered_outlasts_a_power_cut() {
    simulate(10, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        start(world).await;
        let kernel = world.kernel();
        let file = kernel.create(Path::new("f"), 0o644).await.unwrap();
        kernel.write(&file, 0, b"kept").await.unwrap();
        kernel.sync_all().await.unwrap();
        drop((file, kernel));
        world.machine.strike(Fault::PowerCut, 0);
        world.kill().await;
        start(world).await;
        assert_eq!(text(world, "f").await.unwrap(), "kept");
    });
}
