//! A root daemon that serves many users.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, RenameFlags};

use crate::support::*;

#[test]
fn a_supplementary_group_lets_a_user_in_and_nobody_else() {
    let rig = Rig::new();
    let (pool, a, _) = rig.two_tiers("");
    rig.sh("mkdir b/team; chgrp 500 b/team; chmod 2770 b/team");
    as_user(1000, &[500], || put(pool.at("team/sub/f"), "secret"));
    let owner = |path: &str| (stat(a.join(path)).uid(), stat(a.join(path)).gid(), stat(a.join(path)).mode());
    assert_eq!([owner("team/sub"), owner("team/sub/f")], [(1000, 500, 0o42755), (1000, 500, 0o100644)]);
    for _ in ["cached", "not"] {
        as_user(1001, &[], || {
            assert_eq!(
                [errno(fs::read(pool.at("team/sub/f"))), errno(File::create(pool.at("team/g")))],
                [Errno::ACCESS; 2]
            );
        });
        drop_kernel_caches();
    }
}

#[test]
fn acls_and_umasks_work_as_on_the_bare_filesystem() {
    let rig = Rig::new();
    let (pool, _, _) = rig.two_tiers("");
    rig.tier("ssd", "plain");
    rig.sh(
        "for top in b plain; do mkdir -m 777 $top/acl $top/none; setfacl -m d:u:1001:rw,d:g::rwx,d:o::- $top/acl; done",
    );
    let script = "umask 077; for dir in acl none; do touch $dir/f; mkdir $dir/d; mkfifo $dir/p; done; setfacl -m u:1002:r none/f; chmod g+x acl/f; getfacl -R . | grep -v '^$' | sort; stat -c '%n %a %u %g' */*";
    put(rig.path("script"), script);
    let outcome =
        |top: &str| rig.sh(&format!("cd {top}; setpriv --reuid 1000 --regid 1000 --clear-groups bash ../script"));
    assert_eq!(outcome("pool"), outcome("plain"));
    as_user(1001, &[], || put(pool.at("acl/f"), "let in by the ACL"));
    as_user(1002, &[], || {
        assert_eq!((text(pool.at("none/f")), errno(fs::read(pool.at("acl/f")))), (String::new(), Errno::ACCESS))
    });
}

#[test]
fn a_directory_swapped_for_a_symlink_leads_nowhere() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    put(rig.path("outside/f"), "secret");
    for (tier, name) in [(a, "x"), (b, "y")] {
        put(tier.join(name).join("f"), "mine");
        std::os::unix::fs::symlink(rig.path("outside"), tier.join("link")).unwrap();
        let (dir, done) = (File::open(pool.at(name)).unwrap(), AtomicBool::new(false));
        let inside = |name: &str| format!("/proc/self/fd/{}/{name}", std::os::fd::AsRawFd::as_raw_fd(&dir));
        let reads: Vec<String> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    rustix::fs::renameat_with(CWD, tier.join(name), CWD, tier.join("link"), RenameFlags::EXCHANGE)
                        .unwrap();
                }
            });
            let attempt = |number: u32| {
                let _ = fs::write(inside(&number.to_string()), "");
                let _ = rustix::fs::chmod(inside("f"), rustix::fs::Mode::RWXU);
                fs::read_to_string(inside("f")).ok()
            };
            let reads = (0..2000).filter_map(attempt).collect();
            done.store(true, Ordering::Relaxed);
            reads
        });
        assert!(!reads.is_empty() && reads.iter().all(|read| read == "mine"));
    }
    assert_eq!((names(rig.path("outside")), stat(rig.path("outside/f")).mode()), (vec!["f".into()], 0o100644));
}

#[test]
fn a_users_write_clears_setuid_and_capabilities() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    let changes: [fn(&mut File); 4] = [
        |file| file.write_all(b"x").unwrap(),
        |file| file.set_len(1).unwrap(),
        |file| rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, 9000).unwrap(),
        |file| assert_eq!(rustix::fs::copy_file_range(&*file, Some(&mut 0), &*file, Some(&mut 9), 2), Ok(2)),
    ];
    for (tier, name) in [(a, "a"), (b, "b")] {
        for (number, change) in changes.iter().enumerate() {
            let name = format!("{name}{number}");
            put(tier.join(&name), "program");
            chmod(tier.join(&name), 0o6777);
            succeeds(std::process::Command::new("setcap").arg("cap_net_raw=ep").arg(tier.join(&name)));
            as_user(1000, &[], || change(&mut open_rw(pool.at(&name))));
            assert_eq!([stat(tier.join(&name)).mode(), stat(pool.at(&name)).mode()], [0o100777; 2], "{name}");
            assert_eq!(
                errno(rustix::fs::getxattr(tier.join(&name), "security.capability", &mut [0; 64])),
                Errno::NODATA
            );
        }
        put(tier.join(name), "");
        chmod(tier.join(name), 0o4755);
        assert_eq!(as_user(1000, &[], || errno(std::os::unix::fs::chown(pool.at(name), None, None))), Errno::PERM);
        put(pool.at(name), "root's own write");
        assert_eq!(stat(tier.join(name)).mode(), 0o104755);
    }
}

#[test]
fn xattrs_reach_every_copy_of_a_directory_and_trusted_ones_stay_hidden() {
    let rig = Rig::new();
    let (_pool, _, _) = rig.two_tiers("");
    rig.sh("mkdir a/d b/d; touch b/f; for it in d f; do setfattr -n user.k -v v pool/$it; setfattr -n trusted.t -v w pool/$it; done");
    assert_eq!(rig.sh("getfattr --only-values -n user.k a/d b/d b/f pool/d pool/f"), "vvvvv");
    let listed = "getfattr -m - pool/d pool/f | grep '^[ut]' | xargs";
    assert_eq!(rig.sh(listed), "trusted.t user.k trusted.t user.k\n");
    assert_eq!(rig.sh(&format!("setpriv --reuid 1000 {listed}")), "user.k user.k\n");
    assert_eq!(rig.sh("setfattr -x user.k pool/d pool/f; getfattr -d a/d b/d b/f"), "");
}

#[test]
fn the_tools_give_a_user_no_more_than_the_mount_does() {
    let rig = Rig::new();
    put(rig.path("a/private/f"), "");
    chmod(rig.path("a/private"), 0o700);
    let pool = rig.mount_config("[[tier]]\npath = 'a'");
    fs::copy(TIERFS, rig.path("tierfs")).unwrap();
    let user = |arguments: &[&str]| {
        let mut command = std::process::Command::new("setpriv");
        command
            .args(["--reuid=1000", "--regid=1000", "--clear-groups", "./tierfs"])
            .args(arguments)
            .current_dir(&rig.dir);
        command
    };
    assert_has(&succeeds(&mut user(&["status", "pool"])), "online");
    assert_has(&fails(&mut user(&["reload", "pool"])), "permission denied");
    assert_has(&fails(&mut user(&["unmount", "pool"])), "cannot unmount");
    for name in ["pool/private/f", "pool/private/none"] {
        assert_has(&fails(&mut user(&["where", name])), "Permission denied");
    }
    chmod(&pool.root, 0o700);
    assert_has(&fails(&mut user(&["status", "pool"])), "permission denied");
}

#[test]
fn making_a_directory_of_the_same_name_does_not_open_anothers_private_one() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    rig.sh("mkdir -m 1777 {a,b}/tmp; install -dm 700 -o 1000 -g 1000 b/tmp/d; touch b/tmp/d/secret; install -d -o 1001 -g 1001 a/tmp/d");
    as_user(1001, &[], || {
        chmod(pool.at("tmp/d"), 0o777);
        assert_eq!(errno(fs::read(pool.at("tmp/d/secret"))), Errno::ACCESS);
    });
    assert_eq!(stat(b.join("tmp/d")).mode(), 0o40700);
}

#[test]
fn a_new_acl_on_the_top_directory_keeps_its_user_out() {
    let rig = Rig::new();
    let (pool, a, _) = rig.two_tiers("");
    put(a.join("f"), "");
    let is_let_in = |uid| as_user(uid, &[], || fs::metadata(pool.at("f")).is_ok());
    assert!(is_let_in(1001));
    rig.sh("setfacl -m u:1001:- pool");
    assert!(!is_let_in(1001));
    rig.sh("setfacl -b pool");
    assert!(is_let_in(1001));
    rig.sh("setfacl -m u:1001:- a");
    eventually("the outside change shows", || !is_let_in(1001));
}
