//! What programs ask of a filesystem beyond POSIX's basics. Each check in `rig/contract.py` must hold on bare ext4, and
//! then through an SSD tier and an HDD tier.

use std::process::Command;

use crate::support::*;

fn holds(check: &str) {
    holds_with(check, "");
}

fn holds_with(check: &str, options: &str) {
    let rig = Rig::new();
    let disk = rig.path("disk");
    let run = |view: &str, tier: &str| {
        let mut python = Command::new("python3");
        python.args(["-B", &format!("{REPO}/mount-tests/rig/contract.py"), check]);
        succeeds(python.arg(rig.path(view)).arg(disk.join(tier)).current_dir(&rig.dir));
    };
    rig.sh("mkfs.ext4 -q -b 4096 -I 256 -m 10 disk.img 256M; mkdir disk; mount -o loop disk.img disk; mkdir -m 777 disk/{bare,ssd,hdd}");
    run("disk/bare", "bare");
    for medium in ["ssd", "hdd"] {
        let pool = rig.mount(&format!("disk/{medium}={medium}"), options);
        run("pool", medium);
        pool.unmount();
    }
}

macro_rules! checks {
    ($($name:ident),+ $(,)?) => { $(#[test] fn $name() { holds(stringify!($name)); })+ };
}

checks! {
    holes_are_not_where_a_mapping_has_written,
    copies_in_the_kernel_see_outside_changes,
    a_write_through_a_mapping_moves_the_times,
    a_listing_gives_true_numbers_for_deleted_entries,
    a_listing_goes_on_in_a_new_handle,
    a_cleared_append_flag_lets_writes_land_at_their_offsets,
    appends_follow_outside_changes_of_the_size,
    appends_stay_whole_beside_outside_ones_and_mappings,
    splices_from_an_appender_see_other_writers,
    a_cleared_direct_flag_allows_short_writes,
    direct_reads_see_buffered_writes,
    chattr_works_with_the_callers_rights,
    a_truncation_waits_for_a_lease,
    a_users_write_clears_a_new_setuid_bit_and_roots_does_not,
    a_containers_root_manages_its_directories,
    capabilities_work_without_root,
    users_stop_short_of_roots_reserve,
    an_idmapped_mount_shifts_owners,
    statx_has_the_birth_time,
    file_handles_outlast_the_cache_and_renames,
    a_file_handle_follows_an_outside_rename_and_the_old_name_does_not,
    an_overlay_keeps_its_upper_directory_here,
}

#[test]
fn flags_and_appends_hold_with_write_back_too() {
    holds_with("chattr_works_with_the_callers_rights", WRITE_BACK);
    holds_with("a_cleared_append_flag_lets_writes_land_at_their_offsets", WRITE_BACK);
    holds_with("holes_are_not_where_a_mapping_has_written", WRITE_BACK);
}

#[test]
fn with_async_direct_the_parts_of_a_large_append_land_in_order() {
    holds_with("large_direct_appends_land_in_order", "async_direct=true");
    holds_with("large_direct_appends_land_in_order", &format!("async_direct=true,{WRITE_BACK}"));
}

#[test]
fn with_async_direct_one_programs_reads_reach_the_tier_together() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/f"), noise(1, 64 * MIB));
    let pool = rig.mount_config(&format!("async_direct = true\n{}", network_tier("nas", LONG_TIMEOUT)));
    rig.sh(&format!(
        "python3 -B {REPO}/mount-tests/rig/contract.py reads_are_submitted_to_a_stopped_server pool nas.server"
    ));
    pool.unmount();
}

#[test]
fn sendfile_sees_a_change_on_the_server_while_another_server_hangs() {
    let rig = Rig::new();
    ["nas", "hung"].into_iter().for_each(|name| _ = rig.tier("nas", name));
    put(rig.path("hung.server/held"), "held");
    let pool = rig.mount_config(&["nas", "hung"].map(|name| network_tier(name, LONG_TIMEOUT)).concat());
    put(rig.path("nas.server/f"), "old");
    let [held, file] = ["held", "f"].map(|name| std::fs::File::open(pool.at(name)).unwrap());
    let sent = || {
        let out = std::fs::File::create(rig.path("out")).unwrap();
        rustix::fs::sendfile(&out, &file, Some(&mut 0), 100).unwrap();
        text(rig.path("out"))
    };
    assert_eq!(sent(), "old");
    rig.tier("hang", "hung");
    for content in ["new and longer", "longer yet again"] {
        put(rig.path("nas.server/f"), content);
        eventually("sendfile gives the new bytes", || sent() == content);
    }
    rig.tier("resume", "hung");
    drop(held);
}

#[test]
fn file_handles_outlast_a_remount() {
    let rig = Rig::new();
    rig.sh("mkdir -p a b/d/e; echo kept >b/d/e/f; echo doomed >b/d/g");
    let mut pool = rig.mount("a=ssd:b=hdd", "");
    let python = format!("PYTHONPATH={REPO}/mount-tests/rig python3 -Bc 'from contract import *");
    rig.sh(&format!(
        "{python}\nfor n in \"e\", \"e/f\", \"g\": Path(n[-1]).write_bytes(handle_of(Path(\"pool/d\", n)))'"
    ));
    rig.sh("mv pool/d/e/f pool/moved; rm pool/d/g; echo heir >b/d/heir; mv pool/d pool/renamed; mkdir -p pool/d/e");
    pool.remount();
    let opened = |name: &str| {
        let open = format!("open_handle(Path(\"pool\"), Path(\"{name}\").read_bytes())");
        rig.sh(&format!(
            "{python}\nprint(errno_of(lambda: {open}) or os.readlink(\"/proc/self/fd/%d\" % {open}), end=\"\")'"
        ))
    };
    assert_eq!([opened("e"), opened("g")], [pool.at("renamed/e").display().to_string(), libc::ESTALE.to_string()]);
    assert_eq!(
        rig.sh(&format!("{python}\nprint(os.read(open_handle(Path(\"pool\"), Path(\"f\").read_bytes()), 4))'")),
        "b'kept'\n"
    );
}

#[test]
fn a_whiteout_is_left_when_the_target_is_on_another_tier() {
    let rig = Rig::new();
    rig.sh("mkdir a b; echo new >a/from; echo old >b/to");
    let pool = rig.mount("a:b", "");
    let (cwd, flags) = (rustix::fs::CWD, rustix::fs::RenameFlags::WHITEOUT);
    rustix::fs::renameat_with(cwd, pool.at("from"), cwd, pool.at("to"), flags).unwrap();
    assert_eq!(rig.sh("cat pool/to; stat -c '%F %t:%T' pool/from; ls b"), "new\ncharacter special file 0:0\n");
}

#[test]
fn reads_move_the_access_time_unless_the_pool_has_noatime() {
    let rig = Rig::new();
    rig.tmpfs("a", "1M");
    for (options, is_moved) in [("relatime", true), ("strictatime", true), ("noatime", false)] {
        rig.sh("echo x >a/f; touch -a -d 2001-01-01 a/f");
        let pool = rig.mount("a=hdd", options);
        assert_eq!(rig.sh("cat pool/f; stat -c %x a/f").contains("2001-01-01"), !is_moved, "{options}");
        pool.unmount();
    }
}

#[test]
fn a_users_pool_copies_a_read_only_parent() {
    let rig = Rig::new();
    rig.sh("mkdir -p a b/archive/inbox; chmod 555 b/archive; chown -R 1000:1000 a b pool; cp $TIERFS tierfs");
    let user = "setpriv --reuid 1000 --regid 1000 --clear-groups";
    let script = format!(
        "mknod fuse c 10 229; chmod 666 fuse; unshare -m bash -euc 'mount --bind fuse /dev/fuse
         {user} ./tierfs mount a:b pool; trap \"{user} ./tierfs unmount pool\" EXIT; {user} touch pool/archive/inbox/f'
         stat -c %a a/archive; ls a/archive/inbox"
    );
    assert_eq!(rig.sh(&script), "555\nf\n");
}
