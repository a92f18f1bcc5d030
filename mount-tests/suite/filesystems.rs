//! Where a tier's filesystem differs from ext4 in ways that only show beside another tier, or across mounts.

use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;

use rustix::fs::{AtFlags, CWD, FlockOperation, Mode, OFlags, flock};

use crate::support::*;

const CACHE: &str = "ssd_cache.path=cache,ssd_cache.size=64M";
const AS_USER: &str = "setpriv --reuid 1000 --regid 1000 --clear-groups env HOME=/nonexistent";

/// A rig with `x`, of the given type, and `s`, which is ext4.
fn beside_ext4(fs_type: &str) -> Rig {
    let rig = Rig::new();
    rig.filesystem(fs_type, "x");
    rig.tier("ssd", "s");
    rig
}

#[test]
fn an_operation_touches_only_the_spelling_that_it_names() {
    for tiers in ["s:x=hdd", "x=hdd:s"] {
        let rig = beside_ext4("exfat-fuse");
        rig.sh("mkdir s/Photos x/photos; touch s/Photos/p x/photos/p; echo ssd >s/Notes.txt; echo kept >x/notes.txt");
        let pool = rig.mount(tiers, "");
        assert!(!pool.at("NOTES.TXT").exists() && !pool.at("PHOTOS/p").exists());
        rig.sh(
            "cd pool; echo edited >t; mv t Notes.txt; rm -r Photos; echo new >NOTES.TXT; mkdir PHOTOS; touch PHOTOS/q",
        );
        assert_eq!(names(pool.at("")), ["NOTES.TXT", "Notes.txt", "PHOTOS", "notes.txt", "photos"]);
        assert_eq!(rig.sh("cat x/notes.txt pool/{Notes.txt,NOTES.TXT}; ls x/photos"), "kept\nedited\nnew\np\n");
        rig.sh("echo moved >x/other");
        outlast_ttl();
        rig.sh("mv pool/other pool/nOtEs.txt");
        assert_eq!(rig.sh("cat x/notes.txt pool/nOtEs.txt"), "kept\nmoved\n");
    }
}

#[test]
fn a_lone_folding_tier_refuses_a_second_spelling_and_allows_a_change_of_case() {
    let rig = beside_ext4("exfat-fuse");
    rig.sh("mkdir x/dir; echo a >x/dir/readme; echo b >x/dir/other");
    let pool = rig.mount("x=hdd", WRITE_BACK);
    assert_eq!(errno(fs::write(pool.at("dir/README"), "b")), Errno::EXIST);
    assert_eq!(errno(fs::rename(pool.at("dir/other"), pool.at("dir/README"))), Errno::EXIST);
    assert_eq!(errno(fs::write(pool.at("a:b"), "b")), Errno::INVAL);
    fs::rename(pool.at("dir/readme"), pool.at("dir/README")).unwrap();
    fs::rename(pool.at("dir"), pool.at("DIR")).unwrap();
    assert_eq!(rig.sh("ls x pool/DIR; cat pool/DIR/README"), "pool/DIR:\nREADME\nother\n\nx:\nDIR\na\n");
}

#[test]
fn a_name_that_one_tier_refuses_lives_on_another() {
    for (fs_type, name) in [("ntfs-3g", r"$'caf\xe9'"), ("exfat-fuse", "'what?'")] {
        let rig = beside_ext4(fs_type);
        rig.sh(&format!("echo old >s/old{name}; echo moved >x/f"));
        let _pool = rig.mount("x=hdd:s", "min_free=0");
        rig.sh(&format!("cd pool; echo new >{name}; mv old{name} fixed; mkdir d{name}; mv f d{name}/; ls -lR"));
        assert_eq!(rig.sh(&format!("cat s/{name} s/fixed s/d{name}/f; ls x")), "new\nold\nmoved\n");
    }
}

#[test]
fn a_move_into_a_directory_whose_acl_the_tier_cannot_keep_is_a_copy() {
    let rig = beside_ext4("exfat-fuse");
    rig.sh("echo hi >x/f; mkdir s/d; setfacl -m u:1234:rx s/d");
    let pool = rig.mount("s:x=hdd", "");
    assert_eq!(errno(fs::rename(pool.at("f"), pool.at("d/f"))), Errno::XDEV);
    assert_eq!(rig.sh("mv pool/f pool/d/; cat s/d/f; ls -A x"), "hi\n");
}

#[test]
fn a_private_directory_stays_private_with_a_copy_on_a_tier_without_owners() {
    let rig = beside_ext4("exfat-fuse");
    rig.sh("mkdir -m 700 s/private");
    let pool = rig.mount("x=ssd:s=hdd", "min_free=0");
    put(pool.at("private/f"), "secret");
    outlast_ttl();
    assert!(rig.path("x/private/f").exists());
    assert_eq!(as_user(1000, &[], || errno(fs::read(pool.at("private/f")))), Errno::ACCESS);
}

#[test]
fn a_user_runs_git_and_rsync_on_a_default_ntfs_mount() {
    let rig = beside_ext4("ntfs-3g");
    rig.sh("mkdir src x/copy x/work; echo a >src/f; echo old >x/copy/f");
    let _pool = rig.mount("x=hdd:s", "min_free=0");
    rig.sh(&format!("ls -lR pool; {AS_USER} git init -q pool/work/repo; {AS_USER} rsync -rtp src/ pool/copy/"));
    assert_eq!(text(rig.path("x/copy/f")), "a\n");
}

#[test]
fn a_read_only_copy_of_a_directory_blocks_no_change() {
    for (tiers, is_squashfs) in [("x=RO:s", false), ("s:x=RO", false), ("x=ssd:s", true)] {
        let rig = Rig::new();
        rig.sh("mkdir -p s/films x/films x.lower/films new/films; echo f >new/films/f; touch -d 2020-01-01 new/films");
        if is_squashfs {
            rig.filesystem("squashfs", "x");
        }
        let _pool = rig.mount(&tiers.replace(":s", ":s=hdd"), "");
        rig.sh("rsync -a new/ pool/; chmod 775 pool/films");
        outlast_ttl();
        assert_has(&rig.sh("stat -c '%a %y' pool/films"), "775 2020-01-01");
    }
}

#[test]
fn a_remounted_filesystem_inside_a_tier_never_gets_another_files_bytes() {
    let rig = beside_ext4("ext4");
    let remount = || {
        eventually("it is unmounted", || rig.sh("umount x/usb 2>/dev/null || echo busy").is_empty());
        eventually("its daemon has let go of it", || rig.sh("losetup -j x/usb.img").is_empty());
        rig.filesystem("exfat-fuse", "x/usb");
    };
    rig.sh("truncate -s 16M x/usb.img; mkfs.exfat x/usb.img");
    rig.filesystem("exfat-fuse", "x/usb");
    rig.sh("cd x/usb; for n in a b; do head -c 200000 /dev/zero | tr '\\0' $n >$n; done; touch -d 2020-01-01 a b");
    remount();
    let mut pool = rig.mount("s:x=hdd", &format!("{CACHE},trust_mtime"));
    rig.sh("\"$TIERFS\" warm pool/usb/a");
    assert!(text(pool.at("usb/a")).starts_with("aaa"));
    remount();
    assert!(text(pool.at("usb/b")).starts_with("bbb"));
    pool.unmount();
    remount();
    pool.again();
    assert!(text(pool.at("usb/b")).starts_with("bbb") && text(pool.at("usb/a")).starts_with("aaa"));
    assert!(pool.status()["ssd_cache"]["hits"].as_u64().unwrap() > 0);
}

#[test]
fn the_rig_makes_a_btrfs_while_a_disk_with_a_dead_server_is_mounted() {
    let rig = Rig::new();
    rig.tier("hdd", "dead");
    // A forced unmount ends the FUSE connection, although the loop device keeps the mount busy.
    rig.sh("umount -cf dead.nbd || true; timeout 10 sh -c 'while stat dead.nbd/disk; do sleep 0.1; done'");
    rig.filesystem("btrfs", "x");
    assert_eq!(rig.sh("findmnt -no FSTYPE x"), "btrfs\n");
}

#[test]
fn files_in_btrfs_subvolumes_keep_their_numbers_and_attributes() {
    let rig = beside_ext4("btrfs");
    rig.sh("mkdir -m 700 x/plain; for v in a b; do btrfs -q subvolume create x/$v; echo $v >x/$v/f; done");
    let look = |first: &str| {
        rig.sh("umount x");
        rig.filesystem("btrfs", "x");
        let pool = rig.mount("s:x=hdd", "");
        let seen = rig
            .sh(&format!("stat pool/{{plain,{first}/f}} >/dev/null; ls pool; stat -c '%i %a' pool/[ab]/f pool/[ab]"));
        pool.unmount();
        seen
    };
    let seen = look("a");
    assert!(seen == look("b") && !seen.contains(" 700"), "{seen}");
}

#[test]
fn a_quick_rewrite_on_a_coarse_clock_is_seen() {
    let rig = beside_ext4("ext3");
    let pool = rig.mount("x=hdd", CACHE);
    for number in 0..200 {
        let (on_tier, in_pool) = (rig.path(format!("x/{number}")), pool.at(number.to_string()));
        put(&on_tier, "old");
        assert_eq!(text(&in_pool), "old");
        if number % 2 == 0 {
            open_rw(&in_pool).write_all(b"own").unwrap();
        }
        open_rw(&on_tier).write_all(b"new").unwrap();
    }
    eventually("every file is new", || (0..200).all(|number| text(pool.at(number.to_string())) == "new"));
}

#[test]
fn a_write_under_no_name_is_seen_once_the_file_is_closed() {
    let rig = beside_ext4("ext4");
    rig.sh("mkdir x/{watched,unwatched,elsewhere}");
    let pool = rig.mount("x=hdd", "");
    assert!(names(pool.at("watched")).is_empty());
    for (made_in, path) in [("watched", "watched/a"), ("elsewhere", "watched/b"), ("unwatched", "unwatched/c")] {
        let flags = OFlags::TMPFILE | OFlags::WRONLY;
        let fd = rustix::fs::open(rig.path("x").join(made_in), flags, Mode::from_raw_mode(0o644)).unwrap();
        let own = format!("/proc/self/fd/{}", fd.as_raw_fd());
        rustix::fs::linkat(CWD, own, CWD, rig.path("x").join(path), AtFlags::SYMLINK_FOLLOW).unwrap();
        assert_eq!(stat(pool.at(path)).len(), 0);
        fs::File::from(fd).write_all(b"written").unwrap();
        eventually("the size is seen", || stat(pool.at(path)).len() == 7);
    }
}

#[test]
fn an_open_by_name_reaches_what_has_the_name_now() {
    let rig = beside_ext4("ext4");
    rig.sh("echo history >x/log; echo shared >x/one; ln x/one x/two");
    let pool = rig.mount("x=hdd", "");
    text(pool.at("log"));
    fs::rename(rig.path("x/log"), rig.path("x/log.1")).unwrap();
    assert_eq!(text(pool.at("log.1")), "history\n");
    put(pool.at("log"), "new\n");
    assert_eq!((text(pool.at("one")), text(pool.at("two"))), ("shared\n".into(), "shared\n".into()));
    fs::remove_file(rig.path("x/one")).unwrap();
    put(pool.at("one"), "own\n");
    assert_eq!(rig.sh("cat x/{log.1,log,two,one}"), "history\nnew\nshared\nown\n");
}

#[test]
fn a_file_that_overlayfs_copies_up_stays_one_file() {
    let rig = Rig::new();
    put(rig.path("x.lower/f"), "");
    rig.filesystem("overlay", "x");
    let pool = rig.mount("x", "");
    let first = open_rw(pool.at("f"));
    flock(&first, FlockOperation::LockExclusive).unwrap();
    outlast_ttl();
    assert_eq!(errno(flock(open_rw(pool.at("f")), FlockOperation::NonBlockingLockExclusive)), Errno::AGAIN);
}

#[test]
fn rclone_gets_one_upload_for_each_overwrite_also_if_write_back_is_asked_for() {
    let rig = Rig::new();
    (0..60).for_each(|number| put(rig.path(format!("x.server/{number}")), "old"));
    rig.filesystem("rclone", "x");
    let pool = rig.mount("x", WRITE_BACK);
    for number in 0..60 {
        assert_eq!(text(pool.at(number.to_string())), "old");
        put(pool.at(number.to_string()), "newer");
    }
    assert_eq!(pool.status()["tiers"][0]["write"], "through");
    assert!((0..60).all(|number| text(rig.path(format!("x.server/{number}"))) == "newer"));
    assert_eq!(text(rig.path("x.log")).matches(": Copied").count(), 60);
}

#[test]
fn a_pool_can_be_a_tier_of_another() {
    let rig = Rig::new();
    rig.sh("mkdir -p a inner b/sub; chmod 750 b/sub");
    let _inner = Pool::mount(&rig.dir, "inner", &["a=ssd", "inner"]);
    let outer = rig.mount("inner:b=hdd", "");
    put(outer.at("sub/f"), "f");
    assert_eq!(rig.sh("cat a/sub/f; stat -c %a a/sub"), "f750\n");
}

#[test]
fn df_counts_a_disk_once_beneath_a_stack() {
    let rig = Rig::new();
    rig.tier("ssd", "s");
    rig.sh("mkdir s/plain");
    rig.filesystem("bindfs", "s/bound");
    let _pool = rig.mount("s/plain:s/bound", "");
    assert_eq!(rig.sh("df --output=size pool"), rig.sh("df --output=size s"));
}

#[test]
fn check_says_what_each_filesystem_lacks() {
    let rig = beside_ext4("ntfs-3g");
    rig.filesystem("rclone", "s/cloud");
    let said = rig.sh("$TIERFS check s:x pool");
    for part in
        ["Tier s is on ext4", "s/cloud is on fuse.rclone", "cannot have write-back", "Mount it with `permissions`"]
    {
        assert_has(&said, part);
    }
}

#[test]
fn an_open_just_after_an_outside_replacement_gets_the_new_file() {
    for fs_type in ["ext4", "exfat-fuse"] {
        let rig = beside_ext4(fs_type);
        rig.sh("for n in a b; do head -c 100000 /dev/zero | tr '\\0' $n >x/$n; done; touch -d 2020-01-01 x/a x/b");
        let mut pool = rig.mount("x=hdd", CACHE);
        succeeds(pool.command("warm").arg(pool.at("")));
        assert_eq!(rig.sh("head -qc1 pool/a pool/b; mv x/b x/a; head -c1 pool/a"), "abb");
        pool.remount();
        assert!(text(pool.at("a")).starts_with('b'));
    }
}
