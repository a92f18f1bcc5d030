//! Runs that take too long for every change: `mount-tests/run long`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use crate::support::*;

fn fsx_million(kind: &str, tier: &str, options: &str) {
    let rig = Rig::new();
    rig.tier(kind, "t");
    let pool = rig.mount(tier, &format!("memory=256K,{options}"));
    pool.allow_minutes(240);
    // fsx never unmaps what it maps to read, so one long run would slow to a crawl.
    (1..=200).for_each(|seed| outside::fsx(&rig.dir, &pool.at("fsx"), 5000, seed, kind != "nas"));
}

#[test]
fn fsx_on_an_ssd_with_passthrough() {
    fsx_million("ssd", "t", "");
}

#[test]
fn fsx_on_an_ssd_through_the_cache() {
    fsx_million("ssd", "t", "passthrough=false");
}

/// The disk is not timed: its seeks would take hours, and change nothing in the daemon.
#[test]
fn fsx_on_an_hdd() {
    fsx_million("ssd", "t=hdd", "");
}

#[test]
fn fsx_on_sshfs() {
    fsx_million("nas", "t", "");
}

#[test]
fn a_huge_directory_is_listed_whole() {
    let rig = Rig::new();
    let tiers = [rig.tmpfs("a", "1g"), rig.tmpfs("b", "1g")];
    let pool = rig.mount("a=ssd:b=hdd", "");
    for count in [25_000, 50_000, 100_000] {
        (0..count).for_each(|number| put(tiers[number % 2].join(format!("{count}/{number}")), ""));
        let started = Instant::now();
        assert_eq!(rig.sh(&format!("ls -l pool/{count} | wc -l")).trim(), (count + 1).to_string());
        print!("[{count}: {:.1?}, {} MiB] ", started.elapsed(), pool.process("VmRSS") >> 10);
    }
}

#[test]
fn memory_and_descriptors_level_off_over_a_million_files() {
    const BOUND_MIB: u64 = 256;
    let rig = Rig::new();
    let tiers = [rig.tmpfs("a", "4g"), rig.tmpfs("b", "4g")];
    for number in 0..1_000_000 {
        put(tiers[number % 2].join(format!("{}/{}/file-{number}", number / 250_000, number / 500)), "");
    }
    (0..200).for_each(|number| put(tiers[1].join(format!("streams/{number}")), noise(1, MIB)));
    let pool = rig.mount("a=ssd:b=hdd", "memory=16M");
    pool.allow_minutes(30);
    let streams: Vec<File> = (0..200).map(|number| open_direct(pool.at(format!("streams/{number}")))).collect();
    for walk in 0..3 {
        streams.iter().for_each(|file| file.read_exact_at(&mut [0; 256 << 10], walk << 18).unwrap());
        for quarter in 0..4 {
            let started = Instant::now();
            assert_eq!(rig.sh(&format!("find pool/{quarter} -type f -size 0 | wc -l")).trim(), "250000");
            println!(
                "{:.1?}, {} MiB, {} descriptors",
                started.elapsed(),
                pool.process("VmRSS") >> 10,
                pool.descriptors()
            );
        }
    }
    assert!(pool.process("VmHWM") >> 10 < BOUND_MIB && pool.descriptors() < 250);
}

#[test]
fn a_full_ssd_cache_of_ten_gib_is_ready_at_once_and_takes_little_memory() {
    let rig = Rig::new();
    File::create(rig.tmpfs("b", "1m").join("f")).unwrap().set_len(10 << 30).unwrap();
    let mut pool = rig.mount("b=hdd", "memory=16M,ssd_cache.path=cache,ssd_cache.size=11G");
    pool.allow_minutes(20);
    let empty = pool.process("RssAnon");
    rig.sh("$TIERFS warm pool/f");
    pool.unmount();
    drop_kernel_caches();
    rig.sh("$TIERFS --version");
    let started = Instant::now();
    pool.again();
    let took = started.elapsed();
    outlast_ttl();
    pool.wait_until_idle();
    let index = (pool.process("RssAnon") - empty) << 10;
    print!("[ready in {took:.0?}; the index takes {:.3}%] ", 100.0 * index as f64 / (10u64 << 30) as f64);
    assert!(pool.status()["ssd_cache"]["used_bytes"] == 10u64 << 30 && index <= (10 << 30) / 500);
}

/// The seconds that the scan and a walk take, the MiB that the daemon takes at most, and the seconds to mount again.
fn index_costs(file_count: usize, files_per_dir: usize) -> [f64; 4] {
    let rig = Rig::new();
    rig.sh("mkfs.ext4 -qF -N 1200000 hdd.img 3G; mkdir hdd; mount -o loop,noatime hdd.img hdd; rmdir hdd/lost+found");
    for number in 0..file_count {
        let dir = number / files_per_dir;
        put(rig.path(format!("hdd/{}/album {dir}/IMG_{number:07}.jpg", dir / 100)), "");
    }
    let mut pool = rig.mount("hdd=hdd", "index,memory=1M,ssd_cache.path=cache,ssd_cache.size=1G");
    let seconds = |work: &mut dyn FnMut()| {
        let started = Instant::now();
        work();
        started.elapsed().as_secs_f64()
    };
    let scan = seconds(&mut || _ = rig.sh("until $TIERFS status pool | grep -q complete; do sleep 0.1; done"));
    drop_kernel_caches();
    let walk = seconds(&mut || assert_eq!(rig.sh("find pool -size 0 | wc -l").trim(), file_count.to_string()));
    let mib = pool.process("VmHWM") as f64 / 1024.0;
    pool.unmount();
    rig.sh("sync; echo 3 >/proc/sys/vm/drop_caches; $TIERFS --version");
    [scan, walk, mib, seconds(&mut || pool.again())]
}

#[test]
fn an_index_of_a_million_files_takes_at_most_100_mib() {
    for (file_count, files_per_dir) in [(100_000, 10), (1_000_000, 10), (100_000, 1000), (1_000_000, 1000)] {
        let [scan, walk, mib, mount] = index_costs(file_count, files_per_dir);
        println!(
            "{file_count} files, {files_per_dir} a directory: scan {scan:.1} s, walk {walk:.1} s, {mib:.0} MiB, mount {mount:.2} s"
        );
        assert!(mib <= 100.0);
    }
}
