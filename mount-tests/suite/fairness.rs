//! One user's open files, open directories and walks must leave the pool usable for the rest.

use std::fs::{self, File};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::*;

#[test]
fn handles_on_one_directory_share_its_listing() {
    let rig = Rig::new();
    let tier = rig.tmpfs("a", "64M");
    (0..10_000).for_each(|number| drop(File::create(tier.join(number.to_string())).unwrap()));
    let pool = rig.mount("a=ssd", "");
    let open = |_| {
        let mut dir = fs::read_dir(&pool.root).unwrap();
        dir.next().unwrap().unwrap();
        dir
    };
    let (_first, before) = (open(0), pool.process("VmRSS"));
    let mut handles: Vec<_> = (0..100).map(open).collect();
    let growth = pool.process("VmRSS").saturating_sub(before);
    assert!(growth < 20 << 10, "the daemon has grown by {growth} KiB");
    assert_eq!(handles.pop().unwrap().count(), 9999);
}

#[test]
fn a_user_who_opens_all_they_can_leaves_descriptors_for_others() {
    let rig = Rig::new();
    put(rig.path("a/f"), "f");
    put(rig.path("a/other"), "other");
    let pool = rig.mount("a=ssd", "");
    prlimit(Pid::from_raw(pool.pid), Resource::Nofile, Rlimit { current: Some(512), maximum: Some(512) }).unwrap();
    let (held, refusal) = as_user(1000, &[], || {
        let held: Vec<File> = std::iter::from_fn(|| File::open(pool.at("f")).ok()).take(600).collect();
        (held, errno(File::open(pool.at("f"))))
    });
    assert!(held.len() > 200 && refusal == Errno::NFILE, "{} files, then {refusal}", held.len());
    assert_eq!(as_user(1001, &[], || (text(pool.at("other")), names(&pool.root).len())), ("other".into(), 2));
    drop(held);
    eventually("the user can open files again", || as_user(1000, &[], || File::open(pool.at("f")).is_ok()));
}

#[test]
fn pruning_bounds_directories_and_files_and_detaches_no_mount() {
    let rig = Rig::new();
    let tier = rig.tmpfs("a", "1G");
    rig.sh("mkdir a/cwd; touch a/{target,source} elsewhere; echo over >over");
    for dir in (0..14_000).map(|number| tier.join(number.to_string())) {
        (0..4).for_each(|number| fs::create_dir_all(dir.join(format!("d{number}"))).unwrap());
        (0..16).for_each(|number| drop(File::create(dir.join(number.to_string())).unwrap()));
    }
    let pool = rig.mount("a=ssd", "");
    rig.sh("mount --bind over pool/target; mount --bind pool/source elsewhere");
    let cwd = rig.sh("cd pool/cwd; find .. -mindepth 1 -maxdepth 1 -name '[0-9]*' -exec ls {} + >/dev/null; /bin/pwd");
    assert_eq!((cwd.trim(), text(pool.at("target"))), (pool.at("cwd").to_str().unwrap(), "over\n".into()));
    assert!(!text("/proc/self/mountinfo").contains("/source//deleted"));
    // Of 224,000 files and 70,000 directories. Before Linux 6.18, the directories stay.
    let bound = if text("/proc/kallsyms").contains("fuse_try_prune") { 255_000 } else { 275_000 };
    eventually("the nodes are within their bounds", || pool.status()["nodes"].as_u64().unwrap() < bound);
}
