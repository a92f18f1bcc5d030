//! `mount -o remount,…`, which mount(8) passes to its helper.

use std::path::Path;

use super::flush::flush;
use super::output::Outcome;
use crate::control::Client;
use crate::fuse;

/// Only the kernel's flags change. mount(8) repeats all of the pool's other options, so those are passed over.
pub fn run<'a>(mountpoint: &Path, options: impl Iterator<Item = &'a str>) -> Outcome {
    let client = Client::find(Some(mountpoint))?;
    let old = fuse::current_flags(&client.mountpoint)?;
    let mut new = old.clone();
    options.for_each(|option| _ = new.apply_flag(option));
    if (new.sync, new.dirsync, new.atime) != (old.sync, old.dirsync, old.atime) {
        return Err("a change of `sync`, `dirsync` or the access times needs an unmount and a mount".into());
    }
    fuse::remount(&client.mountpoint, &new)?;
    // Whoever makes a filesystem read-only expects its disks to be complete afterwards.
    if new.read_only {
        flush(&client).map_err(|problem| format!("the pool is read-only, but {problem}"))?;
    }
    Ok(())
}
