//! The options of mount(8), and the other ways in which a pool is mounted and reached.

use std::fs::File;

use crate::support::*;

fn rig_with_helpers() -> Rig {
    let rig = Rig::new();
    rig.sh("mkdir a b; echo f >a/f; ln -s f a/link; ln -s $TIERFS mount.tierfs; ln -s $TIERFS umount.fuse.tierfs");
    rig
}

#[test]
fn a_read_only_pool_can_be_remounted_writable_and_back() {
    let rig = rig_with_helpers();
    let pool = rig.mount("a:b", "ro,noexec");
    let remount = |flag: &str| rig.sh(&format!("./mount.tierfs a:b pool -o remount,{flag},user_id=0 2>&1 || true"));
    let flags = || rig.sh("findmnt -no VFS-OPTIONS pool");
    assert_eq!((errno(File::create(pool.at("g"))), flags()), (Errno::ROFS, "ro,nosuid,nodev,noexec,relatime\n".into()));
    assert_eq!((remount("rw"), flags()), (String::new(), "rw,nosuid,nodev,noexec,relatime\n".into()));
    let writer = File::create(pool.at("g")).unwrap();
    assert_has(&remount("ro"), "a file is open for writing");
    drop(writer);
    assert_has(&remount("sync"), "needs an unmount");
    eventually("no other test's child holds the file", || remount("ro").is_empty());
    assert_eq!(errno(File::create(pool.at("g"))), Errno::ROFS);
}

#[test]
fn nosymfollow_and_a_label_are_taken() {
    let rig = rig_with_helpers();
    let pool = rig.mount("a:b", "nosymfollow,context=\"system_u:object_r:container_file_t:s0:c1,c2\"");
    assert_eq!((errno(File::open(pool.at("link"))), text(pool.at("f"))), (Errno::LOOP, "f\n".into()));
    assert_has(&rig.sh("./mount.tierfs a:b pool -sf -o wibble 2>&1"), "`wibble` is ignored");
}

#[test]
fn sync_dirsync_and_o_dsync_have_reached_the_disk_when_a_call_returns() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    // The copy of the image is what a power cut would leave.
    let after_power_cut = |script: &str| {
        rig.sh(&format!(
            "{script}; cp --sparse=always \"$(losetup -nO BACK-FILE \"$(findmnt -no SOURCE a)\")\" cut.img
             e2fsck -fy cut.img &>/dev/null || true; debugfs -R 'cat /d/f' cut.img 2>&1 | tail -n +2; rm -r pool/d; sync -f a"
        ))
    };
    let append = "dd if=<(echo kept) of=pool/d/f oflag=append,dsync conv=notrunc status=none";
    for (options, script, wanted) in [
        ("sync", "mkdir pool/d; echo kept >pool/d/f".to_owned(), "kept\n"),
        ("dirsync", "mkdir pool/d; : >pool/d/g; mv pool/d/g pool/d/f".to_owned(), ""),
        ("", format!("mkdir pool/d; : >pool/d/f; sync -f a; {append}"), "kept\n"),
    ] {
        let pool = rig.mount("a=ssd", options);
        assert_eq!(after_power_cut(&script), wanted, "{options}");
        pool.unmount();
    }
}

#[test]
fn unmounting_a_bind_mount_does_not_wait_for_the_daemon() {
    let rig = rig_with_helpers();
    let pool = rig.mount("a", "");
    rig.sh("mount --bind pool b; stat b >/dev/null");
    // A helper that asked anything of the stopped daemon would never return.
    rig.sh(&format!(
        "kill -STOP {0}; trap 'kill -CONT {0}' EXIT; timeout -s KILL 100 ./umount.fuse.tierfs b",
        pool.pid
    ));
    assert_eq!((names(rig.path("b")).len(), text(pool.at("f"))), (0, "f\n".into()));
}

#[test]
fn status_works_from_another_network_namespace() {
    let rig = rig_with_helpers();
    let pool = rig.mount("a:b", "");
    assert_has(&rig.sh("unshare -n $TIERFS status --json pool").replace(' ', ""), &format!("\"pid\":{}", pool.pid));
    assert_has(&rig.sh("unshare -n $TIERFS reload pool 2>&1 || true"), "another network namespace");
}

#[test]
fn df_leaves_a_read_only_tier_out_of_what_is_available() {
    let rig = Rig::new();
    rig.tmpfs("a", "16M");
    rig.tmpfs("b", "64M");
    let _pool = rig.mount("a:b=ro", "");
    assert_eq!(rig.sh("df -m --output=size,avail pool | tail -1 | xargs"), "80 16\n");
}

#[test]
fn a_mergerfs_config_may_have_any_name_and_hold_the_whole_line() {
    let rig = rig_with_helpers();
    let top = rig.dir.display();
    put(rig.path("pool.conf"), format!("# pool\nbranches={top}/a {top}/b\nmountpoint={top}/pool\npassthrough=rw\n"));
    for arguments in [&["-o", "config=pool.conf"][..], &["config=pool.conf"], &["a", "b", "pool"]] {
        let pool = Pool::mount(&rig.dir, "pool", arguments);
        assert_eq!(pool.status()["tiers"].as_array().unwrap().len(), 2, "{arguments:?}");
        pool.unmount();
    }
}

#[test]
fn units_follow_a_symlinked_mountpoint() {
    let rig = Rig::new();
    rig.sh(
        "mkdir -p real/{pool,disk} units; ln -s real mnt; echo \"$PWD/mnt/disk $PWD/mnt/pool tierfs defaults\" >fstab",
    );
    let units = rig.sh("$TIERFS systemd-generator --fstab fstab --configs none units; ls units; cat units/*/*");
    assert!(units.contains("-real-pool.mount.d") && units.contains("/real/disk\""), "{units}");
}
