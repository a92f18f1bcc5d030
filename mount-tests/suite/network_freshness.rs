//! An open of a file on sshfs asks the server. Only `trust_mtime` lets a size and an mtime stand for the bytes.

use std::fs::{self, File};
use std::io::Read;
use std::thread::sleep;
use std::time::Duration;

use crate::support::*;

/// Mounts the config that `init` writes for an SSD and sshfs, whose server has had these files for a long time.
fn mount_with_old_files(rig: &Rig, files: &[(&str, &[u8])]) -> Pool {
    rig.tier("ssd", "ssd");
    for (name, bytes) in files {
        put(rig.path("nas.server").join(name), bytes);
    }
    rig.sh("touch -d 2020-01-01 nas.server/* nas.server");
    rig.tier("nas", "nas");
    rig.mount_first_config("ssd=ssd nas")
}

/// sshfs keeps attributes for a second.
fn outlast_client_cache() {
    sleep(Duration::from_millis(1300));
}

/// What was fetched ahead of an open counts as fresh for two seconds.
fn outlast_prefetch() {
    sleep(Duration::from_millis(2300));
}

#[test]
fn an_open_sees_what_another_machine_has_appended() {
    let rig = Rig::new();
    let pool = mount_with_old_files(&rig, &[("list", b"milk\n")]);
    assert_eq!(text(pool.at("list")), "milk\n");
    pool.wait_until_idle();
    rig.sh("echo eggs >>nas.server/list");
    outlast_client_cache();
    assert_eq!(text(pool.at("list")), "milk\neggs\n");
}

#[test]
fn a_file_that_is_opened_after_its_replacement_can_be_read_and_mapped_later() {
    let rig = Rig::new();
    let (old, new) = (noise(1, 2_000_000), noise(2, 2_000_001));
    let pool = mount_with_old_files(&rig, &[("read", &old), ("mapped", &old)]);
    for name in ["read", "mapped"] {
        assert!(fs::read(pool.at(name)).unwrap() == old);
    }
    pool.wait_until_idle();
    put(rig.path("new"), &new);
    rig.sh("for name in read mapped; do cp new nas.server/new; mv nas.server/new nas.server/$name; done");
    outlast_client_cache();

    let mut file = File::open(pool.at("read")).unwrap();
    rig.sh("python3 - <<'END'
import mmap, time
with open('pool/mapped', 'rb') as file, open('new', 'rb') as new:
    time.sleep(1.5)
    assert mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)[:] == new.read()
END");
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).unwrap();
    assert!(bytes == new);
}

/// Disk encryption tools and tag editors put the mtime back.
#[test]
fn a_rewrite_that_keeps_the_size_and_the_mtime_shows_also_after_a_restart() {
    let rig = Rig::new();
    let mut pool = mount_with_old_files(&rig, &[("f", &noise(0, MIB))]);
    let rewrite = |version| {
        put(rig.path("nas.server/f"), noise(version, MIB));
        rig.sh("touch -d 2020-01-01 nas.server/f");
    };
    assert!(fs::read(pool.at("f")).unwrap() == noise(0, MIB));
    pool.wait_until_idle();

    rewrite(1);
    outlast_prefetch();
    assert!(fs::read(pool.at("f")).unwrap() == noise(1, MIB), "a new open read old bytes");
    pool.wait_until_idle();

    pool.unmount();
    rig.tier("down", "nas");
    rewrite(2);
    rig.tier("nas", "nas");
    pool.again();
    assert!(fs::read(pool.at("f")).unwrap() == noise(2, MIB), "the SSD cache gave old bytes");
}

#[test]
fn an_unchanged_file_is_read_from_the_server_again_unless_its_mtime_is_trusted() {
    for (key, is_read_again) in [("", true), ("trust_mtime = true", false)] {
        let rig = Rig::new();
        put(rig.path("nas.server/f"), noise(1, MIB));
        rig.sh("touch -d 2020-01-01 nas.server/f");
        rig.tier("lan", "nas");
        let pool = rig.mount_config(&format!("{}{key}\n", network_tier("nas", LONG_TIMEOUT)));
        let received_bytes = || text(rig.path("nas.stats")).trim().parse::<usize>().unwrap();
        assert!(fs::read(pool.at("f")).unwrap() == noise(1, MIB));
        outlast_prefetch();

        let before = received_bytes();
        assert!(fs::read(pool.at("f")).unwrap() == noise(1, MIB));
        let received = received_bytes() - before;
        let expected = if is_read_again { MIB..usize::MAX } else { 0..4096 };
        assert!(expected.contains(&received), "the second read took {received} bytes from the server, with {key:?}");
    }
}

/// sshfs gives a file a new inode number once the kernel has forgotten it, as under memory pressure or at a remount.
#[test]
fn new_inode_numbers_for_unchanged_files_put_no_failure_in_the_log() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.sh("mkdir -p nas.server/d; cd nas.server/d; for n in {1..20}; do echo $n >$n; done; touch -d 2020-01-01 * .");
    rig.tier("nas", "nas");
    rig.write_config(&format!("[[tier]]\npath = 'ssd'\n{}recheck = '5s'\n", network_tier("nas", LONG_TIMEOUT)));
    rig.sh("$TIERFS mount --foreground >log 2>&1 &");
    eventually("the pool is mounted", || rig.path("pool/d").exists());

    rig.sh("ls -l pool/d; mount -i -o remount nas");
    for number in 1..=20 {
        assert_eq!(text(rig.path(format!("pool/d/{number}"))), format!("{number}\n"));
    }
    rig.sh("$TIERFS unmount pool");
    let log = text(rig.path("log"));
    assert!(!log.contains("ESTALE") && !log.contains("failed"), "{log}");
}
