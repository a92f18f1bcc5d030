//! A tier that gives errors, answers late, or is far away.

use std::fs;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::support::*;

#[test]
fn injected_faults_give_errors_or_right_bytes() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("n"), stress::blank());
    let pool = rig.mount("n=network", "memory=256K");
    tier.state().fault_rate = 0.05;
    let (expected, failures) = stress::run(&pool.at("f"), 1500);
    tier.state().fault_rate = 0.0;
    assert!(failures > 50, "only {failures} calls failed");
    assert!(tier.state().bytes == expected && fs::read(pool.at("f")).unwrap() == expected);
}

#[test]
fn a_failed_write_or_fsync_is_reported_and_leaves_nothing_in_the_cache() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("n"), b"as on the tier".into());
    let pool = rig.mount("n=network", "");
    let (file, reader) = (open_rw(pool.at("f")), open_direct(pool.at("f")));
    let seen = || {
        let mut bytes = [0; 14];
        reader.read_exact_at(&mut bytes, 0).unwrap();
        [String::from_utf8(bytes.into()).unwrap(), text(pool.at("f"))]
    };
    assert_eq!(seen(), ["as on the tier"; 2]);
    tier.state().failing_writes = Some(fuser::Errno::EDQUOT);
    assert_eq!(errno(file.write_at(b"refused", 0)), Errno::DQUOT);
    assert_eq!(seen(), ["as on the tier"; 2]);
    tier.state().failing_writes = None;
    file.write_all_at(b"lost", 0).unwrap();
    assert_eq!(seen(), ["lostn the tier"; 2]);
    tier.state().lost_at_sync = Some(b"as on the tier".into());
    assert_eq!(errno(file.sync_all()), Errno::IO);
    assert_eq!(seen(), ["as on the tier"; 2]);
}

#[test]
fn a_failed_write_leaves_nothing_for_an_open_reader_whichever_pages_the_kernel_has() {
    let (rig, original) = (Rig::new(), noise(1, 64 << 10));
    let tier = mock::mount(&rig.path("n"), original.clone());
    let pool = rig.mount("n=network", "");
    let (file, mut bytes) = (open_rw(pool.at("f")), vec![0; original.len()]);
    tier.state().failing_writes = Some(fuser::Errno::EDQUOT);
    // At first the kernel has no page of the file, and from then on it has them all.
    for (offset, len) in [(4096, 10_000), (100, 10), (4096, 10_000), (60_000, 10_000)] {
        assert_eq!(errno(file.write_at(&vec![b'x'; len], offset)), Errno::DQUOT);
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == original, "{len} bytes at {offset}");
    }
}

#[test]
fn a_fetch_that_a_write_overtakes_is_not_cached() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("n"), vec![b'o'; 128 << 10]);
    let pool = rig.mount("n=network", "");
    let (file, reader) = (open_rw(pool.at("f")), open_direct(pool.at("f")));
    tier.state().stalled = true;
    std::thread::scope(|scope| {
        scope.spawn(|| reader.read_exact_at(&mut [0; 4096], 0).unwrap());
        eventually("the fetch has its old bytes", || tier.state().waiting == 1);
        scope.spawn(|| file.write_all_at(b"new", 64 << 10).unwrap());
        eventually("the write has come", || tier.state().waiting == 2);
        tier.state().stalled = false;
    });
    let mut bytes = [0; 3];
    reader.read_exact_at(&mut bytes, 64 << 10).unwrap();
    assert_eq!(&bytes, b"new");
}

#[test]
fn a_write_that_lands_after_its_deadline_leaves_no_stale_cache() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("n"), b"old".into());
    let pool = rig.mount_config(&network_tier("n", LONG_TIMEOUT));
    assert_eq!(text(pool.at("f")), "old");
    let file = open_rw(pool.at("f"));
    tier.state().stalled = true;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| errno(file.write_at(b"new", 0)));
        eventually("the write has reached the tier", || tier.state().waiting == 1);
        rig.reload(&network_tier("n", "1s"));
        assert_eq!(writer.join().unwrap(), Errno::TIMEDOUT);
    });
    rig.reload(&network_tier("n", LONG_TIMEOUT));
    // Even if the tier seems well, a later write must fail: the overdue write could land on top of it.
    eventually("the tier answers probes", || pool.health(0) != "offline");
    assert_eq!(errno(file.write_at(b"two", 0)), Errno::IO);
    tier.state().stalled = false;
    eventually("the overdue write has landed", || pool.status()["tiers"][0]["stuck"] == 0);
    assert_eq!(text(pool.at("f")), "new");
}

#[test]
fn a_disk_that_takes_ten_seconds_to_spin_up_is_slow_and_not_offline() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("disk"), b"awake".into());
    let pool = rig.mount("disk=hdd", &format!("timeout={LONG_TIMEOUT}"));
    tier.state().stalled = true;
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| text(pool.at("f")));
        eventually("the read has reached the tier", || tier.state().waiting > 0);
        std::thread::sleep(Duration::from_secs(10));
        let health = pool.health(0);
        tier.state().stalled = false;
        assert_eq!([health, reader.join().unwrap()], ["slow", "awake"]);
    });
    eventually("the tier is online again", || pool.health(0) == "online");
}

/// The count of calls to the distant tier grows with elapsed time, so the simulator bounds it on its own clock.
#[test]
fn a_distant_first_tier_is_asked_by_the_directory_and_not_by_the_name() {
    let rig = Rig::new();
    let tier = mock::mount(&rig.path("n"), Vec::new());
    rig.tmpfs("a", "64m");
    rig.sh("mkdir a/d; touch a/d/{1..3000} a/{1..3000}");
    let _pool = rig.mount("n=network:a=ssd", "");
    tier.state().latency = Duration::from_millis(30);
    for listing in ["ls -l pool/d", "ls -l pool", "stat pool/d/{1..3000}"] {
        outlast_ttl();
        assert!(rig.sh(listing).lines().count() > 3000);
    }
}
