//! Prefetch across files and deferred opens: what they save, what they cost, and that no reader gets wrong bytes.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use super::support::*;
use crate::backend::{OFlags, RenameFlags};
use crate::base::{Errno, Result, errno};
use crate::config::{Medium, Prefetch, Recheck};
use crate::sim::machine::Fault;
use crate::sim::personality::{EXFAT, EXT4, NFS, Personality, RCLONE, SSHFS};
use crate::sim::volume::ROOT;
use crate::sim::world::World;

const RECHECK: Duration = Duration::from_secs(20);

fn tree(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("t/{:02}/{number:03}", number / 12)).collect()
}

async fn start_with_tree(world: &mut World, medium: Medium, personality: Personality, recheck: Recheck) -> Vec<String> {
    world.add_tier("slow", medium, personality).recheck = recheck;
    world.host.set_latency(Path::new("/slow"), Duration::from_millis(1));
    tree(120).iter().for_each(|path| world.put(0, path, 0o644, path.as_bytes()));
    start(world).await;
    tree(120)
}

/// Reads the files in turn, listing each directory first. Returns how long that has taken.
async fn walk(world: &World, paths: &[String]) -> Duration {
    let (started, mut listed) = (world.host.now(), Vec::new());
    for path in paths {
        for dir in Path::new(path).ancestors().skip(1).collect::<Vec<_>>().into_iter().rev() {
            if !listed.contains(&dir) {
                listed.push(dir);
                world.kernel().list(dir).await.unwrap();
            }
        }
        world.kernel().read_file(Path::new(path)).await.unwrap();
    }
    world.host.now() - started
}

fn call_count(world: &World) -> u64 {
    world.status().tiers[0].calls
}

fn replace_outside(world: &World, tier: usize, path: &str, bytes: &[u8]) {
    let path = Path::new(path);
    world.put(tier, "new", 0o644, bytes);
    world.machine.outside(world.disks[tier], |volume| {
        let dir = volume.walk(ROOT, path.parent().unwrap()).unwrap();
        volume.rename((ROOT, "new".as_ref()), (dir, path.file_name().unwrap()), RenameFlags::empty()).unwrap();
    });
}

#[test]
fn a_walk_of_a_network_tier_is_fetched_in_parallel_unless_prefetch_is_off() {
    simulate(3, async |world| {
        let (paths, mut times) =
            (start_with_tree(world, Medium::Network, SSHFS, Recheck::After(RECHECK)).await, Vec::new());
        for prefetch in [Prefetch::Segment, Prefetch::Readahead, Prefetch::Off] {
            world.kill().await;
            world.config.cache.prefetch = prefetch;
            start(world).await;
            times.push(walk(world, &paths).await);
            let files = world.status().files_ahead();
            assert!(if prefetch == Prefetch::Segment { files.used >= 100 } else { files.fetched == 0 }, "{files:?}");
        }
        assert!(times[0] * 3 < times[1], "{times:?}");
    });
}

#[test]
fn most_files_of_a_servers_walk_are_handed_over_until_the_program_stops_reading() {
    simulate(3, async |world| {
        let paths = start_with_tree(world, Medium::Network, SSHFS, Recheck::Open).await;
        walk(world, &paths[..24]).await;
        let mut counts = [0, 0];
        for (number, path) in paths.iter().enumerate().skip(24) {
            world.kernel().list(Path::new(path).parent().unwrap()).await.unwrap();
            let (file, handed_over) = world.kernel().open_with_handover(Path::new(path)).await.unwrap();
            match handed_over {
                Some(bytes) => {
                    assert_eq!(bytes, path.as_bytes());
                    counts[usize::from(number >= 80)] += 1;
                }
                None if number < 64 => drop(world.kernel().read(&file, 0, 100).await.unwrap()),
                None => {}
            }
            world.kernel().close(file).await.unwrap();
        }
        assert!(counts[0] >= 36 && counts[1] == 0, "{counts:?}");
    });
}

#[test]
fn a_second_walk_within_recheck_asks_the_server_nothing() {
    simulate(3, async |world| {
        let paths = start_with_tree(world, Medium::Network, SSHFS, Recheck::After(RECHECK)).await;
        walk(world, &paths).await;
        world.host.sleep(seconds(2.0)).await;
        let before = call_count(world);
        walk(world, &paths).await;
        world.host.sleep(seconds(1.0)).await;
        assert_eq!(call_count(world), before);
    });
}

#[test]
fn a_walk_that_is_made_once_leaves_a_streams_pages() {
    simulate(1, async |world| {
        world.add_tier("hdd", Medium::Hdd, EXT4);
        put_zeros(world, 0, "stream", 10 * MIB);
        tree(600).iter().for_each(|path| put_zeros(world, 0, path, 60_000));
        start(world).await;
        scan(world, "stream", Duration::ZERO).await;
        walk(world, &tree(600)).await;
        assert!(world.status().files_ahead().used > 550);
        let before = world.status().tiers[0].totals.read_bytes;
        scan(world, "stream", Duration::ZERO).await;
        assert_eq!(world.status().tiers[0].totals.read_bytes, before);
    });
}

#[test]
fn what_a_stopped_walk_has_fetched_is_counted_and_freed() {
    simulate(2, async |world| {
        let paths = start_with_tree(world, Medium::Hdd, EXT4, Recheck::Open).await;
        walk(world, &paths[..30]).await;
        world.host.sleep(seconds(90.0)).await;
        let (files, held) = (world.status().files_ahead(), world.status().cache.held_bytes);
        assert!(files.wasted > 0 && files.fetched == files.used + files.wasted, "{files:?}");
        assert_eq!(held, 30 * 4096);
    });
}

/// Reads a cached file after `change` has been made outside the pool, once at the open and once two seconds later.
async fn read_twice_after(world: &mut World, personality: Personality, change: &[u8]) -> Result<Vec<u8>> {
    world.add_tier("nas", Medium::Network, personality).recheck = Recheck::After(RECHECK);
    world.put(0, "f", 0o644, b"old");
    start(world).await;
    assert_eq!(text(world, "f").await.unwrap(), "old");
    world.put(0, "f", 0o644, change);
    let (kernel, file) = (world.kernel(), world.kernel().open(Path::new("f"), OFlags::RDONLY).await?);
    assert_eq!(kernel.read(&file, 0, 2).await?, b"ol");
    world.host.sleep(seconds(2.0)).await;
    let rest = kernel.read(&file, 2, 100).await;
    assert_eq!(text(world, "f").await.unwrap().as_bytes(), change);
    rest
}

#[test]
fn a_reader_of_an_outdated_file_goes_on_only_if_the_file_has_merely_grown() {
    for personality in [SSHFS, NFS] {
        simulate(2, async move |world| {
            assert_eq!(read_twice_after(world, personality, b"older").await.unwrap(), b"der")
        });
        simulate(2, async move |world| {
            assert_eq!(read_twice_after(world, personality, b"newer").await.unwrap_err().errno, Errno::STALE);
        });
    }
}

#[test]
fn a_file_whose_open_was_deferred_outlasts_its_name() {
    simulate(4, async |world| {
        let paths = start_with_tree(world, Medium::Network, NFS, Recheck::After(RECHECK)).await;
        walk(world, &paths).await;
        let (kernel, [renamed, removed]) = (world.kernel(), [&paths[0], &paths[20]].map(Path::new));
        let first = kernel.open(renamed, OFlags::RDONLY).await.unwrap();
        assert!(first.open.handle.file.file().is_deferred());
        kernel.rename(Path::new("t/00"), Path::new("moved")).await.unwrap();
        let second = kernel.open(removed, OFlags::RDONLY).await.unwrap();
        assert!(second.open.handle.file.file().is_deferred());
        kernel.remove(removed, false).await.unwrap();
        world.host.sleep(seconds(2.0)).await;
        assert_eq!(kernel.read(&first, 0, 100).await.unwrap(), paths[0].as_bytes());
        assert_eq!(kernel.read(&second, 0, 100).await.unwrap(), paths[20].as_bytes());
    });
}

/// A pool that is walked again and again, amid accidents.
struct Trial<'a> {
    world: &'a mut World,
    rng: fastrand::Rng,
    /// For each path, the versions that a reader may get, each with when it was outdated from outside. The last is current.
    versions: BTreeMap<String, Vec<(Vec<u8>, Duration)>>,
    version_count: usize,
    /// How long an outside change may go unseen.
    lag: Duration,
    troubled_until: Duration,
}

impl Trial<'_> {
    /// Every version has a size of its own, since some filesystems have nothing else to tell two versions apart by.
    fn new_bytes(&mut self) -> Vec<u8> {
        self.version_count += 1;
        (self.version_count as u32).to_le_bytes().repeat(self.rng.usize(..12) * 1024 + self.version_count)
    }

    async fn change(&mut self, path: &str, other: &str) {
        let (bytes, kernel, now) = (self.new_bytes(), self.world.kernel(), self.world.host.now());
        let kind = self.rng.u8(..4);
        if kind < 2 {
            self.world.flush().await.unwrap();
            if kind == 0 {
                self.world.put(0, path, 0o644, &bytes)
            } else {
                replace_outside(self.world, 0, path, &bytes)
            }
            let versions = self.versions.get_mut(path).unwrap();
            versions.last_mut().unwrap().1 = now.max(self.world.host.now());
            return versions.push((bytes, Duration::MAX));
        }
        let file = if kind == 2 {
            kernel.open(Path::new(path), OFlags::RDWR | OFlags::TRUNC).await.unwrap()
        } else {
            kernel.rename(Path::new(path), Path::new(other)).await.unwrap();
            self.versions.insert(other.into(), self.versions[path].clone());
            kernel.create(Path::new(path), 0o644).await.unwrap()
        };
        assert_eq!(kernel.write(&file, 0, &bytes).await.unwrap(), bytes.len());
        kernel.close(file).await.unwrap();
        self.versions.insert(path.into(), vec![(bytes, Duration::MAX)]);
    }

    /// Takes the tier away for a while, during which `upcoming` files are read.
    async fn outage(&mut self, upcoming: &[String]) {
        self.troubled_until = Duration::MAX;
        let fault = *self.rng.choice(&[Fault::Hang, Fault::Unmount]).unwrap();
        self.world.machine.strike(fault, self.world.disks[0]);
        for path in upcoming.iter().take(4) {
            self.check(path).await;
        }
        hang(self.world, 0, &[]);
        if fault == Fault::Unmount {
            self.world.machine.mount(self.world.disks[0], Path::new("/slow"));
        }
        self.world.host.sleep(seconds(3.0)).await;
        assert!(self.world.within(SOON, async || self.world.is_healthy()).await);
        self.world.kernel().expire_names();
        self.troubled_until = self.world.host.now();
    }

    /// Reads a file in two parts.
    async fn check(&mut self, path: &str) {
        let (kernel, now, pause) =
            (self.world.kernel(), self.world.host.now(), [0.0, 0.0, 0.0, 0.1][self.rng.usize(..4)]);
        let read = async {
            let (file, handed_over) = kernel.open_with_handover(Path::new(path)).await?;
            if let Some(bytes) = handed_over {
                return kernel.close(file).await.map(|()| bytes);
            }
            let start = kernel.read(&file, 0, 4).await;
            self.world.host.sleep(seconds(pause)).await;
            let rest = kernel.read(&file, 4, MIB).await;
            kernel.close(file).await.and(start.and_then(|start| Ok([start, rest?].concat())))
        };
        let (outcome, versions) = (read.await, self.versions.get_mut(path).unwrap());
        versions.retain(|(_, outdated_at)| outdated_at.saturating_add(self.lag) > now);
        match outcome {
            Ok(bytes) => assert!(versions.iter().any(|(allowed, _)| *allowed == bytes), "{path} is wrong at {now:?}"),
            Err(errno!(STALE)) if versions.len() > 1 => {}
            Err(errno!(IO | TIMEDOUT | STALE)) if now < self.troubled_until => {}
            Err(error) => panic!("{path} at {now:?}: {error}"),
        }
    }
}

/// Returns how many files were fetched ahead and used.
async fn walk_amid_accidents(world: &mut World) -> u64 {
    let mut rng = fastrand::Rng::with_seed(crate::runtime::random());
    let kinds = [
        (Medium::Hdd, EXT4),
        (Medium::Hdd, EXFAT),
        (Medium::Network, SSHFS),
        (Medium::Network, NFS),
        (Medium::Network, RCLONE),
    ];
    let ((medium, personality), is_relaxed, has_ssd_cache) = (*rng.choice(&kinds).unwrap(), rng.bool(), rng.bool());
    let tier = world.add_tier("slow", medium, personality);
    (tier.timeout, tier.write_back) = (seconds(2.0), has_ssd_cache && rng.bool());
    tier.recheck = if is_relaxed { Recheck::After(RECHECK) } else { Recheck::Open };
    tier.index = rng.bool();
    if has_ssd_cache {
        world.add_ssd_cache(*rng.choice(&[MIB, 8 * MIB]).unwrap());
    }
    world.host.set_latency(Path::new("/slow"), Duration::from_micros(rng.u64(..3000)));
    world.config.cache.memory = *rng.choice(&[MIB, 2 * MIB, 16 * MIB]).unwrap();
    let (paths, lag) = (tree(60), if is_relaxed { RECHECK } else { Duration::ZERO });
    let mut trial =
        Trial { world, rng, versions: BTreeMap::new(), version_count: 0, lag, troubled_until: Duration::ZERO };
    for path in &paths {
        let bytes = trial.new_bytes();
        trial.world.put(0, path, 0o644, &bytes);
        trial.versions.insert(path.clone(), vec![(bytes, Duration::MAX)]);
    }
    start(trial.world).await;
    let mut used = 0;
    for index in (0..3).flat_map(|_| 0..paths.len()) {
        // After a restart, a walk finds its files only in the SSD cache.
        if index == 0 && has_ssd_cache && trial.rng.bool() {
            used += trial.world.status().files_ahead().used;
            trial.world.daemon().shut_down().await.unwrap();
            trial.world.kill().await;
            start(trial.world).await;
        }
        let path = Path::new(&paths[index]);
        for dir in [Path::new("t"), path.parent().unwrap()].into_iter().filter(|_| index % 12 == 0) {
            trial.world.kernel().list(dir).await.unwrap();
        }
        trial.check(&paths[index]).await;
        let soon = index + trial.rng.usize(1..8);
        match trial.rng.u8(..50) {
            0..8 => trial.change(&paths[soon % paths.len()], &paths[(soon + 1) % paths.len()]).await,
            8 => trial.outage(&paths[index + 1..]).await,
            9 => trial.world.host.sleep(seconds(4.0)).await,
            _ => {}
        }
    }
    used + trial.world.status().files_ahead().used
}

/// `TIERFS_SIM_WALKS` sets the count of seeds.
#[test]
fn sim_walks_amid_changes_and_outages_give_the_right_bytes() {
    static USED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    let seed_count = std::env::var("TIERFS_SIM_WALKS").map_or(40, |count| count.parse().unwrap());
    simulate(seed_count, async |world| {
        USED.fetch_add(walk_amid_accidents(world).await, std::sync::atomic::Ordering::Relaxed);
    });
    assert!(USED.load(std::sync::atomic::Ordering::Relaxed) > 20 * seed_count);
}

/// Returns the files' paths in the order of the listing.
async fn start_with_flat_folder(world: &mut World) -> Vec<String> {
    world.add_tier("slow", Medium::Network, NFS);
    world.host.set_latency(Path::new("/slow"), Duration::from_millis(1));
    (0..2000).for_each(|number| world.put(0, format!("flat/{number}"), 0o644, b"text"));
    start(world).await;
    world.kernel().stat(Path::new("flat")).await.unwrap();
    (0..2000).map(|number| format!("flat/{number}")).collect()
}

#[test]
fn listing_a_servers_folder_and_reading_a_few_files_does_not_stat_them_all() {
    simulate(3, async |world| {
        let paths = start_with_flat_folder(world).await;
        let before = call_count(world);
        assert_eq!(world.kernel().list(Path::new("flat")).await.unwrap().len(), 2000);
        assert!(call_count(world) - before <= 4, "{}", call_count(world) - before);
        for number in [300, 7, 150] {
            assert_eq!(text(world, &paths[number]).await.unwrap(), "text");
        }
        assert!(call_count(world) - before <= 16, "{}", call_count(world) - before);
    });
}

#[test]
fn a_program_that_stats_a_servers_whole_folder_has_the_attributes_fetched_in_batches() {
    simulate(3, async |world| {
        let paths = start_with_flat_folder(world).await;
        let before = call_count(world);
        world.kernel().list(Path::new("flat")).await.unwrap();
        for path in &paths {
            assert_eq!(world.kernel().stat(Path::new(path)).await.unwrap().size, 4);
        }
        assert!(call_count(world) - before <= 400, "{}", call_count(world) - before);
    });
}

#[test]
fn the_first_lookup_on_a_server_asks_no_more_than_the_second() {
    simulate(3, async |world| {
        world.add_tier("slow", Medium::Network, SSHFS);
        ["a", "b"].iter().for_each(|path| world.put(0, path, 0o644, b""));
        start(world).await;
        world.kernel().stat(Path::new("")).await.unwrap();
        let (disk_calls, mut counts) = (|| world.machine.state().disks[world.disks[0]].call_count, Vec::new());
        for path in ["a", "b"] {
            let before = disk_calls();
            world.kernel().stat(Path::new(path)).await.unwrap();
            counts.push(disk_calls() - before);
        }
        assert_eq!(counts[0], counts[1]);
    });
}
