//! Races between threads, which shuttle explores by switching threads at each lock and each call to a disk.
//!
//! A failure prints a schedule. To replay it, run the test with `TIERFS_SIM_SCHEDULE` set to that schedule.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use futures_util::future::{join, join3, join4};
use shuttle::scheduler::{RandomScheduler, ReplayScheduler};
use shuttle::{Config, MaxSteps, Runner};

use super::host::SimHost;
use super::kernel::File;
use super::machine::Fault;
use super::personality::EXT4;
use super::world::World;
use crate::backend::OFlags;
use crate::config::Medium;

const SCHEDULES: usize = 150;
/// A write of this many bytes covers two pages and part of a third.
const LEN: usize = 9000;

/// Runs `test` under many schedules. The pool has an SSD, an HDD with the file `d/f`, and an SSD cache.
fn explore(write_back: bool, test: impl AsyncFn(&mut World) + Copy + Send + Sync + 'static) {
    let run = move || {
        SimHost::run_interleaved(async move |host| {
            let mut world = World::new(host, 0);
            world.add_tier("ssd", Medium::Ssd, EXT4);
            world.add_tier("hdd", Medium::Hdd, EXT4).write_back = write_back;
            world.add_ssd_cache(1 << 20);
            world.put(0, "d/other", 0o644, b"");
            world.put(1, "d/f", 0o644, &[0; LEN]);
            world.host.sleep(Duration::from_secs(3)).await;
            world.start().await.unwrap();
            test(&mut world).await;
        });
    };
    let mut config = Config::new();
    config.stack_size = 4 << 20;
    config.max_steps = MaxSteps::FailAfter(2_000_000);
    match std::env::var("TIERFS_SIM_SCHEDULE") {
        Ok(schedule) => Runner::new(ReplayScheduler::new_from_encoded(&schedule), config).run(run),
        Err(_) => Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config).run(run),
    };
}

async fn open(world: &World, path: &str) -> File {
    world.kernel().open(Path::new(path), OFlags::RDWR).await.unwrap()
}

/// Cuts the power, starts a new daemon, and returns the file's content.
async fn read_after_a_power_cut(world: &mut World, path: &str) -> Vec<u8> {
    world.machine.strike(Fault::PowerCut, 0);
    world.kill().await;
    world.start().await.unwrap();
    world.kernel().read_file(Path::new(path)).await.unwrap()
}

/// Each write fills the file with a higher number. No read may give a number below the last one that was acknowledged
/// before the read began.
async fn write_beside_readers(world: &mut World) {
    let (kernel, file, acknowledged) = (world.kernel(), open(world, "d/f").await, Cell::new(0));
    let write = async {
        for number in 1..=4 {
            assert_eq!(kernel.write(&file, 0, &[number; LEN]).await.unwrap(), LEN);
            acknowledged.set(number);
        }
    };
    let read = async || {
        for _ in 0..3 {
            let oldest = acknowledged.get();
            let bytes = kernel.read_file(Path::new("d/f")).await.unwrap();
            assert!(bytes.len() == LEN && bytes.iter().all(|byte| *byte >= oldest), "a read missed write {oldest}");
        }
    };
    let flush_and_warm = async {
        for _ in 0..2 {
            world.flush().await.unwrap();
            let _ = kernel.warm(Path::new("d/f")).await;
        }
    };
    join4(write, read(), read(), flush_and_warm).await;
    assert!(kernel.read_file(Path::new("d/f")).await.unwrap() == [4; LEN]);
    kernel.sync(&file).await.unwrap();
    assert!(read_after_a_power_cut(world, "d/f").await == [4; LEN]);
}

#[test]
fn no_read_misses_an_acknowledged_write() {
    explore(false, write_beside_readers);
}

#[test]
fn no_read_misses_an_acknowledged_write_that_is_being_destaged() {
    explore(true, write_beside_readers);
}

async fn truncate_beside_a_write(world: &mut World) {
    let (kernel, file) = (world.kernel(), open(world, "d/f").await);
    kernel.write(&file, 0, &[1; LEN]).await.unwrap();
    let (write, truncate, flush) =
        join3(kernel.write(&file, 4000, &[2; 100]), kernel.truncate(&file, 10), world.flush()).await;
    assert_eq!((write.unwrap(), truncate.unwrap(), flush.unwrap()), (100, (), ()));
    let bytes = kernel.read(&file, 0, 1 << 20).await.unwrap();
    assert!(bytes == [1; 10] || bytes == [&[1; 10][..], &[0; 3990], &[2; 100]].concat(), "{} bytes", bytes.len());
    kernel.sync(&file).await.unwrap();
    assert!(read_after_a_power_cut(world, "d/f").await == bytes);
}

#[test]
fn a_truncate_and_a_write_take_effect_in_one_order() {
    explore(false, truncate_beside_a_write);
    explore(true, truncate_beside_a_write);
}

#[test]
fn two_writers_of_one_page_keep_each_others_synced_bytes() {
    explore(true, async |world| {
        let write = async |offset: u64, byte: u8| {
            let (kernel, file) = (world.kernel(), open(world, "d/f").await);
            kernel.read(&file, 0, 10).await.unwrap();
            kernel.write(&file, offset, &[byte; 5]).await.unwrap();
            kernel.sync(&file).await.unwrap();
        };
        join3(write(0, 1), write(5, 2), world.flush()).await.2.unwrap();
        let expected = [1, 1, 1, 1, 1, 2, 2, 2, 2, 2];
        assert_eq!(world.kernel().read_file(Path::new("d/f")).await.unwrap()[..10], expected);
        assert_eq!(read_after_a_power_cut(world, "d/f").await[..10], expected);
    });
}

#[test]
fn a_file_stays_usable_and_keeps_its_writes_while_its_directory_is_renamed() {
    explore(true, async |world| {
        let (kernel, file) = (world.kernel(), open(world, "d/f").await);
        let rename = async {
            kernel.rename(Path::new("d"), Path::new("e")).await.unwrap();
            kernel.sync_dir(Path::new("")).await.unwrap();
        };
        let use_file = async {
            for number in 1..=3 {
                let again = kernel.open_node(file.node, OFlags::RDWR).await.unwrap();
                kernel.write(&again, 0, &[number; LEN]).await.unwrap();
                kernel.sync(&again).await.unwrap();
                assert_eq!(kernel.get_attr(file.node).await.unwrap().size, LEN as u64);
                kernel.close(again).await.unwrap();
            }
        };
        join(rename, use_file).await;
        assert!(read_after_a_power_cut(world, "e/f").await == [3; LEN]);
    });
}

#[test]
fn a_file_that_is_unlinked_during_its_destage_stays_readable_and_stays_gone() {
    explore(true, async |world| {
        let (kernel, file) = (world.kernel(), open(world, "d/f").await);
        kernel.write(&file, 0, &[1; LEN]).await.unwrap();
        let (unlink, flush, write) =
            join3(kernel.remove(Path::new("d/f"), false), world.flush(), kernel.write(&file, 0, &[2; LEN])).await;
        assert_eq!((unlink.unwrap(), flush.unwrap(), write.unwrap()), ((), (), LEN));
        assert!(kernel.read(&file, 0, 1 << 20).await.unwrap() == [2; LEN]);
        kernel.sync_dir(Path::new("d")).await.unwrap();
        read_after_a_power_cut(world, "d/other").await;
        assert_eq!(world.kernel().list(Path::new("d")).await.unwrap(), ["other"]);
    });
}
