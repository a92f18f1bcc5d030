//! Prefetch across files, on real disks and a real sshfs.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use crate::support::*;

/// 100 files in each directory. They are a day old, and so may be cached on any filesystem.
fn put_tree(top: &std::path::Path, count: u64, size: usize) {
    for number in 0..count {
        let path = top.join(format!("t/{}/{number:03}", number / 100));
        put(&path, noise(number, size));
        File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(86_400)).unwrap();
    }
}

fn files_ahead(pool: &Pool, field: &str) -> u64 {
    pool.status()["tiers"][0]["files_ahead"][field].as_u64().unwrap()
}

fn digest(rig: &Rig, dir: &str) -> String {
    rig.sh(&format!("cat {dir}/t/*/* | md5sum"))
}

#[test]
fn a_walk_of_a_server_gets_the_right_bytes_and_leaves_no_descriptor() {
    let rig = Rig::new();
    rig.tier("lan", "nas");
    put_tree(&rig.path("nas.server"), 300, 20_000);
    for (options, is_on) in [("recheck=open", true), ("recheck=1m", true), ("prefetch=readahead", false)] {
        let pool = rig.mount("nas", options);
        assert_eq!(digest(&rig, "pool"), digest(&rig, "nas.server"));
        assert_eq!(files_ahead(&pool, "used") > 0, is_on, "{options}");
        assert_has(&rig.sh("$TIERFS status pool"), &format!("Files fetched ahead: {};", files_ahead(&pool, "fetched")));
        eventually("only the files' inodes are held", || pool.descriptors() < 300 + 40);
    }
}

#[test]
fn a_disk_is_walked_in_the_order_of_its_blocks() {
    let rig = Rig::new();
    let hdd = rig.tier("hdd", "hdd");
    // The files lie in two far places by turns, so both their names and their inodes are in the worst order.
    put_tree(&hdd, 400, 0);
    for half in 0..2 {
        for number in (half..400).step_by(2) {
            std::fs::write(hdd.join(format!("t/{}/{number:03}", number / 100)), noise(number, 30_000)).unwrap();
        }
        rig.sh(&format!(
            "sync -f hdd; for n in $(seq 200); do head -c 60000 /dev/zero >hdd/t/0/.gap{half}$n; done; sync -f hdd"
        ));
    }
    let seeks_with = |options: &str| {
        rig.tier("cold", "hdd");
        let (_pool, seeks) =
            (rig.mount("hdd", options), || rig.sh("cut -d' ' -f2 hdd.stats").trim().parse::<u64>().unwrap());
        let before = seeks();
        digest(&rig, "pool");
        seeks() - before
    };
    let (sorted, unsorted) = (seeks_with("prefetch=segment"), seeks_with("prefetch=readahead"));
    assert!(sorted * 3 < unsorted, "{sorted} seeks against {unsorted}");
}

#[test]
fn a_walk_leaves_access_times_leases_and_pipes_alone() {
    let rig = Rig::new();
    let disk = rig.tmpfs("disk", "64M");
    put_tree(&disk, 60, 5000);
    rig.sh("mkfifo disk/t/0/020.pipe; touch -ad 2001-01-01 disk/t/0/*");
    let pool = rig.mount("disk=hdd", "");
    let script = r#"
import fcntl, json, os, signal, subprocess, time
signal.signal(signal.SIGIO, signal.SIG_IGN)
leased = os.open("disk/t/0/021", os.O_RDWR)
fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_WRLCK)
for name in sorted(os.listdir("pool/t/0"))[:20]:
    open(f"pool/t/0/{name}", "rb").read()
status = lambda: json.loads(subprocess.check_output([os.environ["TIERFS"], "status", "--json", "pool"]))
while status()["tiers"][0]["files_ahead"]["fetched"] < 22:
    time.sleep(0.05)
print(fcntl.fcntl(leased, fcntl.F_GETLEASE) == fcntl.F_WRLCK)
"#;
    put(rig.path("walk.py"), script);
    assert_eq!(rig.sh("timeout 120 python3 walk.py"), "True\n");
    pool.wait_until_idle();
    for number in 20..60 {
        assert!(std::fs::metadata(disk.join(format!("t/0/{number:03}"))).unwrap().atime() < 1_000_000_000, "{number}");
    }
}

#[test]
fn a_file_that_a_walk_has_fetched_is_still_refused_to_others() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put_tree(&rig.path("nas.server"), 50, 5000);
    chmod(rig.path("nas.server/t/0/030"), 0o600);
    let _pool = rig.mount("nas", "recheck=1m");
    let errors = rig.sh("setpriv --reuid=65534 --regid=65534 --clear-groups cat pool/t/0/* 2>&1 >/dev/null || true");
    assert_eq!(errors, "cat: pool/t/0/030: Permission denied\n");
}

#[test]
fn a_tree_can_be_removed_in_the_middle_of_its_walk() {
    let rig = Rig::new();
    rig.tier("lan", "nas");
    put_tree(&rig.path("nas.server"), 100, 300_000);
    let _pool = rig.mount("nas", "recheck=1m");
    rig.sh("cat pool/t/0/0[0-2]* >/dev/null; exec 3<pool/t/0/029; mv pool/t/0/029 pool/kept; rm -r pool/t; cmp - nas.server/kept <&3");
    assert_eq!(names(rig.path("nas.server")), ["kept"]);
}

/// Has the kernel forget the files of an sshfs that nothing uses, so that sshfs gives them new inode numbers.
const FORGET: &str = "mount -i -o remount nas";

#[test]
fn a_file_keeps_its_number_in_the_pool_when_sshfs_gives_it_a_new_one() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put_tree(&rig.path("nas.server"), 100, 5000);
    let _pool = rig.mount("nas", "recheck=1m");
    rig.sh(&format!("ls -lR pool >/dev/null; {FORGET}; cp -r pool/t copy; diff -r copy nas.server/t"));
}

#[test]
fn a_deferred_open_finds_its_file_under_a_new_number() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    // The daemon keeps the numbers of only the last 512 files steady.
    put_tree(&rig.path("nas.server"), 700, 100);
    let _pool = rig.mount("nas", "recheck=10m");
    rig.sh(&format!("cat pool/t/*/* >/dev/null; {FORGET}; sync pool/t/0/000"));
}

#[test]
fn an_open_file_that_the_server_has_deleted_is_stale_and_not_absent() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put_tree(&rig.path("nas.server"), 1, 5000);
    let _pool = rig.mount("nas", "recheck=10m");
    let errors = rig.sh("cat pool/t/0/000 >old; rm nas.server/t/0/000; sync pool/t/0/000 2>&1 || true");
    assert_has(&errors, "Stale file handle");
}

#[test]
fn a_walk_that_reads_the_start_of_each_photo_sets_off_no_readahead() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put_tree(&rig.path("nas.server"), 60, 2 << 20);
    let pool = rig.mount("nas", "");
    rig.sh("head -c 64K pool/t/0/* >/dev/null");
    pool.wait_until_idle();
    let per_photo = pool.status()["tiers"][0]["read_bytes"].as_u64().unwrap() / 60;
    assert!(per_photo < 320 << 10, "{per_photo}");
}

#[test]
fn files_that_the_kernel_was_given_at_their_open_show_later_changes() {
    let rig = Rig::new();
    rig.tier("lan", "nas");
    put_tree(&rig.path("nas.server"), 100, 9000);
    let _pool = rig.mount("nas", "");
    assert_eq!(digest(&rig, "pool"), digest(&rig, "nas.server"));
    rig.sh("truncate -s 5000 pool/t/0/04?; for file in pool/t/0/05?; do echo more >>$file; done");
    for number in 60..90 {
        let path = rig.path(format!("nas.server/t/0/{number:03}"));
        std::fs::write(&path, noise(number + 1000, [3000, 9000, 20_000][number as usize % 3])).unwrap();
        File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    }
    assert_eq!(digest(&rig, "pool"), digest(&rig, "nas.server"));
}
