//! The index, on real disks and servers. These tests count requests, so nothing else may empty the kernel's caches.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;

use crate::support::*;

const INDEXED: &str = "index,ssd_cache.path=cache,ssd_cache.size=64M";
const BROWSE: &str =
    "du -s pool; ls -lR pool; df pool; ! grep -r no-such-text pool; ! stat pool/1/none pool/none/a 2>&1";

/// Files of another user, with a symlink, an ACL and an xattr among them. They are old enough to be cached.
fn fill(rig: &Rig, top: &Path) {
    (0..300)
        .for_each(|number| put(top.join(format!("{}/{}/{number}", number / 100, number / 10)), noise(number, 5000)));
    let top = top.display();
    rig.sh(&format!("cd {top}; ln -s 1/10/100 link; : >empty; setfacl -m u:7:r 0/0/0; setfattr -n user.a -v b 0/0/1"));
    rig.sh(&format!("chown -R 1000:1000 {top}/1; find {top} -exec touch -h -d yesterday {{}} +; sync -f {top}"));
    outlast_ttl();
}

pub fn until_indexed(pool: &Pool) {
    let is_complete = |tier: &serde_json::Value| tier["index"].is_null() || tier["index"]["state"] == "complete";
    eventually("the index is complete", || pool.status()["tiers"].as_array().unwrap().iter().all(is_complete));
}

fn warm(rig: &Rig, pool: &Pool) {
    until_indexed(pool);
    rig.sh("$TIERFS warm pool");
    outlast_ttl();
    until_indexed(pool);
}

/// What `script` prints, and the requests that it has caused on each of `disks`, with the kernel's caches empty.
fn cold(rig: &Rig, disks: &[&str], script: &str) -> (String, Vec<u64>) {
    rig.sh("sync");
    drop_kernel_caches();
    let count = || disks.iter().map(|disk| rig.disk_work(disk).0).collect::<Vec<_>>();
    let (before, output) = (count(), rig.sh(script));
    outlast_ttl();
    (output, count().into_iter().zip(before).map(|(after, before)| after - before).collect())
}

/// All that `find`, `getfacl` and `getfattr` say of a tree, and its bytes.
fn describe(rig: &Rig, top: &str) -> String {
    let find = r"find . -mindepth 1 -printf '%p %y %m %U %n %T@ %C@ %l\n' -type f -exec md5sum {} \; | sort";
    rig.sh(&format!("cd {top}; {find}; getfacl -Rs . | sort; getfattr -Rhd . | sort"))
}

#[test]
fn an_indexed_hdd_gets_no_request_and_shows_what_the_disk_has() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("hdd", "hdd"));
    let mut pool = rig.mount("hdd", INDEXED);
    warm(&rig, &pool);
    assert_eq!(pool.status()["tiers"][0]["index"]["entries"], 335);
    assert_has(&rig.sh("$TIERFS status pool"), "Index of hdd: complete, 335 names in 34 directories");
    assert_eq!(cold(&rig, &["hdd"], BROWSE).1, [0]);
    pool.remount();
    until_indexed(&pool);
    assert_eq!(cold(&rig, &["hdd"], BROWSE).1, [0]);
    assert_eq!(describe(&rig, "pool"), describe(&rig, "hdd"));
}

#[test]
fn an_ordinary_users_index_lets_the_disk_sleep_too() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("hdd", "hdd"));
    rig.sh("mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; cp $TIERFS tierfs; chown 1000 . pool; chown -hR 1000:1000 hdd");
    let user = "setpriv --reuid 1000 --regid 1000 --clear-groups bash -ec";
    let complete = "until ./tierfs status pool | grep -q complete; do sleep 0.1; done";
    let mount = format!("timeout 100 {user} './tierfs mount hdd pool -o {INDEXED}; {complete}'");
    let browse = || cold(&rig, &["hdd"], &format!("{user} '{BROWSE}'")).1;
    let unmount = || rig.sh(&format!("{user} './tierfs unmount pool'"));
    rig.sh(&format!("{mount}; {user} 'grep -rc x pool >/dev/null || true'; sleep 3"));
    let first = browse();
    unmount();
    rig.sh(&mount);
    let second = browse();
    unmount();
    rig.sh("umount /dev/fuse");
    assert_eq!((first, second), (vec![0], vec![0]));
}

#[test]
fn with_never_a_disk_gets_no_request_from_the_first_moment_after_a_restart() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("hdd", "hdd"));
    let mut pool = rig.mount("hdd", &format!("{INDEXED},recheck=never"));
    warm(&rig, &pool);
    rig.sh("mkdir pool/new; mv pool/2 pool/new; chmod 600 pool/0/0/2");
    pool.unmount();
    rig.tier("cold", "hdd");
    pool.again();
    assert_eq!(cold(&rig, &["hdd"], BROWSE).1, [0]);
    assert_eq!(describe(&rig, "pool"), describe(&rig, "hdd"));

    rig.sh("mkdir -p hdd/x/y; echo new >hdd/x/y/z; echo changed >hdd/0/0/3");
    assert!(!pool.at("x").exists());
    rig.sh("$TIERFS rescan pool/x/y/z hdd/0");
    assert_eq!(describe(&rig, "pool"), describe(&rig, "hdd"));
    assert_has(&fails(&mut tierfs(&["rescan", "/usr"])), "neither in a tierfs pool nor on a tier");
}

#[test]
fn a_walk_of_cached_files_is_fetched_from_the_ssd_and_wakes_no_disk_for_the_rest() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("hdd", "hdd"));
    let pool = rig.mount("hdd", &format!("{INDEXED},recheck=never,prefetch=off"));
    until_indexed(&pool);
    rig.sh("$TIERFS warm pool/0 pool/1");
    pool.unmount();
    let pool = rig.mount("hdd", &format!("{INDEXED},recheck=never"));
    let digest = |top: &str| format!("ls -R {top} >/dev/null; cat {top}/[01]/*/* | md5sum");
    let (output, requests) = cold(&rig, &["hdd"], &digest("pool"));
    assert_eq!((output, requests), (rig.sh(&digest("hdd")), vec![0]));
    assert!(pool.status()["tiers"][0]["files_ahead"]["used"].as_u64().unwrap() > 100);
    rig.sh("truncate -s 2000 pool/0/1/*; for file in pool/0/2/*; do echo more >>$file; done");
    assert_eq!(rig.sh(&digest("pool")), rig.sh(&digest("hdd")));
}

#[test]
fn a_walk_of_files_whose_starts_alone_are_cached_is_fetched_from_the_disk() {
    let rig = Rig::new();
    let hdd = rig.tier("ssd", "hdd");
    (0..100).for_each(|number| put(hdd.join(format!("photos/{number:03}")), noise(number, 300_000)));
    outlast_ttl();
    let pool = rig.mount("hdd=hdd", &format!("{INDEXED},recheck=never,prefetch=off"));
    rig.sh("head -c 4096 pool/photos/* >/dev/null");
    pool.unmount();
    let pool = rig.mount("hdd=hdd", &format!("{INDEXED},recheck=never"));
    assert!((1..10 * MIB as u64).contains(&pool.status()["ssd_cache"]["used_bytes"].as_u64().unwrap()));
    assert_eq!(rig.sh("cat pool/photos/* | md5sum"), rig.sh("cat hdd/photos/* | md5sum"));
    assert!(pool.status()["tiers"][0]["files_ahead"]["used"].as_u64().unwrap() > 50);
}

#[test]
fn with_never_a_server_gets_no_request_after_a_restart() {
    let rig = Rig::new();
    let mount_share = || rig.sized_tier("share", "nas", "1");
    mount_share();
    fill(&rig, &rig.path("nas.server"));
    let mut pool = rig.mount("nas", &format!("{INDEXED},recheck=never"));
    warm(&rig, &pool);
    pool.unmount();
    rig.tier("down", "nas");
    mount_share();
    pool.again();
    outlast_ttl();
    let before = text(rig.path("nas.stats"));
    cold(&rig, &[], BROWSE);
    assert_eq!(text(rig.path("nas.stats")), before);
    rig.sh("diff -r --no-dereference pool nas.server; echo more >>pool/0/0/0; cp pool/0/0/1 pool/copy; mv pool/1 pool/2; diff -r --no-dereference pool nas.server");
}

#[test]
fn reading_or_making_one_file_wakes_one_of_three_disks() {
    let (rig, disks) = (Rig::new(), ["a", "b", "c"]);
    for disk in disks {
        put(rig.tier("hdd", disk).join(format!("films/{disk}/film")), noise(1, MIB));
    }
    let pool = rig.mount("a:b:c", "index");
    until_indexed(&pool);
    let used = |script: &str| cold(&rig, &disks, script).1.into_iter().map(|count| count > 0).collect::<Vec<_>>();
    assert_eq!(used("ls -l pool/films pool/films/b; cat pool/films/b/film >/dev/null"), [false, true, false]);
    assert_eq!(used("echo new >pool/films/c/new; sync pool/films/c/new"), [true, false, false]);
}

#[test]
fn outside_changes_show_while_the_pool_is_up_down_or_killed() {
    let rig = Rig::new();
    let hdd = rig.tier("ssd", "hdd");
    fill(&rig, &hdd.join("tier"));
    let mut pool = rig.mount("hdd/tier=hdd", INDEXED);
    for (round, end) in [None, Some(Signal::TERM), Some(Signal::KILL)].into_iter().enumerate() {
        warm(&rig, &pool);
        end.inspect(|signal| assert!(pool.signal(*signal)));
        let (dir, file) = (format!("{round}/{round}1").replace("/0", "/"), format!("{}", 100 * round + 10));
        rig.sh(&format!(
            "cd hdd/tier/{dir}; ln {file} ../../../link; echo other | dd of=../../../link conv=notrunc status=none
             rm ../../../link; mkdir -p new/deep; echo new >new/deep/file; chmod 700 .; setfacl -m u:9:w new
             for f in *[12]; do mv $f $f.moved; done; rm *3; truncate -s 9 *4; cd ..; mv *9 renamed"
        ));
        end.inspect(|_| pool.again());
        drop_kernel_caches();
        assert_eq!(describe(&rig, "pool"), describe(&rig, "hdd/tier"), "{end:?}");
    }
}

#[test]
fn a_file_that_another_program_has_mapped_is_checked_at_each_open() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("ssd", "hdd"));
    let pool = rig.mount("hdd=hdd", INDEXED);
    warm(&rig, &pool);
    let script = "import mmap
file = open('hdd/1/10/100', 'r+b'); pages = mmap.mmap(file.fileno(), 0)
open('/proc/sys/vm/drop_caches', 'w').write('3')
pages[:3] = b'NEW'
print(open('pool/1/10/100', 'rb').read(3))";
    assert_eq!(rig.sh(&format!("python3 -u - <<E\n{script}\nE")), "b'NEW'\n");
}

#[test]
fn an_open_cached_file_outlives_its_name() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("ssd", "hdd"));
    let pool = rig.mount("hdd=hdd", INDEXED);
    warm(&rig, &pool);
    drop_kernel_caches();
    let files = [0, 1, 2].map(|number| (number, File::open(pool.at(format!("0/0/{number}"))).unwrap()));
    rig.sh("rm pool/0/0/0; echo other >hdd/new; mv hdd/new hdd/0/0/1; cat pool/0/0/1; sleep 1.1; mv pool/0 pool/moved");
    outlast_ttl();
    for (number, file) in files {
        let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == noise(number, 5000), "{number}");
    }
}

#[test]
fn a_damaged_or_deleted_index_loses_nothing() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("ssd", "hdd"));
    let mut pool = rig.mount("hdd=hdd", &format!("{INDEXED},recheck=never"));
    let overwrite = "dd if=/dev/urandom of=$log bs=64 seek=90 count=1 conv=notrunc status=none";
    for damage in [overwrite, "truncate -s 3000 $log", "echo x >$log.seal", "rm $log", "echo tierfs names 2 >$log"] {
        until_indexed(&pool);
        pool.unmount();
        rig.sh(&format!("log=$(ls cache/tierfs-names-* | head -1); {damage}"));
        pool.again();
        assert_eq!(describe(&rig, "pool"), describe(&rig, "hdd"), "{damage}");
    }
}

#[test]
fn an_unplugged_disk_is_browsed_and_where_says_which_it_is() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("ssd", "usb"));
    rig.tier("ssd", "ssd");
    let usb = "[[tier]]\npath = 'usb'\nmedia = 'hdd'\noptional = true\nindex = true\n";
    let mut pool =
        rig.mount_config(&format!("[ssd_cache]\npath = 'cache'\nsize = '64M'\n[[tier]]\npath = 'ssd'\n{usb}"));
    until_indexed(&pool);
    let listing = rig.sh("$TIERFS warm pool/0 >/dev/null; ls -lR pool");
    rig.tier("down", "usb");
    eventually("the tier is away", || pool.health(1) == "offline");
    for _ in 0..2 {
        assert_eq!(rig.sh("ls -lR pool"), listing);
        assert!(std::fs::read(pool.at("0/0/0")).unwrap() == noise(0, 5000));
        assert_eq!(errno(std::fs::read(pool.at("2/20/200"))), Errno::IO);
        assert_eq!(errno(std::fs::remove_file(pool.at("2/20/200"))), Errno::ROFS);
        assert_has(&rig.sh("$TIERFS where pool/2/20/200"), &format!("mount it on {}", rig.path("usb").display()));
        pool.remount();
    }
    rig.tier("ssd", "usb");
    eventually("the file can be read", || {
        std::fs::read(pool.at("2/20/200")).is_ok_and(|bytes| bytes == noise(200, 5000))
    });
}

#[test]
fn a_pool_whose_only_disk_is_unplugged_can_still_be_browsed() {
    let rig = Rig::new();
    fill(&rig, &rig.tier("ssd", "usb"));
    let pool = rig.mount("usb=hdd", &format!("{INDEXED},optional"));
    warm(&rig, &pool);
    rig.sh("echo more >>pool/0/0/0; echo new >pool/0/new");
    let listing = rig.sh("find pool | sort");
    rig.tier("down", "usb");
    eventually("the tier is away", || pool.health(0) == "offline");
    outlast_ttl();
    drop_kernel_caches();
    assert_eq!(rig.sh("find pool | sort"), listing);
    assert!(as_user(1000, &[], || std::fs::read(pool.at("1/10/100"))).unwrap() == noise(100, 5000));
}

#[test]
fn rescan_shows_a_new_link_target_and_a_deleted_directory_on_a_server() {
    let rig = Rig::new();
    rig.sized_tier("share", "nas", "1");
    rig.sh("cd nas.server; mkdir -p a/b/c; echo x >a/b/c/file; ln -s old link; ln -s /out/of/the/share refused");
    let pool = rig.mount("nas", &format!("{INDEXED},recheck=never"));
    until_indexed(&pool);
    assert_eq!(rig.sh("readlink pool/link; cat pool/a/b/c/file"), "old\nx\n");
    assert_eq!(pool.status()["tiers"][0]["index"]["entries"], 6);
    rig.sh("ln -sfn new nas/link; rm -r nas/a/b; $TIERFS rescan pool/link pool/a/b/c/file");
    eventually("the pool shows the changes", || rig.sh("readlink pool/link; ls pool/a") == "new\n");
}
