//! Reads `DIR:DIR:… MOUNTPOINT -o key=value,…`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::ConfigError;
use super::keys;
use super::settings::{Config, TierConfig};
use crate::base::text::{cause, shown};

impl Config {
    /// Each directory may end in `=` and a list of a medium, a mode and a `min_free`: `/mnt/old=hdd,ro`.
    /// It may be a glob.
    pub fn from_arguments(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, expand)
    }

    /// The same, with each glob for a tier.
    pub fn from_patterns(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, |tier| Ok(vec![tier]))
    }

    fn from_list(
        dirs: &OsStr,
        mountpoint: &Path,
        expand: fn(TierConfig) -> Result<Vec<TierConfig>, ConfigError>,
    ) -> Result<Self, ConfigError> {
        let mut config = Self::new(absolute(mountpoint)?);
        for dir in dirs.as_bytes().split(|&byte| byte == b':') {
            if dir.is_empty() {
                return Err(ConfigError(format!("\"{}\" has an empty directory name; check its colons", shown(dirs))));
            }
            config.tiers.extend(expand(tier(dir)?)?);
        }
        config.validate().map_err(ConfigError)
    }

    /// Takes each of `dirs` as it is.
    pub fn from_dirs(dirs: &[PathBuf], mountpoint: &Path) -> Result<Self, ConfigError> {
        let tiers = dirs.iter().map(|dir| absolute(dir).map(TierConfig::new)).collect::<Result<_, _>>()?;
        Self { tiers, ..Self::new(absolute(mountpoint)?) }.validate().map_err(ConfigError)
    }

    /// Applies `-o` options. A tier's key applies to every tier, and a key with no value means `true`.
    pub fn with_options(mut self, options: &[String]) -> Result<Self, ConfigError> {
        let here = absolute(Path::new("."))?;
        for option in options.iter().flat_map(|list| list.split(',')).filter(|option| !option.is_empty()) {
            let (key, value) = match option {
                "ro" => ("mode", "ro"),
                "nosuid" => ("suid", "false"),
                "nodev" => ("dev", "false"),
                "noexec" => ("exec", "false"),
                "rw" | "defaults" => continue,
                _ => option.split_once('=').unwrap_or((option, "true")),
            };
            let outcome = if let Some(outcome) = self.apply_mergerfs_option(key, value) {
                outcome
            } else if let Some(set) = keys::find(keys::POOL, key) {
                set(&mut self, value, &here)
            } else if let Some(set) = keys::find(keys::CACHE, key.trim_start_matches("cache.")) {
                set(&mut self.cache, value, &here)
            } else if let Some(set) = key.strip_prefix("ssd_cache.").and_then(|key| keys::find(keys::SSD_CACHE, key)) {
                set(self.ssd_cache.get_or_insert_default(), value, &here)
            } else if let Some(set) = keys::find(keys::TIER, key) {
                self.tiers.iter_mut().try_for_each(|tier| set(tier, value, &here))
            } else {
                Err(format!("not an option; {}", keys::suggestion(key)))
            };
            outcome.map_err(|problem| ConfigError(format!("-o `{key}`: {problem}")))?;
        }
        self.options = options.to_vec();
        self.validate().map_err(ConfigError)
    }
}

fn tier(dir: &[u8]) -> Result<TierConfig, ConfigError> {
    let plain = |bytes: &[u8]| {
        let path = Path::new(OsStr::from_bytes(bytes));
        // The shell expands only the first ~ of the list.
        let home = path.strip_prefix("~").ok().zip(std::env::home_dir());
        absolute(&home.map_or(path.to_owned(), |(rest, home)| home.join(rest))).map(TierConfig::new)
    };
    let Some(equals) = dir.iter().rposition(|&byte| byte == b'=') else { return plain(dir) };
    let mut tier = plain(&dir[..equals])?;
    for (position, word) in String::from_utf8_lossy(&dir[equals + 1..]).split(',').enumerate() {
        match (word.parse(), word.parse(), word.parse()) {
            (Ok(medium), ..) => tier.medium = Some(medium),
            (_, Ok(mode), _) => tier.mode = mode,
            (.., Ok(min_free)) if position > 0 => (tier.min_free, tier.has_own_min_free) = (min_free, true),
            // Then the = is part of the directory's name.
            _ => return plain(dir),
        }
    }
    Ok(tier)
}

/// A tier for each directory that a glob matches, in the order of their names.
fn expand(tier: TierConfig) -> Result<Vec<TierConfig>, ConfigError> {
    let Some(pattern) = tier.path.to_str().filter(|path| path.contains(['*', '?', '[']) && !tier.path.exists()) else {
        return Ok(vec![tier]);
    };
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches = glob::glob_with(pattern, options).into_iter().flatten().flatten().filter(|path| path.is_dir());
    let tiers: Vec<TierConfig> = matches.map(|path| TierConfig { path, ..tier.clone() }).collect();
    if tiers.is_empty() { Err(ConfigError(format!("no directory matches {}", shown(pattern)))) } else { Ok(tiers) }
}

fn absolute(path: &Path) -> Result<PathBuf, ConfigError> {
    let absolute = std::path::absolute(path).map_err(|e| ConfigError(format!("\"{}\": {}", shown(path), cause(e))))?;
    Ok(absolute.components().collect())
}
