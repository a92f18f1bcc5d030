//! The way in for the kernel's requests. Only this module names `fuser`.

mod connection;
mod convert;
mod data;
mod descriptors;
mod expiry;
mod failure_log;
mod file_flags;
mod flags;
mod growth;
mod handles;
mod listing;
mod mount;
mod mounted_names;
mod opening;
mod parking;
mod refresh;
mod requests;
mod seek;
mod server;
mod small_files;
mod snapshots;

pub use flags::{current_flags, remount};
pub use mount::{Mounted, check_mountpoint, unmount};
