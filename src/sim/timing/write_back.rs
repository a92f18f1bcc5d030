//! When pending writes are destaged, and when the journal takes writes again.

use std::path::Path;

use super::support::*;
use crate::config::Medium;
use crate::sim::machine::{Call, Fault, Trigger};
use crate::sim::personality::EXT4;
use crate::sim::world::World;

fn add_write_back_tier(world: &mut World) {
    world.add_tier("b", Medium::Hdd, EXT4).write_back = true;
    world.add_ssd_cache(16 * MIB).journal_size = 16 * MIB;
}

fn bytes_on_tier(world: &World, tier: usize, path: &str) -> Vec<u8> {
    world.machine.outside(world.disks[tier], |disk| disk.read_all(disk.tree()[Path::new(path)]))
}

#[test]
fn pending_writes_are_destaged_unasked_and_the_journals_files_then_go() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        world.put(0, "f", 0o644, b"0123456789");
        start(world).await;
        let (kernel, file, journal) = (world.kernel(), open(world, "f").await, || world.status().journal.unwrap());
        kernel.write(&file, 2, b"ab").await.unwrap();
        kernel.write(&file, 9, b"xyz").await.unwrap();
        kernel.sync(&file).await.unwrap();
        assert_eq!((journal().pending_bytes, bytes_on_tier(world, 0, "f")), (5, b"0123456789".into()));
        let journal_files = || {
            let paths = world.machine.outside(world.cache_disk.unwrap(), |disk| disk.tree()).into_keys();
            paths.filter(|path| path.to_str().unwrap().contains("tierfs-journal-")).count()
        };
        assert!(journal_files() > 0);
        assert!(world.within(SOON, async || journal().pending_bytes == 0).await);
        assert_eq!(bytes_on_tier(world, 0, "f"), b"01ab45678xyz");
        world.host.sleep(seconds(1.1)).await;
        assert!(world.within(SOON, async || journal_files() == 0).await);
    });
}

#[test]
fn a_pin_is_not_ready_while_writes_through_another_link_are_pending() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        world.put(0, "f", 0o644, b"0123456789");
        start(world).await;
        let (kernel, pool) = (world.kernel(), world.pool());
        let is_ready = async || pool.pin_upkeep.list(&pool.pins, Path::new("/pool"))[0].is_ready;
        kernel.link(Path::new("f"), Path::new("g")).await.unwrap();
        pool.pins.pin(&[], &["f".into()]).await.unwrap();
        assert!(world.within(SOON, is_ready).await);
        kernel.write(&open(world, "g").await, 2, b"ab").await.unwrap();
        assert!(!is_ready().await);
    });
}

#[test]
fn a_full_journal_has_its_writer_wait_for_room_and_not_write_through() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        world.config.ssd_cache.as_mut().unwrap().journal_size = MIB;
        put_zeros(world, 0, "f", 4 * MIB);
        start(world).await;
        let (kernel, file, journal) = (world.kernel(), open(world, "f").await, || world.status().journal.unwrap());
        kernel.write(&file, 0, b"pending").await.unwrap();
        hang(world, 0, &[Call::Change]);
        let write = async {
            for number in 0..300 {
                kernel.write(&file, number * 8192, &[1; 4096]).await.unwrap();
                assert!(journal().pending_bytes > 0, "write {number} went past the journal");
                world.host.sleep(seconds(0.001)).await;
            }
        };
        let resume = async {
            world.host.sleep(seconds(2.0)).await;
            assert!(journal().used_bytes > MIB * 9 / 10);
            hang(world, 0, &[]);
        };
        futures_util::future::join(write, resume).await;
    });
}

#[test]
fn writes_go_around_the_journal_only_for_the_pause() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        let ssd = world.config.ssd_cache.as_mut().unwrap();
        (ssd.cmf_window, ssd.cmf_pause) = (MIB, seconds(2.0));
        put_zeros(world, 0, "f", 4 * MIB);
        start(world).await;
        let (file, mode) = (open(world, "f").await, || world.status().tiers.remove(0).write);
        for number in 0..256 {
            world.kernel().write(&file, number * 8192, &[1; 4096]).await.unwrap();
        }
        assert_eq!(mode(), "around");
        assert!(world.within(SOON, async || mode() == "back").await);
    });
}

#[test]
fn a_tier_that_was_away_with_pending_writes_rejoins_and_gets_them() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        world.config.tiers[0].optional = true;
        world.add_tier("a", Medium::Ssd, EXT4);
        world.put(0, "f", 0o644, b"old");
        start(world).await;
        let file = open(world, "f").await;
        world.kernel().write(&file, 0, b"new").await.unwrap();
        world.kernel().sync(&file).await.unwrap();
        world.kill().await;
        world.machine.unmount(world.disks[0]);
        start(world).await;
        assert_eq!(bytes_on_tier(world, 0, "f"), b"old");
        world.machine.mount(world.disks[0], &world.mountpoint(0));
        assert!(world.within(SOON, async || health(world, 0) == "online").await);
        assert!(world.within(SOON, async || bytes_on_tier(world, 0, "f") == b"new").await);
    });
}

#[test]
fn deleting_a_file_that_its_tier_has_no_room_for_empties_the_journal() {
    simulate(3, async |world| {
        add_write_back_tier(world);
        start(world).await;
        let (kernel, path) = (world.kernel(), Path::new("f"));
        let file = kernel.create(path, 0o644).await.unwrap();
        for offset in (0..8 * MIB).step_by(128 << 10) {
            kernel.write(&file, offset, &[1; 128 << 10]).await.unwrap();
        }
        kernel.close(file).await.unwrap();
        world.machine.outside(world.disks[0], |disk| disk.capacity_pages = 1500);
        assert!(world.flush().await.unwrap_err().contains("No space left"));
        kernel.remove(path, false).await.unwrap();
        kernel.drop_caches().await;
        assert!(world.within(SOON, async || world.flush().await.is_ok()).await);
    });
}

#[test]
fn a_file_that_is_seen_to_survive_a_failed_unlink_also_survives_a_crash() {
    simulate(5, async |world| {
        add_write_back_tier(world);
        world.put(0, "f", 0o644, b"old");
        start(world).await;
        let (kernel, file, cache_disk) = (world.kernel(), open(world, "f").await, world.cache_disk.unwrap());
        kernel.write(&file, 0, b"new").await.unwrap();
        kernel.sync(&file).await.unwrap();
        kernel.close(file).await.unwrap();
        world.machine.state().disks[cache_disk].hung = vec![Call::Change];
        kernel.remove(Path::new("f"), false).await.unwrap_err();
        world.machine.state().disks[cache_disk].hung.clear();
        assert!(world.within(SOON, async || text(world, "f").await.is_some()).await);
        drop(kernel);
        world.kill().await;
        world.start().await.unwrap();
        assert_eq!(text(world, "f").await.unwrap(), "new");
    });
}

#[test]
fn a_synced_write_outlasts_a_crash_whichever_call_of_an_earlier_flush_has_failed() {
    for (calls_left, crash) in (0..16).flat_map(|calls| [(calls, Fault::Kill), (calls, Fault::PowerCut)]) {
        simulate(1, async move |world| {
            add_write_back_tier(world);
            world.put(0, "f", 0o644, b"000");
            start(world).await;
            let (kernel, file, disk) = (world.kernel(), open(world, "f").await, world.cache_disk);
            kernel.write(&file, 0, b"111").await.unwrap();
            world.machine.state().trigger = Some(Trigger { fault: Fault::Error, disk, calls_left });
            let _ = world.flush().await;
            world.machine.state().trigger = None;
            let write = async || kernel.write(&file, 0, b"222").await.is_ok() && kernel.sync(&file).await.is_ok();
            assert!(world.within(SOON, write).await);
            world.machine.strike(crash, 0);
            world.kill().await;
            world.start().await.unwrap();
            assert_eq!(text(world, "f").await.as_deref(), Some("222"), "call {calls_left}, {crash:?}");
        });
    }
}
