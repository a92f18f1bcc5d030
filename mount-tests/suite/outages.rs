//! A tier that hangs, vanishes, or was never there.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use crate::support::*;

#[test]
fn a_hung_server_holds_up_only_the_calls_that_need_it() {
    for nas in [1, 0] {
        let config = |timeout: &str| {
            let mut tiers = vec!["[[tier]]\npath = 'a'\n".to_owned()];
            tiers.insert(nas, network_tier("nas", timeout));
            tiers.concat()
        };
        let rig = Rig::new();
        put(rig.tier("ssd", "a").join("local/f"), "local");
        put(rig.path("a/top"), "top");
        rig.tier("nas", "nas");
        (0..200).for_each(|number| put(rig.path(format!("nas.server/far/{number}")), noise(number, 200_000)));
        let pool = rig.mount_config(&config(LONG_TIMEOUT));
        let files: Vec<File> = (0..200).map(|number| File::open(pool.at(format!("far/{number}"))).unwrap()).collect();
        rig.tier("hang", "nas");
        std::thread::scope(|scope| {
            let readers: Vec<_> =
                files.iter().map(|file| scope.spawn(|| errno(file.read_at(&mut [0; 4096], 0)))).collect();
            eventually("the reads have reached the tier", || pool.status()["tiers"][nas]["queued"] != 0);
            // These reads go on past the expiry of what the kernel and the metadata cache know.
            for _ in 0..23 {
                std::thread::sleep(Duration::from_millis(100));
                assert_eq!([text(pool.at("local/f")), text(pool.at("top"))], ["local", "top"]);
            }
            rig.sh("echo new >pool/local/f; df pool; $TIERFS status pool; ls -l pool/local");
            assert!(readers.iter().all(|reader| !reader.is_finished()), "local work waited for the hung tier");
            rig.reload(&config("3s"));
            assert!(readers.into_iter().all(|reader| matches!(reader.join().unwrap(), Errno::IO | Errno::TIMEDOUT)));
        });
        assert_eq!(pool.health(nas), "offline");
        assert_eq!(errno(fs::read(pool.at("far/0"))), Errno::IO);
        put(pool.at("new"), "goes to the tier that is there");
        assert!(pool.process("Threads") < 64);
        rig.reload(&config(LONG_TIMEOUT));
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
    let pool = rig.mount_config(&network_tier("nas", LONG_TIMEOUT));
    assert_eq!(text(pool.at("f")), "far");
    rig.tier("hang", "nas");
    rig.reload(&network_tier("nas", "1s"));
    // The read may give the file's bytes or an error, but never a false end of file.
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
        eventually("the tier is offline", || pool.health(0) == "offline");
        outlast_ttl();
        assert_eq!(rig.sh("! rsync -a --delete pool/ copy/ >&2; find copy | sort"), copied);
        let _ = fs::write(pool.at("new"), "");
        assert!(names(rig.path("b")).is_empty(), "the bare directory was written to");
        rig.tier(kind, "b");
        eventually("the tier has rejoined", || fs::read(pool.at("both/2")).is_ok_and(|bytes| bytes == b"2\n"));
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

    // This tier's directory is on the disk, so the path does not exist while the disk is unmounted.
    let pool = rig.mount_config("[[tier]]\npath = 'b/data'\noptional = true\n[[tier]]\npath = 'a'");
    put(pool.at("new"), "");
    assert_eq!((names(&pool.root), pool.health(0)), (vec!["f".into(), "new".into()], "offline".into()));
    put(rig.tier("ssd", "b").join("data/late"), "joined");
    eventually("the tier has joined", || pool.at("late").exists());
    rig.tier("down", "b");
    eventually("the tier is left out", || fs::read_dir(&pool.root).is_ok_and(|entries| entries.count() == 2));
}

struct KillOnDrop(std::process::Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.try_wait();
    }
}

#[test]
fn each_change_of_health_is_logged_once() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/f"), "far");
    rig.write_config(&network_tier("nas", LONG_TIMEOUT));
    let mut daemon = tierfs(&["mount", "--foreground", "--config", "config.toml"]);
    let daemon = daemon.current_dir(&rig.dir).stderr(File::create(rig.path("log")).unwrap()).spawn().unwrap();
    let (_daemon, file) = (KillOnDrop(daemon), rig.path("pool/f"));
    let log = || -> Vec<String> {
        text(rig.path("log"))
            .lines()
            .filter_map(|line| line.strip_prefix("tierfs: tier nas "))
            .map(Into::into)
            .collect()
    };
    // On a busy machine, a healthy tier can be slow for a moment. Such lines before and after the outage are left out.
    eventually("the pool is mounted", || file.exists());
    eventually("the tier is not slow", || log().last().is_none_or(|line| line == "is no longer slow"));
    let before = log().len();
    rig.tier("hang", "nas");
    std::thread::scope(|scope| {
        scope.spawn(|| fs::read(&file));
        eventually("the tier is slow", || log().len() > before);
        rig.reload(&network_tier("nas", "2s"));
    });
    rig.sh("for _ in $(seq 20); do cat pool/f || sleep 0.1; done >/dev/null 2>&1");
    rig.reload(&network_tier("nas", LONG_TIMEOUT));
    rig.tier("resume", "nas");
    eventually("the tier serves again", || fs::read(&file).is_ok());
    rig.sh("$TIERFS unmount pool");
    let log = log().split_off(before);
    assert_eq!(log[..log.len().min(3)], ["is slow", "is offline: no answer within 2s", "is back online"]);
    assert!(log[3..].iter().zip(["is slow", "is no longer slow"].iter().cycle()).all(|(a, b)| a == b), "{log:?}");
}

#[test]
fn a_frozen_disk_does_not_take_every_thread() {
    for medium in ["ssd", "hdd"] {
        let rig = Rig::new();
        rig.tier("ssd", "a");
        put(rig.tmpfs("b", "1m").join("f"), "still served");
        rig.sh("mkdir a/{0..23}");
        let pool = rig.mount(&format!("b=nc:a={medium}"), &format!("timeout={LONG_TIMEOUT}"));
        std::thread::scope(|scope| {
            let frozen = rig.freeze("a");
            let paths = (0..24).map(|dir| pool.at(format!("{dir}/new")));
            let writers: Vec<_> = paths.map(|path| scope.spawn(move || fs::write(path, "").unwrap())).collect();
            eventually("every thread that the tier may take is stuck", || pool.status()["tiers"][1]["queued"] != 0);
            assert_eq!(text(pool.at("f")), "still served");
            assert!(frozen.is_still_frozen() && writers.iter().all(|writer| !writer.is_finished()));
        });
    }
}

#[test]
fn a_lone_writer_that_stalls_holds_up_nobody_and_an_idle_pool_sleeps() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    put(rig.tmpfs("b", "1m").join("f"), "still served");
    let pool = rig.mount("b=nc:a=hdd", &format!("timeout={LONG_TIMEOUT}"));
    let (file, done, writes) = (open_rw(pool.at("busy")), AtomicBool::new(false), AtomicU32::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                file.write_all_at(b"one after another", 0).unwrap();
                writes.fetch_add(1, Ordering::Relaxed);
            }
        });
        eventually("the writer is in a burst", || writes.load(Ordering::Relaxed) > 2000);
        let frozen = rig.freeze("a");
        done.store(true, Ordering::Relaxed);
        assert_eq!(text(pool.at("f")), "still served");
        assert!(frozen.is_still_frozen(), "the read waited for the frozen tier");
    });
    let wakeups = format!("grep -l ^fuser /proc/{}/task/*/comm | sed s/comm$/status/ | xargs grep ctxt", pool.pid);
    eventually("the request threads sleep", || rig.sh(&wakeups) == rig.sh(&format!("sleep 0.3; {wakeups}")));
}
