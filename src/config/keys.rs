//! Every key and how its value is read. The config file and `-o` share these tables.
//!
//! A new key needs a field with a default in `settings.rs`, an entry in a table here, and a row in
//! docs/configuration.md. A test fails while the row is missing.

use std::path::{Path, PathBuf};

use super::choices::Write;
use super::mergerfs;
use super::settings::{CacheConfig, Config, SsdConfig, TierConfig};
use super::units::{self, Amount};
use crate::base::PAGE;
use crate::base::text::bytes;

/// Parses a key's value and stores it in the `T`. The last argument is the directory at which relative paths start.
type Setter<T> = fn(&mut T, &str, &Path) -> Result<(), String>;
/// The keys that configure a `T`: the name of each, and its setter.
pub type Keys<T> = &'static [(&'static str, Setter<T>)];

/// The keys above the config's first table.
pub const POOL: Keys<Config> = &[
    ("mountpoint", |pool, text, base| path(text, base).map(|value| pool.mountpoint = value)),
    ("create", |pool, text, _| text.parse().map(|value| pool.create = value)),
    ("duplicates", |pool, text, _| text.parse().map(|value| pool.duplicates = value)),
    ("inode32", |pool, text, _| units::boolean(text).map(|value| pool.inode32 = value)),
    ("state_dir", |pool, text, base| path(text, base).map(|value| pool.state_dir = Some(value))),
    ("allow_other", |pool, text, _| units::boolean(text).map(|value| pool.kernel.allow_other = value)),
    ("suid", |pool, text, _| units::boolean(text).map(|value| pool.kernel.suid = value)),
    ("exec", |pool, text, _| units::boolean(text).map(|value| pool.kernel.exec = value)),
    ("fsname", |pool, text, _| name(text).map(|value| pool.kernel.fsname = value)),
    ("dev", |pool, text, _| units::boolean(text).map(|value| pool.kernel.dev = value)),
    ("async_direct", |pool, text, _| units::boolean(text).map(|value| pool.kernel.async_direct = value)),
    ("idmap", |pool, text, _| units::boolean(text).map(|value| pool.kernel.idmap = value)),
];

/// The keys of `[cache]`.
pub const CACHE: Keys<CacheConfig> = &[
    ("memory", |cache, text, _| memory(text).map(|value| cache.memory = value)),
    ("min_memory", |cache, text, _| memory(text).map(|value| cache.min_memory = Some(value))),
    ("policy", |cache, text, _| text.parse().map(|value| cache.policy = value)),
    ("prefetch", |cache, text, _| text.parse().map(|value| cache.prefetch = value)),
];

/// The keys of `[ssd_cache]`.
pub const SSD_CACHE: Keys<SsdConfig> = &[
    ("path", |ssd, text, base| path(text, base).map(|value| ssd.path = value)),
    ("size", |ssd, text, _| size_at_least(text, 1 << 20).map(|value| ssd.size = value)),
    ("evict", |ssd, text, _| text.parse().map(|value| ssd.evict = value)),
    ("cmf_window", |ssd, text, _| size_at_least(text, 1 << 20).map(|value| ssd.cmf_window = value)),
    ("cmf_threshold", |ssd, text, _| match text.parse()? {
        Amount::Percent(percent) => {
            ssd.cmf_threshold = percent;
            Ok(())
        }
        _ => Err(format!("\"{text}\" is not a percentage, such as \"20%\"")),
    }),
    ("journal_size", |ssd, text, _| size_at_least(text, 1 << 20).map(|value| ssd.journal_size = value)),
    ("cmf_pause", |ssd, text, _| units::duration(text).map(|value| ssd.cmf_pause = value)),
];

/// The keys of `[[tier]]` that must differ between tiers. `-o` does not take them, since an option applies to all
/// tiers.
pub const TIER_IDENTITY: Keys<TierConfig> = &[
    ("name", |tier, text, _| name(text).map(|value| tier.name = value)),
    ("path", |tier, text, base| path(text, base).map(|value| tier.path = value)),
];

/// The other keys of `[[tier]]`.
pub const TIER: Keys<TierConfig> = &[
    ("media", |tier, text, _| text.parse().map(|value| tier.medium = Some(value))),
    ("mode", |tier, text, _| text.parse().map(|value| tier.mode = value)),
    ("min_free", |tier, text, _| text.parse().map(|value| tier.min_free = value)),
    ("optional", |tier, text, _| units::boolean(text).map(|value| tier.optional = value)),
    ("timeout", |tier, text, _| units::duration(text).map(|value| tier.timeout = value)),
    ("recheck", |tier, text, _| text.parse().map(|value| tier.recheck = value)),
    ("trust_mtime", |tier, text, _| units::boolean(text).map(|value| tier.trust_mtime = value)),
    ("index", |tier, text, _| units::boolean(text).map(|value| tier.index = value)),
    ("metadata_memory", |tier, text, _| size_at_least(text, 1 << 20).map(|value| tier.metadata_memory = value)),
    ("passthrough", |tier, text, _| units::boolean(text).map(|value| tier.passthrough = value)),
    ("passthrough_direct", |tier, text, _| units::boolean(text).map(|value| tier.passthrough_direct = value)),
    ("segment", |tier, text, _| segment(text).map(|value| tier.segment = Some(value))),
    ("sequential_throughput", |tier, text, _| {
        units::throughput(text).map(|value| tier.sequential_throughput = Some(value))
    }),
    ("random_throughput", |tier, text, _| units::throughput(text).map(|value| tier.random_throughput = Some(value))),
    ("write", |tier, text, _| text.parse().map(|value: Write| tier.write_back = value == Write::Back)),
    ("write_penalty", |tier, text, _| match text.trim().parse() {
        Ok(penalty @ 1.0..=1000.0) => {
            tier.write_penalty = penalty;
            Ok(())
        }
        _ => Err(format!("\"{text}\" is not a number from 1 to 1000")),
    }),
];

/// The setter for `key`, if `keys` has one.
pub fn find<T>(keys: Keys<T>, key: &str) -> Option<Setter<T>> {
    keys.iter().find(|(name, _)| *name == key).map(|(_, setter)| *setter)
}

/// Every key of every table, each with the words that tell a user where the key belongs. A new table must be added
/// here, so that its keys are suggested for misspellings and are checked against docs/configuration.md.
pub fn all() -> impl Iterator<Item = (&'static str, &'static str)> {
    fn names<T>(keys: Keys<T>, place: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
        keys.iter().map(move |(name, _)| (*name, place))
    }
    names(POOL, "above the first table")
        .chain(names(CACHE, "under [cache]"))
        .chain(names(TIER_IDENTITY, "under a [[tier]]"))
        .chain(names(TIER, "under a [[tier]]"))
        .chain(names(SSD_CACHE, "under [ssd_cache]"))
        .chain([("match", "under a [[place]]"), ("tier", "under a [[place]]")])
}

/// What to tell a user who wrote `key` where it is not accepted: where the key belongs, or the nearest spelling.
pub fn suggestion(key: &str) -> String {
    let tables = [
        ("ssd_cache", "in brackets: [ssd_cache]"),
        ("cache", "in brackets: [cache]"),
        ("tier", "in double brackets: [[tier]]"),
        ("place", "in double brackets: [[place]]"),
    ];
    let options = mergerfs::names().map(|name| (name, "among the mount options"));
    let known = tables.into_iter().chain(all()).chain(options);
    let distance = |name: &str| strsim::damerau_levenshtein(name, &key.to_lowercase());
    match known.min_by_key(|(name, _)| distance(name)) {
        Some((name, place)) if name == key => format!("it belongs {place}"),
        Some((name, _)) if distance(name) <= 2 => format!("did you mean `{name}`?"),
        _ => "docs/configuration.md lists the keys".into(),
    }
}

/// Parses a path. A leading `~` is the home directory, and a relative path starts at `base`.
pub fn path(text: &str, base: &Path) -> Result<PathBuf, String> {
    if text.is_empty() || text.contains('\0') {
        return Err(format!("{text:?} is not a path"));
    }
    let path = match Path::new(text).strip_prefix("~") {
        Ok(rest) => std::env::home_dir().ok_or("HOME is not set, so ~ means nothing")?.join(rest),
        Err(_) => base.join(text),
    };
    Ok(path.components().collect())
}

/// Parses a tier's `name` or the pool's `fsname`.
fn name(text: &str) -> Result<String, String> {
    match text.trim() {
        name if name.is_empty() || name.contains(char::is_control) => Err(format!("{text:?} is not a name")),
        name => Ok(name.into()),
    }
}

/// Parses the RAM cache's budget: a size, or a percentage of this machine's RAM.
fn memory(text: &str) -> Result<u64, String> {
    let ram = units::total_ram();
    match text.parse::<Amount>()?.of(ram) {
        memory if memory > ram => Err(format!("\"{text}\" is more than this machine's {} of RAM", bytes(ram))),
        memory if memory < 16 * PAGE => Err(format!("\"{text}\" is under the least size, 64KiB; is a unit missing?")),
        memory => Ok(memory),
    }
}

fn segment(text: &str) -> Result<u64, String> {
    match units::size(text)? {
        size if size.is_power_of_two() && (PAGE..=64 * PAGE).contains(&size) => Ok(size),
        _ => Err(format!("\"{text}\" is not a power of two from 4KiB to 256KiB")),
    }
}

fn size_at_least(text: &str, min: u64) -> Result<u64, String> {
    match units::size(text)? {
        size if size < min => Err(format!("\"{text}\" is under the least size, {}; is a unit missing?", bytes(min))),
        size => Ok(size),
    }
}
