//! Reads a pool that is given on the command line or in fstab: `DIR:DIR:… MOUNTPOINT -o key=value,…`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::ConfigError;
use super::keys;
use super::mount_flags::split_options;
use super::settings::{Atime, Config, TierConfig};
use crate::base::fstab::follow_symlinks;
use crate::base::text::{cause, shown};

/// With this option, which `mount -s` stands for, an unknown option gets only a notice.
const SLOPPY: &str = "sloppy";
/// An fstab line of the type `fuse` has one of these, or its full path, and `#` before the directories.
const PROGRAMS: [&str; 2] = ["mergerfs", "tierfs"];

impl Config {
    /// Reads a list of directories separated by colons. Each may be a glob, and may end in `=` and a list of a medium,
    /// a mode and a `min_free`, as in `/mnt/old=hdd,ro`.
    pub fn from_arguments(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, expand_glob)
    }

    /// As `from_arguments`, but a glob stays unexpanded, as the path of one tier. So this works before the disks are
    /// mounted.
    pub fn from_patterns(dirs: &OsStr, mountpoint: &Path) -> Result<Self, ConfigError> {
        Self::from_list(dirs, mountpoint, |tier, _| Ok(vec![tier]))
    }

    /// Reads a list of directories. `expand` turns each entry into the tiers that the entry stands for.
    fn from_list(
        dirs: &OsStr,
        mountpoint: &Path,
        expand: fn(TierConfig, &Path) -> Result<Vec<TierConfig>, ConfigError>,
    ) -> Result<Self, ConfigError> {
        let mut config = Self::new(absolute(mountpoint)?);
        for dir in entries(dirs.as_bytes()) {
            if dir.is_empty() {
                return Err(ConfigError(format!("\"{}\" has an empty directory name; check its colons", shown(dirs))));
            }
            let tiers = expand(parse_tier(dir)?, &config.mountpoint)?;
            config.tiers.extend(tiers);
        }
        config.validate().map_err(ConfigError)
    }

    /// A pool with the tiers of each of `dirs`. One that exists is taken literally, and any other as `from_arguments` takes it.
    pub fn from_dirs(dirs: &[PathBuf], mountpoint: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::new(absolute(mountpoint)?);
        for dir in dirs {
            let tiers = match dir.exists() {
                true => vec![TierConfig::new(absolute(dir)?)],
                false => Self::from_arguments(dir.as_os_str(), mountpoint)?.tiers,
            };
            config.tiers.extend(tiers.into_iter().map(|tier| TierConfig { name: String::new(), ..tier }));
        }
        config.validate().map_err(ConfigError)
    }

    /// Applies `-o` options. A tier's key applies to every tier, and a key with no value means `true`.
    pub fn with_options(mut self, options: &[String]) -> Result<Self, ConfigError> {
        let here = absolute(Path::new("."))?;
        let each = || options.iter().flat_map(|list| split_options(list));
        let is_sloppy = each().any(|option| option == SLOPPY);
        for option in each().filter(|option| *option != SLOPPY) {
            if self.kernel.apply_flag(option) {
                continue;
            }
            let (key, value) = option.split_once('=').unwrap_or((option, "true"));
            let unknown = || format!("not an option; {}", keys::suggestion(key));
            match self.apply_option(key, value, &here) {
                None if is_sloppy => self.notices.push(format!("`{key}` is ignored: {}", unknown())),
                outcome => outcome
                    .unwrap_or_else(|| Err(unknown()))
                    .map_err(|problem| ConfigError(format!("-o `{key}`: {problem}")))?,
            }
        }
        self.tiers.iter_mut().for_each(|tier| tier.keeps_atimes = self.kernel.atime == Atime::Never);
        self.options = options.to_vec();
        self.validate().map_err(ConfigError)
    }

    /// Applies one option. A relative path in `value` starts at `base`. `None` if there is no such option.
    fn apply_option(&mut self, key: &str, value: &str, base: &Path) -> Option<Result<(), String>> {
        Some(if let Some(outcome) = self.apply_mergerfs_option(key, value) {
            outcome
        } else if let Some(set) = keys::find(keys::POOL, key) {
            set(self, value, base)
        } else if let Some(set) = keys::find(keys::CACHE, key.trim_start_matches("cache.")) {
            set(&mut self.cache, value, base)
        } else if let Some(set) = key.strip_prefix("ssd_cache.").and_then(|key| keys::find(keys::SSD_CACHE, key)) {
            set(self.ssd_cache.get_or_insert_default(), value, base)
        } else {
            let set = keys::find(keys::TIER, key)?;
            self.tiers.iter_mut().try_for_each(|tier| set(tier, value, base))
        })
    }
}

/// The entries of a directory list. Colons separate them, and so does a space before an absolute path.
fn entries(dirs: &[u8]) -> Vec<&[u8]> {
    let is_prefix = |&len: &usize| {
        let program = Path::new(OsStr::from_bytes(&dirs[..len]));
        // A directory's own name may be like `mergerfs#1`.
        PROGRAMS.iter().any(|name| program.ends_with(name)) && (program.is_relative() || dirs[len..].starts_with(b"#/"))
    };
    let prefix_len = dirs.iter().position(|&byte| byte == b'#').filter(is_prefix);
    let dirs = &dirs[prefix_len.map_or(0, |len| len + 1)..];
    let mut entries = Vec::new();
    for mut rest in dirs.strip_suffix(b":").unwrap_or(dirs).split(|&byte| byte == b':') {
        // A directory's name may end in a space.
        let is_one_path = |entry: &[u8]| parse_tier(entry).is_ok_and(|tier| tier.path.exists());
        while let Some(space) = rest.windows(2).position(|pair| pair == b" /").filter(|_| !is_one_path(rest)) {
            entries.extend(Some(rest[..space].trim_ascii_end()).filter(|entry| !entry.is_empty()));
            rest = &rest[space + 1..];
        }
        entries.push(rest);
    }
    entries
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
/// exists is never taken for a glob, and a glob never matches the pool's own `mountpoint`.
fn expand_glob(tier: TierConfig, mountpoint: &Path) -> Result<Vec<TierConfig>, ConfigError> {
    let Some(pattern) = tier.path.to_str().filter(|path| path.contains(['*', '?', '[']) && !tier.path.exists()) else {
        return Ok(vec![tier]);
    };
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let mountpoint = follow_symlinks(mountpoint);
    let is_tier = |path: &PathBuf| !follow_symlinks(path).starts_with(&mountpoint) && path.is_dir();
    let matches = glob::glob_with(pattern, options).into_iter().flatten().flatten().filter(is_tier);
    let tiers: Vec<TierConfig> = matches.map(|path| TierConfig { path, ..tier.clone() }).collect();
    if tiers.is_empty() { Err(ConfigError(format!("no directory matches {}", shown(pattern)))) } else { Ok(tiers) }
}

/// `path` made absolute, without `.` components or a trailing slash. Symlinks are not resolved.
fn absolute(path: &Path) -> Result<PathBuf, ConfigError> {
    let absolute = std::path::absolute(path).map_err(|e| ConfigError(format!("\"{}\": {}", shown(path), cause(e))))?;
    Ok(absolute.components().collect())
}
