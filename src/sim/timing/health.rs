//! How soon a tier's trouble shows and ends, and that it holds up no other tier.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use futures_util::future::{join, join_all};

use super::support::*;
use crate::base::errno;
use crate::config::Medium;
use crate::sim::host::take_log;
use crate::sim::machine::Call;
use crate::sim::personality::{EXT4, NFS, SSHFS};
use crate::sim::world::World;

/// Rewrites, lists and reads the local files for as long as the hung server's reads must still be waiting.
async fn use_the_local_tier(world: &World, until: std::time::Duration) {
    while world.host.now() < until {
        assert_eq!(
            (text(world, "local/f").await.unwrap(), text(world, "top").await.unwrap()),
            ("f".into(), "top".into())
        );
        world.host.sleep(seconds(0.1)).await;
    }
    let (kernel, file) = (world.kernel(), open(world, "local/f").await);
    kernel.truncate(&file, 0).await.unwrap();
    kernel.write(&file, 0, b"new").await.unwrap();
    kernel.close(file).await.unwrap();
    assert!(kernel.space().await.total > 0);
    assert_eq!(world.status().tiers.len(), 2);
    assert_eq!(kernel.list(Path::new("local")).await.unwrap(), ["f"]);
}

async fn hang_a_server(world: &mut World, is_server_first: bool) {
    let (local, nas) = (usize::from(is_server_first), usize::from(!is_server_first));
    for tier in 0..2 {
        let (name, medium, personality) =
            if tier == nas { ("nas", Medium::Network, SSHFS) } else { ("a", Medium::Ssd, EXT4) };
        world.add_tier(name, medium, personality).timeout = seconds(3.0);
    }
    world.put(local, "local/f", 0o644, b"f");
    world.put(local, "top", 0o644, b"top");
    let names: Vec<String> = (0..200).map(|number| format!("far/{number}")).collect();
    names.iter().for_each(|name| world.put(nas, name, 0o644, name.as_bytes()));
    start(world).await;
    let (kernel, files) = (world.kernel(), join_all(names.iter().map(|name| open(world, name))).await);

    hang(world, nas, EVERY_CALL);
    let (began, ended_reads) = (world.host.now(), Cell::new(0));
    let reads = join_all(files.iter().map(async |file| {
        assert!(matches!(kernel.read(file, 0, 4096).await, Err(errno!(IO | TIMEDOUT))));
        ended_reads.set(ended_reads.get() + 1);
    }));
    let local_work = async {
        use_the_local_tier(world, began + seconds(if is_server_first { 2.3 } else { 2.5 })).await;
        assert_eq!(ended_reads.get(), 0);
    };
    join(reads, local_work).await;
    assert!(world.host.now() - began < seconds(5.0));
    assert_eq!(health(world, nas), "offline");

    let began = world.host.now();
    assert!(matches!(kernel.read_file(Path::new("far/0")).await, Err(errno!(IO))));
    let new = kernel.create(Path::new("new"), 0o644).await.unwrap();
    kernel.write(&new, 0, b"new").await.unwrap();
    assert!(world.host.now() - began < seconds(3.0));

    hang(world, nas, &[]);
    assert!(world.within(SOON, async || text(world, "far/7").await.as_deref() == Some("far/7")).await);
}

#[test]
fn a_hung_server_holds_up_only_the_calls_that_need_it() {
    simulate(3, async |world| hang_a_server(world, false).await);
    simulate(3, async |world| hang_a_server(world, true).await);
}

#[test]
fn a_disk_that_takes_ten_seconds_to_spin_up_is_slow_and_not_offline() {
    simulate(5, async |world| {
        world.add_tier("disk", Medium::Hdd, EXT4);
        world.put(0, "f", 0o644, b"awake");
        start(world).await;
        hang(world, 0, &[Call::Read]);
        let spin_up = async {
            world.host.sleep(seconds(10.0)).await;
            assert_eq!(health(world, 0), "slow");
            hang(world, 0, &[]);
        };
        assert_eq!(join(text(world, "f"), spin_up).await.0.unwrap(), "awake");
        assert!(world.within(SOON, async || health(world, 0) == "online").await);
    });
}

#[test]
fn each_change_of_health_is_logged_once() {
    simulate(5, async |world| {
        world.add_tier("nas", Medium::Network, SSHFS).timeout = seconds(2.0);
        world.put(0, "f", 0o644, b"f");
        start(world).await;
        hang(world, 0, EVERY_CALL);
        for _ in 0..20 {
            assert_eq!(text(world, "f").await, None);
            world.host.sleep(seconds(0.1)).await;
        }
        hang(world, 0, &[]);
        assert!(world.within(SOON, async || text(world, "f").await.is_some()).await);
        assert_eq!(
            take_log(),
            ["tier nas is slow", "tier nas is offline: no answer within 2s", "tier nas is back online"]
        );
    });
}

/// Returns how long after a disk froze, with `count` creates waiting on it, a read of another disk has ended.
async fn read_beside_a_frozen_disk(world: &mut World, medium: Medium, count: usize) -> std::time::Duration {
    world.add_tier("b", Medium::Ssd, EXT4).mode = "nc".parse().unwrap();
    world.add_tier("a", medium, EXT4);
    world.put(0, "f", 0o644, b"f");
    (0..count).for_each(|number| world.put(1, format!("{number}/old"), 0o644, b""));
    start(world).await;
    hang(world, 1, &[Call::Change]);
    let (kernel, began) = (world.kernel(), world.host.now());
    let create = async |number| kernel.create(&PathBuf::from(format!("{number}/new")), 0o644).await.unwrap();
    let read = async {
        world.host.sleep(seconds(0.5)).await;
        assert_eq!(text(world, "f").await.unwrap(), "f");
        hang(world, 1, &[]);
        world.host.now() - began
    };
    join(join_all((0..count).map(create)), read).await.1
}

#[test]
fn a_frozen_disk_holds_up_no_other_disk() {
    simulate(5, async |world| assert!(read_beside_a_frozen_disk(world, Medium::Ssd, 24).await < seconds(4.0)));
    simulate(5, async |world| assert!(read_beside_a_frozen_disk(world, Medium::Hdd, 24).await < seconds(4.0)));
    simulate(5, async |world| assert!(read_beside_a_frozen_disk(world, Medium::Hdd, 1).await < seconds(3.0)));
}

#[test]
fn a_server_that_is_mounted_anew_is_used_three_seconds_later() {
    simulate(5, async |world| {
        world.add_tier("nas", Medium::Network, NFS);
        world.add_tier("ssd", Medium::Ssd, EXT4);
        world.put(0, "f", 0o644, b"f");
        start(world).await;
        assert_eq!(text(world, "f").await.unwrap(), "f");
        world.machine.unmount(world.disks[0]);
        world.host.sleep(seconds(0.05)).await;
        world.machine.mount(world.disks[0], &world.mountpoint(0));
        world.host.sleep(seconds(3.0)).await;
        assert_eq!(text(world, "f").await.unwrap(), "f");
    });
}

async fn unmount_and_mount(world: &mut World, medium: Medium) {
    world.add_tier("b", medium, if medium == Medium::Network { SSHFS } else { EXT4 });
    world.add_tier("a", Medium::Ssd, EXT4);
    world.put(0, "f", 0o644, b"f");
    start(world).await;
    world.machine.unmount(world.disks[0]);
    assert!(world.within(SOON, async || health(world, 0) == "offline").await);
    world.machine.mount(world.disks[0], &world.mountpoint(0));
    assert!(world.within(SOON, async || text(world, "f").await.is_some()).await);
}

#[test]
fn an_unmounted_tier_goes_offline_and_rejoins() {
    simulate(5, async |world| unmount_and_mount(world, Medium::Hdd).await);
    simulate(5, async |world| unmount_and_mount(world, Medium::Network).await);
}

#[test]
fn an_optional_tier_joins_when_it_is_mounted_and_leaves_when_it_is_unmounted() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4);
        let tier = world.add_tier("b", Medium::Hdd, EXT4);
        tier.optional = true;
        tier.path.push("data");
        world.put(1, "data/f", 0o644, b"f");
        world.machine.unmount(world.disks[1]);
        start(world).await;
        assert_eq!(text(world, "f").await, None);
        world.machine.mount(world.disks[1], Path::new("/b"));
        assert!(world.within(SOON, async || text(world, "f").await.is_some()).await);
        world.machine.unmount(world.disks[1]);
        assert!(
            world
                .within(SOON, async || world.kernel().list(Path::new("")).await.is_ok_and(|names| names.is_empty()))
                .await
        );
    });
}

#[test]
fn a_tier_with_an_overdue_write_answers_again_and_then_has_nothing_stuck() {
    simulate(5, async |world| {
        world.add_tier("n", Medium::Network, SSHFS).timeout = seconds(1.0);
        world.put(0, "f", 0o644, b"old");
        start(world).await;
        let file = open(world, "f").await;
        world.host.let_calls_pass_a_stuck_one();
        hang(world, 0, &[Call::Read, Call::Change]);
        assert!(matches!(world.kernel().write(&file, 0, b"new").await, Err(errno!(TIMEDOUT))));
        assert!(world.within(SOON, async || health(world, 0) != "offline").await);
        hang(world, 0, &[]);
        assert!(world.within(SOON, async || world.status().tiers[0].stuck == 0).await);
        assert_eq!(text(world, "f").await.unwrap(), "new");
    });
}

#[test]
fn a_tier_with_pins_rejoins_after_a_hang_and_after_a_mount() {
    simulate(5, async |world| {
        world.add_tier("a", Medium::Ssd, EXT4);
        let tier = world.add_tier("nas", Medium::Network, SSHFS);
        (tier.timeout, tier.optional) = (seconds(1.0), true);
        world.add_ssd_cache(8 * MIB);
        world.put(1, "pinned", 0o644, b"pinned");
        world.put(1, "other", 0o644, b"other");
        start(world).await;
        world.pool().pins.pin(&[], &["pinned".into()]).await.unwrap();
        world.kernel().warm(Path::new("pinned")).await.unwrap();
        hang(world, 1, EVERY_CALL);
        assert_eq!(text(world, "other").await, None);
        hang(world, 1, &[]);
        assert!(world.within(SOON, async || health(world, 1) == "online").await);

        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        world.machine.unmount(world.disks[1]);
        start(world).await;
        assert_eq!((text(world, "pinned").await.unwrap(), text(world, "other").await), ("pinned".into(), None));
        world.machine.mount(world.disks[1], &world.mountpoint(1));
        assert!(world.within(SOON, async || text(world, "other").await.is_some()).await);
    });
}

#[test]
fn a_stuck_ssd_holds_up_no_directory_that_it_lacks() {
    simulate(10, async |world| {
        for name in ["a", "b"] {
            world.add_tier(name, Medium::Ssd, EXT4).timeout = seconds(3.0);
        }
        world.put(0, "good/f", 0o644, b"f");
        let names: Vec<String> = (0..40).map(|number| format!("bad/{number}")).collect();
        names.iter().for_each(|name| world.put(1, name, 0o644, b""));
        start(world).await;
        let (kernel, files) = (world.kernel(), join_all(names.iter().map(|name| open(world, name))).await);
        assert_eq!(text(world, "good/f").await.unwrap(), "f");
        hang(world, 1, &[Call::Change]);
        let other_work = async {
            for (pause, name) in [(0.1, "good/early"), (5.0, "good/late")] {
                world.host.sleep(seconds(pause)).await;
                let began = world.host.now();
                kernel.create(Path::new(name), 0o644).await.unwrap();
                assert!(matches!(kernel.stat(Path::new("good/none")).await, Err(errno!(NOENT))));
                kernel.list(Path::new("good")).await.unwrap();
                assert!(world.host.now() - began < seconds(2.5));
            }
            assert_eq!(health(world, 1), "offline");
            hang(world, 1, &[]);
        };
        join(join_all(files.iter().map(|file| kernel.write(file, 0, b"x"))), other_work).await;
    });
}
