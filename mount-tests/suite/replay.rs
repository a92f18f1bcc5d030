//! A recorded trace, replayed, must give the misses of the mount that it came from.

use std::os::unix::fs::FileExt;

use crate::support::*;

#[test]
fn replay_agrees_with_the_mount_that_was_recorded() {
    let rig = Rig::new();
    put(rig.tier("ssd", "ssd").join("secret-name"), noise(1, 16 * MIB));
    put(rig.tier("hdd", "hdd").join("other-name"), noise(2, 16 * MIB));
    rig.tier("cold", "hdd");
    for (number, settings) in [["cost", "segment"], ["lru", "readahead"], ["cost", "off"]].iter().enumerate() {
        // Measured costs would follow the machine's load. These are the throughputs of the replay's modelled devices,
        // whose random reads are of a segment, or of 16 KiB without segment prefetch.
        let (ssd_random, hdd_random) = if settings[1] == "segment" { (200, 15) } else { (120, 2) };
        let pool = rig.mount_config(&format!(
            "[cache]\nmemory = '8M'\npolicy = '{}'\nprefetch = '{}'\n{}{}",
            settings[0],
            settings[1],
            tier_with_fixed_costs("ssd", 500, ssd_random),
            tier_with_fixed_costs("hdd", 150, hdd_random)
        ));
        let trace = rig.path(format!("{number}.iolog"));
        let recorder = pool.command("record").arg(&trace).stdout(std::process::Stdio::piped()).spawn().unwrap();
        eventually("the recording has begun", || trace.exists());
        let (files, mut random) =
            (["secret-name", "other-name"].map(|name| open_direct(pool.at(name))), fastrand::Rng::with_seed(1));
        let mut requests = 0;
        for _ in 0..1500 {
            // Half of the reads stay in a hot part of each file, and one in fifty starts a sequential run.
            let (file, span) = (&files[usize::from(random.u8(..3) == 0)], if random.bool() { 600 } else { 3800 });
            let (first, run) = (random.u64(..span), if random.u8(..50) == 0 { 16 } else { 1 });
            for step in 0..run {
                file.read_exact_at(&mut [0; 4 << 12], (first + 4 * step) << 12).unwrap();
                // In a replay, readahead arrives before the next request. If it is later here, other pages are evicted.
                // A single read can start readahead too, by landing at the end of an earlier run.
                pool.wait_until_idle();
            }
            requests += run;
        }
        rustix::process::kill_process(rustix::process::Pid::from_child(&recorder), rustix::process::Signal::INT)
            .unwrap();
        assert_has(
            &String::from_utf8(recorder.wait_with_output().unwrap().stdout).unwrap(),
            &format!("Recorded {requests} "),
        );
        assert!(!text(&trace).contains("name"));
        let mut replay =
            tierfs(&["replay", "--json", "--cache", "8M", "--policy", settings[0], "--prefetch", settings[1]]);
        let rows: serde_json::Value = serde_json::from_str(&succeeds(replay.arg(&trace))).unwrap();
        let (live, replayed) = (pool.count(0, "misses") + pool.count(1, "misses"), rows[0]["misses"].as_u64().unwrap());
        print!("[{settings:?}: {live} misses live, {replayed} replayed] ");
        assert!(live.abs_diff(replayed) * 100 <= 3 * live);
    }
}
