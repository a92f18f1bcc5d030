//! The flags of the pool's mount: giving them to the kernel, reading them back, and changing them.

use std::path::Path;

use fuser::{MountOption, SessionACL};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::base::SetupError;
use crate::base::mounts::MountTable;
use crate::base::text::{cause, shown};
use crate::config::{Atime, KernelOptions};

/// Exists if SELinux is on. Without it, the kernel refuses a label.
const SELINUX: &str = "/sys/fs/selinux/enforce";

pub(super) fn for_session(kernel: &KernelOptions) -> fuser::Config {
    let mut session = fuser::Config::default();
    let is_root = rustix::process::geteuid().is_root();
    session.mount_options = vec![
        // fusermount3 would take a comma for the end of the option.
        MountOption::FSName(if is_root { kernel.fsname.clone() } else { kernel.fsname.replace([',', '\\'], "_") }),
        MountOption::CUSTOM("subtype=tierfs".into()),
        MountOption::DefaultPermissions,
        if kernel.exec { MountOption::Exec } else { MountOption::NoExec },
        if kernel.suid { MountOption::Suid } else { MountOption::NoSuid },
        if kernel.dev { MountOption::Dev } else { MountOption::NoDev },
    ];
    let flags = [
        (kernel.read_only, MountOption::RO),
        (kernel.sync, MountOption::Sync),
        (kernel.dirsync, MountOption::DirSync),
        (kernel.atime == Atime::Never, MountOption::NoAtime),
    ];
    session.mount_options.extend(flags.into_iter().filter_map(|(is_on, flag)| is_on.then_some(flag)));
    if Path::new(SELINUX).exists() {
        session.mount_options.extend(kernel.contexts.iter().cloned().map(MountOption::CUSTOM));
    }
    session.acl = if kernel.allow_other { SessionACL::All } else { SessionACL::Owner };
    session
}

/// Sets the flags that fuser cannot, on a pool that has just been mounted. This sends the daemon no request.
pub(super) fn complete(mountpoint: &Path, kernel: &KernelOptions) -> Result<(), String> {
    if kernel.symfollow && kernel.atime != Atime::Strict {
        return Ok(());
    }
    match mount_remount(mountpoint, bits(kernel) | MountFlags::BIND, "") {
        // `strictatime` would only have shown in the mount table.
        Err(Errno::PERM) if kernel.symfollow => Ok(()),
        Err(Errno::PERM) => Err("only root can mount with `nosymfollow`".into()),
        outcome => outcome.map_err(cause),
    }
}

fn bits(kernel: &KernelOptions) -> MountFlags {
    let mut flags = match kernel.atime {
        Atime::Never => MountFlags::NOATIME,
        Atime::Relative => MountFlags::RELATIME,
        Atime::Strict => MountFlags::STRICTATIME,
    };
    flags.set(MountFlags::RDONLY, kernel.read_only);
    flags.set(MountFlags::NOSUID, !kernel.suid);
    flags.set(MountFlags::NODEV, !kernel.dev);
    flags.set(MountFlags::NOEXEC, !kernel.exec);
    flags.set(MountFlags::SYNCHRONOUS, kernel.sync);
    flags.set(MountFlags::NOSYMFOLLOW, !kernel.symfollow);
    flags
}

/// The flags that the mount table shows on `mountpoint`. The other fields have their defaults.
pub fn current_flags(mountpoint: &Path) -> Result<KernelOptions, SetupError> {
    let table = MountTable::read().map_err(|error| SetupError(cause(error)))?;
    let mount = table.at(mountpoint).ok_or_else(|| SetupError(format!("{} is not mounted", shown(mountpoint))))?;
    // The table leaves out these flags when they are on.
    let mut kernel = KernelOptions { suid: true, dev: true, atime: Atime::Strict, ..KernelOptions::default() };
    mount.options.split(',').chain(mount.flags.split(',')).for_each(|flag| _ = kernel.apply_flag(flag));
    Ok(KernelOptions { read_only: mount.is_read_only, ..kernel })
}

pub fn remount(mountpoint: &Path, kernel: &KernelOptions) -> Result<(), SetupError> {
    mount_remount(mountpoint, bits(kernel), "").map_err(|error| {
        let problem = match error {
            Errno::BUSY => "a file is open for writing; `fuser -vm` lists who has it".into(),
            Errno::PERM => "only root can do that".into(),
            error => cause(error),
        };
        SetupError(format!("cannot remount {}: {problem}", shown(mountpoint)))
    })
}
