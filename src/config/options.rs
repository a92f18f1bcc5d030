//! Reads a pool that is given on the command line or in fstab: `DIR:DIR:… MOUNTPOINT -o key=value,…`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::ConfigError;
use super::keys;
use super::settings::{Config, TierConfig};
use crate::base::text::{cause, shown};

impl Config {
    /// Reads a list of directories separated by colons. Each may be a glob, and may end in `=` and a list of a medium,
    /// a mode and a `min_free`, as in `/mnt/old=hdd,ro`.
    pub fn from_arguments(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, expand_glob)
    }

    /// As `from_arguments`, but a glob stays unexpanded, as the path of one tier. So this works before the disks are
    /// mounted.
    pub fn from_patterns(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, |tier| Ok(vec![tier]))
    }

    /// Reads a list of directories. `expand` turns each entry into the tiers that the entry stands for.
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
            config.tiers.extend(expand(parse_tier(dir)?)?);
        }
        config.validate().map_err(ConfigError)
    }

    /// A pool with a tier for each of `dirs`. The paths are taken literally, with no globs and no `=` suffixes.
    pub fn from_dirs(dirs: &[PathBuf], mountpoint: &Path) -> Result<Self, ConfigError> {
        let tiers = dirs.iter().map(|dir| absolute(dir).map(TierConfig::new)).collect::<Result<_, _>>()?;
        Self { tiers, ..Self::new(absolute(mountpoint)?) }.validate().map_err(ConfigError)
    }

    /// Applies `-o` options. A tier's key applies to every tier, and a key with no value means `true`.
    pub fn with_options(mut self, options: &[String]) -> Result<Self, ConfigError> {
        let here = absolute(Path::new("."))?;
        for option in options.iter().flat_map(|list| list.split(',')).filter(|option| !option.is_empty()) {
            let (key, value) = match option {
                // The standard flags of mount(8) are other spellings of keys.
                "ro" => ("mode", "ro"),
                "nosuid" => ("suid", "false"),
                "nodev" => ("dev", "false"),
                "noexec" => ("exec", "false"),
                "rw" | "defaults" => continue,
                _ => option.split_once('=').unwrap_or((option, "true")),
            };
            self.apply_option(key, value, &here).map_err(|problem| ConfigError(format!("-o `{key}`: {problem}")))?;
        }
        self.options = options.to_vec();
        self.validate().map_err(ConfigError)
    }

    /// Applies one option. A relative path in `value` starts at `base`.
    fn apply_option(&mut self, key: &str, value: &str, base: &Path) -> Result<(), String> {
        if let Some(outcome) = self.apply_mergerfs_option(key, value) {
            outcome
        } else if let Some(set) = keys::find(keys::POOL, key) {
            set(self, value, base)
        } else if let Some(set) = keys::find(keys::CACHE, key.trim_start_matches("cache.")) {
            set(&mut self.cache, value, base)
        } else if let Some(set) = key.strip_prefix("ssd_cache.").and_then(|key| keys::find(keys::SSD_CACHE, key)) {
            set(self.ssd_cache.get_or_insert_default(), value, base)
        } else if let Some(set) = keys::find(keys::TIER, key) {
            self.tiers.iter_mut().try_for_each(|tier| set(tier, value, base))
        } else {
            Err(format!("not an option; {}", keys::suggestion(key)))
        }
    }
}

/// Parses one entry of the directory list: `DIR`, or `DIR=WORD,WORD,…`.
fn parse_tier(entry: &[u8]) -> Result<TierConfig, ConfigError> {
    let Some(equals) = entry.iter().rposition(|&byte| byte == b'=') else { return default_tier(entry) };
    let mut tier = default_tier(&entry[..equals])?;
    for (position, word) in String::from_utf8_lossy(&entry[equals + 1..]).split(',').enumerate() {
        if let Ok(medium) = word.parse() {
            tier.medium = Some(medium);
        } else if let Ok(mode) = word.parse() {
            tier.mode = mode;
        } else if position > 0
            && let Ok(min_free) = word.parse()
        {
            // A size cannot be the first word, so that a name such as `year=2024` stays a name.
            tier.min_free = min_free;
            tier.has_own_min_free = true;
        } else {
            // The word is no setting, so the `=` and all that follows are part of the directory's name.
            return default_tier(entry);
        }
    }
    Ok(tier)
}

/// A tier at `dir`, with default settings.
fn default_tier(dir: &[u8]) -> Result<TierConfig, ConfigError> {
    let path = Path::new(OsStr::from_bytes(dir));
    // The shell expands only the first `~` in `~/a:~/b`, so the others are expanded here.
    let path = match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    };
    absolute(&path).map(TierConfig::new)
}

/// If the tier's path is a glob, a copy of the tier for each directory that matches, in order of name. A path that
/// exists is never taken for a glob.
fn expand_glob(tier: TierConfig) -> Result<Vec<TierConfig>, ConfigError> {
    let Some(pattern) = tier.path.to_str().filter(|path| path.contains(['*', '?', '[']) && !tier.path.exists()) else {
        return Ok(vec![tier]);
    };
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches = glob::glob_with(pattern, options).into_iter().flatten().flatten().filter(|path| path.is_dir());
    let tiers: Vec<TierConfig> = matches.map(|path| TierConfig { path, ..tier.clone() }).collect();
    if tiers.is_empty() { Err(ConfigError(format!("no directory matches {}", shown(pattern)))) } else { Ok(tiers) }
}

/// `path` made absolute, without `.` components or a trailing slash. Symlinks are not resolved.
fn absolute(path: &Path) -> Result<PathBuf, ConfigError> {
    let absolute = std::path::absolute(path).map_err(|e| ConfigError(format!("\"{}\": {}", shown(path), cause(e))))?;
    Ok(absolute.components().collect())
}
