//! File content: coherence with the tier, and the calls that change bytes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, FlockOperation, SeekFrom};

use crate::support::*;

#[test]
fn an_outside_rewrite_is_seen_at_the_next_open() {
    let rig = Rig::new();
    let (mut pool, a, b) = rig.two_tiers("passthrough=false");
    for (tier, name) in [(a, "x"), (b, "y")] {
        let (outside, inside) = (tier.join(name), pool.at(name));
        put(&outside, "version 0");
        let mtime = stat(&outside).modified().unwrap();
        for version in 1..6 {
            let _held = (version == 2).then(|| File::open(&inside).unwrap());
            assert_eq!(text(&inside), format!("version {}", version - 1));
            // Before Linux 6.13, file times move in ticks of up to 10 ms.
            std::thread::sleep(std::time::Duration::from_millis(12));
            let path = if version == 3 { tier.join("replacement") } else { outside.clone() };
            if version == 4 {
                pool.unmount();
            }
            put(&path, format!("version {version}"));
            open_rw(&path).set_modified(mtime).unwrap();
            fs::rename(&path, &outside).unwrap();
            if version == 4 {
                pool.again();
            }
            assert_eq!(text(&inside), format!("version {version}"));
        }
        put(&outside, "a longer version");
        assert_eq!(File::open(&inside).unwrap().metadata().unwrap().len(), 16);
        fs::remove_file(&outside).unwrap();
        assert_eq!(errno(File::open(&inside)), Errno::NOENT);
    }
}

#[test]
fn a_rewrite_within_one_second_is_seen_on_a_tier_that_keeps_only_seconds() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    let pool = rig.mount("nas", "");
    for version in 10..30 {
        put(rig.path("nas.server/f"), version.to_string());
        assert_eq!(text(pool.at("f")), version.to_string());
    }
}

#[test]
fn an_open_file_sees_an_outside_rewrite_within_the_ttl() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("f"), "old");
    let mtime = stat(b.join("f")).modified().unwrap();
    let files = [File::open(pool.at("f")).unwrap(), open_direct(pool.at("f"))];
    let read = |file: &File| {
        let mut bytes = [0; 3];
        file.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    assert_eq!(files.each_ref().map(read), [*b"old"; 2]);
    put(b.join("f"), "new");
    outlast_ttl();
    assert_eq!(files.each_ref().map(read), [*b"new"; 2]);
    put(b.join("f"), "sly");
    open_rw(b.join("f")).set_modified(mtime).unwrap();
    eventually("the change shows", || files.each_ref().map(read) == [*b"sly"; 2]);
}

#[test]
fn an_append_never_overwrites_an_outside_one() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("log"), "0");
    assert_eq!(text(pool.at("log")), "0");
    let mut files = [pool.at("log"), b.join("log")].map(|path| File::options().append(true).open(path).unwrap());
    (1..6).for_each(|number| write!(files[number % 2], "{number}").unwrap());
    assert_eq!([text(b.join("log")), text(pool.at("log"))], ["012345"; 2]);
}

#[test]
fn a_full_tier_holds_exactly_what_was_acknowledged() {
    let rig = Rig::new();
    let (a, b) = (rig.sized_tier("ssd", "a", "16M"), rig.tmpfs("b", "64m"));
    let bytes = noise(1, 32 * MIB);
    for tiers in ["a:b", "a=hdd:b"] {
        let pool = rig.mount(tiers, "");
        let (mut file, mut acknowledged) = (File::options().append(true).create(true).open(pool.at("f")).unwrap(), 0);
        let error = loop {
            match file.write(&bytes[acknowledged..][..300_001]) {
                Ok(count) => acknowledged += count,
                failure => break errno(failure),
            }
        };
        assert_eq!(error, Errno::NOSPC);
        assert!([a.join("f"), pool.at("f")].iter().all(|path| fs::read(path).unwrap() == bytes[..acknowledged]));
        put(pool.at("next"), "goes to a tier with room");
        assert_eq!(names(&b), ["next"]);
        rig.sh("rm pool/*");
    }
}

#[test]
fn a_download_renamed_over_its_placeholder_is_whole_and_its_mtime_stays() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    rig.tier("hdd", "hdd");
    for (tier, store) in [("nas", "nas.server"), ("hdd", "hdd")] {
        let (pool, bytes) = (rig.mount(tier, ""), noise(1, 5 * MIB + 1));
        put(pool.at("x.part"), &bytes);
        put(pool.at("x"), "");
        fs::rename(pool.at("x.part"), pool.at("x")).unwrap();
        let mtime = stat(pool.at("x")).modified().unwrap();
        assert!(fs::read(rig.path(store).join("x")).unwrap() == bytes && fs::read(pool.at("x")).unwrap() == bytes);
        outlast_ttl();
        outlast_ttl();
        assert_eq!((stat(pool.at("x")).modified().unwrap(), names(&pool.root)), (mtime, vec!["x".into()]));
    }
}

#[test]
fn shared_mappings_agree_with_reads_and_the_tier_across_4_gib() {
    let rig = Rig::new();
    let (_pool, _, _) = rig.two_tiers("");
    let script = r#"
import mmap, os, sys
edge, size = 1 << 32, 1 << 16
for tier in "ab":
    open(f"{tier}/{tier}", "w").close()
    fd = os.open(f"pool/{tier}", os.O_RDWR)
    os.ftruncate(fd, edge + size)
    mapped = mmap.mmap(fd, 2 * size, offset=edge - size)
    mapped[size - 3:size + 3] = b"mapped"
    os.pwrite(fd, b"written", edge + 100)
    seen = [os.pread(fd, 6, edge - 3), mapped[size + 100:size + 107]]
    mapped.flush()
    print(*seen, os.pread(os.open(f"{tier}/{tier}", os.O_RDONLY), 6, edge - 3))
"#;
    put(rig.path("map.py"), script);
    assert_eq!(rig.sh("python3 map.py"), "b'mapped' b'written' b'mapped'\n".repeat(2));
}

#[test]
fn many_waiters_on_one_flock_each_get_a_turn() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("count"), "0");
    let holder = open_rw(pool.at("count"));
    rustix::fs::flock(&holder, FlockOperation::LockExclusive).unwrap();
    let increment = "flock pool/count sh -c 'n=$(cat pool/count); echo $((n + 1)) >pool/count'";
    let waiter = |_| std::process::Command::new("sh").args(["-c", increment]).current_dir(&rig.dir).spawn().unwrap();
    let waiters: Vec<_> = (0..64).map(waiter).collect();
    let inode = format!(":{} ", holder.metadata().unwrap().ino());
    eventually("every waiter is queued on the lock", || {
        text("/proc/locks").lines().filter(|line| line.contains(&inode)).count() == 65
    });
    put(pool.at("other"), "still served");
    assert_eq!(text(pool.at("count")), "0");
    drop(holder);
    assert!(waiters.into_iter().all(|mut waiter| waiter.wait().unwrap().success()));
    assert_eq!(text(b.join("count")), "64\n");
}

#[test]
fn holes_and_copies_keep_the_cache_right() {
    const BLOCK: u64 = 64 << 10;
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    let plain = rig.tier("ssd", "plain");
    for tier in [&b, &plain] {
        put(tier.join("f"), noise(1, MIB));
        put(tier.join("near"), noise(2, MIB));
    }
    put(a.join("far"), noise(3, MIB));
    put(plain.join("far"), noise(3, MIB));
    let copy = |dir: &std::path::Path, name: &str, file: &File| {
        let (source, mut from, mut to) = (File::open(dir.join(name))?, 7, 900_001);
        while from < 300_007 {
            let rest = 300_007 - from as usize;
            rustix::fs::copy_file_range(&source, Some(&mut from), file, Some(&mut to), rest)?;
        }
        std::io::Result::Ok(0)
    };
    let allocate = |file: &File, flags, offset, len| Ok(rustix::fs::fallocate(file, flags, offset, len).map(|()| 0)?);
    for step in 0..11 {
        let [inside, expected] = [&pool.root, &plain].map(|dir| {
            let file = open_rw(dir.join("f"));
            let outcome = match step {
                0 => allocate(&file, FallocateFlags::KEEP_SIZE, 0, 20 * BLOCK),
                1 => allocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, BLOCK - 5, 2 * BLOCK + 9),
                2 => Ok(rustix::fs::seek(&file, SeekFrom::Hole(0)).unwrap()),
                3 => Ok(rustix::fs::seek(&file, SeekFrom::Data(BLOCK)).unwrap()),
                4 => allocate(&file, FallocateFlags::ZERO_RANGE, 15 * BLOCK + 1, 2 * BLOCK),
                5 => allocate(&file, FallocateFlags::empty(), 17 * BLOCK, 12_345),
                6 => copy(dir, "near", &file),
                7 => copy(dir, "far", &file),
                8 => file.set_len(500_001).map(|()| 0),
                9 => file.set_len(700_000).map(|()| 0),
                _ => file.write_at(b"past the end", 800_000).map(|count| count as u64),
            };
            drop_kernel_pages(&file);
            (outcome.unwrap(), fs::read(dir.join("f")).unwrap())
        });
        assert!(inside == expected, "step {step}");
    }
    // The kernel passes neither of the modes that shift a file's bytes on to a FUSE daemon.
    for flags in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        assert_eq!(errno(allocate(&open_rw(pool.at("f")), flags, 0, BLOCK)), Errno::OPNOTSUPP);
    }
}

#[test]
fn threads_on_a_tiny_cache_read_only_what_was_written() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("memory=256K,passthrough=false");
    for (tier, name) in [(a, "x"), (b, "y")] {
        put(tier.join(name), stress::blank());
        let (expected, failures) = stress::run(&pool.at(name), 3000);
        assert!(failures == 0 && fs::read(tier.join(name)).unwrap() == expected);
    }
}

#[test]
fn an_old_handle_on_a_replaced_network_file_does_not_spoil_the_new_one() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/f"), vec![b'o'; MIB]);
    put(rig.path("nas.server/g"), vec![b'n'; MIB]);
    rig.sh("touch -d 2001-01-01 nas.server/f; touch -d 2002-02-02 nas.server/g");
    let pool = rig.mount("nas", "");
    let old = open_direct(pool.at("f"));
    rig.sh("mv nas.server/g nas.server/f");
    outlast_ttl();
    old.read_exact_at(&mut [0; 4096], 0).unwrap();
    assert!(fs::read(pool.at("f")).unwrap() == vec![b'n'; MIB]);
}

#[test]
fn an_open_waits_for_a_lease_without_taking_the_tier_offline() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("timeout=10s");
    put(b.join("f"), "leased");
    // SIGIO tells the holder that the open has come. The holder then keeps the lease for longer than the tier's
    // timeout.
    let holder = "import fcntl, signal, time; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO]); f = open('b/f', 'r+'); \
        fcntl.fcntl(f, fcntl.F_SETLEASE, fcntl.F_WRLCK); open('held', 'w'); signal.sigtimedwait([signal.SIGIO], 120); time.sleep(12)";
    rig.sh(&format!("python3 -c \"{holder}\" >/dev/null 2>&1 &"));
    eventually("the lease is held", || rig.path("held").exists());
    assert_eq!(text(pool.at("f")), "leased");
}

#[test]
fn a_read_only_open_cannot_truncate_a_running_program() {
    let rig = Rig::new();
    let (pool, ..) = rig.two_tiers("");
    rig.sh("cp /bin/sleep pool/sleep");
    let mut program = std::process::Command::new(pool.at("sleep")).arg("600").spawn().unwrap();
    let outcome = rustix::fs::open(pool.at("sleep"), rustix::fs::OFlags::TRUNC, rustix::fs::Mode::empty());
    program.kill().and_then(|()| program.wait()).unwrap();
    assert_eq!(errno(outcome), rustix::io::Errno::TXTBSY);
    rig.sh("cmp /bin/sleep pool/sleep");
}
