//! The persistent cache on an SSD.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use crate::support::*;

fn options(size: &str) -> String {
    format!("memory=4M,ssd_cache.path=cache,ssd_cache.size={size}")
}

fn ssd(pool: &Pool, field: &str) -> u64 {
    pool.status()["ssd_cache"][field].as_u64().unwrap()
}

/// Reads past the kernel's cache. It lets the SSD cache's writer catch up after each MiB, since a writer that is behind
/// skips pages.
fn read_slowly(pool: &Pool, name: &str) -> Vec<u8> {
    let file = open_direct(pool.at(name));
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    for (offset, chunk) in (0..).step_by(MIB).zip(bytes.chunks_mut(MIB)) {
        file.read_exact_at(chunk, offset).unwrap();
        pool.wait_until_idle();
    }
    bytes
}

fn room_taken(rig: &Rig) -> u64 {
    fs::read_dir(rig.path("cache"))
        .unwrap()
        .flatten()
        .flat_map(|entry| entry.metadata())
        .map(|file| file.blocks() * 512)
        .sum()
}

#[test]
fn a_users_write_to_a_cached_file_leaves_the_cache_working_and_roots() {
    let rig = Rig::new();
    put(rig.path("b/f"), noise(1, MIB));
    chmod(rig.path("b/f"), 0o666);
    let mut pool = rig.mount("b=hdd", &options("16M"));
    rig.sh("$TIERFS warm pool/f");
    pool.remount();
    let mode = pool.status()["ssd_cache"]["mode"].clone();
    as_user(1000, &[], || open_rw(pool.at("f")).write_all_at(b"new", 0).unwrap());
    assert_eq!(pool.status()["ssd_cache"]["mode"], mode);
    assert_eq!(rig.sh("stat -c %u cache/* | uniq"), "0\n");
}

#[test]
fn a_working_set_comes_from_the_ssd_after_a_remount_or_a_kill() {
    let rig = Rig::new();
    let hdd = rig.tier("hdd", "hdd");
    (0..4).for_each(|number| put(hdd.join(number.to_string()), noise(number, 8 * MIB)));
    rig.tier("cold", "hdd");
    let mut pool = rig.mount("hdd", "memory=8M,ssd_cache.path=cache,ssd_cache.size=64M");
    let read_all = |pool: &Pool| (0..4).for_each(|n| assert!(read_slowly(pool, &n.to_string()) == noise(n, 8 * MIB)));
    (0..2).for_each(|_| read_all(&pool));
    for kill in [true, false] {
        if kill {
            assert!(pool.signal(Signal::KILL))
        } else {
            pool.unmount()
        }
        drop_kernel_caches();
        pool.again();
        let before = rig.disk_work("hdd").1;
        read_all(&pool);
        let share = (rig.disk_work("hdd").1 - before) as f64 / (32 * MIB) as f64;
        print!("[{:.2}% from the disk] ", 100.0 * share);
        assert!(share <= 0.05);
    }
    assert_eq!(rig.sh("stat -c %a cache cache/* | uniq"), "700\n600\n");
}

#[test]
fn a_long_stream_leaves_the_hot_set_and_pauses_filling_and_a_new_set_gets_in_later() {
    let rig = Rig::new();
    let b = rig.tier("ssd", "b");
    for (seed, (name, mib)) in [("hot", 16), ("stream", 320), ("next", 12)].into_iter().enumerate() {
        put(b.join(name), noise(seed as u64, mib * MIB));
    }
    // The first pause outlasts the test, so that the state during a pause can be checked. The second pause ends.
    for (pause, ends) in [("1h", false), ("3s", true)] {
        rig.sh("rm -rf cache");
        let pool =
            rig.mount("b=hdd", &format!("{},ssd_cache.cmf_window=64M,ssd_cache.cmf_pause={pause}", options("32M")));
        let stored = |name: &str| {
            let located: serde_json::Value =
                serde_json::from_str(&succeeds(tierfs(&["where", "--json"]).arg(pool.at(name)))).unwrap();
            located[0]["copies"][0]["ssd_bytes"].as_f64().unwrap() / stat(b.join(name)).len() as f64
        };
        (0..2).for_each(|_| drop(read_slowly(&pool, "hot")));
        let before = ssd(&pool, "written_bytes");
        read_slowly(&pool, "stream");
        let written = (ssd(&pool, "written_bytes") - before) as f64 / (320 * MIB) as f64;
        print!("[{:.0}% of the hot set left, {:.1}% of the stream written] ", 100.0 * stored("hot"), 100.0 * written);
        if ends {
            eventually("the pause ends", || pool.status()["ssd_cache"]["mode"] == "filling");
            (0..3).for_each(|_| drop(read_slowly(&pool, "next")));
            assert!(stored("next") > 0.7 && room_taken(&rig) <= 32 << 20);
        } else {
            assert!(stored("hot") >= 0.9 && written <= 0.2);
            assert_has(&succeeds(&mut pool.command("status")), "paused for b sequential");
        }
    }
}

#[test]
fn the_size_is_a_hard_limit_with_small_files_too() {
    let rig = Rig::new();
    let b = rig.tier("ssd", "b");
    (0..1500).for_each(|number| put(b.join(number.to_string()), noise(number, (number as usize * 37) % 30_000)));
    let pool = rig.mount("b=hdd", &options("4M"));
    for _ in 0..3 {
        succeeds(&mut pool.command("warm"));
        assert!((1 << 20..=4 << 20).contains(&room_taken(&rig)), "{}", room_taken(&rig));
    }
    pool.unmount();
    let _smaller = rig.mount("b=hdd", &options("1M"));
    eventually("the cache has shrunk", || room_taken(&rig) <= 1 << 20);
}

#[test]
fn changes_through_the_pool_keep_the_other_segments_and_outside_ones_keep_none() {
    let rig = Rig::new();
    let (b, mut bytes) = (rig.tier("ssd", "b"), noise(1, 4 * MIB));
    put(b.join("d/f"), &bytes);
    let mut pool = rig.mount("b=hdd", &options("64M"));
    succeeds(&mut pool.command("warm"));
    pool.remount();
    rig.sh("cd pool; mv d/f d/g; chmod 600 d/g; mv d e");
    open_rw(pool.at("e/g")).write_all_at(b"changed", 200_000).unwrap();
    bytes[200_000..200_007].copy_from_slice(b"changed");
    pool.remount();
    assert_eq!(ssd(&pool, "used_bytes"), (4 * MIB - (128 << 10)) as u64);
    assert!(read_slowly(&pool, "e/g") == bytes && ssd(&pool, "hits") > 700);
    pool.unmount();
    rig.sh("touch -r b/e/g stamp; printf outside | dd of=b/e/g conv=notrunc status=none; touch -r stamp b/e/g");
    pool.again();
    assert!(read_slowly(&pool, "e/g") == fs::read(b.join("e/g")).unwrap() && ssd(&pool, "hits") == 0);
    rig.sh("rm pool/e/g");
    eventually("a deleted file's segments go", || ssd(&pool, "used_bytes") == 0);
}

#[test]
fn files_that_are_known_by_path_are_not_mixed_up_by_renames() {
    let rig = Rig::new();
    rig.tier("nas", "nas");
    (1..3).for_each(|number| put(rig.path(format!("nas.server/d/{number}")), noise(number, MIB)));
    rig.sh("touch -d 2001-01-01 nas.server/d/*");
    let mut pool = rig.mount("nas", &options("64M"));
    rig.sh("$TIERFS warm pool; cd pool; mv d/1 d/t; mv d/2 d/1; mv d/t d/2; mv d e");
    pool.unmount();
    rig.tier("down", "nas");
    rig.tier("nas", "nas");
    pool.again();
    assert!(read_slowly(&pool, "e/1") == noise(2, MIB) && read_slowly(&pool, "e/2") == noise(1, MIB));
    assert_eq!(ssd(&pool, "misses"), 0);
}

#[test]
fn kills_amid_fills_and_writes_and_damage_give_no_wrong_byte() {
    let rig = Rig::new();
    let (b, mut random) = (rig.tier("ssd", "b"), fastrand::Rng::with_seed(1));
    (0..6).for_each(|number| put(b.join(number.to_string()), noise(number, MIB)));
    let (mut pool, mut hits) = (rig.mount("b=hdd", "memory=256K,ssd_cache.path=cache,ssd_cache.size=5M"), 0);
    for round in 0..100u64 {
        std::thread::scope(|scope| {
            scope.spawn(|| while (0..6).all(|number| fs::read(pool.at(number.to_string())).is_ok()) {});
            scope.spawn(|| {
                let Ok(file) = File::options().write(true).open(pool.at((round % 6).to_string())) else { return };
                (0..5)
                    .try_for_each(|n| file.write_all_at(&noise(round, 5000), (round * 7919 + n * 200_000) % 1_000_000))
                    .ok();
            });
            std::thread::sleep(std::time::Duration::from_millis(random.u64(..40)));
            pool.signal(Signal::KILL);
        });
        match round % 20 {
            5 => rig.sh("shred -xn1 -s 2M cache/tierfs-pages"),
            10 => rig.sh("truncate -s /7000 cache/*s"),
            15 => rig
                .sh(&format!("rm cache/tierfs-{}", ["index", "pages", "sums", "format", "index"][round as usize / 20])),
            _ => String::new(),
        };
        pool.again();
        (0..6)
            .map(|n| n.to_string())
            .for_each(|name| assert!(fs::read(pool.at(&name)).unwrap() == fs::read(b.join(&name)).unwrap()));
        pool.wait_until_idle();
        hits += ssd(&pool, "hits");
    }
    assert!(hits > 10_000, "the cache served only {hits} pages");
}

#[test]
fn fsx_and_threads_agree_with_the_ssd_cache_in_use() {
    let rig = Rig::new();
    put(rig.tier("ssd", "b").join("stress"), stress::blank());
    let pool = rig.mount("b=hdd", "memory=64K,ssd_cache.path=cache,ssd_cache.size=1M");
    outside::fsx(&rig.dir, &pool.at("fsx"), 4000, 1, true);
    // How much the SSD cache serves depends on how its writer is scheduled, so the run repeats until it has been used.
    eventually("the SSD cache has served over 1000 pages", || {
        let (expected, failures) = stress::run(&pool.at("stress"), 2000);
        assert!(failures == 0 && fs::read(rig.path("b/stress")).unwrap() == expected);
        put(pool.at("stress"), stress::blank());
        ssd(&pool, "hits") > 1000
    });
}

#[test]
fn a_full_or_missing_cache_disk_costs_one_log_line() {
    let rig = Rig::new();
    put(rig.tier("ssd", "b").join("f"), noise(1, 16 * MIB));
    rig.tmpfs("small", "2m");
    for (path, mode) in [("small/cache", "failing"), ("unplugged/cache", "off")] {
        let report = rig.sh(&format!(
            "$TIERFS mount -f b=hdd pool -o memory=1M,ssd_cache.path={path},ssd_cache.size=1G 2>log & trap 'kill $!' EXIT
            until test -e pool/f; do sleep 0.05; done
            for _ in 1 2 3; do dd if=pool/f iflag=direct bs=1M status=none | cmp - b/f; done
            for _ in $(seq 1200); do [[ $($TIERFS status pool) == *'; {mode}'* ]] && break; sleep 0.1; done
            dd if=pool/f iflag=direct bs=1M status=none | cmp - b/f
            $TIERFS status pool | grep -o '; {mode}$'; trap - EXIT; $TIERFS unmount pool; grep -c 'SSD cache' log"
        ));
        assert_eq!(report, format!("; {mode}\n1\n"));
    }
}

#[test]
fn the_directory_is_locked_hidden_and_shared_with_care() {
    let rig = Rig::new();
    put(rig.tmpfs("a", "16m").join("sub/cache/mine"), "not the cache's");
    rig.sh("mkdir b second");
    let settings = "ssd_cache.path=a/sub/cache,ssd_cache.size=4M";
    let second = || fails(tierfs(&["mount", "b", "second", "-o", settings]).current_dir(&rig.dir));
    let pool = rig.mount("a=ssd:b", settings);
    assert!(names(pool.at("sub")).is_empty() && !pool.at("sub/cache/mine").exists());
    assert_eq!(
        [errno(fs::rename(pool.at("sub"), pool.at("moved"))), errno(fs::create_dir(pool.at("sub/cache")))],
        [Errno::BUSY; 2]
    );
    assert_has(&second(), "another pool is using it");
    pool.unmount();
    for (change, complaint) in [
        ("echo tierfs ssd cache 2 >tierfs-format", "version 2"),
        ("echo other | tee tierfs-format >tierfs-index", "\"other\\n\""),
    ] {
        let before = rig.sh(&format!("cd a/sub/cache; {change}; cksum *"));
        assert_has(&second(), complaint);
        assert_eq!(rig.sh("cd a/sub/cache; cksum *"), before);
    }
    assert_eq!(text(rig.path("a/sub/cache/mine")), "not the cache's");
}

#[test]
fn eviction_by_size_keeps_whole_files() {
    let rig = Rig::new();
    let b = rig.tier("ssd", "b");
    let files = [("two", 2), ("three", 3), ("four", 4), ("other", 3)];
    files.iter().for_each(|(name, mib)| put(b.join(name), noise(1, mib * MIB)));
    let pool = rig.mount("b=hdd", &format!("{},ssd_cache.evict=size", options("10M")));
    for (name, mib) in files {
        open_direct(pool.at(name)).read_exact_at(&mut [0; 1], 0).unwrap();
        eventually("reading one byte stores the whole file", || {
            rig.sh(&format!("$TIERFS where pool/{name}")).contains(&format!(", {mib} MiB in the SSD"))
        });
    }
    assert_eq!(
        rig.sh("$TIERFS where pool/{two,three,four} | grep -o '[0-9.]* MiB in the SSD'"),
        "2 MiB in the SSD\n4 MiB in the SSD\n"
    );
}

#[test]
fn pins_last_refuse_what_will_not_fit_and_serve_while_the_tier_is_away() {
    let rig = Rig::new();
    rig.tmpfs("a", "1m");
    rig.tier("nas", "nas");
    for (name, mib) in [("music/album/song", 2), ("music/loose", 1), ("big", 9)] {
        put(rig.path("nas.server/data").join(name), noise(mib as u64, mib * MIB + 1));
    }
    rig.sh("find nas.server -exec touch -d yesterday {} +");
    let config = |timeout: &str| {
        format!("[ssd_cache]\npath = 'cache'\nsize = '8M'\n[[tier]]\npath = 'a'\n{}", network_tier("nas/data", timeout))
    };
    let mut pool = rig.mount_config(&config(LONG_TIMEOUT));
    assert_has(&fails(tierfs(&["pin"]).arg(&pool.root)), "would not fit");
    assert_eq!(
        rig.sh("$TIERFS pin pool/music/album; $TIERFS warm pool/big >/dev/null 2>&1"),
        "Pinned 1 file, 2 MiB.\n"
    );
    let check = |pool: &Pool, listed: &[&str]| {
        assert_eq!(names(pool.at("music")), listed);
        drop_kernel_caches();
        assert!(as_user(1000, &[], || fs::read(pool.at("music/album/song")).unwrap()) == noise(2, 2 * MIB + 1));
        rig.sh("ls -l pool/music/album; cp pool/music/album/song copy; cmp copy nas.server/data/music/album/song");
        assert!(
            File::create(pool.at("music/album/song")).is_err() && fs::remove_file(pool.at("music/album/song")).is_err()
        );
    };

    pool.remount();
    // After a mount, the daemon lists the directories above its pins in the background.
    eventually("the daemon has stopped calling the tier", || {
        let calls = pool.status()["tiers"][1]["calls"].clone();
        outlast_ttl();
        pool.wait_until_idle();
        pool.status()["tiers"][1]["calls"] == calls
    });
    assert_has(&rig.sh("$TIERFS where pool/music/album/song"), "2 MiB in the SSD cache, pinned");
    let open = open_direct(pool.at("music/album/song"));
    rig.tier("hang", "nas");
    rig.reload(&config("1s"));
    outlast_ttl();
    open.read_exact_at(&mut [0; 9], 2 * MIB as u64 - 8).unwrap();
    check(&pool, &["album", "loose"]);
    rig.reload(&config(LONG_TIMEOUT));
    rig.tier("resume", "nas");
    drop(open);

    outlast_ttl();
    eventually("the tier is back", || pool.health(1) == "online");
    pool.unmount();
    rig.tier("down", "nas");
    rig.write_config(&format!("{}optional = true", config(LONG_TIMEOUT)));
    pool.again();
    check(&pool, &["album"]);
    assert_eq!(errno(File::create(pool.at("music/album/song"))), Errno::ROFS);
    put(pool.at("local"), "the rest of the pool takes changes");
    rig.tier("nas", "nas");
    eventually("the tier has joined", || pool.at("big").exists());
    assert_eq!(rig.sh("mv pool/music pool/songs; $TIERFS unpin pool/songs"), "Unpinned 1 file.\n");
    pool.remount();
    assert_eq!(ssd(&pool, "pinned_bytes"), 0);
}
