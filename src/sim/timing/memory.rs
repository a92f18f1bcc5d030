//! How the RAM cache gives way to programs, and what it gives up first.

use std::path::Path;
use std::time::Duration;

use super::support::*;
use crate::backend::{MemoryLimit, MemoryReport};
use crate::config::Medium;
use crate::sim::personality::EXT4;
use crate::sim::world::World;

const TOTAL: u64 = 100 * MIB;
const BUDGET: u64 = 32 * MIB;

fn held(world: &World) -> u64 {
    world.status().cache.held_bytes
}

/// For `time`, has programs take `taken` bytes beside the cache, and has `each_tick` change the report every 10 ms.
async fn run_programs(world: &World, taken: u64, time: f64, each_tick: impl Fn(&mut MemoryReport)) {
    for _ in 0..(time * 100.0) as u32 {
        let limit = MemoryLimit { total: TOTAL, available: TOTAL.saturating_sub(taken + held(world)) };
        world.machine.state().memory.iter_mut().for_each(|report| {
            report.limits = vec![limit];
            each_tick(report);
        });
        world.host.sleep(seconds(0.01)).await;
    }
}

async fn start_with_full_cache(world: &mut World) {
    world.add_tier("hdd", Medium::Hdd, EXT4);
    world.config.cache.memory = BUDGET;
    let limits = vec![MemoryLimit { total: TOTAL, available: TOTAL }];
    world.machine.state().memory = Some(MemoryReport { limits, stalled: Duration::ZERO, swapped_in: 0 });
    put_zeros(world, 0, "large", 2 * BUDGET);
    start(world).await;
    scan(world, "large", Duration::ZERO).await;
    assert!(held(world) > BUDGET - MIB);
}

#[test]
fn sim_the_cache_shrinks_when_memory_is_short_and_grows_back() {
    simulate(2, async |world| {
        start_with_full_cache(world).await;
        run_programs(world, 40 * MIB, 2.0, |_| {}).await;
        assert!(held(world) > BUDGET - MIB);
        run_programs(world, 74 * MIB, 0.5, |_| {}).await;
        assert!((4 * MIB - MIB / 4..6 * MIB).contains(&held(world)), "{}", held(world));
        run_programs(world, 0, 7.0, |_| {}).await;
        scan(world, "large", Duration::ZERO).await;
        assert!(held(world) > BUDGET - MIB);
    });
}

#[test]
fn sim_stalls_shrink_the_cache_only_if_programs_come_back_from_swap() {
    simulate(2, async |world| {
        start_with_full_cache(world).await;
        run_programs(world, 0, 3.0, |report| report.stalled += seconds(0.005)).await;
        assert!(held(world) > BUDGET - MIB);
        let swap = |report: &mut MemoryReport| {
            report.stalled += seconds(0.005);
            report.swapped_in += 1;
        };
        run_programs(world, 0, 4.0, swap).await;
        assert!(held(world) < BUDGET / 4, "{}", held(world));
    });
}

#[test]
fn sim_pages_that_the_ssd_cache_holds_are_evicted_first() {
    simulate(2, async |world| {
        world.add_tier("hdd", Medium::Hdd, EXT4).sequential_throughput = Some(20 * MIB);
        world.add_ssd_cache(10 * MIB);
        world.config.cache.memory = BUDGET;
        put_zeros(world, 0, "only in RAM", 8 * MIB);
        put_zeros(world, 0, "pinned", 8 * MIB);
        start(world).await;
        let pool = world.pool();
        scan(world, "only in RAM", Duration::ZERO).await;
        pool.pins.pin(&[], &["pinned".into()]).await.unwrap();
        scan(world, "pinned", Duration::ZERO).await;
        world.host.sleep(SOON).await;
        pool.files.cache.resize(9 * MIB);
        let tree = &pool.trees()[0];
        let attr = tree.lookups.stat_thoroughly(Path::new("pinned")).await.unwrap().unwrap();
        // Without prices, the file that was read last would stay whole.
        assert!(pool.files.cache.bytes_in_ram(&tree.tier, &attr) < 4 * MIB);
    });
}
