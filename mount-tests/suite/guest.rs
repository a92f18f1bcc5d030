//! What needs real NFS, or a kernel without passthrough: `mount-tests/run guest`. The scripts are in `guest/`.

use std::process::Command;

use crate::support::*;

fn in_guest(script: &str) {
    boot(&Rig::new(), script);
}

/// Boots a guest and runs `script` in it. A word after the script's name becomes `$CASE`. The guest's disks last from
/// one boot of a rig to the next.
fn boot(rig: &Rig, script: &str) {
    boot_with_ram(rig, script, 1024);
}

fn boot_with_ram(rig: &Rig, script: &str, mib: u32) {
    let (script, case) = script.split_once(' ').unwrap_or((script, ""));
    // An ordinary user in the guest must be able to reach these binaries.
    rig.sh("mkdir -p bin; cp $TIERFS $(command -v pjdfstest fsx) bin");
    let prelude = format!(
        "export PATH={}:$PATH RIG={REPO}/mount-tests/rig CASE={case}\nset -euo pipefail",
        rig.path("bin").display()
    );
    put(
        rig.path("script"),
        format!("{prelude}\nsource {REPO}/mount-tests/guest/common\nsource {REPO}/mount-tests/guest/{script}"),
    );
    let mut guest = Command::new(format!("{REPO}/mount-tests/rig/guest"));
    guest.args([".", "script"]).current_dir(&rig.dir).env("GUEST_MB", mib.to_string()).env("GUEST_SECONDS", "1500");
    assert!(guest.status().unwrap().success());
}

#[test]
fn posix_suites_pass_on_an_older_kernel() {
    in_guest("posix");
}

#[test]
fn nfs_is_coherent_and_may_squash_root() {
    in_guest("nfs");
}

#[test]
fn a_hung_nfs_server_holds_up_only_the_calls_that_need_it() {
    in_guest("hang");
}

#[test]
fn differential_on_vfat() {
    in_guest("filesystems vfat");
}

#[test]
fn differential_on_exfat() {
    in_guest("filesystems exfat");
}

#[test]
fn differential_on_smb() {
    in_guest("filesystems smb");
}

#[test]
fn differential_on_nfs_with_a_child_export() {
    in_guest("filesystems nfs");
}

#[test]
fn the_ram_cache_gives_way_to_a_program_and_to_a_cgroups_limit() {
    boot_with_ram(&Rig::new(), "memory", 512);
}

#[test]
fn quotas_hold_and_the_daemon_is_an_io_flusher() {
    in_guest("quota");
}

#[test]
fn sharing_a_pool_over_nfs() {
    in_guest("sharing nfs");
}

#[test]
fn sharing_a_pool_with_samba() {
    in_guest("sharing smb");
}

#[test]
fn sharing_a_pool_as_an_overlays_upper_directory() {
    in_guest("sharing overlay");
}

#[test]
fn power_cuts_leave_no_wrong_byte_in_the_ssd_cache() {
    let rig = Rig::new();
    (0..6).for_each(|_| boot(&rig, "power"));
}

#[test]
fn power_cuts_lose_no_synced_write_in_the_journal() {
    let rig = Rig::new();
    (0..=20).for_each(|_| boot(&rig, "journal"));
}
