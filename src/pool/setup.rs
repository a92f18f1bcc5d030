//! Making a pool from a config, and changing it to another while it runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};

use super::Pool;
use super::nodes::Nodes;
use super::number::{self, Numbering};
use crate::base::text::{cause, shown};
use crate::base::{task, timer};
use crate::config::{Config, SsdConfig, TierConfig};
use crate::data::{Data, WriteBack};
use crate::journal::Journal;
use crate::ssd_cache::{OpenError, SsdCache};
use crate::tier::{Survey, Tier, survey};

const MOST_NOTICES: usize = 4096;
/// A tier that takes longer than this to list its root does not hold up the mount.
const PRIMING: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub String);

type Result<T> = std::result::Result<T, SetupError>;

/// `path` with no symlinks. It is not itself looked at, so that this works for a mount that is dead or hung.
pub fn resolve_mountpoint(path: &Path) -> Result<PathBuf> {
    let fail = |error: std::io::Error| SetupError(format!("mountpoint {}: {}", shown(path), cause(error)));
    let mut path = std::path::absolute(path).map_err(fail)?;
    let table = crate::base::mounts::MountTable::read().map_err(fail)?;
    for _ in 0..40 {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { break };
        let parent = parent.canonicalize().map_err(fail)?;
        path = parent.join(name);
        match table.at(&path).map_or_else(|| path.read_link().ok(), |_| None) {
            Some(target) => path = parent.join(target),
            None => return Ok(path),
        }
    }
    path.canonicalize().map_err(fail)
}

/// Looks at every tier, side by side, and checks that they and the mountpoint can make a pool.
pub fn survey_all(config: &Config) -> Result<Vec<Survey>> {
    let surveys = survey_each(&config.tiers.iter().collect::<Vec<_>>())?;
    check_nesting(config, &surveys.iter().map(|survey| survey.path.as_path()).collect::<Vec<_>>())?;
    Ok(surveys)
}

fn survey_each(tiers: &[&TierConfig]) -> Result<Vec<Survey>> {
    let surveys: Vec<Survey> = std::thread::scope(|scope| {
        let threads: Vec<_> = tiers.iter().map(|tier| scope.spawn(|| survey(tier))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).collect()
    });
    for (tier, survey) in tiers.iter().zip(&surveys) {
        if let Some(reason) = survey.root.as_ref().err().filter(|_| !tier.optional) {
            return Err(SetupError(format!("tier {}: {reason}", tier.name)));
        }
    }
    Ok(surveys)
}

fn check_nesting(config: &Config, paths: &[&Path]) -> Result<()> {
    let mountpoint = &config.mountpoint;
    for (position, (tier, path)) in config.tiers.iter().zip(paths).enumerate() {
        let other = paths.iter().enumerate().find(|(other, outer)| *other != position && path.starts_with(outer));
        let problem = match other {
            Some((other, outer)) if outer == path => format!("is also tier {}; list it once", config.tiers[other].name),
            Some((other, _)) => format!("lies inside tier {}; tiers must not overlap", config.tiers[other].name),
            None if config.ssd_cache.as_ref().is_some_and(|ssd| path.starts_with(real_path(&ssd.path))) => {
                "is the `path` of [ssd_cache], or inside it; give the cache a directory of its own".into()
            }
            None if mountpoint == path => continue,
            None if mountpoint.starts_with(path) => {
                format!("contains the mountpoint {}, so the pool would contain itself", shown(mountpoint))
            }
            None if path.starts_with(mountpoint) => {
                format!("lies inside the mountpoint {}, which would hide it; choose another", shown(mountpoint))
            }
            None => continue,
        };
        return Err(SetupError(format!("tier {}: {} {problem}", tier.name, shown(path))));
    }
    Ok(())
}

fn start_tier(config: &TierConfig, survey: Survey, salts: &mut Vec<u64>) -> Arc<Tier> {
    let salt = number::salt(&survey.path, salts);
    salts.push(salt);
    Tier::new(config.clone(), survey, salt)
}

/// `None` if the pool has to do without it.
fn open_ssd_cache(config: &SsdConfig) -> Result<Option<Arc<SsdCache>>> {
    match SsdCache::open(config) {
        Ok(ssd) => Ok(Some(ssd)),
        Err(OpenError::Refused(problem)) => Err(SetupError(problem)),
        Err(OpenError::Unusable(error)) => {
            log::warn!("going on without the SSD cache {}: {}", shown(&config.path), cause(error));
            Ok(None)
        }
    }
}

fn hide_ssd_cache(config: &Config, tier: &Tier) {
    config.ssd_cache.iter().for_each(|ssd| tier.hide(&real_path(&ssd.path)));
}

fn real_path(path: &Path) -> PathBuf {
    resolve_mountpoint(path).unwrap_or_else(|_| path.to_owned())
}

fn prime(tiers: Arc<[Arc<Tier>]>) {
    task::wait(timer::within(PRIMING, async move { join_all(tiers.iter().map(|tier| tier.prime())).await }));
}

impl Pool {
    /// The config's mountpoint must have been through `resolve_mountpoint`.
    pub fn new(config: Config) -> Result<Self> {
        let mut salts = Vec::new();
        let tiers = config.tiers.iter().zip(survey_all(&config)?);
        let tiers: Arc<[Arc<Tier>]> = tiers.map(|(tier, survey)| start_tier(tier, survey, &mut salts)).collect();
        if tiers.iter().all(|tier| tier.is_offline()) {
            return Err(SetupError("every tier is away, so there is nothing to mount".into()));
        }
        let ssd = config.ssd_cache.as_ref().map(open_ssd_cache).transpose()?.flatten();
        tiers.iter().for_each(|tier| hide_ssd_cache(&config, tier));
        prime(tiers.clone());
        let pool = Self {
            data: Data::new(&config.cache, ssd),
            pinned: Mutex::default(),
            pinning: Mutex::new(()),
            upkeep_wanted: crossbeam_channel::bounded(1),
            nodes: Mutex::new(Nodes::new(Numbering { only_32_bits: config.inode32 })),
            tiers: RwLock::new(tiers),
            config: RwLock::new(Arc::new(config)),
            device: Mutex::new(0),
            notices: crossbeam_channel::bounded(MOST_NOTICES),
        };
        pool.load_pins();
        pool.open_journal(&pool.config(), true)?;
        Ok(pool)
    }

    /// Opens the journal if a tier wants one, or if one has been left with writes in it.
    fn open_journal(&self, config: &Config, at_start: bool) -> Result<()> {
        let is_left = at_start && config.ssd_cache.as_ref().is_some_and(|ssd| Journal::exists(&ssd.path));
        let wanted = is_left || config.tiers.iter().any(|tier| tier.write_back);
        match &self.data.ssd {
            Some(ssd) if self.data.back.get().is_none() && wanted => {
                let back = WriteBack::open(ssd, &self.tiers())
                    .map_err(|error| SetupError(format!("{}: {}", shown(&ssd.config.path), cause(error))))?;
                self.data.back.get_or_init(|| back);
                Ok(())
            }
            None if wanted => {
                Err(SetupError("the [ssd_cache] cannot be opened, and its write-back journal may hold writes".into()))
            }
            _ => Ok(()),
        }
    }

    pub fn mounted_as(&self, device: u64) {
        *self.device.lock() = device;
        self.tiers()
            .iter()
            .chain(self.data.ssd.iter().map(|ssd| &ssd.device))
            .for_each(|tier| tier.set_pool_device(device));
    }

    /// Takes on all of `config` or none of it. Blocks: call it from a thread that serves no requests.
    pub fn reload(&self, mut config: Config) -> Result<()> {
        let device = self.device.lock();
        let (old, old_tiers) = (self.config(), self.tiers());
        config.mountpoint = resolve_mountpoint(&config.mountpoint)?;
        config.kernel.fsname.clone_from(&old.kernel.fsname);
        let fixed = [
            ("mountpoint", old.mountpoint == config.mountpoint),
            ("inode32", old.inode32 == config.inode32),
            ("allow_other`, `suid`, `dev` or `exec", old.kernel == config.kernel),
            ("[ssd_cache]", old.ssd_cache == config.ssd_cache),
            ("policy", old.cache.policy == config.cache.policy),
            ("prefetch", old.cache.prefetch == config.cache.prefetch),
        ];
        let needs_remount = |key: &str| SetupError(format!("a change of `{key}` needs an unmount and a mount"));
        fixed.iter().try_for_each(|(key, same)| if *same { Ok(()) } else { Err(needs_remount(key)) })?;

        // A tier that stays is not looked at: it may be asleep, hung, or beneath the mount.
        let kept =
            |tier: &TierConfig| old_tiers.iter().find(|old| old.config().path == tier.path || old.path == tier.path);
        for (tier, old) in config.tiers.iter().filter_map(|tier| Some((tier, kept(tier)?))) {
            if tier.medium.is_some_and(|medium| medium != old.medium) || tier.segment != old.config().segment {
                return Err(needs_remount("media` or `segment"));
            }
        }
        let added: Vec<&TierConfig> = config.tiers.iter().filter(|tier| kept(tier).is_none()).collect();
        let surveys = survey_each(&added)?;
        if let Some(survey) = surveys.iter().find(|survey| survey.path == config.mountpoint) {
            return Err(SetupError(format!(
                "{} is beneath the pool, so adding it needs a remount",
                shown(&survey.path)
            )));
        }
        let mut fresh = surveys.iter();
        let path = |tier: &TierConfig| kept(tier).map(|old| &*old.path).or_else(|| Some(&*fresh.next()?.path));
        check_nesting(&config, &config.tiers.iter().filter_map(path).collect::<Vec<_>>())?;

        self.open_journal(&config, false)?;
        let (mut fresh, mut salts) = (surveys.into_iter(), old_tiers.iter().map(|tier| tier.salt).collect());
        let tier = |tier: &TierConfig| match kept(tier) {
            Some(old) => {
                old.reconfigure(tier.clone());
                Some(old.clone())
            }
            None => Some(start_tier(tier, fresh.next()?, &mut salts)).inspect(|new| {
                new.set_pool_device(*device);
                hide_ssd_cache(&config, new);
            }),
        };
        let tiers: Arc<[Arc<Tier>]> = config.tiers.iter().filter_map(tier).collect();
        let among = |tiers: &[Arc<Tier>], tier: &Tier| tiers.iter().any(|other| other.id == tier.id);
        prime(tiers.iter().filter(|tier| !among(&old_tiers, tier)).cloned().collect());
        *self.tiers.write() = tiers.clone();
        for removed in old_tiers.iter().filter(|tier| !among(&tiers, tier)) {
            removed.retire();
            self.data.drop_tier(removed);
        }
        self.data.resize(config.cache.memory);
        *self.config.write() = Arc::new(config);
        Ok(())
    }
}
