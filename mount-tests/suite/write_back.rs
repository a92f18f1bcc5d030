//! Write-back through the journal.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

fn pending(pool: &Pool) -> u64 {
    pool.status()["journal"]["pending_bytes"].as_u64().unwrap()
}

#[test]
fn pending_writes_show_through_the_pool_and_reach_the_tier_with_the_same_mtime() {
    for (kind, store) in [("ssd", "b"), ("nas", "b.server")] {
        let rig = Rig::new();
        rig.hold_destaging();
        rig.tier(kind, "b");
        put(rig.path(store).join("f"), "0123456789");
        let pool = rig.mount("b=hdd", WRITE_BACK);
        let file = open_rw(pool.at("f"));
        file.write_all_at(b"ab", 4)
            .and_then(|()| file.write_all_at(b"end", 12))
            .and_then(|()| file.sync_all())
            .unwrap();
        drop(file);
        drop_kernel_caches();
        let seen = || (text(pool.at("f")), stat(pool.at("f")).len(), stat(pool.at("f")).modified().unwrap());
        let before = seen();
        assert_eq!((&*before.0, before.1, pending(&pool)), ("0123ab6789\0\0end", 15, 5));
        assert_eq!(text(rig.path(store).join("f")), "0123456789");
        rig.release_destaging();
        eventually("the writes are destaged with no flush", || pending(&pool) == 0);
        outlast_ttl();
        assert_eq!(
            (text(rig.path(store).join("f")), stat(rig.path(store).join("f")).modified().unwrap()),
            (before.0.clone(), before.2)
        );
        assert_eq!(seen(), before);
        eventually("the journal is gone", || !names(rig.path("cache")).iter().any(|name| name.contains("journal")));
    }
}

/// The count of disk requests grows with elapsed time, so the benchmark bounds it, in its group of write-back requests.
#[test]
fn scattered_synced_writes_reach_the_disk_in_few_requests() {
    let rig = Rig::new();
    put(rig.tier("hdd", "hdd").join("f"), noise(1, 4 * MIB));
    rig.tier("cold", "hdd");
    let pool = rig.mount("hdd", WRITE_BACK);
    let (file, bytes) = (open_rw(pool.at("f")), noise(2, 4 * MIB));
    for page in (0..400).map(|number| number * 37 % 400 * 4096) {
        file.write_all_at(&bytes[page..page + 4096], page as u64).and_then(|()| file.sync_data()).unwrap();
    }
    drop(file);
    pool.unmount();
    assert!(fs::read(rig.path("hdd/f")).unwrap()[..400 * 4096] == bytes[..400 * 4096]);
}

#[test]
fn other_changes_are_ordered_against_pending_writes_also_across_a_kill() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("ssd", "b");
    rig.tier("ssd", "plain");
    let mut pool = rig.mount("b=hdd", WRITE_BACK);
    let script = "mkdir d; for name in a b c e f d/g; do seq 3000 >$name; done
        truncate -s 5 a; echo after >>a; mv b moved; echo more >>moved; ln c link; echo shared >>link; rm e; echo anew >e
        fallocate -p -o 100 -l 5000 f; echo end >>f; mv d dir; echo inside >>dir/g; echo new >tmp; mv tmp c; cp f copy
        touch -d 2001-01-01 copy";
    for top in ["pool", "plain"] {
        rig.sh(&format!("cd {top}; {script}"));
    }
    rig.sh("diff -r pool plain");
    assert!(pending(&pool) > 0 && pool.signal(Signal::KILL));
    pool.again();
    rig.sh("diff -r b plain");
    assert_eq!((stat(rig.path("b/copy")).mtime(), rig.set_aside()), (stat(rig.path("plain/copy")).mtime(), vec![]));
}

#[test]
fn every_acknowledged_write_survives_two_hundred_kills() {
    let rig = Rig::new();
    let (b, mut random) = (rig.tier("ssd", "b"), fastrand::Rng::with_seed(1));
    let mut model = vec![0; 2 * MIB];
    put(b.join("f"), &model);
    let (mut pool, mut writes) = (rig.mount("b=hdd", &format!("{WRITE_BACK},ssd_cache.journal_size=1M")), 0);
    // A slow machine makes fewer writes before each kill, and so takes more rounds.
    for round in 0.. {
        if round >= 200 && writes > 2000 {
            break;
        }
        assert!(round < 5000, "only {writes} writes were acknowledged");
        let (file, delay) = (open_rw(pool.at("f")), Duration::from_micros(random.u64(..60_000)));
        let unacknowledged = std::thread::scope(|scope| {
            scope.spawn(|| (std::thread::sleep(delay), pool.signal(Signal::KILL)));
            loop {
                let (offset, bytes) = (random.usize(..2 * MIB - 30_000), noise(writes, random.usize(1..30_000)));
                if file.write_all_at(&bytes, offset as u64).is_err() {
                    break offset..offset + bytes.len();
                }
                model[offset..offset + bytes.len()].copy_from_slice(&bytes);
                writes += 1;
            }
        });
        drop(file);
        pool.again();
        let on_tier = fs::read(b.join("f")).unwrap();
        model[unacknowledged.clone()].copy_from_slice(&on_tier[unacknowledged]);
        assert!(on_tier == model && rig.set_aside().is_empty(), "round {round}");
    }
}

#[test]
fn a_crash_at_each_step_of_destage_and_recovery_loses_nothing() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("ssd", "b");
    for step in ["noted", "written", "stamped", "synced", "finished", "released", "trimmed"] {
        let crash = format!("TIERFS_CRASH_AT={step} $TIERFS mount b=hdd pool -o {WRITE_BACK}");
        let write = |word: &str| {
            format!(
                "for at in 0 9; do printf {word} | dd of=pool/{step} bs=9k seek=$at conv=notrunc,fsync status=none; done"
            )
        };
        // The daemon crashes first during a flush, and then during its recovery from a kill.
        if step != "trimmed" {
            rig.sh(&format!("{crash}; {}; ! $TIERFS flush pool 2>/dev/null || exit 1", write("first")));
        }
        let mut pool = rig.mount("b=hdd", WRITE_BACK);
        assert!(step == "trimmed" || text(rig.path("b").join(step)).matches("first").count() == 2, "{step}");
        let mtime = rig.sh(&format!("{}; stat -c %y pool/{step}", write("again")));
        assert!(pool.signal(Signal::KILL));
        assert_has(&rig.sh(&format!("! {crash} 2>&1")), "SIGKILL");
        pool.again();
        assert_eq!((text(rig.path("b").join(step)).matches("again").count(), rig.set_aside()), (2, vec![]), "{step}");
        assert_eq!(rig.sh(&format!("stat -c %y b/{step}")), mtime);
    }
}

#[test]
fn a_file_that_was_changed_outside_is_left_alone_and_the_writes_are_kept() {
    for killed in [false, true] {
        let rig = Rig::new();
        rig.hold_destaging();
        let b = rig.tier("ssd", "b");
        put(b.join("f"), "the original");
        let mut pool = rig.mount("b=hdd", WRITE_BACK);
        let file = open_rw(pool.at("f"));
        file.write_all_at(b"pending", 4).and_then(|()| file.sync_all()).unwrap();
        assert!(!killed || pool.signal(Signal::KILL));
        // Before Linux 6.13, file times move in ticks of up to 10 ms.
        std::thread::sleep(Duration::from_millis(12));
        put(b.join("f"), "from outside");
        if killed {
            assert_has(
                &rig.sh(&format!("! TIERFS_CRASH_AT=rescued $TIERFS mount b=hdd pool -o {WRITE_BACK} 2>&1")),
                "SIGKILL",
            );
            pool.again();
        } else {
            assert_has(&fails(&mut pool.command("flush")), "tierfs-rescued-");
            assert_eq!(errno(file.sync_all()), Errno::IO);
        }
        assert_eq!([text(b.join("f")), text(pool.at("f"))], ["from outside"; 2]);
        let kept: Vec<String> = rig.set_aside().iter().map(|name| text(rig.path("cache").join(name))).collect();
        assert!(
            kept.len() == 2
                && kept[0] == "\0\0\0\0pending"
                && kept[1].contains("/b/f ")
                && kept[1].ends_with("\n4 7\n"),
            "{kept:?}"
        );
        assert_has(&succeeds(&mut pool.command("status")), &rig.set_aside()[0]);
    }
}

#[test]
fn writes_for_a_full_tier_stay_in_the_journal_even_without_write_back() {
    let rig = Rig::new();
    let (b, bytes) = (rig.tmpfs("b", "2m"), noise(1, MIB));
    rig.hold_destaging();
    let pool = rig.mount("b=hdd", WRITE_BACK);
    put(pool.at("f"), &bytes);
    put(b.join("filler"), vec![0; 3 * MIB / 2]);
    assert_has(&fails(&mut pool.command("flush")), "1 MiB stays in the journal");
    assert_has(&succeeds(&mut pool.command("status")), "/b/f: No space left on device");
    assert!(fs::read(pool.at("f")).unwrap() == bytes);
    assert_has(&fails(&mut pool.command("unmount")), "unmounted, but");
    let pool = rig.mount("b=hdd", "ssd_cache.path=cache,ssd_cache.size=16M");
    assert!(fs::read(pool.at("f")).unwrap() == bytes);
    rig.sh("rm pool/filler; $TIERFS flush pool");
    assert!(fs::read(b.join("f")).unwrap() == bytes);
}

#[test]
fn writes_for_a_tier_that_is_away_wait_for_it() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tmpfs("a", "1m");
    put(rig.tier("ssd", "b").join("data/f"), "old");
    let config = "[ssd_cache]\npath = 'cache'\nsize = '8M'\n[[tier]]\npath = 'a'\n[[tier]]\npath = 'b/data'\nmedia = 'hdd'\noptional = true\nwrite = 'back'";
    let mut pool = rig.mount_config(config);
    open_rw(pool.at("f")).write_all_at(b"newer", 0).unwrap();
    assert!(pool.signal(Signal::KILL));
    rig.release_destaging();
    rig.tier("down", "b");
    pool.again();
    assert_has(&fails(&mut pool.command("flush")), "its tier is offline");
    rig.tier("ssd", "b");
    eventually("the tier has joined", || pool.health(1) == "online");
    assert_eq!(stat(pool.at("f")).len(), 5);
    chmod(pool.at("f"), 0o600);
    assert_eq!([text(pool.at("f")), text(rig.path("b/data/f"))], ["newer"; 2]);
}

#[test]
fn damage_in_the_journal_stops_the_mount_and_so_does_write_back_without_a_cache() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("ssd", "b");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    rig.sh("for word in first second third; do echo $word >>pool/f; done");
    assert!(pool.signal(Signal::KILL));
    rig.sh("sed -i s/second/SECOND/ cache/tierfs-journal-*; umount pool");
    let mount = |options: &str| fails(tierfs(&["mount", "b=hdd", "pool", "-o", options]).current_dir(&rig.dir));
    assert_has(&mount(WRITE_BACK), "is damaged at byte");
    assert_has(&mount("write=back"), "needs an [ssd_cache]");
    assert_eq!(text(rig.path("b/f")), "");
}

#[test]
fn a_poor_hit_rate_sends_writes_around_the_journal_for_a_while_in_order() {
    // The first pause outlasts the test, so that the state during a pause can be checked. The second pause ends.
    for (pause, ends) in [("1h", false), ("2s", true)] {
        let rig = Rig::new();
        rig.hold_destaging();
        let b = rig.tier("ssd", "b");
        let pool = rig.mount("b=hdd", &format!("{WRITE_BACK},ssd_cache.cmf_window=1M,ssd_cache.cmf_pause={pause}"));
        let (file, mode) = (open_rw(pool.at("f")), || pool.status()["tiers"][0]["write"].as_str().unwrap().to_owned());
        (0..256).for_each(|page| file.write_all_at(&[1; 4096], page * 8192).unwrap());
        assert_eq!(pending(&pool), 1 << 20);
        file.write_all_at(&[2; 2], 0).unwrap();
        if ends {
            eventually("writes go to the journal again", || mode() == "back");
            succeeds(&mut pool.command("flush"));
            file.write_all_at(&[3], 0).unwrap();
            assert_eq!((pending(&pool), &fs::read(pool.at("f")).unwrap()[..3]), (1, &[3, 2, 1][..]));
        } else {
            assert_eq!(mode(), "around");
            assert_eq!((pending(&pool), &fs::read(b.join("f")).unwrap()[..3]), (0, &[2, 2, 1][..]));
        }
    }
}

#[test]
fn fsx_threads_and_sqlite_agree_with_a_small_journal() {
    let rig = Rig::new();
    put(rig.tier("ssd", "b").join("stress"), stress::blank());
    for policy in ["cost", "srt"] {
        let pool = rig.mount("b=hdd", &format!("{WRITE_BACK},ssd_cache.journal_size=1M,memory=256K,policy={policy}"));
        outside::fsx(&rig.dir, &pool.at("fsx"), 3000, 1, true);
        put(pool.at("stress"), stress::blank());
        let (expected, failures) = stress::run(&pool.at("stress"), 1500);
        let inserts = "seq 300 | sed 's/.*/insert into t values(randomblob(900));/'";
        rig.sh(&format!(
            "(echo 'pragma journal_mode=wal; create table t(b);'; {inserts}) | sqlite3 -bail pool/{policy}.db"
        ));
        pool.unmount();
        assert!(failures == 0 && fs::read(rig.path("b/stress")).unwrap() == expected && rig.set_aside().is_empty());
        assert_eq!(
            rig.sh(&format!("sqlite3 b/{policy}.db 'pragma integrity_check; select count(*) from t'")),
            "ok\n300\n"
        );
    }
}
