//! The command line, as a user meets it.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn media_are_detected_and_can_be_overridden() {
    let rig = Rig::new();
    for kind in ["ssd", "hdd", "nas"] {
        rig.tier(kind, kind);
    }
    let media = |tiers: &str| {
        [0, 1, 2].map({
            let status = rig.mount(tiers, "").status();
            move |tier| status["tiers"][tier]["media"].as_str().unwrap().to_owned()
        })
    };
    assert_eq!(media("ssd:hdd:nas"), ["ssd", "hdd", "network"]);
    assert_eq!(media("ssd=network:hdd=ssd:nas=hdd"), ["network", "ssd", "hdd"]);
    assert_has(&rig.sh("$TIERFS check ssd:hdd:nas pool"), "which rotates");
}

#[test]
fn a_mistake_gets_one_line_and_leaves_no_mount() {
    let rig = Rig::new();
    put(rig.path("a/sub/f"), "");
    put(rig.path("b/f"), "");
    rig.write_config("[cache]\nmemroy = '1G'\n[[tier]]\npath = 'a'");
    let cases: [(&[&str], &str); 10] = [
        (&["--config", "config.toml"], "line 3: `memroy`: not a key here; did you mean `memory`?"),
        (&["--config", "none.toml"], "none.toml: cannot read the config"),
        (&["a:gone", "pool"], "/gone: No such file or directory"),
        (&["a:b/f", "pool"], "/b/f: Not a directory"),
        (&["a", "nowhere"], "/nowhere: no such directory"),
        (&["a", "b/f"], "/b/f: not a directory"),
        (&["a", "pool", "-o", "policy=best"], "`policy`: \"best\" is not one of"),
        (&["a:a/sub", "pool"], "tiers must not overlap"),
        (&["a", "a/sub"], "would contain itself"),
        (&["a/sub", "a"], "lies inside the mountpoint"),
    ];
    for (arguments, complaint) in cases {
        for command in ["mount", "check"] {
            assert_has(&fails(tierfs(&[command]).args(arguments).current_dir(&rig.dir)), complaint);
            assert!(rig.mounts().is_empty());
        }
    }
    assert_has(&fails(tierfs(&["status"]).arg(&rig.dir)), "is not the mountpoint of a tierfs pool");
    assert_has(&fails(tierfs(&["where"]).arg(rig.path("b/f"))), "is not in a tierfs pool");
}

#[test]
fn a_busy_mountpoint_is_refused_and_so_is_unmounting_a_busy_pool() {
    let rig = Rig::new();
    put(rig.path("a/f"), "kept");
    let pool = rig.mount("a", "");
    assert_has(&fails(tierfs(&["mount", "a", "pool"]).current_dir(&rig.dir)), "/pool: busy");
    assert_eq!(rig.mounts().len(), 1);
    let open = open_rw(pool.at("f"));
    assert_has(&fails(&mut pool.command("unmount")), "it is busy");
    succeeds(pool.command("unmount").arg("--lazy"));
    assert!(rig.mounts().is_empty());
    assert_eq!(std::io::read_to_string(open).unwrap(), "kept");
}

#[test]
fn signals_unmount_even_with_a_file_open() {
    let rig = Rig::new();
    put(rig.path("a/f"), "");
    for signal in [Signal::INT, Signal::TERM] {
        let mut daemon = tierfs(&["mount", "--foreground", "a", "pool"]);
        let mut daemon = daemon.current_dir(&rig.dir).stderr(Stdio::null()).spawn().unwrap();
        eventually("the pool is mounted", || rig.path("pool/f").exists());
        let _open = (signal == Signal::TERM).then(|| open_rw(rig.path("pool/f")));
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        assert!(daemon.wait().unwrap().success());
        assert!(rig.mounts().is_empty());
    }
}

#[test]
fn a_failed_call_is_logged_with_its_path_and_its_tier() {
    let rig = Rig::new();
    put(rig.tier("ssd", "disk").join("f"), "here");
    let mut daemon = tierfs(&["mount", "--foreground", "disk=hdd", "pool"]);
    let log = std::fs::File::create(rig.path("log")).unwrap();
    let mut daemon = daemon.current_dir(&rig.dir).stderr(log).spawn().unwrap();
    eventually("the pool is mounted", || rig.path("pool/f").exists());
    let mut file = open_rw(rig.path("pool/f"));
    // This is EXT4_IOC_SHUTDOWN, after which every call on the disk fails.
    rig.sh(r#"python3 -c 'import fcntl, os; fcntl.ioctl(os.open("disk", 0), 0x8004587D, b"\2\0\0\0")'"#);
    assert_eq!(errno(std::io::Write::write(&mut file, b"x")), rustix::io::Errno::IO);
    kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
    daemon.wait().unwrap();
    let log = text(rig.path("log"));
    assert!(
        log.lines().any(|line| ["write", "/f", "tier disk", "EIO"].iter().all(|part| line.contains(part))),
        "{log}"
    );
}

#[test]
fn a_daemon_that_is_slow_to_end_leaves_the_next_pool_alone() {
    let rig = Rig::new();
    put(rig.path("a/f"), "here");
    let old = rig.mount("a", "");
    kill_process(Pid::from_raw(old.pid).unwrap(), Signal::STOP).unwrap();
    rustix::mount::unmount(&old.root, rustix::mount::UnmountFlags::DETACH).unwrap();
    // The new mount gets the device number that the old mount has just freed.
    let new = rig.mount("a", "");
    assert!(old.signal(Signal::CONT));
    assert_eq!(text(new.at("f")), "here");
}

#[test]
fn after_a_kill_the_writes_are_there_and_the_next_mount_clears_up() {
    use std::io::Write;
    let rig = Rig::new();
    let b = rig.tmpfs("b", "64m");
    let mut pool = rig.mount("b=hdd", "");
    let (mut file, bytes) = (open_rw(pool.at("f")), noise(1, 3 * MIB + 5));
    file.write_all(&bytes).unwrap();
    assert!(pool.signal(Signal::KILL));
    assert!(std::fs::read(b.join("f")).unwrap() == bytes);
    assert_has(&fails(&mut pool.command("status")), "has died");
    pool.again();
    assert_eq!((stat(pool.at("f")).size(), rig.mounts().len()), (bytes.len() as u64, 2));
}

#[test]
fn an_ordinary_user_mounts_through_fusermount() {
    let rig = Rig::new();
    // In its own mount namespace, the user gets a /dev/fuse that anyone may open, as on a desktop.
    let output = rig.sh(r#"mkdir a b; echo old >b/old; cp "$TIERFS" tierfs; chown -R nobody a b pool
        unshare --mount bash -euc '
            mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
            setpriv --reuid nobody --regid nogroup --clear-groups bash -euc "
                ./tierfs mount a=ssd:b=hdd pool; trap \"fusermount3 -uqz pool || true\" EXIT
                echo new >pool/new; cat pool/old pool/new; ./tierfs status pool
                ./tierfs unmount pool; ls pool | wc -l"'
        stat -c %U a/new"#);
    assert!(output.starts_with("old\nnew\n") && output.ends_with("0\nnobody\n"), "{output}");
    assert!(!output.contains("passthrough"), "{output}");
}

#[test]
fn status_and_where_tell_what_is_cached_and_print_no_escapes() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("memory=16M");
    let name = "x\x1b[2Jy";
    put(a.join(name), "first");
    put(b.join(name), "second");
    put(b.join("big"), noise(1, MIB));
    rig.sh("for pass in 1 2; do dd if=pool/big of=/dev/null bs=64k iflag=direct status=none; done");
    assert_eq!((pool.count(1, "held_bytes"), pool.count(1, "hits") + pool.count(1, "misses")), (MIB as u64, 512));
    assert!(pool.count(1, "prefetch_used") > 128);
    assert!(pool.status()["tiers"][1]["groups"][0]["saved_seconds"].as_f64().unwrap() > 0.0);
    assert_has(&succeeds(&mut pool.command("status")), "1 MiB of 16 MiB cached");
    let located = succeeds(tierfs(&["where"]).arg(pool.at(name)).arg(pool.at("big")));
    for part in [r"/a/x\u{1b}[2Jy", r"/b/x\u{1b}[2Jy  duplicate", "1 MiB of 1 MiB in RAM"] {
        assert_has(&located, part);
    }
    assert!(!(located + &fails(tierfs(&["where"]).arg(pool.at("gone\x1b[2J")))).contains('\x1b'));
}

#[test]
fn the_demo_compares_the_policies_and_cleans_up() {
    let rig = Rig::new();
    let before = names(&rig.dir);
    let report = succeeds(tierfs(&["demo", "--once"]).env("TMPDIR", &rig.dir));
    for part in ["SIMULATED", "lru", "cost", "cold", "warm", "with prefetch across files"] {
        assert_has(&report, part);
    }
    let mut demo = tierfs(&["demo"]).env("TMPDIR", &rig.dir).stdout(Stdio::piped()).spawn().unwrap();
    assert!(BufReader::new(demo.stdout.take().unwrap()).lines().any(|line| line.unwrap().starts_with("Ctrl-C")));
    let shown = names(&rig.mounts()[0]);
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    assert_eq!(shown, ["music.bin", "notes", "photos.bin", "scan.bin"]);
    assert_eq!((names(&rig.dir), rig.mounts()), (before, vec![]));
}
