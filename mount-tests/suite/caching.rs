//! What the cache keeps and prefetches, counted in the work that a timed disk does.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::*;

fn read_through(path: std::path::PathBuf) {
    std::io::copy(&mut File::open(path).unwrap(), &mut std::io::sink()).unwrap();
}

#[test]
fn a_scan_of_the_ssd_leaves_the_hdds_pages_in_place_but_not_under_lru() {
    let rig = Rig::new();
    put(rig.tier("ssd", "ssd").join("scan"), noise(1, 256 * MIB));
    put(rig.tier("hdd", "hdd").join("hot"), noise(2, 32 * MIB));
    for (policy, expected) in [("cost", 0.0..=0.05), ("lru", 0.95..=1.05)] {
        rig.tier("cold", "hdd");
        // Measured costs would follow the machine's load, so the config fixes them at each medium's defaults.
        let pool = rig.mount_config(&format!(
            "[cache]\nmemory = '64M'\npolicy = '{policy}'\n{}{}",
            tier_with_fixed_costs("ssd", 1500, 200),
            tier_with_fixed_costs("hdd", 150, 12)
        ));
        read_through(pool.at("hot"));
        read_through(pool.at("scan"));
        drop_kernel_caches();
        let (_, before) = rig.disk_work("hdd");
        assert!(std::fs::read(pool.at("hot")).unwrap() == noise(2, 32 * MIB));
        let share = (rig.disk_work("hdd").1 - before) as f64 / (32 * MIB) as f64;
        print!("[{policy}: {:.1}% from the disk] ", 100.0 * share);
        assert!(expected.contains(&share));
    }
}

#[test]
fn segments_are_read_where_reads_cluster_and_not_where_they_scatter() {
    let rig = Rig::new();
    put(rig.tier("hdd", "hdd").join("f"), noise(1, 256 * MIB));
    rig.tier("cold", "hdd");
    let pool = rig.mount("hdd", "memory=8M");
    let (file, mut random) = (open_direct(pool.at("f")), fastrand::Rng::with_seed(1));
    let mut work_for = |neighbourhoods: usize, pages_of_each: usize| {
        let (before, mut pages) = (rig.disk_work("hdd"), (0..32).collect::<Vec<u64>>());
        for _ in 0..neighbourhoods {
            let first = random.u64(..2048) * 32;
            random.shuffle(&mut pages);
            pages[..pages_of_each]
                .iter()
                .for_each(|page| file.read_exact_at(&mut [0; 4096], (first + page) * 4096).unwrap());
        }
        pool.wait_until_idle();
        let after = rig.disk_work("hdd");
        (after.0 - before.0, after.1 - before.1)
    };
    assert!(work_for(50, 8).0 <= 55);
    work_for(150, 1);
    assert!(work_for(100, 1).1 < 2 << 20, "prefetch did not back off");
    work_for(20, 8);
    assert!(work_for(50, 8).0 <= 55, "prefetch did not resume");
}

#[test]
fn memory_stays_within_the_budget() {
    let rig = Rig::new();
    let tiers = ["a", "b", "c"].map(|name| rig.tmpfs(name, "1m"));
    for (number, tier) in tiers.iter().cycle().take(6).enumerate() {
        File::create(tier.join(format!("f.{number}"))).unwrap().set_len(256 << 20).unwrap();
    }
    let pool = rig.mount("a=ssd:b=hdd:c=network", "memory=128M,passthrough=false");
    rig.sh("fio --directory=pool --filename_format='f.$jobnum' --size=256m --numjobs=6 --readonly --name=streams --rw=read --bs=1m \
        --name=scattered --stonewall --rw=randread --bsrange=4k-256k --io_size=64m --direct=1 --ioengine=libaio --iodepth=16");
    let peak = pool.process("VmHWM") as f64 / 1024.0;
    print!("[peak {peak:.0} MiB for a budget of 128] ");
    assert!(pool.status()["cache"]["held_bytes"].as_u64().unwrap() > 120 << 20);
    assert!(peak < 1.1 * 128.0 + 48.0);
}

#[test]
fn the_tiers_own_cache_keeps_no_second_copy() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    put(b.join("f"), noise(1, 8 * MIB));
    rig.sh("sync b/f");
    for _ in ["cached by the tier", "not"] {
        read_through(pool.at("f"));
        assert_eq!(rig.sh("fincore -nbo RES b/f").trim(), "0");
        rig.sh("touch b/f");
    }
    assert_eq!(pool.count(1, "held_bytes"), 8 << 20);
}

#[test]
fn the_kernels_cache_stays_in_front_and_passthrough_passes_us_by() {
    let rig = Rig::new();
    let (pool, a, b) = rig.two_tiers("");
    put(a.join("fast"), noise(1, MIB));
    put(b.join("slow"), noise(2, MIB));
    let reads = |tier: usize| pool.count(tier, "hits") + pool.count(tier, "misses");
    for _ in 0..3 {
        read_through(pool.at("fast"));
        read_through(pool.at("slow"));
        assert_eq!(reads(1), 256);
    }
    assert_eq!(reads(0), if pool.status()["tiers"][0]["passthrough"] == true { 0 } else { 256 });
}

#[test]
fn passthrough_falls_back_where_the_kernel_refuses_it() {
    let rig = Rig::new();
    put(rig.tmpfs("layers", "8m").join("lower/f"), "through the cache");
    rig.sh("mkdir a layers/{upper,work}; mount -t overlay -o lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work none a");
    let pool = rig.mount("a=ssd", "");
    assert_eq!(text(pool.at("f")), "through the cache");
    assert_eq!((pool.count(0, "misses"), pool.status()["tiers"][0]["passthrough"].as_bool()), (1, Some(false)));
}

#[test]
fn our_own_changes_keep_the_cache() {
    let rig = Rig::new();
    let (pool, _, b) = rig.two_tiers("");
    let mut bytes = noise(1, MIB);
    put(b.join("f"), &bytes);
    read_through(pool.at("f"));
    let misses = pool.count(1, "misses");
    open_rw(pool.at("f")).write_all_at(b"changed", 5000).unwrap();
    bytes[5000..5007].copy_from_slice(b"changed");
    rig.sh("cd pool; chmod 600 f; touch f; setfattr -n user.x -v 1 f; mv f g; ln g h; rm g");
    drop_kernel_caches();
    assert!(std::fs::read(pool.at("h")).unwrap() == bytes);
    assert_eq!(pool.count(1, "misses"), misses);
    std::fs::remove_file(pool.at("h")).unwrap();
    eventually("a deleted file's pages are freed", || pool.count(1, "held_bytes") == 0);
}

#[test]
fn a_network_files_pages_outlive_the_kernels_memory_of_it() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    put(rig.path("nas.server/d/f"), noise(1, MIB));
    rig.sh("touch -d yesterday nas.server/d/f");
    let pool = rig.mount("nas", "trust_mtime");
    read_through(pool.at("d/f"));
    let misses = pool.count(0, "misses");
    drop_kernel_caches();
    outlast_ttl();
    read_through(pool.at("d/f"));
    assert_eq!(pool.count(0, "misses"), misses);
}

#[test]
fn an_idle_or_cached_pool_lets_the_hdd_sleep() {
    let rig = Rig::new();
    rig.tier("ssd", "ssd");
    let hdd = rig.tier("hdd", "hdd");
    (0..50).for_each(|number| put(hdd.join(format!("d{}/f{number}", number % 5)), noise(number, 20_000)));
    rig.tier("cold", "hdd");
    let pool = rig.mount("ssd:hdd", "");
    let look = "ls -lR pool; df pool; $TIERFS status pool; ! test -e pool/d1/none";
    rig.sh(&format!("{look}; cat pool/*/* | cksum"));
    outlast_ttl();
    pool.wait_until_idle();
    let before = rig.disk_work("hdd");
    rig.sh(&format!("echo 1 >/proc/sys/vm/drop_caches; {look}; cat pool/*/* | cksum; echo new >pool/new"));
    assert_eq!(rig.disk_work("hdd"), before);
    // Listings come from the table of names even once the kernel has forgotten the disk's inodes.
    drop_kernel_caches();
    outlast_ttl();
    rig.sh(look);
    assert_eq!(rig.disk_work("hdd"), before);
    put(hdd.join("d1/none"), "");
    assert!(names(pool.at("d1")).contains(&"none".into()));
}
