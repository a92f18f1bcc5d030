//! The way in for the kernel's requests. Only this module names `fuser`.

mod connection;
mod convert;
mod descriptors;
mod failure_log;
mod file_flags;
mod flags;
mod handles;
mod listing;
mod mount;
mod mounted_names;
mod opening;
mod parking;
mod port;
mod requests;
mod server;
mod system_call;

pub use flags::{current_flags, remount};
pub use mount::{Mounted, check_mountpoint, unmount};
