//! Creations and unlinks in the write-back journal, and SQLite's rollback journal, which needs both at each commit.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::support::*;

/// Kills the daemon, and has ext4 on `b` lose what it has not committed. The write-back journal loses nothing.
fn cut_power(rig: &Rig, pool: &Pool) {
    assert!(pool.signal(Signal::KILL));
    // This is EXT4_IOC_SHUTDOWN, with NOLOGFLUSH.
    rig.sh(r#"python3 -c 'import fcntl, os; fcntl.ioctl(os.open("b", 0), 0x8004587D, b"\2\0\0\0")'"#);
    rig.tier("down", "b");
    rig.tier("ssd", "b");
    // Recovery tells a power cut from a kill by the boot id in each journal file's header, so that id is changed.
    for name in names(rig.path("cache")).iter().filter(|name| name.starts_with("tierfs-journal-")) {
        let (file, mut header) = (open_rw(rig.path("cache").join(name)), [0; 32]);
        // The kill can come between the creation of a journal file and the write of its header.
        if file.metadata().unwrap().len() < header.len() as u64 {
            continue;
        }
        file.read_exact_at(&mut header, 0).unwrap();
        header[24..].fill(0);
        file.write_all_at(&[&header[..], &twox_hash::XxHash3_64::oneshot(&header).to_le_bytes()].concat(), 0).unwrap();
    }
}

/// A pool that destages, and whose tier commits, only when asked to. Its directory `d` has been synced.
fn with_synced_dir(rig: &Rig) -> Pool {
    rig.hold_destaging();
    put(rig.tier("ssd", "b").join("d/old"), "old");
    rig.sh("chmod 777 b/d; mount -o remount,commit=3600 b");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    rig.sh("touch pool/d/first; rm pool/d/first; sync pool/d");
    pool
}

const CHANGES: &str = "cd pool/d; put() { echo $2 >>$1; sync $1; }
    put old more; rm old; put gone soon; rm gone; put again first; rm again; put again second; : >>empty
    setpriv --reuid 1000 --regid 1001 --clear-groups sh -c 'umask 077; echo theirs >private; sync private'; sync .";

fn assert_changed(rig: &Rig) {
    assert_eq!(rig.sh("cd b/d; grep -r . | sort; ls"), "again:second\nprivate:theirs\nagain\nempty\nprivate\n");
    let private = stat(rig.path("b/d/private"));
    assert_eq!((private.uid(), private.gid(), private.mode() & 0o7777), (1000, 1001, 0o600));
    assert_eq!(rig.set_aside(), [""; 0]);
}

#[test]
fn synced_names_outlast_a_power_cut_and_a_crash_at_each_step_of_recovery() {
    let rig = Rig::new();
    let mut pool = with_synced_dir(&rig);
    rig.sh(CHANGES);
    cut_power(&rig, &pool);
    assert_eq!(names(rig.path("b/d")), ["old"], "the tier was synced, so this shows nothing");
    for step in ["unlinked", "remade", "named", "written", "finished"] {
        assert_has(
            &rig.sh(&format!("! TIERFS_CRASH_AT={step} $TIERFS mount b=hdd pool -o {WRITE_BACK} 2>&1")),
            "SIGKILL",
        );
    }
    pool.again();
    assert_changed(&rig);
    cut_power(&rig, &pool);
    pool.again();
    assert_changed(&rig);
}

#[test]
fn a_save_by_rename_outlasts_a_power_cut() {
    let rig = Rig::new();
    let mut pool = with_synced_dir(&rig);
    rig.sh("cd pool/d; for text in one two; do echo $text >tmp; sync tmp; mv tmp old; sync .; done");
    cut_power(&rig, &pool);
    assert_ne!(text(rig.path("b/d/old")), "two\n");
    pool.again();
    assert_eq!((rig.sh("cd b/d; grep -r ."), rig.set_aside()), ("old:two\n".into(), vec![]));
}

#[test]
fn an_outside_rewrite_just_after_a_save_by_rename_is_not_overwritten() {
    let rig = Rig::new();
    let pool = with_synced_dir(&rig);
    rig.sh("echo saved >pool/d/tmp; sync pool/d/tmp; mv pool/d/tmp pool/d/old; echo out >b/d/old");
    assert_has(&fails(&mut pool.command("flush")), "tierfs rescue");
    assert_eq!(text(rig.path("b/d/old")), "out\n");
}

#[test]
fn names_that_the_journal_lacks_are_synced_on_the_tier() {
    for change in [
        "mkdir x",
        "ln -s old x",
        "mv old x",
        "ln old x",
        "echo >>y; mv y x",
        "echo >>x; chmod 600 x",
        "sleep 0.02; rm ../../b/d/old",
    ] {
        let rig = Rig::new();
        let mut pool = with_synced_dir(&rig);
        rig.sh(&format!("cd pool/d; : >>before; {change}; : >>after; sync ."));
        let before = names(pool.at("d"));
        cut_power(&rig, &pool);
        pool.again();
        assert_eq!((names(rig.path("b/d")), rig.set_aside()), (before, vec![]), "{change}");
    }
}

#[test]
fn recovery_leaves_alone_what_was_done_outside() {
    let rig = Rig::new();
    let mut pool = with_synced_dir(&rig);
    rig.sh(CHANGES);
    cut_power(&rig, &pool);
    rig.sh("sleep 0.02; echo edited >b/d/old; echo other >b/d/again");
    pool.again();
    assert_eq!([text(pool.at("d/old")), text(pool.at("d/again"))], ["edited\n", "other\n"]);
    let mut kept: Vec<String> =
        rig.set_aside().iter().step_by(2).map(|name| text(rig.path("cache").join(name))).collect();
    kept.sort();
    assert_eq!(kept, ["\0\0\0more\n", "second\n"]);

    // With no power cut, a new file that is gone was deleted on purpose.
    rig.sh("rm cache/tierfs-rescued-*; sync pool/d; echo new >pool/d/new");
    assert!(pool.signal(Signal::KILL));
    rig.sh("rm b/d/new");
    pool.again();
    assert_eq!((pool.at("d/new").exists(), rig.set_aside().len()), (false, 2));
}

#[test]
fn an_unlink_that_fails_or_is_cut_short_leaves_the_file_whole_or_gone() {
    let rig = Rig::new();
    let mut pool = with_synced_dir(&rig);
    rig.sh("echo kept >pool/d/f; chattr +a b/d; ! rm pool/d/f 2>/dev/null || exit 1; chattr -a b/d");
    assert!(pool.signal(Signal::KILL));
    rig.sh(&format!("TIERFS_CRASH_AT=unlinking $TIERFS mount b=hdd pool -o {WRITE_BACK}"));
    rig.sh("echo more >>pool/d/old; ! rm pool/d/old 2>/dev/null");
    pool.again();
    assert_eq!(
        (rig.sh("grep -r . b/d"), names(rig.path("b/d")).len(), rig.set_aside()),
        ("b/d/f:kept\n".into(), 1, vec![])
    );
}

#[test]
fn an_unlink_that_recovery_is_refused_leaves_the_file_whole() {
    let rig = Rig::new();
    with_synced_dir(&rig).unmount();
    rig.sh(&format!("chattr +a b/d; TIERFS_CRASH_AT=unlinking $TIERFS mount b=hdd pool -o {WRITE_BACK}"));
    rig.sh("echo more >>pool/d/old; ! rm pool/d/old 2>/dev/null");
    succeeds(&mut rig.mount("b=hdd", WRITE_BACK).command("flush"));
    assert_eq!((text(rig.path("b/d/old")), rig.set_aside()), ("oldmore\n".into(), vec![]));
}

#[test]
fn names_that_a_tier_cannot_take_yet_are_refused_until_it_can() {
    for (forbid, allow, error) in [
        ("mount -o remount,ro b", "mount -o remount,rw b", Errno::ROFS),
        ("chattr +i b/d", "chattr -i b/d", Errno::PERM),
    ] {
        let rig = Rig::new();
        let mut pool = with_synced_dir(&rig);
        rig.sh("cd pool/d; echo more >>old; rm old; echo new >old; echo made >made; sync old made");
        cut_power(&rig, &pool);
        rig.sh(forbid);
        pool.again();
        assert_eq!(names(pool.at("d")), ["old"]);
        for name in ["d/old", "d/made"] {
            assert_eq!(errno(File::open(pool.at(name))), error, "{name}");
        }
        assert_has(&fails(&mut pool.command("flush")), "stays in the journal");
        rig.sh(&format!("{allow}; chmod -R go= pool/d"));
        assert_eq!([text(pool.at("d/made")), text(pool.at("d/old"))], ["made\n", "new\n"]);
        assert_eq!(rig.set_aside(), [""; 0]);
    }
}

#[test]
fn an_unlinked_file_keeps_its_bytes_for_whoever_has_it_open() {
    let rig = Rig::new();
    let pool = with_synced_dir(&rig);
    let file = open_rw(pool.at("d/f"));
    file.write_all_at(b"before", 0).unwrap();
    fs::remove_file(pool.at("d/f")).unwrap();
    put(pool.at("d/f"), "another");
    for (offset, expected) in [(6, "before+"), (7, "before++")] {
        file.write_all_at(b"+", offset).and_then(|()| file.sync_all()).unwrap();
        drop_kernel_pages(&file);
        assert_eq!(
            (std::io::read_to_string(File::open(by_fd(&file)).unwrap()).unwrap(), file.metadata().unwrap().nlink()),
            (expected.into(), 0)
        );
        succeeds(&mut pool.command("flush"));
    }
    assert_eq!((text(rig.path("b/d/f")), rig.set_aside()), ("another".into(), vec![]));
}

fn by_fd(file: &File) -> String {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file))
}

#[test]
fn a_file_that_its_tier_has_no_room_for_can_be_deleted() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.sized_tier("ssd", "b", "8M");
    let pool = rig.mount("b=hdd", WRITE_BACK);
    put(pool.at("f"), noise(1, MIB));
    rig.sh("! cat /dev/zero >b/filler");
    assert_has(&fails(&mut pool.command("flush")), "No space left");
    fs::remove_file(pool.at("f")).unwrap();
    eventually("nothing is pending", || pool.command("flush").output().unwrap().status.success());
    assert_eq!((names(rig.path("b")), rig.set_aside()), (vec!["filler".into()], vec![]));
}

fn inserts(mode: &str, count: usize) -> String {
    let insert = "insert into t values(randomblob(900)); select count(*) from t;";
    format!("(echo 'pragma journal_mode={mode}; create table if not exists t(b);'; seq {count} | sed 's/.*/{insert}/')")
}

/// The count of disk requests grows with elapsed time, so the benchmark bounds it, in its group of write-back requests.
#[test]
fn sqlite_commits_with_a_rollback_journal_seldom_reach_the_disk() {
    let rig = Rig::new();
    rig.tier("hdd", "hdd");
    let pool = rig.mount("hdd", WRITE_BACK);
    for mode in ["delete", "persist", "truncate"] {
        rig.sh(&format!("{} | sqlite3 -bail pool/{mode}.db", inserts(mode, 400)));
        succeeds(&mut pool.command("flush"));
        assert_eq!(
            rig.sh(&format!("sqlite3 hdd/{mode}.db 'pragma integrity_check; select count(*) from t'")),
            "ok\n400\n"
        );
    }
    assert!(pool.descriptors() < 40);
}

#[test]
fn sqlite_keeps_each_commit_through_kills_and_power_cuts() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(1));
    rig.tier("ssd", "b");
    let mut pool = rig.mount("b=hdd", &format!("{WRITE_BACK},ssd_cache.journal_size=2M"));
    rig.sh(&format!("{} | sqlite3 -bail pool/db", inserts("delete", 1)));
    let mut count = 1;
    // A slow machine makes fewer commits before each kill, and so takes more rounds.
    for round in 0.. {
        if round >= 24 && count > 50 {
            break;
        }
        assert!(round < 500, "only {count} commits were made");
        // A commit ends with the unlink of the rollback journal, and SQLite syncs that unlink only with `extra`.
        let sqlite = "stdbuf -oL sqlite3 -bail -cmd 'pragma synchronous=extra' pool/db";
        let (script, dir) = (format!("{} | {sqlite}", inserts("delete", 50_000)), &rig.dir);
        let output = std::thread::scope(|scope| {
            let sqlite =
                scope.spawn(|| std::process::Command::new("bash").args(["-c", &script]).current_dir(dir).output());
            std::thread::sleep(Duration::from_millis(random.u64(100..400)));
            pool.signal(Signal::KILL);
            sqlite.join().unwrap().unwrap().stdout
        });
        if round % 2 == 0 {
            cut_power(&rig, &pool);
        }
        pool.again();
        let acknowledged =
            String::from_utf8(output).unwrap().lines().last().and_then(|line| line.parse().ok()).unwrap_or(count);
        let report = rig.sh("sqlite3 pool/db 'pragma integrity_check; select count(*) from t'");
        count = report.strip_prefix("ok\n").unwrap_or(&report).trim().parse().unwrap();
        assert!((acknowledged..=acknowledged + 1).contains(&count), "round {round}: {count}, {acknowledged}");
        assert!(
            rig.set_aside().is_empty(),
            "round {round}: {}",
            rig.sh("head cache/tierfs-rescued-*.txt; ls -l b cache")
        );
    }
}
