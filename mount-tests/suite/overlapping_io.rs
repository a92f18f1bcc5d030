//! A read that overlaps a change leaves nothing old in any cache, and appends that overlap stay whole.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::support::*;

const PAGE: usize = 4096;
/// How long a test tries to lose a race.
const RACE_TIME: Duration = Duration::from_secs(5);

fn open_for_writing(path: impl AsRef<Path>) -> File {
    File::options().write(true).open(path).unwrap()
}

#[test]
fn a_write_beside_two_readers_shows_at_the_next_open() {
    let rig = Rig::new();
    let mut expected = noise(0, 16 * PAGE);
    put(rig.tier("ssd", "hdd").join("f"), &expected);
    let pool = rig.mount("hdd=hdd", "");
    let path = pool.at("f");
    // While a reader holds the file, writes go through the kernel's page cache, and are not passed through.
    let held = File::open(&path).unwrap();
    held.read_exact_at(&mut [0; 16 * PAGE], 0).unwrap();

    let (started, has_failed) = (Instant::now(), AtomicBool::new(false));
    let is_racing = || started.elapsed() < RACE_TIME && !has_failed.load(Ordering::Relaxed);
    let mut writes = 0;
    scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while is_racing() {
                    fs::read(&path).unwrap();
                }
            });
        }
        while is_racing() {
            writes += 1;
            let (offset, bytes) = (30_000, noise(writes, 4 * PAGE));
            open_for_writing(&path).write_all_at(&bytes, offset as u64).unwrap();
            expected[offset..][..bytes.len()].copy_from_slice(&bytes);
            has_failed.store(fs::read(&path).unwrap() != expected, Ordering::Relaxed);
        }
    });
    assert!(!has_failed.into_inner(), "write {writes} had returned, and a new open read other bytes");
}

#[test]
fn sendfile_has_a_write_that_waited_for_the_disk_beside_a_reader() {
    let rig = Rig::new();
    let mut expected = vec![b'o'; 16 * PAGE];
    put(rig.tier("ssd", "hdd").join("f"), &expected);
    outlast_ttl();
    let pool = rig.mount("hdd=hdd", "");
    let reader = File::open(pool.at("f")).unwrap();
    let read_all = || reader.read_exact_at(&mut [0; 16 * PAGE], 0).unwrap();
    read_all();
    let writer = open_for_writing(pool.at("f"));
    expected[..PAGE].fill(b'1');
    writer.write_all_at(&expected[..PAGE], 0).unwrap();

    expected[2 * PAGE..4 * PAGE].fill(b'2');
    scope(|scope| {
        let _frozen = rig.freeze("hdd");
        scope.spawn(|| writer.write_all_at(&expected[2 * PAGE..4 * PAGE], 2 * PAGE as u64).unwrap());
        sleep(Duration::from_millis(200));
        scope.spawn(read_all);
        sleep(Duration::from_millis(300));
    });
    writer.sync_all().unwrap();
    drop((reader, writer));

    let sent = read_by_sendfile(&File::open(pool.at("f")).unwrap());
    assert!(sent == expected, "the second write's first byte is sent as {:?}", sent.get(2 * PAGE).map(|&b| b as char));
}

/// ext4 sets the mtime before the bytes of a direct write, and lets readers in while it writes them.
#[test]
fn a_direct_write_on_the_tier_shows_although_the_pool_read_during_it() {
    const SIZE: usize = 128 * MIB;
    let rig = Rig::new();
    let on_tier = rig.tier("ssd", "hdd").join("f");
    let mut memory = vec![0; SIZE + PAGE];
    let padding = memory.as_ptr().align_offset(PAGE);
    let aligned = &mut memory[padding..][..SIZE];
    let write = |bytes: &[u8]| {
        let file = File::options().write(true).custom_flags(libc::O_DIRECT).open(&on_tier).unwrap();
        file.write_all_at(bytes, 0).unwrap();
    };
    put(&on_tier, "");
    write(aligned);
    let pool = rig.mount("hdd=hdd", "");
    let last_byte = || {
        let mut byte = [0];
        File::open(pool.at("f")).unwrap().read_exact_at(&mut byte, SIZE as u64 - 1).unwrap();
        byte[0]
    };

    let (mut version, mut overlaps) = (0, 0);
    while overlaps < 3 {
        version += 1;
        assert!(version < 50, "the reads do not overlap the writes");
        aligned[SIZE - 1] = version;
        let old_mtime = stat(&on_tier).modified().unwrap();
        scope(|scope| {
            let writer = scope.spawn(|| write(aligned));
            while stat(&on_tier).modified().unwrap() == old_mtime && !writer.is_finished() {
                sleep(Duration::from_micros(500));
            }
            overlaps += u32::from(!writer.is_finished());
            last_byte();
        });
        assert_eq!(last_byte(), version);
    }
}

/// ext3 has a coarse clock, as every filesystem has before Linux 6.13.
#[test]
fn appends_through_the_pool_and_on_the_tier_do_not_tear_each_other() {
    const LINES: usize = 5000;
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    let on_tier = rig.filesystem("ext3", "hdd").join("log");
    put(&on_tier, "");
    let pool = rig.mount_first_config("ssd=ssd hdd=hdd");
    let lines = ["p", "t"].map(|letter| letter.repeat(99) + "\n");

    scope(|scope| {
        for (path, line) in [pool.at("log"), on_tier.clone()].into_iter().zip(&lines) {
            let mut log = File::options().append(true).open(path).unwrap();
            scope.spawn(move || {
                for _ in 0..LINES {
                    assert_eq!(log.write(line.as_bytes()).unwrap(), line.len());
                    sleep(Duration::from_micros(200));
                }
            });
        }
    });

    let log = text(&on_tier);
    let whole_lines = lines.each_ref().map(|line| log.split_inclusive('\n').filter(|found| found == line).count());
    assert_eq!((whole_lines, log.len()), ([LINES; 2], 2 * LINES * 100));
}
