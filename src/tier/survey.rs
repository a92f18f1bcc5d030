//! Looking at the directories that a config names, before they become tiers.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::join_all;

use super::root::Root;
use crate::backend::Backend;
use crate::base::SetupError;
use crate::base::text::{cause, shown};
use crate::config::{Config, Medium, TierConfig};
use crate::runtime::task;

/// What is at a tier's path now.
pub struct Survey {
    /// Free of symlinks, if the directory could be opened.
    pub path: PathBuf,
    pub medium: Medium,
    /// Why the medium is taken to be `medium`.
    pub evidence: String,
    /// The error says why the tier is away.
    pub root: Result<Root, String>,
}

/// Takes no longer than the tier's timeout.
pub async fn survey(backend: &Arc<dyn Backend>, config: &TierConfig) -> Survey {
    let (opener, path) = (backend.clone(), config.path.clone());
    let root = match task::spawn_blocking("survey", &config.path, move || Root::open(&*opener, &path)) {
        Ok(opened) => match task::timeout(config.timeout, opened).await {
            Some(Ok(root)) => root,
            _ => Err(format!("{} gave no answer within {:?}", shown(&config.path), config.timeout)),
        },
        Err(error) => Err(format!("cannot start a thread: {}", cause(error))),
    };
    let (medium, evidence) = match (config.medium, &root) {
        (Some(medium), _) => (medium, "as configured".into()),
        (None, Ok(root)) => backend.detect_medium(&root.mount),
        (None, Err(_)) => (Medium::Hdd, "assumed, since the tier is away; set `media`".into()),
    };
    Survey { path: root.as_ref().map_or(&config.path, |root| &root.path).clone(), medium, evidence, root }
}

/// Surveys `tiers` side by side. Fails if a tier is away that is not optional.
pub async fn survey_each(backend: &Arc<dyn Backend>, tiers: &[&TierConfig]) -> Result<Vec<Survey>, SetupError> {
    let surveys = join_all(tiers.iter().map(|tier| survey(backend, tier))).await;
    check_required(tiers.iter().copied(), &surveys)?;
    Ok(surveys)
}

/// Fails if a tier is away that is not optional.
pub fn check_required<'a>(tiers: impl Iterator<Item = &'a TierConfig>, surveys: &[Survey]) -> Result<(), SetupError> {
    for (tier, survey) in tiers.zip(surveys) {
        if let Some(reason) = survey.root.as_ref().err().filter(|_| !tier.optional) {
            return Err(SetupError(format!("tier {}: {reason}", tier.name)));
        }
    }
    Ok(())
}

/// Surveys every tier, and checks that the tiers and the mountpoint can make a pool.
pub async fn survey_all(backend: &Arc<dyn Backend>, config: &Config) -> Result<Vec<Survey>, SetupError> {
    let surveys = survey_each(backend, &config.tiers.iter().collect::<Vec<_>>()).await?;
    check_nesting(&**backend, config, &surveys.iter().map(|survey| survey.path.as_path()).collect::<Vec<_>>())?;
    Ok(surveys)
}

/// Fails if a tier overlaps another tier, the SSD cache or the mountpoint. `paths` are the tiers' real paths.
pub fn check_nesting(backend: &dyn Backend, config: &Config, paths: &[&Path]) -> Result<(), SetupError> {
    let mountpoint = &config.mountpoint;
    let cache = config.ssd_cache.as_ref().map(|ssd| backend.real_path(&ssd.path).unwrap_or_else(|_| ssd.path.clone()));
    for (position, (tier, path)) in config.tiers.iter().zip(paths).enumerate() {
        let outer = paths.iter().enumerate().find(|(other, outer)| *other != position && path.starts_with(outer));
        let problem = match outer {
            Some((other, outer)) if outer == path => format!("is also tier {}; list it once", config.tiers[other].name),
            Some((other, _)) => format!("lies inside tier {}; tiers must not overlap", config.tiers[other].name),
            None if cache.as_ref().is_some_and(|cache| path.starts_with(cache)) => {
                "is the `path` of [ssd_cache], or inside it; give the cache a directory of its own".into()
            }
            // A pool may be mounted over one of its tiers.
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
