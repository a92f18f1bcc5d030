//! The systemd generator: it has each pool start after the mounts that it needs, and so stop before them.
//!
//! It runs before any disk is mounted, so it goes by fstab and the configs alone.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::netdev::{holds_a_tier, lacks_netdev};
use super::output::{Outcome, print_error};
use super::source::Source;
use crate::base::fstab::{self, FSTAB, Line};
use crate::config::Config;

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

pub fn run(arguments: &Arguments) -> Outcome {
    let lines = fstab::read(&arguments.fstab);
    let write = |unit: String, needs: String| {
        let dir = arguments.directories[0].join(format!("{unit}.d"));
        std::fs::create_dir_all(&dir).and_then(|()| std::fs::write(dir.join("tiers.conf"), format!("[Unit]\n{needs}")))
    };
    let files = arguments.configs.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "toml")) {
        let name = file.file_stem().unwrap_or_default().to_string_lossy();
        match Config::from_file(&file) {
            Ok(config) => write(format!("tierfs@{name}.service"), dependencies(&config, &lines, true))?,
            Err(error) => print_error(&error.to_string()),
        }
    }
    for line in lines.iter().filter(|line| line.is_pool()) {
        match Source::from_fstab(line).as_written() {
            Ok(config) => {
                lacks_netdev(&config, &lines).inspect(|problem| print_error(problem));
                write(mount_unit(&line.point), dependencies(&config, &lines, line.waits_for_network()))?;
            }
            Err(error) => print_error(&error.to_string()),
        }
    }
    Ok(())
}

/// A pool that comes before the network cannot wait for a network mount: systemd would break the circle anywhere.
fn dependencies(config: &Config, lines: &[Line], has_network: bool) -> String {
    let can_wait = |line: &Line| has_network || !line.waits_for_network();
    let required = config.tiers.iter().filter(|tier| !tier.optional).map(|tier| &*tier.path);
    let required = required.chain(config.ssd_cache.iter().map(|ssd| &*ssd.path));
    let required = required.chain(config.mountpoint.parent());
    let require = |path: &Path| {
        let escaped =
            path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%").replace('\n', " ");
        format!("RequiresMountsFor=\"{escaped}\"\n")
    };
    // This covers globs and optional tiers too.
    let earlier = lines.iter().filter(|line| can_wait(line) && holds_a_tier(line, config));
    let required = required.filter(|path| fstab::holding(lines, path).is_none_or(can_wait)).map(require);
    required.chain(earlier.map(|line| format!("After={}\n", mount_unit(&line.point)))).collect()
}

/// The name that systemd gives the mount at `point`.
fn mount_unit(point: &Path) -> String {
    let relative: PathBuf = point.components().skip(1).collect();
    let escape = |(place, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) || (byte == b'.' && place > 0) => {
            char::from(byte).into()
        }
        _ => format!("\\x{byte:02x}"),
    };
    let name: String = relative.as_os_str().as_bytes().iter().enumerate().map(escape).collect();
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
