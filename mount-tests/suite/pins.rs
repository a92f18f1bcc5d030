//! What a pin means to its owner.

use rustix::io::Errno;

use crate::support::*;

const CONFIG: &str = "[ssd_cache]\npath = 'cache'\nsize = '16M'\n\
                      [[tier]]\npath = 'b'\nmedia = 'hdd'\noptional = true\nmin_free = '0'\n[[tier]]\npath = 'a'";

fn with_pins(rig: &Rig) -> Pool {
    rig.tmpfs("a", "1m");
    rig.tier("ssd", "b");
    rig.sh("mkdir b/music b/docs; echo song >b/music/old; echo draft >b/docs/letter; echo unpinned >b/docs/other");
    let pool = rig.mount_config(CONFIG);
    rig.sh("$TIERFS pin pool/music pool/docs/letter");
    pool
}

fn remount_without_the_disk(rig: &Rig, pool: &mut Pool) {
    pool.unmount();
    rig.tier("down", "b");
    pool.again();
}

#[test]
fn pins_take_in_saves_and_new_files_and_are_current_at_an_unmount() {
    let rig = Rig::new();
    let mut pool = with_pins(&rig);
    rig.sh("cd pool; echo new >music/new; mv docs/letter docs/letter~; echo edited >docs/letter; rm docs/letter~");
    rig.sh("sed -i s/edited/final/ pool/docs/letter");
    remount_without_the_disk(&rig, &mut pool);
    assert_eq!(rig.sh("cd pool; cat music/* docs/*"), "new\nsong\nfinal\n");
    let list: serde_json::Value = serde_json::from_str(&rig.sh("$TIERFS pin --list --json pool")).unwrap();
    let pins: Vec<_> =
        list.as_array().unwrap().iter().map(|pin| (pin["files"].as_u64(), pin["is_ready"].as_bool())).collect();
    assert_eq!(pins, [(Some(1), Some(true)), (Some(2), Some(true))]);
}

#[test]
fn a_pin_ends_with_a_delete_and_hides_no_live_file() {
    let rig = Rig::new();
    let mut pool = with_pins(&rig);
    rig.sh("rm pool/docs/letter");
    remount_without_the_disk(&rig, &mut pool);
    assert_eq!(errno(std::fs::read(pool.at("docs/letter"))), Errno::NOENT);
    assert!(!rig.sh("$TIERFS pin --list pool").contains("letter"));
    put(rig.path("a/music/old"), "live");
    eventually("the live file shows", || text(pool.at("music/old")) == "live");
}

#[test]
fn damaged_pinned_data_is_fetched_again_before_anyone_reads_it() {
    let rig = Rig::new();
    let mut pool = with_pins(&rig);
    pool.unmount();
    rig.sh("at=$(grep -abo song cache/tierfs-pages | cut -d: -f1); printf X | dd of=cache/tierfs-pages bs=1 seek=$at conv=notrunc");
    pool.again();
    eventually("the damage is found", || pool.status()["ssd_cache"]["damaged_segments"] == 1);
    remount_without_the_disk(&rig, &mut pool);
    assert_eq!(text(pool.at("music/old")), "song\n");
}
