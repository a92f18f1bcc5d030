//! The same operations on a bare filesystem and through pools of it. `rig/differential.py` has them.

use crate::support::*;

fn differential(rig: &Rig, arguments: &str) -> String {
    rig.sh(&format!("python3 {REPO}/mount-tests/rig/differential.py {arguments}"))
}

/// Compares the directory `top`, which has been seeded.
fn compare(rig: &Rig, top: &str) {
    rig.filesystem("ext4", "ext4");
    print!("[{}] ", differential(rig, &format!("compare {top} ext4")).trim());
}

fn on_writable(fs_type: &str) {
    let rig = Rig::new();
    rig.filesystem(fs_type, "x");
    differential(&rig, "seed x");
    compare(&rig, "x");
}

fn on_lower_files(fs_type: &str) {
    let rig = Rig::new();
    differential(&rig, "seed x.lower");
    rig.filesystem(fs_type, "x");
    compare(&rig, "x");
}

fn on_servers_files(fs_type: &str) {
    let rig = Rig::new();
    differential(&rig, "seed x.server");
    if fs_type == "sshfs" {
        rig.tier("nas", "x")
    } else {
        rig.filesystem(fs_type, "x")
    };
    compare(&rig, "x");
}

#[test]
fn ext3() {
    on_writable("ext3");
}

#[test]
fn xfs() {
    on_writable("xfs");
}

#[test]
fn btrfs_with_subvolumes() {
    let rig = Rig::new();
    rig.filesystem("btrfs", "x");
    rig.sh("for name in {bare,{first,second}-{plain,cached}}-{0,1000}; do btrfs -q subvolume create x/$name; done");
    differential(&rig, "seed x");
    compare(&rig, "x");
}

#[test]
fn ntfs_3g() {
    on_writable("ntfs-3g");
}

#[test]
fn exfat_fuse() {
    on_writable("exfat-fuse");
}

#[test]
fn exfat_mounted_inside_ext4() {
    let rig = Rig::new();
    rig.filesystem("ext4", "x");
    rig.filesystem("exfat-fuse", "usb");
    differential(&rig, "seed usb");
    rig.sh("for dir in $(ls usb); do mkdir x/$dir; mount --bind usb/$dir x/$dir; done");
    compare(&rig, "x");
}

#[test]
fn squashfs() {
    on_lower_files("squashfs");
}

#[test]
fn overlayfs() {
    on_lower_files("overlay");
}

#[test]
fn sshfs() {
    on_servers_files("sshfs");
}

#[test]
fn rclone() {
    on_servers_files("rclone");
}

#[test]
fn rclone_with_its_write_cache() {
    on_servers_files("rclone-writes");
}

#[test]
fn bindfs() {
    on_servers_files("bindfs");
}
