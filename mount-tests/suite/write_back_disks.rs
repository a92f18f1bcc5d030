//! Write-back, and what owners do to their disks: swapping, moving, filling, stalling and snapshotting them.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::support::*;

/// A pool of the disk `b`, whose file `f` had "old bytes" and has "NEW" pending over its start.
fn with_pending_write(rig: &Rig) -> Pool {
    rig.hold_destaging();
    put(rig.tier("ssd", "b").join("f"), "old bytes");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    rig.sh("printf NEW | dd of=pool/f conv=notrunc,fsync status=none");
    assert_eq!(text(rig.path("b/f")), "old bytes");
    pool
}

fn kill(rig: &Rig, pool: &Pool) {
    assert!(pool.signal(Signal::KILL));
    rig.sh("umount pool");
}

#[test]
fn a_stranger_gets_nothing_and_the_writes_wait_for_their_disk() {
    let rig = Rig::new();
    kill(&rig, &with_pending_write(&rig));
    rig.tier("down", "b");
    put(rig.tmpfs("b", "4m").join("f"), "a stranger");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    assert_has(&fails(&mut pool.command("unmount")), "stays in the journal");
    assert_eq!(rig.sh("ls b; cat b/f; umount b"), "f\na stranger");
    rig.tier("ssd", "b");
    let _pool = rig.mount("b=hdd", WRITE_BACK);
    assert_eq!((text(rig.path("b/f")), rig.set_aside()), ("NEW bytes".into(), vec![]));
}

#[test]
fn the_writes_follow_a_disk_that_is_mounted_elsewhere_and_a_file_that_is_renamed() {
    let rig = Rig::new();
    kill(&rig, &with_pending_write(&rig));
    rig.sh("mkdir b/d moved; mv b/f b/d/g; echo other >b/f; mount --bind b moved");
    let _pool = rig.mount("moved=hdd", WRITE_BACK);
    assert_eq!((rig.sh("cat b/f b/d/g"), rig.set_aside()), ("other\nNEW bytes".into(), vec![]));
}

#[test]
fn a_snapshot_or_a_chmod_is_no_conflict() {
    let rig = Rig::new();
    let _pool = with_pending_write(&rig);
    assert_eq!(rig.sh("ln b/f b/snapshot; chmod 600 b/f; $TIERFS flush pool >/dev/null; cat b/f"), "NEW bytes");
}

#[test]
fn a_reload_that_removes_a_tier_flushes_it_first() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tmpfs("a", "1m");
    put(rig.tier("ssd", "b").join("f"), "old");
    let config = "[ssd_cache]\npath = 'cache'\nsize = '8M'\n[[tier]]\npath = 'a'\n";
    let pool = rig.mount_config(&format!("{config}[[tier]]\npath = 'b'\nmedia = 'hdd'\nwrite = 'back'"));
    open_rw(pool.at("f")).write_all_at(b"newer", 0).unwrap();
    assert_eq!(text(rig.path("b/f")), "old");
    rig.reload(config);
    assert_eq!(text(rig.path("b/f")), "newer");
}

#[test]
fn a_writer_hears_of_a_full_tier_and_df_counts_what_is_pending() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tmpfs("b", "4m");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    put(pool.at("fits"), noise(1, 2 * MIB));
    let free = rustix::fs::statvfs(pool.at("")).map(|space| space.f_bavail * space.f_frsize).unwrap();
    assert!(stat(rig.path("b/fits")).len() == 0 && free <= 2 * MIB as u64, "{free}");
    assert_eq!(errno(fs::write(pool.at("does not"), noise(2, 3 * MIB))), Errno::NOSPC);
    succeeds(&mut pool.command("flush"));
    assert!(fs::read(rig.path("b/fits")).unwrap() == noise(1, 2 * MIB));
}

#[test]
fn room_that_fallocate_has_just_taken_is_not_promised_to_a_writer() {
    let rig = Rig::new();
    rig.tmpfs("b", "8m");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    let data = noise(1, 3 * MIB);
    for _ in 0..10 {
        let [written, allocated] = ["f", "g"].map(|name| fs::File::create(pool.at(name)).unwrap());
        rustix::fs::fallocate(&allocated, rustix::fs::FallocateFlags::empty(), 0, 7 * MIB as u64).unwrap();
        assert_eq!(errno(written.write_all_at(&data, 0)), Errno::NOSPC);
        drop((written, allocated));
        rig.sh("$TIERFS flush pool; truncate -s 0 pool/{f,g}; rm pool/{f,g}");
    }
}

#[test]
fn a_long_write_leaves_room_for_pending_ones_on_a_filesystem_that_counts_its_space_late() {
    let rig = Rig::new();
    rig.filesystem("btrfs", "b");
    rig.sh("fallocate -l $(($(df -B1 --output=avail b | tail -n 1) - 20000000)) b/filler; sync -f b");
    let _pool = rig.mount("b=hdd", WRITE_BACK);
    rig.sh("head -c 3M /dev/urandom >data; dd if=data of=pool/a bs=1M conv=fsync status=none");
    let refusal = rig.sh("dd if=/dev/zero of=pool/long bs=1M count=100 2>&1 || true");
    assert!(refusal.contains("No space left"), "{refusal}");
    rig.sh("$TIERFS flush pool; cmp data b/a");
}

#[test]
fn writers_side_by_side_are_promised_no_more_than_the_tier_holds() {
    let rig = Rig::new();
    rig.tmpfs("b", "16m");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    let data = noise(1, MIB);
    for _ in 0..60 {
        let files = ["f", "g"].map(|name| fs::File::create(pool.at(name)).unwrap());
        std::thread::scope(|scope| {
            for writer in 0..6 {
                let (file, data) = (&files[writer % 2], &data);
                let write = move |part: usize| file.write_all_at(data, ((6 * part + writer) * MIB) as u64);
                scope.spawn(move || (0..6).try_for_each(write).err());
            }
        });
        succeeds(&mut pool.command("flush"));
        drop(files);
        rig.sh("rm pool/f pool/g; $TIERFS flush pool");
    }
}

#[test]
fn a_tier_that_fills_after_the_writes_does_not_grow_the_journal_and_lets_files_be_truncated() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tmpfs("b", "8m");
    let pool = rig.mount("b=hdd", &format!("{WRITE_BACK},ssd_cache.journal_size=4M"));
    (0..200).for_each(|number| put(pool.at(number.to_string()), noise(number, 4000)));
    rig.sh("! cat /dev/zero >b/filler");
    let size_after = |flushes: usize| {
        (0..flushes).for_each(|_| assert_has(&fails(&mut pool.command("flush")), "No space left"));
        rig.sh("cat cache/tierfs-journal-* | tr -d '\\0' | wc -c").trim().parse::<usize>().unwrap()
    };
    let first = size_after(3);
    assert!(size_after(10) <= first && first < 4 * MIB);
    rig.sh("truncate -s 0 pool/0; rm pool/1 pool/filler; $TIERFS flush pool");
    assert!(text(rig.path("b/0")).is_empty() && fs::read(rig.path("b/2")).unwrap() == noise(2, 4000));
}

#[test]
fn status_and_healthy_tiers_answer_while_the_cache_disk_is_frozen() {
    let rig = Rig::new();
    rig.tier("ssd", "cache");
    put(rig.tier("ssd", "b").join("other"), "other");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    let file = open_rw(pool.at("f"));
    file.write_all_at(b"first", 0).unwrap();
    let frozen = rig.freeze("cache");
    std::thread::scope(|scope| {
        scope.spawn(|| file.write_all_at(b"FIRST", 0));
        outlast_ttl();
        assert_eq!((text(pool.at("other")), pool.health(0)), ("other".into(), "online".into()));
        assert!(frozen.is_still_frozen());
        drop(frozen);
    });
    eventually("all is flushed", || pool.command("flush").output().unwrap().status.success());
    assert_eq!(text(rig.path("b/f")).to_lowercase(), "first");
}

#[test]
fn a_tree_on_a_server_can_be_removed_right_after_it_is_written() {
    let rig = Rig::new();
    rig.tier("nas", "b");
    let _pool = rig.mount("b", WRITE_BACK);
    rig.sh("for round in $(seq 15); do mkdir -p pool/d/e; for n in $(seq 20); do echo $n >pool/d/e/$n; done; rm -r pool/d; done");
    assert_eq!(names(rig.path("b.server")), [""; 0]);
}

#[test]
fn writes_that_are_set_aside_can_be_saved_applied_and_discarded() {
    for (action, result) in [("--apply", "NEWnged outside"), ("--discard", "changed outside")] {
        let rig = Rig::new();
        let pool = with_pending_write(&rig);
        put(rig.path("b/f"), "changed outside");
        assert_has(&fails(&mut pool.command("flush")), "tierfs rescue");
        let list: serde_json::Value = serde_json::from_str(&rig.sh("$TIERFS rescue pool --json")).unwrap();
        let (id, path) = (list[0]["id"].as_str().unwrap(), list[0]["path"].as_str().unwrap());
        assert!(path.ends_with("/pool/f") && list[0]["bytes"] == 3, "{list}");
        outlast_ttl();
        rig.sh(&format!("$TIERFS rescue pool --save {id} --to whole"));
        assert_has(&rig.sh(&format!("! $TIERFS rescue pool --save {id} --to whole 2>&1")), "File exists");
        rig.sh(&format!("$TIERFS rescue pool {action} {id}; $TIERFS flush pool"));
        assert_eq!([text(rig.path("whole")), text(rig.path("b/f"))], ["NEWnged outside", result]);
        assert_has(&rig.sh("$TIERFS rescue pool"), "No writes are set aside");
    }
}

#[test]
fn writes_for_a_disk_that_is_gone_can_be_given_up() {
    let rig = Rig::new();
    kill(&rig, &with_pending_write(&rig));
    rig.tmpfs("a", "1m");
    let _pool = rig.mount("a", WRITE_BACK);
    assert_has(&rig.sh("$TIERFS rescue pool --give-up; $TIERFS flush pool"), "/pool/f");
    assert_eq!(text(rig.path("cache").join(&rig.set_aside()[0])), "NEW");
}

#[test]
fn the_writes_follow_a_tier_that_has_become_another_directory_of_its_disk() {
    for (change, tier, path) in [("", "b", "sub/d/f"), ("", "b/sub/d", "f"), ("mv b/sub b/new", "b/new", "d/f")] {
        let rig = Rig::new();
        rig.hold_destaging();
        put(rig.tier("ssd", "b").join("sub/d/f"), "old");
        let pool = rig.mount("b/sub=hdd", WRITE_BACK);
        open_rw(pool.at("d/f")).write_all_at(b"newer", 0).unwrap();
        kill(&rig, &pool);
        rig.sh(change);
        let _pool = rig.mount(&format!("{tier}=hdd"), WRITE_BACK);
        assert_eq!(text(rig.path(tier).join(path)), "newer");
    }
}

#[test]
fn a_file_in_conflict_opens_as_the_other_program_left_it() {
    let rig = Rig::new();
    let pool = with_pending_write(&rig);
    put(rig.path("b/f"), "changed outside");
    assert_eq!(text(pool.at("f")), "changed outside");
    let id = &rig.set_aside()[0];
    assert_has(&rig.sh(&format!("mkfifo fifo; ! $TIERFS rescue pool --apply {id} --to fifo 2>&1")), "fifo");
}

#[test]
fn a_new_file_does_not_inherit_the_lost_writes_of_a_deleted_one() {
    let rig = Rig::new();
    let pool = with_pending_write(&rig);
    fs::remove_file(rig.path("b/f")).unwrap();
    assert_has(&fails(&mut pool.command("flush")), "tierfs rescue");
    (0..4).for_each(|number| open_rw(pool.at(number.to_string())).sync_all().unwrap());
}

#[test]
fn a_tier_that_only_hangs_is_not_given_up() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("nas", "b");
    let config = "[ssd_cache]\npath = 'cache'\nsize = '8M'\n[[tier]]\npath = 'b'\nwrite = 'back'\ntimeout = '3s'";
    let pool = rig.mount_config(config);
    open_rw(pool.at("f")).write_all_at(b"kept", 0).unwrap();
    rig.sh(&format!("{REPO}/mount-tests/rig/tier hang b; ! $TIERFS flush pool"));
    eventually("the tier is offline", || pool.health(0) == "offline");
    rig.sh(&format!("$TIERFS rescue pool --give-up; {REPO}/mount-tests/rig/tier resume b"));
    eventually("all is flushed", || pool.command("flush").output().unwrap().status.success());
    assert_eq!((text(rig.path("b.server/f")), rig.set_aside()), ("kept".into(), vec![]));
}
