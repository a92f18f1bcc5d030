//! What `tierfs check` finds out about the machine and the tiers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::thread::CapabilitySet;

use super::output::no_ctime_line;
use crate::backend::linux::Linux;
use crate::backend::{Backend, Trust};
use crate::base::mounts::{Mount, MountTable};
use crate::base::sys;
use crate::base::text::{cause, shown};
use crate::config::{Config, Medium, Mode, PlaceRule};
use crate::tier::Survey;
use crate::writeback::journal_exists;

/// Whether this process has CAP_SYS_ADMIN, which both mount(2) and passthrough need.
fn is_privileged() -> bool {
    rustix::thread::capabilities(None).is_ok_and(|rights| rights.effective.contains(CapabilitySet::SYS_ADMIN))
}

/// Checks that this user could make a FUSE mount. The error says what stands in the way.
pub fn can_mount(config: &Config) -> Result<(), String> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        return Err(format!("/dev/fuse: {}; load the fuse module, and let this user open the device", cause(error)));
    }
    if is_privileged() {
        return Ok(());
    }
    // Without CAP_SYS_ADMIN, the mount goes through fusermount3, which has rules of its own.
    let path = std::env::var_os("PATH").unwrap_or_default();
    let Some(helper) = std::env::split_paths(&path).find_map(|dir| dir.join("fusermount3").metadata().ok()) else {
        return Err("fusermount3 was not found, and an ordinary user needs it; install fuse3".into());
    };
    if helper.mode() & libc::S_ISUID == 0 {
        return Err("fusermount3 is not setuid root; reinstall fuse3".into());
    }
    if rustix::process::geteuid().is_root() {
        return Err("root lacks CAP_SYS_ADMIN here, as in a container".into());
    }
    if config.kernel.allow_other && !users_may_allow_other() {
        return Err("`allow_other` needs user_allow_other in /etc/fuse.conf".into());
    }
    if is_write_denied(&config.mountpoint) {
        return Err(format!("fusermount3 needs you to be able to write to {}", shown(&config.mountpoint)));
    }
    Ok(())
}

fn users_may_allow_other() -> bool {
    std::fs::read_to_string("/etc/fuse.conf")
        .is_ok_and(|text| text.lines().any(|line| line.trim() == "user_allow_other"))
}

fn is_write_denied(path: &Path) -> bool {
    rustix::fs::access(path, Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS)
}

/// For each tier, and each mount inside one: its filesystem, and what that lacks.
pub fn filesystems(config: &Config, surveys: &[Survey], table: &MountTable) -> Vec<String> {
    let describe = |subject: String, mount: &Mount| {
        let mut lacks = Trust::of(mount, table, Linux.has_fine_clock()).lacks();
        lacks.extend(mount.is_read_only.then_some("It is mounted read-only, so new files go to other tiers."));
        let verdict = if lacks.is_empty() { ", which lacks nothing." } else { "." };
        let lines: String = lacks.iter().map(|lack| format!("\n  {lack}")).collect();
        format!("{subject} is on {}{verdict}{lines}", shown(&mount.fs_type))
    };
    let mut notes = Vec::new();
    for (tier, survey) in config.tiers.iter().zip(surveys) {
        let Ok(root) = &survey.root else { continue };
        notes.push(describe(format!("Tier {}", tier.name), &root.mount));
        if tier.needs_trust_mtime(Trust::of(&root.mount, table, false).has_true_ctime) {
            notes.push(no_ctime_line(&tier.name));
        }
        let inner = table.beneath(&survey.path);
        notes.extend(inner.map(|mount| describe(format!("Inside it, {}", shown(&mount.point)), mount)));
    }
    notes
}

/// Sentences about passthrough, root squash and a pending journal. `surveys` is in the order of the config's tiers.
pub fn notes(config: &Config, surveys: &[Survey]) -> Vec<String> {
    let passthrough = match (is_privileged(), sys::kernel_is_at_least([6, 9])) {
        (true, true) => "Passthrough is available for SSD tiers, if the kernel was built with it.",
        (false, _) => "Passthrough is not available: it needs root. SSD tiers go through the cache.",
        (_, false) => "Passthrough is not available: it needs Linux 6.9. SSD tiers go through the cache.",
    };
    let mut notes = vec![passthrough.to_owned()];
    for (tier, survey) in config.tiers.iter().zip(surveys).filter(|(_, survey)| survey.medium == Medium::Network) {
        if survey.root.is_ok() && rustix::process::geteuid().is_root() && squashes_root(&survey.path) {
            notes.push(format!(
                "Tier {} squashes root, so calls to it are repeated as the user who makes them.",
                tier.name
            ));
        }
    }
    if let Some(ssd) = config.ssd_cache.as_ref().filter(|ssd| journal_exists(&Linux, &ssd.path)) {
        notes.push(format!(
            "A write-back journal is pending in {}. A mount applies it; do not delete it.",
            shown(&ssd.path)
        ));
    }
    notes
}

/// A warning for each `[[place]]` rule, or pattern of one, that can never place a file.
pub fn place_rules(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (position, rule) in config.place.iter().enumerate() {
        let mut warn = |text: String| warnings.push(format!("Warning: line {}: {text}.", rule.line));
        let takes_files =
            |name: &String| config.tiers.iter().any(|tier| tier.name == *name && tier.mode == Mode::ReadWrite);
        if !rule.tiers.iter().any(takes_files) {
            warn("this rule can never place a file, since none of its tiers has mode rw".into());
        }
        for glob in &rule.globs {
            // A later rule with other tiers is of use when those of the earlier one are full or away.
            let hides = |earlier: &&PlaceRule| earlier.globs.iter().any(|other| other.covers(glob));
            let text = shown(&glob.text);
            if let Some(flaw) = glob.flaw(&config.mountpoint) {
                warn(format!("\"{text}\" can never match: {flaw}"));
            } else if let Some(earlier) = config.place[..position].iter().find(hides) {
                let is_spare = rule.tiers.iter().any(|tier| !earlier.tiers.contains(tier));
                let when = if is_spare { ", unless its tiers are full or away" } else { "" };
                warn(format!(
                    "\"{text}\" is never reached: the rule at line {} takes the same files{when}",
                    earlier.line
                ));
            }
        }
    }
    warnings.dedup();
    warnings
}

/// Whether the server of `dir` treats root as an unprivileged user. Only root may call this.
fn squashes_root(dir: &Path) -> bool {
    // This check comes first because access(2) makes the NFS client refresh the mode that is read below.
    if is_write_denied(dir) {
        return true;
    }
    // Even a squashed root may write to a world-writable directory. There, the owner of a new file gives the answer.
    let is_world_writable = dir.metadata().is_ok_and(|metadata| metadata.mode() & libc::S_IWOTH != 0);
    is_world_writable && tempfile::tempfile_in(dir).and_then(|file| file.metadata()).is_ok_and(|file| file.uid() != 0)
}

/// One tier's entry for a name in a directory.
struct Entry {
    /// The tier's position in the config.
    tier: usize,
    is_dir: bool,
}

/// A report of the files that are on more than one tier. `surveys` is in the order of the config's tiers.
///
/// The walk enters only directories that several tiers have, since no other directory can contain a duplicate.
pub fn duplicates(config: &Config, surveys: &[Survey]) -> Result<String, String> {
    let present: Vec<usize> = (0..surveys.len()).filter(|&tier| surveys[tier].root.is_ok()).collect();
    // Each directory that is still to be compared, with the tiers that have it.
    let mut pending = vec![(PathBuf::new(), present)];
    let mut lines = Vec::new();
    while let Some((dir, tiers)) = pending.pop() {
        let mut by_name = BTreeMap::new();
        for tier in tiers {
            let path = surveys[tier].path.join(&dir);
            add_entries(&mut by_name, tier, &path).map_err(|error| format!("{}: {}", shown(&path), cause(error)))?;
        }
        for (name, copies) in by_name.into_iter().filter(|(_, copies)| copies.len() > 1) {
            if copies.iter().all(|copy| copy.is_dir) {
                pending.push((dir.join(name), copies.iter().map(|copy| copy.tier).collect()));
            } else {
                let names: Vec<&str> = copies.iter().map(|copy| &*config.tiers[copy.tier].name).collect();
                lines.push(format!("\n  {}: {}", shown(dir.join(name)), names.join(", ")));
            }
        }
    }
    lines.sort();
    Ok(format!("Files on several tiers, of which the first is shown: {}{}", lines.len(), lines.concat()))
}

/// Lists `dir`, which is on `tier`, into `by_name`.
fn add_entries(by_name: &mut BTreeMap<OsString, Vec<Entry>>, tier: usize, dir: &Path) -> std::io::Result<()> {
    for entry in dir.read_dir()? {
        let entry = entry?;
        let is_dir = entry.file_type()?.is_dir();
        by_name.entry(entry.file_name()).or_default().push(Entry { tier, is_dir });
    }
    Ok(())
}
