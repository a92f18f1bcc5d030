//! Scratch tiers and pools that clean up after themselves, also when a test fails.

mod background;
mod hold;
pub mod mock;
pub mod outside;
mod pool;
mod rig;
pub mod stress;

use std::fmt::Debug;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

pub use background::Background;
pub use pool::{Pool, TIERFS, tierfs};
pub use rig::Rig;
pub use rustix::io::Errno;
use rustix::process::{Gid, Uid};

pub const MIB: usize = 1 << 20;
pub const WRITE_BACK: &str = "write=back,ssd_cache.path=cache,ssd_cache.size=16M,ssd_cache.journal_size=16M";
/// A tier's `timeout` that is only a watchdog. A test lowers it by a reload once the tier is hung.
pub const LONG_TIMEOUT: &str = "5m";
pub const REPO: &str = env!("CARGO_MANIFEST_DIR");
/// Turns a hang into a failure. No test may rely on this as a bound on speed.
pub const WATCHDOG_TIMEOUT: Duration = Duration::from_secs(120);

/// The config of a network tier.
pub fn network_tier(path: &str, timeout: &str) -> String {
    format!("[[tier]]\npath = '{path}'\nmedia = 'network'\ntimeout = '{timeout}'\n")
}

/// The config of a tier that is not passed through, and whose costs follow these throughputs in MB/s, not the clock.
pub fn tier_with_fixed_costs(path: &str, sequential: u32, random: u32) -> String {
    let throughputs = format!("sequential_throughput = '{sequential}MB/s'\nrandom_throughput = '{random}MB/s'");
    format!("[[tier]]\npath = '{path}'\npassthrough = false\n{throughputs}\n")
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes a file, and the directories on the way to it.
pub fn put(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

#[track_caller]
pub fn text(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap()
}

#[track_caller]
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let name =
        |entry: std::io::Result<std::fs::DirEntry>| entry.unwrap().file_name().as_bytes().escape_ascii().to_string();
    let mut names: Vec<String> = std::fs::read_dir(dir).unwrap().map(name).collect();
    names.sort();
    names
}

#[track_caller]
pub fn stat(path: impl AsRef<Path>) -> std::fs::Metadata {
    std::fs::symlink_metadata(path).unwrap()
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
}

#[track_caller]
pub fn errno<T: Debug, E: Into<std::io::Error>>(outcome: Result<T, E>) -> Errno {
    Errno::from_io_error(&outcome.map_err(Into::into).unwrap_err()).unwrap()
}

#[track_caller]
pub fn open_rw(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Reads of the file skip the kernel's page cache, and reach the daemon.
pub fn open_direct(path: impl AsRef<Path>) -> File {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

/// Reads a whole file by `sendfile`, which trusts the kernel's size and pages, and asks for no attributes first.
pub fn read_by_sendfile(file: &File) -> Vec<u8> {
    let copy = File::from(rustix::fs::memfd_create("copy", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    let mut offset = 0;
    while rustix::fs::sendfile(&copy, file, Some(&mut offset), MIB).unwrap() > 0 {}
    let mut bytes = vec![0; offset as usize];
    copy.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

pub fn drop_kernel_pages(file: impl AsFd) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

pub fn drop_kernel_caches() {
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// Sleeps until the names and attributes that the kernel and the metadata cache hold now have expired.
pub fn outlast_ttl() {
    std::thread::sleep(Duration::from_millis(1100));
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WATCHDOG_TIMEOUT, "still not so after {WATCHDOG_TIMEOUT:?}: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs `work` in a thread that is another user, with a group of the same number.
pub fn as_user<T: Send>(uid: u32, groups: &[u32], work: impl FnOnce() -> T + Send) -> T {
    let switch = || {
        rustix::thread::set_thread_groups(&groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
        rustix::thread::set_thread_gid(Gid::from_raw(uid)).unwrap();
        rustix::thread::set_thread_uid(Uid::from_raw(uid)).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(switch).join().unwrap())
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout.into()
}

/// Runs a command that must exit with 1 and print one line of error. Returns that line.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), complaint.lines().count()), (Some(1), 1), "{command:?}: {complaint}");
    complaint
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
