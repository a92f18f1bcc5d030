use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags};

use super::{Pool, REPO, TIERFS, chmod, hold, succeeds, text};

/// A scratch directory, and the filesystems that are mounted in it.
pub struct Rig {
    pub dir: PathBuf,
    /// The tiers that `rig/tier` has set up, and must take down.
    scripted: RefCell<Vec<String>>,
}

impl Rig {
    pub fn new() -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests mount filesystems; run mount-tests/run");
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let dir = tempfile::Builder::new().prefix("tierfs-").tempdir_in("/var/tmp").unwrap().keep();
        chmod(&dir, 0o755);
        std::fs::create_dir(dir.join("pool")).unwrap();
        Self { dir, scripted: RefCell::default() }
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.join(relative)
    }

    /// Runs a command of `rig/tier`. Returns the tier's path.
    pub fn tier(&self, command: &str, name: &str) -> PathBuf {
        self.sized_tier(command, name, "2G")
    }

    pub fn sized_tier(&self, command: &str, name: &str, size: &str) -> PathBuf {
        self.scripted.borrow_mut().retain(|other| other != name);
        self.scripted.borrow_mut().extend((command != "down").then(|| name.into()));
        succeeds(Command::new(format!("{REPO}/mount-tests/rig/tier")).arg(command).arg(self.path(name)).arg(size));
        self.path(name)
    }

    /// Mounts one of the filesystems that `rig/filesystem` knows. Returns its path.
    pub fn filesystem(&self, fs_type: &str, name: &str) -> PathBuf {
        succeeds(Command::new(format!("{REPO}/mount-tests/rig/filesystem")).arg(fs_type).arg(self.path(name)));
        self.path(name)
    }

    pub fn tmpfs(&self, name: &str, size: &str) -> PathBuf {
        std::fs::create_dir_all(self.path(name)).unwrap();
        let options = std::ffi::CString::new(format!("size={size},mode=755")).unwrap();
        rustix::mount::mount("tmpfs", self.path(name), "tmpfs", MountFlags::empty(), &*options).unwrap();
        self.path(name)
    }

    /// A pool of `a`, an SSD, and `b`, which is as fast but is treated as an HDD. Each is its own ext4.
    pub fn two_tiers(&self, options: &str) -> (Pool, PathBuf, PathBuf) {
        let (a, b) = (self.tier("ssd", "a"), self.tier("ssd", "b"));
        (self.mount("a:b=hdd", options), a, b)
    }

    /// Mounts `tiers`, which are relative to the rig, on `pool`.
    pub fn mount(&self, tiers: &str, options: &str) -> Pool {
        Pool::mount(&self.dir, "pool", &[tiers, "pool", "-o", options])
    }

    pub fn mount_config(&self, config: &str) -> Pool {
        self.write_config(config);
        Pool::mount(&self.dir, "pool", &["--config", "config.toml"])
    }

    /// Mounts the config that `tierfs init` writes for `tiers`, which are separated by spaces.
    pub fn mount_first_config(&self, tiers: &str) -> Pool {
        self.sh(&format!("$TIERFS init {tiers} pool"));
        Pool::mount(&self.dir, "pool", &[])
    }

    /// Gives a new config to the pool that was mounted from the rig's config file.
    #[track_caller]
    pub fn reload(&self, config: &str) {
        self.write_config(config);
        self.sh("$TIERFS reload pool");
    }

    pub fn write_config(&self, config: &str) {
        std::fs::write(self.path("config.toml"), format!("mountpoint = 'pool'\n{config}")).unwrap();
    }

    /// The requests that a timed HDD has served, and their bytes.
    pub fn disk_work(&self, name: &str) -> (u64, u64) {
        let counts = text(self.path(format!("{name}.stats")));
        let counts: Vec<u64> = counts.split_whitespace().map(|count| count.parse().unwrap()).collect();
        (counts[0], counts[2])
    }

    /// The files in which write-back has kept what it could not apply.
    pub fn set_aside(&self) -> Vec<String> {
        super::names(self.path("cache")).into_iter().filter(|name| name.starts_with("tierfs-rescued")).collect()
    }

    /// Runs a script in the rig's directory, and returns what it prints. `$TIERFS` is the binary.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut bash = Command::new("bash");
        succeeds(hold::run_in(&self.dir, bash.args(["-euo", "pipefail", "-c", script]).env("TIERFS", TIERFS)))
    }

    pub fn mounts(&self) -> Vec<PathBuf> {
        let table = std::fs::read("/proc/self/mounts").unwrap();
        let points = table.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b' ').nth(1));
        points
            .map(|point| PathBuf::from(std::ffi::OsStr::from_bytes(point)))
            .filter(|point| point.starts_with(&self.dir))
            .collect()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        for name in self.scripted.take() {
            let _ = Command::new(format!("{REPO}/mount-tests/rig/tier")).arg("down").arg(self.path(name)).output();
        }
        for point in self.mounts().iter().rev() {
            let _ = rustix::mount::unmount(point, UnmountFlags::DETACH);
        }
        let _ = Command::new("rm").args(["-rf", "--one-file-system"]).arg(&self.dir).status();
    }
}
