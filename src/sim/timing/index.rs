//! The index: which requests reach a disk, and what is believed after a restart.

use std::ffi::OsStr;
use std::path::Path;
use std::pin::pin;

use futures_util::FutureExt;

use super::support::*;
use crate::backend::{Caller, OFlags, RenameFlags};
use crate::base::{Errno, errno};
use crate::config::{Medium, Prefetch, Recheck};
use crate::files::AttrChanges;
use crate::prefetch::{candidate, from_ssd};
use crate::sim::machine::Fault;
use crate::sim::personality::{EXFAT, EXT4, NFS, Personality, SSHFS, XFS};
use crate::sim::volume::ROOT;
use crate::sim::world::World;

const FILES: [&str; 4] = ["top", "a/one", "a/b/two", "c/three"];

/// Adds an indexed tier that has `FILES`, each with its own path for content, and an SSD cache.
fn add_indexed(world: &mut World, personality: Personality, recheck: Recheck) {
    let tier = world.add_tier("slow", if personality.is_server { Medium::Network } else { Medium::Hdd }, personality);
    (tier.index, tier.recheck) = (true, recheck);
    world.add_ssd_cache(8 * MIB);
    world.machine.state().drops_names = true;
    FILES.iter().for_each(|path| world.put(0, path, 0o644, path.as_bytes()));
}

async fn until_indexed(world: &World) {
    let is_complete =
        async || world.status().tiers.iter().flat_map(|tier| &tier.index).all(|index| index.state == "complete");
    assert!(world.within(SOON, is_complete).await);
    // Changes of attributes, and watches for files that have just been read, do not count as scanning.
    world.host.sleep(seconds(6.0)).await;
}

/// Starts the daemon, and has all of `FILES` cached.
async fn start_warm(world: &mut World) {
    world.host.sleep(seconds(70.0)).await;
    start(world).await;
    browse(world).await;
    until_indexed(world).await;
}

async fn restart(world: &mut World) {
    world.daemon().shut_down().await.unwrap();
    world.kill().await;
    world.start().await.unwrap();
}

fn calls(world: &World, tier: usize) -> u64 {
    world.machine.state().disks[world.disks[tier]].request_count
}

async fn names(world: &World, dir: &str) -> Vec<String> {
    world.kernel().list(Path::new(dir)).await.unwrap().into_iter().map(|name| name.into_string().unwrap()).collect()
}

async fn browse(world: &World) {
    world.kernel().drop_caches().await;
    assert_eq!([names(world, "a").await, names(world, "a/b").await], [vec!["b", "one"], vec!["two"]]);
    for path in FILES {
        assert_eq!(world.kernel().stat(Path::new(path)).await.unwrap().size, path.len() as u64);
        assert_eq!(text(world, path).await.as_deref(), Some(path));
    }
    assert!(matches!(world.kernel().stat(Path::new("a/none")).await, Err(errno!(NOENT))));
}

/// Browses, and returns how many calls that has made to the first tier.
async fn calls_to_browse(world: &World) -> u64 {
    let before = calls(world, 0);
    browse(world).await;
    calls(world, 0) - before
}

#[test]
fn an_indexed_disk_is_browsed_and_read_with_no_call_also_after_verification() {
    for has_fanotify in [true, false] {
        simulate(3, async move |world| {
            add_indexed(world, EXT4, Recheck::Open);
            world.machine.state().has_fanotify = has_fanotify;
            start_warm(world).await;
            assert_eq!(world.status().tiers[0].index.as_ref().unwrap().entries, 7);
            assert_eq!(calls_to_browse(world).await, 0);
            restart(world).await;
            until_indexed(world).await;
            assert_eq!(calls_to_browse(world).await, 0);
        });
    }
}

#[test]
fn a_tier_that_never_rechecks_gets_no_call_after_a_restart() {
    for personality in [EXT4, EXFAT, NFS, SSHFS] {
        simulate(2, async move |world| {
            add_indexed(world, personality, Recheck::Never);
            start_warm(world).await;
            world.kernel().rename(Path::new("c"), Path::new("d")).await.unwrap();
            world.kernel().rename(Path::new("d"), Path::new("c")).await.unwrap();
            world.host.sleep(seconds(20.0)).await;
            browse(world).await;
            restart(world).await;
            let before = calls(world, 0);
            world.host.sleep(SOON).await;
            browse(world).await;
            assert_eq!(calls(world, 0), before, "{}", personality.fs_type);
        });
    }
}

/// Restarts with 120 files of one size and one age in the SSD cache, apart from those from the 100th on. Each has its path for
/// content. The 31st to the 35th are empty instead.
async fn restart_with_folders(world: &mut World, personality: Personality, recheck: Recheck) -> Vec<(String, String)> {
    add_indexed(world, personality, recheck);
    let file = |number: usize| {
        let path = format!("t/{:02}/{number:03}", number / 12);
        (path.clone(), if (30..35).contains(&number) { String::new() } else { path })
    };
    let files: Vec<_> = (0..120).map(file).collect();
    files.iter().for_each(|(path, content)| world.put(0, path, 0o644, content.as_bytes()));
    world.config.cache.prefetch = Prefetch::Off;
    start_warm(world).await;
    read_in_order(world, &files[..100]).await;
    until_indexed(world).await;
    world.config.cache.prefetch = Prefetch::Segment;
    restart(world).await;
    until_indexed(world).await;
    world.kernel().drop_caches().await;
    files
}

/// Checks each file's content, and returns how many of the files were handed over at their open.
async fn read_in_order(world: &World, files: &[(String, String)]) -> usize {
    let (kernel, mut count) = (world.kernel(), 0);
    for (path, content) in files {
        let path = Path::new(path);
        for dir in [Path::new("t"), path.parent().unwrap()] {
            kernel.list(dir).await.unwrap();
        }
        let (file, handed_over) = kernel.open_with_handover(path).await.unwrap();
        count += usize::from(handed_over.is_some());
        let bytes = match handed_over {
            Some(bytes) => bytes,
            None => kernel.read(&file, 0, 99).await.unwrap(),
        };
        assert_eq!(bytes, content.as_bytes(), "{path:?}");
        kernel.close(file).await.unwrap();
    }
    count
}

#[test]
fn a_walk_of_cached_files_is_fetched_from_the_ssd_with_no_call_until_its_program_misses() {
    let never = [EXT4, EXFAT, NFS, SSHFS].map(|personality| (personality, Recheck::Never));
    for (personality, recheck) in never.into_iter().chain([(EXT4, Recheck::Open)]) {
        simulate(2, async move |world| {
            let files = restart_with_folders(world, personality, recheck).await;
            let before = calls(world, 0);
            let handed_over = read_in_order(world, &files[..100]).await;
            world.host.sleep(SOON).await;
            let ahead = world.status().files_ahead();
            assert_eq!(calls(world, 0), before, "{}", personality.fs_type);
            assert!(ahead.used >= 88 && ahead.fetched == ahead.used && handed_over >= 80, "{ahead:?}, {handed_over}");
            read_in_order(world, &files[100..]).await;
            assert!(world.status().files_ahead().used >= ahead.used + 15, "{:?}", world.status().files_ahead());
        });
    }
}

#[test]
fn opens_that_read_nothing_do_not_send_a_walk_to_the_disk() {
    simulate(2, async |world| {
        let files = restart_with_folders(world, EXT4, Recheck::Open).await;
        read_in_order(world, &files[..100]).await;
        for (path, _) in &files[100..103] {
            let file = world.kernel().open(Path::new(path), OFlags::RDONLY).await.unwrap();
            world.kernel().close(file).await.unwrap();
        }
        world.host.sleep(SOON).await;
        assert_eq!(world.status().tiers[0].totals.read_bytes, 0);
    });
}

#[test]
fn a_walk_of_files_whose_cached_copies_are_outdated_is_fetched_from_the_tier() {
    simulate(2, async |world| {
        let mut files = restart_with_folders(world, EXT4, Recheck::Open).await;
        for (path, content) in &mut files {
            content.push('+');
            world.put(0, path, 0o644, content.as_bytes());
        }
        until_indexed(world).await;
        read_in_order(world, &files[..100]).await;
        assert!(world.status().files_ahead().used >= 90, "{:?}", world.status().files_ahead());
    });
}

#[test]
fn files_that_change_ahead_of_a_walk_of_the_ssd_cache_are_read_as_they_are_now() {
    for (personality, recheck) in [(EXT4, Recheck::Open), (EXFAT, Recheck::Never), (SSHFS, Recheck::Never)] {
        simulate(3, async move |world| {
            let mut files = restart_with_folders(world, personality, recheck).await;
            // With so little RAM, the walk has named many files that it has not fetched yet.
            world.pool().files.cache.resize(256 << 10);
            read_in_order(world, &files[..50]).await;
            let kernel = world.kernel();
            for first in (50..98).step_by(6) {
                let [a, b] = [first, first + 1].map(|number| files[number].0.clone());
                for (from, to) in [(&*a, "spare"), (&*b, &*a), ("spare", &*b)] {
                    kernel.rename(Path::new(from), Path::new(to)).await.unwrap();
                }
                (files[first].1, files[first + 1].1) = (b, a);
                let file = open(world, &files[first + 2].0).await;
                kernel.write(&file, 0, b"T").await.unwrap();
                kernel.close(file).await.unwrap();
                files[first + 2].1.replace_range(..1, "T");
                if recheck == Recheck::Open {
                    world.put(0, &files[first + 3].0, 0o644, b"OUTSIDE!");
                    files[first + 3].1 = "OUTSIDE!".into();
                }
            }
            read_in_order(world, &files[50..]).await;
        });
    }
}

#[test]
fn a_fetch_from_the_ssd_cache_that_ends_after_a_write_brings_no_old_bytes_back() {
    simulate(2, async |world| {
        add_indexed(world, EXT4, Recheck::Never);
        start_warm(world).await;
        restart(world).await;
        let (files, tree) = (&world.pool().files, world.pool().trees()[0].clone());
        let found = candidate::stat_cached(files, &tree, Path::new("a"), &[OsStr::new("one").into()]).await;
        let wanted = [(&*found[0].as_ref().unwrap().file, 4096)];
        let mut fetch = pin!(from_ssd::fetch(files, &wanted));
        // The SSD is read meanwhile, but the pages reach the RAM cache only when `fetch` is awaited.
        assert!(fetch.as_mut().now_or_never().is_none());
        world.host.sleep(seconds(1.0)).await;
        let file = open(world, "a/one").await;
        world.kernel().write(&file, 0, b"A").await.unwrap();
        fetch.await;
        assert_eq!(world.kernel().read(&file, 0, 99).await.unwrap(), b"A/one");
    });
}

#[test]
fn without_the_key_an_ssd_cache_keeps_what_was_listed() {
    simulate(2, async |world| {
        add_indexed(world, EXT4, Recheck::Never);
        world.config.tiers[0].index = false;
        start_warm(world).await;
        world.kernel().mkdir(Path::new("unlisted")).await.unwrap();
        restart(world).await;
        let before = calls(world, 0);
        assert_eq!(names(world, "a/b").await, ["two"]);
        assert_eq!(text(world, "a/b/two").await.unwrap(), "a/b/two");
        assert_eq!(calls(world, 0), before);
        assert!(world.status().tiers[0].index.is_none());
        assert!(names(world, "unlisted").await.is_empty());
        assert!(calls(world, 0) > before);
    });
}

#[test]
fn names_beyond_the_budget_of_the_overlay_are_kept_compactly() {
    simulate(1, async |world| {
        world.add_tier("hdd", Medium::Hdd, XFS).metadata_memory = 256 << 10;
        world.machine.state().drops_names = true;
        (0..1200).for_each(|number| world.put(0, format!("{}/{number}", number / 100), 0o644, b""));
        start(world).await;
        let walk = async || {
            let before = calls(world, 0);
            for dir in 0..12 {
                assert_eq!(names(world, &dir.to_string()).await.len(), 100);
            }
            let count = calls(world, 0) - before;
            world.kernel().drop_caches().await;
            world.host.sleep(SOON).await;
            count
        };
        assert!(walk().await > 1200);
        walk().await;
        assert_eq!(walk().await, 0);
    });
}

#[test]
fn an_index_that_does_not_fit_says_so_and_hides_nothing() {
    simulate(1, async |world| {
        add_indexed(world, EXT4, Recheck::Open);
        (world.config.ssd_cache, world.config.tiers[0].metadata_memory) = (None, 1500);
        start(world).await;
        world.host.sleep(SOON).await;
        browse(world).await;
        let index = world.status().tiers.swap_remove(0).index.unwrap();
        assert!(index.state == "scanning" && index.problem.unwrap().contains("metadata_memory"));
    });
}

#[test]
fn a_miss_and_a_create_each_reach_one_disk() {
    simulate(2, async |world| {
        for (tier, name) in ["one", "two", "three"].into_iter().enumerate() {
            world.add_tier(name, Medium::Hdd, EXT4).index = true;
            world.put(tier, format!("shared/{name}"), 0o644, name.as_bytes());
            world.put(tier, format!("only-{name}/file"), 0o644, b"");
        }
        world.machine.state().drops_names = true;
        start(world).await;
        until_indexed(world).await;
        let all = || [0, 1, 2].map(|tier| calls(world, tier));
        let used_since = |before: [u64; 3]| [0, 1, 2].map(|tier| all()[tier] > before[tier]);
        let before = all();
        assert_eq!(text(world, "shared/two").await.unwrap(), "two");
        assert_eq!(used_since(before), [false, true, false]);
        let before = all();
        world.kernel().create(Path::new("only-three/new"), 0o644).await.unwrap();
        assert_eq!(used_since(before), [true, false, false]);
    });
}

#[test]
fn a_kill_ends_the_trust_in_a_stored_index() {
    simulate(3, async |world| {
        add_indexed(world, EXT4, Recheck::Never);
        start_warm(world).await;
        restart(world).await;
        world.kernel().mkdir(Path::new("a/new")).await.unwrap();
        world.kill().await;
        world.start().await.unwrap();
        assert_eq!(names(world, "a").await, ["b", "new", "one"]);
    });
}

/// A daemon that is killed between its unlink of the seal and its sync leaves the seal in this state.
#[test]
fn a_power_cut_brings_back_no_seal_that_a_mount_has_found_missing() {
    simulate(20, async |world| {
        add_indexed(world, NFS, Recheck::Never);
        start_warm(world).await;
        world.daemon().shut_down().await.unwrap();
        world.kill().await;
        world.machine.outside(world.cache_disk.unwrap(), |volume| {
            let seal = volume.tree().into_keys().find(|path| path.extension() == Some("seal".as_ref())).unwrap();
            let dir = volume.walk(ROOT, seal.parent().unwrap()).unwrap();
            volume.unlink(dir, seal.file_name().unwrap(), false).unwrap();
        });
        world.start().await.unwrap();
        world.kernel().mkdir(Path::new("a/new")).await.unwrap();
        world.machine.strike(Fault::PowerCut, world.disks[0]);
        world.kill().await;
        world.start().await.unwrap();
        assert_eq!(names(world, "a").await, ["b", "new", "one"]);
    });
}

/// A pool that is unmounted while in use is served until its daemon ends.
#[test]
fn outside_changes_show_while_the_daemon_shuts_down() {
    for has_fanotify in [true, false] {
        simulate(3, async move |world| {
            add_indexed(world, EXT4, Recheck::Open);
            world.machine.state().has_fanotify = has_fanotify;
            start_warm(world).await;
            world.daemon().shut_down().await.unwrap();
            world.put(0, "a/one", 0o644, b"other");
            world.put(0, "a/new", 0o644, b"new");
            assert_eq!(text(world, "a/one").await.as_deref(), Some("other"));
            world.host.sleep(seconds(2.1)).await;
            assert_eq!(names(world, "a").await, ["b", "new", "one"]);
            assert_eq!(text(world, "a/new").await.as_deref(), Some("new"));
        });
    }
}

#[test]
fn rescan_shows_what_a_tier_that_never_rechecks_has_gained() {
    simulate(2, async |world| {
        add_indexed(world, SSHFS, Recheck::Never);
        start_warm(world).await;
        world.put(0, "a/new/deep/file", 0o644, b"new");
        assert_eq!(text(world, "a/new/deep/file").await, None);
        world.daemon().kernel.rescan(Path::new("a/new/deep/file")).await.unwrap();
        assert_eq!(text(world, "a/new/deep/file").await.unwrap(), "new");
    });
}

#[test]
fn another_volume_at_the_path_uses_nothing_and_discards_nothing() {
    simulate(2, async |world| {
        add_indexed(world, EXT4, Recheck::Never);
        start_warm(world).await;
        let (own, other, point) = (world.disks[0], world.machine.add_disk(EXT4), world.mountpoint(0));
        world.put_on(other, Path::new("a/other"), 0o644, b"");
        for (out, new) in [(own, other), (other, own)] {
            world.daemon().shut_down().await.unwrap();
            world.kill().await;
            world.machine.unmount(out);
            world.machine.mount(new, &point);
            world.start().await.unwrap();
            if new == other {
                assert_eq!(names(world, "a").await, ["other"]);
                until_indexed(world).await;
            }
        }
        assert_eq!(calls_to_browse(world).await, 0);
    });
}

#[test]
fn an_optional_tier_is_browsed_while_it_is_away() {
    for personality in [EXT4, EXFAT, SSHFS] {
        simulate(2, async move |world| {
            add_indexed(world, personality, Recheck::Open);
            (world.config.tiers[0].optional, world.config.tiers[0].trust_mtime) = (true, true);
            world.add_tier("ssd", Medium::Ssd, EXT4);
            start_warm(world).await;
            world.put(0, "c/uncached", 0o644, b"on the disk alone");
            world.daemon().kernel.rescan(Path::new("c/uncached")).await.unwrap();
            until_indexed(world).await;
            world.machine.strike(Fault::Unmount, world.disks[0]);
            world.host.sleep(seconds(2.0)).await;
            for _ in 0..2 {
                assert_eq!(health(world, 0), "offline");
                browse(world).await;
                assert_eq!(names(world, "c").await, ["three", "uncached"]);
                assert!(matches!(world.kernel().read_file(Path::new("c/uncached")).await, Err(errno!(IO))));
                assert!(world.pool().trees()[0].tier.health.advice().unwrap().contains("mount it on /slow"));
                restart(world).await;
            }
            world.machine.mount(world.disks[0], &world.mountpoint(0));
            assert!(world.within(SOON, async || text(world, "c/uncached").await.is_some()).await);
        });
    }
}

#[test]
fn what_has_changed_just_before_the_only_tier_goes_away_stays_listed_and_gives_an_error() {
    for (personality, recheck) in [(EXT4, Recheck::Open), (SSHFS, Recheck::Never)] {
        simulate(3, async move |world| {
            add_indexed(world, personality, recheck);
            world.config.tiers[0].optional = true;
            start_warm(world).await;
            let kernel = world.kernel();
            for file in [open(world, "a/one").await, kernel.create(Path::new("a/new"), 0o644).await.unwrap()] {
                kernel.write(&file, 0, b"just written").await.unwrap();
                kernel.close(file).await.unwrap();
            }
            kernel.remove(Path::new("top"), false).await.unwrap();
            kernel.rename(Path::new("a/b"), Path::new("a/moved")).await.unwrap();
            world.machine.strike(Fault::Unmount, world.disks[0]);
            world.host.sleep(seconds(2.0)).await;
            kernel.drop_caches().await;
            assert!(kernel.stat(Path::new("")).await.unwrap().is_dir());
            assert_eq!(
                [names(world, "").await, names(world, "a").await],
                [vec!["a", "c"], vec!["moved", "new", "one"]]
            );
            for path in ["a/one", "a/new", "a/moved/two"] {
                let outcome = kernel.read_file(Path::new(path)).await;
                assert!(matches!(outcome, Err(errno!(IO))), "{path}: {outcome:?}");
            }
            assert!(matches!(kernel.stat(Path::new("top")).await, Err(errno!(NOENT))));
            assert_eq!(text(world, "c/three").await.unwrap(), "c/three");
        });
    }
}

#[test]
fn a_file_that_is_read_from_the_caches_outlives_its_name() {
    simulate(3, async |world| {
        add_indexed(world, EXT4, Recheck::Open);
        start_warm(world).await;
        let kernel = world.kernel();
        let open = async |path: &str| kernel.open(Path::new(path), OFlags::RDONLY).await.unwrap();
        let files = [open("top").await, open("a/b/two").await, open("c/three").await];
        world.host.sleep(SOON).await;
        assert!(files.iter().all(|file| file.open.handle.file.file().is_deferred()));
        kernel.remove(Path::new("top"), false).await.unwrap();
        kernel.rename(Path::new("a"), Path::new("z")).await.unwrap();
        world
            .machine
            .outside(world.disks[0], |volume| {
                volume.rename(
                    (volume.child(ROOT, "c".as_ref()).unwrap(), "three".as_ref()),
                    (ROOT, "x".as_ref()),
                    RenameFlags::empty(),
                )
            })
            .unwrap();
        world.host.sleep(seconds(3.0)).await;
        for (file, path) in files.iter().zip(["top", "a/b/two", "c/three"]) {
            assert_eq!(kernel.get_attr(file.node).await.unwrap().size, path.len() as u64);
            assert_eq!(kernel.read(file, 0, 99).await.unwrap(), path.as_bytes());
        }
    });
}

#[test]
fn fchown_of_a_lazily_opened_file_follows_an_outside_rename() {
    simulate(3, async |world| {
        add_indexed(world, EXT4, Recheck::Open);
        start_warm(world).await;
        let file = world.kernel().open(Path::new("top"), OFlags::RDONLY).await.unwrap();
        assert!(file.open.handle.file.file().is_deferred());
        let (old, new) = ((ROOT, "top".as_ref()), (ROOT, "moved".as_ref()));
        world.machine.outside(world.disks[0], |volume| volume.rename(old, new, RenameFlags::empty())).unwrap();

        let kernel = world.kernel().for_program(Caller { pid: 5_000_000, ..Caller::DAEMON });
        kernel.set_attrs_by_descriptor(&file, AttrChanges { gid: Some(7), ..AttrChanges::default() }).await.unwrap();
        let object = world.copies(Path::new("moved"))[0].1;
        assert!(world.machine.outside(world.disks[0], |volume| volume.object(object).unwrap().groups.contains(&7)));
    });
}

#[test]
fn a_reader_of_a_deleted_file_never_gets_the_file_that_takes_its_inode_number() {
    simulate(3, async |world| {
        add_indexed(world, EXT4, Recheck::Open);
        start_warm(world).await;
        let file = world.kernel().open(Path::new("top"), OFlags::RDONLY).await.unwrap();
        world.machine.outside(world.disks[0], |volume| volume.unlink(ROOT, "top".as_ref(), false)).unwrap();
        world.put(0, "new", 0o644, b"NEW");
        assert_eq!(text(world, "new").await.unwrap(), "NEW");
        assert_eq!(world.kernel().read(&file, 0, 99).await.unwrap_err().errno, Errno::STALE);
    });
}

#[test]
fn a_wake_is_reported_with_its_path() {
    simulate(2, async |world| {
        add_indexed(world, EXT4, Recheck::Open);
        start_warm(world).await;
        world.put(0, "c/uncached", 0o644, b"x");
        world.host.sleep(seconds(330.0)).await;
        browse(world).await;
        assert_eq!(world.status().tiers[0].wakes, 0);
        text(world, "c/uncached").await.unwrap();
        let tier = world.status().tiers.swap_remove(0);
        let wake = tier.last_wake.unwrap();
        assert_eq!((tier.wakes, wake.path.as_deref(), wake.idle_seconds / 60), (1, Some("/pool/c/uncached"), 5));
        let for_stranger = crate::control::Status::of(world.pool(), false, 4242).tiers.swap_remove(0).last_wake;
        assert_eq!(for_stranger.unwrap().path, None);
    });
}

#[test]
fn a_scan_makes_way_for_programs() {
    simulate(1, async |world| {
        world.add_tier("hdd", Medium::Hdd, XFS).index = true;
        (0..400).for_each(|number| world.put(0, format!("{number}/file"), 0o644, b"x"));
        world.host.set_latency(&world.mountpoint(0), seconds(0.002));
        start(world).await;
        let scanned = || world.status().tiers[0].index.as_ref().unwrap().directories;
        let (file, started) = (open(world, "0/file").await, (world.host.now(), scanned()));
        while world.host.now() < started.0 + seconds(1.0) {
            world.kernel().write(&file, 0, b"y").await.unwrap();
            world.host.sleep(seconds(0.001)).await;
        }
        let beside_demand = scanned() - started.1;
        world.host.sleep(seconds(1.0)).await;
        let alone = scanned() - started.1 - beside_demand;
        assert!(beside_demand > 0 && alone > 5 * beside_demand, "{beside_demand} and {alone}");
    });
}
