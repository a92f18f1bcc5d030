//! What the caches keep when costs are measured on the clock, and how soon their background work is done.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use super::support::*;
use crate::backend::RenameFlags;
use crate::base::PAGE;
use crate::cache::Cull;
use crate::config::{Evict, Medium, Policy, Prefetch};
use crate::files::AttrChanges;
use crate::replay::{self, Contender, Setup, Trace};
use crate::sim::machine::{Fault, ReadCost};
use crate::sim::personality::{EXFAT, EXT3, EXT4};
use crate::sim::volume::ROOT;
use crate::sim::world::World;

const SSD_COST: ReadCost = ReadCost { seek: Duration::from_micros(100), per_mib: Duration::from_millis(2) };
const HDD_COST: ReadCost = ReadCost { seek: Duration::from_millis(8), per_mib: Duration::from_micros(6990) };

fn add_timed_tiers(world: &mut World) {
    for (name, medium, cost) in [("ssd", Medium::Ssd, SSD_COST), ("hdd", Medium::Hdd, HDD_COST)] {
        world.add_tier(name, medium, EXT4).passthrough = false;
        world.machine.state().disks[*world.disks.last().unwrap()].read_cost = cost;
    }
}

fn bytes_read(world: &World, tier: usize) -> u64 {
    world.machine.state().disks[world.disks[tier]].bytes_read
}

fn ssd_bytes_used(world: &World) -> u64 {
    world.status().ssd_cache.unwrap().used_bytes
}

/// Returns the percentage of a file that has to be read from the HDD again after a scan of the SSD.
async fn share_lost_to_a_scan(world: &mut World, policy: Policy) -> u64 {
    add_timed_tiers(world);
    (world.config.cache.memory, world.config.cache.policy) = (64 * MIB, policy);
    put_zeros(world, 0, "scan", 256 * MIB);
    put_zeros(world, 1, "hot", 32 * MIB);
    start(world).await;
    scan(world, "hot", Duration::ZERO).await;
    scan(world, "scan", Duration::ZERO).await;
    let before = bytes_read(world, 1);
    scan(world, "hot", Duration::ZERO).await;
    (bytes_read(world, 1) - before) * 100 / (32 * MIB)
}

#[test]
fn a_scan_of_the_ssd_leaves_the_hdds_pages_in_place_but_not_under_lru() {
    simulate(1, async |world| assert!(share_lost_to_a_scan(world, Policy::Cost).await <= 5));
    simulate(1, async |world| assert!((95..=105).contains(&share_lost_to_a_scan(world, Policy::Lru).await)));
}

async fn compare_with_a_replay(world: &mut World, policy: Policy, prefetch: Prefetch) {
    add_timed_tiers(world);
    let cache = &mut world.config.cache;
    (cache.memory, cache.policy, cache.prefetch) = (8 * MIB, policy, prefetch);
    put_zeros(world, 0, "fast", 16 * MIB);
    put_zeros(world, 1, "slow", 16 * MIB);
    start(world).await;
    let accesses = world.pool().files.cache.start_recording().unwrap();
    let (files, mut random) = ([open(world, "fast").await, open(world, "slow").await], fastrand::Rng::with_seed(1));
    for _ in 0..1500 {
        // Half of the reads stay in a hot part of each file, and one in fifty starts a sequential run.
        let (file, span) = (&files[usize::from(random.u8(..3) == 0)], if random.bool() { 600 } else { 3800 });
        let (first, run) = (random.u64(..span), if random.u8(..50) == 0 { 16 } else { 1 });
        for step in 0..run {
            world.kernel().read(file, (first + 4 * step) * PAGE, 4 * PAGE).await.unwrap();
        }
    }
    let lines: String = accesses.try_iter().map(|access| format!("{access}\n")).collect();
    let trace = Trace::read(format!("fio version 2 iolog\n{lines}").as_bytes()).unwrap();
    let setup = Setup {
        contender: Contender::Ours(policy),
        prefetch,
        cull: Cull::Adaptive,
        cache_pages: 8 * MIB / PAGE,
        ssd_share: None,
        flat_costs: None,
        write_back: false,
        write_penalty: 1.0,
    };
    let replayed = replay::run(&trace, setup, |_| {}).unwrap().misses;
    let live: u64 = world.status().tiers.iter().flat_map(|tier| &tier.groups).map(|group| group.misses).sum();
    assert!(live > 1000 && live.abs_diff(replayed) * 20 <= live, "{live} misses live, {replayed} replayed");
}

#[test]
fn a_replay_has_the_misses_of_the_mount_that_was_recorded() {
    simulate(1, async |world| compare_with_a_replay(world, Policy::Cost, Prefetch::Segment).await);
    simulate(1, async |world| compare_with_a_replay(world, Policy::Lru, Prefetch::Readahead).await);
    simulate(1, async |world| compare_with_a_replay(world, Policy::Cost, Prefetch::Off).await);
}

#[test]
fn a_long_stream_leaves_the_hot_set_and_pauses_filling_and_a_new_set_gets_in_later() {
    simulate(1, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.config.cache.memory = 4 * MIB;
        let ssd = world.add_ssd_cache(32 * MIB);
        (ssd.cmf_window, ssd.cmf_pause) = (64 * MIB, seconds(3.0));
        for (name, size) in [("hot", 16), ("stream", 320), ("next", 12)] {
            put_zeros(world, 0, name, size * MIB);
        }
        start(world).await;
        let (pause, status) = (seconds(0.006), || world.status().ssd_cache.unwrap());
        scan(world, "hot", pause).await;
        scan(world, "hot", pause).await;
        let written = status().written_bytes;
        scan(world, "stream", pause).await;
        assert_eq!(status().paused, ["b sequential"]);
        assert!(status().written_bytes - written <= 320 * MIB / 5);
        assert!(world.kernel().bytes_in_ssd_cache(Path::new("hot")).await >= 16 * MIB * 9 / 10);
        assert!(world.within(SOON, async || status().mode == "filling").await);
        for _ in 0..3 {
            scan(world, "next", pause).await;
        }
        assert!(world.kernel().bytes_in_ssd_cache(Path::new("next")).await > 12 * MIB * 7 / 10);
    });
}

#[test]
fn a_full_ssd_cache_shrinks_to_a_smaller_size() {
    simulate(1, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.add_ssd_cache(4 * MIB);
        (0..300).for_each(|number| put_zeros(world, 0, &number.to_string(), 1 + number * 137 % 30_000));
        start(world).await;
        for number in 0..300 {
            world.kernel().warm(Path::new(&number.to_string())).await.unwrap();
        }
        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        let room_taken =
            |world: &World| world.machine.outside(world.cache_disk.unwrap(), |disk| disk.used_pages() * PAGE);
        assert!(room_taken(world) > 2 * MIB);
        world.config.ssd_cache.as_mut().unwrap().size = MIB;
        start(world).await;
        assert!(world.within(SOON, async || room_taken(world) <= MIB).await);
    });
}

#[test]
fn an_unlinked_files_pages_and_segments_are_freed() {
    simulate(5, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.add_ssd_cache(8 * MIB);
        put_zeros(world, 0, "f", MIB);
        start(world).await;
        scan(world, "f", Duration::ZERO).await;
        world.kernel().warm(Path::new("f")).await.unwrap();
        let held = || (world.status().cache.held_bytes, ssd_bytes_used(world));
        assert_eq!(held(), (MIB, MIB));
        world.kernel().remove(Path::new("f"), false).await.unwrap();
        world.kernel().drop_caches().await;
        assert!(world.within(SOON, async || held() == (0, 0)).await);
    });
}

#[test]
fn eviction_by_size_stores_a_whole_file_after_one_byte_is_read() {
    simulate(2, async |world| {
        world.add_tier("b", Medium::Hdd, EXT4);
        world.add_ssd_cache(10 * MIB).evict = Evict::Size;
        let files = [("two", 2), ("three", 3), ("four", 4), ("other", 3)];
        files.iter().for_each(|(name, size)| put_zeros(world, 0, name, size * MIB));
        start(world).await;
        for (name, size) in files {
            let file = open(world, name).await;
            world.kernel().read(&file, 0, 1).await.unwrap();
            world.kernel().close(file).await.unwrap();
            assert!(
                world
                    .within(SOON, async || world.kernel().bytes_in_ssd_cache(Path::new(name)).await == size * MIB)
                    .await
            );
        }
    });
}

/// Scans a file on the HDD, and reads it at random beside a busy SSD. Returns how much of it had to be fetched again.
async fn bytes_lost_after_a_stream(world: &mut World, sequential_throughput: Option<u64>) -> u64 {
    add_timed_tiers(world);
    world.config.tiers[0].random_throughput = Some(40 * MIB);
    world.config.tiers[1].sequential_throughput = sequential_throughput;
    world.config.cache.memory = 24 * MIB;
    put_zeros(world, 0, "busy", 128 * MIB);
    put_zeros(world, 1, "hot", 16 * MIB);
    start(world).await;
    scan(world, "hot", Duration::ZERO).await;
    let (kernel, before, mut rng) = (world.kernel(), bytes_read(world, 1), fastrand::Rng::with_seed(1));
    let (busy, hot) = (open(world, "busy").await, open(world, "hot").await);
    for turn in 0..512 {
        kernel.read(&busy, rng.u64(..2048) << 16, 1 << 16).await.unwrap();
        if turn % 4 == 0 {
            kernel.read(&hot, rng.u64(..4096) * PAGE, PAGE).await.unwrap();
        }
    }
    scan(world, "hot", Duration::ZERO).await;
    bytes_read(world, 1) - before
}

#[test]
fn sim_a_stream_that_is_read_again_at_random_is_priced_by_its_seeks_unless_its_price_is_fixed() {
    simulate(2, async |world| assert!(bytes_lost_after_a_stream(world, None).await < MIB));
    simulate(2, async |world| assert!(bytes_lost_after_a_stream(world, Some(150 * MIB)).await > 2 * MIB));
}

#[test]
fn a_replaced_file_that_is_still_read_is_not_cached_under_its_former_path() {
    for is_deleted in [true, false] {
        simulate(5, async move |world| {
            world.add_tier("slow", Medium::Hdd, EXFAT);
            world.add_ssd_cache(8 * MIB);
            start(world).await;
            world.put(0, "file", 0o644, b"old");
            let old = open(world, "file").await;
            world.machine.outside(world.disks[0], |volume| match is_deleted {
                true => volume.unlink(ROOT, "file".as_ref(), false).unwrap(),
                false => {
                    volume.rename((ROOT, "file".as_ref()), (ROOT, "moved".as_ref()), RenameFlags::empty()).unwrap()
                }
            });
            // The replacement gets the same size and the same times.
            world.put(0, "file", 0o644, b"new");
            world.host.sleep(seconds(5.0)).await;
            world.kernel().stat(Path::new("file")).await.unwrap();
            assert_eq!(world.kernel().read(&old, 0, 9).await.unwrap(), b"old");
            world.host.sleep(seconds(5.0)).await;
            assert_eq!(text(world, "file").await.as_deref(), Some("new"), "is_deleted: {is_deleted}");
        });
    }
}

/// A power cut can leave a file's new bytes under its old times, and the SSD cache with its old ones.
#[test]
fn after_a_power_cut_the_ssd_cache_agrees_with_a_file_that_was_being_overwritten() {
    let has_met_case = &*Box::leak(Box::new(Cell::new(false)));
    simulate(40, async move |world| {
        world.add_tier("hdd", Medium::Hdd, EXT4);
        world.add_ssd_cache(8 * MIB);
        world.put(0, "file", 0o644, b"old");
        world.host.sleep(seconds(70.0)).await;
        start(world).await;
        world.kernel().warm(Path::new("file")).await.unwrap();
        world.host.sleep(seconds(70.0)).await;
        let object = world.copies(Path::new("file"))[0].1;
        let on_disk = |world: &World| {
            world
                .machine
                .outside(world.disks[0], |volume| (volume.read_all(object), volume.object(object).unwrap().mtime))
        };
        let (_, old_mtime) = on_disk(world);

        let file = open(world, "file").await;
        world.kernel().write(&file, 0, b"new").await.unwrap();
        world.machine.strike(Fault::PowerCut, world.disks[0]);
        drop(file);
        world.kill().await;
        world.start().await.unwrap();

        let (bytes, mtime) = on_disk(world);
        has_met_case.set(has_met_case.get() || (bytes == b"new" && mtime == old_mtime));
        assert_eq!(text(world, "file").await.unwrap().as_bytes(), bytes, "WRONG: the cache has other bytes");
    });
    assert!(has_met_case.get());
}

#[test]
fn a_chmod_keeps_the_cached_bytes_unless_another_program_writes_within_its_tick() {
    simulate(3, async |world| {
        world.add_tier("hdd", Medium::Hdd, EXT3);
        world.put(0, "file", 0o644, b"old");
        world.host.sleep(seconds(70.0)).await;
        start(world).await;
        let chmod = async |mode| {
            let changes = AttrChanges { permissions: Some(mode), ..AttrChanges::default() };
            world.kernel().set_attrs(Path::new("file"), changes).await.unwrap();
        };
        assert_eq!(text(world, "file").await.unwrap(), "old");

        let before = bytes_read(world, 0);
        chmod(0o600).await;
        world.host.sleep(seconds(1.0)).await;
        assert_eq!((text(world, "file").await.unwrap(), bytes_read(world, 0)), ("old".into(), before));

        chmod(0o640).await;
        let object = world.copies(Path::new("file"))[0].1;
        world.machine.outside(world.disks[0], |volume| {
            let (mtime, ctime) = volume.object(object).map(|file| (file.mtime, file.ctime)).unwrap();
            volume.write(object, 0, b"new").unwrap();
            volume.set_attrs(object, |file| file.mtime = mtime).unwrap();
            assert_eq!(volume.object(object).unwrap().ctime, ctime);
        });
        assert_eq!(text(world, "file").await.unwrap(), "new");
    });
}
