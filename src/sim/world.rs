//! A simulated machine with a pool's config on it: starting its daemon, and ending the daemon in various ways.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::backend::SimBackend;
use super::host::SimHost;
use super::kernel::Kernel;
use super::machine::{DiskId, Machine};
use super::personality::{Personality, XFS};
use super::volume::{ObjectId, ROOT};
use crate::backend::Kind;
use crate::config::{Config, Medium, SsdConfig, TierConfig};
use crate::control::Status;
use crate::daemon::Daemon;
use crate::kernel::Features;
use crate::pool::Pool;
use crate::runtime::task;

pub struct World {
    pub host: Arc<SimHost>,
    pub machine: Arc<Machine>,
    /// The next start or reload takes this.
    pub config: Config,
    /// The disk of each of the config's tiers.
    pub disks: Vec<DiskId>,
    pub cache_disk: Option<DiskId>,
    /// Of the simulated kernel, from the next start on.
    pub features: Features,
    running: Option<(Arc<Daemon>, Rc<Kernel>)>,
}

impl World {
    pub fn new(host: Arc<SimHost>, seed: u64) -> Self {
        let mut config = Config::new("/pool".into());
        config.cache.memory = 16 << 20;
        config.state_dir = None;
        Self {
            machine: Machine::new(host.clone(), seed),
            host,
            config,
            disks: Vec::new(),
            cache_disk: None,
            features: Features { can_expire_names: true, has_coherent_direct_io: true, ..Features::default() },
            running: None,
        }
    }

    /// Mounts a new disk on `/name`, and makes it the last tier.
    pub fn add_tier(&mut self, name: &str, medium: Medium, personality: Personality) -> &mut TierConfig {
        let (disk, path) = (self.machine.add_disk(personality), Path::new("/").join(name));
        self.machine.mount(disk, &path);
        self.disks.push(disk);
        self.config.tiers.push(TierConfig { name: name.into(), medium: Some(medium), ..TierConfig::new(path) });
        self.config.tiers.last_mut().unwrap()
    }

    /// Gives the pool an SSD cache of `size` bytes, on a disk of its own.
    pub fn add_ssd_cache(&mut self, size: u64) -> &mut SsdConfig {
        let disk = self.machine.add_disk(XFS);
        self.machine.mount(disk, Path::new("/cache"));
        self.cache_disk = Some(disk);
        self.config.ssd_cache.insert(SsdConfig { path: "/cache/tierfs".into(), size, ..SsdConfig::default() })
    }

    /// Writes a file on a tier from outside the pool. The file and its directories are made if need be.
    pub fn put(&self, tier: usize, path: impl AsRef<Path>, permissions: u16, bytes: &[u8]) {
        self.put_on(self.disks[tier], path.as_ref(), permissions, bytes);
    }

    pub fn put_on(&self, disk: DiskId, path: &Path, permissions: u16, bytes: &[u8]) {
        self.machine.outside(disk, |volume| {
            let mut id = ROOT;
            for (depth, name) in path.iter().enumerate() {
                let is_file = depth + 1 == path.iter().count();
                let (kind, permissions) =
                    if is_file { (Kind::RegularFile, permissions) } else { (Kind::Directory, 0o755) };
                id = volume.child(id, name).or_else(|_| volume.make(id, name, kind, permissions)).unwrap();
            }
            if volume.object(id).unwrap().size > 0 {
                volume.truncate(id, 0).unwrap();
            }
            assert!(bytes.is_empty() || volume.write(id, 0, bytes).unwrap() == bytes.len());
            volume.sync(id).unwrap();
        });
    }

    /// The tiers that have something under exactly the name `path`, in search order, each with the object.
    pub fn copies(&self, path: &Path) -> Vec<(usize, ObjectId)> {
        let find = |(tier, disk): (usize, &DiskId)| {
            Some((tier, *self.machine.outside(*disk, |volume| volume.tree()).get(path)?))
        };
        self.disks.iter().enumerate().filter_map(find).collect()
    }

    pub fn mountpoint(&self, tier: usize) -> PathBuf {
        self.config.tiers[tier].path.clone()
    }

    /// Starts a daemon, as `tierfs mount` does.
    pub async fn start(&mut self) -> Result<(), String> {
        let backend = Arc::new(SimBackend { machine: self.machine.clone(), process: self.machine.new_process() });
        let mut table = self.machine.mount_table();
        let daemon = Daemon::start(backend, self.config.clone()).await.map_err(|error| error.0)?;
        daemon.recover().await.and_then(|()| daemon.start_services()).map_err(|error| error.0)?;
        let (machine, watcher) = (self.machine.clone(), daemon.clone());
        let watch_mounts = async move {
            loop {
                machine.mounts_changed.raised().await;
                let before = std::mem::replace(&mut table, machine.mount_table());
                watcher.note_mounts_changed(&before, &table);
            }
        };
        task::spawn_service("mounts", watch_mounts).unwrap();
        let features =
            Features { opens_dirs: self.features.can_expire_names && self.config.never_rechecks(), ..self.features };
        let kernel = Rc::new(Kernel::new(self.host.clone(), daemon.kernel.clone(), features));
        self.running = Some((daemon, kernel));
        Ok(())
    }

    pub fn daemon(&self) -> &Arc<Daemon> {
        &self.running.as_ref().expect("the daemon has been started").0
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.daemon().pool
    }

    pub fn kernel(&self) -> Rc<Kernel> {
        self.running.as_ref().expect("the daemon has been started").1.clone()
    }

    /// Whether a kill or a power cut has ended the daemon. What the daemon has said since then means nothing.
    pub fn is_dead(&self) -> bool {
        self.machine.state().live_process.is_none()
    }

    /// Kills the daemon if it is alive, and clears it away. Calls that are stuck on a hung disk end first.
    pub async fn kill(&mut self) {
        {
            let mut state = self.machine.state();
            state.live_process = None;
            state.disks.iter_mut().for_each(|disk| disk.hung.clear());
        }
        self.running = None;
        self.host.kill_daemon().await;
    }

    pub async fn flush(&self) -> Result<(), String> {
        self.pool().files.write_back.flush(&self.pool().trees()).await
    }

    pub fn status(&self) -> Status {
        Status::of(self.pool(), false, 0)
    }

    /// Whether every tier is online, with no call stuck.
    pub fn is_healthy(&self) -> bool {
        self.pool().trees().iter().all(|tree| !tree.tier.health.is_unresponsive() && tree.tier.backlog().1 == 0)
    }

    /// Returns whether `condition` has come true within `limit`.
    pub async fn within(&self, limit: Duration, mut condition: impl AsyncFnMut() -> bool) -> bool {
        let deadline = self.host.now() + limit;
        while self.host.now() < deadline {
            if condition().await {
                return self.host.now() < deadline;
            }
            self.host.sleep(Duration::from_millis(20)).await;
        }
        false
    }
}

/// The kill at the end of a test relies on the daemon's calls failing.
impl Drop for World {
    fn drop(&mut self) {
        let mut state = self.machine.state();
        state.live_process = None;
        state.disks.iter_mut().for_each(|disk| disk.hung.clear());
    }
}
