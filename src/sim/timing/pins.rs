//! What is pinned, and ready, when files are still being written or a tier hangs.

use std::path::Path;

use super::support::*;
use crate::backend::RenameFlags;
use crate::config::Medium;
use crate::sim::machine::Call;
use crate::sim::personality::EXT4;
use crate::sim::world::World;

async fn start_with_folder(world: &mut World) {
    let tier = world.add_tier("b", Medium::Hdd, EXT4);
    (tier.write_back, tier.timeout) = (true, seconds(1.0));
    world.add_ssd_cache(16 * MIB).journal_size = 16 * MIB;
    world.put(0, "d/old", 0o644, b"old");
    start(world).await;
}

async fn write_new_file(world: &World) {
    let kernel = world.kernel();
    let file = kernel.create(Path::new("d/new"), 0o644).await.unwrap();
    kernel.write(&file, 0, b"new").await.unwrap();
    kernel.close(file).await.unwrap();
}

/// Each pin's path, its count of files, and whether it is ready.
fn pins(world: &World) -> Vec<(String, u64, bool)> {
    let list = world.pool().pin_upkeep.list(&world.pool().pins, Path::new("/"));
    list.into_iter().map(|pin| (pin.path, pin.files, pin.is_ready)).collect()
}

#[test]
fn a_file_whose_writes_are_pending_is_pinned_at_once() {
    simulate(5, async |world| {
        start_with_folder(world).await;
        write_new_file(world).await;
        world.pool().pins.pin(&["d".into()], &["d/new".into(), "d/old".into()]).await.unwrap();
        assert!(world.within(seconds(2.0), async || pins(world) == [("/d".into(), 2, true)]).await);
    });
}

#[test]
fn a_folder_is_not_ready_while_a_new_file_in_it_is_pending() {
    simulate(5, async |world| {
        start_with_folder(world).await;
        world.pool().pins.pin(&["d".into()], &["d/old".into()]).await.unwrap();
        write_new_file(world).await;
        world.host.sleep(seconds(2.0)).await;
        assert_eq!(pins(world), [("/d".into(), 1, false)]);
        hang(world, 0, EVERY_CALL);
        world.host.sleep(seconds(30.0)).await;
        assert_eq!((health(world, 0), pins(world)), ("offline".into(), vec![("/d".into(), 1, false)]));
        hang(world, 0, &[]);
        assert!(world.within(SOON, async || pins(world) == [("/d".into(), 2, true)]).await);
    });
}

#[test]
fn a_pin_follows_a_rename_that_times_out_and_then_lands() {
    simulate(5, async |world| {
        start_with_folder(world).await;
        world.pool().pins.pin(&["d".into()], &["d/old".into()]).await.unwrap();
        world.host.sleep(seconds(2.0)).await;
        hang(world, 0, &[Call::Change]);
        world.kernel().rename(Path::new("d"), Path::new("e")).await.unwrap_err();
        hang(world, 0, &[]);
        assert!(world.within(SOON, async || pins(world) == [("/e".into(), 1, true)]).await, "{:?}", pins(world));
    });
}

#[test]
fn a_new_file_does_not_inherit_the_record_of_one_that_has_gone() {
    simulate(20, async |world| {
        start_with_folder(world).await;
        world.pool().pins.pin(&["d".into()], &["d/old".into()]).await.unwrap();
        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        world.machine.outside(world.disks[0], |volume| {
            let dir = volume.child(crate::sim::volume::ROOT, "d".as_ref()).unwrap();
            volume.rename((dir, "old".as_ref()), (dir, "other".as_ref()), RenameFlags::empty()).unwrap();
        });
        world.start().await.unwrap();
        let kernel = world.kernel();
        kernel.close(kernel.create(Path::new("d/old"), 0o600).await.unwrap()).await.unwrap();
        kernel.rename(Path::new("d/old"), Path::new("moved")).await.unwrap();
        hang(world, 0, EVERY_CALL);
        kernel.expire_names();
        let permissions = kernel.stat(Path::new("moved")).await.map(|attr| attr.permissions);
        assert_ne!(permissions.ok(), Some(0o644));
    });
}

#[test]
fn a_pinned_file_that_was_seen_to_be_replaced_does_not_come_back_when_its_tier_hangs() {
    simulate(20, async |world| {
        start_with_folder(world).await;
        world.pool().pins.pin(&["d".into()], &["d/old".into()]).await.unwrap();
        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        world.put(0, "d/new", 0o600, b"newer");
        world.machine.outside(world.disks[0], |volume| {
            let dir = volume.child(crate::sim::volume::ROOT, "d".as_ref()).unwrap();
            volume.rename((dir, "new".as_ref()), (dir, "old".as_ref()), RenameFlags::empty()).unwrap();
        });
        world.start().await.unwrap();
        assert_eq!(text(world, "d/old").await.as_deref(), Some("newer"));
        hang(world, 0, EVERY_CALL);
        world.host.sleep(seconds(1.5)).await;
        world.kernel().mkdir(Path::new("other")).await.unwrap_err();
        assert!(world.within(SOON, async || health(world, 0) == "offline").await);
        world.kernel().expire_names();
        assert_ne!(text(world, "d/old").await.as_deref(), Some("old"));
    });
}

#[test]
fn a_pinned_file_that_was_seen_to_be_gone_does_not_come_back_with_a_new_directory() {
    simulate(40, async |world| {
        start_with_folder(world).await;
        world.pool().pins.pin(&["d".into()], &["d/old".into()]).await.unwrap();
        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        world.machine.outside(world.disks[0], |volume| {
            let root = crate::sim::volume::ROOT;
            volume.rename((root, "d".as_ref()), (root, "e".as_ref()), RenameFlags::empty()).unwrap();
        });
        world.start().await.unwrap();
        world.kernel().mkdir(Path::new("d")).await.unwrap();
        hang(world, 0, EVERY_CALL);
        world.kernel().mkdir(Path::new("other")).await.unwrap_err();
        assert!(world.within(SOON, async || health(world, 0) == "offline").await);
        world.kernel().expire_names();
        assert!(world.kernel().stat(Path::new("d/old")).await.is_err());
    });
}
