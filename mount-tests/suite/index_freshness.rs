//! An index spares its disk, and still gives the right file. These tests count a disk's reads, and depend on what the
//! kernel has in memory, so nothing else may empty the kernel's caches.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::index::until_indexed;
use crate::support::*;

const INDEXED: &str = "index,ssd_cache.path=cache,ssd_cache.size=64M";
const FILM_SIZE: usize = 24 * MIB;

/// How many reads the block device beneath `tier` serves during `work`.
fn disk_reads(tier: &Path, work: impl FnOnce()) -> u64 {
    let device = stat(tier).dev();
    let counters = format!("/sys/dev/block/{}:{}/stat", rustix::fs::major(device), rustix::fs::minor(device));
    let count = || text(&counters).split_whitespace().next().unwrap().parse::<u64>().unwrap();
    let before = count();
    work();
    outlast_ttl();
    count() - before
}

/// A file goes to the SSD cache only once it has been left alone for a while.
fn let_files_age() {
    outlast_ttl();
    outlast_ttl();
}

/// Reads the start of each file, and unmounts the pool once that is in the SSD cache.
fn cache_starts_and_unmount(pool: &Pool, names: &[&str]) {
    until_indexed(pool);
    for name in names {
        File::open(pool.at(name)).unwrap().take(200_000).read_to_end(&mut Vec::new()).unwrap();
    }
    outlast_ttl();
    pool.wait_until_idle();
    pool.unmount();
}

/// Reads in pieces, as `cat` or a player does, so that the cached start is delivered before the first miss.
fn read_to_end(mut file: File) -> io::Result<Vec<u8>> {
    let (mut bytes, mut piece) = (Vec::new(), vec![0; 128 << 10]);
    loop {
        match file.read(&mut piece)? {
            0 => return Ok(bytes),
            count => bytes.extend_from_slice(&piece[..count]),
        }
    }
}

#[test]
fn a_partly_cached_open_file_follows_an_outside_rename_and_never_turns_into_its_replacement() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    let (hdd, film) = (rig.tier("ssd", "hdd"), noise(1, FILM_SIZE));
    put(hdd.join("renamed.mkv"), &film);
    put(hdd.join("replaced.mkv"), &film);
    let_files_age();
    let mut pool = rig.mount_first_config("ssd=ssd hdd=hdd");
    cache_starts_and_unmount(&pool, &["renamed.mkv", "replaced.mkv"]);
    rig.tier("cold", "hdd");
    pool.again();
    until_indexed(&pool);
    outlast_ttl();
    // The scan has brought the inodes into memory, and a remount drops them. The opens then leave the disk alone.
    rig.sh("mount -o remount hdd");

    let [renamed, replaced] = ["renamed.mkv", "replaced.mkv"].map(|name| File::open(pool.at(name)).unwrap());
    put(hdd.join("new"), noise(2, FILM_SIZE));
    rig.sh("cd hdd; mv renamed.mkv elsewhere.mkv; mv new replaced.mkv");
    pool.wait_until_idle();
    assert!(read_to_end(renamed).unwrap() == film);
    match read_to_end(replaced) {
        Ok(bytes) => assert!(bytes == film),
        Err(error) => assert_eq!(Errno::from_io_error(&error), Some(Errno::STALE)),
    }
}

/// Mounts a pool whose disk was changed while the pool was down, as by a repair or on another machine.
fn mount_after_changes(rig: &Rig, options: &str) -> Pool {
    let hdd = rig.tier("ssd", "hdd");
    put(hdd.join("d/repaired"), "damaged");
    put(hdd.join("d/deleted"), "");
    put(hdd.join("film"), noise(1, FILM_SIZE));
    let_files_age();
    let mut pool = rig.mount("hdd=hdd", options);
    cache_starts_and_unmount(&pool, &["d/repaired", "film"]);

    put(hdd.join("d/repaired"), "repaired, and longer");
    put(hdd.join("d/restored"), "");
    fs::remove_file(hdd.join("d/deleted")).unwrap();
    put(hdd.join("film"), noise(2, FILM_SIZE));
    rig.tier("cold", "hdd");
    pool.again();
    pool
}

#[test]
fn changes_from_while_the_pool_was_down_show_after_the_next_mount() {
    let rig = Rig::new();
    let pool = mount_after_changes(&rig, INDEXED);
    assert!(File::open(pool.at("film")).and_then(read_to_end).unwrap() == noise(2, FILM_SIZE));
    assert_eq!(text(pool.at("d/repaired")), "repaired, and longer");
    until_indexed(&pool);
    assert_eq!(names(pool.at("d")), ["repaired", "restored"]);
}

#[test]
fn with_recheck_never_a_file_that_changed_while_the_pool_was_down_is_not_read_as_a_mixture() {
    let rig = Rig::new();
    let pool = mount_after_changes(&rig, &format!("{INDEXED},recheck=never"));
    match File::open(pool.at("film")).and_then(read_to_end) {
        Ok(bytes) => assert!(bytes == noise(2, FILM_SIZE), "the cached start was joined to the new rest"),
        Err(error) => assert_eq!(Errno::from_io_error(&error), Some(Errno::STALE)),
    }
}

#[test]
fn a_warmed_file_with_two_links_is_read_without_the_disk() {
    let rig = Rig::new();
    let (hdd, poster) = (rig.tier("ssd", "hdd"), noise(1, 200 << 10));
    put(hdd.join("films/single/poster.jpg"), &poster);
    put(hdd.join("films/linked/poster.jpg"), &poster);
    rig.sh("mkdir hdd/downloads; ln hdd/films/linked/poster.jpg hdd/downloads; sync -f hdd");
    let_files_age();
    let mut pool = rig.mount("hdd=hdd", &format!("{INDEXED},recheck=never"));
    until_indexed(&pool);
    rig.sh("$TIERFS warm pool/films/*/poster.jpg");
    pool.unmount();
    rig.tier("cold", "hdd");
    pool.again();
    until_indexed(&pool);
    rig.sh("ls -lR pool");
    pool.wait_until_idle();

    let reads = ["films/single/poster.jpg", "films/linked/poster.jpg"]
        .map(|path| disk_reads(&hdd, || assert!(fs::read(pool.at(path)).unwrap() == poster)));
    assert_eq!(reads, [0, 0]);
}

/// On XFS above 2 TiB, the allocation groups number their inodes alike in the low 32 bits.
#[test]
fn a_large_xfs_is_browsed_without_the_disk() {
    let rig = Rig::new();
    // `Rig::filesystem` keeps an image that exists.
    rig.sh("truncate -s 8T hdd.img; mkfs.xfs -q -K -l size=64m hdd.img");
    let hdd = rig.filesystem("xfs", "hdd");
    let dirs: Vec<_> = (0..100).map(|number| hdd.join(format!("{}/{number}", number / 25))).collect();
    for dir in &dirs {
        put(dir.join("f"), "");
    }
    let low_halves: BTreeSet<u32> = dirs.iter().map(|dir| stat(dir).ino() as u32).collect();
    assert!(low_halves.len() < dirs.len(), "no two directories share the low half of their inode numbers");
    let_files_age();

    let pool = rig.mount("hdd=hdd", "index");
    until_indexed(&pool);
    outlast_ttl();
    // XFS keeps an inode in memory until its log has been written back, which a freeze forces.
    drop(rig.freeze("hdd"));
    drop_kernel_caches();
    let reads = disk_reads(&hdd, || assert_eq!(rig.sh("ls -lR pool | grep -c ' f$'"), "100\n"));
    assert_eq!(reads, 0);
}
