//! What the daemon may take from the machine to keep the pool fresh: no programs, few calls, and its share of watches.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use crate::support::*;

const SSD_CACHE: &str = "ssd_cache.path=cache,ssd_cache.size=32M";

#[test]
fn opening_a_file_that_has_grown_starts_no_program() {
    let rig = Rig::new();
    let mut log = File::create(rig.tier("ssd", "hdd").join("log")).unwrap();
    let pool = rig.mount("hdd=hdd", SSD_CACHE);
    // Field 11, `cminflt`, counts the page faults of the children that have ended. Field 2 ends with the bracket.
    let faults_of_children = || {
        let fields = text(format!("/proc/{}/stat", pool.pid));
        fields.rsplit_once(") ").unwrap().1.split(' ').nth(8).unwrap().parse::<u64>().unwrap()
    };
    let before = faults_of_children();

    for size in 0..20 {
        assert_eq!(fs::read(pool.at("log")).unwrap().len(), size);
        log.write_all(b"x").unwrap();
    }
    pool.wait_until_idle();
    assert_eq!(faults_of_children(), before, "the daemon has run a program");
}

#[test]
fn fstat_of_a_file_that_was_deleted_outside_searches_no_tree() {
    let rig = Rig::new();
    let hdd = rig.tier("ssd", "hdd");
    for number in 0..1000 {
        fs::create_dir_all(hdd.join(format!("{}/{number}", number / 50))).unwrap();
    }
    put(hdd.join("f"), "x");
    let pool = rig.mount("hdd=hdd", SSD_CACHE);
    let calls = || pool.status()["tiers"][0]["calls"].as_u64().unwrap();
    // The kernel does not tell the daemon of an open with O_PATH.
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(pool.at("f")).unwrap();
    fs::remove_file(hdd.join("f")).unwrap();
    outlast_ttl();

    let before = calls();
    for _ in 0..3 {
        match file.metadata() {
            Ok(metadata) => assert_eq!(metadata.len(), 1),
            Err(error) => assert!(matches!(Errno::from_io_error(&error), Some(Errno::STALE | Errno::NOENT))),
        }
    }
    let made = calls() - before;
    assert!(made < 100, "three calls of fstat made {made} calls to the tier");
}

/// All of a user's programs share `max_user_watches`.
#[test]
fn an_ordinary_users_daemon_takes_a_quarter_of_the_inotify_watches_at_most() {
    const LIMIT: usize = 8192;
    let rig = Rig::new();
    let hdd = rig.tier("ssd", "hdd");
    for number in 0..LIMIT / 2 {
        fs::create_dir_all(hdd.join(format!("{}/{number}", number / 100))).unwrap();
    }
    outlast_ttl();

    // In a mount namespace of its own, the daemon sees a low limit, and a /dev/fuse that anyone may open.
    let script = format!(
        r#"echo {LIMIT} >limit; mount --bind limit /proc/sys/fs/inotify/max_user_watches
        mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        cp $TIERFS tierfs; chown 1000 hdd pool
        user() {{ timeout 100 setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }}
        user ./tierfs mount hdd=hdd pool
        trap 'user ./tierfs unmount pool >/dev/null' EXIT
        pid=$(user ./tierfs status --json pool | python3 -c 'import json, sys; print(json.load(sys.stdin)["pid"])')
        for _ in 1 2; do user ls -lR pool >/dev/null; sleep 1.1; done
        grep -sh '^inotify wd' /proc/$pid/fdinfo/* | wc -l"#
    );
    put(rig.path("script"), script);
    let watches: usize = rig.sh("unshare --mount bash -eu script").trim().parse().unwrap();
    assert!((1..=LIMIT / 4).contains(&watches), "the daemon holds {watches} watches of {LIMIT}");
}
