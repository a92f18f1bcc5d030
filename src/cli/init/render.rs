//! The config that `tierfs init` writes: each choice, with its reason.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use super::disks::Disk;
use crate::base::mounts::MountTable;
use crate::base::text::{bytes, shown};
use crate::cli::output::toml_path;
use crate::config::{Amount, Config, Medium, Mode, TierConfig};
use crate::control::Client;

const MIB: u64 = 1 << 20;
/// The SSD cache gets a quarter of its disk's free space, within these bounds.
const MIN_CACHE_BYTES: u64 = 64 * MIB;
const MAX_CACHE_BYTES: u64 = 200 << 30;
const LARGE_FILES: &str = r#"["*.{mkv,mp4,m4v,avi,mov,webm,wmv,mpg,m2ts}", "*.iso"]"#;

pub type Tier<'a> = (&'a TierConfig, Disk);
type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Adds `key = value`, with `reason` in a comment beside it.
fn setting(text: &mut String, key: &str, value: impl std::fmt::Display, reason: &str) -> Outcome {
    Ok(writeln!(text, "{:<23} # {reason}", format!("{key} = {value}"))?)
}

fn string(text: impl ToString) -> toml::Value {
    text.to_string().into()
}

/// The text of the config file.
pub fn render(config: &Config, tiers: &[Tier<'_>], mounts: &MountTable) -> Outcome<String> {
    let mut text =
        "# Check it with `tierfs check`, and mount it with `tierfs mount`. docs/configuration.md has every key.\n\n"
            .to_owned();
    writeln!(text, "mountpoint = {}", toml_path(&config.mountpoint)?)?;
    setting(
        &mut text,
        "create",
        string("ff"),
        "a new file goes to the first tier with room; or mfs, lfs, pfrd, epff, epmfs",
    )?;
    text += "\n[cache]\n";
    setting(
        &mut text,
        "# memory",
        string("1GiB"),
        "default: an eighth of RAM, which it gives back when programs need it",
    )?;
    if tiers.iter().any(|(_, disk)| disk.medium != Medium::Ssd) {
        ssd_cache(&mut text, config, tiers, mounts)?;
    }
    place_large_files(&mut text, tiers)?;
    for (position, (tier, disk)) in tiers.iter().enumerate() {
        writeln!(text, "\n[[tier]]\nname = {}\npath = {}", string(&tier.name), toml_path(&tier.path)?)?;
        let doubt = if disk.is_doubtful { "; virtual and USB disks often misreport that" } else { "" };
        setting(&mut text, "media", string(disk.medium), &format!("{}{doubt}", shown(&disk.evidence)))?;
        tier_choices(&mut text, tier, disk, position + 1 < tiers.len())?;
    }
    Ok(text)
}

fn tier_choices(text: &mut String, tier: &TierConfig, disk: &Disk, has_later_tier: bool) -> Outcome {
    if tier.mode != Mode::ReadWrite {
        setting(text, "mode", string(tier.mode), "as given")?;
    }
    match tier.min_free {
        Amount::Bytes(count) if tier.has_own_min_free => setting(text, "min_free", count, "as given")?,
        Amount::Percent(share) if tier.has_own_min_free => {
            setting(text, "min_free", string(format!("{share}%")), "as given")?
        }
        _ if disk.medium == Medium::Ssd && has_later_tier => {
            setting(text, "min_free", string("10%"), "files never move, so those that are here need room to grow")?;
        }
        _ => {}
    }
    match disk.medium {
        Medium::Ssd => {}
        Medium::Hdd => {
            setting(text, "index", true, "keeps its names at hand, so that browsing is fast and the disk can sleep")?
        }
        Medium::Network => setting(text, "optional", true, "the pool goes on while the server is away")?,
    }
    if disk.trusts_mtime {
        setting(text, "trust_mtime", true, "a file with the same size and mtime is taken to have the same bytes")?;
    } else if !disk.has_true_ctime {
        setting(
            text,
            "# trust_mtime",
            true,
            "keeps files cached; safe if no program changes one and keeps its size and mtime",
        )?;
    }
    if disk.is_removable {
        setting(text, "optional", true, "it is removable, and the pool goes on while it is unplugged")?;
    }
    Ok(())
}

/// Sends films past an SSD that would otherwise get them.
fn place_large_files(text: &mut String, tiers: &[Tier<'_>]) -> Outcome {
    let writable = || tiers.iter().filter(|(tier, _)| tier.mode == Mode::ReadWrite);
    let disks: Vec<&str> =
        writable().filter(|(_, disk)| disk.is_fixed(Medium::Hdd)).map(|(tier, _)| &*tier.name).collect();
    if writable().next().is_some_and(|(_, first)| first.medium == Medium::Ssd) && !disks.is_empty() {
        *text += "\n# Films would soon fill the SSD, and play as well from a disk. The first rule that matches and has room wins.\n";
        writeln!(text, "[[place]]\nmatch = {LARGE_FILES}\ntier = {}", toml::Value::from(disks))?;
    }
    Ok(())
}

fn ssd_cache(text: &mut String, config: &Config, tiers: &[Tier<'_>], mounts: &MountTable) -> Outcome {
    let size_on = |dir: &Path, disk: &Disk| {
        let is_usable =
            disk.is_fixed(Medium::Ssd) && disk.suits_cache && rustix::fs::access(dir, Access::WRITE_OK).is_ok();
        disk.free
            .filter(|free| is_usable && free / 4 >= MIN_CACHE_BYTES)
            .map(|free| ((free / 4).min(MAX_CACHE_BYTES), free))
    };
    let writable = tiers.iter().filter(|(tier, _)| tier.mode != Mode::ReadOnly && tier.path != config.mountpoint);
    let others = mounts.pools().filter(|pool| pool.point != config.mountpoint);
    let taken: Vec<String> =
        others.filter_map(|pool| Some(Client::holding(&pool.point).ok()?.status().ok()?.ssd_cache?.path)).collect();
    let mut places = writable.filter_map(|(tier, disk)| Some((tier.path.join(".tierfs"), size_on(&tier.path, disk)?)));
    let on_tier = places.find(|(path, _)| !taken.contains(&shown(path)));
    let on_system_disk = || {
        let dir = system_cache_dir()?.canonicalize().ok().filter(|dir| !dir.starts_with(&config.mountpoint))?;
        let size = size_on(&dir, &Disk::at(&dir, mounts.holding(&dir)?, mounts))?;
        Some((dir.join(format!("tierfs-{}", config.mountpoint.file_name()?.to_string_lossy())), size))
    };
    let Some((path, (size, free))) = on_tier.or_else(on_system_disk) else {
        *text +=
            "\n# No SSD with room was found. With one, this keeps the slow tiers' data and names across restarts:\n";
        *text += "# [ssd_cache]\n# path = \"/mnt/ssd/.tierfs\"\n# size = \"20GiB\"\n";
        return Ok(());
    };
    *text += "\n# Keeps copies of the slow tiers' data and names across restarts. Write-back stays off, since the SSD would then hold\n";
    writeln!(text, "# the only copy of a write for some seconds.\n[ssd_cache]\npath = {}", toml_path(&path)?)?;
    let rounded = if size >= 4 << 30 { format!("{}GiB", size >> 30) } else { format!("{}MiB", size / MIB) };
    let share = if size == MAX_CACHE_BYTES { "ample, out of" } else { "a quarter of" };
    setting(
        text,
        "size",
        string(rounded),
        &format!("{share} the {} that are free; taken only as it is used", bytes(free)),
    )
}

fn system_cache_dir() -> Option<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Some("/var/cache".into());
    }
    std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")))
}
