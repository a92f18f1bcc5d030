//! The daemon's life, in order: start, recovery, mount, reload and shutdown.
//!
//! The async functions here block between their awaits. Poll them with `block_on`, in a thread that serves no requests.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::join_all;

use crate::backend::StateFile;
use crate::backend::{Backend, PrivateDir, linux};
use crate::base::SetupError;
use crate::base::mounts::MountTable;
use crate::base::text::{cause, shown};
use crate::config::{Config, Recheck, SsdConfig, TierConfig};
use crate::files::{Files, give_way};
use crate::fuse::Mounted;
use crate::kernel::Kernel;
use crate::names::{IndexDisk, Indexer, IsCached, Tree, Trees};
use crate::pinning::SavedPins;
use crate::pool::{Pool, inode_prefix};
use crate::runtime::sync::Mutex;
use crate::runtime::{AsyncLock, block_on, task};
use crate::ssd_cache::{OpenError, SsdCache};
use crate::tier::{Catalog, Survey, Tier, TierId, check_nesting, check_required, survey_all, survey_each};
use crate::watch::Budget;
use crate::writeback::journal_exists;

/// A tier that takes longer than this to list its root does not hold up the mount.
const PRIME_TIMEOUT: Duration = Duration::from_secs(2);
/// A boot waits only so long for a mount. After this, the journal is applied while the pool is in use.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(20);
/// A tier is synced for the SSD cache's sake once its cached files have had no change for this long.
const QUIET_BEFORE_SYNC: Duration = Duration::from_secs(15);
const LAST_SYNC_TIMEOUT: Duration = Duration::from_secs(5);

type Result<T> = std::result::Result<T, SetupError>;

pub struct Daemon {
    pub pool: Arc<Pool>,
    pub kernel: Arc<Kernel>,
    tiers: TierFactory,
    /// `None` if the pool has no `state_dir`.
    first_paths: Option<Arc<StateFile>>,
    reloading: AsyncLock,
}

/// Turns surveyed directories into tiers.
struct TierFactory {
    backend: Arc<dyn Backend>,
    /// `None` if the pool has no working SSD cache.
    catalog: Option<Arc<Catalog>>,
    watches: Arc<Budget>,
    next_id: AtomicUsize,
    /// The device number of the pool's mount. 0 until the pool is mounted.
    pool_device: AtomicU64,
    /// `None` if the pool has no working SSD cache.
    index_disk: Option<IndexDisk>,
    /// One for each tier of the pool.
    indexers: Mutex<Vec<Arc<Indexer>>>,
}

impl TierFactory {
    fn next_id(&self) -> TierId {
        TierId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// `prefixes` are the inode prefixes in use, and get the new tier's.
    fn start(&self, config: &TierConfig, survey: Survey, prefixes: &mut Vec<u64>) -> Arc<Tree> {
        let prefix = inode_prefix(&survey.path, prefixes);
        prefixes.push(prefix);
        let tier = Tier::new(
            self.backend.clone(),
            self.next_id(),
            config.clone(),
            survey,
            self.catalog.clone(),
            self.watches.clone(),
        );
        tier.fs.set_pool_device(self.pool_device.load(Ordering::Relaxed));
        Tree::new(tier, prefix)
    }

    /// Counts a tier as away if its path is only the empty directory on which its volume was last mounted.
    fn check_mounted(&self, tiers: &[&TierConfig], surveys: &mut [Survey]) -> Result<()> {
        for (tier, survey) in tiers.iter().zip(&mut *surveys) {
            let known = self.catalog.as_ref().zip(survey.root.as_ref().ok());
            if let Some(Err(reason)) = known.map(|(catalog, root)| catalog.check_mounted(&tier.path, root)) {
                survey.root = Err(reason);
            }
        }
        check_required(tiers.iter().copied(), surveys)
    }

    /// Readies new tiers for their first request. Returns their indexers, which have yet to be started.
    async fn prepare(&self, config: &Config, trees: Trees) -> Vec<Arc<Indexer>> {
        if let Some(ssd) = &config.ssd_cache {
            let cache_path = self.backend.real_path(&ssd.path).unwrap_or_else(|_| ssd.path.clone());
            trees.iter().for_each(|tree| tree.tier.fs.hide(&cache_path));
        }
        let indexers: Vec<_> = trees.iter().map(|tree| Indexer::new(tree.clone(), self.index_disk.clone())).collect();
        self.indexers.lock().extend(indexers.iter().cloned());
        join_all(indexers.iter().map(|indexer| indexer.load())).await;
        let prime = async move { drop(join_all(trees.iter().map(|tree| tree.prime())).await) };
        task::spawn_and_wait(PRIME_TIMEOUT, prime).await;
        indexers
    }

    /// `None` if the pool has to do without its SSD cache.
    async fn open_ssd_cache(&self, config: &SsdConfig, pins: &mut SavedPins) -> Result<Option<Arc<SsdCache>>> {
        let load_pins = |dir: &PrivateDir| {
            *pins = SavedPins::load(dir);
            pins.keys()
        };
        match SsdCache::open(&self.backend, config, self.next_id(), load_pins).await {
            Ok(ssd) => Ok(Some(ssd)),
            Err(OpenError::Refused(problem)) => Err(SetupError(problem)),
            Err(OpenError::Unusable(error)) => {
                *pins = SavedPins::default();
                log::warn!("going on without the SSD cache {}: {error}", shown(&config.path));
                Ok(None)
            }
        }
    }
}

fn no_thread(error: std::io::Error) -> SetupError {
    SetupError(format!("cannot start a thread: {}", cause(error)))
}

impl Daemon {
    /// Opens the tiers, the SSD cache, the pins and the journal. The config's mountpoint must be free of symlinks.
    pub async fn start(backend: Arc<dyn Backend>, config: Config) -> Result<Arc<Self>> {
        let mut surveys = survey_all(&backend, &config).await?;
        let (catalog, next_id, pool_device, index_disk, indexers) = Default::default();
        let watches = Budget::new(backend.watch_limit());
        let mut tiers = TierFactory { backend, watches, catalog, next_id, pool_device, index_disk, indexers };
        let mut pins = SavedPins::default();
        let ssd = match config.ssd_cache.as_ref().filter(|_| surveys.iter().any(|survey| survey.root.is_ok())) {
            Some(ssd) => tiers.open_ssd_cache(ssd, &mut pins).await?,
            None => None,
        };
        tiers.catalog = ssd.as_ref().map(|ssd| Catalog::open(ssd.dir().clone()));
        tiers.index_disk = ssd.as_ref().map(|ssd| IndexDisk {
            dir: ssd.dir().clone(),
            device: ssd.device.clone(),
            max_listed_bytes: ssd.config().size / 128,
        });
        tiers.check_mounted(&config.tiers.iter().collect::<Vec<_>>(), &mut surveys)?;
        let mut prefixes = Vec::new();
        let trees: Trees =
            config.tiers.iter().zip(surveys).map(|(tier, survey)| tiers.start(tier, survey, &mut prefixes)).collect();
        if trees.iter().all(|tree| tree.tier.health.is_offline()) {
            return Err(SetupError("every tier is away, so there is nothing to mount".into()));
        }
        tiers.prepare(&config, trees.clone()).await;
        // A journal that an earlier daemon has left is applied even if no tier asks for write-back any more.
        let has_journal = config.ssd_cache.as_ref().is_some_and(|ssd| journal_exists(&*tiers.backend, &ssd.path));
        let needs_journal = has_journal || config.tiers.iter().any(|tier| tier.write_back);
        let files = Files::new(&config.cache, ssd);
        let pool = Pool::new(config, trees, files, pins);
        let first_paths = load_first_paths(&tiers.backend, &pool).await;
        let daemon =
            Self { kernel: Kernel::new(pool.clone()), pool, tiers, first_paths, reloading: AsyncLock::default() };
        daemon.pass_on_timeouts();
        if needs_journal {
            daemon.turn_on_write_back()?;
        }
        Ok(Arc::new(daemon))
    }

    fn pass_on_timeouts(&self) {
        let shortest = self.pool.config().tiers.iter().map(|tier| tier.timeout).min();
        self.pool
            .files
            .cache
            .ssd
            .iter()
            .zip(shortest)
            .for_each(|(ssd, timeout)| ssd.set_shortest_tier_timeout(timeout));
    }

    /// Takes a tier's pending writes to it, and has it write through from now on.
    async fn flush_for_removal(&self, tree: &Arc<Tree>) -> Result<()> {
        let config = tree.tier.config();
        tree.tier.reconfigure(TierConfig { write_back: false, ..TierConfig::clone(&config) });
        let flushed = self.pool.files.write_back.flush_tier(tree).await;
        flushed.map_err(|error| {
            SetupError(format!("tier {} has writes in the journal that cannot reach it: {error}", config.name))
        })
    }

    fn turn_on_write_back(&self) -> Result<()> {
        let files = &self.pool.files;
        let Some((ssd, catalog)) = files.cache.ssd.as_ref().zip(self.tiers.catalog.as_ref()) else {
            return Err(SetupError(
                "the [ssd_cache] cannot be opened, and its write-back journal may hold writes".into(),
            ));
        };
        let outcome = files.write_back.turn_on(ssd, Arc::new(files.cache.clone()), catalog, &self.pool.trees());
        outcome.map_err(|error| SetupError(format!("{}: {error}", shown(&ssd.config().path))))
    }

    /// Applies what an earlier daemon has left in the journal. If that takes long, it goes on in the background, and
    /// the pool shows the pending writes meanwhile.
    pub async fn recover(&self) -> Result<()> {
        let (pool, (done, finished)) = (self.pool.clone(), oneshot::channel());
        let apply = async move {
            if let Err(problem) = pool.files.write_back.flush(&pool.trees()).await {
                log::warn!("{problem}");
            }
            let _ = done.send(());
        };
        task::spawn_service("recovery", apply).map_err(no_thread)?;
        if task::timeout(RECOVERY_TIMEOUT, finished).await.is_none() {
            log::info!("the journal is still being applied; `tierfs flush` waits for that");
        }
        Ok(())
    }

    /// Blocks. Mounts the pool, and starts to serve the kernel and the control socket.
    pub fn mount(self: &Arc<Self>) -> Result<Mounted> {
        let (reloader, watcher) = (self.clone(), Arc::downgrade(self));
        let reload = Box::new(move |config| block_on(reloader.reload(config)));
        let mounted = Mounted::new(self.kernel.clone(), reload, |device| self.set_pool_device(device))?;
        let watching = linux::watch_mounts(move |before, after| {
            if let Some(daemon) = watcher.upgrade() {
                daemon.note_mounts_changed(before, after);
            }
        });
        if let Err(error) = watching {
            mounted.stop()?;
            return Err(no_thread(error));
        }
        Ok(mounted)
    }

    fn set_pool_device(&self, device: u64) {
        self.tiers.pool_device.store(device, Ordering::Relaxed);
        self.pool.trees().iter().for_each(|tree| tree.tier.fs.set_pool_device(device));
        if let Some(ssd) = &self.pool.files.cache.ssd {
            ssd.device.fs.set_pool_device(device);
        }
    }

    /// Call this whenever the machine's mount table changes.
    pub fn note_mounts_changed(&self, before: &MountTable, after: &MountTable) {
        self.pool.trees().iter().for_each(|tree| tree.tier.fs.note_mounts(after));
        for tree in self.pool.trees().iter().filter(|tree| !tree.tier.fs.is_covered(after)) {
            tree.tier.health.check_mount(after);
            // No watch reports a filesystem that is mounted or unmounted inside the tier.
            if after.beneath(&tree.tier.fs.path).ne(before.beneath(&tree.tier.fs.path)) {
                tree.table.invalidate(Path::new(""));
                self.kernel.note_tiers_changed();
            }
        }
    }

    /// Starts the watcher and the indexer of one tier.
    fn start_tier_services(&self, indexer: Arc<Indexer>) -> Result<()> {
        task::spawn_service("watch", indexer.tree.tier.fs.watcher.clone().run()).map_err(no_thread)?;
        let cache = self.pool.files.cache.clone();
        let is_cached: IsCached = Arc::new(move |tree, attr, path| {
            attr.size == 0 || cache.holds(&tree.tier, attr.inode) || cache.may_be_on_ssd(&tree.tier, attr.inode, path)
        });
        if indexer.tree.tier.is_ssd() {
            Ok(())
        } else {
            task::spawn_service("index", indexer.run(is_cached)).map_err(no_thread)
        }
    }

    /// Starts destaging, and the upkeep of the grants, the indexes, the pins, the caches and the files under `state_dir`.
    pub fn start_services(&self) -> Result<()> {
        task::spawn_service("grants", self.kernel.clone().keep_grants()).map_err(no_thread)?;
        let indexers = self.tiers.indexers.lock().clone();
        indexers.into_iter().try_for_each(|indexer| self.start_tier_services(indexer))?;
        let (pool, backend) = (self.pool.clone(), self.tiers.backend.clone());
        let giving_way = give_way(pool.files.cache.clone(), backend, move || pool.config().cache);
        task::spawn_service("memory", giving_way).map_err(no_thread)?;
        if let Some(file) = self.first_paths.clone() {
            let nodes = self.pool.nodes.clone();
            let save = async move { file.keep_current(|| nodes.encode_first_paths()).await };
            task::spawn_service("state", save).map_err(no_thread)?;
        }
        if self.pool.files.cache.ssd.is_none() {
            return Ok(());
        }
        let pool = self.pool.clone();
        let upkeep = async move {
            loop {
                pool.pin_upkeep.run_once(&pool.pins).await;
                pool.files.cache.reprice();
                for tree in pool.trees().iter() {
                    sync_for_ssd_cache(&pool, tree, QUIET_BEFORE_SYNC).await;
                }
            }
        };
        let pool = self.pool.clone();
        let destage = async move {
            loop {
                pool.files.write_back.destage_when_due(|| pool.trees()).await;
            }
        };
        task::spawn_service("upkeep", upkeep).and_then(|()| task::spawn_service("destage", destage)).map_err(no_thread)
    }

    /// Takes on all of `config`, or none of it.
    pub async fn reload(&self, mut config: Config) -> Result<()> {
        let _reloading = self.reloading.lock().await;
        let (backend, old_config, old_trees) = (&self.tiers.backend, self.pool.config(), self.pool.trees());
        let mountpoint = backend.real_path(&config.mountpoint);
        config.mountpoint =
            mountpoint.map_err(|error| SetupError(format!("mountpoint {}: {error}", shown(&config.mountpoint))))?;
        config.kernel.fsname.clone_from(&old_config.kernel.fsname);
        // A tier that stays is not looked at again: it may be asleep, hung, or hidden beneath the mount.
        let kept = |tier: &TierConfig| {
            old_trees.iter().find(|old| old.tier.config().path == tier.path || old.tier.fs.path == tier.path)
        };
        check_reloadable(&old_config, &config, self.kernel.features().opens_dirs, |tier| {
            kept(tier).map(|tree| &*tree.tier)
        })?;

        let added: Vec<&TierConfig> = config.tiers.iter().filter(|tier| kept(tier).is_none()).collect();
        let mut surveys = survey_each(backend, &added).await?;
        self.tiers.check_mounted(&added, &mut surveys)?;
        if let Some(survey) = surveys.iter().find(|survey| survey.path == config.mountpoint) {
            return Err(SetupError(format!(
                "{} is beneath the pool, so adding it needs a remount",
                shown(&survey.path)
            )));
        }
        let mut new_paths = surveys.iter().map(|survey| &*survey.path);
        let real_path = |tier: &TierConfig| kept(tier).map(|old| &*old.tier.fs.path).or_else(|| new_paths.next());
        check_nesting(&**backend, &config, &config.tiers.iter().filter_map(real_path).collect::<Vec<_>>())?;
        if config.tiers.iter().any(|tier| tier.write_back) {
            self.turn_on_write_back()?;
        }
        let is_kept = |old: &Arc<Tree>| config.tiers.iter().filter_map(kept).any(|tree| Arc::ptr_eq(tree, old));
        let removed: Vec<_> =
            old_trees.iter().filter(|old| !is_kept(old)).map(|old| (old, old.tier.config())).collect();
        for (tree, _) in &removed {
            let restore =
                |_: &SetupError| removed.iter().for_each(|(tree, old)| tree.tier.reconfigure(TierConfig::clone(old)));
            self.flush_for_removal(tree).await.inspect_err(restore)?;
        }

        // Nothing fails from here on.
        let mut prefixes = old_trees.iter().map(|tree| tree.inode_prefix).collect();
        let new_trees: Trees =
            added.iter().zip(surveys).map(|(tier, survey)| self.tiers.start(tier, survey, &mut prefixes)).collect();
        let mut unplaced = new_trees.iter();
        let tree_for = |tier: &TierConfig| {
            kept(tier).inspect(|old| old.tier.reconfigure(tier.clone())).or_else(|| unplaced.next()).cloned()
        };
        let trees: Trees = config.tiers.iter().filter_map(tree_for).collect();
        let indexers = self.tiers.prepare(&config, new_trees).await;
        let memory = config.cache.memory;
        // A reload shows the outside changes that `recheck` hides, unless that would mean scanning a whole tier again.
        let relaxed = trees.iter().filter(|tree| tree.tier.recheck() != Recheck::Open && !tree.tier.config().index);
        relaxed.for_each(|tree| tree.table.invalidate(Path::new("")));
        self.pool.reconfigure(config, trees);
        self.kernel.note_tiers_changed();
        self.pass_on_timeouts();
        for (removed, _) in removed {
            removed.tier.health.retire();
            removed.table.close();
            removed.tier.fs.watcher.close();
            self.pool.files.cache.drop_tier(&removed.tier);
        }
        self.tiers.indexers.lock().retain(|indexer| !indexer.tree.tier.health.is_retired());
        if let Err(error) = indexers.into_iter().try_for_each(|indexer| self.start_tier_services(indexer)) {
            log::warn!("a new tier gets no index, and its changes may show late: {error}");
        }
        self.pool.trees().iter().for_each(|tree| tree.table.index.wake_indexer());
        self.pool.files.cache.resize(memory);
        Ok(())
    }

    /// Call this once the pool is unmounted. The error says which writes stay in the journal, and why.
    pub async fn shut_down(&self) -> std::result::Result<(), String> {
        let pool = &self.pool;
        if let Some(file) = &self.first_paths {
            file.stop().await;
        }
        let flushed = pool.files.write_back.finish(&pool.trees()).await;
        if let Some(ssd) = &pool.files.cache.ssd {
            pool.pin_upkeep.finish(&pool.pins).await;
            ssd.drain().await;
            ssd.coherence.save();
            let trees = pool.trees();
            let syncs = trees.iter().map(|tree| sync_for_ssd_cache(pool, tree, Duration::ZERO));
            task::timeout(LAST_SYNC_TIMEOUT, join_all(syncs)).await;
            ssd.coherence.save();
            let indexers = self.tiers.indexers.lock().clone();
            join_all(indexers.iter().map(|indexer| indexer.finish(flushed.is_ok()))).await;
        }
        flushed
    }
}

/// Gives renamed directories the inode numbers that they had at the last mount. Returns the file that keeps those.
async fn load_first_paths(backend: &Arc<dyn Backend>, pool: &Pool) -> Option<Arc<StateFile>> {
    let (config, changed) = (pool.config(), pool.nodes.first_paths_changed());
    // The daemon must never wait for its own mount.
    let state_dir = config.state_dir.as_ref().filter(|dir| !dir.starts_with(&config.mountpoint))?;
    let file = StateFile::new(backend.clone(), state_dir, &config.mountpoint, "tierfs-directories", changed);
    let problem = match file.read().await {
        Ok(bytes) => (!pool.nodes.load_first_paths(&bytes)).then(|| "it is damaged".into()),
        Err(error) => Some(error.to_string()),
    };
    if let Some(problem) = problem {
        log::warn!("cannot read {}: {problem}; directories that were renamed get new inode numbers", file.shown());
    }
    Some(file)
}

/// Syncs a tier whose cached files have changed, so that the SSD cache can keep those files across a reboot.
async fn sync_for_ssd_cache(pool: &Pool, tree: &Tree, quiet: Duration) {
    if let Some(ssd) = &pool.files.cache.ssd {
        ssd.coherence.sync_tier(&tree.tier, quiet, || !tree.tier.writers.is_empty()).await;
    }
}

/// Fails if `new` differs from `old` in a key that only a mount can set. `kept` finds a tier that is in the pool now.
fn check_reloadable<'a>(
    old: &Config,
    new: &Config,
    kernel_opens_dirs: bool,
    kept: impl Fn(&TierConfig) -> Option<&'a Tier>,
) -> Result<()> {
    let keeps_medium = |tier: &TierConfig| {
        kept(tier).is_none_or(|old| {
            tier.medium.is_none_or(|medium| medium == old.medium) && tier.segment == old.config().segment
        })
    };
    // Numbers that follow paths would hide an outside replacement.
    let keeps_numbers = |tier: &TierConfig| {
        tier.recheck == Recheck::Never || kept(tier).is_none_or(|old| !old.fs.root_trust().is_numbered_by_path)
    };
    let fixed = [
        ("mountpoint", old.mountpoint == new.mountpoint),
        ("inode32", old.inode32 == new.inode32),
        ("state_dir", old.state_dir == new.state_dir),
        ("allow_other`, `suid`, `dev`, `exec`, `idmap` or `async_direct", old.kernel == new.kernel),
        ("[ssd_cache]", old.ssd_cache == new.ssd_cache),
        ("recheck", (new.never_rechecks() || !kernel_opens_dirs) && new.tiers.iter().all(keeps_numbers)),
        ("policy", old.cache.policy == new.cache.policy),
        ("prefetch", old.cache.prefetch == new.cache.prefetch),
        ("media` or `segment", new.tiers.iter().all(keeps_medium)),
    ];
    match fixed.iter().find(|(_, is_same)| !is_same) {
        Some((key, _)) => Err(SetupError(format!("a change of `{key}` needs an unmount and a mount"))),
        None => Ok(()),
    }
}
