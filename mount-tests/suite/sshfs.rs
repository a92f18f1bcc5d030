//! What sshfs does differently: it reads and writes by handle, but answers `stat` by path, and lists no inode numbers.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};

use crate::support::*;

#[test]
fn an_open_file_on_sshfs_stays_the_same_file_after_a_rename_on_the_server() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    rig.sh("echo moved >nas.server/moved; echo first >nas.server/replaced");
    let pool = rig.mount("nas", "");
    let open = |name: &str| fs::File::options().read(true).write(true).open(pool.at(name)).unwrap();
    let (moved, replaced) = (open("moved"), open("replaced"));
    rig.sh("cd nas.server; mv moved elsewhere; mv replaced old; echo other >replaced; sleep 2.5");
    let text = |file: &fs::File| {
        let mut bytes = [0; 5];
        file.read_exact_at(&mut bytes, 0).unwrap();
        String::from_utf8(bytes.into()).unwrap()
    };
    assert_eq!([text(&moved), text(&replaced)], ["moved", "first"]);
    replaced.write_all_at(b"F", 0).unwrap();
    replaced.sync_all().unwrap();
    assert_eq!([text(&replaced), rig.sh("cat nas.server/{old,replaced}")], ["First", "First\nother\n"]);
}

#[test]
fn appends_stay_at_the_end_of_a_log_that_is_rotated_on_the_server() {
    for options in ["", WRITE_BACK] {
        let rig = Rig::new();
        rig.tier("nas", "nas");
        rig.sh("cd nas.server; echo old | tee at-once later >/dev/null; touch -d 2020-01-01 *");
        let pool = rig.mount("nas", options);
        let open = |name: &str| fs::File::options().append(true).create(true).open(pool.at(name)).unwrap();
        let mut logs = ["at-once", "made", "later"].map(|name| (name, open(name)));
        logs[1].1.write_all(b"old\n").unwrap();
        logs[1].1.sync_all().unwrap();
        succeeds(&mut pool.command("flush"));
        rig.sh("cd nas.server; for name in *; do mv $name $name.1; touch $name; done");
        for (name, log) in &mut logs {
            rig.sh(&format!("[[ {name} != later ]] || {{ sleep 2.5; stat pool/later; }}"));
            ["one\n", "two\n"].iter().for_each(|line| log.write_all(line.as_bytes()).unwrap());
            log.sync_all().unwrap();
        }
        succeeds(&mut pool.command("flush"));
        for (name, _) in &logs {
            let [rotated, new] = [".1", ""].map(|suffix| text(rig.path(format!("nas.server/{name}{suffix}"))));
            assert_eq!([rotated, new], ["old\none\ntwo\n", ""], "{name}, with {options:?}");
        }
    }
}

#[test]
fn appends_to_a_log_that_nobody_else_changes_go_to_the_journal() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/log"), "old\n");
    let pool = rig.mount("nas", WRITE_BACK);
    let mut log = fs::File::options().append(true).open(pool.at("log")).unwrap();
    for before in ["old\n", "old\nnew\n"] {
        log.write_all(b"new\n").unwrap();
        log.sync_all().unwrap();
        assert_eq!(text(rig.path("nas.server/log")), before);
        succeeds(&mut pool.command("flush"));
    }
}

#[test]
fn an_old_descriptor_stays_out_of_the_pending_writes_of_the_file_that_took_its_name() {
    let rig = Rig::new();
    rig.hold_destaging();
    rig.tier("nas", "nas");
    let pool = rig.mount("nas", WRITE_BACK);
    for has_written in [false, true] {
        rig.sh("rm -f nas.server/*; echo old >nas.server/f; touch -d 2020-01-01 nas.server/f; sleep 1.1");
        let open = || fs::File::options().read(true).write(true).open(pool.at("f")).unwrap();
        let old = open();
        if has_written {
            old.write_all_at(b"o", 0).unwrap();
        }
        rig.sh("$TIERFS flush pool; mv nas.server/f nas.server/f.1; touch nas.server/f; sleep 1.1");
        let new = open();
        new.write_all_at(b"new file", 0).unwrap();
        assert_eq!(text(rig.path("nas.server/f")), "");
        old.write_all_at(b"O", 0).unwrap();
        old.sync_all().unwrap();
        new.write_all_at(b"N", 0).unwrap();
        old.set_len(3).unwrap();
        succeeds(&mut pool.command("flush"));
        assert_eq!(rig.sh("cat nas.server/{f.1,f}"), "OldNew file", "{has_written}");
    }
}

#[test]
fn a_reader_gets_all_of_its_file_and_no_more_after_the_server_has_replaced_it() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    ["shorter", "longer"].iter().for_each(|name| put(rig.path("nas.server").join(name), noise(1, 200_000)));
    let pool = rig.mount("nas", "");
    let files = ["shorter", "longer"].map(|name| fs::File::open(pool.at(name)).unwrap());
    for (name, len) in [("shorter", 50_000), ("longer", 300_000)] {
        put(rig.path("nas.server/new"), noise(2, len));
        fs::rename(rig.path("nas.server/new"), rig.path("nas.server").join(name)).unwrap();
    }
    rig.sh("sleep 2.5");
    for mut file in files {
        let mut bytes = Vec::new();
        assert_eq!(file.read_to_end(&mut bytes).unwrap(), 200_000);
        assert!(bytes == noise(1, 200_000));
    }
    assert!(fs::read(pool.at("longer")).unwrap() == noise(2, 300_000));
}

#[test]
fn with_write_back_a_file_that_has_left_its_name_is_written_through() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    rig.sh("cd nas.server; echo first | tee moved replaced >/dev/null; touch -d 2020-01-01 *");
    let pool = rig.mount("nas", WRITE_BACK);
    let files = ["moved", "replaced"].map(|name| fs::File::options().write(true).open(pool.at(name)).unwrap());
    rig.sh(
        "cd nas.server; mv moved one; mv replaced two; echo new >replaced; touch -d @1500000000 replaced; sleep 1.5",
    );
    for file in &files {
        file.write_all_at(b"F", 0).unwrap();
        file.write_all_at(b"T", 4).unwrap();
        file.sync_all().unwrap();
    }
    succeeds(&mut pool.command("flush"));
    assert_eq!(rig.sh("cat nas.server/{one,two,replaced}"), "FirsT\nFirsT\nnew\n");
    assert_eq!(stat(rig.path("nas.server/replaced")).mtime(), 1_500_000_000);
}

#[test]
fn no_two_files_on_sshfs_are_listed_with_one_inode_number() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    rig.sh("cd nas.server; mkdir many; touch many/{1..150}");
    let pool = rig.mount("nas", "");
    let entries = || fs::read_dir(pool.at("many")).unwrap().map(Result::unwrap).collect::<Vec<_>>();
    assert_eq!(entries().iter().map(|entry| entry.ino()).collect::<BTreeSet<_>>().len(), 150);
    // An open file cannot be forgotten, and so keeps its number.
    let files: Vec<fs::File> = entries().iter().map(|entry| fs::File::open(entry.path()).unwrap()).collect();
    let numbers: BTreeSet<u64> = files.iter().map(|file| file.metadata().unwrap().ino()).collect();
    assert_eq!(entries().iter().map(|entry| entry.ino()).collect::<BTreeSet<_>>(), numbers);
}

#[test]
fn a_file_that_has_just_grown_on_the_server_is_read_whole() {
    let rig = Rig::new();
    rig.tier("lan", "nas");
    (0..150).for_each(|number| put(rig.path(format!("nas.server/{number}")), "old"));
    let pool = rig.mount("nas", "");
    for number in 0..150 {
        let (outside, inside) = (rig.path(format!("nas.server/{number}")), pool.at(number.to_string()));
        assert_eq!(text(&inside), "old");
        fs::write(&outside, "new and longer").unwrap();
        std::thread::scope(|scope| {
            for _ in 0..=number % 3 {
                scope.spawn(|| assert_eq!(text(&inside), "new and longer", "{number}"));
            }
        });
    }
}
