//! Changing a pool while it is in use.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::*;

const A: &str = "[[tier]]\npath = 'a'\n";
const B: &str = "[[tier]]\npath = 'b'\nmedia = 'hdd'\n";

#[test]
fn tiers_come_and_go_and_the_cache_is_resized_with_files_open() {
    let rig = Rig::new();
    put(rig.tier("ssd", "a").join("d/x"), "on a");
    put(rig.tier("ssd", "b").join("d/y"), noise(1, 32 * MIB));
    let pool = rig.mount_config(A);
    let x = open_rw(pool.at("d/x"));
    rig.reload(&format!("{A}{B}"));
    assert_eq!(names(pool.at("d")), ["x", "y"]);
    assert!(fs::read(pool.at("d/y")).unwrap() == noise(1, 32 * MIB));
    let (y, resident) = (File::open(pool.at("d/y")).unwrap(), pool.process("VmRSS"));

    rig.reload(&format!("[cache]\nmemory = '4M'\n{A}mode = 'nc'\n{B}"));
    assert!(pool.count(1, "held_bytes") <= 4 << 20 && pool.process("VmRSS") < resident - 20_000);
    put(pool.at("new"), "");
    assert_eq!(names(rig.path("b")), ["d", "new"]);

    rig.reload(&format!("{A}mode = 'ro'"));
    assert_eq!((names(pool.at("d")), errno(File::open(pool.at("d/y")))), (vec!["x".into()], Errno::NOENT));
    assert_eq!([errno(File::create(pool.at("d/x"))), errno(File::create(pool.at("other")))], [Errno::ROFS; 2]);
    // Files that were open before the reload keep their tier and their access.
    x.write_all_at(b"ON", 0).unwrap();
    drop_kernel_pages(&y);
    let mut end = [0; 9];
    y.read_exact_at(&mut end, 32 * MIB as u64 - 9).unwrap();
    assert_eq!((text(rig.path("a/d/x")), &end[..]), ("ON a".into(), &noise(1, 32 * MIB)[32 * MIB - 9..]));
    drop(y);
    eventually("the disk is free", || {
        rustix::mount::unmount(rig.path("b"), rustix::mount::UnmountFlags::empty()).is_ok()
    });
}

#[test]
fn a_bad_new_config_changes_nothing() {
    let rig = Rig::new();
    put(rig.path("a/sub/f"), "");
    let pool = rig.mount_config(A);
    let settings = || {
        (
            pool.status()["cache"].clone(),
            pool.status()["tiers"].as_array().unwrap().len(),
            pool.status()["tiers"][0]["mode"].clone(),
        )
    };
    let before = settings();
    let changed = format!("[cache]\nmemory = '1M'\n{A}mode = 'ro'\n");
    for (config, complaint) in [
        (format!("{changed}timeout = 'soon'"), "`timeout`"),
        (format!("{changed}{B}"), "/b: No such file"),
        (format!("{changed}[[tier]]\npath = 'a/sub'"), "must not overlap"),
        (format!("inode32 = true\n{changed}"), "`inode32` needs an unmount"),
    ] {
        rig.write_config(&config);
        assert_has(&fails(&mut pool.command("reload")), complaint);
        assert_eq!(settings(), before);
    }
}
