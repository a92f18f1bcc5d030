//! `tierfs check`

use super::diagnose;
use super::output::{Outcome, print};
use super::source::Source;
use crate::backend::linux::Linux;
use crate::base::mounts::MountTable;
use crate::base::text::{bytes, shown, table};
use crate::runtime::block_on;
use crate::tier::survey_all;
use crate::{control, fuse};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    /// Also list the files that are on several tiers, which takes a walk of them all
    #[arg(long)]
    duplicates: bool,
}

/// Validates the config and describes the pool. Fails after the description if this user could not mount the pool.
pub fn run(arguments: &Arguments) -> Outcome {
    let config = arguments.source.read()?;
    let mut notes = Vec::new();
    // A live pool on the mountpoint is not an error, since the user may be checking a config before a reload.
    let is_pool = MountTable::read()?.at(&config.mountpoint).is_some_and(|mount| mount.is_pool());
    if is_pool && !control::is_dead(&config.mountpoint) {
        notes.push("A pool is mounted there now: reload it, or unmount it first.".to_owned());
    } else if fuse::check_mountpoint(&config)? {
        notes.push("A dead pool is mounted there, and would be cleared first.".to_owned());
    }
    let mut rows = vec![["tier", "path", "mode", "medium", "why"].map(String::from).to_vec()];
    let surveys = block_on(survey_all(&Linux::shared(), &config))?;
    notes.extend(diagnose::filesystems(&config, &surveys, &MountTable::read()?));
    notes.extend(diagnose::notes(&config, &surveys));
    notes.extend(diagnose::place_rules(&config));
    if arguments.duplicates {
        notes.push(diagnose::duplicates(&config, &surveys)?);
    }
    for (tier, survey) in config.tiers.iter().zip(surveys) {
        if let Err(reason) = survey.root {
            notes.push(format!("Tier {} would join when it appears: {reason}", tier.name));
        }
        rows.push(vec![
            tier.name.clone(),
            shown(&survey.path),
            tier.mode.to_string(),
            survey.medium.to_string(),
            survey.evidence,
        ]);
    }
    if let Some(ssd) = &config.ssd_cache {
        notes.push(format!(
            "Up to {} of the slow tiers is kept in {}, evicted by {}.",
            bytes(ssd.size),
            shown(&ssd.path),
            ssd.evict
        ));
    }
    let (cache, rules) =
        (&config.cache, if config.place.is_empty() { "" } else { "the [[place]] rules, and then by " });
    print(&format!(
        "The config is valid. It mounts these tiers on {}, in search order:\n\n{}\n\
         The cache takes up to {}, with policy {} and prefetch {}. New files are placed by {rules}{}.\n{}",
        shown(&config.mountpoint),
        table(&rows, 5),
        bytes(cache.memory),
        cache.policy,
        cache.prefetch,
        config.create,
        notes.join("\n"),
    ))?;
    Ok(diagnose::can_mount(&config)?)
}
