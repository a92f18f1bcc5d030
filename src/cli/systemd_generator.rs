//! `tierfs systemd-generator`: orders each pool after the mounts that the pool needs. systemd stops units in the
//! reverse order, so at shutdown the pool is unmounted before its tiers.
//!
//! systemd runs generators before any disk is mounted, so this reads only fstab and the configs, and never a tier.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::netdev::{holds_a_tier, lacks_netdev};
use super::output::{Outcome, print_error};
use super::source::Source;
use crate::base::fstab::{self, FSTAB, Line};
use crate::config::Config;

// clap prints the next line as help. It refers to `directories`: systemd gives a generator three output directories.
/// systemd names three. The first is for drop-ins of ordinary priority.
#[derive(clap::Args)]
pub struct Arguments {
    #[arg(required = true)]
    directories: Vec<PathBuf>,
    #[arg(long, default_value = "/etc/tierfs")]
    configs: PathBuf,
    #[arg(long, default_value = FSTAB)]
    fstab: PathBuf,
}

/// Writes a drop-in for the service of each config file, and for the mount unit of each pool in fstab. A config that
/// cannot be read is reported and skipped, so that the other pools still get their ordering.
pub fn run(arguments: &Arguments) -> Outcome {
    let lines = fstab::read(&arguments.fstab);
    let output = &arguments.directories[0];
    let files = arguments.configs.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "toml")) {
        let name = file.file_stem().unwrap_or_default().to_string_lossy();
        match Config::from_file(&file) {
            // tierfs@.service always starts after the network.
            Ok(config) => {
                write_drop_in(output, &format!("tierfs@{name}.service"), &dependencies(&config, &lines, true))?
            }
            Err(error) => print_error(&error.to_string()),
        }
    }
    for line in lines.iter().filter(|line| line.is_pool()) {
        match Source::from_fstab(line).as_written() {
            Ok(config) => {
                if let Some(warning) = lacks_netdev(&config, &lines) {
                    print_error(&warning);
                }
                let dependencies = dependencies(&config, &lines, line.waits_for_network());
                write_drop_in(output, &mount_unit(&line.point), &dependencies)?;
            }
            Err(error) => print_error(&error.to_string()),
        }
    }
    Ok(())
}

fn write_drop_in(output: &Path, unit: &str, dependencies: &str) -> std::io::Result<()> {
    let dir = output.join(format!("{unit}.d"));
    std::fs::create_dir_all(&dir)?;
    std::fs::write(dir.join("tiers.conf"), format!("[Unit]\n{dependencies}"))
}

/// The `RequiresMountsFor=` and `After=` lines for a pool's unit.
///
/// A pool that does not start `after_network` gets no dependency on a network mount. Such a dependency would make an
/// ordering cycle, which systemd breaks by dropping the start of an arbitrary unit.
fn dependencies(config: &Config, lines: &[Line], after_network: bool) -> String {
    let can_wait_for = |line: &Line| after_network || !line.waits_for_network();
    let mut required: Vec<&Path> = config.tiers.iter().filter(|tier| !tier.optional).map(|tier| &*tier.path).collect();
    if let Some(ssd) = &config.ssd_cache {
        required.push(&ssd.path);
    }
    if let Some(parent) = config.mountpoint.parent() {
        required.push(parent);
    }
    let mut text = String::new();
    for path in required {
        if fstab::holding(lines, path).is_none_or(can_wait_for) {
            text += &format!("RequiresMountsFor=\"{}\"\n", escape_for_unit_file(&fstab::follow_symlinks(path)));
        }
    }
    // `RequiresMountsFor=` does not expand a glob, and is not written for an optional tier. `After=` orders both.
    for line in lines.iter().filter(|line| can_wait_for(line) && holds_a_tier(line, config)) {
        text += &format!("After={}\n", mount_unit(&line.point));
    }
    text
}

/// `path` as it must be written between double quotes in a unit file.
fn escape_for_unit_file(path: &Path) -> String {
    path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%").replace('\n', " ")
}

/// The name of the unit that mounts `point`, as `systemd-escape --path --suffix=mount` gives it.
fn mount_unit(point: &Path) -> String {
    // systemd names the unit after the real mountpoint.
    let relative: PathBuf = fstab::follow_symlinks(point).components().skip(1).collect();
    let mut name = String::new();
    for (position, &byte) in relative.as_os_str().as_bytes().iter().enumerate() {
        if byte == b'/' {
            name.push('-');
        } else if byte.is_ascii_alphanumeric() || b":_".contains(&byte) || (byte == b'.' && position > 0) {
            name.push(byte.into());
        } else {
            name += &format!("\\x{byte:02x}");
        }
    }
    format!("{}.mount", if name.is_empty() { "-" } else { &name })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_fstab_waits_for_each_disk_and_for_the_network_only_if_it_says_so() {
        let dir = tempfile::tempdir().unwrap();
        let fstab = "a /mnt/disk-1/ ext4\nb /mnt/other ext4\nc /mnt/my\\040ssd xfs\nd:/ /mnt/nas nfs4\n\
            /mnt/disk*/media:/mnt/nas /early tierfs ssd_cache.path=/mnt/my\\040ssd,ssd_cache.size=1G\n\
            /mnt/nas/x /.late fuse.tierfs _netdev";
        std::fs::write(dir.path().join("fstab"), fstab).unwrap();
        let [configs, fstab] = ["none", "fstab"].map(|name| dir.path().join(name));
        let lines = fstab::read(&fstab);
        run(&Arguments { directories: vec![dir.path().into()], configs, fstab }).unwrap();
        let needs = |unit: &str| std::fs::read_to_string(dir.path().join(unit).join("tiers.conf")).unwrap();
        assert_eq!(
            needs("early.mount.d").replace("RequiresMountsFor=", ""),
            "[Unit]\n\"/mnt/disk*/media\"\n\"/mnt/my ssd\"\n\"/\"\nAfter=mnt-disk\\x2d1.mount\n"
        );
        assert!(needs("\\x2elate.mount.d").ends_with("\"/mnt/nas/x\"\nRequiresMountsFor=\"/\"\nAfter=mnt-nas.mount\n"));
        let warns = |line: &Line| lacks_netdev(&Source::from_fstab(line).as_written().unwrap(), &lines).is_some();
        assert_eq!([warns(&lines[4]), warns(&lines[5])], [true, false]);
    }
}
