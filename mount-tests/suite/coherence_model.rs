//! Several processes use one pool at once, and check every read against a plain copy. The model is `rig/coherence`.
//!
//! `TIERFS_MODEL_FOR=20m` runs each pool for that long, on fresh seeds. `TIERFS_MODEL_SEED` gives the first seed.

use std::process::Command;
use std::time::Duration;

use crate::support::*;

const LOCAL_TIERS: [&str; 4] = ["--local", "ssd", "--local", "hdd"];
const NETWORK_TIER: [&str; 2] = ["--network", "nas.server"];

fn model(rig: &Rig, top: &str) -> Command {
    let mut command = Command::new("python3");
    command.args(["-B", "-m", "coherence", top]);
    command.env("PYTHONPATH", format!("{REPO}/mount-tests/rig")).current_dir(&rig.dir);
    command
}

fn run_model(rig: &Rig, pool: &Pool, arguments: &[&str]) {
    let duration = match std::env::var("TIERFS_MODEL_FOR") {
        Ok(text) => humantime::parse_duration(&text).expect("TIERFS_MODEL_FOR must be a time, such as 20m"),
        Err(_) => Duration::ZERO,
    };
    let seed = match std::env::var("TIERFS_MODEL_SEED") {
        Ok(seed) => seed,
        Err(_) if duration.is_zero() => "1".into(),
        Err(_) => fastrand::u32(..).to_string(),
    };
    pool.allow_minutes(15 + 2 * duration.as_secs() / 60);

    let mut command = model(rig, "pool");
    command.args(LOCAL_TIERS).args(arguments).args(["--seed", &seed, "--for", &duration.as_secs().to_string()]);
    let report = succeeds(&mut command);
    if !duration.is_zero() {
        println!("{report}");
    }
}

fn rig_with_disks() -> Rig {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.tier("ssd", "hdd");
    rig
}

/// What the model demands of a pool, ext4 does.
#[test]
fn a_bare_disk_passes() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    succeeds(model(&rig, "ssd").args(["--local", "ssd"]));
}

/// bindfs is told to keep attributes for an hour, so outside changes do not show in time.
#[test]
fn a_filesystem_that_caches_for_too_long_fails() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    rig.sh("bindfs -o kernel_cache,attr_timeout=3600,entry_timeout=3600 ssd pool");
    let output = model(&rig, "pool").args(["--local", "ssd", "--for", "1m"]).output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1), "{report}");
    assert_has(&report, "WRONG: worker");
    assert_has(&report, "To run it again: TIERFS_MODEL_SEED=");
}

#[test]
fn a_pool_with_the_defaults_passes() {
    let rig = rig_with_disks();
    run_model(&rig, &rig.mount("ssd:hdd=hdd", ""), &[]);
}

#[test]
fn a_pool_with_the_config_of_init_passes() {
    let rig = rig_with_disks();
    rig.tier("nas", "nas");
    run_model(&rig, &rig.mount_first_config("ssd=ssd hdd=hdd nas"), &NETWORK_TIER);
}

#[test]
fn a_pool_with_write_back_passes() {
    let rig = rig_with_disks();
    rig.tier("nas", "nas");
    let flush = format!("'{TIERFS}' flush pool");
    run_model(&rig, &rig.mount("ssd:hdd=hdd:nas", WRITE_BACK), &[NETWORK_TIER, ["--flush", &flush]].concat());
}
