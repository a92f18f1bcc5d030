//! A tier that hangs, vanishes, or was never there.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn a_hung_server_holds_up_only_the_calls_that_need_it() {
    for tiers in ["a:nas", "nas:a"] {
        let rig = Rig::new();
        put(rig.tier("ssd", "a").join("local/f"), "local");
        put(rig.path("a/top"), "top");
        rig.tier("nas", "nas");
        (0..200).for_each(|number| put(rig.path(format!("nas.server/far/{number}")), noise(number, 200_000)));
        let (pool, nas) = (rig.mount(tiers, "timeout=3s"), usize::from(tiers == "a:nas"));
        let files: Vec<File> = (0..200).map(|number| File::open(pool.at(format!("far/{number}"))).unwrap()).collect();
        rig.tier("hang", "nas");
        let started = Instant::now();
        std::thread::scope(|scope| {
            let readers: Vec<_> =
                files.iter().map(|file| scope.spawn(|| errno(file.read_at(&mut [0; 4096], 0)))).collect();
            let mut slowest = Duration::ZERO;
            while started.elapsed() < Duration::from_millis(2300) {
                std::thread::sleep(Duration::from_millis(100));
                let began = Instant::now();
                assert_eq!([text(pool.at("local/f")), text(pool.at("top"))], ["local", "top"]);
                slowest = slowest.max(began.elapsed());
            }
            rig.sh("echo new >pool/local/f; df pool; $TIERFS status pool; ls -l pool/local");
            assert!(readers.iter().all(|reader| !reader.is_finished()), "local work waited for the hung tier");
            assert!(readers.into_iter().all(|reader| matches!(reader.join().unwrap(), Errno::IO | Errno::TIMEDOUT)));
            print!("[local reads within {slowest:.1?}, all failed after {:.1?}, ", started.elapsed());
        });
        assert!(started.elapsed() < Duration::from_secs(5));
        assert_eq!(pool.health(nas), "offline");
        let began = Instant::now();
        assert_eq!(errno(fs::read(pool.at("far/0"))), Errno::IO);
        put(pool.at("new"), "goes to the tier that is there");
        assert!(began.elapsed() < Duration::from_secs(3) && pool.process("Threads") < 64);
        rig.tier("resume", "nas");
        eventually("the tier serves again", || {
            fs::read(pool.at("far/7")).is_ok_and(|bytes| bytes == noise(7, 200_000))
        });
        drop(files);
    }
}

#[test]
fn a_pool_with_a_hung_tier_can_be_unmounted() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/f"), "far");
    let pool = rig.mount("nas", "timeout=1s");
    assert_eq!(text(pool.at("f")), "far");
    rig.tier("hang", "nas");
    // Its bytes or an error, but never a false end of file.
    assert!(
        fs::read(pool.at("f"))
            .map_or_else(|error| error.kind() != std::io::ErrorKind::NotFound, |bytes| bytes == b"far")
    );
    pool.unmount();
    assert!(!rig.mounts().contains(&pool.root));
    assert_has(&fails(tierfs(&["mount", "nas", "pool", "-o", "timeout=1s"]).current_dir(&rig.dir)), "gave no answer");
    rig.tier("resume", "nas");
}

#[test]
fn a_mirror_loses_nothing_while_a_tier_is_gone_and_it_rejoins_when_remounted() {
    for (kind, store) in [("ssd", "b"), ("nas", "b.server")] {
        let rig = Rig::new();
        rig.tmpfs("a", "8m");
        rig.tier(kind, "b");
        rig.sh(&format!("mkdir -p a/both {store}/both {store}/only/deep; touch a/both/1; echo 2 >{store}/both/2; touch {store}/only/deep/3"));
        let pool = rig.mount("b:a", "");
        let copied = rig.sh("rsync -a pool/ copy/; find copy | sort");
        rig.tier("down", "b");
        eventually("it is offline", || pool.health(0) == "offline");
        outlast_ttl();
        assert_eq!(rig.sh("! rsync -a --delete pool/ copy/ >&2; find copy | sort"), copied);
        let _ = fs::write(pool.at("new"), "");
        assert!(names(rig.path("b")).is_empty(), "the bare directory was written to");
        rig.tier(kind, "b");
        eventually("it has rejoined", || fs::read(pool.at("both/2")).is_ok_and(|bytes| bytes == b"2\n"));
    }
}

#[test]
fn a_disk_in_fstab_that_is_not_mounted_fails_the_mount_unless_it_is_optional() {
    let rig = Rig::new();
    rig.tier("ssd", "b");
    rig.tier("down", "b");
    put(rig.path("a/f"), "");
    put(rig.path("fstab"), format!("/dev/disk/by-label/b {} ext4 nofail\n", rig.path("b").display()));
    let with_fstab = "test -e /etc/fstab || touch /etc/fstab; unshare --mount sh -c 'mount --bind fstab /etc/fstab; $TIERFS mount b:a pool' 2>&1 || echo failed";
    assert_has(&rig.sh(with_fstab), "/b is in /etc/fstab but not mounted; mount it first\nfailed");

    // Here the tier's directory lies on the disk, so that without the disk there is none.
    let pool = rig.mount_config("[[tier]]\npath = 'b/data'\noptional = true\n[[tier]]\npath = 'a'");
    put(pool.at("new"), "");
    assert_eq!((names(&pool.root), pool.health(0)), (vec!["f".into(), "new".into()], "offline".into()));
    put(rig.tier("ssd", "b").join("data/late"), "joined");
    eventually("it has joined", || pool.at("late").exists());
    rig.tier("down", "b");
    eventually("it is left out", || fs::read_dir(&pool.root).is_ok_and(|entries| entries.count() == 2));
}

#[test]
fn each_change_of_health_is_logged_once() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/f"), "far");
    let log = rig.sh(&format!(
        "$TIERFS mount -f nas pool -o timeout=2s 2>log & trap 'kill $!' EXIT
        until test -e pool/f; do sleep 0.05; done
        {REPO}/mount-tests/rig/tier hang nas; for _ in $(seq 20); do cat pool/f || sleep 0.1; done >/dev/null 2>&1
        {REPO}/mount-tests/rig/tier resume nas; timeout 10 sh -c 'until cat pool/f; do sleep 0.1; done' >/dev/null 2>&1
        trap - EXIT; $TIERFS unmount pool; grep 'tier nas' log"
    ));
    assert_eq!(
        log,
        "tierfs: tier nas is slow\ntierfs: tier nas is offline: no answer within 2s\ntierfs: tier nas is back online\n"
    );
}

#[test]
fn a_frozen_disk_does_not_take_every_thread() {
    for medium in ["ssd", "hdd"] {
        let rig = Rig::new();
        rig.tier("ssd", "a");
        put(rig.tmpfs("b", "1m").join("f"), "still served");
        rig.sh("mkdir a/{0..23}");
        let pool = rig.mount(&format!("b=nc:a={medium}"), "");
        rig.sh("fsfreeze -f a; (sleep 4; fsfreeze -u a) >/dev/null 2>&1 &");
        std::thread::scope(|scope| {
            let paths = (0..24).map(|dir| pool.at(format!("{dir}/new")));
            let writers: Vec<_> = paths.map(|path| scope.spawn(move || fs::write(path, "").unwrap())).collect();
            std::thread::sleep(Duration::from_millis(500));
            assert_eq!(text(pool.at("f")), "still served");
            assert!(writers.iter().all(|writer| !writer.is_finished()));
        });
    }
}

#[test]
fn a_lone_writer_that_stalls_holds_up_nobody_and_an_idle_pool_sleeps() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    put(rig.tmpfs("b", "1m").join("f"), "still served");
    let pool = rig.mount("b=nc:a=hdd", "");
    let (file, done) = (open_rw(pool.at("busy")), std::sync::atomic::AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                file.write_all_at(b"one after another", 0).unwrap();
            }
        });
        rig.sh("sleep 0.2; fsfreeze -f a; (sleep 3; touch thawed; fsfreeze -u a) >/dev/null 2>&1 &");
        done.store(true, Ordering::Relaxed);
        assert_eq!(text(pool.at("f")), "still served");
        assert!(!rig.path("thawed").exists());
    });
    let wakeups = format!("grep -l ^fuser /proc/{}/task/*/comm | sed s/comm$/status/ | xargs grep ctxt", pool.pid);
    eventually("the request threads sleep", || rig.sh(&wakeups) == rig.sh(&format!("sleep 0.3; {wakeups}")));
}
