//! The merged namespace.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, renameat_with};

use crate::support::*;

#[test]
fn rename_and_link_stay_on_the_files_tier_and_copy_the_directory() {
    let rig = Rig::new();
    let (_pool, a, _) = rig.two_tiers("");
    put(a.join("dl/f"), "film");
    let inode = stat(a.join("dl/f")).ino();
    rig.sh("mkdir -p b/tv/s1 b/links; chown 12:34 b/tv; chmod 2750 b/tv; setfacl -m u:56:rx,d:g:78:rwx b/tv; setfattr -n user.tag -v x b/tv");
    fs::rename(rig.path("pool/dl/f"), rig.path("pool/tv/s1/f")).unwrap();
    fs::hard_link(rig.path("pool/tv/s1/f"), rig.path("pool/links/f")).unwrap();
    assert_eq!([stat(a.join("tv/s1/f")).ino(), stat(a.join("links/f")).ino()], [inode; 2]);
    let described =
        |tier: &str| rig.sh(&format!("cd {tier}; stat -c '%u %g %a' tv tv/s1; getfacl tv tv/s1; getfattr -d tv"));
    assert_eq!(described("a"), described("b"));
    assert_eq!(rig.sh("find b -type f"), "");
}

#[test]
fn a_directory_is_empty_only_if_it_is_on_every_tier() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    rig.sh("mkdir a/d a/other b/d; touch b/d/x");
    assert_eq!(errno(fs::remove_dir(pool.at("d"))), Errno::NOTEMPTY);
    assert_eq!(errno(fs::rename(pool.at("other"), pool.at("d"))), Errno::NOTEMPTY);
    assert_eq!((names(&a), names(b.join("d"))), (vec!["d".into(), "other".into()], vec!["x".into()]));
    fs::remove_dir_all(pool.at("d")).unwrap();
    assert_eq!((names(&a).len(), names(&b).len()), (1, 0));
}

#[test]
fn a_directory_rename_that_fails_on_one_tier_is_rolled_back() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    rig.sh("mkdir a/d b/d; touch a/d/x b/d/y");
    for tier in ["a", "b"] {
        rig.sh(&format!("chattr +i {tier}/d"));
        assert_eq!(errno(fs::rename(pool.at("d"), pool.at("e"))), Errno::PERM);
        assert_eq!(rig.sh(&format!("chattr -i {tier}/d; echo a/* b/* pool/*/*")), "a/d b/d pool/d/x pool/d/y\n");
    }
    fs::rename(pool.at("d"), pool.at("e")).unwrap();
    assert_eq!(rig.sh("echo [ab]/*/*"), "a/e/x b/e/y\n");
}

#[test]
fn a_failed_rename_over_a_file_keeps_both_files() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    rig.sh("echo new >a/tmp; echo old >b/f; chattr +i b/f");
    assert_eq!(errno(fs::rename(pool.at("tmp"), pool.at("f"))), Errno::PERM);
    assert_eq!(rig.sh("echo [ab]/*; cat pool/tmp pool/f"), "a/tmp b/f\nnew\nold\n");
}

#[test]
fn killing_the_daemon_amid_directory_renames_loses_no_file() {
    let rig = Rig::new();
    let (mut pool, _, _) = rig.two_tiers("");
    for round in 0..10 {
        rig.sh(&format!("mkdir -p a/{round}/d b/{round}/d; touch a/{round}/d/x b/{round}/d/y"));
        let (d, e) = (pool.at(format!("{round}/d")), pool.at(format!("{round}/e")));
        let renamer = std::thread::spawn(move || while fs::rename(&d, &e).and_then(|()| fs::rename(&e, &d)).is_ok() {});
        std::thread::sleep(std::time::Duration::from_millis(20 + round));
        pool.signal(rustix::process::Signal::KILL);
        renamer.join().unwrap();
        pool.again();
        assert_eq!(rig.sh(&format!("find pool/{round} -type f -printf '%f\n' | sort")), "x\ny\n");
    }
}

#[test]
fn of_two_copies_the_first_is_shown_both_are_renamed_and_one_is_deleted() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    assert_eq!(
        rig.sh("echo 1 >a/f; echo 2 >b/f; cat pool/f; ls pool; mv pool/f pool/g; echo [ab]/*"),
        "1\nf\na/g b/g\n"
    );
    assert_eq!(rig.sh("mv pool/g b/g; echo [ab]/*; cat pool/g"), "b/g\n1\n");
    drop(pool);
    let _pool = rig.mount("a:b=hdd", "duplicates=remove");
    assert_eq!(rig.sh("echo 3 >a/g; rm pool/g; find a b -type f"), "");
}

#[test]
fn a_file_saved_over_one_on_another_tier_is_always_whole() {
    let rig = Rig::new();
    rig.tmpfs("a", "64m");
    rig.tmpfs("b", "64m");
    let mut pool = rig.mount("a=ssd:b=hdd", "create=pfrd");
    let (version, done) = (|number: u8| vec![number; 10_000 + usize::from(number)], AtomicBool::new(false));
    put(rig.path("b/f"), version(0));
    std::thread::scope(|scope| {
        let readers = [(); 2].map(|()| {
            scope.spawn(|| {
                let mut latest = 0;
                while !done.load(Ordering::Relaxed) {
                    let bytes = fs::read(pool.at("f")).unwrap();
                    assert!(bytes[0] >= latest && bytes == version(bytes[0]));
                    latest = bytes[0];
                }
            })
        });
        let saved = (1..=250).try_for_each(|number| {
            fs::write(pool.at("f.tmp"), version(number)).and_then(|()| fs::rename(pool.at("f.tmp"), pool.at("f")))
        });
        done.store(true, Ordering::Relaxed);
        saved.unwrap();
        drop(readers);
    });
    pool.remount();
    assert!(fs::read(pool.at("f")).unwrap() == version(250));
    fs::remove_file(pool.at("f")).unwrap();
    assert!(names(&pool.root).is_empty());
}

#[test]
fn a_read_only_tier_never_changes() {
    let rig = Rig::new();
    put(rig.tmpfs("a", "1m").join("mine"), "");
    put(rig.tmpfs("b", "1m").join("d/f"), "kept");
    let pool = rig.mount("a:b=ro", "");
    let (f, state) = (pool.at("d/f"), || rig.sh("find b -printf '%p %m %s %C@\n'"));
    let before = state();
    let attempts = [
        errno(File::options().write(true).open(&f)),
        errno(rustix::fs::open(&f, OFlags::RDONLY | OFlags::TRUNC, Mode::empty())),
        errno(rustix::fs::chmod(&f, Mode::RWXU)),
        errno(rustix::fs::chmod(pool.at("d"), Mode::RWXU)),
        errno(rustix::fs::setxattr(&f, "user.x", b"", rustix::fs::XattrFlags::empty())),
        errno(fs::remove_file(&f)),
        errno(fs::hard_link(&f, pool.at("link"))),
        errno(fs::rename(&f, pool.at("moved"))),
        errno(fs::rename(pool.at("d"), pool.at("moved"))),
        errno(fs::rename(pool.at("mine"), &f)),
    ];
    assert_eq!(attempts, [Errno::ROFS; 10]);
    put(pool.at("d/new"), "");
    assert_eq!((state(), names(rig.path("a/d"))), (before, vec!["new".into()]));
}

#[test]
fn new_files_go_where_the_policy_says() {
    let rig = Rig::new();
    for (name, size) in [("a", "20m"), ("b", "40m"), ("c", "10m")] {
        rig.tmpfs(name, size);
    }
    rig.sh("mkdir a/ac c/ac c/c");
    let cases = [
        ("a:b:c", "create=ff", "", "a"),
        ("a:b:c", "create=mfs", "", "b"),
        ("a:b:c", "create=lfs", "", "c"),
        ("a:b:c", "create=epff", "c/", "c"),
        ("c:b:a", "create=epmfs", "ac/", "a"),
        ("a=nc:c:b", "create=ff", "", "c"),
        ("a:c:b", "min_free=30M", "", "b"),
        ("a:b:c", "min_free=1G", "", "b"),
    ];
    for (number, (tiers, options, dir, expected)) in cases.into_iter().enumerate() {
        put(rig.mount(tiers, options).at(format!("{dir}{number}")), "");
        assert_eq!(rig.sh(&format!("echo [abc]/{dir}{number}")), format!("{expected}/{dir}{number}\n"), "{options}");
    }
    assert_eq!(errno(File::create(rig.mount("a=nc:b=ro", "").at("none"))), Errno::ROFS);
}

#[test]
fn hard_links_are_one_file_at_once() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    for (tier, name) in [(a, "x"), (b, "y")] {
        let (first, second) = (pool.at(name), pool.at(format!("{name}2")));
        put(tier.join(name), "old");
        assert_eq!(text(&first), "old");
        fs::hard_link(&first, &second).unwrap();
        put(&second, "newer");
        assert_eq!((stat(&first).ino(), stat(&first).nlink(), text(&first)), (stat(&second).ino(), 2, "newer".into()));
        fs::remove_file(&second).unwrap();
        assert_eq!((stat(&first).nlink(), text(&first)), (1, "newer".into()));
    }
}

#[test]
fn inode_numbers_are_unique_and_outlast_a_remount() {
    let rig = Rig::new();
    let (a, b) = (rig.tier("ssd", "a"), rig.tier("ssd", "b"));
    rig.sh("touch a/a{1..400} b/b{1..400}; mkdir a/d b/d b/e");
    assert_eq!(stat(a.join("a1")).ino(), stat(b.join("b1")).ino());
    for (options, limit) in [("", 1 << 53), ("inode32", 1 << 32)] {
        let mut pool = rig.mount("a:b=hdd", options);
        let numbers = |pool: &Pool| {
            let listed: Vec<_> = fs::read_dir(&pool.root).unwrap().map(|entry| entry.unwrap()).collect();
            listed.iter().for_each(|entry| assert_eq!(entry.ino(), stat(entry.path()).ino()));
            listed.iter().map(|entry| (entry.ino(), entry.path())).collect::<std::collections::BTreeMap<_, _>>()
        };
        let before = numbers(&pool);
        assert!(before.len() == 802 && before.keys().all(|&number| number < limit));
        pool.remount();
        assert_eq!(numbers(&pool), before);
    }
}

#[test]
fn a_directorys_mtime_follows_every_tier() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    rig.sh("mkdir a/d b/d; touch -d 2001-01-01 pool/d");
    assert!(stat(pool.at("d")).mtime() < 1_000_000_000);
    put(b.join("d/new"), "");
    let mtime = stat(b.join("d")).modified().unwrap();
    eventually("the pool shows the slower tier's mtime", || stat(pool.at("d")).modified().unwrap() == mtime);
}

#[test]
fn df_counts_a_shared_filesystem_once() {
    let rig = Rig::new();
    rig.tmpfs("x", "10m");
    rig.tmpfs("y", "30m");
    rig.sh("mkdir x/a x/b");
    let space = rustix::fs::statvfs(&rig.mount("x/a:x/b=hdd:y", "").root).unwrap();
    assert_eq!([space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize], [40 << 20; 2]);
}

#[test]
fn the_mountpoint_may_be_a_tier_and_the_pool_never_enters_itself() {
    let rig = Rig::new();
    put(rig.tier("ssd", "a").join("d/x"), "on a");
    put(rig.path("b/y"), "on b");
    for tiers in ["a:b", "a=hdd:b"] {
        let pool = Pool::mount(&rig.dir, "a", &[tiers, "a"]);
        put(pool.at("d/new"), tiers);
        assert_eq!(
            rig.sh("cat a/d/x a/y; chmod 755 a; ls a; mkdir -p b/loop; mount --bind a b/loop"),
            "on aon bd\ny\n"
        );
        assert_eq!(errno(fs::metadata(pool.at("loop/y"))), Errno::LOOP);
        rig.sh("umount b/loop; rmdir b/loop");
        pool.unmount();
        assert_eq!(text(rig.path("a/d/new")), tiers);
    }
}

#[test]
fn exchange_is_whole_or_refused() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    rig.sh("echo x >b/x; echo y >b/y; echo z >a/z; mkdir {a,b}/{d,e}; touch a/d/1 b/d/2");
    let rename = |from: &str, to: &str, flags| renameat_with(CWD, pool.at(from), CWD, pool.at(to), flags);
    rename("x", "y", RenameFlags::EXCHANGE).unwrap();
    rename("d", "e", RenameFlags::EXCHANGE).unwrap();
    assert_eq!(errno(rename("x", "z", RenameFlags::EXCHANGE)), Errno::XDEV);
    assert_eq!(errno(rename("x", "z", RenameFlags::NOREPLACE)), Errno::EXIST);
    assert_eq!(rig.sh("cat pool/[xyz]; echo pool/[de]/*"), "y\nx\nz\npool/e/1 pool/e/2\n");
}

#[test]
fn an_open_file_outlives_its_name() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    for tier in [a, b] {
        put(tier.join("d/f"), "data");
        let (file, handle) =
            (open_rw(pool.at("d/f")), rustix::fs::open(pool.at("d/f"), OFlags::PATH, Mode::empty()).unwrap());
        fs::rename(pool.at("d"), pool.at("e")).unwrap();
        file.write_all_at(b"D", 0).unwrap();
        assert_eq!(text(pool.at("e/f")), "Data");
        fs::remove_dir_all(pool.at("e")).unwrap();
        assert!(names(&tier).is_empty());
        file.set_len(3).unwrap();
        rustix::fs::fchmod(&file, Mode::RWXU).unwrap();
        assert_eq!((file.metadata().unwrap().nlink(), file.metadata().unwrap().mode()), (0, 0o100700));
        drop(file);
        assert_eq!(text(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&handle))), "Dat");
    }
}

#[test]
fn a_file_with_no_name_can_be_given_one() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    fs::create_dir(b.join("d")).unwrap();
    let file = File::from(rustix::fs::open(pool.at("d"), OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU).unwrap());
    file.write_all_at(b"named late", 0).unwrap();
    assert!(names(pool.at("d")).is_empty());
    rustix::fs::linkat(&file, "", CWD, pool.at("d/f"), AtFlags::EMPTY_PATH).unwrap();
    assert_eq!(
        (text(pool.at("d/f")), stat(pool.at("d/f")).ino()),
        ("named late".into(), file.metadata().unwrap().ino())
    );
}

#[test]
fn a_listing_stays_right_while_the_directory_changes() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    rig.sh("touch a/stays{1..700} b/stays{500..1500} b/goes{1..500}");
    let mut seen = HashSet::new();
    for (count, entry) in fs::read_dir(&pool.root).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().file_name().into_string().unwrap()));
        if (1..=500).contains(&count) {
            fs::remove_file(pool.at(format!("goes{count}"))).unwrap();
            put(pool.at(format!("comes{count}")), "");
        }
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with("stays")).count(), 1500);
    assert_eq!(names(&pool.root).len(), 2000);
}

#[test]
fn work_in_a_directory_goes_on_while_it_is_renamed() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("create=pfrd");
    rig.sh("mkdir -p a/d/sub b/d/sub");
    let dir = File::open(pool.at("d/sub")).unwrap();
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            for name in (0..500).map(|number| number.to_string()) {
                rustix::fs::openat(&dir, &name, OFlags::CREATE | OFlags::WRONLY, Mode::RWXU).unwrap();
                rustix::fs::chmodat(&dir, &name, Mode::RUSR, AtFlags::empty()).unwrap();
            }
        });
        while !worker.is_finished() {
            fs::rename(pool.at("d"), pool.at("e")).and_then(|()| fs::rename(pool.at("e"), pool.at("d"))).unwrap();
        }
    });
    assert_eq!((names(&pool.root).len(), names(pool.at("d/sub")).len()), (1, 500));
}

#[test]
fn names_may_hold_any_bytes_and_trees_be_deeper_than_path_max() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("create=pfrd");
    let odd: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').chain([b'x']).collect();
    let (odd, mut dir) = (OsStr::from_bytes(&odd), File::open(&pool.root).unwrap().into());
    for _ in 0..40 {
        rustix::fs::mkdirat(&dir, odd, Mode::RWXU).unwrap();
        dir = rustix::fs::openat::<_, &std::os::fd::OwnedFd>(&dir, odd, OFlags::RDONLY, Mode::empty()).unwrap();
    }
    let file = File::from(rustix::fs::openat(&dir, "f", OFlags::CREATE | OFlags::WRONLY, Mode::RWXU).unwrap());
    file.write_all_at(b"deep", 0).unwrap();
    drop((file, dir));
    drop_kernel_caches();
    assert_eq!(
        rig.sh("find pool -name f -printf '%d ' -execdir cat {} +; rm -r pool/*; find a b -mindepth 1"),
        "41 deep"
    );
}

#[test]
fn a_filesystem_mounted_inside_a_watched_tier_shows() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    assert_eq!(rig.sh("mkdir b/data; ls pool/data"), "");
    put(rig.tmpfs("b/data", "1m").join("f"), "");
    eventually("its files are listed", || names(pool.at("data")) == ["f"]);
}

#[test]
fn a_directory_that_goes_from_a_server_leaves_its_other_part_listed() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.tmpfs("a", "1m").join("d/f"), "");
    let pool = rig.mount("a:nas", "");
    rig.sh("mkdir nas.server/d; stat nas/d; rmdir nas.server/d");
    assert_eq!(names(pool.at("d")), ["f"]);
}

#[test]
fn copying_a_directory_to_another_tier_leaves_the_mtimes_above_it() {
    let rig = Rig::new();
    let (_pool, _, _) = rig.two_tiers("");
    rig.sh("mkdir -p b/x/y/z; touch -d @1000 a b b/x b/x/y; touch pool/x/y/z/new");
    outlast_ttl();
    assert_eq!(rig.sh("stat -c %Y pool pool/x pool/x/y; ls a/x/y/z"), "1000\n1000\n1000\nnew\n");
}
