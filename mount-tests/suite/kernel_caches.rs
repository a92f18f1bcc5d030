//! What the kernel keeps of a quiet tree, and that it hears of each change outside the pool.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Lists the pool as `find` would, with all that `stat` shows but the access time.
const DESCRIBE: &str =
    "describe() { (cd $1; find top -type d -printf '%p %m\\n' -o -printf '%p %y %m %U %n %s %T@ %l\\n' | sort); }";

/// Uses the whole tree once it is quiet, and waits for the daemon to watch it.
fn let_the_kernel_keep(rig: &Rig) {
    for _ in 0..2 {
        outlast_ttl();
        rig.sh("ls -lR pool >/dev/null; find pool -type f -exec cat {} + >/dev/null");
    }
    outlast_ttl();
}

/// Whether `script`, started in `dir`, ends with no request to the daemon.
fn needs_no_request(pool: &Pool, dir: &str, script: &str) -> bool {
    let (dir, daemon) = (File::open(pool.at(dir)).unwrap(), Pid::from_raw(pool.pid).unwrap());
    kill_process(daemon, Signal::STOP).unwrap();
    let status = Command::new("timeout").args(["-s", "KILL", "20", "sh", "-ec", script]).stdin(dir).status();
    kill_process(daemon, Signal::CONT).unwrap();
    status.unwrap().success()
}

fn watch_count(pool: &Pool) -> usize {
    let infos = std::fs::read_dir(format!("/proc/{}/fdinfo", pool.pid)).unwrap().flatten();
    infos.map(|info| std::fs::read_to_string(info.path()).unwrap_or_default().matches("inotify wd:").count()).sum()
}

#[test]
fn a_file_that_was_read_is_known_without_the_daemon() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    put(a.join("d/e/small"), "small");
    put(b.join("d/e/other"), "other");
    // Other tests empty the kernel's caches.
    eventually("a stat needs no request", || {
        let_the_kernel_keep(&rig);
        assert_eq!(text(pool.at("d/e/small")), "small");
        needs_no_request(&pool, "d", "stat -c %s /dev/stdin/e/small /dev/stdin/e/other >/dev/null")
    });
}

#[test]
fn outside_changes_of_every_kind_show_in_a_busy_pool() {
    let changes = [
        "echo more >>top/d/grown; truncate -s 1 top/d/cut; chmod 600 top/d/mode; chown 7 top/d/owner",
        "touch -d 2001-01-01 top/d/time; rm top/d/gone; mv top/d/old top/d/new; ln -sfn elsewhere top/d/link",
        "echo other >spare; mv spare top/d/replaced; ln top/d/linked unseen/link; echo more >>unseen/link",
        "mv top/moved top/d/moved; mv top/swapped spare; mkdir top/swapped; echo longer >top/swapped/f; chmod 700 top/d",
    ];
    for tier in ["a", "b"] {
        let rig = Rig::new();
        let (pool, ..) = rig.two_tiers("");
        rig.sh(&format!(
            "mkdir -p {tier}/top/{{d,moved,swapped}}; cd {tier}/top; ln -s there d/link
             for f in d/{{grown,cut,mode,owner,time,gone,old,replaced,linked}} {{moved,swapped}}/f; do echo old >$f; done"
        ));
        let_the_kernel_keep(&rig);
        rig.sh(&format!("mkdir {tier}/unseen"));
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) && std::fs::write(pool.at("top/.busy"), "").is_ok() {
                    let _ = Command::new("ls").arg("-lR").arg(pool.at("top")).output();
                }
            });
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                for change in changes {
                    rig.sh(&format!("cd {tier}; {change}"));
                    eventually(change, || {
                        let lines =
                            |dir: &str| rig.sh(&format!("{DESCRIBE}; describe {dir} 2>&1 | grep -v busy || true"));
                        lines("pool") == lines(tier)
                    });
                }
            }));
            is_done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        eventually("old names are gone", || !pool.at("top/d/gone").exists() && !pool.at("top/moved/f").exists());
    }
}

#[test]
fn a_directorys_mtime_follows_its_tier_also_beside_a_file_that_is_written() {
    let rig = Rig::new();
    let _pool = rig.two_tiers("");
    rig.sh("mkdir a/d b/e; touch a/d/f b/e/f");
    for (time, before) in [(1000, ""), (2000, "echo x | tee -a a/d/f b/e/f; sleep 0.1;")] {
        let_the_kernel_keep(&rig);
        rig.sh(&format!("{before} touch -m -d @{time} a/d b/e"));
        eventually("both show the time", || rig.sh("stat -c %Y pool/d pool/e") == format!("{time}\n{time}\n"));
    }
}

#[test]
fn a_kept_listing_of_a_moved_directory_has_its_new_parent() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("recheck=never");
    rig.sh("mkdir -p a/x/s a/y");
    let_the_kernel_keep(&rig);
    rig.sh("mv pool/x/s pool/y");
    eventually("`..` is the new parent", || {
        let mut entries = rustix::fs::Dir::read_from(File::open(pool.at("y/s")).unwrap()).unwrap().flatten();
        entries.any(|entry| entry.file_name() == c".." && entry.ino() == stat(pool.at("y")).ino())
    });
}

#[test]
fn an_open_and_a_listing_see_an_outside_change_at_once() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    rig.sh("mkdir -p a/d; cd a/d; for f in rewritten replaced gone; do echo old >$f; done; ln -s replaced link");
    let_the_kernel_keep(&rig);
    assert!(!pool.at("d/new").exists());
    put(b.join("d/new"), "");
    assert!(pool.at("d/new").exists());
    assert_eq!(names(pool.at("d")), ["gone", "link", "new", "replaced", "rewritten"]);
    put(a.join("d/rewritten"), "new\n");
    assert_eq!(text(pool.at("d/rewritten")), "new\n");
    rig.sh("cd a/d; echo other >x; mv x replaced; rm gone; ln -sfn rewritten link");
    assert_eq!([text(pool.at("d/replaced")), text(pool.at("d/link"))], ["other\n", "new\n"]);
    assert_eq!(errno(File::open(pool.at("d/gone"))), Errno::NOENT);
}

#[test]
fn a_name_follows_an_earlier_tier_and_a_rotation_while_its_file_is_open() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    put(b.join("d/e/hidden"), "b");
    put(a.join("log"), "old");
    let_the_kernel_keep(&rig);
    let log = File::open(pool.at("log")).unwrap();
    put(a.join("d/e/hidden"), "on a");
    rig.sh("mv a/log a/log.1; echo -n rotated >a/log");
    eventually("both names lead on", || (stat(pool.at("d/e/hidden")).len(), stat(pool.at("log")).len()) == (4, 7));
    assert_eq!(log.metadata().unwrap().len(), 3);
}

#[test]
fn a_write_through_a_mapping_shows_once_its_file_is_closed() {
    let rig = Rig::new();
    let (_pool, a, _) = rig.two_tiers("");
    put(a.join("f"), "aaaa");
    // Only a page's first store moves the file's times.
    rig.sh("python3 - <<'END'
import mmap, os, time
def reads(wanted):
    return open('pool/f', 'rb').read() == wanted
with open('a/f', 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapping:
    mapping[:1] = b'b'
    for _ in range(3):
        time.sleep(1.1)
        assert os.stat('pool/f') and reads(b'baaa')
    held = os.open('pool/f', os.O_RDONLY)
    mapping[1:2] = b'c'
assert any(os.pread(held, 4, 0) == b'bcaa' or time.sleep(0.05) for _ in range(2000))
assert reads(b'bcaa')
END");
}

#[test]
fn a_mapping_that_outlasts_its_descriptor_shares_its_pages_with_later_opens() {
    for tiers in ["a=ssd", "a=hdd"] {
        let rig = Rig::new();
        rig.tier("ssd", "a");
        let _pool = rig.mount(tiers, "");
        // Python's own `mmap` would keep the file open.
        rig.sh("python3 - <<'END'
import ctypes, os, time
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
def mapping(name, flags):
    fd = os.open(name, flags)
    address = libc.mmap(None, 4096, 3 if flags & os.O_RDWR else 1, 1, fd, 0)
    os.close(fd)
    return (ctypes.c_char * 4096).from_address(address)
for name, first_flags in ('pool/written', os.O_RDWR), ('pool/read', os.O_RDONLY):
    with open(name, 'w+b', 0) as creator:
        creator.truncate(4096)
        first = mapping(name, first_flags)
    time.sleep(2.2)
    os.stat(name)
    reader = os.open(name, os.O_RDONLY)
    second = mapping(name, os.O_RDWR)
    second[1] = b'2'
    (first if first_flags else second)[0] = b'1'
    assert first[:2] == second[:2] == os.pread(reader, 2, 0) == b'12', name
END");
    }
}

#[test]
fn a_file_that_the_kernel_has_written_to_an_hdd_is_cached_again_once_it_is_closed() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    let pool = rig.mount("a=hdd", "");
    open_rw(pool.at("f")).write_all_at(&noise(1, MIB), 0).unwrap();
    eventually("a read fills the cache", || {
        assert!(std::fs::read(pool.at("f")).unwrap() == noise(1, MIB));
        pool.count(0, "held_bytes") > 0
    });
}

#[test]
fn expiring_a_name_leaves_a_mount_on_it() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("");
    rig.sh("mkdir -p a/d/point; echo old >a/d/f");
    let_the_kernel_keep(&rig);
    put(rig.tmpfs("pool/d/point", "1M").join("inside"), "inside");
    // A mount inside a tier revokes every grant.
    rig.sh("mkdir b/d; echo new >b/d/new; mount -t tmpfs none b/d; mv a/d/f a/d/g");
    eventually("the old name is gone", || !pool.at("d/f").exists());
    outlast_ttl();
    assert_eq!(text(pool.at("d/point/inside")), "inside");
    rig.sh("umount b/d");
}

#[test]
fn a_mount_inside_a_tier_hides_what_the_kernel_has_kept() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("");
    rig.sh("mkdir a/d; touch a/d/f");
    let_the_kernel_keep(&rig);
    rig.tmpfs("a/d", "1M");
    eventually("the covered file is gone", || !pool.at("d/f").exists());
    rig.sh("umount a/d");
    eventually("the file is back", || pool.at("d/f").exists());
}

#[test]
fn the_watches_go_with_the_files_that_the_kernel_forgets() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("");
    rig.sh("mkdir a/d; touch a/d/{1..200}");
    eventually("each file is watched", || {
        let_the_kernel_keep(&rig);
        watch_count(&pool) > 200
    });
    rig.sh("rm -r pool/d");
    eventually("no file is watched", || watch_count(&pool) < 10);
}

#[test]
fn with_recheck_never_a_listing_and_an_absence_need_no_request_and_changes_still_act_on_the_tiers() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("recheck=never");
    rig.sh("mkdir -p a/d/e; touch a/d/e/{1..500}; ln -s 1 a/d/e/link");
    let script = "ls /dev/stdin/e >/dev/null; test -e /dev/stdin/e/link; test ! -e /dev/stdin/new";
    eventually("the script needs no request", || {
        let_the_kernel_keep(&rig);
        succeeds(Command::new("sh").args(["-ec", script]).stdin(File::open(pool.at("d")).unwrap()));
        rig.sh("stat pool/d pool/d/e");
        needs_no_request(&pool, "d", script)
    });
    put(b.join("d/new"), "theirs");
    rig.sh("echo -n ' and ours' >>pool/d/new; rm pool/d/e/{2..500}; mv pool/d/e/1 pool/d/e/one");
    assert_eq!((text(b.join("d/new")), a.join("d/new").exists()), ("theirs and ours".into(), false));
    assert_eq!(names(pool.at("d/e")), ["link", "one"]);
}

#[test]
fn a_file_that_the_kernel_writes_to_an_hdd_by_itself_is_never_read_stale() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("f"), noise(1, MIB));
    assert!(std::fs::read(pool.at("f")).unwrap() == noise(1, MIB));
    eventually("the reader's close has arrived", || {
        let is_the_file = |fd: std::fs::DirEntry| fd.path().read_link().is_ok_and(|path| path == b.join("f"));
        !std::fs::read_dir(format!("/proc/{}/fd", pool.pid)).unwrap().flatten().any(is_the_file)
    });
    let (writer, daemon) = (File::create(pool.at("f")).unwrap(), pool.pid);
    let written = || text(format!("/proc/{daemon}/io")).lines().nth(1).unwrap()[7..].parse::<usize>().unwrap();
    let before = written();
    writer.write_all_at(&noise(2, 2 * MIB), 0).unwrap();
    assert!(written() - before < MIB, "the write went through the daemon");
    assert!(std::fs::read(pool.at("f")).unwrap() == noise(2, 2 * MIB));
    writer.write_all_at(&noise(3, 2 * MIB), 0).unwrap();
    drop(writer);
    assert!(std::fs::read(pool.at("f")).unwrap() == noise(3, 2 * MIB));
    assert_eq!(stat(pool.at("f")).size(), 2 * MIB as u64);
}

#[test]
fn no_thread_keeps_the_idle_policy_or_one_core_after_a_burst() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("");
    rig.sh("mkdir pool/d; cd pool/d; seq 3000 | xargs touch");
    until_scheduled_alike(&rig, &pool);
}

#[test]
fn no_worker_keeps_the_batch_policy_or_fewer_cores_after_a_walk() {
    let rig = Rig::new();
    let disk = rig.tier("ssd", "disk");
    (0..2000).for_each(|number| put(disk.join(format!("{}/{number}", number / 20)), "text"));
    outlast_ttl();
    let mut pool = rig.mount("disk=hdd", "index,recheck=never,ssd_cache.path=cache,ssd_cache.size=64M");
    rig.sh("$TIERFS warm pool");
    pool.remount();
    rig.sh("! grep -r no-such-text pool");
    assert!(pool.status()["tiers"][0]["files_ahead"]["used"].as_u64().unwrap() > 0);
    until_scheduled_alike(&rig, &pool);
    // The workers must have changed back, and not merely have ended.
    rig.sh(&format!("grep -q ^tier- /proc/{}/task/*/comm", pool.pid));
}

#[test]
fn cores_that_are_taken_from_the_daemon_during_a_burst_stay_taken() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    for _ in 0..3 {
        let pool = rig.mount("a", "");
        let burst = "timeout 0.6 python3 -c 'import os\nwhile True: os.close(os.open(\"pool/f\", os.O_RDONLY))'";
        rig.sh(&format!(": >pool/f; {burst} & sleep 0.3; taskset -apc 0 {}; wait", pool.pid));
        until_scheduled_alike(&rig, &pool);
        pool.unmount();
    }
}

fn until_scheduled_alike(rig: &Rig, pool: &Pool) {
    let tasks = format!("/proc/{}/task", pool.pid);
    eventually("all threads are scheduled alike", || {
        let ways = format!("for t in {tasks}/*; do echo $(cut -d' ' -f41 $t/stat; grep Cpus_allowed: $t/status); done");
        rig.sh(&format!("{ways} | sort -u")).lines().count() == 1
    });
}

#[test]
fn a_label_shows_on_a_file_that_was_known_to_have_none() {
    let rig = Rig::new();
    let (pool, a, _) = rig.two_tiers("");
    ["inside", "outside"].iter().for_each(|name| put(a.join(name), ""));
    let_the_kernel_keep(&rig);
    let (name, flags) = ("security.selinux", rustix::fs::XattrFlags::empty());
    let has_label = |file: &str| rustix::fs::getxattr(pool.at(file), name, &mut [0; 64][..]).is_ok();
    assert!(!has_label("inside") && !has_label("outside"));
    rustix::fs::setxattr(pool.at("inside"), name, b"label", flags).unwrap();
    assert!(has_label("inside"));
    rustix::fs::setxattr(a.join("outside"), name, b"label", flags).unwrap();
    eventually("the label shows", || has_label("outside"));
}
