//! Setting a pool up, and living on it.

use std::os::unix::net::UnixDatagram;

use rustix::fs::inotify;

use crate::support::*;

/// Runs `script` where the mount helper is installed, and there is an fstab of `lines`.
fn with_fstab(rig: &Rig, lines: &str, script: &str) -> String {
    put(rig.path("fstab"), lines.replace('@', rig.dir.to_str().unwrap()));
    put(rig.path("script"), format!("trap 'umount -ql pool || true' EXIT\n{script}"));
    rig.sh("mkdir -p sbin; for name in mount.tierfs {,u}mount.fuse.tierfs; do ln -sf $TIERFS sbin/$name; done
        unshare --mount bash -euc 'mount -t overlay -o lowerdir=sbin:/sbin/ none /sbin/; source ./script' 2>&1")
}

#[test]
fn fstab_lines_work_through_mount_and_umount() {
    let rig = Rig::new();
    put(rig.path("disk1/one"), "");
    put(rig.path("disk2/two"), "");
    rig.write_config("[[tier]]\npath = 'disk2'\n[[tier]]\npath = 'disk1'");
    put(rig.path("media.INI"), format!("# media\nbranches = {}/disk*\n\ncache.files=off\n", rig.dir.display()));
    let script = "mount -aT fstab; mount -aT fstab; echo pool/*; findmnt -rno FSTYPE pool; umount pool; ls pool";
    for line in [
        "@/disk1:@/disk2 @/pool tierfs memory=1M 0 0",
        "@/disk* @/pool fuse.tierfs defaults 0 0",
        "pool @/pool tierfs config=@/config.toml,nofail",
        "@/disk* @/pool tierfs fsname=media",
        "mergerfs @/pool fuse.tierfs config=@/media.INI",
    ] {
        assert_eq!(with_fstab(&rig, line, script), "pool/one pool/two\nfuse.tierfs\n", "{line}");
    }
    let mergerfs = "@/disk1=NC:@/disk2=RW,1M @/pool fuse.tierfs allow_other,use_ino,cache.files=off,category.create=lus,\
        moveonenospc=true,minfreespace=1G,fsname=media,nofail,x-systemd.after=network.target 0 0";
    let output =
        with_fstab(&rig, mergerfs, "mount -aT fstab; touch pool/new; echo disk*/new; findmnt -rno SOURCE pool");
    for part in ["the nearest, `mfs`", "files never move", "disk2/new\nmedia\n"] {
        assert_has(&output, part);
    }
    let misspelt = with_fstab(&rig, "@/disk1 @/pool tierfs minfreespac=1G", "mount -aT fstab || echo failed");
    assert_has(&misspelt, "did you mean `minfreespace`?\nfailed");
}

#[test]
fn umount_returns_once_the_journal_is_flushed_and_a_cache_disk_must_be_mounted() {
    let rig = Rig::new();
    rig.tier("hdd", "hdd");
    let line = "@/hdd @/pool tierfs write=back,ssd_cache.path=@/cache,ssd_cache.size=8M";
    let script = "mount -aT fstab; head -c 7M /dev/zero >pool/f; umount pool; stat -c %s hdd/f; flock -n cache true";
    assert_eq!(with_fstab(&rig, line, script), "7340032\n");
    for flag in ["-l", "-f"] {
        let stopped = format!(
        "mount -aT fstab; pid=$($TIERFS status --json pool | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p'); kill -STOP $pid
        timeout 120 umount -c {flag} $PWD/pool || echo hung; kill -CONT $pid; ls pool"
    );
        assert_eq!(with_fstab(&rig, line, &stopped), "");
    }
    let unmounted =
        with_fstab(&rig, &format!("none @/cache ext4 noauto\n{line}"), "mount --bind fstab /etc/fstab; ! mount -a");
    assert_has(&unmounted, "cache is in /etc/fstab but not mounted");
}

#[test]
fn systemd_hears_of_readiness_and_ordering_and_syslog_gets_the_log() {
    let rig = Rig::new();
    put(rig.path("a b/f"), "");
    rig.write_config("[[tier]]\npath = 'a b'\n[[tier]]\npath = 'away'\noptional = true");
    let listen = |name: &str| {
        let socket = UnixDatagram::bind(rig.path(name)).unwrap();
        socket.set_read_timeout(Some(WATCHDOG_TIMEOUT)).unwrap();
        move || {
            let mut buffer = [0; 512];
            let len = socket.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..len]).into_owned()
        }
    };
    let (notified, logged) = (listen("notify"), listen("log"));
    rig.sh("NOTIFY_SOCKET=$PWD/notify $TIERFS mount -f >/dev/null 2>&1 &");
    assert_eq!((notified().trim(), rig.path("pool/f").exists()), ("READY=1", true));
    rig.sh("$TIERFS unmount pool; ln -s $TIERFS tierfs-generator; ./tierfs-generator units early late --configs . --fstab none");
    let ordering = format!("[Unit]\nRequiresMountsFor=\"{0}/a b\"\nRequiresMountsFor=\"{0}\"\n", rig.dir.display());
    assert_eq!(text(rig.path("units/tierfs@config.service.d/tiers.conf")), ordering);
    rig.sh("mkdir dev; unshare --mount bash -euc 'mount -t tmpfs none dev; cp -a /dev/{null,urandom,fuse} dev; ln -s $PWD/log dev/log
        mount --bind dev /dev; $TIERFS mount; $TIERFS unmount pool'");
    let line = logged();
    assert!(line.starts_with("<30>tierfs[") && line.contains("mounted"), "{line}");
}

#[test]
fn init_and_calibrate_write_configs_that_mount() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    put(rig.tier("hdd", "hdd").join("Música \"1\"/f"), "kept");
    rig.sh("$TIERFS init ssd hdd/M*/ pool");
    assert_has(&fails(tierfs(&["init", "ssd", "pool"]).current_dir(&rig.dir)), "config.toml: File exists");
    assert_eq!(Pool::mount(&rig.dir, "pool", &[]).status()["tiers"][1]["media"], "hdd");
    let state = || rig.sh("find hdd -mindepth 1 -printf '%p %s %C@\n'");
    let (before, lines) = (state(), rig.sh("$TIERFS calibrate hdd"));
    print!("[{}] ", lines.lines().skip(11).collect::<Vec<_>>().join(", "));
    assert_eq!(
        (state(), rig.mount_config(&lines).status()["tiers"][0]["groups"][0]["cost"].as_f64()),
        (before, Some(1.0))
    );
}

#[test]
fn check_reports_duplicates_a_pending_journal_and_what_stops_a_user() {
    let rig = Rig::new();
    rig.sh("mkdir -p {a,b}/d; touch {a,b}/d/twice a/once; cp $TIERFS tierfs");
    assert_has(&rig.sh("$TIERFS check --duplicates a:b pool"), "is shown: 1\n  d/twice: a, b\n");
    rig.hold_destaging();
    let pool = rig.mount("b=hdd", WRITE_BACK);
    put(pool.at("f"), "pending");
    pool.signal(rustix::process::Signal::KILL);
    assert_has(&rig.sh(&format!("$TIERFS check b pool -o {WRITE_BACK}; umount pool")), "journal is pending");
    for (mode, path, complaint) in [
        (600, "/usr/bin", "/dev/fuse: Permission denied"),
        (666, "/none", "install fuse3"),
        (666, "/usr/bin", "able to write"),
    ] {
        let report = rig.sh(&format!(
            "mkdir -p dev; unshare --mount bash -euc 'mount -t tmpfs none dev; mknod -m {mode} dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
            ! setpriv --reuid 1000 --regid 1000 --clear-groups env PATH={path} ./tierfs check a pool' 2>&1"
        ));
        assert_has(&report, complaint);
        assert_has(&report, "it needs root");
    }
}

#[test]
fn top_fits_a_terminal_and_the_metrics_agree_with_it() {
    let rig = Rig::new();
    // With a fixed throughput, the time saved rounds to 0.0 s however long the reads take.
    let (_pool, _, b) =
        rig.two_tiers(&format!("memory=8M,passthrough=false,sequential_throughput=300MB/s,{WRITE_BACK}"));
    put(b.join("f"), noise(1, 4 * MIB));
    rig.sh("cat pool/f >/dev/null");
    for no_color in ["", "1"] {
        let screen = rig.sh(&format!(
            "tmux() {{ command tmux -u -S tmux{no_color} -f /dev/null \"$@\"; }}; trap 'tmux kill-server' EXIT
            tmux new -d -x 80 -y 24 \"NO_COLOR={no_color} $TIERFS top pool; echo ended \\$?; sleep 600\"
            shows() {{ for _ in $(seq 1200); do tmux capture-pane -p | grep \"$1\" >/dev/null && return; sleep 0.1; done; false; }}
            shows 'b .*random'; tmux capture-pane -pe; tmux send q; shows 'ended 0'"
        ));
        assert_eq!(
            (screen.contains("\x1b[32monline"), screen.contains('\x1b')),
            (no_color.is_empty(), no_color.is_empty())
        );
        assert_has(&screen, "RAM cache: 4 MiB of 8 MiB");
        assert!(no_color.is_empty() || screen.lines().filter(|line| line.ends_with("0.0 s")).count() == 4, "{screen}");
    }
    let metrics = rig.sh("$TIERFS status --prometheus pool");
    assert_has(
        &metrics,
        &format!("tierfs_tier_read_bytes_total{{pool=\"{}\",tier=\"b\"}} 4194304\n", rig.path("pool").display()),
    );
    assert_has(&metrics, "# TYPE tierfs_tier_read_bytes_total counter\n");
}

#[test]
fn the_trash_takes_and_restores_a_file_on_each_tier_with_no_copy() {
    let rig = Rig::new();
    for kind in ["ssd", "hdd", "nas"] {
        rig.tier(kind, kind);
    }
    let _pool = rig.mount("ssd:hdd:nas", "");
    for store in ["ssd", "hdd", "nas.server"] {
        let inodes = rig.sh(&format!(
            "mkdir -p home {store}/d; echo text >{store}/d/{store}; stat -c %i {store}/d/{store}; sleep 1.1
            HOME=$PWD/home gio trash pool/d/{store}; test ! -e pool/d/{store}; stat -c %i {store}/.Trash-0/files/{store}
            HOME=$PWD/home dbus-run-session -- sh -c 'gio trash --restore \"$(gio trash --list | grep -F $PWD/pool | cut -f1)\"'
            stat -c %i {store}/d/{store}"
        ));
        let inodes: Vec<&str> = inodes.lines().collect();
        assert_eq!(inodes, [inodes[0]; 3]);
    }
}

#[test]
fn an_editors_save_raises_events_and_df_and_du_add_up() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("d/f"), "old");
    chmod(b.join("d/f"), 0o640);
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watcher, pool.at("d"), inotify::WatchFlags::CLOSE_WRITE | inotify::WatchFlags::MOVED_TO)
        .unwrap();
    assert_eq!(
        rig.sh("echo new | gio save pool/d/f; cat pool/d/f; stat -c %a pool/d/f; find a b -type f | wc -l"),
        "new\n640\n1\n"
    );
    let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(&watcher, &mut buffer);
    let mut events = std::iter::from_fn(|| {
        reader.next().ok().map(|event| (event.events(), event.file_name().map(|name| name.to_owned())))
    });
    assert!(events.any(|event| event == (inotify::ReadFlags::MOVED_TO, Some(c"f".into()))));

    rig.sh("head -c 3M /dev/zero >a/x; head -c 5M /dev/zero >b/y; ln b/y b/link; truncate -s 1G b/sparse; sync -f a b");
    assert_eq!(rig.sh("du -sm pool"), "9\tpool\n");
    let total = |dirs: &str| rig.sh(&format!("df --total --output=size,used,avail {dirs} | tail -1 | xargs"));
    // The pool gives the last known figures of a tier that is slow to answer.
    eventually("df of the pool is the sum of its tiers", || total("pool") == total("a b"));
}
