//! What `tierfs check` finds out about the machine and the tiers.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::thread::CapabilitySet;

use crate::base::sys;
use crate::base::text::{cause, shown};
use crate::config::{Config, Medium};
use crate::journal::Journal;
use crate::tier::Survey;

fn is_privileged() -> bool {
    rustix::thread::capabilities(None).is_ok_and(|rights| rights.effective.contains(CapabilitySet::SYS_ADMIN))
}

pub fn can_mount(config: &Config) -> Result<(), String> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        return Err(format!("/dev/fuse: {}; load the fuse module, and let this user open the device", cause(error)));
    } else if is_privileged() {
        return Ok(());
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let helper = std::env::split_paths(&path).find_map(|dir| dir.join("fusermount3").metadata().ok());
    let allows_others = || {
        std::fs::read_to_string("/etc/fuse.conf")
            .is_ok_and(|text| text.lines().any(|line| line.trim() == "user_allow_other"))
    };
    match helper {
        None => Err("fusermount3 was not found, and an ordinary user needs it; install fuse3".into()),
        Some(helper) if helper.mode() & 0o4000 == 0 => Err("fusermount3 is not setuid root; reinstall fuse3".into()),
        _ if rustix::process::geteuid().is_root() => Err("root lacks CAP_SYS_ADMIN here, as in a container".into()),
        _ if config.kernel.allow_other && !allows_others() => {
            Err("`allow_other` needs user_allow_other in /etc/fuse.conf".into())
        }
        _ if rustix::fs::access(&config.mountpoint, Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS) => {
            Err(format!("fusermount3 needs you to be able to write to {}", shown(&config.mountpoint)))
        }
        _ => Ok(()),
    }
}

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
    if let Some(ssd) = config.ssd_cache.as_ref().filter(|ssd| Journal::exists(&ssd.path)) {
        notes.push(format!(
            "A write-back journal is pending in {}. A mount applies it; do not delete it.",
            shown(&ssd.path)
        ));
    }
    notes
}

/// Where anyone may write, it takes a temporary file to tell.
fn squashes_root(dir: &Path) -> bool {
    // Asking for access has the client refresh the mode, so that comes first.
    let is_public = || dir.metadata().is_ok_and(|metadata| metadata.mode() & 0o002 != 0);
    rustix::fs::access(dir, Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS)
        || (is_public()
            && tempfile::tempfile_in(dir).and_then(|file| file.metadata()).is_ok_and(|file| file.uid() != 0))
}

/// Only directories that several tiers have can hold any.
pub fn duplicates(config: &Config, surveys: &[Survey]) -> Result<String, String> {
    let present = (0..surveys.len()).filter(|&tier| surveys[tier].root.is_ok());
    let (mut pending, mut lines) = (vec![(PathBuf::new(), present.collect::<Vec<_>>())], Vec::new());
    while let Some((dir, tiers)) = pending.pop() {
        let mut holders: BTreeMap<_, Vec<(usize, bool)>> = BTreeMap::new();
        for tier in tiers {
            let path = surveys[tier].path.join(&dir);
            let mut note = |entry: std::fs::DirEntry| {
                entry.file_type().map(|kind| holders.entry(entry.file_name()).or_default().push((tier, kind.is_dir())))
            };
            let listed = path.read_dir().and_then(|mut entries| entries.try_for_each(|entry| note(entry?)));
            listed.map_err(|error| format!("{}: {}", shown(&path), cause(error)))?;
        }
        for (name, copies) in holders.into_iter().filter(|(_, copies)| copies.len() > 1) {
            if copies.iter().all(|(_, is_dir)| *is_dir) {
                pending.push((dir.join(name), copies.iter().map(|(tier, _)| *tier).collect()));
            } else {
                let names: Vec<&str> = copies.iter().map(|(tier, _)| &*config.tiers[*tier].name).collect();
                lines.push(format!("\n  {}: {}", shown(dir.join(name)), names.join(", ")));
            }
        }
    }
    lines.sort();
    Ok(format!("Files on several tiers, of which the first is shown: {}{}", lines.len(), lines.concat()))
}
