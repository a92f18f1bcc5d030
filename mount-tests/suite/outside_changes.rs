//! After a change on a local tier, a new call reaches the file that has the name now, and all of its bytes.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use crate::support::*;

/// Runs `work` while `threads` other threads repeat `load`.
fn under_load<T>(threads: usize, load: impl Fn() + Sync, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    load();
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })
}

/// Replaces a file on its tier again and again, while it is open in the pool and others list its directory.
/// `check` gets the name's path in the pool, and on the tier.
fn after_each_replacement(check: impl Fn(&Path, &Path)) {
    let rig = Rig::new();
    let tier = rig.tier("ssd", "ssd");
    put(tier.join("f"), "first");
    let pool = rig.mount("ssd", "");
    let list_with_attributes = || {
        for entry in fs::read_dir(&pool.root).unwrap() {
            // The entry may be the temporary file, which is gone by now.
            let _ = entry.unwrap().metadata();
        }
    };
    under_load(2, list_with_attributes, || {
        for _ in 0..150 {
            let _held = File::open(pool.at("f")).unwrap();
            put(tier.join("new"), "outside");
            fs::rename(tier.join("new"), tier.join("f")).unwrap();
            check(&pool.at("f"), &tier.join("f"));
            sleep(Duration::from_millis(20));
        }
    });
}

#[test]
fn a_write_reaches_the_file_that_has_replaced_an_open_one() {
    after_each_replacement(|in_pool, on_tier| {
        File::options().write(true).truncate(true).open(in_pool).unwrap().write_all(b"ours").unwrap();
        assert_eq!(text(on_tier), "ours");
    });
}

#[test]
fn chmod_reaches_the_file_that_has_replaced_an_open_one() {
    after_each_replacement(|in_pool, on_tier| {
        chmod(in_pool, 0o600);
        assert_eq!(stat(on_tier).mode() & 0o777, 0o600);
    });
}

#[test]
fn a_rename_gives_the_new_name_to_the_file_that_has_replaced_an_open_one() {
    let rig = Rig::new();
    let tier = rig.tier("ssd", "ssd");
    put(tier.join("f"), "first");
    let pool = rig.mount("ssd", "");
    let _held = File::open(pool.at("f")).unwrap();
    put(tier.join("new"), "outside");
    fs::rename(tier.join("new"), tier.join("f")).unwrap();

    fs::rename(pool.at("f"), pool.at("g")).unwrap();
    assert_eq!(stat(pool.at("g")).len(), "outside".len() as u64);
}

#[test]
fn a_deleted_file_can_be_opened_through_its_descriptor_after_its_name_has_failed() {
    let rig = Rig::new();
    let tier = rig.tier("ssd", "ssd");
    put(tier.join("f"), "deleted");
    let pool = rig.mount("ssd", "");
    let held = File::open(pool.at("f")).unwrap();
    fs::remove_file(tier.join("f")).unwrap();

    assert_eq!(File::open(pool.at("f")).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(text(format!("/proc/self/fd/{}", held.as_raw_fd())), "deleted");
}

#[test]
fn a_name_that_a_server_has_just_lost_can_be_made_exclusively() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/lock"), "theirs");
    let pool = rig.mount("nas", "");
    assert_eq!(text(pool.at("lock")), "theirs");
    fs::remove_file(rig.path("nas.server/lock")).unwrap();

    File::create_new(pool.at("lock")).unwrap();
}

#[test]
fn a_log_that_was_truncated_outside_has_no_zeros_while_the_pool_appends_to_it() {
    let rig = Rig::new();
    let on_tier = rig.tier("ssd", "hdd").join("log");
    put(&on_tier, "");
    let pool = rig.mount("hdd=hdd", "");
    let logger = File::options().append(true).open(pool.at("log")).unwrap();
    let truncator = File::options().write(true).open(on_tier).unwrap();
    under_load(
        1,
        || (&logger).write_all(&[b'x'; 1000]).unwrap(),
        || {
            for _ in 0..300 {
                sleep(Duration::from_millis(5));
                truncator.set_len(0).unwrap();
                sleep(Duration::from_micros(200));
                let mut start = Vec::new();
                File::open(pool.at("log")).unwrap().take(16 << 10).read_to_end(&mut start).unwrap();
                assert!(!start.contains(&0));
            }
        },
    );
}

#[test]
fn a_file_can_be_linked_again_right_after_an_unlink_while_others_stat_it() {
    let rig = Rig::new();
    put(rig.tier("ssd", "ssd").join("f"), "linked");
    let pool = rig.mount("ssd", "");
    let stat_afresh = || _ = statx(CWD, pool.at("f"), AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS).unwrap();
    under_load(1, stat_afresh, || {
        for _ in 0..3000 {
            fs::hard_link(pool.at("f"), pool.at("g")).unwrap();
            fs::remove_file(pool.at("g")).unwrap();
        }
    });
    assert_eq!(stat(pool.at("f")).nlink(), 1);
}

#[test]
fn an_open_gives_the_kernel_the_size_of_a_file_that_another_program_has_truncated() {
    let rig = Rig::new();
    let on_tier = rig.tier("ssd", "hdd").join("f");
    put(&on_tier, noise(0, 100_000));
    let pool = rig.mount("hdd=hdd", "");
    let _held = File::open(pool.at("f")).unwrap();
    File::options().write(true).open(on_tier).unwrap().set_len(5000).unwrap();

    let file = File::open(pool.at("f")).unwrap();
    let cached = statx(&file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::SIZE).unwrap();
    assert_eq!(cached.stx_size, 5000);
}

#[test]
fn an_append_after_an_outside_truncation_shows_where_it_has_landed() {
    let rig = Rig::new();
    let on_tier = rig.tier("ssd", "hdd").join("f");
    put(&on_tier, [b'o'; 20_000]);
    let pool = rig.mount("hdd=hdd", "");
    let (reader, mut appender) =
        (File::open(pool.at("f")).unwrap(), File::options().append(true).open(pool.at("f")).unwrap());
    reader.read_exact_at(&mut [0; 20_000], 0).unwrap();
    File::options().write(true).open(on_tier).unwrap().set_len(100).unwrap();

    appender.write_all(&[b'n'; 9000]).unwrap();
    let copy = File::create(rig.dir.join("copy")).unwrap();
    rustix::fs::sendfile(&copy, &reader, Some(&mut 100), 3000).unwrap();
    assert_eq!(text(rig.dir.join("copy")), "n".repeat(3000));
}

fn read_by_copy_file_range(source: &File, copy_path: &Path) -> Vec<u8> {
    let copy = File::create(copy_path).unwrap();
    while rustix::fs::copy_file_range(source, None, &copy, None, MIB).unwrap() > 0 {}
    fs::read(copy_path).unwrap()
}

#[test]
fn sendfile_and_copy_file_range_see_an_append_to_a_file_that_the_pool_wrote() {
    for tiers in ["disk=hdd", "disk=ssd"] {
        let rig = Rig::new();
        let tier = rig.tier("ssd", "disk");
        let pool = rig.mount(tiers, "");
        let expected = noise(1, 2000);
        for method in ["sendfile", "copy_file_range"] {
            put(pool.at(method), &expected[..1000]);
            pool.wait_until_idle();
            // This reader keeps the old size in the kernel, as `tail -f` would.
            let held = File::open(pool.at(method)).unwrap();
            assert_eq!(held.metadata().unwrap().len(), 1000);
            File::options().append(true).open(tier.join(method)).unwrap().write_all(&expected[1000..]).unwrap();

            let file = File::open(pool.at(method)).unwrap();
            let bytes = match method {
                "sendfile" => read_by_sendfile(&file),
                _ => read_by_copy_file_range(&file, &pool.at("copy")),
            };
            assert!(bytes == expected, "{method} gave {} bytes of 2000, with {tiers}", bytes.len());
        }
    }
}

#[test]
fn every_change_shows_once_rescan_has_returned() {
    let rig = Rig::new();
    let tier = rig.tmpfs("ssd", "64M");
    let paths: Vec<String> = (0..100_000).map(|number| format!("{}/{number}", number / 1000)).collect();
    for path in &paths {
        put(tier.join(path), "");
    }
    outlast_ttl();
    let pool = rig.mount("ssd=ssd", "recheck=never");
    for path in &paths {
        assert_eq!(stat(pool.at(path)).len(), 0);
    }
    let changed: Vec<&String> = paths.iter().step_by(200).collect();
    for path in &changed {
        put(tier.join(path), "changed");
    }

    // On busy cores, whatever the daemon leaves to the background falls behind.
    let busy_threads = 4 * std::thread::available_parallelism().unwrap().get();
    let stale = under_load(busy_threads, std::hint::spin_loop, || {
        succeeds(&mut pool.command("rescan"));
        changed.iter().filter(|path| stat(pool.at(path)).len() != 7).count()
    });
    assert_eq!(stale, 0, "of {} changed files", changed.len());
}

/// inotify misses another node's changes on a cluster filesystem. /proc stands in: its names also come with no event.
#[test]
fn a_new_name_shows_on_a_filesystem_of_an_unknown_type() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.sh("mkdir unknown; mount -t proc -o subset=pid none unknown");
    let pool = rig.mount("ssd:unknown", "");
    for _ in 0..2 {
        names(&pool.root);
        outlast_ttl();
    }

    let process = Background::python(&rig, "");
    // Twice the time for which an answer that no watch covers may be kept.
    outlast_ttl();
    outlast_ttl();
    let name = process.id().to_string();
    assert!(names(&pool.root).contains(&name), "{name} is not listed");
    assert!(stat(pool.at(name)).is_dir());
}

/// bindfs passes on the inode numbers of btrfs, which repeat in each subvolume, under one device number.
#[test]
fn two_files_with_one_device_and_inode_number_stay_two() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.filesystem("btrfs", "bound.server");
    rig.sh(
        "cd bound.server; for name in a b; do btrfs -q subvolume create $name; echo -n file of $name >$name/f; done",
    );
    let tier = rig.filesystem("bindfs", "bound");
    let [a, b] = ["a/f", "b/f"].map(|path| stat(tier.join(path)));
    assert_eq!((a.dev(), a.ino()), (b.dev(), b.ino()));
    outlast_ttl();

    let pool = rig.mount("ssd:bound", "");
    for _ in 0..2 {
        assert_eq!([text(pool.at("a/f")), text(pool.at("b/f"))], ["file of a", "file of b"]);
    }
    for (path, other, content) in [("b/f", "a/f", "new b"), ("a/f", "b/f", "new a")] {
        stat(pool.at(other));
        fs::write(pool.at(path), content).unwrap();
    }
    assert_eq!([text(rig.path("bound.server/a/f")), text(rig.path("bound.server/b/f"))], ["new a", "new b"]);
}
