//! What the timed tests share.

use std::path::Path;
use std::time::Duration;

use crate::backend::OFlags;
use crate::sim::host::SimHost;
use crate::sim::kernel::File;
use crate::sim::machine::Call;
use crate::sim::world::World;

pub const MIB: u64 = 1 << 20;
pub const EVERY_CALL: &[Call] = &[Call::Lookup, Call::Read, Call::Change];
/// Whatever waits on one of the daemon's timers must happen within this time.
pub const SOON: Duration = Duration::from_secs(10);

pub fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

/// Runs `test` on an empty machine, once for each of `seed_count` schedules.
pub fn simulate(seed_count: u64, test: impl AsyncFn(&mut World) + Copy + 'static) {
    for seed in 0..seed_count {
        SimHost::run(seed, async move |host| test(&mut World::new(host, seed)).await);
    }
}

/// Starts the daemon, once the files that the test has made are old enough to be cached.
pub async fn start(world: &mut World) {
    world.host.sleep(seconds(3.0)).await;
    world.start().await.unwrap();
}

pub fn put_zeros(world: &World, tier: usize, path: &str, size: u64) {
    world.put(tier, path, 0o644, &vec![0; size as usize]);
}

/// Has these kinds of call block on a tier's disk. An empty list ends the hang.
pub fn hang(world: &World, tier: usize, calls: &[Call]) {
    world.machine.state().disks[world.disks[tier]].hung = calls.to_vec();
}

pub fn health(world: &World, tier: usize) -> String {
    world.status().tiers.swap_remove(tier).health
}

pub async fn open(world: &World, path: &str) -> File {
    world.kernel().open(Path::new(path), OFlags::RDWR).await.unwrap()
}

/// `None` if the file cannot be read.
pub async fn text(world: &World, path: &str) -> Option<String> {
    world.kernel().read_file(Path::new(path)).await.ok().map(|bytes| String::from_utf8(bytes).unwrap())
}

/// Reads a whole file a MiB at a time, with `pause` after each.
pub async fn scan(world: &World, path: &str, pause: Duration) {
    let (kernel, mut offset) = (world.kernel(), 0);
    let file = kernel.open(Path::new(path), OFlags::RDONLY).await.unwrap();
    while !kernel.read(&file, offset, MIB).await.unwrap().is_empty() {
        offset += MIB;
        world.host.sleep(pause).await;
    }
    kernel.close(file).await.unwrap();
}
