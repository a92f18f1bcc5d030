//! `tierfs init`

use crate::support::*;

#[test]
fn init_turns_on_what_suits_each_medium_and_the_config_mounts() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.tier("ssd", "hdd");
    rig.sized_tier("share", "nas", "1");
    rig.sh("$TIERFS init ssd=ssd hdd=hdd nas pool");
    let pool = Pool::mount(&rig.dir, "pool", &[]);
    let (status, config) = (pool.status(), text(rig.path("config.toml")));
    let free = rustix::fs::statvfs(rig.path("ssd")).map(|space| space.f_bavail * space.f_frsize).unwrap();
    assert!((free / 5..free / 3).contains(&status["ssd_cache"]["size_bytes"].as_u64().unwrap()), "{config}");
    assert_eq!([0, 1, 2].map(|tier| status["tiers"][tier]["index"].is_object()), [false, true, false]);
    assert!(status["journal"].is_null());
    let (_, nas) = config.split_once("name = \"nas\"").unwrap();
    assert!(!nas.contains("recheck") && nas.contains("optional = true") && nas.contains("# trust_mtime"), "{config}");
    assert_eq!(
        rig.sh("touch pool/{a.mkv,b.txt}; ls -A pool hdd/*.mkv ssd/*.txt | xargs"),
        "hdd/a.mkv ssd/b.txt pool: a.mkv b.txt\n"
    );
}

#[test]
fn init_lists_the_disks_and_shares_with_a_command_that_works() {
    let rig = Rig::new();
    rig.tier("ssd", "disk");
    rig.sized_tier("share", "nas", "1");
    let script = "mount -t tmpfs none /mnt; mkdir /mnt/{my\\ disk,nas}; mount --bind disk /mnt/my\\ disk; mount --bind nas /mnt/nas
        $TIERFS init | tee list; eval $(sed -n 's/^  tierfs /$TIERFS /p' list)";
    put(rig.path("script"), script);
    let output = rig.sh("unshare --mount bash -euo pipefail script");
    assert_has(&output, "'/mnt/my disk'");
    assert_has(&output, "fuse.sshfs");
    assert_has(&text(rig.path("config.toml")), "path = \"/mnt/my disk\"");
}

#[test]
fn init_offers_to_measure_a_disk_whose_flag_is_in_doubt() {
    let rig = Rig::new();
    rig.tier("hdd", "disk");
    rig.sh("echo 0 >/sys/dev/block/$(mountpoint -d disk)/queue/rotational");
    assert_has(&rig.sh("$TIERFS init disk pool -c unasked.toml"), "is taken for an SSD, which may be wrong");
    let unanswered = "mkfifo silent; script -qec \"$TIERFS init disk pool -c unanswered.toml\" /dev/null <>silent";
    assert_has(&rig.sh(unanswered), "Wrote unanswered.toml");
    assert_has(&rig.sh("echo y | script -qec \"$TIERFS init disk pool\" /dev/null"), "Measure it");
    let config = text(rig.path("config.toml"));
    assert!(config.contains("media = \"hdd\"") && config.contains("measured: a random read takes"), "{config}");
}

#[test]
fn init_takes_no_disk_for_the_mountpoint_and_no_other_pools_cache() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.tier("ssd", "hdd");
    assert_has(&rig.sh("! $TIERFS init ssd hdd 2>&1"), "add an empty directory for the pool");
    assert_has(&rig.sh("! $TIERFS init ssd 2>&1"), "and then the mountpoint");
    rig.sh("mkdir other; $TIERFS init ssd=ssd hdd=hdd pool");
    let _pool = Pool::mount(&rig.dir, "pool", &[]);
    let has_cache_on_tier = |config: &str| text(rig.path(config)).contains(&*rig.path("ssd/.tierfs").to_string_lossy());
    rig.sh("$TIERFS init ssd=ssd hdd=hdd other -c other.toml; $TIERFS init ssd=ssd hdd=hdd pool -c again.toml");
    assert_eq!(["other.toml", "again.toml"].map(has_cache_on_tier), [false, true]);
}
